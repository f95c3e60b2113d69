"""However the container of a map is damaged, it is refused in one line, or it gives the very same contents."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

from constellation_merge_ros.cli import main
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import MapFileError
from constellation_merge_ros.storage.container import read_container

SOUND = Path(__file__).with_name("version_2.cmap")
POSES = "keyframes/pose.npy"


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members, method=zipfile.ZIP_STORED):
    """The checksums are right, so the damage reaches whatever reads the member."""
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def with_header(array, text):
    numbers = array[10 + int.from_bytes(array[8:10], "little") :]
    return array[:8] + len(text).to_bytes(2, "little") + text.encode("latin1") + numbers


def spoiled(data, rng, reach):
    """One of several kinds of damage, somewhere in the first `reach` bytes."""
    place, count = int(rng.integers(reach)), int(rng.integers(1, 9))
    before, after = data[:place], data[place:]
    return [
        before + bytes([after[0] ^ 1 << int(rng.integers(8))]) + after[1:],
        before + bytes([rng.choice(list(b"(){}[]'\"\\,:#\n\t L-09"))]) + after[1:],
        before + rng.bytes(count) + after[count:],
        before + bytes(count) + after[count:],
        before + b"\xff" * count + after[count:],
        before + rng.bytes(count) + after,
        before + after[count:],
        before,
    ][rng.integers(8)]


def test_a_damaged_array_header_ends_a_command_with_status_2(tmp_path, capsys):
    members, path = members_of(SOUND), tmp_path / "map.cmap"
    path.write_bytes(packed(members | {POSES: members[POSES].replace(b"}", b" ", 1)}))
    assert main(["merge", str(path), str(SOUND), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{path} is damaged" in line and POSES in line


@pytest.mark.parametrize(
    "text",
    [
        "{'descr': '<f8', 'fortran_order': False, 'shape': (1, 4, 4",
        "{'descr': '<f8', 'fortran_order': False, 'shape': (-1, 4, 4)}",
        "{'descr': '<f8', 'fortran_order': False, 'shape': (" + "9" * 30 + ", 4, 4)}",
        "{'descr': ',f8', 'fortran_order': False, 'shape': ()}",
        "{'descr': (), 'fortran_order': False, 'shape': ()}",
        "{'descr': '<f8', b'fortran_order': False, 'shape': ()}",
        "{[]: 1}",
        "'''",
        "  1\n 2\n",
        "-" * 9000 + "1",
        " " * 20_000,
    ],
    ids=range(11),
)
@pytest.mark.filterwarnings("error")
def test_an_impossible_array_header_is_named_as_damage(tmp_path, text):
    members, path = members_of(SOUND), tmp_path / "map.cmap"
    path.write_bytes(packed(members | {POSES: with_header(members[POSES], text)}))
    with pytest.raises(MapFileError, match=r"is damaged: [^\n]+$"):
        Engine.load(path, Config())


@pytest.fixture(scope="module")
def few():
    """Few members, so that each trial is quick and much of the file is structure."""
    members = members_of(SOUND)
    return {name: members[name] for name in ("header.json", POSES, "tracks/first.npy")}


def refusals(path, versions):
    """How many of these files are refused. All others must hold what the sound one does."""
    (header, arrays), refused = read_container(SOUND), 0
    for data in versions:
        path.write_bytes(data)
        try:
            found_header, found = read_container(path)
        except MapFileError as error:
            assert str(error).startswith(f"{path} is ") and "\n" not in str(error)
            refused += 1
        else:
            assert found_header == header
            assert all(array.tobytes() == arrays[name].tobytes() for name, array in found.items() if name in arrays)
    return refused


@pytest.mark.filterwarnings("error")
def test_random_damage_to_an_array_header(few, tmp_path):
    rng = np.random.default_rng(0)
    versions = (packed(few | {POSES: spoiled(few[POSES], rng, 80)}) for _ in range(500))
    assert refusals(tmp_path / "map.cmap", versions) > 450


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
@pytest.mark.filterwarnings("error")
def test_random_damage_to_the_archive(few, tmp_path, method):
    rng, whole = np.random.default_rng(method), packed(few, method)
    anywhere = [spoiled(whole, rng, len(whole)) for _ in range(60)]
    in_its_index = [whole[:-200] + spoiled(whole[-200:], rng, 200) for _ in range(140)]
    assert refusals(tmp_path / "map.cmap", anywhere + in_its_index) > 100
