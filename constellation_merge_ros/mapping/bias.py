"""The robot's steady errors, as far as they are learnt. `calibration` learns them."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays.geometry import about_z, assemble
from ..merging.noise import bias_jacobians
from ..records import Floats

TERMS = ("scale", "turn_scale", "heading_per_metre", "heading_per_second", "course", "sideslip")
MOUNT_TERMS = ("roll", "pitch", "yaw", "delay", "elevation")


@dataclass
class Bias:
    """What is added to the odometry, by the terms of `bias_jacobians`, and to each sensor's mount and stamps."""

    since: int = 0
    """The keyframe from which on it holds: earlier ones may be another robot's."""
    terms: Floats = field(default_factory=lambda: np.zeros(len(TERMS)))
    covariance: Floats = field(default_factory=lambda: 1e-12 * np.eye(len(TERMS)))
    learnt_at: int = 0
    learnt_from: int = 0
    """How many keyframes there were when it was last learnt, and from how many of them."""
    pose_effects: Floats = field(default_factory=lambda: np.zeros((6, len(TERMS))))
    """How the smoother's newest pose followed each term then."""
    sensor_noise: float = 1.0
    """The share of their stated noise that 3D detections are solved with, lest odometry outweigh a better sensor."""
    mismatch: float = 0.0
    """The share by which the detections are proven larger than the odometry's scale, whichever side is wrong."""
    mounts: dict[str, Floats] = field(default_factory=dict)
    """For each sensor, its turn on the base's axes, by how much its stamps are late, and what its elevations lack."""

    def corrected(self, steps: Floats, seconds: Floats) -> Floats:
        """(n, 4, 4) steps of odometry without their steady errors."""
        if not self.terms.any():
            return steps
        jacobians = bias_jacobians(steps, seconds)
        turns = jacobians[:, 2] @ self.terms
        shifts = (1.0 + self.terms[0]) * (about_z(turns / 2.0 + self.terms[4]) @ steps[:, :3, 3:])[..., 0]
        return assemble(about_z(turns) @ steps[:, :3, :3], shifts + jacobians[:, 3:, 5] * self.terms[5])
