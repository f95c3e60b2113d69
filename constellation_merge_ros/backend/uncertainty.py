"""How sure the robot's pose in the map is."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays.geometry import motion_between, rotated, skew
from ..config import Config
from ..merging.noise import step_sigmas
from ..records import Floats
from ..sensors.odometry import drift_variances

UNKNOWN = np.diag([np.pi**2] * 3 + [1e6] * 3)
_POSITION_FIRST = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)


@dataclass(frozen=True)
class PoseUncertainty:
    """The covariance of a recent pose, as a twist on the map's axes about its position, rotation first."""

    odom_from_base: Floats = field(default_factory=lambda: np.eye(4))
    covariance: Floats = field(default_factory=lambda: UNKNOWN)
    tuned: Config | None = None
    """The parameters in force, where they are known."""

    def at(self, odom_from_base: Floats, map_from_odom: Floats, config: Config) -> Floats:
        """With the odometry's drift from there to a later pose, and in ROS's order: position first."""
        carried, config = np.eye(6), self.tuned or config
        carried[3:, :3] = -skew(map_from_odom[:3, :3] @ (odom_from_base[:3, 3] - self.odom_from_base[:3, 3]))
        drift = step_sigmas(
            drift_variances(config.odometry, *motion_between(self.odom_from_base, odom_from_base)), config.planar
        )
        return (rotated(carried, self.covariance) + np.diag(drift**2))[_POSITION_FIRST]
