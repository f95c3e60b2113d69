"""Puts two maps into one state, without yet joining them."""

from dataclasses import replace

import numpy as np

from ..model.state import RUN_GAP, MapState


def side_by_side(first: MapState, second: MapState) -> MapState:
    """One state that holds both, as components of their own."""
    both = MapState()
    for part in (first, second):
        keyframes, scans = part.keyframes.columns(), part.scans.columns()
        tracks, observations = part.tracks.columns(), part.observations.columns()
        frame, track, number = len(both.keyframes), len(both.tracks), both.hypotheses
        run, travel = (both.keyframes["run"][-1] + 1, both.keyframes["travel"][-1] + RUN_GAP) if frame else (0, 0.0)
        labels = np.array([both.label_number(label) for label in part.labels], int)
        keyframes |= {"run": keyframes["run"] + run, "travel": keyframes["travel"] + travel}
        keyframes["local_map"] = keyframes["local_map"] + both.keyframes["local_map"].max(initial=-1) + 1
        tracks |= {name: tracks[name] + frame for name in ("first", "last", "nearest")}
        tracks |= {"label": labels[tracks["label"]], "open": np.zeros(len(part.tracks), bool)}
        departed, named = part.departed.columns(), both.tracks_made
        tracks |= {name: tracks[name] + named for name in ("id", "public_id")}
        departed |= {"id": departed["id"] + named, "keyframe": departed["keyframe"] + frame}
        both.departed.append(len(part.departed), **departed | {"label": labels[departed["label"]]})
        observations |= {
            name: observations[name] + shift
            for name, shift in (("track", track), ("keyframe", frame), ("scan", both.scans_made))
        }
        made, calibration = both.keyframes_made, both.calibration_id + 1
        keyframes |= {"id": keyframes["id"] + made, "calibration": keyframes["calibration"] + calibration}
        scans |= {"id": scans["id"] + both.scans_made, "keyframe": scans["keyframe"] + made}
        both.scans.append(len(part.scans), **scans | {"calibration": scans["calibration"] + calibration})
        both.calibrations |= {key + calibration: one for key, one in part.calibrations.items()}
        both.near_faces = {int(labels[label]): face for label, face in part.near_faces.items()} | both.near_faces
        both.motions = {int(labels[label]): counts for label, counts in part.motions.items()} | both.motions
        both.unique.update(labels[list(part.unique)].tolist())
        # Two maps may have been anchored to different surveys. The second one's pins are set again once it is joined.
        kept = {own + track: anchor for own, anchor in part.anchors.items() if part is first or not anchor.pin}
        both.anchors = both.anchors or kept
        both.edits += [replace(edit, id=edit.id + named, keyframe=edit.keyframe + frame) for edit in part.edits]
        both.keyframes.append(len(part.keyframes), **keyframes)
        both.tracks.append(len(part.tracks), **tracks)
        both.observations.append(len(part.observations), **observations)
        for own, votes in part.votes.items():
            both.votes[own + track] = {int(labels[label]): count for label, count in votes.items()}
        for merge in part.merges.values():
            hypothesis = replace(
                merge.hypothesis, id=merge.hypothesis.id + number, pairs=merge.hypothesis.pairs + track
            )
            moved = replace(merge, hypothesis=hypothesis, tracks=merge.tracks + track, keyframe=merge.keyframe + frame)
            both.merges[hypothesis.id] = moved
        both.refusals += [(one + track, other + track) for one, other in part.refusals]
        both.links += [(one + frame, other + frame) for one, other in part.links]
        both.scans_made += part.scans_made
        both.tracks_made += part.tracks_made
        both.forgotten_closures += part.forgotten_closures
        both.strays += part.strays
        both.hypotheses += part.hypotheses
    both.fixes.append(len(first.fixes), **first.fixes.columns())
    both.reindex()
    return both
