"""Takes keyframes and tracks out of the state."""

from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..arrays.geometry import EYE, inverse, lengths, rigid, transform
from ..model.state import MapState, Merge
from ..records import Flags, Ints
from ..views import Status
from .choice import Choice

_LISTED = 200
"""This many of the objects that have long gone stay listed, or as many as the map has landmarks, if more."""
_UNKNOWN_TURN, _UNKNOWN_SHIFT = 1.0, 1e6
"""At these variances, a step of odometry carries no information."""


def heirs(state: MapState, kept: Flags) -> Ints:
    """Return, for each track, the one that takes its place in the merges: itself if it stays, or -1 if none does.

    A landmark's merges form a tree. It is contracted along its edges, so each merge that is left can still be undone.
    """
    pairs = np.concatenate([np.zeros((0, 2), int), *(merge.tracks for merge in state.merges.values())])
    groups, survivor = DisjointSet(range(len(kept))), np.where(kept, np.arange(len(kept)), -1)
    for one, other in pairs[np.argsort(kept[pairs.max(axis=1)], kind="stable")].tolist():
        survivors = survivor[[groups[one], groups[other]]]
        if survivors.min() < 0:
            groups.merge(one, other)
            survivor[groups[one]] = survivors.max()
    return survivor[[groups[track] for track in range(len(kept))]]


def prune(state: MapState, choice: Choice, heir_of: Ints) -> None:
    """Remove all that the choice leaves out. The rest keeps its ids and estimates. Rows move nowhere else."""
    keyframes: Ints = np.cumsum(choice.keyframes) - choice.keyframes  # One that goes gives way to the next that stays.
    tracks = np.where(choice.tracks, np.cumsum(choice.tracks) - 1, -1)
    _list_departed(state, choice)
    _move_edits(state, choice, keyframes)
    _hand_over(state, choice.tracks)
    _move_merges(state, keyframes, np.append(tracks, -1)[heir_of])
    _keep_hypotheses(state, keyframes, tracks)
    _bridge(state, choice.keyframes)
    state.votes = {int(tracks[track]): votes for track, votes in state.votes.items() if choice.tracks[track]}
    state.links = [(int(keyframes[a]), int(keyframes[b])) for a, b in state.links if choice.keyframes[[a, b]].all()]
    state.fixes.keep(choice.keyframes[state.keyframes.rows(state.fixes["keyframe"])])
    state.keyframes.keep(choice.keyframes)
    state.tracks.keep(choice.tracks)
    state.observations.keep(choice.observations)
    state.keyframes["run"][:] = np.unique(state.keyframes["run"], return_inverse=True)[1]
    state.observations["track"][:] = tracks[state.observations["track"]]
    for table in (state.observations, state.departed):
        table["keyframe"][:] = keyframes[table["keyframe"]]
    _recount(state)
    state.members = {}
    state.reindex()


def _keep_hypotheses(state: MapState, keyframes: Ints, tracks: Ints) -> None:
    """Keep the recent hypotheses whose merges or tracks all stay."""
    for number, hypothesis in list(state.recent.items()):
        if number in state.merges:
            state.recent[number] = state.merges[number].hypothesis
        elif hypothesis.status is Status.ACCEPTED or (tracks[hypothesis.pairs] < 0).any():
            del state.recent[number]
        else:
            state.recent[number] = replace(hypothesis, pairs=tracks[hypothesis.pairs])
    state.found_at = {number: int(keyframes[row]) for number, row in state.found_at.items() if number in state.recent}


def _list_departed(state: MapState, choice: Choice) -> None:
    tracks, departed, poses = state.tracks, state.departed, state.keyframes["pose"]
    for landmark in choice.departing.tolist():
        members = state.tracks_of(landmark)
        keyframe, counts = tracks["last"][members].max(), tracks["detections"][members]
        departed.append(
            **{name: tracks[name][landmark] for name in ("label", "first_ns")},
            id=tracks["public_id"][landmark],
            keyframe=keyframe,
            point=transform(inverse(poses[keyframe]), tracks["position"][landmark]),
            covariance=state.own_position(members)[1] + tracks["view_variance"][landmark] * EYE,
            size=counts @ tracks["size"][members] / max(counts.sum(), 1),
            detections=counts.sum(),
            tracks=len(members) + tracks["absorbed"][members].sum(),
            last_ns=state.keyframes["stamp_ns"][keyframe],
        )
    departed.keep(np.arange(len(departed)) >= len(departed) - max(_LISTED, state.count_landmarks()[0]))
    hosts = choice.hosts[departed["keyframe"]]
    departed["point"][:] = transform(inverse(poses[hosts]) @ poses[departed["keyframe"]], departed["point"])
    departed["keyframe"][:] = hosts


def _move_edits(state: MapState, choice: Choice, keyframes: Ints) -> None:
    """Hang each edit on a keyframe that stays, and have it know each of its tracks' landmarks by the uid that stays."""
    tracks, poses = state.tracks, state.keyframes["pose"]
    mapped = tracks["landmark"] >= 0
    lasting = dict(zip(tracks["uid"][mapped].tolist(), tracks["uid"][tracks["landmark"][mapped]].tolist(), strict=True))

    def with_lasting(uids: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(one for uid in uids for one in (uid, lasting.get(uid, uid))))

    for place, edit in enumerate(state.edits):
        host = choice.hosts[edit.keyframe]
        pose, uids = inverse(poses[host]) @ poses[edit.keyframe] @ edit.pose, with_lasting(edit.uids)
        moved = replace(edit, keyframe=int(keyframes[host]), pose=rigid(pose), uids=uids)
        state.edits[place] = replace(moved, spared=with_lasting(edit.spared))


def _hand_over(state: MapState, kept: Flags) -> None:
    """Give each landmark's ids, and the counts of its tracks that go, to its oldest track that stays."""
    tracks = state.tracks
    for landmark, members in state.members.items():
        going = [track for track in members if not kept[track]]
        if not 0 < len(going) < len(members):
            continue
        heir = next(track for track in members if kept[track])
        for name in ("public_id", "uid", "label", "position", "confirmed", "absence", "doubt", "first_ns"):
            tracks[name][heir] = tracks[name][landmark]
        counts = tracks["detections"][[heir, *going]]
        tracks["size"][heir] = counts @ tracks["size"][[heir, *going]] / max(counts.sum(), 1)
        tracks["detections"][heir] = counts.sum()
        tracks["absorbed"][heir] += len(going) + tracks["absorbed"][going].sum()
        for track in going:
            for label, count in state.votes[track].items():
                state.votes[heir][label] = state.votes[heir].get(label, 0) + count


def _move_merges(state: MapState, keyframes: Ints, heir_of: Ints) -> None:
    """Move the merges, refusals and anchors to the new rows of their tracks' heirs."""
    merges, state.merges = state.merges, {}
    for number, merge in merges.items():
        if _distinct(heir_of[merge.tracks]).any():
            state.merges[number] = _moved_merge(state, merge, int(keyframes[merge.keyframe]), heir_of)
        else:
            state.forgotten_closures += merge.closure
    refusals = heir_of[np.array(state.refusals, int).reshape(-1, 2)]
    state.refusals = list(dict.fromkeys((one, other) for one, other in refusals[_distinct(refusals)].tolist()))
    state.anchors = {int(heir_of[track]): anchor for track, anchor in state.anchors.items() if heir_of[track] >= 0}


def _moved_merge(state: MapState, merge: Merge, keyframe: int, heir_of: Ints) -> Merge:
    tracks = merge.tracks[_distinct(heir_of[merge.tracks])]
    pairs, ends = merge.hypothesis.pairs, merge.hypothesis.ends
    if not _distinct(heir_of[pairs]).any():
        pairs, ends = tracks, state.tracks["position"][state.tracks["landmark"][tracks]]
    left = _distinct(heir_of[pairs])
    hypothesis = replace(merge.hypothesis, pairs=heir_of[pairs[left]], ends=ends[left])
    return replace(merge, hypothesis=hypothesis, tracks=heir_of[tracks], keyframe=keyframe)


def _distinct(pairs: Ints) -> Flags:
    return (pairs.min(axis=1) >= 0) & (pairs[:, 0] != pairs[:, 1])


def _bridge(state: MapState, kept: Flags) -> None:
    """Span each gap with one step, whose noise bounds that of all the steps that it replaces."""
    keyframes, rows, components = state.keyframes, np.flatnonzero(kept), state.components()
    poses, variances = keyframes["pose"], keyframes["step_variances"]
    for gap in np.flatnonzero(np.diff(rows) > 1).tolist():
        start, end = rows[gap : gap + 2]
        steps = slice(start + 1, end + 1)
        keyframes["measured"][end] = False
        if components[start] != components[end] or np.isinf(variances[end, 0]):
            keyframes["slack"][end] = np.inf
            continue
        shifts, turns = np.minimum(variances[steps], [_UNKNOWN_SHIFT, _UNKNOWN_TURN]).T
        swept = turns @ lengths(poses[steps, :3, 3] - poses[end, :3, 3]) ** 2
        # Doubled, since the turn and the shift that it causes are treated as independent.
        bound = [shifts.sum() + 2.0 * swept, 2.0 * turns.sum()]
        keyframes["slack"][end] = np.minimum(bound, [_UNKNOWN_SHIFT, _UNKNOWN_TURN])
        keyframes["folded"][end], keyframes["seconds"][end] = inverse(poses[start]) @ poses[end], 0.0


def _recount(state: MapState) -> None:
    """Describe each track by the observations that it has left."""
    tracks, observations = state.tracks, state.observations
    owners, keyframes = observations["track"], observations["keyframe"]
    ranges = observations["depth"]
    tracks["sightings"][:] = counts = np.bincount(owners, minlength=len(tracks))
    starts, by_time = np.cumsum(counts) - counts, keyframes[np.lexsort((keyframes, owners))]
    nearest = np.lexsort((ranges, owners))[starts]
    tracks["first"][:], tracks["last"][:] = by_time[starts], by_time[starts + counts - 1]
    tracks["nearest"][:], tracks["range"][:] = keyframes[nearest], ranges[nearest]
