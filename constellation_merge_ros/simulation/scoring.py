"""How good an answer is, against a simulation's truth."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..arrays.geometry import inverse, lengths, transposed
from ..records import Floats, Ints
from .recording import Simulation
from .sights import CLUTTER

_SAME_STAMP_NS = 1_000_000


@dataclass(frozen=True)
class Score:
    """A track's object is the one behind most of its detections; a landmark's, the one with most of its tracks.

    A real object is one that stands still. A share of nothing is at its best value.
    """

    trajectory_error: float
    """RMS position error after the best rigid alignment, m."""
    tracks: int
    landmarks: int
    wrong_merges: int
    """Tracks whose object is not their landmark's. No two tracks of clutter have the same object."""
    correct_merges: int
    """Tracks of a real object that were joined to another, in a landmark of that object."""
    duplicates: int
    """Tracks of real objects beyond the first of each: what there was to merge."""
    duplicates_removed: float
    """`correct_merges` as a share of `duplicates`."""
    correct_merges_outside: int
    duplicates_outside: int
    duplicates_removed_outside: float
    """The same three for objects outside repeated structure."""
    ghosts: float
    """The share of landmarks that are of clutter or of a moving object."""
    coverage: float
    """The share of the detections of real objects whose object has a landmark."""


def score(simulation: Simulation | Sequence[Simulation], trajectory: tuple[Ints, Floats], associations: Ints) -> Score:
    """Score an engine's `trajectory()` and `associations()`.

    For a map of several drives through one world, give them all, with different stamps.
    Raises ValueError for a stamp or a detection that is not theirs.
    """
    drives = [simulation] if isinstance(simulation, Simulation) else list(simulation)
    objects = drives[0].objects
    if any(not np.array_equal(other.objects.positions, objects.positions) for other in drives):
        raise ValueError("the drives are not through one world")
    truth = np.concatenate([drive.detection_truth for drive in drives])
    landmarks = _objects_of_tracks(truth, associations)
    owners = [max(tracks, key=tracks.count) for tracks in landmarks]
    real = set(np.flatnonzero(~objects.moving).tolist())
    correct, duplicates = _merges(landmarks, owners, real)
    correct_outside, duplicates_outside = _merges(landmarks, owners, real - set(np.flatnonzero(objects.repeated)))
    detected = truth[np.isin(truth[:, 2], list(real)), 2]
    return Score(
        trajectory_error=trajectory_error(drives, *trajectory),
        tracks=sum(map(len, landmarks)),
        landmarks=len(landmarks),
        wrong_merges=sum(len(tracks) - tracks.count(owner) for tracks, owner in zip(landmarks, owners, strict=True)),
        correct_merges=correct,
        duplicates=duplicates,
        duplicates_removed=correct / duplicates if duplicates else 1.0,
        correct_merges_outside=correct_outside,
        duplicates_outside=duplicates_outside,
        duplicates_removed_outside=correct_outside / duplicates_outside if duplicates_outside else 1.0,
        ghosts=sum(owner not in real for owner in owners) / max(len(owners), 1),
        coverage=float(np.isin(detected, owners).mean()) if len(detected) else 1.0,
    )


def trajectory_error(drives: Sequence[Simulation], stamps_ns: Ints, map_from_base: Floats) -> float:
    """RMS position error after one rigid alignment, m. Raises ValueError unless the stamps are the odometry's."""
    true_stamps_ns = np.concatenate([simulation.drive.stamps_ns for simulation in drives])
    true_poses = np.concatenate([simulation.drive.world_from_base for simulation in drives])
    gaps_ns, rows = KDTree(true_stamps_ns[:, None]).query(np.reshape(stamps_ns, (-1, 1)))
    if not len(rows) or gaps_ns.max() > _SAME_STAMP_NS:
        raise ValueError("the trajectory is empty, or has a stamp at which these drives have no odometry")
    true, found = (poses[:, :3, 3] - poses[:, :3, 3].mean(axis=0) for poses in (true_poses[rows], map_from_base))
    left, _, right = np.linalg.svd(found.T @ true)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))  # a mirror image is no rigid motion
    return float(np.sqrt(np.mean(lengths(found @ left @ right - true) ** 2)))


def normalised_errors(
    simulation: Simulation, stamps_ns: Ints, map_from_base: Floats, covariances: Floats
) -> tuple[Floats, int]:
    """The normalised squared error (NEES) of each pose, and its degrees of freedom.

    The truth is aligned at the drive's first pose. The (n, 6, 6) covariances are on the map's axes, position first.
    Raises ValueError unless the stamps are the odometry's.
    """
    drive = simulation.drive
    if not np.isin(stamps_ns, drive.stamps_ns).all():
        raise ValueError("the poses have a stamp at which this drive has no odometry")
    map_from_world = drive.odom_from_base[0] @ inverse(drive.world_from_base[0])
    true = map_from_world @ drive.world_from_base[drive.stamps_ns.searchsorted(stamps_ns)]
    turns = Rotation.from_matrix(map_from_base[:, :3, :3] @ transposed(true[:, :3, :3])).as_rotvec()
    axes = [0, 1, 5] if simulation.scenario.planar else list(range(6))
    errors = np.hstack([(map_from_base - true)[:, :3, 3], turns])[:, axes]
    weighted = np.linalg.solve(covariances[:, axes][:, :, axes], errors[..., None])[..., 0]
    return (errors * weighted).sum(axis=1), len(axes)


def _objects_of_tracks(truth: Ints, associations: Ints) -> list[list[int]]:
    """For each landmark, its tracks' objects, the longest track first. Each of clutter gets a negative number."""
    object_of = {(stamp_ns, index): which for stamp_ns, index, which in truth.tolist()}
    if len(object_of) < len(truth):
        raise ValueError("the drives share stamps; give each a start_time of its own")
    votes: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    for stamp_ns, index, track, landmark in np.asarray(associations).tolist():
        if (stamp_ns, index) not in object_of:
            raise ValueError(f"these drives have no detection {index} at stamp {stamp_ns}")
        votes[landmark, track][object_of[stamp_ns, index]] += 1
    landmarks = defaultdict(list)
    for number, ((landmark, _), counts) in enumerate(sorted(votes.items(), key=lambda item: -item[1].total())):
        which = counts.most_common(1)[0][0]
        landmarks[landmark].append(CLUTTER - number if which == CLUTTER else which)
    return list(landmarks.values())


def _merges(landmarks: list[list[int]], owners: list[int], among: set[int]) -> tuple[int, int]:
    """The correct merges made and the merges there were to make, for these objects."""
    made = sum(tracks.count(owner) - 1 for tracks, owner in zip(landmarks, owners, strict=True) if owner in among)
    tracked = [which for tracks in landmarks for which in tracks if which in among]
    return made, len(tracked) - len(set(tracked))
