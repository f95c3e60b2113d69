import io
import string
import warnings

import matplotlib
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import assemble
from constellation_merge_ros.outputs.picture import draw_map
from constellation_merge_ros.outputs.report import draw_report
from constellation_merge_ros.outputs.states import StateLog
from constellation_merge_ros.outputs.text import csv_label, safe_label
from constellation_merge_ros.views import Fault, Fit, Landmarks, Learnt, Localization, MapView, Progress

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


@pytest.fixture
def install_font(tmp_path, monkeypatch):
    """Leaves Matplotlib its own fonts alone. One that is installed then is newer than its cached list, as is usual."""
    own = [font for font in font_manager.fontManager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: sorted(map(str, tmp_path.glob("*.ttf"))))

    def install(family, characters):
        pen = TTGlyphPen(None)
        pen.moveTo((100, 0))
        pen.lineTo((500, 700))
        pen.lineTo((900, 0))
        pen.closePath()
        glyphs, font = dict.fromkeys([".notdef", "wedge"], pen.glyph()), FontBuilder(1000)
        font.setupGlyphOrder(list(glyphs))
        font.setupCharacterMap(dict.fromkeys(map(ord, characters), "wedge"))
        font.setupGlyf(glyphs)
        font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 100)))
        font.setupHorizontalHeader(ascent=800, descent=-200)
        font.setupNameTable({"familyName": family, "styleName": "Regular", "psName": family.replace(" ", "")})
        font.setupOS2()
        font.setupPost()
        font.save(str(tmp_path / f"{family}.ttf"))

    return install


def classes_in_legend(axes):
    """Draws again, and fails at any character that comes out as a box."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph .* missing")
        axes.figure.savefig(io.BytesIO())
    return [text.get_text() for text in axes.get_legend().get_texts()[2:]]


def test_a_name_falls_back_on_an_installed_font_that_has_it(drawn, install_font, tmp_path):
    install_font("Test Han", f"椅子消火器{string.printable}")
    install_font("Test Thai", f"เสา{string.printable}")
    (tmp_path / "damaged.ttf").write_bytes(b"no font")
    axes = drawn(RING, ("椅子",) * 30 + ("消火\u3000器",) * 15 + ("เสา",) * 10 + ("столб",) * 5)
    assert classes_in_legend(axes) == ["椅子 (30)", "消火 器 (15)", "เสา (10)", "столб (5)"]
    assert axes.get_legend().get_title().get_text() == ""


def test_fonts_share_a_name_where_matplotlib_can_mix_them(drawn, install_font):
    install_font("Test Han Alone", "椅子")
    mixes = matplotlib.__version_info__ >= (3, 6)
    assert classes_in_legend(drawn(RING, ("椅子",) * 60)) == ["椅子 (60)" if mixes else "class of landmark 0 (60)"]


def test_a_name_that_runs_from_right_to_left_is_never_drawn_backwards(drawn):
    knows_directions = matplotlib.__version_info__ >= (3, 11)
    expected = "كرسي (60)" if knows_directions else "class of landmark 0 (60)"
    assert classes_in_legend(drawn(RING, ("كرسي",) * 60)) == [expected]


def test_a_name_that_no_font_has_is_given_by_one_of_its_landmarks(drawn, install_font):
    axes = drawn(RING, ("椅子",) * 30 + ("消火器",) * 15 + ("door 扉",) * 10 + ("tree",) * 5)
    assert classes_in_legend(axes) == [
        "class of landmark 0 (30)",
        "class of landmark 30 (15)",
        "door …: class of landmark 45 (10)",
        "tree (5)",
    ]
    assert "landmarks.csv" in axes.get_legend().get_title().get_text()


@pytest.mark.parametrize("installed", [True, False])
def test_the_report_draws_names_in_a_font_that_has_them_or_says_where_they_are(
    install_font, tmp_path, monkeypatch, installed
):
    if installed:
        install_font("Test Report Han", f"椅子相机{string.printable}")
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *args, **kw: figures.append(self) or save(self, *args, **kw))
    ids, path = np.arange(60), assemble(np.tile(np.eye(3), (60, 1, 1)), RING)
    landmarks = Landmarks(ids, ("椅子",) * 60, RING, np.zeros((60, 3, 3)), 0 * RING, ids, {})
    view = MapView(Progress(0, np.eye(4), 0, 0, 60, 60, 0, 0, True, 0, 0, {}), landmarks, ids, path, 0 * ids, ())
    robot = [Learnt("near_face", "椅子", 0.0, 0.2, None, False), Learnt("range_sigma", "相机", 0.1, 0.2, None, False)]
    fit, faults = Fit(ANGLES, RING, ids > 30), [Fault("sensor_axes", "The axes of 相机 are wrong")]
    states = StateLog()
    for second in range(60):
        states.add(second * 10**9, second, Localization.LOCALIZED, "")
    draw_report(tmp_path / "report.png", view, fit, RING, states, [(0.0, robot), (9.0, robot)], faults)

    (figure,) = figures
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph .* missing")
        figure.savefig(io.BytesIO())
    chair, camera = ("椅子", "相机") if installed else ("…", "…")
    legends = [axes.get_legend().get_texts()[0].get_text() for axes in figure.axes[3:5]]
    assert legends == [f"range_sigma {camera}", f"near_face {chair}"]
    title, *notes = (text.get_text() for text in figure.texts)
    assert title == f"The axes of {camera} are wrong"
    assert ["robot.yaml" in note for note in notes] == ([] if installed else [True])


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
