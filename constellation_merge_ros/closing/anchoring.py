"""Anchors landmarks to surveyed objects: first by a constellation, then one by one while the drift is small."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..arrays.geometry import EYE, lengths
from ..backend.estimator import Estimator
from ..inputs.survey import read_survey
from ..merging.constellations import rules_of
from ..merging.markers import ENOUGH, agreeing
from ..merging.noise import SLACK, gate
from ..merging.pairs import MAX_CLASSES, Cloud
from ..merging.site import Located, Site
from ..merging.stretch import Stretch
from ..model.state import Anchor, MapState
from ..records import Floats, Ints, Survey

_QUERY = 20
_NO_HEIGHT_M = 1.0
"""The sigma of height in a survey whose heights are all the same, as on a site plan."""
_CHANCE = 0.05
"""A lone landmark is anchored where another object would stand as near to the surveyed one at most this often."""
_NEWS = 3


def _shares_frame(state: MapState, survey: Survey, reach: float) -> bool:
    """Say whether a survey agrees with the map's anchors, if it has any: where the two overlap, most coincide."""
    if not state.anchors:
        return True
    tracks, anchors = np.array(list(state.anchors)), state.anchors.values()
    places, sigmas = np.array([one.position[:2] for one in anchors]), np.array([one.sigmas[0] for one in anchors])
    distances, nearest = KDTree(places).query(survey.positions[:, :2])
    variances = survey.sigmas**2 + (sigmas**2 + state.tracks["view_variance"][tracks])[nearest]
    labels = np.array(state.labels, object)[state.tracks["label"][tracks[nearest]]]
    coinciding = (distances**2 <= gate(2, 0.999) * variances) & (labels == np.array(survey.labels, object))
    return bool(2 * coinciding.sum() > min(len(tracks), (distances <= reach).sum()))


class Surveyor:
    """The map takes the survey's frame, and each anchor holds its landmark there."""

    def __init__(self, estimator: Estimator, landmarks_file: str) -> None:
        """Raises UserError."""
        survey = read_survey(landmarks_file)
        self._estimator, self._state, self._survey = estimator, estimator.state, survey
        self.conflicts = not _shares_frame(self._state, survey, estimator.scene.max_range)
        """The map lies in the frame of another survey, so this one is left unused."""
        self._flat = len(survey.labels) > 1 and not np.ptp(survey.positions[:, 2])
        self._numbers = {label: number for number, label in enumerate(dict.fromkeys(survey.labels))}
        labels, count = np.array([self._numbers[label] for label in survey.labels]), len(survey.labels)
        self._site = Site(Cloud(np.arange(count), labels, survey.positions, survey.sigmas**2, np.zeros((count, 1, 2))))
        self._searched: set[int] = set()

    def is_usable(self) -> bool:
        """Say whether landmarks may be anchored now."""
        return not (self.conflicts or self._estimator.frozen.keyframes or self._estimator.diverged)

    def anchor(self, stretch: Stretch) -> bool:
        """Says whether the map has changed. Raises LinAlgError or AbandonedError."""
        state, slam = self._state, stretch.slam
        if self._release(stretch):
            return True
        component, free = int(slam.components[stretch.keyframe]), self._free(stretch)
        if not len(free):
            return False
        if component in state.anchored_components():
            covariances = self._estimator.guarded(lambda: self._estimator.point_covariances(slam.keys[free]))
            if covariances is None:
                return True
            covariances = covariances + slam.view_variances[free, None, None] * EYE
            if self._anchor_singly(stretch, free, covariances):
                return True
            radii = 4.0 * stretch.config.merging.drift_margin * np.sqrt(np.linalg.eigvalsh(covariances)[:, -1])
        else:
            position, rotation = slam.hint or (np.inf, 0.0)
            radii = 4.0 * (position + rotation * lengths(slam.positions[free] - slam.poses[-1, :3, 3]))
        if (found := self._by_numbers(stretch, free) or self._by_constellation(stretch, free, radii)) is None:
            return False
        self._estimator.settle(1)
        with self._estimator.atomic():
            if component not in state.anchored_components():
                state.move_component(component, found.site_from_query)
                state.hint = None
            self._hold(slam.keys[free[found.pairs[:, 0]]], found.pairs[:, 1])
            state.revision += 1
            self._estimator.rebuild(len(state.keyframes))
            self._estimator.polish()
        return True

    def _free(self, stretch: Stretch) -> Ints:
        """The component's latest landmarks of surveyed classes that have no anchor, however long ago it saw them."""
        slam = stretch.slam
        tracks = np.flatnonzero(stretch.mapped & (slam.first <= stretch.keyframe) & (~slam.open | (slam.sightings > 2)))
        tracks = tracks[stretch.same_component(tracks) & (self._labels(slam.labels[slam.landmark_of[tracks]]) >= 0)]
        landmarks = np.unique(slam.landmark_of[tracks[-2 * _QUERY :]])
        return np.setdiff1d(landmarks, slam.landmark_of[self._anchored(stretch)])[-_QUERY:]

    def _anchored(self, stretch: Stretch) -> Ints:
        return np.flatnonzero(np.isin(stretch.slam.keys, list(self._state.anchors)))

    def _labels(self, labels: Ints) -> Ints:
        """The survey's numbers for these classes, or -1."""
        numbers = np.array([self._numbers.get(label, -1) for label in self._state.labels])
        return numbers[labels]

    def _query(self, stretch: Stretch, free: Ints) -> Cloud:
        """Each is as unsure as the drift since it was seen."""
        positions = stretch.slam.positions[free]
        positions[:, 2] = self._survey.positions[0, 2] if self._flat else positions[:, 2]
        drift = stretch.drift_variances(free)
        variances = stretch.variances(free) + np.abs(drift - np.median(drift))
        return Cloud(free, self._labels(stretch.slam.labels[free]), positions, variances, np.zeros((len(free), 1, 2)))

    def _by_numbers(self, stretch: Stretch, free: Ints) -> Located | None:
        slam, site = stretch.slam, self._site.cloud
        if slam.unique[free].sum() < ENOUGH:
            return None
        query = self._query(stretch, free)
        own, others = np.nonzero((query.labels[:, None] == site.labels) & slam.unique[free, None])
        variances, confidence = query.variances[own] + site.variances[others], stretch.config.merging.confidence
        found = agreeing(
            query.positions[own], site.positions[others], variances, site.labels[others], slam.planar, confidence
        )
        return (
            self._located(stretch, free, Located(np.column_stack([own, others])[found[0]], found[1].b_from_a))
            if found
            else None
        )

    def _by_constellation(self, stretch: Stretch, free: Ints, radii: Floats) -> Located | None:
        news = (ids := set(self._state.tracks["id"][stretch.slam.keys[free]].tolist())) - self._searched
        if len(news) < _NEWS and stretch.slam.open.any():
            return None
        self._searched, query = ids, self._query(stretch, free)
        rows = np.flatnonzero(query.labels < MAX_CLASSES)
        rules = replace(rules_of(stretch.config), drift_rate=0.0)
        found = self._site.locate(
            query[rows], radii[rows], rules, stretch.config.merging, stretch.slam.planar or self._flat
        )
        return found and self._located(stretch, free[rows], found, rows)

    def _located(self, stretch: Stretch, free: Ints, found: Located, rows: Ints | None = None) -> Located:
        """With the heights put back that a flat survey left out."""
        motion, (own, others) = found.site_from_query.copy(), found.pairs.T
        if self._flat:
            motion[2] = 0.0, 0.0, 1.0, self._survey.positions[0, 2] - stretch.slam.positions[free[own], 2].mean()
        return Located(np.column_stack([own if rows is None else rows[own], others]), motion)

    def _anchor_singly(self, stretch: Stretch, free: Ints, covariances: Floats) -> bool:
        """Each landmark that can be only one surveyed object, where that object can be only it."""
        slam, site, config = stretch.slam, self._site.cloud, stretch.config.merging
        limit, labels = gate(3, config.confidence), self._labels(slam.labels[free])
        taken = {
            one.position for track, one in self._state.anchors.items() if self._state.tracks["landmark"][track] >= 0
        }
        crowding, claims = stretch.density_at(free, free).per_area, {}
        for row, landmark in enumerate(free.tolist()):
            others = (
                np.flatnonzero(site.labels == labels[row])
                if slam.unique[landmark]
                else self._near(slam.positions[landmark])
            )
            others = others[site.labels[others] == labels[row]]
            spreads = covariances[row] + self._sigmas(others)[:, None] ** 2 * EYE
            apart = site.positions[others] - slam.positions[landmark]
            costs = (apart * np.linalg.solve(spreads, apart[..., None])[..., 0]).sum(axis=1)
            for other in np.flatnonzero(costs <= SLACK**2 * limit).tolist():
                chance = np.pi * max(costs[other], 3.0) * np.sqrt(np.linalg.det(spreads[other, :2, :2])) * crowding[row]
                sure = (costs <= SLACK**2 * limit).sum() == 1 and (chance <= _CHANCE or slam.unique[landmark])
                sure = sure and costs[other] <= limit and tuple(site.positions[others[other]].tolist()) not in taken
                claims[others[other]] = landmark if sure and others[other] not in claims else -1
        pairs = np.array([(landmark, other) for other, landmark in claims.items() if landmark >= 0], int).reshape(-1, 2)
        self._hold(slam.keys[pairs[:, 0]], pairs[:, 1])
        return bool(len(pairs))

    def _near(self, position: Floats) -> Ints:
        return np.array(self._site.tree.query_ball_point(position, self._estimator.scene.max_range), int)

    def _sigmas(self, rows: Ints) -> Floats:
        return np.maximum(self._survey.sigmas[rows, None], [0.0, 0.0, _NO_HEIGHT_M * self._flat])

    def _hold(self, landmarks: Ints, rows: Ints) -> None:
        for landmark, position, sigmas in zip(
            landmarks.tolist(), self._survey.positions[rows], self._sigmas(rows), strict=True
        ):
            self._state.anchors[landmark] = Anchor(tuple(position.tolist()), tuple(sigmas.tolist()))
        self._estimator.smoother.renew(landmarks.tolist())

    def _release(self, stretch: Stretch) -> bool:
        """An anchor that its landmark stays away from is of another object, or of one that has been moved."""
        slam, anchors, limit = stretch.slam, self._state.anchors, gate(3, stretch.config.merging.confidence)
        tracks = self._anchored(stretch)
        tracks = tracks[np.isin(slam.landmark_of[tracks], stretch.landmarks)]
        strays = [
            track
            for track, landmark, variance in zip(
                slam.keys[tracks].tolist(),
                slam.landmark_of[tracks],
                stretch.variances(slam.landmark_of[tracks]),
                strict=True,
            )
            if (
                (slam.positions[landmark] - anchors[track].position) ** 2
                / (np.square(anchors[track].sigmas) + variance)
            ).sum()
            > SLACK**2 * limit
            and not anchors[track].pin
        ]
        for track in strays:
            del anchors[track]
        self._estimator.smoother.renew(strays)
        return bool(strays)
