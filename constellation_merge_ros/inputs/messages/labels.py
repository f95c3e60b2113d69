"""Each detection's class, and the detections that their class or score rules out."""

import math
from typing import Any

from ...config import DetectionsConfig
from .drops import Drops
from .limits import MAX_CLASSES, MAX_LABEL_LENGTH


def best_result(detection: Any) -> Any | None:
    """The hypothesis with the highest score, the first of equals, or None where there is none."""
    results = detection.results
    if len(results) < 2:
        return results[0] if results else None
    return max(results, key=lambda result: -math.inf if math.isnan(score := result.hypothesis.score) else score)


class Labels:
    """Turns class ids into names."""

    def __init__(self, config: DetectionsConfig, drops: Drops) -> None:
        self.config = config
        self._drops = drops
        self._names: dict[str, str] = {}
        self._classes: set[str] = set()

    def learn(self, label_info: Any) -> None:
        """Take the names in a vision_msgs/LabelInfo."""
        names = {str(entry.class_id): entry.class_name.strip() for entry in label_info.class_map}
        self._names.update({number: name for number, name in names.items() if name})

    def of(self, result: Any | None) -> str | None:
        """The class name for a detection's best hypothesis, or None where the detection is dropped."""
        class_id, score = (result.hypothesis.class_id.strip(), result.hypothesis.score) if result else ("", 0.0)
        label = self._names.get(class_id, class_id)
        if self.config.min_score and not score >= self.config.min_score:
            advice = "Detections that score below detections.min_score are dropped."
            self._drops.drop("low_score", 1, advice, fault=False)
            return None
        if label in self.config.ignore_classes or class_id in self.config.ignore_classes:
            advice = "Detections of the classes in detections.ignore_classes are dropped."
            self._drops.drop("ignored_class", 1, advice, fault=False)
            return None
        return label if label in self._classes or self._admit(label) else None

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
