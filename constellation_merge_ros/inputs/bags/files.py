"""One file of a bag: MCAP, sqlite3 or ROS 1, told apart by content. Each gives what is whole of a damaged file."""

import os
import shutil
import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rosbags import rosbag1
from rosbags.interfaces import MessageDefinitionFormat
from rosbags.rosbag2.storage_mcap import McapReader

from ...errors import BagError
from ...scratch import Scratch, clear_dead
from . import zstd
from .salvage import McapScan

_SCRATCH = "constellation-merge-"


class Channel(NamedTuple):
    """What a file says of a topic."""

    topic: str
    type: str
    definition: str
    """The .msg text of the type and of those it uses; empty where the file has none."""
    ros1: bool = False


Messages = Iterator[tuple[Channel, int, bytes]]


class BagFile(NamedTuple):
    """An open file."""

    counts: dict[Channel, int]
    read: Callable[[Collection[str]], Messages]
    """The messages on these topics, with their time_ns. Raises what its library does at damage."""
    whole: bool = True


def open_file(path: Path, stack: ExitStack) -> BagFile:
    """Open a file until the stack closes. Raises BagError and OSError."""
    clear_dead(None, _SCRATCH)
    with open(path, "rb") as file:
        magic = file.read(16)
    if magic.startswith(zstd.MAGIC):
        plain = _scratch(stack) / path.stem
        zstd.unpack_file(path, plain)
        return open_file(plain, stack)
    if magic.startswith(b"\x89MCAP0"):
        return _mcap(path, stack)
    if magic.startswith(b"SQLite format 3"):
        return _sqlite(path, stack)
    if magic.startswith(b"#ROSBAG"):
        return _ros1(path, stack)
    raise BagError("it is not an MCAP, sqlite3 or ROS 1 file" if magic else "it is empty")


def _scratch(stack: ExitStack) -> Path:
    return stack.enter_context(Scratch(None, _SCRATCH))


def _channel(connection: Any, ros1: bool) -> Channel:
    definition = connection.msgdef.data if connection.msgdef.format == MessageDefinitionFormat.MSG else ""
    return Channel(connection.topic, connection.msgtype, definition, ros1)


def _indexed(reader: Any, connections: list[Any], ros1: bool) -> BagFile:
    channels, counts = {one.id: _channel(one, ros1) for one in connections}, Counter[Channel]()
    for connection in connections:
        counts[channels[connection.id]] += connection.msgcount

    def read(topics: Collection[str]) -> Messages:
        wanted = [connection for connection in connections if connection.topic in topics]
        for connection, time_ns, data in reader.messages(wanted) if wanted else ():
            yield channels[connection.id], time_ns, data

    return BagFile(counts, read)


def _mcap(path: Path, stack: ExitStack) -> BagFile:
    reader, scan = McapReader(path), McapScan(path)
    with suppress(Exception):  # a damaged index fails in many ways, and the scan needs none
        reader.open()
        stack.callback(reader.close)
        if reader.connections and reader.chunks and all(chunk.channel_count for chunk in reader.chunks):
            connections: list[Any] = reader.connections
            connections = [one for one in connections if one.ext.serialization_format == "cdr"]
            scan.channels = {one.id: _channel(one, ros1=False)[:3] for one in connections}
            indexed = _indexed(reader, connections, ros1=False)
            return indexed._replace(read=partial(_past_damage, indexed, scan))
    counts = Counter(Channel(*scan.channels[number]) for number, _, _ in scan.messages())
    return BagFile(counts, partial(_scanned, scan), scan.ended and not scan.damaged)


def _scanned(scan: McapScan, topics: Collection[str]) -> Messages:
    for number, time_ns, data in scan.messages():
        if scan.channels[number][0] in topics:
            yield Channel(*scan.channels[number]), time_ns, data


def _past_damage(indexed: BagFile, scan: McapScan, topics: Collection[str]) -> Messages:
    """The indexed reader stops at a damaged chunk; the scan gives what follows, before the error goes on."""
    last_ns = -1
    try:
        for message in indexed.read(topics):
            last_ns = message[1]
            yield message
    except Exception:
        yield from (message for message in _scanned(scan, topics) if message[1] > last_ns)
        raise


def _ros1(path: Path, stack: ExitStack) -> BagFile:
    try:
        reader = stack.enter_context(rosbag1.Reader(path))
    except (rosbag1.ReaderError, AssertionError, ValueError) as error:
        raise BagError(f"it is a ROS 1 bag without a whole index, which `rosbag reindex` mends ({error})") from error
    return _indexed(reader, reader.connections, ros1=True)


def _sqlite(path: Path, stack: ExitStack) -> BagFile:
    """rosbags refuses a file that was cut, and passes over the journal in which a crash leaves the last messages."""
    try:
        database = stack.enter_context(closing(_connect(path, stack)))
        database.execute("PRAGMA writable_schema = ON")  # reads a file that is shorter than its header says
        channels = _sqlite_channels(database)
    except sqlite3.Error as error:
        raise BagError(f"it is not a rosbag2 database: {error}") from error
    counts, whole, last_id = Counter[Channel](), True, 0
    try:
        for last_id, topic_id in database.execute("SELECT id, topic_id FROM messages ORDER BY id"):  # noqa: B007
            if topic_id in channels:
                counts[channels[topic_id]] += 1
    except sqlite3.Error:
        whole = False

    def read(topics: Collection[str]) -> Messages:
        wanted = ",".join(str(int(number)) for number, channel in channels.items() if channel.topic in topics)
        order = "ORDER BY timestamp, id" if whole else f"AND id <= {last_id:d} ORDER BY id"
        for topic_id, time_ns, data in database.execute(
            f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({wanted}) {order}"
        ):
            yield channels[topic_id], time_ns, data

    return BagFile(counts, read, whole)


def _connect(path: Path, stack: ExitStack) -> sqlite3.Connection:
    """Never writes beside the bag. A copy takes the journal, and loses a cut page, which sqlite would pad with 0."""
    with open(path, "rb") as file:
        page_bytes = int.from_bytes(file.read(18)[16:], "big")
    size, journal = path.stat().st_size, path.with_name(f"{path.name}-wal")
    surplus = size % (page_bytes if page_bytes > 1 else 65536)
    journals = [journal] if journal.is_file() and journal.stat().st_size else []
    if not surplus and not journals:
        return sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)
    scratch = _scratch(stack)
    for source in (path, *journals):
        shutil.copyfile(source, scratch / source.name)
    os.truncate(scratch / path.name, size - surplus)
    return sqlite3.connect(scratch / path.name)


def _sqlite_channels(database: sqlite3.Connection) -> dict[int, Channel]:
    definitions = {}
    with suppress(sqlite3.Error):  # bags before Iron have no such table
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions WHERE encoding = 'ros2msg'"
        definitions = dict(database.execute(query))
    rows = database.execute("SELECT id, name, type FROM topics WHERE serialization_format = 'cdr'")
    return {number: Channel(topic, kind, definitions.get(kind, "")) for number, topic, kind in rows}
