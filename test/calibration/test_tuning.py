"""The noise, the reach and the plane of motion are learnt, and values that are right are left alone."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import configured, drive_past, driven, feed, scored, world

from constellation_merge_ros.calibration.findings import all_findings
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import ParameterError
from constellation_merge_ros.inputs.parameter_files import load_config
from constellation_merge_ros.outputs.robot_file import write_robot
from constellation_merge_ros.records import Scan

LAPS = {"route": "lap", "size": 0.7, "laps": 2.0, "density": 0.08}


def learnt(engine):
    return {(one.name, one.of): one for one in engine.progress().robot}


def scaled(sim, factor):
    return {name: value * factor for name, value in sim.parameters.items() if name.endswith("sigma")}


@pytest.fixture(scope="module")
def untold():
    sim = world(**LAPS, planar=True, max_range=8.0)
    return sim, feed(Engine(Config(), keep_history=True), sim.records())


def test_with_no_parameters_the_robot_is_measured(untold):
    sim, engine = untold
    robot = learnt(engine)
    for name in ("range_sigma", "bearing_sigma"):
        one, truth = robot[name, "/detections"], sim.parameters[f"detections.{name}"]
        assert one.known and one.measured[0] == pytest.approx(truth, rel=0.25) and 0.9 * truth < one.value < 2 * truth
    assert robot["planar", ""].value and 7.5 < robot["max_range", ""].value < 11.0
    assert scored(sim, engine).wrong_merges == 0 and scored(sim, engine).duplicates_removed > 0.9


def test_the_noise_of_boxes_is_not_taken_for_the_viewpoints():
    sim = world(**LAPS, sensor="boxes")
    robot = learnt(feed(Engine(Config()), sim.records()))
    assert robot["pixel_sigma", "/detections_2d"].measured[0] == pytest.approx(1.5, rel=0.3)
    assert max(one.measured[1] for (name, _), one in robot.items() if name == "position_sigma" and one.measured) < 0.05


def test_robot_yaml_and_a_saved_map_keep_what_was_learnt(untold, tmp_path):
    _, engine = untold
    write_robot(tmp_path / "robot.yaml", engine.progress().robot, Config().updated({"map_frame": "site"}))
    config, tuned = load_config([tmp_path / "robot.yaml"], []), engine.tuned_config()
    assert (config.odometry, config.planar, config.map_frame) == (tuned.odometry, True, "site")
    assert config.detections.of_sensor("/other", "range_sigma") == tuned.detections.of_sensor(
        "/detections", "range_sigma"
    )
    assert "# measured" in (tmp_path / "robot.yaml").read_text()

    engine.save(tmp_path / "map")
    assert Engine.load(tmp_path / "map", Config()).progress().robot == engine.progress().robot
    told = Engine.load(tmp_path / "map", Config().updated({"detections.max_range": 5.0}))
    assert told.tuned_config().detections.max_range == 5.0


@pytest.mark.parametrize("factor", [0.25, 4.0])
def test_sigmas_that_are_all_too_small_or_too_large_are_mended_in_one_pass(factor):
    sim = world(**LAPS | {"laps": 3.0})
    engine = feed(Engine(configured(sim).updated(scaled(sim, factor)), keep_history=True), sim.records())
    ratio = learnt(engine)["range_sigma", "/detections"].value / sim.parameters["detections.range_sigma"]
    assert 0.8 < ratio < 2.0
    assert scored(sim, engine).wrong_merges == 0 and scored(sim, engine).duplicates_removed > 0.9


@pytest.mark.parametrize("fields", [{}, {"noise": "high", "planar": True}, {"sensor": "boxes"}], ids=str)
def test_true_values_stay(fields):
    engine = driven(world(**LAPS, **fields))
    assert engine.tuned_config() == engine.config


def test_a_fixed_value_stays_and_is_still_measured():
    sim = world(**LAPS)
    held = {"learning.fixed": ["detections.range_sigma", "max_range"]}
    robot = learnt(feed(Engine(Config().updated(held)), sim.records()))
    one = robot["range_sigma", "/detections"]
    assert (one.value, one.fixed, robot["max_range", ""].value) == (0.15, True, 20.0) and one.measured[2] < 0.08
    assert robot["bearing_sigma", "/detections"].value < 0.008


def test_what_a_straight_drive_cannot_show_is_not_known():
    points = [(x, y, 1.0) for x in range(0, 60, 3) for y in (-3.0, 3.0)]
    robot = learnt(feed(Engine(Config()), drive_past(points, ["tree"] * len(points), np.arange(0, 50, 0.25))))
    for name in (("turn_sigma", ""), ("delay", "eye"), ("yaw", "eye")):
        assert not robot[name].known and robot[name].value == robot[name].given


def test_a_given_mount_and_near_face_are_the_starting_point():
    sim = world(**LAPS)
    told = {"detections__sensor_values": ["/det*:pitch:0.08"], "detections__class_near_faces": ["box:0.3"]}
    held = learnt(driven(sim, **told, learning__fixed=["pitch", "near_face"]))
    assert (held["pitch", "/detections"].value, held["near_face", "box"].value) == (0.08, 0.3)
    assert learnt(driven(sim, **told))["pitch", "/detections"].value == pytest.approx(0.0, abs=0.012)


def test_detections_that_never_recur_are_reported_with_their_cause():
    rng = np.random.default_rng(0)
    records = [
        replace(one, points=rng.uniform(-8.0, 8.0, one.points.shape)) if isinstance(one, Scan) else one
        for one in world(route="lap", size=0.6, laps=1.0).records()
    ]
    (fault,) = all_findings(feed(Engine(Config()), records).progress(), {}, {})
    assert fault.code == "detections_unused" and "do not recur" in fault.text


@pytest.mark.parametrize(
    ("name", "entry", "words"),
    [
        ("learning.fixed", "range_sgima", "fits none of"),
        ("detections.sensor_values", "delay:0.2", "write a topic, a name and a number"),
        ("detections.sensor_values", "*:delay:7", "delay is from -3 to 3"),
        ("detections.class_near_faces", "car:-1", "write a class and a distance"),
    ],
)
def test_a_bad_entry_is_refused(name, entry, words):
    with pytest.raises(ParameterError, match=words):
        Config().updated({name: [entry]})
