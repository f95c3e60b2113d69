"""A sqlite3 bag that is cut or damaged gives its whole messages, wherever the pages that lead to them were."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from input_kit import lap, write_bag
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin

from constellation_merge_ros.cli.replay import replay
from constellation_merge_ros.config import Config
from constellation_merge_ros.errors import BagError
from constellation_merge_ros.inputs.bags.reader import Bag

PAGE = 4096
KIND = "nav_msgs/msg/Odometry"
# The tables of rosbag2, whose recorder keeps the index up to date while it writes.
TABLES = """
CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT, serialization_format TEXT, offered_qos_profiles TEXT);
CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data BLOB);
CREATE INDEX timestamp_idx ON messages (timestamp ASC);
INSERT INTO topics VALUES (1, '/a', 'nav_msgs/msg/Odometry', 'cdr', ''), (2, '/b', 'nav_msgs/msg/Odometry', 'cdr', '');
"""


def noise(count, *sizes):
    """Entries whose bytes occur once each. Every two share a time."""
    random = np.random.default_rng(0)
    return [("/b" if k % 3 else "/a", KIND, 10**18 + k // 2, random.bytes(sizes[k % len(sizes)])) for k in range(count)]


def insert(database, entries):
    rows = [(time_ns, data, topic) for topic, _, time_ns, data in entries]
    database.executemany("INSERT INTO messages SELECT NULL, id, ?, ? FROM topics WHERE name = ?", rows)
    database.commit()


def recorded(path, entries, page=PAGE):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"PRAGMA page_size = {page}; PRAGMA synchronous = OFF; {TABLES}")
        insert(database, entries)
    return path


def cut(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    return path


def overwrite(path, page, content=bytes(PAGE)):
    with open(path, "r+b") as file:
        file.seek(page * PAGE)
        file.write(content)


def read(path):
    warnings = []
    with Bag(path, warnings.append) as bag:
        return [(*entry[:3], bytes(entry[3])) for entry in bag.raw()], warnings


def present(path, entries, page=PAGE):
    """The entries, each smaller than a page, whose bytes are in the file's whole pages."""
    data = path.read_bytes()
    data, found, start = data[: len(data) - len(data) % page], [], 0
    for entry in entries:
        place = data.find(entry[3], max(start - 2 * page, 0))
        place = place if place >= 0 else data.find(entry[3])
        if place >= 0:
            found.append(entry)
            start = place
    return found


def test_a_drive_of_2_mb_that_is_cut_to_60_percent_is_replayed(tmp_path):
    bag = write_bag(tmp_path / "bag", lap(laps=3.2).messages(), StoragePlugin.SQLITE3)
    whole, _ = read(bag)
    assert (bag / "bag.db3").stat().st_size > 2e6
    cut(bag / "bag.db3", 0.6)
    messages, _ = read(bag)
    assert messages == whole[: len(messages)] and len(messages) > 0.55 * len(whole)
    summary = replay(bag, tmp_path / "out", Config(), output_bag=False)
    assert summary["landmarks"] > 10
    assert sum(f"its {len(messages)} whole messages are used" in text for text in summary["warnings"]) == 1


@pytest.mark.parametrize("share", [0.03, 0.31, 0.6, 0.9, 0.9999])
@pytest.mark.parametrize(("page", "count", "size"), [(PAGE, 2500, 900), (512, 3000, 100), (65536, 1200, 9000)])
def test_every_message_before_the_cut_is_used(tmp_path, page, count, size, share):
    entries = noise(count, size)
    path = cut(recorded(tmp_path / "a.db3", entries, page), share)
    messages, (warning,) = read(path)
    assert messages and messages == entries[: len(messages)]
    assert not present(path, entries[len(messages) :][:20], page)
    assert "cut short" in warning and f" {len(messages)} " in warning


@pytest.mark.parametrize("share", [0.2, 0.6, 0.9999])
@pytest.mark.parametrize("sizes", [(60_000,), (30, 4060, 4070, 8153, 8154, 250_000)])
def test_a_message_of_many_pages_is_used_whole_or_not_at_all(tmp_path, sizes, share):
    entries = noise(120, *sizes)
    path = cut(recorded(tmp_path / "a.db3", entries), share)
    messages, (warning,) = read(path)
    assert messages == [entry for entry in entries if entry in messages] and f" {len(messages)} " in warning
    assert sum(len(entry[3]) for entry in messages) > 0.95 * path.stat().st_size - 3 * max(sizes)


@pytest.mark.parametrize("share", [0.6, 0.995])
@pytest.mark.parametrize("compression", [None, (CompressionMode.FILE, CompressionFormat.ZSTD)])
def test_a_compressed_file_and_one_whose_index_is_at_its_end(tmp_path, compression, share):
    entries = noise(2500, 900)
    bag = write_bag(tmp_path / "bag", entries, StoragePlugin.SQLITE3, compression)
    messages, warnings = read(cut(next(bag.glob("*.db3*")), share))
    assert messages == entries[: len(messages)] and len(messages) > (share - 0.07) * len(entries)
    assert "damaged" in warnings[0]


@pytest.mark.parametrize("page", [2, 3, 40, 300])
def test_a_lost_page_costs_only_its_own_messages(tmp_path, page):
    """Pages 2 and 3 are the roots of the messages and of their index."""
    entries = noise(2500, 900)
    overwrite(path := recorded(tmp_path / "a.db3", entries), page)
    messages, warnings = read(path)
    assert messages == present(path, entries) and len(messages) >= len(entries) - 4
    assert "damaged" in warnings[0]


def test_a_lost_page_within_a_large_message_costs_only_that_message(tmp_path):
    entries = noise(20, 30_000)
    path = recorded(tmp_path / "a.db3", entries)
    overwrite(path, path.read_bytes().index(entries[9][3][10_000:10_016]) // PAGE)
    messages, warnings = read(path)
    assert messages == entries[:9] + entries[10:] and "damaged" in warnings[0]


def test_pages_of_noise_that_pose_as_messages_are_passed_over(tmp_path):
    entries, random = noise(400, 900), np.random.default_rng(1)
    path = recorded(tmp_path / "a.db3", entries)
    for page in range(10, 90):
        overwrite(path, page, b"\x0d\0\0" + random.bytes(PAGE - 3))
    assert read(path)[0] == present(path, entries)


def test_messages_come_in_the_order_of_their_times(tmp_path):
    entries = noise(400, 900)[::2]
    messages, _ = read(cut(recorded(tmp_path / "a.db3", entries[::-1]), 0.6))
    assert len(messages) > 100 and messages == entries[-len(messages) :]


def test_topics_that_came_after_the_cut_do_not_take_the_others_along(tmp_path):
    entries, late = noise(400, 900), "INSERT INTO topics VALUES (NULL, ?, 'std_msgs/msg/Empty', 'cdr', ?)"
    with closing(sqlite3.connect(path := recorded(tmp_path / "a.db3", []))) as database:
        database.executemany(late, [(f"/early{k}", "q" * 900) for k in range(40)])
        insert(database, entries)
        database.executemany(late, [(f"/late{k}", "q" * 900) for k in range(40)])
        database.commit()
    assert read(cut(path, 0.6))[0] == present(path, entries) != []


def test_a_lost_table_of_topics_is_named(tmp_path):
    overwrite(path := recorded(tmp_path / "a.db3", noise(40, 900)), 1)
    with pytest.raises(BagError, match="the table that names their topics is lost"):
        read(path)


def test_deleted_messages_do_not_come_back(tmp_path):
    entries = noise(400, 900)
    with closing(sqlite3.connect(path := recorded(tmp_path / "a.db3", entries))) as database:
        database.executescript("PRAGMA secure_delete = OFF; DELETE FROM messages WHERE id BETWEEN 21 AND 120")
    messages, _ = read(cut(path, 0.8))
    assert len(messages) > 150 and messages == (entries[:20] + entries[120:])[: len(messages)]


@pytest.mark.parametrize("torn", [False, True])
def test_the_journal_beside_a_cut_file_counts_as_far_as_it_is_sound(tmp_path, torn):
    entries = noise(2700, 900)
    (live := tmp_path / "live").mkdir()
    with closing(sqlite3.connect(recorded(live / "a.db3", entries[:2500]))) as database:
        database.execute("PRAGMA journal_mode = WAL")
        insert(database, entries[2500:2600])
        insert(database, entries[2600:])
        crashed = shutil.copytree(live, tmp_path / "crashed")
    if torn:
        journal = crashed / "a.db3-wal"
        journal.write_bytes(journal.read_bytes().replace(entries[2650][3], bytes(900)))
    early = present(cut(crashed / "a.db3", 0.6), entries[:1600])
    assert read(crashed)[0] == early + entries[2500 : 2600 if torn else 2700]
