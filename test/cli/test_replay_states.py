"""What `replay` says of the states of localisation, in its files and in the terminal."""

import csv
import json
from itertools import islice

import pytest
from input_kit import lap, write_bag
from matplotlib.figure import Figure
from rosbags.highlevel import AnyReader

from constellation_merge_ros.cli import main
from constellation_merge_ros.inputs.messages.fields import stamp_of


def replayed(bag, out, *options):
    assert main([str(word) for word in ("replay", bag, "--out", out, "-p", "learning.fixed:=['*']", *options)]) == 0
    with open(out / "status.csv", newline="", encoding="utf-8") as file:
        return json.loads((out / "summary.json").read_text()), list(csv.DictReader(file))


def published(out, topic):
    with AnyReader([out / "output"]) as reader:
        return [reader.deserialize(data, one.msgtype) for one, _, data in reader.messages() if one.topic == topic]


def stamps_of(out, child_frame):
    sent = [(message.transforms[-1], one) for message in published(out, "/tf") for one in message.transforms]
    return [stamp_of(robot.header) for robot, one in sent if one.child_frame_id == child_frame]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    root = tmp_path_factory.mktemp("states")
    return root / "out", *replayed(write_bag(root / "bag", list(lap().messages())), root / "out")


@pytest.fixture
def reports(monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *args, **kw: figures.append(self) or save(self, *args, **kw))
    return figures


def test_a_robot_that_makes_a_new_map_is_localized_from_its_first_odometry(first):
    out, summary, rows = first
    assert list(rows[0]) == ["seconds", "state", "reason"] and {row["state"] for row in rows} == {"localized"}
    assert rows[0]["seconds"] == (out / "trajectory.tum").read_text().split()[0]
    assert summary["state"] == "localized" and not summary["warnings"]


def test_a_second_drive_is_lost_until_it_is_found_and_has_no_transform_meanwhile(first, tmp_path, reports):
    drive = lap(seed=1, world_seed=0, part=(0.3, 0.7), start_time=1.8e9)
    bag, out = write_bag(tmp_path / "bag", list(drive.messages())), tmp_path / "out"
    summary, rows = replayed(bag, out, "--map", first[0] / "map.cmap", "-p", "publish_tf_while_lost:=false")
    assert (rows[0]["state"], rows[-1]["state"], summary["state"]) == ("lost", "localized", "localized")
    changes = [(int(row["seconds"].replace(".", "")), row["state"], row["reason"]) for row in rows]
    sent = published(out, "/constellation_merge/status")
    assert [(stamp_of(one.header), one.state, one.reason) for one in sent] == changes
    assert (sent[0].state, sent[-1].state) == (sent[0].LOST, sent[0].LOCALIZED)

    stamps_ns = drive.drive.stamps_ns.tolist()
    states = [next(state for since_ns, state, _ in changes[::-1] if since_ns <= stamp_ns) for stamp_ns in stamps_ns]
    assert stamps_of(out, "base_link") == stamps_ns
    assert stamps_of(out, "odom") == [ns for ns, state in zip(stamps_ns, states, strict=True) if state != "lost"]
    drawn = {line.get_label(): len(line.get_xdata()) for line in reports[-1].axes[-1].lines}
    assert all(drawn[state] == states.count(state) for state in ("localized", "uncertain", "lost"))
    assert "not localised for" in reports[-1].texts[0].get_text()


def test_a_robot_that_is_never_found_says_so_everywhere(first, tmp_path, reports, capsys):
    bag = write_bag(tmp_path / "bag", list(islice(lap(seed=5, start_time=1.8e9).messages(), 200)))
    summary, rows = replayed(bag, tmp_path / "out", "--map", first[0] / "map.cmap")
    assert {row["state"] for row in rows} == {summary["state"]} == {"lost"} and not summary["findings"]
    printed, title = capsys.readouterr().err, reports[-1].texts[0].get_text()
    for text in (printed, title, " ".join(summary["warnings"])):
        assert "not localised for" in text and "lost at the end" in text
    assert "No fault" not in title
    assert len(stamps_of(tmp_path / "out", "odom")) == summary["odometry_samples"], "the default publishes it"
