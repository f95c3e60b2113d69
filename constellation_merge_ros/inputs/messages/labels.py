"""Each detection's class, and the detections that their class or score rules out."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ...config import DetectionsConfig
from ...records import Floats
from .drops import Drops
from .limits import MAX_CLASSES, MAX_LABEL_LENGTH

_ENOUGH_ZEROS = 20
"""This many scores of 0, and no other, show that a detector does not fill them in."""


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
        self._scored_topics: set[str] = set()
        self._zeros: Counter[str] = Counter()

    def learn(self, label_info: Any) -> None:
        """Take the names in a vision_msgs/LabelInfo."""
        names = {str(entry.class_id): entry.class_name.strip() for entry in label_info.class_map}
        self._names.update({number: name for number, name in names.items() if name})

    def of(self, topic: str, result: Any | None, alias: str) -> str | None:
        """The class name for a detection's best hypothesis, or None where it is dropped. `alias` may be empty."""
        class_id, score = (result.hypothesis.class_id.strip(), result.hypothesis.score) if result else ("", 0.0)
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

    def scores(self, topic: str, results: list[Any | None]) -> Floats:
        """(n,) for hypotheses that `of` has seen, NaN where there is none. 0 is none until the topic gives others."""
        given = [result.hypothesis.score if result and topic in self._scored_topics else None for result in results]
        return np.array([math.nan if score is None or math.isinf(score) else score for score in given], dtype=float)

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
