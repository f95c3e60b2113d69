"""What a hypothesis's id means after the worker is lost, and a change of the merging mode."""

import os
import signal

from live_worlds import assert_same_map, clean_map, lap

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine


def lose_worker(rig):
    restarts = int(rig.values()["restarts"])
    os.kill(rig.worker(), signal.SIGKILL)
    rig.wait(lambda: int(rig.values()["restarts"]) > restarts and rig.statuses()["worker"].message == "OK")
    rig.catch_up()
    rig.refresh()


def drive(rig, recording):
    rig.send(recording)
    rig.settle()
    rig.refresh()


def proposals(rig):
    listed = rig.latest("~/merge_hypotheses").hypotheses
    return {
        one.id: [[pair.newer_id, pair.older_id] for pair in one.pairs] for one in listed if one.status == one.PROPOSED
    }


def largest(proposed):
    return max(proposed, key=lambda number: len(proposed[number]))


def test_a_published_proposal_is_accepted_under_its_id_after_the_worker_is_lost(start):
    rig = start({"merging.mode": "propose"})
    drive(rig, lap().messages())
    proposed = proposals(rig)
    # A short drive might be replayed to the same ids by luck, so the checkpoint itself has to hold the proposals.
    (checkpoint,) = rig.temporary.rglob("*.cmap")
    kept = {one.id: one.pairs.tolist() for one in Engine.load(checkpoint, Config()).view().hypotheses}
    assert proposed and proposed.items() <= kept.items()

    lose_worker(rig)
    assert proposed.items() <= proposals(rig).items()
    answer = rig.call("accept_merge", id=(number := largest(proposed)))
    assert answer.success, answer.message
    rig.refresh()
    landmarks = rig.landmarks()
    assert all(max(pair) in landmarks[min(pair)].merged_ids for pair in proposed[number])


def test_only_localising_a_lost_proposal_is_refused_and_its_id_is_never_used_again(start, tmp_path):
    engine = Engine(Config())
    for record in lap().records():
        engine.add(record)
    engine.save(file := tmp_path / "site.cmap")
    rig = start({"map_file_name": str(file), "localization_only": True, "merging.mode": "propose"})
    drive(rig, lap(seed=1, world_seed=0, part=(0.3, 0.7), start_time=1_700_086_400.0).messages())
    for _ in range(2):
        used, number = set(rig.hypotheses()), largest(proposals(rig))
        lose_worker(rig)
        assert not used & {one.id for one in rig.latest("~/merge_hypotheses").hypotheses}
        answer = rig.call("accept_merge", id=number)
        assert not answer.success and "worker" in answer.message and "localization_only" in answer.message
    assert rig.call("accept_merge", id=largest(proposals(rig))).success
    rig.wait(lambda: rig.values()["localized"] == "true")


def test_switching_the_mode_from_off_to_merge_closes_the_loop(start):
    rig, recording = start({"merging.mode": "off"}), list(lap().messages())
    drive(rig, recording[: len(recording) // 2])
    assert not rig.hypotheses() and rig.values()["merges"] == "0"
    assert rig.set_parameter("merging.mode", "merge").successful
    drive(rig, recording[len(recording) // 2 :])
    assert_same_map(rig, clean_map())
