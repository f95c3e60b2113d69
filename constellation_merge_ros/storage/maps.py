"""A state, with the tracks that are still open, to and from a saved map. docs/map-format.md describes it."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.table import Table
from ..config import SENSOR_VALUES, OdometryConfig
from ..errors import MapFileError
from ..model.calibration import MOUNT_TERMS, ODOMETRY_SIGMAS, TERMS, Bias, Calibration, Knock, Sensor, Tuning
from ..model.run import Gear, Notes, OpenRun
from ..model.state import Anchor, MapState, Merge
from ..model.tables import DERIVED
from ..records import Floats, Odometry
from ..views import FIGURES, Hypothesis, Status
from .checks import check_derived, check_run, check_state, numbers, require
from .container import read_container, write_container
from .edits import edit_from_json, edit_to_json
from .migrations import migrate

_TABLES = ("keyframes", "scans", "observations", "tracks", "departed", "fixes")
_COUNTERS = ("scans_made", "tracks_made", "strays", "hypotheses", "forgotten_closures")
_TUNING_TABLES = {"changes": 2, "measured": 3, "variances": 1}
_APART = ("sensors", "knocks")
_LISTS = ("ended", "brief", "backlog")


def write_map(path: Path, state: MapState, run: OpenRun | None, estimate: tuple[Floats, Floats] | None = None) -> None:
    """`estimate` gives fresher poses and positions than the state's. Raises MapFileError."""
    tables = {name: getattr(state, name) for name in _TABLES}
    tables["votes"] = votes = _vote_table()
    rows = np.array([(track, *vote) for track, own in state.votes.items() for vote in own.items()], int).reshape(-1, 3)
    votes.append(len(rows), track=rows[:, 0], label=rows[:, 1], count=rows[:, 2])
    header: dict[str, Any] = {name: getattr(state, name) for name in (*_COUNTERS, "labels", "refusals", "links")}
    header |= {
        "bias": {name: np.asarray(value).tolist() for name, value in vars(state.bias).items() if name not in _APART},
        "knocks": [[one.sensor, int(one.stamp_ns), one.turn.tolist()] for one in state.bias.knocks],
        "sensors": [
            [
                name,
                one.mount.tolist(),
                one.model,
                float(one.focal_length),
                one.states_covariances,
                one.stray_scores.tolist(),
                one.marker_scales,
            ]
            for name, one in state.bias.sensors.items()
        ],
        "calibrations": [
            [
                key,
                one.bias,
                [getattr(one.odometry, name) for name in ODOMETRY_SIGMAS],
                one.planar,
                one.sensor_noise,
                one.sensors,
                one.knocks,
            ]
            for key, one in state.calibrations.items()
        ],
        "near_faces": list(state.near_faces.items()),
        "motions": list(state.motions.items()),
        "tuning": _tuning_to_json(state.tuning),
        "unique": sorted(state.unique),
        "anchors": [[track, one.position, one.sigmas] for track, one in state.anchors.items()],
        "pins": [track for track, one in state.anchors.items() if one.pin],
        "edits": [edit_to_json(edit) for edit in state.edits],
        "merges": [_merge_to_json(merge) for merge in state.merges.values()],
        "unmerged": [
            hypothesis_to_json(one) | {"status": one.status.value, "keyframe": state.found_at.get(one.id)}
            for one in state.recent.values()
            if one.status is not Status.ACCEPTED
        ],
        "unfinished": _run_to_json(run, run.latest) if run and run.latest else None,
    }
    if run:
        tables |= {"open_tracks": run.tracks, "held": run.held}
    arrays = {f"{name}/{column}": data for name, table in tables.items() for column, data in _saved(table).items()}
    used = state.scans_in_use((run or OpenRun()).held)
    arrays |= {f"scans/{column}": data[used] for column, data in state.scans.columns().items()}
    if estimate:
        arrays["keyframes/pose"], arrays["tracks/position"] = estimate
    write_container(path, header, arrays)


def read_map(path: Path) -> tuple[MapState, OpenRun | None]:
    """Raises MapFileError."""
    header, arrays = read_container(path)
    try:
        migrate(header, arrays)
        state = _state_from_json(header)
        for name in _TABLES:
            _fill(getattr(state, name), name, arrays)
        _fill(votes := _vote_table(), "votes", arrays)
        for track, label, count in np.column_stack(list(votes.columns().values())).tolist():
            state.votes.setdefault(track, {})[label] = count
        check_state(state)
        state.reindex()
        check_derived(state)
        if header["unfinished"] is None:
            return state, None
        run = _run_from_json(header["unfinished"])
        _fill(run.tracks, "open_tracks", arrays)
        _fill(run.held, "held", arrays)
        check_run(state, run)
        return state, run
    except KeyError as error:
        raise MapFileError(f"{path} is damaged: it lacks {error}") from error
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise MapFileError(f"{path} is damaged: {error}") from error


def _state_from_json(header: dict[str, Any]) -> MapState:
    state = MapState(
        bias=_bias_from_json(header["bias"], header["sensors"], header.get("knocks", [])),
        calibrations={int(key): _calibration_from_json(*values) for key, *values in sorted(header["calibrations"])},
        near_faces={int(label): float(numbers(face, ())) for label, face in header["near_faces"]},
        motions={int(label): tuple(np.abs(numbers(counts, (2,))).tolist()) for label, counts in header["motions"]},
        tuning=_tuning_from_json(header["tuning"]),
        unique=set(map(int, header["unique"])),
        anchors={
            int(track): Anchor(_vector(position), _vector(sigmas), track in header.get("pins", ()))
            for track, position, sigmas in header["anchors"]
        },
        edits=[edit_from_json(entry) for entry in header.get("edits", ())],
        labels=list(header["labels"]),
        unsolved=header["version"] == 1,
        refusals=[(int(one), int(other)) for one, other in header["refusals"]],
        links=[(int(one), int(other)) for one, other in header["links"]],
        merges={merge.hypothesis.id: merge for merge in map(_merge_from_json, header["merges"])},
    )
    vars(state).update({name: max(int(header[name]), 0) for name in _COUNTERS})
    for entry in header["unmerged"]:
        hypothesis = hypothesis_from_json(entry, Status(entry["status"]))
        state.recent[hypothesis.id] = hypothesis
        if entry["keyframe"] is not None:
            state.found_at[hypothesis.id] = int(entry["keyframe"])
    return state


def _vote_table() -> Table:
    return Table(track=np.int64, label=np.int64, count=np.int64)


def _saved(table: Table) -> dict[str, np.ndarray]:
    return {column: data for column, data in table.columns().items() if column not in DERIVED}


def _bias_from_json(entry: dict[str, Any], sensors: list[Any], knocks: list[Any]) -> Bias:
    bias = Bias()
    for name, default in vars(bias).items():
        if name in entry and name not in _APART:
            values = numbers(entry[name], np.shape(default))
            setattr(bias, name, values if values.ndim else type(default)(values))
    for name, mount, model, focal_length, states, scores, *scales in sensors:
        mount, focal_length = numbers(mount, (len(MOUNT_TERMS),)), float(numbers(focal_length, ()))
        bias.sensors[str(name)] = Sensor(mount, int(model), focal_length, bool(states), numbers(scores, (3,)))
        for label, scale in dict(*scales).items():
            bias.sensors[str(name)].marker_scales[label] = float(numbers(scale, ()))
    bias.knocks = [Knock(str(name), int(stamp_ns), numbers(turn, (3,))) for name, stamp_ns, turn in knocks]
    require(all(one.sensor in bias.sensors for one in bias.knocks), "it refers to a sensor that it does not hold")
    return bias


def _calibration_from_json(
    bias: Any, sigmas: Any, planar: Any, sensor_noise: Any, sensors: Any, knocks: Any = 0
) -> Calibration:
    return Calibration(
        tuple(numbers(bias, (len(TERMS),)).tolist()),
        OdometryConfig(*numbers(sigmas, (len(ODOMETRY_SIGMAS),)).tolist()),
        bool(planar),
        float(numbers(sensor_noise, ())),
        tuple(map(tuple, numbers(sensors, (len(sensors), len(SENSOR_VALUES))).tolist())),
        max(int(knocks), 0),
    )


def _tuning_to_json(tuning: Tuning) -> dict[str, Any]:
    tables = {name: [[*key, *values] for key, values in getattr(tuning, name).items()] for name in _TUNING_TABLES}
    return vars(tuning) | tables


def _tuning_from_json(entry: dict[str, Any]) -> Tuning:
    tuning = Tuning(
        settled=bool(entry["settled"]),
        due_at=int(entry["due_at"]),
        changed_at=int(entry["changed_at"]),
        slow=float(numbers(entry["slow"], ())),
    )
    for name, width in _TUNING_TABLES.items():
        for kind, of, *values in entry[name]:
            getattr(tuning, name)[str(kind), str(of)] = tuple(numbers(values, (width,)).tolist())
    return tuning


def _fill(table: Table, name: str, arrays: dict[str, np.ndarray]) -> None:
    columns = {column: arrays[f"{name}/{column}"] for column in _saved(table)}
    count = len(next(iter(columns.values())))
    for column, data in columns.items():
        fits = data.shape == (count, *table[column].shape[1:]) and data.dtype.kind == table[column].dtype.kind
        require(fits, f"{name}/{column} has the wrong shape or type")
    table.append(count, **columns)


def _merge_to_json(merge: Merge) -> dict[str, Any]:
    return hypothesis_to_json(merge.hypothesis) | {
        "tracks": merge.tracks.tolist(),
        "keyframe": merge.keyframe,
        "closure": merge.closure,
        "by_operator": merge.by_operator,
    }


def hypothesis_to_json(hypothesis: Hypothesis) -> dict[str, Any]:
    """Return all of it but its status."""
    figures = {name: getattr(hypothesis, name) for name in FIGURES}
    return {
        "id": hypothesis.id,
        "stamp_ns": hypothesis.stamp_ns,
        "pairs": hypothesis.pairs.tolist(),
        "ends": hypothesis.ends.tolist(),
        "older_from_newer": hypothesis.older_from_newer.tolist(),
        "reason": hypothesis.reason,
    } | {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}


def _merge_from_json(entry: dict[str, Any]) -> Merge:
    hypothesis, tracks = (
        hypothesis_from_json(entry, Status.ACCEPTED),
        np.array(entry["tracks"], np.int64).reshape(-1, 2),
    )
    return Merge(hypothesis, tracks, int(entry["keyframe"]), bool(entry["closure"]), bool(entry["by_operator"]))


def hypothesis_from_json(entry: dict[str, Any], status: Status) -> Hypothesis:
    """Raises KeyError, TypeError or ValueError."""
    pairs = np.array(entry["pairs"], np.int64).reshape(-1, 2)
    return Hypothesis(
        id=int(entry["id"]),
        stamp_ns=int(entry["stamp_ns"]),
        pairs=pairs,
        ends=numbers(entry["ends"], (len(pairs), 2, 3)),
        older_from_newer=numbers(entry["older_from_newer"], (4, 4)),
        status=status,
        reason=str(entry["reason"]),
        **{name: np.nan if entry[name] is None else float(entry[name]) for name in FIGURES},
    )


def _vector(values: Any) -> tuple[float, ...]:
    return tuple(numbers(values, (3,)).tolist())


def _run_to_json(run: OpenRun, latest: Odometry) -> dict[str, Any]:
    return {
        "stamp_ns": int(latest.stamp_ns),
        "odom_from_base": latest.odom_from_base.tolist(),
        "tracked_from": None if run.tracked_from is None else run.tracked_from.tolist(),
        "notes": [[serial, list(notes.votes.items()), notes.identity] for serial, notes in run.notes.items()],
        "lists": {name: getattr(run, name) for name in _LISTS},
        "moving_seconds": run.moving_seconds,
        "stuck_ns": run.stuck_ns,
        "longest_ghost": run.longest_ghost,
        "gear": [run.gear.sign, *run.gear.shift],
        "stepped_ns": int(run.stepped_ns),
    }


def _gear_from_json(entry: list[float]) -> Gear:
    sign, *shift = numbers(entry, (4,)).tolist()
    return Gear(-1.0 if sign < 0.0 else 1.0, tuple(shift))


def _run_from_json(entry: dict[str, Any]) -> OpenRun:
    run = OpenRun(
        latest=Odometry(int(entry["stamp_ns"]), numbers(entry["odom_from_base"], (4, 4))),
        tracked_from=None if entry["tracked_from"] is None else numbers(entry["tracked_from"], (4, 4)),
        notes={
            int(serial): Notes({int(label): int(count) for label, count in votes}, str(identity))
            for serial, votes, identity in entry["notes"]
        },
        moving_seconds=float(numbers(entry["moving_seconds"], ())),
        stuck_ns=None if entry["stuck_ns"] is None else int(entry["stuck_ns"]),
        stepped_ns=int(entry["stepped_ns"]),
        longest_ghost=int(entry["longest_ghost"]),
        gear=_gear_from_json(entry.get("gear", [1.0, 0.0, 0.0, 0.0])),
    )
    vars(run).update({name: [int(item) for item in entry["lists"][name]] for name in _LISTS})
    return run
