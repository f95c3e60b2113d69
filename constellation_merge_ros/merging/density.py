"""How densely objects of a class stand around a place, which sets the chance of a match by coincidence."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import outer, transposed
from ..records import Flags, Floats, Ints

_NEIGHBOURS = 7
REPEATED = 0.01
"""The chance that a marker is misread as a certain other, or that its number is printed twice."""


class Density:
    """The density around each of n points, modelled as a layer: objects stand on the ground, on shelves or by walls.

    A density by volume would count the empty sky, and take any match in height for evidence.
    """

    def __init__(self, points: Floats, others: Floats, counted: Flags, reach: float) -> None:
        """Use each point's nearest `others`. `counted` (n, others) flags those that count for it, itself included."""
        distances = np.where(counted, cdist(points, others), np.inf)
        nearest = distances.argsort(axis=1)[:, : _NEIGHBOURS + 1]
        distances = distances[np.arange(len(points))[:, None], nearest]
        near = distances <= reach
        self._offsets = (others.take(nearest, axis=0) - points[:, None]) * near[..., None]
        self._counts = np.maximum(near.sum(axis=1), 1)
        radii = np.where(self._counts > _NEIGHBOURS, np.maximum(distances[:, -1], 1e-3 * reach), reach)
        self.per_area: Floats = np.minimum(self._counts + 1, _NEIGHBOURS) / (np.pi * radii**2)

    @cached_property
    def _layers(self) -> tuple[Floats, Floats]:
        """Return the normal of each layer, and the objects' variance along that normal."""
        offsets, counts = self._offsets, self._counts[:, None]
        scatter = transposed(offsets) @ offsets / counts[..., None] - outer(offsets.sum(axis=1) / counts)
        spreads, axes = np.linalg.eigh(scatter)
        return axes[..., 0], np.maximum(spreads[:, 0], 0)

    def log_density(self, rows: Ints, noise: Floats) -> Floats:
        """Return the log density, per m^3, of another object at these points, measured with (n, 3, 3) noise."""
        normals, thickness = (column[rows] for column in self._layers)
        blur = np.einsum("ni,nij,nj->n", normals, noise, normals)
        return np.log(self.per_area[rows]) - 0.5 * np.log(2 * np.pi * (thickness + blur))
