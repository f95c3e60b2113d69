"""The ids of hypotheses from one worker to the next, and what keeping them costs. None of it needs ROS."""

from dataclasses import replace

import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.ros.worker.checkpoints import Checkpoints
from constellation_merge_ros.ros.worker.protocol import Batch, Request, Viewers
from constellation_merge_ros.ros.worker.server import Worker
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.views import Status


@pytest.fixture(scope="module")
def records():
    return list(simulate(Scenario(route="lap", speed=3.0)).records())


class Node:
    """Does with a worker what the supervisor does, in this process."""

    def __init__(self, folder, mode, writable=True, **parameters):
        self.folder, self.writable = folder, writable
        self.notes = Checkpoints(Config().updated({"merging.mode": mode} | parameters))
        self.worker = Worker(self.notes.start)

    def do(self, *items):
        path = self.notes.checkpoint_path(forced=True) if self.writable else self.folder
        forced = bool(items) and isinstance(items[0], Request)
        reply = self.worker.reply(Batch(list(items), Viewers(), path if forced else None, path))
        self.notes.note([] if reply.refusal else list(items), reply)
        return reply

    def lose_worker(self):
        self.worker = Worker(self.notes.restored_start())
        assert not any(self.worker.reply(Batch(items)).refusal for items in self.notes.batches())
        return self.do()

    def saved(self):
        assert not self.worker.reply(Batch([Request("save", path=self.folder / "map.cmap")])).refusal
        return Engine.load(self.folder / "map.cmap", Config())


@pytest.fixture
def node(tmp_path):
    nodes = []
    yield lambda *arguments, **options: nodes.append(Node(tmp_path, *arguments, **options)) or nodes[-1]
    for one in nodes:
        one.notes.close()


def test_merges_cost_no_checkpoint_and_those_since_the_last_get_new_ids(node, records):
    node = node("merge")
    assert not node.do(*records).restart
    before = {one.id for one in node.saved().decisions()}
    node.lose_worker()
    after = {one.id for one in node.saved().decisions()}
    assert min(after) > max(before)
    assert "lost with a worker" in node.do(Request("undo", max(before))).refusal
    assert not node.do(Request("undo", max(after))).refusal
    node.lose_worker()
    assert "lost with a worker" in node.do(Request("undo", max(before))).refusal
    node.do(Request("reset"))
    assert "there is no hypothesis" in node.do(Request("undo", max(before))).refusal


def test_proposals_cost_a_checkpoint_only_when_they_are_published_and_have_changed(node, records):
    node = node("propose", publish_period=60.0)
    assert node.do().payloads
    held = node.do(*records)
    assert not held.payloads and not held.restart
    shown, again = (node.worker.reply(Batch([], Viewers(True, n), spare=node.folder / "spare")) for n in (1, 2))
    assert shown.payloads and shown.restart
    assert again.payloads and not again.restart


@pytest.mark.parametrize("first", [[], [Request("reset")]])
def test_without_checkpoints_a_decision_is_repeated_on_the_same_pairs(node, records, first):
    node = node("propose", writable=False)
    if first:
        node.do(*first)
    node.do(*records)
    assert node.notes.failure
    proposed = [one for one in node.saved().view().hypotheses if one.status is Status.PROPOSED]
    best = max(proposed, key=lambda one: len(one.pairs))
    assert not node.do(Request("accept", best.id)).refusal
    node.lose_worker()
    (merge,) = node.saved().decisions()
    assert merge.pairs.tolist() == best.pairs.tolist() and merge.id > max(one.id for one in proposed)
    other = replace(Request("undo", best.id), replayed=True, pairs=frozenset({(1, 0)}))
    assert "lost with a worker" in node.do(other).refusal
