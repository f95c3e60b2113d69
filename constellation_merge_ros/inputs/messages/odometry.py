"""The robot's pose in its odometry frame, from a topic or from TF."""

from typing import Any, NamedTuple

from ...config import Config
from ...records import Floats, Odometry
from .drops import Drops
from .fields import checked_pose, frame_name, pose_numbers, stamp_of
from .limits import MAX_WAITING_MESSAGES, SECOND_NS
from .transforms import Joint, TransformTree

_TOPIC_WAIT_NS = SECOND_NS
"""How long TF waits for an odometry topic before it stands in for one."""


class OdometryMessage(NamedTuple):
    """What is used of a nav_msgs/Odometry."""

    stamp_ns: int
    parent: str
    child: str
    pose: tuple[float, ...]

    @classmethod
    def of(cls, message: Any) -> "OdometryMessage":
        """Read a message of rclpy or of rosbags."""
        frames, pose = (frame_name(message.header.frame_id), frame_name(message.child_frame_id)), message.pose.pose
        return cls(stamp_of(message.header), *frames, pose_numbers(pose.position, pose.orientation))


class OdometrySource:
    """Names the two frames and yields valid poses. Covariances are never read: too few publishers mean them."""

    def __init__(self, config: Config, tree: TransformTree, drops: Drops) -> None:
        self._config, self._tree, self._drops = config, tree, drops
        self.odom_frame = frame_name(config.odom_frame) or "odom"
        self.base_frame = frame_name(config.base_frame) or "base_link"
        self._topic_frame: str | None = None
        self._uses_tf = config.odometry.source == "tf"
        self._from_tf: list[Odometry] = []

    def from_message(self, message: Any) -> list[Odometry]:
        """The sample in a nav_msgs/Odometry, if it is valid."""
        if self._config.odometry.source == "tf":
            return []
        stamp_ns, parent, child, pose = message if isinstance(message, OdometryMessage) else OdometryMessage.of(message)
        odom_from_child = checked_pose(pose)
        if odom_from_child is None:
            advice = "Odometry has a zero quaternion or a pose that is not finite; its source may have lost track."
            self._drops.drop("odometry_invalid", 1, advice)
            return []
        if self._topic_frame is None:
            self._adopt_topic(parent, child)
        if parent and self._topic_frame and parent != self._topic_frame:
            advice = f"Odometry comes in both {self._topic_frame!r} and {parent!r}; give each source its own topic."
            self._drops.drop("odometry_other_frame", 1, advice)
            return []
        return self._sample(stamp_ns, odom_from_child, child or self.base_frame)

    def from_transform(self, stamp_ns: int, joint: Joint, pose: Floats) -> list[Odometry]:
        """The samples that a moving joint gives, where TF is the source and it is the odometry's."""
        if joint.parent != self.odom_frame or self._topic_frame is not None or self._config.odometry.source == "topic":
            return []
        if not self._tree.hangs_from(self.base_frame, joint):
            return []
        self._from_tf += self._sample(stamp_ns, pose, joint.child)
        waited = bool(self._from_tf) and abs(stamp_ns - self._from_tf[0].stamp_ns) >= _TOPIC_WAIT_NS
        return self.flush() if self._uses_tf or waited or len(self._from_tf) > MAX_WAITING_MESSAGES else []

    def flush(self) -> list[Odometry]:
        """Stop waiting for an odometry topic, if TF has given samples."""
        samples, self._from_tf = self._from_tf, []
        self._uses_tf |= bool(samples)
        return samples

    def advice(self) -> str:
        """What to change when no odometry comes."""
        topic = "publish nav_msgs/Odometry on the odom topic"
        tf = f"publish TF from {self.odom_frame!r} to {self.base_frame!r} (odom_frame, base_frame)"
        return {"topic": topic, "tf": tf}.get(self._config.odometry.source, f"{topic}, or {tf}")

    def _adopt_topic(self, parent: str, child: str) -> None:
        self._topic_frame, self._from_tf = parent, []
        self.odom_frame = frame_name(self._config.odom_frame) or parent or self.odom_frame
        self.base_frame = frame_name(self._config.base_frame) or child or self.base_frame
        if self.odom_frame == frame_name(self._config.map_frame):
            advice = f"The odometry's frame {self.odom_frame!r} is also map_frame; set map_frame to another name."
            self._drops.notice("odometry_in_map_frame", advice)

    def _sample(self, stamp_ns: int, odom_from_child: Floats, child: str) -> list[Odometry]:
        if stamp_ns <= 0:
            self._drops.drop("odometry_zero_stamp", 1, "Odometry has a zero stamp; its publisher must set the stamp.")
            return []
        if child == self.base_frame:
            return [Odometry(stamp_ns, odom_from_child)]
        child_from_base = self._tree.lookup(child, self.base_frame, stamp_ns)
        if child_from_base is None:
            advice = (
                f"Odometry is of {child!r}, and no transform leads from there to {self.base_frame!r}; "
                "publish one, or change base_frame."
            )
            self._drops.drop("odometry_no_transform", 1, advice)
            return []
        return [Odometry(stamp_ns, odom_from_child @ child_from_base)]
