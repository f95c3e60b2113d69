"""The map as it stands: the record, its smoother, and the changes that touch both."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..geometry import inverse, lengths
from ..merging.scene import Scene
from ..records import Floats, Ints
from .factors import solved_noise
from .record import Merge, Record
from .smoother import Frozen, Smoother, SmootherError
from .spacing import Spacing
from .visibility import Visibility

_Result = TypeVar("_Result")
_SMALL_MAP = 4000
"""A closure is iterated as often as its map's keyframes go into this, up to three times; later updates do the rest."""
_MAX_PARTING = 0.05
"""By how much a step may part poses from the points that they see, as a share of the sensor's range."""
_MAX_STRIDES = 12
_LOG = logging.getLogger(__name__)


class Atlas:
    """Keeps the smoother in step with the record, and rebuilds it when it fails. It is merging's `Backend`."""

    def __init__(self, record: Record, max_range: float, frozen: Frozen) -> None:
        self.record, self.frozen, self.max_range = record, frozen, max_range
        self.smoother = Smoother(record, max_range, frozen)
        self.recoveries = 0
        self.hint: tuple[float, float] | None = None
        self.times_in_view = Visibility(record, max_range).times_in_view
        self.spacing = Spacing(record, max_range).of
        self.distinct_from = record.distinct_from
        self._reads = 0
        self._careful_until = 0
        """QR is used while the record has fewer keyframes than this, and then until a loop closes."""
        self._careful = False

    def _guarded(self, action: Callable[[], _Result]) -> _Result | None:
        try:
            return action()
        except SmootherError as error:
            _LOG.info("the smoother is rebuilt from the record after: %s", " ".join(str(error).split())[:200])
            self.recoveries += 1
            self._be_careful()
            self.rebuild()
            return None

    def _be_careful(self) -> None:
        self._careful, self._careful_until = True, len(self.record.keyframes) * 5 // 4

    def rebuild(self) -> None:
        """Solve the record afresh. Where that fails use QR, and at last start again from odometry."""
        for _ in range(1 if self._careful else 2):
            try:
                return self._solve_afresh()
            except SmootherError:
                self._be_careful()
        self.record.dead_reckon(self.frozen.keyframes, self.frozen.tracks)
        return self._solve_afresh()

    def _solve_afresh(self) -> None:
        self._restart()
        if len(self.record.keyframes) > self.frozen.keyframes:
            self._stride()
            self.smoother.converge()
            self.smoother.read_all()

    def _restart(self, pulled: Ints | None = None) -> None:
        self.smoother = Smoother(self.record, self.max_range, self.frozen, self._careful)
        if self.smoother.pending():
            self.smoother.update(pulled)

    def _stride(self, pulled: Ints | None = None) -> None:
        """Take the smoother's step from the record's estimate safely, where it is a long one.

        A step moves poses along arcs but points along straight lines, and where those part far, iSAM2 diverges.
        So the poses are taken, the points carried along with them, and the step is made again from there.
        """
        for _ in range(_MAX_STRIDES):
            before, after = self.record.keyframes["pose"], self.smoother.estimate()[0]
            turns = np.linalg.norm(after[:, :3, :3] - before[:, :3, :3], axis=(1, 2)) / np.sqrt(2.0)
            if (turns * lengths(after[:, :3, 3] - before[:, :3, 3])).max() / 2.0 < _MAX_PARTING * self.max_range:
                return
            self.record.move_keyframes(after)
            self._restart(pulled)

    def _pull_together(self, pairs: Ints) -> None:
        """Bend the map until each pair of landmarks meets, so that robust factors can take over from there."""
        if self.smoother.needs_long_pull(pairs):
            self.smoother.read_all()
            self.smoother.update(pairs)
            self._stride(pairs)
            self.smoother.converge(3)
        else:
            self.smoother.update(pairs)
        self.smoother.let_go()

    def smooth(self) -> None:
        """Take in what the record has gained, and update the newest keyframe."""

        def step() -> None:
            self.smoother.update()
            self.smoother.read(np.array([len(self.record.keyframes) - 1]), np.zeros(0, int))

        if self.smoother.pending():
            self._guarded(step)

    def settle(self, rounds: int = 3) -> None:
        """Iterate towards the optimum, and bring the whole record up to date."""
        self._guarded(lambda: self.smoother.converge(rounds))
        self._guarded(lambda: self.smoother.read_all())

    def polish(self) -> None:
        """Relinearise everything, which takes out the few centimetres that iSAM2's thresholds leave."""
        self.smooth()
        self._guarded(self.smoother.read_all)
        for _ in range(2):
            before = self.record.keyframes["pose"].copy()
            self.rebuild()
            if np.abs(self.record.keyframes["pose"] - before).max(initial=0.0) < 1e-3 * self.max_range:
                break

    def estimate(self) -> tuple[Floats, Floats]:
        """The present poses and positions, leaving the record as it is."""
        return self._guarded(self.smoother.estimate) or self.smoother.estimate()

    def refresh(self, keyframe: int, reach: float) -> None:
        """Update the record's estimates around a keyframe, and now and then all of them."""
        self.smooth()
        poses, tracks = self.record.keyframes["pose"], self.record.tracks
        self._reads += 1
        if self._reads * 200 >= len(poses):
            self._reads = 0
            self._guarded(self.smoother.read_all)
            return
        centre, is_landmark = poses[keyframe, :3, 3], tracks["landmark"] == np.arange(len(tracks))
        keyframes = np.flatnonzero(lengths(poses[:, :3, 3] - centre) <= reach)
        landmarks = np.flatnonzero(is_landmark & (lengths(tracks["position"] - centre) <= reach + self.max_range))
        self._guarded(lambda: self.smoother.read(keyframes, landmarks))

    def reweigh(self, tracks: list[int]) -> None:
        """Renew the factors of tracks of boxes, whose noise is learnt as they go."""
        rays, rows_of = self.record.observations["ray"], self.record.rows_of
        self.smoother.rekey(track for track in tracks if rays[rows_of[track][0]])

    def place(self, motion: Floats, position_sigma: float, rotation_sigma: float) -> None:
        """Move the newest piece to where an operator says it lies."""
        self.settle()
        self.record.move_piece(int(self.record.run_pieces[-1]), motion)
        self.hint = position_sigma, rotation_sigma
        self.rebuild()

    def join(self, merges: list[Merge]) -> None:
        """Put merges in force, and join their landmarks in the smoother."""
        record = self.record
        before, pieces = record.tracks["landmark"].copy(), record.pieces()
        pairs = before[np.concatenate([merge.tracks for merge in merges])]
        newer_piece, older_piece = pieces[record.tracks["first"][pairs[0]]]
        if newer_piece != older_piece:
            self.smooth()
            self._guarded(self.smoother.read_all)
            motion = merges[0].hypothesis.older_from_newer
            record.move_piece(max(newer_piece, older_piece), motion if newer_piece > older_piece else inverse(motion))
            self.hint = None
        far = newer_piece == older_piece and self.smoother.needs_pull(pairs)
        if far:
            self.smooth()
            self._guarded(lambda: self._pull_together(pairs))
        for merge in merges:
            record.join(merge)
        self.smoother.rekey(np.flatnonzero(record.tracks["landmark"] != before).tolist())
        if far:
            self.settle(max(1, min(3, _SMALL_MAP // len(record.keyframes))))
        relax = far and self._careful and len(record.keyframes) >= self._careful_until
        if relax or newer_piece != older_piece:
            self._careful &= not relax
            self.rebuild()

    def split(self, withdrawn: Mapping[int, Ints | None], dropped: list[int]) -> None:
        """Take merges back and drop tracks from the map.

        `withdrawn` gives, by the merge's id, the rows of its pairs that stay, or None if none does.
        """
        record, tracks = self.record, self.record.tracks
        self.smooth()
        before, pieces = tracks["landmark"].copy(), record.run_pieces
        closure = any(record.merges[number].closure for number, staying in withdrawn.items() if staying is None)
        for number, staying in withdrawn.items():
            if staying is None:
                del record.merges[number]
            else:
                record.merges[number] = replace(record.merges[number], tracks=record.merges[number].tracks[staying])
        tracks["landmark"][dropped] = -1
        if withdrawn:
            record.regroup()
        changed = np.flatnonzero(tracks["landmark"] != before).tolist()
        for landmark in set(tracks["landmark"][changed].tolist()) - {-1}:
            tracks["position"][landmark] = record.own_position(record.tracks_of(landmark))[0]
        if closure or not np.array_equal(pieces, record.run_pieces):
            self.rebuild()
        else:
            self.smoother.rekey(changed)

    def observations(self, track: int) -> tuple[Ints, Floats]:
        """The keyframes that saw a track, and the sensor covariance of each sighting."""
        rows = self.record.rows_of[track]
        return self.record.observations["keyframe"][rows], self.record.observations["covariance"][rows]

    def observations_from(self, keyframes: Ints) -> tuple[Ints, Ints, Floats]:
        """For each observation made at these keyframes: its keyframe, its landmark and its covariance."""
        observations, tracks = self.record.observations, self.record.tracks
        wanted = np.zeros(len(self.record.keyframes), bool)
        wanted[keyframes] = True
        rows = np.flatnonzero(wanted[observations["keyframe"]])
        rows = rows[tracks["landmark"][observations["track"][rows]] >= 0]
        return (
            observations["keyframe"][rows],
            tracks["landmark"][observations["track"][rows]],
            solved_noise(self.record, rows),
        )

    def scene(self) -> Scene:
        """The map as merging sees it: views of the record, valid until that changes."""
        keyframes, tracks = self.record.keyframes, self.record.tracks
        return Scene(
            poses=keyframes["pose"],
            travel=keyframes["travel"],
            step_variances=keyframes["step_variances"],
            pieces=self.record.pieces(),
            ties=np.array(self.record.ties, int).reshape(-1, 2),
            refusals=np.array(self.record.refusals, int).reshape(-1, 2),
            landmark_of=tracks["landmark"],
            labels=tracks["label"],
            positions=tracks["position"],
            view_variances=tracks["view_variance"],
            first=tracks["first"],
            last=tracks["last"],
            nearest=tracks["nearest"],
            sightings=tracks["sightings"],
            open=tracks["open"],
            hint=self.hint,
            frozen=self.frozen.tracks,
            max_range=self.max_range,
            planar=self.record.planar,
            backend=self,
        )
