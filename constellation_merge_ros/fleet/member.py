"""One robot's part in a fleet. It only takes and gives bytes, so the node and the `fleet` command share all of it."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..engine import Engine
from ..errors import MergeError
from ..views import FleetStatus, Hypothesis, Status
from .common import Mapper
from .exchange import Exchange
from .frame import FleetFrame
from .matches import Match, fleet_id
from .shares import NEW, SAVED, Notes
from .wire import Author, check_name
from .writer import Writer

_SECONDS_PER_NODE = 0.02
"""The common map is solved less often as it grows, so that it takes about a tenth of a core."""
_LISTED = 50
"""Every join is published, and this many of the other matches."""
_ALLOWED = {
    Status.ACCEPTED: (Status.PROPOSED, Status.REJECTED, Status.UNDONE),
    Status.REJECTED: (Status.PROPOSED,),
    Status.UNDONE: (Status.ACCEPTED,),
}


class Member:
    """From its making on, the engine publishes in the fleet's frame. Raises ParameterError."""

    def __init__(self, engine: Engine, name: str, incarnation: int, saved: bool, warn: Callable[[str], None]) -> None:
        """`incarnation` must rise with each restart. A robot that has begun on a `saved` map may give the frame."""
        check_name(name)
        self._engine, self._frame = engine, FleetFrame(self.decide)
        self.exchange = Exchange(Author(name, incarnation), warn)
        self._writer, self._mapper, self._notes = Writer(SAVED if saved else NEW), Mapper(name), Notes()
        self._updated_s, self._now_s, self._seconds = -math.inf, 0.0, 0.0
        self._seen = -1, -1
        """The revisions of the robot's own map and of the others' shares, at the last update."""
        self._settled = False
        engine.publish_in(self._frame)

    def talk(self, heard: Iterable[tuple[float, bytes]], now_s: float) -> list[bytes]:
        """Take the messages that have come, each with its time, and do what is due. Returns those to send."""
        began, self._now_s = time.process_time(), now_s
        for at_s, payload in heard:
            self.exchange.receive(payload, at_s)
        period_s = max(self._engine.config.fleet.period, _SECONDS_PER_NODE * self._mapper.nodes)
        if not self.is_settled() and now_s >= self._updated_s + period_s:
            self._update()
        messages = self.exchange.send(now_s)
        self._seconds += time.process_time() - began
        return messages

    def is_settled(self) -> bool:
        """Say whether its share and its common map hold all that it knows."""
        return self._settled and self._seen == (self._engine.revision, self.exchange.revision)

    def _update(self) -> None:
        """Bring the share and the common map up to date. The first update with no news of its own is an exact one."""
        exchange, engine = self.exchange, self._engine
        if len(exchange.shares) < 2 and not exchange.gate.in_reach(self._now_s):
            return
        self._updated_s, quiet = self._now_s, self._seen[0] == engine.revision
        state, poses, listing, reach = engine.own_map()
        changed = exchange.offer(*self._writer.write(state, poses, listing, reach, self._notes, quiet))
        own, found = exchange.shares[exchange.own], list[Match]()
        shares = [share for share in exchange.shares.values() if share.runs or share.notes.verdicts]
        if own.runs and len(shares) > 1 and (changed or not self._settled or self._seen[1] != exchange.revision):
            common, found = self._mapper.update(own, shares, self._verdicts(), engine.tuned_config(), quiet)
            if not self._mapper.diverged:
                self._frame.take(common, state)
        if found:
            self._notes.matches.extend(found)
            exchange.offer(*self._writer.write(state, poses, listing, reach, self._notes, quiet))
        self._frame.published = self._hypotheses()
        engine.frame_changed()
        self._settled = quiet and not found and not self._mapper.looks.has_backlog
        self._seen = engine.revision, exchange.revision

    def _verdicts(self) -> dict[int, tuple[int, Status]]:
        said = [one for share in self.exchange.shares.values() for one in share.notes.verdicts] + self._notes.verdicts
        return {
            number: (stamp, status) for number, stamp, status in sorted(said, key=lambda one: (one[1], one[2].value))
        }

    def _matches(self) -> list[Match]:
        matches = {one.hypothesis.id: one for share in self.exchange.shares.values() for one in share.notes.matches}
        return sorted(matches.values(), key=lambda one: (one.hypothesis.stamp_ns, one.hypothesis.id))

    def _hypotheses(self) -> tuple[Hypothesis, ...]:
        matches, verdicts = self._matches(), self._verdicts()
        latest = {one.hypothesis.id for one in matches[-_LISTED:]} | verdicts.keys()
        chosen = (
            one
            for one in matches
            if one.sides or one.hypothesis.id in latest or one.status(verdicts) is Status.PROPOSED
        )
        return tuple(_published(match, match.status(verdicts)) for match in chosen)

    def decide(self, number: int, status: Status) -> Hypothesis:
        """Accept, reject or undo one of the fleet's hypotheses, for every robot. Raises MergeError."""
        verdicts = self._verdicts()
        if (match := next((one for one in self._matches() if one.hypothesis.id == number), None)) is None:
            raise MergeError(
                f"there is no hypothesis {number} to be {status.value}; merge_hypotheses lists the present ones"
            )
        if (before := match.status(verdicts)) not in _ALLOWED[status]:
            raise MergeError(f"hypothesis {number} is {before.value}, so it cannot be {status.value}")
        self._notes.verdicts.append((number, 1 + max((stamp for stamp, _ in verdicts.values()), default=0), status))
        self._update()
        return _published(match, status)

    def status(self) -> FleetStatus:
        """Return how the robot stands with the fleet."""
        gate, common = self.exchange.gate, self._frame.common
        problems = gate.problems(self._now_s)
        if self._mapper.diverged:
            problems += ("fleet: the common map cannot be solved, so it stays as it was; undo the latest join.",)
        return FleetStatus(
            name=self.exchange.own.name,
            in_reach=tuple(sorted(one.name for one in gate.in_reach(self._now_s))),
            joined=tuple(sorted(peer.name for peer in self._frame.peers())),
            frame_of=common.giver if common else self.exchange.own.name,
            bytes_sent=self.exchange.bytes_sent,
            seconds=self._seconds,
            problems=problems,
        )


def _published(match: Match, status: Status) -> Hypothesis:
    pairs = np.array([[fleet_id(uid) for uid in pair] for pair in match.hypothesis.pairs.tolist()])
    return replace(match.hypothesis, pairs=pairs, status=status)
