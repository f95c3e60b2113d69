"""Lays the operators' edits over the landmarks. The edits' poses are in the map frame here."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays.geometry import EYE, lengths
from ..arrays.small import traces
from ..model.edits import Edit, combined
from ..records import Flags, Floats, Ints
from .listing import Listing, described, taken, turned

_SAME_PLACE = 0.03
"""Beyond its noise, a landmark within this share of the sensor's range stands where an edit has its object."""
_GIVEN_VARIANCE = 0.01**2


@dataclass(frozen=True)
class Binding:
    """The edits of one landmark. It has several once edited landmarks have been merged."""

    row: int
    edits: list[Edit]
    replaced: list[int]
    """The rows of the landmarks that the same object has been before."""


def bind(listing: Listing, edits: list[Edit]) -> tuple[Listing, list[Binding]]:
    """Find each edit's landmark. The listing gains a row for each object that it lacks."""
    lacking = [edit for edit in edits if not any(uid in listing.rows for uid in edit.uids)]
    listing = listing.followed_by(_remembered(lacking))
    bindings: dict[int, Binding] = {}
    for edit in edits:
        rows = list(dict.fromkeys(listing.rows[uid] for uid in edit.uids if uid in listing.rows))
        # An object that turns up at its old place again was never moved, unless an operator has said so.
        row = next((row for row in rows if not (listing.gone[row] or edit.placed)), rows[-1])
        rows += np.flatnonzero((listing.uids < 0) & (listing.landmarks.ids == edit.id)).tolist()
        binding = bindings.setdefault(row, Binding(row, [], []))
        binding.edits.append(edit)
        binding.replaced.extend(other for other in rows if other != row and (listing.gone[other] or edit.placed))
    return listing, list(bindings.values())


def _remembered(edits: list[Edit]) -> Listing:
    """List objects as their edits have them: those that were added, and those that the map has lost."""
    count, placed = len(edits), np.array([edit.placed for edit in edits], bool)
    landmarks = described(
        np.array([edit.id for edit in edits], np.int64),
        tuple(edit.detected_as for edit in edits),
        np.array([edit.pose[:3, 3] for edit in edits]).reshape(-1, 3),
        covariances=np.tile(_GIVEN_VARIANCE * EYE, (count, 1, 1)),
        sizes=np.array([edit.size for edit in edits]).reshape(-1, 3),
        existence=placed.astype(float),
    )
    uids, rows = np.array([edit.uids[0] for edit in edits], np.int64), {e.uids[0]: k for k, e in enumerate(edits)}
    return Listing(landmarks, ~placed, uids, rows, np.full(count, -1), np.zeros((count, 2), int))


def standing_at(listing: Listing, edit: Edit, reach: float) -> Flags:
    """Flag the landmarks that stand where an edit has its object, and are of its class."""
    table = listing.landmarks
    near = lengths(table.positions - edit.pose[:3, 3]) < _SAME_PLACE * reach + 2.0 * np.sqrt(traces(table.covariances))
    near[near] = [table.labels[row] in (edit.detected_as, edit.label or None) for row in np.flatnonzero(near).tolist()]
    return near


def edited(listing: Listing, bindings: list[Binding], reach: float) -> tuple[Listing, Flags]:
    """Return the listing as the edits have it, and which of its rows are to be shown."""
    table, gone, rows = taken(listing.landmarks, np.arange(len(listing))), listing.gone.copy(), dict(listing.rows)
    labels, classes, names = list(table.labels), list(table.classes), list(table.names)
    shown, bound = np.ones(len(listing), bool), [binding.row for binding in bindings]
    for binding in bindings:
        row, edit = binding.row, combined(binding.edits)
        if edit.deleted:
            hidden = standing_at(listing, edit, reach)
            hidden[bound], hidden[[row, *binding.replaced]] = False, True
            hidden[[listing.rows[uid] for uid in edit.spared if uid in listing.rows]] = False
            shown &= ~hidden
            continue
        shown[[other for other in binding.replaced if other not in bound]] = False
        if listing.rows.get(edit.uids[0]) != row and _is_free(edit.id, table.ids, binding.replaced):
            _inherit(table.ids, table.merged_ids, table.forgotten_tracks, row, edit.id)
        rows |= {uid: row for uid in edit.uids if listing.rows.get(uid) in (None, *binding.replaced)}
        if edit.label:
            labels[row], classes[row] = edit.label, {edit.label: 1.0}
        if edit.placed:
            gone[row] &= standing_at(listing, edit, reach)[row]  # That it is missed at its old place is no news.
            table.positions[row], table.existence[row] = edit.pose[:3, 3], table.existence[row] if gone[row] else 1.0
        if edit.turned:
            table.headings[row] = heading_of(edit.pose)
        table.pinned[row] = edit.pinned
    for row, name in _names([binding for binding in bindings if shown[binding.row]]):
        names[row] = (name, *names[row])
    table = replace(table, labels=tuple(labels), classes=tuple(classes), names=tuple(names))
    return replace(listing, landmarks=table, gone=gone, rows=rows), shown


def heading_of(pose: Floats) -> float:
    """Return the angle of a pose's x axis about the map's z axis."""
    return float(turned(np.zeros(()), pose))


def _is_free(number: int, ids: Ints, replaced: list[int]) -> bool:
    return set(np.flatnonzero(ids == number).tolist()) <= set(replaced)


def _inherit(ids: Ints, merged: dict[int, tuple[int, ...]], forgotten: dict[int, int], row: int, number: int) -> None:
    """Give a landmark the id of its object's edit. Its own then counts as merged into that."""
    own, ids[row] = int(ids[row]), number
    merged[number], forgotten[number] = (own, *merged.pop(own, ())), forgotten.pop(own, 0) - 1


def _names(bindings: list[Binding]) -> list[tuple[int, str]]:
    """Return each name with its row, oldest first. Where two maps gave one name to two objects, the older keeps it."""
    given = sorted(
        (e.stamps.get("name", 0), e.uids[0], one.row, e.name) for one in bindings for e in one.edits if e.name
    )
    rows: dict[str, int] = {}
    for *_, row, name in given:
        spellings = (f"{name}_{count}" if count > 1 else name for count in range(1, len(given) + 2))
        rows[next(one for one in spellings if rows.get(one, row) == row)] = row
    return [(row, name) for name, row in rows.items()]
