"""The constellation merging of Frey, Steiner and How ("the paper"), on arrays. It needs neither ROS nor GTSAM."""

from .points import PointMap, PointMatch

__all__ = ["PointMap", "PointMatch"]
