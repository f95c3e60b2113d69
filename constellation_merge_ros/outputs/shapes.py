"""The solid that stands for each landmark, in RViz and in the picture alike."""

from typing import NamedTuple

import numpy as np

from ..records import Flags, Floats
from ..views import Landmarks

_SYMBOL_M = 0.2
_THINNEST_M = 0.01


class Shapes(NamedTuple):
    """n boxes and ellipsoids."""

    sized: Flags
    """At least two extents are known. The others are small spheres."""
    boxes: Flags
    """The heading is known too."""
    extents: Floats
    """(n, 3) above zero. An ellipsoid is round from above, since a long axis would claim a heading."""
    headings: Floats
    """0 for an ellipsoid."""


def shapes_of(landmarks: Landmarks) -> Shapes:
    """One for each landmark."""
    sizes, headings = landmarks.sizes.astype(float), headings_of(landmarks)
    sized = (sizes > 0.0).sum(axis=1) >= 2
    boxes = sized & np.isfinite(headings)
    widths = sizes[:, :2].sum(axis=1) / np.maximum((sizes[:, :2] > 0.0).sum(axis=1), 1)
    sizes[~boxes, :2] = widths[~boxes, None]
    extents = np.where(sized[:, None], np.maximum(sizes, _THINNEST_M), _SYMBOL_M)
    return Shapes(sized, boxes, extents, np.where(boxes, headings, 0.0))


def headings_of(landmarks: Landmarks) -> Floats:
    """(n,) NaN where unknown, also for `Landmarks` that were made without them."""
    return landmarks.headings if len(landmarks.headings) else np.full(len(landmarks.ids), np.nan)


def existence_of(landmarks: Landmarks) -> Floats:
    """(n,) likewise."""
    return landmarks.existence if len(landmarks.existence) else np.full(len(landmarks.ids), np.nan)


def quaternions_of(headings: Floats) -> Floats:
    """(n, 4) x, y, z, w of turns about z."""
    return np.column_stack([np.zeros((len(headings), 2)), np.sin(headings / 2), np.cos(headings / 2)])
