"""`edit` and `export` on a saved map, and `replay` beside another localiser."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from engine_kit import configured, driven, world
from matplotlib.image import imread
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import about_z, transform
from constellation_merge_ros.catalogue.listing import described
from constellation_merge_ros.cli import main
from constellation_merge_ros.config import FootprintsConfig
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.outputs import messages
from constellation_merge_ros.outputs.costmaps import grid_of
from constellation_merge_ros.outputs.picture import draw_map
from constellation_merge_ros.simulation.files import write_recording
from constellation_merge_ros.simulation.localizer import localizer

SIM = world(route="lap", planar=True, speed=3.0)
NAMES = ("=SUM(A1)", 'a "dock", $x^2$', "007", "ドック")


@pytest.fixture(scope="module")
def engine():
    engine = driven(SIM)
    for one, name in zip(engine.find(), NAMES, strict=False):
        engine.edit(one.id, name=name)
    return engine


@pytest.fixture
def saved(engine, tmp_path):
    engine.save(path := tmp_path / "map.cmap")
    return path


def run(*words):
    return main([str(word) for word in words])


def test_names_stay_text_in_csv_geojson_and_the_picture(engine, saved, tmp_path, capsys):
    assert (
        run("export", saved, "--out", tmp_path / "a.csv") == run("export", saved, "--out", tmp_path / "a.geojson") == 0
    )
    assert "not longitude and latitude" in capsys.readouterr().err
    with open(tmp_path / "a.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert [row["name"] for row in rows[:5]] == ["'=SUM(A1)", *NAMES[1:], ""]
    assert [one["properties"]["name"] for one in features[:5]] == [*NAMES, None]
    places = [one["geometry"]["coordinates"] for one in features]
    assert np.array(places) == pytest.approx(engine.view().landmarks.positions, abs=1e-3)

    view = engine.view()
    unnamed = replace(view, landmarks=replace(view.landmarks, names=()))
    for name, shown in (("named", view), ("unnamed", unnamed), ("gone", replace(unnamed, gone=unnamed.landmarks))):
        draw_map(tmp_path / f"{name}.png", shown, None, [])
    assert len({(tmp_path / f"{name}.png").read_bytes() for name in ("named", "unnamed", "gone")}) == 3


def test_geojson_is_in_longitude_and_latitude_where_the_system_is_named(saved, tmp_path, capsys):
    """The central meridian of UTM zone 32 is 9 degrees east, and a northing of 0.9996 x 4,984,944.378 m is 45 north."""
    place = "500000", str(0.9996 * 4_984_944.378), "0"
    assert run("edit", saved, "--add", "--class", "mark", "--position", *place) == 0
    assert run("export", saved, "--out", tmp_path / "a.geojson", "--crs", "EPSG:32632") == 0
    mark = json.loads((tmp_path / "a.geojson").read_text())["features"][-1]
    assert mark["geometry"]["coordinates"] == pytest.approx([9.0, 45.0], abs=1e-7)
    assert "outside the area" in capsys.readouterr().err


def test_the_map_servers_files_have_each_object_where_it_stands(engine, saved, tmp_path):
    assert run("export", saved, "--out", tmp_path / "site.yaml") == 0
    entries = yaml.safe_load((tmp_path / "site.yaml").read_text())
    occupancy = 1.0 - imread(tmp_path / entries["image"])[::-1] / 255.0
    assert ((occupancy > entries["occupied_thresh"]) | (occupancy < entries["free_thresh"])).all()
    occupied = (np.argwhere(occupancy > 0.5)[:, ::-1] + 0.5) * entries["resolution"] + entries["origin"][:2]
    places = engine.view().landmarks.positions[:, :2]
    assert KDTree(occupied).query(places)[0].max() < 0.05 and KDTree(places).query(occupied)[0].max() < 1.0


def test_a_footprint_covers_every_cell_that_its_box_touches_and_few_more(engine):
    random = np.random.default_rng(0)
    box = described(
        np.array([1]),
        ("car",),
        np.array([[3.0, -2.0, 0.0]]),
        sizes=np.array([[4.0, 1.5, 1.0]]),
        headings=np.array([0.6]),
    )
    view = replace(engine.view(), landmarks=box)
    grid = grid_of(view, FootprintsConfig(classes=("c*",), resolution=0.1))
    inside = (random.uniform(-0.5, 0.5, (200_000, 3)) * box.sizes) @ about_z(np.array(0.6)).T + box.positions
    touched = np.unique(((inside[:, :2] - grid.origin) // grid.resolution).astype(int), axis=0)
    assert grid.occupied[touched[:, 1], touched[:, 0]].all() and grid.occupied.sum() < 1.03 * len(touched)
    assert not grid_of(view, FootprintsConfig(classes=("cone",))).occupied.any()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("export", "--out", "a.txt"), "must end in"),
        (("export", "--out", "a.csv", "--crs", "EPSG:32632"), "only to .geojson"),
        (("export", "--out", "a.geojson", "--crs", "EPSG:4326"), "not a projection in metres"),
        (("export", "--out", "a.geojson", "--crs", "nonsense"), "cannot be used"),
        (("export", "--out", "missing/a.csv"), "cannot write"),
        (("edit", "--id", "99999", "--pin"), "no landmark 99999"),
        (("edit", "--add", "--class", "door"), "a class and a position"),
    ],
)
def test_a_bad_request_is_refused_by_cause_and_writes_nothing(saved, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    before = saved.read_bytes()
    assert run(words[0], saved, *words[1:]) == 2 and cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [saved] and saved.read_bytes() == before


def test_replay_follows_the_map_frame_of_a_bag_or_says_that_it_does_not(tmp_path, capsys):
    corrections, map_from_world = localizer(SIM, "briefly wrong")

    def recording():
        remaining = iter(corrections)
        for entry in SIM.messages():
            if entry[0] == "/odom":
                yield (
                    "/tf",
                    "tf2_msgs/msg/TFMessage",
                    entry[2],
                    messages.transforms(entry[2], "map", "odom", next(remaining)),
                )
            yield entry

    write_recording(tmp_path / "bag", recording(), SIM.parameters, SIM.drive, SIM.objects, SIM.detection_truth, "mcap")
    words = (
        "replay",
        tmp_path / "bag",
        "--params",
        tmp_path / "bag/params.yaml",
        "--out",
        tmp_path / "out",
        "--no-output-bag",
    )
    assert run(*words) == 0 and "follow_map_frame: true" in capsys.readouterr().err
    assert run(*words, "-p", "follow_map_frame:=true") == 0 and "nother node" not in capsys.readouterr().err
    places = Engine.load(tmp_path / "out/map.cmap", configured(SIM)).view().landmarks.positions
    distances = KDTree(transform(map_from_world, SIM.objects.positions)).query(places)[0]
    assert np.sqrt(np.mean(distances**2)) < 0.1
