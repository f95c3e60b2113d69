"""Routes and objects."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from constellation_merge_ros.config import Config
from constellation_merge_ros.errors import UserError
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.routes import distances_along
from constellation_merge_ros.simulation.scenario import CHOICES


def revisits(sim, within_m):
    """The cosine between the two headings, wherever the robot comes back after over 30 m."""
    poses = sim.drive.world_from_base
    along = distances_along(poses[:, :3, 3])
    earlier, later = KDTree(poses[:, :3, 3]).query_pairs(within_m, output_type="ndarray").T
    cosines = (poses[earlier, :3, 0] * poses[later, :3, 0]).sum(axis=1)
    return cosines[along[later] - along[earlier] > 30.0]


def length_of(sim):
    return distances_along(sim.drive.world_from_base[:, :3, 3])[-1]


def test_a_seed_fixes_everything_and_another_changes_it():
    first, again, other = (simulate(Scenario(seed=seed, route="streets", moving=0.1)) for seed in (3, 3, 4))
    assert np.array_equal(first.drive.odom_from_base, again.drive.odom_from_base)
    assert np.array_equal(first.streams[0].points, again.streams[0].points)
    assert np.array_equal(first.detection_truth, again.detection_truth)
    assert not np.array_equal(first.objects.positions, other.objects.positions)


def test_a_second_drive_shares_the_world_and_starts_at_its_own_origin():
    first = simulate(Scenario(seed=1, planar=True))
    second = simulate(replace(first.scenario, seed=2, world_seed=1, part=(0.4, 0.8), start_time=50.0, noise="high"))
    assert np.array_equal(first.objects.positions, second.objects.positions)
    assert second.drive.stamps_ns[0] == 50 * 10**9
    assert np.allclose(second.drive.odom_from_base[0], np.eye(4))
    assert length_of(second) == pytest.approx(0.4 * length_of(first), abs=1.5)
    passing = first.drive.world_from_base[int(0.4 * len(first.drive.stamps_ns))]
    assert np.linalg.norm(second.drive.world_from_base[0, :3, 3] - passing[:3, 3]) < 1.0


@pytest.mark.parametrize("seed", range(5))
def test_loops_revisit_in_the_same_direction_across_and_the_opposite_way(seed):
    sim = simulate(Scenario(seed=seed))
    cosines = revisits(sim, 1.0)
    assert 220 < length_of(sim) < 280
    assert (cosines > 0.95).sum() > 300
    assert (cosines < -0.95).sum() > 300
    assert (np.abs(cosines) < 0.3).any()


@pytest.mark.parametrize("seed", range(10))
def test_the_open_route_never_revisits(seed):
    sim = simulate(Scenario(seed=seed, route="open"))
    assert not len(revisits(sim, 2 * sim.scenario.max_range))
    truth = sim.detection_truth
    for which in set(truth[:, 2]) - {-1}:
        assert np.ptp(truth[truth[:, 2] == which, 0]) * 1e-9 * sim.scenario.speed < sim.scenario.max_range


def test_laps_go_round_smoothly():
    sim = simulate(Scenario(route="lap", laps=3))
    poses = sim.drive.world_from_base
    assert length_of(sim) == pytest.approx(240, abs=15)
    assert np.abs(np.diff(poses, axis=0)).max() < 0.25
    assert np.linalg.norm(poses[-1, :3, 3] - poses[0, :3, 3]) < 1.0


@pytest.mark.parametrize("seed", range(3))
def test_what_stands_between_two_rows_is_seen_from_both(seed):
    sim = simulate(Scenario(seed=seed, route="rows", max_range=8.0))
    poses, truth = sim.drive.world_from_base, sim.detection_truth
    crossings = np.flatnonzero(np.diff(poses[:, 0, 3] > 15.0))
    assert np.sign(poses[crossings, 0, 0]).tolist() == [1, -1, 1, -1, 1]
    assert np.abs(np.diff(poses[crossings, 1, 3])) == pytest.approx([6.0] * 4, abs=0.8)
    assert length_of(sim) == pytest.approx(165, abs=8)
    x, y, _ = np.abs(sim.objects.positions).T
    between = np.flatnonzero(
        (np.abs(x - 15.0) < 7.0) & (y < 23.0) & (sim.objects.positions[:, 1] * poses[-1, 1, 3] > 0)
    )
    headings = poses[sim.drive.stamps_ns.searchsorted(truth[:, 0]), 0, 0]
    both_ways = [np.ptp(headings[truth[:, 2] == which]) > 1.9 for which in between]
    assert len(between) >= 4 and all(both_ways)


@pytest.mark.parametrize(("size", "objects"), [(1, 600), (2, 2000)])
def test_a_city_grows_with_its_size(size, objects):
    sim = simulate(Scenario(route="streets", size=size))
    assert len(set(sim.detection_truth[:, 2])) == pytest.approx(objects, rel=0.15)
    assert (revisits(sim, 1.0) > 0.95).sum() > 1000


@pytest.mark.parametrize("repeated", CHOICES["repeated"])
@pytest.mark.parametrize("route", CHOICES["route"])
def test_objects_keep_apart_and_repeated_ones_are_flagged_and_seen(route, repeated):
    sim = simulate(Scenario(seed=7, route=route, repeated=repeated))
    assert pdist(sim.objects.positions[:, :2]).min() >= 1.0
    seen = np.array(list(set(sim.detection_truth[:, 2]) - {-1}))
    assert sim.objects.repeated[seen].sum() >= 15 if repeated != "none" else not sim.objects.repeated.any()
    assert sim.objects.repeated.all() == (repeated == "grid")
    assert len(set(sim.objects.classes)) == (1 if repeated == "grid" else 3)


def test_bays_repeat_every_four_metres_along_the_revisited_leg():
    objects = simulate(Scenario(repeated="bays")).objects
    rows = np.column_stack([objects.positions, objects.classes])[objects.repeated]
    assert np.isclose(KDTree(rows).query(rows + [4.0, 0, 0, 0])[0], 0).mean() > 0.7
    x, y, _ = objects.positions[~objects.repeated].T
    assert not ((x > 0) & (x < rows[:, 0].max()) & (np.abs(y) < 9)).any()


@pytest.mark.parametrize("seed", range(3))
def test_copies_are_identical(seed):
    objects = simulate(Scenario(seed=seed, repeated="copies")).objects
    groups, classes = objects.positions[objects.repeated].reshape(-1, 6, 3), objects.classes[objects.repeated]
    assert len(groups) >= 3
    assert all(np.allclose(pdist(group), pdist(groups[0])) for group in groups)
    assert (classes.reshape(-1, 6) == classes[:6]).all()


@pytest.mark.parametrize("sensor", CHOICES["sensor"])
@pytest.mark.parametrize("repeated", ["none", "grid"])
def test_an_empty_world_gives_empty_scans(sensor, repeated):
    sim = simulate(Scenario(route="lap", density=0, clutter=0, sensor=sensor, repeated=repeated, rear_sensor=True))
    assert sim.detection_truth.shape == (0, 3)
    assert len(list(sim.records())) > len(sim.drive.stamps_ns)
    assert Config().updated(sim.parameters).detections.max_range == sim.scenario.max_range


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("route", "spiral"),
        ("seed", -1),
        ("world_seed", -1),
        ("size", float("nan")),
        ("missed", 1.5),
        ("wheel_scale", -1.0),
        ("turn_scale", 5.0),
        ("confusion", -0.1),
        ("odometry_noise", 0.0),
        ("part", (0.6, 0.2)),
        ("part", (0.5, 0.5001)),
    ],
)
def test_a_bad_field_is_named(name, value):
    with pytest.raises(UserError, match=f"^{name} "):
        simulate(Scenario(**{name: value}))
