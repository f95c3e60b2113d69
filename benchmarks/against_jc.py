"""The paper's second experiment: the GC search against a search with full JC."""

import time
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from constellation_merge_ros.backend import estimator
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.merging.graph import CorrespondenceGraph
from constellation_merge_ros.merging.marginals import LocalMarginals
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.scoring import score

from .common import drive, in_parallel, print_table, timed_steps
from .full_jc import METHODS, FullMerger, whole_covariance

_NOISES = ("low", "high")
_FULL_SIZE, _LARGE_SIZE = 550, 2000


def _city(**fields):
    """At size 1 it holds about 600 objects."""
    return Scenario(route="streets", density=0.06, **fields)


@contextmanager
def _adding_time(seconds, name):
    began = time.perf_counter()
    yield
    seconds[name] += time.perf_counter() - began


def _fastest_method(parts):
    """The quickest way to the whole covariance. They must all agree."""
    seconds, results = Counter(), []
    for method in METHODS:
        with _adding_time(seconds, method):
            results.append(whole_covariance(parts, method)[1])
    for result in results[1:]:
        np.testing.assert_allclose(result, results[0], atol=0.02 * results[0].max())
    print_table([f"Whole covariance of {len(results[0])} landmarks by", "Time, s"], seconds.items())
    return min(seconds, key=seconds.get)


@patch.object(estimator, "_ACTIVE", 10**9)
def _timed_drive(sim, method):
    """The figures of a drive, and the mean milliseconds of a merge step. A method makes it the baseline.

    The baseline needs the whole map in one smoother, so both have that.
    """
    engine, seconds, sizes = Engine(Config().updated(sim.parameters), keep_history=True), Counter(), []
    merger = engine._slam.stretches.merger
    if method:
        merger = engine._slam.stretches._merger = FullMerger(engine.config, engine._slam, method)
        merger.recover = _adding_time(seconds, "covariance")(merger.recover)
    merger.associate = _adding_time(seconds, "association")(merger.associate)
    marginals = patch.object(LocalMarginals, "update", _adding_time(seconds, "covariance")(LocalMarginals.update))
    graph = patch.object(CorrespondenceGraph, "update", _adding_time(seconds, "graph")(CorrespondenceGraph.update))
    with timed_steps() as steps, marginals, graph:
        for record in sim.records():
            engine.add(record)
            if len(steps) > len(sizes):
                sizes.append(engine.progress().landmarks)
    timed = [seconds[name] for name in ("covariance", "association", "graph")]
    stages = np.array([*timed, sum(steps) - sum(timed), sum(steps)]) / len(steps)
    at_full_size = np.mean(steps, where=np.array(sizes) >= _FULL_SIZE)
    engine.finish()
    return score(sim, engine.trajectory(), engine.associations()), 1e3 * np.append(stages, at_full_size)


def _both_searches(job):
    noise, method = job
    sim = simulate(_city(noise=noise))
    return {"GC": _timed_drive(sim, None), "Full JC": _timed_drive(sim, method)}


def _whole_drives(method):
    rows, good = [], True
    for noise, results in zip(
        _NOISES, in_parallel(_both_searches, [(noise, method) for noise in _NOISES]), strict=True
    ):
        (own, own_times), (baseline, baseline_times) = results.values()
        for name, (figures, times) in results.items():
            merges = [figures.correct_merges, figures.wrong_merges, figures.trajectory_error]
            whole, late = baseline_times[-2:] / times[-2:]
            rows.append([noise, name, figures.landmarks, *merges, *times[:-1], whole, times[-1], late])
        good &= baseline_times[-1] >= 20 * own_times[-1] and own.correct_merges >= 0.98 * baseline.correct_merges
    outcome = ["Noise", "Search", "Landmarks", "Correct merges", "Wrong", "Error, m"]
    stages = ["Covariance, ms", "Association", "Graph", "Search", "Step", "Times faster"]
    print_table([*outcome, *stages, f"Step, from {_FULL_SIZE} landmarks on", "Times faster"], rows)
    return good


def _large_map(method):
    """The last tenth of a larger drive's steps. The baseline is charged for its covariance alone."""
    seconds = Counter()
    with timed_steps() as steps:
        engine = drive(simulate(_city(size=2.0)))
    with _adding_time(seconds, "baseline"):
        whole_covariance(engine._slam, method)
    own, landmarks = float(np.mean(steps[-len(steps) // 10 :])), engine.progress().landmarks
    print_table(
        ["Landmarks", "GC step, ms", "Whole covariance, ms", "Times faster"],
        [[landmarks, 1e3 * own, round(1e3 * seconds["baseline"]), round(seconds["baseline"] / own)]],
    )
    return landmarks >= _LARGE_SIZE and seconds["baseline"] / own >= 100


def run():
    """Says whether the targets are met."""
    method = _fastest_method(drive(simulate(_city()))._slam)
    return all([_whole_drives(method), _large_map(method)])
