"""The sweep as a picture: a column for each setting, harder to the right."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

_STYLES = {
    "odometry": {"label": "Odometry alone", "color": "0.55", "marker": "s"},
    "filter": {"label": "Reference filter", "color": "C1", "marker": "^"},
    "own": {"label": "This package", "color": "C0", "marker": "o"},
}
_LIVE = {"label": "This package, live", "color": "C0", "linestyle": "--"}
_WRONG = {"label": "Has wrong merges", "color": "C3", "marker": "x", "markersize": 10, "linestyle": ""}


def draw(path, sweeps, points):
    """`points` has each method's figures, by the sweep's name and value."""
    figure = Figure(figsize=(2.6 * len(sweeps), 5.2), layout="constrained")
    grid = figure.subplots(2, len(sweeps), sharex="col", sharey="row", squeeze=False)
    for (name, values), (errors, duplicates) in zip(sweeps.items(), grid.T, strict=True):
        for method, style in _STYLES.items():
            figures = [points[name, value][method] for value in values]
            errors.plot([one["ate"] for one in figures], markersize=4, **style)
            duplicates.plot([one["duplicates"] for one in figures], markersize=4, **style)
            wrong = [place for place, one in enumerate(figures) if one["wrong_merges"]]
            duplicates.plot(wrong, [figures[place]["duplicates"] for place in wrong], zorder=3, **_WRONG)
        errors.plot([points[name, value]["own"]["live"] for value in values], **_LIVE)
        duplicates.set_xticks(range(len(values)), [f"{value:g}" for value in values])
        duplicates.set_xlabel(name)
    for axes in grid.flat:
        axes.grid(color="0.92")
    errors, duplicates = grid[:, 0]
    errors.set(yscale="log", ylabel="Error, m")
    errors.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    errors.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    errors.yaxis.set_minor_formatter(NullFormatter())
    duplicates.set(ylim=(-0.05, 1.05), ylabel="Duplicate landmarks")
    duplicates.yaxis.set_major_formatter(PercentFormatter(1.0))
    handles = [Line2D([], [], **style) for style in (*_STYLES.values(), _LIVE, _WRONG)]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
