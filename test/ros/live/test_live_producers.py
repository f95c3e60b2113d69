"""One node hears the same drive as each common detector would fill it, each from a height of its own."""

import numpy as np
import pytest
from live_rig import Rig, xyz
from live_worlds import lap
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import inverse, transform
from constellation_merge_ros.outputs import messages
from constellation_merge_ros.outputs.message_types import kind

ZERO = messages.point(np.zeros(3))
PART = {"part": (0.0, 0.35), "planar": True}
STOREY_M = 6.0


def depthai_3d(detection):
    detection.bbox.center.position = messages.point(np.array([320.0, 200.0, 0.0]))
    detection.bbox.size = messages.vector(np.array([80.0, 120.0, 0.0]))


def ultralytics(detection):
    detection.results[0].pose.pose.position = ZERO


def gazebo(detection):
    detection.results[0].pose.pose.position, detection.results[0].hypothesis.score = ZERO, 1.0


def isaac_3d(detection):
    detection.results[0].hypothesis.score = 0.0


def several_hypotheses(detection):
    best = detection.results[0]
    detection.results.insert(0, type(best)(type(best.hypothesis)("unlikely", 0.1), best.pose))


def no_results(detection):
    detection.results = []


def depthai_2d(detection):
    detection.id = detection.results[0].hypothesis.class_id


def isaac_yolo(detection):
    detection.header.frame_id = ""


# The class that each sends, and the name that it should have in the map.
DEPTH = {
    depthai_3d: ("15", "plant"),
    ultralytics: ("chair", "chair"),
    gazebo: ("7", "7"),
    isaac_3d: ("pallet", "pallet"),
    several_hypotheses: ("likely", "likely"),
    no_results: ("unsent", ""),
}
BOXES = {depthai_2d: ("41", "41"), isaac_yolo: ("56", "56")}


def height(producer):
    return STOREY_M * [*DEPTH, *BOXES].index(producer)


def stream(producer, sensor, class_id):
    for topic, type_name, time_ns, message in lap(sensor=sensor, **PART).messages():
        if topic == "/tf_static":
            mount = message.transforms[0]
            mount.child_frame_id = producer.__name__
            mount.transform.translation.z += height(producer)
            yield topic, type_name, time_ns, message
        elif topic == "/camera_info":
            message.header.frame_id = producer.__name__
            yield f"/{producer.__name__}_info", type_name, time_ns, message
        elif topic != "/odom":
            message.header.frame_id = "" if producer is isaac_yolo else producer.__name__
            for detection in message.detections:
                detection.results[0].hypothesis.class_id = class_id
                producer(detection)
            yield f"/{producer.__name__}", type_name, time_ns, message


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    parameters = {
        "planar": True,
        "learning.fixed": ["*"],  # The streams are copies with the same errors, which would pass for no noise at all.
        "detections.extra_topics": [producer.__name__ for producer in DEPTH],
        "detections.extra_cameras": [f"{producer.__name__}:{producer.__name__}_info" for producer in BOXES],
    }
    recording = [entry for entry in lap(**PART).messages() if entry[0] == "/odom"]
    for sensor, producers in (("depth", DEPTH), ("boxes", BOXES)):
        for producer, (class_id, _) in producers.items():
            recording += stream(producer, sensor, class_id)
    rig = Rig(tmp_path_factory.mktemp("producers"), parameters)
    try:
        names = [kind("vision_msgs/VisionClass")(15, "plant")]
        rig.advertise({"/label_info": "vision_msgs/msg/LabelInfo"})
        rig.publish("/label_info", kind("vision_msgs/LabelInfo")(messages.header(0, ""), names, 0.5))
        rig.wait(lambda: f"{rig.namespace}/label_info messages" in rig.values())
        rig.send(sorted(recording, key=lambda entry: entry[2]))
        rig.settle()
        yield rig
    finally:
        rig.close()


@pytest.mark.parametrize("producer", [*DEPTH, *BOXES], ids=lambda producer: producer.__name__)
def test_the_producers_objects_are_mapped_where_they_stand(rig, producer):
    drive, name = lap(**PART), (DEPTH | BOXES)[producer][1]
    map_from_world = drive.drive.odom_from_base[0] @ inverse(drive.drive.world_from_base[0])
    found = [xyz(landmark.position) for landmark in rig.landmarks().values() if landmark.class_name == name]
    assert len(found) >= 5
    lowered = np.array(found) - (0.0, 0.0, height(producer))
    assert np.median(KDTree(transform(map_from_world, drive.objects.positions)).query(lowered)[0]) < 0.6
