"""The measurements, against the truth and the stated sigmas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import interpolate, inverse, lengths, transform
from constellation_merge_ros.config import Config
from constellation_merge_ros.records import Odometry, Scan
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.drive import make_drive
from constellation_merge_ros.simulation.routes import make_route

FAST = {"odometry_rate": 200.0, "detection_rate": 30.0}


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def drift(drive, start, end):
    """The odometry's error between samples: rotation vectors and translations."""
    true, measured = (inverse(poses[start]) @ poses[end] for poses in (drive.world_from_base, drive.odom_from_base))
    error = inverse(true) @ measured
    return Rotation.from_matrix(error[..., :3, :3]).as_rotvec(), error[..., :3, 3]


def real_detections(sim, camera=0):
    """Rows of the stream that are not clutter, with their true and their apparent centres in the sensor frame."""
    stream = sim.streams[camera]
    rows = np.flatnonzero(stream.objects >= 0)
    scans, which = np.searchsorted(stream.starts, rows, side="right") - 1, stream.objects[rows]
    world_from_sensor = stream.world_from_base[scans] @ stream.camera.base_from_sensor
    centres = sim.objects.positions[which]
    views = centres - world_from_sensor[:, :3, 3]
    shifts = np.einsum("nij,nj->ni", sim.objects.viewpoint_shifts[which], views / lengths(views)[:, None])
    apparent = centres + sim.parameters["detections.position_sigma"] * shifts
    return rows, transform(inverse(world_from_sensor), centres), transform(inverse(world_from_sensor), apparent)


@pytest.mark.parametrize(("noise", "factor", "sigma"), [("low", 1.0, 0.02), ("high", 1.0, 0.08), ("low", 8.0, 0.16)])
def test_odometry_steps_have_the_stated_noise(noise, factor, sigma):
    sim = simulate(Scenario(route="lap", laps=30, noise=noise, density=0, odometry_noise=factor))
    assert sim.parameters["odometry.translation_sigma"] == sigma
    stated, poses = Config().updated(sim.parameters).odometry, sim.drive.world_from_base
    steps = inverse(poses[:-1]) @ poses[1:]
    metres, turned = lengths(steps[:, :3, 3]), Rotation.from_matrix(steps[:, :3, :3]).magnitude()
    turns, shifts = drift(sim.drive, slice(-1), slice(1, None))
    turns /= np.sqrt(stated.rotation_sigma**2 * metres + stated.turn_sigma**2 * turned)[:, None]
    assert rms(shifts / np.sqrt(metres)[:, None], axis=0) == pytest.approx([stated.translation_sigma] * 3, rel=0.03)
    assert rms(turns[turned < 0.01], axis=0) == pytest.approx([1, 1, 1], rel=0.04)
    assert rms(turns[turned > 0.05], axis=0) == pytest.approx([1, 1, 1], rel=0.06)


@pytest.mark.parametrize("bias", [0.0, 3.0])
def test_heading_drift_over_100_m_is_as_stated_plus_the_bias(bias):
    scenario = Scenario(route="open", world_seed=0, planar=True, bias=bias, part=(0.0, 0.41))
    route = make_route(scenario)
    errors = [drift(make_drive(replace(scenario, seed=seed), route), 0, 500)[0] for seed in range(150)]
    sigma = 10.0 * scenario.parameters()["odometry.rotation_sigma"]
    assert rms(errors, axis=0) == pytest.approx([0, 0, sigma * np.hypot(1, bias)], rel=0.15)


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize(("wheel_scale", "turn_scale"), [(0.1, 0.0), (0.0, -0.08), (-0.05, 0.05)])
def test_biased_wheels_scale_travel_and_turns_unstated(planar, wheel_scale, turn_scale):
    exact = Scenario(route="lap", planar=planar, density=0, odometry_noise=0.01)
    sim = simulate(replace(exact, wheel_scale=wheel_scale, turn_scale=turn_scale))
    true, measured = (inverse(p[:-1]) @ p[1:] for p in (sim.drive.world_from_base, sim.drive.odom_from_base))
    turns = [Rotation.from_matrix(steps[:, :3, :3]).as_rotvec() for steps in (true, measured)]
    assert measured[:, :3, 3] == pytest.approx((1 + wheel_scale) * true[:, :3, 3], abs=5e-4)
    assert turns[1] == pytest.approx(turns[0] * [1, 1, 1 + turn_scale], abs=5e-4)
    assert sim.parameters == exact.parameters()


def test_high_noise_drifts_by_metres_before_the_first_closure():
    errors = [drift(simulate(Scenario(seed=seed, noise="high")).drive, 0, 650)[1] for seed in range(15)]
    assert np.median(lengths(np.array(errors))) > 3.0


@pytest.mark.parametrize("noise", ["low", "high"])
def test_positions_have_the_stated_noise(noise):
    sim = simulate(Scenario(route="streets", noise=noise))
    stated = Config().updated(sim.parameters).detections
    rows, true, apparent = real_detections(sim)
    ranges, errors = lengths(apparent), sim.streams[0].points[rows] - apparent
    along = (errors * apparent).sum(axis=1) / ranges
    across = np.sqrt(lengths(errors) ** 2 - along**2) / ranges
    assert rms(along) == pytest.approx(stated.range_sigma, rel=0.03)
    assert rms(across) / np.sqrt(2) == pytest.approx(stated.bearing_sigma, rel=0.03)
    assert rms(apparent - true) == pytest.approx(stated.position_sigma, rel=0.06)


@pytest.mark.parametrize("distortion", [False, True])
def test_boxes_have_the_stated_noise_and_are_clipped(distortion):
    sim = simulate(Scenario(sensor="boxes", distortion=distortion))
    stream, (rows, _, apparent) = sim.streams[0], real_detections(sim)
    cut = np.concatenate([record.cut for record in sim.records() if isinstance(record, Scan)])[rows]
    centres = (stream.boxes[rows, :2] + stream.boxes[rows, 2:]) / 2
    errors = centres - stream.camera.pixels_of(apparent)
    sigma = sim.parameters["detections.pixel_sigma"]
    assert rms(errors[~cut], axis=0) == pytest.approx([sigma, sigma], rel=0.05)
    assert rms(errors[cut]) > 2 * sigma
    assert (stream.boxes >= 0).all() and (stream.boxes[:, 2:] <= [640, 480]).all()
    assert np.allclose(stream.camera.pixels_of(stream.points[rows]), centres, atol=0.01)


def test_misses_clutter_and_flips_come_at_their_rates():
    scenario = Scenario(route="streets", missed=0.3, clutter=0.5, label_flips=0.1)
    sim, perfect = simulate(scenario), simulate(replace(scenario, missed=0, clutter=0))
    stream = sim.streams[0]
    real = stream.objects >= 0
    assert real.sum() / len(perfect.detection_truth) == pytest.approx(0.7, abs=0.02)
    assert (~real).sum() / len(stream.stamps_ns) == pytest.approx(0.5, abs=0.04)
    assert (stream.classes[real] != sim.objects.classes[stream.objects[real]]).mean() == pytest.approx(0.1, abs=0.015)


def test_confusion_swaps_boxes_and_plants_for_whole_sightings():
    scenario = Scenario(route="streets", clutter=0, label_flips=0)
    right, confused = (simulate(replace(scenario, confusion=share)).streams[0] for share in (0.0, 0.3))
    assert np.array_equal(right.points, confused.points)
    sightings = np.unique(np.column_stack([confused.sightings, right.classes, confused.classes]), axis=0)
    assert len(sightings) == len(set(confused.sightings))
    counts = np.histogram2d(sightings[:, 1], sightings[:, 2], bins=3)[0]
    shares = counts / counts.sum(axis=1, keepdims=True)
    assert shares[:2, :2] == pytest.approx(np.array([[0.7, 0.3], [0.3, 0.7]]), abs=0.06)
    assert shares[2].tolist() == shares[:, 2].tolist() == [0, 0, 1]


@pytest.mark.parametrize(("camera", "facing"), [(0, 1.0), (1, -1.0)])
def test_each_camera_sees_its_own_way_within_its_limits(camera, facing):
    sim = simulate(Scenario(rear_sensor=True, max_range=8.0, field_of_view=1.0))
    _, true, _ = real_detections(sim, camera)
    assert lengths(true).max() == pytest.approx(8.0, abs=0.05)
    assert np.abs(np.arctan2(true[:, 0], true[:, 2])).max() == pytest.approx(0.5, abs=0.01)
    assert (facing * transform(sim.streams[camera].camera.base_from_sensor, true)[:, 0] > 0).all()


def test_only_moving_objects_move():
    sim = simulate(Scenario(moving=0.3))
    rows, anchors, _ = real_detections(sim)
    moving, offsets = sim.objects.moving[sim.streams[0].objects[rows]], lengths(sim.streams[0].points[rows] - anchors)
    assert sim.objects.moving.mean() == pytest.approx(0.3, abs=0.12)
    assert offsets[~moving].max() < 0.5 < 1.5 < offsets[moving].min()


def test_a_tracking_id_lasts_for_one_sighting():
    sim = simulate(Scenario(route="lap", laps=2, tracking_ids=True))
    names = np.array([name for record in sim.records() if isinstance(record, Scan) for name in record.tracking_ids])
    truth = sim.detection_truth
    for name in set(names):
        stamps_ns, _, objects = truth[names == name].T
        assert len(set(objects)) == 1
        assert np.ptp(stamps_ns) < 15e9
    assert len(set(names[truth[:, 2] >= 0])) > 1.7 * len(set(truth[:, 2]))


def test_scans_lie_between_the_odometry_in_time_and_place():
    records = list(simulate(Scenario(route="lap", rear_sensor=True)).records())
    assert isinstance(records[0], Odometry) and isinstance(records[-1], Odometry)
    assert (np.diff([record.stamp_ns for record in records]) > 0).all()
    for before, scan, after in zip(records, records[1:], records[2:], strict=False):
        if isinstance(scan, Scan):
            assert after.stamp_ns - before.stamp_ns == 10**8
            expected = interpolate(before.odom_from_base, after.odom_from_base, (scan.stamp_ns - before.stamp_ns) / 1e8)
            assert np.allclose(scan.odom_from_base, expected)
            assert scan.tracking_ids is None


def test_other_rates_give_the_same_drive_and_detections_that_fit_it():
    usual, fast = (simulate(Scenario(route="lap", laps=0.2, **one)) for one in ({}, FAST))
    assert np.diff(fast.drive.stamps_ns) == pytest.approx(5e6)
    assert np.diff(fast.streams[0].stamps_ns) == pytest.approx(1e9 / 30.0, rel=1e-4)
    count = min(len(usual.drive.stamps_ns), len(fast.drive.stamps_ns) // 20)
    places = [sim.drive.world_from_base[::step, :3, 3][:count] for sim, step in ((usual, 1), (fast, 20))]
    assert lengths(places[0] - places[1]).max() < 0.01
    rows, _, apparent = real_detections(fast)
    assert rms(fast.streams[0].points[rows] - apparent) < 0.1
