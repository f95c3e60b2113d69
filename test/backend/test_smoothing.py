import subprocess
import sys

import numpy as np
import pytest
from engine_kit import at, configured, driven, feed, scan, scored, world

from constellation_merge_ros.arrays.solver import gtsam, point_key
from constellation_merge_ros.backend import factors
from constellation_merge_ros.calibration import steady_errors
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.merging.stretch import Assessment
from constellation_merge_ros.views import Status

SIM = world(route="lap")


@pytest.fixture(scope="module")
def clean():
    return driven(SIM)


def test_merged_landmarks_are_one_variable_at_the_batch_optimum(clean):
    isam, view = clean._slam.estimator.smoother.isam, clean.view()
    assert view.progress.merges > 10
    assert isam.calculateEstimate().size() == len(view.path) + len(view.landmarks.ids)
    batch = gtsam.LevenbergMarquardtOptimizer(isam.getFactorsUnsafe(), isam.calculateEstimate()).optimize()
    assert view.landmarks.positions == pytest.approx(gtsam.utilities.extractPoint3(batch), abs=0.02)


@pytest.mark.parametrize("place", [np.nan, 1e12], ids=["not finite", "diverged"])
def test_a_failed_smoother_is_rebuilt_from_the_record(clean, place):
    records, engine = list(SIM.records()), Engine(configured(SIM))
    feed(engine, records[:500], finish=False)
    spoiled, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    spoiled.add(factors.point_prior(9999, np.full(3, place), 1.0))
    spoiled.add(factors.coincidence_factor(9999, 0, 1.0))
    values.insert(point_key(9999), np.zeros(3))
    engine._slam.estimator.smoother.isam.update(spoiled, values)
    view = feed(engine, records[500:]).view()
    assert view.progress.recoveries == 1
    assert view.landmarks.positions == pytest.approx(clean.view().landmarks.positions, abs=0.03)


def test_a_long_chain_with_no_closure_stays_solvable():
    config = Config().updated({"merging.mode": "off", "merging.period": 20.0, "odometry.rotation_sigma": 0.003})
    steps = (scan(step, at(1.0 * step), [[step // 10 * 10 + 12.0, 4, 1]]) for step in range(3000))
    view = feed(Engine(config), (record for pair in steps for record in pair)).view()
    assert len(view.landmarks.ids) == 300
    assert view.path[-1] == pytest.approx(at(2999.0), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_with_great_drift_is_closed_and_opened_again(seed, monkeypatch):
    monkeypatch.setattr(steady_errors.Calibrator, "learn", lambda *_: False)  # The drift must stay great.
    sim = world(seed=seed, route="lap", size=6, laps=1.15, speed=6, density=0.03, noise="high", bias=5)
    engine = driven(sim, merging__mode="off")
    open_error, record = scored(sim, engine).trajectory_error, engine._slam.state
    truth = {(stamp_ns, index): thing for stamp_ns, index, thing in sim.detection_truth.tolist()}
    things = {track: truth[stamp_ns, index] for stamp_ns, index, track, _ in engine.associations().tolist()}
    oldest = {thing: track for track, thing in sorted(things.items(), reverse=True)}
    pairs = np.array([(track, oldest[thing]) for track, thing in things.items()])
    pairs = pairs[np.subtract(*record.tracks["first"][pairs.T]) > len(record.keyframes) / 2]
    closure = engine._slam.hypotheses.enter(Assessment(pairs, np.eye(4), 0.0, False, ""), 0, Status.WAITING)

    engine.accept(closure.id)
    assert scored(sim, engine).trajectory_error < 0.1 * open_error
    engine.undo(closure.id)
    assert scored(sim, engine).trajectory_error == pytest.approx(open_error, rel=0.01)


def test_looking_at_the_map_or_saving_it_does_not_change_the_result(clean, tmp_path):
    engine = Engine(configured(SIM))
    for number, record in enumerate(SIM.records()):
        engine.add(record)
        if number % 37 == 0:
            engine.view()
            engine.save(tmp_path / "map.cmap")
    engine.finish()
    for name in ("ids", "positions", "covariances"):
        assert np.array_equal(getattr(engine.view().landmarks, name), getattr(clean.view().landmarks, name))


def test_gtsam_4_2_with_numpy_2_gets_a_message_before_it_is_imported(tmp_path):
    for name, version in (("gtsam", "4.2"), ("numpy", "2.1.0")):
        (tmp_path / f"{name}-{version}.dist-info").mkdir()
        (tmp_path / f"{name}-{version}.dist-info/METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import constellation_merge_ros.engine"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "SetupError: gtsam 4.2 crashes with NumPy 2" in result.stderr
