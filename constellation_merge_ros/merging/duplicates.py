"""Single duplicates, which can be told where little drift is left between two sightings."""

import numpy as np
from scipy.spatial.distance import cdist

from ..geometry import EYE, assemble, lengths
from ..records import Floats, Ints
from .noise import gate
from .survey import Finding, Survey

REVISIT_EVIDENCE = 6.0
"""What it adds to know that the robot is at a mapped place: a new object there would have been missed on the
earlier visit, and the old one would be missed now."""
OPEN_COST = 2.0
"""A track that is still followed will be placed better, so it is merged early only on stronger evidence."""
SLACK = 2.0
"""How many times its sigma a landmark's error may really be."""
SINGLE_MARGIN = 0.6
MAX_NEARNESS = 5.0
_MAX_PAIRS = 30


def _log_likelihood(residuals: Floats, solved: Floats, view: Floats) -> tuple[Floats, Floats]:
    """Of each residual, for a smoother that is either right about its errors or too sure; and its JC if too sure."""
    covariances = np.array([1.0, SLACK**2])[:, None, None, None] * solved + (view[:, None, None] + 1e-8) * EYE
    costs = (residuals * np.linalg.solve(covariances, residuals[None, ..., None])[..., 0]).sum(axis=-1)
    logs = np.log([[0.7], [0.3]]) - 0.5 * (costs + np.linalg.slogdet(2.0 * np.pi * covariances)[1])
    return np.logaddexp(*logs), costs[1]


def _candidates(survey: Survey) -> tuple[Ints, Ints]:
    """Rows of the stretch, and for each a landmark that is near enough to be the same object."""
    scene, own, others = survey.scene, survey.landmarks, survey.nearby
    rows = np.arange(len(own))
    cap = 1.0 / survey.crowding.per_area[:, None] / 16.0
    drift = np.minimum(survey.drift_variances(own)[:, None] + survey.drift_variances(others), cap)
    reach = 25.0 * (survey.variances(own)[:, None] + survey.variances(others)) + 9.0 * drift
    allowed = survey.may_merge(rows, others)
    allowed &= cdist(scene.positions[own], scene.positions[others], "sqeuclidean") <= reach
    allowed &= ~(np.isin(others, own) & (own[:, None] < others))  # The other order covers these.
    rows, columns = np.nonzero(survey.without_known_distinct(rows, others, allowed))
    return rows, others[columns]


def _nearness(residuals: Floats, solved: Floats, spacing: Floats) -> Floats:
    """The evidence in standing closer than different objects do: they take up room, which a density ignores."""
    distances = lengths(residuals) + np.sqrt(np.einsum("nii->n", solved))
    return np.clip(-4.0 * np.log(distances / (0.5 * spacing)), 0.0, MAX_NEARNESS)


def find_duplicates(survey: Survey) -> list[Finding]:
    """The landmarks of the stretch that have one clear duplicate each."""
    scene, config = survey.scene, survey.config.merging
    rows, others = _candidates(survey)
    if not len(rows):
        return []
    own = survey.landmarks[rows]
    residuals, view = scene.positions[own] - scene.positions[others], scene.view_variances[[own, others]].sum(axis=0)
    local = survey.covariances(own) + survey.covariances(others) - view[:, None, None] * EYE
    drift = (survey.drift_variances(own) + survey.drift_variances(others))[:, None, None] * EYE
    unsettled = scene.open[survey.tracks[rows]] | scene.open[others]
    prior = REVISIT_EVIDENCE - OPEN_COST * unsettled - survey.log_density(rows, others)
    spacing, eligible = scene.backend.spacing(scene.labels[own]), survey.is_revisit(rows, others)
    solved = local + drift
    if config.verify:
        hopes = np.max([_log_likelihood(residuals, local + share * drift, view)[0] for share in (0, 0.03, 0.3)], axis=0)
        eligible &= hopes + prior + _nearness(residuals, 0.0 * local, spacing) >= config.min_evidence
        eligible[np.flatnonzero(eligible)[:-_MAX_PAIRS]] = False
        if not eligible.any():
            return []
        involved = np.concatenate([own[eligible], others[eligible]])
        keep = np.isin(own, involved) | np.isin(others, involved)
        rows, own, others, residuals, view, prior, spacing, eligible = (
            column[keep] for column in (rows, own, others, residuals, view, prior, spacing, eligible)
        )
        solved = np.einsum("iaib->iab", survey.joint_covariance(rows, others))

    likelihoods, costs = _log_likelihood(residuals, solved, view)
    evidence, threshold = likelihoods + prior + _nearness(residuals, solved, spacing), gate(3, config.confidence)
    findings, taken = [], set()
    for pair in np.argsort(-evidence, kind="stable").tolist():
        ends = {int(own[pair]), int(others[pair])}
        if not eligible[pair] or evidence[pair] < config.min_evidence or costs[pair] > threshold or ends & taken:
            continue
        close = np.flatnonzero(likelihoods > likelihoods[pair] - SINGLE_MARGIN * config.min_margin)
        if any(_conflict(survey, ends, {int(own[other]), int(others[other])}) for other in close):
            continue
        taken |= ends
        findings.append(
            Finding(
                np.array([[own[pair], others[pair]]]),
                assemble(EYE, -residuals[pair]),
                float(evidence[pair]),
                True,
                "one object stands where the map has it, and no other is near",
                jc=float(costs[pair]),
                jc_threshold=threshold,
            )
        )
    return findings


def _conflict(survey: Survey, one: set[int], other: set[int]) -> bool:
    """Two pairs share a landmark, and their other two are known to be different objects."""
    if len(one & other) != 1:
        return False
    return (other - one).pop() in survey.scene.backend.distinct_from((one - other).pop())
