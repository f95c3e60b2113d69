"""Brings the contents of a map from an earlier release to the present format, one version at a time."""

import math
from typing import Any

import numpy as np

from ..arrays.geometry import EYE, assemble, lengths
from ..model import tables
from ..model.state import LOCAL_MAP_RADIUS
from ..objects.motion import STOOD

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
_POINTS, _BOXES = 0, 1


def migrate(header: Header, arrays: Arrays) -> None:
    """In place. Raises KeyError, IndexError, TypeError or ValueError for damaged contents."""
    for step in _STEPS[header["version"] - 1 :]:
        step(header, arrays)
    optional = {f"fixes/{name}": column for name, column in tables.fixes().columns().items()}
    arrays |= optional | {"keyframes/run_uid": np.zeros(len(arrays["keyframes/id"]), np.int64)} | arrays


def _from_version_1(header: Header, arrays: Arrays) -> None:
    """It knew no bias, no tuning and no tentative tracks, and kept only the winner of each track's votes."""
    stamps_ns, labels = arrays["keyframes/stamp_ns"], arrays["tracks/label"]
    arrays["keyframes/seconds"] = np.diff(stamps_ns, prepend=stamps_ns[:1]).clip(min=0) * 1e-9
    arrays["keyframes/sensor_noise"] = np.ones(len(stamps_ns))
    arrays["tracks/confirmed"] = np.ones(len(labels), bool)
    arrays["keyframes/judged"], arrays["tracks/absence"] = np.zeros(len(stamps_ns), bool), np.zeros(len(labels))
    arrays["votes/track"], arrays["votes/label"] = np.arange(len(labels)), labels
    arrays["votes/count"] = arrays["tracks/detections"].clip(min=1)
    header |= {"bias": {}, "strays": len(labels), "mounts": [], "near_faces": [], "unique": [], "anchors": []}
    header["tuning"] = {name: [] for name in ("changes", "measured", "variances", "sensors")}
    header["tuning"] |= {"slow": 0.0, "changed_at": 0, "settled": False, "due_at": 0}
    if header["unfinished"] is not None:
        arrays["open_tracks/first_ns"] = arrays["open_tracks/seen_ns"]
        header["unfinished"] |= {"moving_seconds": 0.0, "stuck_ns": None}


def _from_version_2(header: Header, arrays: Arrays) -> None:
    """It held corrected steps and observations in place of measurements. They stay as they are, for good."""
    if "forgotten" not in header:
        _with_nothing_forgotten(header, arrays)
    count, (forgotten_tracks, header["forgotten_closures"]) = len(arrays["keyframes/run"]), header["forgotten"]
    arrays["keyframes/id"] = np.cumsum(arrays["keyframes/skipped"] + 1) - 1
    arrays["tracks/public_id"] = arrays["tracks/id"]
    firsts = zip(arrays["tracks/first_ns"].tolist(), arrays["tracks/public_id"][:, None], strict=True)
    arrays["tracks/uid"] = np.array([tables.uid_of(*first) for first in firsts], np.int64)
    arrays["tracks/id"] = forgotten_tracks + np.arange(len(arrays["tracks/public_id"]))
    header |= {"tracks_made": forgotten_tracks + len(arrays["tracks/id"]), "scans_made": header["scans"]}
    header |= {"unmerged": [], "links": header["ties"], "motions": []}
    for name, value in (("doubt", 0.0), ("motion", STOOD)):
        arrays[f"tracks/{name}"] = np.full(len(arrays["tracks/id"]), value)
    arrays["keyframes/measured"], arrays["keyframes/local_map"] = np.zeros(count, bool), _local_maps(arrays)
    arrays["keyframes/folded"], arrays["keyframes/slack"] = arrays["keyframes/step"], arrays["keyframes/step_variances"]
    shares, arrays["keyframes/calibration"] = np.unique(arrays["keyframes/sensor_noise"], return_inverse=True)
    header["calibrations"] = [
        [key, [0.0] * 6, [1.0] * 3, header["planar"], share, []] for key, share in enumerate(shares.tolist())
    ]
    _with_scans(arrays, ("observations", "held")[: 1 + (header["unfinished"] is not None)])
    _with_sensors(header, int(arrays["keyframes/id"].max(initial=0)), int(arrays["keyframes/skipped"].sum()))
    if header["unfinished"] is not None:
        _with_ids(header["unfinished"], arrays)
        header["unfinished"]["longest_ghost"] = 0
        arrays["open_tracks/motion"] = np.zeros(len(arrays["open_tracks/box"]))
        arrays |= {f"open_tracks/first_{name}": arrays[f"open_tracks/{name}"] for name in ("mean", "covariance")}


def _with_nothing_forgotten(header: Header, arrays: Arrays) -> None:
    stamps_ns, first = arrays["keyframes/stamp_ns"], arrays["tracks/first"]
    arrays["keyframes/skipped"], header["forgotten"] = np.zeros(len(stamps_ns), int), [0, 0]
    arrays["tracks/id"], arrays["tracks/absorbed"] = np.arange(len(first)), np.zeros(len(first), int)
    arrays["tracks/first_ns"] = stamps_ns.take(first, mode="clip")
    arrays |= {f"departed/{name}": column for name, column in tables.departed().columns().items()}


def _local_maps(arrays: Arrays) -> np.ndarray:
    """Divide the keyframes as the front end would have."""
    ranges = lengths(arrays["observations/point"] - arrays["observations/origin"])
    radius = LOCAL_MAP_RADIUS * (np.quantile(ranges, 0.99) if len(ranges) else np.inf)
    runs, places = arrays["keyframes/run"], arrays["keyframes/pose"][:, :3, 3]
    starts, key = np.zeros(len(runs), int), 0
    for row in range(len(runs)):
        if runs[row] != runs[key] or math.dist(places[row], places[key]) > radius:
            starts[key := row] = 1
    return np.cumsum(starts)


def _with_scans(arrays: Arrays, names: tuple[str, ...]) -> None:
    """Take each corrected observation as that of a sensor on the keyframe's axes which states its own covariance."""
    numbers, origins, rays, keyframes = (
        np.concatenate([arrays[f"{name}/{column}"] for name in names])
        for column in ("scan", "origin", "ray", "keyframe")
    )
    ids, firsts = np.unique(numbers, return_index=True)
    scans, seen_from = tables.scans(), keyframes[firsts]
    scans.append(
        len(ids), id=ids, sensor=-1, model=np.where(rays[firsts], _BOXES, _POINTS), focal_length=1.0,
        keyframe=arrays["keyframes/id"][seen_from], calibration=arrays["keyframes/calibration"][seen_from],
        base_from_sensor=assemble(np.tile(EYE, (len(ids), 1, 1)), origins[firsts]), keyframe_from_base=np.eye(4),
    )  # fmt: skip
    arrays |= {f"scans/{column}": data for column, data in scans.columns().items()}
    for name in names:
        arms = arrays[f"{name}/point"] - origins[firsts][ids.searchsorted(arrays[f"{name}/scan"])]
        depths = np.maximum(lengths(arms), 1e-6)
        scales, count = np.where(arrays[f"{name}/ray"], depths, 1.0)[:, None], len(arms)
        arrays[f"{name}/detected"], arrays[f"{name}/depth"] = arms / scales, depths
        arrays[f"{name}/stated"] = arrays[f"{name}/covariance"] / scales[..., None] ** 2
        arrays[f"{name}/size"] = arrays[f"{name}/folded"] = np.zeros((count, 3))
        arrays[f"{name}/score"], arrays[f"{name}/orientation"] = np.full(count, np.nan), np.full((count, 4), np.nan)


def _with_sensors(header: Header, last_keyframe: int, forgotten: int) -> None:
    """Keep what was learnt of the robot. Further learning goes by the keyframes that follow."""
    noted = {(kind, sensor): value for kind, sensor, value in header["tuning"].pop("sensors")}
    header["sensors"] = [
        [name, [*mount, 0.0], int(("focal_length", name) in noted), noted.get(("focal_length", name), 0.0),
         ("covariances", name) in noted, [0.0] * 3]
        for name, mount in header["mounts"]
    ]  # fmt: skip
    header["bias"] |= {"since": last_keyframe, "learnt_at": header["bias"].get("learnt_at", 0) + forgotten}
    header["tuning"]["due_at"] += forgotten


def _with_ids(run: Header, arrays: Arrays) -> None:
    """The open run knew keyframes and tracks by their rows."""
    keyframes, tracks = (np.append(arrays[f"{name}/id"], -1) for name in ("keyframes", "tracks"))
    for name, ids in (("open_tracks/track", tracks), ("open_tracks/keyframe", keyframes), ("held/keyframe", keyframes)):
        arrays[name] = ids[arrays[name]]
    for name, ids in (("ended", tracks), ("brief", tracks), ("backlog", keyframes)):
        run["lists"][name] = ids[run["lists"][name]].tolist()


_STEPS = (_from_version_1, _from_version_2)
