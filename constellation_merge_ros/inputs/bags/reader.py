"""Bags as they come: a directory or a bare file, split, compressed, from ROS 1, or cut short."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import yaml

from ...errors import BagError
from . import zstd
from .files import BagFile, Channel, Messages
from .layouts import Decoder, current_type, is_convertible
from .sqlite_salvage import open_or_salvage

_SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd", ".bag", ".bag.active")


def print_warning(text: str) -> None:
    """Write one line to standard error."""
    print(f"warning: {text}", file=sys.stderr)


class Bag:
    """Open it with `with`. Raises BagError; `warn` is told of damage that leaves part of the bag readable."""

    def __init__(self, path: Path | str, warn: Callable[[str], None] = print_warning) -> None:
        self.path = Path(path)
        self.topics: dict[str, str] = {}
        """The type of each topic that has messages."""
        self.counts: Counter[str] = Counter()
        self.unreadable: Counter[str] = Counter()
        """Messages that could not be decoded, by topic."""
        self._warn = warn
        self._files: dict[Path, BagFile] = {}
        self._decoders: dict[Channel, Decoder] = {}

    @property
    def count(self) -> int:
        """Of all messages."""
        return self.counts.total()

    def __enter__(self) -> "Bag":
        with ExitStack() as stack:
            self._open_files(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, str, int, Any]]:
        """Topic, type, time_ns and the decoded message, in the order of recording."""
        return self._converted(topics, Decoder.message)

    def for_intake(self, topics: Collection[str]) -> Iterator[tuple[str, str, int, Any]]:
        """Like `messages`, in the form that is quickest to decode."""
        return self._converted(topics, Decoder.for_intake)

    def raw(self) -> Iterator[tuple[str, str, int, bytes]]:
        """Topic, type, time_ns and CDR in today's layout, for all topics."""
        return self._converted(self.topics, Decoder.cdr)

    def _converted(
        self, topics: Collection[str], convert: Callable[[Decoder, bytes], Any]
    ) -> Iterator[tuple[str, str, int, Any]]:
        for channel, time_ns, data in self._read(topics):
            topic, kind = channel.topic, current_type(channel)
            if channel not in self._decoders:
                self._decoders[channel] = Decoder(channel)
            data = data if channel.ros1 else zstd.unpacked(data)
            message = convert(self._decoders[channel], data) if kind == self.topics.get(topic) else None
            if message is None:
                self.unreadable[topic] += 1
            else:
                yield topic, kind, time_ns, message

    def _read(self, topics: Collection[str]) -> Messages:
        for path, file in self._files.items():
            try:
                yield from file.read(topics)
            except Exception as error:  # each storage and compression library has errors of its own
                if file.whole:
                    self._warn(f"{path} is damaged ({error}); what is whole of it is used.")

    def _open_files(self, stack: ExitStack) -> None:
        failures = []
        for path in self._paths():
            try:
                self._files[path] = open_or_salvage(path, stack)
            except (BagError, OSError) as error:
                failures.append(f"cannot read the bag {path}: {getattr(error, 'strerror', None) or error}")
        if not self._files:
            raise BagError(failures[0])
        for file in self._files.values():
            for channel, count in file.counts.items():
                if count and is_convertible(channel):
                    self.topics.setdefault(channel.topic, current_type(channel))
                    self.counts[channel.topic] += count
        cut = [path for path, file in self._files.items() if not file.whole]
        if not self.topics:
            raise BagError(
                f"the bag {self.path} {'is cut short before its first message' if cut else 'has no messages'}"
            )
        for failure in failures:
            self._warn(f"{failure}; the other files are used.")
        for path in cut:
            self._warn(
                f"{path} is cut short or damaged; its {sum(self._files[path].counts.values())} whole messages are used."
            )

    def _paths(self) -> list[Path]:
        """A crashed recorder leaves no metadata.yaml, so the files are found by their names."""
        try:
            path = self.path.parent if self.path.name == "metadata.yaml" else self.path
            return self._in_directory(path) if path.is_dir() else [path]
        except OSError as error:
            raise BagError(f"cannot read the bag {self.path}: {error.strerror}") from error

    def _in_directory(self, directory: Path) -> list[Path]:
        names = {path.name for path in directory.iterdir() if path.name.endswith(_SUFFIXES) and path.name[0] != "."}
        listed = _listed_files(directory)
        if names.intersection(listed):
            return [directory / name for name in listed]
        if not names:
            inner = sorted(path.parent for path in directory.glob("*/metadata.yaml"))
            advice = f"; did you mean {inner[0]}?" if inner else ""
            raise BagError(f"{directory} is not a bag: it has no .mcap, .db3 or .bag file{advice}")
        names -= {f"{name}.zstd" for name in names}  # the recorder was still compressing that one
        if len({re.sub(r"[-_\d]*\..*", "", name) for name in names}) > 1:
            raise BagError(f"{directory} holds several bags ({', '.join(sorted(names)[:10])}); name one")
        return [directory / name for name in sorted(names, key=_natural)]


def _listed_files(directory: Path) -> list[str]:
    with suppress(OSError, ValueError, yaml.YAMLError, KeyError, TypeError):
        metadata = yaml.safe_load((directory / "metadata.yaml").read_bytes())
        return [Path(name).name for name in metadata["rosbag2_bagfile_information"]["relative_file_paths"]]
    return []


def _natural(name: str) -> str:
    """bag_2 before bag_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
