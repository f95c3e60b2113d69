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
        self._since, links = {}, {}
        for one in view.hypotheses:
            key = one.id, one.status
            self._since[key] = one.stamp_ns if known is None else known.get(key, now_ns)
            left_s = FADE_S - abs(now_ns - self._since[key]) * 1e-9
            if one.status in _OPEN:
                links[one.id] = Link(one.status, _present_ends(one, view.landmarks))
            elif left_s > 0.01:  # to RViz, a lifetime of almost nothing means for ever
                opacity = math.ceil(_FADE_STEPS * left_s / FADE_S) / _FADE_STEPS
                links[one.id] = Link(one.status, _present_ends(one, view.landmarks), opacity, left_s)
        return links


def _present_ends(hypothesis: Hypothesis, landmarks: Landmarks) -> Floats:
    """A merged pair is one landmark now, so its line leads from there to where the duplicate stood beside it."""
    ends, mapped = hypothesis.ends.copy(), np.isin(hypothesis.pairs, landmarks.ids)
    ends[mapped] = landmarks.positions[np.searchsorted(landmarks.ids, hypothesis.pairs[mapped])]
    for index in zip(*np.nonzero(~mapped), strict=True):
        for number, merged in landmarks.merged_ids.items():
            if hypothesis.pairs[index] in merged:
                ends[index] = landmarks.positions[np.searchsorted(landmarks.ids, number)]
    if hypothesis.status is Status.ACCEPTED:
        ends[:, 0] = ends[:, 1] + hypothesis.ends[:, 0] - hypothesis.ends[:, 1]
    return ends
