"""Puts the fleet's runs into one `MapState`, on which the engine's own search and smoother then work.

A node is a keyframe there, and each visit to a landmark is a track.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import lengths, transform
from ..config import OdometryConfig
from ..model.calibration import TERMS, Calibration
from ..model.state import RUN_GAP, MapState
from ..records import Ints
from .shares import Run, Share
from .submaps import Submap

_SAME_VISIT = 3
"""A landmark's observations are of one visit unless more nodes than this lie between them."""


def chosen_runs(shares: Iterable[Share]) -> list[tuple[Share, Run]]:
    """Return each run once: as its robot's latest incarnation has it, and of several robots' copies the longest."""
    latest = {
        (share.author.name, run.uid): (share, run)
        for share in sorted(shares, key=lambda one: one.author)
        for run in share.runs
    }
    longest = {
        run.uid: (share, run)
        for share, run in sorted(latest.values(), key=lambda one: (one[1].keyframes[-1], one[0].author))
    }
    return sorted(longest.values(), key=lambda one: (one[0].author, one[1].keyframes[0]))


@dataclass(frozen=True)
class Entries:
    """What the submaps say of their landmarks: a row for each landmark in each submap."""

    columns: dict[str, np.ndarray]
    tracks: Ints
    keyframes: Ints
    """One of the landmark's tracks, and the first node of the submap."""


class Assembly:
    """Nothing in it is merged yet, and each run lies in its own robot's frame."""

    def __init__(self, runs: Sequence[tuple[Share, Run]]) -> None:
        self.runs, self.state = runs, MapState()
        self.nodes = {key: row for row, key in enumerate((run.uid, one) for _, run in runs for one in run.keyframes)}
        """The keyframe of each run's uid and node's id."""
        submaps = [submap for _, run in runs for submap in run.submaps]
        self._add_nodes(submaps)
        self.entries = self._add_landmarks(submaps)
        self.state.reindex()
        uids, self.track_of = self.state.tracks["uid"].tolist(), dict[int, int]()
        """The first track of the landmark of each uid, or of the landmark that a track of that uid is in."""
        pairs = [(track, self.track_of.setdefault(uid, track)) for track, uid in enumerate(uids)]
        for submap in submaps:
            for alias, row in submap.aliases.tolist():
                track = self.track_of[int(submap.uids[row])]
                pairs.append((track, self.track_of.setdefault(alias, track)))
        self.own_pairs = np.array([pair for pair in pairs if pair[0] != pair[1]], int).reshape(-1, 2)
        """The tracks that their robots have merged."""

    def run_of(self, track: int) -> int:
        """Return the uid of a track's run."""
        return int(self.state.keyframes["run_uid"][self.state.tracks["first"][track]])

    def tracks(self, uids: Ints) -> Ints:
        """Return the tracks of those pairs of uids that it holds."""
        pairs = np.array([[self.track_of.get(uid, -1) for uid in pair] for pair in uids.tolist()], int)
        return pairs[(pairs >= 0).all(axis=1)]

    def _add_nodes(self, submaps: list[Submap]) -> None:
        state, counts = self.state, [len(run.keyframes) for _, run in self.runs]
        runs, starts, rows = (
            np.repeat(np.arange(len(counts)), counts),
            np.cumsum(counts) - counts,
            np.arange(sum(counts)),
        )
        travels, variances = _joined(submaps, "travels"), _joined(submaps, "variances")
        for place, (share, run) in enumerate(self.runs):  # Only the run before it in its own share may lead to it.
            before = [one for one, following in zip(share.runs, share.runs[1:], strict=False) if following is run]
            if not (place and before and before[0] is self.runs[place - 1][1]):
                variances[starts[place]] = np.inf
        travels[starts], planar = RUN_GAP, np.array([share.planar for share, _ in self.runs], int)[runs]
        state.calibrations = {
            key: Calibration((0.0,) * len(TERMS), OdometryConfig(), bool(key), 1.0, ()) for key in (0, 1)
        }
        poses = np.concatenate([run.poses for _, run in self.runs])
        state.keyframes.append(
            len(rows), id=rows, stamp_ns=_joined(submaps, "stamps_ns"), run=runs, travel=np.cumsum(travels),
            run_uid=np.array([run.uid for _, run in self.runs])[runs], calibration=planar, slack=variances,
            local_map=np.repeat(np.arange(len(submaps)), [len(one.keyframes) for one in submaps]),
            odom_from_base=poses, pose=poses, folded=_joined(submaps, "steps"), judged=True,
        )  # fmt: skip
        state.scans.append(
            len(rows), id=rows, keyframe=rows, sensor=-1, calibration=planar, base_from_sensor=np.eye(4),
            keyframe_from_base=np.eye(4),
        )  # fmt: skip
        state.scans_made, state.bias.since = len(rows), len(rows)

    def _add_landmarks(self, submaps: list[Submap]) -> Entries:
        state, keyframes = self.state, self.state.keyframes
        names = "uids", "unique", "first_ns", "sizes", "headings", "view_variances", "detections", "existence"
        columns = {name: _joined(submaps, name) for name in names}
        columns["labels"] = np.array([state.label_number(label) for one in submaps for label in one.labels], int)
        sizes = np.array([[len(one.keyframes), len(one.uids)] for one in submaps])
        offsets = np.cumsum(sizes, axis=0) - sizes
        nodes, entries = np.concatenate([one.observed + offset for one, offset in zip(submaps, offsets, strict=True)]).T
        points, uids = _joined(submaps, "points"), columns["uids"][entries]

        order = np.lexsort((nodes, uids))
        new = (np.diff(uids[order], prepend=-1) != 0) | (np.diff(nodes[order], prepend=0) > _SAME_VISIT + 1)
        new |= np.diff(keyframes["run"][nodes[order]], prepend=-1) != 0
        firsts, owners = np.sort(order[new]), np.zeros(len(order), int)
        owners[order] = firsts.searchsorted(order[new])[np.cumsum(new) - 1]
        tracks, sightings = np.arange(len(firsts)), np.bincount(owners, minlength=len(firsts))
        lasts, nearest = np.zeros((2, len(firsts)), int)
        lasts[owners], farthest_first = np.arange(len(owners)), np.argsort(-lengths(points), kind="stable")
        nearest[owners[farthest_first]] = farthest_first  # Of several for one track, the last stays.

        own, track_of = entries[lasts], np.zeros(len(columns["uids"]), int)
        track_of[entries] = owners
        detections = np.maximum(np.bincount(track_of, columns["detections"], len(tracks)).astype(int), sightings)
        state.tracks.append(
            len(tracks), id=tracks, public_id=tracks, landmark=tracks, uid=uids[firsts], label=columns["labels"][own],
            position=transform(keyframes["pose"][nodes[nearest]], points[nearest]), size=columns["sizes"][own],
            view_variance=columns["view_variances"][own], detections=detections, sightings=sightings,
            first=nodes[firsts], last=nodes[lasts], nearest=nodes[nearest], range=lengths(points[nearest]),
            confirmed=True, first_ns=columns["first_ns"][own],
        )  # fmt: skip
        state.observations.append(
            len(nodes), track=owners, keyframe=nodes, scan=nodes, detected=points, depth=lengths(points),
            stated=_joined(submaps, "covariances"), score=np.nan, orientation=np.nan,
        )  # fmt: skip
        labels = state.tracks["label"].tolist()
        state.votes = {track: {labels[track]: count} for track, count in enumerate(detections.tolist())}
        state.tracks_made, state.unique = len(tracks), set(columns["labels"][columns["unique"]].tolist())
        return Entries(columns, track_of, np.repeat(offsets[:, 0], sizes[:, 1]))


def _joined(submaps: list[Submap], name: str) -> np.ndarray:
    return np.concatenate([getattr(submap, name) for submap in submaps])
