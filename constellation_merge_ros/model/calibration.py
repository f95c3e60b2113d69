"""What is known of a robot. The `calibration` package learns it, and the sensor models apply it."""

from dataclasses import dataclass, field

import numpy as np

from ..config import SENSOR_VALUES, Config, OdometryConfig
from ..records import Floats

TERMS = ("scale", "turn_scale", "heading_per_metre", "heading_per_second", "course", "sideslip")
ODOMETRY_SIGMAS = ("translation_sigma", "rotation_sigma", "turn_sigma")
SENSOR_SIGMAS, MOUNT_TERMS = tuple(SENSOR_VALUES)[:4], tuple(SENSOR_VALUES)[4:]
Name = tuple[str, str]
"""One of `config.LEARNT`, and the sensor or class that it is of; empty for the whole robot."""


@dataclass
class Sensor:
    """One stream of detections."""

    mount: Floats
    """By MOUNT_TERMS: its turn on the base's axes, its stamps' delay, and the errors of its elevations and its lens."""
    model: int = 0
    focal_length: float = 0.0
    states_covariances: bool = False
    stray_scores: Floats = field(default_factory=lambda: np.zeros(3))
    """Of its tracks that came to nothing: their number, and the sums of their scores' logits and of their squares."""


@dataclass
class Bias:
    """The steady errors of the robot that drives now, as far as they are learnt."""

    since: int = 0
    """The id of this robot's first keyframe. Earlier ones may be another robot's."""
    terms: Floats = field(default_factory=lambda: np.zeros(len(TERMS)))
    covariance: Floats = field(default_factory=lambda: 1e-12 * np.eye(len(TERMS)))
    learnt_at: int = 0
    learnt_from: int = 0
    """How many keyframes had been made when it was last learnt, and from how many of them it was."""
    pose_effects: Floats = field(default_factory=lambda: np.zeros((6, len(TERMS))))
    """How the smoother's newest pose followed each term then."""
    sensor_noise: float = 1.0
    """The share of their stated noise that 3D detections are solved with, lest odometry outweigh a better sensor."""
    mismatch: float = 0.0
    """The share by which the detections are proven larger than the odometry's scale, whichever side is wrong."""
    sensors: dict[str, Sensor] = field(default_factory=dict)
    """A scan refers to its sensor by its place here."""


@dataclass
class Tuning:
    """What has been measured of the robot's noise and reach, and which parameters were changed on that account."""

    changes: dict[Name, tuple[float, float]] = field(default_factory=dict)
    """The value given, and the one in force. A change lapses where another value is given."""
    measured: dict[Name, tuple[float, float, float]] = field(default_factory=dict)
    """The likeliest value, and the ends of its 95% interval."""
    variances: dict[Name, tuple[float]] = field(default_factory=dict)
    """Where the last solve for the noise ended."""
    slow: float = 0.0
    """How many times the noise along a track shows on revisits; 0 until there have been some."""
    changed_at: int = 0
    """The number of hypotheses when the parameters in force last changed."""
    settled: bool = False
    """The noise in force has been checked against the drive."""
    due_at: int = 0
    """It is measured again once so many keyframes have been made."""


@dataclass(frozen=True)
class Calibration:
    """All that turns measurements into residuals. Learning points them to a new one, and leaves them as they are."""

    bias: tuple[float, ...]
    """By TERMS."""
    odometry: OdometryConfig
    planar: bool
    sensor_noise: float
    sensors: tuple[tuple[float, ...], ...]
    """For each sensor, its SENSOR_SIGMAS and then its MOUNT_TERMS."""

    @classmethod
    def of(cls, bias: Bias, config: Config) -> "Calibration":
        """Return the calibration that is in force with this bias and these parameters."""
        sensors = tuple(
            (*(config.detections.of_sensor(name, sigma) for sigma in SENSOR_SIGMAS), *sensor.mount.tolist())
            for name, sensor in bias.sensors.items()
        )
        odometry = OdometryConfig(*(getattr(config.odometry, name) for name in ODOMETRY_SIGMAS))
        return cls(tuple(bias.terms.tolist()), odometry, config.planar, bias.sensor_noise, sensors)
