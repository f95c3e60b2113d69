"""The real node in its own process, and the other end of all its topics and services.

DDS keeps order only within a topic, and on a busy machine what arrives now may have been sent long ago. So a test
waits for a condition, or for a message that was sent after some event, and never for a number of arrivals.
"""

import itertools
import os
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from functools import partial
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
    **dict.fromkeys(("reset", "relocalize"), "std_srvs/srv/Trigger"),
    "edit_landmark": "constellation_merge_ros/srv/EditLandmark",
    "find_landmarks": "constellation_merge_ros/srv/FindLandmarks",
    "change_state": "lifecycle_msgs/srv/ChangeState",
    "get_state": "lifecycle_msgs/srv/GetState",
    "set_parameters": "rcl_interfaces/srv/SetParameters",
    "get_parameters": "rcl_interfaces/srv/GetParameters",
    "describe_parameters": "rcl_interfaces/srv/DescribeParameters",
}
_WHOLE_MAP = ("~/landmarks", "~/path", "~/merge_hypotheses")
_LATCHED_INPUTS = ("/tf_static", "/label_info")
_numbers = itertools.count()


def command(*arguments, **options):
    """Start `constellation-merge` from the code under test."""
    root = str(Path(constellation_merge_ros.__file__).parents[1])
    environment = os.environ | options.pop("env", {})
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [root, environment.get("PYTHONPATH")]))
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


class Heard(list):
    """A topic's messages, with the time on the system clock at which each was sent."""

    def __init__(self):
        super().__init__()
        self.sent_ns = []

    def since(self, time_ns):
        return [message for message, sent_ns in zip(self, self.sent_ns, strict=True) if sent_ns > time_ns]


class Rig:
    """Each has a namespace of its own, TF and diagnostics included unless `shared`."""

    def __init__(self, folder, parameters=None, arguments=(), shared=False, wait=True, environment=None):
        self.namespace, self.shared = f"/robot{next(_numbers)}", shared
        self.log_path = folder / f"{self.namespace[1:]}.log"
        self.temporary = folder / f"{self.namespace[1:]}_tmp"
        self.temporary.mkdir(exist_ok=True)
        self.process = self._launch(folder, QUICK | (parameters or {}), arguments, environment or {})
        self.node = rclpy.create_node("rig", namespace=self.namespace, start_parameter_services=False)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.heard, self._publishers, self._sent = defaultdict(Heard), {}, Counter()
        # A service drops its answer to a client that it has not discovered. Discovery keeps the order of creation,
        # so a node that is heard on a topic knows these too.
        self._clients = {
            service: self.node.create_client(ros_type(type_name), self.name(f"~/{service}"))
            for service, type_name in SERVICES.items()
        }
        for topic in OUTPUTS:
            self.heard[topic] = self.listen(topic)
        if wait:
            try:
                self.wait(lambda: "pid" in self.values() and self.heard["~/landmarks"], "the node to be active")
            except BaseException:
                self.close()
                raise

    def _launch(self, folder, parameters, arguments, environment):
        file = folder / f"{self.namespace[1:]}.yaml"
        file.write_text(yaml.safe_dump({"/**": {"ros__parameters": parameters}}))
        words = ["--ros-args", "--params-file", file, "-r", f"__ns:={self.namespace}"]
        for name in () if self.shared else ("tf", "tf_static", "diagnostics"):
            words += ["-r", f"/{name}:={name}"]
        with open(self.log_path, "w") as log:
            environment = {"TMPDIR": str(self.temporary), "ROS_LOG_DIR": str(folder)} | environment
            return command("node", *words, *arguments, stdout=log, stderr=log, env=environment)

    def name(self, topic):
        if self.shared and topic in ("/tf", "/tf_static", "/diagnostics"):
            return topic
        return self.namespace + topic.replace("~", "/constellation_merge")

    def listen(self, topic):
        """A list that fills with the topic's messages."""
        messages, latched = Heard(), topic in topics.LATCHED and topic != "~/markers"
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=10_000, durability=durability)

        def take(message, info):
            if topic != "/diagnostics" or message.status[0].hardware_id == self.name("~"):
                messages.append(message)
                messages.sent_ns.append(info["source_timestamp"])

        self.node.create_subscription(ros_type((OUTPUTS | topics.LIVE_ONLY)[topic]), self.name(topic), take, qos)
        return messages

    def wait(self, condition, what="a condition"):
        """Take messages until the condition holds, and return its value."""
        deadline = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            assert self.process.poll() is None, f"the node ended while waiting for {what}:\n{self.log()}"
            assert time.monotonic() < deadline, f"gave up waiting for {what}:\n{self.log()}\n{self.values()}"
            self.executor.spin_once(timeout_sec=0.02)
        return value

    def eventually(self, check):
        """Take messages until the assertions in `check` hold. If they never do, the failure is theirs."""

        def holds():
            try:
                check()
            except AssertionError:
                return False
            return True

        try:
            self.wait(holds, "assertions to hold")
        except AssertionError:
            check()
            raise

    def fresh(self, topic):
        """A message of a periodic topic that was made after this call. The first to be sent may be older."""
        now_ns = time.time_ns()
        return self.wait(lambda: self.heard[topic].since(now_ns)[1:], f"a fresh message on {topic}")[-1]

    def advertise(self, types, best_effort=False):
        """Create publishers for {topic: type}, and wait until the node listens."""
        for topic in sorted(types, key=_LATCHED_INPUTS.__contains__):
            if topic not in self._publishers:
                qos = QoSProfile(depth=5000)
                if topic in _LATCHED_INPUTS:
                    qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
                elif best_effort:
                    qos.reliability = ReliabilityPolicy.BEST_EFFORT
                self._publishers[topic] = self.node.create_publisher(ros_type(types[topic]), self.name(topic), qos)
        own = {topic: int(topic in OUTPUTS) for topic in types}  # the rig listens to /tf itself
        self.wait(lambda: all(self._publishers[one].get_subscription_count() > own[one] for one in own), "subscribers")

    def publish(self, topic, message):
        """Takes rclpy's messages, rosbags' messages and bytes."""
        publisher = self._publishers[topic]
        publisher.publish(serialized(message) if hasattr(message, "__msgtype__") else message)
        if publisher.qos_profile.reliability == ReliabilityPolicy.RELIABLE:
            self._sent[topic] += 1
        if topic in _LATCHED_INPUTS and self._sent[topic] == 1:
            # Later input needs this one. Its publisher was made last, so the node then knows the others too.
            self.received({topic: 1})

    def received(self, counts):
        """Wait until the node has taken {topic: so many messages}."""

        def taken():
            values = self.values()
            return all(int(values.get(f"{self.name(topic)} messages", 0)) >= counts[topic] for topic in counts)

        self.wait(taken, f"the node to take {dict(counts)}")

    def send(self, recording, best_effort=False):
        """Publish (topic, type, time_ns, message) as fast as the node takes odometry, and wait until it has all."""
        recording = list(recording)
        self.advertise({topic: type_name for topic, type_name, _, _ in recording}, best_effort)
        odometry = 0
        for topic, _, _, message in recording:
            self.publish(topic, message)
            odometry += topic == "/odom"
            if topic == "/odom" and odometry % 5 == 0 and message.pose.pose.orientation.w:
                self._keep_pace(stamp_ns(message))
        self.received(self._sent)

    def _keep_pace(self, sent_ns):
        poses = self.heard["~/pose"]
        self.wait(lambda: poses and abs(stamp_ns(poses[-1]) - sent_ns) < 0.45e9, "the pose to follow")

    def pose_reaches(self, time_ns):
        self.wait(lambda: stamp_ns(self.latest("~/pose")) == time_ns, f"the pose at {time_ns}")

    def catch_up(self):
        """Wait until the worker has done all that is queued, and the diagnostics are from after that."""
        # A request waits its turn behind the input, and this one changes nothing.
        self.wait(lambda: "no hypothesis -1" in self.call("reject_merge", id=-1).message, "the worker")
        self.fresh("/diagnostics")

    def settle(self):
        """Wait until the node has noticed the end of the input, the engine has taken it all, and its map is out."""
        self.received(self._sent)
        pause_s = self.call("get_parameters", names=["detections.max_delay"]).values[0].double_value

        def paused():
            values = self.values()
            ages = [key for key in values if key.endswith(" age (s)") and key != f"{self.name('/tf')} age (s)"]
            return all(float(values[key]) > pause_s for key in ages) and not float(values["behind odometry (s)"])

        def published():
            values, (landmarks, path, hypotheses) = self.values(), map(self.latest, _WHOLE_MAP)
            sizes = len(landmarks.landmarks), len(path.poses)
            together = stamp_ns(landmarks) == stamp_ns(path) == stamp_ns(hypotheses)
            return together and sizes == (int(values["landmarks"]), int(values["keyframes"]))

        self.wait(paused, "the engine to reach the end of the input")
        self.catch_up()
        self.wait(published, "the map to be published")

    def refresh(self):
        """Wait for the very last revision of a settled map, which the node may hold back for a while.

        A new viewer has it published at once, with all markers anew, and a new subscriber gets what is latched.
        """
        self.wait(self.listen("~/markers").__len__, "markers for a new viewer")
        self.catch_up()
        for topic in _WHOLE_MAP:
            self.wait((latched := self.listen(topic)).__len__, f"what is latched on {topic}")
            self.wait(partial(self.heard[topic].since, latched.sent_ns[-1] - 1), f"the same on {topic}")

    def ask(self, service, **fields):
        """Call a service, and return the future of its answer."""
        if service == "change_state":  # the node counts messages from its activation
            self._sent.clear()
        client = self._clients[service]
        self.wait(client.service_is_ready, service)
        return client.call_async(client.srv_type.Request(**fields))

    def call(self, service, **fields):
        answer = self.ask(service, **fields)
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

    def transform(self):
        """map to odom, as the node has it now."""
        return self.fresh("/tf").transforms[0]

    def map_from_odom(self):
        transform = self.transform().transform
        return matrix(transform.translation, transform.rotation)

    def statuses(self):
        last = self.heard["/diagnostics"][-1:]
        return {status.name.rpartition(": ")[2]: status for message in last for status in message.status}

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
