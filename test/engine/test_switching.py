"""Mapping is switched to localising and back, or paused, while the pose goes on."""

import numpy as np
import pytest
from engine_kit import configured, scored, world

from constellation_merge_ros.arrays.geometry import lengths
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.views import Localization

SIM = world(route="lap", planar=True, speed=3.0, seed=1, laps=2.2)


def switched(name, since, until):
    """The engine, and at each sample its place, its state and its count of landmarks. The spell is in laps."""
    engine, rows = Engine(configured(SIM), keep_history=True), []
    for record in SIM.records():
        engine.add(record)
        if isinstance(record, Odometry):
            on = since <= len(rows) / len(SIM.drive.stamps_ns) * SIM.scenario.laps < until
            if on != getattr(engine.config, name):
                engine.reconfigure(engine.config.updated({name: on}))
            place = (engine.map_from_odom() @ record.odom_from_base)[:3, 3]
            rows.append((on, place, engine.localization()[0], engine.progress().landmarks))
    engine.finish()
    return engine, *map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize(("name", "state"), [("localization_only", "localized"), ("paused", "uncertain")])
@pytest.mark.parametrize("spell", [(0.5, 0.8), (1.3, 1.6)])
def test_the_map_stands_still_meanwhile_and_the_pose_goes_on(tmp_path, name, state, spell):
    engine, on, places, states, counts = switched(name, *spell)
    assert set(states[on]) == {Localization(state)} and states[-1] is Localization.LOCALIZED
    assert Localization.LOST not in states and lengths(np.diff(places, axis=0)).max() < 1.5
    assert np.ptp(counts[on]) <= (name == "paused") and (counts[-1] > counts[on][0] + 10 or spell[0] > 1.0)
    figures = scored(SIM, engine)
    assert figures.wrong_merges == 0 and figures.trajectory_error < 0.2 and not len(engine.view().gone.ids)
    engine.save(tmp_path / "map")
    objects = np.bincount(SIM.streams[0].objects + 1)[1:]
    assert np.count_nonzero(objects > 20) <= counts[-1] <= np.count_nonzero(objects)
    assert Engine.load(tmp_path / "map", engine.config).progress().landmarks == engine.progress().landmarks
