"""Quaternions of rotation matrices, against SciPy's."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import assemble, quaternion_of

RANDOM = np.random.default_rng(0).standard_normal((200, 4))
HALF_TURNS = np.vstack([np.eye(4), RANDOM[:20] * [1.0, 1.0, 1.0, 0.0]])


@pytest.mark.parametrize("quaternions", [RANDOM, HALF_TURNS], ids=["random", "half turns"])
def test_one_pose_and_a_stack_give_the_rotation_that_scipy_began_with(quaternions):
    rotations = Rotation.from_quat(quaternions)
    poses = assemble(rotations.as_matrix(), np.zeros(3))
    found = quaternion_of(poses)
    assert np.abs((found * rotations.as_quat()).sum(axis=1)) == pytest.approx(1.0, abs=1e-12)
    assert (found == [quaternion_of(pose) for pose in poses]).all() and (found[:, 3] >= 0.0).all()
    assert quaternion_of(poses[:0]).shape == (0, 4)
