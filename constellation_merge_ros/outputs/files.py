"""The files that `replay` and `merge` write."""

import csv
import glob
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.geometry import quaternion_of
from ..errors import UserError
from ..records import Floats, Ints
from ..scratch import Scratch, clear_dead
from ..views import Landmarks, Progress
from .shapes import existence_of, headings_of
from .text import csv_label

BAG_NAME = "output"
_SCRATCH = ".writing-"
_ROWS_AT_ONCE = 10_000
_BAG_FILES = {"metadata.yaml", f"{BAG_NAME}.mcap", f"{BAG_NAME}.db3"}
_FILES = (
    "trajectory.tum",
    "live.tum",
    "status.csv",
    "landmarks.csv",
    "associations.csv",
    "summary.json",
    "map.png",
    "map.cmap",
    "gone.csv",
    "robot.yaml",
    "report.png",
)
_LANDMARK_COLUMNS = (
    "id,class,x,y,z,cov_xx,cov_xy,cov_xz,cov_yy,cov_yz,cov_zz,size_x,size_y,size_z,detections,tracks,classes,"
    "first_seen,last_seen,heading,existence,name,pinned"
)


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """A scratch directory, whose files replace the earlier results in `out` once all are written.

    What a killed run left in `out` is cleared. If it holds a finished map, it counts as an earlier result, and stays
    until this run has replaced those.

    Raises UserError: at once where `out` cannot be written, and for an OSError inside the block.
    """
    new = not os.path.lexists(out)
    try:
        _check_replaceable(out)
        out.mkdir(parents=True, exist_ok=True)
        clear_dead(out, _SCRATCH, may_go=lambda dead: not (dead / "map.cmap").exists())
        with Scratch(out, _SCRATCH) as scratch:
            yield scratch
            _publish(scratch, out)
        clear_dead(out, _SCRATCH)
    except OSError as error:
        raise UserError(f"cannot write to {out}: {error.strerror or error}") from error
    finally:
        if new:
            with suppress(OSError):
                out.rmdir()  # succeeds only where the run failed and left it empty


@contextmanager
def writing(out: Path) -> Iterator[Path]:
    """The path of a draft, which replaces `out` once it is written, as do any files beside it. Raises UserError."""
    try:
        with Scratch(out.parent, f".{out.name}.", ".partial") as scratch:
            yield scratch / out.name
            for file in sorted(scratch.glob(f"{glob.escape(out.stem)}.*"), key=lambda file: file.name == out.name):
                file.replace(out.with_name(file.name))
    except OSError as error:
        raise UserError(f"cannot write {out}: {error.strerror or error}") from error


def _check_replaceable(out: Path) -> None:
    if os.path.lexists(out) and not out.is_dir():
        raise UserError(f"{out} is not a directory; choose another --out")
    bag = out / BAG_NAME
    in_the_way = [out / name for name in _FILES if (out / name).is_dir()]
    if os.path.lexists(bag) and not (bag.is_dir() and {path.name for path in bag.iterdir()} <= _BAG_FILES):
        in_the_way.append(bag)
    if in_the_way:
        raise UserError(f"{in_the_way[0]} exists and is not an earlier result; move it or choose another --out")


def _publish(scratch: Path, out: Path) -> None:
    """Results that this run did not write go as well, so that the directory never mixes two runs."""
    if os.path.lexists(out / BAG_NAME):
        (out / BAG_NAME).rename(scratch / "earlier")
    for name in (BAG_NAME, *_FILES):
        if (scratch / name).exists():
            (scratch / name).replace(out / name)
        else:
            (out / name).unlink(missing_ok=True)


def write_trajectory(path: Path, stamps_ns: Ints, map_from_base: Floats) -> None:
    """TUM format, with every digit of the stamps."""
    rows = np.column_stack([*np.divmod(stamps_ns, 10**9), map_from_base[:, :3, 3], quaternion_of(map_from_base)])
    np.savetxt(path, rows, "%d.%09d" + " %.6f" * 3 + " %.9f" * 4)


def write_landmarks(path: Path, landmarks: Landmarks) -> None:
    """One row a landmark. A cell is empty where its value is unknown."""
    estimates = np.column_stack([headings_of(landmarks), existence_of(landmarks)])
    rows, columns = np.triu_indices(3)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_LANDMARK_COLUMNS.split(","))
        for k, landmark_id in enumerate(landmarks.ids.tolist()):
            position = [f"{value:.6f}" for value in landmarks.positions[k]]
            shape = [f"{value:.6g}" for value in (*landmarks.covariances[k, rows, columns], *landmarks.sizes[k])]
            tracks = landmarks.track_count(landmark_id)
            stamps = (*landmarks.first_seen_ns[k : k + 1], *landmarks.last_seen_ns[k : k + 1])
            seen = ["{}.{:09d}".format(*divmod(int(stamp_ns), 10**9)) for stamp_ns in stamps]
            counts = landmarks.detections[k], tracks, _classes(landmarks, k)
            last = [f"{value:.6g}" if np.isfinite(value) else "" for value in estimates[k]]
            label = csv_label(landmarks.labels[k])
            edits = csv_label(landmarks.name_of(k)), int(landmarks.pinned[k : k + 1].any())
            writer.writerow([landmark_id, label, *position, *shape, *counts, *(seen or ["", ""]), *last, *edits])


def _classes(landmarks: Landmarks, row: int) -> str:
    shares = sorted(landmarks.classes[row].items(), key=lambda share: -share[1]) if landmarks.classes else []
    return csv_label("|".join(f"{label}:{share:.3g}" for label, share in shares))


def write_associations(path: Path, associations: Ints) -> None:
    """One row a detection that ended in a landmark."""
    with path.open("w") as file:
        file.write("stamp_ns,index,track_id,landmark_id\n")
        for start in range(0, len(associations), _ROWS_AT_ONCE):
            rows = associations[start : start + _ROWS_AT_ONCE]
            file.write("%d,%d,%d,%d\n" * len(rows) % tuple(rows.ravel().tolist()))


def map_figures(progress: Progress) -> dict[str, Any]:
    """The counts that open every summary."""
    names = (
        "keyframes",
        "forgotten_keyframes",
        "landmarks",
        "merges",
        "constellation_merges",
        "searches_cut_short",
        "recoveries",
        "slips",
        "carries",
    )
    return {name: int(getattr(progress, name)) for name in names}


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    """Strict JSON: a figure that is not finite is null."""
    path.write_text(json.dumps(_finite(summary), indent=2) + "\n", encoding="utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
