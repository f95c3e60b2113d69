"""The map: its measurements, and the tracks and merges that make landmarks of them. All else can be rebuilt from it."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..arrays.geometry import inverse, lengths, rigid, rotated, transform
from ..arrays.table import Table
from ..records import Flags, Floats, Ints
from ..views import Hypothesis
from . import tables
from .calibration import Tuning
from .edits import Edit
from .measurements import Measurements

NO_CLASS = ("", "unknown")
LOCAL_MAP_RADIUS = 4.0
"""A new local map begins this many times the sensor's range from the start of the last."""
RUN_GAP = 1e5
"""The leap in travel between two runs, m: longer than any stretch."""


@dataclass
class Merge:
    """A decision in force."""

    hypothesis: Hypothesis
    tracks: Ints
    """(m, 2) the tracks that it joins."""
    keyframe: int
    """The end of the stretch in which it was found."""
    closure: bool
    """It closed a loop with a constellation."""
    by_operator: bool = False


@dataclass(frozen=True)
class Anchor:
    """Where a survey has an object, or where an operator has pinned its landmark."""

    position: tuple[float, ...]
    sigmas: tuple[float, ...]
    pin: bool = False


@dataclass
class MapState(Measurements):
    """A landmark is a set of merged tracks, and goes by the row of the oldest. docs/map-format.md has the columns."""

    tracks: Table = field(default_factory=tables.tracks)
    departed: Table = field(default_factory=tables.departed)
    fixes: Table = field(default_factory=tables.fixes)
    edits: list[Edit] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    votes: dict[int, dict[int, int]] = field(default_factory=dict)
    """For each track, how many of its detections had each class."""
    near_faces: dict[int, float] = field(default_factory=dict)
    """For some classes, how far an object's centre lies behind its 3D detections, m."""
    motions: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For some classes, how many of their latest tracks moved, and how many stood still."""
    unique: set[int] = field(default_factory=set)
    """The classes that each name one object."""
    anchors: dict[int, Anchor] = field(default_factory=dict)
    """For some tracks, the surveyed object that they are of, or their pin."""
    merges: dict[int, Merge] = field(default_factory=dict)
    recent: OrderedDict[int, Hypothesis] = field(default_factory=OrderedDict)
    """The hypotheses that are open, and those most recently decided."""
    found_at: dict[int, int] = field(default_factory=dict)
    """The keyframe at which each of those was found."""
    refusals: list[tuple[int, int]] = field(default_factory=list)
    """Pairs of tracks that are not to be merged again."""
    links: list[tuple[int, int]] = field(default_factory=list)
    """A run's first keyframe and a keyframe of a frozen map, where the run starts already localised."""
    tracks_made: int = 0
    strays: int = 0
    """How many tracks have ended without showing that they were of an object."""
    hypotheses: int = 0
    forgotten_closures: int = 0
    unsolved: bool = False
    """It was read from a format whose estimates may lag behind its measurements."""
    tuning: Tuning = field(default_factory=Tuning)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rows_of: dict[int, list[int]] = defaultdict(list)
        """Each track's observations."""
        self.members: dict[int, list[int]] = {}
        """The tracks of each landmark that has several."""
        self.run_components: Ints = np.zeros(0, int)
        """For each run, the first run that it is connected to."""
        self.companions: dict[int, set[int]] = defaultdict(set)
        """The tracks that were in one message with each track."""
        self.hint: tuple[float, float] | None = None
        """Sigmas of position and rotation, while the newest component lies where an operator put it."""
        self._scan_tracks: dict[int, list[int]] = defaultdict(list)

    def snapshot(self) -> Callable[[], None]:
        """Return a function that takes back all that merges, undos and anchors have changed since this call."""
        columns = [
            self.keyframes["pose"],
            *(self.tracks[name] for name in ("landmark", "position", "absence", "doubt", "label")),
        ]
        names = ("merges", "recent", "found_at", "refusals", "anchors", "members", "run_components", "hint")
        values, attributes = [column.copy() for column in columns], {name: copy(getattr(self, name)) for name in names}

        def restore() -> None:
            for column, before in zip(columns, values, strict=True):
                column[:] = before
            vars(self).update(attributes, revision=self.revision + 1)

        return restore

    def reindex(self) -> None:
        """Derive all else from the tables, after those were filled directly."""
        self._calibrated = tables.calibrated()
        self._calibrated.append(len(self.observations))
        self.derive(np.arange(len(self.keyframes)), np.arange(len(self.observations)))
        self.rows_of.clear()
        self.companions.clear()
        self._scan_tracks.clear()
        self._index(0)
        self.regroup()

    def _index(self, start: int) -> None:
        tracks, scans = (self.observations[name][start:].tolist() for name in ("track", "scan"))
        for row, (track, scan) in enumerate(zip(tracks, scans, strict=True), start):
            self.rows_of[track].append(row)
            others = self._scan_tracks[scan]
            self.companions[track].update(others)
            for other in others:
                self.companions[other].add(track)
            others.append(track)

    def label_number(self, label: str) -> int:
        """Return the number of a class, which is added if it is new."""
        if label not in self.labels:
            self.labels.append(label)
        return self.labels.index(label)

    def add_track(self, position: Floats, first: int, detected: Floats, confirmed: bool) -> int:
        """Add an open track that begins with this detection at a keyframe, and return its row."""
        names = {"landmark": len(self.tracks), "id": self.tracks_made, "public_id": self.tracks_made}
        self.tracks_made, first_ns = self.tracks_made + 1, self.keyframes["stamp_ns"][first]
        names["uid"] = tables.uid_of(first_ns, detected)
        return self.tracks.append(
            position=position, first=first, first_ns=first_ns, open=True, confirmed=confirmed, **names
        )

    def observe(self, columns: dict[str, np.ndarray]) -> None:
        """Add observations, at most one for each track and keyframe, in rising order of keyframe for each track."""
        self._index(self.observations.append(len(columns["track"]), **columns))
        sightings, last, nearest, closest = (self.tracks[name] for name in ("sightings", "last", "nearest", "range"))
        added = (columns[name].tolist() for name in ("track", "keyframe", "depth"))
        for track, keyframe, distance in zip(*added, strict=True):
            if not sightings[track] or distance < closest[track]:
                nearest[track], closest[track] = keyframe, distance
            sightings[track] += 1
            last[track] = keyframe

    def tracks_seen_by(self, sensor: str) -> list[int]:
        """Return the map's tracks that one of the present robot's sensors has observed."""
        own = self.calibrated["sensor"] == list(self.bias.sensors).index(sensor)
        tracks = np.unique(self.observations["track"][own & (self.observations["keyframe"] >= self.robot_start())])
        return tracks[self.tracks["landmark"][tracks] >= 0].tolist()

    def tracks_of(self, landmark: int) -> list[int]:
        """Return the tracks of a landmark, oldest first."""
        return self.members.get(landmark) or [landmark]

    def votes_of(self, landmark: int, below: float = np.inf) -> dict[int, int]:
        """Return how many detections of each class a landmark has, in its tracks below a bound."""
        votes: dict[int, int] = defaultdict(int)
        for track in self.tracks_of(landmark):
            for label, count in self.votes[track].items() if track < below else ():
                votes[label] += count
        return votes

    def elected(self, votes: dict[int, int]) -> int:
        """Return the class with the most votes. One that only says that the detector could not tell wins last."""
        return max(votes, key=lambda label: (self.labels[label].lower() not in NO_CLASS, votes[label]))

    def relabel(self, landmarks: Iterable[int]) -> None:
        """Give landmarks the class that all their tracks vote for."""
        for landmark in landmarks:
            self.tracks["label"][landmark] = self.elected(self.votes_of(landmark))

    def distinct_from(self, landmark: int) -> set[int]:
        """Return the landmarks that are known to be other objects."""
        tracks = self.tracks_of(landmark)
        others = set().union(*(self.companions[track] for track in tracks))
        others.update(pair[1 - side] for pair in self.refusals for side in (0, 1) if pair[side] in tracks)
        return set(self.tracks["landmark"][np.fromiter(others, int, len(others))].tolist()) - {landmark, -1}

    def centres(self, rows: Ints) -> Floats:
        """Return where these observations put their objects' centres, in their keyframes' frames."""
        points = self.calibrated["point"][rows]
        if not self.near_faces:
            return points
        faces, arms = np.zeros(len(self.labels)), points - self.calibrated["origin"][rows]
        faces[list(self.near_faces)] = list(self.near_faces.values())
        labels = self.tracks["label"][self.tracks["landmark"][self.observations["track"][rows]]]
        shares = np.maximum(faces[labels] / np.maximum(lengths(arms), 1e-6), -0.5) * self.calibrated["ranged"][rows]
        return points + shares[:, None] * arms

    def own_position(self, tracks: list[int]) -> tuple[Floats, Floats]:
        """Return where these tracks alone put their object, and its covariance given the poses."""
        positions, covariances = self.triangulate([[row for track in tracks for row in self.rows_of[track]]])
        return positions[0], covariances[0]

    def triangulate(self, groups: list[list[int]]) -> tuple[Floats, Floats]:
        """Return a position and a covariance for each of some groups of observations, none of them empty."""
        rows, sizes = np.concatenate(groups), [len(group) for group in groups]
        return self.fuse(rows, np.cumsum(sizes) - sizes, self.calibrated["covariance"][rows])

    def fuse(self, rows: Ints, starts: Ints, noise: Floats) -> tuple[Floats, Floats]:
        """Triangulate the groups of these observations that begin at these places, with these covariances."""
        sizes = np.diff(starts, append=len(rows))
        poses = self.keyframes["pose"][self.observations["keyframe"][rows]]
        weights = rotated(poses[:, :3, :3], np.linalg.inv(noise))
        points = transform(poses, self.centres(rows))
        covariances = np.linalg.inv(np.add.reduceat(weights, starts))
        offsets = np.add.reduceat(weights @ (points - np.repeat(points[starts], sizes, axis=0))[..., None], starts)
        return points[starts] + (covariances @ offsets)[..., 0], covariances

    def join(self, merge: Merge) -> None:
        """Put a merge in force."""
        self.merges[merge.hypothesis.id], self.revision = merge, self.revision + 1
        self._unite(merge.tracks)
        self.tracks["absence"][self.tracks["landmark"][merge.tracks[:, 0]]] = 0.0
        self.relabel(set(self.tracks["landmark"][merge.tracks[:, 0]].tolist()) - {-1})
        runs = self.keyframes["run"][self.tracks["first"][merge.tracks]]
        if (self.run_components[runs[:, 0]] != self.run_components[runs[:, 1]]).any():
            self.hint = None
            self.find_components()

    def _unite(self, pairs: Ints) -> None:
        landmark_of = self.tracks["landmark"]
        for pair in pairs:
            older, newer = sorted(landmark_of[pair].tolist())
            if older >= 0 and older != newer:
                self.members[older] = sorted(self.tracks_of(older) + self.members.pop(newer, [newer]))
                landmark_of[self.members[older]] = older

    def regroup(self) -> None:
        """Derive the landmarks and the components from the merges in force."""
        landmark_of = self.tracks["landmark"]
        landmark_of[:] = np.where(landmark_of >= 0, np.arange(len(landmark_of)), -1)
        before, self.members = self.members, {}
        for merge in self.merges.values():
            self._unite(merge.tracks)
        self.relabel({track for tracks in before.values() for track in tracks if landmark_of[track] == track})
        self.find_components()

    def find_components(self) -> None:
        """Work out which runs odometry, links and merges connect."""
        starts, first, landmark_of = self.run_starts(), self.tracks["first"], self.tracks["landmark"]
        bridged = starts[np.isfinite(self.keyframes["step_variances"][starts, 0])]
        mapped = landmark_of >= 0
        joined = [(bridged, bridged - 1), (first[mapped], first[landmark_of[mapped]])]
        keyframes = np.concatenate([*joined, np.array(self.links, int).reshape(-1, 2).T], axis=1)
        runs = self.keyframes["run"][keyframes]
        graph = coo_matrix((np.ones(runs.shape[1]), tuple(runs)), shape=(len(starts), len(starts)))
        groups = connected_components(graph, directed=False)[1] if len(starts) else np.zeros(0, int)
        self.run_components, self.revision = np.unique(groups, return_index=True)[1][groups], self.revision + 1

    def components(self) -> Ints:
        """Return the component of each keyframe, named by its first run."""
        return self.run_components[self.keyframes["run"]]

    def anchored_components(self) -> set[int]:
        """Return the components that a survey or pins hold."""
        tracks = np.array(list(self.anchors), int)
        tracks = tracks[self.tracks["landmark"][tracks] >= 0]
        return set(self.run_components[self.keyframes["run"][self.tracks["first"][tracks]]].tolist())

    def is_unique(self, labels: Ints) -> Flags:
        """Return which of these classes each name one object."""
        return np.isin(labels, list(self.unique)) if self.unique else np.zeros(np.shape(labels), bool)

    def shown_landmarks(self) -> Ints:
        """Return each track's landmark, or -1 where it has left the map, is tentative, or is likelier no object."""
        shown = self.tracks["confirmed"] & (self.tracks["doubt"] < 1.0)
        return np.where(shown[self.tracks["landmark"]], self.tracks["landmark"], -1)

    def clutter(self) -> float:
        """Return how many tracks have come to nothing, for each that has entered the map.

        Where a single detection may enter the map, those that were never seen again count too.
        """
        confirmed = self.tracks["confirmed"]
        single = np.flatnonzero(confirmed & (self.tracks["detections"] == 1))
        owners = zip(single.tolist(), self.tracks["landmark"][single].tolist(), strict=True)
        lone = sum(owner < 0 or (owner == track and track not in self.members) for track, owner in owners)
        return (self.strays + lone + 1) / (np.count_nonzero(confirmed) + 1)

    def gone(self) -> Flags:
        """Return which tracks stand for a landmark whose object has gone."""
        return (self.tracks["absence"] >= 1.0) & (self.shown_landmarks() == np.arange(len(self.tracks)))

    def count_landmarks(self) -> tuple[int, int]:
        """Return how many landmarks have not gone, and how many tracks have been merged with another."""
        landmark_of = self.tracks["landmark"]
        mapped = self.shown_landmarks() >= 0
        landmarks = int((mapped & (landmark_of == np.arange(len(landmark_of)))).sum())
        return landmarks - int(self.gone().sum()), int(mapped.sum() + self.tracks["absorbed"].sum()) - landmarks

    def move_component(self, component: int, motion: Floats) -> None:
        """Move the estimates of one component rigidly."""
        inside = self.components() == component
        self.keyframes["pose"][inside] = rigid(motion @ self.keyframes["pose"][inside])
        tracks = inside[self.tracks["first"]]
        self.tracks["position"][tracks] = transform(motion, self.tracks["position"][tracks])

    def move_keyframes(self, poses: Floats) -> None:
        """Give the keyframes new poses, and carry each track along with the keyframe that saw it from closest."""
        motions = poses @ inverse(self.keyframes["pose"])
        self.tracks["position"][:] = transform(motions[self.tracks["nearest"]], self.tracks["position"])
        self.keyframes["pose"][:] = poses

    def dead_reckon(self, first_keyframe: int, first_track: int) -> None:
        """Replace the estimates from these rows on with what odometry and each landmark's first track give."""
        poses, steps = self.keyframes["pose"], self.keyframes["step"]
        for keyframe in range(first_keyframe, len(poses)):
            if np.isfinite(self.keyframes["step_variances"][keyframe, 0]):
                poses[keyframe] = poses[keyframe - 1] @ steps[keyframe]
            elif not np.isfinite(poses[keyframe]).all():
                poses[keyframe] = np.eye(4)
        for track in (first_track + np.flatnonzero(self.tracks["last"][first_track:] >= first_keyframe)).tolist():
            self.tracks["position"][track] = self.own_position([track])[0]
