"""Decides when the map is worth publishing, and serialises it."""

import time
import zlib
from collections.abc import Callable

from ...config import Config
from ...engine import Engine
from ...outputs import topics
from ...outputs.costmaps import grid_message, grid_of
from ...outputs.markers import Markers
from ...outputs.message_types import serialized
from ...views import MapView
from .protocol import Objects, Reply, Viewers

_MAP_SHARE, _PUBLISHING_SHARE = 0.03, 0.1
"""Of the time, at most: for the topics that repeat the whole map, and with the markers, which closures all move,
and the checkpoint that a new proposal needs. So a large map is published less often than publish_period."""


class Publishing:
    """Remembers what has been published."""

    def __init__(self, config: Config) -> None:
        self._frame, self._period = config.map_frame, config.publish_period
        self._markers = Markers(self._frame)
        self._revision: int | None = None
        self._grid: object = None
        self._arrivals = 0
        self._due = 0.0
        self.seconds = 0.0

    def refresh(self) -> None:
        """Publish at the next chance, whatever the revision."""
        self._revision, self._due = None, 0.0

    def fill(self, reply: Reply, engine: Engine, viewers: Viewers, secure: Callable[[MapView], None]) -> None:
        """Add what is to be published now. `secure` is shown the map first, and its time counts as publishing."""
        for scan, ids in engine.identified or ():
            reply.identified.append((scan.sensor, scan.header_stamp_ns or scan.stamp_ns, scan.indices, ids))
        began, revision = time.monotonic(), reply.progress.revision
        changed, arrived = revision != self._revision, viewers.arrivals != self._arrivals
        if not arrived and not (changed and began >= self._due):
            return
        worked, view = time.thread_time(), engine.view()
        if changed:
            reply.payloads = topics.map_payloads(view, self._frame) | self._changed_grid(view, engine.config)
            reply.objects = Objects(view.progress.stamp_ns, view.landmarks, view.gone)
        on_map, reply.progress = time.thread_time() - worked, view.progress
        secure(view)
        if viewers.present:
            reply.payloads |= topics.marker_payloads(self._markers, view, whole=arrived)
        else:
            self._markers = Markers(self._frame)
        self._revision, self._arrivals = revision, viewers.arrivals
        spent = time.monotonic() - began
        self._due = began + max(self._period, on_map / _MAP_SHARE, spent / _PUBLISHING_SHARE)
        self.seconds += spent

    def _changed_grid(self, view: MapView, config: Config) -> dict[str, bytes]:
        """A grid is large, and makes Nav2 redo its costmap, so it is sent only when a cell has changed."""
        if not config.footprints.classes and self._grid is None:
            return {}
        before, grid = self._grid, grid_of(view, config.footprints)
        self._grid = *grid.origin.tolist(), grid.resolution, grid.occupied.shape, zlib.crc32(grid.occupied.data)
        message = grid_message(grid, view.progress.stamp_ns, self._frame)
        return {} if self._grid == before else {topics.GRID: serialized(message)}
