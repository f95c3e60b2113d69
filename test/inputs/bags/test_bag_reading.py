import shutil
import sqlite3
from contextlib import closing
from functools import cache
from itertools import islice

import pytest
from input_kit import STORE, lap, write_bag
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin

from constellation_merge_ros.errors import BagError
from constellation_merge_ros.inputs.bags.reader import Bag

MCAP, SQLITE = StoragePlugin.MCAP, StoragePlugin.SQLITE3


@cache
def entries():
    return [(*entry[:3], bytes(STORE.serialize_cdr(entry[3], entry[1]))) for entry in islice(lap().messages(), 800)]


def read(path):
    warnings = []
    with Bag(path, warnings.append) as bag:
        raw = [(*entry[:3], bytes(entry[3])) for entry in bag.raw()]
        assert len(list(bag.messages(["/odom"]))) == sum(entry[0] == "/odom" for entry in raw)
        return raw, warnings


def zstd(mode):
    return mode and (CompressionMode[mode], CompressionFormat.ZSTD)


def data_file(bag):
    return next(path for path in bag.iterdir() if path.name != "metadata.yaml")


FORMS = [(MCAP, None), (MCAP, "STORAGE"), (MCAP, "FILE"), (SQLITE, None), (SQLITE, "FILE"), (SQLITE, "MESSAGE")]


@pytest.mark.parametrize(("plugin", "mode"), FORMS)
def test_each_storage_as_a_directory_a_bare_file_and_without_metadata(tmp_path, plugin, mode):
    bag = write_bag(tmp_path / "bag", entries(), plugin, zstd(mode)).rename(tmp_path / "a #1?")
    assert read(bag) == read(data_file(bag)) == (entries(), [])
    (bag / "metadata.yaml").unlink()
    assert read(bag) == (entries(), [])


@pytest.mark.parametrize(("plugin", "mode"), FORMS)
def test_a_file_cut_short_gives_what_is_whole(tmp_path, plugin, mode):
    bag = write_bag(tmp_path / "bag", entries(), plugin, zstd(mode))
    data = data_file(bag).read_bytes()
    data_file(bag).write_bytes(data[: len(data) * 3 // 4])
    messages, (warning,) = read(bag)
    assert len(entries()) / 2 < len(messages) < len(entries())
    assert messages == entries()[: len(messages)]
    assert "cut short" in warning and f" {len(messages)} " in warning


def test_humbles_sqlite_without_definitions(tmp_path):
    bag = write_bag(tmp_path / "bag", entries(), SQLITE)
    with closing(sqlite3.connect(data_file(bag))) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3;")
    assert read(bag) == (entries(), [])


def test_messages_that_a_crash_left_in_the_journal(tmp_path):
    bag = write_bag(tmp_path / "bag", entries()[:-1], SQLITE)
    with closing(sqlite3.connect(data_file(bag))) as database:
        database.execute("PRAGMA journal_mode = WAL")
        topic, _, time_ns, data = entries()[-1]
        insert = "INSERT INTO messages (topic_id, timestamp, data) SELECT id, ?, ? FROM topics WHERE name = ?"
        database.execute(insert, (time_ns, data, topic))
        database.commit()
        crashed = shutil.copytree(bag, tmp_path / "crashed")
    before = {path: path.read_bytes() for path in crashed.iterdir()}
    assert read(crashed) == (entries(), [])
    assert {path: path.read_bytes() for path in crashed.iterdir()} == before


def test_a_split_bag_is_read_in_order_past_an_empty_last_file(tmp_path):
    (split := tmp_path / "split").mkdir()
    for k in range(12):
        data_file(write_bag(tmp_path / str(k), entries()[70 * k : 70 * k + 70])).rename(split / f"run_{k}.mcap")
    (split / "run_12.mcap").touch()
    messages, (warning,) = read(split)
    assert messages == entries()
    assert "run_12.mcap" in warning and "empty" in warning


def test_a_damaged_chunk_costs_only_its_own_messages(tmp_path):
    thrice = [(topic, kind, time_ns + k * 10**11, data) for k in range(3) for topic, kind, time_ns, data in entries()]
    file = data_file(write_bag(tmp_path / "bag", thrice, MCAP, zstd("STORAGE")))
    file.write_bytes(file.read_bytes().replace(b"\x28\xb5\x2f\xfd", bytes(4), 1))
    messages, warnings = read(file)
    assert len(thrice) / 2 < len(messages) < len(thrice)
    assert messages == thrice[-len(messages) :]
    assert "damaged" in warnings[0]


def test_a_damaged_message_is_counted(tmp_path):
    topic, kind, time_ns, data = entries()[-1]
    with Bag(write_bag(tmp_path / "bag", [*entries()[:-1], (topic, kind, time_ns, data[:20])])) as bag:
        assert len(list(bag.messages(bag.topics))) == len(entries()) - 1
        assert bag.unreadable == {topic: 1}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({}, "is not a bag"),
        ({"a.mcap": b"text"}, "not an MCAP"),
        ({"a.mcap": b"\x89MCAP0\r\n\x01"}, "cut short before its first message"),
        ({"a.db3": b"SQLite format 3\0" + bytes(99)}, "not a rosbag2 database"),
        ({"a.bag": b"#ROSBAG V2.0\n"}, "rosbag reindex"),
        ({"monday.mcap": b"", "tuesday.mcap": b""}, "several bags"),
    ],
)
def test_what_is_no_bag_is_named(tmp_path, files, cause):
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    with pytest.raises(BagError, match=cause):
        read(tmp_path)
