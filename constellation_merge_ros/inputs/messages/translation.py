"""A detector's own message in the shape of vision_msgs, so that one path checks and converts them all."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace as Fields
from typing import Any

from .detectors.base import Detector, Sighting
from .fields import frame_name
from .positions import DEPTHAI_BOX_DEPTH

_NOWHERE = (0.0, 0.0, 0.0)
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

    @cached_property
    def detections(self) -> list[Any]:
        """One for each sighting."""
        box = _box_2d if self.boxes else _box_3d
        return [
            Fields(header=self.header, results=[_result(one)], bbox=box(one), id=one.track) for one in self.sightings
        ]

    @property
    def positions_frame(self) -> str:
        """The frame that the sightings name, if they do."""
        return next((frame_name(one.frame) for one in self.sightings if one.frame), "")


def _vector(x: float, y: float, z: float) -> Fields:
    return Fields(x=x, y=y, z=z)


def _position(sighting: Sighting) -> Fields:
    return _vector(*(_NOWHERE if sighting.position is None else sighting.position))


def _result(sighting: Sighting) -> Fields:
    covariance = _NO_COVARIANCE if sighting.covariance is None else sighting.covariance
    return Fields(
        hypothesis=Fields(class_id=sighting.label, score=sighting.score),
        pose=Fields(pose=Fields(position=_position(sighting)), covariance=covariance),
    )


def _box_2d(sighting: Sighting) -> Fields:
    column, row, width, height = (0.0,) * 4 if sighting.pixels is None else sighting.pixels
    return Fields(center=Fields(position=Fields(x=column, y=row)), size_x=width, size_y=height)


def _box_3d(sighting: Sighting) -> Fields:
    """Pixels that come with a position and no size are passed on as depthai does it."""
    if sighting.pixels is None or any(sighting.size):
        return Fields(center=Fields(position=_position(sighting)), size=_vector(*sighting.size))
    column, row, width, height = sighting.pixels
    return Fields(center=Fields(position=_vector(column, row, 0.0)), size=_vector(width, height, DEPTHAI_BOX_DEPTH))
