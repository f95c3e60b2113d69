"""Measures the noise of odometry and sensors from how each track scatters over short segments of the drive.

No merge enters it, so a wrong one cannot make the noise seem to fit.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import EYE, lengths, motion_jacobian, transform, transposed, turn_vectors
from ..model.calibration import ODOMETRY_SIGMAS, SENSOR_SIGMAS, Name
from ..model.state import MapState
from ..records import Flags, Floats, Ints
from ..sensors.models import by_model
from ..sensors.odometry import drift_bases
from .components import Bundle

OTHERS = "\n"
_MAX_SEGMENTS, _MAX_KEYFRAMES, _MAX_TRACKS, _OBSERVATIONS, _MAX_CLASSES = 120, 24, 8, 32, 8
_SEGMENT = 0.75
"""A segment's travel, as a share of the sensor's range."""
_LEVEL = np.array([0.0, 0.0, 1.0, 1.0, 1.0, 0.0])


@dataclass(frozen=True)
class Scatter:
    """The bundles, and the names of their variances."""

    names: list[Name]
    bundles: list[Bundle]
    shares: dict[str, float]
    """Each class's share of the observations. The rarer classes count as one, under OTHERS."""


def gather(state: MapState, first: int, reach: float, view_sigmas: Floats, flat: bool) -> Scatter:
    """Return a bundle for each segment from keyframe `first` on. If `flat`, height and tilt get their own sigmas."""
    observations, tracks = state.observations, state.tracks
    rows = _usable_rows(state, first)
    labels = tracks["label"][observations["track"][rows]]
    classes, counts = np.unique(labels, return_counts=True)
    classes = classes[np.argsort(-counts, kind="stable")[:_MAX_CLASSES]]
    names: list[Name] = [(name, "") for name in (*ODOMETRY_SIGMAS, "lift", "tilt")]
    for sensor in state.bias.sensors:
        names += [(name, sensor) for name in (*SENSOR_SIGMAS, "outline")]
    kinds = np.where(
        np.isin(labels, classes), (labels[:, None] == classes).argmax(axis=1) if len(rows) else 0, len(classes)
    )
    faces = 1 + len(names) + 2 * kinds
    labelled = [*(state.labels[label] for label in classes.tolist()), OTHERS]
    for label in labelled:
        names += [("position_sigma", label), ("jitter", label)]
    focals = _principal_rays(state, rows)
    wobbles = np.maximum(tracks["view_variance"] - view_sigmas**2, 0.0)
    measured = _measured_axes(state, rows)
    bundles, keyframes = [], observations["keyframe"][rows]
    for start, end in _segments(state, first, _SEGMENT * reach):
        chosen = _chosen(state, rows, np.flatnonzero((keyframes >= start) & (keyframes < end)))
        if len(chosen):
            bundles.append(
                _bundle(state, rows[chosen], faces[chosen], measured[chosen], wobbles, focals, len(names), flat)
            )
        if len(bundles) == _MAX_SEGMENTS:
            break
    shares = np.bincount(np.asarray(kinds, int).ravel(), minlength=len(labelled)) / max(len(rows), 1)
    return Scatter(names, bundles, dict(zip(labelled, shares.tolist(), strict=True)))


def _usable_rows(state: MapState, first: int) -> Ints:
    """Return the observations of each sensor's first scan at each keyframe. Later scans hold odometry noise too."""
    observations, calibrated = state.observations, state.calibrated
    rows = np.flatnonzero((observations["keyframe"] >= first) & (calibrated["sensor"] >= 0))
    rows = rows[state.tracks["landmark"][observations["track"][rows]] >= 0]
    places = np.unique(
        observations["keyframe"][rows] * len(state.bias.sensors) + calibrated["sensor"][rows], return_inverse=True
    )[1]
    earliest = np.full(len(rows), state.scans_made)
    np.minimum.at(earliest, places, observations["scan"][rows])
    return rows[observations["scan"][rows] == earliest[places]]


def _measured_axes(state: MapState, rows: Ints) -> Flags:
    """Flag (n, 3) the measured axes: range, sideways, upwards. A ray has no range, and a scanner no elevation."""
    calibrated, measured = state.calibrated, np.ones((len(rows), 3), bool)
    measured[:, 0] = calibrated["ranged"][rows]
    for sensor in range(len(state.bias.sensors)):
        if (own := calibrated["sensor"][rows] == sensor).any():
            measured[own, 2] = np.ptp(calibrated["point"][rows[own], 2]) > 1e-3
    return measured


def _principal_rays(state: MapState, rows: Ints) -> Floats:
    """Return each sensor's (3,) optical axis on the robot's axes: the middle of its views, times its focal length."""
    calibrated, rays = state.calibrated, np.tile(EYE[0], (len(state.bias.sensors), 1))
    for number, sensor in enumerate(state.bias.sensors.values()):
        own = rows[calibrated["sensor"][rows] == number]
        if len(own) and sensor.focal_length:
            arms = calibrated["point"][own] - calibrated["origin"][own]
            views = arms / np.maximum(lengths(arms), 1e-6)[:, None]
            middle = views.min(axis=0) + views.max(axis=0) + 1e-9
            rays[number] = middle / lengths(middle) * sensor.focal_length
    return rays


def _segments(state: MapState, first: int, length: float) -> list[tuple[int, int]]:
    """Return each segment's first keyframe and the one after its last, newest first. None spans two runs."""
    travel, segments = state.keyframes["travel"], []
    end = len(travel)
    while end > first:
        segments.append((max(int(travel.searchsorted(travel[end - 1] - length)), end - _MAX_KEYFRAMES, first), end))
        end = segments[-1][0]
    return segments


def _chosen(state: MapState, rows: Ints, inside: Ints) -> Ints:
    """Choose some observations of the longest tracks, spread evenly over each."""
    tracks = state.observations["track"][rows[inside]]
    numbers, counts = np.unique(tracks, return_counts=True)
    longest = np.argsort(-counts, kind="stable")[: min(_MAX_TRACKS, int((counts > 1).sum()))]
    chosen = [inside[:0]]
    for track, count in zip(numbers[longest].tolist(), counts[longest].tolist(), strict=True):
        picks = np.linspace(0, count - 1, min(count, _OBSERVATIONS // len(longest))).round().astype(int)
        chosen.append(inside[tracks == track][picks])
    return np.concatenate(chosen)


def _bundle(
    state: MapState, rows: Ints, faces: Ints, measured: Flags, wobbles: Floats, focals: Floats, count: int, flat: bool
) -> Bundle:
    """Return the observations' errors on the odometry's own path. `faces` are the columns of their classes."""
    keyframes, tracks = state.observations["keyframe"][rows], state.observations["track"][rows]
    sensors, rays = state.calibrated["sensor"][rows], ~state.calibrated["ranged"][rows]
    poses, places = state.keyframes["pose"][keyframes], state.tracks["position"][state.tracks["landmark"][tracks]]
    origins = transform(poses, state.calibrated["origin"][rows])
    arms, ranges = transform(poses, state.centres(rows)) - origins, np.maximum(lengths(places - origins), 1e-3)
    views = arms / np.maximum(lengths(arms), 1e-6)[:, None]
    # Axes that followed a ray would hold its noise, and a shift along the line of sight would seem to explain that.
    arms[rays], views[rays] = (views * ranges[:, None])[rays], ((places - origins) / ranges[:, None])[rays]
    aside = np.cross(poses[:, :3, 2], views) + 1e-9 * poses[:, :3, 1]
    aside /= lengths(aside)[:, None]
    axes = np.stack([views, aside, np.cross(views, aside)], axis=1)
    each, columns = np.arange(len(rows)), 6 + 5 * sensors
    own = np.zeros((len(rows), 3, 1 + count))
    own[:, :, 0], own[each, :, faces + 1] = 1e-8, 1.0
    focal, shares = lengths(focals[sensors]), np.zeros((len(rows), 3, 5))
    leans = (axes @ poses[:, :3, :3] @ focals[sensors, :, None])[..., 0] / focal[:, None]
    for model, some in by_model(state.calibrated["model"][rows]):
        shares[some] = model.noise_shares(ranges[some], leans[some], focal[some], state.tracks["size"][tracks[some]])
    own[each[:, None], :, columns[:, None] + np.arange(5)] = transposed(shares)

    steps = np.arange(keyframes.min() + 1, keyframes.max() + 1)
    twists, drift = _steps(state, steps, count, flat)
    by_step = axes[:, None] @ motion_jacobian(places[:, None] - state.keyframes["pose"][steps, :3, 3])
    by_step = (by_step * (steps <= keyframes[:, None])[..., None, None]).transpose(0, 2, 1, 3).reshape(len(rows), 3, -1)
    errors = (axes @ (origins + arms - places)[..., None])[..., 0] - by_step @ twists.ravel()

    # Each track has a place that may be anywhere, and an apparent centre that is linear in the direction of view.
    firsts, whose = np.unique(tracks, return_index=True, return_inverse=True)[1:]
    shapes = np.column_stack([np.ones(len(rows)), (places - origins) / ranges[:, None]])
    by_track = np.einsum("nt,nai,nj->natji", whose[:, None] == np.arange(len(firsts)), axes, shapes)
    shape = np.zeros((len(firsts), 4, 3, 1 + count))
    shape[:, 0, :, 0], shape[np.arange(len(firsts)), 1:, :, faces[firsts]] = ranges.max() ** 2, 1.0
    shape[:, 1:, :, 0] = wobbles[tracks[firsts], None, None]
    effects = np.concatenate([by_step, by_track.reshape(len(rows), 3, -1)], axis=2)
    return Bundle(errors[measured], own[measured], effects[measured], np.vstack([drift, shape.reshape(-1, 1 + count)]))


def _steps(state: MapState, steps: Ints, count: int, flat: bool) -> tuple[Floats, Floats]:
    """Return (s, 6) the twist by which each estimated step departs from the odometry, and its (6s, 1 + k) variance."""
    keyframes = state.keyframes
    after, expected = keyframes["pose"][steps], keyframes["pose"][steps - 1] @ keyframes["step"][steps]
    turns = turn_vectors(after[:, :3, :3] @ transposed(expected[:, :3, :3]))
    bases = drift_bases(keyframes["step"][steps], keyframes["seconds"][steps])
    drift, level = np.zeros((len(steps), 6, 1 + count)), _LEVEL if flat else np.ones(6)
    drift[:, :, 1:4] = np.repeat(bases[:, ::-1], 3, axis=1) * level[:, None]
    drift[:, 5, 4], drift[:, :2, 5] = flat * bases[:, 0, 0], flat * bases[:, 1, 1:2]
    return np.hstack([turns, after[:, :3, 3] - expected[:, :3, 3]]), drift.reshape(-1, 1 + count)
