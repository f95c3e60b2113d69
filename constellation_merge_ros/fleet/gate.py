"""Decides which of the messages that arrive are looked at, and keeps the warnings about the rest."""

from collections.abc import Callable
from dataclasses import dataclass

from .wire import DAMAGE, Author, Kind, Unfit, decoded

SILENCE_S = 5.0
"""A robot that has said nothing for this long is out of reach, and its name is free for its next incarnation."""
_MAX_ROBOTS = 64
_MESSAGES_PER_S, _BYTES_PER_S, _BURST_S = 200.0, 2e6, 2.0
_CURRENT_S = 10.0


@dataclass
class _Voice:
    """An incarnation that is being heard."""

    since_s: float
    heard_s: float
    busy_until_s: float = 0.0
    """When all that it has sent would have arrived at the greatest rate allowed."""


class Gate:
    """Of two robots with one name, the one that was heard first keeps it."""

    def __init__(self, own: Author, warn: Callable[[str], None]) -> None:
        self._own, self._warn = own, warn
        self._voices: dict[Author, _Voice] = {}
        self._problems: dict[str, tuple[float, str]] = {}

    def admitted(self, payload: bytes, now_s: float) -> tuple[Author, Kind, bytes] | None:
        """Return a message, unless it is this robot's own or must be ignored."""
        try:
            sender, what, data = decoded(payload)
        except Unfit as error:
            self.complain(error.args[0], error.args[1], now_s)
            return None
        except DAMAGE as error:
            self.complain("damage", f"a message is damaged: {error}", now_s)
            return None
        self._voices = {one: voice for one, voice in self._voices.items() if now_s - voice.heard_s < SILENCE_S}
        return (sender, what, data) if sender != self._own and self._may_speak(sender, len(payload), now_s) else None

    def _may_speak(self, sender: Author, size: int, now_s: float) -> bool:
        if sender not in self._voices and len(self._voices) >= _MAX_ROBOTS:
            self.complain("robots", f"over {_MAX_ROBOTS} robots speak at once, {sender.name} among them", now_s)
            return False
        voice = self._voices.setdefault(sender, _Voice(now_s, now_s))
        voice.heard_s = max(voice.heard_s, now_s)
        if self.is_namesake(sender):
            if now_s - voice.since_s > SILENCE_S:  # Until then it may be the same robot, restarted.
                self.complain(
                    f"name {sender.name}", f"a second robot is named {sender.name}; change its fleet.name", now_s
                )
            return False
        if voice.busy_until_s > now_s + _BURST_S:
            limits = f"{_MESSAGES_PER_S:.0f} messages or {_BYTES_PER_S / 1e6:g} MB a second"
            self.complain(f"rate {sender.name}", f"{sender.name} sends over {limits}", now_s)
            return False
        voice.busy_until_s = max(voice.busy_until_s, now_s) + max(1.0 / _MESSAGES_PER_S, size / _BYTES_PER_S)
        return True

    def is_namesake(self, author: Author) -> bool:
        """Say whether this one speaks under a name that another is using."""
        first = next((one for one in (self._own, *self._voices) if one.name == author.name), author)
        return author in self._voices and author != first

    def in_reach(self, now_s: float) -> list[Author]:
        """Return the robots that have been heard of late."""
        heard = (one for one, voice in self._voices.items() if now_s - voice.heard_s < SILENCE_S)
        return [one for one in heard if not self.is_namesake(one)]

    def complain(self, kind: str, text: str, now_s: float) -> None:
        """Note that something is ignored. It is warned of when it begins."""
        self._problems = {key: one for key, one in self._problems.items() if now_s - one[0] < _CURRENT_S}
        text = f"fleet: {text}. It is ignored."
        if kind not in self._problems:
            self._warn(text)
        self._problems[kind] = now_s, self._problems.get(kind, (0.0, text))[1]

    def problems(self, now_s: float) -> tuple[str, ...]:
        """Return what has been ignored in the last seconds."""
        return tuple(text for at_s, text in self._problems.values() if now_s - at_s < _CURRENT_S)
