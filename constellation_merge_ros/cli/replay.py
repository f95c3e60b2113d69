"""The engine over a bag, as fast as it goes."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..config import Config
from ..engine import Engine
from ..errors import BagError, ParameterError
from ..inputs.bags.playback import read_records
from ..inputs.bags.reader import Bag, print_warning
from ..inputs.bags.topics import TopicOptions, choose_topics
from ..inputs.messages.intake import Intake
from ..inputs.survey import read_survey
from ..outputs import files
from ..outputs.bag import OutputBag
from ..outputs.text import mishaps, repeats
from .passes import Pass

_NOT_LOCATED = (
    "the robot was not found among the surveyed objects, so its results are in a frame of its own; "
    "check that the survey names its classes as the detector does, and that x, y and z are right-handed"
)
_JUDGED = ("beyond_max_range", "no_position", "position_not_finite", "low_score", "ignored_class")
"""Detections that are dropped for these reasons did arrive, so the run has results and a finding."""


def replay(
    bag: Path | str,
    out: Path | str,
    config: Config,
    *,
    topics: TopicOptions | None = None,
    map_file: Path | str | None = None,
    output_bag: bool = True,
    storage: str = "mcap",
    progress: bool = False,
    warn: Callable[[str], None] = print_warning,
) -> dict[str, Any]:
    """Map a bag, write the results into `out`, and return the summary. Raises UserError, and leaves `out` as it was."""
    with ExitStack() as stack:
        job = Replay(stack, bag, Path(out), config, topics, map_file, output_bag, storage, progress, warn)
        with ExitStack() as bags:
            job.begin(bags).feed(job.records)
        return job.write({})


class Replay:
    """One bag's way to its results, which replace those in `out` when the stack is left without an error."""

    def __init__(
        self, stack: ExitStack, bag: Path | str, out: Path, config: Config, topics: TopicOptions | None = None,
        map_file: Path | str | None = None, output_bag: bool = True, storage: str = "mcap", progress: bool = False,
        warn: Callable[[str], None] = print_warning,
    ) -> None:  # fmt: skip
        self._began, self._warnings, self._warn = time.perf_counter(), list[str](), warn
        self._bag, self._config, self._topics, self._progress = bag, config, topics or TopicOptions(), progress
        self._storage, self.map_file = storage if output_bag else None, _map_file(map_file, config)
        if config.landmarks_file:
            read_survey(config.landmarks_file, self.report)
        self._scratch = stack.enter_context(files.staged(out))

    def report(self, text: str) -> None:
        """Warn, unless that has been said."""
        if text not in self._warnings:
            self._warnings.append(text)
            self._warn(text)

    def begin(self, stack: ExitStack) -> Pass:
        """Begin the pass over the bag. The stack holds its bags open."""
        config, opened = self._config, stack.enter_context(Bag(self._bag, self.report))
        self._chosen = choose_topics(opened.topics, self._topics, config)
        intake = Intake(config.updated({"odometry.source": "topic" if self._chosen.odom else "tf"}), self.report)
        engine = Engine.load(self.map_file, config, True) if self.map_file else Engine(config, keep_history=True)
        output = self._scratch / files.BAG_NAME
        published = stack.enter_context(OutputBag(output, config, self._storage)) if self._storage else None
        self.run: Pass = Pass(engine, intake, published)
        self.records = stack.enter_context(closing(read_records(opened, self._chosen, intake, self._progress)))
        return self.run

    def write(self, more: dict[str, Any]) -> dict[str, Any]:
        """Write the results, and return the summary, which gains `more`."""
        run, config, intake = self.run, self._config, self.run.intake
        _check_used(run)
        run.write(self._scratch)
        state, faults = run.engine.progress(), run.findings()
        unlocated = [_NOT_LOCATED] * bool(config.landmarks_file and not state.localized)
        for text in mishaps(state) + repeats(state) + unlocated + run.states.warnings(state.state, state.reason):
            self.report(text)
        for fault in faults:
            self._warn(fault.text)
        seconds = dict.fromkeys(("tracking", "smoothing", "merging"), 0.0) | state.seconds | run.seconds
        summary = files.map_figures(state) | (
            {"localized": state.localized} if self.map_file or config.landmarks_file or state.carries else {}
        )
        summary |= {
            "state": state.state.value,
            "reason": state.reason,
            "odometry_samples": run.odometry.count,
            "odometry_breaks": intake.breaks,
            "odometry_bias": state.odometry_bias,
            "detections": state.detections,
            "passes": 1,
            "recording_seconds": run.odometry.duration_ns * 1e-9,
            "dropped": dict(sorted(intake.dropped.items())),
            "findings": [asdict(fault) for fault in faults],
            "warnings": self._warnings,
            "seconds": seconds | {"total": time.perf_counter() - self._began},
            "topics": asdict(self._chosen),
            "parameters": config.values(),
            "robot": [asdict(one) | {"known": one.known} for one in state.robot],
        }
        files.write_summary(self._scratch / "summary.json", summary := summary | more)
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


def _check_used(run: Pass) -> None:
    """A run that could use no odometry has failed, and so has one that could place no message of detections."""
    intake, reasons = run.intake, run.intake.dropped.most_common()
    odometry = [entry for entry in reasons if entry[0].startswith("odometry")]
    detections = [entry for entry in reasons if not entry[0].startswith(("odometry", "transform"))]
    if not run.odometry.count:
        cause = intake.advice[odometry[0][0]] if odometry else intake.problems()[-1]
        raise BagError(f"the bag has no odometry that can be used. {cause}")
    if detections and not run.engine.progress().detections and detections[0][0] not in _JUDGED:
        counts = ", ".join(f"{reason}: {count}" for reason, count in detections)
        raise BagError(f"no detection in the bag could be used ({counts}). {intake.advice[detections[0][0]]}")
