"""The real node in its own process, and the other end of all its topics and services."""

import itertools
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import rclpy
import yaml
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

import constellation_merge_ros
from constellation_merge_ros.arrays.geometry import pose_from
from constellation_merge_ros.outputs import topics
from constellation_merge_ros.outputs.message_types import serialized
from constellation_merge_ros.ros.interfaces import ros_type

PATIENCE_S = 60.0
QUICK = {"publish_period": 0.1, "detections.max_delay": 1.0}
OUTPUTS = topics.LATCHED | topics.STREAMED | {"/diagnostics": "diagnostic_msgs/msg/DiagnosticArray"}
SERVICES = {
    **dict.fromkeys(("accept_merge", "reject_merge", "undo_merge"), "constellation_merge_ros/srv/DecideMerge"),
    **dict.fromkeys(("save_map", "load_map"), "constellation_merge_ros/srv/MapFile"),
    "reset": "std_srvs/srv/Trigger",
    "change_state": "lifecycle_msgs/srv/ChangeState",
    "get_state": "lifecycle_msgs/srv/GetState",
    "set_parameters": "rcl_interfaces/srv/SetParameters",
    "get_parameters": "rcl_interfaces/srv/GetParameters",
    "describe_parameters": "rcl_interfaces/srv/DescribeParameters",
}
_numbers = itertools.count()


def command(*arguments, **options):
    """Start `constellation-merge` from the code under test."""
    root = str(Path(constellation_merge_ros.__file__).parents[1])
    path = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path} | options.pop("env", {})
    words = [sys.executable, "-m", "constellation_merge_ros", *map(str, arguments)]
    return subprocess.Popen(words, env=environment, start_new_session=True, **options)


def stamp_ns(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def xyz(point):
    return np.array([point.x, point.y, point.z])


def matrix(position, quaternion):
    return pose_from(xyz(position), [*xyz(quaternion), quaternion.w])


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


class Rig:
    """Each has a namespace of its own, TF and diagnostics included unless `shared`."""

    def __init__(self, folder, parameters=None, arguments=(), shared=False, wait=True):
        self.namespace, self.shared = f"/robot{next(_numbers)}", shared
        self.log_path = folder / f"{self.namespace[1:]}.log"
        self.temporary = folder / f"{self.namespace[1:]}_tmp"
        self.temporary.mkdir(exist_ok=True)
        self.process = self._launch(folder, QUICK | (parameters or {}), arguments)
        self.node = rclpy.create_node("rig", namespace=self.namespace, start_parameter_services=False)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.heard, self._publishers, self._clients = defaultdict(list), {}, {}
        for topic in OUTPUTS:
            self.heard[topic] = self.listen(topic)
        if wait:
            try:
                self.wait(lambda: "pid" in self.values() and self.heard["~/landmarks"], "the node to be active")
            except BaseException:
                self.close()
                raise

    def _launch(self, folder, parameters, arguments):
        file = folder / f"{self.namespace[1:]}.yaml"
        file.write_text(yaml.safe_dump({"/**": {"ros__parameters": parameters}}))
        words = ["--ros-args", "--params-file", file, "-r", f"__ns:={self.namespace}"]
        for name in () if self.shared else ("tf", "tf_static", "diagnostics"):
            words += ["-r", f"/{name}:={name}"]
        with open(self.log_path, "w") as log:
            environment = {"TMPDIR": str(self.temporary), "ROS_LOG_DIR": str(folder)}
            return command("node", *words, *arguments, stdout=log, stderr=log, env=environment)

    def name(self, topic):
        if self.shared and topic in ("/tf", "/tf_static", "/diagnostics"):
            return topic
        return self.namespace + topic.replace("~", "/constellation_merge")

    def listen(self, topic):
        """A list that fills with the topic's messages."""
        messages, latched = [], topic in topics.LATCHED and topic != "~/markers"
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=10_000, durability=durability)
        self.node.create_subscription(ros_type(OUTPUTS[topic]), self.name(topic), messages.append, qos)
        return messages

    def wait(self, condition, what="a condition"):
        """Take messages until the condition holds, and return its value."""
        deadline = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            assert self.process.poll() is None, f"the node ended while waiting for {what}:\n{self.log()}"
            assert time.monotonic() < deadline, f"gave up waiting for {what}:\n{self.log()}\n{self.values()}"
            self.executor.spin_once(timeout_sec=0.02)
        return value

    def more(self, topic, count=1):
        """Wait for further messages, and return them."""
        before = len(self.heard[topic])
        self.wait(lambda: len(self.heard[topic]) >= before + count, f"more on {topic}")
        return self.heard[topic][before:]

    def advertise(self, types, best_effort=False):
        """Create publishers for {topic: type}, and wait until the node listens."""
        for topic, type_name in types.items():
            if topic not in self._publishers:
                qos = QoSProfile(depth=5000)
                if topic in ("/tf_static", "/label_info"):
                    qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
                elif best_effort:
                    qos.reliability = ReliabilityPolicy.BEST_EFFORT
                self._publishers[topic] = self.node.create_publisher(ros_type(type_name), self.name(topic), qos)
        self.wait(lambda: all(self._publishers[topic].get_subscription_count() for topic in types), "subscriptions")

    def publish(self, topic, message):
        """Takes rclpy's messages, rosbags' messages and bytes."""
        self._publishers[topic].publish(serialized(message) if hasattr(message, "__msgtype__") else message)

    def send(self, recording, best_effort=False):
        """Publish (topic, type, time_ns, message) as fast as the node takes odometry."""
        recording = list(recording)
        self.advertise({topic: type_name for topic, type_name, _, _ in recording}, best_effort)
        odometry = 0
        for topic, _, _, message in recording:
            self.publish(topic, message)
            odometry += topic == "/odom"
            if topic == "/odom" and odometry % 5 == 0 and message.pose.pose.orientation.w:
                self._keep_pace(stamp_ns(message))

    def _keep_pace(self, sent_ns):
        poses = self.heard["~/pose"]
        self.wait(lambda: poses and abs(stamp_ns(poses[-1]) - sent_ns) < 0.45e9, "the pose to follow")

    def settle(self):
        """Wait until the engine has taken all odometry, and its map is out."""
        self.more("/diagnostics")

        def settled():
            values = self.values()
            if values["queue depth"] != "0" or float(values["behind odometry (s)"]):
                return False
            sizes = len(self.landmarks()), len(self.latest("~/path").poses)
            return sizes == (int(values["landmarks"]), int(values["keyframes"]))

        self.wait(settled, "the engine to catch up")
        self.more("/diagnostics")
        self.wait(settled, "the map to be published")

    def call(self, service, **fields):
        if service not in self._clients:
            self._clients[service] = self.node.create_client(ros_type(SERVICES[service]), self.name(f"~/{service}"))
        client = self._clients[service]
        self.wait(client.service_is_ready, service)
        answer = client.call_async(client.srv_type.Request(**fields))
        self.wait(answer.done, f"the answer of {service}")
        return answer.result()

    def set_parameter(self, name, value):
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        return self.call("set_parameters", parameters=request.parameters).results[0]

    def latest(self, topic):
        return self.wait(lambda: self.heard[topic], topic)[-1]

    def landmarks(self):
        return {landmark.id: landmark for landmark in self.latest("~/landmarks").landmarks}

    def hypotheses(self):
        """The latest state of every hypothesis that was published."""
        return {one.id: one for message in self.heard["~/merge_hypotheses"] for one in message.hypotheses}

    def map_from_odom(self):
        transform = self.more("/tf")[-1].transforms[0].transform
        return matrix(transform.translation, transform.rotation)

    def statuses(self):
        for message in reversed(self.heard["/diagnostics"]):
            if message.status[0].hardware_id == self.name("~"):
                return {status.name.rpartition(": ")[2]: status for status in message.status}
        return {}

    def values(self):
        return {pair.key: pair.value for status in self.statuses().values() for pair in status.values}

    def says(self, part, *words):
        """Wait for a diagnostic message with all these words."""
        return self.wait(
            lambda: part in self.statuses() and all(word in self.statuses()[part].message for word in words),
            f"diagnostics with {words}",
        )

    def worker(self):
        return int(self.values()["pid"])

    def log(self):
        return self.log_path.read_text()

    def stop(self, number=signal.SIGINT):
        """Signal the node's process group, as a terminal does, and return its exit status."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, number)
        return self.process.wait(PATIENCE_S)

    def close(self):
        try:
            self.stop()
        finally:
            self.process.kill()
            self.executor.shutdown()
            self.node.destroy_node()
