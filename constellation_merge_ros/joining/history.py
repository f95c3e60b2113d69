"""Finds the drives that two maps both hold, as when one grew from the other or both from a third."""

import numpy as np

from ..arrays.geometry import inverse
from ..forgetting.choice import Choice
from ..forgetting.pruning import heirs, prune
from ..model.state import MapState, Merge
from ..records import Flags, Ints
from ..views import FIGURES, Hypothesis, Status


def same_keyframes(host: MapState, other: MapState, start: int = 0) -> Ints:
    """For each keyframe of the other map, return the host's first with the same stamp and odometry, or -1."""

    def names(state: MapState) -> list[tuple[int, bytes]]:
        stamps, poses = state.keyframes["stamp_ns"].tolist(), state.keyframes["odom_from_base"]
        return [(stamp_ns, pose.tobytes()) for stamp_ns, pose in zip(stamps, poses, strict=True)]

    rows = {name: row for row, name in reversed(list(enumerate(names(host)))[start:])}
    return np.array([rows.get(name, -1) for name in names(other)], int)


class SharedHistory:
    """The keyframes and tracks of a second map that a first map holds too."""

    def __init__(self, first: MapState, second: MapState) -> None:
        self._first, self._second = first, second
        self._keyframes, rows = same_keyframes(first, second), {uid: row for row, uid in enumerate(first.tracks["uid"])}
        self._tracks = np.array([rows.get(uid, -1) for uid in second.tracks["uid"]], int)
        """For each keyframe and each track of the second map, the first map's copy, or -1."""
        # Two robots may start at one instant, each at the origin of its odometry. They neither move nor see alike.
        moved = np.isfinite(second.keyframes["step_variances"][self._keyframes >= 0, 0]).any()
        if not moved or (self._tracks < 0).all():
            self._keyframes[:], self._tracks[:] = -1, -1
        self.keyframes = int((self._keyframes >= 0).sum())
        self.landmarks = len(set(second.shown_landmarks()[self._tracks >= 0].tolist()) - {-1})

    def holds_second(self) -> bool:
        """Say whether the first map holds all that the second does, or has held and forgotten it."""
        return bool(self.keyframes) and _has_forgotten(self._first, self._second, self._keyframes < 0)

    def holds_first(self) -> bool:
        """Say whether the second map holds all that the first does, or has held and forgotten it."""
        missing = ~np.isin(np.arange(len(self._first.keyframes)), self._keyframes)
        return bool(self.keyframes) and _has_forgotten(self._second, self._first, missing)

    def count_once(self, both: MapState) -> None:
        """In a state that has both maps side by side, drop the second map's copy of what they share."""
        if not self.keyframes:
            return
        keyframes, tracks = len(self._first.keyframes), len(self._first.tracks)
        hosts = np.append(np.arange(keyframes), self._keyframes)
        kept = np.append(np.ones(keyframes, bool), self._keyframes < 0)
        hosts[kept] = np.flatnonzero(kept)
        poses, copy = both.keyframes["pose"], int(np.flatnonzero(~kept)[-1])
        both.move_component(int(both.components()[copy]), poses[hosts[copy]] @ inverse(poses[copy]))
        observations = kept[both.observations["keyframe"]]
        left = np.bincount(both.observations["track"][observations], minlength=len(both.tracks))
        self._merge_copies(both)
        self._discount(both, left / both.tracks["sightings"])
        names = np.column_stack([both.departed[name] for name in ("label", "first_ns", "last_ns", "detections")])
        both.departed.keep(np.isin(np.arange(len(names)), np.unique(names, axis=0, return_index=True)[1]))
        strides = np.diff(both.keyframes["id"], prepend=-1)[kept]
        prune(both, Choice(kept, observations, left > 0, hosts, np.zeros(0, int)), heirs(both, left > 0))
        both.keyframes["id"][:] = np.cumsum(strides) - 1  # The copies are not forgotten visits.
        both.scans["keyframe"][both.scans.rows(both.observations["scan"])] = both.keyframes["id"][
            both.observations["keyframe"]
        ]
        both.forgotten_closures = max(self._first.forgotten_closures, self._second.forgotten_closures)
        both.tracks["absorbed"][:tracks] = self._first.tracks["absorbed"]

    def _merge_copies(self, both: MapState) -> None:
        """Join each landmark of the second map to the first's landmark of the same uid."""
        offset, copies = len(self._first.tracks), np.flatnonzero(self._tracks >= 0)
        pairs = np.column_stack([copies + offset, self._tracks[copies]])
        pairs = pairs[(both.tracks["landmark"][pairs] >= 0).all(axis=1)]
        pairs = pairs[np.unique(both.tracks["landmark"][pairs[:, 0]], return_index=True)[1]]
        if len(pairs):
            both.hypotheses += 1
            figures = dict.fromkeys(FIGURES, np.nan) | {"evidence": 0.0}
            hypothesis = Hypothesis(
                both.hypotheses, int(both.keyframes["stamp_ns"][-1]), pairs, both.tracks["position"][pairs], np.eye(4),
                status=Status.ACCEPTED, reason="both maps have these objects from the same drive", **figures,
            )  # fmt: skip
            both.join(Merge(hypothesis, pairs, len(both.keyframes) - 1, closure=False, by_operator=True))

    def _discount(self, both: MapState, shares: np.ndarray) -> None:
        """Leave each track this share of its detections and votes."""
        both.tracks["detections"][:] = np.ceil(both.tracks["detections"] * shares)
        for track in np.flatnonzero(shares < 1.0).tolist():
            votes = both.votes[track].items() if shares[track] else ()
            both.votes[track] = {label: int(np.ceil(count * shares[track])) for label, count in votes}
            both.tracks["absorbed"][track] = -1 if not shares[track] else 0


def _has_forgotten(host: MapState, other: MapState, missing: Flags) -> bool:
    """Say whether these keyframes of the other map all fall into the host's gaps, and found no object that it lacks."""
    stamps, ends = host.keyframes["stamp_ns"], np.flatnonzero(np.diff(host.keyframes["id"]) > 1) + 1
    wanted = other.keyframes["stamp_ns"][missing, None]
    in_gaps = ((stamps[ends - 1] < wanted) & (wanted < stamps[ends])).any(axis=1)
    found = missing[other.tracks["first"]] & (other.shown_landmarks() == np.arange(len(other.tracks)))
    known = np.isin(other.tracks["uid"][found], host.tracks["uid"])
    known |= np.isin(other.tracks["first_ns"][found], host.departed["first_ns"])
    # The host may have merged some of those landmarks since, and then forgotten their tracks.
    return bool(in_gaps.all() and 2 * known.sum() >= len(known) - 1)
