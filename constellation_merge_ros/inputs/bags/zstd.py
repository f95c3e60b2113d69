"""Zstandard, in which rosbag2 compresses files, chunks or single messages."""

import sys
from contextlib import suppress
from pathlib import Path

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["MAGIC", "unpack_file", "unpacked", "zstd"]

MAGIC = b"\x28\xb5\x2f\xfd"


def unpacked(data: bytes) -> bytes:
    """A message, decompressed if it can be. No CDR starts with the magic number."""
    if data[:4] == MAGIC:
        with suppress(zstd.ZstdError):
            return zstd.decompress(data)
    return data


def unpack_file(source: Path, target: Path) -> None:
    """Decompress as much as is whole. Raises OSError."""
    with zstd.open(source) as packed, open(target, "wb") as plain, suppress(EOFError, zstd.ZstdError):
        while block := packed.read1(1 << 20):
            plain.write(block)
