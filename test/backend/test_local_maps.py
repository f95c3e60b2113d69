"""A map that is worked on a few local maps at a time, against the same map solved as a whole."""

import copy

import numpy as np
import pytest
from engine_kit import configured, driven, feed, scored, world

from constellation_merge_ros.arrays.geometry import lengths
from constellation_merge_ros.arrays.solver import gtsam, pose_key
from constellation_merge_ros.backend import estimator
from constellation_merge_ros.backend.atlas import Atlas
from constellation_merge_ros.backend.smoother import Smoother
from constellation_merge_ros.closing import neighbourhood
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.merging.drift import DriftBound

STREETS = {"route": "streets", "size": 1.7, "speed": 5.0}
CITY = world(**STREETS)
SPACING = {"minimum_travel_distance": 1.5}


@pytest.fixture(scope="module")
def city():
    """The city's map before the solve at the end, made with the least that may be active or looked at."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimator, "_ACTIVE", 60)
        patch.setattr(neighbourhood, "_LANDMARKS", 60)
        engine, most = Engine(configured(CITY, **SPACING), keep_history=True), 0
        for record in CITY.records():
            engine.add(record)
            most = max(most, len(engine._slam.state.keyframes) - engine._slam.estimator.smoother.first)
        engine.update()
        state = engine._slam.state
        near = neighbourhood.Neighbourhood(engine._slam.scene, 0, len(state.keyframes) - 1)
    return engine, most, near


def batch(state):
    smoother = Smoother(state, 12.0)
    smoother.update()
    graph = smoother.isam.getFactorsUnsafe()
    return graph, gtsam.LevenbergMarquardtOptimizer(graph, smoother.isam.calculateEstimate()).optimize()


def test_loops_close_while_most_of_the_map_is_held_still(city):
    engine, most, _ = city
    figures, state = scored(CITY, engine), engine._slam.state
    assert most < 0.3 * len(state.keyframes) and not engine.progress().recoveries
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.9
    whole = copy.deepcopy(state)
    best = gtsam.utilities.extractPose3(batch(whole)[1])[:, 9:]
    spans = [lengths(places[:, None] - places[::20]) for places in (best, state.keyframes["pose"][:, :3, 3])]
    assert np.sqrt(np.mean(np.subtract(*spans) ** 2)) < 0.5 * figures.trajectory_error + 0.05


def test_the_graph_of_local_maps_claims_no_more_than_the_whole_graph_does(city):
    state = city[0]._slam.state
    marginals = gtsam.Marginals(*batch(state))
    for keyframe in state.key_keyframes()[3::7].tolist():
        own = Atlas(state, 12.0, np.array([keyframe])).covariance(keyframe)
        ratios = np.sqrt(own.diagonal() / marginals.marginalCovariance(pose_key(keyframe)).diagonal())
        assert ratios.min() > 0.8 and ratios.max() < 3.0


def test_a_neighbourhood_bounds_the_drift_about_as_the_whole_map_does(city):
    engine, _, near = city
    part, whole = near.graph(), neighbourhood.Neighbourhood(engine._slam.scene).graph()
    assert len(part.poses) < 0.6 * len(whole.poses) and len(part.keys) < 0.6 * len(whole.keys)

    def sigmas(slam, tracks):
        bound = DriftBound(slam, len(slam.poses) - 1, np.zeros(len(slam.keys)))
        return np.sqrt(bound.variances(slam.nearest[tracks], slam.positions[tracks]) + 0.01)

    ratios = sigmas(part, np.arange(len(part.keys))) / sigmas(whole, part.keys)
    assert ratios.min() > 0.8 and ratios.max() < 2.0


def test_a_small_site_is_one_local_map():
    assert len(driven(world(route="lap", size=0.6, laps=2.0))._slam.state.key_keyframes()) == 1


def test_a_large_map_opens_where_it_was_saved_and_an_old_closure_can_be_undone(city, tmp_path):
    engine = city[0]
    engine.save(tmp_path / "map")
    loaded = Engine.load(tmp_path / "map", engine.config)
    assert loaded.view().path == pytest.approx(engine.view().path, abs=1e-9)
    loaded.undo(next(one.id for one in loaded.decisions() if len(one.pairs) > 2))
    smoother = Smoother(loaded._slam.state, 12.0)
    smoother.update()
    graph, best = batch(loaded._slam.state)
    # The cost of the optimum varies by about its square root from one draw of the noise to the next.
    assert graph.error(smoother.isam.getLinearizationPoint()) - graph.error(best) < 0.5 * np.sqrt(graph.error(best))


def test_a_robot_is_found_in_a_part_of_the_map_that_is_held_still(city, tmp_path):
    city[0].save(tmp_path / "map")
    sim = world(**STREETS, world_seed=0, seed=1, part=(0.1, 0.3), start_time=1.8e9)
    progress = feed(Engine.load(tmp_path / "map", configured(sim, **SPACING)), sim.records(), finish=False).progress()
    assert progress.localized and progress.landmarks < city[0].progress().landmarks + 20


def test_only_localising_bends_nothing_however_far_the_robot_drives(city, tmp_path, monkeypatch):
    monkeypatch.setattr(estimator, "_ACTIVE", 30)
    city[0].save(tmp_path / "map")
    sim = world(**STREETS, world_seed=0, seed=2, part=(0.1, 0.3), start_time=1.8e9, noise="high")
    engine = Engine.load(tmp_path / "map", configured(sim, **SPACING, localization_only=True))
    before, after = engine.view(), feed(engine, sim.records()).view()
    assert after.progress.localized and np.array_equal(after.landmarks.positions, before.landmarks.positions)
    assert np.array_equal(after.path[: len(before.path)], before.path)
