"""The node among the parameters of a whole stack."""

import pytest
import rclpy

from constellation_merge_ros.errors import ParameterError
from constellation_merge_ros.ros.node.parameters import Parameters, split_arguments

STACK = """
/stack/slam:  # Größe
  ros__parameters:
    detections.max_range: 8
/**:
  ros__parameters:
    detections.max_range: 9
    robot_name: r1
"""


@pytest.fixture
def node():
    node = rclpy.create_node("slam", namespace="/stack", start_parameter_services=False)
    yield node
    node.destroy_node()


def configure(node, *arguments):
    Parameters(node, split_arguments([str(word) for word in arguments])[0], lambda config, fixed: None)


def test_shared_parameters_get_one_notice_and_a_later_wildcard_a_warning(node, tmp_path, capfd):
    stack, shared = tmp_path / "stack.yaml", tmp_path / "shared.yaml"
    stack.write_bytes(STACK.encode("cp1252"))
    shared.write_text("/**:\n  ros__parameters:\n    wheel_radius: 0.1\n")
    # As launch's SetParameter writes them.
    shared_values = "robot_name:=r1", "footprint:=(0.1, 0.2)", "planar:=True", "qos_overrides./tf.publisher.depth:=5"
    overrides = [word for value in shared_values for word in ("-p", value)]
    configure(node, "--ros-args", "--params-file", stack, "--params-file", shared, *overrides)
    assert [node.get_parameter(name).value for name in ("detections.max_range", "planar")] == [8.0, True]
    notice, warning = (line for line in "".join(capfd.readouterr()).splitlines() if "stack.slam" in line)
    assert "INFO" in notice and notice.endswith(": robot_name, wheel_radius, footprint")
    assert "WARN" in warning and "ROS would take 9" in warning


@pytest.mark.parametrize("override", ["planer:=true", "slam:robot_name:=r1", "robot_name"])
def test_a_misspelling_or_a_name_addressed_to_the_node_is_an_error(node, override):
    with pytest.raises(ParameterError, match="unknown parameter|NAME:=VALUE"):
        configure(node, "-p", override)
