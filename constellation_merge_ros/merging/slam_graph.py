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
        """Return the keyframes that saw a track, and each observation's (n, 3, 3) covariance in its keyframe."""

    def observations_from(self, keyframes: Ints) -> Observations:
        """Return every observation that was made at these sorted keyframes."""

    def distinct_from(self, landmark: int) -> set[int]:
        """Return the landmarks known to be other objects: those seen together with this one, and those ruled out."""

    def class_agreement(self, newer: Ints, older: Ints) -> Floats:
        """Return, for pairs of landmarks, the log chance that the older is classed as the newer was; 0 at best."""

    def size_costs(self, newer: Ints, older: Ints) -> Floats:
        """Return the (n, m) chi-squares, of one degree, of the differences in size between two sets of tracks."""

    def spacing(self, labels: Ints) -> Floats:
        """Return, for each of these classes, the usual distance between an object and the nearest other of its kind.

        The class -1 stands for any.
        """

    def times_in_view(self, points: Floats, keyframes: Ints) -> Ints:
        """Return, for each point in the map frame, how many of the keyframes had it in plain view."""


@dataclass(frozen=True)
class SlamGraph:
    """k keyframes and t tracks. A landmark has the number of its oldest track, and that row holds its position."""

    poses: Floats
    """(k, 4, 4) map_from_base."""
    travel: Floats
    """(k,) the distance travelled, m. It leaps between runs, so that no stretch spans two."""
    runs: Ints
    steps: Floats
    """(k, 4, 4) the motion from the keyframe before, by the corrected odometry."""
    step_seconds: Floats
    """(k,) the time that the robot spent moving in each step."""
    step_variances: Floats
    """(k, 2) the variances of each step's translation and rotation; infinite where there is no odometry."""
    bias_covariance: Floats
    biased_from: int
    """The covariance of the odometry's bias, and the keyframe from which on that bias holds."""
    components: Ints
    """(k,) which connected component of the map each keyframe is in. Components have unrelated frames."""
    links: Ints
    """(n, 2) keyframes known to be near each other for a reason other than odometry or a merge."""
    link_variances: Floats
    """(n, 2) the variances of each link's translation and rotation."""
    refusals: Ints
    """(n, 2) tracks that are not to be merged: their hypothesis was rejected or undone."""
    keys: Ints
    """(t,) rising: the back end's own number for each track, which is the same in every graph of one map."""
    landmark_of: Ints
    """(t,) the landmark of each track, or -1 where the track has left the map."""
    labels: Ints
    unique: Flags
    """(t,) whether the class names a single object, as a numbered marker's does."""
    gone: Flags
    staying: Floats
    """(t,) whether the object has gone, and the chance that one of its class is still there on the next visit."""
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
    """(t,) whether the track is confirmed as an object. A tentative track counts only once it is merged."""
    open: Flags
    """(t,) whether the track is still being followed."""
    clutter: float
    """How many tracks have ended unconfirmed, for each that was confirmed."""
    hint: tuple[float, float] | None
    """Sigmas of position and rotation, where an operator has laid the newest component onto the first."""
    frozen: int
    """Landmarks numbered below this are never merged with each other."""
    max_range: float
    planar: bool
    backend: Backend
    vouched: bool
    """An operator vouches for the robot's place, so copies of a pattern elsewhere do not matter."""

    def is_landmark(self) -> Flags:
        """Flag the (t,) rows that are landmarks."""
        return self.confirmed & (self.landmark_of == np.arange(len(self.landmark_of)))
