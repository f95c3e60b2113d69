"""What there is to detect in each scan, real or false, before the detector's noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..arrays.geometry import about_z, inverse, lengths, transform
from ..records import Flags, Floats, Ints
from .camera import IMAGE_SIZE, MIN_DEPTH_M, Camera
from .drive import Drive
from .outlines import parts_in_view
from .scenario import DETECTION_NOISE, Scenario
from .world import CLASSES, WALK_RADIUS_M, Objects, class_sizes, ground_height

CLUTTER = -1
_GHOST_S = (0.8, 1.4)
_MEETING_M = 6.0
_LEAST_SHARE = 0.25


class Sights(NamedTuple):
    """n things in view. Those of one body follow each other in time."""

    scans: Ints
    bodies: Ints
    """The row of `Objects`; `CLUTTER`; or for each ghost a lower number of its own."""
    causes: NDArray[np.str_]
    """As in `Stream`."""
    classes: Ints
    points: Floats
    """(n, 3) apparent centres in the sensor frame."""
    sizes: Floats
    """(n, 3) length, width and height."""
    headings: Floats
    """In the world frame."""

    def only(self, kept: Flags) -> "Sights":
        """Those that are kept."""
        return Sights._make(column[kept] for column in self)


class View:
    """One camera along a drive."""

    def __init__(self, scenario: Scenario, camera: Camera, world_from_sensor: Floats, seconds: Floats) -> None:
        self._scenario, self._camera, self._seconds = scenario, camera, seconds
        self._world_from_sensor, self._sensor_from_world = world_from_sensor, inverse(world_from_sensor)
        self._eyes = world_from_sensor[:, :3, 3]

    def sights(self, objects: Objects, met_s: Floats, random: np.random.Generator) -> tuple[Sights, Floats | None]:
        """All that is in view. With `extent`, points and sizes are of the part in view, and its outline comes too."""
        clutter = self._clutter(random, self._scenario.clutter)
        groups = [self._placed(objects), self._walking(objects, met_s), clutter, self._ghosts()]
        sights = Sights._make(np.concatenate(column) for column in zip(*groups, strict=True))
        if not self._scenario.extent:
            return sights, None
        rotations = self._sensor_from_world[sights.scans, :3, :3] @ about_z(sights.headings)
        parts = parts_in_view(self._camera, sights.points, rotations, sights.sizes)
        enough = parts.shares >= _LEAST_SHARE
        return sights._replace(points=parts.centres, sizes=parts.sizes).only(enough), parts.outlines[enough]

    def _placed(self, objects: Objects) -> Sights:
        fixed, count = objects.positions[: objects.first_walker], len(self._eyes)
        reach = self._scenario.max_range + WALK_RADIUS_M * objects.moving.any()
        near = KDTree(fixed).sparse_distance_matrix(KDTree(self._eyes), reach, output_type="ndarray")
        which, scans = np.divmod(np.sort(near["i"] * count + near["j"]), count)
        centres = objects.positions_at(which, self._seconds[scans])
        return self._of_objects(objects, which, scans, centres, objects.headings[which], np.zeros(len(which), bool))

    def _walking(self, objects: Objects, met_s: Floats) -> Sights:
        walkers, scans = np.divmod(np.arange(len(met_s) * len(self._eyes)), len(self._eyes))
        which, since_s = objects.first_walker + walkers, self._seconds[scans] - met_s[walkers]
        walking = objects.moving[which] | (since_s < 0.0)
        places, headings = objects.walkers.at(walkers, since_s * walking)
        rise = ground_height(self._scenario, places) - ground_height(self._scenario, objects.positions[which, :2])
        centres = np.column_stack([places, objects.positions[which, 2] + rise])
        return self._of_objects(objects, which, scans, centres, headings, walking)

    def _of_objects(
        self, objects: Objects, which: Ints, scans: Ints, centres: Floats, headings: Floats, walking: Flags
    ) -> Sights:
        seen = self._sees(transform(self._sensor_from_world[scans], centres))
        which, scans, centres = which[seen], scans[seen], centres[seen]
        views = centres - self._eyes[scans]
        shifts = np.einsum("nij,nj->ni", objects.viewpoint_shifts[which], views / lengths(views)[:, None])
        apparent = centres + DETECTION_NOISE[self._scenario.noise].position_sigma * shifts
        points, causes = (
            transform(self._sensor_from_world[scans], apparent),
            np.where(walking[seen], "walker", "object"),
        )
        return Sights(scans, which, causes, objects.classes[which], points, objects.sizes[which], headings[seen])

    def _sees(self, points: Floats) -> Flags:
        """An object with extent may show while its centre is outside the image."""
        seen = lengths(points) <= self._scenario.max_range
        if self._scenario.extent:
            return seen & (points[:, 2] > 0.0)
        seen &= points[:, 2] > MIN_DEPTH_M
        seen[seen] = (np.abs(self._camera.pixels_of(points[seen]) / IMAGE_SIZE - 0.5) < 0.5).all(axis=1)
        return seen

    def _clutter(self, random: np.random.Generator, rate: float) -> Sights:
        """Anywhere in the image, at any range; `rate` of them in a scan, on average."""
        scenario, count = self._scenario, len(self._eyes)
        scans = np.repeat(np.arange(count), random.poisson(rate, count))
        rays = self._camera.rays_of(random.random((len(scans), 2)) * IMAGE_SIZE)
        points = rays * random.uniform(1.5, scenario.max_range, (len(scans), 1))
        classes = random.integers(len(CLASSES), size=len(scans))
        headings = random.uniform(-np.pi, np.pi, len(scans)) if scenario.extent else np.zeros(len(scans))
        bodies, causes = np.full(len(scans), CLUTTER), np.full(len(scans), "clutter")
        return Sights(scans, bodies, causes, classes, points, class_sizes(scenario)[classes], headings)

    def _ghosts(self) -> Sights:
        """Each begins as clutter does, and keeps its place in the world."""
        random = self._scenario.drive_random(f"{self._camera.frame} ghosts")
        rate = self._scenario.detection_rate
        born = self._clutter(random, self._scenario.ghosts / rate)
        shortest, longest = round(_GHOST_S[0] * rate), max(round(_GHOST_S[1] * rate), 2)
        lives = np.minimum(random.integers(shortest, longest, len(born.scans)), len(self._eyes) - born.scans)
        which, ages = np.nonzero(np.arange(longest) < lives[:, None])
        scans, places = born.scans[which] + ages, transform(self._world_from_sensor[born.scans], born.points)
        points, causes = transform(self._sensor_from_world[scans], places[which]), np.full(len(scans), "ghost")
        shapes = born.sizes[which], born.headings[which]
        return Sights(scans, CLUTTER - 1 - which, causes, born.classes[which], points, *shapes).only(self._sees(points))


def meeting_times(objects: Objects, drive: Drive) -> Floats:
    """When the robot first comes near each walker's place, or else comes nearest, in s from the drive's start."""
    path, places = drive.world_from_base[:, :2, 3], objects.positions[objects.first_walker :, :2]
    rows = [np.maximum(lengths(path - place), _MEETING_M).argmin() for place in places]
    return (drive.stamps_ns[np.array(rows, int)] - drive.stamps_ns[0]) * 1e-9
