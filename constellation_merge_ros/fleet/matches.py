"""The merges that robots have found between their maps, and which of them are in force.

Every robot applies all robots' matches, so all agree on which landmarks are one object.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..records import Ints
from ..storage.checks import require
from ..storage.maps import hypothesis_from_json, hypothesis_to_json
from ..views import Hypothesis, Status

FLEET_IDS = 1 << 30
"""The ids of a fleet's landmarks and hypotheses lie from here to twice this, so they fit a marker's int32."""
Verdicts = Mapping[int, tuple[int, Status]]
"""What operators last said of each hypothesis, and when."""


def fleet_id(uid: int) -> int:
    """Return the id that every robot gives to the thing of this uid."""
    return FLEET_IDS + uid % FLEET_IDS


@dataclass(frozen=True)
class Match:
    """A hypothesis whose pairs are uids. It is ACCEPTED, or PROPOSED where its finder leaves it to an operator."""

    hypothesis: Hypothesis
    sides: tuple[frozenset[int], ...] = ()
    """For a join, the runs of the two maps that it brought together."""

    def status(self, verdicts: Verdicts) -> Status:
        """Return where it stands now."""
        return verdicts.get(self.hypothesis.id, (0, self.hypothesis.status))[1]


def match_to_json(match: Match) -> dict[str, Any]:
    """Return it for a share."""
    entry = hypothesis_to_json(match.hypothesis) | {"ends": match.hypothesis.ends.round(2).tolist()}
    entry["older_from_newer"] = match.hypothesis.older_from_newer.round(4).tolist()
    return entry | {"proposed": match.hypothesis.status is Status.PROPOSED, "sides": list(map(sorted, match.sides))}


def match_from_json(entry: dict[str, Any]) -> Match:
    """Raises one of wire.DAMAGE."""
    hypothesis = hypothesis_from_json(entry, Status.PROPOSED if entry["proposed"] else Status.ACCEPTED)
    sides = tuple(frozenset(map(int, side)) for side in entry["sides"])
    numbered = FLEET_IDS <= hypothesis.id < 2 * FLEET_IDS and 0 <= hypothesis.stamp_ns < 1 << 63
    turns = np.linalg.det(hypothesis.older_from_newer[:3, :3]) > 0.5
    require(numbered and turns and len(hypothesis.pairs) > 0 and len(sides) in (0, 2), "a match is impossible")
    return Match(hypothesis, sides)


class Connections:
    """Which runs are in one map. Only a join connects them, and never across one that is not in force."""

    def __init__(self, runs: Iterable[int], matches: Iterable[Match], verdicts: Verdicts) -> None:
        self._groups, self._verdicts = DisjointSet(runs), verdicts
        self._parted = [one.sides for one in matches if one.sides and one.status(verdicts) is not Status.ACCEPTED]

    def connect(self, one: int, other: int) -> None:
        """Note that a robot's own map connects two runs."""
        self._groups.merge(one, other)

    def group(self, run: int) -> frozenset[int]:
        """Return the runs that are in one map with this one."""
        return frozenset(one for one in self._groups if self._groups.connected(one, run))

    def are_parted(self, one: frozenset[int], other: frozenset[int]) -> bool:
        """Say whether a join between these runs has been undone or rejected, or awaits an operator."""
        return any((a & one and b & other) or (a & other and b & one) for a, b in self._parted)

    def in_force(self, match: Match, pairs: Ints, run_of: Callable[[int], int]) -> Ints:
        """Return those of a match's pairs of tracks that count. Joins must be given first, and oldest first."""
        if match.status(self._verdicts) is not Status.ACCEPTED:
            return pairs[:0]
        ends = [(run_of(one), run_of(other)) for one, other in pairs.tolist()]
        if match.sides and ends and not self.are_parted(*map(self.group, ends[0])):
            self.connect(*ends[0])
        return pairs[[self._groups.connected(*pair) for pair in ends]]
