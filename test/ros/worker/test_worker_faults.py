"""Real workers that hang or are slow, a supervisor that raises, and a node that is killed. None of it needs ROS."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import SetupError
from constellation_merge_ros.records import Scan
from constellation_merge_ros.ros.worker import checkpoints
from constellation_merge_ros.ros.worker.protocol import Request
from constellation_merge_ros.ros.worker.supervisor import Supervisor
from constellation_merge_ros.simulation import Scenario, simulate

PATIENCE_S = 120.0

# Python runs this as each worker starts. A file beside it, or the name of a map, tells the worker how to misbehave.
MISCHIEF = """
import os, pathlib, signal, sys, time
here = pathlib.Path(__file__).parent
if (here / "stop_once").exists():
    (here / "stop_once").unlink()
    os.kill(os.getpid(), signal.SIGSTOP)
if (here / "stop_always").exists():
    os.kill(os.getpid(), signal.SIGSTOP)
if (here / "exit_always").exists():
    os._exit(3)
def opening(event, arguments):
    if event == "open" and str(arguments[0]).endswith("slow.cmap"):
        time.sleep(float((here / "seconds").read_text()))
    if event == "open" and str(arguments[0]).endswith("loop.cmap") and not (here / "looping").exists():
        (here / "looping").touch()
        while True:
            pass
sys.addaudithook(opening)
"""


@pytest.fixture(scope="module")
def records():
    return list(simulate(Scenario(route="lap", speed=3.0, part=(0.0, 0.4))).records())


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(MISCHIEF)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


@pytest.fixture
def supervise():
    with ExitStack() as stack:

        def started(timeout_s=60.0, report=lambda: None, start_timeout_s=60.0):
            """The first worker has a limit of its own, as starting takes long on a busy machine."""

            def note(reply, _):
                report()
                supervisor.progress = reply.progress

            warnings = []
            supervisor = Supervisor(Config().updated({"worker_timeout": start_timeout_s}), note, warnings.append)
            stack.callback(supervisor.close)
            supervisor.warnings = warnings
            supervisor.start()
            supervisor.patience.timeout_s = timeout_s
            return supervisor

        yield started


def wait(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def answer(supervisor, action="undo", **fields):
    """By default to a request that changes nothing, and that a working engine refuses with "no hypothesis"."""
    return supervisor.ask(Request(action, **{"hypothesis_id": -1} | fields)).result(PATIENCE_S)


def feed(supervisor, records):
    assert all(map(supervisor.backlog.put, records))
    wait(lambda: "no hypothesis" in answer(supervisor))


def assert_unbroken(supervisor, records):
    engine = Engine(Config())
    for record in records:
        engine.add(record)
    found, wanted = supervisor.progress, engine.progress()
    assert (found.keyframes, found.landmarks, found.stamp_ns) == (wanted.keyframes, wanted.landmarks, wanted.stamp_ns)


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_a_stopped_worker_is_replaced_and_so_is_a_successor_that_stops_as_it_starts(supervise, records, tmp_path):
    supervisor = supervise(1.0)
    feed(supervisor, records[:100])
    (tmp_path / "stop_once").touch()
    os.kill(stopped := supervisor.worker.pid, signal.SIGSTOP)
    feed(supervisor, records[100:])
    assert not alive(stopped) and supervisor.restarts >= 2 and not supervisor.suspect_detections
    assert any("hung" in text and "worker_timeout" in text for text in supervisor.warnings)
    assert_unbroken(supervisor, records)


def test_a_worker_that_stops_reading_cannot_block_the_node_on_a_full_pipe(temporary, records):
    pids, scan = [], next(record for record in records if isinstance(record, Scan))

    def report(*_):
        if not pids:  # Between two batches, so that the next is the large one.
            pids.append(supervisor.worker.pid)
            os.kill(pids[0], signal.SIGSTOP)

    supervisor = Supervisor(Config(), report, print)
    supervisor.backlog.put(replace(scan, sensor="x" * (8 << 20)))
    try:
        supervisor.start()
        supervisor.patience.timeout_s = 1.0
        wait(lambda: "no hypothesis" in answer(supervisor))
        assert not alive(pids[0]) and supervisor.worker.pid != pids[0]
    finally:
        supervisor.close()


def test_a_call_in_which_the_worker_loops_is_carried_out_by_the_next(supervise, tmp_path):
    Engine(Config()).save(tmp_path / "loop.cmap")
    supervisor = supervise(1.0)
    looping = supervisor.worker.pid
    assert answer(supervisor, "load", path=tmp_path / "loop.cmap") == ""
    assert (tmp_path / "looping").exists() and not alive(looping)


def test_a_slow_worker_is_given_more_time_and_is_then_left_alone(supervise, tmp_path):
    Engine(Config()).save(tmp_path / "slow.cmap")
    supervisor = supervise(1.0)
    (tmp_path / "seconds").write_text(str(supervisor.patience.limit_s + 0.5))
    before = supervisor.restarts
    assert answer(supervisor, "load", path=tmp_path / "slow.cmap") == ""
    restarts = supervisor.restarts
    assert answer(supervisor, "load", path=tmp_path / "slow.cmap") == ""
    assert supervisor.restarts == restarts > before


def test_a_first_worker_that_hangs_as_it_starts_is_replaced(supervise, tmp_path):
    (tmp_path / "stop_once").touch()
    supervisor = supervise(start_timeout_s=3.0)
    assert "no hypothesis" in answer(supervisor) and supervisor.restarts >= 1


def test_starting_fails_when_every_worker_hangs(supervise, tmp_path):
    (tmp_path / "stop_always").touch()
    with pytest.raises(SetupError, match="did not start.*worker_timeout"):
        supervise(start_timeout_s=0.2)


def test_calls_are_refused_while_no_worker_can_be_started_and_are_not_carried_out_later(supervise, records, tmp_path):
    supervisor = supervise()
    feed(supervisor, records)
    (tmp_path / "exit_always").touch()
    os.kill(supervisor.worker.pid, signal.SIGKILL)
    wait(lambda: supervisor.recovering)
    assert "in a row" in answer(supervisor, "reset") and "in a row" in answer(supervisor, "reset")
    (tmp_path / "exit_always").unlink()
    feed(supervisor, [])
    assert_unbroken(supervisor, records)


def test_mapping_and_answers_go_on_while_reporting_raises(supervise, records):
    faults = []

    def report():
        if faults:
            raise faults[0]

    supervisor = supervise(report=report)
    faults.append(RuntimeError("cannot publish"))
    feed(supervisor, records)
    assert "cannot publish" in supervisor.fault
    assert sum("cannot publish" in text for text in supervisor.warnings) == 1
    faults.clear()
    feed(supervisor, [])
    assert not supervisor.fault and not supervisor.restarts
    assert_unbroken(supervisor, records)


def test_input_that_makes_the_supervisor_raise_is_skipped(supervise, records):
    row = next(row for row in range(50, len(records)) if isinstance(records[row], Scan) and records[row].labels)
    unsendable = replace(records[row], base_from_sensor=lambda: np.eye(4))
    supervisor = supervise()
    feed(supervisor, [*records[:row], unsendable, *records[row + 1 :]])
    assert supervisor.progress.stamp_ns == records[-1].stamp_ns and supervisor.suspect_detections > 0
    assert any("pickle" in text for text in supervisor.warnings)


def test_a_supervisor_that_cannot_go_on_says_so_and_refuses_every_call(supervise):
    faults = []

    def report():
        if faults:
            raise SystemExit("the end")

    supervisor = supervise(report=report)
    faults.append(True)
    for _ in range(20):
        assert "the end" in answer(supervisor)
    assert "the end" in supervisor.fault and any("the end" in text for text in supervisor.warnings)


def test_a_call_after_closing_is_refused(supervise):
    supervisor = supervise()
    supervisor.close()
    assert "shutting down" in answer(supervisor)


# What the node does with its worker. It takes requests from its arguments, and then waits to be killed.
NODE = """
import sys
from pathlib import Path
from constellation_merge_ros.config import Config
from constellation_merge_ros.ros.worker import checkpoints
from constellation_merge_ros.ros.worker.protocol import Request
from constellation_merge_ros.ros.worker.supervisor import Supervisor
from constellation_merge_ros.simulation import Scenario, simulate
checkpoints.CHECKPOINT_ITEMS = 50
supervisor = Supervisor(Config(), lambda *_: None, lambda _: None)
supervisor.start()
for action, _, path in (word.partition("=") for word in sys.argv[1:]):
    if action == "drive":
        for record in simulate(Scenario(route="lap", speed=3.0, part=(0.0, 0.4))).records():
            supervisor.backlog.put(record)
        supervisor.ask(Request("undo", -1)).result()
    elif path.endswith("loop.cmap"):
        supervisor.ask(Request(action, path=Path(path)))
    else:
        assert not supervisor.ask(Request(action, path=Path(path))).result()
print(supervisor.worker.pid, flush=True)
sys.stdin.readline()
"""


@pytest.fixture
def node():
    """Starts one, and returns its process and its worker's pid."""
    with ExitStack() as stack:

        def started(*words):
            command = [sys.executable, "-c", NODE, *words]
            process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            worker = int(process.stdout.readline())
            stack.callback(lambda: alive(worker) and os.kill(worker, signal.SIGKILL))
            return process, worker

        yield started


def kill(process, worker):
    process.kill()
    process.wait()
    wait(lambda: not alive(worker))


@pytest.mark.parametrize("state", ["stopped", "looping"])
def test_a_worker_does_not_outlive_a_killed_node(node, tmp_path, state):
    Engine(Config()).save(tmp_path / "loop.cmap")
    if state == "looping":
        process, worker = node(f"load={tmp_path / 'loop.cmap'}")
        wait((tmp_path / "looping").exists)
    else:
        process, worker = node()
        os.kill(worker, signal.SIGSTOP)
    assert alive(worker)
    kill(process, worker)


def test_the_next_node_clears_a_killed_ones_checkpoints_and_keeps_its_unsaved_map(node, supervise, temporary):
    process, worker = node("drive")
    (left,) = temporary.iterdir()
    supervise().close()
    assert list(temporary.iterdir()) == [left] and list(left.rglob("*.cmap")), "its node is alive"
    kill(process, worker)
    supervisor = supervise()
    supervisor.close()
    (kept,) = temporary.iterdir()
    assert Engine.load(kept, Config()).progress().keyframes > 10 and str(kept) in supervisor.warnings[0]
    supervise().close()
    assert list(temporary.iterdir()) == [kept]


@pytest.mark.parametrize("words", ["drive save={}", "drive save={} load={}", "drive reset"])
def test_a_checkpoint_that_holds_nothing_unsaved_is_cleared(node, supervise, temporary, tmp_path, words):
    kill(*node(*(word.format(tmp_path / "site.cmap") for word in words.split())))
    assert list(temporary.rglob("*.cmap"))
    supervise().close()
    assert not list(temporary.iterdir())


def test_a_node_whose_last_save_failed_keeps_its_checkpoint(supervise, records, temporary, monkeypatch):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_ITEMS", 50)
    supervisor = supervise()
    feed(supervisor, records)
    supervisor.close(keep_unsaved=True)
    (kept,) = temporary.iterdir()
    assert Engine.load(kept, Config()).progress().keyframes > 10 and str(kept) in supervisor.warnings[-1]
