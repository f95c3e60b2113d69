"""The node's parameters: read from its arguments, declared, and checked when they change."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter as RosParameter

from ...config import PARAMETERS, Config, Parameter, find_parameter
from ...errors import ParameterError
from ...inputs.parameter_files import Notes, is_foreign, load_config, read_sim_time, read_values

Source = Path | str
"""A parameter file, or NAME:=VALUE."""

_ROS_OWN = ("use_sim_time", "start_type_description_service")


def split_arguments(arguments: Sequence[str]) -> tuple[list[Source], list[str]]:
    """The parameter sources in order, and the rest for rclpy, whose own reader is stricter and says less."""
    sources: list[Source] = []
    rest, remaining = ["--ros-args"], iter(arguments)
    for argument in remaining:
        if argument in ("--params-file", "-p", "--param"):
            value = next(remaining, None)
            if value is None:
                raise ParameterError(f"{argument} needs a value")
            sources.append(Path(value) if argument == "--params-file" else value)
        elif argument not in ("--ros-args", "--"):
            rest.append(argument)
    return sources, rest


class Parameters:
    """Declares every parameter. `apply(config, fixed)` takes a change, or raises ParameterError.

    `fixed` names those among the changed that cannot change while the node runs.
    """

    def __init__(self, node: Node, sources: Sequence[Source], apply: Callable[[Config, list[str]], None]) -> None:
        self.config = Config()
        self._node, self._apply = node, apply
        notes = Notes()
        for source in sources:
            if isinstance(source, Path):
                self._read_file(source, notes)
            else:
                self._read_override(source, notes)
        if notice := notes.notice():
            node.get_logger().info(notice)
        for warning in notes.warnings:
            node.get_logger().warning(warning)
        for name, value in self.config.values().items():
            value = (list(value) or [""]) if isinstance(value, tuple) else value
            node.declare_parameter(name, value, _descriptor(PARAMETERS[name]))
        node.add_on_set_parameters_callback(self._on_set)

    def _read_file(self, path: Path, notes: Notes) -> None:
        name, foreign = self._node.get_fully_qualified_name(), len(notes.foreign)
        values, sim_time = read_values(path, name, notes), read_sim_time(path, name)
        if sim_time is not None:
            self._node.set_parameters([RosParameter("use_sim_time", value=sim_time)])
        elif not values and len(notes.foreign) == foreign:
            notes.warnings.append(f"{path} sets nothing for {name}; its section should be /** or {name}")
        try:
            self.config = self.config.updated(values)
        except ParameterError as error:
            raise ParameterError(f"{path}: {error}") from error

    def _read_override(self, text: str, notes: Notes) -> None:
        """Without a node's name it may be meant for any node, as those of launch's SetParameter are."""
        target, separator, value = text.partition(":=")
        node_name, _, name = target.strip().rpartition(":")
        if separator and node_name not in ("", self._node.get_name()):
            return
        if separator and name and not node_name and name not in _ROS_OWN and is_foreign(name):
            notes.foreign.append(name)
        elif name not in _ROS_OWN:
            checked = load_config([], [name + separator + value]).values()
            self.config = self.config.updated({name: checked[find_parameter(name).name]})
        elif value.lower() in ("true", "false"):
            self._node.set_parameters([RosParameter(name, value=value.lower() == "true")])
        else:
            raise ParameterError(f"{name} must be true or false, not {value!r}")

    def _on_set(self, changes: list[RosParameter]) -> SetParametersResult:
        values = {change.name: _plain(change) for change in changes if change.name not in _ROS_OWN}
        try:
            config = self.config.updated(values)
            before, after = self.config.values(), config.values()
            self._apply(config, [name for name in values if before[name] != after[name] and not PARAMETERS[name].live])
        except ParameterError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.config = config
        return SetParametersResult(successful=True)


def _plain(change: RosParameter) -> Any:
    """Class numbers and empty lists come as arrays of other types than string."""
    arrays = RosParameter.Type.INTEGER_ARRAY, RosParameter.Type.BOOL_ARRAY, RosParameter.Type.BYTE_ARRAY
    return list(change.value) if change.type_ in arrays else change.value


def _descriptor(parameter: Parameter) -> ParameterDescriptor:
    """Types are dynamic because `Config` checks them, and takes an integer for a float where rclpy would not."""
    constraints = [f"One of {', '.join(parameter.choices)}."] if parameter.choices else []
    constraints += [] if parameter.live else ["Fixed once the node is configured."]
    descriptor = ParameterDescriptor(
        description=parameter.description, additional_constraints=" ".join(constraints), dynamic_typing=True
    )
    if parameter.limits and isinstance(parameter.default, float):
        low, high = map(float, parameter.limits)
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    elif parameter.limits:
        low, high = map(int, parameter.limits)
        descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    return descriptor
