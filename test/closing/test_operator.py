"""Proposing, accepting, rejecting and undoing."""

import numpy as np
import pytest
from engine_kit import configured, driven, feed, scored, world

from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import MergeError
from constellation_merge_ros.merging.stretch import Assessment
from constellation_merge_ros.views import Status

SIM = world(route="lap", noise="high", laps=1.5)


def proposals(engine):
    return [one for one in engine.view().hypotheses if one.status is Status.PROPOSED and len(one.pairs) > 2]


def until_proposed():
    engine, records = Engine(configured(SIM, merging__mode="propose"), keep_history=True), SIM.records()
    for number, record in enumerate(records):
        engine.add(record)
        if number % 15 == 0 and proposals(engine):
            return engine, records
    raise AssertionError("nothing was proposed")


def test_proposing_changes_nothing_until_an_operator_accepts():
    engine = driven(SIM, merging__mode="propose")
    before, proposal = engine.progress(), max(proposals(engine), key=lambda one: one.evidence)
    assert before.merges == 0
    assert engine.accept(proposal.id).status is Status.ACCEPTED
    assert engine.progress().landmarks == before.landmarks - len(proposal.pairs)
    assert scored(SIM, engine).wrong_merges == 0
    with pytest.raises(MergeError, match="already merged"):
        engine.accept(proposal.id)
    with pytest.raises(MergeError, match="undo it instead"):
        engine.reject(proposal.id)


def test_a_rejected_hypothesis_does_not_come_back():
    engine, rest = until_proposed()
    rejected = engine.reject(proposals(engine)[0].id)
    engine.reconfigure(configured(SIM))
    feed(engine, rest)
    landmark_of = dict(engine.associations()[:, 2:].tolist())
    assert rejected.status is Status.REJECTED
    assert all(landmark_of[one] != landmark_of[other] for one, other in rejected.pairs)


def test_undoing_a_forced_wrong_merge_gives_the_earlier_estimate():
    engine = driven(SIM)
    before = engine.view()
    ids = before.landmarks.ids
    wrong = Assessment(np.column_stack([ids[25:29], ids[:4]]), np.eye(4), 0.0, False, "forced")
    number = engine._slam.hypotheses.enter(wrong, before.progress.keyframes - 1, Status.WAITING).id
    engine.accept(number)
    assert len(engine.view().landmarks.ids) == len(ids) - 4
    assert np.abs(engine.view().path - before.path).max() > 1.0
    assert engine.undo(number).status is Status.UNDONE
    after = engine.view()
    assert after.landmarks.ids.tolist() == ids.tolist()
    assert after.landmarks.positions == pytest.approx(before.landmarks.positions, abs=0.03)
    assert after.path == pytest.approx(before.path, abs=0.03)
    with pytest.raises(MergeError, match="not merged"):
        engine.undo(number)


def test_undoing_a_closure_takes_along_the_merges_that_rested_on_it():
    engine = driven(SIM)
    merges = engine.decisions()
    closure = next(place for place, one in enumerate(merges) if len(one.pairs) > 2)
    engine.undo(merges[closure].id)
    assert len(merges) > closure + 10 and len(engine.decisions()) <= closure + 2
    assert scored(SIM, engine).duplicates_removed < 0.2


def test_an_unknown_hypothesis_is_refused():
    engine = Engine(configured(SIM))
    for action in (engine.accept, engine.reject, engine.undo):
        with pytest.raises(MergeError, match="no hypothesis 7"):
            action(7)
