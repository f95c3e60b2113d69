"""Whether the live pose is as far from the truth as its covariance says."""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import chi2

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.scoring import normalised_errors

from .common import in_parallel, print_table

_KINDS = list(product((False, True), (True, False), ("low", "high")))
"""Biased wheels, planar, and the noise."""
_PERIOD_NS = 500_000_000
_FIGURES = ["Drives", "Mean NEES per degree of freedom", "Worst drive", "Inside the 95% region"]
_MEAN_LIMITS, _LEAST_INSIDE = (0.5, 1.5), 0.9
"""Over all drives. The poses of one drive share their errors, so a row of a few drives scatters more than this."""


def _scenario(seed):
    biased, planar, noise = _KINDS[seed % len(_KINDS)]
    route = {"route": "lap", "laps": 2.0} if seed // len(_KINDS) % 2 else {}
    wheels = {"wheel_scale": 0.03, "turn_scale": -0.05} if biased else {}
    return Scenario(seed=seed, planar=planar, noise=noise, **route, **wheels)


def _run(scenario):
    """The mean NEES per degree of freedom, and the share of poses inside the 95% region."""
    sim = simulate(scenario)
    engine, samples = Engine(Config().updated(sim.parameters)), []
    for record in sim.records():
        engine.add(record)
        elapsed_ns = record.stamp_ns - sim.drive.stamps_ns[0]
        if isinstance(record, Odometry) and elapsed_ns and not elapsed_ns % _PERIOD_NS:
            map_from_odom = engine.map_from_odom()
            covariance = engine.uncertainty().at(record.odom_from_base, map_from_odom, engine.config)
            samples.append((record.stamp_ns, map_from_odom @ record.odom_from_base, covariance))
    errors, degrees = normalised_errors(sim, *map(np.array, zip(*samples, strict=True)))
    return errors.mean() / degrees, (errors <= chi2.ppf(0.95, degrees)).mean()


def _cells(results):
    means, inside = np.transpose(results)
    return [len(results), means.mean(), means.max(), f"{inside.mean():.1%}"]


def run(count=40, first=0, workers=None):
    """Prints the table. Says whether the covariance is honest: 1 and 95% are ideal."""
    seeds, groups = range(first, first + count), defaultdict(list)
    results = in_parallel(_run, [_scenario(seed) for seed in seeds], workers)
    for seed, result in zip(seeds, results, strict=True):
        groups[_KINDS[seed % len(_KINDS)]].append(result)
    rows = [
        ["biased" if biased else "true", "planar" if planar else "3D", noise, *_cells(groups[biased, planar, noise])]
        for biased, planar, noise in _KINDS
        if (biased, planar, noise) in groups
    ]
    print_table(["Wheels", "Motion", "Noise", *_FIGURES], [*rows, ["all", "", "", *_cells(results)]])
    mean, inside = np.mean(results, axis=0)
    return _MEAN_LIMITS[0] <= mean <= _MEAN_LIMITS[1] and inside >= _LEAST_INSIDE


def streets(count=8, workers=None):
    """Says whether the covariance is honest where most of the map is held still, in many local maps."""
    scenarios = [replace(_scenario(seed), route="streets", size=1.0, speed=4.0) for seed in range(count)]
    results = in_parallel(_run, scenarios, workers)
    print_table(["Route", *_FIGURES], [["Streets", *_cells(results)]])
    mean, inside = np.mean(results, axis=0)
    return _MEAN_LIMITS[0] <= mean <= _MEAN_LIMITS[1] and inside >= _LEAST_INSIDE


def many_laps(count=16, workers=None):
    """Says whether a map that has forgotten most of its visits claims no more than it knows."""
    scenarios = [replace(_scenario(seed), route="lap", size=0.6, laps=25.0) for seed in range(count)]
    results = in_parallel(_run, scenarios, workers)
    print_table(["Laps", *_FIGURES], [[25, *_cells(results)]])
    mean, inside = np.mean(results, axis=0)
    return mean <= _MEAN_LIMITS[1] and inside >= _LEAST_INSIDE
