"""Time and memory. Each replay has a fresh process, and nothing runs beside it."""

import tempfile
from pathlib import Path

import numpy as np

from constellation_merge_ros.arrays.geometry import lengths
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.scoring import score
from constellation_merge_ros.storage.maps import read_map

from .cases import LARGE, config_of, quiet_replay, report
from .cases import score as score_case
from .common import drive, in_parallel, megabytes, print_table, timed_steps

_SMALL_RUNS = 4
"""`city_small` is over in seconds, and ratios rest on it: it gets this many more runs, and the median one counts."""


def _measure(case):
    idle = megabytes("VmRSS")
    with tempfile.TemporaryDirectory() as folder, timed_steps() as steps:
        summary = quiet_replay(case, Path(folder), config_of(case, "own"))
        summary |= {"steps": steps, "peak_mb": megabytes("VmHWM"), "idle_mb": idle}
        report(case, "own", summary, score_case(case, Path(folder))[0])
        saved = Path(folder) / "map.cmap"
        record = read_map(saved)[0]
        kilometres = lengths(np.diff(record.keyframes["pose"][:, :3, 3], axis=0)).sum() / 1e3
        summary |= {
            "observations": len(record.observations),
            "mb_per_km": saved.stat().st_size / 1e6 / kilometres,
        }
    return summary


def _step_cells(steps):
    return [round(1e3 * value) for value in np.percentile(steps, [50, 99, 100])]


def cases(folder):
    """Says whether the targets are met."""
    names = ["city_small"] * _SMALL_RUNS + list(LARGE)
    runs = [(name, in_parallel(_measure, [folder / name], 1)[0]) for name in names]
    small = sorted((one for name, one in runs if name == "city_small"), key=lambda one: one["seconds"]["merging"])
    results = {name: dict(runs)[name] for name in LARGE} | {"city_small": small[len(small) // 2]}
    rows = [
        [
            f"`{name}`",
            *(round(one["seconds"][stage], 1) for stage in ("reading", "tracking", "smoothing", "merging", "total")),
            round(one["recording_seconds"] / one["seconds"]["total"]),
            " / ".join(map(str, _step_cells(one["steps"]))),
            round(one["peak_mb"]),
            round(one["mb_per_km"], 2),
        ]
        for name, one in results.items()
    ]
    stages = ["Reading, s", "Tracking", "Smoothing", "Merging", "Total"]
    print_table(
        ["Case", *stages, "Real-time factor", "Merge step, ms: 50% / 99% / worst", "Peak, MB", "Saved map, MB/km"], rows
    )

    def growth(measure):
        return measure(results["city_large"]) / measure(results["city_small"])

    targets = [
        [
            "Merging time per keyframe, `city_large` over `city_small`",
            growth(lambda r: r["seconds"]["merging"] / r["keyframes"]),
            2,
        ]
    ]
    targets.append(["Peak memory on `city_large`, MB", round(results["city_large"]["peak_mb"]), 1000])
    targets.append(
        [
            "Memory per observation, `city_large` over `city_small`",
            growth(lambda r: (r["peak_mb"] - r["idle_mb"]) / r["observations"]),
            1,
        ]
    )
    print_table(["Measure", "Result", "At most"], targets)
    return all(result <= limit for _, result, limit in targets)


def _hard_drive(scenario):
    sim = simulate(scenario)
    with timed_steps() as steps:
        engine = drive(sim, {"minimum_travel_distance": 0.15} if scenario.route == "open" else {})
    figures, state = score(sim, engine.trajectory(), engine.associations()), engine.progress()
    factor = np.ptp(sim.drive.stamps_ns) * 1e-9 / sum(state.seconds.values())
    return [
        state.keyframes,
        figures.landmarks,
        figures.wrong_merges,
        state.searches_cut_short,
        " / ".join(map(str, _step_cells(steps))),
        round(factor),
    ]


def hard_cases():
    """The search's worst case, and the smoother's. Says whether both end without a wrong merge."""
    scenarios = {
        "Regular grid of one class, low noise": Scenario(repeated="grid"),
        "Regular grid of one class, high noise": Scenario(repeated="grid", noise="high"),
        "No closure": Scenario(route="open", size=10.0, density=0.02, speed=1.1),
    }
    rows = [[name, *in_parallel(_hard_drive, [scenario], 1)[0]] for name, scenario in scenarios.items()]
    print_table(
        [
            "World",
            "Keyframes",
            "Landmarks",
            "Wrong merges",
            "Searches cut short",
            "Merge step, ms: 50% / 99% / worst",
            "Real-time factor",
        ],
        rows,
    )
    return not any(row[3] for row in rows)
