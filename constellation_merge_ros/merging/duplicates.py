"""Single duplicates, which can be told where little drift is left between two sightings."""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import EYE, assemble, lengths
from ..records import Flags, Floats, Ints
from .noise import gate
from .submap import Finding, Submap

_REVISIT_EVIDENCE = 6.0
"""What it adds to know that the robot is at a mapped place: a new object there would have been missed on the
earlier visit, and the old one would be missed now."""
_OPEN_COST = 2.0
"""A track that is still followed will be placed better, so it is merged early only on stronger evidence."""
_MAX_NEARNESS = 5.0
_SLACK = 2.0
"""How many times its sigma a landmark's error may really be."""
_MARGIN_SHARE = 0.6
"""Of `min_margin`: the rivals of a single duplicate are few, and each one is known."""
_MAX_PAIRS = 30


class _Pairs:
    """Landmarks of the stretch, each with another that may be the same object."""

    def __init__(self, submap: Submap, rows: Ints, others: Ints) -> None:
        slam = submap.slam
        self.rows, self.own, self.others = rows, submap.landmarks[rows], others
        self.residuals = slam.positions[self.own] - slam.positions[others]
        self.view = (slam.view_variances[self.own] + slam.view_variances[others])[:, None, None] * EYE
        unsettled = slam.open[submap.tracks[rows]] | slam.open[others]
        self._prior = _REVISIT_EVIDENCE - _OPEN_COST * unsettled - submap.log_density(rows, others)
        self._spacing = slam.backend.spacing(slam.labels[others])

    def likelihoods(self, solved: Floats) -> tuple[Floats, Floats]:
        """Log likelihoods, for a smoother that is either right about its errors or too sure; and JC if too sure."""
        covariances = np.array([1.0, _SLACK**2])[:, None, None, None] * solved + self.view + 1e-8 * EYE
        costs = (self.residuals * np.linalg.solve(covariances, self.residuals[None, ..., None])[..., 0]).sum(axis=-1)
        logs = np.log([[0.7], [0.3]]) - 0.5 * (costs + np.linalg.slogdet(2.0 * np.pi * covariances)[1])
        return np.logaddexp(*logs), costs[1]

    def evidence(self, likelihoods: Floats, solved: Floats) -> Floats:
        """It counts standing closer than different objects do: they take up room, which a density ignores."""
        distances = lengths(self.residuals) + np.sqrt(np.einsum("nii->n", solved)) + 1e-9
        return likelihoods + self._prior + np.clip(-4.0 * np.log(2.0 * distances / self._spacing), 0.0, _MAX_NEARNESS)


def find_duplicates(submap: Submap) -> list[Finding]:
    """The landmarks of the stretch that have one clear duplicate each."""
    rows, others = _candidates(submap)
    eligible = submap.is_revisit(rows, others)
    if not eligible.any():
        return []
    pairs, config = _Pairs(submap, rows, others), submap.config.merging
    local = submap.covariances(pairs.own) + submap.covariances(others) - pairs.view
    drift = (submap.drift_variances(pairs.own) + submap.drift_variances(others))[:, None, None] * EYE
    if not config.verify:
        return _clear_pairs(submap, pairs, local + drift, eligible)

    hopes = np.max([pairs.likelihoods(local + share * drift)[0] for share in (0.0, 0.03, 0.3)], axis=0)
    eligible &= pairs.evidence(hopes, 0.0 * local) >= config.min_evidence
    eligible[np.flatnonzero(eligible)[:-_MAX_PAIRS]] = False
    if not eligible.any():
        return []
    involved = np.concatenate([pairs.own[eligible], others[eligible]])
    keep = np.isin(pairs.own, involved) | np.isin(others, involved)
    solved = np.einsum("iaib->iab", submap.joint_covariance(rows[keep], others[keep]))
    return _clear_pairs(submap, _Pairs(submap, rows[keep], others[keep]), solved, eligible[keep])


def _candidates(submap: Submap) -> tuple[Ints, Ints]:
    """Rows of the stretch, and for each a landmark that is near enough to be the same object."""
    slam, own, others = submap.slam, submap.landmarks, submap.nearby
    rows = np.arange(len(own))
    cap = 1.0 / submap.density.per_area[:, None] / 16.0
    drift = np.minimum(submap.drift_variances(own)[:, None] + submap.drift_variances(others), cap)
    reach = 25.0 * (submap.variances(own)[:, None] + submap.variances(others)) + 9.0 * drift
    allowed = submap.may_merge(rows, others)
    allowed &= cdist(slam.positions[own], slam.positions[others], "sqeuclidean") <= reach
    allowed &= ~(np.isin(others, own) & (own[:, None] < others))  # The other order covers these.
    rows, columns = np.nonzero(submap.without_known_distinct(rows, others, allowed))
    return rows, others[columns]


def _clear_pairs(submap: Submap, pairs: _Pairs, solved: Floats, eligible: Flags) -> list[Finding]:
    config = submap.config.merging
    likelihoods, costs = pairs.likelihoods(solved)
    evidence, threshold = pairs.evidence(likelihoods, solved), gate(3, config.confidence)
    ends = [set(pair) for pair in zip(pairs.own.tolist(), pairs.others.tolist(), strict=True)]
    strong = np.flatnonzero(eligible & (evidence >= config.min_evidence) & (costs <= threshold))
    findings, taken = [], set[int]()
    for pair in strong[np.argsort(-evidence[strong], kind="stable")].tolist():
        close = np.flatnonzero(likelihoods > likelihoods[pair] - _MARGIN_SHARE * config.min_margin)
        if ends[pair] & taken or any(_conflict(submap, ends[pair], ends[other]) for other in close):
            continue
        taken |= ends[pair]
        ids, motion = np.array([[pairs.own[pair], pairs.others[pair]]]), assemble(EYE, -pairs.residuals[pair])
        reason = "one object stands where the map has it, and no other is near"
        figures = {"jc": float(costs[pair]), "jc_threshold": threshold}
        findings.append(Finding(ids, motion, float(evidence[pair]), True, reason, **figures))
    return findings


def _conflict(submap: Submap, one: set[int], other: set[int]) -> bool:
    """Two pairs share a landmark, and their other two are known to be different objects."""
    if len(one & other) != 1:
        return False
    return (other - one).pop() in submap.slam.backend.distinct_from((one - other).pop())
