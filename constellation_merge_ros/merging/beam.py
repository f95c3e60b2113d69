"""Rival associations of a few landmarks, weighed jointly by a beam search. It knows only Gaussians.

Each query is an object that is new to the map, or one of its candidates. A match is the observation that a pair's
residual is zero, so it sharpens the residuals of all other pairs, as in a filter with one branch for each choice.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from ..arrays.geometry import lengths, transposed
from ..arrays.small import largest_variances, whitening
from ..records import Flags, Floats, Ints
from .noise import NOISE_SCALES

NEW = -1
_WIDTH, _DEPTH = 64, 25.0
"""The beam keeps this many hypotheses, and none that is further than this behind the best in log odds."""
_SCALES, _SHARES = np.transpose(NOISE_SCALES)
_LOG_PEAKS = np.log(_SHARES / _SCALES**3) - 1.5 * np.log(2.0 * np.pi)


@dataclass(frozen=True)
class Problem:
    """An association of q queries, by p pairs sorted by query. A candidate numbered below q is an earlier query."""

    queries: Ints
    candidates: Ints
    residuals: Floats
    """(p, 3) the query's position less the candidate's: the paper's Eq. (2)."""
    covariance: Floats
    """(3p, 3p) the joint covariance of the residuals."""
    log_priors: Floats
    """(p,) the log prior of each match, from all but geometry."""
    rooms: Floats
    """(p,) the distance from the candidate within which no other object stands."""
    log_unseen: Floats
    """(q,) the log chance that an object near the query has stayed out of the map so far."""
    log_neighbours: Floats
    """(q,) the log chance that such an object is within a mapped one's room, yet was never seen together with it."""
    log_densities: Floats
    log_clutter: Floats
    """(q,) the log densities of new objects and of false detections at each query, per m^3."""
    distinct: Flags
    """(q, q) the queries that are known to be different objects."""
    tentative: Flags
    """(q,) the tentative tracks. They inform no other match and are no candidates, since many may be one object."""


@dataclass(frozen=True)
class Posterior:
    """The h hypotheses that stayed in the beam, the best first."""

    choices: Ints
    """(h, q) the pair that each query has chosen, or NEW. It is NEW for every tentative track."""
    chances: Floats
    """(h, p) the probability of each pair. It is 0 or 1, except for the pairs of a tentative track."""
    weights: Floats
    """(h,) the probability of each hypothesis, relative to the best."""
    cut: Floats
    """(p + q,) the weight that fell out of the beam with each pair, and with each query as new."""


def weigh(problem: Problem) -> Posterior:
    """Return the posterior over the joint associations."""
    count, pairs = len(problem.log_densities), len(problem.queries)
    rows = problem.covariance.reshape(pairs, 3, -1)
    own = np.einsum("papb->pab", rows.reshape(pairs, 3, pairs, 3))
    # A hypothesis's covariance is the prior's less G'G, where G has three rows for each query.
    means, gains = problem.residuals.reshape(1, -1), np.zeros((1, 0, 3 * pairs))
    choices, scores, novelty, cut = np.full((1, count), NEW), np.zeros(1), np.zeros((1, count)), np.zeros(pairs + count)

    def conditioned(these: Ints) -> tuple[Floats, Floats, Floats]:
        columns = 3 * these[:, None] + np.arange(3)
        known = gains[:, :, columns].transpose(0, 2, 3, 1)
        return means[:, columns], own[these] - known @ transposed(known) + 1e-9 * np.eye(3), known

    for query in np.flatnonzero(~problem.tentative).tolist():
        these = np.flatnonzero(problem.queries == query)
        residuals, spreads, known = conditioned(these)
        whiten, white, fits = _fits(problem, choices, query, residuals, spreads)
        as_new = _log_novelty(problem, query, these, residuals, spreads)

        totals = scores[:, None] + np.column_stack([fits, as_new])
        order = np.argsort(-totals, axis=None, kind="stable")
        parents, options = np.unravel_index(order, totals.shape)
        behind = totals.ravel()[order] - totals.max()
        kept = min(_WIDTH, int((behind > -_DEPTH).sum()))
        choices, novelty = choices[parents], novelty[parents]
        choices[:, query], novelty[:, query] = np.append(these, NEW)[options], as_new[parents]
        lost = np.where(choices[kept:] == NEW, pairs + np.arange(count), choices[kept:])[:, : query + 1]
        cut += np.bincount(lost.ravel(), np.repeat(np.exp(behind[kept:]), query + 1), len(cut))
        parents, options, choices = parents[:kept], options[:kept], choices[:kept]
        scores, novelty = behind[:kept], novelty[:kept]

        matched, picked = options < len(these), (parents, np.minimum(options, len(these) - 1))
        # A match that fits badly is trusted less, as the smoother will.
        trust = matched / np.sqrt(np.maximum(lengths(white[picked]) ** 2 / 9.0, 1.0))
        gains = gains[parents]
        gain = trust[:, None, None] * whiten[picked] @ (rows[these[picked[1]]] - known[picked] @ gains)
        means = means[parents] - np.einsum("hi,hid->hd", trust[:, None] * white[picked], gain)
        gains = np.concatenate([gains, gain], axis=1)

    # Later matches tell where the earlier queries stand, and so whether a new object has room there.
    residuals, spreads, _ = conditioned(np.arange(pairs))
    chances = (choices[:, problem.queries] == np.arange(pairs)).astype(float)
    for query in range(count):
        these = np.flatnonzero(problem.queries == query)
        as_new = _log_novelty(problem, query, these, residuals[:, these], spreads[:, these])
        if problem.tentative[query]:
            fits = _fits(problem, choices, query, residuals[:, these], spreads[:, these])[2]
            chances[:, these] = softmax(np.column_stack([fits, as_new]), axis=1)[:, :-1]
        else:
            scores = scores + (choices[:, query] == NEW) * (as_new - novelty[:, query])
    cut[pairs:][problem.tentative] = 0.0
    order = np.argsort(-scores, kind="stable")
    weights = np.exp(scores[order] - scores.max())
    return Posterior(choices[order], chances[order], weights, cut)


def _fits(problem: Problem, choices: Ints, query: int, residuals: Floats, spreads: Floats) -> tuple[Floats, ...]:
    """Return the whitening matrix, whitened residual and log likelihood of each hypothesis and pair of a query."""
    these, whiten = np.flatnonzero(problem.queries == query), whitening(spreads)
    white = (whiten @ residuals[..., None])[..., 0]
    fits = _log_likelihood(lengths(white) ** 2) + np.log(np.einsum("...ii->...i", whiten)).sum(axis=-1)
    return whiten, white, np.where(_open_to(problem, choices, query, these), fits + problem.log_priors[these], -np.inf)


def objects_of(problem: Problem, choices: Ints) -> Ints:
    """Return (h, p): the landmark that each pair's candidate is taken for; itself, unless it is a matched query."""
    own = np.where(problem.candidates < choices.shape[1], choices[:, problem.candidates % choices.shape[1]], NEW)
    return np.where(own == NEW, problem.candidates, problem.candidates[own])


def chances_distinct(problem: Problem, pair: int) -> Floats:
    """Return, for each pair of the same query, the chance that its candidate is no duplicate of this pair's."""
    query, count = problem.queries[pair], len(problem.queries)
    these, blocks = problem.queries == query, problem.covariance.reshape(count, 3, count, 3)
    others = np.flatnonzero(these)
    apart, crossed = problem.residuals[others] - problem.residuals[pair], blocks[others, :, pair]
    spreads = blocks[others, :, others] + blocks[pair, :, pair] - crossed - transposed(crossed) + 1e-9 * np.eye(3)
    costs = (apart * np.linalg.solve(spreads, apart[..., None])[..., 0]).sum(axis=1)
    as_copy = _log_likelihood(costs) - np.linalg.slogdet(spreads)[1] / 2.0
    as_other = _log_unmapped(problem, query, problem.rooms[others, None], apart[:, None], spreads[:, None])
    chances = np.zeros(count)
    chances[these] = expit(as_other - as_copy)
    return chances


def _open_to(problem: Problem, choices: Ints, query: int, pairs: Ints) -> Flags:
    """Flag (h, pairs) the candidates that are free: not taken by a different object, nor matched to another."""
    candidates, chosen = (
        problem.candidates[pairs],
        np.where(choices == NEW, np.arange(choices.shape[1]), problem.candidates[choices]),
    )
    taken = ((chosen[..., None] == candidates) & problem.distinct[query, :, None]).any(axis=1)
    return ~taken & (objects_of(problem, choices)[:, pairs] == candidates)


def _log_likelihood(costs: Floats) -> Floats:
    """Return the log likelihood of squared whitened residuals, allowing for noise other than the stated."""
    return np.logaddexp.reduce(_LOG_PEAKS - costs[..., None] / (2.0 * _SCALES**2), -1)


def _log_unmapped(problem: Problem, query: int, rooms: Floats, residuals: Floats, spreads: Floats) -> Floats:
    """Return (h,) the log density of an unmapped object at these (h, n, 3) offsets from n mapped ones."""
    clearance = np.maximum(rooms - lengths(residuals), 0.0)
    clear = -(clearance**2 / largest_variances(spreads)).max(axis=1) / 2.0
    return problem.log_densities[query] + problem.log_unseen[query] + np.logaddexp(clear, problem.log_neighbours[query])


def _log_novelty(problem: Problem, query: int, pairs: Ints, residuals: Floats, spreads: Floats) -> Floats:
    """Return (h,) the log density of the query as something new: an object clear of each candidate, or clutter."""
    return np.logaddexp(
        _log_unmapped(problem, query, problem.rooms[pairs], residuals, spreads), problem.log_clutter[query]
    )
