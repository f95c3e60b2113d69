"""The ground and the objects on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..arrays.geometry import lengths
from ..records import Flags, Floats, Ints
from .routes import STEP_M, Route, headings_of
from .scenario import Scenario
from .walkers import Walkers

CLASSES = ("box", "plant", "sign")
CLASS_SIZES_M = np.array([[0.6, 0.6, 0.5], [0.5, 0.5, 0.9], [0.4, 0.4, 0.4]])
WALK_RADIUS_M = 2.0
_WALK_SPEED = 0.8
_PROPORTIONS = np.array([[1.0, 0.42, 0.35], [0.25, 0.25, 0.45], [0.3, 0.06, 0.25]])
"""Of each class, in `extent`."""
_SIZE_SPREAD = 0.15
_WALKER_SPEEDS = (0.5, 1.5)
_WALKER_OFFSETS_M = (1.5, 2.5)
_PLACES_TRIED = 30
_RAMP_ENDS_M = np.array([8.0, 12.0, 20.0, 24.0])
"""Along x, over and over: the foot and the top of the way up, then the top and the foot of the way down."""
_SPACING_M = 1.0
_CLEARANCE_M = 1.3
_VERGE_M = 9.0
_HEIGHTS_M = (0.3, 2.5)
_BAY_PITCH_M = 4.0
_BAY_PLACES_M = np.array([[0.5, 2.5], [2.3, 3.2], [1.2, -2.5], [3.0, -3.4]])
_GROUP_RADIUS_M = 2.8
_GROUP_OFFSET_M = 4.3


@dataclass(frozen=True)
class Objects:
    """The n objects of a world."""

    positions: Floats
    """(n, 3) in the world frame. A moving object circles this place; a walker passes it, or parks there."""
    classes: Ints
    """(n,) indices into `CLASSES`."""
    repeated: Flags
    """(n,) part of repeated structure."""
    moving: Flags
    """(n,) never stands still."""
    viewpoint_shifts: Floats
    """(n, 3, 3) takes the direction of view to the shift of the apparent centre, in `position_sigma`."""
    sizes: Floats
    """(n, 3) length, width and height, m."""
    headings: Floats
    """(n,) of the length, rad. Detections show it only with `extent`."""
    walkers: Walkers
    """They are the last of the objects."""

    @property
    def first_walker(self) -> int:
        """How many objects come before the walkers."""
        return len(self.positions) - len(self.walkers.speeds)

    def positions_at(self, which: Ints, seconds: Floats) -> Floats:
        """Where each of these objects, which are not walkers, is at its time."""
        angles = which + seconds * (_WALK_SPEED / WALK_RADIUS_M)
        circle = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(which))])
        return self.positions[which] + WALK_RADIUS_M * self.moving[which, None] * circle


def class_sizes(scenario: Scenario) -> Floats:
    """(3, 3) the usual length, width and height of each of `CLASSES`."""
    return scenario.extent * _PROPORTIONS if scenario.extent else CLASS_SIZES_M


def ground_height(scenario: Scenario, places: Floats) -> Floats:
    """The height at (n, 2) places. Bays and grids stand on flat ground, where a slope cannot tell them apart."""
    if scenario.ramps:
        top = np.tan(scenario.ramps) * (_RAMP_ENDS_M[1] - _RAMP_ENDS_M[0])
        return np.interp(places[:, 0] % _RAMP_ENDS_M[-1], _RAMP_ENDS_M, [0.0, top, top, 0.0])
    if scenario.planar or scenario.repeated in ("bays", "grid"):
        return np.zeros(len(places))
    phases = scenario.world_random("ground").uniform(0.0, 2.0 * np.pi, 2)
    return 0.4 * np.sin(places / [13.0, 17.0] + phases).sum(axis=1)


def make_objects(scenario: Scenario, route: Route) -> Objects:
    """Repeated structure first, then objects scattered beside the route wherever there is room, then walkers."""
    random = scenario.world_random("objects")
    road = KDTree(route.points[::3])
    scattered = _scattered(scenario, road, random)
    structure = scattered[:0]
    if scenario.repeated == "bays":
        structure = _bays(route, road, random)
        beside = (np.abs(scattered[:, 1]) < _VERGE_M + 1.0) & (scattered[:, 0] > -1.0)
        scattered = scattered[~(beside & (scattered[:, 0] < route.first_leg_m + 1.0))]
    elif scenario.repeated == "copies":
        structure = _copies(scenario, route, road, random)
        scattered = scattered[KDTree(structure[:, :2]).query(scattered[:, :2])[0] > 2.0 * _SPACING_M]
    elif scenario.repeated == "grid":
        structure, scattered = _grid(scenario.density, route, random), scattered[:0]
    rows = np.vstack([structure, scattered])
    repeated = np.arange(len(rows)) < len(structure)
    shifts = random.standard_normal((len(rows), 3, 3))
    moving = ~repeated & (random.random(len(rows)) < scenario.moving)
    classes, headings = rows[:, 3].astype(int), np.zeros(len(rows))
    nobody = Walkers(route, np.zeros(0), np.zeros(0), np.zeros(0))
    objects = Objects(rows[:, :3].copy(), classes, repeated, moving, shifts, CLASS_SIZES_M[classes], headings, nobody)
    if scenario.extent:
        objects = _with_extent(scenario, objects, road)
    return _with_walkers(scenario, objects, route) if scenario.walkers else objects


def _columns(objects: Objects) -> dict[str, Any]:
    return {name: column for name, column in vars(objects).items() if name != "walkers"}


def _radii(sizes: Floats) -> Floats:
    return lengths(sizes[:, :2]) / 2


def _with_extent(scenario: Scenario, objects: Objects, road: KDTree) -> Objects:
    """Scattered objects grow and turn, and go if they then lack room. Repeated ones stay small, and face the road."""
    random, count, repeated = scenario.world_random("extent"), len(objects.classes), objects.repeated
    sizes = class_sizes(scenario)[objects.classes] * (1.0 + random.uniform(-_SIZE_SPREAD, _SIZE_SPREAD, (count, 3)))
    sizes[repeated] = objects.sizes[repeated]
    positions, radii = objects.positions.copy(), _radii(sizes)
    distances, nearest = road.query(positions[:, :2])
    along_road = headings_of(road.data)[nearest] * (scenario.repeated == "copies")
    headings = np.where(repeated, along_road, random.uniform(-np.pi, np.pi, count))
    lowest = ground_height(scenario, positions[:, :2]) + sizes[:, 2] / 2
    positions[~repeated, 2] = np.maximum(positions[:, 2], lowest)[~repeated]
    kept = repeated | (distances > radii + _CLEARANCE_M / 2)
    for one, other in sorted(KDTree(positions[:, :2]).query_pairs(2.0 * radii.max(initial=0.0))):
        touching = lengths(positions[one, :2] - positions[other, :2]) < radii[one] + radii[other]
        kept[other] &= repeated[other] or not (kept[one] and touching)
    grown = _columns(objects) | {"positions": positions, "sizes": sizes, "headings": headings}
    return replace(objects, **{name: column[kept] for name, column in grown.items()})


def _with_walkers(scenario: Scenario, objects: Objects, route: Route) -> Objects:
    """Those that park come first. Each takes the roomiest of some places, so that it parks clear of the rest."""
    random, count = scenario.world_random("walkers"), scenario.walkers
    classes = random.integers(len(CLASSES), size=count)
    sizes, tried = class_sizes(scenario)[classes], count * _PLACES_TRIED
    sides, ways = random.choice([-1.0, 1.0], (2, tried))
    offsets = sides * (random.uniform(*_WALKER_OFFSETS_M, tried) + np.repeat(sizes[:, 1] / 2, _PLACES_TRIED))
    along = random.uniform(0.0, len(route.points) * STEP_M, tried)
    speeds = ways * random.uniform(*_WALKER_SPEEDS, tried)
    places, headings = Walkers(route, along, offsets, speeds).at(np.arange(tried), np.zeros(tried))
    taken, radii, chosen = objects.positions[:, :2], _radii(objects.sizes), np.zeros(count, int)
    for walker, rows in enumerate(np.arange(tried).reshape(count, -1)):
        room = (lengths(places[rows, None] - taken) - radii).min(axis=1, initial=_VERGE_M)
        chosen[walker] = rows[room.argmax()]
        taken, radii = np.vstack([taken, places[chosen[walker]]]), np.append(radii, _radii(sizes)[walker])
    walking = Objects(
        positions=np.column_stack([places[chosen], ground_height(scenario, places[chosen]) + sizes[:, 2] / 2]),
        classes=classes,
        repeated=np.zeros(count, bool),
        moving=np.arange(count) >= round(scenario.parking * count),
        viewpoint_shifts=random.standard_normal((count, 3, 3)),
        sizes=sizes,
        headings=headings[chosen],
        walkers=Walkers(route, along[chosen], offsets[chosen], speeds[chosen]),
    )
    joined = _columns(objects)
    joined |= {name: np.concatenate([joined[name], column]) for name, column in _columns(walking).items()}
    return replace(walking, **joined)


def _scattered(scenario: Scenario, road: KDTree, random: np.random.Generator) -> Floats:
    """A row for each object, here and below: x, y, z and class."""
    low, high = road.mins - _VERGE_M, road.maxes + _VERGE_M
    places = random.uniform(low, high, (round(scenario.density * float(np.prod(high - low))), 2))
    distances = road.query(places, distance_upper_bound=_VERGE_M)[0]
    places = places[(distances > _CLEARANCE_M) & (distances < _VERGE_M)]
    places = np.delete(places, KDTree(places).query_pairs(_SPACING_M, output_type="ndarray")[:, 1], axis=0)
    heights = ground_height(scenario, places) + random.uniform(*_HEIGHTS_M, len(places))
    return np.column_stack([places, heights, random.integers(len(CLASSES), size=len(places))])


def _bays(route: Route, road: KDTree, random: np.random.Generator) -> Floats:
    places = _BAY_PLACES_M + random.uniform(-0.3, 0.3, (4, 2))
    bay = np.column_stack([places, random.uniform(*_HEIGHTS_M, 4), random.integers(len(CLASSES), size=4)])
    starts = _BAY_PITCH_M * np.arange(int(route.first_leg_m / _BAY_PITCH_M))
    rows = (bay + starts[:, None, None] * [1.0, 0.0, 0.0, 0.0]).reshape(-1, 4)
    return rows[road.query(rows[:, :2])[0] > _CLEARANCE_M]


def _copies(scenario: Scenario, route: Route, road: KDTree, random: np.random.Generator) -> Floats:
    """A copy for each 60 m of the route, and at least three if they fit. Each faces the road alike."""
    angles = np.arange(6) * np.pi / 3.0 + random.uniform(-0.15, 0.15, 6)
    group = random.uniform(1.4, _GROUP_RADIUS_M, 6) * np.exp(1j * angles) + 1j * _GROUP_OFFSET_M
    heights, classes = random.uniform(*_HEIGHTS_M, 6), random.integers(len(CLASSES), size=6)
    turns = np.exp(1j * headings_of(route.points)) * random.choice([-1.0, 1.0])
    centres = route.points + _GROUP_OFFSET_M * np.column_stack([-turns.imag, turns.real])
    free = road.query(centres)[0] > _GROUP_RADIUS_M + _CLEARANCE_M
    copies: list[Floats] = []
    while free.any() and len(copies) < max(3, round(len(route.points) * STEP_M / 60.0)):
        site = random.choice(np.flatnonzero(free))
        free &= lengths(centres - centres[site]) > 4.0 * _GROUP_RADIUS_M
        places = complex(*route.points[site]) + turns[site] * group
        ground = ground_height(scenario, centres[site : site + 1])
        copies.append(np.column_stack([places.real, places.imag, ground + heights, classes]))
    return np.vstack([np.zeros((0, 4)), *copies])


def _grid(density: float, route: Route, random: np.random.Generator) -> Floats:
    """It has no gap for the road, which would tell places apart."""
    if density == 0.0:
        return np.zeros((0, 4))
    pitch = density**-0.5
    low = route.points.min(axis=0) - 2.0 * _VERGE_M - random.uniform(0.0, pitch, 2)
    high = route.points.max(axis=0) + 2.0 * _VERGE_M
    x, y = np.meshgrid(np.arange(low[0], high[0], pitch), np.arange(low[1], high[1], pitch))
    return np.column_stack([x.ravel(), y.ravel(), np.ones(x.size), np.zeros(x.size)])
