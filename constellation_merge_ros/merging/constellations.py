"""The search for a duplicate of the stretch's constellation, and for look-alikes of one that was found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import lengths, transform
from ..config import Config
from ..records import Flags, Ints
from .graph import CorrespondenceGraph, build_edges, hypotheses
from .matches import Match, make_match
from .noise import gate
from .pairs import Cloud, PairIndex, Rules
from .search import Budget
from .stretch import Stretch, stretch_of

TEST_COST = 40
_QUERY_SIZES, _QUERY_EVIDENCE = (10, 16), 45.0
"""The query grows within these sizes until a perfect match would be worth this much evidence."""
_MAX_CANDIDATES = 800
"""Of the landmarks within the drift bound, the nearest this many are searched."""
_MAX_EDGES = 400_000
_CORE_SIZE = 8
_LOOK_ALIKE_REACH = 1000
"""Where drift is bounded, look-alikes are sought among this many of the nearest landmarks."""
MAX_RIVALS = 5
_SEPARATION = 0.5
"""The paper's U3: the least travel between two sightings of a duplicate, as a share of the sensor's range."""
_DRIFT_SIGMAS = 1.5
"""The drift bound, in sigmas widened by `drift_margin`."""
_MIN_GAIN = 2.0
"""A landmark joins the query where a perfect match of it would be worth this much evidence."""


def rules_of(config: Config) -> Rules:
    """Return the binary constraints that these parameters call for."""
    reach, odometry = config.detections.max_range, config.odometry
    return Rules(
        stretch=stretch_of(config),
        diameter=max(2.0 * reach, stretch_of(config)),
        drift_rate=odometry.translation_sigma**2 + (odometry.rotation_sigma * reach / 5.0) ** 2,
        sigmas=float(np.sqrt(gate(1, config.merging.confidence))),
    )


def query_rows(stretch: Stretch) -> Ints:
    """Return the rows of the query: the stretch's newest landmarks that are well placed and not yet explained."""
    slam, rows = stretch.slam, np.argsort(-stretch.tracks)
    earlier = stretch.began[stretch.tracks[rows]] - stretch.ended[stretch.landmarks[rows]]
    explained = earlier > _SEPARATION * slam.max_range
    is_newest = stretch.keyframe == len(slam.travel) - 1
    if slam.components[stretch.keyframe] == slam.components[0] and (is_newest or (~explained).sum() > 3):
        rows = rows[~explained]
    landmarks = stretch.landmarks[rows]
    peaks = -0.5 * np.linalg.slogdet(4.0 * np.pi * stretch.covariances(landmarks))[1]
    gains = peaks - stretch.log_density(rows, landmarks)
    rows, gains = rows[gains >= _MIN_GAIN], gains[gains >= _MIN_GAIN]
    return np.sort(rows[: np.clip(np.searchsorted(np.cumsum(gains), _QUERY_EVIDENCE) + 1, *_QUERY_SIZES)])


def candidates(stretch: Stretch, rows: Ints) -> tuple[Ints, Flags]:
    """Return the landmarks that the query could duplicate, and flags (rows, those) for U1 to U3, size and drift."""
    slam, own, others = stretch.slam, stretch.landmarks[rows], stretch.all_landmarks
    scale = (_DRIFT_SIGMAS * stretch.config.merging.drift_margin) ** 2
    own_slack, slack = (scale * stretch.drift_variances(ids) + 16.0 * stretch.variances(ids) for ids in (own, others))
    centre = slam.positions[own].mean(axis=0, keepdims=True)
    beyond = cdist(centre, slam.positions)[0, others] - cdist(centre, slam.positions[own]).max()
    within = beyond <= np.sqrt(slack + own_slack.max())
    bounded = np.flatnonzero(within & np.isfinite(slack))
    within[bounded[np.argsort(beyond[bounded], kind="stable")[_MAX_CANDIDATES:]]] = False
    others, slack = others[within], slack[within]
    allowed = stretch.may_merge(rows, others)
    allowed &= slam.backend.size_costs(stretch.tracks[rows], others) <= gate(1, stretch.config.merging.confidence)
    allowed &= cdist(slam.positions[own], slam.positions[others], "sqeuclidean") <= own_slack[:, None] + slack

    apart = _SEPARATION * slam.max_range
    began = stretch.began[stretch.tracks[rows], None] - apart
    ended = np.maximum(stretch.ended[stretch.tracks[rows], None] + apart, slam.travel[stretch.keyframe])
    recent = np.flatnonzero(stretch.mapped & (stretch.ended > began.min()) & (stretch.began <= ended.max()))
    recent = recent[np.isin(slam.landmark_of[recent], others)]
    row, track = np.nonzero((stretch.ended[recent] > began) & (stretch.began[recent] <= ended))
    allowed[row, np.searchsorted(others, slam.landmark_of[recent[track]])] = False
    allowed = stretch.without_known_distinct(own, others, allowed)
    used = allowed.any(axis=0)
    return others[used], allowed[:, used]


@dataclass(frozen=True)
class Correspondences:
    """The correspondence graph of one query, with the budget for searching it."""

    stretch: Stretch
    rows: Ints
    others: Ints
    """The query's rows in the stretch, and the landmarks that it could duplicate."""
    edges: Ints
    smallest: int
    """The size from which a clique is worth a test."""
    budget: Budget


def correspondences(stretch: Stretch, rows: Ints, graph: CorrespondenceGraph) -> Correspondences:
    """Bring the graph up to date for this query, and keep the edges that the drift allows."""
    (others, allowed), budget = candidates(stretch, rows), Budget(stretch.config.merging.node_budget, TEST_COST)
    if allowed.any(axis=1).sum() < 2:
        return Correspondences(stretch, rows, others, np.zeros((0, 4), int), 2, budget)
    graph.update(_query(stretch, rows), stretch.cloud(others), allowed)
    edges = _within_turn(stretch, stretch.landmarks[rows], others, graph)
    # The more candidates there are, the larger the matches that chance alone provides.
    smallest = 2 + int(np.searchsorted([60, 600, 6000], allowed.sum()))
    return Correspondences(stretch, rows, others, edges, smallest, budget)


def search(graph: Correspondences) -> Iterator[Match]:
    """Yield the largest constellation of the query that has a duplicate, and then its rivals."""
    if len(graph.edges) > _MAX_EDGES:
        graph.budget.ran_out = True
        return iter(())
    found = _matches(graph.stretch, graph.rows, graph.others, graph.edges, graph.budget, graph.smallest)
    return islice(found, MAX_RIVALS + 1)


def _within_turn(stretch: Stretch, own: Ints, others: Ints, graph: CorrespondenceGraph) -> Ints:
    """Return the edges whose two pairs point the same way, within the rotation that drift allows."""
    slam, (a1, b1, a2, b2) = stretch.slam, graph.edges.T
    own_turns, turns = (stretch.drift.turn_variances(slam.nearest[ids]) for ids in (own, others))
    angles = _DRIFT_SIGMAS * stretch.config.merging.drift_margin * np.sqrt(own_turns[a1] + turns[b1])
    angles[~stretch.same_component(others)[b1]] = np.pi
    a, b = slam.positions[own], slam.positions[others]
    noise_a, noise_b = stretch.variances(own), stretch.variances(others)
    arms = a[a2] - a[a1]
    noise = noise_a[a1] + noise_a[a2] + noise_b[b1] + noise_b[b2] + graph.rules.drift_rate * lengths(arms)
    return graph.edges[lengths(arms - b[b2] + b[b1]) <= angles * lengths(arms) + 4.0 * np.sqrt(noise)]


def look_alikes(match: Match, rules: Rules, budget: Budget, shortfall: int) -> Iterator[Match]:
    """Yield other places, within the drift bound or not, where all but `shortfall` of the match's objects fit."""
    stretch, (a, _) = match.stretch, match.points()
    # Only the match's compact core is searched for, which is quick. Each result then grows to all objects that fit.
    spans = cdist(a, a)
    centre = np.sort(spans, axis=1)[:, min(_CORE_SIZE, len(a)) - 1].argmin()
    core = np.argsort(spans[centre], kind="stable")[:_CORE_SIZE]
    core = core[np.argsort(match.rows[core])]
    rows, others = match.rows[core], stretch.all_landmarks
    if match.has_prior and len(others) > _LOOK_ALIKE_REACH:
        distances = lengths(stretch.slam.positions[others] - a[centre])
        others = np.sort(others[np.argpartition(distances, _LOOK_ALIKE_REACH)[:_LOOK_ALIKE_REACH]])
    others = others[np.isin(stretch.slam.labels[others], stretch.slam.labels[match.others])]
    allowed = (others != stretch.landmarks[rows, None]) & (others != match.others[core, None])
    # A copy fits about as closely as the match itself, which is often far closer than the stated noise.
    closeness = float(np.clip(1.5 * np.sqrt((match.fit.cost + 0.5) / match.fit.degrees), 0.35, 1.0))
    diameter = min(rules.diameter, 1.2 * spans[np.ix_(core, core)].max() + 1e-3)
    rules = replace(rules, diameter=diameter, sigmas=closeness * rules.sigmas)
    edges = build_edges(_query(stretch, rows), PairIndex(stretch.cloud(others), rules), allowed)
    smallest = max(3, int(np.ceil(0.7 * len(core))), len(core) - shortfall)
    for other in islice(_matches(stretch, rows, others, edges, budget, smallest), MAX_RIVALS):
        if not match.agrees_with(other) and not _in_place(other):
            yield other
            if len(match) > len(core) and (grown := _grown(other, match.rows, others)):
                yield grown


def _grown(match: Match, rows: Ints, others: Ints) -> Match | None:
    """Return the match extended to each of these rows that its motion lays onto one of the others."""
    stretch, slam, own = match.stretch, match.stretch.slam, match.stretch.landmarks[rows]
    laid = transform(match.fit.b_from_a, slam.positions[own])
    distances = cdist(laid, slam.positions[others])
    distances[slam.labels[own, None] != slam.labels[others]] = np.inf
    nearest = others[distances.argmin(axis=1)]
    bend = 0.03 * lengths(laid - match.points()[1].mean(axis=0))
    fits = distances.min(axis=1) ** 2 <= 16.0 * (stretch.variances(own) + stretch.variances(nearest) + bend**2)
    kept = np.flatnonzero(fits)[np.unique(nearest[fits], return_index=True)[1]]
    return make_match(stretch, rows[kept], nearest[kept], stretch.sightings(nearest[kept])) if len(kept) > 2 else None


def _in_place(match: Match) -> bool:
    """Say whether the match pairs the constellation with duplicates of itself that stand in the same place."""
    a, b = match.points()
    return bool((((a - b) ** 2).sum(axis=1) <= 8.0 * np.einsum("mii->m", match.noise)).mean() > 0.5)


def _query(stretch: Stretch, rows: Ints) -> Cloud:
    return stretch.cloud(stretch.landmarks[rows], stretch.tracks[rows, None])


def _matches(stretch: Stretch, rows: Ints, others: Ints, edges: Ints, budget: Budget, smallest: int) -> Iterator[Match]:
    sightings = stretch.sightings(others)

    def compatible(pairs: Ints) -> bool:
        if len(pairs) < min(smallest, 3):
            return True
        match = make_match(stretch, rows[pairs[:, 0]], others[pairs[:, 1]], sightings[pairs[:, 1]])
        return match is not None and match.fit.cost <= match.gc_threshold

    for pairs in hypotheses(edges, compatible, budget, smallest):
        match = make_match(stretch, rows[pairs[:, 0]], others[pairs[:, 1]], sightings[pairs[:, 1]])
        if match is not None:
            yield match
