"""Turns a drive's vision_msgs into each detector's own messages, filled as that detector's source fills them.

A producer takes a Detection3DArray in an optical frame, and yields (topic, message) in the order of publishing.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from input_kit import Feed, make, pose
from rosbags.interfaces import Nodetype

from constellation_merge_ros.arrays.geometry import pose_from, quaternion_of, transform
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.messages.detectors import DETECTORS
from constellation_merge_ros.inputs.messages.typestore import typestore
from constellation_merge_ros.records import Scan

BODY_FROM_OPTICAL = pose_from([0.0, 0.0, 0.0], [-0.5, 0.5, -0.5, 0.5])
AUTOWARE_CLASSES = {"unknown": 0, "car": 1, "truck": 2, "bus": 3, "trailer": 4, "motorcycle": 5, "bicycle": 6}
_EMPTY = {"string": "", "bool": False}


@cache
def store():
    types = typestore()
    for detector in DETECTORS.values():
        types.register(detector.types(detector.layouts[0]))
    return types


def new(kind, **fields):
    """A message with ROS's defaults in the other fields. Those are shared, and must not be changed."""
    name = kind if "/msg/" in kind else kind.replace("/", "/msg/")
    return store().types[name](**(_defaults(name) | fields))


@cache
def _defaults(name):
    values = {field: _default(*description) for field, description in store().fielddefs[name][1]}
    return values | {"w": 1.0} if name.endswith("/Quaternion") else values


def _default(node, detail):
    if node == Nodetype.BASE:
        return _EMPTY.get(detail[0], 0)
    if node == Nodetype.NAME:
        return new(detail)
    (inner, element), length = detail
    return [new(element)] * length if inner == Nodetype.NAME else np.zeros(length, element[0])


def xyz(vector):
    return [vector.x, vector.y, vector.z]


def parts(array):
    """Class, score, position and the rest of each detection."""
    for one in array.detections:
        best = one.results[0]
        yield best.hypothesis.class_id, best.hypothesis.score, xyz(best.pose.pose.position), one


def number(label):
    return int(label.rpartition(":")[2])


def stamped(header, child, position, quaternion=(0.0, 0.0, 0.0, 1.0)):
    motion = make("geometry_msgs/Vector3", *position), make("geometry_msgs/Quaternion", *quaternion)
    return make("geometry_msgs/TransformStamped", header, child, make("geometry_msgs/Transform", *motion))


def mount_of(recording):
    """base_from_optical."""
    motion = next(entry[3] for entry in recording if entry[0] == "/tf_static").transforms[0].transform
    return pose_from(xyz(motion.translation), [*xyz(motion.rotation), motion.rotation.w])


def _yolo_box(package, u, v, width, height):
    centre = new(f"{package}/Pose2D", position=new(f"{package}/Point2D", x=u, y=v))
    return new(f"{package}/BoundingBox2D", center=centre, size=new(f"{package}/Vector2", x=width, y=height))


def _pixels(position):
    x, y, z = position
    return float(int(208 + 200 * x / z)), float(int(208 + 200 * y / z)), 40.0, 60.0


def yolo_3d(array, target_from_optical, target="base_link", package="yolo_msgs"):
    """The header stays the image's, and the box is moved into `target_frame`."""
    found = []
    for label, score, position, one in parts(array):
        centre = pose(transform(target_from_optical, np.array([position]))[0].tolist())
        size = make("geometry_msgs/Vector3", *np.abs(target_from_optical[:3, :3] @ xyz(one.bbox.size)).tolist())
        solid = new(f"{package}/BoundingBox3D", center=centre, size=size, frame_id=target)
        boxes = {"bbox": _yolo_box(package, *_pixels(position)), "bbox3d": solid}
        found.append(new(f"{package}/Detection", class_id=3, class_name=label, score=score, id=one.id, **boxes))
    yield "/detections", new(f"{package}/DetectionArray", header=array.header, detections=found)


def yolo_2d(array):
    """Takes a Detection2DArray."""
    found = []
    for label, score, _, one in parts(array):
        centre = one.bbox.center.position
        box = _yolo_box("yolo_msgs", centre.x, centre.y, one.bbox.size_x, one.bbox.size_y)
        found.append(new("yolo_msgs/Detection", class_id=3, class_name=label, score=score, id=one.id, bbox=box))
    yield "/detections", new("yolo_msgs/DetectionArray", header=array.header, detections=found)


def zed_object(label, score, position, size=(0.0, 0.0, 0.0), track=None, package="zed_msgs", **fields):
    length, width, height = size
    usual = {
        "label": label,
        "sublabel": label,
        "label_id": -1 if track is None else track,
        "confidence": 100.0 * score,
        "position": np.array(position, np.float32),
        "position_covariance": np.array([0.01, 0.0, 0.0, 0.01, 0.0, 0.01], np.float32),
        "tracking_available": track is not None,
        "tracking_state": int(track is not None),
        "dimensions_3d": np.array([width, height, length], np.float32),
    }
    return new(f"{package}/Object", **(usual | fields))


def zed(array, package="zed_msgs"):
    """In the body frame of the left camera, which `as_sent_by` adds to TF."""
    found = []
    for label, score, position, one in parts(array):
        forward, track = BODY_FROM_OPTICAL[:3, :3] @ position, int(one.id) if one.id else None
        found.append(zed_object(label, score, forward, xyz(one.bbox.size), track, package))
    header = make("std_msgs/Header", array.header.stamp, "left_camera_frame")
    yield "/detections", new(f"{package}/ObjectsStamped", header=header, objects=found)


def depthai(array, package="depthai_ros_msgs"):
    """Version 2 has y upwards, and version 3 downwards."""
    found, down = [], 1.0 if package.endswith("_v3") else -1.0
    for label, score, (x, y, z), _ in parts(array):
        u, v, width, height = _pixels((x, y, z))
        centre = make("vision_msgs/Pose2D", make("vision_msgs/Point2D", u, v), 0.0)
        fields = {
            "results": [make("vision_msgs/ObjectHypothesis", label, score)],
            "bbox": make("vision_msgs/BoundingBox2D", centre, width, height),
            "position": make("geometry_msgs/Point", x, down * y, z),
        }
        found.append(new(f"{package}/SpatialDetection", **fields))
    yield "/detections", new(f"{package}/SpatialDetectionArray", header=array.header, detections=found)


def _tag_frames(array, name=str):
    frames = [stamped(array.header, name(label), position) for label, _, position, _ in parts(array)]
    return "/tf", make("tf2_msgs/TFMessage", frames)


def apriltag_ros(array, name=str):
    """The list first, and then the poses on /tf. `name` stands for the parameter tag.frames."""
    found = []
    for label, _, position, _ in parts(array):
        u, v, _, _ = _pixels(position)
        fields = {"decision_margin": 80.0, "centre": new("apriltag_msgs/Point", x=u, y=v)}
        found.append(new("apriltag_msgs/AprilTagDetection", family="tag36h11", id=number(label), **fields))
    yield "/detections", new("apriltag_msgs/AprilTagDetectionArray", header=array.header, detections=found)
    yield _tag_frames(array, name)


def isaac_apriltag(array):
    package, found = "isaac_ros_apriltag_interfaces", []
    for label, _, position, _ in parts(array):
        place = new("geometry_msgs/PoseWithCovariance", pose=pose(position))
        headless = new("geometry_msgs/PoseWithCovarianceStamped", pose=place)
        found.append(new(f"{package}/AprilTagDetection", family="tag36h11", id=number(label), pose=headless))
    yield "/detections", new(f"{package}/AprilTagDetectionArray", header=array.header, detections=found)
    yield _tag_frames(array)


def aruco_opencv(array):
    package = "aruco_opencv_msgs"
    found = [new(f"{package}/MarkerPose", marker_id=number(one[0]), pose=pose(one[2])) for one in parts(array)]
    boards = [new(f"{package}/BoardPose", board_name="dock", pose=marker.pose) for marker in found[:1]]
    yield "/detections", new(f"{package}/ArucoDetection", header=array.header, markers=found, boards=boards)


def ros2_aruco(array):
    """It is silent while it sees nothing."""
    if found := list(parts(array)):
        fields = {"marker_ids": np.array([number(one[0]) for one in found]), "poses": [pose(one[2]) for one in found]}
        yield "/detections", new("ros2_aruco_interfaces/ArucoMarkers", header=array.header, **fields)


def autoware(array):
    package, found = "autoware_perception_msgs", []
    for label, score, _, one in parts(array):
        place = one.results[0].pose
        known = {"pose_with_covariance": place, "has_position_covariance": bool(place.covariance.any())}
        fields = {
            "classification": [new(f"{package}/ObjectClassification", label=AUTOWARE_CLASSES[label], probability=1.0)],
            "kinematics": new(f"{package}/DetectedObjectKinematics", **known),
            "shape": new(f"{package}/Shape", dimensions=one.bbox.size),
        }
        found.append(new(f"{package}/DetectedObject", existence_probability=score, **fields))
    yield "/detections", new(f"{package}/DetectedObjects", header=array.header, objects=found)


def as_markers(simulation, family):
    """The drive as vision_msgs, with a numbered marker of no size on each object."""
    objects = iter(simulation.detection_truth[:, 2].tolist())
    recording = list(simulation.messages())
    for topic, _, _, message in recording:
        for one in message.detections if topic == "/detections" else ():
            one.results[0].hypothesis.class_id = f"{family}:{next(objects)}"
            one.bbox.size = new("geometry_msgs/Vector3")
    return recording


def map_of(records, finished=True):
    """As `replay` leaves it, or else as the live node has it."""
    engine = Engine(Config())
    for record in records:
        engine.add(record)
    (engine.finish if finished else engine.update)()
    return engine.view()


def standard_map(recording, numbered, finished=True):
    """Of a recording of vision_msgs."""
    records = Feed().play(recording).records
    return map_of((replace(one, numbered=numbered) if isinstance(one, Scan) else one for one in records), finished)


def as_sent_by(producer, recording, **options):
    """A recording's entries of topic, type, time_ns and message, with the producer's in the place of vision_msgs."""
    if producer is yolo_3d:
        options = {"target_from_optical": mount_of(recording)} | options
    for topic, type_name, time_ns, message in recording:
        if topic.startswith("/detections"):
            yield from ((name, sent.__msgtype__, time_ns, sent) for name, sent in producer(message, **options))
            continue
        if topic == "/tf_static" and producer is zed:
            base_from_body = mount_of(recording) @ BODY_FROM_OPTICAL.T
            place = base_from_body[:3, 3].tolist(), quaternion_of(base_from_body).tolist()
            message = make("tf2_msgs/TFMessage", [stamped(message.transforms[0].header, "left_camera_frame", *place)])
        yield topic, type_name, time_ns, message
