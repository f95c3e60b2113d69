"""The search for a duplicate of the stretch's constellation, and for look-alikes of one that was found."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.spatial.distance import cdist

from ..config import Config
from ..geometry import lengths
from ..records import Flags, Ints
from .graph import CorrespondenceGraph, build_edges, hypotheses
from .matches import Match, make_match
from .noise import gate
from .pairs import Cloud, PairIndex, Rules
from .search import Budget
from .survey import Survey, stretch_of

QUERY_SIZE = 16
MAX_RIVALS = 5
_SEPARATION = 0.5
"""U3: the least travel between the two sightings of a duplicate, as a share of the sensor's range."""
_DRIFT_SIGMAS = 1.5
"""The drift bound, in sigmas widened by `drift_margin`."""
_MIN_GAIN = 2.0
"""A landmark joins the query where a perfect match of it would be worth this much evidence."""


def rules_of(config: Config) -> Rules:
    """The binary constraints that these parameters call for."""
    reach, odometry = config.detections.max_range, config.odometry
    return Rules(
        stretch=stretch_of(config),
        diameter=max(2.0 * reach, stretch_of(config)),
        drift_rate=odometry.translation_sigma**2 + (odometry.rotation_sigma * reach / 2.0) ** 2,
        sigmas=float(np.sqrt(gate(1, config.merging.confidence))),
    )


def query_rows(survey: Survey) -> Ints:
    """The newest landmarks of the stretch that are placed precisely enough to tell one spot from another."""
    rows = np.arange(len(survey.landmarks))
    peaks = -0.5 * np.linalg.slogdet(4.0 * np.pi * survey.covariances(survey.landmarks))[1]
    rows = rows[peaks - survey.log_density(rows, survey.landmarks) >= _MIN_GAIN]
    return np.sort(rows[np.argsort(-survey.tracks[rows])[:QUERY_SIZE]])


def candidates(survey: Survey, rows: Ints) -> tuple[Ints, Flags]:
    """The landmarks that the query could duplicate, and (rows, those): which matches pass the unary constraints."""
    scene, own, others = survey.scene, survey.landmarks[rows], survey.all_landmarks
    scale = (_DRIFT_SIGMAS * survey.config.merging.drift_margin) ** 2
    own_slack, slack = (scale * survey.drift_variances(ids) + 16.0 * survey.variances(ids) for ids in (own, others))
    centre = scene.positions[own].mean(axis=0, keepdims=True)
    beyond = cdist(centre, scene.positions[others])[0] - cdist(centre, scene.positions[own]).max()
    within = beyond <= np.sqrt(slack + own_slack.max())
    others, slack = others[within], slack[within]
    allowed = survey.may_merge(rows, others)
    allowed &= cdist(scene.positions[own], scene.positions[others], "sqeuclidean") <= own_slack[:, None] + slack

    apart = _SEPARATION * scene.max_range
    began = survey.began[survey.tracks[rows], None] - apart
    ended = np.maximum(survey.ended[survey.tracks[rows], None] + apart, scene.travel[survey.keyframe])
    recent = np.flatnonzero(survey.mapped & (survey.ended > began.min()) & (survey.began <= ended.max()))
    recent = recent[np.isin(scene.landmark_of[recent], others)]
    row, track = np.nonzero((survey.ended[recent] > began) & (survey.began[recent] <= ended))
    allowed[row, np.searchsorted(others, scene.landmark_of[recent[track]])] = False
    allowed = survey.without_known_distinct(rows, others, allowed)
    used = allowed.any(axis=0)
    return others[used], allowed[:, used]


def search(survey: Survey, graph: CorrespondenceGraph, budget: Budget) -> list[Match]:
    """The largest constellation of the stretch that has a duplicate within the drift bound, then its rivals."""
    rows = query_rows(survey)
    if len(rows) < 2:
        return []
    others, allowed = candidates(survey, rows)
    if allowed.any(axis=1).sum() < 2:
        return []
    graph.update(_query(survey, rows), survey.cloud(others), allowed)
    # The more candidates there are, the larger the matches that chance alone provides.
    smallest = 2 + int(np.searchsorted([60, 600, 6000], allowed.sum()))
    edges = _within_turn(survey, survey.landmarks[rows], others, graph)
    return list(islice(_matches(survey, rows, others, edges, budget, smallest), MAX_RIVALS + 1))


def _within_turn(survey: Survey, own: Ints, others: Ints, graph: CorrespondenceGraph) -> Ints:
    """The edges whose two pairs point the same way, give or take what drift can have turned."""
    scene, (a1, b1, a2, b2) = survey.scene, graph.edges.T
    own_turns, turns = (survey.drift.turn_variances(scene.nearest[ids]) for ids in (own, others))
    angles = _DRIFT_SIGMAS * survey.config.merging.drift_margin * np.sqrt(own_turns[a1] + turns[b1])
    angles[~survey.same_piece(others)[b1]] = np.pi
    a, b, noise_a, noise_b = (
        scene.positions[own],
        scene.positions[others],
        survey.variances(own),
        survey.variances(others),
    )
    arms = a[a2] - a[a1]
    noise = noise_a[a1] + noise_a[a2] + noise_b[b1] + noise_b[b2] + graph.rules.drift_rate * lengths(arms)
    return graph.edges[lengths(arms - b[b2] + b[b1]) <= angles * lengths(arms) + 4.0 * np.sqrt(noise)]


def look_alikes(match: Match, rules: Rules, budget: Budget) -> Iterator[Match]:
    """Other places, anywhere in the map, where most of the match's constellation fits as well."""
    survey, order = match.survey, np.argsort(match.rows)
    rows, others = match.rows[order], survey.all_landmarks
    others = others[np.isin(survey.scene.labels[others], survey.scene.labels[match.others])]
    allowed = (others != survey.landmarks[rows, None]) & (others != match.others[order, None])
    edges = build_edges(_query(survey, rows), PairIndex(survey.cloud(others), rules), allowed)
    smallest = max(3, len(match) - 3, int(np.ceil(0.6 * len(match))))
    found = _matches(survey, rows, others, edges, budget, smallest)
    return (other for other in islice(found, MAX_RIVALS) if not match.agrees_with(other) and not _in_place(other))


def _in_place(match: Match) -> bool:
    """The match pairs the constellation with fragments of itself."""
    a, b = match.points()
    return bool((((a - b) ** 2).sum(axis=1) <= 8.0 * np.einsum("mii->m", match.noise)).mean() > 0.5)


def _query(survey: Survey, rows: Ints) -> Cloud:
    return survey.cloud(survey.landmarks[rows], survey.tracks[rows, None])


def _matches(survey: Survey, rows: Ints, others: Ints, edges: Ints, budget: Budget, smallest: int) -> Iterator[Match]:
    sightings = survey.sightings(others)

    def compatible(pairs: Ints) -> bool:
        if len(pairs) < min(smallest, 3):
            return True
        match = make_match(survey, rows[pairs[:, 0]], others[pairs[:, 1]], sightings[pairs[:, 1]])
        return match is not None and match.fit.cost <= match.gc_threshold

    for pairs in hypotheses(edges, compatible, budget, smallest):
        match = make_match(survey, rows[pairs[:, 0]], others[pairs[:, 1]], sightings[pairs[:, 1]])
        if match is not None:
            yield match
