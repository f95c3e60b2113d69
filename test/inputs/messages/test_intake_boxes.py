import math

import numpy as np
import pytest
from input_kit import Feed, boxes, camera_info
from scipy.spatial.transform import Rotation

RAYS = np.array([[0.0, 0.0, 1.0], [0.5, 0.3, 1.0], [-0.6, 0.4, 1.0], [0.1, -0.45, 1.0]])
UNIT_RAYS = RAYS / np.linalg.norm(RAYS, axis=1, keepdims=True)


def feed_of(info, *rows, parameters=None, frame="base_link"):
    """The CameraInfo comes after the boxes."""
    entries = [("/detections_2d", None, 0, boxes(0.5, *rows, frame=frame)), ("/camera_info", None, 0, info)]
    return Feed(parameters).standing(*entries[: 2 if info else 1])


def rays_of(info, pixels, **options):
    return feed_of(info, *((u, v, 4.0, 4.0) for u, v in pixels), **options).scans[0].points


def pinhole(x, y, k1=0.0, k2=0.0, p1=0.0, p2=0.0, k3=0.0, k4=0.0, k5=0.0, k6=0.0):
    r = math.hypot(x, y)
    scale = (1 + k1 * r**2 + k2 * r**4 + k3 * r**6) / (1 + k4 * r**2 + k5 * r**4 + k6 * r**6)
    return x * scale + 2 * p1 * x * y + p2 * (r**2 + 2 * x**2), y * scale + p1 * (r**2 + 2 * y**2) + 2 * p2 * x * y


def fisheye(x, y, *coefficients):
    angle, direction = math.atan(math.hypot(x, y)), math.atan2(y, x)
    bent = angle + sum(k * angle ** (2 * power + 3) for power, k in enumerate(coefficients))
    return bent * math.cos(direction), bent * math.sin(direction)


@pytest.mark.parametrize(
    ("model", "project", "d"),
    [
        ("", pinhole, ()),
        ("plumb_bob", pinhole, (-0.3, 0.1, 0.004, -0.003, -0.01)),
        ("rational_polynomial", pinhole, (0.5, -2.6, 0.001, -0.002, 1.6, 0.4, -2.4, 1.5)),
        ("equidistant", fisheye, (-0.02, 0.05, -0.04, 0.01)),
        ("equidistant", fisheye, (0.0, 0.0, 0.0, 0.0)),
    ],
)
def test_each_lens_model_is_undone(model, project, d):
    pixels = 400.0 * np.array([project(x, y, *d) for x, y, _ in RAYS]) + (320, 240)
    assert np.allclose(rays_of(camera_info(model, d), pixels), UNIT_RAYS, atol=1e-6)


def test_rectified_boxes_use_the_projection_matrix():
    pixels = 300.0 * RAYS[:, :2] + (310, 250)
    rays = rays_of(camera_info(d=(-0.3, 0.1, 0, 0, 0)), pixels, parameters={"detections.rectified": True})
    assert np.allclose(rays, UNIT_RAYS)


def test_a_stereo_cameras_rotation_is_already_in_its_rectified_image():
    """CameraInfo and image_geometry put a point of the camera's frame at the pixel P [x y z 1], without R."""
    info = camera_info(d=(-0.3, 0.1, 0, 0, 0))
    info.r[:] = Rotation.from_rotvec([0.02, -0.05, 0.01]).as_matrix().ravel()
    projected = np.column_stack([5.0 * RAYS, np.ones(len(RAYS))]) @ info.p.reshape(3, 4).T
    rays = rays_of(info, projected[:, :2] / projected[:, 2:], parameters={"detections.rectified": True})
    assert np.allclose(rays, UNIT_RAYS)


def test_binning_and_a_region_of_interest():
    info = camera_info(binning=2, roi=(40, 20, 440, 560))
    assert np.allclose(rays_of(info, (400.0 * RAYS[:, :2] + (280, 220)) / 2), UNIT_RAYS)
    assert feed_of(info).scans[0].focal_length == 200.0


def test_sizes_are_angles_and_the_border_cuts():
    scan = feed_of(camera_info(), (320, 240, 80, 40), (20, 240, 40, 40), (320, 459.5, 40, 40), (630, 99, 60, 9)).scans[
        0
    ]
    assert scan.sizes[0] == pytest.approx([2 * math.atan(0.1), 2 * math.atan(0.05), 0.0])
    assert scan.cut.tolist() == [False, True, True, True]


def test_boxes_of_a_larger_image_name_both_sizes():
    feed = feed_of(camera_info(), (1260, 700, 40, 40), (300, 200, 40, 40))
    assert (feed.scans[0].indices.tolist(), feed.dropped) == ([1], {"box_outside_image": 1})
    assert feed.warned("1280x720", "640x480")


def test_boxes_of_a_smaller_image_name_both_sizes():
    assert feed_of(camera_info(), *[(280, 280, 40, 40)] * 1000).warned("300x300", "640x480")


def test_boxes_from_0_to_1_are_refused():
    assert feed_of(camera_info(), (0.5, 0.5, 0.2, 0.2)).dropped == {"box_outside_image": 1}


def test_boxes_that_cannot_be_are_dropped():
    folding = camera_info(d=(-0.6, 0, 0, 0, 0))
    feed = feed_of(folding, (math.nan, 1, 1, 1), (0, 0, 0, 0), (9, 9, -1, 5), (635, 475, 4, 4), (320, 240, 9, 9))
    assert (feed.scans[0].indices.tolist(), feed.dropped) == ([4], {"box_invalid": 4})


def test_an_empty_frame_falls_back_on_the_cameras():
    feed = feed_of(camera_info(), (320, 240, 9, 9), frame="")
    assert len(feed.scans[0].points) == 1
    assert feed.warned("no frame_id", "'base_link'")


def test_a_missing_or_useless_calibration_is_named():
    blank = camera_info()
    blank.k[:] = 0.0
    for info, cause in ((None, "No CameraInfo"), (blank, "calibrate"), (camera_info("omni", (0.1,)), "'omni'")):
        feed = feed_of(info, (320, 240, 9, 9))
        assert feed.dropped == {"no_camera_info": 1}
        assert cause in feed.warnings[0]
