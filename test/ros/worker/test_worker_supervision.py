"""The queue, the checkpoints and real worker processes. None of it needs ROS."""

import os
import shutil
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Break, Odometry, Scan
from constellation_merge_ros.ros.worker import backlog, checkpoints
from constellation_merge_ros.ros.worker.protocol import Reply, Request
from constellation_merge_ros.ros.worker.supervisor import Supervisor
from constellation_merge_ros.simulation import Scenario, simulate


@pytest.fixture(scope="module")
def records():
    return list(simulate(Scenario(route="lap", speed=3.0)).records())


@pytest.fixture
def supervisor():
    replies, replied = [], threading.Condition()

    def report(reply, _):
        with replied:
            replies.append(reply)
            replied.notify_all()

    supervisor = Supervisor(Config(), report, print)
    supervisor.replies, supervisor.replied = replies, replied
    supervisor.start()
    yield supervisor
    supervisor.close()


def fed(supervisor, records):
    """The progress once the worker has taken these."""
    assert all(map(supervisor.backlog.put, records))
    while "worker ended" in supervisor.ask(Request("undo", hypothesis_id=-1)).result(60):
        pass
    return supervisor.replies[-1].progress


def journalled(supervisor):
    return sum(map(len, supervisor.checkpoints.batches()))


def test_a_full_backlog_thins_odometry_and_keeps_its_ends_and_breaks(monkeypatch):
    monkeypatch.setattr(backlog, "MAX_ODOMETRY", 20)
    queue = backlog.Backlog()
    for stamp_ns in range(500):
        assert queue.put(Odometry(stamp_ns, np.eye(4), Break.JUMP if stamp_ns == 250 else Break.NONE))
    kept = [sample.stamp_ns for sample in queue.take(0.0)]
    assert len(kept) <= 21 and kept == sorted(kept) and {249, 250, 499} <= set(kept) and not len(queue)


def test_a_batch_is_bounded_by_its_scans_and_by_its_items(records):
    queue, scan = backlog.Backlog(), next(record for record in records if isinstance(record, Scan))
    items = [scan] * 15 + [Odometry(stamp_ns, np.eye(4)) for stamp_ns in range(120)]
    assert all(map(queue.put, items))
    batches = [queue.take(0.0) for _ in range(3)]
    assert list(map(len, batches)) == [12, 100, 23]
    assert all(taken is given for taken, given in zip(sum(batches, []), items, strict=True))


def test_a_full_backlog_refuses_scans_until_there_is_room(monkeypatch, records):
    monkeypatch.setattr(backlog, "MAX_SCANS", 3)
    queue, scan = backlog.Backlog(), next(record for record in records if isinstance(record, Scan))
    assert [queue.put(item) for item in (scan, scan, Request("reset"), scan, scan)] == [True] * 4 + [False]
    assert [len(queue.take(0.0)) for _ in range(4)] == [2, 1, 1, 0]
    assert queue.put(scan)


def test_the_journal_is_bounded_when_no_checkpoint_can_be_written(monkeypatch, records):
    monkeypatch.setattr(checkpoints, "MAX_BYTES", 20_000)
    notes, reply = checkpoints.Checkpoints(Config()), Reply(Engine(Config()).progress(), checkpoint_failure="disk full")
    for record in records:
        notes.note([record], reply)
    notes.close()
    assert 0 < len(list(notes.batches())) < len(records) / 4 and notes.failure == "disk full"


@pytest.mark.parametrize("deleted", [False, True])
def test_recovery_from_a_checkpoint_gives_the_unbroken_result(monkeypatch, supervisor, records, deleted):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_ITEMS", 100)
    engine = Engine(Config())
    for record in records:
        engine.add(record)
    fed(supervisor, records[:333])
    assert journalled(supervisor) < 150
    with supervisor.replied:  # a checkpoint that is still due is written in the next idle moment
        assert supervisor.replied.wait_for(lambda: journalled(supervisor) < 100, 60)
    assert supervisor.checkpoints.start.checkpoint.exists()
    assert len(list(supervisor.checkpoints.start.checkpoint.parent.iterdir())) == 1
    if deleted:
        shutil.rmtree(supervisor.checkpoints.start.checkpoint.parent)
    os.kill(supervisor.worker.pid, signal.SIGKILL)
    found, wanted = fed(supervisor, records[333:]), engine.progress()
    assert supervisor.restarts == 1 and not supervisor.checkpoints.failure
    assert (found.keyframes, found.landmarks, found.merges) == (wanted.keyframes, wanted.landmarks, wanted.merges)
    assert found.map_from_odom == pytest.approx(wanted.map_from_odom, abs=0.05)


def test_detections_that_crash_every_worker_are_skipped(supervisor, records):
    row = next(row for row in range(100, len(records)) if isinstance(records[row], Scan) and records[row].labels)
    progress = fed(supervisor, [*records[:row], replace(records[row], base_from_sensor=None), *records[row + 1 :]])
    assert supervisor.restarts == 2 and supervisor.suspect_detections > 0
    assert progress.stamp_ns == records[-1].stamp_ns and progress.constellation_merges > 0
