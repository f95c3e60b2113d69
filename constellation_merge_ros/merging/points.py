"""Matching two plain arrays of labelled points, with no prior on the motion between them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.geometry import EYE
from ..records import Floats, Ints
from .consistency import Fit, geometric_fit
from .graph import hypotheses
from .noise import gate
from .pairs import MAX_CLASSES, Cloud, PairIndex, Rules
from .search import Budget


@dataclass(frozen=True)
class PointMatch:
    """The largest set of query points that has a congruent copy in the map."""

    pairs: Ints
    """(m, 2) rows of the query and of the map; empty if nothing matched."""
    map_from_query: Floats
    gc: float
    gc_threshold: float
    unique: bool
    """No other place matches as many points, and the search had enough nodes to be sure of that."""


class PointMap:
    """Labelled points, indexed once for any number of queries."""

    def __init__(
        self, points: ArrayLike, labels: Sequence[Hashable], sigma: float, diameter: float, confidence: float = 0.999
    ) -> None:
        """`sigma` is each coordinate's noise, and `diameter` the most that two points of a match lie apart.

        Raises ValueError.
        """
        if not (0 < sigma < np.inf and 0 < diameter < np.inf and 0 < confidence < 1):
            raise ValueError("sigma and diameter must be positive, and confidence between 0 and 1")
        self._numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        if len(self._numbers) >= MAX_CLASSES:
            raise ValueError(f"there are {len(self._numbers)} classes, and the limit is {MAX_CLASSES - 1}")
        self._sigma, self._confidence = sigma, confidence
        rules = Rules(stretch=0.0, diameter=diameter, drift_rate=0.0, sigmas=float(np.sqrt(gate(1, confidence))))
        self._index = PairIndex(self._cloud(points, labels), rules)

    def _cloud(self, points: ArrayLike, labels: Sequence[Hashable]) -> Cloud:
        positions, count = np.asarray(points, float), len(labels)
        if positions.shape != (count, 3) or not np.isfinite(positions).all():
            raise ValueError(f"{count} labels need a ({count}, 3) array of finite points, not {positions.shape}")
        numbers = np.array([self._numbers.get(label, MAX_CLASSES - 1) for label in labels], int)
        return Cloud(np.arange(count), numbers, positions, np.full(count, self._sigma**2), np.zeros((count, 1, 2)))

    def match(
        self, points: ArrayLike, labels: Sequence[Hashable], min_pairs: int = 4, node_budget: int = 20000
    ) -> PointMatch:
        """Find these points, as noisy as the map's, under any rigid motion. Raises ValueError."""
        query, budget = self._cloud(points, labels), Budget(node_budget)

        def fit(pairs: Ints) -> Fit:
            noise = np.tile(self._sigma**2 * EYE, (len(pairs), 1, 1))
            return geometric_fit(query.positions[pairs[:, 0]], noise, self._index.cloud.positions[pairs[:, 1]], noise)

        def compatible(pairs: Ints) -> bool:
            result = fit(pairs)
            return result.cost <= gate(result.degrees, self._confidence)

        found = list(islice(hypotheses(self._index.congruent(query), compatible, budget, max(min_pairs, 3), 0), 2))
        if not found:
            return PointMatch(np.zeros((0, 2), int), np.eye(4), np.nan, np.nan, False)
        pairs = found[0][np.argsort(found[0][:, 0])]
        best, unique = fit(pairs), len(found) == 1 and not budget.ran_out
        return PointMatch(pairs, best.b_from_a, best.cost, gate(best.degrees, self._confidence), unique)
