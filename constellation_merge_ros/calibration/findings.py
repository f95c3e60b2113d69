"""Faults of the robot's set-up, each with its measured amount and its cure."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays.geometry import EYE
from ..config import Config
from ..model.calibration import MOUNT_TERMS, TERMS, Bias
from ..model.run import Fate
from ..records import Floats
from ..views import Fault, Progress
from .conventions import BODY_FROM_OPTICAL, Reading, is_optical_mix_up
from .delay import FAR_S
from .reversal import Reversal

_TURNED_DEG, _LATE_S, _MISMATCH = 2.5, 0.05, 0.1
"""Smaller errors are usual, and are corrected without a word."""
_FEW, _STRAY_SAMPLES, _LISTED = 100, 5, 20
_OTHER_SOURCE = ("odometry_other_source", "odometry_other_frame")
_ASKED = ("ignored_class", "low_score")
"""The user has asked for these to be dropped, which is a fault only if nothing is left."""
_CAUSES = {
    Fate.UNTRACKED: "They fit several tracks alike, or the image's border cuts their boxes; "
    "check the sigmas and camera_info.",
    Fate.BRIEF: "They do not recur where the odometry expects them; check the sensor's frame in TF, its stamps, "
    "detections.min_score, and that no sigma is far too small.",
    Fate.NO_DEPTH: "Their boxes were not seen from far enough apart to give a depth; drive past the objects, "
    "and check camera_info and detections.max_range.",
    Fate.MOVED: "Their objects moved; name such classes in detections.ignore_classes, or check the odometry.",
}


def unused_by_cause(fates: Mapping[Fate, int]) -> dict[str, int]:
    """The detections that the engine could not use, by what to say of them."""
    return {_CAUSES[fate]: count for fate, count in fates.items() if count}


def all_findings(progress: Progress, dropped: Mapping[str, int], advice: Mapping[str, str]) -> tuple[Fault, ...]:
    """The engine's findings, and those that show in what was `dropped` and never reached it."""
    faults = progress.findings
    if any(fault.code == "odometry_axes" for fault in faults):  # That is the cause that `diverged` asks to look for.
        faults = tuple(fault for fault in faults if fault.code != "diverged")
    if reason := next((one for one in _OTHER_SOURCE if dropped.get(one, 0) > _STRAY_SAMPLES), None):
        faults = (*faults, Fault("several_odometries", advice[reason]))
    if any(fault.code in ("sensor_axes", "depth_units", "odometry_axes") for fault in faults):
        return faults
    return (*faults, *_unused(progress, dropped, advice))


def _unused(progress: Progress, dropped: Mapping[str, int], advice: Mapping[str, str]) -> list[Fault]:
    """Return a finding if most detections end in no landmark."""
    causes = Counter(progress.unused)
    for reason, count in dropped.items():
        if not reason.startswith(("odometry", "transform")) and (reason not in _ASKED or not progress.detections):
            causes[advice[reason]] += count
    unused = sum(causes.values())
    total = max(progress.detections + unused - sum(progress.unused.values()), unused)
    if unused < _FEW or 2 * unused <= total:
        return []
    text = f"{unused / total:.0%} of {total} detections end in no landmark. {causes.most_common(1)[0][0]}"
    return [Fault("detections_unused", text)]


def findings(bias: Bias, readings: Mapping[str, Reading | Reversal], config: Config) -> tuple[Fault, ...]:
    """Of a sensor whose positions are misread, nothing else is said."""
    faults = []
    for sensor, reading in readings.items():
        faults += _misread(sensor, reading) if isinstance(reading, Reading) else [_reversed(sensor, reading)]
    sound = {name: sensor for name, sensor in bias.sensors.items() if name not in readings}
    return (*faults, *_learnt(replace(bias, sensors=sound), config))


def map_findings(diverged: bool, unsolvable_changes: int, survey_conflicts: bool) -> tuple[Fault, ...]:
    """Faults that show in the map as a whole."""
    faults = []
    if diverged or unsolvable_changes:
        outcome = (
            "The solver has diverged, so the map stays as it was and the pose follows the odometry alone."
            if diverged
            else f"The solver diverged on a change to the map, which was taken back ({unsolvable_changes} so far)."
        )
        cause = (
            "The odometry and the detections disagree grossly; check that the odometry turns and drives as the robot"
        )
        faults.append(Fault("diverged", f"{outcome} {cause} does."))
    if survey_conflicts:
        text = (
            "The saved map was anchored to a survey, and landmarks_file does not have its surveyed objects at the same "
            "places. The map's frame holds, and landmarks_file is not used. To use its frame, start a new map."
        )
        faults.append(Fault("survey_frame", text))
    return tuple(faults)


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
    return [replace(fault, text=f"{fault.text} Until then they are not used.") for fault in faults]


def _reversed(sensor: str, reversal: Reversal) -> Fault:
    does = " and ".join(["turns"] * reversal.turns + ["drives"] * reversal.drives)
    looks = "is mirrored" if reversal.turns else "faces the other way than TF says"
    if reversal.by_sensor:
        text = f"The sensor of {sensor} {looks}: the odometry {does} against it, and agrees with another sensor."
        return Fault("sensor_axes", f"{text} Correct its image, or its frame in TF. Until then it is not used.")
    cures = ["the sign of the gyro and that the left and right wheels are not swapped"] * reversal.turns
    cures += ["the sign of the wheels' encoders"] * reversal.drives
    text = (
        f"The odometry {does} the opposite way to what {sensor} shows. Check {', and '.join(cures)}: x must grow "
        f"ahead, and y and the heading to the left. If they do, the sensor {looks}, which looks the same. "
        "Until then its detections are not used."
    )
    return Fault("odometry_axes", text)


def _learnt(bias: Bias, config: Config) -> list[Fault]:
    faults = []
    for sensor, own in bias.sensors.items():
        roll, pitch, yaw, late, _, focal_error = own.mount - [
            config.detections.of_sensor(sensor, term) for term in MOUNT_TERMS
        ]
        delay = own.mount[3] * (abs(late) > _LATE_S)
        angles = np.degrees([roll, pitch, yaw - bias.terms[TERMS.index("course")]]) + 0.0
        turns = [f"is turned against TF by {_amount(angles)}"] * bool(np.linalg.norm(angles) > _TURNED_DEG)
        knocks = [
            f"was knocked by {_amount(np.degrees(one.turn))} at the stamp {one.stamp_ns * 1e-9:.1f} s"
            for one in bias.knocks
            if one.sensor == sensor and np.degrees(np.linalg.norm(one.turn)) > _TURNED_DEG
        ]
        if turns or knocks:
            text = f"The sensor of {sensor} {', and '.join(turns + knocks[-_LISTED:])}, on the base's axes."
            cure = "fasten it, and " * bool(knocks) + "correct its mount in TF"
            faults.append(Fault("mount_error", f"{text} That is made up for; {cure}."))
        if delay:
            side = "late" if delay > 0 else "early"
            text = f"The stamps on {sensor} are {side} by {abs(delay):.2f} s against odometry."
            cure = "have the detector copy its image's stamp" + ", and give both one clock" * bool(abs(delay) > FAR_S)
            faults.append(Fault("stamp_delay", f"{text} That is made up for; {cure}."))
        if abs(focal_error) > _MISMATCH:
            text = f"The detections on {sensor} fit a focal length {1.0 / (1.0 + own.mount[5]):.2f} times that used."
            faults.append(Fault("focal_length", f"{text} That is made up for; check the camera's intrinsics."))
    return faults + _scales(bias)


def _amount(degrees: Floats) -> str:
    return "roll {:.1f}, pitch {:.1f} and yaw {:.1f} degrees".format(*degrees.round(1) + 0.0)


def _scales(bias: Bias) -> list[Fault]:
    texts = []
    if abs(bias.mismatch) > _MISMATCH:
        texts.append(f"Distances are {1.0 + bias.mismatch:.2f} times as long by the detections as by the odometry.")
        texts.append("Check the depth scale, the markers' size and the wheels' radius.")
    if scales := {label: scale for one in bias.sensors.values() for label, scale in one.marker_scales.items()}:
        named = ", ".join(f"{label} ({scales[label]:.2f})" for label in sorted(scales)[:_LISTED])
        more = f" and {len(scales) - _LISTED} more" * (len(scales) > _LISTED)
        texts.append(f"The ranges to some markers are off against the odometry, by these factors: {named}{more}.")
        texts.append("They are misplaced, or left out. Divide the size that the detector has for each by its factor.")
    return [Fault("scale_mismatch", " ".join(texts))] if texts else []
