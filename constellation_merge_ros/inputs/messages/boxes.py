"""2D boxes to rays, with the calibration of their camera."""

from typing import Any

import numpy as np

from ...arrays.geometry import lengths
from ...records import Flags, Floats
from .camera import CalibrationError, Camera
from .drops import Drops
from .fields import frame_name

_BORDER_SHARE = 0.005
"""A box that ends this near the border, as a share of the image's width, counts as cut."""
_ENOUGH_BOXES = 1000
_CENTRE_AND_SIDES = np.array([[0.0, 0.0], [-1.0, 0.0], [0.0, -1.0], [1.0, 0.0], [0.0, 1.0]])[:, None]


class BoxReader:
    """One topic of Detection2DArray and its CameraInfo."""

    def __init__(self, topic: str, rectified: bool, drops: Drops) -> None:
        self.camera: Camera | None = None
        self.frame = ""
        self.advice = (
            f"No CameraInfo has come for the boxes on {topic}; "
            "connect the camera's camera_info topic, or give replay --camera-info-topic."
        )
        """What to do while there is no `camera`."""
        self._topic, self._rectified, self._drops = topic, rectified, drops
        self._calibration: tuple[Any, ...] = ()
        self._reach = np.zeros(2)
        """The farthest right and bottom edges so far."""
        self._boxes = 0

    def calibrate(self, info: Any) -> None:
        """Take a CameraInfo. One that cannot be used leaves the last good one in force."""
        self.frame = frame_name(info.header.frame_id) or self.frame
        roi = info.roi
        calibration = (
            *(np.asarray(values, float).tobytes() for values in (info.k, info.d, info.p)),
            *(info.width, info.height, info.distortion_model, info.binning_x, info.binning_y),
            *(roi.x_offset, roi.y_offset, roi.width, roi.height),
        )
        if calibration != self._calibration:
            self._calibration = calibration
            try:
                self.camera = Camera(info, self._rectified)
            except CalibrationError as error:
                self.advice = f"The CameraInfo for {self._topic} cannot be used: {error}."
                self._drops.notice("camera_info_invalid", self.advice)

    def read(self, camera: Camera, boxes: Floats) -> tuple[Flags, Floats, Floats, Flags]:
        """Which of n 2D boxes can be used; and for all, (n, 3) rays, (n, 3) angular sizes and which are cut."""
        table = boxes[:, [0, 1, 3, 4]]
        valid = np.asarray((np.abs(table) < 1e6).all(axis=1) & (table[:, 2:] >= 0.0).all(axis=1) & table.any(axis=1))
        table[~valid] = 0.0
        centres, halves = table[:, :2], table[:, 2:] / 2.0
        fits = self._fit(camera, centres, halves, valid)
        pixels = np.minimum(np.maximum(centres + _CENTRE_AND_SIDES * halves, 0.0), camera.size)
        rays = camera.rays(pixels.reshape(-1, 2)).reshape(5, -1, 3)
        valid &= np.isfinite(rays[0]).all(axis=1)
        advice = f"Boxes on {self._topic} are empty, not finite, or outside the lens model; check the detector."
        self._drops.drop("box_invalid", np.count_nonzero(~valid), advice)
        sizes = np.zeros((len(table), 3))
        sizes[:, :2] = np.fmax(2.0 * np.arcsin(np.minimum(lengths(rays[3:] - rays[1:3]) / 2.0, 1.0)), 0.0).T
        margin = max(2.0, _BORDER_SHARE * camera.size[0])
        cut = ((centres - halves < margin) | (centres + halves > camera.size - margin)).any(axis=1)
        return valid & fits, rays[0], sizes, cut

    def _fit(self, camera: Camera, centres: Floats, halves: Floats, valid: Flags) -> Flags:
        """Which boxes lie in the image. A detector may give them in its network's size, or from 0 to 1."""
        corners = centres + halves
        self._reach = np.maximum(self._reach, corners.max(axis=0, initial=0.0))
        self._boxes += len(centres)
        fits = ((centres >= 0.0) & (centres <= camera.size)).all(axis=1) & (corners > 1.5).any(axis=1)
        misfits = np.count_nonzero(valid & ~fits)
        if misfits or (self._boxes >= _ENOUGH_BOXES and (self._reach < 0.7 * camera.size).all()):
            advice = (
                f"Boxes on {self._topic} reach to {self._reach[0]:.0f}x{self._reach[1]:.0f} pixels, but CameraInfo's "
                f"image is {camera.size[0]:.0f}x{camera.size[1]:.0f}; scale the boxes to that image."
            )
            self._drops.drop("box_outside_image", misfits, advice)
            self._drops.notice("box_outside_image", advice)
        return fits
