"""The odds that a landmark is no object of its own: that it is clutter, or that another explains its detections.

A landmark is shown while those odds are below 1. They are worked out afresh as evidence arrives, and constrain nothing,
so a wrong verdict hides an object for a while but never bends the map.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from ..arrays.geometry import EYE, about_z, lengths, rotated
from ..arrays.small import among, costs_and_volumes, mahalanobis
from ..model.state import MapState
from ..records import Flags, Floats, Ints
from ..sensors.models import by_model
from .motion import moving_odds
from .presence import revisiting
from .scene import Scene
from .shape import shapes

_SCORE_ODDS, _SCORE_PRIOR = 3.0, 5.0
"""The most log odds that a score is worth, and for how many tracks the guess counts that it is worth nothing."""
_REACH = 0.3
"""A gross error puts a detection at most this share of the sensor's range from its object."""
_CENTRE, _SOLID = 0.25, 0.5
"""As shares of an object's extent: the sigma of its apparent centre, and that of the room that it keeps free."""
_SAME_SIDE, _UNLUCKY = 0.8, 0.02
"""The cosine within which two views are from one side, and the least chance of never seeing two neighbours at once."""
_BATCH = 64


def probabilities(state: MapState, landmarks: Ints) -> Floats:
    """Return the probability that each landmark is a real object, and is still there."""
    return still_there(state.tracks["absence"][landmarks]) / (1.0 + state.tracks["doubt"][landmarks])


def still_there(absence: Floats | float) -> Floats:
    """Return the probability that an object with this absence has not gone."""
    return expit(4.0 * (1.0 - absence))


def weigh_existence(scene: Scene, tracks: Ints, fixed: int) -> None:
    """Work out the doubt of these tracks' landmarks and of their rivals. The first `fixed` tracks keep theirs."""
    state = scene.state
    for start in range(0, len(tracks), _BATCH):
        landmarks = _judged(state, state.tracks["landmark"][tracks[start : start + _BATCH]], fixed)
        if len(pairs := _rivals(scene, landmarks)):
            landmarks = _judged(state, np.append(landmarks, pairs[:, 1]), fixed)
            pairs = _rivals(scene, landmarks)
        state.tracks["doubt"][landmarks] = clutter_odds(scene, landmarks)
        if len(pairs):
            np.add.at(state.tracks["doubt"], pairs[:, 0], _duplicate_odds(scene, pairs))


def _judged(state: MapState, landmarks: Ints, fixed: int) -> Ints:
    landmarks = np.unique(landmarks[landmarks >= fixed])
    return landmarks[state.tracks["confirmed"][landmarks] & (state.tracks["absence"][landmarks] < 1.0)]


def logits(scores: Floats) -> Floats:
    """Return those scores that are known, on a scale where 0.99 and 0.999 lie as far apart as 0.5 and 0.9."""
    return logit(np.clip(scores[np.isfinite(scores)], 1e-3, 1.0 - 1e-4))


def clutter_odds(scene: Scene, landmarks: Ints) -> Floats:
    """Return the odds that each landmark is clutter, from its detections, its misses and its scores.

    Clutter lasts for n detections with a chance of 2 / n^3, wherever the sensor looks. An object is tracked for most of
    its time in view. A merge or an anchor vouches for a landmark.
    """
    state, odds = scene.state, np.zeros(len(landmarks))
    alone = [one not in state.members and one not in state.anchors for one in landmarks.tolist()]
    if not len(own := landmarks[np.array(alone, bool)]):
        return odds
    tracks, shares = state.tracks, scene.steadiness.shares(own)
    density = scene.steadiness.density(tracks["label"][own], shares)
    odds[alone] = state.clutter() * 2.0 / (tracks["detections"][own] ** 2 * shares * density) * _score_odds(state, own)
    odds[alone] += moving_odds(state, tracks, own)
    return odds


def _score_odds(state: MapState, tracks: Ints) -> Floats:
    """Compare each track's mean score with those of its sensor's stray tracks, and of its latest observations."""
    scores, sensors, odds = state.observations["score"], state.calibrated["sensor"], np.zeros(len(tracks))
    whose = sensors[[state.rows_of[track][0] for track in tracks.tolist()]]
    for number, sensor in enumerate(state.bias.sensors.values()):
        real, (count, total, squares) = logits(scores[-2000:][sensors[-2000:] == number]), sensor.stray_scores
        if not count or not len(real) or (gap := real.mean() - total / count) <= 1e-3:
            continue
        variance = (real.var() + squares / count - (total / count) ** 2) / 2.0 + 0.01
        for place in np.flatnonzero((whose == number) & (state.tracks["first"][tracks] >= state.robot_start())):
            if len(own := logits(scores[state.rows_of[tracks[place]]])):
                odds[place] = gap / variance * (real.mean() - gap / 2.0 - own.mean()) * count / (count + _SCORE_PRIOR)
    return np.exp(np.clip(odds, -_SCORE_ODDS, _SCORE_ODDS))


def _rivals(scene: Scene, landmarks: Ints) -> Ints:
    """Return the (p, 2) pairs of one of these landmarks and another nearby that may be the same object."""
    state, tracks, reach = scene.state, scene.state.tracks, _REACH * scene.max_range
    landmarks = landmarks[~state.is_unique(tracks["label"][landmarks])]
    if not len(landmarks) or scene.config.merging.mode != "merge":
        return np.zeros((0, 2), int)
    places, east = tracks["position"][landmarks], tracks["position"][:, 0]
    around = np.flatnonzero((east > places[:, 0].min() - reach) & (east < places[:, 0].max() + reach))
    others = _judged(state, around[tracks["landmark"][around] == around], 0)
    pairs = [
        (one, other)
        for one, near in zip(landmarks.tolist(), cdist(places, tracks["position"][others]) < reach, strict=True)
        if near.sum() > 1
        for other in sorted(set(others[near].tolist()) - state.distinct_from(one) - {one})
    ]
    found = np.array(pairs, int).reshape(-1, 2)
    return found[_are_tied(scene, found)] if pairs else found


def _are_tied(scene: Scene, pairs: Ints) -> Flags:
    """Flag the pairs with little drift between them: of one visit, or of a visit that merges hold to an earlier one."""
    state, tracks, travel, way = scene.state, scene.state.tracks, scene.state.keyframes["travel"], 3.0 * scene.max_range
    newer, older = pairs.max(axis=1), pairs.min(axis=1)
    tied = travel[tracks["first"][newer]] - travel[tracks["last"][older]] < way
    if not tied.all():
        first = int(tracks["first"][newer].min())
        tied |= revisiting(state, scene.max_range, first, way)[tracks["first"][newer] - first]
    components = state.run_components[state.keyframes["run"][tracks["first"][pairs]]]
    return tied & (components[:, 0] == components[:, 1])


def _duplicate_odds(scene: Scene, pairs: Ints) -> Floats:
    """Return the odds that the first of each pair is made of detections of the second, if that one has more of them.

    They are then where the sensor's errors put them. Another object would stand anywhere clear of the second's volume,
    and would have been seen together with it.
    """
    state, tracks, odds = scene.state, scene.state.tracks, np.zeros(len(pairs))
    counts = np.bincount(tracks["landmark"] + 1, tracks["detections"])[pairs + 1]
    weaker = (counts[:, 0] < counts[:, 1]) | ((counts[:, 0] == counts[:, 1]) & (pairs[:, 0] > pairs[:, 1]))
    weaker &= ~among(pairs[:, 0], np.array(list(state.anchors), int))
    if not weaker.any():
        return odds
    (own, others), (landmarks, places) = pairs[weaker].T, np.unique(pairs[weaker], return_inverse=True)
    mine, theirs = places.reshape(-1, 2).T
    groups = [[row for track in state.tracks_of(one) for row in state.rows_of[track]] for one in landmarks.tolist()]
    rows, views = np.concatenate(groups), np.array([len(group) for group in groups])
    sensor = (
        state.calibrated["covariance"][rows]
        + tracks["view_variance"][state.observations["track"][rows], None, None] * EYE
    )
    # The errors along a track are correlated, so the weaker landmark is placed no better than by one of its views.
    noise = state.fuse(rows, np.cumsum(views) - views, sensor)[1]
    noise = noise[mine] * views[mine, None, None] + noise[theirs] * np.sqrt(views[theirs, None, None])
    sizes, headings = shapes(state, landmarks)
    extents = rotated(about_z(np.nan_to_num(headings)), sizes[:, None] ** 2 * EYE)
    extents = (extents[mine] + extents[theirs]) / 2.0

    apart = tracks["position"][own] - tracks["position"][others]
    spread, solid = noise + _CENTRE**2 * extents, noise + _SOLID**2 * extents
    density, briefness = _per_area(apart, spread), 1.1 - counts[weaker, 0] / counts[weaker, 1]
    middles = np.array([group[len(group) // 4] for group in groups])
    arms = tracks["position"][landmarks] - state.keyframes["pose"][state.observations["keyframe"][middles], :3, 3]
    for side in (mine, theirs):  # Either may be the one that is misplaced.
        for model, some in by_model(state.calibrated["model"][middles[side]]):
            for share, gross in model.gross_errors(arms[side[some]]):
                density[some] += share / 2.0 * briefness[some] * _per_area(apart[some], spread[some] + gross)
    overlap = np.sqrt(np.linalg.det(_SOLID**2 * extents).clip(min=0.0) / np.linalg.det(solid))
    clear = 1.0 - (1.0 - _UNLUCKY) * overlap * np.exp(-mahalanobis(apart, solid) / 2.0)
    vantages = np.split(state.keyframes["pose"][state.observations["keyframe"][rows], :3, 3], np.cumsum(views)[:-1])
    chances = np.zeros(len(own))
    for one in np.unique(mine).tolist():
        rivals = [vantages[other] for other in theirs[mine == one].tolist()]
        chances[mine == one] = _shared_views(tracks["position"][landmarks[one]], vantages[one], rivals)
    never_together = np.maximum(2.0 / ((chances + 1.0) * (chances + 2.0)), _UNLUCKY)
    crowding = np.log(2.0) / (np.pi * scene.spacing.of(tracks["label"][own]) ** 2)
    odds[weaker] = np.exp(scene.confusion.of_landmarks(own, others)) * density / (crowding * clear * never_together)
    return odds


def _per_area(residuals: Floats, covariances: Floats) -> Floats:
    """Return a Gaussian's density over the ground. Objects stand in layers, so a height that fits is no evidence."""
    costs, volumes = costs_and_volumes(residuals, covariances)
    return np.exp(-(costs + volumes) / 2.0) * np.sqrt(covariances[:, 2, 2]) / (2.0 * np.pi)


def _shared_views(place: Floats, own: Floats, rivals: list[Floats]) -> Ints:
    """For each rival, count the object's own vantage points that lie on the same side as one of the rival's."""
    arms = place - np.concatenate([own, *rivals])
    arms /= np.maximum(lengths(arms), 1e-6)[:, None]
    starts = np.cumsum([0, *map(len, rivals[:-1])])
    return (np.maximum.reduceat(arms[len(own) :] @ arms[: len(own)].T, starts) > _SAME_SIDE).sum(axis=1)
