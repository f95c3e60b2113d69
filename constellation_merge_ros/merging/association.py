"""Associates a stretch's tracks with the map around them, while the drift is still below the objects' spacing.

The rival associations are weighed afresh in every step, from the joint covariance, and a pair is merged only once
all of them agree on it. Until then, later observations can still change the outcome.
"""

from itertools import compress

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import EYE, assemble, lengths, skew
from ..arrays.small import among, largest_variances
from ..records import Flags, Floats, Ints
from .beam import Posterior, Problem, chances_distinct, objects_of, weigh
from .noise import SLACK, gate
from .stretch import FEW, Assessment, Stretch, window_of

_MAX_CANDIDATES = 8
_CLUTTER_LASTS, _MISSED, _HIDDEN = 0.02, 0.1, 1e-4
"""The chances that a false detection is followed by another, and that an object is missed once, or all the time."""
_PATIENCE = 2
"""If only pairs that cannot be merged yet have changed, the next solve is put off this many times."""
_ROOM = 0.6
"""An object keeps this share of the usual spacing free of other objects."""


class Associator:
    """Associates single landmarks. It remembers the pairs that it has ruled out or weighed, to save solves."""

    def __init__(self) -> None:
        self._ruled_out: set[tuple[int, int]] = set()
        self._weighed: set[tuple[int, int, int]] = set()
        self._put_off = 0

    def associate(self, stretch: Stretch) -> list[Assessment]:
        """Return the stretch's landmarks that surely duplicate one nearby, as assessments. Raises LinAlgError."""
        slam = stretch.slam
        newest = stretch.keyframe == len(slam.travel) - 1
        tracks, others = _candidates(stretch, self._ruled_out if newest else set())
        if not len(tracks) or not (ready := _mergeable(stretch, tracks, others)).any():
            return []
        if not newest:
            return Associator()._weigh(stretch, tracks, others)
        ages = np.where(slam.open[tracks], np.log2(slam.sightings[tracks]).astype(int), -1 - _gone_by(stretch, tracks))
        pairs = list(zip(tracks.tolist(), others.tolist(), ages.tolist(), strict=True))
        if self._weighed.issuperset(pairs):
            return []
        if self._weighed.issuperset(compress(pairs, ready)) and self._put_off < _PATIENCE:
            self._put_off += 1
            return []
        self._weighed, self._put_off = set(pairs), 0
        return self._weigh(stretch, tracks, others)

    def _weigh(self, stretch: Stretch, tracks: Ints, others: Ints) -> list[Assessment]:
        pairs = _Pairs(stretch, tracks, others)
        oldest = int(tracks.min()) - 10 * FEW
        self._ruled_out = {pair for pair in self._ruled_out if pair[0] >= oldest} | pairs.ruled_out
        if not len(pairs.own):
            return []
        return _assessments(stretch, pairs, weigh(pairs.problem))


def _mergeable(stretch: Stretch, tracks: Ints, others: Ints) -> Flags:
    """Flag the pairs that could be merged now, judged without a solve. The rest only inform the association."""
    slam, own = stretch.slam, stretch.slam.landmark_of[tracks]
    # A shift as far as the next such object is left to the constellations: patterns repeat, and they look for copies.
    near = lengths(slam.positions[own] - slam.positions[others]) <= _spacing(stretch, own, others)
    return near & (stretch.is_revisit(tracks, others) | _gone_by(stretch, tracks)) if near.any() else near


def _spacing(stretch: Stretch, own: Ints, others: Ints) -> Floats:
    labels = stretch.slam.labels
    return stretch.slam.backend.spacing(np.where(labels[own] == labels[others], labels[others], -1))


def _candidates(stretch: Stretch, ruled_out: set[tuple[int, int]]) -> tuple[Ints, Ints]:
    """Return pairs of a track of the stretch and an older landmark that the drift bound lets be the same object."""
    slam = stretch.slam
    # Where objects are sparse, the stretch holds too few to constrain each other, so earlier tracks join them.
    tracks = np.flatnonzero((slam.landmark_of >= slam.frozen) & (slam.first <= stretch.keyframe))[::-1]
    tracks = tracks[(stretch.ended[tracks] >= stretch.start) | (np.cumsum(slam.confirmed[tracks]) <= FEW)]
    tracks = tracks[stretch.same_component(tracks)]
    own, newest = np.unique(slam.landmark_of[tracks], return_index=True)
    if not len(tracks := tracks[newest]):
        return tracks, own
    reach = 1.0 / stretch.density_at(own, tracks, by_class=False).per_area[:, None]
    others = stretch.all_landmarks[stretch.same_component(stretch.all_landmarks)]
    centre = slam.positions[own[-1]]
    radius = lengths(slam.positions[own] - centre).max() + slam.max_range + 4.0 * np.sqrt(reach.max())
    others = others[lengths(slam.positions[others] - centre) <= radius]
    drift = stretch.drift.variances(slam.nearest[tracks], slam.positions[own])[:, None] + stretch.drift_variances(
        others
    )
    noise = stretch.variances(own)[:, None] + stretch.variances(others)
    squares = cdist(slam.positions[own], slam.positions[others], "sqeuclidean")
    allowed = (others < own[:, None]) & (squares <= 25.0 * noise + 16.0 * np.minimum(drift, reach))
    allowed &= drift <= 25.0 * reach
    allowed = stretch.without_known_distinct(own, others, allowed)
    rows, columns = np.nonzero(allowed)
    # Keep the nearest candidates. One of another class ranks as if it stood farther off.
    ranks = np.full(allowed.shape, np.inf)
    agreement = slam.backend.class_agreement(own[rows], others[columns])
    ranks[rows, columns] = squares[rows, columns] / (noise + drift)[rows, columns] - 2.0 * agreement
    nearest = np.argsort(ranks, axis=1, kind="stable")[:, :_MAX_CANDIDATES]
    rows, places = np.nonzero(np.take_along_axis(ranks, nearest, axis=1) < 25.0)
    tracks, others = tracks[rows], others[nearest[rows, places]]
    kept = np.array([pair not in ruled_out for pair in zip(tracks.tolist(), others.tolist(), strict=True)], bool)
    confirmed = slam.confirmed[slam.landmark_of[tracks]]
    kept &= among(tracks, np.concatenate([np.unique(tracks[kept & kind])[-FEW:] for kind in (confirmed, ~confirmed)]))
    return tracks[kept], others[kept]


class _Pairs:
    """The candidate pairs that pass the gate of the joint covariance, and the `Problem` that they pose."""

    def __init__(self, stretch: Stretch, tracks: Ints, others: Ints) -> None:
        slam, own = stretch.slam, stretch.slam.landmark_of[tracks]
        residuals = slam.positions[own] - slam.positions[others]
        landmarks, places = np.unique([own, others], return_inverse=True)
        joint, jacobian = stretch.solved(landmarks), residual_jacobian(residuals, places.reshape(2, -1), len(landmarks))
        crossed = jacobian @ joint
        spreads = crossed @ jacobian.swapaxes(1, 2)
        costs = (residuals * np.linalg.solve(spreads, residuals[..., None])[..., 0]).sum(axis=1)
        blur = np.sqrt(largest_variances(spreads) * stretch.density_at(own, tracks, by_class=False).per_area)
        agreement = slam.backend.class_agreement(own, others)
        limit = SLACK * gate(3, stretch.config.merging.confidence)
        fitting = costs - 2.0 * agreement <= limit
        fitting &= lengths(residuals) ** 2 <= limit * stretch.passing_variances(own, others)
        self.ruled_out = set(zip(tracks[~fitting].tolist(), others[~fitting].tolist(), strict=True))
        kept = np.flatnonzero(fitting & (blur <= 2.0))
        queries = np.unique(own[kept])
        kept = kept[np.argsort(own[kept], kind="stable")]
        self.tracks, self.own, self.others, self.costs = tracks[kept], own[kept], others[kept], costs[kept]
        self.blur = blur[kept]
        """Each residual's largest sigma, as a share of the spacing of objects there."""
        if not len(kept):
            return
        numbers = np.searchsorted(queries, self.own)
        rows, ahead = crossed[kept].reshape(3 * len(kept), -1), np.searchsorted(numbers, np.arange(len(queries)))
        distinct = [stretch.distinct_from(query) for query in queries.tolist()]
        noise = 2.0 * stretch.covariances(queries)
        log_densities = stretch.density_at(queries, self.tracks[ahead]).log_density(np.arange(len(queries)), noise)
        detections = np.bincount(slam.landmark_of + 1, slam.detections)[queries + 1]
        # Clutter is as common as the tracks that came to nothing, and rarely lasts.
        log_strays = np.log(slam.clutter) + np.log(_CLUTTER_LASTS) * (detections - 1)
        self.problem = Problem(
            queries=numbers,
            candidates=np.where(
                among(self.others, queries), queries.searchsorted(self.others), len(queries) + self.others
            ),
            residuals=residuals[kept],
            covariance=rows @ jacobian[kept].reshape(len(rows), -1).T,
            log_priors=agreement[kept],
            rooms=_ROOM * _spacing(stretch, self.own, self.others),
            log_unseen=_log_unseen(stretch, numbers, self.others),
            log_neighbours=np.log(_HIDDEN + _MISSED**detections),
            log_densities=log_densities,
            log_clutter=log_densities + log_strays,
            distinct=np.array([[other in known for other in queries.tolist()] for known in distinct]),
            tentative=~slam.confirmed[queries],
        )


def residual_jacobian(residuals: Floats, places: Ints, count: int) -> Floats:
    """Return the (p, 3, 6n + 6) Jacobian of p residuals, the paper's Eq. (2), by the variables of `Stretch.solved`."""
    # Drift moves points along arcs, so each residual is turned back by half of it, which makes it nearly linear.
    jacobian, each = np.zeros((len(residuals), 2 * count + 2, 3, 3)), np.arange(len(residuals))
    for side, sign in zip(places, (1.0, -1.0), strict=True):
        jacobian[each, side], jacobian[each, count + side] = sign * EYE, skew(residuals) / 2.0
    return jacobian.swapaxes(1, 2).reshape(len(residuals), 3, -1)


def _log_unseen(stretch: Stretch, queries: Ints, candidates: Ints) -> Floats:
    """Return each query's log chance that an object beside candidates of n tracks is still unmapped: 1 / n^3."""
    # One object in n is unmapped, it comes into view n times as rarely, and the mapped one goes unseen once in n times.
    tracks = np.bincount(stretch.slam.landmark_of[stretch.mapped])[candidates]
    return -3.0 * np.log(np.bincount(queries, tracks) / np.bincount(queries))


def _assessments(stretch: Stretch, pairs: _Pairs, posterior: Posterior) -> list[Assessment]:
    """Return an assessment for each pair of the best hypothesis that the other hypotheses agree on."""
    problem, config = pairs.problem, stretch.config.merging
    objects, weights = objects_of(problem, posterior.choices), posterior.weights[:, None] * posterior.chances
    short_way = stretch.is_revisit(pairs.tracks, pairs.others)
    # A long loop is left to the constellations, unless the drift is small and the object has gone by without one.
    local = pairs.blur * np.where(short_way, 1.0, config.drift_margin) <= 1.0
    local &= _mergeable(stretch, pairs.tracks, pairs.others)
    assessments = []
    for query in range(len(problem.tentative)):
        these = problem.queries == query
        pair = int(np.argmax(posterior.chances[0] * these))
        if posterior.chances[0, pair] * these[pair] < 0.5 or not local[pair]:
            continue
        if not short_way[pair] and _refused_nearby(stretch, pairs, pair):
            continue
        known = among(pairs.others, np.array(list(stretch.distinct_from(int(pairs.others[pair]))), int))
        # Another candidate is no rival as far as it may be a copy of this one, unless the beam has weighed that.
        weighed = among(np.maximum(pairs.others, pairs.others[pair]), pairs.own)
        rivals = np.where(weighed | known, these, chances_distinct(problem, pair))
        agree, rivals[pair] = these & (objects == objects[:, pair, None]), 0.0
        as_new = (
            posterior.weights @ np.maximum(1.0 - posterior.chances @ these, 0.0) + posterior.cut[len(these) + query]
        )
        as_rival = ((weights * ~agree).sum(axis=0) + posterior.cut[: len(these)]) @ rivals
        evidence, margin = np.log(weights[agree].sum() / (np.array([as_new, as_rival]) + 1e-30))
        if evidence >= config.min_evidence and margin >= config.min_margin:
            ids, motion = np.array([[pairs.own[pair], pairs.others[pair]]]), assemble(EYE, -problem.residuals[pair])
            figures = {"jc": float(pairs.costs[pair]), "jc_threshold": SLACK * gate(3, config.confidence)}
            reason = "the object stands where the map has it, under every association of its neighbours"
            assessments.append(Assessment(ids, motion, float(evidence), True, reason, **figures))
    return assessments


def _gone_by(stretch: Stretch, tracks: Ints) -> Flags:
    slam = stretch.slam
    return (stretch.ended[tracks] < slam.travel[-1] - slam.max_range) | (not slam.open.any())


def _refused_nearby(stretch: Stretch, pairs: _Pairs, pair: int) -> bool:
    """Say whether a merge between the same two stretches was rejected or undone."""
    ends = np.sort(stretch.began[[pairs.tracks[pair], pairs.others[pair]]])
    gaps = np.abs(np.sort(stretch.began[stretch.slam.refusals], axis=1) - ends)
    return bool((gaps <= window_of(stretch.config)).all(axis=1).any())
