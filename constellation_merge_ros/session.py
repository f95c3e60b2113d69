"""One record with all that works on it, and how a run is put aside and taken up again."""

from collections import deque

from .closing import LoopCloser
from .config import Config
from .mapping.atlas import Atlas
from .mapping.keyframes import motion_between
from .mapping.ledger import Ledger
from .mapping.mapper import Mapper
from .mapping.record import Record
from .mapping.smoother import Frozen
from .records import Break, Odometry
from .stopwatch import Stopwatch
from .storage.maps import Unfinished

_RESUME_S = 2.0
"""Odometry continues a saved run if it comes within this time, and from about where the robot was."""
_RESUME_SPEED = 30.0


class Session:
    """With `frozen`, all that the record holds now is a fixed map."""

    def __init__(self, record: Record, config: Config, stopwatch: Stopwatch, frozen: bool = False) -> None:
        self.record, self.mapper = record, Mapper(record, config)
        sizes = Frozen(len(record.keyframes), len(record.tracks), len(record.observations)) if frozen else Frozen()
        self.atlas = Atlas(record, config.detections.max_range, sizes)
        self.atlas.rebuild()
        self.ledger = Ledger(self.atlas)
        self.closer = LoopCloser(self.atlas, self.ledger, config, stopwatch)
        self.stepped_ns = 0

    def put_aside(self) -> Unfinished | None:
        """The state of the open run, if there is one."""
        mapper, tracker = self.mapper, self.mapper.tracker
        if mapper.latest is None:
            return None
        lists = {"ended": mapper.ended, "brief": self.closer.rechecker.brief, "backlog": list(self.closer.backlog)}
        return Unfinished(
            mapper.latest, tracker.odom_from_base, tracker.table, tracker.notes, mapper.held, lists, self.stepped_ns
        )

    def take_up(self, run: Unfinished) -> None:
        """Go on with a run that was put aside."""
        mapper, tracker = self.mapper, self.mapper.tracker
        mapper.latest, mapper.held, mapper.ended = run.latest, run.held, run.lists["ended"]
        tracker.odom_from_base, tracker.table, tracker.notes = run.tracked_from, run.tracks, run.notes
        tracker.serials = max(run.notes, default=-1) + 1
        self.record.tracks["open"][run.tracks["track"][run.tracks["track"] >= 0]] = True
        self.closer.rechecker.brief, self.closer.backlog = run.lists["brief"], deque(run.lists["backlog"])
        self.stepped_ns = run.stepped_ns


def follows(run: Unfinished, sample: Odometry) -> bool:
    """The sample is the next of the same odometry."""
    seconds = (sample.stamp_ns - run.latest.stamp_ns) * 1e-9
    distance, turn = motion_between(run.latest.odom_from_base, sample.odom_from_base)
    near = distance <= 0.1 + min(_RESUME_SPEED * seconds, 5.0) and turn <= 0.5
    return sample.after is Break.NONE and 0.0 <= seconds <= _RESUME_S and near
