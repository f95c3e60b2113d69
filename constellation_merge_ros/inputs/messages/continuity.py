"""Tells the robot's motion from faults of its odometry: wild samples, jumps of the frame, and time going back."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays.geometry import motion_between
from ...records import Break, Odometry
from .drops import Drops
from .limits import SECOND_NS

_ORIGIN = np.eye(4)
_DISORDER_NS = SECOND_NS
"""A stamp that goes back by less is a swapped message, not a new run."""
_CONFIRMATION_NS = SECOND_NS // 4
"""Samples that do not follow from the last must follow from each other for this long to be believed."""
_MAX_SUSPECTS = 1000
_LOST_NS = 10 * SECOND_NS
"""After a jump across a longer silence the robot could be anywhere."""
_REPEAT_S = 0.3
"""A pose may be published again and again for this long before the motion since shows in one step."""
_MEMORY_S = 2.0
_WILD = (
    "Odometry samples fit neither those before nor those after; "
    "check that one node publishes it, and that the robot is slower than odometry.max_speed."
)


class Continuity:
    """Passes sound samples at once, and holds the others until later ones show what they were."""

    def __init__(self, max_speed: float, insert: Callable[[Odometry], bool], drops: Drops) -> None:
        """`insert` is offered each sample that comes out of order, and says whether it took it."""
        self.latest: Odometry | None = None
        self.breaks = 0
        self.period_s = 0.0
        """The usual time between samples; 0 until known."""
        self._max_speed, self._insert = max_speed, insert
        self._drops = drops
        self._before: Odometry | None = None
        self._suspects: list[Odometry] = []
        self._speed = self._turn_rate = 0.0
        """The highest of late, in m/s and rad/s."""
        self._unseen_s = 0.0
        """Time that the latest stamp hides: that of repeated poses and of samples out of order."""

    def add(self, sample: Odometry) -> list[Odometry]:
        """The samples that this one makes certain."""
        if self.latest is None:
            self.latest = sample
            return [sample]
        step = motion_between(self.latest.odom_from_base, sample.odom_from_base)
        elapsed_ns = sample.stamp_ns - self.latest.stamp_ns
        follows = self._is_prompt(elapsed_ns) and not self._is_jump(sample, elapsed_ns, step)
        if self._suspects and self._joins_suspects(sample, step if follows else None):
            self._suspects.append(sample)
            span_ns = sample.stamp_ns - self._suspects[0].stamp_ns
            lasted = span_ns >= _CONFIRMATION_NS and (len(self._suspects) > 2 or self._is_prompt(span_ns))
            return self.flush() if lasted or len(self._suspects) >= _MAX_SUSPECTS else []
        if not follows and any(
            0 <= one.stamp_ns - sample.stamp_ns <= _DISORDER_NS for one in [self.latest, *self._suspects[-1:]]
        ):
            self._out_of_order(sample)
            return []
        self._drops.drop("odometry_wild", len(self._suspects), _WILD)
        self._suspects = [] if follows else [sample]
        if not follows:
            return []
        self._learn(elapsed_ns / SECOND_NS, step)
        self._before, self.latest = self.latest, sample
        return [sample]

    def flush(self) -> list[Odometry]:
        """Believe the held samples, if there are several."""
        if len(self._suspects) < 2 or self.latest is None:
            return []
        samples, self._suspects = self._suspects, []
        samples[0] = replace(samples[0], after=self._break_between(self.latest, samples[0]))
        self.breaks += samples[0].after is not Break.NONE
        for start, end in zip(samples, samples[1:], strict=False):
            elapsed_s = (end.stamp_ns - start.stamp_ns) / SECOND_NS
            self._learn(elapsed_s, motion_between(start.odom_from_base, end.odom_from_base))
        self._before, self.latest = samples[-2:]
        return samples

    def _out_of_order(self, sample: Odometry) -> None:
        if not self._insert(sample):
            advice = "Odometry stamps repeat or go back; check that one node publishes it, from a steady clock."
            self._drops.drop("odometry_out_of_order", 1, advice)
            self._unseen_s = min(self._unseen_s + self.period_s, 1.0)

    def _break_between(self, last: Odometry, sample: Odometry) -> Break:
        elapsed_ns = sample.stamp_ns - last.stamp_ns
        if elapsed_ns < 0:
            advice = f"Time went back by {-elapsed_ns / SECOND_NS:.1f} s, as in a looped bag; a new run starts."
            self._drops.notice("time_went_back", advice)
            return Break.RESTART
        step = motion_between(last.odom_from_base, sample.odom_from_base)
        if not self._is_jump(sample, elapsed_ns, step):
            return Break.NONE
        self._drops.notice(
            "odometry_jump",
            f"Odometry jumped by {step[0]:.1f} m and {step[1]:.1f} rad in {elapsed_ns / SECOND_NS:.2f} s, which is "
            "not taken as motion. Use odometry that is continuous, as REP 105 asks.",
        )
        return Break.RESTART if elapsed_ns > _LOST_NS else Break.JUMP

    def _is_prompt(self, elapsed_ns: int) -> bool:
        """After a long silence a sample may just have a wild stamp."""
        return 0 < elapsed_ns <= max(1.0, 3.0 * self.period_s) * SECOND_NS

    def _joins_suspects(self, sample: Odometry, sound_step: tuple[float, float] | None) -> bool:
        suspect = self._suspects[-1]
        step = motion_between(suspect.odom_from_base, sample.odom_from_base)
        elapsed_ns = sample.stamp_ns - suspect.stamp_ns
        if elapsed_ns <= 0 or step[0] > self._max_speed * max(elapsed_ns / SECOND_NS, self.period_s):
            return False
        if sound_step is not None:
            return self._is_prompt(elapsed_ns) and sum(step) < self._miss(sample) + sound_step[1]
        # The speed may be another after a break, so only the suspects' own motion bounds the step.
        moved = sum(motion_between(self._suspects[0].odom_from_base, suspect.odom_from_base))
        return not moved or sum(step) <= 1.0 + 3.0 * moved

    def _is_jump(self, sample: Odometry, elapsed_ns: int, step: tuple[float, float]) -> bool:
        """Whether a step is far beyond what the recent motion and a hard acceleration explain."""
        if sample.after is Break.JUMP:
            return True
        distance, angle = step
        seconds = max(elapsed_ns / SECOND_NS, self.period_s) + self._unseen_s
        if not self.period_s:
            return distance > self._max_speed * max(seconds, 0.1)
        reach = min(0.5 + (2.0 * self._speed + 4.0 * seconds) * seconds, self._max_speed * seconds)
        turn = 0.4 + (3.0 + 2.0 * self._turn_rate) * seconds
        return distance > reach or angle > turn or self._is_reset(sample, min(seconds, 2.0 * self.period_s), step)

    def _is_reset(self, sample: Odometry, seconds: float, step: tuple[float, float]) -> bool:
        """Landing on the origin is no coincidence, so a much smaller step gives it away."""
        reach, turn = 0.1 + 2.0 * self._speed * seconds, 0.2 + 2.0 * self._turn_rate * seconds
        if step[0] <= reach and step[1] <= turn:
            return (
                step[0] > 0.1
                and math.hypot(*sample.odom_from_base[:3, 3].tolist()) < 1e-3
                and self._miss(sample) > reach / 2.0
            )
        distance, angle = motion_between(_ORIGIN, sample.odom_from_base)
        return distance < reach / 3.0 and angle < max(0.3 * (step[0] > reach), turn / 3.0)

    def _miss(self, sample: Odometry) -> float:
        """How far a sample lies from where the last step was heading, m."""
        if self._before is None or self.latest is None:
            return 0.0
        before, last, new = (one.odom_from_base[:3, 3] for one in (self._before, self.latest, sample))
        share = (sample.stamp_ns - self.latest.stamp_ns) / (self.latest.stamp_ns - self._before.stamp_ns)
        return math.dist(new, last + share * (last - before))

    def _learn(self, elapsed_s: float, step: tuple[float, float]) -> None:
        seconds = max(elapsed_s, self.period_s) + self._unseen_s
        decay = math.exp(-elapsed_s / _MEMORY_S)
        self._speed = max(self._speed * decay, step[0] / seconds)
        self._turn_rate = max(self._turn_rate * decay, step[1] / seconds)
        self._unseen_s = 0.0 if any(step) else min(self._unseen_s + elapsed_s, _REPEAT_S)
        self.period_s += (elapsed_s - self.period_s) * (0.1 if self.period_s else 1.0)
