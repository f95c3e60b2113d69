"""Joining maps that hold some of the same drives."""

import json
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
from engine_kit import blind_to, configured, driven, feed, world

from constellation_merge_ros.arrays.geometry import about_z, assemble, lengths, transform
from constellation_merge_ros.cli import main
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.joining import join_maps
from constellation_merge_ros.simulation.world import CLASSES

ROUND = {"route": "lap", "size": 0.6, "planar": True, "density": 0.06, "speed": 4.0, "world_seed": 0}
DAYS = [world(**ROUND, seed=day, laps=2.3, start_time=1.7e9 + 1e5 * day) for day in range(3)]
TAKEN = np.bincount(DAYS[0].streams[0].objects + 1)[1:].argmax()


def after(path, sim, hidden=()):
    return feed(Engine.load(path, configured(sim)), blind_to(sim, list(hidden), lambda _: True))


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    """A parent map; a child that misses an object; and two more children that see it, one earlier and one later."""
    folder, views = tmp_path_factory.mktemp("maps"), {}

    def keep(name, engine):
        engine.save(folder / name)
        views[name] = engine.view()

    keep("parent", driven(DAYS[0]))
    keep("child", after(folder / "parent", DAYS[1], [TAKEN]))
    keep("later", after(folder / "parent", DAYS[2]))
    keep("earlier", after(folder / "parent", world(**ROUND, seed=5, laps=1.3, start_time=1.7e9 + 5e4)))
    keep("stranger", driven(world(**ROUND, seed=6, laps=1.3, start_time=1.6e9)))
    return SimpleNamespace(folder=folder, **views)


def joined(family, *names):
    engine, report = join_maps([family.folder / name for name in names], Config())
    assert not report["not_joined"] and len(report["joined"]) == len(names) - 1
    return engine.view()


def holds_the_taken_object(view, sim=DAYS[0]):
    places = transform(sim.drive.world_from_base[0], view.landmarks.positions)
    return lengths(places - sim.objects.positions[TAKEN]).min() < 0.3


@pytest.mark.parametrize("names", [("child", "child"), ("parent", "child"), ("child", "parent")], ids=str)
def test_a_map_that_holds_the_whole_of_another_gains_nothing_from_it(family, names):
    view, child = joined(family, *names), family.child
    assert len(child.gone.ids) and view.gone.ids.tolist() == child.gone.ids.tolist()
    assert view.landmarks.ids.tolist() == child.landmarks.ids.tolist()
    assert view.landmarks.detections.tolist() == child.landmarks.detections.tolist()
    assert view.landmarks.covariances == pytest.approx(child.landmarks.covariances, rel=0.05, abs=1e-6)


@pytest.mark.parametrize("sibling", ["earlier", "later"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_common_history_of_two_maps_counts_once_and_the_later_visit_decides(family, sibling, order):
    def total(view):
        return np.array([len(view.path), view.landmarks.detections.sum() + view.gone.detections.sum()])

    view = joined(family, *("child", sibling)[::order])
    expected = total(family.child) + total(getattr(family, sibling)) - total(family.parent)
    assert total(view) == pytest.approx(expected, rel=0.01) and not view.progress.forgotten_keyframes
    assert len(view.landmarks.ids) <= len(family.parent.landmarks.ids) + 2
    assert holds_the_taken_object(view) == (sibling == "later")


def test_an_older_map_of_another_robot_brings_no_object_back(family):
    assert holds_the_taken_object(family.parent) and not holds_the_taken_object(joined(family, "child", "stranger"))


def test_two_robots_with_the_same_clock_and_odometry_in_other_places_share_nothing(tmp_path):
    elsewhere = world(**ROUND | {"world_seed": 3}, seed=0, laps=2.3, start_time=1.7e9)
    poses = {one.stamp_ns: one.odom_from_base for one in DAYS[0].records()}
    alike = (replace(one, odom_from_base=poses[one.stamp_ns]) for one in islice(elsewhere.records(), 60))
    feed(Engine(configured(elsewhere)), alike).save(tmp_path / "other")
    driven(DAYS[0]).save(tmp_path / "one")
    assert not join_maps([tmp_path / "one", tmp_path / "other"], Config())[1]["joined"]


def test_two_maps_that_go_on_from_one_open_run_are_joined(tmp_path):
    records = list(DAYS[0].records())
    feed(Engine(configured(DAYS[0])), records[:200], finish=False).save(tmp_path / "start")
    for name, rest in (("one", records[200:500]), ("other", records[206:400])):
        feed(Engine.load(tmp_path / "start", configured(DAYS[0])), rest).save(tmp_path / name)
    engine, report = join_maps([tmp_path / "one", tmp_path / "other"], Config())
    engine.save(tmp_path / "both")
    one = Engine.load(tmp_path / "one", Config()).progress()
    assert (
        not report["not_joined"] and Engine.load(tmp_path / "both", Config()).progress().landmarks <= one.landmarks + 2
    )


def test_the_offset_is_given_at_the_map_and_not_at_the_origin_of_utm(tmp_path, capsys):
    objects, utm = DAYS[0].objects, assemble(about_z(np.array(2.0)), [691234.5, 5334567.8, 512.0])
    rows = zip(objects.classes, transform(utm, objects.positions), strict=True)
    (tmp_path / "site.csv").write_text(
        "class,x,y,z\n" + "".join(f"{CLASSES[k]},{x},{y},{z}\n" for k, (x, y, z) in rows)
    )
    for day in (0, 1):
        driven(DAYS[day], landmarks_file=str(tmp_path / "site.csv")).save(tmp_path / f"{day}")
    assert main(["merge", str(tmp_path / "0"), str(tmp_path / "1"), "--out", str(tmp_path / "out")]) == 0
    (entry,) = json.loads((tmp_path / "out/summary.json").read_text())["joined"]
    assert lengths(np.array(entry["offset"])) < 0.1
    assert "moved by ({:.2f}, {:.2f}, {:.2f}) m".format(*entry["offset"]) in capsys.readouterr().out
