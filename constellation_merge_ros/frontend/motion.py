"""Whether the object of a new track moves, from how far it has come and from how many of its class have moved."""

import numpy as np
from scipy.special import expit

from ..arrays.geometry import EYE
from ..arrays.small import mahalanobis
from ..model.state import MapState
from ..records import Floats, Ints

_SPEED = 1.0
"""The sigma of a moving object's velocity along each level axis, m/s. A much faster one leaves no track at all."""
_LEVEL = np.diag([1.0, 1.0, 0.01])
_SCALES, _SHARES = np.array([1.0, 2.0, 4.0]), np.array([0.8, 0.17, 0.03])
"""The errors of an object that stands still are heavy-tailed: multiples of their sigma, and the share of each."""
_MOVING, _STANDING = 0.2, 4.0
"""Before anything is known of a class, it counts as having had this many tracks of each kind."""
_MEMORY = 100.0


def log_odds(state: MapState, labels: Ints, shifts: Floats, covariances: Floats, seconds: Floats) -> Floats:
    """Return the log odds that objects move, given their shifts over these times and the noise of those shifts."""
    walked = covariances + (_SPEED * seconds[:, None, None]) ** 2 * _LEVEL
    spreads = np.concatenate([walked[None], _SCALES[:, None, None, None] ** 2 * covariances + 1e-12 * EYE])
    fits = -(mahalanobis(shifts[None].repeat(len(spreads), 0), spreads) + np.linalg.slogdet(spreads)[1]) / 2.0
    moved, stood = np.array([state.motions.get(label, (0.0, 0.0)) for label in labels.tolist()]).T
    still = np.logaddexp.reduce(fits[1:] + np.log(_SHARES)[:, None], axis=0)
    return fits[0] - still + np.log((moved + _MOVING) / (stood + _STANDING))


def note_motion(state: MapState, label: int, odds: float) -> None:
    """Count a track with these log odds of having moved towards its class. The older ones fade."""
    moved, stood = np.array(state.motions.get(label, (0.0, 0.0))) * (1.0 - 1.0 / _MEMORY)
    state.motions[label] = float(moved + expit(odds)), float(stood + expit(-odds))
