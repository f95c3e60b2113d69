"""Lists the objects of the common map, each once and under the id that every robot gives it."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial

import numpy as np

from ..arrays.geometry import EYE
from ..arrays.small import sums_by
from ..catalogue.listing import Listing, described, turned
from ..records import Flags, Ints
from .assembly import Assembly
from .matches import fleet_id


def gone_tracks(assembly: Assembly, missed: Iterable[tuple[int, int]]) -> Flags:
    """Flag the tracks of each object that some robot has missed since any last saw it."""
    tracks = assembly.state.tracks
    seen_ns, missed_ns = np.zeros((2, len(tracks)), np.int64)
    np.maximum.at(seen_ns, tracks["landmark"], assembly.state.keyframes["stamp_ns"][tracks["last"]])
    for uid, stamp_ns in missed:
        if uid in assembly.track_of:
            landmark = tracks["landmark"][assembly.track_of[uid]]
            missed_ns[landmark] = max(missed_ns[landmark], stamp_ns)
    return (missed_ns > seen_ns)[tracks["landmark"]]


def listed(assembly: Assembly, inside: Flags, gone: Flags) -> Listing:
    """List the landmarks of the tracks that are `inside`. An object goes by the uid that was seen first."""
    state, tracks, entries = assembly.state, assembly.state.tracks, assembly.entries
    own = np.flatnonzero(inside)
    own = own[np.lexsort((tracks["uid"][own], tracks["first_ns"][own]))]
    landmarks, oldest, rows = np.unique(tracks["landmark"][own], return_index=True, return_inverse=True)
    row_of = np.full(len(tracks), -1)
    row_of[own] = rows
    uids, total, stamps_ns = tracks["uid"][own[oldest]], partial(sums_by, rows), state.keyframes["stamp_ns"]
    ids, known = (
        _distinct_ids(uids),
        {uid: int(row_of[track]) for uid, track in assembly.track_of.items() if inside[track]},
    )
    merged = defaultdict[int, list[int]](list)
    for uid, row in known.items():
        merged[int(ids[row])] += [fleet_id(uid)] * bool(uid != uids[row])

    # Each submap says what its robot knew of the landmark when it was sent, so the latest one counts.
    latest, chosen = np.zeros(len(landmarks), int), np.flatnonzero(inside[entries.tracks])
    chosen = chosen[np.lexsort((entries.columns["uids"][chosen], stamps_ns[entries.keyframes[chosen]]))]
    latest[row_of[entries.tracks[chosen]]] = chosen
    last_ns = np.zeros(len(landmarks), np.int64)
    np.maximum.at(last_ns, rows, stamps_ns[tracks["last"][own]])
    covariances = state.triangulate([state.rows_of[track] for track in own.tolist()])[1]
    covariances += tracks["view_variance"][own, None, None] * EYE
    votes = [
        dict(sorted(state.votes_of(one).items(), key=lambda vote: state.labels[vote[0]])) for one in landmarks.tolist()
    ]
    counts = np.bincount(row_of[entries.tracks[chosen]], entries.columns["detections"][chosen], len(landmarks))
    table = described(
        ids,
        tuple(state.labels[state.elected(one)] for one in votes),
        tracks["position"][landmarks].copy(),
        covariances=np.linalg.inv(total(np.linalg.inv(covariances))),
        sizes=entries.columns["sizes"][latest],
        detections=np.maximum(counts, 1).astype(int),
        merged_ids={number: tuple(sorted(others)) for number, others in merged.items() if others},
        classes=tuple({state.labels[label]: one[label] / sum(one.values()) for label in one} for one in votes),
        first_seen_ns=tracks["first_ns"][own[oldest]],
        last_seen_ns=last_ns,
        headings=turned(entries.columns["headings"][latest], state.keyframes["pose"][entries.keyframes[latest]]),
        existence=np.where(gone[landmarks], 0.0, 1.0) * entries.columns["existence"][latest].clip(0.5, 1.0),
    )
    spans, unique = (
        np.column_stack([table.first_seen_ns, last_ns]),
        frozenset(state.labels[one] for one in state.unique),
    )
    return Listing(table, gone[landmarks], uids, known, np.full(len(landmarks), -1), spans, unique)


def _distinct_ids(uids: Ints) -> Ints:
    """Where two uids give one id, the higher takes the next that is free."""
    ids, taken = np.zeros(len(uids), np.int64), set[int]()
    for row in np.argsort(uids).tolist():
        number = fleet_id(int(uids[row]))
        while number in taken:
            number = fleet_id(number + 1)
        ids[row] = number
        taken.add(number)
    return ids
