"""What comes out of the engine: plain, picklable copies of its state."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from .records import Flags, Floats, Ints

FIGURES = ("gc", "gc_threshold", "jc", "jc_threshold", "evidence")


class Status(Enum):
    """Where a hypothesis stands."""

    WAITING = "waiting"
    """The evidence does not suffice yet."""
    PROPOSED = "proposed"
    """The evidence suffices, and `merging.mode` leaves the merge to an operator."""
    ACCEPTED = "accepted"
    REJECTED = "rejected"
    UNDONE = "undone"


class Localization(Enum):
    """How far the robot's pose in the map can be trusted."""

    LOCALIZED = "localized"
    """The pose is right within its covariance. So is that of a robot that is making a new map."""
    UNCERTAIN = "uncertain"
    """What the robot sees does not bear the pose out, or it has drifted far on mapped ground."""
    LOST = "lost"
    """The robot does not know where it is in the map, and is searching."""


@dataclass(frozen=True)
class Hypothesis:
    """The claim that each pair of landmarks is one object. A figure that was not computed is NaN."""

    id: int
    stamp_ns: int
    pairs: Ints
    """(m, 2) landmark ids: the newer, then the older."""
    ends: Floats
    """(m, 2, 3) where those landmarks stood in the map frame when it was judged."""
    older_from_newer: Floats
    """The motion in the map frame that lays the newer landmarks onto the older."""
    gc: float
    gc_threshold: float
    jc: float
    jc_threshold: float
    evidence: float
    """Natural log of the odds against coincidence."""
    status: Status
    reason: str


@dataclass(frozen=True)
class Landmarks:
    """The n landmarks of the map, by rising id. A landmark has the id of its oldest track."""

    ids: Ints
    labels: tuple[str, ...]
    positions: Floats
    """(n, 3) in the map frame."""
    covariances: Floats
    """(n, 3, 3) on the map's axes: uncertainty relative to the nearby path, without the map's drift."""
    sizes: Floats
    """(n, 3) in metres, zero where unknown."""
    detections: Ints
    merged_ids: dict[int, tuple[int, ...]]
    """For each landmark of several tracks, the ids merged into it."""
    classes: tuple[dict[str, float], ...] = ()
    """For each landmark, the share of its detections that had each class."""
    first_seen_ns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    last_seen_ns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """(n,) the stamps of the first and last keyframes that observed each."""
    forgotten_tracks: dict[int, int] = field(default_factory=dict)
    """For some landmarks, how many further tracks they are made of, whose ids are no longer kept."""
    headings: Floats = field(default_factory=lambda: np.zeros(0))
    """(n,) the angle about the map's z axis from its x axis to the first of the sizes, rad; NaN where unknown."""
    existence: Floats = field(default_factory=lambda: np.zeros(0))
    """(n,) the probability that each is a real object, and is still there."""
    names: tuple[tuple[str, ...], ...] = ()
    """For each landmark, the names that operators gave it, latest first. Merged landmarks keep both their names."""
    pinned: Flags = field(default_factory=lambda: np.zeros(0, bool))

    def name_of(self, row: int) -> str:
        """Return a landmark's name, or "" if it has none."""
        return self.names[row][0] if self.names and self.names[row] else ""

    def found(self, row: int, gone: bool = False, distance: float = np.nan) -> "Found":
        """Return one of them."""
        return Found(
            int(self.ids[row]), self.labels[row], self.name_of(row), self.names[row][1:], self.positions[row],
            float(self.headings[row]), self.sizes[row], bool(self.pinned[row]), gone, distance,
        )  # fmt: skip

    def track_count(self, number: int) -> int:
        """How many unbroken sightings the landmark of this id is made of."""
        return len({number, *self.merged_ids.get(number, ())}) + self.forgotten_tracks.get(number, 0)


@dataclass(frozen=True)
class Found:
    """One landmark, as a query or an edit returns it."""

    id: int
    label: str
    name: str
    other_names: tuple[str, ...]
    position: Floats
    heading: float
    """NaN where unknown."""
    size: Floats
    pinned: bool
    gone: bool
    distance: float
    """From the place that the query gave, m; NaN if it gave none."""


@dataclass(frozen=True)
class Peer:
    """Another robot of the fleet, whose map is joined to this one's."""

    name: str
    paths: tuple[Floats, ...]
    """(k, 4, 4) poses along each of its runs. The very last is where it last said that it was."""


@dataclass(frozen=True)
class FleetStatus:
    """How one robot stands with its fleet."""

    name: str
    in_reach: tuple[str, ...]
    joined: tuple[str, ...]
    frame_of: str
    """The robot whose frame its map is published in."""
    bytes_sent: int
    seconds: float
    """The CPU time that the fleet has cost it."""
    problems: tuple[str, ...]


@dataclass(frozen=True)
class Fault:
    """Something that is wrong with the robot's set-up."""

    code: str
    text: str


@dataclass(frozen=True)
class Learnt:
    """One value that describes the robot."""

    name: str
    of: str
    """The sensor or the class; empty for the whole robot."""
    given: float
    value: float
    """In force."""
    measured: tuple[float, float, float] | None
    """The likeliest value and the ends of its 95% interval, as far as the drive shows them."""
    fixed: bool

    @property
    def known(self) -> bool:
        """A sigma that may be zero is only bounded."""
        return self.measured is not None and (self.measured[1] > 0.0 or not self.name.endswith("sigma"))


@dataclass(frozen=True)
class Progress:
    """The small part of the state, cheap enough to take after every input."""

    stamp_ns: int
    """Of the latest input; 0 before the first."""
    map_from_odom: Floats
    odometry_breaks: int
    """How many samples with a `Break` the engine has taken: `map_from_odom` holds for the frame after them."""
    revision: int
    """Rises whenever `MapView` would differ."""
    keyframes: int
    landmarks: int
    merges: int
    """Tracks joined to another, now in force."""
    constellation_merges: int
    """Merges in force that closed a loop with several landmarks at once."""
    localized: bool
    """False while the robot's run is not yet joined to an earlier map, or what it sees speaks against its pose."""
    searches_cut_short: int
    recoveries: int
    """How often a solve failed. The smoother was then rebuilt, and a merge or fold in hand was taken back."""
    seconds: dict[str, float]
    """Time spent, by stage: tracking, smoothing, merging."""
    slips: int = 0
    carries: int = 0
    """How often the objects showed that the wheels slipped, and that the robot had been carried."""
    stuck: bool = False
    """The wheels turn now, and the robot stands."""
    odometry_bias: dict[str, float] = field(default_factory=dict)
    """The corrections in force, by the names in docs/method.md."""
    findings: tuple[Fault, ...] = ()
    robot: tuple[Learnt, ...] = ()
    repeated_markers: tuple[str, ...] = ()
    """Numbers that the map has at several places."""
    detections: int = 0
    unused: dict[str, int] = field(default_factory=dict)
    """How many of those detections are in no landmark, by their likely cause."""
    forgotten_keyframes: int = 0
    """Those that were folded into the map. `keyframes` counts the rest."""
    state: Localization = Localization.LOCALIZED
    reason: str = ""
    """Why the robot is in that state, as a sentence. Its words stay the same for as long as the cause does."""
    reversals: int = 0
    """How often the robot backed up while its odometry drove on."""


@dataclass(frozen=True)
class MapView:
    """The whole map."""

    progress: Progress
    landmarks: Landmarks
    path_stamps_ns: Ints
    path: Floats
    """(k, 4, 4) map_from_base of each keyframe."""
    path_runs: Ints
    """(k,) the unbroken drive that each keyframe belongs to."""
    hypotheses: tuple[Hypothesis, ...]
    """Those that are open, and those most recently decided."""
    gone: Landmarks | None = None
    """The landmarks whose objects have gone."""
    peers: tuple[Peer, ...] = ()


@dataclass(frozen=True)
class Fit:
    """The n observations of this robot against the map, and its k keyframes."""

    ranges: Floats
    errors: Floats
    """(n, 3) detected less mapped: along the line of sight in m, NaN for a box; to the left and upwards in rad."""
    held: Flags
    """(k,) the keyframe is within sight of an object that an earlier visit mapped."""
