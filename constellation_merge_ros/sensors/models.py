"""The kinds of sensor, and what stored measurements say under their calibration."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays.geometry import inverse, motion_between, transposed
from ..arrays.table import Table
from ..config import SENSOR_VALUES
from ..merging.noise import step_covariance
from ..model import tables
from ..model.calibration import Calibration
from ..records import Floats, Ints, Scan
from .base import Raw, SensorModel
from .boxes import Boxes
from .mounts import optical_axis
from .odometry import corrected, drift_variances
from .points import Points

MODELS: tuple[SensorModel, ...] = (Points(), Boxes())
"""Saved maps refer to a model by its place here, so a new one goes at the end."""
Columns = Mapping[str, np.ndarray]
_STILL, _UNKNOWN_SENSOR = np.eye(4), (0.0,) * len(SENSOR_VALUES)
_COLUMNS = tables.calibrated().columns()


def model_number(scan: Scan) -> int:
    """Return the place in MODELS of the last model that describes a scan."""
    return max(number for number, model in enumerate(MODELS) if model.describes(scan))


def by_model(numbers: Ints) -> Iterator[tuple[SensorModel, Ints]]:
    """Yield each model that these numbers name, with the places at which they do."""
    for number, model in enumerate(MODELS):
        if len(places := (numbers == number).nonzero()[0]):
            yield model, places


def calibrated_steps(keyframes: Table, rows: Ints, calibrations: Mapping[int, Calibration]) -> dict[str, np.ndarray]:
    """Return the derived columns of these keyframes: the step into each from the one before, and its noise."""
    steps = inverse(keyframes["odom_from_base"][rows - 1]) @ keyframes["odom_from_base"][rows]
    measured, own = keyframes["measured"][rows], [calibrations[key] for key in keyframes["calibration"][rows].tolist()]
    steps[~measured], variances = _STILL, keyframes["slack"][rows]
    for place, seconds in zip(
        measured.nonzero()[0].tolist(), keyframes["seconds"][rows[measured]].tolist(), strict=True
    ):
        variances[place] += drift_variances(own[place].odometry, *motion_between(_STILL, steps[place]), seconds)
        steps[place] = corrected(steps[place], seconds, own[place].bias)
    planar = np.array([calibration.planar for calibration in own], bool)
    return {"step": steps @ keyframes["folded"][rows], "step_variances": variances, "planar": planar}


def calibrated(observed: Columns, scans: Table, calibrations: Mapping[int, Calibration]) -> dict[str, np.ndarray]:
    """Return the columns of `tables.calibrated` for these observations."""
    rows = scans.rows(observed["scan"])
    distinct, places = np.unique(rows, return_inverse=True)
    of_scans = zip(*(_of_scan(scans, row, calibrations) for row in distinct.tolist()), strict=True)
    keyframe_from_base, sensors, drift, planar, shares = (np.array(column)[places] for column in of_scans)
    result = {name: np.zeros((len(rows), *column.shape[1:]), column.dtype) for name, column in _COLUMNS.items()}
    result["sensor"], result["model"] = scans["sensor"][rows], scans["model"][rows]
    result["velocity"] = scans["velocity"][rows] @ transposed(keyframe_from_base[:, :3, :3])
    result["axis"] = (keyframe_from_base[:, :3, :3] @ optical_axis(scans["base_from_sensor"][rows])[..., None])[..., 0]
    for model, own in by_model(result["model"]):
        points, sizes, stated = (observed[name][own] for name in ("detected", "size", "stated"))
        focal, mount, velocity = (scans[name][rows[own]] for name in ("focal_length", "base_from_sensor", "velocity"))
        raw = Raw(points, sizes, np.ones(len(own), bool), stated, focal, mount, velocity, sensors[own])
        seen = model.measure(raw, keyframe_from_base[own])
        result["point"][own], result["covariance"][own] = seen.at(np.arange(len(own)), observed["depth"][own])
        result["origin"][own], result["ranged"][own] = seen.origin, model.measures_range
    if drift.any():  # The robot has moved on since the keyframe.
        levers = result["point"] - keyframe_from_base[:, :3, 3]
        flat, free = (step_covariance(drift, levers, in_plane) for in_plane in (True, False))
        result["covariance"] += np.where(planar[:, None, None], flat, free)
    result["point"] += observed["folded"]
    result["noise_share"] = np.where(result["ranged"], shares, 1.0)
    return result


def _of_scan(
    scans: Table, row: int, calibrations: Mapping[int, Calibration]
) -> tuple[Floats, tuple[float, ...], Floats, bool, float]:
    calibration, step, sensor = (
        calibrations[scans["calibration"][row]],
        scans["keyframe_from_base"][row],
        scans["sensor"][row],
    )
    return (
        corrected(step, scans["seconds"][row], calibration.bias),
        calibration.sensors[sensor] if sensor >= 0 else _UNKNOWN_SENSOR,
        drift_variances(calibration.odometry, *motion_between(_STILL, step)),
        calibration.planar,
        calibration.sensor_noise,
    )
