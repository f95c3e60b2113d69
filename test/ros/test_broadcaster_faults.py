"""The thread that publishes map to odom outlives a failure, and names it. This needs no ROS."""

import queue
import threading

import numpy as np

from constellation_merge_ros.config import Config
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.ros.node.broadcaster import Broadcaster


def test_a_transform_that_cannot_be_published_is_reported_and_tried_again():
    tries, mended = queue.Queue(), threading.Event()

    def publish(topic, _):
        if topic == "/tf":
            tries.put(works := mended.is_set())
            if not works:
                raise RuntimeError("out of shared memory")

    broadcaster = Broadcaster(Config(), publish)
    broadcaster.move(Odometry(10**9, np.eye(4)), 0, "odom")
    broadcaster.start()
    try:
        assert [tries.get(timeout=30) for _ in range(2)] == [False, False]
        assert "out of shared memory" in broadcaster.problems()[0]
        mended.set()
        while not tries.get(timeout=30):
            pass
    finally:
        broadcaster.stop()
    assert not broadcaster.problems()
