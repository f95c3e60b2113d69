"""Where the cameras sit, and how they see. Their frames are optical: x right, y down, z ahead."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import assemble, lengths
from ..records import Floats
from .scenario import Scenario

IMAGE_SIZE = (640, 480)
MIN_DEPTH_M = 0.5
_BARREL = (-0.2, 0.05)
_RADII = np.linspace(0.0, 4.0, 4001)


@dataclass(frozen=True)
class Camera:
    """One camera, with the names it goes by."""

    frame: str
    topic: str
    info_topic: str
    base_from_sensor: Floats
    delay_ns: int
    """From the first odometry to the first image. The cameras differ in it, so a stamp names one message."""
    focal_length: float
    radial: tuple[float, float]
    """k1 and k2 of the plumb bob model."""

    def pixels_of(self, points: Floats) -> Floats:
        """Where (n, 3) points ahead of the camera appear in the raw image."""
        plane = points[:, :2] / points[:, 2:]
        return self.focal_length * plane * self._stretch(lengths(plane))[:, None] + np.divide(IMAGE_SIZE, 2)

    def rays_of(self, pixels: Floats) -> Floats:
        """The unit rays through (n, 2) pixels of the raw image."""
        bent = (pixels - np.divide(IMAGE_SIZE, 2)) / self.focal_length
        radii = np.interp(lengths(bent), _RADII * self._stretch(_RADII), _RADII)
        rays = np.column_stack([bent / self._stretch(radii)[:, None], np.ones(len(pixels))])
        return rays / lengths(rays)[:, None]

    def angles_of(self, low: Floats, high: Floats) -> list[Floats]:
        """The widths and the heights of boxes with these (n, 2) corners, rad."""
        centres, halves = (low + high) / 2, (high - low) / 2
        chords = [self.rays_of(centres + halves * axis) - self.rays_of(centres - halves * axis) for axis in np.eye(2)]
        return [2.0 * np.arcsin(lengths(chord) / 2.0) for chord in chords]

    def _stretch(self, radii: Floats) -> Floats:
        return 1.0 + self.radial[0] * radii**2 + self.radial[1] * radii**4


def make_cameras(scenario: Scenario) -> list[Camera]:
    """The front camera, then the rear one if there is one."""
    boxes = scenario.sensor == "boxes"
    topic = "/detections_2d" if boxes else "/detections"
    focal_length = IMAGE_SIZE[0] / 2 / math.tan(scenario.field_of_view / 2)
    radial = _BARREL if boxes and scenario.distortion else (0.0, 0.0)
    ahead = assemble(np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]), [0.3, 0.1, 0.8])
    back = assemble(np.array([[0.0, 0.0, -1.0], [1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]), [-0.35, -0.05, 0.7])
    front = Camera("camera_optical", topic, "/camera_info", ahead, 30_000_000, focal_length, radial)
    rear = Camera("rear_camera_optical", "/rear" + topic, "/rear/camera_info", back, 160_000_000, focal_length, radial)
    return [front, rear] if scenario.rear_sensor else [front]
