"""The robot knows when it is lost, does no damage meanwhile, and finds itself."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import blind_to, configured, driven, redriven, scored, steps_of, world

from constellation_merge_ros.arrays.geometry import exponential, inverse, lengths, transform
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.views import Localization

LOCALIZED, UNCERTAIN, LOST = Localization
ROUND = {"world_seed": 2, "route": "lap", "size": 1.3, "density": 0.07, "planar": True}
FIRST, SECOND = world(**ROUND, seed=2, laps=1.3), world(**ROUND, seed=3, laps=1.3, start_time=1.8e9)
MAP_FROM_WORLD = FIRST.drive.odom_from_base[0] @ inverse(FIRST.drive.world_from_base[0])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    driven(FIRST).save(path := tmp_path_factory.mktemp("maps") / "first")
    return path


def along(rows, sim=SECOND):
    """The drive through these rows, with odometry that starts at its origin and shows no leap between them."""
    sim = redriven(sim, rows, steps_of(sim.drive.odom_from_base)[np.asarray(rows[1:]) - 1])
    odometry = inverse(sim.drive.odom_from_base[0]) @ sim.drive.odom_from_base
    return redriven(
        replace(sim, drive=replace(sim.drive, odom_from_base=odometry)), np.arange(len(rows)), steps_of(odometry)
    )


def followed(engine, sim, actions=(), records=None):
    """The state and the live pose's error at each sample. `actions` are called before the samples that key them."""
    truth, states, errors = MAP_FROM_WORLD @ sim.drive.world_from_base, [], []
    for record in records or sim.records():
        engine.add(record)
        if isinstance(record, Odometry):
            if len(states) in actions:
                actions[len(states)](truth[len(states)])
            errors.append(lengths((engine.map_from_odom() @ record.odom_from_base - truth[len(states)])[:3, 3]))
            states.append(engine.progress().state)
    return np.array(states), np.array(errors)


@pytest.mark.parametrize("only", [False, True], ids=["mapping", "localization_only"])
@pytest.mark.parametrize("leap", [30, 210])
def test_a_robot_that_is_moved_on_a_saved_map_says_so_and_is_put_in_its_place(saved, tmp_path, only, leap):
    sim = along(np.r_[50:200, 200 + leap : 400 + leap])
    engine = Engine.load(saved, configured(sim, localization_only=only), keep_history=True)
    before = engine.view()
    states, errors = followed(engine, sim)
    assert states[0] is LOST and states[149] is states[-1] is LOCALIZED and engine.progress().carries == 1
    assert ((states == LOCALIZED) & (errors > 2.0)).sum() <= 25 and errors[-1] < 0.7
    engine.finish()
    truth = transform(MAP_FROM_WORLD, sim.drive.world_from_base[:, :3, 3])
    assert np.sort(lengths(engine.trajectory()[1][:, :3, 3] - truth))[-3] < 0.8
    view = engine.view()
    assert scored(sim, engine).wrong_merges == 0 and set(before.landmarks.ids) <= set(view.landmarks.ids)
    objects = lengths(transform(inverse(MAP_FROM_WORLD), view.landmarks.positions)[:, None] - FIRST.objects.positions)
    assert objects.min(axis=1).max() < 1.0 and len(set(objects.argmin(axis=1))) == len(objects)
    engine.save(tmp_path / "again")
    assert Engine.load(tmp_path / "again", engine.config).view().landmarks.ids.tolist() == view.landmarks.ids.tolist()


def test_the_covariance_follows_the_state(saved):
    sim = along(np.r_[50:200, 410:600])
    engine, sigmas = Engine.load(saved, configured(sim)), {LOCALIZED: [], UNCERTAIN: [], LOST: []}
    for record in sim.records():
        engine.add(record)
        covariance = engine.uncertainty().at(record.odom_from_base, engine.map_from_odom(), engine.config)
        sigmas[engine.localization()[0]].append(np.sqrt(covariance[0, 0]))
    assert max(sigmas[LOCALIZED]) < 2.0 and min(sigmas[LOST]) > 100.0 and min(sigmas[UNCERTAIN], default=np.inf) > 5.0


@pytest.mark.parametrize("hidden", ["a room", "a minute"])
def test_a_rearranged_room_and_a_blind_minute_are_not_lost(hidden):
    sim, engine = world(**ROUND, seed=2, laps=2.6), Engine(configured(FIRST))
    everything = np.arange(-1, len(sim.objects.positions))
    if hidden == "a minute":
        records = blind_to(sim, everything, lambda laps: 1.25 < laps < 2.3)
    else:
        room = lengths(sim.objects.positions - sim.drive.world_from_base[270, :3, 3]) < 14.0
        shifts = room[:, None] * np.random.default_rng(0).uniform(-2.0, 2.0, (len(room), 3)) * [1, 1, 0]
        other = replace(sim, objects=replace(sim.objects, positions=sim.objects.positions + shifts))
        other = redriven(other, np.arange(len(sim.drive.stamps_ns)), steps_of(sim.drive.odom_from_base))
        turn_ns = sim.drive.stamps_ns[560]
        records = [one for one in sim.records() if one.stamp_ns < turn_ns]
        records += [one for one in other.records() if one.stamp_ns >= turn_ns]
    states, _ = followed(engine, sim, records=records)
    assert LOST not in states and states[-1] is LOCALIZED and engine.progress().carries == 0
    assert (UNCERTAIN in states[600:]) or hidden == "a minute"


def test_a_hint_is_obeyed_before_the_odometry_and_again_once_localised(saved):
    sim = along(np.r_[100:300])
    engine = Engine.load(saved, configured(sim))
    engine.hint(MAP_FROM_WORLD @ sim.drive.world_from_base[0], 0.5, 0.26)
    aside = exponential(np.array([0.0, 0.0, 0.1, 0.0, 0.5, 0.0]))
    states, errors = followed(engine, sim, {100: lambda truth: engine.hint(truth @ aside, 0.5, 0.26)})
    assert states[0] is states[100] is UNCERTAIN and errors[100] == pytest.approx(0.5, abs=0.01)
    assert states[25] is states[125] is LOCALIZED and LOST not in states and errors[125] < 0.4


def test_a_wrong_hint_is_found_out(saved):
    sim = along(np.r_[100:450])
    engine, far = Engine.load(saved, configured(sim)), exponential(np.array([0.0, 0.0, 1.0, 9.0, 9.0, 0.0]))
    states, errors = followed(engine, sim, {120: lambda truth: engine.hint(truth @ far, 0.5, 0.26)})
    assert states[119] is states[-1] is LOCALIZED and errors[120] > 10.0
    assert errors[states == LOCALIZED].max() < 0.7


def test_a_hint_tells_identical_bays_apart(tmp_path):
    first, second = (
        world(world_seed=4, seed=seed, repeated="bays", planar=True, start_time=seed * 1e8) for seed in (4, 5)
    )
    driven(first).save(tmp_path / "map")
    sim, map_from_world = (
        along(np.r_[40:66], second),
        first.drive.odom_from_base[0] @ inverse(first.drive.world_from_base[0]),
    )
    hinted, unaided = (Engine.load(tmp_path / "map", configured(sim)) for _ in range(2))
    hinted.hint(map_from_world @ sim.drive.world_from_base[0], 0.5, 0.26)
    assert followed(hinted, sim)[0][-1] is LOCALIZED and followed(unaided, sim)[0][-1] is LOST
    place = (hinted.map_from_odom() @ sim.drive.odom_from_base[-1])[:3, 3]
    assert place == pytest.approx((map_from_world @ sim.drive.world_from_base[-1])[:3, 3], abs=0.4)


def test_a_hint_sets_the_frame_of_a_new_map():
    sim, engine = along(np.r_[0:50]), Engine(configured(SECOND))
    engine.hint(MAP_FROM_WORLD @ sim.drive.world_from_base[0] @ exponential(np.array([0, 0, 0, 3.0, 0, 0])), 0.5, 0.26)
    states, errors = followed(engine, sim)
    assert set(states) == {LOCALIZED} and errors == pytest.approx(3.0, abs=0.3)


def test_relocalize_forgets_the_pose_and_finds_it_again(saved):
    sim = along(np.r_[100:400])
    engine = Engine.load(saved, configured(sim))
    states, errors = followed(engine, sim, {150: lambda _: engine.relocalize()})
    assert (states[149], states[150], states[-1]) == (LOCALIZED, LOST, LOCALIZED) and errors[-1] < 0.7


def test_a_restart_tries_the_saved_pose_first(tmp_path):
    """Four objects cannot place a robot anywhere in a map, but they bear out a guess."""
    driven(FIRST).save(tmp_path / "map")
    sim, waits = along(np.full(40, len(FIRST.drive.stamps_ns) - 1)), []
    sim = redriven(sim, np.arange(40), np.tile(np.eye(4), (39, 1, 1)))
    few = np.unique(sim.streams[0].objects)[5:]
    for guessing in (True, False):
        engine = Engine.load(tmp_path / "map", configured(sim))
        if not guessing:
            engine.relocalize()
        states, errors = followed(engine, sim, records=blind_to(sim, few, lambda _: True))
        waits.append(states[-1])
        assert errors[states == LOCALIZED].max(initial=0.0) < 0.5 and states[0] is LOST
    assert waits == [LOCALIZED, LOST]
