"""Spreads small corrections of map to odom over time, so that a controller meets no step."""

import numpy as np

from ..arrays.geometry import interpolate, inverse, motion_between, turn_vectors
from ..config import Config
from ..records import Break, Floats, Odometry


class Easing:
    """Follows the engine's correction at a bounded speed, by the odometry's stamps. It turns about the robot."""

    def __init__(self) -> None:
        self._published: Floats | None = None
        self._stamp_ns = 0
        self.lag: Floats = np.zeros(6)
        """By how much the published pose is still off, on the map's axes: position, then rotation."""

    def forget(self) -> None:
        """Take the next correction at once."""
        self._published = None

    def eased(self, map_from_odom: Floats, sample: Odometry, config: Config) -> Floats:
        """Return the correction to publish with this sample."""
        before, seconds = self._published, max(sample.stamp_ns - self._stamp_ns, 0) * 1e-9
        self._published, self._stamp_ns, self.lag = map_from_odom, sample.stamp_ns, np.zeros(6)
        limits = config.corrections
        if before is None or not limits.speed or config.follow_map_frame or sample.after is not Break.NONE:
            return map_from_odom
        pose: Floats = before @ sample.odom_from_base
        target = map_from_odom @ sample.odom_from_base
        distance, angle = motion_between(pose, target)
        needed_s = max(distance / limits.speed, angle / limits.turn_rate)
        if needed_s > seconds and distance <= limits.max_distance and angle <= limits.max_angle:
            pose = interpolate(pose, target, seconds / needed_s)
            self._published = pose @ inverse(sample.odom_from_base)
            self.lag = np.append((pose - target)[:3, 3], turn_vectors(pose[:3, :3] @ target[:3, :3].T))
        return self._published
