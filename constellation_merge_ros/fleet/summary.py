"""Sums a robot's own map up into submaps."""

import numpy as np

from ..arrays.geometry import EYE, inverse, rotated, transform, transposed
from ..arrays.small import sums_by
from ..backend.atlas import span_variances
from ..catalogue.listing import Listing, turned
from ..model.state import MapState
from ..records import Floats, Ints
from .submaps import Submap

_KEYFRAMES = 32
"""A submap holds the keyframes of so many consecutive ids."""
_SPACING = 0.15
"""The travel between nodes, as a share of the sensor's range."""
_LOOSEST = 1e6


def name_runs(state: MapState) -> None:
    """Give each run that has a track a uid that lasts: that of its first track, so that copies of a map agree."""
    runs, names, taken = state.keyframes["run"], state.keyframes["run_uid"], {0}
    owners = runs[state.tracks["first"]]
    for run, start in enumerate(state.run_starts().tolist()):
        # A run that was cut from another begins with a copy of that one's name.
        name = (
            int(names[start])
            if names[start] not in taken
            else next(iter(state.tracks["uid"][owners == run].tolist()), 0)
        )
        names[runs == run] = name
        taken.add(name)


def nodes_of(state: MapState, reach: float) -> Ints:
    """Return the keyframes that become nodes, in the runs that have a name."""
    keyframes = state.keyframes
    blocks = _blocks(state)
    along = (keyframes["travel"] - keyframes["travel"][blocks.searchsorted(blocks)]) // (_SPACING * reach)
    breaks = np.diff(keyframes["id"], prepend=-2) > 1
    breaks |= np.diff(keyframes["run"], prepend=-1) > 0
    chosen = breaks | np.append(breaks[1:], True) | (np.diff(blocks, prepend=-1) > 0) | (np.diff(along, prepend=-1) > 0)
    return np.flatnonzero(chosen & (keyframes["run_uid"] > 0))


def _blocks(state: MapState) -> Ints:
    ids, runs = state.keyframes["id"] // _KEYFRAMES, state.keyframes["run"]
    return np.cumsum((np.diff(ids, prepend=-1) > 0) | (np.diff(runs, prepend=-1) > 0))


def summarised(state: MapState, poses: Floats, listing: Listing, nodes: Ints, reach: float) -> list[Submap]:
    """Return the submaps of these nodes. `listing` has the map's landmarks in the frame of its keyframes' `poses`."""
    if not len(nodes):
        return []
    keyframes, tracks, table = state.keyframes, state.tracks, listing.landmarks
    steps, variances = inverse(poses[np.roll(nodes, 1)]) @ poses[nodes], span_variances(state, nodes)
    travels, starts = np.diff(keyframes["travel"][nodes], prepend=0.0), np.diff(keyframes["run"][nodes], prepend=-1) > 0
    variances = np.where(np.isfinite(variances), np.minimum(variances, _LOOSEST), np.inf)
    steps[np.isinf(variances[:, 0])], travels[starts] = np.eye(4), 0.0
    rows = np.array([listing.rows.get(uid, -1) for uid in tracks["uid"].tolist()], int)
    pairs, covariances = _observations(state, poses, rows, nodes, reach)
    points = transform(inverse(poses[nodes[pairs[:, 0]]]), table.positions[pairs[:, 1]])
    view = np.zeros(len(listing))
    np.maximum.at(view, rows[rows >= 0], tracks["view_variance"][rows >= 0])
    began, blocks, submaps = nodes.searchsorted(tracks["first"], "right") - 1, _blocks(state)[nodes], []
    edges = np.append(np.flatnonzero(np.diff(blocks, prepend=-1)), len(nodes)).tolist()
    for low, high in zip(edges, edges[1:], strict=False):
        own, seen = slice(low, high), slice(*pairs[:, 0].searchsorted([low, high]))
        landmarks, places = np.unique(pairs[seen, 1], return_inverse=True)
        new = np.flatnonzero((began >= low) & (began < high) & np.isin(rows, landmarks))
        whose, labels = landmarks.searchsorted(rows[new]), tuple(table.labels[row] for row in landmarks.tolist())
        submap = Submap(
            run=int(keyframes["run_uid"][nodes[low]]),
            keyframes=keyframes["id"][nodes[own]],
            stamps_ns=keyframes["stamp_ns"][nodes[own]].clip(min=0),
            travels=travels[own],
            steps=steps[own],
            variances=variances[own],
            uids=listing.uids[landmarks],
            labels=labels,
            unique=np.array([label in listing.unique for label in labels], bool),
            first_ns=table.first_seen_ns[landmarks].clip(min=0),
            sizes=table.sizes[landmarks].clip(min=0.0),
            headings=turned(table.headings[landmarks], inverse(poses[nodes[low]])),
            view_variances=view[landmarks],
            detections=np.bincount(whose, tracks["detections"][new], len(landmarks)).astype(int),
            existence=table.existence[landmarks],
            aliases=np.column_stack([tracks["uid"][new], whose])[tracks["uid"][new] != listing.uids[rows[new]]],
            observed=np.column_stack([pairs[seen, 0] - low, places]),
            points=points[seen],
            covariances=covariances[seen],
        )
        submaps.append(submap)
    return submaps


def _observations(state: MapState, poses: Floats, rows: Ints, nodes: Ints, reach: float) -> tuple[Ints, Floats]:
    """Return the sorted (o, 2) pairs of a node and a landmark that its keyframes saw, and each pair's covariance."""
    observations = state.observations
    used = np.flatnonzero(
        (rows[observations["track"]] >= 0) & (state.keyframes["run_uid"][observations["keyframe"]] > 0)
    )
    if not len(used):
        return np.zeros((0, 2), int), np.zeros((0, 3, 3))
    keyframes, count = observations["keyframe"][used], rows.max() + 1
    owners = nodes.searchsorted(keyframes, "right") - 1
    codes, groups = np.unique(owners * count + rows[observations["track"][used]], return_inverse=True)
    noise = state.calibrated["noise_share"][used, None, None] ** 2 * state.calibrated["covariance"][used]
    turns = transposed(poses[nodes[owners], :3, :3]) @ poses[keyframes, :3, :3]
    # Rays leave their depth open, and a covariance that flat would not survive its rounding.
    information = sums_by(groups, rotated(turns, np.linalg.inv(noise))) + EYE / reach**2
    return np.column_stack(np.divmod(codes, count)), np.linalg.inv(information) + (1e-4 * reach) ** 2 * EYE
