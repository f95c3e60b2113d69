"""The search for a duplicate of the stretch's constellation, and for look-alikes of one that was found."""

from collections.abc import Iterator
from dataclasses import replace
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
from .submap import Submap, stretch_of

TEST_COST = 40
_QUERY_SIZES, _QUERY_EVIDENCE = (10, 16), 45.0
"""The query grows within these sizes until a perfect match would be worth this much."""
_MAX_CANDIDATES = 800
"""Of the landmarks within the drift bound, the nearest this many are searched."""
_MAX_EDGES = 400_000
_CORE_SIZE = 8
_LOOK_ALIKE_REACH = 1000
"""Where drift is bounded, look-alikes are sought among this many of the nearest landmarks."""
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
        drift_rate=odometry.translation_sigma**2 + (odometry.rotation_sigma * reach / 5.0) ** 2,
        sigmas=float(np.sqrt(gate(1, config.merging.confidence))),
    )


def query_rows(submap: Submap) -> Ints:
    """The stretch's newest landmarks that are still unexplained, and placed well enough to tell spots apart."""
    slam, rows = submap.slam, np.argsort(-submap.tracks)
    earlier = submap.began[submap.tracks[rows]] - submap.ended[submap.landmarks[rows]]
    explained = earlier > _SEPARATION * slam.max_range
    is_newest = submap.keyframe == len(slam.travel) - 1
    if slam.pieces[submap.keyframe] == slam.pieces[0] and (is_newest or (~explained).sum() > 3):
        rows = rows[~explained]
    landmarks = submap.landmarks[rows]
    peaks = -0.5 * np.linalg.slogdet(4.0 * np.pi * submap.covariances(landmarks))[1]
    gains = peaks - submap.log_density(rows, landmarks)
    rows, gains = rows[gains >= _MIN_GAIN], gains[gains >= _MIN_GAIN]
    return np.sort(rows[: np.clip(np.searchsorted(np.cumsum(gains), _QUERY_EVIDENCE) + 1, *_QUERY_SIZES)])


def candidates(submap: Submap, rows: Ints) -> tuple[Ints, Flags]:
    """The landmarks that the query could duplicate, and (rows, those): which matches pass the unary constraints."""
    slam, own, others = submap.slam, submap.landmarks[rows], submap.all_landmarks
    scale = (_DRIFT_SIGMAS * submap.config.merging.drift_margin) ** 2
    own_slack, slack = (scale * submap.drift_variances(ids) + 16.0 * submap.variances(ids) for ids in (own, others))
    centre = slam.positions[own].mean(axis=0, keepdims=True)
    beyond = cdist(centre, slam.positions)[0, others] - cdist(centre, slam.positions[own]).max()
    within = beyond <= np.sqrt(slack + own_slack.max())
    bounded = np.flatnonzero(within & np.isfinite(slack))
    within[bounded[np.argsort(beyond[bounded], kind="stable")[_MAX_CANDIDATES:]]] = False
    others, slack = others[within], slack[within]
    allowed = submap.may_merge(rows, others)
    allowed &= cdist(slam.positions[own], slam.positions[others], "sqeuclidean") <= own_slack[:, None] + slack

    apart = _SEPARATION * slam.max_range
    began = submap.began[submap.tracks[rows], None] - apart
    ended = np.maximum(submap.ended[submap.tracks[rows], None] + apart, slam.travel[submap.keyframe])
    recent = np.flatnonzero(submap.mapped & (submap.ended > began.min()) & (submap.began <= ended.max()))
    recent = recent[np.isin(slam.landmark_of[recent], others)]
    row, track = np.nonzero((submap.ended[recent] > began) & (submap.began[recent] <= ended))
    allowed[row, np.searchsorted(others, slam.landmark_of[recent[track]])] = False
    allowed = submap.without_known_distinct(own, others, allowed)
    used = allowed.any(axis=0)
    return others[used], allowed[:, used]


def correspondences(submap: Submap, rows: Ints, graph: CorrespondenceGraph) -> tuple[Ints, Ints, int]:
    """The query's candidates, the edges among their matches, and the size from which a clique is worth a test."""
    others, allowed = candidates(submap, rows)
    if allowed.any(axis=1).sum() < 2:
        return others, np.zeros((0, 4), int), 2
    graph.update(_query(submap, rows), submap.cloud(others), allowed)
    # The more candidates there are, the larger the matches that chance alone provides.
    smallest = 2 + int(np.searchsorted([60, 600, 6000], allowed.sum()))
    return others, _within_turn(submap, submap.landmarks[rows], others, graph), smallest


def search(submap: Submap, rows: Ints, graph: CorrespondenceGraph, budget: Budget) -> Iterator[Match]:
    """The largest constellation of the stretch that has a duplicate within the drift bound, then its rivals."""
    others, edges, smallest = correspondences(submap, rows, graph)
    if len(edges) > _MAX_EDGES:
        budget.ran_out = True
        return iter(())
    return islice(_matches(submap, rows, others, edges, budget, smallest), MAX_RIVALS + 1)


def _within_turn(submap: Submap, own: Ints, others: Ints, graph: CorrespondenceGraph) -> Ints:
    """The edges whose two pairs point the same way, give or take what drift can have turned."""
    slam, (a1, b1, a2, b2) = submap.slam, graph.edges.T
    own_turns, turns = (submap.drift.turn_variances(slam.nearest[ids]) for ids in (own, others))
    angles = _DRIFT_SIGMAS * submap.config.merging.drift_margin * np.sqrt(own_turns[a1] + turns[b1])
    angles[~submap.same_piece(others)[b1]] = np.pi
    a, b = slam.positions[own], slam.positions[others]
    noise_a, noise_b = submap.variances(own), submap.variances(others)
    arms = a[a2] - a[a1]
    noise = noise_a[a1] + noise_a[a2] + noise_b[b1] + noise_b[b2] + graph.rules.drift_rate * lengths(arms)
    return graph.edges[lengths(arms - b[b2] + b[b1]) <= angles * lengths(arms) + 4.0 * np.sqrt(noise)]


def look_alikes(match: Match, rules: Rules, budget: Budget, shortfall: int) -> Iterator[Match]:
    """Other places, within the drift bound or not, where all but `shortfall` objects of the match fit as well."""
    submap, (a, _) = match.submap, match.points()
    # Its compact core is searched for, which is quick, and each find is grown to all the objects that fit it.
    spans = cdist(a, a)
    centre = np.sort(spans, axis=1)[:, min(_CORE_SIZE, len(a)) - 1].argmin()
    core = np.argsort(spans[centre], kind="stable")[:_CORE_SIZE]
    core = core[np.argsort(match.rows[core])]
    rows, others = match.rows[core], submap.all_landmarks
    if match.has_prior and len(others) > _LOOK_ALIKE_REACH:
        distances = lengths(submap.slam.positions[others] - a[centre])
        others = np.sort(others[np.argpartition(distances, _LOOK_ALIKE_REACH)[:_LOOK_ALIKE_REACH]])
    others = others[np.isin(submap.slam.labels[others], submap.slam.labels[match.others])]
    allowed = (others != submap.landmarks[rows, None]) & (others != match.others[core, None])
    # A copy fits about as closely as the match itself, which is often far closer than the stated noise.
    closeness = float(np.clip(1.5 * np.sqrt((match.fit.cost + 0.5) / match.fit.degrees), 0.35, 1.0))
    diameter = min(rules.diameter, 1.2 * spans[np.ix_(core, core)].max() + 1e-3)
    rules = replace(rules, diameter=diameter, sigmas=closeness * rules.sigmas)
    edges = build_edges(_query(submap, rows), PairIndex(submap.cloud(others), rules), allowed)
    smallest = max(3, int(np.ceil(0.7 * len(core))), len(core) - shortfall)
    for other in islice(_matches(submap, rows, others, edges, budget, smallest), MAX_RIVALS):
        if not match.agrees_with(other) and not _in_place(other):
            yield other
            if len(match) > len(core) and (grown := _grown(other, match.rows, others)):
                yield grown


def _grown(match: Match, rows: Ints, others: Ints) -> Match | None:
    """The match with each of these landmarks that its motion lays onto one of the others."""
    submap, slam, own = match.submap, match.submap.slam, match.submap.landmarks[rows]
    laid = transform(match.fit.b_from_a, slam.positions[own])
    distances = cdist(laid, slam.positions[others])
    distances[slam.labels[own, None] != slam.labels[others]] = np.inf
    nearest = others[distances.argmin(axis=1)]
    bend = 0.03 * lengths(laid - match.points()[1].mean(axis=0))
    fits = distances.min(axis=1) ** 2 <= 16.0 * (submap.variances(own) + submap.variances(nearest) + bend**2)
    kept = np.flatnonzero(fits)[np.unique(nearest[fits], return_index=True)[1]]
    return make_match(submap, rows[kept], nearest[kept], submap.sightings(nearest[kept])) if len(kept) > 2 else None


def _in_place(match: Match) -> bool:
    """The match pairs the constellation with fragments of itself."""
    a, b = match.points()
    return bool((((a - b) ** 2).sum(axis=1) <= 8.0 * np.einsum("mii->m", match.noise)).mean() > 0.5)


def _query(submap: Submap, rows: Ints) -> Cloud:
    return submap.cloud(submap.landmarks[rows], submap.tracks[rows, None])


def _matches(submap: Submap, rows: Ints, others: Ints, edges: Ints, budget: Budget, smallest: int) -> Iterator[Match]:
    sightings = submap.sightings(others)

    def compatible(pairs: Ints) -> bool:
        if len(pairs) < min(smallest, 3):
            return True
        match = make_match(submap, rows[pairs[:, 0]], others[pairs[:, 1]], sightings[pairs[:, 1]])
        return match is not None and match.fit.cost <= match.gc_threshold

    for pairs in hypotheses(edges, compatible, budget, smallest):
        match = make_match(submap, rows[pairs[:, 0]], others[pairs[:, 1]], sightings[pairs[:, 1]])
        if match is not None:
            yield match
