"""A detector's own message as columns of vision_msgs, so that one path checks and converts them all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .detection_array import BOX_NUMBERS, DEPTHAI_BOX_DEPTH, RESULT_NUMBERS, DetectionArray, Header
from .detectors.base import Detector, Sighting
from .fields import frame_name

_NOWHERE, _UPRIGHT = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0)
_NO_COVARIANCE = (0.0,) * 36


@dataclass(frozen=True)
class Translation:
    """Stands in for a Detection3DArray, or for a Detection2DArray where `boxes` is set."""

    header: Any
    sightings: list[Sighting]
    detector: Detector
    boxes: bool
    sensor_frame: str = ""
    """The frame under which the sensor is known, where that may not be the header's."""

    def array(self) -> DetectionArray:
        """Return one detection for each sighting."""
        header, sightings, box = Header.of(self.header), self.sightings, _box_2d if self.boxes else _box_3d
        return DetectionArray(
            *(self, header, header),
            class_ids=[one.label for one in sightings],
            scores=[one.score for one in sightings],
            scored=[one.scored for one in sightings],
            results=np.array([_result(one) for one in sightings], float).reshape(-1, RESULT_NUMBERS),
            boxes=np.array([box(one) for one in sightings], float).reshape(-1, BOX_NUMBERS[self.boxes]),
            ids=[one.track for one in sightings],
        )

    @property
    def positions_frame(self) -> str:
        """The frame that the sightings name, if they do."""
        return next((frame_name(one.frame) for one in self.sightings if one.frame), "")


def _pose(sighting: Sighting) -> tuple[float, ...]:
    return *(_NOWHERE if sighting.position is None else sighting.position), *_UPRIGHT


def _result(sighting: Sighting) -> tuple[float, ...]:
    covariance = _NO_COVARIANCE if sighting.covariance is None else sighting.covariance
    return sighting.score or 0.0, *_pose(sighting), *covariance


def _box_2d(sighting: Sighting) -> tuple[float, ...]:
    column, row, width, height = (0.0,) * 4 if sighting.pixels is None else sighting.pixels
    return column, row, 0.0, width, height


def _box_3d(sighting: Sighting) -> tuple[float, ...]:
    """Pixels that come with a position and no size are passed on as depthai does it."""
    if sighting.pixels is None or any(sighting.size):
        return *_pose(sighting), *sighting.size
    column, row, width, height = sighting.pixels
    return column, row, 0.0, *_UPRIGHT, width, height, DEPTHAI_BOX_DEPTH
