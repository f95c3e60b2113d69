"""The search by itself: against the interpretation tree, and against cliquematch."""

import time

import numpy as np
from scipy.spatial.transform import Rotation

from constellation_merge_ros.merging import PointMap
from constellation_merge_ros.merging.consistency import geometric_fit
from constellation_merge_ros.merging.noise import gate
from constellation_merge_ros.merging.search import Budget, largest_compatible

from .common import print_table

_SIGMA = 0.05


def _problem(rng, count, seen, outliers=0):
    """A map as dense as a street, and some neighbours in it as a robot that is lost would see them."""
    side = 6.5 * np.sqrt(count)
    truth, labels = rng.uniform(0, [side, side, 2.5], (count, 3)), rng.integers(3, size=count)
    rows = rng.permutation(np.argsort(np.linalg.norm(truth - truth[0], axis=1))[:seen])
    query = truth[rows] + rng.normal(0, _SIGMA, (seen, 3))
    query[:outliers, :2] += rng.uniform(2, 5, (outliers, 2))
    query = Rotation.from_rotvec([0, 0, rng.uniform(0, 6.28)]).apply(query) + rng.normal(0, 100, 3)
    return truth + rng.normal(0, _SIGMA, truth.shape), labels, query, labels[rows], rows


def _interpretation_tree(options, adjacent, compatible):
    """Each level gives one query point a match or none. The bound is the depth that is left."""
    best, nodes = 0, 0

    def descend(level, chosen):
        nonlocal best, nodes
        best = max(best, len(chosen))
        for vertex in [*options[level], None] if level < len(options) else ():
            if len(chosen) + len(options) - level - (vertex is None) <= best:
                return
            nodes += 1
            if vertex is None:
                descend(level + 1, chosen)
            elif all(adjacent[other] >> vertex & 1 for other in chosen) and compatible((*chosen, vertex)):
                descend(level + 1, (*chosen, vertex))

    descend(0, ())
    return best, nodes


def _both_trees(rng, count):
    points, labels, query, query_labels, _ = _problem(rng, count, 10, outliers=3)
    a, b = np.nonzero(query_labels[:, None] == labels)
    spans = [np.linalg.norm(side[:, None] - side, axis=2) for side in (query[a], points[b])]
    edges = (np.abs(spans[0] - spans[1]) < 6.6 * _SIGMA) & (a[:, None] != a) & (b[:, None] != b)
    adjacent = [sum(1 << other for other in np.flatnonzero(row).tolist()) for row in edges]

    def compatible(clique):
        if len(clique) < 3:
            return True
        rows, noise = list(clique), np.tile(_SIGMA**2 * np.eye(3), (len(clique), 1, 1))
        fit = geometric_fit(query[a[rows]], noise, points[b[rows]], noise)
        return fit.cost <= gate(fit.degrees, 0.999)

    budget, began = Budget(10**9), time.perf_counter()
    size = len(largest_compatible(adjacent, compatible, budget))
    middle = time.perf_counter()
    other_size, nodes = _interpretation_tree(
        [np.flatnonzero(a == row).tolist() for row in range(10)], adjacent, compatible
    )
    return size == other_size, budget.visited, nodes, 1e3 * (middle - began), 1e3 * (time.perf_counter() - middle)


def against_interpretation_tree():
    """Both search one graph with one test of GC. Says whether they always agree."""
    rng, rows = np.random.default_rng(0), []
    for count in (30, 100, 300):
        same, own, other, *times = np.mean([_both_trees(rng, count) for _ in range(10)], axis=0)
        rows.append([count, f"{same:.0%}", round(own), round(other), *map(round, times)])
    print_table(
        ["Map", "Same optimum", "BST nodes", "Interpretation tree nodes", "BST, ms", "Interpretation tree, ms"], rows
    )
    return all(row[1] == "100%" for row in rows)


def against_cliquematch():
    """Ten objects in a map of 5,000. Says whether the targets are met."""
    import cliquematch

    rng, times, right = np.random.default_rng(0), [], np.zeros(2, int)
    for _ in range(5):
        points, labels, query, query_labels, rows = _problem(rng, 5000, 10)
        marks = [time.perf_counter()]
        index = PointMap(points, labels.tolist(), _SIGMA, diameter=30.0)
        marks.append(time.perf_counter())
        match = index.match(query, query_labels.tolist())
        marks.append(time.perf_counter())
        graph = cliquematch.A2AGraph(query.copy(), points.copy())  # It refuses arrays that are not in C order.
        graph.epsilon = 6.6 * _SIGMA
        graph.build_edges()
        theirs = dict(zip(*graph.get_correspondence(return_indices=True), strict=True))
        marks.append(time.perf_counter())
        times.append(np.diff(marks))
        right += [len(found) >= 8 and all(rows[a] == b for a, b in found) for found in (match.pairs, theirs.items())]
    build, own, other = np.median(times, axis=0)
    print_table(
        ["Search", "Right, of 5", "Time, ms", "Times faster"],
        [
            ["`cliquematch`", right[1], round(1e3 * other), 1],
            ["`PointMap`, index built", right[0], 1e3 * own, round(other / own)],
            ["`PointMap`, building the index too", right[0], round(1e3 * (own + build)), round(other / (own + build))],
        ],
    )
    return right[0] == 5 and other / own >= 100 and own + build <= other
