"""ROS 2 parameter files and NAME:=VALUE overrides, as people type them."""

import codecs
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from ..config import PARAMETERS, Config
from ..errors import ParameterError

NODE_NAME = "constellation_merge"
_SECTION = "ros__parameters"
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides")
_MAX_FILE_BYTES = 1_000_000
_MAX_ENTRIES = 100_000


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as ROS does, and joins sections that are written twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        self.flatten_mapping(node)
        mapping: dict[Any, Any] = {}
        for key, value in node.value:
            _merge(mapping, {str(self.construct_object(key, deep=True)): self.construct_object(value, deep=True)})
        return mapping


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def load_config(files: Sequence[Path], overrides: Sequence[str]) -> Config:
    """The defaults, then each file, then each NAME:=VALUE. Raises ParameterError."""
    config = Config()
    for path in files:
        values = read_values(path)
        try:
            config = config.updated(values)
        except ParameterError as error:
            raise ParameterError(f"{path}: {error}") from error
    return config.updated(dict(_flattened(dict(map(parse_override, overrides)))))


def read_values(path: Path, node_name: str | None = None) -> dict[str, Any]:
    """A file's values for this node, by dotted name, unchecked and without ROS's own. Raises ParameterError.

    With the node's fully qualified name, sections match as in ROS, and none need match. Without it, the
    sections are the wildcards and those of this node's default name in any namespace, or else the only one.
    """
    return {key: value for section in _own_sections(path, node_name) for key, value in _flattened(section)}


def read_sim_time(path: Path, node_name: str) -> bool | None:
    """The file's use_sim_time for this node, if it has one. Raises ParameterError."""
    values = [section["use_sim_time"] for section in _own_sections(path, node_name) if "use_sim_time" in section]
    if values and not isinstance(values[-1], bool):
        raise ParameterError(f"{path}: use_sim_time must be true or false")
    return values[-1] if values else None


def _own_sections(path: Path, node_name: str | None) -> list[dict[str, Any]]:
    """Wildcards first, so that the node's own name wins."""
    sections = _sections(path, _parse(_read_text(path), str(path)))
    if node_name is None:
        names = _sections_for_replay(path, list(sections))
    else:
        names = [name for name in sections if _matches(name, node_name)]
    return [sections[name] for name in sorted(names, key=lambda name: "*" not in name)]


def _read_text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ParameterError(f"cannot read the parameter file {path}: {error.strerror}") from error
    if len(data) > _MAX_FILE_BYTES:
        raise ParameterError(f"{path} has over {_MAX_FILE_BYTES} bytes, and is no parameter file")
    try:
        return data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ParameterError(f"{path} is not UTF-8 text (byte {error.start}); save it as UTF-8") from error


def _parse(text: str, source: str) -> Any:
    try:
        return yaml.load(text.replace("\N{NO-BREAK SPACE}", " "), _Loader)  # as pasted from a web page
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise ParameterError(f"{source}{line} is not valid YAML: {error.problem}{advice}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ParameterError(f"{source} is not valid YAML: {str(error).splitlines()[0]}") from error


def _merge(into: dict[Any, Any], values: dict[Any, Any]) -> None:
    for key, value in values.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            into[key] = dict(into[key])
            _merge(into[key], value)
        else:
            into[key] = value


def _sections(path: Path, document: Any) -> dict[str, dict[str, Any]]:
    """Each node's parameters, by the node's name. Namespaces may be written as nested keys."""
    sections: dict[str, dict[str, Any]] = {}
    if document is None:
        raise ParameterError(f"{path} is empty; a parameter file starts with '/**:'")
    pending = [("", document)]
    for name, content in pending:
        if name.endswith(f"/{_SECTION}") and name != f"/{_SECTION}" and isinstance(content, dict | None):
            _merge(sections, {name.rpartition("/")[0]: content or {}})
        elif isinstance(content, dict) and len(pending) < _MAX_ENTRIES:
            pending += [(f"{name}/{key.strip('/')}", value) for key, value in content.items()]
        else:
            advice = f"{_SECTION} has two underscores" if "ros_parameters" in name else "check the indentation"
            raise ParameterError(
                f"{path}: {name.rpartition('/')[2] or 'the text'} is not under a node's name and {_SECTION}; "
                f"start the file with '/**:' and, indented below it, '{_SECTION}:' ({advice})"
            )
    return sections


def _matches(pattern: str, node_name: str) -> bool:
    wildcards = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    expression = "".join(wildcards.get(part, re.escape(f"/{part}")) for part in pattern.strip("/").split("/"))
    return re.fullmatch(expression, f"/{node_name.lstrip('/')}") is not None


def _sections_for_replay(path: Path, names: list[str]) -> list[str]:
    ours = [name for name in names if name.rpartition("/")[2] in ("*", "**", NODE_NAME)]
    if len(names) <= 1:
        return names
    if not ours:
        raise ParameterError(f"{path} has no section for /** or {NODE_NAME}, only for {', '.join(names[:10])}")
    namespaces = {name.rpartition("/")[0] for name in ours if name != "/**" and not name.startswith("/*")}
    if len(namespaces) > 1:
        raise ParameterError(f"{path} has sections for several nodes ({', '.join(ours)}); give a file with one")
    return ours


def _flattened(values: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    pending = list(values.items())
    for name, value in pending:
        if len(pending) > _MAX_ENTRIES or name.count(".") > 10:
            raise ParameterError("the parameters are too many, or nested too deeply")
        if name.partition(".")[0] in _ROS_OWN:
            continue
        if isinstance(value, dict):
            pending += [(f"{name}.{key}", inner) for key, inner in value.items()]
        elif isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
            raise ParameterError(f'{name} must be a plain list; quote each entry, as in ["vehicle:1.0"]')
        elif value is not None or not any(known.startswith(f"{name}.") for known in PARAMETERS):
            yield name, _as_meant(name, value)


def _as_meant(name: str, value: Any) -> Any:
    """A single class for a list of them, and nothing for empty text or an empty list."""
    default = PARAMETERS[name].default if name in PARAMETERS else None
    if value is None and default in ("", ()):
        return "" if default == "" else []
    if value is None and default is not None:
        raise ParameterError(f"{name} has no value; give one, or remove the line to get {default}")
    return [value] if isinstance(default, tuple) and type(value) in (str, int) else value


def parse_override(text: str) -> tuple[str, Any]:
    """The name and the value in NAME:=VALUE. Raises ParameterError."""
    name, separator, value = text.partition(":=")
    if not separator or not name.strip():
        raise ParameterError(f"write a parameter as NAME:=VALUE, not {text!r}")
    return name.strip(), _parse(value, f"the value of {name}")
