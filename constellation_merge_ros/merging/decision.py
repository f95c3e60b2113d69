"""The decision on a constellation: it is merged only where coincidence, rivals and repetition are all ruled out."""

from dataclasses import replace

import numpy as np

from ..geometry import lengths, transform
from .census import take_census
from .constellations import MAX_RIVALS, TEST_COST, look_alikes
from .matches import Match
from .noise import gate
from .pairs import Rules
from .search import Budget
from .survey import Finding

_NO_PRIOR_FACTOR = 1.5
"""With no drift bound, the evidence must be this many times `min_evidence`."""
_NO_PRIOR_PAIRS = 6
_WORTH_VERIFYING = 0.2
"""JC is computed for a hypothesis whose cheap evidence reaches this share of what is needed."""
_MIN_FOUND = 0.6
_MISS_COST = 1.0
_SNUG = 0.25
"""A pair whose residual is over this share of its class's spacing is left to be judged alone, after the closure."""


def cheap_evidence(match: Match) -> float:
    """The evidence as far as it can be told without the smoother."""
    if match.has_prior:
        return match.evidence(match.bounded())
    hint = match.survey.scene.hint
    return max(match.evidence_anywhere(), match.evidence_at_hint(*hint) if hint else -np.inf)


def decide(matches: list[Match], rules: Rules, budget: Budget) -> Finding | None:
    """The verdict on the best of these matches; None where even that is likelier to be chance."""
    scores = [cheap_evidence(match) for match in matches]
    best, evidence = matches[int(np.argmax(scores))], max(scores)
    if evidence <= 0.0:
        return None
    config = best.survey.config.merging
    finding = Finding(best.pairs, best.fit.b_from_a, evidence, False, "", best.fit.cost, best.gc_threshold)
    needed = config.min_evidence * (1.0 if best.has_prior else _NO_PRIOR_FACTOR)

    def wait(reason: str) -> Finding:
        return replace(finding, reason=reason)

    if not best.has_prior and len(best) < _NO_PRIOR_PAIRS:
        return wait(f"{len(best)} objects match; with no drift bound {_NO_PRIOR_PAIRS} are needed")
    verify = config.verify and best.has_prior
    if evidence < needed * (_WORTH_VERIFYING if verify else 1.0):
        return wait(f"could be coincidence: evidence {evidence:.1f} of {needed:.1f}")
    rivals = [
        score for match, score in zip(matches, scores, strict=True) if match is not best and not best.agrees_with(match)
    ]
    if rivals and evidence - max(rivals) < config.min_margin:
        return wait(f"a rival hypothesis is nearly as good: evidence {evidence:.1f} against {max(rivals):.1f}")
    if budget.ran_out:
        return wait("the search ran out of nodes before it could rule out rivals; see merging.node_budget")
    if len(rivals) >= MAX_RIVALS and len(matches[-1]) >= len(best):
        return wait("too many rival hypotheses of the same size")

    census = take_census(best.survey, best.fit.b_from_a, best.points()[1], np.array(best.keyframes[1:]))
    if census.share < _MIN_FOUND:
        return wait(f"{census.missed} objects that both visits should have seen are missing from one")
    if verify:
        exact = best.exact()
        jc, threshold = exact.cost(config.drift_margin), gate(3 * len(best), config.confidence)
        evidence = max(evidence, best.evidence(exact))
        finding = replace(finding, jc=jc, jc_threshold=threshold, evidence=evidence)
        if jc > threshold:
            return wait("not jointly compatible: the map cannot have drifted that way")
    if evidence - _MISS_COST * census.missed < needed:
        return wait(f"could be coincidence: evidence {evidence:.1f} of {needed + _MISS_COST * census.missed:.1f}")
    if doubt := _repetition(best, rules):
        return wait(doubt)
    a, b = best.points()
    scene = best.survey.scene
    snug = lengths(transform(best.fit.b_from_a, a) - b) <= _SNUG * scene.backend.spacing(scene.labels[best.others])
    if snug.sum() < min(len(best), 3):
        return wait("the objects are placed too loosely to tell each from its neighbours")
    reason = f"{len(best)} objects match and nothing else explains them"
    return replace(finding, pairs=best.pairs[snug], convincing=True, reason=reason)


def _repetition(best: Match, rules: Rules) -> str:
    """Why the match may be a copy of a pattern rather than the same objects; empty if it may not."""
    if best.within_spacing():
        return ""
    if len(best) < 3:
        return "two objects cannot close a loop"
    config = best.survey.config.merging
    budget, own = Budget(config.node_budget, TEST_COST), best.evidence_anywhere()
    for other in look_alikes(best, rules, budget):
        # A look-alike counts where chance does not explain it, and what it lacks is too little to tell it apart.
        if other.evidence_anywhere() > max(0.0, own - config.min_evidence):
            return f"repeated structure: {len(other)} of these {len(best)} objects fit another place as well"
    return "the search for look-alikes ran out of nodes; see merging.node_budget" if budget.ran_out else ""
