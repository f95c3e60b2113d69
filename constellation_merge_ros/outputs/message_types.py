"""The message types that this package writes, as plain objects that need no ROS."""

from functools import cache
from pathlib import Path
from typing import Any

from rosbags.typesys import get_types_from_msg
from rosbags.typesys.store import Typestore

from ..inputs.messages.typestore import typestore

PACKAGE = "constellation_merge_ros"
_MODULE = Path(__file__).parents[1]
OWN_DEFINITIONS = _MODULE / "definitions" if (_MODULE / "definitions").is_dir() else _MODULE.parent
"""Holds msg/ and srv/: inside the module once installed, beside it in a checkout."""


@cache
def store() -> Typestore:
    """Every type that is read or written."""
    types = typestore()
    own = {}
    for path in sorted(OWN_DEFINITIONS.glob("msg/*.msg")):
        own.update(get_types_from_msg(path.read_text(), f"{PACKAGE}/msg/{path.stem}"))
    types.register(own)
    return types


@cache
def kind(name: str) -> Any:
    """The class of a type named as in a .msg file, such as `std_msgs/Header`."""
    return store().types[name.replace("/", "/msg/")]


def serialized(message: Any) -> bytes:
    """The message in CDR, as DDS and bags carry it."""
    return bytes(store().serialize_cdr(message, message.__msgtype__))
