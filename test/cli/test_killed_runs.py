"""What a killed command leaves behind, and what the next one may clear of it."""

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import pytest
from input_kit import lap, write_bag

from constellation_merge_ros.cli import main
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.bags.reader import Bag
from constellation_merge_ros.inputs.bags.zstd import zstd

# The command stands still the first time that it is about to move a file or a folder to the given name.
HELD_AT_A_RENAME = """
import os, sys
from constellation_merge_ros.cli import main
def hold(event, arguments):
    if event == "os.rename" and os.fspath(arguments[1]).endswith(sys.argv[1]):
        print("held", flush=True)
        sys.stdin.readline()
sys.addaudithook(hold)
sys.exit(main(sys.argv[2:]))
"""


def run(*words):
    return main([str(word) for word in words])


def hidden(folder):
    return sorted(path for path in folder.iterdir() if path.name.startswith("."))


def kill(process):
    process.kill()
    assert process.wait() == -signal.SIGKILL


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


@pytest.fixture
def held(temporary):
    """Starts a program, and returns its process once that stands still."""
    with ExitStack() as stack:

        def start(*words, program=HELD_AT_A_RENAME):
            command = [sys.executable, "-c", program, *map(str, words)]
            process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            assert process.stdout.readline() == b"held\n"
            return process

        yield start


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("killed") / "bag", list(islice(lap().messages(), 100)))


def test_a_replay_clears_what_a_killed_one_left_and_nothing_else(held, bag, tmp_path):
    out = tmp_path / "out"
    process = held("map.cmap", "replay", bag, "--out", out)
    (left,) = hidden(out)
    assert run("replay", bag, "--out", out) == 0
    assert hidden(out) == [left] and list(left.rglob("*.mcap")), "its run is alive"
    kill(process)

    shutil.copytree(left, out / ".writing-copy_of1")
    shutil.copytree(left, tmp_path / ".writing-linkedto")
    (out / ".writing-linkedto").symlink_to(tmp_path / ".writing-linkedto")
    (out / ".writing-my_notes").mkdir()
    (out / ".writing-abcd1234").write_text("mine")
    users = {path for path in tmp_path.rglob("*") if left not in (path, *path.parents)}
    assert run("replay", bag, "--out", out) == 0
    assert set(tmp_path.rglob("*")) == users


def test_the_map_of_a_killed_replay_stays_until_another_takes_its_place(held, bag, tmp_path):
    out = tmp_path / "out"
    kill(held("out/output", "replay", bag, "--out", out))
    (only_copy,) = out.rglob("map.cmap")
    assert run("replay", tmp_path / "no_bag", "--out", out) == 2
    assert Engine.load(only_copy, Config()).progress().keyframes > 0
    assert run("replay", bag, "--map", only_copy, "--out", out) == 0
    assert list(out.rglob("map.cmap")) == [out / "map.cmap"] and not hidden(out)


def test_a_replay_works_where_the_file_system_has_no_locks(bag, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert run("replay", bag, "--out", tmp_path / "out") == 0
    assert (tmp_path / "out/map.cmap").is_file() and not hidden(tmp_path / "out")


def test_simulate_clears_what_a_killed_one_left(held, tmp_path):
    options = ["--route", "lap", "--set", "part:=[0.0, 0.05]"]
    process = held("first", "simulate", "--out", tmp_path / "first", *options)
    (left,) = hidden(tmp_path)
    assert run("simulate", "--out", tmp_path / "second", *options) == 0
    assert hidden(tmp_path) == [left], "its run is alive"
    kill(process)
    assert run("simulate", "--out", tmp_path / "third", *options) == 0
    assert not hidden(tmp_path)


HELD_WITH_A_BAG_OPEN = """
import sys
from constellation_merge_ros.inputs.bags.reader import Bag
with Bag(sys.argv[1]):
    print("held", flush=True)
    sys.stdin.readline()
"""


def test_reading_any_bag_clears_the_unpacked_copy_of_a_killed_run(held, bag, tmp_path, temporary):
    (file,) = (path for path in bag.iterdir() if path.suffix in (".mcap", ".db3"))
    (packed := tmp_path / f"{file.name}.zstd").write_bytes(zstd.compress(file.read_bytes()))
    process = held(packed, program=HELD_WITH_A_BAG_OPEN)
    with Bag(packed):
        assert len(list(temporary.rglob(file.name))) == 2, "its run is alive"
    kill(process)
    (temporary / "constellation-merge-results").mkdir()
    with Bag(bag):
        assert [path.name for path in temporary.iterdir()] == ["constellation-merge-results"]


HELD_IN_A_SAVE = """
import os, sys
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
def hold(event, arguments):
    if event == "os.rename" and os.fspath(arguments[1]) == sys.argv[2]:
        print("held", flush=True)
        sys.stdin.readline()
engine = Engine.load(sys.argv[1], Config())
sys.addaudithook(hold)
engine.save(sys.argv[2])
"""
SOME_MAP = Path(__file__).parents[1] / "storage/version_2.cmap"


def test_a_save_clears_what_a_killed_save_of_that_file_left(held, tmp_path):
    (maps := tmp_path / "maps").mkdir()
    Engine(Config()).save(maps / "site.cmap")
    process = held(SOME_MAP, maps / "site.cmap", program=HELD_IN_A_SAVE)
    (left,) = hidden(maps)
    Engine(Config()).save(maps / "site.cmap")
    assert hidden(maps) == [left], "its run is alive"
    kill(process)
    (maps / ".site.cmap.download.partial").write_text("mine")
    Engine(Config()).save(maps / "site.cmap")
    assert {path.name for path in maps.iterdir()} == {"site.cmap", ".site.cmap.download.partial"}


@pytest.mark.parametrize("whole", [True, False])
def test_a_killed_first_save_is_kept_if_it_is_whole(held, tmp_path, whole):
    (maps := tmp_path / "maps").mkdir()
    kill(held(SOME_MAP, maps / "site.cmap", program=HELD_IN_A_SAVE))
    if not whole:
        os.truncate(max(filter(Path.is_file, maps.rglob("*")), key=os.path.getsize), 5000)
    Engine(Config()).save(maps / "site.cmap")
    kept = [Engine.load(path, Config()).progress().landmarks for path in maps.glob("site.cmap.unsaved-*.cmap")]
    assert kept == [Engine.load(SOME_MAP, Config()).progress().landmarks] * whole and not hidden(maps)
