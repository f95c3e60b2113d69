from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from constellation_merge_ros.merging.graph import CorrespondenceGraph
from constellation_merge_ros.merging.pairs import Cloud, Rules

RULES = Rules(stretch=15.0, diameter=14.0, drift_rate=0.002, sigmas=3.0)


def random_cloud(rng, count):
    starts = rng.uniform(0, 60, (count, 2))
    spans = np.stack([starts, starts + rng.uniform(0, 5, starts.shape)], axis=-1)
    positions = rng.uniform(0, [16, 16, 2], (count, 3))
    return Cloud(np.arange(count), rng.integers(2, size=count), positions, rng.uniform(0.001, 0.05, count), spans)


def edge_set(edges, query, targets):
    found = [frozenset({(query.ids[a], targets.ids[b]), (query.ids[c], targets.ids[d])}) for a, b, c, d in edges]
    assert len(found) == len(set(found))
    return set(found)


def by_definition(query, targets, allowed, rules):
    def pair(cloud, one, other):
        gap = min(max(a[0] - b[1], b[0] - a[1], 0.0) for a in cloud.spans[one] for b in cloud.spans[other])
        distance = np.linalg.norm(cloud.positions[one] - cloud.positions[other])
        variance = cloud.variances[one] + cloud.variances[other] + rules.drift_rate * gap
        return gap <= rules.stretch and distance <= rules.diameter, distance, variance

    vertices = [(a, b) for a, b in zip(*np.nonzero(allowed), strict=True) if query.labels[a] == targets.labels[b]]
    edges = []
    for (a1, b1), (a2, b2) in combinations(vertices, 2):
        if len({query.ids[a1], query.ids[a2], targets.ids[b1], targets.ids[b2]}) == 4:
            own, theirs = pair(query, a1, a2), pair(targets, b1, b2)
            if own[0] and theirs[0] and (own[1] - theirs[1]) ** 2 <= rules.sigmas**2 * (own[2] + theirs[2]):
                edges.append((a1, b1, a2, b2))
    return edge_set(edges, query, targets)


@pytest.mark.parametrize("stretch", [0.0, 15.0])
@pytest.mark.parametrize("seed", range(3))
def test_edges_are_those_of_the_definition(seed, stretch):
    rng, rules = np.random.default_rng(seed), replace(RULES, stretch=stretch)
    targets = random_cloud(rng, 30)
    query, allowed = targets[np.arange(20, 30)], rng.random((10, 30)) < 0.8
    graph = CorrespondenceGraph(rules)
    graph.update(query, targets, allowed)
    assert edge_set(graph.edges, query, targets) == by_definition(query, targets, allowed, rules) != set()


@pytest.mark.parametrize("seed", range(5))
def test_incremental_graph_equals_one_built_afresh_for_less_work(seed):
    rng = np.random.default_rng(seed)
    world, permitted, present = random_cloud(rng, 70), rng.random((70, 70)) < 0.9, rng.random(70) < 0.8
    graph, work_afresh = CorrespondenceGraph(RULES), 0
    for step in range(25):
        world = world[np.arange(70)]
        world.positions[rng.integers(70)] += rng.choice([-1.0, 1.0], 3)
        world.variances[rng.integers(70)] *= 0.5
        world.labels[rng.integers(70)] ^= 1
        world.spans[rng.integers(70), 1, 1] += 3.0
        present[rng.integers(70)] ^= True
        permitted[40 + step, rng.integers(70)] ^= True
        query, targets = world[np.arange(35 + step, 45 + step)], world[present]
        allowed = permitted[np.ix_(query.ids, targets.ids)]
        afresh = CorrespondenceGraph(RULES)
        for one in (graph, afresh):
            one.update(query, targets, allowed)
        assert edge_set(graph.edges, query, targets) == edge_set(afresh.edges, query, targets)
        work_afresh += afresh.edges_built
    assert 0 < graph.edges_built < 0.7 * work_afresh
