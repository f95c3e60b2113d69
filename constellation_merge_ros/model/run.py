"""The run that is going on. It is saved with the map, so that a robot can go on from where it was."""

from dataclasses import dataclass, field
from enum import Enum, auto

from ..arrays.geometry import assemble, motion_between
from ..arrays.table import Table
from ..records import Break, Floats, Odometry, Scan
from . import tables


class Fate(Enum):
    """Why a detection is in no landmark."""

    UNTRACKED = auto()
    BRIEF = auto()
    NO_DEPTH = auto()
    MOVED = auto()


@dataclass
class Notes:
    """What is known of one open track, apart from its filter."""

    votes: dict[int, int] = field(default_factory=dict)
    identity: str = ""
    """The sensor and the id that its detector gave."""


@dataclass(frozen=True)
class Gear:
    """Makes up for odometry that counts backing up as driving on: it mirrors positions, and keeps headings."""

    sign: float = 1.0
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)

    def applied(self, odom_from_base: Floats) -> Floats:
        """Return the pose as the map takes it."""
        if self == _FORWARD:
            return odom_from_base
        return assemble(odom_from_base[:3, :3], self.sign * odom_from_base[:3, 3] + self.shift)

    def removed(self, pose: Floats) -> Floats:
        """Return the pose as the odometry gives it."""
        return pose if self == _FORWARD else assemble(pose[:3, :3], self.sign * (pose[:3, 3] - self.shift))

    def changed_at(self, pose: Floats) -> "Gear":
        """Return the gear under which the robot has gone the other way since this pose."""
        return Gear(-self.sign, tuple((2.0 * pose[:3, 3] - self.shift).tolist()))


_FORWARD = Gear()


@dataclass
class OpenRun:
    """It knows the map's keyframes and tracks by their ids."""

    latest: Odometry | None = None
    """None until the run has begun."""
    tracked_from: Floats | None = None
    """The pose in the odometry frame that the open tracks were last predicted to."""
    tracks: Table = field(default_factory=tables.open_tracks)
    notes: dict[int, Notes] = field(default_factory=dict)
    held: Table = field(default_factory=tables.held_observations)
    moving_seconds: float = 0.0
    """Since the last keyframe. Wheels that stand still gather no drift, however long."""
    stuck_ns: int | None = None
    """While the wheels turn and the robot stands: the stamp at which the objects last showed that."""
    ended: list[int] = field(default_factory=list)
    """The map's tracks that have closed since the last step."""
    brief: list[int] = field(default_factory=list)
    """Closed tracks that are judged again once the robot has driven past them."""
    backlog: list[int] = field(default_factory=list)
    """The last keyframes of the earlier stretches that await another look."""
    stepped_ns: int = 0
    longest_ghost: int = 0
    """The most detections of any track that has come and gone since the last keyframe."""
    gear: Gear = _FORWARD

    def continues_with(self, sample: Odometry | Scan) -> bool:
        """Say whether the sample is the next of the same odometry: it comes soon, and from about the same pose."""
        if self.latest is None:
            return False
        seconds = (sample.stamp_ns - self.latest.stamp_ns) * 1e-9
        distance, turn = motion_between(self.gear.removed(self.latest.odom_from_base), sample.odom_from_base)
        near = distance <= 0.1 + min(30.0 * seconds, 5.0) and turn <= 0.5
        return (isinstance(sample, Scan) or sample.after is Break.NONE) and 0.0 <= seconds <= 2.0 and near
