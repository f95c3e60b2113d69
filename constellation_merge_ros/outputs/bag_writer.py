"""A new rosbag2, in either storage."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final

from rosbags.rosbag2 import StoragePlugin, Writer

_PLUGINS = {"mcap": StoragePlugin.MCAP, "sqlite3": StoragePlugin.SQLITE3}
_VERSION: Final = 8
"""From 9 on the metadata holds QoS in a form that Humble cannot read."""


@contextmanager
def bag_writer(directory: Path, storage: str) -> Iterator[Writer]:
    """`storage` is mcap or sqlite3, and `directory` must not exist. Raises OSError where it cannot be written."""
    # rosbags hands the path to sqlite as a URI, unquoted, which would then open some other file.
    if storage == "sqlite3" and (found := re.search(r"[?#]|%[0-9a-fA-F]{2}", str(directory))):
        raise OSError(f"the path of a sqlite3 bag cannot hold {found[0]!r}")
    try:
        with Writer(directory, version=_VERSION, storage_plugin=_PLUGINS[storage]) as writer:
            yield writer
    except sqlite3.Error as error:
        raise OSError(str(error)) from error
