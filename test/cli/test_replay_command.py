import csv
import json
import shutil
import subprocess
import sys
from itertools import islice

import numpy as np
import pytest
from input_kit import joint, label_info, lap, write_bag
from matplotlib.image import imread

from constellation_merge_ros.arrays.geometry import pose_from
from constellation_merge_ros.cli import main
from constellation_merge_ros.inputs.bags.reader import Bag
from constellation_merge_ros.inputs.messages.fields import stamp_of
from constellation_merge_ros.simulation.scoring import score

FILES = {"trajectory.tum", "live.tum", "landmarks.csv", "associations.csv", "summary.json", "map.png", "map.cmap"}
FILES |= {"robot.yaml", "report.png", "status.csv"}


def run(*words):
    return main([str(word) for word in words])


def replayed(bag, out, *options):
    assert run("replay", bag, "--out", out, *options) == 0
    return json.loads((out / "summary.json").read_text())


def landmarks(out):
    with open(out / "landmarks.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def start_of_lap(**scenario):
    return list(islice(lap(**scenario).messages(), 200))


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A directory with a simulated lap, `bag`, and its results, `out`."""
    root = tmp_path_factory.mktemp("first")
    assert run("simulate", "--out", root / "bag", "--route", "lap") == 0
    replayed(root / "bag", root / "out", "--params", root / "bag/params.yaml")
    return root


def test_the_files_hold_a_closed_loop(first):
    out = first / "out"
    assert {path.name for path in out.iterdir()} == FILES | {"output"}
    rows = [line.split() for line in (out / "trajectory.tum").read_text().splitlines()]
    stamps_ns, values = np.array([int(row[0].replace(".", "")) for row in rows]), np.array(rows, float)
    assert (out / "associations.csv").read_text().startswith("stamp_ns,index,track_id,landmark_id\n")
    associations = np.loadtxt(out / "associations.csv", np.int64, delimiter=",", skiprows=1)
    found = score(lap(), (stamps_ns, pose_from(values[:, 1:4], values[:, 4:])), associations)
    assert stamps_ns.tolist() == lap().drive.stamps_ns.tolist()
    assert (found.wrong_merges, found.duplicates_removed > 0.9, found.trajectory_error < 0.2) == (0, True, True)

    summary, table = json.loads((out / "summary.json").read_text()), landmarks(out)
    assert list(table[0])[:5] == ["id", "class", "x", "y", "z"]
    assert {int(row["id"]) for row in table} == set(associations[:, 3].tolist())
    assert (summary["landmarks"], summary["merges"]) == (len(table), sum(int(row["tracks"]) - 1 for row in table))
    assert 0 < summary["seconds"]["merging"] < summary["seconds"]["total"]
    assert summary["parameters"]["detections.max_range"] == 12.0
    assert "localized" not in summary
    assert imread(out / "map.png").std() > 0.05
    with Bag(out / "output") as bag:
        assert bag.counts["/constellation_merge/pose"] == bag.counts["/tf"] == len(rows)


def test_live_tum_holds_the_poses_as_they_were_published(first):
    with Bag(first / "out/output") as bag:
        published = [item[-1] for item in bag.messages(["/constellation_merge/pose"])]
    rows = [line.split() for line in (first / "out/live.tum").read_text().splitlines()]
    assert [int(row[0].replace(".", "")) for row in rows] == [stamp_of(one.header) for one in published]
    poses = [
        [
            *(getattr(one.pose.position, axis) for axis in "xyz"),
            *(getattr(one.pose.orientation, axis) for axis in "xyzw"),
        ]
        for one in published
    ]
    live, final = np.array(rows, float), np.loadtxt(first / "out/trajectory.tum")
    assert live[:, 1:] == pytest.approx(np.array(poses), abs=1e-6)
    assert live.shape == final.shape and 0.1 < np.abs(live - final).max() < 1.0


def test_another_process_without_ros_gives_the_same_result(first, tmp_path):
    program = "import sys; sys.modules['rclpy'] = None; import constellation_merge_ros.cli as c; sys.exit(c.main())"
    words = ["replay", first / "bag", "--out", tmp_path, "--params", first / "bag/params.yaml"]
    subprocess.run([sys.executable, "-c", program, *words], check=True, capture_output=True)
    for name in FILES - {"summary.json"}:
        assert (tmp_path / name).read_bytes() == (first / "out" / name).read_bytes()


def test_a_second_drive_is_found_in_the_saved_map_and_joined_to_it(first, tmp_path, capsys):
    drive = ["--seed", 1, "-s", "world_seed:=0", "-s", "part:=[0.3, 0.7]", "-s", "start_time:=1.8e9"]
    assert run("simulate", "--out", tmp_path / "bag", "--route", "lap", *drive) == 0
    options, saved = ["--params", tmp_path / "bag/params.yaml"], first / "out/map.cmap"
    assert replayed(tmp_path / "bag", tmp_path / "found", *options, "--map", saved)["localized"] is True
    start = np.loadtxt(tmp_path / "found/trajectory.tum")[0, 1:4]
    assert np.linalg.norm(start) > 10

    replayed(tmp_path / "bag", tmp_path / "alone", *options)
    replayed(write_bag(tmp_path / "far", start_of_lap(seed=5)), tmp_path / "elsewhere", *options)
    maps = [saved, tmp_path / "alone/map.cmap", tmp_path / "elsewhere/map.cmap"]
    assert run("merge", *maps, "--out", tmp_path / "joined", *options) == 0
    summary, printed = json.loads((tmp_path / "joined/summary.json").read_text()), capsys.readouterr().out
    assert np.array(summary["joined"][-1]["first_from_map"])[:3, 3] == pytest.approx(start, abs=0.5)
    assert [entry["map"] for entry in summary["not_joined"]] == [str(maps[2])]
    assert f"Joined: {maps[1]} at" in printed and f"Not joined: {maps[2]}" in printed
    assert {path.name for path in (tmp_path / "joined").iterdir()} == FILES - {
        "associations.csv",
        "live.tum",
        "robot.yaml",
        "report.png",
        "status.csv",
    }
    assert len(landmarks(tmp_path / "joined")) <= len(landmarks(first / "out")) + 5


def test_two_sensors_with_odometry_from_tf(tmp_path):
    entries = []
    for topic, kind, time_ns, message in start_of_lap(rear_sensor=True):
        if topic == "/odom":
            place, tf = message.pose.pose, joint(0, "odom", "base_link")
            tf.transforms[0].header = message.header
            tf.transforms[0].transform.translation, tf.transforms[0].transform.rotation = (
                place.position,
                place.orientation,
            )
            topic, kind, message = "/tf", tf.__msgtype__, tf
        entries.append((topic, kind, time_ns, message))
    sensors = ["--detections-topic", "detections", "--detections-topic", "/rear/detections"]
    summary = replayed(write_bag(tmp_path / "bag", entries), tmp_path / "out", *sensors, "--no-output-bag")
    assert summary["odometry_samples"] == sum(entry[0] == "/tf" for entry in entries)
    used = set(np.loadtxt(tmp_path / "out/associations.csv", np.int64, delimiter=",", skiprows=1)[:, 0].tolist())
    assert {entry[0] for entry in entries if "detections" in entry[0] and stamp_of(entry[3].header) in used} == {
        "/detections",
        "/rear/detections",
    }


def test_class_names_stay_text_and_drops_are_counted(tmp_path, capsys):
    entries, numbers = start_of_lap(), {}
    for *_, message in entries:
        for detection in getattr(message, "detections", ()):
            hypothesis = detection.results[0].hypothesis
            hypothesis.class_id = str(numbers.setdefault(hypothesis.class_id, len(numbers)))
    names = label_info({0: "=SUM(A1,\nA2)", 1: "_$\\nosuch$ 椅子", 2: "person"})
    bag = write_bag(tmp_path / "bag", [*entries, ("/labels", names.__msgtype__, entries[-1][2], names)])
    summary = replayed(bag, tmp_path / "out", "-p", "detections.ignore_classes:=[person]")
    assert {row["class"] for row in landmarks(tmp_path / "out")} == {"'=SUM(A1, A2)", "_$\\nosuch$ 椅子"}
    assert summary["dropped"]["ignored_class"] > 10
    assert not capsys.readouterr().err and not summary["warnings"] and summary["findings"] == []


def test_a_robot_that_sees_nothing_still_gets_its_files(tmp_path):
    entries = start_of_lap()[:4]
    for *_, message in entries:
        getattr(message, "detections", []).clear()
    assert replayed(write_bag(tmp_path / "bag", entries), tmp_path / "out")["landmarks"] == 0
    assert landmarks(tmp_path / "out") == []


def test_a_run_whose_detections_are_all_out_of_range_says_so_and_writes_its_results(first, tmp_path, capsys):
    summary = replayed(first / "bag", tmp_path, "-p", "detections.max_range:=0.2", "--no-output-bag")
    (finding,) = summary["findings"]
    assert finding["code"] == "detections_unused" and "100% of" in finding["text"] and "max_range" in finding["text"]
    assert capsys.readouterr().err.count(finding["text"]) == 1 and {path.name for path in tmp_path.iterdir()} == FILES


def test_with_no_parameters_one_pass_learns_what_a_later_run_can_start_from(first, tmp_path, capsys):
    summary = replayed(first / "bag", tmp_path / "untold")
    assert summary["passes"] == 1 and not summary["findings"] and not capsys.readouterr().err
    again = replayed(first / "bag", tmp_path / "told", "--params", tmp_path / "untold/robot.yaml", "--no-output-bag")
    assert again["passes"] == 1 and again["parameters"]["detections.max_range"] < 16.0
    for counts in (summary, again):
        assert counts["landmarks"] == pytest.approx(len(landmarks(first / "out")), abs=1)


def test_a_failed_run_leaves_earlier_results_and_a_good_one_replaces_them(first, tmp_path, capsys):
    out = shutil.copytree(first / "out", tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    assert run("replay", write_bag(tmp_path / "no_tf", start_of_lap()[1:]), "--out", out) == 2
    assert "No transform from 'base_link' to 'camera" in capsys.readouterr().err.splitlines()[-1]
    assert contents(out) == before
    replayed(write_bag(tmp_path / "short", start_of_lap()), out, "--no-output-bag")
    assert {path.name for path in out.iterdir()} == FILES | {"notes.txt"}
    assert len(landmarks(out)) < len(landmarks(first / "out"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "COMMAND"),
        ("replay bag", "--out"),
        ("replay missing --out out", "missing: No such file"),
        ("replay text --out out", "not an MCAP"),
        ("replay . --out out", "did you mean bag?"),
        ("replay odometry_only --out out", "no vision_msgs/msg/Detection3DArray"),
        ("replay bag --out out --odom-topic /wheels", "no topic /wheels"),
        ("replay bag --out out --params missing", "cannot read the parameter file"),
        ("replay bag --out out -p planer:=true", "did you mean 'planar'"),
        ("replay bag --out out -p planar=true", "NAME:=VALUE"),
        ("replay bag --out out -p detections.max_range:=-1", "must be from"),
        ("replay bag --out out -p localization_only:=true", "--map"),
        ("replay bag --out out --map text", "text"),
        ("replay bag --out text", "not a directory"),
        ("replay bag --out text/out", "cannot write to text/out"),
        ("replay bag --out taken", "not an earlier result"),
        ("merge text text --out out", "text"),
        ("simulate --out bag", "already exists"),
        ("simulate --out out --route spiral", "route must be one of"),
        ("simulate --out out -s sped:=1", "no field 'sped'"),
        ("simulate --out out -s speed:=fast", "speed takes a value like 2.0"),
        ("play missing", "missing: No such file"),
        ("play bag --rate 0", "rate"),
        ("node --params text", "unrecognized"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    entries = list(islice(lap().messages(), 10))
    write_bag(tmp_path / "bag", entries)
    write_bag(tmp_path / "odometry_only", [entry for entry in entries if entry[0] == "/odom"])
    (tmp_path / "taken/output").mkdir(parents=True)
    for name in ("text", "taken/output/notes"):
        (tmp_path / name).write_text("some text")
    before = contents(tmp_path)
    assert main(words.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert contents(tmp_path) == before
    assert not (tmp_path / "out").exists()
