"""Names and classes beside the objects of map.png, wherever there is room."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ..records import Floats

_SIDES = ((0, 5, "center", "bottom"), (0, -5, "center", "top"), (6, 0, "left", "center"), (-6, 0, "right", "center"))
_SYMBOL_PIXELS = 4.0


class Caption(NamedTuple):
    """A text beside one of the points."""

    row: int
    text: str
    families: list[str]
    is_name: bool


def draw_captions(axes: Axes, points: Floats, captions: Sequence[Caption]) -> None:
    """A class that would cover something else is left out, but a name never is.

    The figure must be complete otherwise, since the room depends on its layout.
    """
    canvas = FigureCanvasAgg(figure := cast(Figure, axes.figure))
    figure.draw_without_rendering()
    if hasattr(figure, "set_layout_engine"):  # Saving would repeat the layout. Matplotlib 3.5 cannot be told not to.
        figure.set_layout_engine(None)
    renderer, pixels = canvas.get_renderer(), axes.transData.transform(points)
    taken = [Bbox(np.array([pixel - _SYMBOL_PIXELS, pixel + _SYMBOL_PIXELS])) for pixel in pixels]
    for row, name, families, is_name in captions:
        for attempt, (right, up, across, upright) in enumerate((*_SIDES, *_SIDES[:is_name])):
            text = axes.annotate(
                name, tuple(points[row]), (right, up), textcoords="offset points", ha=across, va=upright, zorder=7
            )
            text.set(fontsize=7 + 2 * is_name, fontfamily=families, parse_math=False, in_layout=False)
            if not (extent := text.get_window_extent(renderer)).count_overlaps(taken) or attempt == len(_SIDES):
                taken.append(extent)
                break
            text.remove()
