"""Messages in, validated records out, in the order of their stamps. The node and `replay` share it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...config import Config
from ...records import Odometry, Scan
from .continuity import Continuity
from .detection_array import DetectionArray, from_message
from .drops import Drops
from .fields import frame_name, stamp_of
from .interleaving import Interleaving
from .limits import MAX_DETECTIONS_PER_MESSAGE, MAX_SENSORS
from .odometry import OdometrySource
from .scans import ScanMaker
from .timeline import Arrival, Timeline
from .transforms import TransformTree
from .translation import Translation
from .typestore import DETECTIONS_2D, DETECTIONS_3D

Records = list[Odometry | Scan]

_SILENCE_S = 5.0
_ODOMETRY_WAIT_S = 3.0


class Intake:
    """Takes the messages of rclpy, of rosbags and of `read_directly` alike. Each call returns the records now ready."""

    def __init__(self, config: Config, warn: Callable[[str], None]) -> None:
        """`warn` is called once for each kind of fault, with what to change."""
        self._config, self._drops = config, Drops(warn)
        self._tree = TransformTree(self._drops)
        self._source = OdometrySource(config, self._tree, self._drops)
        self._scans = ScanMaker(config, self._tree, self._source, self._drops)
        self._timeline = Timeline(config.detections.max_delay, self._scans.convert, self._drops)
        self._continuity = Continuity(config.odometry.max_speed, self._timeline.insert_odometry, self._drops)
        self._interleaving = Interleaving(self._drops)
        self.on_arrival: Callable[[Arrival], None] = lambda arrival: None
        """Is shown each array of detections as it comes."""
        self._sensors: dict[tuple[str, str], str] = {}
        self._last_frames: dict[str, str] = {}

    @property
    def latest(self) -> Odometry | None:
        """The newest valid odometry, which may not have been returned yet."""
        return self._continuity.latest

    @property
    def breaks(self) -> int:
        """How many samples up to `latest` have a `Break`."""
        return self._continuity.breaks

    @property
    def odom_frame(self) -> str:
        """From the parameters, or else from the odometry."""
        return self._source.odom_frame

    @property
    def base_frame(self) -> str:
        """From the parameters, or else from the odometry."""
        return self._source.base_frame

    @property
    def dropped(self) -> Counter[str]:
        """Odometry samples, transforms and single detections that were not used, by reason."""
        return self._drops.counts

    @property
    def advice(self) -> dict[str, str]:
        """The warning that was given for each reason."""
        return self._drops.advice

    def has_frame(self, frame: str) -> bool:
        """Whether this is one of the robot's frames."""
        return frame in (self.odom_frame, self.base_frame) or self._tree.has_frame(frame)

    def odometry(self, message: Any) -> Records:
        """Take a nav_msgs/Odometry."""
        return self._move(self._source.from_message(message))

    def transforms(self, message: Any, static: bool) -> Records:
        """Take a tf2_msgs/TFMessage."""
        added = [(stamp_of(transform.header), self._tree.add(transform, static)) for transform in message.transforms]
        if not static:
            self._scans.translator.marker_poses.add(message.transforms)
        samples = []
        for stamp_ns, joint_and_pose in added:
            if joint_and_pose and joint_and_pose[0].parent == frame_name(self._config.map_frame):
                self._note_owner(joint_and_pose[0].child)
            if joint_and_pose and not static:
                samples += self._source.from_transform(stamp_ns, *joint_and_pose)
        return self._move(samples)

    def _note_owner(self, child: str) -> None:
        """Say so if another node's transform makes the map frame mean something else than the results do."""
        if child == self.odom_frame and not self._config.follow_map_frame:
            advice = (
                f"Another node publishes {self._config.map_frame} to {child}, and the landmarks are not in its frame; "
                "set follow_map_frame: true, or give map_frame another name."
            )
            self._drops.notice("map_frame_owned", advice)

    def detections(self, topic: str, type_name: str, message: Any) -> Records:
        """Take an array of vision_msgs, or a message of one of `DETECTORS`."""
        if type_name in (DETECTIONS_3D, DETECTIONS_2D):
            is_read = isinstance(message, DetectionArray)
            return self._detections(topic, message if is_read else from_message(message, type_name == DETECTIONS_2D))
        translation = self._scans.translator.translate(topic, type_name, message)
        return [] if translation is None else self._detections(topic, translation.array())

    def detections_3d(self, topic: str, message: Any) -> Records:
        """Take a vision_msgs/Detection3DArray."""
        return self.detections(topic, DETECTIONS_3D, message)

    def detections_2d(self, topic: str, message: Any) -> Records:
        """Take a vision_msgs/Detection2DArray."""
        return self.detections(topic, DETECTIONS_2D, message)

    def camera_info(self, detections_topic: str, message: Any) -> Records:
        """Take the sensor_msgs/CameraInfo for the boxes on a topic."""
        self._scans.box_reader(detections_topic).calibrate(message)
        return self._timeline.release()

    def label_info(self, message: Any) -> Records:
        """Take a vision_msgs/LabelInfo. Its names hold for every sensor."""
        self._scans.labels.learn(message)
        return []

    def flush(self) -> Records:
        """Stop waiting, as the input has paused. Detections that are ahead of the odometry stay."""
        records = self._move(self._source.flush())
        return records + self._align(self._continuity.flush()) + self._timeline.release(everything=True)

    def finish(self) -> Records:
        """`flush` at the end of a recording: what is left counts as dropped."""
        records = self.flush()
        self._timeline.discard()
        return records

    def drop(self, reason: str, count: int, advice: str) -> None:
        """Count and report a drop that was made elsewhere."""
        self._drops.drop(reason, count, advice)

    def notice(self, reason: str, advice: str) -> None:
        """Report a fault that was found elsewhere. It counts among the `problems` for a few seconds."""
        self._drops.notice(reason, advice)

    def reconfigure(self, config: Config) -> None:
        """Take the parameters that may change while running."""
        self._config, self._scans.labels.config = config, config.detections

    def problems(self) -> list[str]:
        """What is wrong now, each with what to change."""
        problems = self._drops.faults()
        if self.latest is None and self._no_odometry() not in problems:
            problems.append(self._no_odometry())
        return problems + [
            f"No detections on {sensor} for {seconds:.0f} s; check the detector."
            for sensor, seconds in self._timeline.silences_s().items()
            if seconds > _SILENCE_S
        ]

    def _no_odometry(self) -> str:
        return f"No usable odometry has come; {self._source.advice()}."

    def _move(self, samples: list[Odometry]) -> Records:
        records: Records = []
        for sample in samples:
            if kept := self._interleaving.kept(sample, self.latest):
                records += self._align(self._continuity.add(kept))
        return records + self._timeline.release()

    def _align(self, samples: list[Odometry]) -> Records:
        records: Records = []
        for sample in samples:
            self._drops.now_ns = sample.stamp_ns
            if self._config.follow_map_frame:  # The newest transform, since a blend of two would smear a jump.
                theirs = self._tree.lookup(frame_name(self._config.map_frame), self.odom_frame)
                sample = replace(sample, map_from_odom=theirs)
            records += self._timeline.add_odometry(sample)
            self._timeline.odometry.period_s = self._continuity.period_s
        return records

    def _detections(self, topic: str, array: DetectionArray) -> Records:
        count = len(array)
        if count > MAX_DETECTIONS_PER_MESSAGE:
            advice = (
                f"A message on {topic} has {count} detections, and the limit is {MAX_DETECTIONS_PER_MESSAGE}; "
                "raise the detector's threshold."
            )
            self._drops.drop("too_many_detections", count, advice)
            return []
        frame = self._frame(topic, array)
        sensor_frame = (array.source.sensor_frame if isinstance(array.source, Translation) else "") or frame
        sensor, stamp_ns = self._sensor(topic, sensor_frame, count), self._stamp(topic, array)
        if sensor is not None and stamp_ns is not None:
            arrival = Arrival(stamp_ns, topic, frame, sensor, array)
            self.on_arrival(arrival)
            self._scans.preview(arrival)
            self._timeline.add_arrival(arrival)
        if self.latest is None and self._timeline.waiting_span_s() > _ODOMETRY_WAIT_S:
            self._drops.notice("no_odometry", self._no_odometry())
        return self._timeline.release()

    def _frame(self, topic: str, array: DetectionArray) -> str:
        """Some detectors fill only each detection's header, and so none when they see nothing."""
        frame = array.header.frame or array.first_header.frame
        if not frame and not len(array):
            frame = self._last_frames.get(topic, "")
        self._last_frames[topic] = frame
        return frame

    def _sensor(self, topic: str, frame: str, count: int) -> str | None:
        """A topic that carries several frames is several sensors. The first has the topic's name."""
        if not frame and not count and (topic, frame) not in self._sensors:
            return topic
        if (topic, frame) not in self._sensors:
            if len(self._sensors) >= MAX_SENSORS:
                advice = f"Detections come from over {MAX_SENSORS} frames; frame_id on {topic} must name the sensor."
                self._drops.drop("too_many_sensors", count, advice)
                return None
            self._sensors[topic, frame] = f"{topic} ({frame})" if topic in self._sensors.values() else topic
        return self._sensors[topic, frame]

    def _stamp(self, topic: str, array: DetectionArray) -> int | None:
        stamp_ns = array.header.stamp_ns if array.header.stamp_ns > 0 else array.first_header.stamp_ns
        if stamp_ns > 0:
            return stamp_ns
        advice = (
            f"Detections on {topic} have a zero stamp, so the newest odometry's is used; "
            "have the detector copy the stamp of its image or scan."
        )
        if self.latest is None:
            self._drops.drop("zero_stamp", len(array), advice)
            return None
        if len(array):
            self._drops.notice("zero_stamp", advice)
        return self.latest.stamp_ns
