"""The map's objects as one table, on which frames and edits work before it is published."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..arrays.geometry import rotated, transform
from ..records import Flags, Floats, Ints
from ..views import Landmarks


@dataclass(frozen=True)
class Listing:
    """n landmarks in any order, those that have gone included."""

    landmarks: Landmarks
    gone: Flags
    uids: Ints
    """Of each one's oldest track, or -1 where the map has forgotten them all."""
    rows: dict[int, int]
    """The landmark that holds the track of each uid."""
    keyframes: Ints
    """The robot's own keyframe that last saw each, or -1."""
    spans: Ints
    """(n, 2) when each was first and last seen, on any scale that rises with time."""
    unique: frozenset[str] = frozenset()
    """The classes that each name one object."""

    def __len__(self) -> int:
        return len(self.gone)

    def taken(self, rows: Ints) -> "Listing":
        """Return these landmarks alone."""
        places = {row: place for place, row in enumerate(rows.tolist())}
        own = {uid: places[row] for uid, row in self.rows.items() if row in places}
        columns = self.gone[rows], self.uids[rows], own, self.keyframes[rows], self.spans[rows]
        return Listing(taken(self.landmarks, rows), *columns, self.unique)

    def followed_by(self, other: "Listing") -> "Listing":
        """Return both in one."""
        return Listing(
            stacked(self.landmarks, other.landmarks),
            np.concatenate([self.gone, other.gone]),
            np.concatenate([self.uids, other.uids]),
            self.rows | {uid: row + len(self) for uid, row in other.rows.items()},
            np.concatenate([self.keyframes, other.keyframes]),
            np.concatenate([self.spans, other.spans]),
            self.unique | other.unique,
        )

    def carried(self, motions: Floats) -> "Listing":
        """Move each landmark by the motion of its keyframe."""
        own, table = motions[self.keyframes], self.landmarks
        moved = replace(
            table,
            positions=transform(own, table.positions),
            covariances=rotated(own[:, :3, :3], table.covariances),
            headings=turned(table.headings, own),
        )
        return replace(self, landmarks=moved)

    def published(self) -> tuple[Landmarks, Landmarks]:
        """Return the landmarks that are present and those that have gone, each by rising id."""
        order = np.argsort(self.landmarks.ids, kind="stable")
        return taken(self.landmarks, order[~self.gone[order]]), taken(self.landmarks, order[self.gone[order]])

    def ids(self) -> dict[int, int]:
        """Return the id of the landmark that holds the track of each uid."""
        ids = self.landmarks.ids.tolist()
        return {uid: ids[row] for uid, row in self.rows.items()}


def turned(headings: Floats, motions: Floats) -> Floats:
    """Return headings as they are after each one's motion."""
    ahead = motions[..., :2, 0] * np.cos(headings)[..., None] + motions[..., :2, 1] * np.sin(headings)[..., None]
    return np.arctan2(ahead[..., 1], ahead[..., 0])


def described(ids: Ints, labels: tuple[str, ...], positions: Floats, **known: Any) -> Landmarks:
    """Return landmarks of which no more is known than this."""
    count = len(ids)
    unknown: dict[str, Any] = {name: np.zeros(count, int) for name in ("detections", "first_seen_ns", "last_seen_ns")}
    unknown |= {
        "covariances": np.zeros((count, 3, 3)),
        "sizes": np.zeros((count, 3)),
        "merged_ids": {},
        "classes": tuple({label: 1.0} for label in labels),
        "headings": np.full(count, np.nan),
        "existence": np.ones(count),
        "names": ((),) * count,
        "pinned": np.zeros(count, bool),
    }
    return Landmarks(ids, labels, positions, **unknown | known)


def taken(landmarks: Landmarks, rows: Ints) -> Landmarks:
    """Return copies of these rows."""
    columns, ids = dict[str, Any](), set(landmarks.ids[rows].tolist())
    for name, column in vars(landmarks).items():
        if isinstance(column, dict):
            columns[name] = {number: entry for number, entry in column.items() if number in ids}
        else:
            columns[name] = tuple(map(column.__getitem__, rows.tolist())) if isinstance(column, tuple) else column[rows]
    return Landmarks(**columns)


def stacked(first: Landmarks, second: Landmarks) -> Landmarks:
    """Return the rows of both."""
    columns = dict[str, Any]()
    for name in (field.name for field in fields(Landmarks)):
        one, other = getattr(first, name), getattr(second, name)
        if isinstance(one, dict):
            columns[name] = one | other
        else:
            columns[name] = one + other if isinstance(one, tuple) else np.concatenate([one, other])
    return Landmarks(**columns)
