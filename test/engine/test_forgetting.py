"""Visits to well-known places are folded into the map, and nothing that a user relies on is lost with them."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from engine_kit import blind_to, configured, feed, scored, world
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from constellation_merge_ros.arrays.geometry import lengths, transform
from constellation_merge_ros.arrays.stopwatch import Stopwatch
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.forgetting import Forgetter
from constellation_merge_ros.forgetting.choice import choose
from constellation_merge_ros.forgetting.pruning import heirs, prune
from constellation_merge_ros.joining import join_maps
from constellation_merge_ros.slam import Slam
from constellation_merge_ros.storage.maps import read_map

ROUND = {"route": "lap", "size": 0.5, "planar": True, "density": 0.06, "speed": 4.0}
LAPS = 14
SIM = world(laps=LAPS, **ROUND)
NEXT_DAY = world(**ROUND, world_seed=0, seed=1, part=(0.3, 1.0), laps=2.0, start_time=1.8e9)
TAKEN = np.bincount(SIM.streams[0].objects + 1)[1:].argmax()
"""The object that is taken away after two laps."""


@pytest.fixture(scope="module")
def life(tmp_path_factory):
    """The whole drive, with a view and a saved map after each lap."""
    engine, views, folder = Engine(configured(SIM), keep_history=True), [], tmp_path_factory.mktemp("laps")
    laps = np.array_split(np.array(list(blind_to(SIM, [TAKEN], lambda laps: laps > 2.0))), LAPS)
    for number, lap in enumerate(laps):
        views.append(feed(engine, lap, finish=False).view())
        engine.save(folder / f"{number}")
        if not views[-1].progress.forgotten_keyframes:
            whole, early = number, engine.associations()
    engine.finish()
    engine.save(folder / "end")
    return SimpleNamespace(
        engine=engine, views=views, laps=laps, folder=folder, whole=whole, early=early, end=folder / "end"
    )


def test_the_map_stops_growing_and_the_history_stays_whole(life):
    sizes = [(life.folder / f"{lap}").stat().st_size for lap in range(LAPS)]
    assert life.whole < 8 and max(sizes[life.whole + 1 :]) < 1.3 * sizes[life.whole]
    progress, figures = life.engine.progress(), scored(SIM, life.engine)
    assert progress.keyframes + progress.forgotten_keyframes == pytest.approx(LAPS * len(life.views[0].path), rel=0.03)
    assert life.engine.trajectory()[0].tolist() == SIM.drive.stamps_ns.tolist()
    assert set(map(tuple, life.early[:, :3])) < set(map(tuple, life.engine.associations()[:, :3]))
    assert figures.trajectory_error < 0.06 and not figures.wrong_merges and figures.duplicates_removed > 0.97


def test_landmarks_keep_their_ids_their_counts_and_their_first_stamps(life):
    early, late = life.views[2].landmarks, life.engine.view().landmarks
    ids, before, after = np.intersect1d(early.ids, late.ids, return_indices=True)
    assert len(ids) > 15 and ids.tolist() == late.ids[late.first_seen_ns < early.first_seen_ns.max()].tolist()
    assert late.first_seen_ns[after].tolist() == early.first_seen_ns[before].tolist()
    rows = life.engine.associations()
    assert late.detections.tolist() == np.bincount(rows[:, 3])[late.ids].tolist()
    assert [late.track_count(one) for one in late.ids] == [len(set(rows[rows[:, 3] == one, 2])) for one in late.ids]


def test_the_map_is_sound_in_the_very_step_in_which_it_forgets(life, tmp_path):
    engine, records = (
        Engine.load(life.folder / f"{life.whole}", configured(SIM)),
        iter(np.hstack(life.laps[life.whole + 1 :])),
    )
    while not engine.progress().forgotten_keyframes:
        engine.add(next(records))
    engine.save(tmp_path / "map")
    fresh = Engine.load(tmp_path / "map", configured(SIM)).view().landmarks
    assert engine.view().landmarks.covariances == pytest.approx(fresh.covariances)


def test_an_object_that_has_long_gone_is_only_listed(life):
    engine = Engine.load(life.end, configured(SIM))
    gone = engine.view().gone
    apart = lengths(transform(SIM.drive.world_from_base[0], gone.positions) - SIM.objects.positions[TAKEN])
    assert apart.min() < 0.2 and gone.ids[apart.argmin()] in life.views[1].landmarks.ids
    assert gone.ids[apart.argmin()] not in engine._slam.state.tracks["public_id"]


def test_folding_keeps_the_optimum_of_all_visits_and_claims_no_more_than_they_did(life):
    def solved(method):
        method.estimator.polish()
        state = method.state
        rows = np.flatnonzero(state.shown_landmarks() == np.arange(len(state.tracks)))
        figures = zip(state.tracks["position"][rows], method.estimator.point_covariances(rows), strict=True)
        return dict(zip(state.tracks["public_id"][rows].tolist(), figures, strict=True))

    def method_of(state):
        return Slam(state, configured(SIM), Stopwatch())

    method = method_of(state := read_map(life.folder / f"{life.whole}")[0])
    whole = solved(method)
    choice = choose(state, 12.0, len(state.keyframes) - 10)
    prune(cut := copy.deepcopy(state), choice, heirs(state, choice.tracks))
    Forgetter(method.estimator, method.run).forget(choice)
    folded, dropped = solved(method), solved(method_of(cut))

    def shift(part):
        return np.median([lengths(part[one][0] - whole[one][0]) for one in part])

    assert shift(folded) < 0.1 * shift(dropped)
    assert all(np.linalg.eigvalsh(folded[one][1] - 0.99 * whole[one][1])[0] > 0.0 for one in folded)


def test_every_listed_merge_can_be_undone(life):
    engine = Engine.load(life.end, configured(SIM))
    state = engine._slam.state
    assert sum(len(merge.tracks) for merge in state.merges.values()) == sum(len(m) - 1 for m in state.members.values())
    assert all(np.isin(one.pairs, state.tracks["public_id"]).all() for one in engine.decisions())
    for share in np.linspace(1.0, 0.0, 5):
        decisions, merges = engine.decisions(), engine.progress().merges
        number = decisions[round(share * (len(decisions) - 1))].id
        engine.undo(number)
        assert engine.progress().merges < merges and number not in [one.id for one in engine.decisions()]
    assert lengths(engine.view().path[:, :3, 3] - life.engine.view().path[:, :3, 3]).max() < 0.5


def test_a_saved_run_goes_on_as_the_unbroken_one(life):
    lap = life.whole + 1
    view = feed(Engine.load(life.folder / f"{lap}", configured(SIM)), life.laps[lap + 1], finish=False).view()
    assert view.landmarks.ids.tolist() == life.views[lap + 1].landmarks.ids.tolist()
    assert view.landmarks.positions == pytest.approx(life.views[lap + 1].landmarks.positions, abs=0.03)


def test_a_robot_is_found_in_such_a_map_and_another_map_joins_it(life, tmp_path):
    engine = feed(Engine.load(life.end, configured(SIM, localization_only=True), True), NEXT_DAY.records())
    places = transform(SIM.drive.world_from_base[0], engine.trajectory()[1][:, :3, 3])
    assert lengths(places - NEXT_DAY.drive.world_from_base[:, :3, 3]).max() < 0.3
    feed(Engine(configured(SIM)), NEXT_DAY.records()).save(tmp_path / "other")
    joined, report = join_maps([tmp_path / "other", life.end], configured(SIM))
    assert not report["not_joined"] and joined.progress().landmarks <= life.engine.progress().landmarks + 3
    joined.save(tmp_path / "both")
    both, alone = (read_map(path)[0] for path in (tmp_path / "both", life.end))
    assert both.tracks_made - len(both.tracks) == alone.tracks_made - len(alone.tracks)


@pytest.mark.parametrize("seed", range(20))
def test_the_merges_left_join_the_same_tracks_and_each_is_needed(seed):
    random, count = np.random.default_rng(seed), 30
    pairs = np.array([(track, random.integers(track)) for track in range(1, count) if random.random() < 0.85])
    kept = random.random(count) < 0.4

    def groups(edges):
        return connected_components(coo_matrix((np.ones(len(edges)), tuple(edges.T)), (count, count)))[1][kept]

    merges = {number: SimpleNamespace(tracks=pair[None]) for number, pair in enumerate(pairs)}
    left = heirs(SimpleNamespace(merges=merges), kept)[pairs]
    left = left[left[:, 0] != left[:, 1]]
    before, after = groups(pairs), groups(left)
    assert kept[left].all() and ((before[:, None] == before) == (after[:, None] == after)).all()
    assert len(left) == kept.sum() - len(set(before))
