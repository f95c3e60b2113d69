"""Variance components against a direct search of the likelihood, and their errors against Monte Carlo."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from constellation_merge_ros.calibration.components import Bundle, solve_components

TRUTH = np.array([0.5, 2.0])


def bundles_of(rng, count):
    """Each has white noise of the first variance, a random walk of the second, and an offset that may be anything."""
    effects = np.column_stack([np.tril(np.ones((12, 12))), np.ones(12)])
    own, causes = np.tile([0.0, 1.0, 0.0], (12, 1)), np.array([*[[0.0, 0.0, 1.0]] * 12, [1e4, 0.0, 0.0]])
    draws = (rng.normal(size=(count, len(part))) * np.sqrt(part @ [1.0, *TRUTH]) for part in (own, causes))
    return [Bundle(white + effects @ steps, own, effects, causes) for white, steps in zip(*draws, strict=True)]


def test_the_variances_are_the_likeliest():
    bundles = bundles_of(np.random.default_rng(0), 60)
    one, errors = bundles[0], [bundle.errors for bundle in bundles]

    def misfit(logs):
        weights = [1.0, *np.exp(logs)]
        covariance = one.effects * (one.causes @ weights) @ one.effects.T + np.diag(one.own @ weights)
        return -multivariate_normal(cov=covariance).logpdf(errors).sum()

    best, solved = np.exp(minimize(misfit, [0.0, 0.0]).x), solve_components(bundles, 16.0 * TRUTH, 16.0 * TRUTH)
    assert (np.abs(solved.measured - best) < 0.3 * solved.errors).all()


def test_the_errors_are_those_of_repeated_trials():
    rng = np.random.default_rng(1)
    trials = [solve_components(bundles_of(rng, 20), np.ones(2), np.ones(2)) for _ in range(60)]
    scores = np.array([(trial.measured - TRUTH) / trial.errors for trial in trials])
    assert scores.std(axis=0) == pytest.approx([1.0, 1.0], abs=0.25) and np.abs(scores.mean(axis=0)).max() < 0.5


def test_a_few_gross_errors_do_not_pass_for_noise():
    bundles = bundles_of(np.random.default_rng(2), 60)
    for bundle in bundles[::10]:
        bundle.errors[5] += 40.0
    assert solve_components(bundles, np.ones(2), np.ones(2)).measured == pytest.approx(TRUTH, rel=0.6)
