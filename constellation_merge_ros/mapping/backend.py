"""The state as merging sees it."""

import numpy as np

from ..merging.slam_graph import SlamGraph
from ..records import Floats, Ints
from .classes import Confusion
from .factors import solved_noise
from .presence import staying
from .spacing import Spacing
from .state import MapState
from .visibility import Visibility


class StateBackend:
    """Merging's `Backend`."""

    def __init__(self, state: MapState, max_range: float, frozen_tracks: int, confusion: Confusion) -> None:
        self._state, self._frozen_tracks = state, frozen_tracks
        self.distinct_from, self.class_agreement = state.distinct_from, confusion.of_landmarks
        self.retune(max_range)

    def retune(self, max_range: float) -> None:
        """Take another range."""
        self._max_range = max_range
        self.visibility = Visibility(self._state, max_range)
        self.times_in_view = self.visibility.times_in_view
        self.spacing = Spacing(self._state, max_range).of

    def observations(self, track: int) -> tuple[Ints, Floats]:
        """The keyframes that saw a track, and the sensor covariance of each sighting."""
        rows = self._state.rows_of[track]
        return self._state.observations["keyframe"][rows], self._state.observations["covariance"][rows]

    def rows_at(self, keyframes: Ints) -> Ints:
        """The observations made at these keyframes, of tracks that are in the map."""
        wanted, observations = np.zeros(len(self._state.keyframes), bool), self._state.observations
        wanted[keyframes] = True
        rows = np.flatnonzero(wanted[observations["keyframe"]])
        return rows[self._state.tracks["landmark"][observations["track"][rows]] >= 0]

    def observations_from(self, keyframes: Ints) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """As `Backend` has it."""
        state, rows = self._state, self.rows_at(keyframes)
        seen_from, tracks, origins = (state.observations[name][rows] for name in ("keyframe", "track", "origin"))
        return (
            seen_from,
            state.tracks["landmark"][tracks],
            origins,
            state.centres(rows) - origins,
            solved_noise(state, rows),
        )

    def graph(self) -> SlamGraph:
        """The map as merging sees it: views of the state, valid until that changes."""
        keyframes, tracks = self._state.keyframes, self._state.tracks
        return SlamGraph(
            poses=keyframes["pose"],
            travel=keyframes["travel"],
            runs=keyframes["run"],
            steps=keyframes["step"],
            step_seconds=keyframes["seconds"],
            bias_covariance=self._state.bias.covariance,
            biased_from=self._state.bias.since,
            step_variances=keyframes["step_variances"],
            pieces=self._state.pieces(),
            ties=np.array(self._state.ties, int).reshape(-1, 2),
            refusals=np.array(self._state.refusals, int).reshape(-1, 2),
            landmark_of=tracks["landmark"],
            labels=tracks["label"],
            unique=self._state.is_unique(tracks["label"]),
            gone=self._state.gone(),
            staying=staying(self._state),
            positions=tracks["position"],
            view_variances=tracks["view_variance"],
            **{
                name: tracks[name]
                for name in ("first", "last", "nearest", "sightings", "detections", "confirmed", "open")
            },
            strays=self._state.strays,
            hint=self._state.hint,
            frozen=self._frozen_tracks,
            max_range=self._max_range,
            planar=self._state.planar,
            backend=self,
        )
