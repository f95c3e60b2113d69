"""Merging on the map as it would be if the robot stood at a given pose, or had been moved. The map does not change."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..arrays.geometry import inverse, lengths, transform
from ..closing.neighbourhood import Neighbourhood
from ..merging.consistency import procrustes
from ..merging.markers import match_markers
from ..merging.merger import Merger
from ..merging.noise import gate
from ..merging.slam_graph import Backend, SlamGraph
from ..merging.stretch import Assessment
from ..model.state import RUN_GAP
from ..objects.scene import Scene
from ..records import Flags, Floats, Ints


@dataclass(frozen=True)
class Prior:
    """Where a run that is not joined to the map may lie."""

    keyframe: int
    """The id of the keyframe whose pose is supposed."""
    motion: Floats
    """What lays the run there from where it lies now."""
    sigmas: tuple[float, float]
    by_operator: bool


class Supposition:
    """Searches the newest stretch under one supposition, and keeps the merger's caches for it."""

    def __init__(self, scene: Scene, fixed: int) -> None:
        self._scene, self._state, self._fixed = scene, scene.state, fixed
        self._merger, self._epoch = Merger(scene.config), scene.epoch

    @property
    def has_lead(self) -> bool:
        """The last search found a match that is likelier than chance."""
        return self._merger.has_lead

    def placed(self, prior: Prior, trusted: set[int]) -> list[Assessment]:
        """Return the sure matches with the trusted components, if the newest lies where the prior says."""
        slam = Neighbourhood(self._scene, self._fixed).graph()
        inside, mapped = slam.components == slam.components[-1], np.flatnonzero(np.isin(slam.components, list(trusted)))
        if not len(mapped):
            return []
        poses, positions, own = slam.poses.copy(), slam.positions.copy(), inside[slam.first]
        poses[inside], positions[own] = prior.motion @ poses[inside], transform(prior.motion, positions[own])
        start = min(int(self._state.keyframes.rows(prior.keyframe)), len(poses) - 1)
        nearest = mapped[lengths(poses[mapped, :3, 3] - poses[start, :3, 3]).argmin()]
        supposed = replace(
            slam,
            poses=poses,
            positions=positions,
            components=np.where(inside, slam.components[nearest], slam.components),
            links=np.vstack([slam.links, [start, nearest]]),
            link_variances=np.vstack([slam.link_variances, np.square(prior.sigmas)]),
            vouched=prior.by_operator,
            backend=cast(Backend, _Moved(slam.backend, inside, inverse(prior.motion))),
        )
        found = self._search(supposed, own, associate=prior.by_operator)
        # Among identical bays the nearest one fits too, so the match must keep within the sigma as it was stated.
        pairs = np.concatenate([np.zeros((0, 2), int), *(one.pairs for one in found)])
        if len(pairs) > 1:
            place, (a, b) = poses[start, :3, 3], positions[pairs.T]
            shift = transform(procrustes(a, b, np.ones(len(a)), True), place) - place
            if shift[:2] @ shift[:2] > gate(2, 0.99) * (prior.sigmas[0] ** 2 + (0.02 * slam.max_range) ** 2):
                return []
        return [replace(one, b_from_a=one.b_from_a @ prior.motion) for one in found]

    def moved(self, keyframe: int) -> list[Assessment]:
        """Return the sure matches anywhere in the map, if the odometry into this keyframe says nothing."""
        slam = Neighbourhood(self._scene, self._fixed).graph()
        after, rows = np.arange(len(slam.travel)) >= keyframe, np.arange(len(slam.first))
        slam.step_variances[keyframe], own = np.inf, after[slam.last]
        # A track that began before the cut is not used, and no merge reaches across it.
        freed = own & ~own[slam.landmark_of] & (slam.landmark_of >= 0)
        slam.positions[freed] = slam.positions[slam.landmark_of[freed]]
        landmark_of = np.where(freed, rows, slam.landmark_of)
        landmark_of[np.isin(landmark_of, rows[own & ~after[slam.first]])] = -1
        supposed = replace(
            slam,
            travel=slam.travel + RUN_GAP * after,
            runs=slam.runs + after,
            components=np.where(after, slam.runs.max() + 1, slam.components),
            landmark_of=landmark_of,
        )
        return self._search(supposed, own, associate=False)

    def _search(self, slam: SlamGraph, own: Flags, associate: bool) -> list[Assessment]:
        """`own` flags the tracks of the part that is to be found."""
        merger = self._merger
        if self._epoch != self._scene.epoch:
            self._epoch = self._scene.epoch
            merger.reset(self._scene.config)
        merger.map_changed()
        stretch = merger.stretch(slam, len(slam.travel) - 1)
        if not len(stretch.landmarks):
            return []

        def across(assessments: list[Assessment]) -> list[Assessment]:
            return [one for one in assessments if one.convincing and not own[one.pairs[:, 1]].any()]

        if slam.unique.any() and (found := across(match_markers(stretch))):
            return found
        # One object may stand there by chance, and would leave the heading open.
        if associate and len(found := across(merger.associate(stretch))) > 1:
            return found
        graph = merger.correspondences(stretch)
        return across(merger.decide(graph, merger.search(graph)))


class _Moved:
    """A back end of which some keyframes are supposed to lie elsewhere."""

    def __init__(self, backend: Backend, moved: Flags, back: Floats) -> None:
        self._backend, self._moved, self._back = backend, moved, back

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def times_in_view(self, points: Floats, keyframes: Ints) -> Ints:
        own, count = self._moved[keyframes], self._backend.times_in_view
        return count(transform(self._back, points), keyframes[own]) + count(points, keyframes[~own])
