"""Wrong merges and duplicates over many simulated worlds."""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.scoring import Score, score, trajectory_error
from constellation_merge_ros.views import Localization

from .common import as_finished, drive, print_table

_SHORT_LOOPS = {"size": 0.8}
_LAPS = {"route": "lap", "size": 0.7, "laps": 2.5}
_ROWS = {"route": "rows", "size": 0.7, "field_of_view": 2.0}
_SHORT_SIGHTED = {"max_range": 5.0, "field_of_view": 2.0, "speed": 1.5}
_GRID = {"repeated": "grid"}

GROUPS = {
    "Plain": (36, [{}, _LAPS, _ROWS]),
    "Open route": (24, [{"route": "open", "size": 0.7, "repeated": kind} for kind in ("none", "bays", "copies")]),
    "Bays": (32, [_SHORT_LOOPS | {"repeated": "bays"}, _LAPS | {"repeated": "bays"}]),
    "Copies": (24, [{"repeated": "copies"}, {"route": "lap", "repeated": "copies"}]),
    "Grid": (16, [_GRID | _SHORT_LOOPS, _GRID | {"route": "lap"}]),
    "Grid, short range": (24, [_GRID | _LAPS | _SHORT_SIGHTED | {"density": density} for density in (0.05, 0.12)]),
    "Grid, rows": (24, [_GRID | _ROWS | {"max_range": 7.0, "density": density} for density in (0.05, 0.1)]),
    "Sparse": (
        48,
        [
            _LAPS | {"density": 0.015},
            _LAPS | _SHORT_SIGHTED | {"density": 0.15},
            _SHORT_LOOPS | {"density": 0.02},
            _ROWS | {"max_range": 7.0, "density": 0.06},
        ],
    ),
    "Biased wheels": (
        32,
        [
            _SHORT_LOOPS | {"wheel_scale": 0.05, "turn_scale": -0.05},
            _LAPS | _SHORT_SIGHTED | {"density": 0.15, "wheel_scale": -0.1, "turn_scale": 0.1},
            _ROWS | _GRID | {"max_range": 7.0, "wheel_scale": 0.03, "turn_scale": 0.04},
            _LAPS | {"bias": 3.0},
        ],
    ),
    "Confused classes": (
        24,
        [
            _SHORT_LOOPS | {"confusion": 0.2},
            _LAPS | {"confusion": 0.4, "density": 0.02},
            _LAPS | {"confusion": 0.3, "repeated": "bays"},
        ],
    ),
    "2D boxes": (16, [_SHORT_LOOPS | {"sensor": "boxes"}, _LAPS | {"sensor": "boxes", "distortion": True}]),
}
"""Each group's seeds of 300, and its worlds. Each world is driven at low and high noise, planar and in 3D."""
_TOTAL = sum(count for count, _ in GROUPS.values())
_WELL_SEEN, _MUST_REMOVE = ("Plain", "Bays", "Copies"), 0.95
"""Of the duplicates outside repeated structure, over these groups together."""


class _Result(NamedTuple):
    figures: Score
    closures: int
    odometry_error: float
    findings: bool
    lost: bool


def scenarios(count=_TOTAL, first=0):
    """The group and the scenario of each of `count` seeds. The groups are dealt out evenly, so any run mixes them."""
    deck = []
    for name, (size, worlds) in GROUPS.items():
        kinds = [
            world | {"noise": noise, "planar": planar}
            for planar, world, noise in product((True, False), worlds, ("low", "high"))
        ]
        deck += [((number + 0.5) / size, name, kinds[number % len(kinds)]) for number in range(size)]
    deck.sort(key=lambda card: card[0])
    dealt = ((seed, *deck[seed % _TOTAL][1:]) for seed in range(first, first + count))
    return [(name, Scenario(seed=seed, **fields)) for seed, name, fields in dealt]


def _run(job):
    sim = simulate(job[1])
    try:
        engine = drive(sim)
    except Exception as error:
        raise RuntimeError(f"the engine failed on {_described(job[1])}") from error
    return _Result(
        score(sim, engine.trajectory(), engine.associations()),
        engine.progress().constellation_merges,
        trajectory_error([sim], sim.drive.stamps_ns, sim.drive.odom_from_base),
        bool(engine.progress().findings),
        engine.progress().carries > 0 or engine.progress().state is Localization.LOST,
    )


def _described(scenario):
    fields = (f"{name}={value!r}" for name, value in vars(scenario).items() if value != getattr(Scenario, name))
    return f"Scenario({', '.join(fields)})"


def _removed(results):
    duplicates = sum(result.figures.duplicates_outside for result in results)
    return sum(result.figures.correct_merges_outside for result in results) / duplicates if duplicates else None


def _row(name, results):
    removed = _removed(results)
    return [
        name,
        len(results),
        sum(result.figures.wrong_merges for result in results),
        sum(result.closures for result in results),
        "" if removed is None else f"{removed:.1%}",
        np.median([result.figures.trajectory_error for result in results]),
        np.median([result.odometry_error for result in results]),
        sum(result.findings for result in results),
    ]


def run(count=_TOTAL, first=0, workers=None):
    """Prints the table. Says whether every target was met. A seed has the same scenario in any run."""
    groups, good = defaultdict(list), True
    for (name, scenario), result in as_finished(_run, scenarios(count, first), workers):
        groups[name].append(result)
        if result.figures.wrong_merges or (scenario.route == "open" and result.closures):
            faults = f"{result.figures.wrong_merges} wrong merges, {result.closures} closures"
            print(f"{name}: {faults}: {_described(scenario)}", flush=True)
            good = False
        if result.lost:
            print(f"{name}: a sound robot was lost: {_described(scenario)}", flush=True)
            good = False
        if result.findings and name != "Biased wheels":
            print(f"{name}: a finding on a sound robot: {_described(scenario)}", flush=True)
            good = False
    rows = [_row(name, groups[name]) for name in GROUPS if name in groups]
    rows.append(_row("All", [result for results in groups.values() for result in results]))
    print_table(
        [
            "Group",
            "Seeds",
            "Wrong merges",
            "Closures",
            "Duplicates removed",
            "Median error, m",
            "Odometry, m",
            "Findings",
        ],
        rows,
    )
    removed = _removed([result for name in _WELL_SEEN for result in groups[name]])
    if removed is not None:
        print(f"Duplicates removed in {', '.join(_WELL_SEEN)}: {removed:.1%} (at least {_MUST_REMOVE:.0%})\n")
    return good and (removed is None or removed >= _MUST_REMOVE)
