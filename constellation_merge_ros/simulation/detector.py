"""What a camera detects along a drive."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..arrays.geometry import interpolate, inverse, lengths, transform
from ..records import Flags, Floats, Ints
from .camera import IMAGE_SIZE, Camera
from .drive import ODOMETRY_PERIOD_NS, Drive
from .scenario import DETECTION_NOISE, Scenario
from .world import CLASS_SIZES_M, CLASSES, WALK_RADIUS_M, Objects

CLUTTER = -1
_SCAN_PERIOD_NS = 200_000_000
_MIN_DEPTH_M = 0.5
_MIN_BOX_PIXELS = 2.0
_TAKEN_FOR = np.array([1, 0, 2])
"""What each of `CLASSES` is confused with."""


@dataclass(frozen=True)
class Stream:
    """One camera's k messages and their n detections, in order."""

    camera: Camera
    stamps_ns: Ints
    """(k,)"""
    world_from_base: Floats
    """(k, 4, 4) the truth."""
    odom_from_base: Floats
    """(k, 4, 4)"""
    starts: Ints
    """(k + 1,) message i holds the detections from starts[i] up to starts[i + 1]."""
    objects: Ints
    """(n,) the truth: the object behind each detection, or `CLUTTER`."""
    sightings: Ints
    """(n,) numbers the unbroken sightings. A missed detection breaks none; each false one has its own."""
    classes: Ints
    """(n,) as detected."""
    sizes: Floats
    """(n, 3) on the sensor's axes, m."""
    points: Floats
    """(n, 3) in the sensor frame: measured positions, or unit rays through the centres of the boxes."""
    boxes: Floats | None
    """(n, 4) left, top, right and bottom in pixels; None for a depth camera."""

    def truth(self) -> Ints:
        """(n, 3): each detection's stamp_ns, its index in the message, and its object."""
        scans = np.repeat(np.arange(len(self.stamps_ns)), np.diff(self.starts))
        return np.column_stack([self.stamps_ns[scans], np.arange(len(scans)) - self.starts[scans], self.objects])


def make_stream(scenario: Scenario, objects: Objects, drive: Drive, camera: Camera) -> Stream:
    """Run one camera and its detector over the whole drive."""
    random = scenario.drive_random(camera.frame)
    elapsed_ns = np.arange(camera.delay_ns, drive.stamps_ns[-1] - drive.stamps_ns[0], _SCAN_PERIOD_NS)
    world_from_base = _poses_at(drive.world_from_base, elapsed_ns)
    world_from_sensor = world_from_base @ camera.base_from_sensor
    real = _in_view(scenario, objects, camera, world_from_sensor, elapsed_ns * 1e-9)
    false = _clutter(scenario, camera, len(elapsed_ns), random)
    scans, which, classes = np.hstack([real[:3], false[:3]])
    points = np.vstack([real[3], false[3]])
    sizes = CLASS_SIZES_M[classes][:, [0, 2, 1]]
    if scenario.sensor == "boxes":
        boxes = _boxes(scenario, camera, points, sizes, random)
        usable = (boxes[:, 2:] - boxes[:, :2]).min(axis=1) >= _MIN_BOX_PIXELS
        points = camera.rays_of((boxes[:, :2] + boxes[:, 2:]) / 2)
    else:
        boxes, points = None, _with_noise(scenario, points, random)
        usable = lengths(points) <= scenario.max_range
    kept = random.permutation(np.flatnonzero(usable & ~_missed(scenario, which, random)))
    kept = kept[np.argsort(scans[kept], kind="stable")]
    sightings = _sightings(scans, which, random)
    classes = _confused(scenario, camera, classes, sightings)
    return Stream(
        camera=camera,
        stamps_ns=drive.stamps_ns[0] + elapsed_ns,
        world_from_base=world_from_base,
        odom_from_base=_poses_at(drive.odom_from_base, elapsed_ns),
        starts=np.searchsorted(scans[kept], np.arange(len(elapsed_ns) + 1)),
        objects=which[kept],
        sightings=sightings[kept],
        classes=_flipped(scenario, classes, random)[kept],
        sizes=sizes[kept],
        points=points[kept],
        boxes=None if boxes is None else boxes[kept],
    )


def _poses_at(poses: Floats, elapsed_ns: Ints) -> Floats:
    before, rest_ns = np.divmod(elapsed_ns, ODOMETRY_PERIOD_NS)
    return interpolate(poses[before], poses[before + 1], rest_ns / ODOMETRY_PERIOD_NS)


def _in_view(
    scenario: Scenario, objects: Objects, camera: Camera, world_from_sensor: Floats, seconds: Floats
) -> tuple[Ints, Ints, Ints, Floats]:
    """The scan, object, class and apparent centre of all that is in view, by object and then by time."""
    eyes = world_from_sensor[:, :3, 3]
    reach = scenario.max_range + WALK_RADIUS_M * objects.moving.any()
    near = KDTree(objects.positions).sparse_distance_matrix(KDTree(eyes), reach, output_type="ndarray")
    which, scans = np.divmod(np.sort(near["i"] * len(eyes) + near["j"]), len(eyes))
    centres = objects.positions_at(which, seconds[scans])
    sensor_from_world = inverse(world_from_sensor)
    points = transform(sensor_from_world[scans], centres)
    seen = np.flatnonzero((points[:, 2] > _MIN_DEPTH_M) & (lengths(points) <= scenario.max_range))
    seen = seen[(np.abs(camera.pixels_of(points[seen]) / IMAGE_SIZE - 0.5) < 0.5).all(axis=1)]
    which, scans, centres = which[seen], scans[seen], centres[seen]
    views = centres - eyes[scans]
    shifts = np.einsum("nij,nj->ni", objects.viewpoint_shifts[which], views / lengths(views)[:, None])
    apparent = centres + DETECTION_NOISE[scenario.noise].position_sigma * shifts
    return scans, which, objects.classes[which], transform(sensor_from_world[scans], apparent)


def _clutter(
    scenario: Scenario, camera: Camera, scan_count: int, random: np.random.Generator
) -> tuple[Ints, Ints, Ints, Floats]:
    """As `_in_view`, for false detections: anywhere in the image, at any range."""
    scans = np.repeat(np.arange(scan_count), random.poisson(scenario.clutter, scan_count))
    rays = camera.rays_of(random.random((len(scans), 2)) * IMAGE_SIZE)
    points = rays * random.uniform(1.5, scenario.max_range, (len(scans), 1))
    return scans, np.full(len(scans), CLUTTER), random.integers(len(CLASSES), size=len(scans)), points


def _with_noise(scenario: Scenario, points: Floats, random: np.random.Generator) -> Floats:
    noise, ranges = DETECTION_NOISE[scenario.noise], lengths(points)[:, None]
    rays, draws = points / ranges, random.standard_normal(points.shape)
    along = rays * (rays * draws).sum(axis=1, keepdims=True)
    return points + noise.range_sigma * along + noise.bearing_sigma * ranges * (draws - along)


def _boxes(scenario: Scenario, camera: Camera, points: Floats, sizes: Floats, random: np.random.Generator) -> Floats:
    """Each edge has its own noise, such that the centre has `pixel_sigma`."""
    centres, halves = camera.pixels_of(points), camera.focal_length * sizes[:, :2] / points[:, 2:] / 2
    edge_sigma = np.sqrt(2.0) * DETECTION_NOISE[scenario.noise].pixel_sigma
    edges = np.stack([centres - halves, centres + halves], axis=1) + random.normal(0, edge_sigma, (len(points), 2, 2))
    return np.clip(np.sort(edges, axis=1), 0.0, IMAGE_SIZE).reshape(-1, 4)


def _missed(scenario: Scenario, which: Ints, random: np.random.Generator) -> Flags:
    return (which != CLUTTER) & (random.random(len(which)) < scenario.missed)


def _confused(scenario: Scenario, camera: Camera, classes: Ints, sightings: Ints) -> Ints:
    draws = scenario.drive_random(f"{camera.frame} confusion").random(len(sightings))
    return np.where(draws[sightings] < scenario.confusion, _TAKEN_FOR[classes], classes)


def _flipped(scenario: Scenario, classes: Ints, random: np.random.Generator) -> Ints:
    flips = random.random(len(classes)) < scenario.label_flips
    return (classes + flips * random.integers(1, len(CLASSES), len(classes))) % len(CLASSES)


def _sightings(scans: Ints, which: Ints, random: np.random.Generator) -> Ints:
    """Numbered at random, as neighbouring numbers would give away that two sightings are of one object."""
    first = (np.diff(scans, prepend=-2) != 1) | (np.diff(which, prepend=-2) != 0) | (which == CLUTTER)
    return random.permutation(int(first.sum()))[np.cumsum(first) - 1]
