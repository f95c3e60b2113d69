"""Spinning wheels and a carried robot are reported, and leave the path right."""

import numpy as np
import pytest
from engine_kit import configured, redriven, scored, steps_of, world

from constellation_merge_ros.arrays.geometry import inverse
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.simulation.scoring import trajectory_error


def lap(planar):
    return world(route="lap", size=0.7, laps=2.4, density=0.1, planar=planar)


def watched(sim, records=None):
    """The finished engine, and its progress at each odometry sample."""
    engine, states = Engine(configured(sim), keep_history=True), []
    for record in records or sim.records():
        engine.add(record)
        if isinstance(record, Odometry):
            states.append(engine.progress())
    engine.finish()
    return engine, states


@pytest.mark.parametrize("planar", [True, False], ids=["planar", "3D"])
def test_spinning_wheels_are_reported_and_move_no_robot(planar):
    """For 4 s the robot stands while its odometry drives 8 m."""
    sim, start, length = lap(planar), 160, 40
    rows, steps = np.arange(len(sim.drive.stamps_ns)), steps_of(sim.drive.odom_from_base)
    sim = redriven(sim, np.insert(rows, start, [start] * length), np.insert(steps, [start] * length, steps[0], axis=0))
    engine, states = watched(sim)
    stuck = np.flatnonzero([state.stuck for state in states])
    assert start < stuck[0] <= start + 10 and start + length <= stuck[-1] <= start + length + 10
    assert len(stuck) == np.ptp(stuck) + 1 and (states[-1].slips, states[-1].carries) == (1, 0)
    live = [(states[row].map_from_odom @ sim.drive.odom_from_base[row])[:3, 3] for row in (start, start + length)]
    assert live[1] == pytest.approx(live[0], abs=0.5)
    figures = scored(sim, engine)
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.95 and figures.trajectory_error < 0.15


@pytest.mark.parametrize(
    ("planar", "start", "length", "blind"),
    [(True, 321, 125, 0), (False, 341, 75, 40), (True, 361, 125, 40), (False, 341, 75, 0), (False, 321, 125, 0)],
)
def test_a_carried_robot_is_reported_and_found_again(planar, start, length, blind):
    """On its second lap it is set down further along the route. For `blind` samples it sees nothing on the way."""
    sim = lap(planar)
    rows, steps = np.arange(len(sim.drive.stamps_ns)), steps_of(sim.drive.odom_from_base)
    rows = np.concatenate([rows[:start], np.full(blind + 1, start), rows[start + 1 + length :]])
    sim = redriven(
        sim, rows, np.concatenate([steps[:start], np.tile(np.eye(4), (blind, 1, 1)), steps[start + length :]])
    )
    lifted_ns, down_ns = sim.drive.stamps_ns[[start, start + blind]]
    engine, states = watched(
        sim, (one for one in sim.records() if isinstance(one, Odometry) or not lifted_ns < one.stamp_ns < down_ns)
    )
    lost = np.flatnonzero([not state.localized for state in states]) - start - blind
    assert (states[start].carries, states[-1].carries, states[-1].slips) == (0, 1, 0)
    assert 0 < lost[0] <= 15 and lost[-1] < 100
    figures = scored(sim, engine)
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.95
    # Nothing tells where the robot was between the last scan before and the first scan after.
    known = np.delete(np.arange(len(rows)), np.arange(start, start + blind + 3))
    assert trajectory_error([sim], *(part[known] for part in engine.trajectory())) < 0.15


def test_a_poor_detector_on_sound_wheels_raises_no_alarm():
    states = watched(world(route="lap", noise="high", missed=0.3, clutter=0.5, moving=0.15))[1]
    assert {(state.slips, state.carries, state.stuck, state.localized) for state in states} == {(0, 0, False, True)}


def test_a_robot_that_is_parked_among_walkers_was_not_carried():
    sim, rows = world(route="lap", planar=True, moving=0.4, seed=3), np.minimum(np.arange(460), 60)
    states = watched(redriven(sim, rows, steps_of(sim.drive.odom_from_base[rows])))[1]
    assert {(state.slips, state.carries, state.localized) for state in states} == {(0, 0, True)}


def test_backing_up_that_is_counted_forward_is_ridden_out(tmp_path):
    """For 3 s the robot backs up 6 m, and its odometry drives on."""
    sim, start, length = lap(True), 30, 30
    rows = np.r_[: start + length, start + length - 2 : start - 1 : -1, start + 1 : len(sim.drive.stamps_ns)]
    steps = inverse(sim.drive.odom_from_base[rows[:-1]]) @ sim.drive.odom_from_base[rows[1:]]
    steps[np.diff(rows) < 0, :3, 3] *= -1.0
    engine, states = watched(sim := redriven(sim, rows, steps))
    assert (states[-1].reversals, states[-1].carries) == (1, 0)
    figures = scored(sim, engine)
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.95 and figures.trajectory_error < 0.25
    live = (states[-1].map_from_odom @ sim.drive.odom_from_base[-1])[:3, 3]
    assert live == pytest.approx(engine.trajectory()[1][-1, :3, 3], abs=0.2)
    engine.save(tmp_path / "map")
    resumed = Engine.load(tmp_path / "map", engine.config)
    resumed.add(Odometry(int(sim.drive.stamps_ns[-1]) + 10**8, sim.drive.odom_from_base[-1]))
    assert resumed.progress().localized and resumed.map_from_odom() == pytest.approx(engine.map_from_odom(), abs=0.05)


def test_a_ramp_that_pitches_the_camera_is_no_move():
    states = watched(world(route="lap", size=0.7, laps=2.0, density=0.12, planar=True, ramps=0.25))[1]
    assert {state.carries for state in states} == {0}


@pytest.mark.parametrize(
    "fields",
    [
        {"seed": 234, "size": 0.8, "repeated": "grid"},
        {"seed": 23, "route": "lap", "size": 0.7, "repeated": "bays", "planar": True, "laps": 2.5},
    ],
    ids=["grid", "bays"],
)
def test_repeated_structure_is_taken_neither_for_backing_up_nor_for_a_move(fields):
    progress = watched(world(**fields))[0].progress()
    assert (progress.reversals, progress.carries) == (0, 0)
