import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import assemble, motion_jacobian, rotated, transform
from constellation_merge_ros.merging.consistency import about, geometric_fit
from constellation_merge_ros.merging.joint import joint_compatibility
from constellation_merge_ros.merging.noise import gate


def covariances(rng, count):
    axes = Rotation.from_rotvec(rng.normal(size=(count, 3))).as_matrix()
    return rotated(axes, rng.uniform(0.02, 0.15, (count, 3, 1)) ** 2 * np.eye(3))


def noisy(rng, points, noise):
    return points + (np.linalg.cholesky(noise) @ rng.normal(size=(len(points), 3, 1)))[..., 0]


def true_match(rng, points):
    motion = assemble(Rotation.from_rotvec(rng.normal(size=3)).as_matrix(), rng.normal(0, 50, 3))
    noise_a, noise_b = covariances(rng, len(points)), covariances(rng, len(points))
    return (noisy(rng, points, noise_a), noise_a, noisy(rng, transform(motion, points), noise_b), noise_b), motion


@pytest.mark.parametrize("seed", range(20))
def test_gc_agrees_with_a_full_optimisation(seed):
    rng = np.random.default_rng(seed)
    (a, noise_a, b, noise_b), motion = true_match(rng, rng.uniform(-8, 8, (3 + seed % 6, 3)))

    def whitened(x):
        rotation = Rotation.from_rotvec(x[:3]).as_matrix()
        roots = np.linalg.cholesky(rotated(rotation, noise_a) + noise_b)
        return np.linalg.solve(roots, (b - a @ rotation.T - x[3:])[..., None]).ravel()

    full = least_squares(whitened, np.r_[Rotation.from_matrix(motion[:3, :3]).as_rotvec(), motion[:3, 3]])
    fit = geometric_fit(a, noise_a, b, noise_b)
    assert fit.degrees == 3 * len(a) - 6
    assert fit.cost == pytest.approx(2 * full.cost, rel=0.03, abs=0.02)
    assert transform(fit.b_from_a, a) == pytest.approx(Rotation.from_rotvec(full.x[:3]).apply(a) + full.x[3:], abs=0.02)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_gc_of_true_matches_is_chi_square(count):
    rng = np.random.default_rng(count)
    fits = [geometric_fit(*true_match(rng, rng.uniform(-8, 8, (count, 3)))[0]) for _ in range(500)]
    degrees, costs = max(3 * count - 6, 1), np.array([fit.cost for fit in fits])
    assert {fit.degrees for fit in fits} == {degrees}
    assert costs.mean() == pytest.approx(degrees, rel=0.2)
    assert (costs > gate(degrees, 0.95)).mean() < 0.09


def test_points_on_a_line_leave_one_rotation_free():
    a, noise = np.outer([0.0, 1.0, 3.0, 7.0], [1.0, 2.0, 0.5]), np.tile(0.01 * np.eye(3), (4, 1, 1))
    fit = geometric_fit(a, noise, a + 5.0, noise)
    assert (fit.degrees, fit.cost) == (7, pytest.approx(0.0, abs=1e-9))
    assert fit.b_from_a[:3, :3] == pytest.approx(np.eye(3), abs=1e-4)


def test_a_mirror_image_does_not_fit():
    rng = np.random.default_rng(1)
    solid, noise = rng.uniform(-5, 5, (6, 3)), np.tile(0.01 * np.eye(3), (6, 1, 1))
    fit = geometric_fit(solid, noise, solid * [1, -1, 1], noise)
    assert np.linalg.det(fit.b_from_a) == pytest.approx(1.0) and fit.cost > 10 * gate(12, 0.999)
    flat = solid * [1, 1, 0]
    assert geometric_fit(flat, noise, flat * [1, -1, 1], noise).cost == pytest.approx(0.0, abs=1e-6)
    assert geometric_fit(flat, noise, flat * [1, -1, 1], noise, upright=True).cost > 10 * gate(12, 0.999)


def test_jc_is_the_papers_statistic_where_the_drift_is_small():
    rng = np.random.default_rng(0)
    b, root = rng.uniform(-8, 8, (5, 3)), rng.normal(0, 0.01, (15, 15))
    covariance, residual = root @ root.T + 1e-4 * np.eye(15), rng.normal(0, 0.02, 15)
    result = joint_compatibility(b + residual.reshape(5, 3), b, covariance)
    assert result.cost() == pytest.approx(residual @ np.linalg.solve(covariance, residual), rel=0.01)
    assert result.log_volume == pytest.approx(np.linalg.slogdet(2 * np.pi * covariance)[1] / 2)


def test_jc_stays_chi_square_under_large_drift():
    rng, sigmas, costs = np.random.default_rng(0), np.array([0.1, 0.1, 0.4, 10, 10, 2]), []
    for _ in range(300):
        b, noise = rng.uniform(-8, 8, (5, 3)), covariances(rng, 5)
        jacobian = motion_jacobian(b - b.mean(axis=0)).reshape(-1, 6) * sigmas
        a = transform(about(b.mean(axis=0), rng.normal(0, sigmas)), noisy(rng, b, noise))
        costs.append(joint_compatibility(a, b, block_diag(*noise) + jacobian @ jacobian.T).cost())
    assert np.mean(costs) == pytest.approx(15, rel=0.1)
