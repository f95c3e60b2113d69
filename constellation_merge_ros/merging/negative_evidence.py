"""Objects that should have been seen: where two visits overlap, each must find most of the other's objects."""

from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import inverse, lengths, transform
from ..records import Floats, Ints
from .noise import gate
from .stretch import Stretch, window_of

_VIEWS = 3
"""An object is expected once this many keyframes have had it in plain view."""
_BEND = 0.03
"""How far the two visits may bend apart, as a share of the distance from the matched objects."""


@dataclass(frozen=True)
class Overlap:
    """Counts of the objects in the overlap: those that both visits saw, and those that only one did."""

    found: int
    missed: int

    @property
    def share(self) -> float:
        """The share of the objects that both visits saw."""
        return self.found / max(self.found + self.missed, 1)


def count_overlap(stretch: Stretch, b_from_a: Floats, anchors: Floats, old_keyframes: Ints) -> Overlap:
    """Lay the stretch onto the visit around the old keyframes, and count the objects found and missed.

    `anchors` are the positions of the matched objects, on the old visit's side.
    """
    slam, reach = stretch.slam, window_of(stretch.config)
    low, high = slam.travel[old_keyframes].min() - reach, slam.travel[old_keyframes].max() + reach
    in_stretch = (slam.travel >= stretch.start) & (slam.travel <= slam.travel[stretch.keyframe])
    if slam.travel[old_keyframes].max() < stretch.start:
        high = min(high, stretch.start)
    visit = np.flatnonzero((slam.travel >= low) & (slam.travel <= high) & ~in_stretch)
    visit = np.union1d(visit, old_keyframes)
    seen = stretch.mapped & (slam.last >= visit.min()) & (slam.first <= visit.max())
    old = np.unique(slam.landmark_of[seen & ((stretch.began < stretch.start) | (slam.first > stretch.keyframe))])
    old = np.union1d(old, stretch.landmarks[stretch.began[stretch.tracks] < stretch.start - reach])
    old, new = old[~slam.gone[old]], stretch.landmarks
    if not len(old):
        return Overlap(0, 0)
    laid, stood = transform(b_from_a, slam.positions[new]), slam.positions[old]
    bend = (_BEND * lengths(laid[:, None] - anchors).min(axis=1)) ** 2
    allowed = gate(3, stretch.config.merging.confidence) * (
        (stretch.variances(new) + bend)[:, None] + stretch.variances(old)
    )
    close = lengths(laid[:, None] - stood) ** 2 <= allowed
    rows, columns = np.nonzero(close)
    close[rows, columns] = slam.backend.class_agreement(new[rows], old[columns]) > np.log(0.1)
    # The newest keyframes have seen objects that are not yet in the map.
    recent = np.flatnonzero(in_stretch)[: -2 if stretch.keyframe == len(slam.travel) - 1 else None]
    lost_new, lost_old = new[~close.any(axis=1)], old[~close.any(axis=0)]
    missed = _missed(stretch, lost_new, b_from_a, recent, visit)
    missed += _missed(stretch, lost_old, inverse(b_from_a), visit, recent)
    return Overlap(int(min(close.any(axis=1).sum(), close.any(axis=0).sum())), round(missed))


def _missed(stretch: Stretch, landmarks: Ints, motion: Floats, own: Ints, others: Ints) -> float:
    """Count the landmarks of one visit that the other had in plain view, once this motion has laid them onto it.

    One counts for less if its class is often moved, or if its own visit tracked it for only a part of the time.
    """
    slam, places = stretch.slam, stretch.slam.positions[landmarks]
    expected = slam.backend.times_in_view(transform(motion, places), others) >= _VIEWS
    tracked = np.bincount(slam.landmark_of + 1, slam.last - slam.first + 1)[landmarks + 1]
    steadiness = np.minimum(tracked / np.maximum(slam.backend.times_in_view(places, own), 1), 1.0)
    return float(expected @ (slam.staying[landmarks] ** 2 * steadiness))
