"""What is known of a robot. The `calibration` package learns it, and the sensor models apply it."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays.geometry import EYE, rotations_of, turn_vectors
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
    """By MOUNT_TERMS: its turn on the base's axes, its stamps' delay, and the errors of its elevations and its lens.

    The turn is the one before any knock.
    """
    model: int = 0
    focal_length: float = 0.0
    states_covariances: bool = False
    stray_scores: Floats = field(default_factory=lambda: np.zeros(3))
    """Of its tracks that came to nothing: their number, and the sums of their scores' logits and of their squares."""
    marker_scales: dict[str, float] = field(default_factory=dict)
    """For the markers that stand out, how many times too long its ranges to them are."""


@dataclass
class Knock:
    """A lasting turn of a sensor during the drive."""

    sensor: str
    stamp_ns: int
    turn: Floats
    """A rotation vector on the base's axes."""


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
    knocks: list[Knock] = field(default_factory=list)

    def knocked(self, sensor: str, knocks: int | None = None) -> Floats:
        """Return the rotation by which the first so many of the robot's knocks, or all, have turned a sensor."""
        rotation = EYE
        for knock in self.knocks[:knocks]:
            rotation = rotations_of(knock.turn) @ rotation if knock.sensor == sensor else rotation
        return rotation

    def mount_of(self, sensor: str, knocks: int | None = None) -> Floats:
        """Return a sensor's mount after the first so many knocks, or after all."""
        mount = self.sensors[sensor].mount
        if not any(knock.sensor == sensor for knock in self.knocks[:knocks]):
            return mount
        return np.append(turn_vectors(self.knocked(sensor, knocks) @ rotations_of(mount[:3])), mount[3:])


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
    knocks: int = 0
    """How many of the robot's knocks those mounts have had."""

    @classmethod
    def of(cls, bias: Bias, config: Config, knocks: int) -> "Calibration":
        """Return the calibration that holds with this bias and these parameters, after so many knocks."""
        sensors = tuple(
            (
                *(config.detections.of_sensor(name, sigma) for sigma in SENSOR_SIGMAS),
                *bias.mount_of(name, knocks).tolist(),
            )
            for name in bias.sensors
        )
        odometry = OdometryConfig(*(getattr(config.odometry, name) for name in ODOMETRY_SIGMAS))
        return cls(tuple(bias.terms.tolist()), odometry, config.planar, bias.sensor_noise, sensors, knocks)
