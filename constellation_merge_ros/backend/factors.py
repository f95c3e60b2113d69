"""The state's rows as GTSAM factors."""

import importlib.metadata
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import SetupError

if importlib.metadata.version("gtsam").split(".")[:2] == ["4", "2"] and not importlib.metadata.version(
    "numpy"
).startswith("1."):
    raise SetupError('gtsam 4.2 crashes with NumPy 2; run pip install "numpy<2", or install gtsam 4.3')

import gtsam  # noqa: E402

from ..arrays.geometry import EYE, assemble, cross, lengths, rotated  # noqa: E402
from ..merging.noise import HUBER, step_sigmas  # noqa: E402
from ..model.state import MapState  # noqa: E402
from ..records import Floats, Ints  # noqa: E402

_POSES, _POINTS = gtsam.symbol("x", 0), gtsam.symbol("l", 0)
_HUBER = gtsam.noiseModel.mEstimator.Huber.Create(HUBER)
_CAUCHY = gtsam.noiseModel.mEstimator.Cauchy.Create(2.0)
"""For boxes, whose gross errors are many: occlusion, or the box of a neighbour."""
_SLIP = gtsam.noiseModel.mEstimator.Huber.Create(4.0)
_UNIT_CAMERA = gtsam.Cal3_S2(1.0, 1.0, 0.0, 0.0, 0.0)


class SmootherError(Exception):
    """GTSAM failed or diverged. The smoother is unusable until it is rebuilt."""


@contextmanager
def solver_failures() -> Iterator[None]:
    """Turn what GTSAM's exceptions become in Python into SmootherError."""
    try:
        yield
    except (RuntimeError, IndexError, ValueError) as error:
        raise SmootherError(str(error)) from error


def poses_in(values: gtsam.Values) -> Floats:
    """Return the (n, 4, 4) poses among these values, by rising keyframe."""
    flat = gtsam.utilities.extractPose3(values).reshape(-1, 12)
    return assemble(flat[:, :9].reshape(-1, 3, 3), flat[:, 9:])


def pose_key(keyframe: int) -> int:
    """The smoother's name for a keyframe."""
    return _POSES + int(keyframe)


def point_key(landmark: int) -> int:
    """The smoother's name for a landmark."""
    return _POINTS + int(landmark)


def key_list(keys: list[int]) -> object:
    """A list of keys or factor slots in the form that this version of gtsam takes."""
    return gtsam.KeyVector(keys) if hasattr(gtsam, "KeyVector") else keys


def odometry_factor(state: MapState, keyframe: int, held: bool = False) -> gtsam.NonlinearFactor:
    """Make the factor of the step into a keyframe. It is a prior if the keyframe before is `held` still."""
    sigmas = step_sigmas(state.keyframes["step_variances"][keyframe], state.keyframes["planar"][keyframe])
    step = gtsam.Pose3(state.keyframes["step"][keyframe])
    noise = gtsam.noiseModel.Robust.Create(_SLIP, _diagonal(sigmas))
    if held:
        before = gtsam.Pose3(state.keyframes["pose"][keyframe - 1])
        return gtsam.PriorFactorPose3(pose_key(keyframe), before.compose(step), noise)
    return gtsam.BetweenFactorPose3(pose_key(keyframe - 1), pose_key(keyframe), step, noise)


def pose_prior(keyframe: int, pose: Floats, position_sigma: float, rotation_sigma: float) -> gtsam.NonlinearFactor:
    """Holds a keyframe at a pose."""
    noise = _diagonal(np.array([rotation_sigma] * 3 + [position_sigma] * 3))
    return gtsam.PriorFactorPose3(pose_key(keyframe), gtsam.Pose3(pose), noise)


def upright_prior(keyframe: int, pose: Floats, position_sigma: float, tilt_sigma: float) -> gtsam.NonlinearFactor:
    """Leaves a keyframe's heading to the anchors. Those along one line would let the map roll about it."""
    noise = _diagonal(np.array([tilt_sigma, tilt_sigma, 0.5] + [position_sigma] * 3))
    return gtsam.PriorFactorPose3(pose_key(keyframe), gtsam.Pose3(pose), noise)


def point_prior(landmark: int, position: Floats, sigma: float) -> gtsam.NonlinearFactor:
    """Holds a landmark at a position."""
    return gtsam.PriorFactorPoint3(point_key(landmark), position, _diagonal(np.full(3, sigma)))


def pull_factor(one: int, other: int, sigma: float) -> gtsam.NonlinearFactor:
    """Draws two landmarks together. It is linear and not robust, so it acts from any distance."""
    return gtsam.BetweenFactorPoint3(point_key(one), point_key(other), np.zeros(3), _diagonal(np.full(3, sigma)))


def _diagonal(sigmas: Floats) -> gtsam.noiseModel.Base:
    return gtsam.noiseModel.Diagonal.Sigmas(sigmas, False)


def solved_noise(state: MapState, rows: Ints) -> Floats:
    """The covariances that these observations are solved with: the sensor's and the viewpoint's."""
    view = state.tracks["view_variance"][state.observations["track"][rows], None, None]
    share = np.where(
        state.observations["ray"][rows], 1.0, state.keyframes["sensor_noise"][state.observations["keyframe"][rows]]
    )
    return share[:, None, None] ** 2 * (state.observations["covariance"][rows] + view * EYE)


def observation_factors(state: MapState, rows: Ints) -> list[tuple[int, gtsam.NonlinearFactor]]:
    """Make robust factors for these observations, each with its track."""
    if not len(rows):
        return []
    tracks, keyframes, origins, rays = (
        state.observations[name][rows] for name in ("track", "keyframe", "origin", "ray")
    )
    points, covariances = state.centres(rows), solved_noise(state, rows)
    keys = zip((keyframes + _POSES).tolist(), (state.tracks["landmark"][tracks] + _POINTS).tolist(), strict=True)
    arms = points - origins * rays[:, None]
    ranges = np.maximum(lengths(arms), 1e-6)
    bearings = [gtsam.Unit3(arm) for arm in arms]
    across = np.array([bearing.basis().T for bearing in bearings]).reshape(-1, 2, 3)
    directions = arms / ranges[:, None]
    jacobians = np.concatenate([across / ranges[:, None, None], directions[:, None]], axis=1)
    roots = np.linalg.cholesky(np.linalg.inv(rotated(jacobians, covariances))).swapaxes(1, 2)
    # A camera that looks along a ray sees the object at its centre.
    cameras = assemble(np.stack([across[:, 0], cross(directions, across[:, 0]), directions], axis=2), origins)
    factors = []
    for row, (track, (pose, point)) in enumerate(zip(tracks.tolist(), keys, strict=True)):
        if not rays[row]:
            noise = gtsam.noiseModel.Robust.Create(_HUBER, gtsam.noiseModel.Gaussian.SqrtInformation(roots[row], False))
            factors.append((track, gtsam.BearingRangeFactor3D(pose, point, bearings[row], ranges[row], noise)))
            continue
        camera = gtsam.Pose3(cameras[row])
        noise = gtsam.noiseModel.Robust.Create(_CAUCHY, _diagonal(np.full(2, 1.0 / roots[row, 0, 0])))
        factor = gtsam.GenericProjectionFactorCal3_S2(np.zeros(2), noise, pose, point, _UNIT_CAMERA, camera)
        factors.append((track, factor))
        if rows[row] == state.rows_of[track][0]:
            factors.append((track, _depth_guard(pose, point, points[row])))
    return factors


def held_observation_factors(state: MapState, rows: Ints) -> list[tuple[int, gtsam.NonlinearFactor]]:
    """Make one prior for each track from these of its observations, whose keyframes are held still."""
    if not len(rows):
        return []
    rows = rows[np.argsort(state.observations["track"][rows], kind="stable")]
    tracks, starts = np.unique(state.observations["track"][rows], return_index=True)
    positions, covariances = state.fuse(rows, starts, solved_noise(state, rows))
    factors = []
    for track, position, covariance in zip(tracks.tolist(), positions, covariances, strict=True):
        noise = gtsam.noiseModel.Robust.Create(_HUBER, gtsam.noiseModel.Gaussian.Covariance(covariance, False))
        factors.append((track, gtsam.PriorFactorPoint3(point_key(state.tracks["landmark"][track]), position, noise)))
    return factors


def anchor_factor(state: MapState, track: int) -> gtsam.NonlinearFactor:
    """Make the prior that holds a track's landmark where the survey has it."""
    anchor, view_variance = state.anchors[track], state.tracks["view_variance"][track]
    noise = gtsam.noiseModel.Robust.Create(_HUBER, _diagonal(np.sqrt(np.square(anchor.sigmas) + view_variance)))
    return gtsam.PriorFactorPoint3(point_key(state.tracks["landmark"][track]), np.array(anchor.position), noise)


def _depth_guard(pose: int, point: int, local: Floats) -> gtsam.NonlinearFactor:
    """A weak guess at the whole position, which keeps the system solvable when rays fall behind their cameras."""
    distance = max(float(lengths(local)), 1e-3)
    noise = _diagonal(np.array([1.0, 1.0, 0.5 * distance]))
    return gtsam.BearingRangeFactor3D(pose, point, gtsam.Unit3(local), distance, noise)
