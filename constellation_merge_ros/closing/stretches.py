"""Prepares each look at a stretch of travel, and knows what of the last look still holds."""

from dataclasses import replace

from ..config import Config
from ..merging.merger import Merger
from ..merging.stretch import Stretch
from ..objects.scene import Scene
from .neighbourhood import Neighbourhood

_CAUTION = 1.4
"""Until the noise is known, a merge needs this many times the evidence."""


class Stretches:
    """The merger's caches are dropped here, by the state's revision and the scene's epoch, and nowhere else."""

    def __init__(self, scene: Scene, fixed: int) -> None:
        """The first `fixed` tracks are a fixed map."""
        self._scene, self._state, self._fixed = scene, scene.state, fixed
        self._merger = Merger(self._config())
        self._near: dict[bool, Neighbourhood] = {}
        """Around the newest keyframe, and around the earlier one that was last looked at."""
        self._epoch, self._revision = (scene.epoch, scene.state.tuning.settled), -1

    def _config(self) -> Config:
        config = self._scene.config
        if self._state.tuning.settled or config.learning.holds("translation_sigma"):
            return config
        return replace(config, merging=replace(config.merging, min_evidence=_CAUTION * config.merging.min_evidence))

    @property
    def merger(self) -> Merger:
        """The merger, without any cache that the map has outdated."""
        if self._epoch != (epoch := (self._scene.epoch, self._state.tuning.settled)):
            self._epoch, self._near = epoch, {}
            self._merger.reset(self._config())
        if self._revision != self._state.revision:
            self._revision = self._state.revision
            self._merger.map_changed()
        return self._merger

    def at(self, keyframe: int) -> Stretch:
        """Return the stretch that ends at one of the state's keyframes, with its local marginals up to date."""
        merger, newest = self.merger, keyframe == len(self._state.keyframes) - 1
        before = self._near.get(newest)
        if before is None or not before.serves(keyframe):
            self._near[newest] = near = Neighbourhood(self._scene, self._fixed, keyframe)
            if newest and not (before and before.is_whole and near.is_whole):
                merger.map_changed()
                merger.search_again()
        near = self._near[newest]
        return merger.stretch(near.graph(), near.row_of(keyframe))
