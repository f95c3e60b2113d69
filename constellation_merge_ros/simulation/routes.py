"""The routes, seen from above."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays.geometry import lengths
from ..records import Floats
from .scenario import Scenario

STEP_M = 0.1
_ROUNDING_M = 1.5
_BLOCK_M = 45.0
_ALLEYS, _ALLEY_M, _ALLEY_GAP_M = 5, 30.0, 6.0

Junction = tuple[int, int]
Street = tuple[Junction, Junction]


@dataclass(frozen=True)
class Route:
    """A line on the ground. Its first leg runs from the origin along x."""

    points: Floats
    """(n, 2), about `STEP_M` apart."""
    first_leg_m: float
    closed: bool
    """The last point leads on to the first."""


def make_route(scenario: Scenario) -> Route:
    """The whole route of this world; for "lap", once round."""
    random = scenario.world_random("route")
    layout = {"loops": _loops, "lap": _lap, "open": _open, "streets": _streets, "rows": _rows}[scenario.route]
    corners = layout(scenario.size, random) * [1.0, random.choice([-1.0, 1.0])]
    closed = scenario.route == "lap"
    rounded = gaussian_filter1d(_evenly(corners), _ROUNDING_M / STEP_M, axis=0, mode="wrap" if closed else "nearest")
    points = _evenly(np.vstack([rounded, rounded[:1]]) if closed else rounded)
    return Route(points, float(corners[1, 0]), closed)


def distances_along(points: Floats) -> Floats:
    """How far each point of a line lies from its start."""
    return np.concatenate([[0.0], np.cumsum(lengths(np.diff(points, axis=0)))])


def points_at(points: Floats, distances: Floats) -> Floats:
    """The places that lie these distances along a line."""
    along = distances_along(points)
    return np.column_stack([np.interp(distances, along, axis) for axis in points.T])


def headings_of(points: Floats) -> Floats:
    """The direction of a line at each of its points, rad."""
    tangents = np.gradient(points, axis=0)
    return np.arctan2(tangents[:, 1], tangents[:, 0])


def _evenly(points: Floats) -> Floats:
    length = distances_along(points)[-1]
    return points_at(points, np.linspace(0.0, length, round(length / STEP_M), endpoint=False))


def _loops(size: float, random: np.random.Generator) -> Floats:
    """Round a block, along the first leg again, across the block and out, and back down the second leg."""
    west, middle, east, north, far = np.array([-4.0, 20.0, 38.0, 27.0, 45.0]) + random.uniform(-2.5, 2.5, 5)
    skew = random.uniform(-4.0, 4.0, 3)
    block = [(0.0, 0.0), (east, 0.0), (east, north), (west + skew[0], north + skew[1]), (west, 0.0)]
    return size * np.array([*block, (middle, 0.0), (middle + skew[2], far), (east, far), (east, 5.0)])


def _lap(size: float, random: np.random.Generator) -> Floats:
    east, north = np.array([25.0, 17.0]) + random.uniform(-1.0, 1.0, 2)
    return size * np.array([(0.0, 0.0), (east, 0.0), (east, north), (0.0, north), (0.0, 0.0)])


def _open(size: float, random: np.random.Generator) -> Floats:
    """Bends are gentle, so that an object that has left the view stays out of it."""
    headings = np.concatenate([[0.0], random.uniform(-0.25, 0.25, round(7 * size) - 1)])
    legs = 36.0 * np.column_stack([np.cos(headings), np.sin(headings)])
    return np.vstack([[0.0, 0.0], np.cumsum(legs, axis=0)])


def _rows(size: float, random: np.random.Generator) -> Floats:
    """Up one alley and down the next, so that what stands between two is seen from both."""
    ends = np.resize([0.0, 1.0, 1.0, 0.0], 2 * _ALLEYS) * size * (_ALLEY_M + random.uniform(-1.0, 1.0))
    gaps = _ALLEY_GAP_M + random.uniform(-0.3, 0.3, _ALLEYS - 1)
    return np.column_stack([ends, np.repeat([0.0, *np.cumsum(gaps)], 2)])


def _streets(size: float, random: np.random.Generator) -> Floats:
    """Always on to the nearest street not yet driven, and at the end down the first one again."""
    blocks = max(round(3 * size), 2)
    first: Street = ((0, 0), (1, 0))
    rows = {((x, y), (x + 1, y)) for x in range(blocks) for y in range(blocks + 1)}
    streets = rows | {(a[::-1], b[::-1]) for a, b in rows}
    streets |= {(b, a) for a, b in streets}
    waiting, driven = set(streets), [first]
    while waiting := waiting - {driven[-1], (driven[-1][1], driven[-1][0])}:
        driven += _way_to(waiting, driven[-1], streets, random)
    driven += _way_to({first}, driven[-1], streets, random)
    return _BLOCK_M * np.array([first[0], *(end for _, end in driven)], dtype=float)


def _way_to(goals: set[Street], start: Street, streets: set[Street], random: np.random.Generator) -> list[Street]:
    """The fewest streets, with no U-turn, that lead on from `start` and end with a goal."""
    ways, reached = deque([[start]]), {start}
    while True:
        way = ways.popleft()
        behind, (x, y) = way[-1]
        ahead = [(x + 1, y), (x, y + 1), (x - 1, y), (x, y - 1)]
        for choice in random.permutation(4):
            street = ((x, y), ahead[choice])
            if street in streets and street not in reached and ahead[choice] != behind:
                if street in goals:
                    return [*way[1:], street]
                reached.add(street)
                ways.append([*way, street])
