"""What goes into the engine: validated measurements, free of ROS types.

A pose is a 4x4 matrix named `a_from_b`: it takes coordinates in frame b to frame a.
"""

from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    Floats = NDArray[np.floating[Any]]
    Ints = NDArray[np.integer[Any]]
else:  # NumPy 1.21 cannot subscript its number types
    Floats, Ints = NDArray[np.floating], NDArray[np.integer]
Flags = NDArray[np.bool_]


class Break(Enum):
    """Why an odometry sample does not follow from the one before."""

    NONE = "none"
    JUMP = "jump"
    """The odometry frame moved, as on a reset. The robot is about where it was."""
    RESTART = "restart"
    """Time went back, as in a looped bag. The robot could be anywhere."""


@dataclass(frozen=True)
class Odometry:
    """One pose of the robot in its drifting frame."""

    stamp_ns: int
    odom_from_base: Floats
    after: Break = Break.NONE
    map_from_odom: Floats | None = None
    """What another localiser has last published, for `follow_map_frame`."""


@dataclass(frozen=True)
class Scan:
    """The n usable detections of one message, with the robot's pose at its stamp. n may be 0."""

    stamp_ns: int
    odom_from_base: Floats
    base_from_sensor: Floats
    sensor: str
    """Names the stream: tracking ids and the field of view belong to it."""
    points: Floats
    """(n, 3) in the sensor frame: positions in metres, or unit rays where `focal_length` is set."""
    labels: tuple[str, ...]
    """Class names; the empty name is the unlabelled class."""
    indices: Ints
    """(n,) positions in the message's `detections`."""
    sizes: Floats
    """(n, 3) extents in metres, zero where unknown. For rays: width and height in radians, then zero."""
    focal_length: float | None = None
    """In pixels, for boxes from a single camera; None for 3D detections."""
    cut: Flags | None = None
    """(n,) for rays: the image border cuts the box, so that its centre is not the object's."""
    covariances: Floats | None = None
    """(n, 3, 3) positive definite, in the sensor frame, where the detector gives real ones."""
    tracking_ids: tuple[str, ...] | None = None
    """The detector's own ids, where they really follow objects; empty for a detection without one."""
    header_stamp_ns: int | None = None
    """The message's own stamp, where `stamp_ns` is a fallback for it."""
    numbered: bool = False
    """The detector reads numbered markers, so each class names one object."""
    scores: Floats | None = None
    """(n,) the detector's score of each detection's class, NaN where it gives none."""
    orientations: Floats | None = None
    """(n, 4) unit quaternions x, y, z, w of each 3D box in the sensor frame, NaN where the detector gives none.

    The whole may be None where no detection has one, and is for rays.
    """
    retimed: bool = False
    """The sensor's delay has been taken off `stamp_ns`, and the pose is that of the true time."""


@dataclass(frozen=True)
class Survey:
    """n objects at known places."""

    labels: tuple[str, ...]
    """Class names; the empty name is the unlabelled class."""
    positions: Floats
    """(n, 3) in metres, in the survey's own frame. float64, which holds UTM to nanometres."""
    sigmas: Floats
    """(n,) the standard deviation of each position on every axis, in metres; above zero."""
