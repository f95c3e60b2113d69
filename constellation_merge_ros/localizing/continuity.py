"""Evidence that the robot was moved between two scans: the objects that it tracked vanish, and others appear."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays.geometry import inverse, lengths, transform
from ..model.run import OpenRun
from ..model.state import MapState
from ..objects.scene import Scene
from ..records import Floats, Ints
from ..sensors.base import Detections

_SAME_VIEW = 0.25
"""An object is still in view if the robot's motion has shifted it by less than this share of its distance."""
_BIRTHS, _WATCHED, _ESTABLISHED = 3, 12, 3
"""In scans: within how many the new objects appear, for how many the old ones may return, and what makes an object."""
_JOLT, _SAME_SCALE = np.array([0.25, 0.25, 0.5]), 0.1
"""A jolt or a ramp may shift a line of sight by so much along each axis, but its range or size only by this share."""
_MAX_CUTS = 32


@dataclass(frozen=True)
class Moment:
    """A place in the order of the measurements."""

    stamp_ns: int
    keyframes_made: int
    scans_made: int
    travel: float

    @classmethod
    def of(cls, state: MapState, stamp_ns: int) -> "Moment":
        """Return the moment after all that the state holds."""
        return cls(stamp_ns, state.keyframes_made, state.scans_made, float(state.keyframes["travel"][-1]))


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
        return self.weight * (fewer + min(more, 3.0 * fewer) - 2.0 * self.returned)


class _Sighting(NamedTuple):
    """An open track, as one scan saw it."""

    point: Floats
    label: int
    scale: float
    """The log of its range, or of its box's size."""


@dataclass
class _View:
    """A sensor's last scan that held detections, and the objects that it and the one before showed."""

    stamp_ns: int
    odom_from_base: Floats
    tracks: dict[int, _Sighting]
    earlier: dict[int, _Sighting]
    after: tuple[Moment, Floats] | None = None
    """When and where the sensor's next scan was made, be it empty."""


class TrackEnds:
    """Keeps the moments at which few of a sensor's tracks went on."""

    def __init__(self, scene: Scene, run: OpenRun) -> None:
        self._scene, self._run = scene, run
        self.cuts: list[Cut] = []
        self._views: dict[str, _View] = {}
        self._young: dict[str, list[tuple[Cut, _View]]] = {}

    def follow(self, sensor: str, now: Moment, odom_from_base: Floats, seen: Detections | None, serials: Ints) -> None:
        """Take in which tracks a scan has continued or begun. `now` is the moment just before it."""
        if (view := self._views.get(sensor)) and view.after is None:
            view.after = replace(now, stamp_ns=(view.stamp_ns + now.stamp_ns) // 2), odom_from_base
        if seen is None or not (tracked := serials >= 0).any():
            return
        table, numbers = self._run.tracks, serials[tracked].tolist()
        rows = table["serial"].searchsorted(numbers)
        scales = np.log((seen.ranges if seen.model.measures_range else lengths(seen.raw.sizes))[tracked] + 1e-9)
        sightings = map(_Sighting, table["mean"][rows], table["label"][rows].tolist(), scales.tolist())
        tracks = dict(zip(numbers, sightings, strict=True))
        counts = dict(zip(numbers, table["detections"][rows].tolist(), strict=True))
        young = self._young.setdefault(sensor, [])
        if view and 3 * len(tracks.keys() & (held := view.earlier | view.tracks)) <= len(held):
            young.append((self._new_cut(view), view))
        for cut, before in young:
            cut.returned += sum(cut.vanished.pop(one, 0.0) > 0.0 for one in tracks)
            for one, count in counts.items():
                if count == 1 and cut.scans < _BIRTHS:
                    cut.awaited[one] = _has_popped_up(tracks[one], cut, before, odom_from_base) * 0.5**cut.scans
                elif count >= _ESTABLISHED:
                    cut.appeared += cut.awaited.pop(one, 0.0)
            cut.scans += 1
        young[:] = [(cut, before) for cut, before in young if cut.scans < _WATCHED]
        established = {one: sighting for one, sighting in tracks.items() if counts[one] >= _ESTABLISHED}
        self._views[sensor] = _View(now.stamp_ns, odom_from_base, established, view.tracks if view else {})

    def _new_cut(self, view: _View) -> Cut:
        assert view.after is not None
        (moment, pose), held = view.after, view.earlier | view.tracks
        near = [one for one in held if _is_same_view(held[one].point, view.odom_from_base, pose)]
        if len(self.cuts) >= _MAX_CUTS:
            self.cuts.remove(min(self.cuts[:-_WATCHED], key=lambda cut: cut.fit))
        self.cuts.append(Cut(moment, {one: 1.0 if one in view.tracks else 0.5 for one in near}, self._weight()))
        return self.cuts[-1]

    def _weight(self) -> float:
        lifetimes = self._scene.state.tracks["detections"][-100:]
        return float(np.log(np.clip(np.median(lifetimes) if len(lifetimes) else 0.0, 2.0, 30.0)))

    def best(self) -> Cut | None:
        """Return the likeliest moment of a move, of those that nothing has ruled out."""
        return max((cut for cut in self.cuts if cut.fit > 0.0), key=lambda cut: (cut.evidence, cut.fit), default=None)


def _has_popped_up(new: _Sighting, cut: Cut, before: _View, odom_from_base: Floats) -> bool:
    """Say whether a new track should have been seen before. If a vanished one explains it, that has not vanished."""
    held, origin = before.earlier | before.tracks, odom_from_base[:3, 3]
    for one in cut.vanished:
        rays = np.array([new.point, held[one].point]) - origin
        near = lengths(np.subtract(*rays / lengths(rays)[:, None].clip(min=1e-9)) / _JOLT) < 1.0
        if near and new.label == held[one].label and abs(new.scale - held[one].scale) < _SAME_SCALE:
            del cut.vanished[one]
            return False
    return _is_same_view(new.point, before.odom_from_base, odom_from_base)


def _is_same_view(point: Floats, one: Floats, other: Floats) -> bool:
    before, after = transform(inverse(one), point), transform(inverse(other), point)
    return bool(lengths(after - before) < _SAME_VIEW * lengths(before))
