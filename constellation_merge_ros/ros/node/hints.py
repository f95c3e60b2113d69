"""RViz's 2D Pose Estimate, as a hint for relocalisation."""

import math
from typing import Any

from ...errors import UserError
from ...inputs.messages.fields import frame_name, pose_of
from ...records import Floats
from ..worker.protocol import Hint


def hint_from(message: Any, map_frame: str, base_from_earlier: Floats) -> Hint:
    """The hint in a PoseWithCovarianceStamped, moved back to the odometry that the engine has. Raises UserError."""
    frame = frame_name(message.header.frame_id)
    if frame not in ("", frame_name(map_frame)):
        raise UserError(f"initialpose is in {frame!r}; give it in {map_frame!r}, as RViz does with that fixed frame.")
    map_from_base = pose_of(message.pose.pose.position, message.pose.pose.orientation)
    if map_from_base is None:
        raise UserError("initialpose has a zero quaternion or a position that is not finite.")
    variances = message.pose.covariance[::7]
    return Hint(
        map_from_base @ base_from_earlier,
        _sigma(max(variances[:3]), Hint.position_sigma),
        _sigma(max(variances[3:]), Hint.rotation_sigma),
    )


def _sigma(variance: float, default: float) -> float:
    return math.sqrt(variance) if 1e-8 < variance < math.inf else default
