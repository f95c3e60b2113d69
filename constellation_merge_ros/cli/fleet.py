"""Several robots' bags on one clock, with the messages that their nodes would exchange."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from ..config import Config
from ..errors import UserError
from ..fleet.member import Member
from ..fleet.wire import check_name
from ..outputs import files
from ..outputs.picture import draw_map
from ..records import Odometry, Scan
from .replay import Replay

_TICK_S = 0.1
"""As often as a node's worker looks at what has come."""
_LAST_WORDS_S = 3600.0
Network = Callable[[str, str, float], float | None]
"""Gives the delay of a message from one robot to another at some second of the drive, or None if it is lost."""


def perfect(sender: str, receiver: str, seconds: float) -> float:
    """Lose nothing, and delay nothing."""
    return 0.0


class Radio:
    """Carries the members' serialised messages between them."""

    def __init__(self, members: Mapping[str, Member], network: Network) -> None:
        self._members, self._network, self._order = members, network, count()
        self._on_the_way = defaultdict[str, list[tuple[float, int, bytes]]](list)
        self._ticks = 0

    @property
    def seconds(self) -> float:
        """How long they have talked."""
        return self._ticks * _TICK_S

    def advance(self, seconds: float) -> None:
        """Let the members talk until this second."""
        while (now_s := self.seconds) < seconds:
            self._ticks += 1
            for sender, member in self._members.items():
                for payload in member.talk(self._arrived(sender, now_s), now_s):
                    for receiver in self._members:
                        if receiver != sender and (delay_s := self._network(sender, receiver, now_s)) is not None:
                            heapq.heappush(self._on_the_way[receiver], (now_s + delay_s, next(self._order), payload))

    def _arrived(self, receiver: str, now_s: float) -> Iterator[tuple[float, bytes]]:
        waiting = self._on_the_way[receiver]
        while waiting and waiting[0][0] <= now_s:
            yield now_s, heapq.heappop(waiting)[2]

    def settle(self) -> bool:
        """Let them talk until all hold the same and none has more to do. Says whether they got there."""
        for _ in range(round(_LAST_WORDS_S)):
            self.advance(self.seconds + 1.0)
            first, *others = (member.exchange.versions() for member in self._members.values())
            if not others or (
                all(one == first for one in others) and all(one.is_settled() for one in self._members.values())
            ):
                return True
        return False


def fleet(
    bags: Mapping[str, Path], out: Path, config: Config, *, output_bag: bool = True, storage: str = "mcap",
    network: Network = perfect, warn: Callable[[str], None] = print,
) -> dict[str, dict[str, Any]]:  # fmt: skip
    """Write each robot's results into its folder, and draw the common map. Returns the summaries. Raises UserError."""
    for name in bags:
        check_name(name)
        if "/" in name or name == "map.png":
            raise UserError(f"{name!r} cannot be a robot's name here, as it also names its folder")
    config.check_frame(fleet=True)
    with ExitStack() as stack:
        replays, members = {}, {}
        for name, bag in bags.items():
            own = partial(lambda name, text: warn(f"{name}: {text}"), name)
            replays[name] = replay = Replay(
                stack, bag, out / name, config, output_bag=output_bag, storage=storage, warn=own
            )
            members[name] = Member(replay.begin(stack).engine, name, 1, replay.map_file is not None, replay.report)
        radio = Radio(members, network)
        records = heapq.merge(*(_timed(replay) for replay in replays.values()), key=lambda entry: entry[0])
        start_ns = None
        for stamp_ns, replay, record in records:
            start_ns = stamp_ns if start_ns is None else start_ns
            radio.advance((stamp_ns - start_ns) * 1e-9)
            replay.run.take(record) if record else replay.run.engine.finish()
        if not radio.settle():
            warn("the robots did not come to hold the same maps")
        summaries = {}
        for name, replay in replays.items():
            replay.run.end()
            summaries[name] = replay.write({"fleet": asdict(members[name].status())})
        engine = max((one.run.engine for one in replays.values()), key=lambda one: one.progress().landmarks)
        with files.writing(out / "map.png") as picture:
            draw_map(picture, engine.view(), None, engine.decisions())
    return summaries


def _timed(replay: Replay) -> Iterator[tuple[int, Replay, Odometry | Scan | None]]:
    """Yield the records with stamps that never go back, and then None."""
    stamp_ns = 0
    for record in replay.records:
        yield (stamp_ns := max(stamp_ns, record.stamp_ns)), replay, record
    yield stamp_ns, replay, None
