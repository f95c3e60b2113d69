"""Extent, heading and existence in the markers, the boxes' topic, landmarks.csv and the picture."""

import csv
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import about_z
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.survey import read_survey
from constellation_merge_ros.outputs import topics
from constellation_merge_ros.outputs.files import write_landmarks
from constellation_merge_ros.outputs.footprints import footprints
from constellation_merge_ros.outputs.markers import Markers
from constellation_merge_ros.outputs.message_types import store
from constellation_merge_ros.outputs.picture import draw_map
from constellation_merge_ros.outputs.shapes import shapes_of
from constellation_merge_ros.views import Landmarks

RELEASED = Landmarks(
    np.array([3, 5, 8]),
    ("car", "cup", "pole"),
    np.array([[10.0, 0.0, 0.0], [0.0, 5.0, 0.0], [-3.0, -3.0, 0.0]]),
    np.tile(np.diag([0.01, 0.02, 0.03]), (3, 1, 1)),
    np.array([[4.0, 2.0, 1.5], [0.1, 0.06, 0.12], [0.0, 0.0, 0.0]]),
    np.array([30, 20, 10]),
    {},
)
FULL = replace(
    RELEASED,
    classes=({"van": 0.2, "car": 0.8}, {"cup": 1.0}, {"pole": 1.0}),
    first_seen_ns=np.array([1, 2, 3]),
    last_seen_ns=np.array([4, 5, 6]),
    headings=np.array([0.5, np.nan, np.nan]),
    existence=np.array([0.96, 0.7, 0.6]),
)


def view_of(landmarks):
    return replace(Engine(Config()).view(), landmarks=landmarks)


def xyz(vector):
    return [vector.x, vector.y, vector.z]


def heading_of(pose):
    return Rotation.from_quat([*xyz(pose.orientation), pose.orientation.w]).as_rotvec()[2]


def drawn(markers, landmarks, namespace="landmarks"):
    return {one.id: one for one in markers.changes(view_of(landmarks)).markers if one.ns == namespace}


def test_a_marker_is_a_box_an_ellipsoid_or_a_small_sphere():
    car, cup, pole = drawn(Markers("map"), FULL).values()
    assert (car.type, xyz(car.scale), heading_of(car.pose)) == (car.CUBE, [4.0, 2.0, 1.5], pytest.approx(0.5))
    assert (cup.type, xyz(cup.scale)) == (cup.SPHERE, pytest.approx([0.08, 0.08, 0.12]))
    assert (pole.type, xyz(pole.scale), pole.color.a) == (pole.SPHERE, [0.2] * 3, 1.0)
    assert {one.type for one in drawn(Markers("map"), RELEASED).values()} == {car.SPHERE}


def test_a_flat_object_has_some_thickness_and_a_small_one_a_small_name():
    assert 0 < drawn(Markers("map"), replace(FULL, sizes=FULL.sizes * [1, 1, 0]))[3].scale.z < 0.02
    car, cup, pole = drawn(Markers("map"), FULL, "labels").values()
    assert cup.scale.z < 0.1 < car.scale.z == pole.scale.z and car.pose.position.z > 0.75


def test_a_marker_is_sent_again_when_its_shape_has_changed_visibly():
    markers = Markers("map")
    turns = (0.0, 0.03, 0.06, 0.06 + np.pi, np.nan)
    sent = [3 in drawn(markers, replace(FULL, headings=FULL.headings + turn)) for turn in turns]
    assert sent == [True, False, True, False, True]
    assert not drawn(markers, RELEASED)
    assert list(drawn(markers, replace(RELEASED, sizes=FULL.sizes * [1, 1, 1.5]))) == [3, 5]


def boxes(landmarks):
    payload = topics.map_payloads(view_of(landmarks), "map")["~/landmark_boxes"]
    return store().deserialize_cdr(payload, "vision_msgs/msg/Detection3DArray").detections


def test_the_boxes_hold_the_map():
    car, cup, _ = boxes(FULL)
    assert (car.id, car.header.frame_id, xyz(car.bbox.size)) == ("3", "map", [4.0, 2.0, 1.5])
    assert [(one.hypothesis.class_id, one.hypothesis.score) for one in car.results] == [("car", 0.96), ("van", 0.24)]
    assert all(one.pose.pose == car.bbox.center for one in car.results)
    assert (xyz(car.bbox.center.position), heading_of(car.bbox.center)) == ([10.0, 0.0, 0.0], pytest.approx(0.5))
    assert car.results[0].pose.covariance[::7] == pytest.approx([0.01, 0.02, 0.03, 0.01, 0.01, 0.01])
    assert (heading_of(cup.bbox.center), cup.results[0].pose.covariance[35]) == (0.0, np.pi**2)
    assert [one.results[0].hypothesis.score for one in boxes(RELEASED)] == [1.0] * 3


def test_a_detectors_topic_is_not_taken_for_the_map():
    assert topics.is_map("/robot/constellation_merge/landmark_boxes", "vision_msgs/msg/Detection3DArray")
    assert not topics.is_map("/detections", "vision_msgs/msg/Detection3DArray")


@pytest.mark.parametrize(
    ("landmarks", "ends"), [(FULL, [["0.5", "0.96"], ["", "0.7"], ["", "0.6"]]), (RELEASED, [["", ""]] * 3)]
)
def test_the_csv_has_heading_and_existence_and_is_a_survey(tmp_path, landmarks, ends):
    write_landmarks(path := tmp_path / "landmarks.csv", landmarks)
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header[17:] == ["first_seen", "last_seen", "heading", "existence", "name", "pinned"]
    assert [row[19:] for row in rows] == [[*end, "", "0"] for end in ends]
    survey = read_survey(path, pytest.fail)
    assert survey.labels == landmarks.labels and np.array_equal(survey.positions, landmarks.positions)


@pytest.fixture
def picture(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *args, **kw: figures.append(self) or save(self, *args, **kw))
    return lambda landmarks: draw_map(tmp_path / "map.png", view_of(landmarks), None, []) or figures[-1].axes[0]


def outlines_in(axes):
    return [path.vertices for one in axes.collections if isinstance(one, PolyCollection) for path in one.get_paths()]


def test_the_picture_draws_objects_to_scale_and_whole(picture):
    axes = picture(FULL)
    car, cup = outlines_in(axes)
    assert np.abs((car - [10.0, 0.0]) @ about_z(np.array(0.5))[:2, :2]) == pytest.approx(np.tile([2, 1], (len(car), 1)))
    assert np.linalg.norm(cup - [0.0, 5.0], axis=1) == pytest.approx(0.04)
    assert axes.get_xlim()[1] > car[:, 0].max() and not axes.texts
    assert len(outlines_in(picture(RELEASED))) == 2


@pytest.mark.parametrize("turn", [[0, 0, 0], [np.pi / 2, 0, 0], [0.7, -0.4, 2.0]])
def test_a_footprint_is_the_solids_shadow_on_any_plane(turn):
    basis = Rotation.from_rotvec(turn).as_matrix()[:, :2]
    car, cup, _ = footprints(shapes_of(FULL), np.zeros((3, 2)), basis)
    corners = np.array(list(product([-0.5, 0.5], repeat=3))) * FULL.sizes[0] @ about_z(np.array(0.5)).T @ basis
    area = np.sum(car[:, 0] * np.roll(car[:, 1], -1) - car[:, 1] * np.roll(car[:, 0], -1)) / 2
    assert area == pytest.approx(ConvexHull(corners).volume) and car.max(axis=0) == pytest.approx(corners.max(axis=0))
    assert cup.max(axis=0) == pytest.approx(np.linalg.norm(basis.T * [0.04, 0.04, 0.06], axis=1), rel=0.01)


def test_many_classes_are_named_where_there_is_room(picture):
    ids, labels = np.arange(40), ("$\\nosuch$", *(f"thing {number % 10}" for number in range(39)))
    places = np.random.default_rng(0).normal(size=(40, 3)) * [1.0, 1.0, 0.0]
    places[0] = [30.0, 0.0, 0.0]
    axes = picture(Landmarks(ids, labels, places, np.zeros((40, 3, 3)), np.zeros((40, 3)), 40 - ids, {}))
    extents = [text.get_window_extent(axes.figure.canvas.get_renderer()) for text in axes.texts]
    assert 5 < len(extents) < 40 and axes.texts[0].get_text() == labels[0]
    assert not any(one.overlaps(other) for one, other in combinations(extents, 2))
