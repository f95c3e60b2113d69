"""The state's rows as GTSAM factors."""

import numpy as np

from ..arrays.geometry import EYE
from ..arrays.solver import POINT_KEYS, POSE_KEYS, diagonal_noise, gtsam, point_key, pose_key
from ..merging.noise import HUBER, SLIP, step_sigmas
from ..model.state import MapState
from ..records import Floats, Ints
from ..sensors.models import by_model

_HUBER, _SLIP = (gtsam.noiseModel.mEstimator.Huber.Create(width) for width in (HUBER, SLIP))


def odometry_factor(state: MapState, keyframe: int, held: bool = False) -> gtsam.NonlinearFactor:
    """Make the factor of the step into a keyframe. It is a prior if the keyframe before is `held` still."""
    sigmas = step_sigmas(state.keyframes["step_variances"][keyframe], state.keyframes["planar"][keyframe])
    step = gtsam.Pose3(state.keyframes["step"][keyframe])
    noise = gtsam.noiseModel.Robust.Create(_SLIP, diagonal_noise(sigmas))
    if held:
        before = gtsam.Pose3(state.keyframes["pose"][keyframe - 1])
        return gtsam.PriorFactorPose3(pose_key(keyframe), before.compose(step), noise)
    return gtsam.BetweenFactorPose3(pose_key(keyframe - 1), pose_key(keyframe), step, noise)


def pose_prior(keyframe: int, pose: Floats, position_sigma: float, rotation_sigma: float) -> gtsam.NonlinearFactor:
    """Holds a keyframe at a pose."""
    noise = diagonal_noise(np.array([rotation_sigma] * 3 + [position_sigma] * 3))
    return gtsam.PriorFactorPose3(pose_key(keyframe), gtsam.Pose3(pose), noise)


def upright_prior(keyframe: int, pose: Floats, position_sigma: float, tilt_sigma: float) -> gtsam.NonlinearFactor:
    """Leaves a keyframe's heading to the anchors. Those along one line would let the map roll about it."""
    noise = diagonal_noise(np.array([tilt_sigma, tilt_sigma, 0.5] + [position_sigma] * 3))
    return gtsam.PriorFactorPose3(pose_key(keyframe), gtsam.Pose3(pose), noise)


def point_prior(landmark: int, position: Floats, sigma: float) -> gtsam.NonlinearFactor:
    """Holds a landmark at a position."""
    return gtsam.PriorFactorPoint3(point_key(landmark), position, diagonal_noise(np.full(3, sigma)))


def coincidence_factor(one: int, other: int, sigma: float) -> gtsam.NonlinearFactor:
    """Draws two landmarks together. It is linear and not robust, so it acts from any distance."""
    return gtsam.BetweenFactorPoint3(point_key(one), point_key(other), np.zeros(3), diagonal_noise(np.full(3, sigma)))


def solved_noise(state: MapState, rows: Ints) -> Floats:
    """Return the covariances that these observations are solved with: the sensor's and the viewpoint's."""
    view = state.tracks["view_variance"][state.observations["track"][rows], None, None]
    return state.calibrated["noise_share"][rows, None, None] ** 2 * (state.calibrated["covariance"][rows] + view * EYE)


def observation_factors(state: MapState, rows: Ints) -> list[tuple[int, gtsam.NonlinearFactor]]:
    """Have each sensor's model make the factors of these observations. Each comes with its track."""
    factors = []
    for model, places in by_model(state.calibrated["model"][rows]):
        own = rows[places]
        tracks, keyframes = state.observations["track"][own], state.observations["keyframe"][own]
        poses, points = (keyframes + POSE_KEYS).tolist(), (state.tracks["landmark"][tracks] + POINT_KEYS).tolist()
        made = model.factors(
            list(zip(poses, points, strict=True)),
            state.calibrated["origin"][own],
            state.centres(own),
            solved_noise(state, own),
            keyframes == state.tracks["first"][tracks],
        )
        factors += [(track, factor) for track, some in zip(tracks.tolist(), made, strict=True) for factor in some]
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
    """Make the prior that holds a track's landmark where the survey has it, or where it was pinned."""
    anchor = state.anchors[track]
    view_variance = 0.0 if anchor.pin else state.tracks["view_variance"][track]
    noise = gtsam.noiseModel.Robust.Create(_HUBER, diagonal_noise(np.sqrt(np.square(anchor.sigmas) + view_variance)))
    return gtsam.PriorFactorPoint3(point_key(state.tracks["landmark"][track]), np.array(anchor.position), noise)
