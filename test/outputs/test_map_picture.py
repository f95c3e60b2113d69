import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import assemble
from constellation_merge_ros.outputs.picture import draw_map
from constellation_merge_ros.outputs.text import csv_label, safe_label
from constellation_merge_ros.views import Landmarks, MapView, Progress

ANGLES = np.linspace(0.0, 2 * np.pi, 60)
RING = 10.0 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0.0 * ANGLES])


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Draws a path with a landmark beside each pose, and gives the axes."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *args, **kw: figures.append(self) or save(self, *args, **kw))

    def draw(points, labels):
        count, ids = len(points), np.arange(len(points))
        landmarks = Landmarks(ids, labels, 1.2 * points, np.zeros((count, 3, 3)), 0 * points, ids, {})
        progress = Progress(0, np.eye(4), 0, 0, count, count, 0, 0, True, 0, 0, {})
        path = assemble(np.tile(np.eye(3), (count, 1, 1)), points)
        draw_map(tmp_path / "map.png", MapView(progress, landmarks, ids, path, 0 * ids, ()), None, [])
        return figures[-1].axes[0]

    return draw


@pytest.mark.parametrize(("tilt", "second_axis"), [(0, "y (m)"), (90, "z (m)"), (60, "z, tilted")])
def test_the_view_faces_the_plane_of_motion(drawn, tilt, second_axis):
    axes = drawn(Rotation.from_euler("x", tilt, degrees=True).apply(RING), ("tree",) * 60)
    assert np.allclose(np.linalg.norm(axes.lines[0].get_xydata(), axis=1), 10.0)
    assert axes.get_ylabel().startswith(second_axis)


def test_many_classes_share_a_bounded_legend_and_names_stay_text(drawn):
    axes = drawn(RING, ("_$\\nosuch$",) * 21 + tuple(map(str, range(39))))
    legend = [text.get_text().strip() for text in axes.get_legend().get_texts()]
    assert (legend[2], legend[-1], len(legend)) == ("_$\\nosuch$ (21)", "20 other classes (20)", 23)
    assert sum(len(points.get_offsets()) for points in axes.collections) == 60


@pytest.mark.parametrize(
    ("label", "shown", "in_csv"),
    [
        ("traffic light", "traffic light", "traffic light"),
        ("", "unlabelled", ""),
        ("\t=1+1", "=1+1", "'=1+1"),
        ("@cmd\r\n\x1b[0m", "@cmd   [0m", "'@cmd   [0m"),
    ],
)
def test_labels(label, shown, in_csv):
    assert (safe_label(label), csv_label(label)) == (shown, in_csv)
