"""Reads an MCAP file front to back, for those that a crash left without their index."""

import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import lz4.frame

from .zstd import zstd

_MAGIC_BYTES = 8
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 2, 3, 4, 5, 6, 15
_RECORD = struct.Struct("<BQ")
_DAMAGE = (struct.error, ValueError, KeyError, RuntimeError, EOFError, zstd.ZstdError)


class McapScan:
    """The whole messages of a file, up to where it is cut. A damaged chunk is passed over."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: dict[int, tuple[str, str, str]] = {}
        """Topic, type and definition of each channel met so far."""
        self.ended = self.damaged = False
        """Whether the record that ends the data was met, and whether damage was."""
        self._schemas: dict[int, tuple[str, str]] = {0: ("", "")}

    def messages(self) -> Iterator[tuple[int, int, bytes]]:
        """Channel, time_ns and data."""
        with open(self.path, "rb") as file:
            file.seek(_MAGIC_BYTES)
            yield from self._until_damage(self._records(file, self.path.stat().st_size, in_chunk=False))

    def _until_damage(self, messages: Iterator[tuple[int, int, bytes]]) -> Iterator[tuple[int, int, bytes]]:
        try:
            yield from messages
        except _DAMAGE:
            self.damaged = True

    def _chunk(self, body: bytes) -> Iterator[tuple[int, int, bytes]]:
        content = _chunk_content(body)
        yield from self._records(BytesIO(content), len(content), in_chunk=True)

    def _records(self, stream: BinaryIO, size: int, in_chunk: bool) -> Iterator[tuple[int, int, bytes]]:
        while stream.tell() < size:
            kind, length = _RECORD.unpack(stream.read(_RECORD.size))
            body = stream.read(min(length, size - stream.tell()))
            if kind == _CHUNK and not in_chunk:
                yield from self._until_damage(self._chunk(body))
            elif len(body) < length or not kind:
                return
            elif kind in (_DATA_END, _FOOTER):
                self.ended = True
                return
            elif kind == _MESSAGE:
                channel, _, time_ns = struct.unpack_from("<HIQ", body)
                if channel in self.channels:
                    yield channel, time_ns, body[22:]
            elif kind == _SCHEMA:
                name, encoding, text = _texts(body, 2, 3)
                self._schemas[struct.unpack_from("<H", body)[0]] = name, text if encoding == "ros2msg" else ""
            elif kind == _CHANNEL:
                (channel, schema), (topic, encoding) = struct.unpack_from("<HH", body), _texts(body, 4, 2)
                if encoding == "cdr":
                    self.channels[channel] = topic, *self._schemas[schema]


def _texts(body: bytes, offset: int, count: int) -> list[str]:
    texts = []
    for _ in range(count):
        (length,) = struct.unpack_from("<I", body, offset)
        texts.append(body[offset + 4 : offset + 4 + length].decode(errors="replace"))
        offset += 4 + length
    return texts


def _chunk_content(body: bytes) -> bytes:
    """The streaming decompressors give what they can of a chunk that was cut."""
    (size, checksum), (compression,) = struct.unpack_from("<QI", body, 16), _texts(body, 28, 1)
    data = body[40 + len(compression) :]
    if compression:
        decompressor = {"zstd": zstd.ZstdDecompressor, "lz4": lz4.frame.LZ4FrameDecompressor}[compression]()
        data = decompressor.decompress(data, min(size, 2**31 - 1))
    if checksum and len(data) == size and zlib.crc32(data) != checksum:
        raise ValueError("a chunk fails its checksum")
    return data
