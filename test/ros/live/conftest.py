import pytest

from constellation_merge_ros.ros.interfaces import ensure_interfaces
from constellation_merge_ros.ros.playback.isolation import isolate_dds

isolate_dds()
ensure_interfaces()


@pytest.fixture(scope="session", autouse=True)
def ros():
    import rclpy

    rclpy.init(args=[], signal_handler_options=rclpy.SignalHandlerOptions.NO)
    yield
    rclpy.shutdown()


@pytest.fixture
def start(tmp_path):
    """Starts nodes, each with a robot to talk to it, and ends them after the test."""
    from live_rig import Rig

    rigs = []

    def started(*arguments, **options):
        rigs.append(Rig(tmp_path, *arguments, **options))
        return rigs[-1]

    yield started
    for rig in rigs:
        rig.close()
