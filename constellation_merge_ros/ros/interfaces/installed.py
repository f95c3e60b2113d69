"""The layout of a type as it is installed, which may be of another version than the one that we know."""

import re
from functools import cache
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from . import ros_type

_FIELD = re.compile(r"(sequence<)?([\w/]+)(?:<\d+>)?(\[\d+\])?")
_FROM_IDL = {"boolean": "bool", "octet": "byte", "float": "float32", "double": "float64"}


@cache
def installed_store(type_name: str) -> Typestore:
    """A store that decodes the type several times as fast as rclpy. Raises ImportError or AttributeError."""
    types: Any = {}
    pending = [type_name]
    while pending:
        name, lines = pending.pop(), []
        for field, idl in ros_type(name).get_fields_and_field_types().items():
            sequence, element, length = _FIELD.findall(idl)[0]
            lines.append(f"{_FROM_IDL.get(element, element)}{'[]' if sequence else length} {field}\n")
            if "/" in element and (nested := element.replace("/", "/msg/")) not in types:
                pending.append(nested)
        types |= get_types_from_msg("".join(lines), name)
    store = get_typestore(Stores.EMPTY)
    store.register(types)
    return store
