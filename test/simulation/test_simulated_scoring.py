"""Scoring, on answers constructed from the truth."""

from dataclasses import replace

import numpy as np
import pytest

from constellation_merge_ros.arrays.geometry import about_z, pose_from
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.scoring import normalised_errors, score, trajectory_error

SIM = simulate(Scenario(repeated="copies", moving=0.2, clutter=0.2))
TRUTH = SIM.detection_truth
PATH = SIM.drive.stamps_ns, SIM.drive.world_from_base
OFTEN_SEEN = np.bincount(TRUTH[TRUTH[:, 2] >= 0, 2], minlength=len(SIM.objects.classes)) >= 12
A, B = np.flatnonzero(OFTEN_SEEN & ~SIM.objects.repeated & ~SIM.objects.moving)[:2]
COPY, WALKER = (np.flatnonzero(OFTEN_SEEN & flags)[0] for flags in (SIM.objects.repeated, SIM.objects.moving))


def scored(*landmarks):
    """Each landmark is a list of tracks, and each track lists the objects behind its detections."""
    unused = {which: iter(TRUTH[TRUTH[:, 2] == which, :2]) for which in (A, B, COPY, WALKER, -1)}
    rows = [
        [*next(unused[which]), 10 * landmark + track, 10 * landmark]
        for landmark, tracks in enumerate(landmarks)
        for track, objects in enumerate(tracks)
        for which in objects
    ]
    return score(SIM, PATH, np.array(rows, dtype=np.int64).reshape(-1, 4))


@pytest.mark.parametrize(
    ("landmarks", "wrong", "correct", "duplicates"),
    [
        ([[[A]], [[A]], [[B]]], 0, 0, 1),
        ([[[A], [A], [A]], [[B]]], 0, 2, 2),
        ([[[A], [A]], [[A], [A]]], 0, 2, 3),
        ([[[A, A, B], [A, -1, A]]], 0, 1, 1),
        ([[[A], [A], [B, B, B]], [[B]]], 1, 1, 2),
        ([[[A], [A], [B], [B]]], 2, 1, 2),
        ([[[A, A], [-1]]], 1, 0, 0),
        ([[[-1], [-1]]], 1, 0, 0),
        ([[[WALKER], [WALKER]], [[WALKER]]], 0, 0, 0),
    ],
)
def test_merges_are_counted(landmarks, wrong, correct, duplicates):
    result = scored(*landmarks)
    assert (result.wrong_merges, result.correct_merges, result.duplicates) == (wrong, correct, duplicates)


def test_repeated_structure_is_counted_apart():
    result = scored([[A], [A]], [[COPY]], [[COPY]], [[COPY]], [[COPY]])
    assert (result.tracks, result.landmarks) == (6, 5)
    assert (result.duplicates_removed, result.duplicates_removed_outside) == (0.25, 1.0)


def test_ghosts_and_coverage():
    result = scored([[A]], [[B]], [[-1, -1, A]], [[WALKER]])
    objects = TRUTH[TRUTH[:, 2] >= 0, 2]
    assert result.ghosts == 0.5
    assert result.coverage == pytest.approx(np.isin(objects, [A, B]).sum() / (~SIM.objects.moving[objects]).sum())


def test_an_empty_map_covers_nothing():
    result = scored()
    assert (result.landmarks, result.coverage, result.ghosts, result.duplicates_removed) == (0, 0.0, 0.0, 1.0)


def test_alignment_removes_a_rigid_motion_and_nothing_else():
    stamps_ns, poses = PATH
    moved = pose_from([500.0, -20.0, 3.0], [0.3, 0.1, 0.7, 0.2]) @ poses
    assert trajectory_error([SIM], stamps_ns[::3], moved[::3]) < 1e-9
    moved[::2, 2, 3] += 1.0
    assert trajectory_error([SIM], stamps_ns, moved) == pytest.approx(0.5, abs=0.001)
    assert trajectory_error([SIM], stamps_ns, np.diag([1.0, -1.0, 1.0, 1.0]) @ poses) > 0.1


def test_merges_between_two_drives_count():
    later = simulate(replace(SIM.scenario, seed=1, world_seed=0, start_time=1.8e9))
    first, second = (truth[truth[:, 2] == A][0, :2] for truth in (TRUTH, later.detection_truth))
    associations = np.array([[*first, 0, 0], [*second, 1, 0]])
    assert score([SIM, later], PATH, associations).correct_merges == 1
    with pytest.raises(ValueError, match="no detection"):
        score(SIM, PATH, associations)


def test_an_answer_that_does_not_fit_the_drives_is_refused():
    nothing = np.zeros((0, 4), int)
    with pytest.raises(ValueError, match="no odometry"):
        score(SIM, (PATH[0] + 50_000_000, PATH[1]), nothing)
    with pytest.raises(ValueError, match="share stamps"):
        score([SIM, SIM], PATH, nothing)
    with pytest.raises(ValueError, match="one world"):
        score([SIM, simulate(Scenario(seed=5))], PATH, nothing)


@pytest.mark.parametrize(("planar", "expected"), [(True, (2.0**2 + 3.0**2, 3)), (False, (2.0**2 + 1.0 + 3.0**2, 6))])
def test_normalised_errors_count_sigmas_on_the_maps_axes(planar, expected):
    sim = simulate(Scenario(route="lap", part=(0.3, 0.8), planar=planar))
    drive, covariances = sim.drive, np.tile(np.diag([0.1, 1.0, 0.5, 1.0, 1.0, 0.01]) ** 2, (3, 1, 1))
    poses = drive.odom_from_base[0] @ np.linalg.inv(drive.world_from_base[0]) @ drive.world_from_base[[0, 90, 200]]
    poses[:, :3, 3] += [0.2, 0.0, 0.5]
    poses[:, :3, :3] = about_z(np.array(0.03)) @ poses[:, :3, :3]
    errors, degrees = normalised_errors(sim, drive.stamps_ns[[0, 90, 200]], poses, covariances)
    assert (errors, degrees) == (pytest.approx([expected[0]] * 3), expected[1])
    with pytest.raises(ValueError, match="no odometry"):
        normalised_errors(sim, drive.stamps_ns[:3] + 1, poses, covariances)
