"""The states of localisation that a replayed drive went through: status.csv, and what to say of them."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..records import Flags
from ..views import Localization

_A_WHILE_S, _FIRST_SEARCH_S = 5.0, 30.0
"""Every drive on a map begins with a search, so that may take longer unremarked."""
_MAX_SPELLS = 3


@dataclass
class _Row:
    """From an odometry sample on, until the next row."""

    stamp_ns: int
    start_s: float
    state: Localization
    reason: str
    samples: int = 0


@dataclass
class _Spell:
    """Rows of one state, with the reason of the first."""

    state: Localization
    reason: str
    start_s: float
    end_s: float


class StateLog:
    """The state at each odometry sample, kept as its changes."""

    def __init__(self) -> None:
        self._rows: list[_Row] = []
        self._end_s = 0.0

    def add(self, stamp_ns: int, driven_s: float, state: Localization, reason: str) -> None:
        """Note the next sample. `driven_s` counts from the first, and never goes back as stamps may."""
        if not self._rows or (self._rows[-1].state, self._rows[-1].reason) != (state, reason):
            self._rows.append(_Row(stamp_ns, driven_s, state, reason))
        self._rows[-1].samples += 1
        self._end_s = driven_s

    def samples_in(self, state: Localization) -> Flags:
        """Flags the odometry samples that were taken in a state."""
        return np.repeat([row.state is state for row in self._rows], [row.samples for row in self._rows])

    def write(self, path: Path) -> None:
        """One row for the first sample, and one for each change of the state or its reason."""
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["seconds", "state", "reason"])
            for row in self._rows:
                writer.writerow(["{}.{:09d}".format(*divmod(row.stamp_ns, 10**9)), row.state.value, row.reason])

    def warnings(self, final: Localization, reason: str) -> list[str]:
        """As `remarks`, but silent on a run that ends localised after a short first search and brief doubts."""
        found_s = next((row.start_s for row in self._rows if row.state is Localization.LOCALIZED), self._end_s)
        later = [spell for spell in self._spells() if spell.start_s > found_s]
        lost = any(spell.state is Localization.LOST for spell in later)
        troubled = lost or _total_s(later) >= _A_WHILE_S or found_s >= _FIRST_SEARCH_S
        return self.remarks(final, reason) if troubled or final is not Localization.LOCALIZED else []

    def remarks(self, final: Localization, reason: str) -> list[str]:
        """When the robot was not localised, and whether it ends so. Empty if it always was."""
        if not (spells := self._spells()):
            return _ending(final, reason)
        longest = sorted(spells, key=lambda spell: spell.start_s - spell.end_s)[:_MAX_SPELLS]
        told = [
            f"{spell.state.value} from {spell.start_s:.1f} to {spell.end_s:.1f} s ({spell.reason.rstrip('.')})"
            for spell in sorted(longest, key=lambda spell: spell.start_s)
        ]
        if len(spells) > len(longest):
            told.append(f"and {len(spells) - len(longest)} more in status.csv")
        account = f"the robot was not localised for {_total_s(spells):.1f} of {self._end_s:.1f} s: {', '.join(told)}"
        return [account, *_ending(final, reason)]

    def _spells(self) -> list[_Spell]:
        spells: list[_Spell] = []
        for row, end_s in zip(self._rows, [*(row.start_s for row in self._rows[1:]), self._end_s], strict=False):
            if spells and spells[-1].state is row.state:
                spells[-1].end_s = end_s
            else:
                spells.append(_Spell(row.state, row.reason, row.start_s, end_s))
        return [spell for spell in spells if spell.state is not Localization.LOCALIZED]


def _total_s(spells: list[_Spell]) -> float:
    return sum(spell.end_s - spell.start_s for spell in spells)


def _ending(state: Localization, reason: str) -> list[str]:
    return [] if state is Localization.LOCALIZED else [f"the robot is {state.value} at the end of the run. {reason}"]
