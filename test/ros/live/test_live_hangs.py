"""The real node with a worker that hangs, and after it was killed itself."""

import os
import signal

from diagnostic_msgs.msg import DiagnosticStatus
from live_rig import PATIENCE_S, alive
from live_worlds import assert_same_map, clean_map, lap

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine


def test_a_stopped_worker_is_replaced_and_the_call_that_waited_is_answered(start, tmp_path):
    rig, recording = start(), list(lap().messages())
    rig.send(recording[:200])
    os.kill(stopped := rig.worker(), signal.SIGSTOP)
    assert rig.set_parameter("worker_timeout", 2.0).successful
    assert rig.call("save_map", path=str(tmp_path / "site.cmap")).success
    rig.says("worker", "hung", "worker_timeout")
    assert not alive(stopped) and int(rig.values()["hangs"]) >= 1 and float(rig.values()["time limit (s)"]) >= 4.0
    assert Engine.load(tmp_path / "site.cmap", Config()).progress().keyframes > 0
    rig.send(recording[200:])
    rig.settle()
    assert_same_map(rig, clean_map())


def test_calls_are_refused_and_diagnostics_show_an_error_while_no_worker_starts(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"import os\nos.path.exists('{tmp_path}/broken') and os._exit(3)\n")
    rig = start(environment={"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", ".")])})
    (tmp_path / "broken").touch()
    os.kill(rig.worker(), signal.SIGKILL)
    rig.says("worker", "the worker ended")
    answer = rig.call("reset")
    assert not answer.success and "in a row" in answer.message
    assert rig.statuses()["worker"].level == DiagnosticStatus.ERROR


def test_a_call_that_still_waits_when_the_node_ends_is_answered(start):
    rig = start()
    os.kill(rig.worker(), signal.SIGSTOP)
    answer, _ = rig.ask("reset"), rig.ask("reset")  # The first may be under way, and then is in no queue.
    rig.wait(lambda: rig.values()["queue depth"] != "0", "the call to reach the node")
    assert rig.stop() == 0
    rig.executor.spin_until_future_complete(answer, PATIENCE_S)
    assert (answer.result().success, answer.result().message) == (False, "the node is shutting down")
    assert "Traceback" not in rig.log()


def test_the_next_node_clears_what_a_killed_one_left(start):
    first = start()
    os.kill(worker := first.worker(), signal.SIGSTOP)
    try:
        assert first.stop(signal.SIGKILL) == -signal.SIGKILL
        (left,) = first.temporary.iterdir()
        second = start(environment={"TMPDIR": str(first.temporary)})
        assert not alive(worker) and not left.exists() and len(list(first.temporary.iterdir())) == 1
    finally:
        if alive(worker):
            os.kill(worker, signal.SIGKILL)
    assert second.stop() == 0 and not list(first.temporary.iterdir())
