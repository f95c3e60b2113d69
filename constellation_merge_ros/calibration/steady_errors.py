"""Learns the steady errors of odometry and sensors along with the map, and takes them out of the state."""

from contextlib import suppress

import numpy as np

from ..arrays.geometry import lengths
from ..arrays.table import Table
from ..closing.neighbourhood import Neighbourhood
from ..config import Config
from ..merging.linearization import Evidence, LinearGraph
from ..merging.noise import SLACK
from ..model.bias import MOUNT_TERMS, TERMS, Bias
from ..model.state import MapState
from ..model.tuning import Name
from ..records import Floats, Ints
from ..sensors.mounts import mount_effects, remount
from .delay import Delay
from .selection import PRESENT, best_by_steps, best_of_all, given, without
from .values import value_of

_WINDOW = 2000
"""The newest keyframes that the errors are learnt from, and taken out of."""
_HELD = 1e-5
_GYRO_SIGMA = 0.002
"""Drift by time is a gyro's, rad/s, however poor the wheels. A loose prior lets a long wait swing the whole map."""
_MOUNT_SIGMAS = (0.05, 0.05, 0.05, _HELD, 0.01)
"""The delay is measured apart from the graph."""
_MAX_CLASSES = 8
"""The most often seen classes have a near face of their own."""


class Calibrator:
    """With a `fixed` map, what that says of its classes stays."""

    def __init__(self, state: MapState, config: Config, fixed: bool) -> None:
        self._state, self._fixed = state, fixed
        self.retune(config)

    def retune(self, config: Config) -> None:
        """Take other parameters."""
        self._config = config
        shift, turn = config.odometry.translation_sigma, config.odometry.rotation_sigma
        # Of each term, where it is present. Noisy odometry is also more biased, and a far-sighted robot is large.
        by_time = min(0.25 * turn, _GYRO_SIGMA)
        self._sigmas = np.array([shift, 0.1, 0.5 * turn, by_time, 0.05, 0.005 * config.detections.max_range])

    def forget(self) -> None:
        """What comes next may be another robot."""
        self._state.bias = Bias(len(self._state.keyframes), covariance=np.diag(PRESENT * self._sigmas**2))

    def unlearn(self) -> None:
        """Take the odometry as it was given again, because its bias was learnt from misread detections."""
        bias = self._state.bias
        bias.terms, bias.covariance = np.zeros(len(TERMS)), np.diag(PRESENT * self._sigmas**2)
        bias.mismatch, bias.sensor_noise = 0.0, 1.0
        self._restep(bias.since)

    def is_due(self) -> bool:
        """The drive has grown enough to learn more."""
        bias, count = self._state.bias, len(self._state.keyframes)
        driven = count - bias.since + self._state.keyframes["skipped"][bias.since + 1 :].sum()
        return count - max(bias.learnt_at, bias.since) >= np.clip(driven // 6, 6, _WINDOW // 4)

    def learn(self, whole: Neighbourhood, held: Table, delays: dict[str, Delay]) -> bool:
        """Solve for the errors. Says whether that changed the state, and with it these held observations."""
        bias, keyframes = self._state.bias, self._state.keyframes
        bias.learnt_at = count = len(keyframes)
        unrelated = np.flatnonzero(~np.isfinite(keyframes["step_variances"][:, 0]))[-1]
        first = max(bias.since, count - _WINDOW, int(unrelated))
        if count - first >= max(bias.learnt_from // 2, 2):
            with suppress(np.linalg.LinAlgError):
                return self._learn(whole, np.arange(first, count), held, delays)
        return False

    def _learn(self, whole: Neighbourhood, keyframes: Ints, held: Table, delays: dict[str, Delay]) -> bool:
        state, bias, rows = self._state, self._state.bias, whole.rows_at(keyframes)
        if not len(rows):
            return False
        classes, face_sigmas, face_effects = self._faces(rows)
        effects = np.concatenate([mount_effects(state.observations, rows, len(bias.mounts)), face_effects], axis=2)
        sigmas = np.concatenate([np.tile(_MOUNT_SIGMAS, len(bias.mounts)), face_sigmas])
        sigmas[2 : 3 * bool(bias.mounts)] = _HELD  # The first sensor's yaw cannot be told from the odometry's course.
        names = [(term, sensor) for sensor in bias.mounts for term in MOUNT_TERMS]
        names += [("near_face", state.labels[label]) for label in classes]
        stated = np.array([value_of(self._config, name) for name in names])
        sigmas[[self._config.learning.holds(kind) for kind, _ in names]] = _HELD
        graph = LinearGraph(whole.graph(), keyframes, keyframes[0], effects)
        found = graph.evidence(np.concatenate([self._sigmas, [SLACK], sigmas]))
        before = np.concatenate([*bias.mounts.values(), [state.near_faces.get(label, 0.0) for label in classes]])
        mounts = len(MOUNT_TERMS) * len(bias.mounts)
        solved, lags = before - stated, slice(MOUNT_TERMS.index("delay"), mounts, len(MOUNT_TERMS))
        solved[lags] = 0.0
        pull = found.pull + found.information @ np.concatenate([bias.terms, [0.0], solved])
        bias.learnt_from, bias.pose_effects = len(keyframes), found.pose_effects

        say = self._say_on_sensors(found.information, pull)
        self._note_sureness(names, stated, sigmas, *say)
        terms, covariance = best_by_steps(*say, sigmas, np.abs(solved) > 1e-12)
        sensors = terms if _moved(terms - solved, covariance) else solved.copy()
        sensors[mounts:] = np.maximum(sensors[mounts:], -stated[mounts:])  # No object's centre lies before its face.
        rest = given(found.information, pull, np.arange(len(pull)) > len(TERMS), sensors)
        sensors = np.where(sensors == solved, before, stated + sensors)
        sensors[lags] = [
            self._delay(name, delays[name], lag) for name, lag in zip(bias.mounts, before[lags], strict=True)
        ]
        # Objects with a near face have a shape too, whose errors repeat themselves as well.
        steady = (sensors[mounts:] / face_sigmas) ** 2 @ (face_effects**2).sum(axis=(0, 1)) / len(rows)
        if not self._learn_odometry(*rest, found, graph.range_variance, steady) and (sensors == before).all():
            return False
        first = max(bias.since, len(state.keyframes) - _WINDOW)
        old, new = (terms[:mounts].reshape(-1, len(MOUNT_TERMS)) for terms in (before, sensors))
        for table in (state.observations, held):
            remount(table, first, old, new)
        bias.mounts = dict(zip(bias.mounts, new, strict=True))
        listed = self._config.detections.near_face_by_class()
        faces = state.near_faces | dict(zip(classes, sensors[mounts:].tolist(), strict=True))
        state.near_faces = {label: face for label, face in faces.items() if face or state.labels[label] in listed}
        self._restep(first)
        return True

    def _faces(self, rows: Ints) -> tuple[list[int], Floats, Floats]:
        """Some classes, the prior sigma of each one's near face, and (n, 3, classes) how that moves the rows."""
        tracks, observations = self._state.tracks, self._state.observations
        landmarks = tracks["landmark"][observations["track"][rows]]
        labels = np.where(observations["ray"][rows] | self._fixed, -1, tracks["label"][landmarks])
        classes, counts = np.unique(labels[labels >= 0], return_counts=True)
        members = labels[:, None] == (classes := classes[np.argsort(-counts, kind="stable")[:_MAX_CLASSES]])
        arms = observations["point"][rows] - observations["origin"][rows]
        sigmas = np.sqrt(tracks["view_variance"][landmarks] @ members / members.sum(axis=0)) + _HELD
        return classes.tolist(), sigmas, (arms / np.maximum(lengths(arms), 1e-6)[:, None])[..., None] * members[:, None]

    def _say_on_sensors(self, information: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """On the terms of mounts and classes, as far as no bias of the odometry explains them."""
        information, pull = given(information, pull, np.arange(len(pull)) == len(TERMS), np.zeros(1))
        information, pull = without(information, pull, np.arange(len(pull)) < len(TERMS), self._sigmas)
        # The viewpoint's error repeats itself along a track, so the observations say less than their number suggests.
        return information / SLACK**2, pull / SLACK**2

    def _note_sureness(
        self, names: list[Name], stated: Floats, sigmas: Floats, information: Floats, pull: Floats
    ) -> None:
        """A term counts as measured once the drive has halved the doubt about it."""
        covariance = np.linalg.inv(information + np.diag(sigmas**-2))
        means, errors = stated + covariance @ pull, np.sqrt(covariance.diagonal())
        for row in np.flatnonzero(errors < 0.5 * sigmas).tolist():
            self._state.tuning.measured[names[row]] = tuple((means[row] + errors[row] * np.array([0, -2, 2])).tolist())

    def _delay(self, sensor: str, delay: Delay, before: float) -> float:
        if interval := delay.interval():
            self._state.tuning.measured["delay", sensor] = interval
        return before if self._config.learning.holds("delay") else delay.estimate(before)

    def _learn_odometry(
        self, information: Floats, pull: Floats, found: Evidence, range_variance: float, steady: float
    ) -> bool:
        """From the say on the bias and on what is left of the near faces. Says whether the terms changed."""
        bias, spread = self._state.bias, np.linalg.inv(information + np.diag(np.append(self._sigmas, SLACK) ** -2))
        mismatch, steady = spread[0] @ pull, steady + (spread[-1] @ pull) ** 2
        bias.mismatch = float(mismatch) if mismatch**2 > 9.0 * SLACK**2 * spread[0, 0] else 0.0
        information, pull = without(information, pull, np.arange(len(pull)) == len(TERMS), np.array([SLACK]))
        range_variance = max(range_variance, 1e-12) / bias.sensor_noise**2
        if _sensor_is_off(mismatch, self._sigmas[0] ** 2, range_variance):
            shared, steady = information[0] / max(information[0, 0], 1e-9), steady + mismatch**2 / range_variance
            information, pull = information - np.outer(shared, information[0]), pull - shared * pull[0]
        error = np.sqrt((found.scatter * bias.sensor_noise) ** 2 + steady / 2.0)
        sensor_noise = float(np.clip(SLACK * error, 1.0 / SLACK, 1.0))
        terms, covariance = best_of_all(information, pull, self._sigmas, bias.terms != 0.0)
        change = terms - bias.terms
        if not _moved(change, covariance) and abs(sensor_noise - bias.sensor_noise) < 0.1:
            bias.covariance = covariance + np.outer(change, change)
            return False
        bias.terms, bias.covariance, bias.sensor_noise = terms, covariance, sensor_noise
        return True

    def _restep(self, first: int) -> None:
        keyframes, bias = self._state.keyframes, self._state.bias
        steps, measured = self._state.measured_steps(first)
        for keyframe, step in zip(steps.tolist(), measured, strict=True):
            keyframes["step"][keyframe] = bias.corrected(step, keyframes["seconds"][keyframe])
        keyframes["step"][steps] = keyframes["step"][steps] @ self._state.folded(steps)
        keyframes["sensor_noise"][first:] = bias.sensor_noise


def _moved(change: Floats, covariance: Floats) -> bool:
    """Some term has changed by half its sigma, which is worth solving the map afresh."""
    return bool((change**2 > 0.25 * covariance.diagonal()).any())


def _sensor_is_off(mismatch: float, wheels: float, sensor: float) -> bool:
    """Which of two variances explains a mismatch of scale better. Wheels are the usual culprit."""
    return bool(mismatch**2 * (1.0 / wheels - 1.0 / sensor) > np.log(sensor / wheels) + 2.0)
