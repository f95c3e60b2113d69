"""A calibrated camera: pixels to rays in its optical frame."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays.geometry import lengths
from ...errors import UserError
from ...records import Floats

_PINHOLE_MODELS = ("plumb_bob", "rational_polynomial")
_FISHEYE_MODELS = ("equidistant", "fisheye")
_NEWTON_STEPS = 20
_TOLERANCE = 1e-7


class CalibrationError(UserError):
    """A CameraInfo cannot be used."""


class Camera:
    """The image that a sensor_msgs/CameraInfo describes, after its binning and region of interest.

    CameraInfo defines both K and P as projecting from the frame in its header, so R has no part in a ray.
    """

    def __init__(self, info: Any, rectified: bool) -> None:
        """Raises CalibrationError."""
        matrix = np.array(info.p, float).reshape(3, 4)[:, :3] if rectified else np.array(info.k, float).reshape(3, 3)
        if not (np.abs(matrix) < 1e7).all() or min(matrix[0, 0], matrix[1, 1]) < 1.0:
            raise CalibrationError(f"its {'P' if rectified else 'K'} has no focal length; calibrate the camera")
        if not info.width or not info.height:
            raise CalibrationError("its width or height is 0; set the image size")
        binning = np.array([max(info.binning_x, 1), max(info.binning_y, 1)], float)
        self.size = np.array([info.roi.width or info.width, info.roi.height or info.height]) / binning
        self._focal = matrix.diagonal()[:2] / binning
        self._centre = (matrix[:2, 2] - (info.roi.x_offset, info.roi.y_offset)) / binning
        self._skew = matrix[0, 1] / matrix[0, 0]
        self.focal_length = float(self._focal.mean())
        self._fisheye = not rectified and info.distortion_model in _FISHEYE_MODELS
        self._coefficients = np.zeros(8) if rectified else _coefficients(info)

    def rays(self, pixels: Floats) -> Floats:
        """(n, 3) unit rays through (n, 2) pixels. NaN where the lens model has no answer."""
        with np.errstate(all="ignore"):
            plane = (pixels - self._centre) / self._focal
            plane[:, 0] -= self._skew * plane[:, 1]
            if self._coefficients.any():
                plane = _undone(self._distort_angles if self._fisheye else self._distort_plane, plane)
            if self._fisheye:
                angle = lengths(plane)
                rays = np.column_stack([plane * np.sinc(angle / np.pi)[:, None], np.cos(angle)])
            else:
                rays = np.column_stack([plane, np.ones(len(plane))])
            return rays / lengths(rays)[:, None]

    def _distort_plane(self, plane: Floats) -> Floats:
        k1, k2, p1, p2, k3, k4, k5, k6 = self._coefficients
        x, y = plane.T
        r2 = x * x + y * y
        radial = (1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1.0 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        shared = radial + 2.0 * (p1 * y + p2 * x)
        return np.column_stack([x * shared + p2 * r2, y * shared + p1 * r2])

    def _distort_angles(self, angles: Floats) -> Floats:
        k1, k2, k3, k4 = self._coefficients[:4]
        a2 = (angles * angles).sum(axis=1, keepdims=True)
        return angles * (1.0 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))


def _undone(distort: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Newton's method on all points at once. Past the radius where the model folds back, there is no answer."""
    offsets = np.array([[0.0, 0.0], [1e-6, 0.0], [0.0, 1e-6]])[:, None]
    guess = target.copy()
    for _ in range(_NEWTON_STEPS):
        here, *beside = distort((guess + offsets).reshape(-1, 2)).reshape(3, -1, 2)
        (a, c), (b, d) = ((values - here).T / 1e-6 for values in beside)
        miss, determinant = target - here, a * d - b * c
        if not (lengths(miss) > _TOLERANCE).any():
            break
        x, y = miss.T
        guess += np.column_stack([d * x - b * y, a * y - c * x]) / determinant[:, None]
    guess[~((lengths(miss) <= _TOLERANCE) & (determinant > 0.0) & (a + d > 0.0))] = np.nan
    return guess


def _coefficients(info: Any) -> Floats:
    given = np.array(info.d, float)
    if not np.isfinite(given).all() or given[8:].any():
        raise CalibrationError("its D is not finite or has over 8 coefficients; calibrate the camera again")
    if given.any() and info.distortion_model not in _PINHOLE_MODELS + _FISHEYE_MODELS:
        raise CalibrationError(
            f"its distortion model {info.distortion_model!r} is not plumb_bob, rational_polynomial or equidistant; "
            "detect in the rectified image and set detections.rectified"
        )
    return np.concatenate([given, np.zeros(8)])[:8]
