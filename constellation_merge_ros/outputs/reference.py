"""config/params.yaml and docs/parameters.md, derived from config.py. `make parameters` writes them."""

import json
import textwrap
from itertools import groupby
from pathlib import Path

from ..config import PARAMETERS, Config, Parameter

_FILE_HEAD = """\
# Every parameter at its default, for the node and for replay alike. Copy what you need.
# Written from config.py by `make parameters`.
/**:
  ros__parameters:"""

_PAGE_HEAD = """\
# Parameters

The node and `replay` read the same ordinary ROS 2 parameter file; [config/params.yaml](../config/params.yaml) has
every parameter at its default. Those that describe the robot are [learnt](learning.md), starting from the values
given. Only `detections.ignore_classes` and `detections.unique_classes` cannot be.

```yaml
/**:
  ros__parameters:
    planar: true
    detections:
      max_range: 8
      ignore_classes: [person]
```

- A section may be `/**`, the node's name, or that name in a namespace. Later files and `-p NAME:=VALUE` override
  earlier ones.
- An integer is taken for a float. A byte-order mark and Windows line ends are fine. `[""]` is the empty list.
- A misspelt name or a value out of range stops the program with status 2 and one message. Other nodes' names under
  a wildcard are passed over.
- Parameters marked live can be set while the node runs. The others can be set only while it is unconfigured.

`make parameters` writes this page from `config.py`."""


def parameter_file() -> str:
    """The text of config/params.yaml."""
    lines = [_FILE_HEAD]
    for group, parameters in _groups():
        indent = " " * (6 if group else 4)
        if group:
            lines += ["", f"    # {_summary(group)}", f"    {group}:"]
        for parameter in parameters:
            allowed = f" ({_allowed(parameter)})" if _allowed(parameter) else ""
            prefix = f"{indent}# "
            lines += textwrap.wrap(
                parameter.description + allowed, 110, initial_indent=prefix, subsequent_indent=prefix
            )
            lines.append(f"{indent}{parameter.name.rpartition('.')[2]}: {_default(parameter)}")
    return "\n".join(lines) + "\n"


def parameter_page() -> str:
    """The text of docs/parameters.md."""
    lines = [_PAGE_HEAD]
    for group, parameters in _groups():
        lines += ["", f"## {group.capitalize() or 'General'}", "", *([_summary(group), ""] if group else [])]
        lines += ["| Name | Default | Allowed | Live | Meaning |", "|---|---|---|---|---|"]
        lines += [
            f"| `{one.name}` | `{_default(one)}` | {_allowed(one)} | {'yes' if one.live else ''} | {one.description} |"
            for one in parameters
        ]
    return "\n".join(lines) + "\n"


def _groups() -> list[tuple[str, list[Parameter]]]:
    general_first = sorted(PARAMETERS.values(), key=lambda parameter: "." in parameter.name)
    grouped = groupby(general_first, key=lambda parameter: parameter.name.rpartition(".")[0])
    return [(group, list(parameters)) for group, parameters in grouped]


def _summary(group: str) -> str:
    return str(getattr(Config(), group).__doc__)


def _default(parameter: Parameter) -> str:
    """ROS's own reader refuses an empty list."""
    return json.dumps([""] if parameter.default == () else parameter.default)


def _allowed(parameter: Parameter) -> str:
    if parameter.limits:
        return " to ".join(f"{limit:.10g}" for limit in parameter.limits)
    return ", ".join(parameter.choices)


if __name__ == "__main__":
    Path("config/params.yaml").write_text(parameter_file())
    Path("docs/parameters.md").write_text(parameter_page())
