"""What a robot must not take gets a warning that names the cause, and changes nothing."""

import copy
import zlib

import numpy as np
import pytest
from fleet_kit import SIMS, Team, team_of

from constellation_merge_ros.fleet import wire
from constellation_merge_ros.fleet.exchange import Exchange
from constellation_merge_ros.fleet.wire import Author, Kind, encoded, packed, unpacked

EVE = Author("eve", 1)


@pytest.fixture(scope="module")
def team():
    return team_of({name: SIMS[name] for name in ("ant", "bee")})


@pytest.fixture(scope="module")
def share(team):
    """The manifest and the parts of one robot, as it writes them."""
    member = team.members["bee"]
    return member._writer.write(*team.engines["bee"].own_map(), member._notes, True)


def listener():
    return Exchange(Author("ant", 1), (warnings := []).append), warnings


def offered(manifest, parts):
    """A listener that has been told of this share, has asked for it and has been sent it."""
    exchange, warnings = listener()
    exchange.receive(encoded(EVE, Kind.ANNOUNCEMENT, packed([[*EVE, 1, wire.digest_of(manifest)]])), 0.0)
    exchange.send(0.0)
    for data in (manifest, *parts):
        exchange.receive(encoded(EVE, Kind.PART, data), 0.0)
    return exchange, warnings


def with_first_submap(share, change):
    manifest, (first, *others) = unpacked(share[0]), share[1]
    kind, entry = unpacked(first)
    change(entry)
    manifest["submaps"][0] = wire.digest_of(spoiled := packed([kind, entry]))
    return packed(manifest), [spoiled, *others]


def test_a_sound_share_is_taken(share):
    exchange, warnings = offered(*share)
    assert list(exchange.shares) == [EVE] and not warnings


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("points", None, "impossible number"),
        ("points", 1e30, "impossible number"),
        ("roots", 0.0, "impossible variance"),
        ("observed", 10**6, "does not hold"),
        ("keyframes", 10**9, "out of order"),
        ("labels", 7, "not text"),
        ("uids", 2**70, "damaged"),
    ],
)
def test_a_damaged_share_is_refused_whole(share, column, value, cause):
    exchange, warnings = offered(*with_first_submap(share, lambda entry: entry[column].__setitem__(0, value)))
    assert not exchange.shares and len(warnings) == 1 and "eve's map" in warnings[0] and cause in warnings[0]


def test_any_field_that_is_missing_or_of_another_type_is_refused_and_raises_nothing(share):
    for column in unpacked(share[1][0])[1]:
        for change in (lambda entry: entry.pop(column), lambda entry: entry.update({column: {"a": None}})):  # noqa: B023
            exchange, warnings = offered(*with_first_submap(share, change))
            assert not exchange.shares and warnings, column


def test_a_flipped_byte_is_noticed():
    payload, random = encoded(EVE, Kind.ANNOUNCEMENT, packed([[*EVE, 1, "0" * 16]])), np.random.default_rng(0)
    for place in range(4, len(payload)):
        exchange, warnings = listener()
        spoiled = bytearray(payload)
        spoiled[place] ^= int(random.integers(1, 256))
        exchange.receive(bytes(spoiled), 0.0)
        # Padding may take any value, and the message then means what it did.
        assert warnings or wire.decoded(bytes(spoiled)) == wire.decoded(payload)


def newer(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(wire, "FORMAT", wire.FORMAT + 1)
        return [encoded(EVE, Kind.ANNOUNCEMENT, b"")]


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        (lambda _: [b"nonsense"], "damaged"),
        (lambda _: [encoded(EVE, Kind.PART, bytes(wire.MAX_BYTES))], "over the limit"),
        (lambda _: [encoded(EVE, Kind.ANNOUNCEMENT, zlib.compress(b" " * 10**8))], "unpacks to over"),
        (lambda _: [encoded(EVE, Kind.ANNOUNCEMENT, packed([]))] * 1000, "eve sends over 200 messages"),
        (newer, "upgrade this robot"),
    ],
    ids=["foreign", "oversized", "a bomb", "too frequent", "newer"],
)
def test_an_unfit_message_is_named_once_and_leaves_the_map_as_it_is(team, monkeypatch, messages, cause):
    member, before = team.members["ant"], copy.deepcopy(team.wait(11.0).common())
    team.warnings.clear()
    member.talk([(team.seconds, payload) for payload in messages(monkeypatch) * 2], team.seconds)
    assert len(team.warnings) == 1 and cause in team.warnings[0] and member.status().problems == tuple(team.warnings)
    assert (team.wait(11.0).common().positions == before.positions).all() and not member.status().problems


def test_of_two_robots_with_one_name_the_first_keeps_it():
    team = Team().start("ant", SIMS["ant"]).start("bee", SIMS["bee"]).wait(1.0).start("twin", SIMS["cod"], name="bee")
    team.drive({key: SIMS[name].records() for key, name in (("ant", "ant"), ("bee", "bee"), ("twin", "cod"))}).wait(
        20.0
    )
    assert all("a second robot is named bee" in "".join(member.status().problems) for member in team.members.values())
    expected = team_of({name: SIMS[name] for name in ("ant", "bee")}).common()
    assert team.common("ant", "bee").ids.tolist() == expected.ids.tolist()
