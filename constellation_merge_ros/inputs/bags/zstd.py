"""Zstandard, in which rosbag2 compresses files, chunks or single messages."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["MAGIC", "head", "is_packed", "unpack_file", "unpack_into", "unpacked", "zstd"]

MAGIC = b"\x28\xb5\x2f\xfd"


def unpacked(data: bytes) -> bytes:
    """A message, decompressed if it can be. No CDR starts with the magic number."""
    if data[:4] == MAGIC:
        with suppress(zstd.ZstdError):
            return zstd.decompress(data)
    return data


def head(path: Path, count: int) -> bytes:
    """The first bytes of a file, decompressed if they can be. Raises OSError."""
    with suppress(EOFError, zstd.ZstdError), zstd.open(path) as packed:
        return packed.read(count)
    with open(path, "rb") as file:
        return file.read(count)


def is_packed(path: Path) -> bool:
    """Whether a file is compressed. Raises OSError."""
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def unpack_file(source: Path, target: Path) -> None:
    """Decompress as much as is whole. Raises OSError."""
    with open(target, "wb") as plain:
        unpack_into(source, plain)


def unpack_into(source: Path, plain: IO[bytes]) -> None:
    """`unpack_file` for a file that is open."""
    with zstd.open(source) as packed, suppress(EOFError, zstd.ZstdError):
        while block := packed.read1(1 << 20):
            plain.write(block)
