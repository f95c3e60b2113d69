"""Takes the whole messages from the pages of a sqlite3 bag that sqlite itself cannot read to its end."""

import sqlite3
from array import array
from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
from numpy.typing import NDArray

from ...errors import BagError
from . import zstd
from .files import BagFile, Channel, Messages, open_file
from .sqlite_pages import MAGIC, Pages


def open_or_salvage(path: Path, stack: ExitStack) -> BagFile:
    """`open_file`, which gives way to the pages where a sqlite3 file is damaged. Raises BagError and OSError."""
    if zstd.head(path, len(MAGIC)) != MAGIC:
        return open_file(path, stack)
    refusal = None
    if not _is_cut(path):
        with ExitStack() as attempt:
            try:
                file = open_file(path, attempt)
            except BagError as error:
                refusal = error
            else:
                if file.whole:
                    stack.enter_context(attempt.pop_all())
                    return file._replace(read=partial(_past_damage, file, path))
    salvaged = _salvaged(path, stack)
    if refusal and not salvaged.counts:
        raise refusal
    return salvaged


def _is_cut(path: Path) -> bool:
    """A compressed file shows it only once it is read."""
    with ExitStack() as stack, suppress(ValueError):
        return not zstd.is_packed(path) and _pages(path, stack).cut
    return False


def _pages(path: Path, stack: ExitStack) -> Pages:
    if zstd.is_packed(path):
        plain = stack.enter_context(TemporaryFile())  # noqa: SIM115
        zstd.unpack_into(path, plain)
        return Pages(plain, None)
    journal = path.with_name(f"{path.name}-wal")
    return Pages(
        stack.enter_context(path.open("rb")), stack.enter_context(journal.open("rb")) if journal.is_file() else None
    )


def _past_damage(file: BagFile, path: Path, topics: Collection[str]) -> Messages:
    """Damage to the index or within a large message shows only now. The pages give the rest, and the error goes on."""
    last_ns, given_at_last = -1, 0
    try:
        for message in file.read(topics):
            last_ns, given_at_last = message[1], given_at_last + 1 if message[1] == last_ns else 1
            yield message
    except sqlite3.Error:
        with ExitStack() as stack:
            later = (message for message in _salvaged(path, stack).read(topics) if message[1] >= last_ns)
            yield from (message for k, message in enumerate(later) if k >= given_at_last or message[1] > last_ns)
        raise


def _salvaged(path: Path, stack: ExitStack) -> BagFile:
    try:
        pages = _pages(path, stack)
    except ValueError as error:
        raise BagError(f"it is not a rosbag2 database: {error}") from error
    channels, places = _contents(pages)

    def read(topics: Collection[str]) -> Messages:
        wanted = [number for number, channel in channels.items() if channel.topic in topics]
        for place in places[np.isin(places[:, 2], wanted)]:
            time_ns, _, topic_id, page, offset = place.tolist()
            yield channels[topic_id], time_ns, pages.values(page, offset)[3]

    counts = Counter(channels[number] for number in places[:, 2].tolist() if number in channels)
    return BagFile(counts, read, whole=False)


def _contents(pages: Pages) -> tuple[dict[int, Channel], NDArray[np.int64]]:
    """The channels, and for each message in order its time, key, topic, page and offset. Raises BagError.

    A page does not say which table it belongs to, but the tables of rosbag2 differ in the types of their columns.
    """
    topics, definitions, found = {}, {}, array("q")
    for row in pages.rows():
        match row.values:
            case [None, int(topic_id), int(time_ns), bytes()] if row.key < 2**63:
                found.extend((time_ns, row.key, topic_id, row.page, row.offset))
            case [None, str(kind), "ros2msg", str(definition), *_]:
                definitions[kind] = definition
            case [None, str(topic), str(kind), "cdr", *_]:
                topics[row.key] = topic, kind
    if found and not topics:
        raise BagError(f"it holds {len(found) // 5} messages, but the table that names their topics is lost")
    places = np.array(found, dtype=np.int64).reshape(-1, 5)
    places = places[np.unique(places[:, 1], return_index=True)[1]]  # a crash may leave a row in two pages
    channels = {number: Channel(topic, kind, definitions.get(kind, "")) for number, (topic, kind) in topics.items()}
    return channels, places[np.argsort(places[:, 0], kind="stable")]
