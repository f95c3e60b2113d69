"""An operator's hint or search outlives the worker that took it. None of it needs ROS."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Odometry, Scan
from constellation_merge_ros.ros.worker.orders import Orders
from constellation_merge_ros.ros.worker.protocol import Batch, Hint, Request, Start
from constellation_merge_ros.ros.worker.server import Worker
from constellation_merge_ros.ros.worker.supervisor import Supervisor
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.views import Localization

LOCALISING = Start(Config(localization_only=True), resume=True)
MAPPING = Start(Config(), resume=True)


def at(x):
    pose = np.eye(4)
    pose[0, 3] = x
    return pose


def handed_on(orders, start, state):
    orders.note(state)
    return orders.handed_on(start, replace(Engine(Config()).progress(), state=state, map_from_odom=at(10.0)))


@pytest.fixture(scope="module")
def records():
    return list(simulate(Scenario(route="lap", speed=3.0, part=(0.0, 0.2))).records())


@pytest.fixture(scope="module")
def saved(records, tmp_path_factory):
    engine = Engine(Config())
    for record in records:
        engine.add(record)
    engine.save(path := tmp_path_factory.mktemp("orders") / "site.cmap")
    return path


@pytest.fixture
def supervisor(saved):
    heard = []
    supervisor = Supervisor(Config(), lambda reply, _: heard.append(reply), print, lambda state, _: heard.append(state))
    supervisor.heard = heard
    supervisor.start()
    yield supervisor
    supervisor.close()


@pytest.mark.parametrize("state", Localization)
def test_only_a_localized_pose_is_handed_on_unasked(state):
    (orders := Orders()).moved(at(1.0))
    hint = handed_on(orders, LOCALISING, state).hint
    assert hint.map_from_base == pytest.approx(at(11.0)) if state is Localization.LOCALIZED else hint is None
    assert handed_on(orders, MAPPING, state).hint is None


@pytest.mark.parametrize("outcome", [Localization.LOCALIZED, Localization.LOST])
def test_a_hint_moves_with_the_robot_until_it_is_settled(outcome):
    (orders := Orders()).hinted(hint := Hint(at(10.0), 5.0, 0.01))
    assert handed_on(orders, MAPPING, Localization.LOST).hint is hint
    orders.moved(at(1.0))
    moved = handed_on(orders, MAPPING, Localization.UNCERTAIN).hint
    assert (moved.map_from_base[0, 3], moved.position_sigma, moved.rotation_sigma) == (11.0, 5.0, Hint.rotation_sigma)
    orders.note(outcome)
    assert handed_on(orders, LOCALISING, Localization.UNCERTAIN).hint is None


def test_a_search_replaces_a_hint_and_is_handed_on_where_no_checkpoint_holds_it():
    (orders := Orders()).hinted(Hint(at(10.0)))
    orders.searching()
    orders.moved(at(1.0))
    assert handed_on(orders, LOCALISING, Localization.LOST) == replace(LOCALISING, search=True)
    assert handed_on(orders, MAPPING, Localization.LOST) == MAPPING
    assert not handed_on(orders, LOCALISING, Localization.LOCALIZED).search


@pytest.mark.parametrize("localization_only", [False, True])
def test_a_hint_before_any_odometry_outlives_a_checkpoint(saved, tmp_path, localization_only):
    worker = Worker(Start(Config(localization_only=localization_only), saved))
    reply = worker.reply(Batch([Hint(at(7.0))], checkpoint=tmp_path / "checkpoint.cmap"))
    assert not reply.placed
    progress = Worker(reply.restart).reply(Batch([Odometry(10**9, at(0.0))])).progress
    assert progress.map_from_odom == pytest.approx(at(7.0), abs=0.1)


def test_a_hint_outlives_the_detections_that_crash_the_workers(supervisor, saved, records):
    assert supervisor.ask(Request("load", path=saved)).result(60) == ""
    assert Localization.LOST in supervisor.heard
    scan = next(record for record in records if isinstance(record, Scan) and record.labels)
    with supervisor.backlog._ready:  # so that they make one batch
        for item in (Odometry(10**9, at(0.0)), Hint(at(7.0)), replace(scan, stamp_ns=10**9, base_from_sensor=None)):
            supervisor.backlog.put(item)
    assert "no hypothesis" in supervisor.ask(Request("undo", -1)).result(120)
    assert supervisor.suspect_detections and supervisor.heard[-1].progress.map_from_odom[0, 3] == pytest.approx(7, 0.1)


def test_a_search_is_carried_out_by_the_next_worker(supervisor, records):
    assert all(map(supervisor.backlog.put, records))
    supervisor.ask(Request("undo", -1)).result(60)
    with supervisor.backlog._ready:  # so that the request is, at the latest, the batch after the next
        os.kill(supervisor.worker.pid, signal.SIGKILL)
        answer = supervisor.ask(Request("relocalize"))
    assert answer.result(60) == "" and supervisor.restarts == 1
    assert Localization.UNCERTAIN in supervisor.heard and supervisor.heard[-1].progress.state is Localization.LOST
