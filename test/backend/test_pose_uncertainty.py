"""The live pose is about as far from the truth as its covariance says."""

import numpy as np
from engine_kit import configured, world
from scipy.stats import chi2

from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.simulation.scoring import normalised_errors

DRIVES = [
    {"planar": True},
    {"planar": True, "noise": "high"},
    {"planar": True, "wheel_scale": 0.03, "turn_scale": -0.05},
    {},
    {"noise": "high"},
    {"noise": "high", "wheel_scale": 0.03, "turn_scale": -0.05},
]


def mean_and_share_inside(sim):
    engine, samples = Engine(configured(sim)), []
    for record in sim.records():
        engine.add(record)
        if isinstance(record, Odometry) and record.stamp_ns % 10**9 == 5 * 10**8:
            map_from_odom = engine.map_from_odom()
            covariance = engine.uncertainty().at(record.odom_from_base, map_from_odom, engine.config)
            samples.append((record.stamp_ns, map_from_odom @ record.odom_from_base, covariance))
    errors, degrees = normalised_errors(sim, *map(np.array, zip(*samples, strict=True)))
    return errors.mean() / degrees, (errors < chi2.ppf(0.95, degrees)).mean()


def test_the_covariance_is_neither_too_sure_nor_too_wide():
    sims = [world(seed=seed, route="lap", size=0.7, laps=1.5, **fields) for seed, fields in enumerate(DRIVES)]
    means, inside = np.transpose([mean_and_share_inside(sim) for sim in sims])
    # A bias in the tail of its prior leaves one drive too sure until that is learnt.
    assert 0.6 < means.mean() < 1.5 and means.max() < 4.0 and inside.mean() > 0.88
