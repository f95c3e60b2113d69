import io
import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from engine_kit import configured, driven, feed, world
from scipy.spatial.distance import cdist

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import MapFileError
from constellation_merge_ros.storage import container
from constellation_merge_ros.views import Status

SIM = world(route="lap", noise="high", laps=1.6)
VERSION_1 = Path(__file__).with_name("version_1.cmap")
VERSION_2 = Path(__file__).with_name("version_2.cmap")


@pytest.fixture(scope="module")
def unbroken():
    return driven(SIM)


@pytest.fixture
def saved(unbroken, tmp_path):
    unbroken.save(tmp_path / "map.cmap")
    return tmp_path / "map.cmap"


def assert_same_map(one, other, tolerance):
    assert one.landmarks.ids.tolist() == other.landmarks.ids.tolist()
    assert (one.landmarks.labels, one.landmarks.merged_ids) == (other.landmarks.labels, other.landmarks.merged_ids)
    assert one.landmarks.detections.tolist() == other.landmarks.detections.tolist()
    assert one.landmarks.positions == pytest.approx(other.landmarks.positions, abs=tolerance)
    assert one.path == pytest.approx(other.path, abs=tolerance)


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_save_load_and_continue_gives_the_unbroken_result(unbroken, tmp_path, share):
    records = list(SIM.records())
    cut = int(share * len(records))
    feed(Engine(configured(SIM)), records[:cut], finish=False).save(tmp_path / "map.cmap")
    view = feed(Engine.load(tmp_path / "map.cmap", configured(SIM)), records[cut:]).view()
    assert view.progress.localized
    assert_same_map(view, unbroken.view(), 0.03)


def test_loading_and_saving_many_times_keeps_the_map_and_its_size(unbroken, saved):
    size = saved.stat().st_size
    for _ in range(5):
        Engine.load(saved, configured(SIM)).save(saved)
    assert_same_map(Engine.load(saved, configured(SIM)).view(), unbroken.view(), 0.03)
    assert saved.stat().st_size == pytest.approx(size, rel=0.01)
    assert [file.name for file in saved.parent.iterdir()] == ["map.cmap"]


def test_an_empty_map_saves_and_loads(tmp_path):
    Engine(Config()).save(tmp_path / "map.cmap")
    assert feed(Engine.load(tmp_path / "map.cmap", configured(SIM)), SIM.records()).progress().merges > 10


def test_version_1_opens_whole_and_its_merges_can_be_undone():
    engine = Engine.load(VERSION_1, Config().updated({"detections.max_range": 15.0}))
    view, expected = engine.view(), json.loads(VERSION_1.with_suffix(".json").read_text())
    assert (len(view.path), view.progress.merges) == (expected["keyframes"], expected["merges"])
    assert list(view.landmarks.labels) == expected["labels"]
    assert view.landmarks.positions == pytest.approx(np.array(expected["positions"]), abs=0.03)
    merge = engine.undo(engine.decisions()[-1].id)
    assert engine.progress().landmarks == len(expected["labels"]) + len(merge.pairs)


def test_version_1_gains_what_it_lacked_and_saves_as_the_present_version(tmp_path):
    config = Config().updated({"detections.max_range": 15.0})
    engine = Engine.load(VERSION_1, config)
    view = engine.view()
    assert view.landmarks.classes == tuple({label: 1.0} for label in view.landmarks.labels)
    assert set(view.progress.odometry_bias.values()) == {0.0}
    with np.load(VERSION_1) as old:
        assert view.landmarks.detections.sum() == old["tracks/detections"][old["tracks/landmark"] >= 0].sum()
        assert view.path_stamps_ns.tolist() == old["keyframes/stamp_ns"].tolist()
    engine.save(tmp_path / "map.cmap")
    with zipfile.ZipFile(tmp_path / "map.cmap") as archive:
        assert json.loads(archive.read("header.json"))["version"] == 3
    assert_same_map(Engine.load(tmp_path / "map.cmap", config).view(), view, 0.03)


def test_version_2_opens_whole_with_its_classes_and_its_bias():
    engine = Engine.load(VERSION_2, Config().updated({"detections.max_range": 12.0}))
    view, expected = engine.view(), json.loads(VERSION_2.with_suffix(".json").read_text())
    assert (len(view.path), view.progress.merges) == (expected["keyframes"], expected["merges"])
    assert list(view.landmarks.labels) == expected["labels"]
    assert list(view.landmarks.classes) == [pytest.approx(shares, abs=1e-3) for shares in expected["classes"]]
    assert view.landmarks.positions == pytest.approx(np.array(expected["positions"]), abs=0.03)
    assert view.progress.odometry_bias == pytest.approx(expected["odometry_bias"], abs=1e-6)
    robot, added = {f"{one.name} {one.of}": one.value for one in view.progress.robot}, ("depth_sigma", "focal_error")
    assert robot == pytest.approx(expected["robot"] | {name: 0.0 for name in robot if name.startswith(added)})
    assert len(engine._slam.state.anchors) == expected["anchors"] > 0
    merge = engine.undo(engine.decisions()[-1].id)
    assert engine.progress().merges == expected["merges"] - len(merge.pairs)


def test_version_2_opens_whole_with_what_it_has_forgotten():
    path = VERSION_2.with_stem("version_2_forgotten")
    engine = Engine.load(path, Config().updated({"detections.max_range": 12.0, "planar": True}))
    view, expected = engine.view(), json.loads(path.with_suffix(".json").read_text())
    assert (len(view.path), view.progress.forgotten_keyframes) == (expected["keyframes"], expected["forgotten"])
    assert (view.landmarks.ids.tolist(), view.gone.ids.tolist()) == (expected["ids"], expected["gone"])
    assert view.landmarks.detections.tolist() == expected["detections"]
    assert view.landmarks.positions == pytest.approx(np.array(expected["positions"]), abs=0.03)
    engine.undo(engine.decisions()[-1].id)
    assert engine.progress().merges < view.progress.merges == expected["merges"]


def test_version_2_goes_on_with_a_run_of_boxes_that_was_open():
    path, sim = VERSION_2.with_stem("version_2_open"), world(route="lap", size=0.6, laps=1.6, sensor="boxes")
    expected, engine = json.loads(path.with_suffix(".json").read_text()), Engine.load(path, configured(sim))
    assert engine.view().landmarks.positions == pytest.approx(np.array(expected["positions"]))
    assert engine.view().landmarks.covariances == pytest.approx(np.array(expected["covariances"]), rel=0.02, abs=1e-4)
    view, unbroken = feed(engine, list(sim.records())[expected["records"] :]).view(), driven(sim).view()
    assert view.path_runs.max() == 0 and view.progress.merges > 0
    assert view.path_stamps_ns.tolist() == unbroken.path_stamps_ns.tolist()
    assert view.path[:, :3, 3] == pytest.approx(unbroken.path[:, :3, 3], abs=0.15)
    assert len(view.landmarks.ids) >= len(expected["positions"])
    assert np.median(cdist(view.landmarks.positions, unbroken.landmarks.positions).min(axis=1)) < 0.15


def test_version_3_opens_whole_with_its_measurements_its_proposals_and_its_open_run(tmp_path):
    path = VERSION_2.with_stem("version_3")
    expected = json.loads(path.with_suffix(".json").read_text())
    engine = Engine.load(path, Config().updated(expected["parameters"]))
    view = engine.view()
    assert (len(view.path), view.progress.forgotten_keyframes) == (expected["keyframes"], expected["forgotten"])
    assert (view.landmarks.ids.tolist(), view.gone.ids.tolist()) == (expected["ids"], expected["gone"])
    assert (list(view.landmarks.labels), view.landmarks.detections.tolist()) == (
        expected["labels"],
        expected["detections"],
    )
    assert view.landmarks.positions == pytest.approx(np.array(expected["positions"]), abs=1e-3)
    assert (
        view.progress.odometry_bias == pytest.approx(expected["odometry_bias"]) and view.progress.odometry_bias["scale"]
    )
    assert [one.id for one in view.hypotheses if one.status is Status.PROPOSED] == expected["proposals"]
    engine.save(tmp_path / "again.cmap")
    with np.load(path) as old, np.load(tmp_path / "again.cmap") as new:
        for name in ("observations/detected", "observations/score", "held/detected", "tracks/uid"):
            assert len(old[name]) and np.array_equal(old[name], new[name])
    engine.accept(expected["proposals"][-1])
    engine.undo(engine.decisions()[-2].id)
    kept = np.isin(engine.view().landmarks.ids, expected["ids"][:10])
    assert engine.view().landmarks.positions[kept] == pytest.approx(view.landmarks.positions[:10], abs=0.03)


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in members.items():
            if data is not None:
                archive.writestr(member, data)


def header(**values):
    return lambda path: rewritten(path, "header.json", lambda data: json.dumps(json.loads(data) | values))


def column(name, change):
    def spoil(data):
        np.save(stream := io.BytesIO(), change(np.load(io.BytesIO(data))))
        return stream.getvalue()

    return lambda path: rewritten(path, f"{name}.npy", spoil)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_text("image: map.pgm"), "not a saved map"),
        (lambda path: path.write_bytes(b""), "not a saved map"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (header(format="other"), "not a saved map"),
        (header(version=4), "format version 4"),
        (header(merges=[{"id": 1}]), "lacks"),
        (column("votes/track", lambda data: data * 0), "votes disagree"),
        (header(bias={"terms": [99, 0, 0, 0, 0, 0]}), "impossible bias"),
        (header(labels=[]), "a class that it does not hold"),
        (lambda path: rewritten(path, "tracks/first.npy", lambda _: None), "lacks 'tracks/first'"),
        (column("keyframes/pose", lambda data: data * np.nan), "not finite"),
        (column("keyframes/folded", lambda data: data * 2), "not a pose"),
        (column("observations/stated", lambda data: data - 1.0), "not a covariance"),
        (column("observations/track", lambda data: data + 10**6), "a track that it does not hold"),
        (column("tracks/public_id", lambda data: data * 0), "what it has forgotten"),
        (column("keyframes/id", lambda data: data // 2), "keyframes are out of order"),
        (column("observations/scan", lambda data: data + 10**6), "a scan that it does not hold"),
        (column("scans/sensor", lambda data: data + 5), "a sensor that it does not hold"),
        (column("scans/model", lambda data: data + 9), "a kind of sensor"),
        (header(calibrations=[]), "a calibration that it does not hold"),
        (column("tracks/size", lambda data: data[1:]), "wrong shape"),
        (column("tracks/size", lambda data: data.astype(object)), "plain numbers"),
    ],
)
def test_a_bad_file_is_refused_by_cause(saved, spoil, message):
    spoil(saved)
    with pytest.raises(MapFileError, match=message):
        Engine.load(saved, Config())


def test_an_oversized_file_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(container, "MAX_BYTES", 10_000)
    with pytest.raises(MapFileError, match="too large"):
        Engine.load(saved, Config())


def test_a_flipped_byte_is_refused_or_harmless(unbroken, saved):
    whole, rng, refused = saved.read_bytes(), np.random.default_rng(0), 0
    for place in [*rng.integers(len(whole), size=25), *(len(whole) - 1 - rng.integers(3000, size=25))]:
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert_same_map(Engine.load(saved, configured(SIM)).view(), unbroken.view(), 0.03)
        except MapFileError:
            refused += 1
    assert refused > 25


SAVE_UNDER_A_SIZE_LIMIT = """
import resource, signal, sys
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
engine = Engine.load(sys.argv[1], Config())
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))
engine.save(sys.argv[1])
"""


@pytest.mark.parametrize("killed", [True, False], ids=["killed", "disk full"])
def test_a_save_that_stops_half_way_leaves_the_previous_map(unbroken, saved, killed):
    before = saved.read_bytes()
    command = [sys.executable, "-c", SAVE_UNDER_A_SIZE_LIMIT, saved, "SIG_DFL" if killed else "SIG_IGN"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == -signal.SIGXFSZ if killed else "any earlier file is unchanged" in result.stderr
    assert saved.read_bytes() == before
    assert len(list(saved.parent.iterdir())) == 1 + killed
