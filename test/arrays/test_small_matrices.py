"""The closed forms for small matrices, against LAPACK and SciPy."""

import copy

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import assemble, inverse, rotations_of
from constellation_merge_ros.arrays.small import largest_variances, whitening
from constellation_merge_ros.arrays.table import Table


@pytest.mark.parametrize("count", [3, 200])
def test_whitening_and_largest_variances(count):
    roots = np.random.default_rng(count).normal(size=(count, 3, 3))
    covariances = roots @ roots.swapaxes(1, 2) + 0.01 * np.eye(3)
    covariances[0], covariances[1] = np.eye(3), np.diag([2.0, 2.0, 1.0])
    assert np.allclose(whitening(covariances), np.linalg.inv(np.linalg.cholesky(covariances)))
    assert np.allclose(largest_variances(covariances), np.linalg.eigvalsh(covariances)[:, -1])


def test_rotations_and_inverses():
    turns = np.random.default_rng(0).normal(size=(20, 3)) * np.logspace(-20, 0, 20)[:, None]
    assert np.allclose(rotations_of(turns), Rotation.from_rotvec(turns).as_matrix())
    pose = assemble(rotations_of(turns[-1]), [1.0, -2.0, 3.0])
    assert np.allclose(inverse(pose), np.linalg.inv(pose))


def test_a_copied_table_keeps_what_is_written_into_it():
    table = Table(value=int)
    table.append(2, value=1)
    other = copy.deepcopy(table)
    other["value"][0] = 5
    other.append(100)
    assert other["value"][:2].tolist() == [5, 1] and table["value"].tolist() == [1, 1]
