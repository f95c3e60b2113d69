"""Faults of the robot's set-up, each with its measured amount and its cure."""

import numpy as np

from ..arrays.geometry import EYE
from ..views import Fault
from .bias import TERMS, Bias
from .conventions import BODY_FROM_OPTICAL, Reading, is_optical_mix_up

_TURNED_DEG, _MISMATCH = 2.5, 0.1
"""Smaller errors are usual, and are corrected without a word."""


def findings(bias: Bias, readings: dict[str, Reading]) -> tuple[Fault, ...]:
    """Positions that are misread spoil all that is learnt from them, so then nothing else is said."""
    faults = [fault for sensor, reading in readings.items() for fault in _misread(sensor, reading)]
    return tuple(faults or _learnt(bias))


def _misread(sensor: str, reading: Reading) -> list[Fault]:
    faults = []
    if reading.scale != 1.0:
        text = f"The positions on {sensor} are not in metres: they stand still once multiplied by {reading.scale:g}."
        faults.append(Fault("depth_units", f"{text} Correct the detector's depth unit."))
    if is_optical_mix_up(reading.axes):
        kinds = ("optical (z forward)", "body (x forward)")[:: 1 if (reading.axes == BODY_FROM_OPTICAL).all() else -1]
        text = f"The positions on {sensor} have {kinds[0]} axes, and their frame_id names a frame with {kinds[1]} axes."
        faults.append(Fault("sensor_axes", f"{text} Have the detector name the camera's {kinds[0].split()[0]} frame."))
    elif (reading.axes != EYE).any():
        named = ", ".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in reading.axes)
        text = f"The positions on {sensor} are not on their frame's axes: they stand still when read as ({named})."
        faults.append(Fault("sensor_axes", f"{text} Correct the detector's frame_id, or that frame in TF."))
    return faults


def _learnt(bias: Bias) -> list[Fault]:
    faults = []
    for sensor, (roll, pitch, yaw, delay, _) in bias.mounts.items():
        angles = np.degrees([roll, pitch, yaw - bias.terms[TERMS.index("course")]]) + 0.0
        if np.linalg.norm(angles) > _TURNED_DEG:
            amount = "roll {:.1f}, pitch {:.1f} and yaw {:.1f} degrees".format(*angles)
            text = f"The sensor of {sensor} is turned against TF by {amount}, on the base's axes."
            faults.append(Fault("mount_error", f"{text} That is made up for; correct its mount in TF."))
        if delay:
            text = f"The stamps on {sensor} are {('early', 'late')[int(delay > 0)]} by {abs(delay):.2f} s against odometry."
            faults.append(
                Fault("stamp_delay", f"{text} That is made up for; have the detector copy its image's stamp.")
            )
    if abs(bias.mismatch) > _MISMATCH:
        text = f"Distances are {1.0 + bias.mismatch:.2f} times as long by the detections as by the odometry."
        faults.append(
            Fault("scale_mismatch", f"{text} Check the depth scale, the markers' size and the wheels' radius.")
        )
    return faults
