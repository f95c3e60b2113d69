"""The correspondence graph, the paper's Sec. III-C: a vertex is a match, and an edge joins two compatible ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..arrays.geometry import lengths
from ..records import Flags, Ints
from .pairs import Cloud, PairIndex, Rules
from .search import Budget, Clique, largest_compatible

_SETTLED = 0.1
"""A landmark that has moved by less than this share of its sigma keeps its edges."""


def build_edges(query: Cloud, index: PairIndex, allowed: Flags, touching: tuple[Flags, Flags] | None = None) -> Ints:
    """Return the edges that satisfy the paper's U1, U2, B1 and B2, and rigidity, as (e, 4) rows a1, b1, a2, b2.

    `allowed` is (queries, targets): the unary constraints that only the caller can judge, such as U3.
    """
    edges = index.congruent(query, touching)
    edges = edges[allowed[edges[:, 0], edges[:, 1]] & allowed[edges[:, 2], edges[:, 3]]]
    a1, a2 = query.ids[edges[:, 0]], query.ids[edges[:, 2]]
    b1, b2 = index.cloud.ids[edges[:, 1]], index.cloud.ids[edges[:, 3]]
    return edges[(a1 != b1) & (a2 != b2) & (a1 != b2) & (a2 != b1)]


class CorrespondenceGraph:
    """The graph between a query and its targets. An update builds only the part that has changed."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.edges: Ints = np.zeros((0, 4), int)
        """The edges as `build_edges` returns them, in rows of the latest query and targets."""
        self.edges_built = 0
        self._last: tuple[Cloud, PairIndex, Flags] | None = None

    def update(self, query: Cloud, targets: Cloud, allowed: Flags) -> None:
        """Bring the edges up to date. Both clouds have rising ids."""
        needed = self._reach(query, targets)
        rules = replace(self.rules, diameter=min(self.rules.diameter, 1.15 * needed))
        if self._last is None:
            index, kept, touching = PairIndex(targets, rules), self.edges, None
        else:
            old_query, index, was_allowed = self._last
            query, query_rows = _carried_over(old_query, query)
            targets, target_rows = _carried_over(index.cloud, targets)
            same_a, same_b = np.flatnonzero(query_rows >= 0), np.flatnonzero(target_rows >= 0)
            opened = allowed[np.ix_(query_rows[same_a], target_rows[same_b])] != was_allowed[np.ix_(same_a, same_b)]
            if not len(same_b) == len(targets) == len(index.cloud) or index.rules.diameter < needed:
                index = PairIndex(targets, rules)
            target_rows[same_b[opened.any(axis=0)]] = -1
            kept = self.edges.copy()
            kept[:, ::2], kept[:, 1::2] = query_rows[kept[:, ::2]], target_rows[kept[:, 1::2]]
            kept = kept[(kept >= 0).all(axis=1)]
            touching = _missing_from(query_rows, len(query)), _missing_from(target_rows, len(targets))
        built = build_edges(query, index, allowed, touching)
        self.edges_built += len(built)
        self.edges, self._last = np.concatenate([kept, built]), (query, index, allowed)

    def _reach(self, query: Cloud, targets: Cloud) -> float:
        """Return the greatest distance between two targets that could be congruent to a pair of the query."""
        rules = self.rules
        variance = query.variances.max() + targets.variances.max(initial=0.0) + rules.drift_rate * rules.stretch
        longest = lengths(query.positions[:, None] - query.positions).max()
        return min(rules.diameter, float(longest + rules.sigmas * np.sqrt(2.0 * variance)))


def _missing_from(rows: Ints, count: int) -> Flags:
    missing = np.ones(count, bool)
    missing[rows[rows >= 0]] = False
    return missing


def _carried_over(old: Cloud, new: Cloud) -> tuple[Cloud, Ints]:
    """Return the new cloud with its settled landmarks as they were, and each old row's new row, or -1 if changed."""
    _, before, after = np.intersect1d(old.ids, new.ids, assume_unique=True, return_indices=True)
    was, now = old[before], new[after]
    settled = (
        (lengths(now.positions - was.positions) <= _SETTLED * np.sqrt(was.variances))
        & (np.abs(now.variances - was.variances) <= _SETTLED * was.variances)
        & (now.labels == was.labels)
        & ((now.spans == was.spans).all(axis=(1, 2)) if now.spans.shape == was.spans.shape else False)
    )
    before, after = before[settled], after[settled]
    positions, variances, rows = new.positions.copy(), new.variances.copy(), np.full(len(old), -1)
    positions[after], variances[after], rows[before] = old.positions[before], old.variances[before], after
    return replace(new, positions=positions, variances=variances), rows


@dataclass(frozen=True)
class _Core:
    """The edges that could lie in a clique of some size, ready for the search."""

    matches: Ints
    neighbours: list[int]
    by_query: list[int]


def hypotheses(
    edges: Ints, compatible: Callable[[Ints], bool], budget: Budget, smallest: int, shortfall: int = 2
) -> Iterator[Ints]:
    """Yield the largest compatible clique, the paper's Eqs. (5) and (6), and then its rivals by falling size.

    Each is (m, 2) rows of query and target. A rival shares no match with an earlier result, and is smaller than the
    first by at most `shortfall`.
    """
    cores = _peel(edges, smallest)
    taken: set[tuple[int, int]] = set()
    verdict = cache(lambda matches: compatible(np.array(matches)))  # Each search retraces some of the last.
    size, core = max(cores, default=0), None
    while size >= smallest and not budget.ran_out:
        if core is None or cores[size] is not cores[size + 1]:
            core = _prepared(cores[size])
        rows = [tuple(match) for match in core.matches.tolist()]

        def test(clique: Clique, rows: list[tuple[int, int]] = rows) -> bool:
            return len(clique) < 2 or verdict(tuple(rows[vertex] for vertex in clique))

        while True:
            among = _as_bits(np.array([[row not in taken for row in rows]]))[0]
            clique = largest_compatible(core.neighbours, test, budget, size, among, core.by_query)
            if not clique:
                break
            smallest = max(smallest, len(clique) - shortfall)
            taken.update(rows[vertex] for vertex in clique)
            yield core.matches[list(clique)]
        size -= 1


def _peel(edges: Ints, smallest: int) -> dict[int, Ints]:
    """Return, for each clique size, the edges that could lie in such a clique."""
    cores: dict[int, Ints] = {}
    size = smallest
    while len(edges):
        bounds = _clique_bounds(edges)
        # The bounds are computed again only at a size that removes over a fifth of the edges.
        while (bounds >= size).mean() >= 0.8:
            cores[size] = edges
            size += 1
        edges = edges[bounds >= size]
    return cores


def _clique_bounds(edges: Ints) -> Ints:
    """Bound the size of a clique through each edge: each further query landmark needs a match joined to both ends.

    A match's neighbours on one query landmark are folded into one word of bits, which can only loosen the bound.
    """
    queries, targets = int(edges[:, ::2].max()) + 1, int(edges[:, 1::2].max()) + 1
    codes = edges[:, 0] * targets + edges[:, 1], edges[:, 2] * targets + edges[:, 3]
    used = np.zeros(queries * targets, bool)
    used[codes[0]] = used[codes[1]] = True
    numbers = np.cumsum(used) - 1
    one, other = numbers[codes[0]], numbers[codes[1]]
    words = np.zeros((queries, numbers[-1] + 1), np.uint64)
    for start, end, query in ((one, other, edges[:, 2]), (other, one, edges[:, 0])):
        np.bitwise_or.at(words.ravel(), query * words.shape[1] + start, np.uint64(1) << (end % 64).astype(np.uint64))
    bounds = np.full(len(edges), 2)
    for row in words:
        bounds += (row[one] & row[other]) != 0
    return bounds


def _prepared(edges: Ints) -> _Core:
    targets = int(edges[:, 1::2].max()) + 1
    codes, ends, degrees = np.unique(edges[:, ::2] * targets + edges[:, 1::2], return_inverse=True, return_counts=True)
    order = np.argsort(-degrees, kind="stable")
    one, other = np.argsort(order)[ends.reshape(-1, 2)].T
    rows = np.zeros((len(codes), len(codes) // 8 + 1), np.uint8)
    for start, end in ((one, other), (other, one)):
        np.bitwise_or.at(rows, (start, end >> 3), (1 << (end & 7)).astype(np.uint8))
    neighbours = [int.from_bytes(row.tobytes(), "little") for row in rows]
    matches = np.column_stack(np.divmod(codes[order], targets))
    return _Core(matches, neighbours, _as_bits(np.unique(matches[:, 0])[:, None] == matches[:, 0]))


def _as_bits(sets: Flags) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(sets, axis=1, bitorder="little")]
