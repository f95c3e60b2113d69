"""Whether the object of a new track moves, from how far it has come and from how many of its class have moved."""

import numpy as np

from ..arrays.geometry import EYE
from ..arrays.small import costs_and_volumes
from ..arrays.table import Table
from ..model.state import MapState
from ..records import Floats, Ints

WATCHED_S, STOOD = 3.0, -10.0
"""For how long a track's shift is watched, since a moving object soon breaks its track; and the least evidence."""
_PAUSES, _PAUSE_S = 0.3, 3.0
"""The share of the time for which a moving object pauses, and the mean length of a pause."""
_SPEEDS = np.array([0.5, 1.5])
"""The sigmas of slow and of quick objects' velocities along each level axis, m/s. Faster ones leave no track at all."""
_LEVEL = np.diag([1.0, 1.0, 0.01])
_SCALES, _SHARES = np.array([1.0, 2.0, 4.0]), np.array([0.8, 0.17, 0.03])
"""The errors of an object that stands still are heavy-tailed: multiples of their sigma, and the share of each."""
_SQUARED_SCALES = np.append(np.ones(len(_SPEEDS)), _SCALES**2)[:, None, None, None]
_WALKS = np.append(_SPEEDS**2, np.zeros(len(_SCALES)))[:, None, None, None] * _LEVEL
_LOG_SHARES = np.log(np.append(np.full(len(_SPEEDS), (1.0 - _PAUSES) / len(_SPEEDS)), _SHARES))[:, None]
"""The five cases in one stack: the speeds, then the multiples."""
_MOVING, _STANDING = 0.2, 4.0
"""Before anything is known of a class, it counts as having had this many tracks of each kind."""
_MEMORY = 100.0


def evidence_of_motion(shifts: Floats, covariances: Floats, seconds: Floats) -> Floats:
    """Return the log likelihood ratio of moving over standing, given shifts over these times and their noise."""
    spreads = _SQUARED_SCALES * covariances + (seconds**2)[:, None, None] * _WALKS + 1e-12 * EYE
    fits = _LOG_SHARES - np.add(*costs_and_volumes(shifts, spreads)) / 2.0
    still = np.logaddexp.reduce(fits[len(_SPEEDS) :], axis=0)
    moving = np.minimum(np.logaddexp(fits[0], fits[1]) - still, -STOOD * 2.0)
    return np.logaddexp(moving, evidence_of_pause(seconds))


def evidence_of_pause(seconds: Floats) -> Floats:
    """Return the log likelihood ratio of moving over standing, for objects that have stood for these times."""
    return np.maximum(np.log(_PAUSES) - seconds / _PAUSE_S, STOOD)


def moving_odds(state: MapState, tracks: Table, rows: Ints) -> Floats:
    """Return the odds that the objects of these tracks move, be they open tracks or the map's."""
    counts = np.array([state.motions.get(label, (0.0, 0.0)) for label in tracks["label"][rows].tolist()]).reshape(-1, 2)
    return np.exp(tracks["motion"][rows]) * (counts[:, 0] + _MOVING) / (counts[:, 1] + _STANDING)


def note_motion(state: MapState, label: int, odds: float) -> None:
    """Count a track with these odds of having moved towards its class. The older ones fade."""
    moved, stood = np.array(state.motions.get(label, (0.0, 0.0))) * (1.0 - 1.0 / _MEMORY)
    state.motions[label] = float(moved + odds / (1.0 + odds)), float(stood + 1.0 / (1.0 + odds))
