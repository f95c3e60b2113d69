"""Small corrections are spread over time, and large ones are not."""

import numpy as np
import pytest

from constellation_merge_ros.arrays.geometry import exponential, inverse, motion_between
from constellation_merge_ros.config import Config
from constellation_merge_ros.frames.easing import Easing
from constellation_merge_ros.records import Odometry

CONFIG = Config().updated({"corrections.speed": 0.3, "corrections.turn_rate": 0.05})
ROBOT = exponential(np.array([0.0, 0.0, 1.0, 200.0, 50.0, 0.0]))


def poses_after(twist, config=CONFIG):
    easing, correction = Easing(), ROBOT @ exponential(np.array(twist)) @ inverse(ROBOT)
    targets = [np.eye(4), *[correction] * 60]
    return [easing.eased(one, Odometry(k * 10**8, ROBOT), config) @ ROBOT for k, one in enumerate(targets)]


def test_the_robot_moves_no_faster_than_asked_however_far_it_is_from_the_origin():
    poses = poses_after(twist := [0.0, 0.0, 0.09, 1.2, 0.0, 0.0])
    steps = np.array([motion_between(*pair) for pair in zip(poses, poses[1:], strict=False)])
    assert (steps.max(axis=0) <= np.array([0.03, 0.005]) + 1e-9).all() and steps[0, 0] == pytest.approx(0.03)
    assert poses[42] == pytest.approx(ROBOT @ exponential(np.array(twist)))


@pytest.mark.parametrize(
    ("twist", "config"),
    [([0, 0, 0, 3.0, 0, 0], CONFIG), ([0, 0, 0.5, 0, 0, 0], CONFIG), ([0, 0, 0, 0.5, 0, 0], Config())],
)
def test_a_large_correction_is_made_at_once_and_by_default_any(twist, config):
    assert poses_after(twist, config)[1] == pytest.approx(ROBOT @ exponential(np.array(twist)))
