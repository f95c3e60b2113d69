"""Robots find each other's maps, and share one."""

import numpy as np
import pytest
from engine_kit import blind_to, driven, world
from fleet_kit import SIMS, SITE, Team, objects_in_frame_of, team_of
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import inverse, lengths, transform
from constellation_merge_ros.catalogue.listing import taken
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import MergeError
from constellation_merge_ros.joining import join_maps
from constellation_merge_ros.outputs.markers import Markers
from constellation_merge_ros.simulation.network import poor
from constellation_merge_ros.views import Status

ALL_JOINED = {"ant": ("bee", "cod"), "bee": ("ant", "cod"), "cod": ("ant", "bee")}
TWO = {name: SIMS[name] for name in ("ant", "bee")}


@pytest.fixture(scope="module")
def team():
    return team_of(SIMS)


def assert_true_map(landmarks, frame_of=SIMS["ant"], within=0.6):
    distances, objects = KDTree(objects_in_frame_of(frame_of)).query(landmarks.positions)
    assert distances.max() < within and len(set(objects)) == len(objects)


def joins(engine):
    return [one for one in engine.view().hypotheses if one.reason.startswith("joins")]


def test_all_hold_every_object_once_in_one_frame_and_their_paths_are_in_it(team):
    landmarks = team.common()
    assert team.joined() == ALL_JOINED and not team.warnings and landmarks.ids.max() < 2**31
    assert_true_map(landmarks)
    assert len(landmarks.ids) > 1.5 * driven(SIMS["ant"]).progress().landmarks
    map_from_world = SIMS["ant"].drive.odom_from_base[0] @ inverse(SIMS["ant"].drive.world_from_base[0])
    for name, engine in team.engines.items():
        truth, drive = transform(map_from_world, SIMS[name].drive.world_from_base[:, :3, 3]), SIMS[name].drive
        assert lengths(engine.trajectory()[1][:, :3, 3] - truth).max() < 0.6
        assert lengths((engine.map_from_odom() @ drive.odom_from_base[-1])[:3, 3] - truth[-1]) < 0.6
        assert set(engine.associations()[:, 3]) < set(landmarks.ids) and engine.progress().landmarks == len(
            landmarks.ids
        )


def test_the_common_map_is_the_one_that_all_measurements_give(team, tmp_path):
    for name, sim in SIMS.items():
        driven(sim).save(tmp_path / name)
    exact = join_maps([tmp_path / name for name in SIMS], team.engines["ant"].config)[0].view().landmarks.positions
    distances = KDTree(exact).query(team.common().positions)[0]
    assert len(distances) == len(exact) and np.median(distances) < 0.1


def test_each_sees_the_others_paths_and_saves_its_own_map_in_the_common_frame(team, tmp_path):
    view = team.engines["bee"].view()
    markers = {(one.ns, one.text) for one in Markers("map").changes(view).markers if one.ns.startswith("peer")}
    assert markers == {("peers", ""), ("peer_paths", ""), ("peer_names", "ant"), ("peer_names", "cod")}
    assert view.peers[0].paths[-1][-1] == pytest.approx(team.engines["ant"].view().path[-1], abs=0.02)
    team.engines["bee"].save(tmp_path / "map")
    assert_true_map(Engine.load(tmp_path / "map", team.engines["bee"].config).view().landmarks)


def test_a_poor_network_gives_the_same_landmarks(team):
    seconds = np.ptp(SIMS["ant"].drive.stamps_ns) * 1e-9
    landmarks, expected = team_of(SIMS, poor(list(SIMS), seconds)).common(), team.common()
    assert (
        landmarks.ids.tolist() == expected.ids.tolist()
        and lengths(landmarks.positions - expected.positions).max() < 0.05
    )


def test_robots_relay_for_each_other():
    team = team_of(SIMS, lambda sender, receiver, _: None if {sender, receiver} == {"ant", "cod"} else 0.0)
    assert team.joined() == ALL_JOINED and team.members["ant"].status().in_reach == ("bee",)
    assert_true_map(team.common())


def test_a_robot_on_another_site_is_never_joined():
    team = team_of(TWO | {"elk": world(**SITE | {"world_seed": 4}, seed=1, part=(0.0, 0.5))})
    assert team.joined() == {"ant": ("bee",), "bee": ("ant",), "elk": ()}
    assert not set(team.common("ant", "bee").ids) & set(team.common("elk").ids)


@pytest.mark.parametrize("saved", [False, True], ids=["empty", "from its saved map"])
def test_one_that_restarts_catches_up_and_nothing_counts_twice(tmp_path, saved):
    team = team_of(TWO)
    before = team.common()
    team.engines["ant"].save(tmp_path / "map")
    again = world(**SITE, seed=20, part=(0.3, 0.6), start_time=1.8e9)
    team.start("ant", again, saved=tmp_path / "map" if saved else None).drive({"ant": again.records()}).settle()
    after = team.common()
    assert sorted([*after.ids, *team.engines["bee"].view().gone.ids]) == before.ids.tolist()
    before = taken(before, before.ids.searchsorted(after.ids))
    assert lengths(after.positions - before.positions).max() < 0.3
    unseen = after.last_seen_ns < again.drive.stamps_ns[0]
    assert (
        (after.detections == before.detections)[unseen].all() and 5 < unseen.sum() < len(unseen) and not team.warnings
    )


def test_robots_that_begin_on_one_saved_map_count_it_once_and_it_gives_the_frame(tmp_path):
    earlier = world(**SITE | {"laps": 1.4}, seed=30, part=(0.1, 1.0), start_time=1.6e9)
    (mapped := driven(earlier)).save(tmp_path / "map")
    team = Team().start("ant", SIMS["ant"])
    for name in ("bee", "cod"):
        team.start(name, SIMS[name], saved=tmp_path / "map")
    landmarks = team.drive({name: sim.records() for name, sim in SIMS.items()}).settle().common()
    assert_true_map(landmarks, earlier)
    own = sum(len(engine.associations()) for engine in (mapped, *team.engines.values()))
    assert team.joined() == ALL_JOINED and landmarks.detections.sum() == pytest.approx(own, rel=0.02)


def test_a_join_is_a_hypothesis_that_any_robot_undoes_for_all_and_accepts_again():
    team = team_of(TWO)
    before, join = team.common(), joins(team.engines["ant"])[0]
    assert join.status is Status.ACCEPTED and "ant" in join.reason and len(join.pairs) >= 5
    assert team.engines["bee"].undo(join.id).status is Status.UNDONE
    with pytest.raises(MergeError, match="is undone"):
        team.engines["bee"].undo(join.id)
    assert team.settle().joined() == {"ant": (), "bee": ()}
    assert_true_map(team.common("bee"), SIMS["bee"])
    team.engines["ant"].accept(join.id)
    assert team.settle().common().ids.tolist() == before.ids.tolist()


def test_a_join_waits_for_an_operator_where_merges_are_only_proposed():
    team = team_of(TWO, merging__mode="propose")
    proposals = joins(team.engines["ant"])
    assert team.joined() == {"ant": (), "bee": ()} and {one.status for one in proposals} == {Status.PROPOSED}
    team.engines["ant"].accept(proposals[0].id)
    assert team.settle().joined() == {"ant": ("bee",), "bee": ("ant",)}


def test_edits_spread_and_the_later_wins():
    team = team_of(TWO)
    ant, bee = team.engines.values()
    dock, ghost, other = team.common().ids[:3].tolist()
    ant.edit(dock, name="dock", label="charger")
    bee.edit(ghost, deleted=True)
    door = bee.add_landmark("door", [5.0, 5.0, 0.0], name="door")
    landmarks = team.settle().common()
    assert ghost not in landmarks.ids and [one.id for one in bee.find(name="dock", label="charger")] == [dock]
    assert ant.find(id=door.id)[0].position == pytest.approx([5.0, 5.0, 0.0], abs=0.02)
    bee.edit(dock, name="home")
    for engine, number in ((ant, other), (bee, door.id)):  # Neither knows of the other's.
        engine.edit(number, name="exit")
    team.settle().common()
    assert not ant.find(name="dock") and ant.find(name="home")[0].label == "charger"
    assert {ant.find(name=name)[0].id for name in ("exit", "exit_2")} == {other, door.id}


def test_an_object_that_one_robot_finds_gone_has_gone_for_all():
    twice = world(**SITE | {"laps": 2.2}, seed=10)
    row = np.bincount(world(**SITE, seed=11, part=(0.2, 0.5)).streams[0].objects + 1)[1:].argmax()
    team = Team().start("ant", twice).start("bee", SIMS["bee"])
    drives = {"ant": blind_to(twice, [row], lambda laps: laps > 1.0), "bee": SIMS["bee"].records()}
    team.drive(drives).settle()
    place = objects_in_frame_of(twice)[row]
    assert lengths(team.common().positions - place).min() > 0.6
    assert lengths(team.engines["bee"].view().gone.positions - place).min() < 0.6
