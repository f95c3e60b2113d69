"""robot.yaml: the parameters in force at the end of a drive, each with how sure it is."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..calibration.values import entry_of, parameter_of, within_limits
from ..config import Config
from ..views import Learnt

_HEAD = """\
# What this drive showed of the robot, for --params and for the node. Each value is the one in force at the end.
# "measured" is the likeliest value with its 95% interval. A sigma stays above what was measured, because errors
# that build up slowly do not show along one track.
/**:
  ros__parameters:"""
_OF_THE_RUN = ("map_file_name", "localization_only", "autosave_period")


def sureness(learnt: Learnt) -> str:
    """What the drive says of a value."""
    if learnt.measured is None:
        said = "not known"
    elif learnt.name == "planar":
        said = "the motion is flat" if learnt.measured[0] else "the motion is not flat"
    elif learnt.known:
        said = "measured {:.3g} ({:.3g} to {:.3g})".format(*learnt.measured)
    else:
        said = f"not known (at most {learnt.measured[2]:.2g})"
    return f"held fixed; {said}" if learnt.fixed else said


def write_robot(path: Path, robot: Sequence[Learnt], given: Config) -> None:
    """With those of the given parameters that differ from their defaults."""
    path.write_text("\n".join([_HEAD, *_lines(robot, given)]) + "\n", encoding="utf-8")


def _lines(robot: Sequence[Learnt], given: Config) -> list[str]:
    defaults = Config().values()
    values = {name: value for name, value in given.values().items() if value != defaults[name]}
    texts = {name: f" {_yaml(value)}" for name, value in values.items() if name not in _OF_THE_RUN}
    entries: dict[str, list[str]] = defaultdict(list)
    sensors = {one.of for one in robot if one.name == "delay"}
    for one in robot:
        name, parameter = (one.name, one.of), parameter_of((one.name, one.of))
        value = within_limits(name, one.value)
        if not one.of:
            texts[parameter] = f" {_yaml(type(defaults[parameter])(value))}  # {sureness(one)}"
        else:
            # A bag's topic may have another name on the robot, so the only sensor goes by any.
            anywhere = parameter == "detections.sensor_values" and len(sensors) == 1
            entry = "*" + entry_of((one.name, ""), value) if anywhere else entry_of(name, value)
            entries[parameter].append(f"{_yaml(entry)}  # {sureness(one)}")
    for parameter, listed in entries.items():
        covered = parameter != "detections.sensor_values" or len(sensors) == 1
        earlier = [] if covered else [_yaml(entry) for entry in values.get(parameter, ())]
        texts[parameter] = "".join(f"\n        - {entry}" for entry in earlier + listed)
    lines, group = [], ""
    for parameter in filter(texts.__contains__, defaults):
        own, _, leaf = parameter.rpartition(".")
        lines += [f"    {own}:"] * (own != group) + [f"{'  ' * bool(own)}    {leaf}:{texts[parameter]}"]
        group = own
    return lines


def _yaml(value: object) -> str:
    """YAML 1.1 takes 1e-05 for text."""
    if isinstance(value, float):
        return f"{value:.10f}".rstrip("0") + "0" * value.is_integer()
    return json.dumps(value, ensure_ascii=False)
