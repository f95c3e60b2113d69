"""Which stretches of the common map a robot searches. Each robot answers for its own runs."""

import numpy as np
from scipy.spatial import KDTree

from ..merging.stretch import window_of
from ..objects.scene import Scene
from .assembly import Assembly

_AT_ONCE = 16
"""A robot that catches up searches so many stretches at a time, since its own mapping waits meanwhile."""
_NEAR, _GROWTH = 2.0, 1.3
"""A stretch is searched again once the other runs' nodes within so many ranges have grown by this factor."""


class Looks:
    """A run of another map is searched once, since it may cross ground that this robot has long left."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._company: dict[tuple[int, int], int] = {}
        """For the end of each stretch that was searched, how many nodes of other runs were near it then."""
        self.has_backlog = False

    def due(self, assembly: Assembly, scene: Scene, component: int) -> list[int]:
        """Return the keyframes at which the stretches end that are to be searched now, the newest first."""
        keyframes, keys, window = assembly.state.keyframes, list(assembly.nodes), window_of(scene.config)
        runs, travel, components = keyframes["run"], keyframes["travel"], assembly.state.components()
        places = np.column_stack([keyframes["pose"][:, :3, 3], 1e9 * components])
        authors = np.array([hash(share.author) for share, _ in assembly.runs])[runs]
        due, self._company = {}, {key: count for key, count in self._company.items() if key in assembly.nodes}
        for run, (share, _) in enumerate(assembly.runs):
            rows = np.flatnonzero(runs == run)
            if share.author.name != self._name and components[rows[0]] == component:
                continue
            tree = KDTree(places[authors != authors[rows[0]]]) if share.author.name == self._name else None
            steps = (travel[rows] - travel[rows[0]]) // (0.6 * window)
            for end in rows[np.append(np.diff(steps) > 0, True)].tolist():
                own = rows[(travel[rows] > travel[end] - window) & (rows <= end)]
                near = tree.query_ball_point(places[own], _NEAR * scene.max_range) if tree and tree.n else ()
                if (count := len(set().union(*near))) > _GROWTH * self._company.get(keys[end], -1):
                    due[end] = count
        chosen = sorted(due, key=lambda end: -keyframes["stamp_ns"][end])[:_AT_ONCE]
        self._company |= {keys[end]: due[end] for end in chosen}
        self.has_backlog = len(due) > len(chosen)
        return chosen
