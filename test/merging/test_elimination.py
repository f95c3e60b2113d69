"""The elimination of a chain, against the dense inverse."""

import numpy as np
import pytest
from scipy.sparse import bsr_matrix

from constellation_merge_ros.merging.elimination import corner_covariance


@pytest.mark.parametrize("poses", [1, 7, 30])
def test_the_corner_is_that_of_the_dense_inverse(poses):
    random, points, extra = np.random.default_rng(poses), 5, 2
    size = 6 * poses + 3 * points
    information = np.eye(size + extra)
    for pose in range(poses):
        point = 6 * poses + 3 * random.integers(points)
        step, sighting = np.r_[6 * max(pose - 1, 0) : 6 * pose + 6], np.r_[6 * pose : 6 * pose + 6, point : point + 3]
        for columns in (step, sighting):
            jacobian = np.zeros((6, size + extra))
            jacobian[:, np.r_[columns, size : size + extra]] = random.normal(size=(6, len(columns) + extra))
            information += jacobian.T @ jacobian
    wanted = np.array([2 * poses + 3, poses // 2 * 2, 2 * poses - 1])
    chained = np.arange(size // 3) < 2 * poses
    chained[wanted] = False
    blocks = bsr_matrix(information[:size, :size], blocksize=(3, 3))
    found = corner_covariance(blocks, information[:size, size:], information[size:, size:], chained, wanted)
    columns = (3 * wanted[:, None] + np.arange(3)).ravel()
    assert np.allclose(found, np.linalg.inv(information)[np.ix_(columns, columns)])
