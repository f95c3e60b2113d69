"""Each detection's class, and the detections that their class or score rules out."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ...config import DetectionsConfig
from ...records import Floats
from .detection_array import DetectionArray
from .drops import Drops
from .limits import MAX_CLASSES, MAX_LABEL_LENGTH

_ENOUGH_ZEROS = 20
"""This many scores of 0, and no other, show that a detector does not fill them in."""


class Labels:
    """Turns class ids into names."""

    def __init__(self, config: DetectionsConfig, drops: Drops) -> None:
        self.config = config
        self._drops = drops
        self._names: dict[str, str] = {}
        self._classes: set[str] = set()
        self._scored_topics: set[str] = set()
        self._zeros: Counter[str] = Counter()

    def learn(self, label_info: Any) -> None:
        """Take the names in a vision_msgs/LabelInfo."""
        names = {str(entry.class_id): entry.class_name.strip() for entry in label_info.class_map}
        self._names.update({number: name for number, name in names.items() if name})

    def of(self, topic: str, class_id: str, score: float | None, alias: str) -> str | None:
        """The class name for a detection's best hypothesis, or None where it is dropped. `alias` may be empty."""
        class_id = class_id.strip()
        label = self._names.get(class_id, class_id)
        if score:
            self._scored_topics.add(topic)
        if self.config.min_score and not self._scores_enough(topic, score):
            return None
        ignored = self.config.ignore_classes
        if label in ignored or class_id in ignored or (alias and alias in ignored):
            advice = "Detections of the classes in detections.ignore_classes are dropped."
            self._drops.drop("ignored_class", 1, advice, fault=False)
            return None
        return label if label in self._classes or self._admit(label) else None

    def scores(self, topic: str, array: DetectionArray) -> Floats:
        """(n,) for detections that `of` has seen, NaN where there is none. 0 is none until the topic gives others."""
        if topic not in self._scored_topics:
            return np.full(len(array), np.nan)
        given = zip(array.scores, array.scored, strict=True)
        return np.array([one if own and one is not None and math.isfinite(one) else math.nan for one, own in given])

    def _scores_enough(self, topic: str, score: float | None) -> bool:
        if score is None:
            advice = (
                f"Detections on {topic} have no score, as from depthai-ros before 2.10, so detections.min_score "
                "does not apply to them; set the detector's own threshold."
            )
            self._drops.notice("no_score", advice, fault=False)
            return True
        if score >= self.config.min_score:
            return True
        self._drops.drop("low_score", 1, "Detections that score below detections.min_score are dropped.", fault=False)
        if topic not in self._scored_topics:
            self._zeros[topic] += 1
            if self._zeros[topic] >= _ENOUGH_ZEROS:
                advice = (
                    f"Every detection on {topic} has a score of 0, so detections.min_score drops them all; "
                    "set it to 0, or have the detector fill in its scores."
                )
                self._drops.notice("zero_scores", advice)
        return False

    def _admit(self, label: str) -> bool:
        if len(label) > MAX_LABEL_LENGTH:
            advice = f"A class name has {len(label)} characters, and the limit is {MAX_LABEL_LENGTH}; shorten it."
            self._drops.drop("label_too_long", 1, advice)
            return False
        if len(self._classes) >= MAX_CLASSES:
            advice = f"There are over {MAX_CLASSES} classes; class_id must name a kind of object, not one object."
            self._drops.drop("too_many_classes", 1, advice)
            return False
        self._classes.add(label)
        return True
