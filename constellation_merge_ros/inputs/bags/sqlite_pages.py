"""The rows in a sqlite3 file, found page by page and without the b-trees that lead to them.

sqlite writes a tree's inner pages after the leaves that they point to, so a cut often leaves it no way to any row.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import IO, Any, NamedTuple

MAGIC = b"SQLite format 3\0"

_DAMAGE = (struct.error, IndexError, ValueError)
_HEADER_BYTES, _JOURNAL_HEADER_BYTES, _FRAME_HEADER_BYTES = 100, 32, 24
_TABLE_LEAF = 13
_JOURNAL_ORDERS = {b"\x37\x7f\x06\x82": "<", b"\x37\x7f\x06\x83": ">"}
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}


class Row(NamedTuple):
    """A row of any table. A column that is the table's integer key holds None, and `key` has its value."""

    page: int
    offset: int
    key: int
    values: list[Any]


class Pages:
    """A database and its write-ahead journal, if it has one. Raises ValueError where the header is not usable."""

    def __init__(self, file: IO[bytes], journal: IO[bytes] | None) -> None:
        self._file, self._journal = file, journal
        header = _read(file, 0, _HEADER_BYTES)
        size = int.from_bytes(header[16:18], "big")
        self._size = 65536 if size == 1 else size
        if (
            len(header) < _HEADER_BYTES
            or not header.startswith(MAGIC)
            or self._size not in (512 << k for k in range(8))
        ):
            raise ValueError("it has no sqlite3 header")
        self._usable = self._size - header[20]
        self._declared = int.from_bytes(header[28:32], "big")
        self._count = file.seek(0, 2) // self._size

    @property
    def cut(self) -> bool:
        """Whether pages are missing at the end."""
        return any(number not in self._journalled for number in range(self._count + 1, self._declared + 1))

    def rows(self) -> Iterator[Row]:
        """Every whole row, in no order."""
        for number in sorted({*range(2, self._count + 1), *self._journalled} - self._free() - {0, 1}):
            page = self._page(number)
            cells = int.from_bytes(page[3:5], "big")
            if page[0] != _TABLE_LEAF or 8 + 2 * cells > self._usable:
                continue
            for offset in struct.unpack_from(f">{cells}H", page, 8):
                try:
                    row = Row(number, offset, *self._cell(page, offset))
                except _DAMAGE:
                    continue
                yield row

    def values(self, page: int, offset: int) -> list[Any]:
        """Those of a row that `rows` gave."""
        return self._cell(self._page(page), offset)[1]

    def _page(self, number: int) -> bytes:
        if self._journal and number in self._journalled:
            return _read(self._journal, self._journalled[number], self._usable)
        if not 1 <= number <= self._count:
            raise IndexError("the page is lost")
        return _read(self._file, (number - 1) * self._size, self._usable)

    @cached_property
    def _journalled(self) -> dict[int, int]:
        return _committed_pages(self._journal, self._size) if self._journal else {}

    def _free(self) -> set[int]:
        """Pages that are out of use still hold deleted rows."""
        free = set[int]()
        with suppress(*_DAMAGE):
            (trunk,) = struct.unpack_from(">I", self._page(1), 32)
            while trunk and trunk not in free:
                page = self._page(trunk)
                following, count = struct.unpack_from(">II", page)
                free.update(struct.unpack_from(f">{count}I", page, 8), [trunk])
                trunk = following
        return free

    def _cell(self, page: bytes, offset: int) -> tuple[int, list[Any]]:
        """The key and the values. What does not fit into the leaf follows in a chain of overflow pages."""
        length, offset = _varint(page, offset)
        key, offset = _varint(page, offset)
        if length <= self._usable - 35:
            return key, _values(page[offset : offset + length], length)
        least = (self._usable - 12) * 32 // 255 - 23
        local = least + (length - least) % (self._usable - 4)
        local = local if local <= self._usable - 35 else least
        parts, visited = [page[offset : offset + local]], set[int]()
        (number,) = struct.unpack_from(">I", page, offset + local)
        for missing in range(length - local, 0, 4 - self._usable):
            if number in visited:
                raise ValueError("the overflow pages form a ring")
            visited.add(number)
            overflow = self._page(number)
            parts.append(overflow[4 : 4 + missing])
            number = int.from_bytes(overflow[:4], "big")
        if number:
            raise ValueError("the overflow pages go on after the row's end")
        return key, _values(b"".join(parts), length)


def _read(file: IO[bytes], start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    """The number, and the offset after it."""
    value = 0
    for place in range(offset, offset + 8):
        value = value << 7 | data[place] & 127
        if data[place] < 128:
            return value, place + 1
    return value << 8 | data[offset + 8], offset + 9


def _values(record: bytes, length: int) -> list[Any]:
    """A record lists its columns' types and then their values, which must use up its length exactly."""
    header_end, offset = _varint(record, 0)
    start, values = header_end, list[Any]()
    while offset < header_end:
        kind, offset = _varint(record, offset)
        if kind in _CONSTANTS:
            values.append(_CONSTANTS[kind])
            continue
        if kind < 12 and kind not in _INTEGER_BYTES:
            raise ValueError("no table of a bag has such a column")
        end = start + _INTEGER_BYTES.get(kind, (kind - 12) // 2)
        data, start = record[start:end], end
        values.append(int.from_bytes(data, "big", signed=True) if kind < 12 else data.decode() if kind % 2 else data)
    if not start == length == len(record):
        raise ValueError("the record does not have its stated length")
    return values


def _committed_pages(journal: IO[bytes], page_bytes: int) -> dict[int, int]:
    """Where the newest copy of each page starts. Frames count up to the last commit before a wrong checksum."""
    header, committed, pending = _read(journal, 0, _JOURNAL_HEADER_BYTES), dict[int, int](), dict[int, int]()
    if len(header) < _JOURNAL_HEADER_BYTES or header[:4] not in _JOURNAL_ORDERS:
        return committed
    order, frame_bytes = _JOURNAL_ORDERS[header[:4]], _FRAME_HEADER_BYTES + page_bytes
    first, second = struct.unpack_from(">II", header, 24)
    while len(frame := journal.read(frame_bytes)) == frame_bytes and frame[8:16] == header[16:24]:
        for one, other in struct.iter_unpack(f"{order}II", frame[:8] + frame[_FRAME_HEADER_BYTES:]):
            first = (first + one + second) & 0xFFFFFFFF
            second = (second + other + first) & 0xFFFFFFFF
        if (first, second) != struct.unpack_from(">II", frame, 16):
            break
        number, commits = struct.unpack_from(">II", frame)
        pending[number] = journal.tell() - page_bytes
        if commits:
            committed |= pending
            pending.clear()
    return committed
