"""The part of the map that merging looks at: the local maps near a keyframe in full, and the rest as key poses.

This is what keeps a step's work from growing with the map. Merging numbers keyframes and tracks by their rows in it.
"""

import numpy as np

from ..arrays.geometry import inverse, lengths
from ..backend.atlas import shared_landmarks, span_variances
from ..backend.factors import solved_noise
from ..merging.slam_graph import Observations, SlamGraph
from ..objects.presence import staying
from ..objects.scene import Scene
from ..objects.shape import size_costs
from ..records import Flags, Floats, Ints
from ..sensors.models import by_model

_LANDMARKS = 1500
"""The nearest local maps are taken until they hold this many landmarks, which is more than any search looks at."""
_ROAMING = 0.25
"""A neighbourhood serves within this share of the distance from its centre to the nearest local map that it lacks."""
_TRACK_COLUMNS = ("sightings", "detections", "confirmed", "open")
_CONVERTED_COLUMNS = ("landmark", "label", "absence", "position", "view_variance", "first", "last", "nearest")


class Neighbourhood:
    """Merging's `Backend`. It takes in the keyframes and tracks that are added after it was chosen."""

    def __init__(self, scene: Scene, fixed: int = 0, centre: int | None = None) -> None:
        """With no keyframe at its `centre`, it is the whole map. The first `fixed` tracks are a fixed map."""
        state = self._state = scene.state
        self._scene, self._fixed = scene, fixed
        self.spacing = scene.spacing.of
        self.keyframes: Ints = np.arange(len(state.keyframes))
        self.tracks: Ints = np.arange(len(state.tracks))
        """The state's row of each of its own."""
        self._centre, self._radius, self._components = np.zeros(3), np.inf, state.run_components
        self._most_tracks = len(state.tracks) * 5 // 4 + _LANDMARKS // 10
        self._gaps: Ints = np.zeros(0, int)
        self._gap_variances: Floats = np.zeros((0, 2))
        self._links = np.array(state.links, int).reshape(-1, 2)
        self._link_variances = np.tile([(0.03 * scene.max_range) ** 2, 0.02**2], (len(state.links), 1))
        if centre is not None and not (chosen := self._nearest_local_maps(centre)).all():
            self._restrict(chosen)
        self.is_whole = len(self.keyframes) == len(state.keyframes) and len(self.tracks) == len(state.tracks)
        self._keyframe_rows = _rows_among(self.keyframes, len(state.keyframes))
        self._track_rows = _rows_among(self.tracks, len(state.tracks))

    def _nearest_local_maps(self, centre: int) -> Flags:
        """Choose local maps. One in another component may lie anywhere, so it is always chosen."""
        state, keys, places = self._state, self._state.key_keyframes(), self._state.keyframes["pose"][:, :3, 3]
        self._centre, components = places[centre].copy(), state.components()
        distances = np.minimum.reduceat(lengths(places - self._centre), keys)
        distances[components[keys] != components[centre]] = np.inf
        landmarks = state.tracks["first"][state.tracks["landmark"] == np.arange(len(state.tracks))]
        counts, order = np.bincount(keys.searchsorted(landmarks, "right") - 1, minlength=len(keys)), distances.argsort()
        beyond = order[np.cumsum(counts[order]) - counts[order] >= _LANDMARKS]
        self._radius = max(distances[beyond].min(initial=np.inf), 8.0 * self._scene.max_range)
        return (distances < self._radius) | np.isinf(distances)

    def _restrict(self, chosen: Flags) -> None:
        """Keep these local maps with every track of their landmarks. Links and long steps stand for the others."""
        state, tracks, keys = self._state, self._state.tracks, self._state.key_keyframes()
        inside, landmark_of = np.repeat(chosen, np.diff(keys, append=len(state.keyframes))), tracks["landmark"]
        seen = np.unique(landmark_of[inside[tracks["first"]] | inside[tracks["last"]]])
        self.tracks = np.flatnonzero(np.isin(landmark_of, seen[seen >= 0]))
        edges = np.zeros(len(inside) + 1, int)
        np.add.at(edges, tracks["first"][self.tracks], 1)
        np.add.at(edges, tracks["last"][self.tracks] + 1, -1)
        kept = inside | (np.cumsum(edges)[:-1] > 0)
        kept[keys] = kept[self._links] = kept[-1] = True
        self.keyframes = np.flatnonzero(kept)
        self._gaps = np.flatnonzero(np.diff(self.keyframes, prepend=-1) > 1)
        self._gap_variances = span_variances(state, self.keyframes)[self._gaps]

        links = shared_landmarks(state, keys, self._scene.max_range)
        far = ~(inside[links.newer] & inside[links.older])
        variances = np.einsum("nii->ni", links.covariances[far]).reshape(-1, 2, 3).max(axis=2)[:, ::-1]
        self._links = np.vstack([self._links, np.column_stack([links.newer, links.older])[far]])
        self._link_variances = np.vstack([self._link_variances, variances])

    def serves(self, keyframe: int) -> bool:
        """Say whether it still holds all that merging needs around this keyframe."""
        state = self._state
        self._extend()
        away = lengths(state.keyframes["pose"][keyframe, :3, 3] - self._centre)
        landmarks = state.tracks["landmark"][self.tracks]
        return bool(
            away <= _ROAMING * self._radius
            and len(state.tracks) <= self._most_tracks
            and self._keyframe_rows[keyframe] >= 0
            and np.array_equal(self._components, state.run_components)
            and (self._track_rows[landmarks[landmarks >= 0]] >= 0).all()
        )

    def _extend(self) -> None:
        self.keyframes, self._keyframe_rows = _extended(self.keyframes, self._keyframe_rows, len(self._state.keyframes))
        self.tracks, self._track_rows = _extended(self.tracks, self._track_rows, len(self._state.tracks))

    def row_of(self, keyframe: int) -> int:
        """Return its own row for one of the state's keyframes."""
        return int(self._keyframe_rows[keyframe])

    def graph(self) -> SlamGraph:
        """Return it as merging takes it: a copy of the state's present values."""
        self._extend()
        state, scene = self._state, self._scene
        keyframes = {
            name: state.keyframes[name].take(self.keyframes, axis=0)
            for name in ("pose", "travel", "run", "step", "seconds", "step_variances")
        }
        poses, gaps = keyframes["pose"], self._gaps
        keyframes["step"][gaps], keyframes["seconds"][gaps] = inverse(poses[gaps - 1]) @ poses[gaps], 0.0
        keyframes["step_variances"][gaps] = self._gap_variances
        tracks = {name: state.tracks[name].take(self.tracks, axis=0) for name in _TRACK_COLUMNS + _CONVERTED_COLUMNS}
        refusals = self._track_rows[np.array(state.refusals, int).reshape(-1, 2)]
        return SlamGraph(
            poses=poses,
            travel=keyframes["travel"],
            runs=keyframes["run"],
            steps=keyframes["step"],
            step_seconds=keyframes["seconds"],
            step_variances=keyframes["step_variances"],
            bias_covariance=state.bias.covariance,
            biased_from=int(self.keyframes.searchsorted(state.robot_start())),
            components=state.run_components[keyframes["run"]],
            links=self._keyframe_rows[self._links],
            link_variances=self._link_variances,
            refusals=refusals[(refusals >= 0).all(axis=1)],
            keys=self.tracks,
            landmark_of=self._track_rows[tracks["landmark"]],
            labels=tracks["label"],
            unique=state.is_unique(tracks["label"]),
            gone=(tracks["absence"] >= 1.0) & (tracks["landmark"] == self.tracks),
            staying=staying(state, self.tracks),
            positions=tracks["position"],
            view_variances=tracks["view_variance"],
            **{name: self._keyframe_rows[tracks[name]] for name in ("first", "last", "nearest")},
            **{name: tracks[name] for name in _TRACK_COLUMNS},
            clutter=state.clutter(),
            hint=state.hint,
            frozen=int(self.tracks.searchsorted(self._fixed)),
            max_range=scene.max_range,
            planar=state.planar,
            backend=self,
            vouched=False,
        )

    def observations(self, track: int) -> tuple[Ints, Floats]:
        """Return the keyframes that saw a track, and the sensor's covariance at each."""
        observations, rows = self._state.observations, self._state.rows_of[self.tracks[track]]
        return self._keyframe_rows[observations["keyframe"][rows]], self._state.calibrated["covariance"][rows]

    def rows_at(self, keyframes: Ints) -> Ints:
        """Return the state's observations that were made at these of its keyframes, of landmarks that it holds."""
        state, wanted = self._state, np.zeros(len(self._state.keyframes), bool)
        wanted[self.keyframes[keyframes]] = True
        rows = np.flatnonzero(wanted[state.observations["keyframe"]])
        return rows[self._track_rows[state.tracks["landmark"][state.observations["track"][rows]]] >= 0]

    def observations_from(self, keyframes: Ints) -> Observations:
        """Return every observation that was made at these sorted keyframes."""
        state, rows = self._state, self.rows_at(keyframes)

        def weights(errors: Floats) -> Floats:
            own = np.ones(len(rows))
            for model, places in by_model(state.calibrated["model"][rows]):
                own[places] = model.weights(errors[places])
            return own

        seen_from, origins = self._keyframe_rows[state.observations["keyframe"][rows]], state.calibrated["origin"][rows]
        landmarks = self._track_rows[state.tracks["landmark"][state.observations["track"][rows]]]
        return Observations(
            seen_from, landmarks, origins, state.centres(rows) - origins, solved_noise(state, rows), weights
        )

    def distinct_from(self, landmark: int) -> set[int]:
        """Return the landmarks that are known to be other objects than this one."""
        others = self._state.distinct_from(int(self.tracks[landmark]))
        return others if self.is_whole else set(self._track_rows[list(others)].tolist()) - {-1}

    def class_agreement(self, newer: Ints, older: Ints) -> Floats:
        """Return the log chance that each older landmark would be classed as the newer was."""
        return self._scene.confusion.of_landmarks(self.tracks[newer], self.tracks[older])

    def size_costs(self, newer: Ints, older: Ints) -> Floats:
        """Return how unlike in size each newer track is to each older one."""
        return size_costs(self._state, self.tracks[newer], self.tracks[older])

    def times_in_view(self, points: Floats, keyframes: Ints) -> Ints:
        """Return how many of these keyframes had each point in plain view."""
        return self._scene.visibility.times_in_view(points, self.keyframes[keyframes])


def _rows_among(chosen: Ints, count: int) -> Ints:
    """Return each row's place among the chosen ones, or -1. A last entry of -1 keeps -1 as it is."""
    places = np.full(count + 1, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _extended(chosen: Ints, places: Ints, count: int) -> tuple[Ints, Ints]:
    """Choose the rows up to this count as well."""
    added = np.arange(len(places) - 1, count)
    if not len(added):
        return chosen, places
    return np.append(chosen, added), np.concatenate([places[:-1], len(chosen) + np.arange(len(added)), [-1]])
