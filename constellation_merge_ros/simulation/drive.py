"""The robot's true motion, and what its odometry makes of it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays.geometry import about_z, assemble, inverse, lengths
from ..errors import UserError
from ..records import Floats, Ints
from .routes import Route, distances_along, headings_of, points_at
from .scenario import Scenario
from .world import ground_height

_WEAVE_M = 0.25
_BIAS_DISTANCE_M = 100.0


@dataclass(frozen=True)
class Drive:
    """The robot at each of n odometry stamps."""

    stamps_ns: Ints
    world_from_base: Floats
    """(n, 4, 4) the truth."""
    odom_from_base: Floats
    """(n, 4, 4) the odometry. Its frame is level, with the origin and heading of the first pose."""


def period_ns(rate: float) -> int:
    """Return the time between messages at this rate, in whole microseconds, which a TUM file can hold."""
    return 1000 * round(1e6 / rate)


def make_drive(scenario: Scenario, route: Route) -> Drive:
    """Drive the scenario's part of the route. Raises UserError if that takes under a second."""
    world_from_base = _true_poses(scenario, route)
    felt = _flattened(world_from_base) if scenario.ramps else world_from_base
    steps = _measured(scenario, inverse(felt[:-1]) @ felt[1:])
    pitch = -np.arcsin(felt[0, 2, 0])
    first = assemble(Rotation.from_rotvec([0.0, pitch, 0.0]).as_matrix(), np.zeros(3))
    odom_from_base = _chained(np.concatenate([first[None], steps]))
    rows = _with_wait(scenario, len(world_from_base))
    stamps_ns = round(scenario.start_time * 1e6) * 1000 + period_ns(scenario.odometry_rate) * np.arange(len(rows))
    return Drive(stamps_ns, world_from_base[rows], odom_from_base[rows])


def _with_wait(scenario: Scenario, count: int) -> Ints:
    """The rows of a drive, with one repeated for as long as the robot stands."""
    repeats = np.ones(count, int)
    repeats[round(scenario.wait_at * (count - 1))] += round(scenario.wait * scenario.odometry_rate)
    return np.repeat(np.arange(count), repeats)


def _flattened(poses: Floats) -> Floats:
    """The drive as wheels feel it: with every slope laid level, at its full length."""
    steps = np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3])
    level = steps * [1.0, 1.0, 0.0]
    level[1:] *= (lengths(steps[1:]) / lengths(level[1:]))[:, None]
    return assemble(about_z(np.arctan2(poses[:, 1, 0], poses[:, 0, 0])), np.cumsum(level, axis=0))


def _true_poses(scenario: Scenario, route: Route) -> Floats:
    line, laps = route.points, scenario.laps if route.closed else 1.0
    if route.closed:
        line = np.vstack([line, line[:1]])
    length = distances_along(line)[-1]
    start, end = np.array(scenario.part) * laps * length
    if end - start < scenario.speed:
        raise UserError(f"part {scenario.part} is a drive of only {end - start:.2f} m, which takes under a second")
    distances = np.arange(start, end, scenario.speed * period_ns(scenario.odometry_rate) * 1e-9)
    places = _weaving(points_at(line, distances % length), distances, scenario.drive_random("weave"))
    heights = ground_height(scenario, places)
    pitches = -np.arctan(np.gradient(heights, distances))
    rotations = Rotation.from_euler("ZYX", np.column_stack([headings_of(places), pitches, 0.0 * pitches]))
    return assemble(rotations.as_matrix(), np.column_stack([places, heights]))


def _weaving(places: Floats, distances: Floats, random: np.random.Generator) -> Floats:
    """No two passes follow quite the same line."""
    return places + _WEAVE_M * np.sin(distances[:, None] / [7.0, 9.0] + random.uniform(0.0, 2.0 * np.pi, 2))


def _measured(scenario: Scenario, steps: Floats) -> Floats:
    """Each step with its error, whose variance grows with the distance travelled and the angle turned."""
    noise, random = scenario.odometry(), scenario.drive_random("odometry")
    travelled = lengths(steps[:, :3, 3])[:, None]
    turned = Rotation.from_matrix(steps[:, :3, :3]).magnitude()[:, None]
    draws = random.standard_normal((len(steps), 6))
    if scenario.planar:
        draws[:, [0, 1, 5]] = 0.0
    turns = draws[:, :3] * np.sqrt(noise.rotation_sigma**2 * travelled + noise.turn_sigma**2 * turned)
    shifts = draws[:, 3:] * noise.translation_sigma * np.sqrt(travelled)
    heading_bias, scale_bias = random.choice([-1.0, 1.0], 2) * scenario.bias / np.sqrt(_BIAS_DISTANCE_M)
    turns[:, 2:] += heading_bias * noise.rotation_sigma * travelled
    shifts[:, :1] += scale_bias * noise.translation_sigma * travelled
    turns[:, 2] += scenario.turn_scale * Rotation.from_matrix(steps[:, :3, :3]).as_rotvec()[:, 2]
    shifts += scenario.wheel_scale * np.einsum("nji,nj->ni", steps[:, :3, :3], steps[:, :3, 3])
    return steps @ assemble(Rotation.from_rotvec(turns).as_matrix(), shifts)


def _chained(steps: Floats) -> Floats:
    """The running product, in log n passes."""
    poses, span = steps.copy(), 1
    while span < len(poses):
        poses[span:] = poses[:-span] @ poses[span:]
        span *= 2
    return poses
