"""yolo_ros moves positions into its `target_frame` with the newest transform, not with the one at the image's stamp.

The message does not say which that was, so the error cannot be undone. There is none while the frames stay together.
"""

import numpy as np

from ...records import Floats
from .drops import Drops

_STILL = 0.01
"""Metres, and radians."""


class TargetFrames:
    """Warns of a frame of positions that moves against the camera."""

    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self._poses: dict[str, Floats] = {}

    def check(self, sensor: str, target: str, camera: str, camera_from_target: Floats) -> None:
        """Take the transform at a message's stamp."""
        if np.abs(camera_from_target - self._poses.setdefault(sensor, camera_from_target)).max() > _STILL:
            self._poses[sensor] = camera_from_target
            advice = (
                f"Positions on {sensor} are in the frame {target!r}, which moves against the camera, so they are off "
                f"by the motion during the detector's delay; set its target_frame to {camera!r}."
            )
            self._drops.notice("moving_target_frame", advice)
