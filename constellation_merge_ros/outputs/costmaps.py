"""The objects' footprints for costmaps: as a grid of the whole map, and as points around the robot."""

import math
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from ..arrays.geometry import inverse, lengths, transform
from ..config import FootprintsConfig
from ..records import Flags, Floats
from ..views import Landmarks, MapView
from . import messages
from .message_types import kind
from .shapes import shapes_of

_BLOCK = 64
"""The grid grows by so many cells at a time, since Nav2 resizes its whole costmap at each change."""
_HEIGHT_M = 0.1
"""Of the cloud, above the robot's base frame."""
_FLOAT32 = 7


@dataclass(frozen=True)
class Footprints:
    """n rectangles and circles on the map's ground plane."""

    centres: Floats
    halves: Floats
    """(n, 2) half the length and half the width."""
    headings: Floats
    boxes: Flags

    @classmethod
    def of(cls, landmarks: Landmarks, config: FootprintsConfig) -> "Footprints":
        """Return those of the chosen classes. An object of unknown heading gets the circle that it could fill."""
        chosen = {label: any(fnmatchcase(label, one) for one in config.classes) for label in set(landmarks.labels)}
        rows, shapes = np.array([chosen[label] for label in landmarks.labels], bool), shapes_of(landmarks)
        extents = np.where(shapes.boxes[:, None], landmarks.sizes[:, :2], landmarks.sizes[:, :2].max(axis=1)[:, None])
        halves = np.maximum(extents, max(config.min_size, 1e-3)) / 2.0
        return cls(landmarks.positions[rows], halves[rows], shapes.headings[rows], shapes.boxes[rows])

    def radii(self) -> Floats:
        """Return how far each reaches from its centre."""
        return np.where(self.boxes, lengths(self.halves), self.halves[:, 0])


@dataclass(frozen=True)
class Grid:
    """Cells in rows of rising y, from the corner at `origin`."""

    origin: Floats
    resolution: float
    occupied: Flags


def grid_of(view: MapView, config: FootprintsConfig) -> Grid:
    """Cover the path and the footprints. A cell is occupied if a footprint may touch it."""
    prints = Footprints.of(view.landmarks, config)
    centres, radii = prints.centres[:, :2], prints.radii()[:, None]
    points = np.concatenate([view.path[:, :2, 3], centres - radii, centres + radii])
    points, resolution = points if len(points) else np.zeros((1, 2)), config.resolution
    block = min(_BLOCK, math.isqrt(config.max_cells) // 4)
    while True:
        low = np.floor((points.min(axis=0) - config.margin) / resolution / block)
        high = np.floor((points.max(axis=0) + config.margin) / resolution / block) + 1.0
        if np.prod((high - low) * block) <= config.max_cells:
            break
        resolution *= 2.0
    origin, occupied = low * block * resolution, np.zeros(((high - low) * block).astype(int)[::-1], bool)
    for centre, radius, half, heading, box in zip(
        centres - origin, radii, prints.halves, prints.headings, prints.boxes, strict=True
    ):
        (x0, y0), (x1, y1) = (
            np.clip((centre + side) // resolution, 0, np.array(occupied.shape[::-1]) - 1).astype(int)
            for side in (-radius, radius)
        )
        cells = (np.arange(x0, x1 + 1) + 0.5 + 1j * (np.arange(y0, y1 + 1)[:, None] + 0.5)) * resolution
        own = (cells - complex(*centre)) * np.exp(-1j * heading)
        reach = half + resolution * (abs(math.cos(heading)) + abs(math.sin(heading)) if box else math.sqrt(2.0)) / 2.0
        inside = (np.abs(own.real) <= reach[0]) & (np.abs(own.imag) <= reach[1]) if box else np.abs(own) <= reach[0]
        occupied[y0 : y1 + 1, x0 : x1 + 1] |= inside
    return Grid(origin, resolution, occupied)


def grid_message(grid: Grid, stamp_ns: int, frame: str) -> Any:
    """nav_msgs/OccupancyGrid. No cell is unknown, since Nav2 does not take those for free ones."""
    origin = messages.pose(np.append(grid.origin, 0.0), np.array([0.0, 0.0, 0.0, 1.0]))
    info = kind("nav_msgs/MapMetaData")(messages.time(stamp_ns), grid.resolution, *grid.occupied.shape[::-1], origin)
    cells = grid.occupied.ravel().view(np.int8) * np.int8(100)
    return kind("nav_msgs/OccupancyGrid")(messages.header(stamp_ns, frame), info, cells)


def outlines_around(prints: Footprints, map_from_base: Floats, config: FootprintsConfig) -> Floats:
    """Return (n, 3) points on the outlines within range, in the robot's frame and just above its base."""
    place, outlines = map_from_base[:3, 3], [np.zeros(0, complex)]
    near = np.flatnonzero(lengths((prints.centres - place)[:, :2]) - prints.radii() <= config.range)
    for row in near.tolist():
        x, y = prints.halves[row]
        count = min(
            math.ceil((4.0 * (x + y) if prints.boxes[row] else 2.0 * np.pi * x) / config.resolution), config.max_points
        )
        shares, corners = np.arange(count) / count, np.array([x + y * 1j, -x + y * 1j, -x - y * 1j, x - y * 1j])
        if prints.boxes[row]:
            own = np.interp(shares, np.cumsum([0.0, x, y, x]) / (2.0 * (x + y)), corners, period=1.0)
        else:
            own = x * np.exp(2j * np.pi * shares)
        outlines.append(complex(*prints.centres[row, :2]) + own * np.exp(1j * prints.headings[row]))
    flat = np.concatenate(outlines)
    distances = np.abs(flat - complex(*place[:2]))
    flat = flat[
        np.argsort(distances, kind="stable")[: min(np.count_nonzero(distances <= config.range), config.max_points)]
    ]
    return transform(
        inverse(map_from_base), np.column_stack([flat.real, flat.imag, np.full(len(flat), place[2] + _HEIGHT_M)])
    )


def cloud_message(points: Floats, stamp_ns: int, frame: str) -> Any:
    """sensor_msgs/PointCloud2 of x, y and z."""
    fields = [kind("sensor_msgs/PointField")(axis, 4 * place, _FLOAT32, 1) for place, axis in enumerate("xyz")]
    data = np.ascontiguousarray(points, "<f4").view(np.uint8).ravel()
    header = messages.header(stamp_ns, frame)
    return kind("sensor_msgs/PointCloud2")(header, 1, len(points), fields, False, 12, len(data), data, True)
