"""Every value that describes the robot: as given, as in force and as measured."""

from ..config import Config
from ..model.bias import MOUNT_TERMS
from ..model.state import MapState
from ..model.tuning import Name
from ..views import Learnt
from .values import ODOMETRY, value_of


def describe_robot(state: MapState, given: Config, in_force: Config) -> tuple[Learnt, ...]:
    """Those of the whole robot, then each sensor's, then each class's."""
    tuning = state.tuning
    whole = ("planar", "minimum_travel_distance", *ODOMETRY, "max_range", "position_sigma")
    values: dict[Name, float] = {(kind, ""): value_of(in_force, (kind, "")) for kind in whole}
    for sensor, mount in state.bias.mounts.items():
        kinds = ("pixel_sigma",) if ("focal_length", sensor) in tuning.sensors else ("range_sigma", "bearing_sigma")
        values |= {(kind, sensor): value_of(in_force, (kind, sensor)) for kind in kinds}
        values |= {(term, sensor): value for term, value in zip(MOUNT_TERMS, mount.tolist(), strict=True)}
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
