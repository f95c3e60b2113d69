"""The part of a solid box that a camera sees."""

from typing import NamedTuple

import numpy as np

from ..arrays.geometry import transposed
from ..records import Flags, Floats
from .camera import IMAGE_SIZE, MIN_DEPTH_M, Camera

_LATTICE = np.stack(np.meshgrid(*(np.linspace(-0.5, 0.5, count) for count in (17, 5, 5))), axis=-1).reshape(-1, 3)
_BOXES_AT_ONCE = 500
_FAR_OUTSIDE_PIXELS = 1000.0


class Parts(NamedTuple):
    """What is in view of n boxes. A row means nothing where its share is 0."""

    shares: Floats
    """(n,) of the volume."""
    centres: Floats
    """(n, 3) in the sensor frame."""
    sizes: Floats
    """(n, 3) on the box's own axes."""
    outlines: Floats
    """(n, 2, 2) the low and the high corner in pixels. An edge that the border cuts lies far outside the image."""


def parts_in_view(camera: Camera, centres: Floats, sensor_from_box: Floats, sizes: Floats) -> Parts:
    """For boxes with these (n, 3) centres in the sensor frame, (n, 3, 3) rotations and (n, 3) sizes."""
    batches = np.array_split(np.arange(len(centres)), len(centres) // _BOXES_AT_ONCE + 1)
    parts = [_parts(camera, centres[rows], sensor_from_box[rows], sizes[rows]) for rows in batches]
    return Parts(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _parts(camera: Camera, centres: Floats, sensor_from_box: Floats, sizes: Floats) -> Parts:
    own = _LATTICE * sizes[:, None]
    points = centres[:, None] + own @ transposed(sensor_from_box)
    ahead = points[..., 2:] > MIN_DEPTH_M
    points[..., 2] = np.maximum(points[..., 2], MIN_DEPTH_M)
    pixels = camera.pixels_of(points.reshape(-1, 3)).reshape(len(centres), len(_LATTICE), 2)
    before, beyond = pixels <= 0.0, pixels >= IMAGE_SIZE
    seen = ahead & ~(before | beyond).any(axis=2, keepdims=True)
    low, high = _bounds(own, seen)
    first, last = _bounds(pixels, seen)
    first[(before & ahead).any(axis=1)] = -_FAR_OUTSIDE_PIXELS
    last[(beyond & ahead).any(axis=1)] = max(IMAGE_SIZE) + _FAR_OUTSIDE_PIXELS
    middles = centres + np.einsum("nij,nj->ni", sensor_from_box, (low + high) / 2)
    return Parts(seen.mean(axis=(1, 2)), middles, high - low, np.stack([first, last], axis=1))


def _bounds(values: Floats, seen: Flags) -> tuple[Floats, Floats]:
    return np.where(seen, values, 1e9).min(axis=1), np.where(seen, values, -1e9).max(axis=1)
