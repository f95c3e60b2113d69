"""Finds a constellation of landmarks among surveyed objects."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.spatial import cKDTree

from ..arrays.geometry import EYE, lengths, motion_jacobian, transform
from ..arrays.small import block_diagonal
from ..config import MergingConfig
from ..records import Floats, Ints
from .consistency import Fit, geometric_fit
from .constellations import MAX_RIVALS, TEST_COST
from .density import Density
from .graph import hypotheses
from .joint import joint_compatibility
from .noise import gate
from .pairs import Cloud, PairIndex, Rules
from .search import Budget

_MAX_PAIRS, _MAX_EDGES = 2_000_000, 400_000
_LEAST, _LEAD = 5, 2
"""A match needs this many objects, and this many more than any look-alike."""
_NEIGHBOURS = 4
"""A constellation is wide enough to hold this many of an object's nearest neighbours."""


@dataclass(frozen=True)
class Located:
    """Rows of a query and of the site, and the motion that lays them together."""

    pairs: Ints
    site_from_query: Floats


class Site:
    """The surveyed objects as a cloud, whose ids are their rows."""

    def __init__(self, cloud: Cloud) -> None:
        self.cloud, self.tree = cloud, cKDTree(cloud.positions)
        self._index: tuple[object, PairIndex] | None = None

    def _pairs(self, labels: Ints, rules: Rules, rows: Ints | None) -> PairIndex:
        """Return the index of the objects of these classes. A large and dense survey gets narrower constellations."""
        cloud = self.cloud if rows is None else self.cloud[rows]
        cloud = cloud[np.isin(cloud.labels, labels)]
        key = rules, cloud.ids.tobytes()
        if self._index is None or self._index[0] != key:
            tree, sample = cKDTree(cloud.positions), cloud.positions[:: len(cloud) // 500 + 1]
            diameter = rules.diameter
            if len(cloud) > _NEIGHBOURS:
                diameter = max(diameter, 2.0 * float(np.median(tree.query(sample, _NEIGHBOURS + 1)[0][:, -1])))
            while (
                len(cloud)
                and tree.query_ball_point(sample, diameter, return_length=True).mean() * len(cloud) > 2 * _MAX_PAIRS
            ):
                diameter *= 0.8
            self._index = key, PairIndex(cloud, replace(rules, diameter=diameter))
        return self._index[1]

    def locate(self, query: Cloud, radii: Floats, rules: Rules, config: MergingConfig, planar: bool) -> Located | None:
        """Find the query in the site, or return None. Each object lies within its radius, which may be infinite."""
        near = None
        if np.isfinite(radii).all():
            near = np.unique(np.concatenate([*self.tree.query_ball_point(query.positions, radii), []])).astype(int)
        index = self._pairs(np.unique(query.labels), rules, near)
        cloud, edges = index.cloud, index.congruent(query)
        for own, other in ((0, 1), (2, 3)) if near is not None else ():
            edges = edges[
                lengths(query.positions[edges[:, own]] - cloud.positions[edges[:, other]]) <= radii[edges[:, own]]
            ]
        if len(edges) > _MAX_EDGES:
            return None

        def fit(pairs: Ints) -> Fit:
            a, b = query[pairs[:, 0]], cloud[pairs[:, 1]]
            return geometric_fit(a.positions, _isotropic(a.variances), b.positions, _isotropic(b.variances), planar)

        def compatible(pairs: Ints) -> bool:
            result = fit(pairs)
            return len(pairs) < 3 or (
                result.cost <= gate(result.degrees, config.confidence) and result.b_from_a[2, 2] > 0.0
            )

        budget = Budget(config.node_budget, TEST_COST)
        found = list(islice(hypotheses(edges, compatible, budget, _LEAST - _LEAD + 1, _LEAD - 1), MAX_RIVALS + 1))
        if not found or len(found[0]) < _LEAST or budget.ran_out:
            return None
        motion, (own, others) = fit(found[0]).b_from_a, found[0].T
        laid = replace(query, positions=transform(motion, query.positions))
        if not all(_coincide(laid[pairs[:, 0]], cloud[pairs[:, 1]], config.confidence) for pairs in found[1:]):
            return None
        # Each object of the query that matched nothing was one more try at a coincidence.
        tries = np.log(np.arange(len(own), len(query)) + 1).sum() - np.log(np.arange(len(query) - len(own)) + 1).sum()
        evidence = self._evidence(
            laid[own], cloud[others], cloud, float(radii[own].max()), index.rules.diameter, planar
        )
        if evidence - tries < config.min_evidence:
            return None
        return Located(np.column_stack([own, cloud.ids[others]]), motion)

    def _evidence(self, a: Cloud, b: Cloud, around: Cloud, radius: float, diameter: float, planar: bool) -> float:
        """Return the log odds against chance, if the query could lie at any angle, anywhere within radius and site."""
        spread = np.minimum(self.cloud.positions.var(axis=0) + diameter**2, radius**2)
        tilt = 0.0 if planar else 0.3
        jacobian = motion_jacobian(b.positions - b.positions.mean(axis=0)).reshape(-1, 6)
        anywhere = jacobian @ np.diag([tilt, tilt, 2.0 * np.pi, *2.0 * spread]) @ jacobian.T
        noise = _isotropic(a.variances + b.variances)
        fits = joint_compatibility(a.positions, b.positions, block_diagonal(noise) + anywhere).log_likelihood(1.0)
        chance = Density(b.positions, around.positions, b.labels[:, None] == around.labels, diameter / 2.0)
        return fits - float(chance.log_density(np.arange(len(b)), noise).sum())


def _isotropic(variances: Floats) -> Floats:
    return variances[:, None, None] * EYE


def _coincide(a: Cloud, b: Cloud, confidence: float) -> bool:
    """Say whether most of these pairs lie together already, so that they are no rival."""
    return bool(
        (lengths(a.positions - b.positions) ** 2 <= gate(3, confidence) * (a.variances + b.variances)).mean() > 0.5
    )
