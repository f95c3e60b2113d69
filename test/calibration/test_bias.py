"""The odometry's steady errors are learnt and taken out of the live pose."""

import numpy as np
import pytest
from engine_kit import configured, driven, feed, redriven, steps_of, world

from constellation_merge_ros.arrays.geometry import about_z, angle_of, assemble, inverse, lengths
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry

PER_METRE, PER_SECOND = 0.003, -0.001
TOLERANCES = {"scale": 0.006, "turn_scale": 0.01, "heading_per_metre": 0.0008, "heading_per_second": 0.00025}


def biased(planar, slow, per_metre=0.0, per_second=0.0, **fields):
    """At the `slow` speed and at 4 m/s by turns, so that drift by distance and by time can be told apart."""
    sim = world(route="lap", size=0.6, laps=3.0, speed=slow, planar=planar, **fields)
    pace = np.repeat([1, round(4.0 / slow)], [round(75 / slow), 110])
    rows = np.cumsum(np.resize(pace, len(sim.drive.stamps_ns))) - 1
    rows = rows[rows < len(sim.drive.stamps_ns)]
    steps = steps_of(sim.drive.odom_from_base[rows])
    veer = about_z(per_metre * steps[:, 0, 3] + per_second * 0.1)
    return redriven(sim, rows, steps @ assemble(veer, np.zeros((len(steps), 3))))


@pytest.mark.parametrize("planar", [True, False], ids=["planar", "3D"])
@pytest.mark.parametrize(
    ("errors", "corrections"),
    [
        ({"wheel_scale": 0.04, "turn_scale": -0.06}, {"scale": 1 / 1.04 - 1, "turn_scale": 1 / 0.94 - 1}),
        ({"per_metre": PER_METRE}, {"heading_per_metre": -PER_METRE}),
        ({"per_second": PER_SECOND}, {"heading_per_second": -PER_SECOND}),
    ],
    ids=["scales", "by distance", "by time"],
)
def test_each_term_is_recovered_and_keeps_a_blind_robot_on_course(planar, errors, corrections):
    slow = 0.1 if "per_second" in errors else 0.5  # Drift by time takes minutes to stand out from the noise.
    sim, sound = biased(planar, slow, **errors), biased(planar, slow).drive.odom_from_base
    drive, engine = sim.drive, Engine(configured(sim))
    blind = len(drive.stamps_ns) - 110 - round(75 / slow)
    feed(engine, [one for one in sim.records() if one.stamp_ns <= drive.stamps_ns[blind]], finish=False).update()
    learnt, start = engine.progress().odometry_bias, engine.map_from_odom() @ drive.odom_from_base[blind]
    for name, tolerance in TOLERANCES.items():
        assert learnt[name] == pytest.approx(corrections.get(name, 0.0), abs=tolerance), name

    feed(engine, map(Odometry, drive.stamps_ns[blind + 1 :].tolist(), drive.odom_from_base[blind + 1 :]), finish=False)
    right, raw = (inverse(poses[blind]) @ poses[-1] for poses in (sound, drive.odom_from_base))
    live = inverse(start) @ engine.map_from_odom() @ drive.odom_from_base[-1]
    assert angle_of(inverse(right) @ live) < 0.3 * angle_of(inverse(right) @ raw)
    assert lengths((live - right)[:3, 3]) < 0.3 * lengths((raw - right)[:3, 3])


@pytest.mark.parametrize(("planar", "noise"), [(True, "low"), (False, "low"), (True, "high"), (False, "high")])
def test_unbiased_odometry_is_left_alone(planar, noise):
    engine = driven(world(route="lap", size=0.6, laps=2.0, planar=planar, noise=noise))
    assert set(engine.progress().odometry_bias.values()) == {0.0}
