"""What to simulate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config import DetectionsConfig, OdometryConfig
from ..errors import UserError

ODOMETRY_NOISE = {
    "low": OdometryConfig(translation_sigma=0.02, rotation_sigma=0.002, turn_sigma=0.005),
    "high": OdometryConfig(translation_sigma=0.08, rotation_sigma=0.012, turn_sigma=0.03),
}
DETECTION_NOISE = {
    "low": DetectionsConfig(range_sigma=0.05, bearing_sigma=0.004, pixel_sigma=1.5, position_sigma=0.03),
    "high": DetectionsConfig(range_sigma=0.15, bearing_sigma=0.01, pixel_sigma=4.0, position_sigma=0.1),
}
CHOICES = {
    "route": ("loops", "lap", "open", "streets", "rows"),
    "noise": tuple(ODOMETRY_NOISE),
    "sensor": ("depth", "boxes"),
    "repeated": ("none", "bays", "copies", "grid"),
}
PLAIN_SCORE = (0.9, 0.9)
_ODOMETRY_SIGMAS = ("translation_sigma", "rotation_sigma", "turn_sigma")
_LIMITS = {
    "seed": (0, 2**63),
    "size": (0.5, 10),
    "laps": (0.1, 100),
    "speed": (0.1, 20),
    "start_time": (0, 2e9),
    "density": (0, 0.25),
    "moving": (0, 1),
    "bias": (0, 100),
    "max_range": (2, 50),
    "field_of_view": (0.2, 2.2),
    "missed": (0, 1),
    "clutter": (0, 100),
    "label_flips": (0, 1),
    "wheel_scale": (-0.5, 0.5),
    "turn_scale": (-0.5, 0.5),
    "confusion": (0, 1),
    "odometry_noise": (0.01, 30),
    "extent": (0, 6),
    "walkers": (0, 500),
    "parking": (0, 1),
    "ramps": (0, 0.4),
    "wait": (0, 36_000),
    "wait_at": (0, 1),
    "ghosts": (0, 100),
    "depth_noise": (0, 0.1),
    "background": (0, 1),
    "odometry_rate": (1, 1000),
    "detection_rate": (1, 100),
}


@dataclass(frozen=True)
class Scenario:
    """One drive through one world. Raises UserError for a value out of range.

    The world depends on these alone, so drives that agree in them share it:
        world_seed: Draws the route and the objects. None: as `seed`.
        route: "loops" is about 250 m, with a revisit in the same direction, a crossing, and a stretch driven
            the opposite way. "lap" is a ring of about 80 m. "open" is about 250 m with no revisit. "streets"
            covers a city grid, and revisits as it goes. "rows" is about 165 m, up and down five alleys 6 m apart.
        size: Scales the route. A city grows by blocks: 1, 2 and 3.2 hold about 600, 2,000 and 5,000 objects.
            Alleys grow in length only.
        density: Objects per square metre beside the route.
        repeated: "bays" lines the route's first leg, which it revisits, with identical bays. "copies" puts one
            group of six objects at several places. "grid" makes the whole world a regular grid of one class.
        moving: The share of the scattered objects that walk in circles.
        planar: Flat ground, and drift in x, y and heading only. Otherwise low hills, and drift on all six axes.
        extent: Above 0, objects are solid and have a heading. This is the usual length of a "box", m.
        walkers: How many things of the ordinary classes walk beside the route.
        parking: The share of the walkers that stop for good as the robot comes up to them.
        ramps: The slope of ramps that pitch the robot while its odometry stays flat, rad. It needs `planar`.

    The drive:
        seed: Draws all noise, and how the robot weaves about the route.
        laps: How often "lap" is driven round.
        part: The shares of the route at which the drive starts and ends. Its odometry starts at its own origin.
        start_time: The first stamp, s.
        speed: m/s.
        noise: "low" or "high", for odometry and detections alike. "high" drifts by several metres in 100 m.
        bias: Steady errors of heading and scale that the parameters do not state, in stated sigmas after 100 m.
        wheel_scale: The share by which the odometry overstates travel. The parameters do not state it.
        turn_scale: Likewise for turns about the robot's vertical.
        odometry_noise: Multiplies the odometry's sigmas, both the real and the stated ones.
        wait: How long the robot stands still, s.
        wait_at: The share of the drive after which it does.
        odometry_rate: Hz.

    The detector:
        sensor: "depth" gives 3D positions. "boxes" gives 2D boxes, clipped at the image border.
        distortion: Boxes come from a lens with barrel distortion.
        rear_sensor: A second camera of the same kind looks back.
        tracking_ids: Detections carry an id, new for each unbroken sighting.
        detection_rate: Hz.
        max_range: m.
        field_of_view: Horizontal, rad.
        missed: The chance that an object in view is not detected.
        clutter: False detections per message, on average.
        label_flips: The chance that a detection has a wrong class.
        confusion: The chance that a box is taken for a plant, or a plant for a box, for a whole unbroken sighting.
        real_score: The range of the scores of objects and walkers.
        false_score: The range of the scores of clutter and ghosts.
        ghosts: False objects that appear per second, on average. Each keeps its place for about a second.
        depth_noise: A further error of depth, whose sigma is this times the range squared, 1/m.
        background: The share of the 3D detections that have the depth of the background, in runs of a second.
    """

    seed: int = 0
    world_seed: int | None = None
    route: str = "loops"
    size: float = 1.0
    density: float = 0.05
    repeated: str = "none"
    moving: float = 0.0
    planar: bool = False
    laps: float = 1.35
    part: tuple[float, float] = (0.0, 1.0)
    start_time: float = 1_700_000_000.0
    speed: float = 2.0
    noise: str = "low"
    bias: float = 0.0
    sensor: str = "depth"
    distortion: bool = False
    rear_sensor: bool = False
    tracking_ids: bool = False
    max_range: float = 12.0
    field_of_view: float = 1.5
    missed: float = 0.1
    clutter: float = 0.05
    label_flips: float = 0.02
    wheel_scale: float = 0.0
    turn_scale: float = 0.0
    confusion: float = 0.0
    odometry_noise: float = 1.0
    extent: float = 0.0
    walkers: int = 0
    parking: float = 0.0
    ramps: float = 0.0
    wait: float = 0.0
    wait_at: float = 0.5
    real_score: tuple[float, float] = PLAIN_SCORE
    false_score: tuple[float, float] = PLAIN_SCORE
    ghosts: float = 0.0
    depth_noise: float = 0.0
    background: float = 0.0
    odometry_rate: float = 10.0
    detection_rate: float = 5.0

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise UserError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        for name, (low, high) in _LIMITS.items():
            if not low <= getattr(self, name) <= high:
                raise UserError(f"{name} must be from {low:g} to {high:g}, not {getattr(self, name)!r}")
        if self.world_seed is not None and self.world_seed < 0:
            raise UserError(f"world_seed must not be negative, not {self.world_seed!r}")
        if len(self.part) != 2 or not 0.0 <= self.part[0] < self.part[1] <= 1.0:
            raise UserError(f"part must be two rising shares from 0 to 1, not {self.part!r}")
        for name in ("real_score", "false_score"):
            if len(ends := getattr(self, name)) != 2 or not 0.0 <= ends[0] <= ends[1] <= 1.0:
                raise UserError(f"{name} must be the lowest and the highest score, from 0 to 1, not {ends!r}")
        if self.ramps and not self.planar:
            raise UserError("ramps are for a robot whose odometry is flat; set planar too")

    def world_random(self, purpose: str) -> np.random.Generator:
        """A generator for one aspect of the world."""
        return _generator(self.seed if self.world_seed is None else self.world_seed, purpose)

    def drive_random(self, purpose: str) -> np.random.Generator:
        """A generator for one aspect of the drive."""
        return _generator(self.seed, purpose)

    def odometry(self) -> OdometryConfig:
        """The odometry's noise."""
        level = ODOMETRY_NOISE[self.noise]
        return replace(level, **{name: self.odometry_noise * getattr(level, name) for name in _ODOMETRY_SIGMAS})

    def parameters(self) -> dict[str, Any]:
        """What a user would know about this robot, by ROS name."""
        odometry, detections = self.odometry(), DETECTION_NOISE[self.noise]
        values: dict[str, Any] = {"planar": self.planar, "detections.max_range": float(self.max_range)}
        for name in _ODOMETRY_SIGMAS:
            values[f"odometry.{name}"] = getattr(odometry, name)
        for name in ("range_sigma", "bearing_sigma", "pixel_sigma", "position_sigma"):
            values[f"detections.{name}"] = getattr(detections, name)
        if self.rear_sensor and self.sensor == "depth":
            values["detections.extra_topics"] = ["rear/detections"]
        elif self.rear_sensor:
            values["detections.extra_cameras"] = ["rear/detections_2d:rear/camera_info"]
        return values


def _generator(seed: int, purpose: str) -> np.random.Generator:
    """Each purpose has a stream of its own, so that changing one field leaves the other draws as they were."""
    return np.random.default_rng([seed, *purpose.encode()])
