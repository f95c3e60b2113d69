"""RViz markers for the map. Only what changed is sent: ids are stable, and what goes is deleted by name."""

import colorsys
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays.geometry import quaternion_of
from ..records import Flags, Floats, Ints
from ..views import Landmarks, MapView, Peer, Status
from . import messages
from .links import Link, Links
from .message_types import kind
from .shapes import headings_of, quaternions_of, shapes_of
from .text import safe_label

Colour = tuple[float, float, float, float]

STATUS_COLOURS: dict[Status, Colour] = {
    Status.WAITING: (1.0, 0.85, 0.1, 1.0),
    Status.PROPOSED: (0.2, 0.6, 1.0, 1.0),
    Status.ACCEPTED: (0.1, 0.9, 0.2, 1.0),
    Status.REJECTED: (1.0, 0.15, 0.15, 1.0),
    Status.UNDONE: (0.85, 0.3, 1.0, 1.0),
}
_LANDMARK_NAMESPACES = ("landmarks", "labels", "uncertainty")
_PEER_NAMESPACES = ("peers", "peer_names", "peer_paths")
_DRAWN_COLUMNS = ("positions", "covariances", "sizes", "headings")
_VISIBLE_SHIFT_M = 0.02
_VISIBLE_SHARE = 0.2
_VISIBLE_TURN = 0.05
_SIGMAS = 3.0
_SOLID_OPACITY = 0.7
"""The ellipsoid of uncertainty shows through."""
_TEXT_SCALE = np.array([0.22, 0.0, 0.5])
"""The width of a space, which RViz 2 otherwise sizes for letters of 1 m; nothing; and the height of a letter."""
_SMALLEST_TEXT = 0.1
"""Names shrink with objects of under 2 m, down to this share."""
_ORIGIN, _UPRIGHT = np.zeros(3), np.array([0.0, 0.0, 0.0, 1.0])


class Markers:
    """Remembers what viewers show, and makes the markers that bring them up to date."""

    def __init__(self, frame: str) -> None:
        self._frame = frame
        self._shown: Landmarks | None = None
        self._links = Links()
        self._shown_links: dict[int, Link] = {}
        self._shown_peers: tuple[Peer, ...] = ()

    def changes(self, view: MapView, whole: bool = False) -> Any:
        """A MarkerArray, empty if nothing changed visibly. `whole` repeats the rest too, for a new viewer."""
        header = messages.header(view.progress.stamp_ns, self._frame)
        markers = [_marker(header, "", 0, action="DELETEALL")] if self._shown is None else []
        markers += self._landmark_changes(header, view.landmarks, whole)
        markers += self._link_changes(header, self._links.of(view), whole)
        markers += self._peer_changes(header, view.peers, whole)
        return kind("visualization_msgs/MarkerArray")(markers)

    def forget(self) -> None:
        """The next changes clear the viewer and draw everything, so they need no earlier message."""
        self._shown, self._shown_links, self._shown_peers = None, {}, ()

    def _landmark_changes(self, header: Any, now: Landmarks, whole: bool) -> Iterator[Any]:
        stale = np.ones(len(now.ids), dtype=bool)
        now = replace(now, headings=headings_of(now))
        drawn = replace(now, **{column: getattr(now, column).copy() for column in _DRAWN_COLUMNS})
        if (shown := self._shown) is not None:
            for gone in np.setdiff1d(shown.ids, now.ids).tolist():
                yield from (_marker(header, namespace, gone, action="DELETE") for namespace in _LANDMARK_NAMESPACES)
            _, before, after = np.intersect1d(shown.ids, now.ids, return_indices=True)
            same = _looks_the_same(shown, before, now, after) & (not whole)
            stale[after[same]] = False
            for column in _DRAWN_COLUMNS:  # so that small steps add up to a visible one
                getattr(drawn, column)[after[same]] = getattr(shown, column)[before[same]]
        self._shown = drawn
        if stale.any():
            yield from _landmark_markers(header, now, np.flatnonzero(stale))

    def _link_changes(self, header: Any, links: dict[int, Link], whole: bool) -> Iterator[Any]:
        shown = self._shown_links
        for gone in shown.keys() - links.keys():
            del shown[gone]
            yield _marker(header, "hypotheses", gone, action="DELETE")
        for number, link in links.items():
            if whole or number not in shown or not _same_link(shown[number], link):
                shown[number] = link
                yield _link(header, number, link)

    def _peer_changes(self, header: Any, peers: tuple[Peer, ...], whole: bool) -> Iterator[Any]:
        shown, self._shown_peers = self._shown_peers, peers
        for number in range(len(peers), len(shown)):
            yield from (_marker(header, namespace, number, action="DELETE") for namespace in _PEER_NAMESPACES)
        for number, peer in enumerate(peers) if whole or peers is not shown else ():
            yield from _peer_markers(header, number, peer)


def _peer_markers(header: Any, number: int, peer: Peer) -> Iterator[Any]:
    colour, pose = (*_class_rgb(peer.name), 1.0), peer.paths[-1][-1]
    ends = np.concatenate([np.repeat(path[:, :3, 3], 2, axis=0)[1:-1] for path in peer.paths])
    line = _look("LINE_LIST", _ORIGIN, _UPRIGHT, np.array([0.08, 0.0, 0.0]), colour)
    arrow = _look("ARROW", pose[:3, 3], quaternion_of(pose), np.array([1.0, 0.2, 0.2]), colour)
    text = _look("TEXT_VIEW_FACING", pose[:3, 3] + (0.0, 0.0, 1.0), _UPRIGHT, _TEXT_SCALE, colour)
    looks = arrow, text | {"text": peer.name}, line | {"points": [messages.point(end) for end in ends]}
    yield from (_marker(header, name, number, **look) for name, look in zip(_PEER_NAMESPACES, looks, strict=True))


def _same_link(shown: Link, now: Link) -> bool:
    if (shown.status, shown.opacity, shown.ends.shape) != (now.status, now.opacity, now.ends.shape):
        return False
    return bool((np.linalg.norm(shown.ends - now.ends, axis=-1) < _VISIBLE_SHIFT_M).all())


def _looks_the_same(shown: Landmarks, before: Ints, now: Landmarks, after: Ints) -> Flags:
    same = np.linalg.norm(shown.positions[before] - now.positions[after], axis=1) < _VISIBLE_SHIFT_M
    old, new = shapes_of(shown), shapes_of(now)
    same &= (old.sized[before] == new.sized[after]) & (old.boxes[before] == new.boxes[after])
    same &= np.isclose(old.extents[before], new.extents[after], rtol=_VISIBLE_SHARE).all(axis=1)
    same &= np.abs(np.sin(old.headings[before] - new.headings[after])) < _VISIBLE_TURN  # half a turn looks the same
    change = np.linalg.norm(shown.covariances[before] - now.covariances[after], axis=(1, 2))
    same &= change <= _VISIBLE_SHARE * np.linalg.norm(now.covariances[after], axis=(1, 2))
    return same & np.array(
        [
            (shown.labels[i], shown.name_of(i)) == (now.labels[j], now.name_of(j))
            for i, j in zip(before, after, strict=True)
        ],
        dtype=bool,
    )


def _landmark_markers(header: Any, landmarks: Landmarks, rows: Ints) -> Iterator[Any]:
    variances, axes = np.linalg.eigh(landmarks.covariances[rows])
    axes[:, :, 0] *= np.sign(np.linalg.det(axes))[:, None]
    turns = Rotation.from_matrix(axes).as_quat()
    spreads = 2.0 * _SIGMAS * np.sqrt(np.maximum(variances, 1e-6))
    shapes = shapes_of(landmarks)
    headings = quaternions_of(shapes.headings)
    text_shares = np.where(shapes.sized, np.clip(shapes.extents.max(axis=1) / 2.0, _SMALLEST_TEXT, 1.0), 1.0)
    for row, turn, spread in zip(rows, turns, spreads, strict=True):
        number, label, position = int(landmarks.ids[row]), landmarks.labels[row], landmarks.positions[row]
        extents, letters = shapes.extents[row], text_shares[row] * _TEXT_SCALE
        rgb, above = _class_rgb(label), position + (0.0, 0.0, 0.5 * extents[2] + letters[2])
        colour = (*rgb, _SOLID_OPACITY if shapes.sized[row] else 1.0)
        body = _look("CUBE" if shapes.boxes[row] else "SPHERE", position, headings[row], extents, colour)
        text = _look("TEXT_VIEW_FACING", above, _UPRIGHT, letters, (1.0, 1.0, 1.0, 1.0))
        yield _marker(header, "landmarks", number, **body)
        yield _marker(header, "labels", number, text=f"{safe_label(landmarks.name_of(row) or label)}#{number}", **text)
        yield _marker(header, "uncertainty", number, **_look("SPHERE", position, turn, spread, (*rgb, 0.25)))


def _link(header: Any, number: int, link: Link) -> Any:
    """The lifetime ends a link where no further message comes, as when the robot stands."""
    colour = (*STATUS_COLOURS[link.status][:3], link.opacity)
    look = _look("LINE_LIST", _ORIGIN, _UPRIGHT, np.array([0.12, 0.0, 0.0]), colour)
    points = [messages.point(end) for end in link.ends.reshape(-1, 3)]
    lifetime = kind("builtin_interfaces/Duration")(*divmod(round(link.seconds_left * 1e9), 10**9))
    return _marker(header, "hypotheses", number, points=points, lifetime=lifetime, **look)


def _class_rgb(label: str) -> tuple[float, float, float]:
    """The same for a class in every run."""
    return colorsys.hsv_to_rgb(zlib.crc32(label.encode()) * 0.618034 % 1.0, 0.7, 0.95)


def _look(shape: str, position: Floats, quaternion_xyzw: Floats, scale: Floats, colour: Colour) -> dict[str, Any]:
    return {
        "type": getattr(kind("visualization_msgs/Marker"), shape),
        "pose": messages.pose(position, quaternion_xyzw),
        "scale": messages.vector(scale),
        "color": kind("std_msgs/ColorRGBA")(*colour),
    }


def _marker(header: Any, namespace: str, number: int, action: str = "ADD", **fields: Any) -> Any:
    marker = kind("visualization_msgs/Marker")
    return marker(header=header, ns=namespace, id=number, action=getattr(marker, action), **(_blank() | fields))


@cache
def _blank() -> dict[str, Any]:
    no_bytes = np.zeros(0, dtype=np.uint8)
    return _look("ARROW", _ORIGIN, _UPRIGHT, np.zeros(3), (0.0, 0.0, 0.0, 0.0)) | {
        "lifetime": kind("builtin_interfaces/Duration")(0, 0),
        "frame_locked": False,
        "points": [],
        "colors": [],
        "texture_resource": "",
        "texture": kind("sensor_msgs/CompressedImage")(messages.header(0, ""), "", no_bytes),
        "uv_coordinates": [],
        "text": "",
        "mesh_resource": "",
        "mesh_file": kind("visualization_msgs/MeshFile")("", no_bytes),
        "mesh_use_embedded_materials": False,
    }
