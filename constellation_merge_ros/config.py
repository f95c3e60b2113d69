"""Every parameter, once: type, default, range and description.

The node's declarations, the checks on parameter files and the reference in the docs all come from here.
"""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

from .errors import ParameterError


def _parameter(
    default: Any,
    description: str,
    limits: tuple[float, float] | None = None,
    *,
    choices: tuple[str, ...] = (),
    live: bool = False,
) -> Any:
    metadata = {"description": description, "limits": limits, "choices": choices, "live": live}
    return field(default=default, metadata=metadata)


SENSOR_VALUES = {
    "range_sigma": (1e-4, 100.0), "bearing_sigma": (1e-5, 1.0), "pixel_sigma": (0.01, 1000.0),
    "depth_sigma": (0.0, 1.0),
    "roll": (-1.0, 1.0), "pitch": (-1.0, 1.0), "yaw": (-1.0, 1.0), "delay": (-3.0, 3.0), "elevation": (-0.2, 0.2),
    "focal_error": (-0.5, 0.5),
}  # fmt: skip
"""What `detections.sensor_values` may set, and within which limits."""
LEARNT = (
    "planar", "minimum_travel_distance", "translation_sigma", "rotation_sigma", "turn_sigma", "position_sigma",
    "max_range", "near_face", *SENSOR_VALUES,
)  # fmt: skip


def _by_name(parameter: str, entries: tuple[str, ...], kind: str) -> dict[str, float]:
    values = {}
    for entry in entries:
        label, colon, text = entry.rpartition(":")
        if not colon or not 0.0 <= _number(text) <= 100.0:
            raise ParameterError(
                f'detections.{parameter} has {entry!r}; write a class and a {kind} from 0 to 100 m, as in "vehicle:1.0"'
            )
        values[label.strip()] = float(text)
    return values


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


@lru_cache(256)
def _of_sensor(entries: tuple[str, ...], sensor: str) -> dict[str, float]:
    values = {}
    for entry in entries:
        pattern, name, text = (part.strip() for part in f"::{entry}".rsplit(":", 2))
        low, high = SENSOR_VALUES.get(name, (math.nan, math.nan))
        if not pattern[2:] or not low <= _number(text) <= high:
            advice = f"{name} is from {low:g} to {high:g}" if name in SENSOR_VALUES else ", ".join(SENSOR_VALUES)
            form = 'write a topic, a name and a number, as in "*:delay:0.2"'
            raise ParameterError(f"detections.sensor_values has {entry!r}; {form} ({advice})")
        if sensor == pattern[2:] or fnmatchcase(sensor, pattern[2:]):
            values[name] = float(text)
    return values


@dataclass(frozen=True)
class OdometryConfig:
    """How the odometry drifts."""

    translation_sigma: float = _parameter(0.05, "Position drift, m per sqrt(m) travelled.", (1e-4, 10.0))
    rotation_sigma: float = _parameter(0.01, "Rotation drift, rad per sqrt(m) travelled.", (1e-5, 1.0))
    turn_sigma: float = _parameter(0.02, "Rotation drift, rad per sqrt(rad) turned.", (0.0, 1.0))
    source: str = _parameter(
        "auto",
        "Where odometry comes from: the odom topic, TF, or TF only when there is no such topic.",
        choices=("auto", "topic", "tf"),
    )
    max_speed: float = _parameter(60.0, "A step faster than this is a jump of the frame, m/s.", (0.1, 1000.0))


@dataclass(frozen=True)
class DetectionsConfig:
    """The detector and the objects."""

    range_sigma: float = _parameter(0.15, "Noise along the line of sight, m.", (1e-4, 100.0))
    bearing_sigma: float = _parameter(0.01, "Noise across the line of sight, rad.", (1e-5, 1.0))
    pixel_sigma: float = _parameter(4.0, "Noise of a 2D box's centre, pixels.", (0.01, 1000.0))
    position_sigma: float = _parameter(
        0.1, "How far an object's apparent centre moves with the viewpoint, m.", (0.0, 100.0)
    )
    class_position_sigmas: tuple[str, ...] = _parameter((), 'position_sigma by class, as in ["vehicle:1.0"].')
    class_near_faces: tuple[str, ...] = _parameter(
        (), 'How far the centre of each class lies behind its 3D detections, m, as in ["vehicle:0.9"].'
    )
    sensor_values: tuple[str, ...] = _parameter(
        (),
        'For the sensors whose topics fit a shell pattern, as in ["/rear/*:delay:0.2"]: range_sigma, bearing_sigma, '
        "pixel_sigma, depth_sigma; roll, pitch and yaw against TF and elevation, rad; delay of the stamps, s; "
        "focal_error, the share by which the camera's focal length is stated too long.",
    )
    max_range: float = _parameter(20.0, "Detections farther than this are dropped, m.", (0.1, 1000.0))
    min_score: float = _parameter(0.0, "Detections that score less are dropped.", (0.0, 1.0), live=True)
    ignore_classes: tuple[str, ...] = _parameter((), "Classes that move, by name or number.", live=True)
    unique_classes: tuple[str, ...] = _parameter(
        (), 'Shell patterns for class names that each name one object, as in ["tag36h11:*"].'
    )
    position_field: str = _parameter(
        "auto", "The field of a 3D detection that holds its position.", choices=("auto", "pose", "bbox")
    )
    sensor_frame: str = _parameter("", "The frame of detections whose frame_id is empty.")
    rectified: bool = _parameter(False, "2D boxes come from the rectified image, not the raw one.")
    max_delay: float = _parameter(2.0, "How long odometry waits for late detections, s.", (0.0, 30.0))
    extra_topics: tuple[str, ...] = _parameter((), "Further topics of detections for the node.")
    extra_cameras: tuple[str, ...] = _parameter(
        (), 'Further cameras for the node, as in ["rear/detections:rear/camera_info"].'
    )
    depth_sigma: float = _parameter(
        0.0, "Further noise along the line of sight that grows with the range squared, m at 1 m.", (0.0, 1.0)
    )

    def sigma_by_class(self) -> dict[str, float]:
        """Parse `class_position_sigmas`. Raises ParameterError."""
        return _by_name("class_position_sigmas", self.class_position_sigmas, "sigma")

    def near_face_by_class(self) -> dict[str, float]:
        """Parse `class_near_faces`. Raises ParameterError."""
        return _by_name("class_near_faces", self.class_near_faces, "distance")

    def of_sensor(self, sensor: str, name: str) -> float:
        """One of SENSOR_VALUES. Raises ParameterError."""
        return _of_sensor(self.sensor_values, sensor).get(name, getattr(self, name, 0.0))


@dataclass(frozen=True)
class LearningConfig:
    """What the drive shows of the robot takes the place of the values given."""

    fixed: tuple[str, ...] = _parameter(
        (), 'Shell patterns for the values that stay as given, as in ["*_sigma", "delay"]. ["*"] holds them all.'
    )

    def holds(self, name: str) -> bool:
        """One of LEARNT is not to be learnt. A pattern may carry the name's group."""
        return any(fnmatchcase(full, pattern) for pattern in self.fixed for full in _spellings(name))

    def check(self) -> None:
        """Raises ParameterError."""
        for pattern in self.fixed:
            if not any(LearningConfig((pattern,)).holds(name) for name in LEARNT):
                raise ParameterError(f"learning.fixed has {pattern!r}, which fits none of {', '.join(LEARNT)}")


def _spellings(name: str) -> tuple[str, ...]:
    group = "odometry." if hasattr(OdometryConfig, name) else "" if hasattr(Config, name) else "detections."
    return name, group + name


@dataclass(frozen=True)
class TrackingConfig:
    """The short-term tracker."""

    min_detections: int = _parameter(
        4, "Detections that a track needs to make a landmark, unless it lasts for a second.", (1, 1000)
    )
    min_parallax: float = _parameter(0.1, "Angle that a track of 2D boxes must be seen across, rad.", (0.01, 1.5))


@dataclass(frozen=True)
class MergingConfig:
    """The search for duplicated constellations, and the decision."""

    mode: str = _parameter(
        "merge",
        "Merge, only propose merges to an operator, or do not search.",
        choices=("merge", "propose", "off"),
        live=True,
    )
    period: float = _parameter(
        1.0,
        "Time between searches, s of the inputs' stamps. Up to three times that while little is new.",
        (0.01, 600.0),
        live=True,
    )
    stretch: float = _parameter(
        3.0,
        "Travel that a constellation is gathered over, in multiples of detections.max_range. "
        "0 is the paper's rule: one pose sees it all.",
        (0.0, 100.0),
    )
    frame_criterion: str = _parameter(
        "trace", "What a constellation's frame minimises in the local marginals.", choices=("trace", "determinant")
    )
    strict_classes: bool = _parameter(False, "The paper's rule: detections of different classes are different objects.")
    confidence: float = _parameter(0.999, "Share of true matches that the chi-square gates pass.", (0.5, 0.999999))
    node_budget: int = _parameter(
        20000, "Tree nodes that one search may visit. A test of GC counts as 40.", (1, 10_000_000), live=True
    )
    verify: bool = _parameter(True, "Verify hypotheses by joint compatibility (JC).", live=True)
    min_evidence: float = _parameter(
        10.0,
        "Log odds against coincidence that a merge needs. Closing a loop takes 1.4 times this, relocalising 2.",
        (0.0, 1000.0),
        live=True,
    )
    min_margin: float = _parameter(5.0, "Log odds that a merge needs over its best rival.", (0.0, 1000.0), live=True)
    drift_margin: float = _parameter(
        3.0, "How many times its stated sigma the odometry may really drift.", (1.0, 100.0), live=True
    )


@dataclass(frozen=True)
class CorrectionsConfig:
    """How fast the published pose follows a correction, such as a loop closure."""

    speed: float = _parameter(
        0.0, "The speed at which a small correction is spread over time, m/s. 0: at once.", (0.0, 100.0), live=True
    )
    turn_rate: float = _parameter(0.05, "Likewise for its turn, rad/s.", (0.001, 10.0), live=True)
    max_distance: float = _parameter(
        2.0, "A correction that shifts the robot farther is made at once, m.", (0.0, 100.0), live=True
    )
    max_angle: float = _parameter(0.3, "So is one that turns it farther, rad.", (0.0, 3.0), live=True)


@dataclass(frozen=True)
class FootprintsConfig:
    """The objects' outlines on the ground, for costmaps."""

    classes: tuple[str, ...] = _parameter(
        (), 'Shell patterns for the classes whose footprints are published, as in ["cone"] or ["*"].', live=True
    )
    resolution: float = _parameter(
        0.05, "The side of a cell, and the spacing of the cloud, m.", (0.005, 10.0), live=True
    )
    min_size: float = _parameter(0.3, "The least length and width of a footprint, m.", (0.0, 100.0), live=True)
    margin: float = _parameter(
        5.0, "Free ground around the path and the objects in the grid, m.", (0.0, 1000.0), live=True
    )
    max_cells: int = _parameter(
        4_000_000, "A grid that would have more cells gets larger ones.", (100, 100_000_000), live=True
    )
    range: float = _parameter(
        10.0, "The cloud holds the outlines within this distance of the robot, m.", (0.1, 1000.0), live=True
    )
    max_points: int = _parameter(
        10_000, "The cloud holds at most the nearest so many points.", (1, 1_000_000), live=True
    )


@dataclass(frozen=True)
class FleetConfig:
    """Robots that find each other's maps, and share one."""

    enabled: bool = _parameter(False, "Exchange maps with the other robots in the DDS domain.")
    name: str = _parameter("", "This robot's name, which no other may have. Empty: the node's namespace.")
    topic: str = _parameter("/constellation_merge_fleet", "The one topic that all robots of the fleet talk on.")
    period: float = _parameter(
        4.0, "Time between updates of the common map, s. A large one is updated less often.", (0.1, 3600.0), live=True
    )


@dataclass(frozen=True)
class Config:
    """All parameters. Build one from ROS names with `Config().updated({"odometry.turn_sigma": 0.01})`."""

    map_frame: str = _parameter("map", "The frame of the map.")
    odom_frame: str = _parameter("", "The odometry's frame. Empty: as the odometry message says, or odom.")
    base_frame: str = _parameter("", "The robot's frame. Empty: as the odometry message says, or base_link.")
    publish_tf: bool = _parameter(True, "Publish map to odom.", live=True)
    transform_period: float = _parameter(0.05, "Time between map to odom transforms, s.", (0.005, 10.0))
    transform_tolerance: float = _parameter(
        0.2, "How far map to odom is stamped ahead of the latest odometry, s.", (0.0, 10.0), live=True
    )
    publish_period: float = _parameter(1.0, "Time between updates of landmarks, markers and path, s.", (0.05, 600.0))
    autostart: bool = _parameter(True, "Configure and activate without a lifecycle manager.")
    planar: bool = _parameter(False, "The robot moves in a plane.")
    minimum_travel_distance: float = _parameter(0.5, "Travel between keyframes, m.", (0.001, 1000.0))
    minimum_travel_heading: float = _parameter(0.3, "Turn between keyframes, rad.", (0.001, 3.0))
    map_file_name: str = _parameter("", "The saved map to start from, and the file that saves default to.")
    autosave_period: float = _parameter(
        0.0, "Time between saves to map_file_name, s. 0: never.", (0.0, 86400.0), live=True
    )
    landmarks_file: str = _parameter("", "A CSV of surveyed objects, whose frame the map then takes.")
    localization_only: bool = _parameter(
        False, "Find the robot in the map, and leave that map unchanged but for edits.", live=True
    )
    worker_timeout: float = _parameter(
        60.0,
        "Time that the node's worker gets for one step before it is replaced, s. A slow one gets more. 0: no limit.",
        (0.0, 86400.0),
        live=True,
    )
    odometry: OdometryConfig = field(default_factory=OdometryConfig)
    detections: DetectionsConfig = field(default_factory=DetectionsConfig)
    learning: LearningConfig = field(default_factory=LearningConfig)
    tracking: TrackingConfig = field(default_factory=TrackingConfig)
    merging: MergingConfig = field(default_factory=MergingConfig)
    publish_tf_while_lost: bool = _parameter(
        True, "Publish map to odom also while the state is lost, when it is only a guess.", live=True
    )

    paused: bool = _parameter(False, "Ignore all detections. The pose and TF go on by odometry.", live=True)
    follow_map_frame: bool = _parameter(
        False, "Another node publishes map to odom. Map the objects in its frame, and publish no map to odom."
    )
    bond_heartbeat_period: float = _parameter(
        0.1, "Time between heartbeats to a lifecycle manager while autostart is false, s. 0: no bond.", (0.0, 10.0)
    )
    corrections: CorrectionsConfig = field(default_factory=CorrectionsConfig)
    footprints: FootprintsConfig = field(default_factory=FootprintsConfig)
    fleet: FleetConfig = field(default_factory=FleetConfig)

    @property
    def owns_map_frame(self) -> bool:
        """This node publishes map to odom."""
        return self.publish_tf and not self.follow_map_frame

    def check_frame(self, fleet: bool = False) -> None:
        """Raise ParameterError where two things would each give the map its frame."""
        if self.follow_map_frame and (
            other := "a fleet" if fleet or self.fleet.enabled else self.landmarks_file and "landmarks_file"
        ):
            raise ParameterError(f"follow_map_frame and {other} would each give the map its frame; drop one")

    def values(self) -> dict[str, Any]:
        """Every parameter's value, by its ROS name."""
        return {name: value for name, value, _ in _walk(self)}

    def updated(self, values: Mapping[str, Any]) -> "Config":
        """A copy with these values, given by ROS name. Raises ParameterError."""
        config = self
        for name, value in values.items():
            value = find_parameter(name).checked(value)
            group, _, leaf = name.rpartition(".")
            if group:
                leaf, value = group, replace(getattr(config, group), **{leaf: value})
            config = replace(config, **{leaf: value})
        config.detections.sigma_by_class()
        config.detections.near_face_by_class()
        config.detections.of_sensor("", "delay")
        config.learning.check()
        return config


@dataclass(frozen=True)
class Parameter:
    """One parameter's description. Its type is that of its default; a tuple is a list of strings."""

    name: str
    default: Any
    description: str
    limits: tuple[float, float] | None
    choices: tuple[str, ...]
    live: bool
    """It may change while the node runs."""

    def checked(self, value: Any) -> Any:
        """The value in this parameter's type. Raises ParameterError."""
        kind = type(self.default)
        if kind is float and type(value) is int or kind is int and type(value) is float and value.is_integer():
            value = kind(value) if abs(value) < 1e300 else math.inf
        elif kind is tuple and isinstance(value, list | tuple) and all(type(item) in (str, int) for item in value):
            value = tuple(str(item) for item in value if item != "")  # ROS cannot write an empty list but as [""]
        elif value is False and "off" in self.choices:
            value = "off"  # YAML reads a bare off as false
        if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
            raise ParameterError(f"{self.name} must be {_KINDS[kind]}, not {value!r}")
        if self.limits and not self.limits[0] <= value <= self.limits[1]:
            raise ParameterError(f"{self.name} must be from {self.limits[0]:g} to {self.limits[1]:g}, not {value!r}")
        if self.choices and value not in self.choices:
            raise ParameterError(f"{self.name} must be one of {', '.join(self.choices)}, not {value!r}")
        return value


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
    for member in fields(group):
        value = getattr(group, member.name)
        if is_dataclass(value):
            yield from _walk(value, f"{prefix}{member.name}.")
        else:
            yield prefix + member.name, value, member.metadata


_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", tuple: "a list of strings"}
PARAMETERS = {name: Parameter(name, default, **metadata) for name, default, metadata in _walk(Config())}


def find_parameter(name: str) -> Parameter:
    """Look a parameter up. Raises ParameterError, with a suggestion for a misspelt name."""
    if name in PARAMETERS:
        return PARAMETERS[name]
    same_leaf = [known for known in PARAMETERS if known.rpartition(".")[2] == name.rpartition(".")[2]]
    close = same_leaf or difflib.get_close_matches(name, PARAMETERS, n=1)
    advice = f"did you mean {close[0]!r}?" if close else "docs/parameters.md lists them all"
    raise ParameterError(f"unknown parameter {name!r}; {advice}")
