"""Numbered markers: one that is seen again closes a loop, and a few find a lost robot.

A number may be misread or printed twice, so each match must fit the drift.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import EYE, assemble, transform
from ..records import Flags, Floats, Ints
from .association import residual_jacobian
from .consistency import Fit, procrustes
from .density import REPEATED
from .joint import BIASED_SHARE
from .noise import SLACK, gate
from .stretch import FEW, Assessment, Stretch

ENOUGH = 3
"""This many markers must agree where there is no drift bound."""


def match_markers(stretch: Stretch) -> list[Assessment]:
    """Assess the best match, if any, of this component's new markers with mapped ones. Raises LinAlgError."""
    slam = stretch.slam
    markers = stretch.all_landmarks[slam.unique[stretch.all_landmarks]]
    inside = stretch.same_component(markers)
    newest = np.zeros(len(slam.labels), int)
    np.maximum.at(newest, slam.landmark_of[stretch.mapped], slam.first[stretch.mapped])
    own = markers[inside & (slam.first[markers] <= stretch.keyframe)]
    own = own[np.argsort(newest[own], kind="stable")][-FEW:]
    allowed = (slam.labels[own, None] == slam.labels[markers]) & ((markers < own[:, None]) | ~inside)
    allowed &= np.maximum(own[:, None], markers) >= slam.frozen
    rows, columns = np.nonzero(stretch.without_known_distinct(own, markers, allowed))
    pairs, near = np.column_stack([own[rows], markers[columns]]), inside[columns]
    found = _relocalised(stretch, pairs[~near])
    near &= np.isin(pairs[:, 0], stretch.landmarks)
    return [found] if found else [_closed(stretch, pairs[near])] if near.any() else []


def _closed(stretch: Stretch, pairs: Ints) -> Assessment:
    slam, config = stretch.slam, stretch.config.merging
    residuals = np.subtract(*slam.positions[pairs.T])
    landmarks, places = np.unique(pairs.T, return_inverse=True)
    jacobian = residual_jacobian(residuals, places.reshape(2, -1), len(landmarks))
    spreads = jacobian @ stretch.solved(landmarks) @ jacobian.swapaxes(1, 2)
    costs = (residuals * np.linalg.solve(spreads, residuals[..., None])[..., 0]).sum(axis=1)
    margin = config.drift_margin
    # Odometry is as good as stated, or worse by the margin, or at times by that again.
    scales, shares = (
        margin ** np.array([[0], [2], [4]]),
        np.array([[1 - BIASED_SHARE], [BIASED_SHARE], [0.1 * BIASED_SHARE]]),
    )
    fits = np.logaddexp.reduce(np.log(shares / scales) - costs / scales / 2.0)
    # Markers hang at much the same height, so only their places on the ground tell them apart.
    area = np.prod(np.sort(np.ptp(slam.poses[:, :3, 3], axis=0))[1:] + 2.0 * slam.max_range)
    blur = 2.0 * np.pi * np.sqrt(np.linalg.eigvalsh(spreads)[:, 1:].prod(axis=1))
    evidence = fits - np.log(blur * REPEATED / area)
    best = int(evidence.argmax())
    rivals = evidence[(pairs[:, 0] == pairs[best, 0]) & (np.arange(len(pairs)) != best)]
    sure = evidence[best] - rivals.max(initial=0.0) >= config.min_margin
    reason = "the marker's number is mapped, " + (
        "at a place that the drift explains" if sure else "but the drift cannot show this to be the same marker"
    )
    figures = {"jc": float(costs[best]) / margin**2, "jc_threshold": gate(3, config.confidence)}
    return Assessment(
        pairs[[best]], assemble(EYE, -residuals[best]), float(evidence[best]), bool(sure), reason, **figures
    )


def _relocalised(stretch: Stretch, pairs: Ints) -> Assessment | None:
    slam, confidence = stretch.slam, stretch.config.merging.confidence
    if len(pairs) < ENOUGH:
        return None
    components = slam.components[slam.first[pairs[:, 1]]]
    pairs = pairs[components == np.bincount(components).argmax()]
    own, others = pairs.T
    # The old map has drifted between these markers no more than the robot has.
    variances = stretch.variances(own) + stretch.variances(others) + 2.0 * stretch.drift_variances(own)
    found = agreeing(slam.positions[own], slam.positions[others], variances, slam.labels[own], slam.planar, confidence)
    if found is None:
        return None
    kept, fit = found
    evidence, reason = -float(np.log(REPEATED)) * kept.sum(), f"{kept.sum()} numbered markers stand as the map has them"
    return Assessment(pairs[kept], fit.b_from_a, evidence, True, reason, fit.cost, gate(fit.degrees, confidence))


def agreeing(
    a: Floats, b: Floats, variances: Floats, numbers: Ints, planar: bool, confidence: float
) -> tuple[Flags, Fit] | None:
    """Flag the pairs that one motion aligns, with its fit. Return None unless they are enough, and most numbers."""
    allowed = SLACK * gate(1, confidence) * (variances[:, None] + variances)
    rigid = ((cdist(a, a) - cdist(b, b)) ** 2 <= allowed) & (numbers[:, None] != numbers) | np.eye(len(a), dtype=bool)
    kept = np.ones(len(a), bool)
    while not rigid[kept][:, kept].all():
        kept[np.where(kept, rigid[:, kept].sum(axis=1), len(a)).argmin()] = False
    if kept.sum() < max(ENOUGH, len(set(numbers.tolist())) // 2 + 1):
        return None
    a, b, weights = a[kept], b[kept], 1.0 / variances[kept]
    if a.var(axis=0).sum() < gate(3, confidence) * variances[kept].min():  # Too close together to show a heading.
        return None
    # Markers along one wall leave the roll open, so the motion is upright wherever that fits.
    for upright in (True, False)[: 2 - planar]:
        b_from_a = procrustes(a, b, weights, upright)
        cost = float(((transform(b_from_a, a) - b) ** 2).sum(axis=1) @ weights)
        fit = Fit(b_from_a, cost / SLACK, 3 * len(a) - (4 if upright else 6))
        if b_from_a[2, 2] > 0.0 and fit.cost <= gate(fit.degrees, confidence):
            return kept, fit
    return None
