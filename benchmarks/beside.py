"""Mapping in the frame of another localiser."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import transform
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.localizer import KINDS, localizer

from .common import in_parallel, print_table

_SEEDS, _WITHIN_M = 6, 0.1


def _run(job):
    """Each landmark's distance from its object, and how many are duplicates."""
    sim = simulate(Scenario(seed=job[1], route="lap", laps=1.6, planar=True))
    corrections, map_from_world = localizer(sim, job[0])
    engine, corrections = Engine(Config().updated(sim.parameters | {"follow_map_frame": True})), iter(corrections)
    for record in sim.records():
        engine.add(replace(record, map_from_odom=next(corrections)) if isinstance(record, Odometry) else record)
    engine.finish()
    distances, objects = KDTree(transform(map_from_world, sim.objects.positions)).query(
        engine.view().landmarks.positions
    )
    return distances, len(objects) - len(set(objects))


def run():
    """Says whether there is no duplicate, and the landmarks' RMS error is within 0.1 m beside each localiser."""
    results, rows = in_parallel(_run, list(product(KINDS, range(_SEEDS)))), []
    for place, text in enumerate(KINDS.values()):
        distances, duplicates = zip(*results[place * _SEEDS : (place + 1) * _SEEDS], strict=True)
        distances = np.concatenate(distances)
        rows.append([text, np.sqrt(np.mean(distances**2)), *np.percentile(distances, [95, 100]), sum(duplicates)])
    print_table(["The other localiser", "RMS, m", "95%, m", "Worst, m", "Duplicates"], rows)
    return all(row[1] <= _WITHIN_M and not row[4] for row in rows)
