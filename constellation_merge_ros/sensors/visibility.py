"""Where each run's sensors see objects, learnt from where they have seen them."""

import numpy as np

from ..arrays.geometry import lengths
from ..model.state import MapState
from ..records import Flags, Floats, Ints

_SHAPE = (6, 24, 12)
"""Cells around the robot, by range, azimuth and elevation."""
_PLAIN_VIEW = 0.25
"""A cell is in plain view once it has this share of the sightings of a typical busy cell."""
_GROWTH = 0.03
"""The cells are judged again once the newest run has this share more sightings."""


class Visibility:
    """Counts of observations by their place relative to the robot."""

    def __init__(self, state: MapState, max_range: float) -> None:
        self._state, self.max_range = state, max_range
        self._counts = np.zeros((0, int(np.prod(_SHAPE))), int)
        self._plain = self._within = np.zeros(self._counts.shape, bool)
        self._counted = self._due_at = 0

    def _cells(self, points: Floats) -> Ints:
        ranges = np.maximum(lengths(points), 1e-9)
        shares = (
            ranges / self.max_range,
            np.arctan2(points[..., 1], points[..., 0]) / (2 * np.pi) + 0.5,
            np.arcsin(np.clip(points[..., 2] / ranges, -1.0, 1.0)) / np.pi + 0.5,
        )
        cells = tuple((share * count).astype(int) for share, count in zip(shares, _SHAPE, strict=True))
        return np.ravel_multi_index(cells, _SHAPE, mode="clip")

    def _update(self) -> None:
        observations, runs = self._state.observations, self._state.keyframes["run"]
        if len(observations) < self._due_at and len(self._counts) > runs[-1]:
            return
        self._counts = np.pad(self._counts, ((0, runs[-1] + 1 - len(self._counts)), (0, 0)))
        new = slice(self._counted, None)
        np.add.at(
            self._counts, (runs[observations["keyframe"][new]], self._cells(self._state.calibrated["point"][new])), 1
        )
        self._counted = len(observations)
        self._due_at = self._counted + 1 + int(_GROWTH * self._counts[-1].sum())
        typical = (self._counts**2).sum(axis=1) / np.maximum(self._counts.sum(axis=1), 1)
        self._plain = self._counts >= np.maximum(_PLAIN_VIEW * typical, 2)[:, None]
        self._plain[:, -_SHAPE[1] * _SHAPE[2] :] = False  # The outermost shell also holds all that is out of range.
        cells = self._counts.reshape(-1, *_SHAPE)
        reached = np.maximum.accumulate(self._plain.reshape(cells.shape).any(axis=3)[:, ::-1], axis=1)[:, ::-1]
        elevations = cells.sum(axis=(1, 2))
        level = elevations >= np.maximum(0.1 * _PLAIN_VIEW * elevations.max(axis=1, keepdims=True), 2)
        seen = cells.sum(axis=(2, 3)) >= 2
        self._within = ((reached & seen[..., None])[..., None] & level[:, None, None]).reshape(self._counts.shape)

    def in_view(self, points: Floats) -> Flags:
        """For points in the robot's frame: the newest run has seen objects there."""
        self._update()
        return (self._counts[-1, self._cells(points)] > 1) & (lengths(points) < 0.9 * self.max_range)

    def in_field_now(self, points: Floats) -> Flags:
        """Like `in_field`, for points in the robot's frame and the newest run."""
        self._update()
        return self._within[-1, self._cells(points)]

    def in_plain_view(self, points: Floats, keyframes: Ints) -> Flags:
        """(keyframes, points) for points in the map frame."""
        self._update()
        return self._plain[self._places(points, keyframes)]

    def in_field(self, points: Floats, keyframes: Ints) -> Flags:
        """Like `in_plain_view`, but for all that lies before it and at a usual elevation, though few objects do."""
        self._update()
        return self._within[self._places(points, keyframes)]

    def _places(self, points: Floats, keyframes: Ints) -> tuple[Ints, Ints]:
        poses, runs = self._state.keyframes["pose"][keyframes], self._state.keyframes["run"][keyframes]
        return runs[:, None], self._cells((points[None] - poses[:, None, :3, 3]) @ poses[:, :3, :3])

    def times_in_view(self, points: Floats, keyframes: Ints) -> Ints:
        """For each point in the map frame, how many of the keyframes had it in plain view."""
        return self.in_plain_view(points, keyframes).sum(axis=0)
