"""The paper, on arrays. It needs neither ROS nor GTSAM."""

from .points import PointMap, PointMatch

__all__ = ["PointMap", "PointMatch"]
