"""A submap sums up some consecutive keyframes: a few nodes along the path, and the landmarks as each node saw them.

Its means are its robot's best estimate, and its covariances those of the measurements that it stands for. It holds
nothing but relative poses, so a loop closure elsewhere leaves it as it is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays.geometry import assemble, lengths, rotations_of, transform, transposed
from ..records import Flags, Floats, Ints
from ..storage.checks import require

_LARGEST = 1e8
_LOWER = np.tril_indices(3)
_COLUMNS = {
    "keyframes": "n", "stamps_ns": "n", "travels": "n", "variances": "n2", "uids": "m", "unique": "m", "first_ns": "m",
    "sizes": "m3", "headings": "m", "view_variances": "m", "detections": "m", "existence": "m", "aliases": "a2",
    "observed": "o2", "points": "o3",
}  # fmt: skip
"""The shapes of the columns that are sent as they are."""
_WHOLE = ("keyframes", "stamps_ns", "uids", "unique", "first_ns", "detections", "aliases", "observed")
_DIGITS = {"shifts": 6, "turns": 5, "points": 4}
_UNKNOWN = {"variances": np.inf, "headings": np.nan}


@dataclass(frozen=True)
class Submap:
    """n nodes, m landmarks and o observations."""

    run: int
    """The uid of the run that it is part of."""
    keyframes: Ints
    """The id of each node's keyframe."""
    stamps_ns: Ints
    travels: Floats
    steps: Floats
    variances: Floats
    """From the node before, which may be another submap's: the travel, the motion, and its (n, 2) variances."""
    uids: Ints
    labels: tuple[str, ...]
    unique: Flags
    first_ns: Ints
    sizes: Floats
    headings: Floats
    """In the first node's frame."""
    view_variances: Floats
    detections: Ints
    """Of each landmark's tracks that began here."""
    existence: Floats
    aliases: Ints
    """(a, 2) the uid of such a track, and its landmark's row."""
    observed: Ints
    """(o, 2) a node's row and a landmark's, sorted."""
    points: Floats
    covariances: Floats
    """In the node's frame."""

    def poses(self) -> Floats:
        """Return each node's pose in the frame of the node before the first."""
        poses = self.steps.copy()
        for row in range(1, len(poses)):
            poses[row] = poses[row - 1] @ poses[row]
        return poses

    def is_like(self, other: "Submap", tolerance: float, reach: float) -> bool:
        """Say whether the two hold the same things, and at the same places to within a distance."""
        names = "keyframes", "uids", "labels", "aliases", "observed"
        if self.run != other.run or not all(np.array_equal(getattr(self, one), getattr(other, one)) for one in names):
            return False
        mine, theirs = (
            np.vstack([transform(poses[one.observed[:, 0]], one.points), transform(poses[-1], 4.0 * reach * np.eye(3))])
            for one, poses in ((self, self.poses()), (other, other.poses()))
        )
        return bool(lengths(mine - theirs).max() <= tolerance)


def submap_to_json(submap: Submap) -> dict[str, Any]:
    """Return its columns as flat lists. A covariance goes as its Cholesky factor, which rounding leaves valid."""
    entry = {name: getattr(submap, name) for name in _COLUMNS}
    entry |= {"turns": Rotation.from_matrix(submap.steps[:, :3, :3]).as_rotvec(), "shifts": submap.steps[:, :3, 3]}
    entry["roots"] = np.linalg.cholesky(submap.covariances)[:, _LOWER[0], _LOWER[1]]
    for name, column in entry.items():
        digits = _DIGITS.get(name, 3)
        values = column.astype(np.int64).ravel().tolist() if name in _WHOLE else column.ravel().tolist()
        entry[name] = (
            values if name in _WHOLE else [float(f"{x:.{digits}g}") if np.isfinite(x) else None for x in values]
        )
    return entry | {"run": submap.run, "labels": submap.labels}


def submap_from_json(entry: dict[str, Any]) -> Submap:
    """Raises one of wire.DAMAGE."""
    counts = {"n": len(entry["keyframes"]), "m": len(entry["uids"]), "2": 2, "3": 3, "6": 6}
    counts |= {"a": len(entry["aliases"]) // 2, "o": len(entry["observed"]) // 2}
    columns: dict[str, Any] = {}
    for name, shape in (_COLUMNS | {"turns": "n3", "shifts": "n3", "roots": "o6"}).items():
        column = np.array(entry[name], np.int64 if name in _WHOLE else float).reshape([counts[axis] for axis in shape])
        sound = (
            (column >= 0) if name in _WHOLE else (np.abs(column) < _LARGEST) | (np.isnan(column) & (name in _UNKNOWN))
        )
        require(sound.all(), f"its {name} hold an impossible number")
        columns[name] = np.where(np.isnan(column), _UNKNOWN[name], column) if name in _UNKNOWN else column
    roots = np.zeros((counts["o"], 3, 3))
    roots[:, _LOWER[0], _LOWER[1]] = columns.pop("roots")
    steps = assemble(rotations_of(columns.pop("turns")), columns.pop("shifts"))
    labels, columns["unique"] = tuple(entry["labels"]), columns["unique"] > 0
    submap = Submap(int(entry["run"]), steps=steps, labels=labels, covariances=roots @ transposed(roots), **columns)
    _check(submap)
    return submap


def _check(submap: Submap) -> None:
    nodes, landmarks = submap.observed.T
    require(len(submap.keyframes) > 0 and (np.diff(submap.keyframes) > 0).all(), "its nodes are out of order")
    require(
        len(submap.labels) == len(submap.uids) and all(isinstance(one, str) for one in submap.labels),
        "a class is not text",
    )
    within = (nodes < len(submap.keyframes)).all() and (
        np.append(landmarks, submap.aliases[:, 1]) < len(submap.uids)
    ).all()
    require(
        within and len(set(landmarks.tolist())) == len(set(submap.uids.tolist())) == len(submap.uids),
        "it refers to what it does not hold",
    )
    require((np.diff(nodes * len(submap.uids) + landmarks) > 0).all(), "its observations are out of order")
    variances = np.linalg.eigvalsh(submap.covariances)
    positive = all(
        (one >= 0.0).all()
        for one in (submap.variances, submap.view_variances, submap.travels, submap.sizes, submap.existence)
    )
    sound = (variances[:, 0] > 1e-12 * np.maximum(variances[:, 2], 1.0)).all() and np.isfinite(
        submap.variances[1:]
    ).all()
    require(positive and sound, "it holds an impossible variance")
