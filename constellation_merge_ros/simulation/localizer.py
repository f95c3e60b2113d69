"""Another localiser beside the node: what it would publish as map to odom."""

import numpy as np

from ..arrays.geometry import exponential, interpolate, inverse
from ..records import Floats
from .recording import Simulation

KINDS = {
    "exact": "Exact, which leaves the detector's own error",
    "steady": "Right, but for a jitter of 2 cm",
    "rare fixes": "Follows the odometry, and jumps to the truth every 4 s",
    "closes a loop": "Drifts by 1.5 m and 3 degrees, and jumps back once it has come round",
    "placed late": "Begins 5 m and 30 degrees off, until an operator places it",
    "briefly wrong": "Jumps by 2 m and 6 degrees, and back after 5 s",
    "moves its frame": "Jumps for good by 3 m and 10 degrees near the end",
}
_MAP_FROM_WORLD = exponential(np.array([0.0, 0.0, 0.7, 40.0, -25.0, 0.0]))


def localizer(sim: Simulation, kind: str) -> tuple[Floats, Floats]:
    """Return map_from_odom at each sample of a drive of laps, and map_from_world as the localiser has it at the end."""
    truth, odometry = _MAP_FROM_WORLD @ sim.drive.world_from_base, sim.drive.odom_from_base
    count, seconds = len(truth), (sim.drive.stamps_ns - sim.drive.stamps_ns[0]) * 1e-9
    jitter = sim.scenario.drive_random("localizer").normal(0.0, [0.0, 0.0, 0.002, 0.02, 0.02, 0.0], (count, 6))
    last: Floats = np.eye(4)
    poses = truth @ np.array([exponential(twist) for twist in jitter * (kind != "exact")])

    def leap(row: int, turn: float, x: float, y: float) -> Floats:
        return truth[row] @ exponential(np.array([0.0, 0.0, turn, x, y, 0.0])) @ inverse(truth[row])

    if kind == "closes a loop":
        end = int(1.15 * count / sim.scenario.laps)
        poses[:end] = interpolate(poses[:end], leap(end, 0.05, 1.2, 0.9) @ poses[:end], np.arange(end) / end)
    elif kind == "placed late":
        poses[: count // 8] = leap(0, 0.5, 4.0, 3.0) @ poses[: count // 8]
    elif kind == "briefly wrong":
        wrong = np.abs(seconds - seconds[count // 2]) < 2.5
        poses[wrong] = leap(count // 2, 0.1, 1.6, -1.2) @ poses[wrong]
    elif kind == "moves its frame":
        last = leap(start := count * 5 // 6, 0.17, 1.8, 2.4)
        poses[start:] = last @ poses[start:]
    held = seconds.searchsorted(seconds // 4.0 * 4.0) if kind == "rare fixes" else np.arange(count)
    return (poses @ inverse(odometry))[held], last @ _MAP_FROM_WORLD
