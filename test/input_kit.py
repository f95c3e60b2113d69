"""Builds messages, feeds them to an Intake, and writes them as bags."""

import math
from functools import cache, partial

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer

from constellation_merge_ros.config import Config
from constellation_merge_ros.inputs.messages import typestore as types
from constellation_merge_ros.inputs.messages.detectors import DETECTORS
from constellation_merge_ros.inputs.messages.intake import Intake
from constellation_merge_ros.records import Odometry, Scan
from constellation_merge_ros.simulation import Scenario, simulate

STORE = types.typestore()
SECOND = 10**9
START = 1_700_000_000 * SECOND
ORIGIN = (0.0, 0.0, 0.0)


def make(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def at(seconds):
    return START + round(seconds * SECOND)


def time_of(stamp_ns):
    return make("builtin_interfaces/Time", *divmod(stamp_ns, SECOND))


def header(seconds, frame):
    return make("std_msgs/Header", time_of(0 if seconds is None else at(seconds)), frame)


def pose(position=ORIGIN, yaw=0.0):
    turn = make("geometry_msgs/Quaternion", 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2))
    return make("geometry_msgs/Pose", make("geometry_msgs/Point", *position), turn)


def odometry(seconds, position=ORIGIN, yaw=0.0, parent="odom", child="base_link"):
    still = make("geometry_msgs/Vector3", *ORIGIN)
    twist = make("geometry_msgs/TwistWithCovariance", make("geometry_msgs/Twist", still, still), np.zeros(36))
    place = make("geometry_msgs/PoseWithCovariance", pose(position, yaw), np.zeros(36))
    return make("nav_msgs/Odometry", header(seconds, parent), child, place, twist)


def joint(seconds, parent, child, position=ORIGIN, yaw=0.0):
    motion = make("geometry_msgs/Transform", make("geometry_msgs/Vector3", *position), pose(yaw=yaw).orientation)
    return make("tf2_msgs/TFMessage", [make("geometry_msgs/TransformStamped", header(seconds, parent), child, motion)])


def result(label="tree", position=ORIGIN, score=0.9, covariance=None):
    full = np.zeros((6, 6))
    full[:3, :3] = 0.0 if covariance is None else covariance
    place = make("geometry_msgs/PoseWithCovariance", pose(position), full.ravel())
    return make("vision_msgs/ObjectHypothesisWithPose", make("vision_msgs/ObjectHypothesis", label, score), place)


def detection(*results, centre=ORIGIN, size=ORIGIN, name=""):
    box = make("vision_msgs/BoundingBox3D", pose(centre), make("geometry_msgs/Vector3", *size))
    return make("vision_msgs/Detection3D", header(None, ""), list(results), box, name)


def tree(position=(5.0, 1.0, 0.0), label="tree", name=""):
    return detection(result(label, position), name=name)


def array(seconds, *detections, frame="base_link"):
    return make("vision_msgs/Detection3DArray", header(seconds, frame), list(detections))


def boxes(seconds, *rows, frame="base_link"):
    """Each row is a centre and a size, in pixels."""
    detections = []
    for u, v, width, height in rows:
        centre = make("vision_msgs/Pose2D", make("vision_msgs/Point2D", u, v), 0.0)
        box = make("vision_msgs/BoundingBox2D", centre, width, height)
        detections.append(make("vision_msgs/Detection2D", header(None, ""), [result()], box, ""))
    return make("vision_msgs/Detection2DArray", header(seconds, frame), detections)


def camera_info(model="plumb_bob", d=(), binning=0, roi=(0, 0, 0, 0), frame="base_link"):
    """640x480. K has a focal length of 400 and P one of 300."""
    k = np.array([400.0, 0, 320, 0, 400, 240, 0, 0, 1])
    p = np.array([300.0, 0, 310, 0, 0, 300, 250, 0, 0, 0, 1, 0])
    region = make("sensor_msgs/RegionOfInterest", *roi, False)
    lens = model, np.array(d, float), k, np.eye(3).ravel(), p
    return make("sensor_msgs/CameraInfo", header(0, frame), 480, 640, *lens, binning, binning, region)


def label_info(names):
    classes = [make("vision_msgs/VisionClass", number, name) for number, name in names.items()]
    return make("vision_msgs/LabelInfo", header(0, ""), classes, 0.0)


class Feed:
    """An Intake that keeps what comes out of it."""

    def __init__(self, parameters=None):
        self.config, self.warnings, self.records = Config().updated(parameters or {}), [], []
        self.intake = Intake(self.config, self.warnings.append)

    def send(self, message, topic="/detections"):
        """Returns the records that became ready."""
        intake = self.intake
        own = {name: partial(intake.detections, topic, name, message) for name in DETECTORS}
        ready = {
            **own,
            types.ODOMETRY: lambda: intake.odometry(message),
            types.TRANSFORMS: lambda: intake.transforms(message, topic == "/tf_static"),
            types.DETECTIONS_3D: lambda: intake.detections_3d(topic, message),
            types.DETECTIONS_2D: lambda: intake.detections_2d(topic, message),
            types.CAMERA_INFO: lambda: intake.camera_info(topic.replace("camera_info", "detections_2d"), message),
            types.LABEL_INFO: lambda: intake.label_info(message),
        }[message.__msgtype__]()
        self.records += ready
        return ready

    def play(self, entries):
        """Send messages, or entries of topic, type, time and message, and finish."""
        for entry in entries:
            self.send(*((entry[3], entry[0]) if isinstance(entry, tuple | list) else (entry,)))
        self.records += self.intake.finish()
        return self

    def standing(self, *messages):
        """Play messages stamped within a second to a robot that stands at the origin."""
        return self.play([odometry(0), *messages, odometry(1)])

    @property
    def scans(self):
        return [record for record in self.records if isinstance(record, Scan)]

    @property
    def samples(self):
        return [record for record in self.records if isinstance(record, Odometry)]

    @property
    def dropped(self):
        return dict(self.intake.dropped)

    def warned(self, *words):
        return sum(all(word in warning for word in words) for warning in self.warnings) == 1


@cache
def lap(**scenario):
    return simulate(Scenario(route="lap", **scenario))


def write_bag(path, entries, plugin=StoragePlugin.MCAP, compression=None, store=STORE):
    writer, connections = Writer(path, version=8, storage_plugin=plugin), {}
    if compression:
        writer.set_compression(*compression)
    with writer:
        for topic, kind, time_ns, message in entries:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            data = message if isinstance(message, bytes) else store.serialize_cdr(message, kind)
            writer.write(connections[topic], time_ns, data)
    return path
