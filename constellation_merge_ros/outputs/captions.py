"""Class names beside the objects of map.png, wherever there is room."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ..records import Floats

_SIDES = ((0, 5, "center", "bottom"), (0, -5, "center", "top"), (6, 0, "left", "center"), (-6, 0, "right", "center"))
_SYMBOL_PIXELS = 4.0


def draw_captions(axes: Axes, points: Floats, captions: Sequence[tuple[int, str, list[str]]]) -> None:
    """Each is a row of the (n, 2) points, a text and its font families. One that would cover another is left out.

    The figure must be complete otherwise, since the room depends on its layout.
    """
    canvas = FigureCanvasAgg(cast(Figure, axes.figure))
    canvas.draw()
    renderer, pixels = canvas.get_renderer(), axes.transData.transform(points)
    taken = [Bbox(np.array([pixel - _SYMBOL_PIXELS, pixel + _SYMBOL_PIXELS])) for pixel in pixels]
    for row, name, families in captions:
        for right, up, across, upright in _SIDES:
            text = axes.annotate(
                name, tuple(points[row]), (right, up), textcoords="offset points", ha=across, va=upright, zorder=7
            )
            text.set(fontsize=7, fontfamily=families, parse_math=False, in_layout=False)
            if not (extent := text.get_window_extent(renderer)).count_overlaps(taken):
                taken.append(extent)
                break
            text.remove()
