"""Evidence that the robot was moved between two scans: the objects that it tracked vanish, and others appear."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays.geometry import inverse, lengths, transform
from ..model.run import OpenRun
from ..objects.scene import Scene
from ..records import Floats, Ints

_SAME_VIEW = 0.25
"""An object is still in view if the robot's motion has shifted it by less than this share of its distance."""
_BIRTHS, _WATCHED, _ESTABLISHED = 3, 12, 3
"""In scans: within how many the new objects appear, for how many the old ones may return, and what makes an object."""
_MAX_CUTS = 32


@dataclass(frozen=True)
class Moment:
    """A place in the order of the measurements."""

    stamp_ns: int
    keyframes_made: int
    scans_made: int
    travel: float


@dataclass
class Cut:
    """The hypothesis that the robot was moved at a moment."""

    moment: Moment
    vanished: dict[int, float]
    """The serial numbers of the tracks that have not been seen since. One that was missed just before weighs half."""
    weight: float
    """The log odds against a track ending, or beginning, at one given scan by chance."""
    returned: int = 0
    awaited: dict[int, float] = field(default_factory=dict)
    appeared: float = 0.0
    scans: int = 0

    @property
    def fit(self) -> float:
        """How well this moment, of all, explains the tracks' ends and beginnings."""
        return self.weight * (sum(self.vanished.values()) + self.appeared - 2.0 * self.returned)

    @property
    def evidence(self) -> float:
        """The log likelihood ratio of a move. Something may hide all objects or reveal them, so it takes both."""
        fewer, more = sorted([sum(self.vanished.values()), self.appeared])
        return self.weight * (fewer + min(more, 2.0 * fewer) - 2.0 * self.returned)


@dataclass
class _View:
    """A sensor's last scan that held detections, and the objects that it and the one before showed."""

    stamp_ns: int
    odom_from_base: Floats
    points: dict[int, Floats]
    earlier: dict[int, Floats]
    after: tuple[Moment, Floats] | None = None
    """When and where the sensor's next scan was made, be it empty."""


class Continuity:
    """Keeps the moments at which few of a sensor's tracks went on."""

    def __init__(self, scene: Scene, run: OpenRun) -> None:
        self._scene, self._run = scene, run
        self.cuts: list[Cut] = []
        self._views: dict[str, _View] = {}
        self._young: dict[str, list[tuple[Cut, _View]]] = {}

    def follow(self, sensor: str, now: Moment, odom_from_base: Floats, serials: Ints) -> None:
        """Take in which tracks a scan has continued or begun. `now` is the moment just before it."""
        if (view := self._views.get(sensor)) and view.after is None:
            between = Moment((view.stamp_ns + now.stamp_ns) // 2, now.keyframes_made, now.scans_made, now.travel)
            view.after = between, odom_from_base
        if not (seen := set(serials.tolist()) - {-1}):
            return
        table = self._run.tracks
        rows = dict(zip(table["serial"].tolist(), range(len(table)), strict=True))
        means, counts = table["mean"].copy(), table["detections"].tolist()
        young = self._young.setdefault(sensor, [])
        if view and view.after and 3 * len(seen & (held := view.earlier | view.points).keys()) <= len(held):
            moment, pose = view.after
            near = [one for one, point in held.items() if _is_same_view(point, view.odom_from_base, pose)]
            young.append((Cut(moment, {one: 1.0 if one in view.points else 0.5 for one in near}, self._weight()), view))
            self.cuts.append(young[-1][0])
            if len(self.cuts) > _MAX_CUTS:
                self.cuts.remove(min(self.cuts[:-_WATCHED], key=lambda cut: cut.fit))
        for cut, before in young:
            cut.returned += sum(cut.vanished.pop(one, 0.0) > 0.0 for one in seen)
            for one in seen:
                if counts[rows[one]] == 1 and cut.scans < _BIRTHS:
                    popped_up = _is_same_view(means[rows[one]], before.odom_from_base, odom_from_base)
                    cut.awaited[one] = popped_up * 0.5**cut.scans
                elif counts[rows[one]] >= _ESTABLISHED:
                    cut.appeared += cut.awaited.pop(one, 0.0)
            cut.scans += 1
        young[:] = [(cut, before) for cut, before in young if cut.scans < _WATCHED]
        points = {one: means[rows[one]] for one in seen if counts[rows[one]] >= _ESTABLISHED}
        self._views[sensor] = _View(now.stamp_ns, odom_from_base, points, view.points if view else {})

    def _weight(self) -> float:
        lifetimes = self._scene.state.tracks["detections"][-100:]
        return float(np.log(np.clip(np.median(lifetimes) if len(lifetimes) else 0.0, 2.0, 30.0)))

    def best(self) -> Cut | None:
        """Return the likeliest moment of a move, of those that nothing has ruled out."""
        return max((cut for cut in self.cuts if cut.fit > 0.0), key=lambda cut: (cut.evidence, cut.fit), default=None)


def _is_same_view(point: Floats, one: Floats, other: Floats) -> bool:
    before, after = transform(inverse(one), point), transform(inverse(other), point)
    return bool(lengths(after - before) < _SAME_VIEW * lengths(before))
