"""Class is evidence: an object with several classes is one landmark, unless the paper's strict rule is asked for."""

import numpy as np
import pytest
from engine_kit import at, driven, feed, scan, scored, world

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine

THING = np.array([6.0, 3.5, 0.5])
TREES = np.array([[x, 2.5 * (-1) ** number, 0.5 + 0.3 * number] for number, x in enumerate([0, 2, 4, 7, 9, 12])])
PARAMETERS = {"detections.max_range": 6.0, "detections.range_sigma": 0.03, "detections.position_sigma": 0.02}
PARAMETERS |= {"odometry.translation_sigma": 0.02, "odometry.rotation_sigma": 0.002}
OUT = np.arange(0.1, 18.0, 0.2)


def classes_of_the_thing(xs, labels_at, strict=False):
    """The class shares of each landmark where it stands. It is in view for 40 steps of each pass."""
    engine = Engine(Config().updated(PARAMETERS | {"merging.strict_classes": strict}))
    for step, x in enumerate(xs):
        near, labels = TREES[np.abs(TREES[:, 0] - x) < 4.0], labels_at(step, x) if abs(x - THING[0]) < 4.0 else []
        feed(engine, scan(step, at(x), [*near, *[THING] * len(labels)], ["tree"] * len(near) + labels), finish=False)
    engine.finish()
    view, found = engine.view(), []
    for landmarks in (view.gone, view.landmarks):  # A chair that is now taken for another object has gone.
        rows = np.flatnonzero(np.linalg.norm(landmarks.positions - THING, axis=1) < 0.1)
        found += [(landmarks.labels[row], landmarks.classes[row]) for row in rows]
    assert len(view.gone.ids) + len(view.landmarks.ids) == len(TREES) + len(found)
    return found


def chair_then_couch(strict):
    return classes_of_the_thing(
        [*OUT, *OUT[::-1][:65]], lambda step, _: ["chair" if step < len(OUT) else "couch"], strict
    )


def test_an_object_that_is_unknown_from_afar_is_one_landmark():
    found = classes_of_the_thing(OUT, lambda _, x: ["unknown" if x < 5.0 else "cone"])
    assert found == [("cone", pytest.approx({"unknown": 15 / 40, "cone": 25 / 40}))]


def test_a_chair_that_is_a_couch_on_the_next_visit_is_one_landmark():
    assert chair_then_couch(strict=False) == [("chair", pytest.approx({"chair": 40 / 65, "couch": 25 / 65}))]


def test_an_object_boxed_twice_in_one_message_is_one_landmark():
    found = classes_of_the_thing(OUT, lambda step, _: ["car", "truck"] if step % 2 else ["car"])
    assert found == [("car", pytest.approx({"car": 2 / 3, "truck": 1 / 3}))]


def test_the_strict_rule_keeps_the_classes_apart():
    assert chair_then_couch(strict=True) == [("chair", {"chair": 1.0}), ("couch", {"couch": 1.0})]
    found = classes_of_the_thing(OUT, lambda *_: ["car", "truck"], strict=True)
    assert found == [("car", {"car": 1.0}), ("truck", {"truck": 1.0})]


def test_which_classes_are_confused_is_learnt():
    sim = world(route="lap", size=0.6, laps=4.0, confusion=0.3, label_flips=0.0)
    engine = driven(sim)
    figures, state = scored(sim, engine), engine._slam.state
    assert (figures.wrong_merges, figures.correct_merges) == (0, figures.duplicates)
    box, plant, sign = map(state.labels.index, ("box", "plant", "sign"))
    chances = engine._slam.scene.confusion.matrix()
    assert min(chances[box, plant], chances[plant, box]) > 0.2
    assert max(*chances[sign, [box, plant]], *chances[[box, plant], sign]) < 0.03
