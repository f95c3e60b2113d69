"""The values that are learnt, each as one number, and where they stand among the parameters."""

from collections.abc import Mapping
from glob import escape
from operator import attrgetter

import numpy as np

from ..config import SENSOR_VALUES, Config, find_parameter
from ..model.calibration import ODOMETRY_SIGMAS, Name, Tuning
from ..model.state import MapState
from ..records import Floats

_BY_CLASS = {"position_sigma": "detections.class_position_sigmas", "near_face": "detections.class_near_faces"}


def parameter_of(name: Name) -> str:
    """Return the name of the parameter that holds a value."""
    kind, of = name
    if of:
        return _BY_CLASS.get(kind, "detections.sensor_values")
    return kind if hasattr(Config, kind) else f"{'odometry' if kind in ODOMETRY_SIGMAS else 'detections'}.{kind}"


def value_of(config: Config, name: Name) -> float:
    """Return the value that these parameters give to a name."""
    (kind, of), detections = name, config.detections
    if kind in SENSOR_VALUES:
        return detections.of_sensor(of, kind)
    if kind == "position_sigma":
        return detections.sigma_by_class().get(of, detections.position_sigma)
    if kind == "near_face":
        return detections.near_face_by_class().get(of, 0.0)
    return float(attrgetter(parameter_of(name))(config))


def view_sigmas(state: MapState, config: Config) -> Floats:
    """Return the position_sigma of each track's class."""
    by_class, usual = config.detections.sigma_by_class(), config.detections.position_sigma
    return np.array([by_class.get(label, usual) for label in state.labels])[state.tracks["label"]]


def entry_of(name: Name, value: float) -> str:
    """Format a sensor's or a class's value as an entry of its parameter's list."""
    kind, of = name
    return f"{of}:{value + 0.0:.3g}" if kind in _BY_CLASS else f"{escape(of)}:{kind}:{value + 0.0:.3g}"


def within_limits(name: Name, value: float) -> float:
    """Return the nearest value of three digits that the parameter can hold."""
    low, high = SENSOR_VALUES.get(name[0]) or find_parameter(parameter_of(name)).limits or (0.0, 100.0)
    return float(f"{min(max(value, low), high):.3g}")


def with_values(config: Config, values: Mapping[Name, float]) -> Config:
    """Return the parameters with these values. A sensor's or a class's is appended to its list, and so overrides."""
    given = config.values()
    for name, value in values.items():
        parameter = parameter_of(name)
        if name[1]:
            given[parameter] = (*given[parameter], entry_of(name, value))
        else:
            given[parameter] = type(given[parameter])(value)
    return config.updated(given) if values else config


def tuned(config: Config, tuning: Tuning) -> Config:
    """Return the parameters in force: those given, with the learnt changes that still apply."""
    return with_values(
        config,
        {
            name: value
            for name, (given, value) in tuning.changes.items()
            if value_of(config, name) == given and not config.learning.holds(name[0])
        },
    )
