"""Gives what this robot has put into the state the noise that it would have had under other parameters."""

import numpy as np

from ..arrays.geometry import EYE, angle_of, lengths, outer, transposed
from ..arrays.table import Table
from ..config import Config
from ..frontend.keyframes import drift_bases, travel_of
from ..model.state import MapState
from .values import ODOMETRY, value_of, view_sigmas


def rescale(state: MapState, held: Table, old: Config, new: Config) -> None:
    """The held observations change along with the state's."""
    _rescale_steps(state, old, new)
    for table in (state.observations, held):
        _rescale_observations(state, table, old, new)
    tracks = np.flatnonzero(state.tracks["first"] >= state.bias.since)
    before, after = (view_sigmas(state, one)[tracks] ** 2 for one in (old, new))
    state.tracks["view_variance"][tracks] = after + np.maximum(state.tracks["view_variance"][tracks] - before, 0.0)
    if new.planar != old.planar:
        state.keyframes["planar"][state.bias.since :] = new.planar


def _rescale_steps(state: MapState, old: Config, new: Config) -> None:
    keyframes, (steps, measured) = state.keyframes, state.measured_steps(state.bias.since)
    bases, turns = drift_bases(measured, keyframes["seconds"][steps]), np.zeros(len(keyframes))
    before, after = (bases @ np.square([value_of(one, (kind, "")) for kind in ODOMETRY]) for one in (old, new))
    keyframes["step_variances"][steps] = after + np.maximum(keyframes["step_variances"][steps] - before, 0.0)
    turns[steps] = [angle_of(step) for step in measured]
    travel = keyframes["travel"] + np.cumsum(turns) * (travel_of(new, 0.0, 1.0) - travel_of(old, 0.0, 1.0))
    keyframes["travel"][:] = np.maximum.accumulate(travel)


def _rescale_observations(state: MapState, table: Table, old: Config, new: Config) -> None:
    sensors = state.tuning.sensors
    for number, sensor in enumerate(state.bias.mounts):
        rows = np.flatnonzero((table["keyframe"] >= state.bias.since) & (table["sensor"] == number))
        if ("covariances", sensor) in sensors or not len(rows):
            continue
        (focal_length,) = sensors.get(("focal_length", sensor), (0.0,))
        kind, unit = ("pixel_sigma", focal_length) if focal_length else ("bearing_sigma", 1.0)
        arms = table["point"][rows] - table["origin"][rows]
        squares = np.maximum(lengths(arms), 1e-6)[:, None, None] ** 2
        along = outer(arms) / squares
        before, after = (
            (one.of_sensor(sensor, kind) / unit) ** 2 * squares * (EYE - along)
            + one.of_sensor(sensor, "range_sigma") ** 2 * along * (not focal_length)
            for one in (old.detections, new.detections)
        )
        if (before != after).any():
            rest, axes = np.linalg.eigh(table["covariance"][rows] - before)
            table["covariance"][rows] = after + (axes * np.maximum(rest, 1e-9)[:, None]) @ transposed(axes)
