"""Local marginals, the joint covariance and the drift bound, against GTSAM's dense answers and Monte Carlo."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from engine_kit import configured, feed, world

from constellation_merge_ros.arrays.geometry import exponential, inverse, motion_jacobian, rotated, transform
from constellation_merge_ros.arrays.solver import gtsam, key_list, point_key, pose_key
from constellation_merge_ros.backend import factors
from constellation_merge_ros.closing.neighbourhood import Neighbourhood
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.merging import covariance
from constellation_merge_ros.merging.drift import DriftBound
from constellation_merge_ros.merging.marginals import Frames, LocalMarginals, in_common_frame


def method_after(count, **fields):
    sim = world(route="lap", **fields)
    config = configured(sim, detections__position_sigma=0.0)
    return feed(Engine(config), islice(sim.records(), count))._slam


@pytest.fixture(scope="module")
def lap():
    return method_after(None)


def dense_marginals(record, keyframes, rows, held):
    """Of the subgraph, with exact measurements so that no robust weight acts."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for keyframe in keyframes:
        values.insert(pose_key(keyframe), gtsam.Pose3(record.keyframes["pose"][keyframe]))
    for keyframe in keyframes[1:]:
        graph.add(factors.odometry_factor(record, keyframe))
    landmarks = record.tracks["landmark"][record.observations["track"][rows]]
    for landmark in set(landmarks):
        values.insert(point_key(landmark), record.tracks["position"][landmark])
    poses = record.keyframes["pose"][record.observations["keyframe"][rows]]
    record.calibrated["point"][rows] = transform(inverse(poses), record.tracks["position"][landmarks])
    for _, factor in factors.observation_factors(record, np.array(rows)):
        graph.add(factor)
    graph.add(factors.pose_prior(held, record.keyframes["pose"][held], 1e-6, 1e-7))
    return gtsam.Marginals(graph, values)


@pytest.mark.parametrize("track", [2, 9, 17])
def test_local_marginals_equal_a_dense_solve_of_the_subgraph(lap, track):
    slam, marginals = Neighbourhood(lap.scene).graph(), LocalMarginals()
    marginals.update(slam)
    frames = marginals.frames(slam, [track], reach=4.0, criterion="trace")
    assert frames.keyframes[-1] > slam.last[track] > slam.first[track]
    for keyframe, own in zip(frames.keyframes, frames.covariances, strict=True):
        dense = dense_marginals(lap.state, frames.keyframes, lap.state.rows_of[track], keyframe)
        expected = dense.marginalCovariance(point_key(slam.landmark_of[track]))
        assert own == pytest.approx(expected, abs=0.01 * np.trace(expected))


def test_only_changed_tracks_are_recomputed(lap):
    slam, marginals = Neighbourhood(lap.scene).graph(), LocalMarginals()
    marginals.update(slam)
    computed, before = marginals.computed, marginals.best(slam, np.arange(5))
    turn = exponential(np.array([0.1, 0.2, 1.0, 30, 0, 0]))
    moved = replace(slam, poses=turn @ slam.poses, positions=transform(turn, slam.positions))
    marginals.update(moved)
    assert marginals.computed == computed
    assert marginals.best(moved, np.arange(5)) == pytest.approx(rotated(turn[:3, :3], before))
    marginals.update(replace(slam, sightings=slam.sightings + (np.arange(len(slam.sightings)) == 3)))
    assert marginals.computed == computed + 1


def test_the_common_frame_has_the_least_total_cost():
    def frames(start, costs):
        return Frames(start + np.arange(len(costs)), np.array(costs)[:, None, None] * np.eye(3), np.array(costs))

    keyframe, chosen = in_common_frame([frames(3, [1.0, 2.0, 3.0, 9.0]), frames(4, [7.0, 4.0, 1.0, 0.1])])
    assert (keyframe, chosen[:, 0, 0].tolist()) == (5, [3.0, 4.0])
    assert in_common_frame([frames(0, [1.0, 1.0]), frames(2, [1.0])]) is None


@pytest.mark.parametrize("whole", [True, False])
def test_joint_covariance_is_the_smoothers_or_larger(whole, monkeypatch):
    parts = method_after(500)
    slam, record = Neighbourhood(parts.scene).graph(), parts.state
    if whole:
        monkeypatch.setattr(covariance, "_MAX_KEYFRAMES", 1000)
    slam = replace(slam, bias_covariance=1e-14 * np.eye(len(slam.bias_covariance)))
    root, landmarks = len(slam.poses) - 1, np.flatnonzero(slam.is_landmark())[[0, 1, -2, -1]]
    rows = np.flatnonzero(slam.landmark_of[record.observations["track"]] >= 0)
    dense = dense_marginals(record, np.arange(root + 1), rows, root)
    keys = [point_key(landmark) for landmark in landmarks]
    expected = dense.jointMarginalCovariance(key_list(keys)).fullMatrix()
    drift, seen_from = DriftBound(slam, root, np.zeros(len(slam.first))), slam.nearest[landmarks]
    own = covariance.joint_covariance(slam, drift, landmarks, seen_from[:0], seen_from)
    from_root = np.hstack(
        [np.eye(12), -motion_jacobian(slam.positions[landmarks] - slam.poses[root, :3, 3]).reshape(12, 6)]
    )
    own = rotated(from_root, own)
    ratios = np.linalg.eigvals(np.linalg.solve(expected, own)).real
    assert ratios.min() > 0.98
    assert ratios.max() < (1.02 if whole else 4.0)


def test_drift_bound_matches_monte_carlo():
    parts = method_after(500, noise="high")
    slam, rng = Neighbourhood(parts.scene).graph(), np.random.default_rng(0)
    slam = replace(slam, landmark_of=np.arange(len(slam.first)))
    root, point = len(slam.poses) - 1, slam.positions[0]
    local, steps, samples = transform(inverse(slam.poses[0]), point), inverse(slam.poses[1:]) @ slam.poses[:-1], []
    for _ in range(400):
        pose = slam.poses[root]
        for step, variances in zip(steps[::-1], slam.step_variances[:0:-1], strict=True):
            pose = pose @ exponential(rng.normal(0, np.sqrt(np.repeat(variances[::-1], 3)))) @ step
        samples.append(transform(pose, local))
    bound, spread = DriftBound(slam, root, np.zeros(len(slam.first))), np.cov(np.transpose(samples))
    predicted = rotated(motion_jacobian(np.zeros(3)), bound.covariance(slam, root, 0, point))
    assert predicted == pytest.approx(spread, abs=0.1 * np.trace(spread))
    assert np.linalg.eigvalsh(predicted)[-1] <= bound.variances(np.array([0]), point[None])[0] < np.trace(predicted)


def test_a_followed_drift_bound_equals_a_new_one():
    slam = Neighbourhood(method_after(500).scene).graph()
    count, variances = len(slam.poses), np.zeros(len(slam.first))
    slam = replace(slam, landmark_of=np.arange(len(slam.first)))
    early = replace(slam, poses=slam.poses[:-9], travel=slam.travel[:-9], step_variances=slam.step_variances[:-9])
    followed, new = DriftBound(early, count - 10, variances), DriftBound(slam, count - 1, variances)
    followed.follow(slam)
    keyframes, points = np.arange(count), slam.poses[:, :3, 3] + 3.0
    assert followed.variances(keyframes, points) == pytest.approx(new.variances(keyframes, points))
    assert followed.covariance(slam, count - 3, 2, points[0]) == pytest.approx(
        new.covariance(slam, count - 3, 2, points[0])
    )
