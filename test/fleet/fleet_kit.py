"""Simulated robots that talk over a simulated network."""

import numpy as np
from engine_kit import configured, world

from constellation_merge_ros.arrays.geometry import inverse, transform
from constellation_merge_ros.cli.fleet import Radio, perfect
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.fleet.member import Member

SITE = {"world_seed": 3, "route": "lap", "size": 1.4, "laps": 1.0, "planar": True, "speed": 3.0, "density": 0.06}
PARTS = {"ant": (0.0, 0.25), "bee": (0.125, 0.375), "cod": (0.25, 0.56)}
"""Of two laps. The last robot drives on past the first one's start, so that several objects close the ring."""
SIMS = {name: world(**SITE | {"laps": 2.0}, seed=10 + k, part=part) for k, (name, part) in enumerate(PARTS.items())}


def objects_in_frame_of(sim):
    return transform(sim.drive.odom_from_base[0] @ inverse(sim.drive.world_from_base[0]), sim.objects.positions)


class Team:
    def __init__(self, network=perfect):
        self.engines, self.members, self.warnings, self.seconds = {}, {}, [], 0.0
        self.radio = Radio(self.members, network)

    def start(self, key, sim, saved=None, name=None, **parameters):
        """Switch a robot on, or on again."""
        config = configured(sim, **parameters)
        self.engines[key] = Engine.load(saved, config, True) if saved else Engine(config, True)
        incarnation = 1 + round(self.seconds * 10) + len(self.members)
        self.members[key] = Member(self.engines[key], name or key, incarnation, bool(saved), self.warnings.append)
        return self

    def drive(self, drives):
        """Feed each robot its records, all from now on."""
        timed = []
        for name, records in drives.items():
            records = list(records)
            timed += [(self.seconds + (one.stamp_ns - records[0].stamp_ns) * 1e-9, name, one) for one in records]
        for self.seconds, name, record in sorted(timed, key=lambda entry: entry[:2]):  # noqa: B020
            self.radio.advance(self.seconds)
            self.engines[name].add(record)
        for name in drives:
            self.engines[name].finish()
        return self

    def wait(self, seconds):
        self.seconds += seconds
        self.radio.advance(self.seconds)
        return self

    def settle(self):
        assert self.radio.settle()
        self.seconds = self.radio.seconds
        return self

    def joined(self):
        return {name: member.status().joined for name, member in self.members.items()}

    def common(self, *names):
        """The landmarks, on which these robots or all must agree."""
        first, *others = (self.engines[name].view().landmarks for name in names or self.engines)
        for other in others:
            assert (
                other.ids.tolist() == first.ids.tolist() and other.labels == first.labels and other.names == first.names
            )
            assert np.abs(other.positions - first.positions).max() < 0.03
        return first


def team_of(sims, network=perfect, **parameters):
    team = Team(network)
    for name, sim in sims.items():
        team.start(name, sim, **parameters)
    return team.drive({name: sim.records() for name, sim in sims.items()}).settle()
