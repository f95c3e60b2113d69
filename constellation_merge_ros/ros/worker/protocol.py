"""What the node and its worker process say to each other: a `Start`, then one `Reply` to each `Batch`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ...backend.uncertainty import PoseUncertainty
from ...catalogue.changes import Change
from ...config import Config
from ...records import Floats, Ints, Odometry, Scan
from ...views import FleetStatus, Landmarks, Progress

Pairs = frozenset[tuple[int, int]]
"""The landmark ids of a hypothesis."""


@dataclass(frozen=True)
class Ids:
    """The ids of hypotheses that have been given out since the map was loaded or reset."""

    highest: int = 0
    lost: tuple[range, ...] = ()
    """Those that were in no checkpoint when a worker was lost. They mean nothing any more."""


@dataclass(frozen=True)
class Hint:
    """Roughly where the robot is in the map."""

    map_from_base: Floats
    position_sigma: float = 1.0
    rotation_sigma: float = 0.3


@dataclass(frozen=True)
class Start:
    """The state that a worker begins from."""

    config: Config
    checkpoint: Path | None = None
    resume: bool = False
    """The checkpoint was taken in the middle of a run, which goes on."""
    hint: Hint | None = None
    """Where the robot was, if the checkpoint is the bare map, or an operator's hint is not settled yet."""
    ids: Ids = Ids()
    """As of the last reply, which may be later than the checkpoint."""
    search: bool = False
    """An operator has asked for a search, which the checkpoint does not hold."""
    saved: bool = False
    """The map has grown from one of the user's files."""


@dataclass(frozen=True)
class Pause:
    """The input has paused, so its stamps will not bring the next merge step."""


@dataclass(frozen=True)
class Request:
    """A service call. It travels alone in its batch, and may be refused."""

    action: Literal["accept", "reject", "undo", "reset", "load", "save", "relocalize", "edit"]
    hypothesis_id: int = 0
    path: Path = Path()
    replayed: bool = False
    """An earlier worker has carried it out, and no checkpoint could be written."""
    pairs: Pairs = frozenset()
    """What that worker decided on, since the hypothesis may have another id now."""
    change: Change = Change()
    outcome: dict[str, int] = field(default_factory=dict, compare=False)
    """Receives the reply's `outcome` before the call is answered."""


Item = Odometry | Scan | Config | Pause | Hint | Request


@dataclass(frozen=True)
class Viewers:
    """Who listens to the markers, and to the detections with their ids."""

    present: bool = False
    arrivals: int = 0
    """Rises with each new subscriber, which needs the whole map."""
    of_detections: bool = False


@dataclass(frozen=True)
class Objects:
    """The landmarks as they were last published, for queries, TF frames and the cloud."""

    stamp_ns: int
    present: Landmarks
    gone: Landmarks | None


@dataclass(frozen=True)
class Batch:
    """Work for the engine."""

    items: list[Item]
    viewers: Viewers | None = None
    """None: publish nothing."""
    checkpoint: Path | None = None
    """Where to save the state afterwards."""
    spare: Path | None = None
    """Where to save it unasked, before a proposal is published that no checkpoint holds."""
    heard: list[tuple[float, bytes]] = field(default_factory=list)
    """The fleet's messages, each with the time on the steady clock at which it came."""


@dataclass
class Reply:
    """The state after a batch."""

    progress: Progress
    refusal: str = ""
    """Why a `Request` was not carried out."""
    restart: Start | None = None
    """How to get this state back, if a checkpoint was written."""
    checkpoint_failure: str = ""
    payloads: dict[str, bytes] = field(default_factory=dict)
    """Serialised messages, by topic."""
    publishing_seconds: float = 0.0
    uncertainty: PoseUncertainty = field(default_factory=PoseUncertainty)
    ids: Ids = Ids()
    decided: Pairs = frozenset()
    """What a `Request` has accepted, rejected or undone."""
    placed: bool = False
    """map to odom means something: the robot is not lost, and no hint still waits for its first odometry."""
    objects: Objects | None = None
    """Where the payloads hold a new map."""
    identified: list[tuple[str, int, Ints, Ints]] = field(default_factory=list)
    """Each scan's sensor and header stamp, the places of its detections in their array, and their landmarks' ids."""
    fleet: FleetStatus | None = None
    to_fleet: list[bytes] = field(default_factory=list)
    outcome: dict[str, int] = field(default_factory=dict)
    """The "id" of the landmark that a `Request` has edited."""
