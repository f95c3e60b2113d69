"""Gets every robot's latest share to every other, over a medium that may lose, delay and reorder messages.

A share is a manifest and the parts that it lists, each known by its digest. Robots announce what they hold and ask one
holder for what they lack. All hear the answer, so a part is sent about once. A version counts only when it is whole.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..storage.checks import require
from .gate import Gate
from .shares import Share, parts_of, read_share
from .wire import DAMAGE, Author, Kind, digest_of, encoded, packed, unpacked

_BEAT_S, _SLOWEST_S, _PATIENCE_S = 1.0, 4.0, 20.0
"""The time between announcements, the longest wait for one answer, and for how long a version is tried."""
_ASKED_AT_ONCE, _KEPT_VERSIONS = 32, 6
_PARTS_PER_S, _BYTES_PER_S = 60.0, 5e5
_MAX_SHARES, _MAX_STORED = 256, 1 << 27


@dataclass
class _Version:
    """Of one robot's share."""

    number: int
    digest: str
    since_s: float = 0.0
    parts: list[str] | None = None
    """None until the manifest has come."""
    asked_s: dict[str, list[float]] = field(default_factory=dict)
    """When each part was first and last asked for."""
    tries: int = 0

    def digests(self) -> list[str]:
        return [self.digest, *(self.parts or ())]


class Exchange:
    """One robot's end. Times are on any steady clock of its own."""

    def __init__(self, own: Author, warn: Callable[[str], None]) -> None:
        self.own, self.gate = own, Gate(own, warn)
        self.shares: dict[Author, Share] = {}
        self.revision = self.bytes_sent = 0
        """Rises whenever another's share has changed."""
        self._held: dict[Author, _Version] = {}
        self._pending: dict[Author, _Version] = {}
        self._earlier: deque[_Version] = deque(maxlen=_KEPT_VERSIONS)
        """Its own last versions, which others may still be fetching."""
        self._stored: dict[str, bytes] = {}
        self._read: dict[str, Any] = {}
        self._refused: deque[str] = deque(maxlen=_MAX_SHARES)
        self._offers: dict[Author, dict[Author, tuple[int, str]]] = {}
        """What each robot in reach has last announced."""
        self._owed: dict[str, None] = {}
        self._sent_s: dict[str, float] = {}
        self._announce_at = self._free_at = -math.inf
        self._answer_s = 0.0
        """How long a part usually takes to come. Asking again any sooner would only have it sent twice."""

    def offer(self, manifest: bytes, parts: list[bytes]) -> bool:
        """Make this the robot's own share. Says whether that is a change."""
        before, digest = self._held.get(self.own), digest_of(manifest)
        if before and before.digest == digest:
            return False
        self._stored |= {digest_of(data): data for data in (manifest, *parts)}
        self._earlier.append(_Version(before.number + 1 if before else 1, digest, parts=parts_of(unpacked(manifest))))
        self._adopt(self.own, self._earlier[-1])
        return True

    def versions(self) -> dict[Author, int]:
        """Return the version of each share that it holds."""
        return {author: version.number for author, version in self._held.items()}

    def receive(self, payload: bytes, now_s: float) -> None:
        """Take a message. One that is unfit gets a warning, and changes nothing."""
        if (message := self.gate.admitted(payload, now_s)) is None:
            return
        sender, what, data = message
        try:
            if what is Kind.ANNOUNCEMENT:
                self._note_offers(sender, unpacked(data))
            elif what is Kind.REQUEST:
                self._note_request(unpacked(data), now_s)
            else:
                self._store(data, now_s)
        except DAMAGE as error:
            self.gate.complain(f"damage {sender.name}", f"a message from {sender.name} is damaged: {error}", now_s)

    def _note_offers(self, sender: Author, entries: Any) -> None:
        require(len(entries) <= _MAX_SHARES, f"it announces over {_MAX_SHARES} maps")
        self._offers[sender] = {
            Author.read(*author): (int(number), str(digest)[:16]) for *author, number, digest in entries
        }

    def _note_request(self, request: Any, now_s: float) -> None:
        if Author.read(*request["of"]) == self.own:
            held = (digest for digest in request["parts"][:_ASKED_AT_ONCE] if digest in self._stored)
            # Those that ask for one part at about one time all hear the same answer.
            self._owed |= {
                digest: None for digest in held if now_s - self._sent_s.get(digest, -math.inf) > self._wait_s() * 0.75
            }

    def _wait_s(self) -> float:
        return min(max(self._answer_s, _BEAT_S), _SLOWEST_S)

    def _store(self, data: bytes, now_s: float) -> None:
        digest = digest_of(data)
        if digest in self._stored or not any(digest in version.digests() for version in self._pending.values()):
            return
        if sum(map(len, self._stored.values())) + len(data) > _MAX_STORED:
            self.gate.complain("full", f"the fleet's maps come to {_MAX_STORED >> 20} MiB, and more is sent", now_s)
        else:
            for first_s in [one.asked_s[digest][0] for one in self._pending.values() if digest in one.asked_s]:
                self._answer_s += (min(now_s - first_s, 2.0 * _SLOWEST_S) - self._answer_s) / 4.0
            self._stored[digest] = data
            self._complete(now_s)

    def _complete(self, now_s: float) -> None:
        """Adopt each pending version that is whole and sound."""
        for author, version in list(self._pending.items()):
            try:
                if version.parts is None and version.digest in self._stored:
                    version.parts = parts_of(unpacked(self._stored[version.digest]))
                if all(digest in self._stored for digest in version.digests()):
                    self._adopt(author, version)
                    self.revision += 1
            except DAMAGE as error:
                self._refused.append(self._pending.pop(author).digest)
                cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                self.gate.complain(f"map {author.name}", f"a version of {author.name}'s map is damaged: {cause}", now_s)

    def _adopt(self, author: Author, version: _Version) -> None:
        self.shares[author] = read_share(author, unpacked(self._stored[version.digest]), self._stored, self._read)
        self._held[author], self._announce_at = version, -math.inf if author == self.own else self._announce_at
        self._pending.pop(author, None)
        versions = (*self._held.values(), *self._pending.values(), *self._earlier)
        needed = {digest for one in versions for digest in one.digests()}
        for table in (self._stored, self._read, self._sent_s, self._owed):
            for digest in table.keys() - needed:
                del table[digest]

    def send(self, now_s: float) -> list[bytes]:
        """Return what is to be sent now."""
        in_reach, messages = self.gate.in_reach(now_s), []
        self._offers = {author: offers for author, offers in self._offers.items() if author in in_reach}
        if now_s >= self._announce_at:
            self._announce_at = now_s + _BEAT_S
            held = [[*author, version.number, version.digest] for author, version in self._held.items()]
            messages.append(encoded(self.own, Kind.ANNOUNCEMENT, packed(held)))
        self._choose_versions(now_s)
        messages += filter(None, (self._request(*pending, now_s) for pending in self._pending.items()))
        while self._owed and self._free_at < now_s + _BEAT_S / 2:
            del self._owed[digest := next(iter(self._owed))]
            messages.append(encoded(self.own, Kind.PART, self._stored[digest]))
            self._sent_s[digest] = now_s
            self._free_at = max(self._free_at, now_s) + max(1.0 / _PARTS_PER_S, len(messages[-1]) / _BYTES_PER_S)
        self.bytes_sent += sum(map(len, messages))
        return messages

    def _choose_versions(self, now_s: float) -> None:
        """Go for the newest version of each share, but finish one that has been begun while it can be had."""
        newest: dict[Author, tuple[int, str]] = {}
        for offers in self._offers.values():
            newest |= {author: max(offer, newest.get(author, offer)) for author, offer in offers.items()}
        for author, (number, digest) in newest.items():
            pending, held = self._pending.get(author), self._held.get(author)
            if author == self.own or digest in self._refused or self.gate.is_namesake(author):
                continue
            begun = pending and (
                pending.digest == digest or (now_s - pending.since_s < _PATIENCE_S and self._holders(author, pending))
            )
            if begun or (held and held.number >= number):
                continue
            if not (pending or held) and len(self._held.keys() | self._pending.keys()) >= _MAX_SHARES - 1:
                self.gate.complain(
                    "shares", f"the fleet holds {_MAX_SHARES} maps, and {author.name} has another", now_s
                )
                continue
            # The parts of an unfinished version are kept, as most of them will be in this one too.
            self._earlier.extend([pending] if pending else [])
            self._pending[author] = _Version(number, digest, now_s)

    def _holders(self, author: Author, version: _Version) -> list[Author]:
        """Return the robots in reach that can send a version, its author first."""
        offered = {holder: offers[author] for holder, offers in self._offers.items() if author in offers}
        holders = [
            one
            for one, offer in offered.items()
            if offer[1] == version.digest or (one == author and 0 < offer[0] - version.number < _KEPT_VERSIONS)
        ]
        return sorted(holders, key=lambda holder: (holder != author, holder))

    def _request(self, author: Author, version: _Version, now_s: float) -> bytes | None:
        lacking = [digest for digest in version.digests() if digest not in self._stored][:_ASKED_AT_ONCE]
        due = [digest for digest in lacking if now_s - version.asked_s.get(digest, [-math.inf])[-1] >= self._wait_s()]
        if (
            not due
            or (lacking[0] not in due and len(due) < _ASKED_AT_ONCE // 2)
            or not (holders := self._holders(author, version))
        ):
            return None
        version.tries += due[0] in version.asked_s
        version.asked_s |= {digest: [*version.asked_s.get(digest, ())[:1], now_s] for digest in due}
        return encoded(self.own, Kind.REQUEST, packed({"of": holders[version.tries // 2 % len(holders)], "parts": due}))
