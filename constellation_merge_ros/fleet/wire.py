"""A fleet's messages as bytes. Readers raise ValueError with what is wrong."""

import hashlib
import json
import re
import zlib
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from rosbags.serde import SerdeError

from ..errors import ParameterError
from ..outputs.message_types import PACKAGE, kind, serialized, store
from ..storage.checks import require

TYPE, FORMAT = f"{PACKAGE}/msg/FleetMessage", 1
MAX_BYTES, MAX_UNPACKED = 1 << 19, 1 << 23
NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_./-]{0,63}")
DAMAGE = (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError, RecursionError)
"""What reading a peer's JSON may raise."""


def check_name(name: str) -> None:
    """Raise ParameterError unless a robot can have this name."""
    if not NAME.fullmatch(name):
        raise ParameterError(
            f"a robot of a fleet needs a name of up to 64 letters, digits and _ . / -, not {name!r}; "
            "set fleet.name, or give the node a namespace"
        )


class Kind(IntEnum):
    """As in FleetMessage.msg."""

    ANNOUNCEMENT = 0
    REQUEST = 1
    PART = 2


class Author(NamedTuple):
    """One life of a robot's node."""

    name: str
    incarnation: int

    @classmethod
    def read(cls, name: Any, incarnation: Any) -> "Author":
        """Return one that a peer has named."""
        require(bool(NAME.fullmatch(name)) and 0 <= int(incarnation) < 1 << 63, "a robot's name is impossible")
        return cls(name, int(incarnation))


class Unfit(Exception):
    """A message that may be sound cannot be taken. Its arguments are a word for the cause, and a sentence."""


def packed(contents: Any) -> bytes:
    """Return JSON, compressed."""
    return zlib.compress(json.dumps(contents, separators=(",", ":"), allow_nan=False).encode())


def unpacked(data: bytes) -> Any:
    """Undo `packed`, within a limit."""
    try:
        text = (stream := zlib.decompressobj()).decompress(data, MAX_UNPACKED)
    except zlib.error as error:
        raise ValueError(str(error)) from error
    require(stream.eof, f"it is cut short, or unpacks to over {MAX_UNPACKED >> 20} MiB")
    return json.loads(text)


def digest_of(data: bytes) -> str:
    """Return the name by which a part is asked for."""
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def _checksum(sender: Author, number: int, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(f"{FORMAT} {sender.name} {sender.incarnation} {number}".encode()))


def encoded(sender: Author, what: Kind, data: bytes) -> bytes:
    """Return a FleetMessage in CDR."""
    fields = FORMAT, *sender, int(what), _checksum(sender, int(what), data), np.frombuffer(data, np.uint8)
    return serialized(kind(f"{PACKAGE}/FleetMessage")(*fields))


def decoded(payload: bytes) -> tuple[Author, Kind, bytes]:
    """Undo `encoded`. Raises Unfit too."""
    if len(payload) > MAX_BYTES:
        raise Unfit("size", f"a message is over the limit of {MAX_BYTES >> 10} KiB")
    try:
        message: Any = store().deserialize_cdr(payload, TYPE)
    except (SerdeError, AssertionError) as error:
        raise ValueError("it is no FleetMessage") from error
    sender, data = Author.read(message.robot, message.incarnation), message.data.tobytes()
    if message.format > FORMAT:
        raise Unfit("format", f"{sender.name} sends format {message.format}; upgrade this robot, which reads {FORMAT}")
    require(message.checksum == _checksum(sender, message.kind, data), "its checksum is wrong")
    return sender, Kind(message.kind), data
