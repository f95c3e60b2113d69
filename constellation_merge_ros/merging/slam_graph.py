"""What merging needs to know of a map. Any back end that fills a `SlamGraph` can use this package."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..records import Flags, Floats, Ints


@dataclass(frozen=True)
class Observations:
    """n observations in their keyframes' frames."""

    keyframes: Ints
    landmarks: Ints
    origins: Floats
    arms: Floats
    """(n, 3) from the sensor to the object's centre."""
    covariances: Floats
    weights: Callable[[Floats], Floats]
    """The robust weight of each, given the lengths of their residuals in sigmas."""


class Backend(Protocol):
    """The questions that arrays cannot answer cheaply."""

    def observations(self, track: int) -> tuple[Ints, Floats]:
        """The keyframes that saw a track, and the (n, 3, 3) sensor covariance of each sighting in its frame."""

    def observations_from(self, keyframes: Ints) -> Observations:
        """Every observation that was made at these sorted keyframes."""

    def distinct_from(self, landmark: int) -> set[int]:
        """Landmarks that are other objects: those seen together with this one, and those ruled out."""

    def class_agreement(self, newer: Ints, older: Ints) -> Floats:
        """For pairs of landmarks, the log chance that the older would be classed as the newer was; 0 at best."""

    def spacing(self, labels: Ints) -> Floats:
        """For each of these classes, the usual distance between an object and the nearest other of its kind.

        The class -1 stands for any.
        """

    def times_in_view(self, points: Floats, keyframes: Ints) -> Ints:
        """For each point in the map frame, how many of the keyframes had it in plain view."""


@dataclass(frozen=True)
class SlamGraph:
    """k keyframes and t tracks. A landmark has the number of its oldest track, and that row holds its position."""

    poses: Floats
    """(k, 4, 4) map_from_base."""
    travel: Floats
    """(k,) rising, m. It leaps between runs, so that no stretch spans two."""
    runs: Ints
    steps: Floats
    """(k, 4, 4) the motion from the keyframe before, by the corrected odometry."""
    step_seconds: Floats
    """(k,) the time that the robot spent moving in it."""
    step_variances: Floats
    """(k, 2) of the translation and rotation from the keyframe before; infinite where no odometry joins them."""
    bias_covariance: Floats
    biased_from: int
    """What is still unknown of the odometry's bias, and the keyframe from which on that bias holds."""
    components: Ints
    """(k,) which connected component of the map each keyframe is in. Components have unrelated frames."""
    links: Ints
    """(n, 2) keyframes known to be near each other for a reason other than odometry or a merge."""
    link_variances: Floats
    """(n, 2) of the translation and rotation between those."""
    refusals: Ints
    """(n, 2) tracks that are not to be merged: their hypothesis was rejected or undone."""
    keys: Ints
    """(t,) rising: the back end's own number for each track, which is the same in every graph of one map."""
    landmark_of: Ints
    """(t,) the landmark of each track, or -1 where the track has left the map."""
    labels: Ints
    unique: Flags
    """(t,) the class names one object."""
    gone: Flags
    staying: Floats
    """(t,) the landmark's object has gone; and the chance that one of its class is still there on the next visit."""
    positions: Floats
    view_variances: Floats
    """(t,) how far the apparent centre moves with the viewpoint, m^2."""
    first: Ints
    last: Ints
    nearest: Ints
    """(t,) the first and last keyframes that saw each track, and the one that saw it from closest."""
    sightings: Ints
    """(t,) how many observations each track has."""
    detections: Ints
    confirmed: Flags
    """(t,) the track has shown that it is of an object. Any other is tentative, and counts only once it is merged."""
    open: Flags
    """(t,) the track is still being followed."""
    clutter: float
    """How many tracks have ended unconfirmed, for each that was confirmed."""
    hint: tuple[float, float] | None
    """Sigmas of position and rotation, where an operator has laid the newest component onto the first."""
    frozen: int
    """Landmarks numbered below this are never merged with each other."""
    max_range: float
    planar: bool
    backend: Backend

    def is_landmark(self) -> Flags:
        """(t,) which rows are landmarks."""
        return self.confirmed & (self.landmark_of == np.arange(len(self.landmark_of)))
