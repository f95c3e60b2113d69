"""The beam against an enumeration of every association, each conditioned as one dense Gaussian."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from constellation_merge_ros.merging.beam import NEW, Problem, weigh
from constellation_merge_ros.merging.noise import NOISE_SCALES

MAPPED = 2


def random_problem(seed, count=3):
    """Each query may be any earlier query or mapped landmark. The queries share most of their error."""
    rng, size = np.random.default_rng(seed), count + MAPPED
    pairs = [(query, other) for query in range(count) for other in [*range(query), *range(count, size)]]
    queries, candidates = np.transpose(pairs)
    root = 0.04 * rng.standard_normal((3 * size,) * 2)
    root[: 3 * count, :3] += np.tile(0.4 * np.eye(3), (count, 1))
    differences = np.kron(np.eye(size)[queries] - np.eye(size)[candidates], np.eye(3))
    effects = differences @ root
    positions, distinct = rng.normal(0.0, 0.35, (size, 3)), np.triu(rng.random((count, count)) < 0.5, 1)
    return Problem(
        queries=queries,
        candidates=candidates,
        residuals=positions[queries] - positions[candidates],
        covariance=effects @ effects.T,
        log_priors=-rng.random(len(pairs)),
        rooms=np.zeros(len(pairs)),
        log_unseen=-rng.random(count),
        log_neighbours=np.full(count, np.log(1e-4)),
        log_densities=rng.uniform(-4.0, -2.0, count),
        log_clutter=rng.uniform(-6.0, -3.0, count),
        distinct=distinct | distinct.T,
        tentative=np.zeros(count, bool),
    )


def is_possible(problem, choices):
    objects = [query if pair == NEW else problem.candidates[pair] for query, pair in enumerate(choices)]
    shared = problem.distinct & np.equal.outer(objects, objects)
    return not shared.any() and all(choices[one] == NEW for one in objects if one < len(choices))


def conditioned(problem, matches, noise):
    """The mean and covariance of all residuals, given that these are zero."""
    mean, covariance = problem.residuals.ravel(), problem.covariance
    if not matches:
        return mean, covariance
    seen = (3 * np.array(matches)[:, None] + np.arange(3)).ravel()
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)] + block_diag(*noise), covariance[seen])
    return mean - mean[seen] @ gain, covariance - covariance[:, seen] @ gain


def weight_of(problem, choices):
    weight, matches, noise = 1.0, [], []
    for query, pair in enumerate(choices):
        if pair == NEW:
            weight *= np.exp(problem.log_densities + problem.log_unseen)[query] + np.exp(problem.log_clutter[query])
            continue
        (mean, covariance), own = conditioned(problem, matches, noise), slice(3 * pair, 3 * pair + 3)
        residual, spread = mean[own], covariance[own, own]
        fit = sum(share * multivariate_normal.pdf(residual, cov=scale**2 * spread) for scale, share in NOISE_SCALES)
        weight *= np.exp(problem.log_priors[pair]) * fit
        matches.append(pair)
        # A match beyond three sigmas gets the noise that brings it back to three.
        noise.append(spread * max(residual @ np.linalg.solve(spread, residual) / 9.0 - 1.0, 0.0))
    return weight


def enumerated(problem):
    options = [[NEW, *np.flatnonzero(problem.queries == query).tolist()] for query in range(len(problem.distinct))]
    return {one: weight_of(problem, one) for one in product(*options) if is_possible(problem, one)}


@pytest.mark.parametrize("seed", range(12))
def test_a_beam_with_room_for_all_gives_the_exact_posterior(seed):
    problem = random_problem(seed)
    exact, posterior = enumerated(problem), weigh(problem)
    best, found = max(exact.values()), list(map(tuple, posterior.choices.tolist()))
    assert len(set(found)) == len(found) and set(found) <= exact.keys()
    assert {one for one, weight in exact.items() if weight > 1e-6 * best} <= set(found)
    assert posterior.weights == pytest.approx([exact[one] / best for one in found], rel=1e-3)
    assert (np.diff(posterior.weights) <= 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_full_beam_keeps_the_best_and_says_what_it_cut(seed):
    problem = replace(random_problem(seed, count=5), distinct=np.zeros((5, 5), bool))
    exact, posterior = enumerated(problem), weigh(problem)
    found = list(map(tuple, posterior.choices.tolist()))
    assert len(found) < len(exact) and found[0] == max(exact, key=lambda one: exact[one])
    assert sum(exact[one] for one in found) > 0.8 * sum(exact.values())
    assert posterior.cut.min() >= 0 and posterior.cut.sum() > 0


def test_a_new_object_is_unlikely_inside_the_room_of_a_mapped_one():
    def odds_of_new(room):
        single = random_problem(0, count=1)
        problem = replace(
            single,
            residuals=np.array([[0.1, 0.0, 0.0], [5.0, 0.0, 0.0]]),
            covariance=0.05**2 * np.eye(6),
            rooms=np.full(2, room),
            log_clutter=np.array([-50.0]),
        )
        posterior = weigh(problem)
        return posterior.weights[posterior.choices[:, 0] == NEW].sum()

    assert odds_of_new(0.05) == pytest.approx(odds_of_new(0.0))
    assert odds_of_new(0.2) == pytest.approx(np.exp(-(2.0**2) / 2) * odds_of_new(0.0), rel=0.01)
