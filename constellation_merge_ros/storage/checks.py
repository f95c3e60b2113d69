"""Checks that a loaded state is whole. Each raises ValueError with what is wrong."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.geometry import EYE, transposed
from ..arrays.table import Table
from ..calibration.values import within_limits
from ..config import LEARNT
from ..model.run import OpenRun
from ..model.state import MapState
from ..model.tables import DERIVED
from ..records import Floats
from ..sensors.models import MODELS
from ..views import Status

_MAY_BE_UNKNOWN = ("slack", "score", "orientation", "box")


def require(holds: bool | np.bool_, fault: str) -> None:
    """Raise unless it holds."""
    if not holds:
        raise ValueError(fault)


def numbers(values: Any, shape: tuple[int, ...]) -> Floats:
    """Return numbers from JSON as an array."""
    array = np.array(values, float).reshape(shape)
    require(np.isfinite(array).all(), "its header holds a number that is not finite")
    return array


def are_poses(matrices: Floats) -> bool:
    """Say whether 4x4 matrices are all rigid motions."""
    rotations = matrices[..., :3, :3]
    return bool(np.allclose(rotations @ transposed(rotations), EYE, atol=1e-4) and (np.linalg.det(rotations) > 0).all())


def _refer(values: ArrayLike, count: int, what: str, lowest: int = 0) -> None:
    numbers = np.asarray(values, np.int64)
    require(((numbers >= lowest) & (numbers < count)).all(), f"it refers to {what} that it does not hold")


def _sound(table: Table, name: str) -> None:
    for column, data in table.columns().items():
        if column in DERIVED:
            continue
        if data.dtype.kind == "f" and column not in _MAY_BE_UNKNOWN:
            require((np.abs(data) < 1e12).all(), f"{name}/{column} holds a number that is not finite")
        if data.shape[1:] == (4, 4):
            require(are_poses(data), f"{name}/{column} holds what is not a pose")
        if data.shape[1:] == (3, 3):
            given = data[data.any(axis=(1, 2)) | (column != "stated")]
            require((np.linalg.eigvalsh(given) > 0).all(), f"{name}/{column} holds what is not a covariance")
        if column == "id" and name != "departed":
            require((np.diff(data, prepend=-1) > 0).all() and (data < 1 << 48).all(), f"its {name} are out of order")


def _check_calibrations(state: MapState) -> None:
    scans, known = state.scans, state.calibrations
    used = np.union1d(state.keyframes["calibration"], scans["calibration"])
    require(np.isin(used, list(known)).all(), "it refers to a calibration that it does not hold")
    possible = all(max(map(abs, one.bias)) < 10.0 and one.sensor_noise > 0.0 for one in known.values())
    require(possible, "it holds an impossible calibration")
    sensors = np.array([len(known[key].sensors) for key in scans["calibration"].tolist()], int)
    require(
        ((scans["sensor"] >= -1) & (scans["sensor"] < sensors)).all(), "it refers to a sensor that it does not hold"
    )
    _refer([*scans["model"], *(one.model for one in state.bias.sensors.values())], len(MODELS), "a kind of sensor")
    require(np.isin(state.observations["scan"], scans["id"]).all(), "it refers to a scan that it does not hold")
    _refer(scans["id"], state.scans_made + 1, "a scan")


def check_derived(state: MapState) -> None:
    """What the measurements say under their calibrations is sound."""
    _sound(state.calibrated, "observations")


def check_state(state: MapState) -> None:
    """The tables are sound and refer to each other."""
    keyframes, tracks, observations = state.keyframes, state.tracks, state.observations
    for name in ("keyframes", "scans", "observations", "tracks", "departed", "fixes"):
        _sound(getattr(state, name), name)
    _check_calibrations(state)
    _refer([edit.keyframe for edit in state.edits], len(keyframes), "a keyframe")
    fixed = state.fixes["keyframe"]
    require(np.isin(fixed, keyframes["id"]).all() and (np.diff(fixed) >= 0).all(), "its fixes are out of order")
    _refer(state.departed["keyframe"], len(keyframes), "a keyframe")
    _refer(state.departed["label"], len(state.labels), "a class")
    ids = np.append(tracks["public_id"], state.departed["id"])
    named = (
        len(np.unique(ids)) == len(ids)
        and ids.min(initial=0) >= 0
        and np.append(ids, tracks["id"]).max(initial=-1) < state.tracks_made
    )
    counts = np.concatenate([tracks["absorbed"], state.departed["tracks"] - 1])
    require(named and ((counts >= 0) & (counts < 1 << 31)).all(), "its account of what it has forgotten is impossible")
    require(all(isinstance(label, str) for label in state.labels), "a class name is not text")
    new_run, variances = np.diff(keyframes["run"], prepend=-1), keyframes["slack"]
    require(np.isin(new_run, (0, 1)).all() and new_run[:1].all(), "its runs are out of order")
    require((np.diff(keyframes["local_map"], prepend=-1) >= new_run).all(), "its local maps are out of order")
    require((np.diff(keyframes["travel"]) >= 0).all(), "its keyframes are out of order")
    steps = (variances >= 0).all() and np.isfinite(variances[new_run == 0]).all() and np.isinf(variances[:1]).all()
    require(
        steps and all((tracks[name] >= 0).all() for name in ("view_variance", "doubt")),
        "it holds an impossible variance",
    )
    _refer([tracks["first"], tracks["last"], tracks["nearest"]], len(keyframes), "a keyframe")
    _refer(observations["keyframe"], len(keyframes), "a keyframe")
    _refer(state.links, len(keyframes), "a keyframe")
    _refer([merge.keyframe for merge in state.merges.values()], len(keyframes), "a keyframe")
    _refer(tracks["label"], len(state.labels), "a class")
    _refer([label for votes in state.votes.values() for label in votes], len(state.labels), "a class")
    counted = all(count > 0 for votes in state.votes.values() for count in votes.values())
    require(counted and sorted(state.votes) == list(range(len(tracks))), "its tracks and their votes disagree")
    _refer(state.bias.since, state.keyframes_made + 1, "a keyframe")
    possible = np.abs(state.bias.terms).max() < 10.0 and np.linalg.eigvalsh(state.bias.covariance)[0] > 0.0
    require(
        possible and state.bias.sensor_noise > 0,
        "it holds an impossible bias",
    )
    tuning = state.tuning
    possible = all(
        name[0] in LEARNT and within_limits(name, value) == value for name, (_, value) in tuning.changes.items()
    )
    require(
        possible and all(value > 0 for (value,) in tuning.variances.values()),
        "it holds an impossible tuning",
    )
    _refer([*state.near_faces, *state.motions, *state.unique], len(state.labels), "a class")
    _refer(list(state.anchors), len(tracks), "a track")
    require(all(min(anchor.sigmas) > 0 for anchor in state.anchors.values()), "it holds an impossible anchor")
    own = state.scans["keyframe"] >= state.bias.since
    require(not state.bias.sensors or (state.scans["sensor"][own] < len(state.bias.sensors)).all(), "it lacks a sensor")
    _refer(tracks["landmark"], len(tracks), "a track", lowest=-1)
    _refer(observations["track"], len(tracks), "a track")
    _refer(state.refusals, len(tracks), "a track")
    for merge in state.merges.values():
        _refer([*merge.tracks, *merge.hypothesis.pairs], len(tracks), "a track")
    _refer(list(state.found_at.values()), len(keyframes), "a keyframe")
    for hypothesis in state.recent.values():
        require(hypothesis.status is not Status.ACCEPTED and len(hypothesis.pairs) > 0, "a hypothesis is impossible")
        _refer(hypothesis.pairs, len(tracks), "a track")
    counts, owners = np.bincount(observations["track"], minlength=len(tracks)), observations["track"]
    within = (tracks["first"][owners] <= observations["keyframe"]) & (
        observations["keyframe"] <= tracks["last"][owners]
    )
    one_run = keyframes["run"][tracks["first"]] == keyframes["run"][tracks["last"]]
    agree = counts.all() and (counts == tracks["sightings"]).all() and within.all() and one_run.all()
    require(agree, "its tracks and observations disagree")


def check_run(state: MapState, run: OpenRun) -> None:
    """The open run fits the state."""
    tracks, held, notes = run.tracks, run.held, run.notes
    _sound(tracks, "open_tracks")
    _sound(held, "held")
    require(len(state.keyframes) > 0, "it has an open run and no keyframe")
    require(sorted(notes) == sorted(tracks["serial"].tolist()), "its open tracks and their votes disagree")
    _refer([*tracks["label"], *(label for one in notes.values() for label in one.votes)], len(state.labels), "a class")
    for ids, known, what in (
        (tracks["track"][tracks["track"] != -1], state.tracks, "track"),
        (held["keyframe"], state.keyframes, "keyframe"),
        (held["scan"], state.scans, "scan"),
    ):
        require(np.isin(ids, known["id"]).all(), f"it refers to a {what} that it does not hold")
    _refer(run.ended + run.brief, state.tracks_made, "a track")
    _refer([*tracks["keyframe"], *run.backlog], state.keyframes_made, "a keyframe", lowest=-1)
