"""The decision on a constellation: it is merged only where coincidence, rivals and repetition are all ruled out."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from .constellations import MAX_RIVALS, TEST_COST, look_alikes
from .matches import Match
from .negative_evidence import count_overlap
from .noise import gate
from .pairs import Rules
from .search import Budget
from .stretch import Assessment

_LOOP_FACTOR, _NO_PRIOR_FACTOR = 1.4, 2.0
"""Multiples of `min_evidence`: across a loop many subsets are tried, and with no drift bound many places too."""
_NO_PRIOR_PAIRS = 6
_WORTH_VERIFYING = 0.2
"""JC is computed for a hypothesis whose cheap evidence reaches this share of what is needed."""
_MIN_FOUND = 0.6


def cheap_evidence(match: Match) -> float:
    """Return the match's evidence from the local marginals alone, without the joint covariance."""
    if match.has_prior:
        return match.evidence(match.bounded())
    hint = match.stretch.slam.hint
    return max(match.evidence_anywhere(), match.evidence_at_hint(*hint) if hint else -np.inf)


def decide(found: Iterator[Match], rules: Rules, budget: Budget) -> Assessment | None:
    """Assess the best of these matches. Return None where even the largest are likelier to be chance."""
    matches = list(islice(found, 2))
    scores = [cheap_evidence(match) for match in matches]
    if max(scores, default=0.0) <= 0.0:
        return None
    if max(scores) >= _WORTH_VERIFYING * matches[0].stretch.config.merging.min_evidence:
        matches += found
        scores += [cheap_evidence(match) for match in matches[len(scores) :]]
    best, evidence = matches[int(np.argmax(scores))], max(scores)
    assessment = Assessment(best.pairs, best.fit.b_from_a, evidence, False, "", best.fit.cost, best.gc_threshold)
    config = best.stretch.config.merging
    needed = config.min_evidence * (_LOOP_FACTOR if best.has_prior else _NO_PRIOR_FACTOR)
    verify = config.verify and best.has_prior
    doubt = (
        _too_few(best)
        or _coincidence(evidence, needed, _WORTH_VERIFYING if verify else 1.0)
        or _rivalry(best, matches, scores, budget)
        or ("it would repeat a merge that was rejected or undone" if best.repeats_refusal() else "")
    )
    if doubt:
        return replace(assessment, reason=doubt)

    overlap = count_overlap(best.stretch, best.fit.b_from_a, best.points()[1], np.array(best.keyframes[1:]))
    if overlap.share < _MIN_FOUND:
        return replace(
            assessment, reason=f"{overlap.missed} objects that both visits should have seen are missing from one"
        )
    if verify:
        assessment = _verified(best, assessment)
    snug = best.snug()
    loose = snug.sum() < min(len(best), 3)
    doubt = (
        (
            "not jointly compatible: the map cannot have drifted that way"
            if assessment.jc > assessment.jc_threshold
            else ""
        )
        or _coincidence(assessment.evidence, needed + overlap.missed * (not best.overlaps_anyway()))
        or ("the objects are placed too loosely to tell each from its neighbours" if loose else "")
        or ("" if best.stretch.slam.vouched else _repetition(best, evidence, rules))
    )
    if doubt:
        return replace(assessment, reason=doubt)
    reason = f"{len(best)} objects match and nothing else explains them"
    return replace(assessment, pairs=best.pairs[snug], convincing=True, reason=reason)


def _too_few(best: Match) -> str:
    if not best.has_prior and len(best) < _NO_PRIOR_PAIRS:
        return f"{len(best)} objects match; with no drift bound {_NO_PRIOR_PAIRS} are needed"
    return "two objects cannot close a loop" if len(best) < 3 else ""


def _coincidence(evidence: float, needed: float, share: float = 1.0) -> str:
    return f"could be coincidence: evidence {evidence:.1f} of {needed:.1f}" if evidence < share * needed else ""


def _rivalry(best: Match, matches: list[Match], scores: list[float], budget: Budget) -> str:
    rivals = [
        score for match, score in zip(matches, scores, strict=True) if match is not best and not best.agrees_with(match)
    ]
    if rivals and max(scores) - max(rivals) < best.stretch.config.merging.min_margin:
        return f"a rival hypothesis is nearly as good: evidence {max(scores):.1f} against {max(rivals):.1f}"
    if budget.ran_out:
        return "the search ran out of nodes before it could rule out rivals; see merging.node_budget"
    swamped = len(rivals) >= MAX_RIVALS and len(matches[-1]) >= len(best)
    return "too many rival hypotheses of the same size" if swamped else ""


def _verified(best: Match, assessment: Assessment) -> Assessment:
    config, exact = best.stretch.config.merging, best.exact()
    return replace(
        assessment,
        jc=exact.cost(config.drift_margin),
        jc_threshold=gate(3 * len(best), config.confidence),
        evidence=max(assessment.evidence, best.evidence(exact)),
    )


def _repetition(best: Match, evidence: float, rules: Rules) -> str:
    """Return why the match may be a copy of a pattern rather than the same objects, or "" if it cannot be."""
    config = best.stretch.config.merging
    budget, own = Budget(config.node_budget, TEST_COST), best.evidence_anywhere()
    # A look-alike counts where chance does not explain it, and what it lacks is too little to tell it apart.
    bar = max(0.0, own - config.min_evidence)
    per_object = max(evidence / len(best), 2.0)
    for other in look_alikes(best, rules, budget, int(max(own - bar, 0.0) / per_object)):
        # A look-alike of all the objects counts even if the match fits far better: in a noisy grid, that is luck.
        if other.evidence_anywhere() > (0.0 if len(other) >= len(best) else bar):
            return f"repeated structure: {len(other)} of these {len(best)} objects fit another place as well"
    return "the search for look-alikes ran out of nodes; see merging.node_budget" if budget.ran_out else ""
