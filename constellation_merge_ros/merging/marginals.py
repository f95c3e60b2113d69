"""Local marginals, the paper's Sec. IV-B: a track's covariance in each frame that saw it, from its own subgraph.

The subgraph is the paper's minimal one: the track's observations and the odometry between them. Seen from the
robot, the point is then a Markov chain, and two passes give every frame's marginal in linear time.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import EYE, rotated, transposed
from ..arrays.small import traces
from ..arrays.table import Table
from ..records import Floats, Ints
from .noise import step_covariance
from .slam_graph import SlamGraph

_MAX_FRAMES = 64
"""The paper's N, the most frames in one subgraph. A longer track keeps those around its nearest view."""
_MAX_EXTENSIONS = 2000


def chain_marginals(information: Floats, drift: Floats) -> Floats:
    """Return the (..., n, 3, 3) marginals of a point in each of n frames, all on the same axes.

    `information` is that of each frame's observation, zero where there is none.
    `drift` is the covariance that the step into each frame adds.
    """
    count = information.shape[-3]
    own = np.stack([information, information[..., ::-1, :, :]])
    steps = np.stack([drift[..., 1:, :, :], drift[..., :0:-1, :, :]])
    carried = np.zeros_like(own)
    for frame in range(1, count):
        known = carried[..., frame - 1, :, :] + own[..., frame - 1, :, :]
        carried[..., frame, :, :] = np.linalg.solve(EYE + known @ steps[..., frame - 1, :, :], known)
    return np.linalg.inv(information + carried[0] + carried[1][..., ::-1, :, :])


@dataclass(frozen=True)
class Frames:
    """A landmark's marginal in each of some keyframes, on the map's axes."""

    keyframes: Ints
    covariances: Floats
    costs: Floats


class LocalMarginals:
    """The marginals of every track. They are kept in the keyframes' own frames, so no loop closure outdates them."""

    def __init__(self) -> None:
        self.computed = 0
        self._tracks = Table(sightings=np.int64, keyframe=np.int64, marginal=(float, (3, 3)), variance=float)
        """The best marginal of each track, by its key, and the number of observations that it was computed from.

        Keyframes are counted from the track's first, so that every graph of the map shares them.
        """
        self._chains: dict[int, tuple[int, Floats]] = {}
        self._extensions: dict[int, tuple[tuple[int, int], Floats]] = {}
        """The chains that searches have carried on to further frames, each with the span of those."""

    def variances(self, slam: SlamGraph) -> Floats:
        """Return (t,) the largest eigenvalue of each track's best marginal."""
        return self._tracks["variance"][slam.keys]

    def update(self, slam: SlamGraph) -> None:
        """Recompute the tracks that have new observations."""
        self._tracks.append(max(slam.keys.max(initial=-1) + 1 - len(self._tracks), 0))
        changed = np.flatnonzero((self._tracks["sightings"][slam.keys] != slam.sightings) & (slam.landmark_of >= 0))
        for start in range(0, len(changed), 256):
            self._compute(slam, changed[start : start + 256])

    def updated_copy(self, slam: SlamGraph) -> "LocalMarginals":
        """Return an up-to-date copy, so that looking at the map has no effect on later decisions."""
        other = LocalMarginals()
        other._tracks = copy.deepcopy(self._tracks)
        other.update(slam)
        return other

    def _compute(self, slam: SlamGraph, tracks: Ints) -> None:
        ends = np.minimum(slam.last[tracks], slam.nearest[tracks] + _MAX_FRAMES // 2)
        starts = np.maximum(slam.first[tracks], ends - _MAX_FRAMES + 1)
        counts = ends - starts + 1
        keyframes = np.minimum(starts[:, None] + np.arange(counts.max()), ends[:, None])
        seen = [slam.backend.observations(track) for track in tracks.tolist()]
        rows = np.repeat(np.arange(len(tracks)), [len(frames) for frames, _ in seen])
        columns = np.concatenate([frames for frames, _ in seen]) - starts[rows]
        inside = (columns >= 0) & (columns < counts[rows])
        information = np.zeros((*keyframes.shape, 3, 3))
        information[rows[inside], columns[inside]] = np.linalg.inv(np.concatenate([noise for _, noise in seen])[inside])

        poses = slam.poses[keyframes]
        levers = slam.positions[slam.landmark_of[tracks], None] - poses[..., :3, 3]
        variances = slam.step_variances[keyframes]
        variances[:, 0] = variances[keyframes == np.roll(keyframes, 1, axis=1)] = 0.0
        drift = step_covariance(variances, levers, slam.planar)
        marginals = chain_marginals(rotated(poses[..., :3, :3], information), drift)
        marginals = rotated(transposed(poses[..., :3, :3]), marginals)

        best = np.arange(len(tracks)), np.einsum("tnii->tn", marginals).argmin(axis=1)
        keys, first = slam.keys[tracks], slam.first[tracks]
        self._tracks["marginal"][keys], self._tracks["keyframe"][keys] = marginals[best], keyframes[best] - first
        self._tracks["variance"][keys] = np.linalg.eigvalsh(marginals[best])[:, -1]
        self._tracks["sightings"][keys] = slam.sightings[tracks]
        for row, key in enumerate(keys.tolist()):
            self._chains[key] = int(starts[row] - first[row]), marginals[row, : counts[row]].copy()
            self._extensions.pop(key, None)
        self.computed += len(tracks)

    def best(self, slam: SlamGraph, tracks: Ints) -> Floats:
        """Return (n, 3, 3) each track's marginal in the frame where its trace is least, on the map's axes."""
        keyframes = slam.first[tracks] + self._tracks["keyframe"][slam.keys[tracks]]
        return rotated(slam.poses[keyframes, :3, :3], self._tracks["marginal"][slam.keys[tracks]])

    def frames(self, slam: SlamGraph, tracks: Sequence[int], reach: float, criterion: str) -> Frames:
        """Return the marginals of a landmark's tracks, in the frames that saw them or lie within `reach` of travel."""
        parts = [self._extended(slam, track, reach) for track in tracks]
        keyframes, covariances = map(np.concatenate, zip(*parts, strict=True)) if len(parts) > 1 else parts[0]
        costs = traces(covariances) if criterion == "trace" else np.linalg.slogdet(covariances)[1]
        if len(parts) == 1:
            return Frames(keyframes, covariances, costs)
        order = np.lexsort((costs, keyframes))
        order = order[np.unique(keyframes[order], return_index=True)[1]]
        return Frames(keyframes[order], covariances[order], costs[order])

    def _extended(self, slam: SlamGraph, track: int, reach: float) -> tuple[Ints, Floats]:
        key, first, travel = int(slam.keys[track]), int(slam.first[track]), slam.travel
        offset, own = self._chains[key]
        start, end = first + offset, first + offset + len(own)
        low = min(start, int(travel.searchsorted(travel[first] - reach, "left")))
        high = max(end, int(travel.searchsorted(travel[slam.last[track]] + reach, "right")))
        axes, span = slam.poses[low:high, :3, :3], (low - first, high - first)
        if (kept := self._extensions.get(key)) and kept[0] == span:
            return np.arange(low, high), rotated(axes, kept[1])
        own = rotated(slam.poses[start:end, :3, :3], own)
        levers = slam.positions[slam.landmark_of[track]] - slam.poses[low + 1 : high, :3, 3]
        steps = step_covariance(slam.step_variances[low + 1 : high], levers, slam.planar)
        before = own[0] + steps[: start - low][::-1].cumsum(axis=0)[::-1]
        covariances = np.concatenate([before, own, own[-1] + steps[end - 1 - low :].cumsum(axis=0)])
        if len(self._extensions) >= _MAX_EXTENSIONS:
            del self._extensions[next(iter(self._extensions))]
        self._extensions[key] = span, rotated(transposed(axes), covariances)
        return np.arange(low, high), covariances


def in_common_frame(landmarks: Sequence[Frames]) -> tuple[int, Floats] | None:
    """Choose the common frame of least cost (the paper's Sec. IV-C). Return it with the m marginals, or None."""
    keyframes = np.concatenate([frames.keyframes for frames in landmarks])
    offset = keyframes.min()
    totals = np.bincount(keyframes - offset, np.concatenate([frames.costs for frames in landmarks]))
    common = np.flatnonzero(np.bincount(keyframes - offset) == len(landmarks))
    if not len(common):
        return None
    keyframe = int(common[totals[common].argmin()] + offset)
    return keyframe, np.array([frames.covariances[frames.keyframes.searchsorted(keyframe)] for frames in landmarks])
