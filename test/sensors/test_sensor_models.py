"""Each sensor's model against finite differences and GTSAM, and measurements that no learning changes."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import configured, feed, world

from constellation_merge_ros.arrays.geometry import exponential, lengths
from constellation_merge_ros.arrays.solver import gtsam, point_key, pose_key
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry, Scan
from constellation_merge_ros.sensors.base import Raw
from constellation_merge_ros.sensors.models import MODELS
from constellation_merge_ros.sensors.mounts import mount_effects, optical_axis

EVERY_MODEL = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
SIGMAS, ROWS = [0.05, 0.004, 2.0, 0.002], np.arange(6)


def raw_for(model, mount=(0.0,) * 6):
    rng = np.random.default_rng(0)
    points = rng.uniform([4, -3, -1], [9, 3, 1], (6, 3))
    points = points if model.measures_range else points / lengths(points)[:, None]
    sensor, velocity = exponential(np.array([0.0, 0.1, 0.2, 0.0, 0.0, 0.0])), rng.normal(size=(2, 3))
    columns = np.zeros((6, 3)), np.ones(6, bool), np.zeros((6, 3, 3)), np.array(500.0)
    return Raw(points, *columns, sensor, velocity, np.array([*SIGMAS, *mount]))


@EVERY_MODEL
def test_the_effects_of_a_mount_are_the_derivatives_of_the_measurement(model):
    change, depths = 1e-6 * np.random.default_rng(1).normal(size=6), np.full(6, 7.0)
    plain, moved = (model.measure(raw_for(model, mount), np.eye(4)) for mount in (np.zeros(6), change))
    points = plain.at(ROWS, depths)[0]
    expected = (
        mount_effects(plain.raw.velocity, optical_axis(plain.raw.base_from_sensor), points - plain.origin) @ change
    )
    errors = moved.at(ROWS, depths)[0] - points - expected
    # A ray says nothing along itself.
    assert (errors if model.measures_range else np.cross(errors, plain.directions)) == pytest.approx(0.0, abs=1e-10)


@EVERY_MODEL
def test_the_smoothers_factor_weighs_an_error_as_the_tracker_and_the_merge_test_do(model):
    seen = model.measure(raw_for(model), np.eye(4))
    points, covariances = seen.at(ROWS, np.full(6, 7.0))
    keys = [(pose_key(0), point_key(row)) for row in ROWS]
    factors = model.factors(keys, np.zeros((6, 3)), points, covariances, np.zeros(6, bool))
    for row, (factor,) in enumerate(factors):
        error = np.cross(points[row], [0.0, 0.0, 0.003 * (row + 1)])
        values = gtsam.Values()
        values.insert(pose_key(0), gtsam.Pose3())
        values.insert(point_key(row), points[row] + error)
        sigmas = np.sqrt(error @ np.linalg.solve(covariances[row], error))
        weighted = 2.0 * factor.linearize(values).error(values.zeroVectors())
        assert weighted == pytest.approx(model.weights(np.array([sigmas]))[0] * sigmas**2, rel=0.02)


@EVERY_MODEL
def test_the_noise_that_is_learnt_is_the_noise_that_is_applied(model):
    raw = replace(raw_for(model), base_from_sensor=np.eye(4), points=np.tile([7.0**model.measures_range, 0, 0], (6, 1)))
    applied = np.einsum("nii->ni", model.measure(raw, np.eye(4)).at(ROWS, np.full(6, 7.0))[1])
    shares = model.noise_shares(np.full(6, 7.0), np.tile([1.0, 0, 0], (6, 1)), np.full(6, 500.0), np.zeros((6, 3)))
    measured = slice(1 - model.measures_range, None)
    assert (shares @ np.square([*SIGMAS, 0.0]))[:, measured] == pytest.approx(applied[:, measured], rel=0.01)


@pytest.mark.parametrize("sensor", ["depth", "boxes"])
def test_a_saved_map_holds_the_measurements_as_they_were_given_whatever_was_learnt(sensor, tmp_path):
    sim = world(route="lap", size=0.6, laps=2.0, sensor=sensor, wheel_scale=0.05, turn_scale=0.05, density=0.08)
    turned, rng = exponential(np.array([0.06, 0.0, 0.0, 0.0, 0.0, 0.0])), np.random.default_rng(0)

    def given(record):
        if isinstance(record, Odometry):
            return record
        extras = {
            "scores": rng.random(len(record.points)),
            "orientations": np.tile([0, 0, 0.6, 0.8], (len(record.points), 1)),
        }
        return replace(record, base_from_sensor=record.base_from_sensor @ turned, **extras)

    records, config = [given(record) for record in sim.records()], configured(sim, detections__range_sigma=0.005)
    engine = feed(Engine(config), records)
    assert any(engine.progress().odometry_bias.values()) and engine.progress().findings
    engine.save(tmp_path / "map")
    scans = [one for one in records if isinstance(one, Scan)]
    rows = np.vstack([np.column_stack([one.points, one.sizes, one.scores, one.orientations]) for one in scans])
    with np.load(tmp_path / "map") as saved:
        kept = np.column_stack([saved[f"observations/{name}"] for name in ("detected", "size", "score", "orientation")])
        assert len(kept) > 100 and set(map(tuple, kept)) <= set(map(tuple, rows))
        poses = {one.odom_from_base.tobytes() for one in records}
        assert {pose.tobytes() for pose in saved["keyframes/odom_from_base"]} <= poses


def test_a_new_calibration_gives_the_noise_of_a_drive_that_had_it_from_the_start():
    sim, held = world(route="lap", size=0.6, laps=0.4), {"learning.fixed": ["*"], "merging.mode": "off"}
    sigmas = {name: value for name, value in sim.parameters.items() if name.endswith("sigma")}
    old, new = (configured(sim).updated(held | {k: v * factor for k, v in sigmas.items()}) for factor in (1.5, 3.0))
    changed, wanted = (feed(Engine(config), sim.records())._slam.state for config in (old, new))
    changed.calibrate(new, 0)
    assert changed.keyframes["step_variances"] == pytest.approx(wanted.keyframes["step_variances"])
    arms = changed.calibrated["point"] - changed.calibrated["origin"]
    along = np.einsum("ni,nij,nj->n", arms, changed.calibrated["covariance"], arms) / (arms**2).sum(axis=1)
    assert np.median(along) == pytest.approx(new.detections.range_sigma**2, rel=0.01)
