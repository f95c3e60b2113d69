"""Prints the tables of docs/results.md. Exits with 1 where a target or a limit is missed."""

import argparse
import sys
from pathlib import Path

from . import (
    against_jc,
    beside,
    cases,
    check,
    fleets,
    honesty,
    live,
    maps,
    months,
    moves,
    named,
    scale,
    seeds,
    speed,
    sureness,
    sweep,
    tails,
    trees,
)

WITH_RECORDINGS = {
    "cases": [cases.table],
    "check": [check.run],
    "unaided": [cases.unaided],
    "robustness": [cases.robustness],
    "relocalising": [maps.recorded, maps.moved, maps.days],
    "hints": [moves.hinted],
    "named": [named.run],
    "fleets": [fleets.recorded],
    "sweep": [sweep.run],
    "speed": [speed.cases],
    "release": [scale.against_release],
    "live": [live.run],
}
SIMULATED = {
    "seeds": [seeds.run],
    "honesty": [honesty.run, honesty.streets, honesty.many_laps],
    "sureness": [sureness.run],
    "strangers": [maps.simulated],
    "paper": [
        lambda: tails.run(Path("docs/img/tails.png")),
        against_jc.run,
        trees.against_interpretation_tree,
    ],
    "cliquematch": [trees.against_cliquematch],
    "laps": [months.laps],
    "moves": [moves.run],
    "beside": [beside.run],
    "fleet_sizes": [fleets.sizes],
    "waits": [months.waits],
    "days": [months.days],
    "soak": [live.soak],
    "cities": [scale.cities],
    "hard": [speed.hard_cases],
}


def main():
    names = [*WITH_RECORDINGS, *SIMULATED]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*names, "all"])
    parser.add_argument("--cases", type=Path, help="the folder of recordings, with score.py and baseline.py beside it")
    options = parser.parse_args()
    chosen = [name for name in names if name != "check"] if "all" in options.names else options.names
    if WITH_RECORDINGS.keys() & set(chosen) and not (options.cases and options.cases.is_dir()):
        parser.error(f"{', '.join(WITH_RECORDINGS)} need --cases, a folder of recordings")
    missed = []
    for name in chosen:
        print(f"## {name}\n", flush=True)
        arguments = [options.cases.resolve()] if name in WITH_RECORDINGS else []
        results = [benchmark(*arguments) for benchmark in (WITH_RECORDINGS | SIMULATED)[name]]
        missed += [] if all(results) else [name]
    print("missed: " + ", ".join(missed) if missed else "every target is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
