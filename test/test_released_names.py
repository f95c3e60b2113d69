"""The promise that released Python names keep working: a user's program over docs/python.md and docs/simulator.md.

Later work may add to this file, but not edit it. If a test here fails, the change has broken users' programs.

It imports only public modules. It asserts nothing that a better association method, or a further field with a
default at the end of a dataclass, would change.
"""

import numpy as np
import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import UserError
from constellation_merge_ros.joining import join_maps
from constellation_merge_ros.merging import PointMap, PointMatch
from constellation_merge_ros.records import Break, Odometry, Scan
from constellation_merge_ros.ros.interfaces import ensure_interfaces
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.scoring import Score, score
from constellation_merge_ros.views import Hypothesis, Landmarks, MapView, Progress, Status

LAP = {"route": "lap", "speed": 3.0, "clutter": 0.0, "label_flips": 0.0}
THINGS = np.array([[7.0, 2.0, 0.5], [9.0, -3.0, 1.0], [11.0, 4.0, 1.5]])
NAMES = ("tree", "lamp", "bench")


def at(x):
    pose = np.eye(4)
    pose[0, 3] = x
    return pose


def moved(pose, points):
    return points @ pose[:3, :3].T + pose[:3, 3]


def fed(engine, records):
    for record in records:
        engine.add(record)
    engine.finish()
    return engine


def mapped(sim, changes=None):
    return fed(Engine(Config().updated(sim.parameters | (changes or {})), keep_history=True), sim.records())


def true_poses(sim, first):
    """Where the robot of `sim` is in the map that the drive `first` began."""
    return first.drive.odom_from_base[0] @ np.linalg.inv(first.drive.world_from_base[0]) @ sim.drive.world_from_base


@pytest.fixture(scope="module")
def lap():
    return simulate(Scenario(**LAP))


@pytest.fixture(scope="module")
def next_day():
    return simulate(Scenario(**LAP, world_seed=0, seed=4, part=(0.3, 0.7), start_time=1.8e9))


@pytest.fixture(scope="module")
def engine(lap):
    return mapped(lap)


@pytest.fixture(scope="module")
def saved(engine, tmp_path_factory):
    engine.save(path=(path := tmp_path_factory.mktemp("released") / "site.cmap"))
    return path


def test_matching_points():
    world = np.array([[0, 0, 0], [4, 1, 0], [5, 6, 2], [9, 2, 1], [1, 7, 1], [20, 5, 0]])
    labels, seen_labels = ["tree", "lamp", "tree", "bench", "lamp", "tree"], ["bench", "tree", "lamp", "tree"]
    seen = world[[3, 0, 4, 2]] @ np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]).T + [100, -40, 0]
    index = PointMap(points=world, labels=labels, sigma=0.05, diameter=15.0, confidence=0.999)
    for match in (
        index.match(points=seen, labels=seen_labels, min_pairs=4, node_budget=20000),
        PointMap(world, labels, 0.05, 15.0, 0.999).match(seen, seen_labels, 4, 20000),
        PointMap(world, labels, 0.05, 15.0).match(seen, seen_labels),
    ):
        assert isinstance(match, PointMatch) and match.unique
        assert match.pairs.tolist() == [[0, 3], [1, 0], [2, 4], [3, 2]]
        assert moved(match.map_from_query, seen) == pytest.approx(world[[3, 0, 4, 2]], abs=1e-6)
        assert match.gc == pytest.approx(0, abs=1e-6) and match.gc_threshold > 1
    assert index.match(seen, seen_labels, min_pairs=5).pairs.shape == (0, 2)
    with pytest.raises(ValueError):
        index.match(seen[:, :2], seen_labels)


def test_parameters():
    values = Config().updated({"detections.max_range": 15.0, "merging.mode": "propose"}).values()
    assert (values["detections.max_range"], values["merging.mode"]) == (15.0, "propose")
    assert Config().updated(values).values() == values and Config().values()["merging.mode"] == "merge"


def test_records_by_position_and_by_name():
    pose, mount, indices, sizes = at(1.0), at(0.2), np.arange(3), np.ones((3, 3))
    odometry = Odometry(5, pose, Break.JUMP)
    assert (odometry.stamp_ns, odometry.after) == (5, Break.JUMP) and odometry.odom_from_base[0, 3] == 1.0
    assert Odometry(stamp_ns=5, odom_from_base=pose).after is Break.NONE
    assert [Break(value) for value in ("none", "jump", "restart")] == [Break.NONE, Break.JUMP, Break.RESTART]
    needed = {"stamp_ns": 5, "odom_from_base": pose, "base_from_sensor": mount, "sensor": "eye", "points": THINGS}
    needed |= {"labels": NAMES, "indices": indices, "sizes": sizes}
    optional = {"focal_length": 500.0, "cut": np.zeros(3, bool), "covariances": np.tile(np.eye(3), (3, 1, 1))}
    optional |= {"tracking_ids": ("a", "b", "c"), "header_stamp_ns": 4}
    for scan in (Scan(**needed, **optional), Scan(*needed.values(), *optional.values())):
        assert all(np.array_equal(getattr(scan, name), value) for name, value in (needed | optional).items())
    assert all(getattr(Scan(**needed), name) is None for name in optional)


def test_a_map_from_ones_own_records():
    engine, sizes, covariances = Engine(Config(), True), np.full((3, 3), 0.5), np.tile(0.01 * np.eye(3), (3, 1, 1))
    for step in range(1, 21):
        stamp_ns, pose = step * 10**8, at(0.2 * (step - 1))
        engine.add(Odometry(stamp_ns, pose))
        points = THINGS - pose[:3, 3] - [0.5, 0, 0]
        scan = (stamp_ns, pose, at(0.5), "eye", points, NAMES, np.array([2, 4, 6]), sizes)
        engine.add(Scan(*scan, covariances=covariances, tracking_ids=("a", "b", "c"), header_stamp_ns=stamp_ns - 1))
    engine.add(Odometry(21 * 10**8, at(100.0), after=Break.JUMP))
    engine.finish()
    landmarks, progress, associations = engine.view().landmarks, engine.progress(), engine.associations()
    order = [landmarks.labels.index(name) for name in NAMES]
    assert landmarks.positions[order] == pytest.approx(THINGS, abs=0.05)
    assert landmarks.sizes[order] == pytest.approx(sizes, abs=0.05)
    assert set(associations[:, 1]) == {2, 4, 6} and ((associations[:, 0] + 1) % 10**8 == 0).all()
    assert progress.odometry_breaks == 1 and (progress.map_from_odom @ at(100.0))[0, 3] == pytest.approx(3.8, abs=0.5)

    restarted = Engine(config=Config())
    for stamp_ns, after in ((10**9, Break.NONE), (10**8, Break.RESTART)):
        restarted.add(Odometry(stamp_ns, at(0.0), after))
    assert len(set(restarted.view().path_runs)) == 2


def test_a_loop_is_closed_and_scored(lap, engine):
    result = score(lap, engine.trajectory(), engine.associations())
    assert isinstance(result, Score) and 0 < result.trajectory_error < 0.5
    assert result.wrong_merges == 0 and 0 < result.correct_merges <= result.duplicates
    assert result.tracks > result.landmarks == engine.progress().landmarks
    assert result.duplicates_removed == pytest.approx(result.correct_merges / result.duplicates)
    outside = result.correct_merges_outside, result.duplicates_outside, result.duplicates_removed_outside
    assert outside == (result.correct_merges, result.duplicates, result.duplicates_removed)
    assert result.ghosts == 0 and 0.8 < result.coverage <= 1


def test_progress(lap, engine):
    progress, empty = engine.progress(), Engine(Config()).progress()
    assert isinstance(progress, Progress) and progress.localized
    assert (empty.stamp_ns, empty.keyframes, empty.landmarks, empty.merges) == (0, 0, 0, 0)
    assert progress.stamp_ns == max(record.stamp_ns for record in lap.records()) and progress.revision > empty.revision
    end = progress.map_from_odom @ lap.drive.odom_from_base[-1]
    assert np.linalg.norm(end[:3, 3] - true_poses(lap, lap)[-1, :3, 3]) < 1.0
    assert progress.keyframes > 10 and progress.landmarks > 10 and progress.merges > 0
    assert 0 <= progress.constellation_merges <= len(engine.decisions())
    assert progress.odometry_breaks == progress.recoveries == empty.searches_cut_short == 0
    assert {"tracking", "smoothing", "merging"} <= set(progress.seconds)


def test_the_view(lap, engine):
    view = engine.view()
    landmarks, count, keyframes = view.landmarks, view.progress.landmarks, view.progress.keyframes
    assert isinstance(view, MapView) and isinstance(landmarks, Landmarks)
    assert view.path.shape == (keyframes, 4, 4) and view.path_stamps_ns.shape == view.path_runs.shape == (keyframes,)
    assert (np.diff(view.path_stamps_ns) > 0).all() and len(set(view.path_runs)) == 1
    assert landmarks.ids.shape == landmarks.detections.shape == (count,) and (np.diff(landmarks.ids) > 0).all()
    assert len(landmarks.labels) == count and len(set(landmarks.labels)) == 3 and landmarks.detections.min() > 0
    assert landmarks.positions.shape == landmarks.sizes.shape == (count, 3) and landmarks.sizes.min() > 0
    assert landmarks.covariances.shape == (count, 3, 3) and np.linalg.eigvalsh(landmarks.covariances).min() > 0
    objects = moved(lap.drive.odom_from_base[0] @ np.linalg.inv(lap.drive.world_from_base[0]), lap.objects.positions)
    assert np.median(np.linalg.norm(landmarks.positions[:, None] - objects, axis=2).min(axis=1)) < 0.7
    assert set(landmarks.merged_ids) <= set(landmarks.ids)
    assert sum(map(len, landmarks.merged_ids.values())) == view.progress.merges
    assert Status.ACCEPTED in {hypothesis.status for hypothesis in view.hypotheses}


def test_history(lap, engine):
    (stamps_ns, poses), associations = engine.trajectory(), engine.associations()
    assert stamps_ns.tolist() == lap.drive.stamps_ns.tolist() and poses.shape == (len(stamps_ns), 4, 4)
    assert associations.shape[1] == 4 and set(associations[:, 3]) == set(engine.view().landmarks.ids)
    assert set(map(tuple, associations[:, :2])) <= set(map(tuple, lap.detection_truth[:, :2]))
    assert len(set(associations[:, 2])) > len(set(associations[:, 3]))


def test_decisions(lap, engine):
    decisions = engine.decisions()
    assert len({one.id for one in decisions}) == len(decisions) > 0
    for one in decisions:
        assert isinstance(one, Hypothesis) and one.status is Status.ACCEPTED and isinstance(one.reason, str)
        assert lap.drive.stamps_ns[0] < one.stamp_ns <= engine.progress().stamp_ns
        assert len(one.pairs) >= 1 and one.pairs.shape[1] == 2 and one.ends.shape == (len(one.pairs), 2, 3)
        assert one.older_from_newer.shape == (4, 4) and np.linalg.det(one.older_from_newer) == pytest.approx(1)
        # A figure that was not computed is NaN.
        assert not any(figure < -1e-9 for figure in (one.gc, one.gc_threshold, one.jc, one.jc_threshold))
        assert isinstance(one.evidence, float)
    statuses = [Status.WAITING, Status.PROPOSED, Status.ACCEPTED, Status.REJECTED, Status.UNDONE]
    assert [status.value for status in statuses] == ["waiting", "proposed", "accepted", "rejected", "undone"]


def proposing(lap):
    engine = mapped(lap, {"merging.mode": "propose"})
    proposals = [one for one in engine.view().hypotheses if one.status is Status.PROPOSED]
    return engine, max(proposals, key=lambda one: len(one.pairs)).id


def test_a_proposal_is_accepted_and_undone(lap):
    engine, number = proposing(lap)
    apart = engine.progress().landmarks
    assert engine.accept(number).status is Status.ACCEPTED
    assert number in [one.id for one in engine.decisions()] and engine.progress().landmarks < apart
    assert engine.undo(number).status is Status.UNDONE
    assert number not in [one.id for one in engine.decisions()] and engine.progress().landmarks == apart


def test_a_proposal_is_rejected(lap):
    engine, number = proposing(lap)
    assert engine.reject(number).status is Status.REJECTED
    assert {one.id: one.status for one in engine.view().hypotheses}[number] is Status.REJECTED
    assert number not in [one.id for one in engine.decisions()]


def test_a_saved_map_loads(engine, saved):
    for loaded in (Engine.load(str(saved), Config()), Engine.load(saved, Config(), True)):
        assert loaded.view().landmarks.ids.tolist() == engine.view().landmarks.ids.tolist()
        assert loaded.view().landmarks.positions == pytest.approx(engine.view().landmarks.positions, abs=0.1)


def test_a_second_drive_takes_a_hint_and_finds_itself(lap, next_day, engine, saved):
    second = Engine.load(path=saved, config=Config().updated(next_day.parameters), keep_history=True)
    (first, *records), truth = next_day.records(), true_poses(next_day, lap)
    second.add(first)
    assert not second.progress().localized
    second.hint(truth[0] @ at(1.0), 2.0, 0.2)
    second.hint(map_from_base=truth[0], position_sigma=1.0, rotation_sigma=0.1)
    assert second.progress().map_from_odom @ first.odom_from_base == pytest.approx(truth[0], abs=0.1)
    assert fed(second, records).progress().localized
    assert np.linalg.norm(second.trajectory()[1][-1, :3, 3] - truth[-1, :3, 3]) < 1.5
    trajectory = tuple(map(np.concatenate, zip(engine.trajectory(), second.trajectory(), strict=True)))
    both = score([lap, next_day], trajectory, np.concatenate([engine.associations(), second.associations()]))
    assert both.wrong_merges == 0 and both.trajectory_error < 0.5


def test_joining_maps(lap, next_day, engine, saved, tmp_path):
    other, empty = tmp_path / "other.cmap", tmp_path / "empty.cmap"
    (second := mapped(next_day)).save(str(other))
    fed(Engine(Config()), [Odometry(10**9, at(0.0)), Odometry(2 * 10**9, at(1.0))]).save(empty)
    joined, report = join_maps(paths=[saved, other, empty], config=Config().updated(lap.parameters))
    assert isinstance(joined, Engine)
    assert 0 < joined.progress().landmarks < engine.progress().landmarks + second.progress().landmarks
    (entry,), (left,) = report["joined"], report["not_joined"]
    assert entry["map"] == str(other) and entry["pairs"] > 0 and entry["evidence"] > 0
    start = np.array(entry["first_from_map"]) @ next_day.drive.odom_from_base[0]
    assert np.linalg.norm(start[:3, 3] - true_poses(next_day, lap)[0, :3, 3]) < 1.5
    assert left["map"] == str(empty) and left["reason"]


def test_bad_input_raises_user_error(tmp_path):
    engine, absent = Engine(Config()), tmp_path / "absent.cmap"
    for mistake, named in (
        (lambda: Config().updated({"detections.max_rnage": 5.0}), "max_rnage"),
        (lambda: Config().updated({"detections.max_range": -5.0}), "max_range"),
        (lambda: Engine.load(absent, Config()), "absent.cmap"),
        (lambda: join_maps([absent, absent], Config()), "absent.cmap"),
        (lambda: engine.accept(12345), "12345"),
        (lambda: engine.reject(12345), "12345"),
        (lambda: engine.undo(12345), "12345"),
        (lambda: Scenario(route="nowhere"), "nowhere"),
    ):
        with pytest.raises(UserError, match=named):
            mistake()


def test_every_field_of_a_scenario():
    fields = {"seed": 1, "world_seed": 2, "route": "loops", "size": 1.0, "density": 0.04, "repeated": "bays"}
    fields |= {"moving": 0.2, "planar": True, "laps": 1.0, "part": (0.0, 0.1), "start_time": 1.8e9, "speed": 2.5}
    fields |= {"noise": "high", "bias": 1.0, "sensor": "boxes", "distortion": True, "rear_sensor": True}
    fields |= {"tracking_ids": True, "max_range": 10.0, "field_of_view": 1.4, "missed": 0.2, "clutter": 0.5}
    fields |= {"label_flips": 0.1}
    scenario = Scenario(**fields)
    assert scenario == Scenario(*fields.values()) and {name: getattr(scenario, name) for name in fields} == fields
    sim = simulate(scenario)
    assert np.array_equal(sim.detection_truth, simulate(scenario=scenario).detection_truth)
    assert sim.drive.stamps_ns[0] == 18 * 10**17 and sim.objects.moving.any() and sim.objects.repeated.any()
    assert len(sim.objects.classes) == len(sim.objects.positions) > sim.detection_truth[:, 2].max()
    assert sim.detection_truth[:, 2].min() == -1
    assert sim.parameters["planar"] and sim.parameters["detections.max_range"] == 10.0
    scans = [record for record in sim.records() if isinstance(record, Scan) and record.labels]
    assert len({scan.sensor for scan in scans}) == 2
    assert all(scan.focal_length > 0 and len(scan.cut) == len(scan.tracking_ids) == len(scan.points) for scan in scans)
    default = Scenario()
    assert (default.route, default.laps, default.sensor) == ("loops", 1.35, "depth")
    assert (default.missed, default.label_flips, default.clutter) == (0.1, 0.02, 0.05)


@pytest.mark.parametrize(
    ("route", "repeated"), [("loops", "bays"), ("lap", "grid"), ("open", "copies"), ("streets", "none")]
)
def test_routes_and_repeated_structure(route, repeated):
    sim = simulate(Scenario(route=route, repeated=repeated, part=(0.0, 0.1), speed=10.0))
    assert sim.objects.repeated.any() == (repeated != "none")
    assert set(np.diff(sim.drive.stamps_ns)) == {10**8} and len(sim.detection_truth) > 0


@pytest.mark.parametrize(
    ("noise", "sigmas"),
    [("low", [0.02, 0.002, 0.005, 0.05, 0.004, 1.5, 0.03]), ("high", [0.08, 0.012, 0.03, 0.15, 0.01, 4, 0.1])],
)
def test_the_stated_noise(noise, sigmas):
    parameters = simulate(Scenario(route="lap", part=(0.0, 0.1), noise=noise)).parameters
    names = [f"odometry.{name}_sigma" for name in ("translation", "rotation", "turn")]
    names += [f"detections.{name}_sigma" for name in ("range", "bearing", "pixel", "position")]
    assert [parameters[name] for name in names] == sigmas


def test_ensure_interfaces_imports():
    assert callable(ensure_interfaces)
