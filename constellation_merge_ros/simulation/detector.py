"""What a camera detects along a drive."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays.geometry import about_z, interpolate, lengths, quaternion_of, transposed
from ..records import Flags, Floats, Ints
from .camera import IMAGE_SIZE, Camera
from .drive import Drive, period_ns
from .scenario import DETECTION_NOISE, Scenario
from .sights import CLUTTER, Sights, View, meeting_times
from .world import CLASSES, Objects

_SIZE_SIGMA = 0.05
"""As a share of the size."""
_HEADING_SIGMA = 0.05
_BACKGROUND_M = (1.0, 4.0)
_NEAREST_M = 0.1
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
    """(n,) the truth: the object behind each detection, or `CLUTTER`, as also for a ghost and a walker on its way."""
    sightings: Ints
    """(n,) numbers the unbroken sightings. A missed detection breaks none; each of clutter has its own."""
    classes: Ints
    """(n,) as detected."""
    sizes: Floats
    """(n, 3) on the axes of `orientations`, or else on the sensor's, m."""
    points: Floats
    """(n, 3) in the sensor frame: measured positions, or unit rays through the centres of the boxes."""
    boxes: Floats | None
    """(n, 4) left, top, right and bottom in pixels; None for a depth camera."""
    causes: NDArray[np.str_]
    """(n,) the truth: "object", "walker", "ghost" or "clutter". A walker that has parked is an object."""
    scores: Floats
    """(n,)"""
    orientations: Floats | None
    """(n, 4) quaternions in the sensor frame, for a depth camera with `extent`."""

    def truth(self) -> Ints:
        """(n, 3): each detection's stamp_ns, its index in the message, and its object."""
        scans = np.repeat(np.arange(len(self.stamps_ns)), np.diff(self.starts))
        return np.column_stack([self.stamps_ns[scans], np.arange(len(scans)) - self.starts[scans], self.objects])


def make_stream(scenario: Scenario, objects: Objects, drive: Drive, camera: Camera) -> Stream:
    """Run one camera and its detector over the whole drive."""
    random = scenario.drive_random(camera.frame)
    elapsed_ns = np.arange(
        camera.delay_ns, drive.stamps_ns[-1] - drive.stamps_ns[0], period_ns(scenario.detection_rate)
    )
    world_from_base = _poses_at(scenario, drive.world_from_base, elapsed_ns)
    world_from_sensor = world_from_base @ camera.base_from_sensor
    view = View(scenario, camera, world_from_sensor, elapsed_ns * 1e-9)
    sights, outlines = view.sights(objects, meeting_times(objects, drive), random)
    scans, which, classes, points = sights.scans, sights.bodies, sights.classes, sights.points
    sizes, orientations = sights.sizes[:, [0, 2, 1]], None
    if scenario.sensor == "boxes":
        boxes = _boxes(scenario, _upright_outlines(camera, points, sizes) if outlines is None else outlines, random)
        usable = (boxes[:, 2:] - boxes[:, :2]).min(axis=1) >= _MIN_BOX_PIXELS
        points = camera.rays_of((boxes[:, :2] + boxes[:, 2:]) / 2)
    else:
        boxes, points = None, _with_depth_errors(scenario, camera, sights, _with_noise(scenario, points, random))
        if scenario.extent:
            sizes, orientations = _measured_shapes(scenario, camera, sights, world_from_sensor)
        usable = lengths(points) <= scenario.max_range
    kept = random.permutation(np.flatnonzero(usable & ~_missed(scenario, which, random)))
    kept = kept[np.argsort(scans[kept], kind="stable")]
    sightings = _sightings(scans, which, random)
    classes = _confused(scenario, camera, classes, sightings)
    return Stream(
        camera=camera,
        stamps_ns=drive.stamps_ns[0] + elapsed_ns,
        world_from_base=world_from_base,
        odom_from_base=_poses_at(scenario, drive.odom_from_base, elapsed_ns),
        starts=np.searchsorted(scans[kept], np.arange(len(elapsed_ns) + 1)),
        objects=np.where(sights.causes == "object", which, CLUTTER)[kept],
        sightings=sightings[kept],
        classes=_flipped(scenario, classes, random)[kept],
        sizes=sizes[kept],
        points=points[kept],
        boxes=None if boxes is None else boxes[kept],
        causes=sights.causes[kept],
        scores=_scores(scenario, camera, which)[kept],
        orientations=None if orientations is None else orientations[kept],
    )


def _poses_at(scenario: Scenario, poses: Floats, elapsed_ns: Ints) -> Floats:
    before, rest_ns = np.divmod(elapsed_ns, step_ns := period_ns(scenario.odometry_rate))
    return interpolate(poses[before], poses[before + 1], rest_ns / step_ns)


def _with_noise(scenario: Scenario, points: Floats, random: np.random.Generator) -> Floats:
    noise, ranges = DETECTION_NOISE[scenario.noise], lengths(points)[:, None]
    rays, draws = points / ranges, random.standard_normal(points.shape)
    along = rays * (rays * draws).sum(axis=1, keepdims=True)
    return points + noise.range_sigma * along + noise.bearing_sigma * ranges * (draws - along)


def _with_depth_errors(scenario: Scenario, camera: Camera, sights: Sights, points: Floats) -> Floats:
    """Each point moves along its ray. A run of the background lies a steady distance behind its object."""
    if not (scenario.depth_noise or scenario.background):
        return points
    random, ranges = scenario.drive_random(f"{camera.frame} depth"), lengths(points)
    errors = scenario.depth_noise * lengths(sights.points) ** 2 * random.standard_normal(len(points))
    # The runs of two objects begin at different times.
    seconds = (sights.scans + sights.bodies) // round(scenario.detection_rate)
    runs = np.cumsum(_begins_sighting(sights.scans, sights.bodies) | (np.diff(seconds, prepend=0) != 0)) - 1
    behind = random.uniform(*_BACKGROUND_M, len(points)) * (random.random(len(points)) < scenario.background)
    return points * (np.maximum(ranges + errors + behind[runs], _NEAREST_M) / ranges)[:, None]


def _measured_shapes(
    scenario: Scenario, camera: Camera, sights: Sights, world_from_sensor: Floats
) -> tuple[Floats, Floats]:
    """The sizes and the orientations of 3D boxes."""
    draws = scenario.drive_random(f"{camera.frame} shapes").standard_normal((len(sights.scans), 4))
    world_from_box = about_z(sights.headings + _HEADING_SIGMA * draws[:, 3])
    rotations = transposed(world_from_sensor[sights.scans, :3, :3]) @ world_from_box
    quaternions = quaternion_of(rotations) if len(rotations) else np.zeros((0, 4))
    return sights.sizes * np.exp(_SIZE_SIGMA * draws[:, :3]), quaternions


def _scores(scenario: Scenario, camera: Camera, which: Ints) -> Floats:
    low, high = np.where(which[:, None] > CLUTTER, scenario.real_score, scenario.false_score).T
    return low + (high - low) * scenario.drive_random(f"{camera.frame} scores").random(len(which))


def _upright_outlines(camera: Camera, points: Floats, sizes: Floats) -> Floats:
    """(n, 2, 2) the corners of boxes that are centred on these points and face the camera."""
    centres, halves = camera.pixels_of(points), camera.focal_length * sizes[:, :2] / points[:, 2:] / 2
    return np.stack([centres - halves, centres + halves], axis=1)


def _boxes(scenario: Scenario, outlines: Floats, random: np.random.Generator) -> Floats:
    """Each edge has its own noise, such that the centre has `pixel_sigma`."""
    edge_sigma = np.sqrt(2.0) * DETECTION_NOISE[scenario.noise].pixel_sigma
    edges = outlines + random.normal(0, edge_sigma, outlines.shape)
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
    first = _begins_sighting(scans, which)
    return random.permutation(int(first.sum()))[np.cumsum(first) - 1]


def _begins_sighting(scans: Ints, which: Ints) -> Flags:
    return (np.diff(scans, prepend=-2) != 1) | (np.diff(which, prepend=-2) != 0) | (which == CLUTTER)
