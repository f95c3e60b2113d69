"""New tracks are tied to the map around them where little is in view, and only once that is sure."""

import numpy as np
import pytest
from engine_kit import at, configured, drive_past, driven, feed, scan, scored, world

from constellation_merge_ros.closing.neighbourhood import Neighbourhood
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Scan

LAPS = {"route": "lap", "size": 0.6, "laps": 3.0}


@pytest.mark.parametrize(
    "fields",
    [
        {"planar": True, "max_range": 5.0, "field_of_view": 2.0, "density": 0.12, "speed": 1.5, "odometry_noise": 3.0},
        {"density": 0.015, "odometry_noise": 3.0},
        {"density": 0.015, "noise": "high"},
    ],
    ids=["short range", "few objects", "few objects, high noise"],
)
def test_a_sparse_world_keeps_one_landmark_for_each_object(fields):
    sim = world(**LAPS, **fields)
    assert np.diff(sim.streams[0].starts).mean() < 2.0
    figures = scored(sim, driven(sim))
    assert figures.duplicates > 1.5 * figures.landmarks and figures.coverage > 0.9
    assert (figures.wrong_merges, figures.ghosts) == (0, 0) and figures.correct_merges >= figures.duplicates - 1
    assert figures.trajectory_error < (0.6 if "noise" in fields else 0.3)


@pytest.mark.parametrize("true_tree", [0, 1])
def test_an_ambiguous_track_waits_until_later_sightings_decide(true_tree):
    """On the way back one tree is seen, midway between two in the map. The lamp and the bench then tell which."""
    points = np.array([[9.0, 2.0, 1.0], [9.8, 2.0, 1.0], [4.2, -2.0, 2.0], [3.0, 1.5, 0.5]])
    labels, drift = np.array(["tree", "tree", "lamp", "bench"]), 9.4 - points[true_tree, 0]
    out, back = np.arange(0.0, 18.0, 0.2), np.arange(18.0, -2.0, -0.2)
    parameters = {"planar": True, "detections.max_range": 4.0, "detections.position_sigma": 0.02}
    parameters |= {"detections.range_sigma": 0.03, "odometry.translation_sigma": 0.08, "odometry.rotation_sigma": 0.002}
    engine = feed(Engine(Config().updated(parameters)), drive_past(points, labels, out, reach=3.5), finish=False)
    ids, undecided = engine.view().landmarks.ids, None
    trees = ids[np.array(engine.view().landmarks.labels) == "tree"]
    for step, x in enumerate(back, len(out)):
        seen = (np.linalg.norm(points + [drift - x, 0, 0], axis=1) < 3.5) & (np.arange(4) != 1 - true_tree)
        if seen[2:].any() and undecided is None:
            undecided = engine.progress()
        feed(engine, scan(step, at(x), points[seen] + [drift, 0, 0], labels[seen].tolist()), finish=False)
    engine.finish()
    view, unseen = engine.view(), trees[1 - true_tree]
    assert undecided.merges == 0 and undecided.landmarks in (4, 5)  # It may be hidden as a likely duplicate.
    assert set(view.landmarks.ids) == set(view.landmarks.merged_ids) == set(ids) - {unseen}
    assert view.gone.ids.tolist() == [unseen]


@pytest.mark.parametrize("noise", ["low", "high"])
def test_a_map_drawn_several_times_over_folds_up(noise):
    sim = world(**LAPS | {"laps": 4.0}, noise=noise)
    records, engine = list(sim.records()), Engine(configured(sim, merging__mode="off"), keep_history=True)
    cut = 3 * len(records) // 4
    drawn = feed(engine, records[:cut], finish=False).progress()
    engine.reconfigure(configured(sim))
    figures = scored(sim, feed(engine, records[cut:]))
    assert drawn.merges == 0 and drawn.landmarks > 2.7 * figures.landmarks
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.98


def test_missed_merges_do_not_raise_the_density():
    def density_after(laps):
        sim = world(**LAPS | {"size": 1.0, "laps": laps}, speed=3.0, clutter=0.0)
        method = driven(sim, finish=False, merging__mode="off")._slam
        stretch = method.stretches.merger.stretch(Neighbourhood(method.scene).graph(), len(method.state.keyframes) - 1)
        return len(stretch.all_landmarks), np.median(stretch.density.per_area)

    (once, sparse), (thrice, crowded) = density_after(0.9), density_after(2.9)
    assert thrice > 2.8 * once and crowded == pytest.approx(sparse, rel=0.2)


@pytest.mark.parametrize("sightings", [1, 2])
def test_a_track_of_one_or_two_sightings_is_tied_to_the_map(sightings):
    """On the way back the sign is glimpsed, and so is a false one where the map has nothing."""
    points = np.array([[x, 2.5 * (-1) ** number, 0.5 + 0.3 * number] for number, x in enumerate([0, 2, 5, 7, 9, 12])])
    sign, false = [6.0, 3.5, 2.0], [4.0, -0.8, 2.0]
    xs = np.concatenate([np.arange(0.0, 18.0, 0.2), np.arange(18.0, 0.0, -0.2)])
    parameters = {"detections.max_range": 6.0, "detections.range_sigma": 0.02, "detections.position_sigma": 0.01}
    parameters |= {
        "detections.bearing_sigma": 0.004,
        "odometry.translation_sigma": 0.02,
        "odometry.rotation_sigma": 0.002,
    }
    engine, glimpses = Engine(Config().updated(parameters), keep_history=True), range(148, 148 + sightings)
    for step, x in enumerate(xs):
        near = points[np.abs(points[:, 0] - x) < 4.0]
        signs = [sign, false] if step in glimpses else [sign] if step < 90 and abs(x - 6.0) < 4.0 else []
        feed(engine, scan(step, at(x), [*signs, *near], ["sign"] * len(signs) + ["tree"] * len(near)), finish=False)
    engine.finish()
    landmarks, rows = engine.view().landmarks, engine.associations()
    assert sorted(landmarks.labels) == ["sign"] + ["tree"] * 6
    tied = rows[np.isin(rows[:, 0] // 10**8, glimpses) & (rows[:, 1] < 2)]
    assert tied[:, [1, 3]].tolist() == [[0, landmarks.ids[landmarks.labels.index("sign")]]] * sightings


@pytest.fixture(scope="module")
def slow_detector():
    """One message a second: an object is seen a few times on each pass."""
    sim = world(**LAPS)
    slow = set(sim.streams[0].stamps_ns[::5].tolist())
    records = [one for one in sim.records() if not isinstance(one, Scan) or one.stamp_ns in slow]
    engine = feed(Engine(configured(sim), keep_history=True), records)
    return scored(sim, engine), engine.associations()


def test_a_slow_detector_makes_a_map(slow_detector):
    figures, _ = slow_detector
    assert (figures.wrong_merges, figures.ghosts) == (0, 0) and figures.coverage > 0.9
    assert figures.correct_merges > figures.landmarks and figures.trajectory_error < 0.1


def test_a_slow_detectors_tracks_of_two_sightings_are_tied_to_the_map(slow_detector):
    figures, rows = slow_detector
    ties, counts = np.unique(rows[:, 2:], axis=0, return_counts=True)
    assert (ties[:, 0] != ties[:, 1])[counts == 2].sum() >= 2 and figures.wrong_merges == 0


def test_a_slow_detector_leaves_few_duplicates(slow_detector):
    assert slow_detector[0].duplicates_removed > 0.95
