"""ROS 2 parameter files and NAME:=VALUE overrides, as people type them."""

import codecs
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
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
_NOT_UTF8 = "\N{REPLACEMENT CHARACTER}"
_NAMES_IN_NOTICE = 20
_EVERYDAY_NAMES = ("max_speed", "sensor_frame")
"""Without their group, these and single words such as `mode` are more likely another node's than ours."""


@dataclass
class Notes:
    """What the user should hear of, gathered over all files and overrides."""

    foreign: list[str] = field(default_factory=list)
    """Names that were set for every node, and are not ours."""
    warnings: list[str] = field(default_factory=list)

    def notice(self) -> str:
        """One line on all foreign names; empty if there are none."""
        names = [name for name in dict.fromkeys(self.foreign) if name.partition(".")[0] not in _ROS_OWN]
        more = f" and {len(names) - _NAMES_IN_NOTICE} more" if len(names) > _NAMES_IN_NOTICE else ""
        listed = ", ".join(names[:_NAMES_IN_NOTICE])
        return listed and f"passing over parameters that are not {NODE_NAME}'s: {listed}{more}"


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


def load_config(files: Sequence[Path], overrides: Sequence[str], warn: Callable[[str], None] | None = None) -> Config:
    """The defaults, then each file, then each NAME:=VALUE. Raises ParameterError."""
    config, notes = Config(), Notes()
    for path in files:
        values = read_values(path, notes=notes)
        try:
            config = config.updated(values)
        except ParameterError as error:
            raise ParameterError(f"{path}: {error}") from error
    config = config.updated(_as_meant(dict(_flattened(dict(map(parse_override, overrides))))))
    if warn:
        for text in filter(None, (notes.notice(), *notes.warnings)):
            warn(text)
    return config


def read_values(path: Path, node_name: str | None = None, notes: Notes | None = None) -> dict[str, Any]:
    """A file's values for this node, by dotted name, unchecked and without ROS's own. Raises ParameterError.

    With the node's fully qualified name, sections match as in ROS, and none need match. Without it, the
    sections are the wildcards and those of this node's default name in any namespace, or else the only one.
    """
    values = _as_meant(_settings(path, node_name, notes or Notes()))
    for name, value in values.items():
        if _NOT_UTF8 in f"{name}{value}":
            raise ParameterError(f"{path} is not UTF-8 text at {name}, so its letters are not known; save it as UTF-8")
    return values


def read_sim_time(path: Path, node_name: str) -> bool | None:
    """The file's use_sim_time for this node, if it has one. Raises ParameterError."""
    values = _settings(path, node_name, Notes())
    if not isinstance(values.get("use_sim_time", False), bool):
        raise ParameterError(f"{path}: use_sim_time must be true or false")
    return values.get("use_sim_time")


def is_foreign(name: str) -> bool:
    """Whether a name that is set for every node is another node's: neither ours, nor a misspelling of ours."""
    group, _, leaf = name.lower().rpartition(".")
    for known in (*PARAMETERS, "use_sim_time"):
        known_group, _, known_leaf = known.rpartition(".")
        if _nearly(name, known):
            return False
        if not known_group:
            continue
        distinctive = "_" in known_leaf and known_leaf not in _EVERYDAY_NAMES
        misplaced = group[:4] == known_group[:4] if group else distinctive
        if group.partition(".")[0] == known_group or (misplaced and _nearly(leaf, known_leaf)):
            return False
    return True


def _nearly(typed: str, known: str) -> bool:
    """Apart from case and punctuation, one slip of the keys away; or two, in a long name."""
    typed, known = (re.sub(r"[-_./ ]", "", name.lower()) for name in (typed, known))
    return _within(typed, known, 1 if len(known) < 12 else 2)


def _within(one: str, other: str, slips: int) -> bool:
    """A slip adds, drops or changes a letter, or swaps two."""
    while one and one[0] == other[:1]:
        one, other = one[1:], other[1:]
    if not slips or one == other:
        return one == other
    rests = (one[1:], other), (one, other[1:]), (one[1:], other[1:]), (one[1::-1] + one[2:], other)
    return any(_within(*rest, slips - 1) for rest in rests)


def _settings(path: Path, node_name: str | None, notes: Notes) -> dict[str, Any]:
    """The node's own section wins over a wildcard, whereas in ROS the later section does."""
    sections = _sections(path, _parse(_read_text(path), str(path)))
    if node_name is None:
        names = _sections_for_replay(path, list(sections))
    else:
        names = [name for name in sections if _matches(name, node_name)]
    values: dict[str, Any] = {}
    named: set[str] = set()
    for section in names:
        for name, value in _flattened(sections[section]):
            if section.endswith("*") and is_foreign(name):
                notes.foreign.append(name)
            elif "*" not in section:
                values[name] = value
                named.add(name)
            elif name not in named:
                values[name] = value
            elif _meant(name, value) != _meant(name, values[name]):
                notes.warnings.append(
                    f"{path}: {name} is {values[name]} as in the node's own section, whereas ROS would take "
                    f"{value} from the later {section}; set it in one of them, or move {section} to the top"
                )
    return values


def _read_text(path: Path) -> str:
    """Bytes of a legacy code page become replacement characters, which do no harm in a comment."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ParameterError(f"cannot read the parameter file {path}: {error.strerror}") from error
    if len(data) > _MAX_FILE_BYTES:
        raise ParameterError(f"{path} has over {_MAX_FILE_BYTES} bytes, and is no parameter file")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    # Two such bytes can pass for a control character, which YAML refuses or takes for the end of a line.
    return re.sub("[\x80-\x9f\u2028\u2029]", _NOT_UTF8, text)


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
    """Each node's parameters, by the node's name, in the file's order. Namespaces may be written as nested keys."""
    sections: dict[str, dict[str, Any]] = {}
    if document is None:
        raise ParameterError(f"{path} is empty; a parameter file starts with '/**:'")
    pending, entries = [("", document)], 0
    while pending:
        name, content = pending.pop()
        if name.endswith(f"/{_SECTION}") and name != f"/{_SECTION}" and isinstance(content, dict | None):
            _merge(sections, {name.rpartition("/")[0]: content or {}})
        elif isinstance(content, dict) and (entries := entries + len(content)) < _MAX_ENTRIES:
            pending += [(f"{name}/{key.strip('/')}", value) for key, value in reversed(content.items())]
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
        if isinstance(value, dict):
            pending += [(f"{name}.{key}", inner) for key, inner in value.items()]
        elif value is not None or not any(known.startswith(f"{name}.") for known in PARAMETERS):
            yield name, value


def _as_meant(values: dict[str, Any]) -> dict[str, Any]:
    return {name: _meant(name, value) for name, value in values.items() if name.partition(".")[0] not in _ROS_OWN}


def _meant(name: str, value: Any) -> Any:
    """A single class for a list of them, and nothing for empty text or an empty list."""
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        raise ParameterError(f'{name} must be a plain list; quote each entry, as in ["vehicle:1.0"]')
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
