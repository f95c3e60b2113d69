"""depthai's Detection3DArray: a box in pixels, 0.01 deep, beside a position whose y points up in v2."""

import numpy as np
import pytest
from input_kit import ORIGIN, Feed, array, detection, result

PLACES = [(1.0, 0.8, 4.0), (-1.0, -0.5, 5.0), (0.3, 0.1, 3.0)]


def seen(place, version=2, label="15", depth=True):
    x, y, z = place
    position = (x, -y if version == 2 else y, z) if depth else ORIGIN
    centre = (round(208 + 330 * x / z), round(208 + 330 * y / z), 0.0)
    return detection(result(label, position), centre=centre, size=(40.0, 60.0, 0.01), name="15" * (version == 3))


def points(feed):
    return np.concatenate([scan.points for scan in feed.scans])


@pytest.mark.parametrize("label", ["15", "plant"])
@pytest.mark.parametrize("version", [2, 3])
def test_the_boxes_show_the_sign_from_the_first_message_on(version, label):
    feed = Feed().standing(*(array(0.1 + k / 10, seen(place, version, label)) for k, place in enumerate(PLACES)))
    assert np.allclose(points(feed), PLACES)
    assert not any(scan.sizes.any() for scan in feed.scans)
    assert feed.warned("/detections", "y pointing up") == (version == 2)
    assert (feed.dropped, feed.intake.problems()) == ({}, [])


@pytest.mark.parametrize(("version", "label"), [(2, "15"), (3, "plant")])
def test_one_still_object_is_judged_by_how_the_message_is_filled(version, label):
    feed = Feed().standing(*(array(k / 10, seen(PLACES[0], version, label)) for k in range(1, 9)))
    assert np.allclose(points(feed), [PLACES[0]] * 8)


def test_a_v2_whose_y_was_mended_is_left_alone():
    mended = [seen(place, version=3) for place in PLACES]
    for one in mended:
        one.id = ""
    feed = Feed().standing(array(0.5, *mended))
    assert np.allclose(points(feed), PLACES) and not feed.warnings


def test_a_long_start_with_no_depth_does_not_lock_onto_the_pixels():
    blind = [array(k / 200, *(seen(place, depth=False) for place in PLACES)) for k in range(1, 101)]
    feed = Feed().standing(*blind, array(0.9, *map(seen, PLACES)))
    assert np.allclose(points(feed), PLACES)
    assert feed.dropped == {"no_position": 300}


def test_each_camera_has_its_own_sign():
    newer = ("/newer", None, 0, array(0.6, *(seen(place, version=3) for place in PLACES)))
    assert np.allclose(points(Feed().standing(array(0.5, *map(seen, PLACES)), newer)), PLACES * 2)
