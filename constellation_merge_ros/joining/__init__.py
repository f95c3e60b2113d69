"""Joins saved maps by their objects, and by the drives that they have in common."""

import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.geometry import inverse, transform
from ..arrays.stopwatch import Stopwatch
from ..config import Config
from ..engine import Engine
from ..model.edits import without_copies
from ..model.state import MapState
from ..slam import Slam
from ..storage.maps import read_map
from ..views import Status
from .absences import carry_absences
from .concatenation import side_by_side
from .history import SharedHistory, same_keyframes


@dataclass
class _Part:
    """One of the maps, with what the report says of it."""

    state: MapState
    report: dict[str, Any]
    first_keyframe: int = 0
    """No earlier keyframe of the joined map is one of its own."""


def join_maps(paths: Sequence[str | os.PathLike[str]], config: Config) -> tuple[Engine, dict[str, Any]]:
    """An engine that holds the first map and all that could be joined to it, and a report. Raises MapFileError.

    A map may join through another, in whatever order they are given.
    """
    first, *waiting = (_Part(read_map(Path(path))[0], {"map": str(path)}) for path in paths)
    config = _fitted(config, [part.state for part in (first, *waiting)])
    joined, parts = deepcopy(first.state), [first]
    while waiting:
        for part in waiting:
            if (both := _try_joining(joined, part, parts, config)) is not None:
                joined = both
                parts.append(part)
        if len(left := [part for part in waiting if "reason" in part.report]) == len(waiting):
            break
        waiting = left
    for part in parts:
        rows = same_keyframes(joined, part.state, part.first_keyframe)
        carry_absences(part.state, joined, rows, config.detections.max_range)
        _carry_edits(part.state, joined, rows)
        part.report |= _placement(part.state, joined, rows) if part is not first else {}
    report = {"joined": [part.report for part in parts[1:]], "not_joined": [part.report for part in waiting]}
    engine = Engine._from_state(joined, config)
    engine._presenter.follow_objects(now=True)
    return engine, report


def _carry_edits(part: MapState, joined: MapState, rows: np.ndarray) -> None:
    """Add the edits of a part that the joined map already held in full, and so did not take in."""
    kept, poses = np.flatnonzero(rows >= 0), part.keyframes["pose"]
    known = {edit.uids[0]: edit.id for edit in reversed(joined.edits)}
    known |= dict(zip(joined.tracks["uid"].tolist(), joined.tracks["public_id"].tolist(), strict=True))
    edits = []
    for edit in part.edits:
        host = kept[np.abs(kept - edit.keyframe).argmin()]
        if edit.uids[0] not in known:
            known[edit.uids[0]], joined.tracks_made = joined.tracks_made, joined.tracks_made + 1
        pose = inverse(poses[host]) @ poses[edit.keyframe] @ edit.pose
        edits.append(replace(edit, keyframe=int(rows[host]), pose=pose))
    joined.edits = [replace(edit, id=known[edit.uids[0]]) for edit in without_copies([*joined.edits, *edits])]


def _fitted(config: Config, states: list[MapState]) -> Config:
    """The parameters, with the sensor's range and the plane of motion as the maps show them."""
    ranges = np.concatenate([np.linalg.norm(r.calibrated["point"] - r.calibrated["origin"], axis=1) for r in states])
    reach = float(np.clip(np.quantile(ranges, 0.99), 0.1, 1000.0)) if len(ranges) else config.detections.max_range
    return for_joining(config, all(state.planar for state in states), reach)


def for_joining(config: Config, planar: bool, reach: float) -> Config:
    """Return the parameters for searching finished maps: nothing is learnt, and all that is sure is merged."""
    values = {"planar": planar, "detections.max_range": reach, "learning.fixed": ["*"], "merging.mode": "merge"}
    return config.updated(
        values | {"landmarks_file": ""} | dict.fromkeys(("localization_only", "follow_map_frame", "paused"), False)
    )


def _try_joining(first: MapState, part: _Part, earlier: list[_Part], config: Config) -> MapState | None:
    """Return the joined map, or else put the reason into the part's report."""
    second = part.state
    if not len(first.tracks) or not len(second.tracks):
        part.report["reason"] = "it has no landmarks" if len(first.tracks) else "the first map has no landmarks"
        return None
    shared = SharedHistory(first, second)
    figures = {"pairs": shared.landmarks, "evidence": 0.0, "shared_keyframes": shared.keyframes}
    if shared.holds_second():
        both = first
    elif shared.holds_first():
        both = deepcopy(second)
        for other in earlier:
            other.first_keyframe = 0
    else:
        both = side_by_side(first, second)
        shared.count_once(both)
        if reason := _merge_across(both, len(first.keyframes), config):
            part.report["reason"] = reason
            return None
        part.first_keyframe = 0 if shared.keyframes else len(first.keyframes)
        figures |= _evidence(both, len(first.tracks))
    part.report = {"map": part.report["map"]} | figures
    return both


def _merge_across(both: MapState, second_from: int, config: Config) -> str:
    """Merge the keyframes from this one on with the rest. Returns why that failed, if it did."""
    slam = Slam(both, config, Stopwatch())
    for _ in range(2):  # The second pass merges the stretches that the first went by before the maps were joined.
        slam.review(second_from)
        if (both.components()[second_from:] != 0).all():
            doubts = [one for one in both.recent.values() if one.status is Status.WAITING]
            best = max(doubts, key=lambda hypothesis: hypothesis.evidence, default=None)
            return best.reason if best else "no constellation of its objects is in the other maps"
    slam.estimator.polish()
    both.recent.clear()
    both.found_at.clear()
    return ""


def _evidence(state: MapState, first_tracks: int) -> dict[str, Any]:
    across = [m for m in state.merges.values() if np.diff(m.tracks >= first_tracks, axis=1).any()]
    shared = sum(members[0] < first_tracks <= members[-1] for members in state.members.values())
    return {"pairs": shared, "evidence": max((merge.hypothesis.evidence for merge in across), default=0.0)}


def _placement(part: MapState, joined: MapState, rows: np.ndarray) -> dict[str, Any]:
    """Joining bends each map a little, so its frame is placed by the middle of its path."""
    kept = np.flatnonzero(rows >= 0)
    before = part.keyframes["pose"][middle := kept[len(kept) // 2]]
    first_from_map = joined.keyframes["pose"][rows[middle]] @ inverse(before)
    place = transform(first_from_map, before[:3, 3])
    return {
        "first_from_map": first_from_map.tolist(),
        "middle": place.tolist(),
        "offset": (place - before[:3, 3]).tolist(),
    }
