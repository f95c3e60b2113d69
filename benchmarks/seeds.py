"""Wrong merges and duplicates over many simulated worlds."""

from collections import defaultdict
from dataclasses import replace

from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.scoring import score

from .common import drive, in_parallel, print_table

_STRUCTURES = ("none", "bays", "copies")


def _scenario(seed, route):
    return Scenario(seed=seed, route=route, noise=("low", "high")[seed % 2], repeated=_STRUCTURES[seed % 3])


def _run(scenario):
    sim = simulate(scenario)
    engine = drive(sim)
    return score(sim, engine.trajectory(), engine.associations()), engine.progress().constellation_merges


def run(count=100, first=0):
    """Prints the table. Says whether every target was met."""
    scenarios = [_scenario(first + seed, "loops") for seed in range(count)]
    scenarios += [_scenario(first + seed, "open") for seed in range(count * 3 // 10)]
    scenarios += [replace(_scenario(first + seed, "loops"), repeated="grid") for seed in range(count * 4 // 10)]
    groups, good = defaultdict(list), True
    for scenario, (figures, closures) in zip(scenarios, in_parallel(_run, scenarios), strict=True):
        groups[scenario.route, scenario.noise, scenario.repeated].append((figures, closures))
        if figures.wrong_merges or (scenario.route == "open" and closures):
            print(f"{figures.wrong_merges} wrong merges, {closures} closures:", scenario)
            good = False
    groups["loops", "all", "all"] = [one for key, group in groups.items() if key[0] == "loops" for one in group]
    rows = []
    for key, group in sorted(groups.items(), key=lambda item: (item[0][0], item[0][1] == "all", item[0])):
        duplicates = sum(figures.duplicates_outside for figures, _ in group)
        removed = sum(figures.correct_merges_outside for figures, _ in group) / duplicates if duplicates else 1.0
        totals = [sum(figures.wrong_merges for figures, _ in group), sum(closures for _, closures in group)]
        rows.append([*key, len(group), *totals, duplicates, f"{removed:.1%}" if duplicates else ""])
        good &= key[1] != "all" or removed >= 0.95
    header = ["Route", "Noise", "Repeated", "Seeds", "Wrong merges", "Closures", "Duplicates outside", "Removed"]
    print_table(header, rows)
    return good
