"""Arithmetic that fails leaves the map whole, and is reported."""

import json

import numpy as np
import pytest
from engine_kit import configured, driven, feed, scored, world

from constellation_merge_ros.arrays.solver import gtsam
from constellation_merge_ros.cli import main
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import MergeError
from constellation_merge_ros.views import Status

SIM = world(route="lap", noise="high", laps=1.5)


def break_numpy(monkeypatch, times=1):
    """The next few Cholesky factorisations fail."""
    cholesky, left = np.linalg.cholesky, [times]

    def failing(matrices):
        left[0] -= 1
        if left[0] >= 0:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return cholesky(matrices)

    monkeypatch.setattr(np.linalg, "cholesky", failing)


def break_gtsam(monkeypatch, when=lambda: True):
    update = gtsam.ISAM2.update

    def failing(*arguments):
        if when():
            raise RuntimeError("Indeterminant linear system")
        return update(*arguments)

    monkeypatch.setattr(gtsam.ISAM2, "update", failing)


def assert_same_map(one, other):
    assert one.landmarks.ids.tolist() == other.landmarks.ids.tolist()
    assert one.landmarks.merged_ids == other.landmarks.merged_ids
    assert one.landmarks.positions == pytest.approx(other.landmarks.positions, abs=0.01)
    assert one.path == pytest.approx(other.path, abs=0.01)


def test_a_merge_that_fails_half_way_changes_nothing_and_can_be_tried_again(monkeypatch):
    engine = driven(SIM, merging__mode="propose")
    before = engine.view()
    proposal = max((one for one in before.hypotheses if one.status is Status.PROPOSED), key=lambda one: len(one.pairs))
    break_numpy(monkeypatch)
    with pytest.raises(MergeError, match="the map is unchanged"):
        engine.accept(proposal.id)
    after = engine.view()
    assert_same_map(after, before)
    assert after.progress.recoveries == 1 and not engine.decisions()
    assert {one.id: one.status for one in after.hypotheses} == {one.id: one.status for one in before.hypotheses}
    assert engine.accept(proposal.id).status is Status.ACCEPTED


def test_an_undo_that_fails_half_way_changes_nothing(monkeypatch):
    engine = driven(SIM)
    before, closure = engine.view(), next(one for one in engine.decisions() if len(one.pairs) > 2)
    break_numpy(monkeypatch)
    with pytest.raises(MergeError, match="the map is unchanged"):
        engine.undo(closure.id)
    assert_same_map(engine.view(), before)
    assert engine.progress().recoveries == 1 and engine.undo(closure.id).status is Status.UNDONE


def test_factorisations_that_fail_at_any_moment_are_counted_and_the_loop_still_closes(monkeypatch):
    engine = Engine(configured(SIM), keep_history=True)
    for number, record in enumerate(SIM.records()):
        if number % 97 == 96:
            break_numpy(monkeypatch)
        engine.add(record)
    monkeypatch.undo()
    engine.finish()
    figures = scored(SIM, engine)
    assert engine.progress().recoveries >= 5 and not engine.progress().findings
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.9


def test_a_fold_that_fails_forgets_nothing(monkeypatch):
    sim = world(route="lap", size=0.5, planar=True, density=0.06, speed=4.0, laps=12)
    engine, records, keyframes = Engine(configured(sim), keep_history=True), sim.records(), 0
    break_gtsam(monkeypatch, when=lambda: engine.progress().keyframes < keyframes)
    while not (progress := engine.progress()).recoveries:
        keyframes = progress.keyframes
        engine.add(next(records))
    assert not progress.forgotten_keyframes and progress.keyframes >= keyframes and progress.recoveries == 1
    monkeypatch.undo()
    figures = scored(sim, feed(engine, records))
    assert engine.progress().forgotten_keyframes and figures.trajectory_error < 0.06 and not figures.wrong_merges


def test_a_map_that_cannot_be_solved_is_kept_and_reported_until_it_can(monkeypatch, tmp_path):
    records = list(SIM.records())
    engine = feed(Engine(configured(SIM), keep_history=True), records[:400], finish=False)
    before = engine.view()
    break_gtsam(monkeypatch)
    view = feed(engine, records[400:500], finish=False).view()
    assert [fault.code for fault in view.progress.findings] == ["diverged"] and not view.progress.localized
    assert view.path[: len(before.path)] == pytest.approx(before.path, abs=0.05)
    engine.save(tmp_path / "map.cmap")
    assert len(Engine.load(tmp_path / "map.cmap", configured(SIM)).view().path) == len(view.path)
    monkeypatch.undo()
    progress = feed(engine, records[500:]).progress()
    assert progress.localized and not progress.findings and scored(SIM, engine).duplicates_removed > 0.9


def test_a_replay_that_diverges_writes_what_it_has_and_says_so(monkeypatch, tmp_path, capsys):
    world(route="lap", laps=0.4).write(tmp_path / "bag")
    updates = iter(range(10**6))
    break_gtsam(monkeypatch, when=lambda: next(updates) > 8)
    assert main(["replay", str(tmp_path / "bag"), "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert "diverged" in [fault["code"] for fault in summary["findings"]] and "diverged" in capsys.readouterr().err
    assert summary["landmarks"] > 5 and np.isfinite(np.loadtxt(tmp_path / "out/trajectory.tum")).all()


def test_a_merge_on_which_the_solver_diverges_is_taken_back_and_reported(monkeypatch):
    engine = driven(SIM, merging__mode="propose")
    before = engine.view()
    break_gtsam(monkeypatch, when=lambda: engine.decisions())
    with pytest.raises(MergeError, match="the map is unchanged"):
        engine.accept(max(before.hypotheses, key=lambda one: len(one.pairs)).id)
    assert_same_map(engine.view(), before)
    (fault,) = engine.progress().findings
    assert fault.code == "diverged" and "taken back" in fault.text and engine.progress().localized
