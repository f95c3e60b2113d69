"""The parameters in force, with the statistics of the map's objects that depend on them."""

from collections.abc import Iterable

import numpy as np

from ..config import Config
from ..model.state import MapState
from ..records import Floats
from ..sensors.visibility import Visibility
from .classes import Confusion
from .shape import ClassHeights
from .spacing import Spacing
from .steadiness import Steadiness


class Scene:
    """Every part of the engine reads its parameters here at the time of use, so none has to be told of a change."""

    def __init__(self, state: MapState, given: Config, config: Config) -> None:
        self.state, self.given, self.confusion = state, given, Confusion(state, config.merging.strict_classes)
        self.heights, self.epoch = ClassHeights(state), 0
        """Rises when parameters have changed or visits were forgotten, so that cached results no longer hold."""
        self.renew(config)

    def renew(self, config: Config) -> None:
        """Begin a new epoch with these parameters in force."""
        self.config, self.max_range, self.epoch = config, config.detections.max_range, self.epoch + 1
        self._class_sigmas = config.detections.sigma_by_class()
        self.spacing, self.visibility = Spacing(self.state, self.max_range), Visibility(self.state, self.max_range)
        self.steadiness = Steadiness(self.state, self.visibility)

    def view_variances(self, labels: Iterable[str]) -> Floats:
        """Return how far the apparent centre of each of these classes moves with the viewpoint, m^2."""
        usual = self.config.detections.position_sigma
        return np.array([self._class_sigmas.get(label, usual) for label in labels]) ** 2
