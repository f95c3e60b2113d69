"""Looks at the records before the front end does, for faults of a sensor that would spoil the tracking."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator

from ..model.calibration import Knock
from ..records import Break, Odometry, Scan
from .clocks import Clocks
from .knocks import KnockWatch, ScanTime
from .learner import Learner
from .marker_sizes import MarkerSizes
from .scan_pairs import View

_PATIENCE_NS = 10 * 10**9
"""While a sensor may have been knocked, records wait for the verdict for at most this long."""


class Lookout:
    """Hands on a sound robot's records at once. Each must be in the map before the next is asked for."""

    def __init__(self) -> None:
        self._clocks = Clocks(self._recall)
        self._knocks = defaultdict[str, KnockWatch](KnockWatch)
        self._sizes = defaultdict[str, MarkerSizes](MarkerSizes)
        self._held: deque[Odometry | Scan] = deque()
        self._learner: Learner | None = None

    def add(self, record: Odometry | Scan, learner: Learner) -> Iterator[Odometry | Scan]:
        """Yield the records that are ready for the map, in the order of their true times."""
        if learner is not self._learner:  # Another map counts its scans afresh.
            self._learner = learner
            self._knocks.clear()
        yield from self._watched(self._clocks.add(record, learner), learner)

    def flush(self, learner: Learner) -> Iterator[Odometry | Scan]:
        """Yield all that waits, as the recording has ended."""
        yield from self._watched(self._clocks.flush(), learner)
        while self._held:
            yield self._held.popleft()
        for sensor, sizes in self._sizes.items():
            if sizes.end_passes(learner.scene.config):
                learner.set_marker_sizes(sensor, sizes)

    def _recall(self) -> list[Odometry | Scan]:
        """Give back the records that are held, and forget what they seemed to show."""
        held = list(self._held)
        self._held.clear()
        self._knocks.clear()
        self._sizes.clear()
        return held

    def _watched(self, records: Iterable[Odometry | Scan], learner: Learner) -> Iterator[Odometry | Scan]:
        for record in records:
            if isinstance(record, Scan):
                self._look_at(record, learner)
            elif record.after is not Break.NONE:
                for watch in self._knocks.values():
                    watch.forget_motion()
                for sizes in self._sizes.values():
                    sizes.forget_motion()
            self._held.append(record)
            swings = [watch.swing[0].stamp_ns for watch in self._knocks.values() if watch.swing]
            if not swings or record.stamp_ns - min(*swings, self._held[0].stamp_ns) > _PATIENCE_NS:
                while self._held:
                    yield self._held.popleft()

    def _look_at(self, scan: Scan, learner: Learner) -> None:
        state, config, name = learner.scene.state, learner.scene.config, scan.sensor
        if scan.focal_length is not None or not learner.trusts(name):
            return
        if state.unique:
            markers = {
                label for label in scan.labels if label in state.labels and state.labels.index(label) in state.unique
            }
            if self._sizes[name].add(scan, markers, config):
                learner.set_marker_sizes(name, self._sizes[name])
        if len(scan.points) and not all(map(config.learning.holds, ("roll", "pitch", "yaw"))):
            view = View.of(scan, state.bias.knocked(name), config)
            if found := self._knocks[name].add(view, ScanTime(scan.stamp_ns, state.scans_made), config):
                moment, turn = found
                del self._knocks[name]
                learner.add_knock(Knock(name, moment.stamp_ns, turn), moment.scans_made)
