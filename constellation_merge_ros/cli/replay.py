"""The engine over a bag, as fast as it goes."""

import time
from array import array
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.geometry import inverse, transform
from ..arrays.table import Table
from ..config import Config
from ..engine import Engine
from ..errors import BagError, ParameterError
from ..inputs.bags.playback import read_records
from ..inputs.bags.reader import Bag, print_warning
from ..inputs.bags.topics import TopicOptions, choose_topics
from ..inputs.messages.intake import Intake
from ..mapping.state import POSE
from ..outputs import files
from ..outputs.bag import OutputBag
from ..outputs.picture import draw_map
from ..outputs.text import mishaps
from ..records import Break, Floats, Odometry, Scan


def replay(
    bag: Path | str,
    out: Path | str,
    config: Config,
    *,
    topics: TopicOptions | None = None,
    map_file: Path | str | None = None,
    output_bag: bool = True,
    progress: bool = False,
    warn: Callable[[str], None] = print_warning,
) -> dict[str, Any]:
    """Map a bag, write the results into `out`, and return the summary. Raises UserError, and leaves `out` as it was."""
    began, warnings = time.perf_counter(), list[str]()

    def report(text: str) -> None:
        warnings.append(text)
        warn(text)

    map_file = _map_file(map_file, config)
    with Bag(bag, report) as opened, files.staged(Path(out)) as scratch:
        chosen = choose_topics(opened.topics, topics or TopicOptions(), config)
        intake = Intake(config.updated({"odometry.source": "topic" if chosen.odom else "tf"}), report)
        run = _Run(Engine.load(map_file, config, keep_history=True) if map_file else Engine(config, keep_history=True))
        with OutputBag(scratch / files.BAG_NAME, config) if output_bag else nullcontext() as published:
            run.feed(read_records(opened, chosen, intake, progress), intake, published)
        run.write(scratch)
        state = run.engine.progress()
        for text in mishaps(state):
            report(text)
        for fault in state.findings:
            warn(fault.text)
        seconds = dict.fromkeys(("tracking", "smoothing", "merging"), 0.0) | state.seconds | run.seconds
        summary = files.map_figures(state) | ({"localized": state.localized} if map_file or state.carries else {})
        summary |= {
            "odometry_samples": run.odometry.count,
            "odometry_breaks": intake.breaks,
            "odometry_bias": state.odometry_bias,
            "detections": run.detections,
            "recording_seconds": run.odometry.duration_ns * 1e-9,
            "dropped": dict(sorted(intake.dropped.items())),
            "findings": [asdict(fault) for fault in state.findings],
            "warnings": warnings,
            "seconds": seconds | {"total": time.perf_counter() - began},
            "topics": asdict(chosen),
            "parameters": config.values(),
        }
        files.write_summary(scratch / "summary.json", summary)
    return summary


def _map_file(given: Path | str | None, config: Config) -> Path | None:
    """map_file_name is also where the node saves, so it need not exist yet."""
    if given is not None:
        return Path(given)
    if config.map_file_name and (config.localization_only or Path(config.map_file_name).expanduser().exists()):
        return Path(config.map_file_name).expanduser()
    if config.localization_only:
        raise ParameterError("localization_only needs a saved map; give one with --map")
    return None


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


class _Run:
    """One pass of the engine, and what the shell keeps beside it."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.odometry = engine, _OdometryTrace()
        self.detections = 0
        self._live = Table(stamp_ns=np.int64, map_from_base=POSE)
        self.seconds = {"reading": 0.0, "writing": 0.0}

    def feed(self, records: Iterable[Odometry | Scan], intake: Intake, published: OutputBag | None) -> None:
        mark = time.perf_counter()
        for record in records:
            self.seconds["reading"] += time.perf_counter() - mark
            self.engine.add(record)
            if isinstance(record, Scan):
                self.detections += len(record.points)
            else:
                self.odometry.add(record)
                self._live.append(
                    stamp_ns=record.stamp_ns, map_from_base=self.engine.map_from_odom() @ record.odom_from_base
                )
                if published:
                    self._publish(record, intake, published)
            mark = time.perf_counter()
        self._check_used(intake)
        self.engine.finish()
        if published:
            published.map(self.engine.view())

    def write(self, directory: Path) -> None:
        began = time.perf_counter()
        view, (stamps_ns, map_from_base) = self.engine.view(), self.engine.trajectory()
        files.write_trajectory(directory / "trajectory.tum", stamps_ns, map_from_base)
        files.write_trajectory(directory / "live.tum", self._live["stamp_ns"], self._live["map_from_base"])
        files.write_landmarks(directory / "landmarks.csv", view.landmarks)
        files.write_associations(directory / "associations.csv", self.engine.associations())
        draw_map(directory / "map.png", view, self.odometry.in_map(map_from_base), self.engine.decisions())
        self.engine.save(directory / "map.cmap")
        self.seconds["writing"] += time.perf_counter() - began

    def _publish(self, sample: Odometry, intake: Intake, published: OutputBag) -> None:
        began, state = time.perf_counter(), self.engine.progress()
        published.odometry(sample, state.map_from_odom, self.engine.uncertainty(), intake.odom_frame)
        if published.map_due(state):
            published.map(self.engine.view())
        self.seconds["writing"] += time.perf_counter() - began

    def _check_used(self, intake: Intake) -> None:
        """A run that could use no odometry, or none of its detections, has failed."""
        reasons = intake.dropped.most_common()
        odometry = [entry for entry in reasons if entry[0].startswith("odometry")]
        detections = [entry for entry in reasons if not entry[0].startswith(("odometry", "transform"))]
        if not self.odometry.count:
            cause = intake.advice[odometry[0][0]] if odometry else intake.problems()[-1]
            raise BagError(f"the bag has no odometry that can be used. {cause}")
        if detections and not self.detections:
            counts = ", ".join(f"{reason}: {count}" for reason, count in detections)
            raise BagError(f"no detection in the bag could be used ({counts}). {intake.advice[detections[0][0]]}")
