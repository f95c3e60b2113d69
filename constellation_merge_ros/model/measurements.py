"""The odometry and the detections as they were given, and what they say under their calibrations."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays.table import Table
from ..config import Config
from ..records import Flags, Ints
from ..sensors.models import calibrated, calibrated_steps
from . import tables
from .calibration import Bias, Calibration


@dataclass
class Measurements:
    """Keyframes, divided into runs and local maps, with the observations that were made at them."""

    keyframes: Table = field(default_factory=tables.keyframes)
    scans: Table = field(default_factory=tables.scans)
    observations: Table = field(default_factory=tables.observations)
    calibrations: dict[int, Calibration] = field(default_factory=dict)
    """Those that keyframes and scans refer to. The last is in force."""
    scans_made: int = 0
    bias: Bias = field(default_factory=Bias)

    def __post_init__(self) -> None:
        self._calibrated = tables.calibrated()
        self.revision = 0
        """Rises whenever the graph changes other than by growing."""

    @property
    def calibrated(self) -> Table:
        """What each observation says under its calibration. New ones are worked out together, when first asked for."""
        if (done := len(self._calibrated)) < len(self.observations):
            observed = {name: column[done:] for name, column in self.observations.columns().items()}
            self._calibrated.append(
                len(self.observations) - done, **calibrated(observed, self.scans, self.calibrations)
            )
        return self._calibrated

    @property
    def planar(self) -> bool:
        """Every robot of the map moved in a plane."""
        return bool(self.keyframes["planar"].all())

    @property
    def keyframes_made(self) -> int:
        """How many keyframes there have been, forgotten ones included."""
        return int(self.keyframes["id"][-1]) + 1 if len(self.keyframes) else 0

    @property
    def calibration_id(self) -> int:
        """The key of the calibration in force."""
        return next(reversed(self.calibrations), -1)

    @property
    def calibration(self) -> Calibration:
        """The calibration in force."""
        return self.calibrations[self.calibration_id]

    def robot_start(self) -> int:
        """Return the first keyframe of the robot that drives now."""
        return int(self.keyframes.rows(self.bias.since))

    def calibrate(self, config: Config, first: int | None = None) -> None:
        """Put the bias and these parameters in force for new measurements, and for those from a keyframe on.

        A scan that was taken before a sensor was knocked keeps the mounts of that time.
        """
        if first is None or first >= len(self.keyframes):
            self._put_in_force(config, len(self.bias.knocks))
        else:
            scans = np.flatnonzero(self.scans["keyframe"] >= self.keyframes["id"][first])
            knocks = self.knocks_before(scans)
            for count in np.union1d(knocks, [len(self.bias.knocks)]).tolist():
                self._put_in_force(config, count)
                self.scans["calibration"][scans[knocks == count]] = self.calibration_id
            self.keyframes["calibration"][first:] = self.calibration_id
            used = np.union1d(self.keyframes["calibration"], self.scans["calibration"]).tolist()
            self.calibrations = {key: self.calibrations[key] for key in used}
            self.derive(np.arange(first, len(self.keyframes)), np.flatnonzero(self.observations["keyframe"] >= first))

    def _put_in_force(self, config: Config, knocks: int) -> None:
        if (new := Calibration.of(self.bias, config, knocks)) != self.calibrations.get(self.calibration_id):
            self.calibrations[self.calibration_id + 1] = new

    def knocks_before(self, scans: Ints) -> Ints:
        """Return how many knocks the present robot had had when it took each of these scans."""
        keys, places = np.unique(self.scans["calibration"][scans], return_inverse=True)
        counts = np.array([self.calibrations[key].knocks for key in keys.tolist()], int)
        return np.minimum(counts, len(self.bias.knocks))[places]

    def derive(self, keyframes: Ints, observations: Ints) -> None:
        """Work out anew what the odometry into these keyframes, and these observations, say."""
        self.revision += 1
        self.keyframes.write(keyframes, calibrated_steps(self.keyframes, keyframes, self.calibrations))
        if len(observations := observations[observations < len(self._calibrated)]):
            observed = {name: column[observations] for name, column in self.observations.columns().items()}
            self._calibrated.write(observations, calibrated(observed, self.scans, self.calibrations))

    def add_keyframe(self, **columns: Any) -> None:
        """Add a keyframe under the calibration in force."""
        row = self.keyframes.append(
            id=self.keyframes_made, calibration=self.calibration_id, folded=np.eye(4), **columns
        )
        self.keyframes.write([row], calibrated_steps(self.keyframes, np.array([row]), self.calibrations))

    def scans_in_use(self, held: Table) -> Flags:
        """Return which scans an observation came in, be it the map's or one of these."""
        return np.isin(self.scans["id"], np.append(self.observations["scan"], held["scan"]))

    def run_starts(self) -> Ints:
        """Return the first keyframe of each run."""
        return np.flatnonzero(np.diff(self.keyframes["run"], prepend=-1))

    def key_keyframes(self) -> Ints:
        """Return the first keyframe of each local map."""
        return np.flatnonzero(np.diff(self.keyframes["local_map"], prepend=-1))

    def key_of(self, keyframe: int) -> int:
        """Return the first keyframe of the local map that holds this one."""
        return int(self.keyframes["local_map"].searchsorted(self.keyframes["local_map"][keyframe]))
