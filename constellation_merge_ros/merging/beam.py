"""Rival associations of a few landmarks, weighed jointly by a beam search. It knows only Gaussians.

Each query is an object that is new to the map, or one of its candidates. A match is the observation that a pair's
residual is zero, so it sharpens the residuals of all other pairs, as in a filter with one branch for each choice.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import lengths, transposed
from ..records import Flags, Floats, Ints
from .noise import SLACK, SLACK_SHARE

NEW = -1
_WIDTH, _DEPTH = 64, 25.0
"""How many hypotheses are kept, and how far behind the best in log odds."""
_UNSEEN_NEIGHBOUR = 1e-4
"""The chance that an object stands in the room of a mapped one, and the two were never seen together."""


@dataclass(frozen=True)
class Problem:
    """q queries and p pairs, sorted by query. Landmarks below q are the queries; a candidate is an earlier or other."""

    queries: Ints
    candidates: Ints
    residuals: Floats
    """(p, 3)"""
    covariance: Floats
    """(3p, 3p + e) of the residuals with each other, and with e further variables."""
    log_priors: Floats
    """(p,) of each match, apart from geometry."""
    rooms: Floats
    """(p,) the distance from the candidate within which no other object stands."""
    log_unseen: Floats
    """(q,) the chance that an object near the query has stayed out of the map so far."""
    log_densities: Floats
    log_clutter: Floats
    """(q,) of new objects and of false detections at each query, per m^3."""
    distinct: Flags
    """(q, q) the queries that are known to be different objects."""


@dataclass(frozen=True)
class Posterior:
    """h hypotheses, the best first."""

    choices: Ints
    """(h, q) the pair of each query, or NEW."""
    weights: Floats
    """(h,) relative to the best."""
    cut: Floats
    """(p + q,) the weight that fell out of the beam with each pair, and with each query as new."""
    further: Floats
    """(h, e) the further variables."""


def weigh(problem: Problem) -> Posterior:
    """The posterior over the joint associations."""
    count, pairs = len(problem.log_densities), len(problem.queries)
    rows = problem.covariance.reshape(pairs, 3, -1)
    own = np.einsum("papb->pab", rows[..., : 3 * pairs].reshape(pairs, 3, pairs, 3))
    # A hypothesis's covariance is the prior's less G'G, where G has three rows for each query.
    means, gains = np.zeros((1, rows.shape[2])), np.zeros((1, 0, rows.shape[2]))
    means[0, : 3 * pairs] = problem.residuals.ravel()
    choices, scores, novelty, cut = np.zeros((1, 0), int), np.zeros(1), np.zeros((1, 0)), np.zeros(pairs + count)

    def conditioned(these: Ints) -> tuple[Floats, Floats, Floats]:
        columns = 3 * these[:, None] + np.arange(3)
        known = gains[:, :, columns].transpose(0, 2, 3, 1)
        return means[:, columns], own[these] - known @ transposed(known) + 1e-9 * np.eye(3), known

    for query in range(count):
        these = np.flatnonzero(problem.queries == query)
        residuals, spreads, known = conditioned(these)
        whiten = np.linalg.inv(np.linalg.cholesky(spreads))
        white = (whiten @ residuals[..., None])[..., 0]
        costs = lengths(white) ** 2
        fits = (
            _log_likelihood(costs) + np.log(np.einsum("...ii->...i", whiten)).sum(axis=-1) + problem.log_priors[these]
        )
        fits[~_open_to(problem, choices, query, these)] = -np.inf
        as_new = _log_novelty(problem, query, these, residuals, spreads)

        totals = scores[:, None] + np.column_stack([fits, as_new])
        order = np.argsort(-totals, axis=None, kind="stable")
        parents, options = np.unravel_index(order, totals.shape)
        behind = totals.ravel()[order] - totals.max()
        kept = min(_WIDTH, int((behind > -_DEPTH).sum()))
        choices = np.column_stack([choices[parents], np.append(these, NEW)[options]])
        lost = np.where(choices[kept:] == NEW, pairs + np.arange(query + 1), choices[kept:])
        cut += np.bincount(lost.ravel(), np.repeat(np.exp(behind[kept:]), query + 1), len(cut))
        parents, options, choices, scores = parents[:kept], options[:kept], choices[:kept], behind[:kept]
        novelty = np.column_stack([novelty[parents], as_new[parents]])

        matched, picked = options < len(these), (parents, np.minimum(options, len(these) - 1))
        # A match that fits badly is trusted less, as the smoother will.
        trust = matched / np.sqrt(np.maximum(costs[picked] / 9.0, 1.0))
        gain = trust[:, None, None] * whiten[picked] @ (rows[these[picked[1]]] - known[picked] @ gains[parents])
        means = means[parents] - np.einsum("hi,hid->hd", trust[:, None] * white[picked], gain)
        gains = np.concatenate([gains[parents], gain], axis=1)

    # Later matches tell where the earlier queries stand, and so whether a new object has room there.
    residuals, spreads, _ = conditioned(np.arange(pairs))
    for query in range(count):
        these = np.flatnonzero(problem.queries == query)
        as_new = _log_novelty(problem, query, these, residuals[:, these], spreads[:, these])
        scores = scores + (choices[:, query] == NEW) * (as_new - novelty[:, query])
    order = np.argsort(-scores, kind="stable")
    return Posterior(choices[order], np.exp(scores[order] - scores.max()), cut, means[order, 3 * pairs :])


def objects_of(problem: Problem, choices: Ints) -> Ints:
    """The landmark that each query is taken for: itself where it is new."""
    return np.where(choices == NEW, np.arange(choices.shape[1]), problem.candidates[choices])


def _open_to(problem: Problem, choices: Ints, query: int, pairs: Ints) -> Flags:
    """(h, pairs) no different object has taken the candidate, and it has not itself been taken for another."""
    objects, candidates = objects_of(problem, choices)[..., None], problem.candidates[pairs]
    taken = (objects == candidates) & problem.distinct[query, :query, None]
    replaced = (np.arange(query)[:, None] == candidates) & (objects != candidates)
    return ~(taken | replaced).any(axis=1)


def _log_likelihood(costs: Floats) -> Floats:
    """Of whitened residuals, for a model that is either right about its errors or too sure."""
    right, too_sure = np.log1p(-SLACK_SHARE) - costs / 2.0, np.log(SLACK_SHARE / SLACK**3) - costs / SLACK**2 / 2.0
    return np.logaddexp(right, too_sure) - 1.5 * np.log(2.0 * np.pi)


def _log_novelty(problem: Problem, query: int, pairs: Ints, residuals: Floats, spreads: Floats) -> Floats:
    """(h,) the density of the query as something new, times the chance that it lies clear of each candidate."""
    clearance = np.maximum(problem.rooms[pairs] - lengths(residuals), 0.0)
    clear = -(clearance**2 / np.linalg.eigvalsh(spreads)[..., -1]).max(axis=1) / 2.0
    as_object = (
        problem.log_densities[query] + problem.log_unseen[query] + np.logaddexp(clear, np.log(_UNSEEN_NEIGHBOUR))
    )
    return np.logaddexp(as_object, problem.log_clutter[query])
