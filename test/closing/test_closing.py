"""Loops are closed, duplicates go, and nothing wrong is merged."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import at, configured, drive_past, driven, feed, scan, scored, world

from constellation_merge_ros.arrays.geometry import exponential, inverse, lengths
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.views import Status


@pytest.mark.parametrize(
    ("seed", "noise", "repeated"), [(0, "low", "none"), (3, "high", "none"), (4, "low", "bays"), (5, "high", "copies")]
)
def test_loops_are_closed_without_a_wrong_merge(seed, noise, repeated):
    sim = world(seed=seed, noise=noise, repeated=repeated)
    engine = driven(sim)
    figures = scored(sim, engine)
    assert figures.wrong_merges == 0 and figures.duplicates_removed_outside >= 0.95
    assert figures.trajectory_error < (0.2 if noise == "low" else 0.7)
    closure = next(one for one in engine.decisions() if len(one.pairs) > 2)
    assert closure.gc < closure.gc_threshold and closure.jc < closure.jc_threshold and closure.reason


@pytest.mark.parametrize("repeated", ["none", "bays", "copies"])
def test_a_route_with_no_revisit_closes_no_loop(repeated):
    sim = world(route="open", noise="high", repeated=repeated, size=0.6)
    engine = driven(sim)
    assert engine.progress().constellation_merges == 0 and scored(sim, engine).wrong_merges == 0


def test_repeated_laps_do_not_multiply_landmarks():
    sim = world(route="lap", laps=4.0)
    figures = scored(sim, driven(sim))
    assert figures.tracks > 3 * figures.landmarks and figures.duplicates_removed > 0.98 and figures.wrong_merges == 0


@pytest.mark.parametrize(
    "parameters",
    [{"merging__stretch": 0.0}, {"merging__verify": False}, {"merging__frame_criterion": "determinant"}],
    ids=["common pose", "no JC", "determinant"],
)
def test_each_of_the_papers_variants_closes_the_loop(parameters):
    sim = world(route="lap")
    engine = driven(sim, **parameters)
    figures = scored(sim, engine)
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.9
    assert np.isnan(engine.decisions()[0].jc) == (
        "merging__verify" in parameters and len(engine.decisions()[0].pairs) > 1
    )


def test_a_search_that_runs_out_merges_no_constellation_and_says_so():
    engine = driven(world(route="lap", noise="high", repeated="grid"), merging__node_budget=2)
    assert engine.progress().searches_cut_short > 0 and engine.progress().constellation_merges == 0


@pytest.mark.parametrize(
    "fields",
    [
        {"sensor": "boxes"},
        {"rear_sensor": True},
        {"tracking_ids": True},
        {"planar": True},
        {"label_flips": 0.15, "clutter": 1.0},
    ],
    ids=str,
)
def test_other_sensors_and_worse_detectors(fields):
    sim = world(route="lap", laps=1.8, **fields)
    figures = scored(sim, driven(sim))
    assert figures.wrong_merges == 0 and figures.duplicates_removed >= (0.7 if "sensor" in fields else 0.8)
    assert figures.ghosts < 0.03 and figures.coverage > 0.85 and figures.trajectory_error < 0.2


def test_objects_that_move_stay_out_of_the_map():
    sim = world(route="lap", moving=0.2)
    figures = scored(sim, driven(sim))
    assert figures.wrong_merges == 0 and figures.ghosts < 0.05 and figures.trajectory_error < 0.15


def test_a_loop_closes_after_tens_of_metres_of_drift():
    sim = world(seed=6, size=2.0)
    records, bent, last = [], np.eye(4), np.eye(4)
    for record in sim.records():
        step = inverse(last) @ record.odom_from_base
        bent = bent @ step @ exponential(np.array([0, 0, 0.002 * lengths(step[:3, 3]), 0, 0, 0]))
        last = record.odom_from_base
        blind = hasattr(record, "points") and 25 < (record.stamp_ns - sim.drive.stamps_ns[0]) * 1e-9 < 100
        if not blind:
            records.append(replace(record, odom_from_base=bent))
    engine = feed(Engine(configured(sim, odometry__rotation_sigma=0.012), keep_history=True), records)
    drift = max(lengths(one.ends[:, 0] - one.ends[:, 1]).mean() for one in engine.decisions())
    assert drift > 15.0 and scored(sim, engine).wrong_merges == 0


GROUP = np.array([[0, 3, 0], [1.7, -2, 1], [3, 4, 2], [4.1, -3.5, 0.5], [5.5, 2.2, 1.4], [7, -2.5, 2]])
LABELS = ["tree", "lamp", "bench", "tree", "lamp", "bench"]
ROBOT = {"detections.max_range": 8.0, "detections.position_sigma": 0.03}


def test_identical_groups_are_not_merged_and_the_reason_is_published():
    points = np.vstack([GROUP + [10.0 * copy, 0, 0] for copy in range(7)])
    engine = feed(
        Engine(Config().updated(ROBOT | {"merging.drift_margin": 60.0, "learning.fixed": ["planar"]})),
        drive_past(points, LABELS * 7, np.arange(0, 65, 0.25)),
    )
    view = engine.view()
    assert len(view.landmarks.ids) == len(points) and view.progress.merges == 0
    assert {one.status for one in view.hypotheses} == {Status.WAITING}
    assert any("repeated" in one.reason or "rival" in one.reason for one in view.hypotheses)


def past_a_copy(lead_in=()):
    """The copy of a lone group is taken for a revisit, until the objects after each turn out to differ."""
    rng = np.random.default_rng(0)
    tails = [
        np.column_stack(
            [x + np.arange(16) * 1.1, rng.choice([-1, 1], 16) * rng.uniform(2, 4, 16), rng.uniform(0, 2, 16)]
        )
        for x in (18, 118)
    ]
    points = np.vstack([GROUP, tails[0], GROUP + [100.0, 0, 0], tails[1], GROUP * [1, 1.3, 1] - [150.0, 0, 0]])
    labels = LABELS + ["bin"] * 16 + LABELS + ["sign"] * 16 + ["post", "pole", "vase"] * 2
    out, back = np.arange(-8, 40, 0.25), np.arange(40, -6, -0.25)
    xs, true_xs = np.concatenate([out, back, out + 2.0]), np.concatenate([out, back + 1000.0, out + 100.0])
    return drive_past(points, labels, np.append(lead_in, xs), seen_from=np.append(lead_in, true_xs))


def test_a_closure_that_proves_wrong_is_undone():
    engine, most = Engine(Config().updated(ROBOT)), 0
    for record in past_a_copy():
        engine.add(record)
        most = max(most, engine.progress().merges)
    engine.finish()
    view = engine.view()
    assert most >= 3 and view.progress.merges == 0
    assert any(one.status is Status.UNDONE and "missing" in one.reason for one in view.hypotheses)
    assert view.path[-1, 0, 3] == pytest.approx(41.5, abs=0.5)


def test_a_later_merge_in_an_old_part_of_the_map_does_not_shield_a_wrong_closure():
    there_and_back = np.concatenate([np.arange(-130, -175, -0.25), np.arange(-175, -8, 0.25)])
    records = list(past_a_copy(there_and_back))
    engine = Engine(Config().updated(ROBOT | {"merging.mode": "propose"}))
    feed(engine, records[:1000], finish=False)
    old = max(engine.view().hypotheses, key=lambda one: len(one.pairs))
    engine.reject(old.id)
    engine.reconfigure(Config().updated(ROBOT))
    for record in records[1000:]:
        engine.add(record)
        if old and any(len(one.pairs) > 2 and one.ends[0, 0, 0] > -50 for one in engine.decisions()):
            old = not engine.accept(old.id)
    engine.finish()
    assert not old and all(one.ends[0, 0, 0] < -50 for one in engine.decisions())


def test_objects_seen_together_are_never_merged():
    twins = [[5.0, 2.0, 0.0], [5.0, 2.7, 0.0]]
    config = Config().updated({"detections.position_sigma": 0.2, "detections.range_sigma": 0.02})
    engine = feed(Engine(config), (one for step in range(60) for one in scan(step, at(0.1 * step), twins)))
    assert engine.view().landmarks.positions == pytest.approx(np.array(twins), abs=0.01)


def test_a_lucky_fit_in_a_noisy_grid_is_not_merged():
    sim = world(repeated="grid", noise="high")
    assert scored(sim, driven(sim)).wrong_merges == 0
