"""Whether the object of a new track moves, from how far it has come and from how many of its class have moved."""

import numpy as np

from ..arrays.geometry import EYE
from ..arrays.small import mahalanobis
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
_MOVING, _STANDING = 0.2, 4.0
"""Before anything is known of a class, it counts as having had this many tracks of each kind."""
_MEMORY = 100.0


def evidence_of_motion(shifts: Floats, covariances: Floats, seconds: Floats) -> Floats:
    """Return the log likelihood ratio of moving over standing, given shifts over these times and their noise."""
    walked = covariances + (_SPEEDS[:, None] * seconds)[..., None, None] ** 2 * _LEVEL
    spreads = np.concatenate([walked, _SCALES[:, None, None, None] ** 2 * covariances + 1e-12 * EYE])
    fits = -(mahalanobis(shifts[None].repeat(len(spreads), 0), spreads) + np.linalg.slogdet(spreads)[1]) / 2.0
    still = np.logaddexp.reduce(fits[2:] + np.log(_SHARES)[:, None], axis=0)
    moving = np.minimum(np.logaddexp(*fits[:2]) + np.log((1.0 - _PAUSES) / 2.0) - still, -STOOD * 2.0)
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
