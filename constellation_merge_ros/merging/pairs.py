"""An index of nearby pairs of landmarks by their classes and their distance."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial import cKDTree

from ..arrays.geometry import lengths
from ..records import Flags, Floats, Ints

MAX_CLASSES = 4096
"""A bound on the number of classes, so that two class numbers make one sort key."""


@dataclass(frozen=True)
class Cloud:
    """n landmarks, as the correspondence graph sees them."""

    ids: Ints
    labels: Ints
    positions: Floats
    variances: Floats
    """(n,) the variance of each position along its worst axis, relative to its surroundings."""
    spans: Floats
    """(n, k, 2) the travel at which each of its sightings began and ended."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Ints | Flags) -> "Cloud":
        return Cloud(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True)
class Rules:
    """The binary constraints on pairs of matches."""

    stretch: float
    """Locality, the paper's B2: the most travel between the sightings of two landmarks of a constellation."""
    diameter: float
    """The farthest apart that two landmarks of a constellation stand."""
    drift_rate: float
    """The variance that a unit of travel between two sightings adds to their distance."""
    sigmas: float
    """Rigidity: by how many sigmas two distances may differ."""


def local_pairs(cloud: Cloud, rules: Rules) -> tuple[Ints, Floats, Floats]:
    """Return the (p, 2) rows that satisfy locality (B2), their distances, and the variances of those."""
    rows = cKDTree(cloud.positions).query_pairs(rules.diameter, output_type="ndarray")
    first, second = rows.T
    gaps = np.full(len(rows), np.inf)
    for one in cloud.spans.transpose(1, 2, 0):
        for other in cloud.spans.transpose(1, 2, 0):
            np.minimum(gaps, np.maximum(one[0][first] - other[1][second], other[0][second] - one[1][first]), out=gaps)
    local = np.flatnonzero(gaps <= rules.stretch)
    first, second = first[local], second[local]
    variances = cloud.variances[first] + cloud.variances[second] + rules.drift_rate * np.maximum(gaps[local], 0.0)
    return rows[local], lengths(cloud.positions[first] - cloud.positions[second]), variances


class PairIndex:
    """The local pairs of a cloud, sorted so that those congruent to a given pair are one slice."""

    def __init__(self, cloud: Cloud, rules: Rules) -> None:
        self.cloud, self.rules = cloud, rules
        rows, distances, variances = local_pairs(cloud, rules)
        rows, kinds = _by_class(rows, cloud.labels)
        keys = self._keys(kinds, distances)
        order = np.argsort(keys)
        self._sorted_keys, self._rows = keys[order], rows[order]
        self._distances, self._variances = distances[order], variances[order]
        self._kinds, starts = np.unique(kinds[order], return_index=True)
        self._worst_variances = np.maximum.reduceat(self._variances, starts) if len(starts) else np.zeros(0)

    def _keys(self, kinds: Ints, distances: Floats) -> Floats:
        return kinds + np.clip(distances / (2.0 * self.rules.diameter), 0.0, 0.75)

    def congruent(self, query: Cloud, touching: tuple[Flags, Flags] | None = None) -> Ints:
        """Return (e, 4) rows a1, b1, a2, b2: local pairs of the query and of the index, alike in classes and distance.

        `touching` flags rows of the query and of the index. If it is given, each result holds a flagged row.
        """
        pairs, distances, variances = local_pairs(query, self.rules)
        if not len(pairs) or not len(self._rows):
            return np.zeros((0, 4), int)
        pairs, kinds = _by_class(pairs, query.labels)
        worst = self._worst_variances[np.minimum(np.searchsorted(self._kinds, kinds), len(self._kinds) - 1)]
        slack = self.rules.sigmas * np.sqrt(variances + worst)
        low = np.searchsorted(self._sorted_keys, self._keys(kinds, distances - slack), "left")
        counts = np.searchsorted(self._sorted_keys, self._keys(kinds, distances + slack), "right") - low
        asked = np.repeat(np.arange(len(pairs)), counts)
        found = np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)
        if touching is not None:
            own, theirs = touching[0][pairs.T], touching[1][self._rows.T]
            wanted = (own[0] | own[1])[asked] | (theirs[0] | theirs[1])[found]
            asked, found = asked[wanted], found[wanted]
        allowed = self.rules.sigmas**2 * (variances[asked] + self._variances[found])
        rigid = (distances[asked] - self._distances[found]) ** 2 <= allowed
        asked, found = asked[rigid], found[rigid]
        a, b = pairs.take(asked, axis=0), self._rows.take(found, axis=0)
        matches = np.column_stack([a[:, 0], b[:, 0], a[:, 1], b[:, 1]])
        either_way = (kinds // MAX_CLASSES == kinds % MAX_CLASSES)[asked]
        return np.concatenate([matches, matches[either_way][:, [0, 3, 2, 1]]])


def _by_class(rows: Ints, labels: Ints) -> tuple[Ints, Ints]:
    """Return the pairs with their lower class first, and one number for each pair of classes."""
    first, second = labels[rows[:, 0]].astype(np.int64), labels[rows[:, 1]].astype(np.int64)
    rows = np.where((first > second)[:, None], rows[:, ::-1], rows)
    return rows, np.minimum(first, second) * MAX_CLASSES + np.maximum(first, second)
