import signal

import pytest
from lifecycle_msgs.msg import Transition
from live_rig import command, stamp_ns
from live_worlds import assert_same_map, clean_map, lap
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from visualization_msgs.msg import MarkerArray

from constellation_merge_ros.cli import main


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    lap().write(path := tmp_path_factory.mktemp("player") / "bag")
    return path


def play(rig, bag, *options):
    remaps = [word for name in ("odom", "detections", "tf_static", "clock") for word in ("-r", f"/{name}:={name}")]
    return command("play", bag, *options, "--ros-args", "-r", f"__ns:={rig.namespace}", *remaps)


def listen_to_clock(rig):
    times_ns = []
    rig.node.create_subscription(
        Clock, "clock", lambda tick: times_ns.append(tick.clock.sec * 10**9 + tick.clock.nanosec), 1000
    )
    return times_ns


def test_a_played_bag_arrives_whole_with_its_clock(start, bag):
    rig = start({"use_sim_time": True, "detections.max_delay": 2.0}, arguments=["-r", "/clock:=clock"])
    times_ns, stamps_ns = listen_to_clock(rig), lap().drive.stamps_ns.tolist()
    with play(rig, bag, "--rate", 15) as player:
        try:
            rig.wait(lambda: player.poll() is not None, "the player to end")
        finally:
            player.kill()
    assert player.returncode == 0
    rig.received({"/odom": len(stamps_ns), "/detections": len(lap().streams[0].stamps_ns)})
    rig.pose_reaches(stamps_ns[-1])
    rig.settle()
    assert [stamp_ns(pose) for pose in rig.heard["~/pose"]] == stamps_ns
    assert int(rig.values()[f"{rig.namespace}/detections messages"]) == len(lap().streams[0].stamps_ns)
    assert times_ns == sorted(times_ns) and stamps_ns[0] <= times_ns[0] < times_ns[-1] <= stamps_ns[-1] + 10**9
    assert_same_map(rig, clean_map())


def test_a_loop_goes_on_until_a_signal_and_a_late_node_gets_the_mounts(start, bag):
    rig = start({"autostart": False}, wait=False)
    times_ns = listen_to_clock(rig)
    rig.node.create_subscription(Odometry, "odom", lambda _: None, 1, raw=True)
    with play(rig, bag, "--rate", 15, "--loop") as player:
        try:
            rig.wait(lambda: times_ns != sorted(times_ns), "the clock to go back")
            for label in ("configure", "activate"):
                assert rig.call("change_state", transition=Transition(label=label)).success
            rig.wait(rig.landmarks)
            player.send_signal(signal.SIGTERM)
            assert player.wait(60) == 0
        finally:
            player.kill()


def test_a_viewer_that_joins_a_played_output_gets_the_whole_map(start, bag, tmp_path):
    assert main(["replay", str(bag), "--out", str(tmp_path / "out")]) == 0
    rig, early, late = start({"autostart": False}, wait=False), [], []
    rig.node.create_subscription(MarkerArray, "drawn", early.append, 10)
    remap = f"/constellation_merge/markers:={rig.namespace}/drawn"
    with command("play", tmp_path / "out/output", "--rate", 5, "--ros-args", "-r", remap) as player:
        try:
            rig.wait(lambda: len(early) > 5, "part of the bag")
            latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            rig.node.create_subscription(MarkerArray, "drawn", late.append, latched)
            rig.wait(lambda: late, "the markers")
        finally:
            player.kill()
    clearing, *drawn = late[0].markers
    assert clearing.action == clearing.DELETEALL and len(drawn) > 3
