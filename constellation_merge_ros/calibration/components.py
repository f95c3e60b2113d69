"""Variance components by restricted maximum likelihood (REML), stepped with the average information."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..records import Floats

_PRIOR = 2.0 * np.log(4.0)
"""The sigma of a variance's logarithm before any data: a first guess at a sigma may well be off fourfold."""
_OUTLIER = 3.5
_MAX_ROUNDS, _MAX_STEP = 12, 1.5


@dataclass(frozen=True)
class Bundle:
    """n errors whose covariance is linear in k variances. Bundles are independent of each other."""

    errors: Floats
    own: Floats
    """(n, 1 + k) each error's own variance: a known part, then its share of each of the k."""
    effects: Floats
    """(n, m) how m independent causes move the errors."""
    causes: Floats
    """(m, 1 + k) each cause's variance: a known part, then its share of each of the k."""


@dataclass(frozen=True)
class Components:
    """The estimates of k variances."""

    likeliest: Floats
    """The most probable variances, given the data and the prior."""
    measured: Floats
    errors: Floats
    """The variances from the data alone, which may be negative, and their standard errors."""


def solve_components(bundles: list[Bundle], guesses: Floats, start: Floats) -> Components:
    """Estimate the variances, iterating from `start` with a prior about `guesses`. Raises LinAlgError."""
    variances = start
    spare: list[Floats] = [np.zeros(len(bundle.errors)) for bundle in bundles]
    for round_ in range(_MAX_ROUNDS):
        terms = [_score(bundle, variances, extra) for bundle, extra in zip(bundles, spare, strict=True)]
        scores, information = np.array([term[0] for term in terms]), sum(term[1] for term in terms)
        scores, information = scores * variances, information * np.outer(variances, variances)
        spare = [term[2] * bool(round_) for term in terms]
        covariance = np.linalg.inv(information + np.eye(len(start)) / _PRIOR**2)
        prior_score = np.log(guesses / variances) / _PRIOR**2
        step = covariance @ (scores.sum(axis=0) + prior_score)
        if round_ == _MAX_ROUNDS - 1 or (round_ > 1 and (step**2 < 0.1 * covariance.diagonal()).all()):
            break
        variances = variances * np.exp(np.clip(step, -_MAX_STEP, _MAX_STEP))
    own = covariance.diagonal()
    precision = np.maximum(1.0 / own - 1.0 / _PRIOR**2, 1e-12)
    # Real errors are not quite the model's, which shows as bundles that disagree by more than they should.
    spread = ((scores - scores.mean(axis=0)) @ covariance) ** 2
    excess = np.maximum(spread.sum(axis=0) / np.maximum((covariance @ information @ covariance).diagonal(), 1e-18), 1.0)
    return Components(
        variances, variances * (1.0 + (step / own - prior_score) / precision), variances * np.sqrt(excess / precision)
    )


def _score(bundle: Bundle, variances: Floats, spare: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the log likelihood's gradient and average information, and the spare variance each outlier needs."""
    weights, effects = np.append(1.0, variances), bundle.effects
    covariance = (effects * (bundle.causes @ weights)) @ effects.T + np.diag(bundle.own @ weights + spare)
    whiten = lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]
    solved, sharpness = whiten @ bundle.errors @ whiten, (whiten**2).sum(axis=0)
    own, causes = bundle.own[:, 1:], bundle.causes[:, 1:]
    moved = own * solved[:, None] + effects @ (causes * (solved @ effects)[:, None])
    white = whiten @ moved
    traces = sharpness @ own + ((whiten @ effects) ** 2).sum(axis=0) @ causes
    # Each error's distance from what the others predict, and the variance of that without its spare.
    apart, spread = solved / sharpness, 1.0 / sharpness - spare
    return (
        (solved @ moved - traces) / 2.0,
        white.T @ white / 2.0,
        np.maximum(apart**2 / _OUTLIER**2 - spread, 0.0),
    )
