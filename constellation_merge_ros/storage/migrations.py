"""Brings the contents of a map from an earlier release to the present format, one version at a time."""

import math
from typing import Any

import numpy as np

from ..model.state import LOCAL_MAP_RADIUS, MapState


def migrate(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """In place. Raises KeyError, IndexError, TypeError or ValueError for damaged contents."""
    for step in _STEPS[header["version"] - 1 :]:
        step(header, arrays)


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """It was planar as a whole or not at all, had no local maps, and kept no open hypotheses."""
    if "forgotten" not in header:
        _with_nothing_forgotten(header, arrays)
    arrays["keyframes/planar"] = np.full(len(arrays["keyframes/run"]), bool(header["planar"]))
    arrays["keyframes/local_map"], header["unmerged"] = _local_maps(arrays), []


def _local_maps(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Divide the keyframes as the front end would have."""
    ranges = np.linalg.norm(arrays["observations/point"] - arrays["observations/origin"], axis=1)
    radius = LOCAL_MAP_RADIUS * (np.quantile(ranges, 0.99) if len(ranges) else np.inf)
    runs, places = arrays["keyframes/run"], arrays["keyframes/pose"][:, :3, 3]
    starts, key = np.zeros(len(runs), int), 0
    for row in range(len(runs)):
        if runs[row] != runs[key] or math.dist(places[row], places[key]) > radius:
            starts[key := row] = 1
    return np.cumsum(starts)


def _with_nothing_forgotten(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    stamps_ns, first = arrays["keyframes/stamp_ns"], arrays["tracks/first"]
    arrays["keyframes/skipped"], arrays["keyframes/folded"] = (
        np.zeros(len(stamps_ns), int),
        np.zeros((len(stamps_ns), 6)),
    )
    arrays["tracks/id"], arrays["tracks/absorbed"] = np.arange(len(first)), np.zeros(len(first), int)
    arrays["tracks/first_ns"] = stamps_ns.take(first, mode="clip")
    arrays |= {f"departed/{name}": column for name, column in MapState().departed.columns().items()}
    header["forgotten"] = [0, 0]


def _from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """It knew no bias, no tuning and no glimpses, and kept only the winner of each track's votes."""
    stamps_ns, labels = arrays["keyframes/stamp_ns"], arrays["tracks/label"]
    arrays["keyframes/seconds"] = np.diff(stamps_ns, prepend=stamps_ns[:1]).clip(min=0) * 1e-9
    arrays["keyframes/sensor_noise"] = np.ones(len(stamps_ns))
    arrays["tracks/confirmed"] = np.ones(len(labels), bool)
    arrays["keyframes/judged"], arrays["tracks/absence"] = np.zeros(len(stamps_ns), bool), np.zeros(len(labels))
    arrays["votes/track"], arrays["votes/label"] = np.arange(len(labels)), labels
    arrays["votes/count"] = arrays["tracks/detections"].clip(min=1)
    header |= {"bias": {"since": max(len(stamps_ns) - 1, 0)}, "strays": len(labels), "mounts": [], "near_faces": []}
    header |= {"unique": [], "anchors": []}
    header["tuning"] = {name: [] for name in ("changes", "measured", "variances", "sensors")}
    header["tuning"] |= {"slow": 0.0, "changed_at": 0, "settled": False, "due_at": 0}
    for table in ("observations", "held")[: 1 + (header["unfinished"] is not None)]:
        count = len(arrays[f"{table}/ray"])
        arrays[f"{table}/sensor"], arrays[f"{table}/velocity"] = np.full(count, -1), np.zeros((count, 2, 3))
    if header["unfinished"] is not None:
        arrays["open_tracks/first_ns"] = arrays["open_tracks/seen_ns"]
        header["unfinished"] |= {"moving_seconds": 0.0, "stuck_ns": None}


_STEPS = (_from_version_1, _from_version_2)
