"""A saved map opens as it was, and says so where the parameters do not fit it."""

import numpy as np
import pytest
from engine_kit import configured, driven, feed, world

from constellation_merge_ros.arrays.geometry import about_z, assemble, lengths, transform
from constellation_merge_ros.cli import main
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import UserError
from constellation_merge_ros.joining import join_maps
from constellation_merge_ros.simulation.world import CLASSES
from constellation_merge_ros.views import Status

LAP = {"route": "lap", "size": 0.7, "laps": 1.3, "noise": "high", "planar": True, "world_seed": 0}
FIRST, SECOND = world(**LAP, seed=1), world(**LAP, seed=2, start_time=1.8e9)
UTM = assemble(about_z(np.array(2.0)), [691234.5, 5334567.8, 512.0])


def survey(path, survey_from_world, share=1.0):
    rows = np.flatnonzero(np.random.default_rng(0).random(len(FIRST.objects.positions)) < share)
    points = transform(survey_from_world, FIRST.objects.positions[rows])
    lines = [
        f"{CLASSES[kind]},{x},{y},{z}" for kind, (x, y, z) in zip(FIRST.objects.classes[rows], points, strict=True)
    ]
    path.write_text("\n".join(["class,x,y,z", *lines]))
    return str(path)


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    driven(FIRST).save(folder / "plain")
    driven(FIRST, landmarks_file=survey(folder / "utm.csv", UTM)).save(folder / "surveyed")
    return folder


@pytest.mark.parametrize("planar", [True, False])
def test_a_map_opens_where_it_was_saved_whatever_the_parameters(tmp_path, planar):
    sim = world(**LAP | {"planar": planar})
    saved = driven(sim)
    saved.save(tmp_path / "map")
    before = saved.view()
    odd = {"planar": not planar, "detections.max_range": 3.0, "odometry.turn_sigma": 0.5, "detections.range_sigma": 2.0}
    for values in ({}, odd):
        engine = Engine.load(tmp_path / "map", Config().updated(values))
        engine.save(tmp_path / "map")
        assert engine.view().landmarks.positions == pytest.approx(before.landmarks.positions, abs=0.005)
        assert engine.view().path == pytest.approx(before.path, abs=0.005)


def test_a_planar_map_stays_flat_beside_the_run_of_a_robot_that_is_not(maps, tmp_path):
    loose = configured(SECOND, planar=False, learning__fixed=["planar"])
    before = Engine.load(maps / "plain", configured(FIRST)).view()
    extended = feed(Engine.load(maps / "plain", loose), SECOND.records())
    feed(Engine(loose), SECOND.records()).save(tmp_path / "other")
    for engine in (extended, join_maps([maps / "plain", tmp_path / "other"], Config())[0]):
        heights = engine.view().path[: len(before.path), 2, 3]
        assert engine.progress().landmarks < 1.2 * before.progress.landmarks
        assert heights == pytest.approx(before.path[:, 2, 3], abs=0.02)


@pytest.mark.parametrize("finish", [False, True])
def test_a_proposal_can_be_accepted_after_saving_and_loading(tmp_path, finish):
    engine = driven(FIRST, finish=finish, merging__mode="propose")
    engine.save(tmp_path / "map")
    proposals = {one.id: one for one in engine.view().hypotheses if one.status is Status.PROPOSED}
    loaded = Engine.load(tmp_path / "map", engine.config)
    listed = {one.id: one.pairs.tolist() for one in loaded.view().hypotheses if one.status is Status.PROPOSED}
    assert listed == {number: one.pairs.tolist() for number, one in proposals.items()}
    best = max(proposals.values(), key=lambda one: len(one.pairs))
    assert loaded.accept(best.id).status is Status.ACCEPTED
    assert loaded.progress().landmarks == engine.progress().landmarks - len(best.pairs)
    assert not Engine.load(tmp_path / "map", engine.config.updated({"localization_only": True})).view().hypotheses


@pytest.mark.parametrize(("first", "then"), [("off", "merge"), ("merge", "off"), ("propose", "merge")])
def test_a_mode_that_is_set_while_running_works_as_if_started_so(first, then):
    sim = world(route="lap", laps=2.2, size=0.6, missed=0.6, speed=4.0)
    records, switched = list(sim.records()), Engine(configured(sim, merging__mode=first))
    feed(switched, records[:4], finish=False).reconfigure(configured(sim, merging__mode=then))
    one, other = feed(switched, records[4:]).view(), driven(sim, merging__mode=then).view()
    assert one.landmarks.ids.tolist() == other.landmarks.ids.tolist()
    assert one.landmarks.detections.tolist() == other.landmarks.detections.tolist()


def test_only_localising_in_a_survey_needs_a_map_that_was_made_with_it(maps):
    config = configured(SECOND, landmarks_file=str(maps / "utm.csv"), localization_only=True)
    with pytest.raises(UserError, match="made without a survey.*landmarks_file.*localization_only"):
        Engine.load(maps / "plain", config)
    progress = feed(Engine.load(maps / "surveyed", config), SECOND.records()).progress()
    assert progress.localized and not progress.findings


@pytest.mark.parametrize("only", [False, True])
@pytest.mark.parametrize("frame", [np.eye(4), assemble(np.eye(3), [2.0, 0.0, 0.0]) @ UTM], ids=["far", "near"])
def test_a_surveyed_map_keeps_its_frame_against_another_survey_and_says_so(maps, tmp_path, frame, only):
    config = configured(SECOND, landmarks_file=survey(tmp_path / "site.csv", frame), localization_only=only)
    engine = feed(Engine.load(maps / "surveyed", config, keep_history=True), SECOND.records())
    (fault,) = engine.progress().findings
    assert fault.code == "survey_frame" and "The map's frame holds" in fault.text
    errors = engine.trajectory()[1][:, :3, 3] - transform(UTM, SECOND.drive.world_from_base[:, :3, 3])
    assert engine.progress().localized and np.median(lengths(errors)) < 0.3


def test_a_part_of_the_same_survey_is_no_other_frame(maps, tmp_path):
    config = configured(SECOND, landmarks_file=survey(tmp_path / "site.csv", UTM, share=0.3))
    assert not Engine.load(maps / "surveyed", config).progress().findings


def test_replay_does_not_claim_a_survey_that_it_left_unused(maps, tmp_path, capsys):
    SECOND.write(tmp_path / "bag")
    words = ["replay", tmp_path / "bag", "--out", tmp_path / "out", "--map", maps / "surveyed", "--no-output-bag"]
    assert main([*map(str, words), "-p", f"landmarks_file:={survey(tmp_path / 'site.csv', np.eye(4))}"]) == 0
    printed = capsys.readouterr()
    assert "Localised in the saved map" in printed.out and "The map's frame holds" in printed.err
