"""map.png: the map from above."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from ..records import Floats
from ..views import Hypothesis, Landmarks, MapView
from .captions import Caption, draw_captions
from .fonts import families_for, missing_characters
from .footprints import footprints
from .shapes import shapes_of
from .text import safe_label

_CLASS_COLOURS = ("#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#8c564b", "#6a3d9a", "#a6a61c")
_OTHER_COLOUR = "#777777"
_CLASS_SHAPES = "o^s"
_NAMED_CLASSES = len(_CLASS_COLOURS) * len(_CLASS_SHAPES)
_PATH_COLOURS = ("#14213d", "#0057d9", "#00707a", "#7a3b00")
_PEER_COLOURS = ("#e6194b", "#3cb44b", "#4363d8", "#f58231", "#911eb4", "#469990")
_LABEL_LENGTH = 28
_MOST_CAPTIONS = 100
_NO_FONT = "Some names cannot be drawn here.\nlandmarks.csv has them, by id."
_VIEWS = {2: ((0, 1), "xy"), 1: ((0, 2), "xz"), 0: ((1, 2), "yz")}
_LEVEL = np.cos(np.radians(20.0))


def draw_map(path: Path, view: MapView, odometry_xyz: Floats | None, decisions: Sequence[Hypothesis]) -> None:
    """Draw odometry, path, landmarks and merges. `odometry_xyz` is in the map frame; a row of NaN breaks its line."""
    basis, names = plane_of_motion(view)
    figure = Figure(figsize=(11.0, 8.0), dpi=130, layout="constrained")
    axes = figure.add_subplot()
    if odometry_xyz is not None and len(odometry_xyz):
        axes.plot(*(odometry_xyz @ basis).T, color="#999999", linewidth=1.0, linestyle="--", label="odometry")
    _draw_path(axes, view, basis)
    for k, peer in enumerate(view.peers):
        for run, poses in enumerate(peer.paths):
            style: dict[str, Any] = {"color": _PEER_COLOURS[k % len(_PEER_COLOURS)], "linewidth": 1.0, "zorder": 2.5}
            axes.plot(*(poses[:, :3, 3] @ basis).T, label=None if run else _legend_text(peer.name), **style)
    size = float(np.clip(5000.0 / max(len(view.landmarks.ids), 1), 3.0, 30.0))
    _draw_merges(axes, view, decisions, basis, size)
    all_named = _draw_landmarks(axes, view.landmarks, basis, size)
    if view.gone and len(view.gone.ids):
        style = {"color": _OTHER_COLOUR, "marker": "x", "linewidths": 0.8, "zorder": 3.5}
        _scatter(axes, view.gone.positions @ basis, size, f"gone ({len(view.gone.ids)})", **style)
    progress = view.progress
    apart = "" if progress.localized else "\nThe last run is not joined to the earlier map, so its place is unknown"
    axes.set_title(f"{progress.landmarks} landmarks, {progress.merges} merges, {progress.keyframes} keyframes{apart}")
    axes.set(xlabel=f"{names[0]} (m)", ylabel=f"{names[1]} (m)", axisbelow=True)
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(color="#eeeeee")
    _draw_legend(axes, None if all_named else _NO_FONT)
    _name_objects(axes, view, basis)
    figure.savefig(path, format="png")


def plane_of_motion(view: MapView) -> tuple[Floats, Sequence[str]]:
    """(3, 2) axes to draw on, and their names. A camera's odometry moves in x and z, or in a tilted plane."""
    for points in (view.path[:, :3, 3], np.concatenate([view.path[:, :3, 3], view.landmarks.positions])):
        if len(points) < 3:
            continue
        variances, directions = np.linalg.eigh(np.cov(points.T))
        if variances[1] > max(4.0 * variances[0], 0.002 * variances[2]):
            normal = directions[:, 0]
            nearest = int(np.abs(normal).argmax())
            columns, names = _VIEWS[nearest]
            level = np.eye(3)[:, columns]
            if abs(normal[nearest]) > _LEVEL:
                return level, names
            left, _, right = np.linalg.svd(level - np.outer(normal, normal @ level), full_matrices=False)
            return left @ right, [f"{name}, tilted into the plane of motion" for name in names]
    return np.eye(3)[:, :2], "xy"


def _draw_path(axes: Axes, view: MapView, basis: Floats) -> None:
    points = view.path[:, :3, 3] @ basis
    runs = np.unique(view.path_runs)
    for k, run in enumerate(runs):
        colour = _PATH_COLOURS[k % len(_PATH_COLOURS)]
        own = points[view.path_runs == run]
        axes.plot(*own.T, color=colour, linewidth=1.1, zorder=3, label=None if k else "corrected path")
        axes.plot(*own[0], "*", color=colour, markersize=12, zorder=6, label=None if k else "start")


def _draw_merges(axes: Axes, view: MapView, decisions: Sequence[Hypothesis], basis: Floats, size: float) -> None:
    """Rings at today's places: where a landmark stood when it was judged says little once the loop is closed."""
    landmarks = view.landmarks
    owners = {track: owner for owner, tracks in landmarks.merged_ids.items() for track in tracks}
    grouped = {
        owners.get(one, one) for merge in decisions if len(merge.pairs) > 1 for one in merge.pairs[:, 1].tolist()
    }
    alone = set(landmarks.merged_ids) - grouped
    for ids, colour, label in ((alone, "#8fa3b8", "merged singly"), (grouped, "#d62728", "merged in a group")):
        points = landmarks.positions[np.isin(landmarks.ids, list(ids))] @ basis
        if len(points):
            width = 0.3 + size / 50.0
            _scatter(axes, points, 4 * size, label, facecolors="none", edgecolors=colour, linewidths=width)


def _draw_landmarks(axes: Axes, landmarks: Landmarks, basis: Floats, size: float) -> bool:
    """Says whether there is a font for each name in the legend."""
    points, labels = landmarks.positions @ basis, np.array(landmarks.labels, dtype=object)
    counts = Counter(landmarks.labels).most_common()
    named = counts if len(counts) <= _NAMED_CLASSES else counts[: _NAMED_CLASSES - 1]
    rest, all_named = np.ones(len(points), bool), True
    colours = np.full(len(points), _OTHER_COLOUR)
    for k, (label, count) in enumerate(named):
        own = labels == label
        rest &= ~own
        shape, colour = divmod(k, len(_CLASS_COLOURS))
        style = {"color": _CLASS_COLOURS[colour], "marker": _CLASS_SHAPES[shape], "linewidths": 0, "zorder": 4}
        colours[own], name = _CLASS_COLOURS[colour], _legend_text(label)
        if families_for(f"{name} ({count})") is None:
            name, all_named = _by_example(name, landmarks.ids[own][0]), False
        _scatter(axes, points[own], size, f"{name} ({count})", **style)
    if rest.any():
        label = f"{len(counts) - len(named)} other classes ({rest.sum()})"
        _scatter(axes, points[rest], size, label, color=_OTHER_COLOUR, marker="D", linewidths=0, zorder=4)
    _draw_extents(axes, landmarks, basis, colours.tolist())
    return all_named


def _draw_extents(axes: Axes, landmarks: Landmarks, basis: Floats, colours: list[str]) -> None:
    """The largest first, so that a table does not hide the cup on it."""
    shapes = shapes_of(landmarks)
    outlines = footprints(shapes, landmarks.positions @ basis, basis)
    rows = sorted(np.flatnonzero(shapes.sized), key=lambda row: -np.ptp(outlines[row], axis=0).prod())
    if rows:
        edges = [colours[row] for row in rows]
        faces = [to_rgba(colour, 0.25) for colour in edges]
        style: dict[str, Any] = {"facecolors": faces, "edgecolors": edges, "linewidths": 0.7, "zorder": 0.9}
        axes.add_collection(PolyCollection([outlines[row] for row in rows], **style))
        axes.autoscale_view()


def _name_objects(axes: Axes, view: MapView, basis: Floats) -> None:
    """Write the operators' names. Classes follow on a small map with more of them than colours, the most seen first."""
    landmarks, points, texts = view.landmarks, view.landmarks.positions, []
    texts += [(row, _legend_text(name)) for row in range(len(points)) if (name := landmarks.name_of(row))]
    if gone := view.gone:
        rows = [row for row in range(len(gone.ids)) if gone.name_of(row)]
        texts += [(len(points) + k, f"{_legend_text(gone.name_of(row))} (gone)") for k, row in enumerate(rows)]
        points = np.concatenate([points, gone.positions[rows]])
    named = len(texts)
    if len(set(landmarks.labels)) > len(_CLASS_COLOURS) and len(landmarks.ids) <= _MOST_CAPTIONS:
        ranked = np.argsort(-landmarks.detections, kind="stable").tolist()
        texts += [(row, _legend_text(landmarks.labels[row])) for row in ranked if not landmarks.name_of(row)]
    fonts = {text: families_for(text) for text in {text for _, text in texts}}
    captions = [
        Caption(row, text, families, place < named)
        for place, (row, text) in enumerate(texts)
        if (families := fonts[text])
    ]
    if captions:
        draw_captions(axes, points @ basis, captions)


def _scatter(axes: Axes, points: Floats, size: float, label: str, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], s=size, label=label, **style)


def _legend_text(label: str) -> str:
    """Matplotlib hides a label that starts with an underscore."""
    text = safe_label(label)
    text = text if len(text) <= _LABEL_LENGTH else f"{text[: _LABEL_LENGTH - 1]}…"
    return f" {text}" if text.startswith("_") else text


def _by_example(name: str, landmark_id: int) -> str:
    """In the place of boxes: what the default font has of the name, and a landmark of that class."""
    missing = missing_characters(name)
    legible = re.sub("…+", "…", "".join("…" if character in missing else character for character in name))
    example = f"class of landmark {landmark_id}"
    return f"{legible}: {example}" if legible.strip("… ") else example


def _draw_legend(axes: Axes, note: str | None) -> None:
    if not axes.get_legend_handles_labels()[0]:
        return
    legend = axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1.0), borderaxespad=0.0, frameon=False)
    legend.set_title(note or "")
    legend.get_title().set_fontsize("small")
    for text in legend.get_texts():
        if families := families_for(text.get_text()):
            text.set_fontfamily(families)
        text.set_parse_math(False)
    for handle in getattr(legend, "legend_handles", ()):
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([40.0])
