"""Which hypotheses are drawn, where, and how faintly."""

import math
from typing import NamedTuple

import numpy as np

from ..records import Floats
from ..views import Hypothesis, Landmarks, MapView, Status

FADE_S = 15.0
_FADE_STEPS = 5
_OPEN = (Status.WAITING, Status.PROPOSED)


class Link(NamedTuple):
    """The lines of one hypothesis."""

    status: Status
    ends: Floats
    """(m, 2, 3) in the map frame."""
    opacity: float = 1.0
    seconds_left: float = 0.0
    """0 while the hypothesis is open."""


class Links:
    """Links follow their landmarks, and fade once they are decided."""

    def __init__(self) -> None:
        self._since: dict[tuple[int, Status], int] | None = None

    def of(self, view: MapView) -> dict[int, Link]:
        """By the hypothesis's id. Its stamp is that of its finding, so the time of a decision is noted here."""
        now_ns, known = view.progress.stamp_ns, self._since
        positions, rows = view.landmarks.positions, _rows_by_id(view.landmarks)
        self._since, links = {}, {}
        for one in view.hypotheses:
            key = one.id, one.status
            self._since[key] = one.stamp_ns if known is None else known.get(key, now_ns)
            left_s = FADE_S - abs(now_ns - self._since[key]) * 1e-9
            if one.status in _OPEN:
                links[one.id] = Link(one.status, _present_ends(one, positions, rows))
            elif left_s > 0.01:  # to RViz, a lifetime of almost nothing means for ever
                opacity = math.ceil(_FADE_STEPS * left_s / FADE_S) / _FADE_STEPS
                links[one.id] = Link(one.status, _present_ends(one, positions, rows), opacity, left_s)
        return links


def _rows_by_id(landmarks: Landmarks) -> dict[int, int]:
    """Ids that were merged away lead to their landmark's row too."""
    rows = {number: row for row, number in enumerate(landmarks.ids.tolist())}
    return rows | {old: rows[number] for number, merged in landmarks.merged_ids.items() for old in merged}


def _present_ends(hypothesis: Hypothesis, positions: Floats, rows: dict[int, int]) -> Floats:
    """A merged pair is one landmark now, so its line leads from there to where the duplicate stood beside it."""
    ends = hypothesis.ends.copy()
    for index, number in np.ndenumerate(hypothesis.pairs):
        if (row := rows.get(int(number))) is not None:
            ends[index] = positions[row]
    if hypothesis.status is Status.ACCEPTED:
        ends[:, 0] = ends[:, 1] + hypothesis.ends[:, 0] - hypothesis.ends[:, 1]
    return ends
