"""A share is all that one robot contributes: its submaps, its matches, and its operators' edits and verdicts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..model.edits import Edit
from ..model.state import Anchor
from ..records import Floats
from ..storage.checks import are_poses, numbers, require
from ..storage.edits import edit_from_json, edit_to_json
from ..views import Status
from .matches import Match, match_from_json, match_to_json
from .submaps import Submap, submap_from_json
from .wire import Author, digest_of, packed, unpacked

SURVEYED, SAVED, NEW = range(3)
"""Of the robots that are joined, one of the lowest rank gives the frame."""
_MAX_PARTS, _MAX_NODES, _NOTES_PER_PART = 8192, 200_000, 48


@dataclass(frozen=True)
class Notes:
    """What a robot says beside its submaps."""

    matches: list[Match] = field(default_factory=list)
    verdicts: list[tuple[int, int, Status]] = field(default_factory=list)
    """A hypothesis's id, a stamp, and what an operator said."""
    edits: list[tuple[int, Edit]] = field(default_factory=list)
    """Each with a run's uid. Its keyframe is the id of a node of that run."""
    gone: list[tuple[int, int]] = field(default_factory=list)
    """A landmark's uid, and when it was last missed."""
    anchors: list[tuple[int, Anchor]] = field(default_factory=list)


def _anchor(uid: Any, position: Any, sigmas: Any, pin: Any) -> tuple[int, Anchor]:
    anchor = Anchor(tuple(numbers(position, (3,)).tolist()), tuple(numbers(sigmas, (3,)).tolist()), bool(pin))
    require(min(anchor.sigmas) > 0.0, "it holds an impossible anchor")
    return int(uid), anchor


_CODECS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "matches": (match_to_json, match_from_json),
    "verdicts": (lambda one: [*one[:2], one[2].value], lambda one: (int(one[0]), int(one[1]), Status(one[2]))),
    "edits": (lambda one: [one[0], edit_to_json(one[1])], lambda one: (int(one[0]), edit_from_json(one[1]))),
    "gone": (list, lambda one: (int(one[0]), int(np.int64(one[1])))),
    "anchors": (lambda one: [one[0], *vars(one[1]).values()], lambda one: _anchor(*one)),
}


@dataclass(frozen=True)
class Run:
    """One unbroken drive of a share."""

    uid: int
    origin: Floats
    """Its first node's pose in its robot's own frame."""
    submaps: list[Submap]

    @cached_property
    def keyframes(self) -> list[int]:
        """The id of each node."""
        return [number for submap in self.submaps for number in submap.keyframes.tolist()]

    @cached_property
    def poses(self) -> Floats:
        """Each node's pose in that frame."""
        poses = [self.origin]
        for step in np.concatenate([submap.steps for submap in self.submaps])[1:]:
            poses.append(poses[-1] @ step)
        return np.array(poses)


@dataclass(frozen=True)
class Share:
    """One whole version."""

    author: Author
    rank: int
    planar: bool
    reach: float
    runs: list[Run]
    notes: Notes


def written(
    facts: Mapping[str, Any], origins: Mapping[int, Floats], submaps: Sequence[bytes], notes: Notes
) -> tuple[bytes, list[bytes]]:
    """Return a manifest and its parts. Notes go in short lists, so that a new one makes little be sent again."""
    parts: dict[str, list[bytes]] = {"submaps": list(submaps)}
    for name, entries in vars(notes).items():
        starts = range(0, len(entries), _NOTES_PER_PART)
        parts[name] = [packed([name, list(map(_CODECS[name][0], entries[at : at + _NOTES_PER_PART]))]) for at in starts]
    manifest = {name: list(map(digest_of, own)) for name, own in parts.items()} | dict(facts)
    manifest["origins"] = [[run, pose.round(7).ravel().tolist()] for run, pose in origins.items()]
    return packed(manifest), [data for own in parts.values() for data in own]


def parts_of(manifest: Any) -> list[str]:
    """Return the digests that a manifest lists. Raises one of wire.DAMAGE."""
    digests = [str(digest) for name in ("submaps", *_CODECS) for digest in manifest[name]]
    require(len(digests) <= _MAX_PARTS, f"it has over {_MAX_PARTS} parts")
    return digests


def read_share(author: Author, manifest: Any, stored: Mapping[str, bytes], read: dict[str, Any]) -> Share:
    """`read` keeps what was made of each part. Raises one of wire.DAMAGE."""

    def part(name: str, digest: str) -> Any:
        if digest not in read:
            kind, contents = unpacked(stored[digest])
            read[digest] = (
                kind,
                submap_from_json(contents) if kind == "submaps" else list(map(_CODECS[kind][1], contents)),
            )
        require(read[digest][0] == name, "a part is of the wrong kind")
        return read[digest][1]

    runs = {int(uid): Run(int(uid), numbers(pose, (4, 4)), []) for uid, pose in manifest["origins"]}
    for digest in manifest["submaps"]:
        runs[(submap := part("submaps", digest)).run].submaps.append(submap)
    for run in runs.values():
        linked = all(np.isfinite(submap.variances[0]).all() for submap in run.submaps[1:])
        whole = bool(run.submaps) and linked and (np.diff(run.keyframes) > 0).all()
        require(whole and are_poses(run.origin) and 0 < run.uid < 1 << 63, "a run is not whole")
    require(sum(len(run.keyframes) for run in runs.values()) <= _MAX_NODES, f"it has over {_MAX_NODES} nodes")
    notes = Notes(**{name: [entry for digest in manifest[name] for entry in part(name, digest)] for name in _CODECS})
    require(all(edit.keyframe in runs[run].keyframes for run, edit in notes.edits), "an edit hangs on no node")
    reach = float(manifest["reach"])
    require(0.1 <= reach <= 1000.0, "its sensor's range is impossible")
    return Share(author, int(manifest["rank"]), bool(manifest["planar"]), reach, list(runs.values()), notes)
