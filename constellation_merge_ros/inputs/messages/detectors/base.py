"""What the module for a detector provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rosbags.typesys import get_types_from_msg

from ..fields import xyzw

Layout = Mapping[str, str]
"""A package's messages by name, each with its fields as in a .msg file. Semicolons may stand for line breaks."""


@dataclass(frozen=True)
class Sighting:
    """One entry of a detector's message."""

    label: str
    score: float | None = 1.0
    """From 0 to 1. None where the detector should give one and does not."""
    position: Sequence[float] | None = None
    """In metres."""
    frame: str = ""
    """Of the position, where it is not the header's."""
    size: Sequence[float] = (0.0, 0.0, 0.0)
    """In metres, zero where unknown."""
    pixels: Sequence[float] | None = None
    """The box in the image: the centre's column and row, then width and height."""
    covariance: Sequence[float] | None = None
    """The 36 values of a PoseWithCovariance."""
    track: str = ""
    guessed: bool = False
    """The detector's tracker predicts the object, and nothing saw it."""
    alias: str = ""
    """A second name for the class, by which `detections.ignore_classes` may also list it."""
    complaint: str = ""
    """What this entry shows to be wrong with the detector's settings, and what to change. It is told once."""
    orientation: Sequence[float] | None = None
    """x, y, z, w in the frame of the position, of any length. None where the detector does not estimate it."""
    scored: bool = True
    """False where `score` is not the detector's, and only stands in for the comparison with `detections.min_score`."""


@dataclass(frozen=True)
class Detector:
    """A message type with a `header`, and how to read it."""

    type_name: str
    read: Callable[[Any], list[Sighting]]
    """One sighting for each entry, in order. Raises ValueError for a message that contradicts itself."""
    layouts: tuple[Layout, ...]
    """The newest first. They serve for bags that carry no definitions."""
    numbered: bool = False
    """Each label names one marker."""
    may_lack_depth: bool = False
    """A message without positions is read as 2D boxes."""
    positions_in_tf: bool = False
    """Each position comes on /tf, under the message's header, for a child frame that is named as the label."""
    has_output_frame: bool = False
    """A header may name another frame than the camera's, but only where the message has entries."""
    uses_newest_transform: bool = False
    """Positions were moved into their `frame` with the newest transform, and not the one at the header's stamp."""

    @property
    def package(self) -> str:
        """The ROS package of the type."""
        return self.type_name.partition("/")[0]

    def types(self, layout: Layout) -> Any:
        """A layout as rosbags registers it."""
        types: Any = {}
        for name, fields in layout.items():
            types |= get_types_from_msg(message_text(fields), f"{self.package}/msg/{name}")
        return types


def message_text(fields: str) -> str:
    """An entry of a `Layout` as a .msg file."""
    return "".join(f"{field.strip()}\n" for field in fields.split(";"))


def marker(label: str, pose: Any) -> Sighting:
    """A numbered marker at a Pose. Its number is read, so it has no score."""
    return Sighting(label, position=xyz(pose.position), orientation=xyzw(pose.orientation), scored=False)


def xyz(vector: Any) -> tuple[float, float, float]:
    """The values of a Point or a Vector3."""
    return vector.x, vector.y, vector.z
