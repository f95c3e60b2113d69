"""The drives that the live tests play, and what the engine makes of them without ROS."""

from functools import cache

import numpy as np
from live_rig import xyz
from scipy.spatial import KDTree

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.simulation import Scenario, simulate


@cache
def lap(**changes):
    """A ring of about 80 m, driven round once and a third."""
    return simulate(Scenario(**{"route": "lap", "speed": 3.0, "clutter": 0.0, "label_flips": 0.0} | changes))


@cache
def clean_map(**changes):
    """With default parameters."""
    engine = Engine(Config())
    for record in lap(**changes).records():
        engine.add(record)
    engine.update()
    return engine.view()


def positions(rig):
    return np.array([xyz(landmark.position) for landmark in rig.landmarks().values()])


def assert_same_map(rig, expected, within=0.5):
    def check():
        found, wanted = positions(rig), expected.landmarks.positions
        assert abs(len(found) - len(wanted)) <= 0.1 * len(wanted), (len(found), len(wanted), rig.values())
        assert np.mean(KDTree(wanted).query(found)[0] < within) >= 0.9
        assert int(rig.values()["constellation merges"]) > 0

    rig.eventually(check)


def shown(marker_arrays):
    """What RViz would show after these messages, by namespace and id."""
    markers = {}
    for array in marker_arrays:
        assert len({(marker.ns, marker.id) for marker in array.markers}) == len(array.markers)
        for marker in array.markers:
            if marker.action == marker.DELETEALL:
                markers.clear()
            elif marker.action == marker.DELETE:
                del markers[marker.ns, marker.id]
            else:
                markers[marker.ns, marker.id] = marker
    return markers


def of(recording, topic):
    return [message for name, _, _, message in recording if name == topic]


def set_stamp(message, stamp_ns):
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
