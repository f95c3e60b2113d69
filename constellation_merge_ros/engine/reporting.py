"""The small reports that a shell takes after every input: the progress, and the pose's covariance."""

from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import rotated
from ..arrays.stopwatch import Stopwatch
from ..backend.uncertainty import PoseUncertainty
from ..calibration.description import describe_robot
from ..calibration.findings import findings, map_findings, unused_by_cause
from ..config import Config
from ..frames import Frame
from ..model.calibration import TERMS
from ..slam import Slam
from ..views import Fault, Learnt, Localization, Progress
from .presenting import Presenter
from .viewing import repeated_markers


@dataclass
class Counts:
    """What an engine counts over its life, whichever map it works on."""

    stamp_ns: int = 0
    """Of the latest measurement that has reached the map."""
    breaks: int = 0
    detections: int = 0
    revision: int = 0


class Reporter:
    """Reports on one map, and works the costly parts out again only when they have changed."""

    def __init__(self, slam: Slam, stopwatch: Stopwatch) -> None:
        self._slam, self._stopwatch = slam, stopwatch
        self._uncertainty: tuple[object, PoseUncertainty] = None, PoseUncertainty()
        self._learnt: tuple[object, tuple[Fault, ...], tuple[Learnt, ...]] = None, (), ()

    def progress(
        self, presenter: Presenter, config: Config, localization: tuple[Localization, str], counts: Counts
    ) -> Progress:
        """Return the progress, in the presenter's frame."""
        slam, state = self._slam, self._slam.state
        landmarks, merges = presenter.shown.count_landmarks()
        if self._learnt[0] != (stage := (slam.learner.revision, len(slam.frontend.conventions.wrong))):
            faults = findings(state.bias, slam.frontend.conventions.wrong, config)
            self._learnt = stage, faults, describe_robot(state, config, slam.scene.config)
        conflict = bool(slam.surveyor and slam.surveyor.conflicts)
        return Progress(
            stamp_ns=counts.stamp_ns,
            map_from_odom=presenter.frame.map_from_odom(slam, slam.frontend.published_correction()),
            odometry_breaks=counts.breaks,
            revision=counts.revision,
            keyframes=len(state.keyframes),
            forgotten_keyframes=state.keyframes_made - len(state.keyframes),
            landmarks=landmarks + presenter.surplus,
            merges=merges,
            constellation_merges=state.forgotten_closures + sum(merge.closure for merge in state.merges.values()),
            localized=slam.localizer.is_in_place(),
            state=localization[0],
            reason=localization[1],
            searches_cut_short=slam.stretches.merger.searches_cut_short,
            recoveries=slam.estimator.recoveries,
            seconds=dict(self._stopwatch.seconds),
            slips=slam.frontend.slips,
            carries=slam.localizer.carries,
            reversals=slam.frontend.reversals,
            stuck=bool(slam.run.stuck_ns),
            odometry_bias=dict(zip(TERMS, state.bias.terms.tolist(), strict=True)),
            findings=self._learnt[1]
            + map_findings(slam.estimator.diverged, slam.estimator.unsolvable_changes, conflict),
            robot=self._learnt[2],
            repeated_markers=repeated_markers(state),
            detections=counts.detections,
            unused=unused_by_cause(slam.frontend.recorder.fates),
        )

    def uncertainty(self, stage: object, frame: Frame) -> PoseUncertainty:
        """Return the covariance of the robot's pose in this frame. It is kept for as long as `stage` is the same."""
        if self._uncertainty[0] != stage or self._slam.run.stuck_ns:
            self._uncertainty = stage, self._present_uncertainty(frame)
        return self._uncertainty[1]

    def _present_uncertainty(self, frame: Frame) -> PoseUncertainty:
        slam, latest = self._slam, self._slam.run.latest
        if latest is None:
            return PoseUncertainty()
        known = slam.localizer.uncertainty(latest.odom_from_base) or slam.estimator.uncertainty()
        pose = slam.run.gear.removed(latest.odom_from_base if slam.run.stuck_ns else known.odom_from_base)
        covariance = known.covariance
        if not frame.is_own:
            own = slam.frontend.published_correction()
            turn = frame.map_from_odom(slam, own)[:3, :3] @ own[:3, :3].T
            covariance = rotated(np.kron(np.eye(2), turn), covariance)
        return PoseUncertainty(pose, covariance, slam.scene.config)
