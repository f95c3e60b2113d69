"""Describes the state's landmarks, hypotheses and residuals for the outputs."""

from collections import Counter
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays.geometry import EYE, inverse, lengths, transform
from ..arrays.small import sums_by
from ..merging.marginals import LocalMarginals
from ..merging.slam_graph import SlamGraph
from ..model.state import MapState
from ..objects.existence import probabilities
from ..objects.presence import revisiting
from ..objects.shape import shapes
from ..records import Floats, Ints
from ..views import Fit, Hypothesis, Landmarks


def describe_landmarks(
    state: MapState, positions: Floats, slam: SlamGraph, marginals: LocalMarginals, below: int
) -> tuple[Landmarks, Landmarks]:
    """Return the landmarks that are present and those that have gone, from the tracks in rows less than `below`."""
    marginals = marginals.updated_copy(slam)
    tracks = np.flatnonzero(state.shown_landmarks()[:below] >= 0)
    gone = state.gone()[state.tracks["landmark"][tracks]]
    present, absent = (_described(state, positions, slam, marginals, below, tracks[side]) for side in (~gone, gone))
    return _by_id(present), _by_id(absent, _departed(state))


def published(state: MapState, hypothesis: Hypothesis) -> Hypothesis:
    """Return the hypothesis with its landmarks' public ids in place of their rows."""
    return replace(hypothesis, pairs=state.tracks["public_id"][hypothesis.pairs])


def unbroken_drives(state: MapState) -> Ints:
    """Return a number for each keyframe, which rises at each new run and after each forgotten stretch."""
    runs = state.keyframes["run"]
    return np.cumsum((np.diff(runs, prepend=0) > 0) | (np.diff(state.keyframes["id"], prepend=-1) > 1))


def _by_id(*parts: Landmarks) -> Landmarks:
    order, joined = np.argsort(np.concatenate([part.ids for part in parts])), dict[str, Any]()
    for name in (field.name for field in fields(Landmarks)):
        columns = [getattr(part, name) for part in parts]
        if isinstance(columns[0], dict):
            joined[name] = {number: entry for column in columns for number, entry in column.items()}
        elif isinstance(columns[0], tuple):
            joined[name] = tuple(map(sum(columns, ()).__getitem__, order.tolist()))
        else:
            joined[name] = np.concatenate(columns)[order]
    return Landmarks(**joined)


def _departed(state: MapState) -> Landmarks:
    table = state.departed
    labels = tuple(state.labels[label] for label in table["label"].tolist())
    return Landmarks(
        ids=table["id"],
        labels=labels,
        positions=transform(state.keyframes["pose"][table["keyframe"]], table["point"]),
        covariances=table["covariance"],
        sizes=table["size"],
        detections=table["detections"],
        merged_ids={},
        classes=tuple({label: 1.0} for label in labels),
        first_seen_ns=table["first_ns"],
        last_seen_ns=table["last_ns"],
        forgotten_tracks=dict(zip(table["id"].tolist(), (table["tracks"] - 1).tolist(), strict=True)),
        headings=np.full(len(table), np.nan),
        existence=np.zeros(len(table)),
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
    return Landmarks(
        ids=state.tracks["public_id"][ids],
        labels=tuple(state.labels[state.elected(own)] for own in votes),
        positions=positions[ids],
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
