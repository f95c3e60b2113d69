"""Objects that should have been seen: where two visits overlap, each must find most of the other's objects."""

from dataclasses import dataclass

import numpy as np

from ..geometry import inverse, lengths, transform
from ..records import Floats, Ints
from .survey import Survey, window_of

_VIEWS = 3
"""An object is expected once this many keyframes have had it in plain view."""
_SIGMAS = 4.0
_BEND = 0.03
"""How far the two visits may bend apart, as a share of the distance from the matched objects."""


@dataclass(frozen=True)
class Census:
    """Of the objects in the overlap, those that both visits saw and those that only one did."""

    found: int
    missed: int

    @property
    def share(self) -> float:
        """The share found."""
        return self.found / max(self.found + self.missed, 1)


def take_census(survey: Survey, b_from_a: Floats, anchors: Floats, old_keyframes: Ints) -> Census:
    """Lay the stretch onto the visit around the old keyframes, and count.

    `anchors` are the matched objects, on the old visit's side.
    """
    scene, reach = survey.scene, window_of(survey.config)
    low, high = scene.travel[old_keyframes].min() - reach, scene.travel[old_keyframes].max() + reach
    in_stretch = (scene.travel >= survey.start) & (scene.travel <= scene.travel[survey.keyframe])
    if scene.travel[old_keyframes].max() < survey.start:
        high = min(high, survey.start)
    visit = np.flatnonzero((scene.travel >= low) & (scene.travel <= high) & ~in_stretch)
    visit = np.union1d(visit, old_keyframes)
    seen = survey.mapped & (scene.last >= visit.min()) & (scene.first <= visit.max())
    old = np.unique(scene.landmark_of[seen & ((survey.began < survey.start) | (scene.first > survey.keyframe))])
    old = np.union1d(old, survey.landmarks[survey.began[survey.tracks] < survey.start - reach])
    new = survey.landmarks
    if not len(old):
        return Census(0, 0)
    laid, stood = transform(b_from_a, scene.positions[new]), scene.positions[old]
    bend = (_BEND * lengths(laid[:, None] - anchors).min(axis=1)) ** 2
    allowed = _SIGMAS**2 * ((survey.variances(new) + bend)[:, None] + survey.variances(old))
    close = (lengths(laid[:, None] - stood) ** 2 <= allowed) & (scene.labels[new][:, None] == scene.labels[old])
    # The newest keyframes have seen objects that are not yet in the map.
    recent = np.flatnonzero(in_stretch)[: -2 if survey.keyframe == len(scene.travel) - 1 else None]
    lost_new = scene.backend.times_in_view(laid[~close.any(axis=1)], visit) >= _VIEWS
    lost_old = scene.backend.times_in_view(transform(inverse(b_from_a), stood[~close.any(axis=0)]), recent) >= _VIEWS
    return Census(int(min(close.any(axis=1).sum(), close.any(axis=0).sum())), int(lost_new.sum() + lost_old.sum()))
