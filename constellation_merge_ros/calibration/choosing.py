"""Decides which of the given values the drive contradicts, and what takes their place.

A track shows only the errors that change within seconds. Slower ones can be several times as large, and a user who
states sigmas may know of them. So stated sigmas keep their proportions, while the defaults give way one by one.
"""

from collections.abc import Mapping

import numpy as np

from ..config import Config
from ..model.calibration import ODOMETRY_SIGMAS, Name
from .measuring import Interval
from .values import value_of, with_values, within_limits

_MARGIN = 1.3
"""A sigma is set this many times what was measured. A change of less than this factor is not made."""
_SLOW = 3.0
"""Stated sigmas may be this many times what was measured, taken together; and twice that, each alone."""
_SHAPE = 0.005
"""Where position_sigma is not stated, it starts as this share of the reach: large things are seen from afar."""
_SIGMAS = (*ODOMETRY_SIGMAS, "range_sigma", "bearing_sigma", "pixel_sigma", "position_sigma")


def slowness(in_force: Config, found: Mapping[Name, Interval], revisits: float) -> float:
    """Return the noise on revisits as a multiple of that measured. `revisits` is its multiple of that in force."""
    sigmas = {name: value for name in found if name[0] in _SIGMAS and (value := value_of(in_force, name))}
    return max(revisits / max(float(np.mean(_common_factor(found, sigmas))), 1e-3), 1.0)


def choose(
    given: Config, in_force: Config, found: Mapping[Name, Interval], slow: float, may_lower: bool
) -> dict[Name, float]:
    """Return the values that are to differ from those given. `slow` is from `slowness`, or 0 before any revisit."""
    found = {name: interval for name, interval in found.items() if not given.learning.holds(name[0])}
    values = {name: _extent(name, given, in_force, found[name]) for name in found if name[0] not in _SIGMAS}
    sigmas = {name: interval for name, interval in found.items() if name[0] in _SIGMAS}
    if _states_sigmas(given):
        scaled = _scaled(given, in_force, sigmas | _with_depth(given, found), slow)
        values |= {name: value if may_lower else max(value, value_of(given, name)) for name, value in scaled.items()}
    else:
        slow = max(slow, 1.0)
        sigmas = {name: tuple((slow * np.array(ends)).tolist()) for name, ends in sigmas.items()}
        values |= _measured(in_force, sigmas, slow * value_of(with_values(given, values), ("max_range", "")))
    changes: dict[Name, float] = {}
    for name, value in values.items():
        # A class that is not listed follows position_sigma as it will be.
        if not np.isclose(value, value_of(with_values(given, changes) if name[1] else given, name), rtol=0.01, atol=0):
            changes[name] = within_limits(name, value)
    return changes


def _states_sigmas(config: Config) -> bool:
    return any(value_of(config, (kind, "")) != value_of(Config(), (kind, "")) for kind in _SIGMAS) or any(
        "_sigma:" in entry for entry in config.detections.sensor_values
    )


def _with_depth(given: Config, found: Mapping[Name, Interval]) -> dict[Name, Interval]:
    """Raise the top of each range_sigma's interval. Where no depth_sigma is stated, it stands for that noise too."""
    middle, widened = found.get(("max_range", ""), (given.detections.max_range,))[0] / 2.0, {}
    for (kind, sensor), (likeliest, low, high) in found.items():
        depth = "depth_sigma", sensor
        if kind == "range_sigma" and depth in found and not value_of(given, depth):
            widened[kind, sensor] = likeliest, low, float(np.hypot(high, found[depth][1] * middle**2))
    return widened


def _extent(name: Name, given: Config, in_force: Config, interval: Interval) -> float:
    """Choose `planar`, `depth_sigma`, `max_range` or the keyframes' spacing. A given value stays till contradicted."""
    stated, (likeliest, low, high) = value_of(given, name), interval
    if name[0] == "planar":
        return max(stated, high)
    if name[0] == "depth_sigma":  # It is only ever raised, and only where it outweighs the rest within the reach.
        now, rest = value_of(in_force, name), value_of(in_force, ("range_sigma", name[1]))
        return _MARGIN * likeliest if low > max(now, rest / in_force.detections.max_range**2) else now
    leeway = _MARGIN if name[0] == "max_range" else _MARGIN**2
    lowest = low if name[0] == "max_range" else low / leeway
    trust = _SLOW if _states_sigmas(given) or stated != value_of(Config(), name) else 1.0
    if lowest / trust <= stated <= trust * leeway * high:
        return stated
    now = value_of(in_force, name)
    return now if lowest <= now <= leeway * high else high


def _scaled(given: Config, in_force: Config, found: Mapping[Name, Interval], slow: float) -> dict[Name, float]:
    """Scale all the stated sigmas by one factor, and correct singly any that is grossly wrong even then."""
    found = dict(found)
    if ("position_sigma", "") in found:
        found = {("position_sigma", label): (0.0, 0.0, np.inf) for label in given.detections.sigma_by_class()} | found
    stated = {name: value for name in found if (value := value_of(given, name))}
    if not stated:
        return {}
    now = float(np.median([value_of(in_force, name) / value for name, value in stated.items()]))
    # Among many intervals one is wrong now and then, so it takes two to raise the user's sigmas.
    spare = int(now == 1.0 and len(stated) > 3)
    low, high = (max(slow, 1.0) * end for end in _common_factor(found, stated, spare))
    below, above = (1.2, _SLOW) if now == 1.0 else (1.0, _MARGIN)
    fits = low / below <= now <= above * high * (_MARGIN if slow > 1.0 else 1.0)
    factor = now if fits else _MARGIN * (low if now < low else (low + high) / 2.0)
    factor = factor if slow else max(factor, 1.0 / _SLOW)
    values = {}
    for name, value in stated.items():
        likeliest, low, high = found[name]
        # The tracker's gate cuts off a sensor's larger errors, so those never seem much larger than stated.
        least = low / (1.5 if name[1] and name[0] != "position_sigma" else 2.0 * _SLOW)
        most = high * slow if slow else np.inf
        kept = value_of(in_force, name) if factor == now else factor * value
        scaled = kept if np.isclose(kept, factor * value, rtol=0.03) else factor * value
        fitting = (one for one in (scaled, kept) if least <= one <= 2.0 * _SLOW * most)
        values[name] = next(fitting, _MARGIN * likeliest if kept < least else _SLOW * most)
    return dict(sorted(values.items(), key=lambda item: bool(item[0][1])))


def _common_factor(found: Mapping[Name, Interval], values: Mapping[Name, float], spare: int = 0) -> tuple[float, float]:
    """Return the range of factors that bring these values nearest to their intervals: the median of the ends."""
    ends = sorted(end / value for name, value in values.items() for end in found[name][1:])
    return ends[len(values) - 1 - spare], ends[len(values)]


def _measured(in_force: Config, found: Mapping[Name, Interval], reach: float) -> dict[Name, float]:
    """Choose each sigma from its own measurement, for a user who has stated none."""
    values: dict[Name, float] = {}
    # In boxes the viewpoint's error passes for depth, so there it cannot be told and the default stays.
    boxes = any(kind == "pixel_sigma" for kind, _ in found)
    shape = max(_SHAPE * reach, Config().detections.position_sigma * boxes)
    for name, (likeliest, low, high) in found.items():
        now = value_of(in_force, name)
        if name[0] == "position_sigma":
            # What all classes share may be the sensor's distortion, which cancels between visits. So it raises nothing.
            usual = values.get(("position_sigma", ""), shape)
            own = name[1] in in_force.detections.sigma_by_class()
            stands_out = low > max(usual, found["position_sigma", ""][2])
            values[name] = likeliest if stands_out else min(now if own else usual, _MARGIN * high)
            if name[1] and not own and values[name] == usual:
                continue
        else:
            values[name] = _MARGIN * likeliest if low else min(max(now, likeliest), _MARGIN * high)
        if now / _MARGIN < values[name] < now * _MARGIN:
            values[name] = now
    return values
