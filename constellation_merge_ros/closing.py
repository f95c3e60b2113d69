"""Where to look for duplicates, and what to do with the findings."""

from collections import deque
from contextlib import suppress

import numpy as np

from .config import Config
from .mapping.atlas import Atlas
from .mapping.ledger import Ledger
from .merging.duplicates import find_duplicates
from .merging.merger import Merger
from .merging.survey import Finding, Survey, window_of
from .rechecking import Rechecker
from .stopwatch import Stopwatch
from .views import Status

_ROUNDS = 3
"""Merges tighten the map and so allow more; a stretch is looked at again this often within one step."""
_PATROL = 40
"""What was in doubt may have become clear, so every this many keyframes an earlier stretch gets another look."""


class LoopCloser:
    """Looks at the newest stretch in every step, and at earlier ones that a merge has brought within reach."""

    def __init__(self, atlas: Atlas, ledger: Ledger, config: Config, stopwatch: Stopwatch) -> None:
        self._atlas, self._ledger, self._stopwatch = atlas, ledger, stopwatch
        self.merger = Merger(config)
        self.rechecker = Rechecker(atlas, ledger, config)
        self._patrolled = len(atlas.record.keyframes)
        self.backlog: deque[int] = deque()
        """Keyframes that end a stretch to be looked at again."""

    def step(self, ended: list[int]) -> None:
        """One merge step, given the tracks that have closed since the last."""
        newest = len(self._atlas.record.keyframes) - 1
        survey = self.survey(newest)
        if self.rechecker.check_closures(survey) | self.rechecker.check_tracks(ended):
            self.merger.map_changed()
            survey = self.merger.survey(self._atlas.scene(), newest)
        if self.merger.config.merging.mode == "off":
            self.backlog.clear()
            return
        self._examine(survey, 1)
        while self._ledger.to_review:
            self._look_again(self._ledger.to_review.pop())
        if not self.backlog and newest // _PATROL > self._patrolled // _PATROL:
            self._patrol(newest)
        if self.backlog:
            self._examine(self.survey(self.backlog.popleft()), _ROUNDS)

    def _patrol(self, newest: int) -> None:
        """Pick an earlier stretch to look at again. Steps of the golden ratio spread the picks evenly."""
        first = self._atlas.frozen.keyframes
        self.backlog.append(first + int((newest // _PATROL * 0.6180339887) % 1.0 * (newest - first)))
        self._patrolled = newest

    def review(self, first_keyframe: int) -> None:
        """Put every stretch from a keyframe on into the backlog."""
        keyframe = len(self._atlas.record.keyframes) - 1
        self.backlog.clear()
        while keyframe >= first_keyframe:
            self.backlog.append(keyframe)
            keyframe = self._earlier(keyframe)

    def drain(self) -> None:
        """Work off the backlog."""
        while self.backlog:
            self._examine(self.survey(self.backlog.popleft()), _ROUNDS)

    def _earlier(self, keyframe: int) -> int:
        travel = self._atlas.record.keyframes["travel"]
        return min(int(np.searchsorted(travel, travel[keyframe] - 0.6 * window_of(self.merger.config))), keyframe - 1)

    def survey(self, keyframe: int) -> Survey:
        """The stretch that ends at a keyframe, with fresh estimates."""
        with self._stopwatch("smoothing"):
            self._atlas.refresh(keyframe, window_of(self.merger.config))
        return self.merger.survey(self._atlas.scene(), keyframe)

    def _examine(self, survey: Survey, rounds: int) -> None:
        # A covariance too ill-conditioned to factorise is no evidence; the stretch waits for its next look.
        with suppress(np.linalg.LinAlgError):
            if len(survey.landmarks):
                self._merge_in(survey, rounds)

    def _merge_in(self, survey: Survey, rounds: int) -> None:
        keyframe = survey.keyframe
        merged = closed = False
        for _ in range(rounds):
            if not self._act(find_duplicates(survey), keyframe):
                break
            merged = True
            survey = self.survey(keyframe) if rounds > 1 else self.merger.survey(self._atlas.scene(), keyframe)
        finding = self.merger.find_constellation(survey)
        if finding is not None and self._act([finding], keyframe):
            closed = True
            self._act(find_duplicates(self.survey(keyframe)), keyframe)
        newest = keyframe == len(self._atlas.record.keyframes) - 1
        earlier = self._earlier(keyframe)
        if (closed or (merged and not newest)) and earlier >= self._atlas.frozen.keyframes:
            self._look_again(earlier)

    def _look_again(self, keyframe: int) -> None:
        travel, near = self._atlas.record.keyframes["travel"], 0.3 * window_of(self.merger.config)
        if all(abs(travel[keyframe] - travel[other]) > near for other in self.backlog):
            self.backlog.append(keyframe)

    def _act(self, findings: list[Finding], keyframe: int) -> bool:
        """Publish the findings and merge the convincing ones. Says whether any was merged."""
        decided = Status.ACCEPTED if self.merger.config.merging.mode == "merge" else Status.PROPOSED
        noted = [self._ledger.enter(one, keyframe, decided if one.convincing else Status.WAITING) for one in findings]
        accepted = [hypothesis for hypothesis in noted if hypothesis.status is Status.ACCEPTED]
        if accepted:
            with self._stopwatch("smoothing"):
                self._ledger.merge(accepted)
            self.merger.map_changed()
        return bool(accepted)
