"""The fields that mimic real detectors and real sites, against the truth."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import about_z, inverse, lengths, transform
from constellation_merge_ros.errors import UserError
from constellation_merge_ros.records import Scan
from constellation_merge_ros.simulation import Scenario, simulate

CLEAN = Scenario(clutter=0.0, missed=0.0, label_flips=0.0)
CORNERS = np.array(list(product([-0.5, 0.5], repeat=3)))
ALL = {"extent": 3.0, "walkers": 6, "parking": 0.5, "ghosts": 2.0, "wait": 3.0, "ramps": 0.1, "planar": True}
ALL |= {"depth_noise": 0.01, "background": 0.1, "real_score": (0.5, 0.7), "false_score": (0.2, 0.4)}


def driven(**fields):
    """A drive, its stream, and for each detection its scan and its world_from_sensor."""
    sim = simulate(replace(CLEAN, **fields))
    (stream,) = sim.streams
    scans = np.repeat(np.arange(len(stream.stamps_ns)), np.diff(stream.starts))
    return sim, stream, scans, stream.world_from_base[scans] @ stream.camera.base_from_sensor


def corners_in_image(sim, stream, world_from_sensor):
    """(n, 8, 2) the pixels of each detection's object, and whether it lies well inside the image."""
    objects, which = sim.objects, stream.objects
    turned = np.einsum("nij,nkj->nki", about_z(objects.headings[which]), CORNERS * objects.sizes[which, None])
    points = [transform(inverse(world_from_sensor), objects.positions[which] + turned[:, k]) for k in range(8)]
    pixels = np.stack([stream.camera.pixels_of(corner) for corner in points], axis=1)
    ahead = (np.array(points)[..., 2] > 1.0).all(axis=0)
    return pixels, ahead & ((pixels > 30) & (pixels < [610, 450])).all(axis=(1, 2))


def test_solid_objects_keep_clear_of_each_other_and_of_the_robot():
    sim, *_ = driven(extent=4.5, density=0.1)
    places, radii = sim.objects.positions[:, :2], lengths(sim.objects.sizes[:, :2]) / 2
    assert (pdist(places) > np.add.outer(radii, radii)[np.triu_indices(len(radii), 1)]).all()
    assert (lengths(places[:, None] - sim.drive.world_from_base[:, :2, 3]).min(axis=1) > radii).all()
    assert sim.objects.sizes[sim.objects.classes == 0, 0].mean() == pytest.approx(4.5, rel=0.1)


def test_3d_boxes_have_size_and_heading_and_are_of_the_part_in_view():
    sim, stream, _, world_from_sensor = driven(extent=4.5)
    objects, which = sim.objects, stream.objects
    _, whole = corners_in_image(sim, stream, world_from_sensor)
    shares = stream.sizes / objects.sizes[which]
    assert shares[whole].mean() == pytest.approx(1.0, abs=0.01) and shares[whole].std() < 0.06
    axes = world_from_sensor[:, :3, :3] @ Rotation.from_quat(stream.orientations).as_matrix()
    turns = Rotation.from_matrix(about_z(-objects.headings[which]) @ axes).as_rotvec()
    assert turns.std(axis=0) == pytest.approx([0.0, 0.0, 0.05], abs=0.005)
    shifts = lengths(transform(world_from_sensor, stream.points) - objects.positions[which])
    halved = (shares[:, 0] < 0.6) & (objects.classes[which] == 0)
    assert halved.any() and shifts[whole].max() < 0.35 < 0.6 < shifts[halved].min()
    assert (np.abs(stream.camera.pixels_of(stream.points[halved]) / [640, 480] - 0.5) < 0.6).all()


def test_2d_boxes_are_the_outline_up_to_the_border():
    sim, stream, _, world_from_sensor = driven(extent=4.5, sensor="boxes")
    pixels, whole = corners_in_image(sim, stream, world_from_sensor)
    errors = stream.boxes - np.hstack([pixels.min(axis=1), pixels.max(axis=1)])
    assert np.abs(errors[whole].mean(axis=0)).max() < 1.0 and errors[whole].std() < 4.0
    leaving = (pixels[..., 0].min(axis=1) < -40) & (np.abs(pixels).max(axis=(1, 2)) < 600)
    assert leaving.any() and (stream.boxes[leaving, 0] == 0.0).all()


def test_scores_lie_in_their_ranges_and_change_nothing_else():
    fields = {"clutter": 0.5, "ghosts": 1.0, "walkers": 5}
    sim, stream, *_ = driven(real_score=(0.4, 0.6), false_score=(0.2, 0.45), **fields)
    for causes, ends in ((["object", "walker"], [0.4, 0.6]), (["ghost", "clutter"], [0.2, 0.45])):
        scores = stream.scores[np.isin(stream.causes, causes)]
        assert [scores.min(), scores.max()] == pytest.approx(ends, abs=0.01)
    assert np.array_equal(np.concatenate([r.scores for r in sim.records() if isinstance(r, Scan)]), stream.scores)
    assert np.array_equal(driven(**fields)[1].points, stream.points)


@pytest.mark.parametrize("route", ["lap", "open"])
def test_walkers_walk_beside_the_route_and_are_no_objects(route):
    sim, stream, scans, world_from_sensor = driven(route=route, walkers=12, density=0.0)
    assert set(stream.causes) == {"walker"} and set(sim.detection_truth[:, 2]) == {-1} and sim.objects.moving.all()
    places, speeds = transform(world_from_sensor, stream.points)[:, :2], []
    assert np.median(lengths(places[:, None] - sim.drive.world_from_base[:, :2, 3]).min(axis=1)) == pytest.approx(
        2.2, abs=0.5
    )
    for sighting in np.flatnonzero(np.bincount(stream.sightings) >= 10):
        rows = np.flatnonzero(stream.sightings == sighting)
        speeds.append(lengths(places[rows[-1]] - places[rows[0]]) / (0.2 * np.ptp(scans[rows])))
    assert len(speeds) >= 10 and 0.6 < np.median(speeds) < 1.4


def test_a_walker_is_an_object_once_it_has_parked():
    sim, stream, _, world_from_sensor = driven(route="lap", laps=2.0, walkers=10, parking=0.4, density=0.0)
    parked = stream.causes == "object"
    assert set(stream.objects[parked]) == set(np.flatnonzero(~sim.objects.moving)) == {0, 1, 2, 3}
    places = transform(world_from_sensor, stream.points)[parked]
    assert lengths(places - sim.objects.positions[stream.objects[parked]]).max() < 0.35
    assert set(stream.sightings[parked]) & set(stream.sightings[~parked])
    assert np.array_equal(
        simulate(replace(sim.scenario, world_seed=0, seed=5)).objects.positions, sim.objects.positions
    )


def test_ghosts_keep_their_place_for_about_a_second():
    _, stream, _, world_from_sensor = driven(ghosts=3.0, density=0.0, speed=0.5, part=(0.0, 0.3))
    assert set(stream.causes) == {"ghost"} and set(stream.objects) == {-1}
    lives, places = np.bincount(stream.sightings), transform(world_from_sensor, stream.points)
    assert len(lives) / (0.2 * len(stream.stamps_ns)) == pytest.approx(3.0, rel=0.15)
    assert np.median(lives) == 5 and lives.max() == 6
    assert max(places[stream.sightings == one].std(axis=0).max() for one in np.flatnonzero(lives)) < 0.15


def test_a_wait_stops_the_robot_and_its_odometry_but_not_the_detector():
    plain, (sim, stream, *_) = simulate(CLEAN).drive, driven(wait=60.0, wait_at=0.25)
    standing = round(0.25 * (len(plain.stamps_ns) - 1)) + np.arange(600)
    for name in ("world_from_base", "odom_from_base"):
        poses = getattr(sim.drive, name)
        assert np.array_equal(np.delete(poses, standing, axis=0), getattr(plain, name))
        assert (poses[standing] == poses[standing[-1] + 1]).all()
    assert set(np.diff(sim.drive.stamps_ns)) == {10**8} and np.diff(stream.starts)[standing // 2].min() > 0


def depth_errors(**fields):
    """The true ranges and their errors, by object and then by time, well short of the range at which detections end."""
    sim, stream, scans, world_from_sensor = driven(max_range=30.0, **fields)
    true = transform(inverse(world_from_sensor), sim.objects.positions[stream.objects])
    near = lengths(true) < 15.0
    assert np.percentile(lengths(np.cross(stream.points, true)) / lengths(stream.points), 99) < 0.5
    order = np.lexsort([scans[near], stream.objects[near]])
    return lengths(true)[near][order], (lengths(stream.points) - lengths(true))[near][order]


def test_depth_noise_grows_with_the_range_squared():
    ranges, errors = depth_errors(depth_noise=0.01)
    for low, high in ((4, 7), (12, 15)):
        band = (ranges > low) & (ranges < high)
        assert np.std(errors[band] / ranges[band] ** 2) == pytest.approx(0.01, rel=0.12)


def test_the_background_comes_in_runs():
    _, errors = depth_errors(background=0.2)
    behind = errors > 0.6
    assert behind.mean() == pytest.approx(0.2, abs=0.04) and -0.4 < errors.min() < errors.max() < 4.4
    assert behind[1:][behind[:-1]].mean() > 0.7


def test_ramps_pitch_the_sensor_and_not_the_odometry():
    sim, stream, _, world_from_sensor = driven(ramps=0.15, planar=True, route="lap", odometry_noise=0.01)
    true, odometry = sim.drive.world_from_base, sim.drive.odom_from_base
    pitches = np.arcsin(true[:, 2, 0])
    assert [pitches.min(), np.median(pitches), pitches.max()] == pytest.approx([-0.15, 0.0, 0.15], abs=0.01)
    assert np.allclose(odometry[:, 2], [0.0, 0.0, 1.0, 0.0])
    travels = [lengths(np.diff(poses[:, :3, 3], axis=0)) for poses in (true, odometry)]
    assert travels[1] == pytest.approx(travels[0], abs=5e-4)
    assert lengths(transform(world_from_sensor, stream.points) - sim.objects.positions[stream.objects]).max() < 0.35


@pytest.mark.parametrize("sensor", ["depth", "boxes"])
@pytest.mark.parametrize(
    "fields",
    [{"repeated": "copies", "rear_sensor": True}, {"repeated": "grid"}, {"density": 0.0, "walkers": 0, "ghosts": 0.0}],
)
def test_the_fields_combine(sensor, fields):
    sim = simulate(replace(CLEAN, route="lap", speed=8.0, sensor=sensor, **(ALL | fields)))
    scans = [record for record in sim.records() if isinstance(record, Scan)]
    assert all(np.isfinite(scan.points).all() and np.isfinite(scan.sizes).all() for scan in scans)
    assert sum(len(scan.labels) for scan in scans) == len(sim.detection_truth)


@pytest.mark.parametrize(
    "fields", [{"real_score": (0.9, 0.5)}, {"false_score": (0.5,)}, {"ramps": 0.1}, {"wait": -1.0}, {"extent": 9.0}]
)
def test_bad_values_are_refused_by_name(fields):
    with pytest.raises(UserError, match=next(iter(fields))):
        Scenario(**fields)
