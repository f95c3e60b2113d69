from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from constellation_merge_ros.outputs import topics
from constellation_merge_ros.outputs.links import FADE_S
from constellation_merge_ros.outputs.markers import STATUS_COLOURS, Markers
from constellation_merge_ros.outputs.message_types import store
from constellation_merge_ros.views import Hypothesis, Landmarks, MapView, Progress, Status


def view_of(ids, shift=0.0, labels=None, hypotheses=(), covariance=None):
    ids, count = np.array(ids, dtype=int), len(ids)
    covariances = np.tile(0.01 * np.eye(3) if covariance is None else covariance, (count, 1, 1))
    positions = np.outer(ids, [1.0, 0.0, 0.0]) + shift
    landmarks = Landmarks(ids, labels or ("tree",) * count, positions, covariances, np.zeros((count, 3)), ids + 5, {})
    progress = Progress(7 * 10**9, np.eye(4), 0, 1, 0, count, 0, 0, True, 0, 0, {})
    return MapView(progress, landmarks, np.zeros(0, int), np.zeros((0, 4, 4)), np.zeros(0, int), tuple(hypotheses))


def hypothesis(status):
    ends = np.array([[[2.0, 0.0, 0.0], [1.0, 0.0, 0.0]]])
    return Hypothesis(3, 0, np.array([[2, 1]]), ends, np.eye(4), 1.0, 2.0, np.nan, np.nan, 12.0, status, "why")


def summary(array, namespace="landmarks"):
    return [
        (marker.id, "add" if marker.action == marker.ADD else "delete")
        for marker in array.markers
        if marker.ns == namespace
    ]


def test_only_what_changed_is_sent():
    markers = Markers("map")
    first = markers.changes(view_of([1, 2, 3]))
    assert first.markers[0].action == first.markers[0].DELETEALL and len(first.markers) == 10
    assert not markers.changes(view_of([1, 2, 3])).markers
    assert summary(markers.changes(view_of([1, 3, 4]))) == [(2, "delete"), (4, "add")]
    assert summary(markers.changes(view_of([1, 3, 4], labels=("tree", "pole", "tree")))) == [(3, "add")]
    assert summary(markers.changes(view_of([1, 3]), whole=True)) == [(4, "delete"), (1, "add"), (3, "add")]
    assert summary(markers.changes(view_of([])), "labels") == [(1, "delete"), (3, "delete")]


def test_small_steps_add_up_to_a_visible_one():
    markers = Markers("map")
    sent = [bool(summary(markers.changes(view_of([1], shift=0.005 * step)))) for step in range(5)]
    assert sent == [True, False, False, True, False]


def test_links_follow_the_status():
    markers = Markers("map")
    markers.changes(view_of([]))
    for status in Status:
        (link,) = markers.changes(view_of([], hypotheses=[hypothesis(status)])).markers
        assert (link.color.r, link.color.g, link.color.b, link.color.a) == STATUS_COLOURS[status]
        assert [point.x for point in link.points] == [2.0, 1.0]
    assert len(set(STATUS_COLOURS.values())) == len(Status)
    assert summary(markers.changes(view_of([])), "hypotheses") == [(3, "delete")]


def links_at(markers, seconds, status, whole=False):
    view = view_of([], hypotheses=[hypothesis(status)])
    changes = markers.changes(replace(view, progress=replace(view.progress, stamp_ns=int(seconds * 1e9))), whole)
    return [marker for marker in changes.markers if marker.ns == "hypotheses"]


@pytest.mark.parametrize("status", [Status.ACCEPTED, Status.REJECTED, Status.UNDONE])
def test_a_link_fades_from_the_time_of_its_decision(status):
    markers = Markers("map")
    (proposed,) = links_at(markers, 100, Status.PROPOSED)
    assert proposed.lifetime.sec == 0 and not links_at(markers, 200, Status.PROPOSED)
    *fading, gone = (link for second in range(300, 330) for link in links_at(markers, second, status))
    assert [link.color.a for link in fading] == [1.0, 0.8, 0.6, 0.4, 0.2]
    assert [link.lifetime.sec for link in fading] == [15, 12, 9, 6, 3]
    assert gone.action == gone.DELETE and not links_at(markers, 331, status, whole=True)


def test_a_new_viewer_gets_no_link_that_has_faded():
    assert links_at(Markers("map"), FADE_S - 1, Status.ACCEPTED)
    assert not links_at(Markers("map"), FADE_S + 1, Status.ACCEPTED)


def test_an_open_link_follows_its_landmarks_through_closures_and_merges():
    markers, waiting = Markers("map"), [hypothesis(Status.WAITING)]
    markers.changes(view_of([1, 2], hypotheses=waiting))
    assert not markers.changes(view_of([1, 2], shift=0.005, hypotheses=waiting)).markers
    view = view_of([0, 2], shift=5.0, hypotheses=waiting)
    view.landmarks.merged_ids[0] = (1,)
    assert [point.x for point in markers.changes(view).markers[-1].points] == [7.0, 5.0]


def test_an_accepted_link_hangs_on_the_merged_landmark():
    view = view_of([1], shift=5.0, hypotheses=[hypothesis(Status.ACCEPTED)])
    view.landmarks.merged_ids[1] = (2,)
    assert [(point.x, point.y) for point in Markers("map").changes(view).markers[-1].points] == [(7, 5), (6, 5)]


@pytest.mark.parametrize("seed", range(4))
def test_the_ellipsoid_is_three_sigma_of_the_covariance(seed):
    root = np.random.default_rng(seed).normal(size=(3, 3))
    marker = Markers("map").changes(view_of([1], covariance=root @ root.T)).markers[-1]
    turn = marker.pose.orientation
    axes = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_matrix()
    sigmas = np.array([marker.scale.x, marker.scale.y, marker.scale.z]) / 6.0
    assert axes @ np.diag(sigmas**2) @ axes.T == pytest.approx(root @ root.T)


def test_a_class_name_stays_one_line_of_text():
    markers = Markers("map").changes(view_of([1, 2], labels=("a\nb", ""))).markers
    assert [marker.text for marker in markers if marker.ns == "labels"] == ["a b#1", "unlabelled#2"]
    assert all(0 < marker.scale.x < marker.scale.z for marker in markers if marker.ns == "labels")


@pytest.mark.parametrize("status", Status)
def test_hypotheses_and_an_empty_map_serialise(status):
    payloads = topics.map_payloads(view_of([], hypotheses=[hypothesis(status)]), "map")
    decoded = {topic: store().deserialize_cdr(payload, topics.LATCHED[topic]) for topic, payload in payloads.items()}
    (one,) = decoded["~/merge_hypotheses"].hypotheses
    assert one.status == getattr(one, status.name) and (one.pairs[0].newer_id, one.pairs[0].older_id) == (2, 1)
    assert not decoded["~/landmarks"].landmarks and decoded["~/path"].header.stamp.sec == 7
