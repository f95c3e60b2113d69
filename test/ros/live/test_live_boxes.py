"""The map as a vision_msgs/Detection3DArray."""

import numpy as np
import pytest
from live_rig import matrix, stamp_ns, xyz
from live_worlds import lap, shown

from constellation_merge_ros.arrays.geometry import inverse, lengths, transform


def test_a_late_subscriber_gets_every_object_as_a_box(start):
    sim, rig = lap(extent=2.0, planar=True, part=(0.0, 0.4)), start()
    rig.send(sim.messages())
    rig.settle()
    rig.refresh()
    late = rig.listen("~/landmark_boxes")
    message, landmarks = rig.wait(lambda: late)[0], rig.landmarks()
    assert (message.header.frame_id, stamp_ns(message)) == ("map", stamp_ns(rig.latest("~/landmarks")))
    assert [int(one.id) for one in message.detections] == list(landmarks) and len(landmarks) > 10
    world_from_map, turns = sim.drive.world_from_base[0] @ inverse(sim.drive.odom_from_base[0]), []
    for box, landmark in zip(message.detections, landmarks.values(), strict=True):
        best, centre = box.results[0], box.bbox.center
        assert best.hypothesis.class_id == landmark.class_name and 0.0 < best.hypothesis.score <= 1.0
        assert (centre.position, box.bbox.size, best.pose.pose) == (landmark.position, landmark.size, centre)
        assert best.pose.covariance.reshape(6, 6)[:3, :3].ravel() == pytest.approx(landmark.covariance)
        nearest = lengths(sim.objects.positions - transform(world_from_map, xyz(centre.position))).argmin()
        axis = (world_from_map @ matrix(centre.position, centre.orientation))[:2, 0]
        turns.append(np.sin(np.arctan2(axis[1], axis[0]) - sim.objects.headings[nearest]))
    assert np.median(np.abs(turns)) < 0.1
    assert any(one.type == one.CUBE for one in shown(rig.heard["~/markers"]).values())
