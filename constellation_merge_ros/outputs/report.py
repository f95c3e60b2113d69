"""report.png: how the detections fit, what was learnt when, and where the robot was sure of its place."""

from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..records import Floats
from ..views import Fault, Fit, Learnt, Localization, MapView
from .fonts import elided, families_for
from .picture import plane_of_motion
from .states import StateLog
from .text import safe_label

Lessons = Sequence[tuple[float, Sequence[Learnt]]]
"""The values in force, each time with the seconds since the start."""
_MAX_DOTS, _BINS, _MAX_LINES = 4000, 12, 10
_MULTIPLES = (0.1, 0.3, 1.0, 3.0, 10.0)
_DEGREES = 180.0 / np.pi
_UNITS = dict.fromkeys(("roll", "pitch", "yaw", "elevation"), _DEGREES)
_UNITS |= dict.fromkeys(("delay", "near_face", "focal_error"), 1.0)
_NO_FONT = "Some names cannot be drawn here. See robot.yaml and the printed findings."
_STATES = (
    (Localization.LOST, "#d62728", 7.0),
    (Localization.UNCERTAIN, "#e69f00", 5.0),
    (Localization.LOCALIZED, "#009e73", 1.5),
)
"""With colour and size. The worse are drawn first and wider, so that each shows beside another pass."""


def draw_report(
    path: Path, view: MapView, fit: Fit, positions: Floats, states: StateLog, lessons: Lessons, faults: Sequence[Fault]
) -> None:
    """`positions` has the robot's final place in the map for each odometry sample of `states`."""
    remarks = [text[0].upper() + text[1:] for text in states.remarks(view.progress.state, view.progress.reason)]
    lines = [fill(safe_label(text), 150) for text in (*remarks, *(fault.text for fault in faults))]
    said = "\n".join(lines) or "No fault of the set-up was found, and the robot was localised throughout"
    failed = faults or view.progress.state is not Localization.LOCALIZED
    colour = "#b00020" if failed else "#9a5b00" if remarks else "black"
    # Fixed margins, as an automatic layout takes as long as the drawing.
    top = max(0.91 - 0.023 * said.count("\n"), 0.5)
    margins = {"left": 0.05, "right": 0.985, "bottom": 0.065, "top": top, "wspace": 0.2, "hspace": 0.28}
    figure = Figure(figsize=(13.0, 8.0), dpi=100)
    (along, aside, above), (sigmas, errors, places) = figure.subplots(2, 3, gridspec_kw=margins)
    for axes in figure.axes:  # Ticks take most of the time.
        axes.locator_params(nbins=5)
    _draw_errors(along, fit.ranges, fit.errors[:, 0], "along the line of sight (m)")
    _draw_errors(aside, fit.ranges, fit.errors[:, 1] * _DEGREES, "to the left (degrees)")
    _draw_errors(above, fit.ranges, fit.errors[:, 2] * _DEGREES, "upwards (degrees)")
    _draw_lessons(sigmas, errors, lessons)
    _draw_places(places, view, fit, positions, states)
    texts = [figure.suptitle(said.replace("$", r"\$"), color=colour, fontsize=11)]
    texts += [text for axes in (sigmas, errors) if (legend := axes.get_legend()) for text in legend.get_texts()]
    if not _make_legible(texts):
        figure.text(0.005, 0.005, _NO_FONT, fontsize=8, va="bottom")
    figure.savefig(path, format="png")


def _make_legible(texts: Sequence[Text]) -> bool:
    """Give each text fonts that have its characters, or else leave those out. Says whether all are whole."""
    whole = True
    for text in texts:
        if families := families_for(text.get_text()):
            text.set_fontfamily(families)
        else:
            text.set_text(elided(text.get_text()))
            whole = False
    return whole


def _draw_errors(axes: Axes, ranges: Floats, errors: Floats, title: str) -> None:
    axes.set(title=f"Residuals {title}", xlabel="range (m)")
    ranges, errors = ranges[np.isfinite(errors)], errors[np.isfinite(errors)]
    if len(errors) < _BINS:
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        return
    every = -(-len(errors) // _MAX_DOTS)
    axes.plot(ranges[::every], errors[::every], ".", color="#b8c4d0", markersize=2)
    bins = np.array_split(np.argsort(ranges), _BINS)
    middles, levels = (
        [np.median(ranges[rows]) for rows in bins],
        [np.quantile(errors[rows], [0.16, 0.5, 0.84]) for rows in bins],
    )
    for level, style, label in zip(
        np.transpose(levels), ("--", "-", "--"), ("68% of them", "median", None), strict=True
    ):
        axes.plot(middles, level, style, color="#14213d", label=label)
    limit = max(4.0 * float(np.abs(levels).max()), 1e-3)
    axes.set(ylim=(-limit, limit), xlim=(0.0, 1.1 * np.quantile(ranges, 0.99) + 1e-3))
    axes.legend(loc="upper right", fontsize=8)


def _draw_lessons(sigmas: Axes, errors: Axes, lessons: Lessons) -> None:
    sigmas.set(title="Noise and reach, as multiples of those given", xlabel="time (s)", yscale="log", ylim=(0.05, 20.0))
    sigmas.set_yticks(_MULTIPLES, [f"{multiple:g}" for multiple in _MULTIPLES])
    sigmas.minorticks_off()
    errors.set(title="Corrections (degrees, s, m)", xlabel="time (s)")
    seconds = [second for second, _ in lessons]
    values = [{(one.name, one.of): one.value for one in robot} for _, robot in lessons]
    for one in lessons[-1][1]:
        line = np.array([at.get((one.name, one.of), one.given) for at in values])
        axes = errors if one.name in _UNITS else sigmas
        worth = line.any() if axes is errors else one.given and one.name != "planar"
        if one.name == "position_sigma" and one.of and one.value == values[-1]["position_sigma", ""]:
            continue
        if worth and len(axes.lines) < _MAX_LINES:
            label = f"{one.name} {safe_label(one.of)[-20:] if one.of else ''}".replace("$", r"\$")
            axes.step(seconds, line * _UNITS.get(one.name, 1.0 / (one.given or 1.0)), where="post", label=label)
    if not errors.lines:
        errors.text(0.5, 0.5, "none needed", ha="center", transform=errors.transAxes)
    for axes in (sigmas, errors):
        if axes.lines:
            axes.legend(fontsize=7, ncol=2, loc="upper center" if axes is sigmas else "best")


def _draw_places(axes: Axes, view: MapView, fit: Fit, positions: Floats, states: StateLog) -> None:
    basis, names = plane_of_motion(view)
    keyframes, points = view.path[:, :3, 3] @ basis, positions @ basis
    for held, label, colour in ((True, "held by the earlier map", "#e3e3e3"), (False, "new ground", "#c6e2f5")):
        axes.plot(*keyframes[fit.held == held].T, ".", color=colour, markersize=12.0, label=label)
    for state, colour, size in _STATES:
        own = points[states.samples_in(state)]
        axes.plot(*own[:: len(own) // _MAX_DOTS + 1].T, ".", color=colour, markersize=size, label=state.value)
    axes.set(title="Along the path", xlabel=f"{names[0]} (m)", ylabel=f"{names[1]} (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=8)
