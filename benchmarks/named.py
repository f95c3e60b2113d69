"""Edits and pins over four days, on each of which 30% of the objects have been moved."""

import csv
import gzip
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from constellation_merge_ros.engine import Engine

from .cases import config_of, quiet_replay, score
from .common import print_table

_CREEP_M = 0.05


def _objects(case):
    with gzip.open(case / "truth_detections.csv.gz", "rt") as file:
        return np.unique(
            [[float(row[axis]) for axis in "xyz"] for row in csv.DictReader(file) if row["x"] != "nan"], axis=0
        )


def _staying(cases, out, engine):
    """The landmarks of the first day whose objects stand in one place on all days."""
    first, *later = map(_objects, cases)
    first = first[np.all([KDTree(one).query(first)[0] < 0.01 for one in later], axis=0)]
    offset = np.loadtxt(out / "trajectory.tum")[0, 1:4] - np.loadtxt(cases[0] / "truth.tum")[0, 1:4]
    return [engine.find(near=place + offset, limit=1)[0] for place in first]


def run(folder):
    """Says whether the named objects that stay put move by under 5 cm, and every edit survives."""
    cases, rows = [folder / f"day_{day}" for day in range(4)], []
    config = config_of(cases[0], "own")
    with tempfile.TemporaryDirectory() as scratch:
        outs = [Path(scratch) / case.name for case in cases]
        quiet_replay(cases[0], outs[0], config)
        engine = Engine.load(outs[0] / "map.cmap", config)
        relabelled, moved, deleted, *named = _staying(cases, outs[0], engine)
        pins = np.random.default_rng(0).choice(len(named), 3, replace=False)
        named = [engine.edit(one.id, name=f"goal {one.id}", pinned=k in pins) for k, one in enumerate(named)]
        others = [
            engine.edit(one.id, name=f"other {one.id}")
            for one in engine.find()
            if not one.name and one.id != deleted.id
        ]
        engine.edit(relabelled.id, label="dock")
        moved = engine.edit(moved.id, position=moved.position + [0.0, 0.0, 0.3], heading=1.0)
        engine.edit(deleted.id, deleted=True)
        added = engine.add_landmark("door", [5.0, 5.0, 1.0], name="door")
        engine.save(outs[0] / "map.cmap")
        for case, before, out in zip(cases[1:], outs, outs[1:], strict=False):
            quiet_replay(case, out, config, map_file=before / "map.cmap")
            engine = Engine.load(out / "map.cmap", config)
            shifts = {
                one.name: np.linalg.norm(engine.find(name=one.name)[0].position - one.position)
                for one in (*named, *others, added)
            }
            kept = [one.id for one in engine.find(label="dock")] == [relabelled.id] and shifts["door"] < 0.3
            kept &= shifts[moved.name] > 0.2 and not engine.find(near=deleted.position, within=0.5, label=deleted.label)
            kept &= sum(one.pinned for one in engine.find()) == 3 and not any(
                engine.find(id=one.id)[0].gone for one in named
            )
            strayed = sum(shifts[one.name] > 0.6 for one in others)
            error = score(case, out, cases[0], outs[0])[0]["ate"]
            rows.append(
                [f"`{case.name}`", len(named), max(shifts[one.name] for one in named), bool(kept), strayed, error]
            )
    print_table(
        ["Day", "Named, and stayed put", "Largest shift, m", "Edits kept", "Names passed on", "Path's error, m"], rows
    )
    return all(row[2] < _CREEP_M and row[3] for row in rows)
