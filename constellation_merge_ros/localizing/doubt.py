"""Weighs the evidence of the map and of the tracks against the pose of one run."""

from typing import Literal

from ..merging.stretch import window_of
from ..model.run import OpenRun
from ..objects.scene import Scene
from ..records import Floats, Ints, Scan
from ..sensors.base import Detections
from .continuity import Continuity, Cut, Moment
from .expectation import Expectation

_MISSING, _ABRUPT, _MOVED = 4.5, 12.0, 20.0
"""Log likelihood ratios: of the map and of both kinds, from which the pose is in doubt; and of both, for a move."""
_SUSPECT = 6.0
"""From this one on, the tracks say when a robot in doubt was moved."""
_HINT_STRETCHES = 3.0
"""For so many stretches, a doubt may mean that the operator's hint has fitted a copy of the place."""


class Doubt:
    """Says whether the pose is in doubt, and when the robot was moved if it was. It changes no map."""

    def __init__(self, scene: Scene, run: OpenRun) -> None:
        self._scene, self._run, self.expectation = scene, run, Expectation(scene, run)
        self.forget()

    def forget(self) -> None:
        """Drop all evidence, because the odometry does not follow from what went before."""
        self.slipped()
        self.cause: Literal["", "missing", "abrupt"] = ""
        self.hinted: Moment | None = None
        """The start of a run that an operator has placed."""
        self._confirmed: Moment | None = None

    def slipped(self) -> None:
        """Drop the evidence so far, because the wheels have been found out."""
        self.expectation.forget()
        self._continuity = Continuity(self._scene, self._run)

    def weigh(self, scan: Scan, before: Moment, pose: Floats, seen: Detections | None, serials: Ints) -> Moment | None:
        """Take a scan that the front end has tracked. Returns when the robot was moved, once that is sure."""
        continuity, expectation = self._continuity, self.expectation
        continuity.follow(scan.sensor, before, pose, seen, serials)
        if seen and expectation.look(scan, seen, serials, pose, trusted=not self.cause):
            self._confirmed = Moment.of(self._scene.state, scan.stamp_ns)
            continuity.cuts = [cut for cut in continuity.cuts if self._evidence(cut) > 0.0]
        cut, missing = continuity.best(), expectation.evidence()
        abrupt = self._evidence(cut) if cut else 0.0
        if missing >= _MISSING or (self.cause == "missing" and missing > 0.0):
            self.cause = "missing"
        else:
            self.cause = "abrupt" if abrupt >= _ABRUPT else ""
        # A room that was rearranged explains any number of missing objects, but not that they went all at once.
        return cut.moment if cut and max(cut.evidence, min(abrupt, 2.0 * cut.evidence)) >= _MOVED else None

    def _evidence(self, cut: Cut) -> float:
        return cut.evidence + self.expectation.evidence(cut.moment.stamp_ns)

    def _is_suspect(self) -> bool:
        """Say whether the tracks give a sign of a move, be it too weak to doubt the pose."""
        cut = self._continuity.best()
        return cut is not None and max(cut.fit, self._evidence(cut)) >= _SUSPECT

    def moment(self) -> Moment | None:
        """Return when the robot was moved, if it was: at the likeliest cut, or else when last seen to be in place."""
        if self.hinted and self.hinted.travel > self._ago(_HINT_STRETCHES) and not self._is_suspect():
            return self.hinted
        return cut.moment if (cut := self._continuity.best()) else self._confirmed

    def _ago(self, stretches: float) -> float:
        return float(self._scene.state.keyframes["travel"][-1]) - stretches * window_of(self._scene.config)

    def rule_out(self, moment: Moment) -> None:
        """The robot was not moved then or earlier."""
        self._continuity.cuts = [cut for cut in self._continuity.cuts if cut.moment.stamp_ns > moment.stamp_ns]

    def lapse(self) -> None:
        """Let either kind of evidence go if it stands alone, since on new ground nothing can settle it."""
        if self.cause != "missing":
            horizon = self._ago(1.0)
            self._continuity.cuts = [cut for cut in self._continuity.cuts if cut.moment.travel > horizon]
        elif not self.expectation.on_mapped_ground and not self._is_suspect():
            self.expectation.forget()
