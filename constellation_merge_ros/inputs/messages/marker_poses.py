"""The poses of markers that a detector sends on /tf, beside a message that only lists them.

The TF tree cannot serve: it keeps one parent for a frame and one pose for a stamp, whereas two cameras may see one
marker and one image may show a number twice. It would also fill in a pose for an image that did not show the marker.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .detectors.base import xyz
from .fields import frame_name, stamp_of, xyzw
from .limits import MAX_CLASSES, MAX_FRAMES


@dataclass(slots=True)
class Place:
    """A marker's pose. Two at one position are the same sighting."""

    position: Sequence[float]
    orientation: Sequence[float] = field(compare=False)


_Batch = list[tuple[str, Place]]
"""The children of one parent at one stamp, in one TF message."""

_CAMERA_STAMPS, _OTHER_STAMPS, _BATCHES = 4000, 32, 8
_DEFAULT_NAME = re.compile(r".+:\d+")


class MarkerPoses:
    """TF may come before the first message that names its parent as a camera, so a little is kept of every parent."""

    def __init__(self) -> None:
        self._batches: dict[str, dict[int, list[_Batch]]] = {}
        self._cameras: set[str] = set()
        self._children: dict[tuple[str, str], str] = {}
        """By camera and label, the frame names that the user gave to markers."""

    def watch(self, camera: str) -> None:
        """Keep this frame's children for as long as detections may wait."""
        self._cameras.add(camera)

    def add(self, transforms: list[Any]) -> None:
        """Take the TransformStamped of one message on /tf."""
        batches: dict[tuple[str, int], _Batch] = defaultdict(list)
        for one in transforms:
            batch = batches[frame_name(one.header.frame_id), stamp_of(one.header)]
            place = Place(xyz(one.transform.translation), xyzw(one.transform.rotation))
            batch.append((frame_name(one.child_frame_id), place))
        for (parent, stamp_ns), batch in batches.items():
            if stamp_ns > 0 and (parent in self._batches or len(self._batches) < MAX_FRAMES):
                stamps = self._batches.setdefault(parent, {})
                others = [other for other in stamps.pop(stamp_ns, []) if other != batch]
                stamps[stamp_ns] = [batch, *others][:_BATCHES]
                if len(stamps) > (_CAMERA_STAMPS if parent in self._cameras else _OTHER_STAMPS):
                    del stamps[next(iter(stamps))]

    def find(self, camera: str, stamp_ns: int, labels: Sequence[str], patient: bool) -> list[Place | None]:
        """The pose for each label. A `patient` caller would rather wait than have frames paired by their order."""
        batches = self._batches.get(camera, {}).get(stamp_ns, [])
        places = self._by_name(camera, batches, labels)
        if None in places and not patient and self._learn_names(camera, batches, labels):
            return self._by_name(camera, batches, labels)
        return places

    def _by_name(self, camera: str, batches: list[_Batch], labels: Sequence[str]) -> list[Place | None]:
        unused: dict[str, list[Place]] = defaultdict(list)
        for batch in batches:
            for child, place in batch:
                unused[child].append(place)
        choices = (unused[label] or unused[self._children.get((camera, label), label)] for label in labels)
        return [choice.pop(0) if choice else None for choice in choices]

    def _learn_names(self, camera: str, batches: list[_Batch], labels: Sequence[str]) -> bool:
        """Frames that the user has named come in one TF message, in the order of the markers."""
        fitting = [
            batch
            for batch in batches
            if len(batch) == len(labels) and not any(_DEFAULT_NAME.fullmatch(child) for child, _ in batch)
        ]
        if len(fitting) != 1 or len(self._children) >= MAX_CLASSES:
            return False
        self._children.update({(camera, label): child for label, (child, _) in zip(labels, fitting[0], strict=True)})
        return True
