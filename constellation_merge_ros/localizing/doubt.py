"""Weighs the evidence of the map, of the tracks and of the search against the pose of one run."""

from typing import Literal

from ..merging.stretch import FEW, window_of
from ..model.run import OpenRun
from ..objects.scene import Scene
from ..records import Floats, Ints, Scan
from ..sensors.base import Detections
from .continuity import Cut, Moment, TrackEnds
from .expectation import Expectation

_MISSING, _ABRUPT, _MOVED = 4.5, 12.0, 20.0
"""Log likelihood ratios: of the map and of both kinds, from which the pose is in doubt; and of both, for a move."""
_SUSPECT = 6.0
"""From this one on, the robot is sought elsewhere. Where the map had held it until then, it is in doubt too."""
_HOLD = 0.5
"""The map holds a robot for this share of the sensor's range after it has borne the pose out."""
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
        self._seen: Literal["", "missing", "abrupt"] = ""
        """What in the scans speaks against the pose."""
        self.hinted: Moment | None = None
        """The start of a run that an operator has placed."""
        self._confirmed: Moment | None = None
        self._missed_at = -float("inf")
        """The travel at which mapped objects were last missing."""
        self._matched: set[int] = set()
        """The ids of the tracks that searches have matched with another place."""

    def slipped(self) -> None:
        """Drop the evidence so far, because the wheels have been found out."""
        self.expectation.forget()
        self._ends = TrackEnds(self._scene, self._run)

    @property
    def cause(self) -> str:
        """What speaks against the pose, or "" if nothing does."""
        return self._seen or ("elsewhere" if self._matched else "")

    def weigh(self, scan: Scan, before: Moment, pose: Floats, seen: Detections | None, serials: Ints) -> Moment | None:
        """Take a scan that the front end has tracked. Returns when the robot was moved, once that is sure."""
        ends, expectation = self._ends, self.expectation
        ends.follow(scan.sensor, before, pose, seen, serials)
        if seen and expectation.look(scan, seen, serials, pose, trusted=not self.cause):
            self._confirmed = Moment.of(self._scene.state, scan.stamp_ns)
            ends.cuts = [cut for cut in ends.cuts if self._evidence(cut) > 0.0]
        cut, missing = ends.best(), expectation.evidence()
        abrupt = self._evidence(cut) if cut else 0.0
        if missing >= _MISSING or (self._seen == "missing" and missing > 0.0):
            self._seen, self._missed_at = "missing", before.travel
        elif cut and (abrupt >= _ABRUPT or (max(abrupt, cut.evidence) >= _SUSPECT and self._awaits_search(cut))):
            self._seen = "abrupt"
        else:
            self._seen = ""
        # A room that was rearranged explains any number of missing objects, but not that they went all at once.
        return cut.moment if cut and max(cut.evidence, min(abrupt, 2.0 * cut.evidence)) >= _MOVED else None

    def _evidence(self, cut: Cut) -> float:
        return cut.evidence + self.expectation.evidence(cut.moment.stamp_ns)

    def _has_ended_hold(self, cut: Cut) -> bool:
        """Say whether the map bore the pose out until this cut, and has not done so since."""
        if self._confirmed is None or self._confirmed.stamp_ns > cut.moment.stamp_ns:
            return False
        return cut.moment.travel - self._confirmed.travel < _HOLD * self._scene.max_range

    def _awaits_search(self, cut: Cut) -> bool:
        """Say whether the cut ended the map's hold, and too few objects have gone by for a search to settle it."""
        firsts, travel = self._scene.state.tracks["first"], self._scene.state.keyframes["travel"]
        return self._has_ended_hold(cut) and not (len(firsts) >= FEW and travel[firsts[-FEW]] > cut.moment.travel)

    def _is_suspect(self) -> bool:
        """Say whether the tracks give a sign of a move, be it too weak to doubt the pose."""
        if (cut := self._ends.best()) is None:
            return False
        return max(cut.fit if self._has_ended_hold(cut) else cut.evidence, self._evidence(cut)) >= _SUSPECT

    def calls_for_search(self) -> bool:
        """Say whether the robot is to be sought elsewhere. Chance may hide for a while that objects are missing."""
        return bool(self._seen) or self._is_suspect() or self._missed_at > self._ago(1.0)

    def is_settled_by(self, tracks: Ints) -> bool:
        """Note the ids of tracks that match another place. Says whether the robot is surely there.

        Unless the scans speak against the pose too, the place may be a copy. The match then has to go on until a
        pattern that repeats would have shown a look-alike.
        """
        self._matched.update(tracks.tolist())
        return bool(self._seen) or len(self._matched) >= FEW

    def moment(self) -> Moment | None:
        """Return when the robot was moved, if it was: at the likeliest cut, or else when last seen to be in place."""
        if self._seen and self.hinted and self.hinted.travel > self._ago(_HINT_STRETCHES) and not self._is_suspect():
            return self.hinted
        return cut.moment if (cut := self._ends.best()) else self._confirmed

    def _ago(self, stretches: float) -> float:
        return float(self._scene.state.keyframes["travel"][-1]) - stretches * window_of(self._scene.config)

    def rule_out(self, moment: Moment) -> None:
        """The robot was not moved then or earlier."""
        self._ends.cuts = [cut for cut in self._ends.cuts if cut.moment.stamp_ns > moment.stamp_ns]
        self._matched.clear()

    def lapse(self) -> None:
        """Let evidence go that stands alone while the search has no lead, since on new ground nothing can settle it."""
        self._matched.clear()
        if self._seen != "missing":
            horizon = self._ago(1.0)
            self._ends.cuts = [cut for cut in self._ends.cuts if cut.moment.travel > horizon]
        elif not self.expectation.on_mapped_ground and not self._is_suspect():
            self.expectation.forget()
