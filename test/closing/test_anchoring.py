"""The robot finds itself among surveyed objects, and maps in their frame."""

import json

import numpy as np
import pytest
from engine_kit import configured, driven, feed, world

from constellation_merge_ros.arrays.geometry import about_z, assemble, lengths, transform
from constellation_merge_ros.cli import main
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import UserError
from constellation_merge_ros.outputs.files import write_landmarks
from constellation_merge_ros.simulation.world import CLASSES

LAP = {"route": "lap", "size": 0.7, "laps": 1.2, "noise": "high"}
UTM_FROM_WORLD = assemble(about_z(np.array(2.0)), [691234.5, 5334567.8, 512.0])


def survey_of(sim, path, share=1.0, change=lambda points: points):
    rows = np.flatnonzero(np.random.default_rng(0).random(len(sim.objects.positions)) < share)
    points = change(transform(UTM_FROM_WORLD, sim.objects.positions[rows]))
    lines = [
        f"{CLASSES[sim.objects.classes[row]]},{x:.4f},{y:.4f},{z:.4f}"
        for row, (x, y, z) in zip(rows, points, strict=True)
    ]
    path.write_text("\n".join(["class,x,y,z", *lines]))
    return str(path)


def errors(sim, positions):
    return positions - transform(UTM_FROM_WORLD, sim.drive.world_from_base[:, :3, 3])


def rms(sim, engine, axes=3):
    return np.sqrt((errors(sim, engine.trajectory()[1][:, :3, 3])[:, :axes] ** 2).sum(axis=1).mean())


@pytest.mark.parametrize(("fields", "share"), [({"planar": True}, 1.0), ({}, 1.0), ({"noise": "low"}, 0.4)])
def test_poses_come_out_in_utm_and_new_objects_are_mapped(fields, share, tmp_path):
    sim = world(**LAP | fields)
    engine = driven(sim, landmarks_file=survey_of(sim, tmp_path / "site.csv", share))
    assert engine.progress().localized and rms(sim, engine) < 0.35 and rms(sim, driven(sim)) > 1e6
    places = transform(UTM_FROM_WORLD, sim.objects.positions)
    assert np.median(lengths(engine.view().landmarks.positions[:, None] - places).min(axis=1)) < 0.25
    assert engine.progress().landmarks > 0.8 * driven(sim).progress().landmarks


def test_a_plan_without_heights_serves(tmp_path):
    sim = world(**LAP, planar=True)
    engine = driven(sim, landmarks_file=survey_of(sim, tmp_path / "site.csv", change=lambda points: points * [1, 1, 0]))
    assert engine.progress().localized and rms(sim, engine, axes=2) < 0.3


def test_objects_that_were_moved_since_the_survey_bend_nothing(tmp_path):
    def moved(points):
        return points + np.outer(np.arange(len(points)) % 5 == 0, [1.5, 1.0, 0.0])

    sim = world(**LAP, planar=True)
    assert rms(sim, driven(sim, landmarks_file=survey_of(sim, tmp_path / "site.csv", change=moved))) < 0.3


@pytest.mark.parametrize("other", [{"seed": 1}, {"seed": 2, "density": 0.15}], ids=str)
def test_the_robot_is_not_found_on_another_site(other, tmp_path):
    site = survey_of(world(**LAP | other, planar=True), tmp_path / "site.csv")
    assert not driven(world(**LAP, planar=True), landmarks_file=site).progress().localized


def test_nor_in_a_regular_grid_until_a_hint_tells_where(tmp_path):
    sim = world(**LAP | {"noise": "low", "laps": 0.2}, planar=True, repeated="grid")
    config = configured(sim, landmarks_file=survey_of(sim, tmp_path / "site.csv"))
    assert not feed(Engine(config), sim.records()).progress().localized
    engine = Engine(config, keep_history=True)
    engine.hint(UTM_FROM_WORLD @ sim.drive.world_from_base[0], 0.1, 0.05)
    assert feed(engine, sim.records()).progress().localized and rms(sim, engine) < 0.2


def test_a_saved_map_and_our_own_landmarks_keep_the_frame(tmp_path):
    first, second = (world(**LAP, planar=True, seed=seed, world_seed=0, start_time=1e9 * seed) for seed in (1, 2))
    engine = driven(first, landmarks_file=survey_of(first, tmp_path / "site.csv"))
    engine.save(tmp_path / "map")
    write_landmarks(tmp_path / "ours.csv", engine.view().landmarks)
    loaded = feed(Engine.load(tmp_path / "map", configured(second), keep_history=True), second.records())
    assert loaded.progress().localized and rms(second, loaded) < 0.35
    assert rms(second, driven(second, landmarks_file=str(tmp_path / "ours.csv"))) < 0.35


def test_replay_writes_its_files_in_the_surveys_frame(tmp_path, capsys):
    sim = world(**LAP | {"laps": 0.4}, planar=True)
    sim.write(tmp_path / "bag")
    words = ["replay", str(tmp_path / "bag"), "--out", str(tmp_path / "out"), "-p"]
    assert main([*words, f"landmarks_file:={survey_of(sim, tmp_path / 'site.csv')}"]) == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["localized"] and not capsys.readouterr().err
    assert np.abs(errors(sim, np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4])).max() < 0.7
    (tmp_path / "site.csv").write_text("class,x,y,z\nlamp,1,2,3\nlamp,1,north,3\n")
    assert main([*words, f"landmarks_file:={tmp_path / 'site.csv'}"]) == 2
    assert "line 3" in capsys.readouterr().err
    with pytest.raises(UserError, match="line 3"):
        Engine(configured(sim, landmarks_file=str(tmp_path / "site.csv")))
