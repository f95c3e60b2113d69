"""A rosbag2 of what the node would have published."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime

from ..backend.uncertainty import PoseUncertainty
from ..config import Config
from ..records import Floats, Odometry
from ..views import Localization, MapView, Progress
from . import topics
from .bag_writer import bag_writer
from .markers import Markers
from .message_types import store
from .messages import landmark_frames

_ITEMS_PER_PERIOD = 100
"""Keyframes and landmarks that may be written in one publish_period. A larger map is written less often."""
_REPEAT_S = 10.0
"""A map that has not changed is written again after this long, for a viewer that begins there."""


class OutputBag:
    """Writes the bag into `directory`, which must not exist. `storage` is mcap or sqlite3."""

    def __init__(self, directory: Path, config: Config, storage: str = "mcap") -> None:
        self._directory, self._config, self._storage = Path(directory), config, storage
        self._markers = Markers(config.map_frame)
        self._connections: dict[str, Any] = {}
        self._written: Progress | None = None
        self._time_ns = self._shift_ns = 0
        self._frames: dict[str, Any] = {}
        self._status: tuple[Localization, str] | None = None

    def __enter__(self) -> "OutputBag":
        self._stack = ExitStack()
        self._writer = self._stack.enter_context(bag_writer(self._directory, self._storage))
        for topic, type_name in (topics.LATCHED | topics.STREAMED).items():
            if topic == topics.GRID and not self._config.footprints.classes:
                continue
            self._connections[topic] = self._writer.add_connection(
                topic.replace("~", f"/{topics.NODE_NAME}"),
                type_name,
                typestore=store(),
                offered_qos_profiles=[offered_qos(True, depth=1) if topic in topics.LATCHED else offered_qos(False)],
            )
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def odometry(
        self,
        sample: Odometry,
        map_from_odom: Floats,
        uncertainty: PoseUncertainty,
        odom_frame: str,
        base_frame: str = "",
        status: tuple[Localization, str] = (Localization.LOCALIZED, ""),
        lag: Floats | None = None,
    ) -> None:
        """Write the pose, TF and a changed status for a sample that the engine has taken.

        With `base_frame`, TF reaches the robot.
        """
        # Where the stamps go back, as in a looped bag, the bag's own time goes on.
        self._shift_ns = max(self._shift_ns, self._time_ns - sample.stamp_ns)
        self._time_ns = sample.stamp_ns + self._shift_ns
        payloads = topics.pose_payloads(sample, map_from_odom, uncertainty, self._config, lag)
        if status != self._status:
            self._status = status
            payloads[topics.STATUS] = topics.status_payload(sample.stamp_ns, *status, self._config.map_frame)
        withheld = status[0] is Localization.LOST and not self._config.publish_tf_while_lost
        if self._config.publish_tf and not withheld:  # When following, it is the other localiser's.
            payloads["/tf"] = topics.transform_payload(sample, map_from_odom, odom_frame, self._config, base_frame)
        elif self._config.publish_tf and base_frame:
            payloads["/tf"] = topics.robot_transform_payload(sample, odom_frame, base_frame)
        self._write(payloads)
        if self._frames:
            self._write({"/tf": topics.frames_payload(self._frames, sample, self._config)})

    def map_due(self, progress: Progress) -> bool:
        """Whether `map` wants a view now."""
        if self._written is None:
            return True
        periods = max(1.0, (progress.keyframes + progress.landmarks) / _ITEMS_PER_PERIOD)
        waited_s = abs(progress.stamp_ns - self._written.stamp_ns) * 1e-9
        least_s = _REPEAT_S if progress.revision == self._written.revision else 0.0
        return waited_s >= max(periods * self._config.publish_period, least_s)

    def map(self, view: MapView) -> None:
        """Write landmarks, hypotheses, path and markers. Each message is whole, since a viewer may begin anywhere."""
        self._markers.forget()
        self._written = view.progress
        self._time_ns = self._time_ns or view.progress.stamp_ns
        self._write(topics.map_payloads(view, self._config.map_frame) | topics.marker_payloads(self._markers, view))
        self._write(topics.grid_payloads(view, self._config))
        self._frames = landmark_frames(view.landmarks)

    def _write(self, payloads: dict[str, bytes]) -> None:
        for topic, payload in payloads.items():
            self._writer.write(self._connections[topic], self._time_ns, payload)


def offered_qos(latched: bool, depth: int = 10) -> Qos:
    """A reliable publisher's profile, as a bag records it."""
    never, durability = QosTime(0, 0), QosDurability.TRANSIENT_LOCAL if latched else QosDurability.VOLATILE
    delivery = QosHistory.KEEP_LAST, depth, QosReliability.RELIABLE, durability
    return Qos(*delivery, never, never, QosLiveliness.AUTOMATIC, never, False)
