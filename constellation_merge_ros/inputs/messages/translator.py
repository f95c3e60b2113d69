"""Takes the messages of `DETECTORS` in two steps: when they come, and when it is their turn."""

from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace as Fields
from typing import Any

from .detectors import DETECTORS
from .drops import Drops
from .fields import frame_name, stamp_of
from .marker_poses import MarkerPoses
from .output_frame import OutputFrame
from .timeline import NotYet
from .translation import Translation


class Translator:
    """Knows which topics give 2D boxes, and where TF has put markers."""

    def __init__(self, drops: Drops) -> None:
        self.marker_poses = MarkerPoses()
        self._drops = drops
        self._gives_boxes: dict[str, bool] = {}
        self._output_frames: dict[str, OutputFrame] = defaultdict(OutputFrame)

    def translate(self, topic: str, type_name: str, message: Any) -> Translation | None:
        """None for a message that cannot be read, or that is empty and does not show whether the topic has depth."""
        detector = DETECTORS[type_name]
        try:
            header, sightings = message.header, detector.read(message)
        except (AttributeError, ValueError) as error:
            advice = f"A message on {topic} cannot be read as {type_name} ({error}); check its publisher's version."
            self._drops.drop("message_unreadable", 1, advice)
            return None
        for complaint in {one.complaint for one in sightings if one.complaint}:
            self._drops.notice(f"settings of {topic}", f"On {topic}, {complaint}")
        if detector.positions_in_tf:
            self.marker_poses.watch(frame_name(header.frame_id))
        if sightings or not detector.may_lack_depth:
            self._gives_boxes[topic] = detector.may_lack_depth and all(one.position is None for one in sightings)
        boxes = self._gives_boxes.get(topic)
        if boxes is None:
            return None
        translation = Translation(header, sightings, detector, boxes)
        return self._under_camera_frame(topic, translation) if detector.has_output_frame else translation

    def _under_camera_frame(self, topic: str, message: Translation) -> Translation:
        """The header names the camera, and each sighting the frame that it came in."""
        given, stamp_ns = frame_name(message.header.frame_id), stamp_of(message.header)
        camera, sensor = self._output_frames[topic].frames(given, stamp_ns, bool(message.sightings))
        header = Fields(stamp=message.header.stamp, frame_id=camera)
        sightings = [replace(one, frame=given) for one in message.sightings]
        return replace(message, header=header, sightings=sightings, sensor_frame=sensor)

    def complete(self, topic: str, message: Translation, patient: bool) -> tuple[Translation, set[int]]:
        """The message with its poses from TF, and which entries measure nothing. Raises NotYet while `patient`."""
        if not message.detector.positions_in_tf:
            guessed = {index for index, one in enumerate(message.sightings) if one.guessed}
            advice = "Objects that the detector's tracker predicts, and does not see, are dropped."
            self._drops.drop("only_predicted", len(guessed), advice, fault=False)
            return message, guessed
        camera, labels = frame_name(message.header.frame_id), [one.label for one in message.sightings]
        places = self.marker_poses.find(camera, stamp_of(message.header), labels, patient)
        missing = {index for index, place in enumerate(places) if place is None}
        if missing and patient:
            raise NotYet
        if missing:
            advice = (
                f"The marker {labels[min(missing)]!r} on {topic} has no transform from {camera!r} at its stamp; "
                "connect or record /tf, calibrate the camera, and leave the detector's pose estimation on."
            )
            self._drops.drop("no_marker_pose", len(missing), advice)
        placed = [
            one if place is None else replace(one, position=place.position, orientation=place.orientation)
            for one, place in zip(message.sightings, places, strict=True)
        ]
        return replace(message, sightings=placed), missing
