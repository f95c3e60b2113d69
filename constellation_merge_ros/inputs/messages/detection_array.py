"""An array of detections as columns, whichever message it came in."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...records import Flags, Floats
from .fields import frame_name, pose_numbers, stamp_of

DEPTHAI_BOX_DEPTH = 0.01
"""What depthai puts into size.z of a box that is in pixels."""
RESULT_NUMBERS = 1 + 7 + 36
"""An ObjectHypothesisWithPose has a score, a pose and its covariance."""
BOX_NUMBERS = {True: 5, False: 10}
"""By whether it is 2D: a box's centre, its turn and its size, in the order of the message's fields."""


class Header(NamedTuple):
    """A std_msgs/Header."""

    stamp_ns: int
    frame: str

    @classmethod
    def of(cls, header: Any) -> "Header":
        """Read it from a message's field."""
        return cls(stamp_of(header), frame_name(header.frame_id))


@dataclass(frozen=True)
class DetectionArray:
    """n detections, each with its best hypothesis. One that has none has an empty class, and zeros."""

    source: Any
    """What it was read from: a message, that message in CDR, or a `Translation`."""
    header: Header
    first_header: Header
    """That of the first detection, or the array's own if there is none."""
    class_ids: list[str]
    scores: list[float | None]
    """None where the detector should give one and does not."""
    scored: list[bool]
    """The score is the detector's own."""
    results: Floats
    """(n, RESULT_NUMBERS)."""
    boxes: Floats
    """(n, BOX_NUMBERS)."""
    ids: list[str]

    def __len__(self) -> int:
        return len(self.ids)

    def rows(self, rows: list[int]) -> "DetectionArray":
        """Return only these detections."""
        if len(rows) == len(self):
            return self
        names = "class_ids", "scores", "scored", "ids"
        lists: dict[str, Any] = {name: [getattr(self, name)[row] for row in rows] for name in names}
        return replace(self, results=self.results[rows], boxes=self.boxes[rows], **lists)

    @property
    def is_2d(self) -> bool:
        """Whether it holds boxes in an image."""
        return self.boxes.shape[1] == BOX_NUMBERS[True]

    @property
    def positions(self) -> Floats:
        """(n, 3) from the hypotheses' poses."""
        return self.results[:, 1:4]

    @property
    def orientations(self) -> Floats:
        """(n, 4) from the hypotheses' poses."""
        return self.results[:, 4:8]

    @property
    def covariances(self) -> Floats:
        """(n, 6, 6) of the hypotheses' poses."""
        return self.results[:, 8:].reshape(-1, 6, 6)

    def is_flat(self) -> Flags:
        """Flag the 3D boxes that have no depth, as when they are in pixels or are not filled in."""
        depths = self.boxes[:, 9]
        return (self.boxes[:, 2] == 0.0) & (depths >= 0.0) & (depths <= DEPTHAI_BOX_DEPTH)

    def may_be_pixels(self) -> Flags:
        """Flag the 3D boxes that could be rectangles in an image."""
        if (flat := self.is_flat()).any():
            flat &= (self.boxes[:, 7:9] > 0.0).all(axis=1) & (self.boxes[:, :2] >= 0.0).all(axis=1)
        return flat


def with_best_results(
    source: Any, headers: list[Header], counts: list[int], class_ids: list[str], results: Floats, boxes: Floats,
    ids: list[str],
) -> DetectionArray:  # fmt: skip
    """Make the array from all hypotheses in their order, of which each detection has so many."""
    if counts.count(1) < len(counts):
        class_ids, results = _best(counts, class_ids, results)
    scored = [count > 0 for count in counts]
    return DetectionArray(
        source, headers[0], headers[-1], class_ids, results[:, 0].tolist(), scored, results, boxes, ids
    )


def _best(counts: list[int], class_ids: list[str], results: Floats) -> tuple[list[str], Floats]:
    """Choose the hypothesis with the highest score, and the first of equals."""
    scores, first, firsts, best = [-math.inf if math.isnan(one) else one for one in results[:, 0].tolist()], 0, [], []
    for count in counts:
        firsts.append(first if count else -1)
        best.append(max(range(first, first + count), key=scores.__getitem__, default=-1))
        first += count
    class_ids, results = [*class_ids, ""], np.vstack([results, np.zeros(RESULT_NUMBERS)])
    chosen = results[best]
    # Some producers give a pose to the first hypothesis alone.
    chosen[:, 1:8] = np.where(chosen[:, 1:4].any(axis=1, keepdims=True), chosen[:, 1:8], results[firsts, 1:8])
    return [class_ids[row] for row in best], chosen


def from_message(message: Any, is_2d: bool) -> DetectionArray:
    """Read a Detection2DArray or a Detection3DArray of rclpy or of rosbags."""
    detections = message.detections
    found = [result for detection in detections for result in detection.results]
    results = [(one.hypothesis.score, *_pose(one.pose.pose), *one.pose.covariance) for one in found]
    boxes = [_box_2d(one.bbox) if is_2d else _box_3d(one.bbox) for one in detections]
    return with_best_results(
        message,
        [Header.of(one.header) for one in (message, *detections[:1])],
        [len(detection.results) for detection in detections],
        [one.hypothesis.class_id for one in found],
        np.array(results, float).reshape(-1, RESULT_NUMBERS),
        np.array(boxes, float).reshape(-1, BOX_NUMBERS[is_2d]),
        [detection.id for detection in detections],
    )


def _pose(pose: Any) -> tuple[float, ...]:
    return pose_numbers(pose.position, pose.orientation)


def _box_3d(box: Any) -> tuple[float, ...]:
    return *_pose(box.center), box.size.x, box.size.y, box.size.z


def _box_2d(box: Any) -> tuple[float, ...]:
    return box.center.position.x, box.center.position.y, box.center.theta, box.size_x, box.size_y
