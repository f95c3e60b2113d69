"""A class name comes back from landmarks.csv as the detector gave it, so that the file serves as a survey."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.survey import read_survey
from constellation_merge_ros.outputs.files import write_landmarks
from constellation_merge_ros.records import Scan
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.views import Landmarks

NAMES = {
    "no-break space": "traffic\xa0light",
    "narrow no-break space": "porte\u202f1",
    "ideographic space": "消火\u3000器",
    "non-joiner": "چراغ\u200cها",
    "zero-width space": "เสา\u200bไฟ",
    "mark of direction": "עמוד\u200f1",
    "byte order mark of a list of classes": "\ufeffperson",
    "soft hyphen": "Hydranten\xadschild",
    "combining accent": "Tu\u0308r",
    "private use": "logo\uf8ff",
}


def written(folder, labels):
    ids = np.arange(len(labels))
    positions, covariances = np.outer(ids, [1.0, 2.0, 3.0]), np.tile(0.01 * np.eye(3), (len(ids), 1, 1))
    write_landmarks(folder / "landmarks.csv", Landmarks(ids, labels, positions, covariances, 0 * positions, ids, {}))
    return folder / "landmarks.csv"


def cells(path):
    with open(path, newline="", encoding="utf-8") as file:
        return [row["class"] for row in csv.DictReader(file)]


@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
def test_a_name_survives_landmarks_csv_and_its_use_as_a_survey(tmp_path, name):
    path = written(tmp_path, (name, "tree"))
    assert cells(path) == [name, "tree"]
    assert read_survey(path).labels == (name, "tree")


def test_a_name_that_hides_a_formula_is_guarded_and_survives(tmp_path):
    names = ("\u200b=1+1", "\ufeff@cmd", "'=1+1")
    path = written(tmp_path, names)
    assert cells(path) == [f"'{name}" for name in names]
    assert read_survey(path).labels == names


def test_invisible_marks_still_go_from_numbers_and_from_a_typed_survey(tmp_path):
    path = written(tmp_path, ("tree", "lamp"))
    path.write_text(path.read_text().replace(",2.000000", ",\u200e2.000000"), "utf-8-sig")
    assert read_survey(path).positions[1].tolist() == [1.0, 2.0, 3.0]
    path.write_text("class,x,y,z\n\u200btraffic\xa0light\xa0,1,2,3\n", "utf-8")
    assert read_survey(path).labels == ("traffic\xa0light",)


def test_a_robot_finds_itself_among_such_names(tmp_path):
    sim = simulate(Scenario(route="lap", part=(0.0, 0.3), speed=3.0, clutter=0.0, label_flips=0.0))
    given = {label for record in sim.records() if isinstance(record, Scan) for label in record.labels}
    names = dict(zip(sorted(given), NAMES.values(), strict=False))

    def mapped(changes):
        engine = Engine(Config().updated(sim.parameters | changes))
        for record in sim.records():
            renamed = isinstance(record, Scan)
            engine.add(replace(record, labels=tuple(map(names.get, record.labels))) if renamed else record)
        engine.finish()
        return engine

    write_landmarks(tmp_path / "landmarks.csv", mapped({}).view().landmarks)
    assert mapped({"landmarks_file": str(tmp_path / "landmarks.csv")}).progress().localized
