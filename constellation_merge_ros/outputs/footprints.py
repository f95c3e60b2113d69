"""The outlines of the landmarks' solids in the plane of the picture."""

import numpy as np

from ..arrays.geometry import about_z
from ..records import Floats
from .shapes import Shapes

_ANGLES = np.linspace(0.0, 2.0 * np.pi, 32, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def footprints(shapes: Shapes, centres: Floats, basis: Floats) -> list[Floats]:
    """A polygon round each of the (n, 2) centres, as seen across the (3, 2) axes of `basis`."""
    edges = np.einsum("nij,ik->njk", about_z(shapes.headings), basis) * shapes.extents[:, :, None]
    return [
        centre + (_of_box(own) if box else _of_ellipsoid(own))
        for centre, own, box in zip(centres, edges, shapes.boxes, strict=True)
    ]


def _of_box(edges: Floats) -> Floats:
    """Its three projected edges in the order of their directions, and then the same backwards."""
    upward = np.where(np.arctan2(edges[:, 1], edges[:, 0])[:, None] < 0.0, -edges, edges)
    upward = upward[np.argsort(np.arctan2(np.abs(upward[:, 1]), upward[:, 0]))]
    half = np.cumsum(upward, axis=0) - upward.sum(axis=0) / 2
    return np.vstack([half, -half])


def _of_ellipsoid(diameters: Floats) -> Floats:
    _, lengths, directions = np.linalg.svd(diameters, full_matrices=False)
    return _CIRCLE * lengths / 2 @ directions
