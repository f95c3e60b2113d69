"""Whether a detector's `id` follows objects. Many fill it with the class, the index or a fresh number."""

from collections import Counter

import numpy as np
from scipy.spatial.distance import cdist

from ...records import Floats
from .limits import MAX_LABEL_LENGTH

_UNTRACKED = ("", "-1")
_ENOUGH_AGREEMENT = 10.0
_MEMORY = 0.99


class TrackingIds:
    """Believes one sensor's ids once they have stayed with objects that are plainly the same."""

    def __init__(self) -> None:
        self._previous: tuple[list[str], Floats] | None = None
        self._agreed = self._disagreed = 0.0
        self._departed = False
        """Some message had ids that are neither its classes nor its indices."""

    def note_message(self, ids: list[str], class_ids: list[str]) -> None:
        """See the ids and classes of a whole message, dropped detections included."""
        if self._departed:
            return
        tracked = [(name, class_id) for name, class_id in zip(ids, class_ids, strict=True) if name not in _UNTRACKED]
        indices = [[str(first + k) for k in range(len(ids))] for first in (0, 1)]
        self._departed = ids not in indices and any(name != class_id for name, class_id in tracked)

    def believed(self, ids: list[str], places: Floats) -> tuple[str, ...] | None:
        """The ids, if they can be trusted. `places` are positions, or rays, on the odometry's axes."""
        counts = Counter(ids)
        repeated = sum(number for name, number in counts.items() if number > 1 and name not in _UNTRACKED)
        ids = ["" if name in _UNTRACKED or counts[name] > 1 or len(name) > MAX_LABEL_LENGTH else name for name in ids]
        agreed, disagreed = self._compare(ids, places)
        self._agreed = _MEMORY * self._agreed + agreed
        self._disagreed = _MEMORY * self._disagreed + disagreed + repeated
        self._previous = ids, places
        trusted = self._departed and self._agreed >= _ENOUGH_AGREEMENT + 10.0 * self._disagreed
        return tuple(ids) if trusted else None

    def _compare(self, ids: list[str], places: Floats) -> tuple[int, int]:
        """Of the mutual nearest neighbours in this message and the last, how many kept their id and how many not."""
        if self._previous is None or not ids or not self._previous[0]:
            return 0, 0
        earlier_ids, earlier_places = self._previous
        distances = cdist(places, earlier_places)
        nearest = distances.argmin(axis=1)
        mutual = np.flatnonzero(distances.argmin(axis=0)[nearest] == np.arange(len(ids)))
        kept = [ids[k] == earlier_ids[nearest[k]] for k in mutual if ids[k] and earlier_ids[nearest[k]]]
        return sum(kept), len(kept) - sum(kept)
