"""The engine over a bag, as fast as it goes."""

import shutil
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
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

_PASSES = 3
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
    began, warnings = time.perf_counter(), list[str]()

    def report(text: str) -> None:
        if text not in warnings:
            warnings.append(text)
            warn(text)

    map_file = _map_file(map_file, config)
    if config.landmarks_file:
        read_survey(config.landmarks_file, report)
    with files.staged(Path(out)) as scratch:
        earlier = None
        for passes in range(1, _PASSES + 1):
            with Bag(bag, report) as opened:
                chosen = choose_topics(opened.topics, topics or TopicOptions(), config)
                intake = Intake(config.updated({"odometry.source": "topic" if chosen.odom else "tf"}), report)
                run = Pass(_engine(config, map_file, earlier), intake, trial=passes < _PASSES)
                with (
                    OutputBag(scratch / files.BAG_NAME, config, storage) if output_bag else nullcontext() as published,
                    closing(read_records(opened, chosen, intake, progress)) as records,
                ):
                    if run.feed(records, published):
                        break
            earlier = run.engine
            shutil.rmtree(scratch / files.BAG_NAME, ignore_errors=True)
        _check_used(run)
        run.write(scratch)
        state, faults = run.engine.progress(), run.findings()
        unlocated = [_NOT_LOCATED] * bool(config.landmarks_file and not state.localized)
        for text in mishaps(state) + repeats(state) + unlocated + run.states.warnings(state.state, state.reason):
            report(text)
        for fault in faults:
            warn(fault.text)
        seconds = dict.fromkeys(("tracking", "smoothing", "merging"), 0.0) | state.seconds | run.seconds
        summary = files.map_figures(state) | (
            {"localized": state.localized} if map_file or config.landmarks_file or state.carries else {}
        )
        summary |= {
            "state": state.state.value,
            "reason": state.reason,
            "odometry_samples": run.odometry.count,
            "odometry_breaks": intake.breaks,
            "odometry_bias": state.odometry_bias,
            "detections": state.detections,
            "passes": passes,
            "recording_seconds": run.odometry.duration_ns * 1e-9,
            "dropped": dict(sorted(intake.dropped.items())),
            "findings": [asdict(fault) for fault in faults],
            "warnings": warnings,
            "seconds": seconds | {"total": time.perf_counter() - began},
            "topics": asdict(chosen),
            "parameters": config.values(),
            "robot": [asdict(one) | {"known": one.known} for one in state.robot],
        }
        files.write_summary(scratch / "summary.json", summary)
    return summary


def _engine(config: Config, map_file: Path | None, earlier: Engine | None) -> Engine:
    engine = Engine.load(map_file, config, keep_history=True) if map_file else Engine(config, keep_history=True)
    if earlier:
        engine.start_tuned(earlier)
    return engine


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
