"""Joins saved maps by their objects alone."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .arrays.geometry import inverse
from .config import Config
from .engine import Engine
from .engine.method import Method
from .engine.stopwatch import Stopwatch
from .mapping.state import RUN_GAP, MapState
from .storage.maps import read_map
from .views import Status


def join_maps(paths: Sequence[str | os.PathLike[str]], config: Config) -> tuple[Engine, dict[str, Any]]:
    """An engine that holds the first map and all that could be joined to it, and a report. Raises MapFileError.

    A map may join through another, in whatever order they are given.
    """
    waiting = [(str(path), read_map(Path(path))[0]) for path in paths]
    config = _fitted(config, [state for _, state in waiting])
    name, joined = waiting.pop(0)
    starts: list[tuple[dict[str, Any], int, np.ndarray]] = []
    reasons: dict[str, str] = {}
    gained = True
    while gained:
        gained = False
        for name, state in list(waiting):
            both, reasons[name] = _try_joining(joined, state, config)
            if both is not None:
                entry = {"map": name} | _evidence(both, len(joined.tracks))
                starts.append((entry, len(joined.keyframes), state.keyframes["pose"]))
                waiting = [other for other in waiting if other[1] is not state]
                joined, gained = both, True
    for entry, start, poses in starts:
        # Joining bends each map a little, so its frame is placed by the middle of its path.
        middle = len(poses) // 2
        entry["first_from_map"] = (joined.keyframes["pose"][start + middle] @ inverse(poses[middle])).tolist()
    report = {
        "joined": [entry for entry, _, _ in starts],
        "not_joined": [{"map": name, "reason": reasons[name]} for name, _ in waiting],
    }
    return Engine._from_state(joined, config), report


def _fitted(config: Config, states: list[MapState]) -> Config:
    """The parameters, with the sensor's range and the plane of motion as the maps show them."""
    ranges = np.concatenate(
        [np.linalg.norm(r.observations["point"] - r.observations["origin"], axis=1) for r in states]
    )
    values: dict[str, Any] = {"planar": all(state.planar for state in states), "localization_only": False}
    values["learning.fixed"], values["landmarks_file"] = ["*"], ""
    if len(ranges):
        values["detections.max_range"] = float(np.clip(np.quantile(ranges, 0.99), 0.1, 1000.0))
    return config.updated(values | {"merging.mode": "merge"})


def _try_joining(first: MapState, second: MapState, config: Config) -> tuple[MapState | None, str]:
    if not len(first.tracks) or not len(second.tracks):
        return None, "it has no landmarks" if len(first.tracks) else "the first map has no landmarks"
    both = _side_by_side(first, second, config.planar)
    method = Method(both, config, Stopwatch())
    for _ in range(2):  # The second pass merges the stretches that the first went by before the maps were joined.
        method.review(len(first.keyframes))
        if (both.pieces()[len(first.keyframes) :] != 0).all():
            doubts = [one for one in method.hypotheses.recent.values() if one.status is Status.WAITING]
            best = max(doubts, key=lambda hypothesis: hypothesis.evidence, default=None)
            return None, best.reason if best else "no constellation of its objects is in the other maps"
    method.estimator.polish()
    return both, ""


def _evidence(state: MapState, first_tracks: int) -> dict[str, Any]:
    across = [m for m in state.merges.values() if np.diff(m.tracks >= first_tracks, axis=1).any()]
    shared = sum(members[0] < first_tracks <= members[-1] for members in state.members.values())
    return {"pairs": shared, "evidence": max(merge.hypothesis.evidence for merge in across)}


def _side_by_side(first: MapState, second: MapState, planar: bool) -> MapState:
    """One state that holds both, as pieces of their own."""
    both = MapState(planar=planar)
    for part in (first, second):
        keyframes, tracks, observations = (
            table.columns() for table in (part.keyframes, part.tracks, part.observations)
        )
        frame, track, number = len(both.keyframes), len(both.tracks), both.hypotheses
        run, travel = (both.keyframes["run"][-1] + 1, both.keyframes["travel"][-1] + RUN_GAP) if frame else (0, 0.0)
        labels = np.array([both.label_number(label) for label in part.labels])
        keyframes |= {"run": keyframes["run"] + run, "travel": keyframes["travel"] + travel}
        tracks |= {name: tracks[name] + frame for name in ("first", "last", "nearest")}
        tracks |= {"label": labels[tracks["label"]], "open": np.zeros(len(part.tracks), bool)}
        departed, named = part.departed.columns(), track + both.forgotten_tracks
        tracks["id"] = tracks["id"] + named
        departed |= {"id": departed["id"] + named, "keyframe": departed["keyframe"] + frame}
        both.departed.append(len(part.departed), **departed | {"label": labels[departed["label"]]})
        observations |= {
            name: observations[name] + shift
            for name, shift in (("track", track), ("keyframe", frame), ("scan", both.scans))
        }
        observations["sensor"] = np.full(len(part.observations), -1)
        both.near_faces = {int(labels[label]): face for label, face in part.near_faces.items()} | both.near_faces
        both.unique.update(labels[list(part.unique)].tolist())
        # Two maps may have been tied to different surveys.
        both.anchors = both.anchors or {own + track: anchor for own, anchor in part.anchors.items()}
        both.keyframes.append(len(part.keyframes), **keyframes)
        both.tracks.append(len(part.tracks), **tracks)
        both.observations.append(len(part.observations), **observations)
        for own, votes in part.votes.items():
            both.votes[own + track] = {int(labels[label]): count for label, count in votes.items()}
        for merge in part.merges.values():
            hypothesis = replace(
                merge.hypothesis, id=merge.hypothesis.id + number, pairs=merge.hypothesis.pairs + track
            )
            moved = replace(merge, hypothesis=hypothesis, tracks=merge.tracks + track, keyframe=merge.keyframe + frame)
            both.merges[hypothesis.id] = moved
        both.refusals += [(one + track, other + track) for one, other in part.refusals]
        both.ties += [(one + frame, other + frame) for one, other in part.ties]
        both.scans += part.scans
        both.forgotten_tracks += part.forgotten_tracks
        both.forgotten_closures += part.forgotten_closures
        both.strays += part.strays
        both.hypotheses += part.hypotheses
    both.reindex()
    return both
