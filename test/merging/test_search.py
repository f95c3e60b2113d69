from itertools import combinations

import numpy as np
import pytest

from constellation_merge_ros.merging.graph import hypotheses
from constellation_merge_ros.merging.search import Budget, largest_compatible


def random_graph(rng, count, density):
    upper = np.triu(rng.random((count, count)) < density, 1)
    adjacent = upper | upper.T
    return adjacent, [sum(1 << int(other) for other in np.flatnonzero(row)) for row in adjacent]


def brute_force_size(adjacent, compatible):
    for size in range(len(adjacent), 0, -1):
        for subset in combinations(range(len(adjacent)), size):
            if all(adjacent[one, other] for one, other in combinations(subset, 2)) and compatible(subset):
                return size
    return 0


@pytest.mark.parametrize("seed", range(40))
def test_search_finds_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    adjacent, neighbours = random_graph(rng, 11, rng.uniform(0.2, 0.95))
    weights, limit = rng.random(11), rng.uniform(0.3, 4.0)

    def compatible(clique):
        return weights[list(clique)].sum() <= limit

    budget = Budget(10**6)
    found = largest_compatible(neighbours, compatible, budget)
    assert len(found) == brute_force_size(adjacent, compatible)
    assert compatible(found) and all(adjacent[one, other] for one, other in combinations(found, 2))
    assert not budget.ran_out


@pytest.mark.parametrize("seed", range(30))
def test_peeling_and_grouping_keep_the_optimum(seed):
    rng = np.random.default_rng(seed)
    matches = np.array([(query, target) for query in range(5) for target in rng.choice(9, 3, replace=False)])
    adjacent, _ = random_graph(rng, len(matches), rng.uniform(0.3, 0.9))
    adjacent &= (matches[:, None] != matches).all(axis=2)
    edges = np.hstack([matches[end] for end in np.nonzero(np.triu(adjacent))])
    found = list(hypotheses(edges, lambda _: True, Budget(10**6), smallest=2))
    assert len(found[0]) == brute_force_size(adjacent, lambda _: True)
    assert [len(one) for one in found] == sorted((len(one) for one in found), reverse=True)
    assert len({tuple(match) for one in found for match in one}) == sum(map(len, found))


def test_search_says_when_it_ran_out_and_keeps_its_best():
    adjacent, neighbours = random_graph(np.random.default_rng(0), 60, 0.6)
    budget = Budget(25)
    found = largest_compatible(neighbours, lambda _: True, budget)
    assert budget.ran_out and budget.visited == 25
    assert len(found) >= 3 and all(adjacent[one, other] for one, other in combinations(found, 2))


@pytest.mark.parametrize("seed", range(5))
def test_a_clique_is_found_among_more_matches_than_a_word_has_bits(seed):
    rng = np.random.default_rng(seed)
    matches = np.array([(query, target) for query in range(9) for target in range(150)])
    planted = 150 * np.arange(9) + rng.choice(150, 9, replace=False)
    adjacent = np.triu(rng.random((len(matches), len(matches))) < 0.03) & (matches[:, None] != matches).all(axis=2)
    adjacent[tuple(np.transpose(list(combinations(planted, 2))))] = True
    edges, budget = np.hstack([matches[end] for end in np.nonzero(adjacent)]), Budget(100)
    found = next(hypotheses(edges, lambda _: True, budget, smallest=4))
    assert sorted(found.tolist()) == matches[planted].tolist() and not budget.ran_out
