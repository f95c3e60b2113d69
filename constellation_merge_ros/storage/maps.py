"""A record, with the tracks that are still open, to and from a saved map. docs/maps.md describes the format."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import MapFileError
from ..mapping.mapper import held_observations
from ..mapping.record import Merge, Record
from ..mapping.tracker import Notes, open_tracks
from ..records import Floats, Odometry
from ..table import Table
from ..views import Hypothesis, Status
from .checks import check_record, check_unfinished, require
from .container import read_container, write_container

_FIGURES = ("gc", "gc_threshold", "jc", "jc_threshold", "evidence")


@dataclass
class Unfinished:
    """The state of the run that was going on, so that it can go on."""

    latest: Odometry
    tracked_from: Floats | None
    tracks: Table = field(default_factory=open_tracks)
    notes: dict[int, Notes] = field(default_factory=dict)
    held: Table = field(default_factory=held_observations)
    lists: dict[str, list[int]] = field(default_factory=dict)
    """Work in hand: `ended` and `brief` tracks, and the `backlog` of keyframes."""
    stepped_ns: int = 0


def write_map(path: Path, record: Record, unfinished: Unfinished | None) -> None:
    """Raises MapFileError."""
    tables = {"keyframes": record.keyframes, "tracks": record.tracks, "observations": record.observations}
    header: dict[str, Any] = {
        "planar": record.planar,
        "labels": record.labels,
        "scans": record.scans,
        "hypotheses": record.hypotheses,
        "refusals": record.refusals,
        "ties": record.ties,
        "merges": [_merge_to_json(merge) for merge in record.merges.values()],
        "unfinished": _unfinished_to_json(unfinished) if unfinished else None,
    }
    if unfinished:
        tables |= {"open_tracks": unfinished.tracks, "held": unfinished.held}
    arrays = {f"{name}/{column}": data for name, table in tables.items() for column, data in table.columns().items()}
    write_container(path, header, arrays)


def read_map(path: Path) -> tuple[Record, Unfinished | None]:
    """Raises MapFileError."""
    header, arrays = read_container(path)
    try:
        record = Record(
            labels=list(header["labels"]),
            refusals=[(int(one), int(other)) for one, other in header["refusals"]],
            ties=[(int(one), int(other)) for one, other in header["ties"]],
            scans=int(header["scans"]),
            hypotheses=int(header["hypotheses"]),
            planar=bool(header["planar"]),
            merges={merge.hypothesis.id: merge for merge in map(_merge_from_json, header["merges"])},
        )
        for name in ("keyframes", "tracks", "observations"):
            _fill(getattr(record, name), name, arrays)
        check_record(record)
        record.reindex()
        if header["unfinished"] is None:
            return record, None
        unfinished = _unfinished_from_json(header["unfinished"])
        _fill(unfinished.tracks, "open_tracks", arrays)
        _fill(unfinished.held, "held", arrays)
        check_unfinished(record, unfinished.tracks, unfinished.held, unfinished.notes, unfinished.lists)
        return record, unfinished
    except KeyError as error:
        raise MapFileError(f"{path} is damaged: it lacks {error}") from error
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise MapFileError(f"{path} is damaged: {error}") from error


def _fill(table: Table, name: str, arrays: dict[str, np.ndarray]) -> None:
    columns = {column: arrays[f"{name}/{column}"] for column in table.columns()}
    count = len(next(iter(columns.values())))
    for column, data in columns.items():
        fits = data.shape == (count, *table[column].shape[1:]) and data.dtype.kind == table[column].dtype.kind
        require(fits, f"{name}/{column} has the wrong shape or type")
    table.append(count, **columns)


def _merge_to_json(merge: Merge) -> dict[str, Any]:
    hypothesis = merge.hypothesis
    figures = {name: getattr(hypothesis, name) for name in _FIGURES}
    return {
        "id": hypothesis.id,
        "stamp_ns": hypothesis.stamp_ns,
        "tracks": merge.tracks.tolist(),
        "keyframe": merge.keyframe,
        "closure": merge.closure,
        "by_operator": merge.by_operator,
        "pairs": hypothesis.pairs.tolist(),
        "ends": hypothesis.ends.tolist(),
        "older_from_newer": hypothesis.older_from_newer.tolist(),
        "reason": hypothesis.reason,
    } | {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}


def _merge_from_json(entry: dict[str, Any]) -> Merge:
    pairs = np.array(entry["pairs"], np.int64).reshape(-1, 2)
    hypothesis = Hypothesis(
        id=int(entry["id"]),
        stamp_ns=int(entry["stamp_ns"]),
        pairs=pairs,
        ends=_numbers(entry["ends"], (len(pairs), 2, 3)),
        older_from_newer=_numbers(entry["older_from_newer"], (4, 4)),
        status=Status.ACCEPTED,
        reason=str(entry["reason"]),
        **{name: np.nan if entry[name] is None else float(entry[name]) for name in _FIGURES},
    )
    tracks = np.array(entry["tracks"], np.int64).reshape(-1, 2)
    return Merge(hypothesis, tracks, int(entry["keyframe"]), bool(entry["closure"]), bool(entry["by_operator"]))


def _numbers(values: Any, shape: tuple[int, ...]) -> Floats:
    array = np.array(values, float).reshape(shape)
    require(np.isfinite(array).all(), "its header holds a number that is not finite")
    return array


def _unfinished_to_json(unfinished: Unfinished) -> dict[str, Any]:
    return {
        "stamp_ns": int(unfinished.latest.stamp_ns),
        "odom_from_base": unfinished.latest.odom_from_base.tolist(),
        "tracked_from": None if unfinished.tracked_from is None else unfinished.tracked_from.tolist(),
        "notes": [[serial, list(notes.votes.items()), notes.identity] for serial, notes in unfinished.notes.items()],
        "lists": unfinished.lists,
        "stepped_ns": int(unfinished.stepped_ns),
    }


def _unfinished_from_json(entry: dict[str, Any]) -> Unfinished:
    return Unfinished(
        latest=Odometry(int(entry["stamp_ns"]), _numbers(entry["odom_from_base"], (4, 4))),
        tracked_from=None if entry["tracked_from"] is None else _numbers(entry["tracked_from"], (4, 4)),
        notes={
            int(serial): Notes({int(label): int(count) for label, count in votes}, str(identity))
            for serial, votes, identity in entry["notes"]
        },
        lists={name: [int(item) for item in entry["lists"][name]] for name in ("ended", "brief", "backlog")},
        stepped_ns=int(entry["stepped_ns"]),
    )
