"""The columns of the map's tables. docs/map-format.md says what each holds.

Keyframes, tracks and scans have an `id` that rises with the row, and lasts as long as the map is not joined onto
another. A track's `uid` outlasts that too. Only the state refers to its own tables by row; all that is kept outside it
uses ids.
"""

import hashlib

import numpy as np

from ..arrays.table import Table

POSE, POINT, COVARIANCE = (float, (4, 4)), (float, 3), (float, (3, 3))
DERIVED = ("step", "step_variances", "planar")
"""The keyframes' columns that follow from their odometry and their calibration. They are not saved."""
_OBSERVED = {
    "keyframe": np.int64, "scan": np.int64, "detected": POINT, "stated": COVARIANCE, "size": POINT, "score": float,
    "orientation": (float, 4), "depth": float, "folded": POINT,
}  # fmt: skip


def uid_of(stamp_ns: int, first_sight: np.ndarray) -> int:
    """Return a track's id among all runs of all robots: 63 bits of a hash of when and where it was first detected."""
    digest = hashlib.blake2b(str(stamp_ns).encode() + first_sight.astype("<f8").tobytes(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def keyframes() -> Table:
    """Return an empty table of keyframes."""
    return Table(
        id=np.int64, stamp_ns=np.int64, run=np.int64, local_map=np.int64, odom_from_base=POSE, seconds=float,
        measured=bool, calibration=np.int64, folded=POSE, slack=(float, 2), travel=float, pose=POSE, judged=bool,
        run_uid=np.int64, step=POSE, step_variances=(float, 2), planar=bool,
    )  # fmt: skip


def scans() -> Table:
    """Return an empty table of the messages that observations came in. `keyframe` is an id."""
    return Table(
        id=np.int64, keyframe=np.int64, sensor=np.int64, model=np.int64, calibration=np.int64, focal_length=float,
        base_from_sensor=POSE, keyframe_from_base=POSE, seconds=float, velocity=(float, (2, 3)),
    )  # fmt: skip


def observations() -> Table:
    """Return an empty table of detections, as their sensors gave them."""
    return Table(track=np.int64, **_OBSERVED)


def calibrated() -> Table:
    """Return an empty table of what observations say under their calibration, in their keyframes' frames."""
    return Table(
        origin=POINT, axis=POINT, point=POINT, covariance=COVARIANCE, velocity=(float, (2, 3)), noise_share=float,
        sensor=np.int64, model=np.int64, ranged=bool,
    )  # fmt: skip


def tracks() -> Table:
    """Return an empty table of the tracks that have entered the map."""
    return Table(
        id=np.int64, public_id=np.int64, uid=np.int64, label=np.int64, landmark=np.int64, position=POINT, size=POINT,
        view_variance=float, detections=np.int64, sightings=np.int64, first=np.int64, last=np.int64, nearest=np.int64,
        range=float, open=bool, confirmed=bool, absence=float, doubt=float, motion=float, first_ns=np.int64,
        absorbed=np.int64,
    )  # fmt: skip


def departed() -> Table:
    """Return an empty table of the landmarks that were forgotten because their objects have long gone."""
    return Table(
        id=np.int64, label=np.int64, keyframe=np.int64, point=POINT, covariance=COVARIANCE, size=POINT,
        detections=np.int64, tracks=np.int64, first_ns=np.int64, last_ns=np.int64,
    )  # fmt: skip


def fixes() -> Table:
    """Return an empty table of the poses that another localiser gave for keyframes, by their ids.

    `piece` rises at each of its jumps.
    """
    return Table(keyframe=np.int64, pose=POSE, piece=np.int64)


def open_tracks() -> Table:
    """Return an empty table of the tracks that are being followed. `track` and `keyframe` are ids, or -1."""
    return Table(
        serial=np.int64, track=np.int64, label=np.int64, mean=POINT, covariance=COVARIANCE, first_direction=POINT,
        parallax=float, box=float, aspects=POINT, size=POINT, detections=np.int64, missed=np.int64, first_ns=np.int64,
        seen_ns=np.int64, unseen_travel=float, keyframe=np.int64, moving=bool, first_mean=POINT,
        first_covariance=COVARIANCE, motion=float,
    )  # fmt: skip


def held_observations() -> Table:
    """Return an empty table of observations whose tracks are not yet in the map. `keyframe` is an id."""
    return Table(serial=np.int64, **_OBSERVED)
