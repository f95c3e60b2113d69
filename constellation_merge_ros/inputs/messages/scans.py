"""Detection arrays to scans."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...arrays.geometry import inverse, lengths, rotated, transform
from ...config import Config
from ...records import Flags, Floats, Scan
from .boxes import BoxReader
from .detection_array import DetectionArray
from .drops import Drops
from .fields import frame_name
from .labels import Labels
from .odometry import OdometrySource
from .orientations import OrientationField, turned, unit_quaternions, y_mirrored
from .positions import PositionField, real_covariances
from .target_frame import TargetFrames
from .timeline import Arrival, NotYet
from .tracking_ids import TrackingIds
from .transforms import TransformTree
from .translation import Translation
from .translator import Translator
from .upward_y import UpwardY

_NEAREST_M = 0.01
_Y_DOWN = np.diag([1.0, -1.0, 1.0])
_FAR_TO_NEAR, _FEW = 9, 5
"""A few detections beyond range are usual. It is a fault once they are this many times the rest, and a few more."""


class ScanMaker:
    """Finds each sensor's mount, and keeps the detections that can be used."""

    def __init__(self, config: Config, tree: TransformTree, frames: OdometrySource, drops: Drops) -> None:
        self.labels = Labels(config.detections, drops)
        self.translator = Translator(drops)
        self._config, self._tree, self._frames, self._drops = config, tree, frames, drops
        self._fields: dict[str, PositionField] = defaultdict(lambda: PositionField(config.detections.position_field))
        self._orientations: dict[str, OrientationField] = defaultdict(OrientationField)
        self._ids: dict[str, TrackingIds] = defaultdict(TrackingIds)
        self._upward: dict[str, UpwardY] = defaultdict(UpwardY)
        self._target_frames = TargetFrames(drops)
        self._usable = 0
        self._box_readers: dict[str, BoxReader] = {}

    def box_reader(self, topic: str) -> BoxReader:
        """The reader of the 2D boxes on a topic."""
        if topic not in self._box_readers:
            self._box_readers[topic] = BoxReader(topic, self._config.detections.rectified, self._drops)
        return self._box_readers[topic]

    def preview(self, arrival: Arrival) -> None:
        """See a message as it comes, so that those which wait before it gain from what it shows."""
        if not arrival.array.is_2d:
            self._upward[arrival.sensor].note(arrival.array)

    def convert(self, arrival: Arrival, odom_from_base: Floats, patient: bool) -> Scan | None:
        """The scan, or None where the whole message is dropped. Raises NotYet while `patient`."""
        reader = self.box_reader(arrival.topic) if arrival.array.is_2d else None
        if reader and reader.camera is None:
            self._lacks("no_camera_info", reader.advice, arrival, patient)
            return None
        placement = self._placement(arrival, reader, odom_from_base, patient)
        if placement is None:
            return None
        base_from_sensor, sensor_from_frame = placement
        field, unseen = self._fields[arrival.topic], set[int]()
        if isinstance(arrival.array.source, Translation):
            message, unseen = self.translator.complete(arrival.topic, arrival.array.source, patient)
            if message is not arrival.array.source:
                arrival = replace(arrival, array=message.array())
            if message.detector.uses_newest_transform and sensor_from_frame is not None:
                self._target_frames.check(arrival.sensor, message.positions_frame, arrival.frame, sensor_from_frame)
            field = PositionField("pose")
        scan, array = self._labelled(arrival, unseen, odom_from_base, base_from_sensor)
        if reader and reader.camera:
            usable, rays, sizes, cut = reader.read(reader.camera, array.boxes)
            scan = replace(scan, points=rays, sizes=sizes, cut=cut, focal_length=reader.camera.focal_length)
            scan = scan if usable.all() else _subset(scan, usable)
        else:
            scan = self._positioned(scan, arrival.topic, field, array, sensor_from_frame)
        return self._identified(scan, arrival.array)

    def _placement(
        self, arrival: Arrival, reader: BoxReader | None, odom_from_base: Floats, patient: bool
    ) -> tuple[Floats, Floats | None] | None:
        """base_from_sensor, and sensor_from_frame where the positions are in another frame than the sensor's."""
        frame = arrival.frame or self._fallback_frame(arrival, reader)
        source = arrival.array.source
        given = (source.positions_frame if isinstance(source, Translation) else "") or frame
        in_odom_frame = given == self._frames.odom_frame and not arrival.array.is_2d
        base_from_given = inverse(odom_from_base) if in_odom_frame else self._mount(given, arrival, patient)
        if base_from_given is None:
            return None
        if given != frame and self._tree.connects(self._frames.base_frame, frame):
            base_from_sensor = self._mount(frame, arrival, patient)
            return None if base_from_sensor is None else (base_from_sensor, inverse(base_from_sensor) @ base_from_given)
        return (np.eye(4), base_from_given) if in_odom_frame else (base_from_given, None)

    def _fallback_frame(self, arrival: Arrival, reader: BoxReader | None) -> str:
        frame = frame_name(self._config.detections.sensor_frame)
        if not frame and reader and reader.frame:
            advice = f"Boxes on {arrival.topic} have no frame_id; CameraInfo's {reader.frame!r} is used."
            self._drops.notice("frame_from_camera_info", advice, fault=False)
            return reader.frame
        return frame

    def _mount(self, frame: str, arrival: Arrival, patient: bool) -> Floats | None:
        base = self._frames.base_frame
        if not frame:
            advice = f"Detections on {arrival.topic} have an empty frame_id; set detections.sensor_frame."
            self._lacks("no_frame", advice, arrival, patient=False)
            return None
        if frame in (frame_name(self._config.map_frame), self._frames.odom_frame):
            advice = f"Detections on {arrival.topic} are in the frame {frame!r}; publish them in the sensor's frame."
            self._lacks("fixed_frame", advice, arrival, patient=False)
            return None
        base_from_sensor = self._tree.lookup(base, frame, arrival.stamp_ns, patient=patient)
        if base_from_sensor is None:
            stale = self._tree.connects(base, frame)
            cure = "a joint between them has no sample at their stamp" if stale else "publish one on /tf_static"
            advice = f"No transform from {base!r} to {frame!r} for the detections on {arrival.topic}; {cure}."
            self._lacks("no_transform", advice, arrival, patient)
        return base_from_sensor

    def _lacks(self, reason: str, advice: str, arrival: Arrival, patient: bool) -> None:
        if patient:
            raise NotYet
        self._drops.drop(reason, len(arrival.array), advice)

    def _labelled(
        self, arrival: Arrival, unseen: set[int], odom_from_base: Floats, base_from_sensor: Floats
    ) -> tuple[Scan, DetectionArray]:
        """A scan that has no geometry yet, with its detections."""
        array, indices, labels = arrival.array, [], []
        translation = array.source if isinstance(array.source, Translation) else None
        for index, (class_id, score) in enumerate(zip(array.class_ids, array.scores, strict=True)):
            alias = translation.sightings[index].alias if translation else ""
            label = None if index in unseen else self.labels.of(arrival.topic, class_id, score, alias)
            if label is not None:
                indices.append(index)
                labels.append(label)
        array, unknown = array.rows(indices), np.zeros((len(indices), 3))
        scan = Scan(
            *(arrival.stamp_ns, odom_from_base, base_from_sensor, arrival.sensor),
            points=unknown,
            labels=tuple(labels),
            indices=np.array(indices, dtype=np.int64),
            sizes=unknown,
            header_stamp_ns=None if array.header.stamp_ns == arrival.stamp_ns else array.header.stamp_ns,
            numbered=bool(translation and translation.detector.numbered),
            scores=self.labels.scores(arrival.topic, array),
        )
        return scan, array

    def _positioned(
        self, scan: Scan, topic: str, field: PositionField, array: DetectionArray, sensor_from_frame: Floats | None
    ) -> Scan:
        (points, sizes), stated = field.read(array), array.covariances
        if isinstance(array.source, Translation):
            orientations = unit_quaternions([array.source.sightings[k].orientation for k in scan.indices.tolist()])
        else:
            orientations = self._orientations[topic].read(array, field.name)
        upward = field.name == "pose" and self._upward[scan.sensor].found
        if upward:
            advice = f"Positions on {topic} have y pointing up, as depthai v2 sends them; it is turned down."
            self._drops.notice("upward_y", advice, fault=False)
            points = points * _Y_DOWN.diagonal()
            orientations = None if orientations is None else y_mirrored(orientations)
        if orientations is not None and sensor_from_frame is not None:
            orientations = turned(sensor_from_frame[:3, :3], orientations)
        with np.errstate(all="ignore"):
            given = (ranges := lengths(points)) >= _NEAREST_M
            if sensor_from_frame is not None:
                ranges = lengths(points := transform(sensor_from_frame, points))
        usable = given & (ranges >= _NEAREST_M) & (ranges <= self._config.detections.max_range)
        scan = replace(scan, points=points, sizes=sizes, orientations=orientations)
        self._usable += (count := int(np.count_nonzero(usable)))
        if count < len(usable):
            self._count_unusable(topic, field, ranges[~usable], given[~usable])
            scan, stated = _subset(scan, usable), stated[usable]
        covariances = real_covariances(stated)
        if covariances is not None and upward:
            covariances = rotated(_Y_DOWN, covariances)
        if covariances is not None and sensor_from_frame is not None:
            covariances = rotated(sensor_from_frame[:3, :3], covariances)
        return scan if covariances is None else replace(scan, covariances=covariances)

    def _count_unusable(self, topic: str, field: PositionField, ranges: Floats, given: Flags) -> None:
        max_range = self._config.detections.max_range
        invalid = ~np.isfinite(ranges)
        far = given & ~invalid & (ranges > max_range)
        self._drops.drop("position_not_finite", invalid.sum(), f"Positions on {topic} are NaN or infinite.")
        advice = (
            f"Detections on {topic} lie up to {ranges[far].max(initial=0.0):.5g} m away; "
            f"those beyond detections.max_range, {max_range:g} m, are dropped. Positions must be in metres."
        )
        mostly = self._drops.counts["beyond_max_range"] + far.sum() > _FAR_TO_NEAR * (self._usable + _FEW)
        self._drops.drop("beyond_max_range", far.sum(), advice, fault=bool(mostly))
        advice = (
            f"Detections on {topic} have (0, 0, 0) in their {field.name}, which means no depth. "
            "If all do, set detections.position_field."
        )
        self._drops.drop("no_position", np.count_nonzero(~invalid & ~far), advice)

    def _identified(self, scan: Scan, array: DetectionArray) -> Scan:
        if not any(ids := array.ids):
            return scan
        judge = self._ids[scan.sensor]
        judge.note_message(ids, array.class_ids)
        pose = scan.odom_from_base @ scan.base_from_sensor
        places = transform(pose, scan.points) if scan.focal_length is None else scan.points @ pose[:3, :3].T
        return replace(scan, tracking_ids=judge.believed([ids[index] for index in scan.indices], places))


def _subset(scan: Scan, kept: Flags) -> Scan:
    return replace(
        scan,
        points=scan.points[kept],
        labels=tuple(label for label, keep in zip(scan.labels, kept, strict=True) if keep),
        indices=scan.indices[kept],
        sizes=scan.sizes[kept],
        cut=None if scan.cut is None else scan.cut[kept],
        scores=None if scan.scores is None else scan.scores[kept],
        orientations=None if scan.orientations is None else scan.orientations[kept],
    )
