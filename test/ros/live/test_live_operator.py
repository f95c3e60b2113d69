"""An operator's decisions, and what happens when the worker dies or falls behind."""

import copy
import os
import signal
import time

import numpy as np
import pytest
from live_rig import alive, stamp_ns, xyz
from live_worlds import assert_same_map, clean_map, lap, of, positions, set_stamp, shown

from constellation_merge_ros.ros.worker.backlog import MAX_SCANS


def kill_worker(rig):
    """Returns the transforms that were sent while there was no map, once the new worker has published it."""
    restarts, killed_ns = int(rig.values()["restarts"]), time.time_ns()
    os.kill(rig.worker(), signal.SIGKILL)
    rig.wait(lambda: int(rig.values()["restarts"]) > restarts and rig.statuses()["worker"].message == "OK")
    restored_ns, transforms = rig.heard["/diagnostics"].sent_ns[-1], rig.heard["/tf"]
    rig.wait(lambda: transforms.since(restored_ns) and rig.heard["~/landmarks"].since(killed_ns), "the restored map")
    return transforms.since(killed_ns)[: -len(transforms.since(restored_ns))]


def length(path):
    return np.linalg.norm(np.diff(path, axis=0), axis=1).sum()


def merged(rig):
    return {key: list(landmark.merged_ids) for key, landmark in rig.landmarks().items()}


def decide(rig, service, hypothesis, status):
    answer = rig.call(service, id=hypothesis.id)
    assert answer.success, answer.message
    rig.wait(lambda: rig.hypotheses()[hypothesis.id].status == status)
    rig.settle()
    rig.refresh()


def test_an_operator_accepts_undoes_and_rejects_and_a_new_worker_remembers(start):
    rig = start({"merging.mode": "propose"})
    rig.send(lap().messages())
    rig.settle()
    rig.refresh()
    proposals = [one for one in rig.latest("~/merge_hypotheses").hypotheses if one.status == one.PROPOSED]
    proposal = max(proposals, key=lambda one: len(one.pairs))
    apart, before = merged(rig), positions(rig)
    assert not any(apart.values())

    decide(rig, "accept_merge", proposal, proposal.ACCEPTED)
    joined = merged(rig)
    assert len(joined) == len(apart) - len(proposal.pairs)
    kill_worker(rig)
    assert merged(rig) == joined

    decide(rig, "undo_merge", proposal, proposal.UNDONE)
    assert merged(rig) == apart and np.abs(positions(rig) - before).max() < 0.1
    for service, number in (("undo_merge", proposal.id), ("accept_merge", 10**6), ("reject_merge", -1)):
        answer = rig.call(service, id=number)
        assert not answer.success and str(number) in answer.message


def test_a_rejected_proposal_stays_rejected_and_the_mode_changes_live(start):
    rig, recording = start({"merging.mode": "propose"}), list(lap().messages())
    rig.send(recording[:-60])
    rig.settle()
    rig.refresh()
    proposal = next(one for one in rig.latest("~/merge_hypotheses").hypotheses if one.status == one.PROPOSED)
    decide(rig, "reject_merge", proposal, proposal.REJECTED)
    assert rig.set_parameter("merging.mode", "merge").successful
    assert rig.set_parameter("detections.min_score", 1).successful
    rig.send(recording[-60:])
    rig.settle()
    assert int(rig.values()["dropped low_score"]) > 0
    joined = merged(rig)
    assert not all(pair.newer_id in joined.get(pair.older_id, ()) for pair in proposal.pairs)


def test_a_killed_worker_is_replaced_with_the_map_whole_while_tf_flows(start):
    rig, recording = start(), list(lap().messages())
    rig.send(recording[:300])
    os.kill(rig.worker(), signal.SIGKILL)
    rig.send(recording[300:])
    rig.wait(lambda: rig.values()["restarts"] == "1")
    rig.settle()
    assert_same_map(rig, clean_map(), within=0.02)
    correction, first = rig.map_from_odom(), rig.worker()
    transforms = kill_worker(rig)
    assert not alive(first) and len(transforms) >= 5
    assert all(
        np.allclose(xyz(one.transforms[0].transform.translation), correction[:3, 3], atol=0.02) for one in transforms
    )
    rig.settle()
    assert_same_map(rig, clean_map(), within=0.02)
    rig.wait(
        lambda: {key for name, key in shown(rig.heard["~/markers"]) if name == "landmarks"} == set(rig.landmarks()),
        "a marker for each landmark and no other",
    )


def test_overload_sheds_detections_and_keeps_motion_and_tf(start):
    rig, recording = start(), []
    for topic, type_name, time_ns, message in lap().messages():
        for step in range(8 if topic == "/detections" else 1):
            recording.append((topic, type_name, time_ns, copy.deepcopy(message)))
            if step:
                set_stamp(recording[-1][3], time_ns + step * 10**6)
    assert len(of(recording, "/detections")) > 1.2 * MAX_SCANS
    os.kill(worker := rig.worker(), signal.SIGSTOP)
    try:
        rig.send(recording)
        rig.says("inputs", "detections are shed")
        rig.pose_reaches(last_ns := int(lap().drive.stamps_ns[-1]))
        assert stamp_ns(rig.transform()) > last_ns
        assert MAX_SCANS <= int(rig.values()["queue depth"]) <= MAX_SCANS + len(lap().drive.stamps_ns) + 5
    finally:
        os.kill(worker, signal.SIGCONT)
    rig.settle()
    assert int(rig.values()["dropped overload"]) > 0
    path = np.array([xyz(pose.pose.position) for pose in rig.latest("~/path").poses])
    assert length(path) == pytest.approx(length(clean_map().path[:, :3, 3]), rel=0.05)
    assert np.linalg.norm(path[-1] - clean_map().path[-1, :3, 3]) < 3.0
