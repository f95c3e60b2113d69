"""`constellation-merge fleet`, as docs/fleet.md has it."""

import csv
import json
import re
import shlex
from pathlib import Path

import pytest

from constellation_merge_ros.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "fleet.md").read_text()


def ids_in(path, column):
    with open(path, newline="") as file:
        return {row[column] for row in csv.DictReader(file)}


def test_the_commands_of_the_docs_give_each_robot_the_common_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^constellation-merge ((?:simulate|fleet) .*)$", PAGE, re.MULTILINE):
        assert main(shlex.split(line)) == 0
    assert "ant: " in (said := capsys.readouterr().out) and "joined with bee" in said
    ant, bee = (tmp_path / "team" / name for name in ("ant", "bee"))
    assert ids_in(ant / "landmarks.csv", "id") == ids_in(bee / "landmarks.csv", "id")
    assert ids_in(ant / "associations.csv", "landmark_id") < ids_in(ant / "landmarks.csv", "id")
    fleet = json.loads((bee / "summary.json").read_text())["fleet"]
    assert fleet["joined"] == ["ant"] and fleet["bytes_sent"] > 1000 and (tmp_path / "team/map.png").stat().st_size
    assert (bee / "output" / "metadata.yaml").exists() and sorted(one.name for one in ant.parent.iterdir()) == [
        "ant",
        "bee",
        "map.png",
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["bag"], "NAME=BAG"),
        (["a=one", "a=other"], "two robots are named a"),
        (["../a=bag"], "needs a name"),
        (["a=missing"], "missing"),
        (["a=bag", "-p", "follow_map_frame:=true"], "each give the map its frame"),
    ],
)
def test_bad_usage_is_refused_by_cause(tmp_path, capsys, words, cause):
    assert main(["fleet", *words, "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.rglob("*.*"))
