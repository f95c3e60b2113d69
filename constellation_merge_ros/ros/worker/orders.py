"""What the operator has said of the robot's place, for as long as a checkpoint may not hold it."""

from dataclasses import replace

from ...records import Floats
from ...views import Localization, Progress
from .protocol import Hint, Start


class Orders:
    """Follows one engine. The latest order counts, until the objects have settled it."""

    def __init__(self) -> None:
        self.odom_from_base: Floats | None = None
        """Of the latest odometry that this engine has taken."""
        self._hint: Hint | None = None
        self._search = self._moved = False

    def moved(self, odom_from_base: Floats) -> None:
        """The engine has taken odometry."""
        self.odom_from_base, self._moved = odom_from_base, True

    def hinted(self, hint: Hint) -> None:
        """The engine has taken a hint."""
        self._hint, self._search, self._moved = hint, False, False

    def searching(self) -> None:
        """The engine has been told to forget the pose."""
        self._hint, self._search, self._moved = None, True, False

    def note(self, state: Localization) -> None:
        """Drop a hint that was borne out or refuted, and a search that has led somewhere."""
        if self._moved:
            self._hint = self._hint if state is Localization.UNCERTAIN else None
            self._search &= state is Localization.LOST

    def handed_on(self, start: Start, progress: Progress) -> Start:
        """`start`, with what a new worker must be told besides its checkpoint."""
        bare_map = start.config.localization_only
        if self._search:
            return replace(start, search=bare_map or not start.resume)
        if self.odom_from_base is None or (self._hint and not self._moved):
            return replace(start, hint=self._hint)
        here = Hint(progress.map_from_odom @ self.odom_from_base)
        if self._hint:
            position_sigma = max(self._hint.position_sigma, here.position_sigma)
            rotation_sigma = max(self._hint.rotation_sigma, here.rotation_sigma)
            return replace(start, hint=Hint(here.map_from_base, position_sigma, rotation_sigma))
        return replace(start, hint=here) if bare_map and progress.state is Localization.LOCALIZED else start
