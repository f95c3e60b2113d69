"""Ghosts, walkers and misplaced detections stay out of the map, and real objects stay in it."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import at, configured, driven, feed, scan, scored, world

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.objects.motion import evidence_of_motion
from constellation_merge_ros.records import Scan

LAPS = {"route": "lap", "size": 0.7, "laps": 2.0, "density": 0.08, "planar": True}


def assert_clean(sim, engine, ghosts=0.05):
    figures = scored(sim, engine)
    assert figures.wrong_merges == 0 and figures.ghosts <= ghosts and figures.coverage > 0.9
    assert engine.progress().landmarks <= 1.15 * (~sim.objects.moving).sum()
    assert figures.trajectory_error < 0.25 and not engine.progress().findings


@pytest.mark.parametrize("seed", [0, 2])
def test_walkers_of_the_mapped_classes_stay_out(seed):
    sim = world(**LAPS, seed=seed, walkers=15)
    assert (sim.streams[0].causes == "walker").mean() > 0.05
    assert_clean(sim, driven(sim), ghosts=0.1)  # Those that turn a corner on its inside hardly move.


def test_an_object_enters_the_map_once_it_has_parked():
    engine, posts = Engine(Config()), [[4.0, -2.0, 0.0], [7.0, -3.0, 0.0]]
    for step in range(200):
        cart = [6.0, min(0.1 * step, 5.0), 0.0]
        feed(engine, scan(step, at(0.02 * step), [*posts, cart], ["post", "post", "cart"]), finish=False)
        if step == 48:
            assert engine.view().landmarks.labels == ("post", "post")
    landmarks = feed(engine, []).view().landmarks
    assert landmarks.labels == ("post", "post", "cart")
    assert landmarks.positions[2] == pytest.approx([6.0, 5.0, 0.0], abs=0.15)


def test_the_evidence_of_motion_is_a_likelihood_ratio():
    """Under the hypothesis of standing, a likelihood ratio of moving has a mean of 1, less the cases it never meets."""
    rng, count, seconds = np.random.default_rng(0), 200_000, 0.2
    shifts = 0.1 * rng.choice([1.0, 2.0, 4.0], (count, 1), p=[0.8, 0.17, 0.03]) * rng.normal(size=(count, 3))
    ratios = np.exp(evidence_of_motion(shifts, np.tile(0.01 * np.eye(3), (count, 1, 1)), np.full(count, seconds)))
    assert ratios.mean() == pytest.approx(1.0, abs=0.05)


def test_a_longer_wait_collects_no_more_ghosts():
    short, long = (world(**LAPS, ghosts=1.0, wait=seconds) for seconds in (20.0, 200.0))
    engine = driven(long)
    assert_clean(long, engine, ghosts=0.2)
    assert engine.progress().landmarks <= driven(short).progress().landmarks + 5


@pytest.mark.parametrize(("real", "false"), [((0.4, 0.7), (0.2, 0.45)), ((0.95, 1.0), (0.6, 0.95))])
def test_what_a_score_means_is_learnt(real, false):
    sim = world(**LAPS, ghosts=2.0, real_score=real, false_score=false)
    unscored = (replace(one, scores=None) if isinstance(one, Scan) else one for one in sim.records())
    engine, blind = driven(sim), feed(Engine(configured(sim), keep_history=True), unscored)
    assert scored(sim, engine).ghosts < 0.8 * scored(sim, blind).ghosts and scored(sim, engine).coverage > 0.95
    assert 0.0 < engine.view().landmarks.existence.min() < np.median(engine.view().landmarks.existence) <= 1.0


@pytest.mark.parametrize("fields", [{"background": 0.1}, {"ramps": 0.1}, {"extent": 4.5}], ids=str)
def test_misplaced_detections_make_no_second_landmark(fields):
    sim = world(**LAPS, **fields)
    assert_clean(sim, driven(sim))


def test_noise_that_grows_with_the_range_squared_is_learnt():
    sim = world(**LAPS | {"laps": 3.0}, depth_noise=0.005)
    engine = driven(sim)
    (learnt,) = (one.value for one in engine.progress().robot if one.name == "depth_sigma")
    assert 0.003 < learnt < 0.01 and scored(sim, engine).wrong_merges == 0
