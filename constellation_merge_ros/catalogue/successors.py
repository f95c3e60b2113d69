"""Which landmark takes the place of a named or numbered object that has been moved."""

import numpy as np

from ..arrays.geometry import lengths
from ..model.edits import Edit
from ..objects.existence import still_there
from ..objects.presence import VISIT
from ..records import Flags
from .applying import standing_at
from .listing import Listing

_PUSH = 0.1
"""A usual push moves an object by this share of the sensor's range. Longer ones are rare, with a heavy tail."""
_SIZE_RATIO = 1.5
_ODDS, _REPLACED = 10.0, 0.1
"""The odds that a successor needs, and the least share of a class that is taken to be new on each visit."""


def found_at_its_place(listing: Listing, edit: Edit, row: int, free: Flags, reach: float) -> int | None:
    """Return the one `free` landmark that stands where an edit has an object that nothing has detected there."""
    standing = standing_at(listing, edit, reach)
    if listing.landmarks.detections[row] and (standing[row] or not edit.placed):
        return None
    rows = np.flatnonzero(standing & free)
    return int(rows[0]) if len(rows) == 1 else None


def moved_to(listing: Listing, row: int, free: Flags, reach: float) -> int | None:
    """Return the `free` landmark that a gone one has become, where no other is nearly as likely to be.

    It is of the same class and size, and has appeared since the other was last seen. Any such landmark may also be a
    new object, or another that has gone. So the only object of its class is followed anywhere, and others only nearby.
    """
    table, first, last = listing.landmarks, *listing.spans.T
    alike = np.array([label == table.labels[row] for label in table.labels]) & (table.detections > 0)
    sizes = lengths(table.sizes)
    alike &= (sizes <= _SIZE_RATIO * sizes[row]) & (sizes[row] <= _SIZE_RATIO * sizes) | (sizes * sizes[row] == 0.0)
    new = np.flatnonzero(alike & free & (first > last[row]))
    if not len(new):
        return None
    rivals = np.flatnonzero(alike & listing.gone & (listing.uids >= 0))
    area = np.prod(np.ptp(table.positions[:, :2], axis=0) + reach)
    others = len(new) - 1 + _REPLACED * (np.count_nonzero(alike & ~listing.gone) - len(new))
    chance = 0.0 if table.labels[row] in listing.unique else others / area
    if chance and table.existence[row] < still_there(1.5 * VISIT):
        return None  # An object that was pushed would have been found on the first visit that missed it.
    pushes = lengths(table.positions[rivals, None] - table.positions[new]) / (_PUSH * reach)
    densities = (1.0 + pushes**2) ** -1.5 / (2.0 * np.pi * (_PUSH * reach) ** 2) * (first[new] > last[rivals, None])
    own = densities[rivals == row][0]
    best = int(own.argmax())
    against = chance + own.sum() + densities[:, best].sum() - 2.0 * own[best]
    return int(new[best]) if own[best] >= _ODDS * against else None
