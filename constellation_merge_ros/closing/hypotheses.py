"""Hypotheses from the day they are found to the day they are undone, whether by the engine or by an operator."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ..arrays.small import among
from ..backend import deformation
from ..backend.estimator import Estimator
from ..errors import MergeError
from ..merging.stretch import Assessment
from ..model.state import Merge
from ..records import Flags, Ints
from ..views import FIGURES, Hypothesis, Status
from .schedule import Schedule

_REMEMBERED = 200
_MAX_WAITING = 20
_OPEN = (Status.WAITING, Status.PROPOSED)


class Hypotheses:
    """Keeps the state's hypotheses and merges. An operator's request needs `Estimator.atomic` around it."""

    def __init__(self, estimator: Estimator, schedule: Schedule) -> None:
        self._estimator, self._state, self._schedule = estimator, estimator.state, schedule

    def enter(self, assessment: Assessment, keyframe: int, status: Status) -> Hypothesis:
        """Note an assessment. One that mostly repeats an open hypothesis takes its place and its id."""
        state, pairs = self._state, {frozenset(pair) for pair in assessment.pairs.tolist()}
        for earlier in self._open():
            shared = pairs.intersection(frozenset(pair) for pair in earlier.pairs.tolist())
            if 2 * len(shared) > len(earlier.pairs) and (len(pairs) > 1) == (len(earlier.pairs) > 1):
                if earlier.status is Status.PROPOSED and status is Status.WAITING:
                    return earlier
                number = earlier.id
                break
        else:
            state.hypotheses += 1
            number = state.hypotheses
        self._state.found_at[number] = keyframe
        stamp_ns, ends = int(state.keyframes["stamp_ns"][-1]), state.tracks["position"][assessment.pairs]
        verdict = {name: getattr(assessment, name) for name in (*FIGURES, "reason")}
        return self._remember(
            Hypothesis(number, stamp_ns, assessment.pairs, ends, assessment.b_from_a, status=status, **verdict)
        )

    def settle(self, assessments: list[Assessment], keyframe: int, merge: bool) -> bool:
        """Note the assessments, and merge or else propose the convincing ones. Says whether any was merged."""
        decided = Status.ACCEPTED if merge else Status.PROPOSED
        merging = merge and any(one.convincing for one in assessments)
        with self._estimator.atomic() if merging else nullcontext():
            noted = [self.enter(one, keyframe, decided if one.convincing else Status.WAITING) for one in assessments]
            if merging:
                self.merge([hypothesis for hypothesis in noted if hypothesis.status is Status.ACCEPTED])
        return merging

    def _open(self) -> list[Hypothesis]:
        return [hypothesis for hypothesis in self._state.recent.values() if hypothesis.status in _OPEN]

    def _remember(self, hypothesis: Hypothesis) -> Hypothesis:
        self._state.recent[hypothesis.id] = hypothesis
        self._state.recent.move_to_end(hypothesis.id)
        waiting = [number for number, other in self._state.recent.items() if other.status is Status.WAITING]
        for number in waiting[:-_MAX_WAITING]:
            self._forget(number)
        if len(self._state.recent) > _REMEMBERED:
            self._forget(min(self._state.recent.values(), key=lambda other: other.status is Status.PROPOSED).id)
        return hypothesis

    def _forget(self, number: int) -> None:
        del self._state.recent[number]
        self._state.found_at.pop(number, None)

    def _forget_outdated(self) -> None:
        """Drop the open hypotheses that merges have fulfilled, or whose landmarks have left the map."""
        for hypothesis in self._open():
            own, others = self._state.tracks["landmark"][hypothesis.pairs.T]
            if 2 * (own == others).sum() > len(own) or min(own.min(), others.min()) < 0:
                self._forget(hypothesis.id)

    def merge(self, hypotheses: list[Hypothesis], by_operator: bool = False) -> None:
        """Put accepted hypotheses in force."""
        merges = []
        for hypothesis in hypotheses:
            keyframe = self._state.found_at.get(hypothesis.id, len(self._state.keyframes) - 1)
            tracks = np.array([[self._track_near(end, keyframe) for end in pair] for pair in hypothesis.pairs.tolist()])
            telling = len(tracks) == 2 or self._state.tracks["label"][tracks[0, 0]] in self._state.unique
            closure = len(tracks) > 2 or (telling and deformation.are_far_apart(self._estimator, hypothesis.pairs))
            merges.append(Merge(hypothesis, tracks, keyframe, closure, by_operator))
        deformation.join(self._estimator, merges)
        self._forget_outdated()

    def _track_near(self, landmark: int, keyframe: int) -> int:
        """The track of a landmark to hang a merge on: the last that began by the keyframe."""
        tracks = self._state.tracks_of(int(self._state.tracks["landmark"][landmark]))
        return max(tracks, key=lambda track: (self._state.tracks["first"][track] <= keyframe, track))

    def accept(self, number: int) -> Hypothesis:
        """An operator's merge. Raises MergeError."""
        hypothesis = self._find(number, "accepted")
        if hypothesis.status is Status.ACCEPTED:
            raise MergeError(f"hypothesis {number} is already merged")
        own, others = self._state.tracks["landmark"][hypothesis.pairs.T]
        if min(own.min(), others.min()) < 0:
            raise MergeError(f"hypothesis {number} holds a landmark that has left the map")
        if (own == others).all():
            raise MergeError(f"the landmarks of hypothesis {number} are already merged")
        refused = {frozenset(pair) for pair in np.column_stack([own, others]).tolist()}
        landmark_of = self._state.tracks["landmark"]
        self._state.refusals[:] = [p for p in self._state.refusals if frozenset(landmark_of[list(p)]) not in refused]
        hypothesis = replace(
            hypothesis, pairs=hypothesis.pairs[own != others], ends=hypothesis.ends[own != others],
            status=Status.ACCEPTED, reason="accepted by an operator",
        )  # fmt: skip
        self.merge([self._remember(hypothesis)], by_operator=True)
        return hypothesis

    def reject(self, number: int) -> Hypothesis:
        """An operator's refusal: none of the pairs is proposed again. Raises MergeError."""
        hypothesis = self._find(number, "rejected")
        if hypothesis.status is Status.ACCEPTED:
            raise MergeError(f"hypothesis {number} is merged; undo it instead")
        if hypothesis.status not in _OPEN:
            raise MergeError(f"hypothesis {number} is already {hypothesis.status.value}")
        self._state.refusals += [(one, other) for one, other in hypothesis.pairs.tolist()]
        return self._remember(replace(hypothesis, status=Status.REJECTED, reason="rejected by an operator"))

    def undo(self, number: int, reason: str = "undone by an operator") -> Hypothesis:
        """Take a merge back for good, along with others that rested on it. Raises MergeError."""
        hypothesis = self._find(number, "undone")
        if number not in self._state.merges:
            raise MergeError(f"hypothesis {number} is {hypothesis.status.value}, not merged")
        with_it = self._resting_on(number)
        for other in with_it:
            self._withdraw(other, f"it rested on merge {number}, which was undone")
        self._state.refusals += [(one, other) for one, other in self._state.merges[number].tracks.tolist()]
        undone = self._withdraw(number, reason)
        deformation.split(self._estimator, dict.fromkeys((number, *with_it)), [])
        return undone

    def _resting_on(self, number: int) -> list[int]:
        """The later merges across loops: they were judged on a map that this closure had bent.

        They are not refused, so those that are right will be found again.
        """
        merges, travel, tracks = self._state.merges, self._state.keyframes["travel"], self._state.tracks
        if not merges[number].closure:
            return []
        later = list(merges.values())[list(merges).index(number) + 1 :]
        later = [merge for merge in later if not merge.by_operator]
        gaps = [
            (travel[tracks["first"][merge.tracks]].max(axis=1) - travel[tracks["last"][merge.tracks]].min(axis=1)).max()
            for merge in later
        ]
        resting = [merge for merge, gap in zip(later, gaps, strict=True) if gap > self._estimator.scene.max_range]
        for merge in resting if self._estimator.scene.config.merging.mode != "off" else ():
            self._schedule.add(merge.keyframe)
        return [merge.hypothesis.id for merge in resting]

    def _withdraw(self, number: int, reason: str) -> Hypothesis:
        return self._remember(replace(self._state.merges[number].hypothesis, status=Status.UNDONE, reason=reason))

    def release(self, tracks: list[int], reason: str, drop: bool) -> None:
        """Take tracks out of their landmarks, and with `drop` out of the map."""
        with self._estimator.atomic():
            self._release(tracks, reason, drop)

    def part(self, side: Flags, dropped: list[int], reason: str) -> None:
        """Withdraw the merges between the flagged tracks and the others, and drop some. Raises AbandonedError."""
        with self._estimator.atomic():
            cut = self._cut_pairs(lambda pairs: np.not_equal(*side[pairs.T]) | np.isin(pairs, dropped).any(axis=1))
            self._split(cut, dropped, reason)
            for hypothesis in self._open():
                if side[hypothesis.pairs].any():
                    self._forget(hypothesis.id)

    def _release(self, tracks: list[int], reason: str, drop: bool) -> None:
        state = self._state
        merged = np.array([track for track in tracks if len(state.tracks_of(state.tracks["landmark"][track])) > 1])
        cut = self._cut_pairs(lambda pairs: np.logical_or(*among(pairs.T, merged))) if len(merged) else {}
        for number, flags in cut.items() if not drop else ():
            state.refusals += [(one, other) for one, other in state.merges[number].tracks[flags].tolist()]
        self._split(cut, tracks if drop else [], reason)
        self._forget_outdated()

    def _cut_pairs(self, is_cut: Callable[[Ints], Flags]) -> dict[int, Flags]:
        """Flag the pairs of tracks that are to be parted, for each merge that has any."""
        cut = {number: is_cut(merge.tracks) for number, merge in self._state.merges.items()}
        return {number: flags for number, flags in cut.items() if flags.any()}

    def _split(self, cut: dict[int, Flags], dropped: list[int], reason: str) -> None:
        """Part these pairs, and withdraw the merges that have none left."""
        for number, flags in cut.items():
            if flags.all():
                self._withdraw(number, reason)
        staying = {number: None if flags.all() else np.flatnonzero(~flags) for number, flags in cut.items()}
        deformation.split(self._estimator, staying, dropped)

    def _find(self, number: int, verb: str) -> Hypothesis:
        if number in self._state.merges:
            return self._state.merges[number].hypothesis
        if number not in self._state.recent:
            raise MergeError(f"there is no hypothesis {number} to be {verb}; merge_hypotheses lists the present ones")
        return self._state.recent[number]
