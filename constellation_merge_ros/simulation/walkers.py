"""Things that walk beside the route."""

from dataclasses import dataclass

import numpy as np

from ..records import Floats, Ints
from .routes import Route, distances_along, points_at

_TANGENT_M = 2.0


@dataclass(frozen=True)
class Walkers:
    """n walkers. Each passes a place of its own as the robot comes up to it, so that it is met."""

    route: Route
    places_m: Floats
    """(n,) how far along the route that place is."""
    offsets_m: Floats
    """(n,) to the left of the route."""
    speeds: Floats
    """(n,) along the route, m/s; negative against it."""

    def at(self, which: Ints, seconds: Floats) -> tuple[Floats, Floats]:
        """(m, 2) places and (m,) headings, this long after each passes its place. At an end of the route it turns."""
        route = self.route
        line = np.vstack([route.points, route.points[:1]]) if route.closed else route.points
        length = distances_along(line)[-1]
        along = self.places_m[which] + self.speeds[which] * seconds
        if not route.closed:
            along = length - np.abs(along % (2.0 * length) - length)
        behind, here, ahead = (
            points_at(line, (along + step) % length if route.closed else along + step)
            for step in (-_TANGENT_M, 0.0, _TANGENT_M)
        )
        headings = np.arctan2(ahead[:, 1] - behind[:, 1], ahead[:, 0] - behind[:, 0])
        return here + self.offsets_m[which, None] * np.column_stack([-np.sin(headings), np.cos(headings)]), headings
