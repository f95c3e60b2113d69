"""Every value that describes the robot: as given, as in force and as measured."""

from ..config import Config
from ..model.calibration import MOUNT_TERMS, ODOMETRY_SIGMAS, Name
from ..model.state import MapState
from ..sensors.models import MODELS
from ..views import Learnt
from .values import value_of


def describe_robot(state: MapState, given: Config, in_force: Config) -> tuple[Learnt, ...]:
    """Return the values of the whole robot, then each sensor's, then each class's."""
    tuning = state.tuning
    whole = ("planar", "minimum_travel_distance", *ODOMETRY_SIGMAS, "max_range", "position_sigma")
    values: dict[Name, float] = {(kind, ""): value_of(in_force, (kind, "")) for kind in whole}
    for name, sensor in state.bias.sensors.items():
        values |= {(kind, name): value_of(in_force, (kind, name)) for kind in MODELS[sensor.model].sigmas}
        mount = state.bias.mount_of(name).tolist()
        values |= {(term, name): value for term, value in zip(MOUNT_TERMS, mount, strict=True)}
    listed = {label for kind, label in tuning.measured if kind == "position_sigma" and label}
    for label in sorted(listed | set(in_force.detections.sigma_by_class())):
        values["position_sigma", label] = value_of(in_force, ("position_sigma", label))
    faces = {
        label: 0.0 for kind, label in tuning.measured if kind == "near_face"
    } | given.detections.near_face_by_class()
    faces |= {state.labels[label]: face for label, face in state.near_faces.items()}
    values |= {("near_face", label): faces[label] for label in sorted(faces) if label}
    return tuple(
        Learnt(*name, value_of(given, name), value, tuning.measured.get(name), given.learning.holds(name[0]))
        for name, value in values.items()
    )
