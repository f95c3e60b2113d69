"""Describes the state's landmarks and residuals for the outputs."""

from collections import Counter
from functools import partial

import numpy as np

from ..arrays.geometry import EYE, inverse, lengths, transform
from ..arrays.small import sums_by
from ..catalogue.listing import Listing, described
from ..merging.marginals import LocalMarginals
from ..merging.slam_graph import SlamGraph
from ..model.state import MapState
from ..objects.existence import probabilities
from ..objects.presence import revisiting
from ..objects.shape import shapes
from ..records import Floats, Ints
from ..views import Fit, Landmarks


def list_landmarks(
    state: MapState, poses: Floats, positions: Floats, slam: SlamGraph, marginals: LocalMarginals, below: int
) -> Listing:
    """List the landmarks of the tracks in rows less than `below`, and those that the map has forgotten."""
    table, tracks = state.tracks, np.flatnonzero(state.shown_landmarks()[:below] >= 0)
    ids, rows = np.unique(table["landmark"][tracks], return_inverse=True)
    latest, order = np.zeros(len(ids), int), np.argsort(table["last"][tracks], kind="stable")
    latest[rows[order]] = tracks[order]  # Of several for one landmark, the last stays.
    landmarks = _described(state, positions, slam, marginals.updated_copy(slam), below, tracks)
    own = Listing(
        landmarks,
        state.gone()[ids],
        table["uid"][ids],
        dict(zip(table["uid"][tracks].tolist(), rows.tolist(), strict=True)),
        table["nearest"][latest],
        np.column_stack([table["first"][ids], table["last"][latest]]),
        frozenset(state.labels[label] for label in state.unique),
    )
    return own.followed_by(_departed(state, poses))


def unbroken_drives(state: MapState) -> Ints:
    """Return a number for each keyframe, which rises at each new run and after each forgotten stretch."""
    runs = state.keyframes["run"]
    return np.cumsum((np.diff(runs, prepend=0) > 0) | (np.diff(state.keyframes["id"], prepend=-1) > 1))


def _departed(state: MapState, poses: Floats) -> Listing:
    table, count = state.departed, len(state.departed)
    landmarks = described(
        table["id"],
        tuple(state.labels[label] for label in table["label"].tolist()),
        transform(poses[table["keyframe"]], table["point"]),
        covariances=table["covariance"],
        sizes=table["size"],
        detections=table["detections"],
        first_seen_ns=table["first_ns"],
        last_seen_ns=table["last_ns"],
        forgotten_tracks=dict(zip(table["id"].tolist(), (table["tracks"] - 1).tolist(), strict=True)),
        existence=np.zeros(count),
    )
    return Listing(
        landmarks, np.ones(count, bool), np.full(count, -1), {}, table["keyframe"], np.zeros((count, 2), int)
    )


def _described(
    state: MapState, positions: Floats, slam: SlamGraph, marginals: LocalMarginals, below: int, tracks: Ints
) -> Landmarks:
    ids, rows = np.unique(state.tracks["landmark"][tracks], return_inverse=True)

    total, (sizes, headings) = partial(sums_by, rows), shapes(state, ids)
    counts = state.tracks["detections"][tracks].astype(float)
    own = marginals.best(slam, tracks) + state.tracks["view_variance"][tracks, None, None] * EYE
    names, absorbed = state.tracks["public_id"].tolist(), total(state.tracks["absorbed"][tracks]).astype(int).tolist()
    merged = {
        names[landmark]: tuple(names[t] for t in members[1:] if t < below)
        for landmark in ids.tolist()
        if (members := state.members.get(landmark))
    }
    last = np.zeros(len(ids), int)
    np.maximum.at(last, rows, state.tracks["last"][tracks])
    votes = [state.votes_of(landmark, below) for landmark in ids.tolist()]
    return described(
        state.tracks["public_id"][ids],
        tuple(state.labels[state.elected(own)] for own in votes),
        positions[ids],
        covariances=np.linalg.inv(total(np.linalg.inv(own))),
        sizes=sizes,
        detections=total(counts).astype(int),
        merged_ids={landmark: others for landmark, others in merged.items() if others},
        classes=tuple({state.labels[label]: own[label] / sum(own.values()) for label in own} for own in votes),
        first_seen_ns=state.tracks["first_ns"][ids],
        last_seen_ns=state.keyframes["stamp_ns"][last],
        forgotten_tracks={names[row]: count for row, count in zip(ids.tolist(), absorbed, strict=True) if count},
        headings=headings,
        existence=probabilities(state, ids),
    )


def repeated_markers(state: MapState) -> tuple[str, ...]:
    """Return the unique classes that several landmarks of one component have, once the robot has passed them."""
    if not state.unique:
        return ()
    tracks = state.tracks
    ids = np.flatnonzero(
        (state.shown_landmarks() == np.arange(len(tracks))) & state.is_unique(tracks["label"]) & ~state.gone()
    )
    travel = state.keyframes["travel"]
    ids = ids[~tracks["open"][ids] & ((travel[tracks["last"][ids]] < travel[-1:]) | ~tracks["open"].any())]
    names = Counter(zip(tracks["label"][ids].tolist(), state.components()[tracks["first"][ids]].tolist(), strict=True))
    return tuple(sorted({state.labels[label] for (label, _), count in names.items() if count > 1}))


def describe_fit(state: MapState, reach: float) -> Fit:
    """Return the residuals of this robot's observations against the state's own estimates."""
    observations, calibrated, tracks = state.observations, state.calibrated, state.tracks
    landmarks = state.shown_landmarks()[observations["track"]]
    rows = np.flatnonzero((landmarks >= 0) & (observations["keyframe"] >= state.robot_start()))
    keyframes, landmarks, origins = observations["keyframe"][rows], landmarks[rows], calibrated["origin"][rows]
    mapped = transform(inverse(state.keyframes["pose"][keyframes]), tracks["position"][landmarks]) - origins
    errors = _polar(state.centres(rows) - origins) - _polar(mapped)
    errors[:, 1] = (errors[:, 1] + np.pi) % (2.0 * np.pi) - np.pi
    errors[~calibrated["ranged"][rows], 0] = np.nan
    return Fit(lengths(mapped), errors, revisiting(state, reach))


def _polar(arms: Floats) -> Floats:
    x, y, z = arms.T
    return np.column_stack([lengths(arms), np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
