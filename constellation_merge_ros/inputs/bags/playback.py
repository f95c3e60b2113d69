"""A bag's messages through the intake."""

from collections.abc import Callable, Generator, Mapping
from functools import partial
from itertools import islice
from typing import Any

from tqdm import tqdm

from ...records import Odometry, Scan
from ..messages.intake import Intake, Records
from .reader import Bag
from .topics import Topics, is_static


def read_records(
    bag: Bag, topics: Topics, intake: Intake, progress: bool = False
) -> Generator[Odometry | Scan, None, None]:
    """The engine's input, in order. `progress` shows a bar on a terminal. Raises BagError."""
    handlers = _handlers(topics, bag.topics, intake)
    if topics.label_info:  # a class must not change its name after the first detections
        for *_, message in islice(bag.messages([topics.label_info]), 1):
            intake.label_info(message)
    total = sum(bag.counts[topic] for topic in handlers)
    messages = bag.for_intake(handlers)
    with tqdm(messages, total=total, unit="msg", leave=False, disable=None if progress else True) as bar:
        for topic, _, _, message in bar:
            for handle in handlers[topic]:
                yield from handle(message)
    yield from intake.finish()
    for topic, count in bag.unreadable.items():
        intake.drop("message_unreadable", count, f"Messages on {topic} are damaged, or not of the topic's type.")


def _handlers(topics: Topics, types: Mapping[str, str], intake: Intake) -> dict[str, list[Callable[[Any], Records]]]:
    handlers: dict[str, list[Callable[[Any], Records]]] = {topic: [] for topic in topics.all()}
    if topics.odom:
        handlers[topics.odom].append(intake.odometry)
    if topics.label_info:
        handlers[topics.label_info].append(intake.label_info)
    for topic in set(topics.tf):
        handlers[topic].append(partial(intake.transforms, static=is_static(topic)))
    for topic in topics.detections:
        handlers[topic].append(partial(intake.detections, topic, types[topic]))
    for boxes, topic in topics.camera_info.items():
        handlers[topic].append(partial(intake.camera_info, boxes))
    return handlers
