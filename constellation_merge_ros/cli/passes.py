"""The pass of the engine over a bag's records, and what the shell keeps beside it."""

import time
from array import array
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..arrays.geometry import inverse, transform
from ..arrays.table import Table
from ..calibration.findings import all_findings
from ..engine import Engine
from ..frames.easing import Easing
from ..inputs.messages.intake import Intake
from ..model.tables import POSE
from ..outputs import files
from ..outputs.bag import OutputBag
from ..outputs.picture import draw_map
from ..outputs.report import draw_report
from ..outputs.robot_file import write_robot
from ..outputs.states import StateLog
from ..records import Break, Floats, Odometry, Scan
from ..views import Fault, Learnt, Localization


class _OdometryTrace:
    """The uncorrected path, for the picture."""

    def __init__(self) -> None:
        self.count = self.duration_ns = self._last_ns = 0
        self._positions = array("d")
        self._starts: dict[int, Floats] = {}

    def add(self, sample: Odometry) -> None:
        if not self.count or sample.after is not Break.NONE:
            self._starts[self.count] = sample.odom_from_base
        else:
            self.duration_ns += sample.stamp_ns - self._last_ns
        self._positions.extend(sample.odom_from_base[:3, 3].tolist())
        self.count, self._last_ns = self.count + 1, sample.stamp_ns

    def in_map(self, map_from_base: Floats) -> Floats:
        """Each unbroken piece, from where the corrected path has its start, and then a row of NaN."""
        pieces = np.split(np.array(self._positions).reshape(-1, 3), list(self._starts)[1:])
        rows = []
        for (first, odom_from_base), piece in zip(self._starts.items(), pieces, strict=True):
            rows += [transform(map_from_base[first] @ inverse(odom_from_base), piece), np.full((1, 3), np.nan)]
        return np.concatenate(rows)


class Pass:
    """Maps the records as the node would, learning as it goes."""

    def __init__(self, engine: Engine, intake: Intake, published: OutputBag | None) -> None:
        self._published = published
        self.engine, self.intake, self.odometry = engine, intake, _OdometryTrace()
        self.states, self._easing = StateLog(), Easing()
        self.seconds = {"reading": 0.0, "writing": 0.0}
        self._live = Table(stamp_ns=np.int64, map_from_base=POSE)
        self._learnt: list[tuple[float, tuple[Learnt, ...]]] = []

    def feed(self, records: Iterable[Odometry | Scan]) -> None:
        """Map all the records, and finish."""
        mark = time.perf_counter()
        for record in records:
            self.seconds["reading"] += time.perf_counter() - mark
            self.take(record)
            mark = time.perf_counter()
        self.engine.finish()
        self.end()

    def take(self, record: Odometry | Scan) -> None:
        """Map one record, and publish what the node would."""
        self.engine.add(record)
        if isinstance(record, Odometry):
            self._follow(record, self._published)

    def end(self) -> None:
        """Publish the finished map."""
        self._note_progress()
        if self._published:
            self._published.map(self.engine.view())

    def _follow(self, sample: Odometry, published: OutputBag | None) -> None:
        self.odometry.add(sample)
        status = self.engine.localization()
        map_from_odom = self._easing.eased(self.engine.map_from_odom(), sample, self.engine.config)
        self._live.append(stamp_ns=sample.stamp_ns, map_from_base=map_from_odom @ sample.odom_from_base)
        if status[0] is Localization.LOST:
            self._easing.forget()
        self.states.add(sample.stamp_ns, self.odometry.duration_ns * 1e-9, *status)
        if not self._learnt or self.odometry.duration_ns * 1e-9 >= self._learnt[-1][0] + 1.0:
            self._note_progress()
        if published:
            began, state, intake = time.perf_counter(), self.engine.progress(), self.intake
            published.odometry(
                sample,
                map_from_odom,
                self.engine.uncertainty(),
                intake.odom_frame,
                intake.base_frame,
                status,
                self._easing.lag,
            )
            if published.map_due(state):
                published.map(self.engine.view())
            self.seconds["writing"] += time.perf_counter() - began

    def _note_progress(self) -> None:
        self._learnt.append((self.odometry.duration_ns * 1e-9, self.engine.progress().robot))

    def findings(self) -> tuple[Fault, ...]:
        """The faults of the set-up."""
        return all_findings(self.engine.progress(), self.intake.dropped, self.intake.advice)

    def write(self, directory: Path) -> None:
        """All files but the summary and the output bag."""
        began, engine = time.perf_counter(), self.engine
        view, (stamps_ns, map_from_base) = engine.view(), engine.trajectory()
        files.write_trajectory(directory / "trajectory.tum", stamps_ns, map_from_base)
        files.write_trajectory(directory / "live.tum", self._live["stamp_ns"], self._live["map_from_base"])
        self.states.write(directory / "status.csv")
        files.write_landmarks(directory / "landmarks.csv", view.landmarks)
        if view.gone and len(view.gone.ids):
            files.write_landmarks(directory / "gone.csv", view.gone)
        files.write_associations(directory / "associations.csv", engine.associations())
        write_robot(directory / "robot.yaml", view.progress.robot, engine.config)
        draw_map(directory / "map.png", view, self.odometry.in_map(map_from_base), engine.decisions())
        positions = map_from_base[:, :3, 3]
        draw_report(directory / "report.png", view, engine.fit(), positions, self.states, self._learnt, self.findings())
        engine.save(directory / "map.cmap")
        self.seconds["writing"] += time.perf_counter() - began
