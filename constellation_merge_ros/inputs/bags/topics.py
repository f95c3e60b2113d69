"""Which of a bag's topics to use."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ...config import Config
from ...errors import BagError
from ..messages.detectors import DETECTORS, may_carry_boxes
from ..messages.typestore import CAMERA_INFO, DETECTIONS_2D, DETECTIONS_3D, LABEL_INFO, ODOMETRY, TRANSFORMS

_OWN_OUTPUTS = ("/landmark_boxes", "/identified_detections", "/identified_detections_2d")
"""The node publishes these in the detectors' types, and a bag may have recorded them."""
_LISTED_TOPICS = 30
_OWN_MAP = "/landmark_boxes"
"""The node publishes its map under this name in the type of a detector, and a bag may have recorded it."""
_OWN_TYPES = "a detector that docs/connecting.md lists"


@dataclass(frozen=True)
class TopicOptions:
    """The user's choices. What is left empty is found by type."""

    odom: str | None = None
    detections: Sequence[str] = ()
    """Of any type that is read."""
    camera_info: Sequence[str] = ()
    """One for each 2D topic in order, or one for all."""
    label_info: str | None = None
    tf: Sequence[str] = ()


@dataclass(frozen=True)
class Topics:
    """The topics in use."""

    odom: str | None
    """None where odometry comes from TF."""
    detections: list[str]
    camera_info: dict[str, str]
    """For each topic of 2D boxes, and for those that may turn out to be."""
    label_info: str | None
    tf: list[str]

    def all(self) -> set[str]:
        """Every topic that has to be read."""
        return set(filter(None, [self.odom, self.label_info, *self.detections, *self.camera_info.values(), *self.tf]))


def choose_topics(types: Mapping[str, str], options: TopicOptions, config: Config) -> Topics:
    """Choose among a bag's topics, given with their types. Raises BagError."""
    bag = _BagTopics(types)
    cameras = dict(entry.partition(":")[::2] for entry in config.detections.extra_cameras)
    detections = [bag.detections(name) for name in options.detections]
    detections = list(dict.fromkeys(detections)) or _detections(bag, [*config.detections.extra_topics, *cameras])
    boxes = [topic for topic in detections if may_carry_boxes(types[topic])]
    odom = _odometry(bag, options.odom, config.odometry.source)
    tf = [bag.named(name, TRANSFORMS) for name in options.tf] or _transforms(bag, odom or detections[0])
    if odom is None and all(map(is_static, tf)):
        raise bag.lacks("odometry in TF" if config.odometry.source == "tf" else f"{ODOMETRY} topic, and none in TF")
    label_info = bag.single(LABEL_INFO, options.label_info, "--label-info-topic")
    return Topics(odom, detections, _camera_infos(bag, boxes, options.camera_info, cameras), label_info, tf)


def is_static(tf_topic: str) -> bool:
    """Whether a TF topic carries fixed joints."""
    return tf_topic.endswith("tf_static")


class _BagTopics:
    def __init__(self, types: Mapping[str, str]) -> None:
        self._types = types

    def of(self, *kinds: str) -> list[str]:
        return sorted(topic for topic, kind in self._types.items() if kind in kinds and not topic.endswith(_OWN_MAP))

    def named(self, name: str, *kinds: str) -> str:
        for topic in self.of(*kinds):
            if topic.strip("/") == name.strip("/"):
                return topic
        raise self.lacks(f"topic {name} of type {' or '.join(kinds)}")

    def detections(self, name: str) -> str:
        with suppress(BagError):
            return self.named(name, DETECTIONS_3D, DETECTIONS_2D, *DETECTORS)
        raise self.lacks(f"topic {name} of type {DETECTIONS_3D} or {DETECTIONS_2D}, or of {_OWN_TYPES}")

    def single(self, kind: str, name: str | None, option: str) -> str | None:
        if name:
            return self.named(name, kind)
        if len(self.of(kind)) > 1:
            raise self.several(kind, f"choose one with {option}")
        return next(iter(self.of(kind)), None)

    def several(self, kind: str, advice: str) -> BagError:
        return BagError(f"the bag has several {kind} topics ({', '.join(self.of(kind))}); {advice}")

    def lacks(self, what: str) -> BagError:
        listed = [f"{topic} ({kind})" for topic, kind in sorted(self._types.items())]
        more = f" and {len(listed) - _LISTED_TOPICS} more" if len(listed) > _LISTED_TOPICS else ""
        return BagError(f"the bag has no {what}; it has {', '.join(listed[:_LISTED_TOPICS])}{more}")


def _means(name: str, topic: str) -> bool:
    """Whether a name in the node's parameters, which may be relative, can resolve to the topic."""
    return topic == name or (not name.startswith("/") and topic.endswith(f"/{name}"))


def _detections(bag: _BagTopics, extras: list[str]) -> list[str]:
    """The one topic of each vision_msgs type, else the one of a detector's own type, and those that parameters name.

    vision_msgs comes first, as a bag with both may hold the same detections before and after a converter.
    """

    def unnamed(topics: list[str]) -> list[str]:
        return [topic for topic in topics if not any(_means(name, topic) for name in extras)]

    own, advice = bag.of(*DETECTORS), "choose with --detections-topic, once for each to use"
    usable_boxes = bag.of(CAMERA_INFO) or not (bag.of(DETECTIONS_3D) or own)
    chosen = []
    for kind in (DETECTIONS_3D, DETECTIONS_2D) if usable_boxes else (DETECTIONS_3D,):
        topics = [topic for topic in bag.of(kind) if not topic.endswith(_OWN_OUTPUTS)]
        if len(unnamed(topics)) > 1:
            raise bag.several(kind, advice)
        chosen += topics
    if unnamed(chosen):
        return chosen + [topic for topic in own if topic not in unnamed(own)]
    if len(unnamed(own)) > 1:
        raise BagError(f"the bag has several topics of detections ({', '.join(own)}); {advice}")
    if not chosen + own:
        raise bag.lacks(f"{DETECTIONS_3D} or {DETECTIONS_2D} topic, nor one of {_OWN_TYPES}")
    return chosen + own


def _odometry(bag: _BagTopics, name: str | None, source: str) -> str | None:
    if source == "tf":
        if name:
            raise BagError("--odom-topic is given, but odometry.source is tf; leave one out")
        return None
    topic = bag.single(ODOMETRY, name, "--odom-topic")
    if topic is None and source == "topic":
        raise bag.lacks(f"{ODOMETRY} topic")
    return topic


def _transforms(bag: _BagTopics, robot_topic: str) -> list[str]:
    """Robots in namespaces each have their own TF, often with the same frame names."""
    topics = bag.of(TRANSFORMS)
    chosen = [topic for topic in topics if robot_topic.startswith(_namespace(topic))] or topics
    if len({_namespace(topic) for topic in chosen} - {"/"}) > 1:
        raise bag.several(TRANSFORMS, "choose with --tf-topic, once for each to use")
    return chosen


def _camera_infos(bag: _BagTopics, boxes: list[str], names: Sequence[str], extras: dict[str, str]) -> dict[str, str]:
    if names and len(names) not in (len(boxes), min(1, len(boxes))):
        raise BagError(f"give --camera-info-topic once for each topic of 2D boxes ({', '.join(boxes) or 'none'})")
    if names:
        return {topic: bag.named(names[k % len(names)], CAMERA_INFO) for k, topic in enumerate(boxes)}
    infos = {}
    for topic in boxes:
        try:
            infos[topic] = _camera_info(bag, topic, extras)
        except BagError:
            if topic in bag.of(DETECTIONS_2D):  # the others may have depth, and the intake tells if they have none
                raise
    return infos


def _camera_info(bag: _BagTopics, boxes: str, extras: dict[str, str]) -> str:
    """The only one, the one that the parameters name, or the one in the boxes' namespace."""
    topics = bag.of(CAMERA_INFO)
    if not topics:
        raise bag.lacks(f"{CAMERA_INFO} topic, which the 2D boxes on {boxes} need")
    named = [topic for topic in topics for name, info in extras.items() if _means(name, boxes) and _means(info, topic)]
    for candidates in (topics, named, [topic for topic in topics if _namespace(topic) == _namespace(boxes)]):
        if len(candidates) == 1:
            return candidates[0]
    raise bag.several(CAMERA_INFO, f"choose the one for {boxes} with --camera-info-topic")


def _namespace(topic: str) -> str:
    return topic[: topic.rfind("/") + 1]
