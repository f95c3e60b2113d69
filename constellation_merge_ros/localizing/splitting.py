"""Cuts the open run at the moment when the robot was moved, so that all since then is a component of its own."""

import numpy as np

from ..arrays.geometry import inverse
from ..backend.estimator import Estimator
from ..closing.hypotheses import Hypotheses
from ..frontend.frontend import Frontend
from ..model.run import OpenRun
from ..model.state import RUN_GAP, MapState
from ..records import Flags, Ints
from .continuity import Moment


def split_run(estimator: Estimator, hypotheses: Hypotheses, frontend: Frontend, run: OpenRun, moment: Moment) -> int:
    """Returns the id of the new run's first keyframe. Raises AbandonedError, and has then not cut the run."""
    state, tracks, observations = estimator.state, estimator.state.tracks, estimator.state.observations
    frontend.ensure_keyframe(moment.keyframes_made)
    first = int(state.keyframes.rows(moment.keyframes_made))
    late = observations["scan"] > moment.scans_made
    after, before = (np.bincount(observations["track"][rows], minlength=len(tracks)) > 0 for rows in (late, ~late))
    leapt = np.flatnonzero(after & before & (tracks["landmark"] >= 0)).tolist()
    estimator.refresh()
    hypotheses.part(after, leapt, "the robot had been moved")
    frontend.recorder.disown(leapt)

    _hand_over(state, run, first, moment.scans_made, after & ~before)
    keyframes = state.keyframes
    if keyframes["run"][first] == keyframes["run"][first - 1]:
        for name, step in (("run", 1), ("local_map", 1), ("travel", RUN_GAP)):
            keyframes[name][first:] += step
    keyframes["measured"][first], keyframes["slack"][first] = False, np.inf
    spanning = np.flatnonzero((tracks["first"] < first) & (tracks["last"] >= first))
    _confine(state, spanning, first - 1)
    state.reindex()
    frontend.recorder.close(run.tracks["first_ns"] < moment.stamp_ns)
    estimator.scene.renew(estimator.scene.config)
    estimator.rebuild(len(keyframes) - first + 1)
    return int(keyframes["id"][first])


def _hand_over(state: MapState, run: OpenRun, first: int, scans_made: int, moved: Flags) -> None:
    """Give the scans that came between the moment and the run's first keyframe to that keyframe."""
    keyframes, scans, observations = state.keyframes, state.scans, state.observations
    number, odometry = keyframes["id"][first], keyframes["odom_from_base"]
    early = (scans["id"] > scans_made) & (scans["keyframe"] < number)
    origins = odometry[keyframes.rows(scans["keyframe"][early])]
    scans["keyframe_from_base"][early] = inverse(odometry[first]) @ origins @ scans["keyframe_from_base"][early]
    scans["keyframe"][early], scans["seconds"][early] = number, 0.0
    run.held["keyframe"][np.isin(run.held["scan"], scans["id"][early])] = number
    observations["keyframe"][np.isin(observations["scan"], scans["id"][early])] = first
    for name in ("first", "last", "nearest"):
        state.tracks[name][moved] = np.maximum(state.tracks[name][moved], first)


def _confine(state: MapState, tracks: Ints, last: int) -> None:
    """Keep the dropped tracks that leapt across the cut within one run, as every track has to be."""
    for track in tracks.tolist():
        rows = state.rows_of[track]
        state.observations["keyframe"][rows] = np.minimum(state.observations["keyframe"][rows], last)
    for name in ("last", "nearest"):
        state.tracks[name][tracks] = np.minimum(state.tracks[name][tracks], last)
