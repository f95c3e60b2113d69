"""Coincidence: how densely objects of a class stand around a place."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import outer, transposed
from ..records import Flags, Floats, Ints

_NEIGHBOURS = 7
REPEATED = 0.01
"""The chance that a marker is misread as a certain other, or that its number is printed twice."""


@dataclass(frozen=True)
class Density:
    """Around each of n landmarks, its class as a layer: objects stand on the ground, on shelves or along walls.

    A density by volume would count the empty sky, and take any match in height for evidence.
    """

    per_area: Floats
    normals: Floats
    thickness: Floats
    """The layer's variance along its normal."""

    def log_density(self, rows: Ints, noise: Floats) -> Floats:
        """Of another object falling on these landmarks, per m^3, when measured with (n, 3, 3) noise."""
        normals = self.normals[rows]
        blur = np.einsum("ni,nij,nj->n", normals, noise, normals)
        return np.log(self.per_area[rows]) - 0.5 * np.log(2 * np.pi * (self.thickness[rows] + blur))


def density(points: Floats, others: Floats, counted: Flags, reach: float) -> Density:
    """The density at each point, from the nearest of the others that count for it, which include itself."""
    distances = np.where(counted, cdist(points, others), np.inf)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : _NEIGHBOURS + 1]
    distances, offsets = np.take_along_axis(distances, nearest, axis=1), others.take(nearest, axis=0) - points[:, None]
    near = distances <= reach
    counts = np.maximum(near.sum(axis=1), 1)
    radii = np.where(counts > _NEIGHBOURS, np.maximum(distances[:, -1], 1e-3 * reach), reach)
    offsets = offsets * near[..., None]
    scatter = transposed(offsets) @ offsets / counts[:, None, None] - outer(offsets.sum(axis=1) / counts[:, None])
    spreads, axes = np.linalg.eigh(scatter)
    return Density(np.minimum(counts + 1, _NEIGHBOURS) / (np.pi * radii**2), axes[..., 0], np.maximum(spreads[:, 0], 0))
