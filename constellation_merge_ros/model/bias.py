"""The robot's steady errors, as far as they are learnt. `calibration` learns them."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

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

    def corrected(self, step: Floats, seconds: float) -> Floats:
        """A step of odometry without its steady errors. It runs for every sample, so it works on plain floats."""
        scale, turn_scale, per_metre, per_second, course, sideslip = terms = self.terms.tolist()
        if not any(terms):
            return step
        (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, z), last = step.tolist()
        sine = max(math.hypot(zy - yz, xz - zx, yx - xy), 1e-12)
        turned = (yx - xy) * math.atan2(sine, xx + yy + zz - 1.0) / sine
        turn, slip = turn_scale * turned + per_metre * x + per_second * seconds, sideslip * turned / 2.0
        shift = (1.0 + scale) * complex(x, y) * cmath.rect(1.0, turn / 2.0 + course) + slip * complex(xy, 1.0 + yy)
        c, s = math.cos(turn), math.sin(turn)
        return np.array(
            [
                [c * xx - s * yx, c * xy - s * yy, c * xz - s * yz, shift.real],
                [s * xx + c * yx, s * xy + c * yy, s * xz + c * yz, shift.imag],
                [zx, zy, zz, (1.0 + scale) * z + slip * zy],
                last,
            ]
        )
