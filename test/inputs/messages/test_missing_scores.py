"""Detectors that leave the score at 0, with a `detections.min_score` that would drop all they see."""

import detector_kit as kit
from input_kit import Feed, array, detection, result

STRICT = {"detections.min_score": 0.5}


def scored(seconds, *scores):
    return array(seconds, *(detection(result("plant", (0.5, 0.0, 2.0 + k), score)) for k, score in enumerate(scores)))


def depthai(*scores):
    return next(kit.depthai(scored(0.5, *scores)))[1]


def test_depthai_without_scores_is_used_and_says_that_min_score_cannot_apply():
    feed = Feed(STRICT).standing(depthai(0.0, 0.0))
    assert (len(feed.scans[0].points), feed.dropped) == (2, {})
    assert feed.warned("/detections", "no score", "detections.min_score")


def test_depthai_without_scores_needs_no_warning_without_min_score():
    feed = Feed().standing(depthai(0.0, 0.0))
    assert (len(feed.scans[0].points), feed.warnings) == (2, [])


def test_depthai_with_scores_is_held_to_min_score():
    feed = Feed(STRICT).standing(depthai(0.2, 0.7))
    assert (feed.scans[0].indices.tolist(), feed.dropped, feed.warnings) == ([1], {"low_score": 1}, [])


def test_a_topic_whose_scores_are_all_0_is_named_beside_a_sound_one():
    sound = ("/sound", None, 0, scored(0.1, 0.9))
    feed = Feed(STRICT).standing(sound, *(scored(k / 10, *[0.0] * 5) for k in range(2, 8)))
    assert feed.dropped == {"low_score": 30}
    assert feed.warned("/detections", "score of 0", "detections.min_score")


def test_scores_of_0_among_others_are_only_low():
    feed = Feed(STRICT).standing(scored(0.1, 0.0, 0.3), *(scored(k / 10, *[0.0] * 5) for k in range(2, 8)))
    assert (feed.dropped, feed.warnings) == ({"low_score": 32}, [])
