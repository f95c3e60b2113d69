"""Starting, managing, configuring and ending the node."""

import signal
import subprocess
import time

import pytest
from lifecycle_msgs.msg import Transition
from live_rig import alive, command, stamp_ns
from live_worlds import lap, of

from constellation_merge_ros.config import PARAMETERS


def change(rig, label):
    return rig.call("change_state", transition=Transition(label=label)).success


def state(rig):
    return rig.call("get_state").current_state.label


def test_a_manager_takes_the_node_through_its_states(start):
    rig, recording = start({"autostart": False}, wait=False), list(lap().messages())
    rig.says("inputs", "unconfigured")
    assert state(rig) == "unconfigured" and "not configured" in rig.call("reset").message
    assert rig.set_parameter("localization_only", True).successful
    assert not change(rig, "configure") and "needs a map" in rig.log()
    assert rig.set_parameter("localization_only", False).successful
    assert rig.set_parameter("map_frame", "world").successful
    assert change(rig, "configure") and state(rig) == "inactive"
    assert change(rig, "activate")
    rig.send(recording[:150])
    rig.settle()
    assert rig.transform().header.frame_id == "world"
    worker, landmarks = rig.worker(), len(rig.landmarks())

    assert change(rig, "deactivate")
    deactivated_ns = time.time_ns()
    rig.says("inputs", "inactive")
    rig.wait(lambda: not rig.node.count_subscribers(rig.name("/odom")), "the node to unsubscribe")
    rig.fresh("/diagnostics")
    activating_ns = time.time_ns()
    assert change(rig, "activate") and rig.transform().header.frame_id == "world"
    assert not [sent_ns for sent_ns in rig.heard["/tf"].sent_ns if deactivated_ns < sent_ns < activating_ns]
    rig.send(recording[150:300])
    rig.wait(lambda: len(rig.landmarks()) > landmarks > 0)

    assert change(rig, "deactivate") and change(rig, "cleanup") and not alive(worker)
    assert change(rig, "configure") and change(rig, "activate")
    rig.wait(lambda: not rig.landmarks() and rig.values().get("pid", str(worker)) != str(worker))
    worker = rig.worker()
    assert change(rig, "shutdown") and state(rig) == "finalized" and not alive(worker)


def test_parameters_as_people_type_them(start, tmp_path):
    file = tmp_path / "windows.yaml"
    text = (
        "/**/constellation_merge:\n  ros__parameters:\n    detections:\n      max_range: 8\n      ignore_classes: []\n"
    )
    file.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    overrides = ["-p", "constellation_merge:planar:=true", "-p", "other:planar:=7", "-p", "merging.mode:=off"]
    rig = start(arguments=["--params-file", file, *overrides])
    reach, planar, mode = rig.call("get_parameters", names=["detections.max_range", "planar", "merging.mode"]).values
    assert (reach.double_value, planar.bool_value, mode.string_value) == (8.0, True, "off")

    descriptors = rig.call("describe_parameters", names=list(PARAMETERS)).descriptors
    for descriptor, parameter in zip(descriptors, PARAMETERS.values(), strict=True):
        ranges = [
            (one.from_value, one.to_value) for one in (*descriptor.floating_point_range, *descriptor.integer_range)
        ]
        assert descriptor.description == parameter.description
        assert ranges == ([parameter.limits] if parameter.limits else [])

    assert rig.set_parameter("merging.min_evidence", 12).successful
    assert rig.set_parameter("detections.ignore_classes", [0, 15]).successful
    refusals = {
        ("planar", False): "cannot change while the node is configured",
        ("merging.mod", "off"): "did you mean 'merging.mode'",
        ("merging.mode", "maybe"): "one of merge",
        ("merging.min_evidence", -1): "from 0 to 1000",
        ("merging.min_evidence", "high"): "must be a number",
    }
    for (name, value), reason in refusals.items():
        result = rig.set_parameter(name, value)
        assert not result.successful and reason in result.reason


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-p", "detections.max_rnage:=5"], "did you mean 'detections.max_range'"),
        (["-p", "detections.max_range:=-5"], "must be from 0.1 to 1000"),
        (["--params-file", "absent.yaml"], "absent.yaml"),
        (["-p", "detections.extra_topics:=[no spaces]"], "no topic name"),
        (["--no-such-option"], "--no-such-option"),
    ],
)
def test_bad_arguments_get_one_message_and_status_2(arguments, message):
    with command("node", "--ros-args", *arguments, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 2 and message in said and len(said.splitlines()) == 1, said


def test_two_namespaces_do_not_collide_and_signals_leave_nothing(start):
    first = start(shared=True, wait=False)
    second = start(shared=True)
    first.wait(lambda: "pid" in first.values())
    recording = list(lap().messages())
    first.send(recording[:200])
    first.wait(first.landmarks)
    second.catch_up()
    assert not second.landmarks() and not second.heard["~/pose"]
    assert first.statuses()["map"].name != second.statuses()["map"].name

    # A node knows a rival by stamps that it has not sent itself.
    second.send(list(lap(start_time=1.6e9).messages())[:100])
    first.says("map", "another node publishes map to odom", "publish_tf: false", "ZED", "publish_map_tf:=false")
    assert second.set_parameter("publish_tf", False).successful
    first.wait(lambda: "another node" not in first.statuses()["map"].message, "the rival to fall silent")
    first.pose_reaches(last_ns := stamp_ns(of(recording[:200], "/odom")[-1]))
    alone_ns = time.time_ns()
    first.wait(lambda: len(first.heard["/tf"].since(alone_ns)) >= 10, "transforms")
    assert {stamp_ns(one.transforms[0]) for one in first.heard["/tf"].since(alone_ns)} == {last_ns + 2 * 10**8}

    for rig, number in ((first, signal.SIGINT), (second, signal.SIGTERM)):
        worker = rig.worker()
        assert rig.stop(number) == 0 and not alive(worker)
        assert "Traceback" not in rig.log() and not list(rig.temporary.iterdir())


def test_the_worker_does_not_outlive_a_killed_node(start):
    watcher, rig = start({"autostart": False}, wait=False), start()
    worker = rig.worker()
    assert rig.stop(signal.SIGKILL) == -signal.SIGKILL
    watcher.wait(lambda: not alive(worker), "the worker to end")
