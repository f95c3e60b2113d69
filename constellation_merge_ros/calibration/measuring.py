"""Measures the noise, the sensors' reach and the plane of motion from the drive, each with its 95% interval."""

import numpy as np

from ..arrays.geometry import EYE, lengths
from ..config import Config
from ..model.calibration import ODOMETRY_SIGMAS, Name
from ..model.state import MapState
from ..objects.spacing import Spacing
from ..sensors.models import MODELS
from .components import solve_components
from .scatter import OTHERS, gather
from .values import value_of, view_sigmas

Interval = tuple[float, float, float]
_STEPS_IN_REACH = 15.0
_LEAST_SEGMENTS, _LEAST_REVISITS = 3, 10
_QUANTILES, _BEYOND = (0.9, 0.99), (1.25, 1.05)
"""The reach is the lesser of two quantiles of the ranges, each widened. A few boxes are placed far too far."""
_ROOM = 0.25
"""An object's apparent centre stays inside the object, and so within this share of the distance to the next."""


def measure_robot(state: MapState, first: int, given: Config, config: Config) -> dict[Name, Interval]:
    """Measure from keyframe `first` on, with `config` in force. A short drive gives {}. Raises LinAlgError."""
    tuning, flat = state.tuning, _is_flat(state, first)
    found = _reach(state, first, given.detections.max_range)
    reach = found["max_range", ""][0] if found else config.detections.max_range
    scatter = gather(state, first, reach, view_sigmas(state, config), flat)
    if len(scatter.bundles) < _LEAST_SEGMENTS:
        return {}
    guesses = np.array([_guess(config, name, reach) for name in scatter.names]) ** 2
    start = np.array(
        [tuning.variances.get(name, (guess,))[0] for name, guess in zip(scatter.names, guesses, strict=True)]
    )
    solved = solve_components(scatter.bundles, guesses, start)
    tuning.variances = {name: (value,) for name, value in zip(scatter.names, solved.likeliest.tolist(), strict=True)}
    parts = dict(zip(scatter.names, np.column_stack([solved.measured, solved.errors]), strict=True))

    def summed(weights: dict[Name, float]) -> Interval:
        values, errors = np.transpose([weight * parts[name] for name, weight in weights.items()])
        return _interval(float(values.sum()), float(np.linalg.norm(errors)))

    found |= {(kind, ""): summed({(kind, ""): 1.0}) for kind in ODOMETRY_SIGMAS}
    # Jitter between observations that does not grow with range counts in both range_sigma and position_sigma.
    views = {label: {("position_sigma", label): 1.0, ("jitter", label): 1.0} for label in scatter.shares}
    sureness = {label: sum(parts[name][1] ** 2 for name in names) ** -1.0 for label, names in views.items()}
    found |= {("position_sigma", label): summed(views[label]) for label in sorted(set(views) - {OTHERS, ""})}
    pooled = {name: sureness[label] / sum(sureness.values()) for label in views for name in views[label]}
    found = {("position_sigma", ""): summed(pooled)} | found
    spacing = Spacing(state, reach).of
    for name in [name for name in found if name[0] == "position_sigma"]:
        room = _ROOM * spacing(np.array([state.labels.index(name[1]) if name[1] else -1]))
        found[name] = tuple(np.minimum(found[name], room).tolist())
    jitter = {("jitter", label): share for label, share in scatter.shares.items()}
    for topic, sensor in state.bias.sensors.items():
        for kind in () if sensor.states_covariances else MODELS[sensor.model].sigmas:
            found[kind, topic] = summed({(kind, topic): 1.0} | (jitter if kind == "range_sigma" else {}))
    # Flat odometry cannot show ramps. The objects can, unless the sensor gives no heights either.
    ramps = any(summed({(kind, ""): 1.0})[1] > 0.5 * _guess(config, (kind, ""), reach) for kind in ("lift", "tilt"))
    planar = float(flat and not ramps)
    return found | {("planar", ""): (planar, planar, planar)}


def revisit_noise(state: MapState, first: int) -> float | None:
    """Return the error of objects that were seen again, as a multiple of what the noise in force predicted."""
    costs = [
        merge.hypothesis.jc
        for number, merge in state.merges.items()
        if number > state.tuning.changed_at and merge.keyframe >= first and len(merge.hypothesis.pairs) == 1
    ]
    return (
        float(np.sqrt(np.nanmean(costs) / (3 - state.planar))) if np.isfinite(costs).sum() >= _LEAST_REVISITS else None
    )


def _guess(config: Config, name: Name, reach: float) -> float:
    """Return the sigma that a solve starts from."""
    kind, of = name
    if kind == "outline":
        return 0.01
    if kind == "depth_sigma":  # Most sensors have none, so it starts too small to blur what is measured of the others.
        return max(value_of(config, name), 0.1 * value_of(config, ("range_sigma", of)) / reach**2)
    like = {"lift": "translation_sigma", "tilt": "rotation_sigma", "jitter": "position_sigma"}
    return max(value_of(config, (like.get(kind, kind), of)), 1e-4) * (0.3 if kind in like else 1.0)


def _interval(variance: float, error: float) -> Interval:
    """Return a sigma's interval from its variance. A larger variance has a larger error, which raises the top."""
    variance = max(variance, 0.0)
    high = variance + 2.0 * error + 2.0 * error**2 / max(variance, error, 1e-30)
    return variance**0.5, max(variance - 2.0 * error, 0.0) ** 0.5, high**0.5


def _is_flat(state: MapState, first: int) -> bool:
    poses = state.keyframes["odom_from_base"][first:]
    return bool(np.abs(poses[:, 2, :3] - EYE[2]).max() < 1e-3 and np.ptp(poses[:, 2, 3]) < 0.01)


def _reach(state: MapState, first: int, limit: float) -> dict[Name, Interval]:
    """Measure the range that holds nearly all observations, and the keyframe spacing that suits it."""
    observations, calibrated, tracks = state.observations, state.calibrated, state.tracks
    rows = np.flatnonzero((observations["keyframe"] >= first) & (tracks["landmark"][observations["track"]] >= 0))
    count = len(np.unique(observations["track"][rows]))
    if count < 2 * _LEAST_SEGMENTS:
        return {}
    ranges = lengths(calibrated["point"][rows] - calibrated["origin"][rows])
    reach = float((np.quantile(ranges, _QUANTILES) * _BEYOND).min())
    # A few objects may all happen to stand near. Over an area, their ranges' squares are spread evenly.
    interval = np.minimum(reach * np.array([1.0, 1.0 / _BEYOND[1], 0.025 ** (-0.5 / count)]), limit)
    return {
        ("max_range", ""): tuple(interval.tolist()),
        ("minimum_travel_distance", ""): tuple((interval / _STEPS_IN_REACH).tolist()),
    }
