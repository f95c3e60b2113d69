"""Learns the systematic errors of odometry and sensors along with the map."""

from contextlib import suppress

import numpy as np

from ..arrays.geometry import inverse, lengths, rotations_of, skew, transform, turn_vectors
from ..closing.neighbourhood import Neighbourhood
from ..config import SENSOR_VALUES
from ..merging.linearization import Evidence, LinearGraph
from ..merging.noise import SLACK
from ..model.calibration import MOUNT_TERMS, TERMS, Bias, Knock, Name
from ..objects.scene import Scene
from ..records import Floats, Ints
from ..sensors.models import MODELS
from ..sensors.mounts import mount_effects
from .delay import FAR_S, Delay
from .selection import PRESENT, best_by_steps, best_of_all, given, without
from .tuner import WINDOW
from .values import value_of

_HELD = 1e-5
_GYRO_SIGMA = 0.002
"""The prior on drift with time is a gyro's, rad/s. A looser one would let a long wait swing the whole map."""
_MOUNT_SIGMAS = (0.05, 0.05, 0.05, _HELD, 0.01, 0.1)
"""The prior sigmas of MOUNT_TERMS. The delay is held, because it is measured apart from the graph."""
_SLIDE = 0.2
"""Over the sensor's range an apparent centre may slide by this share of the object, which mimics an error of scale."""
_MAX_LENSES, _LENS_RARITY = 4, 2.0
"""So many sensors may have a wrong focal length, which is rarer than a bias of the odometry by these log odds."""
_MAX_KNOCKS, _KNOCK_SIGMA = 4, 0.1
"""The turns of the newest so many knocks are solved for, and may be off by this angle."""
_LEAST_LENS = 0.05
"""A smaller error is left alone, since a distortion of the lens or a wrong mount would pass for it."""
_MAX_CLASSES = 8
"""This many of the most often seen classes have a near face of their own."""


class Calibrator:
    """Learns the odometry's bias, the sensors' mounts and, unless the map is `fixed`, the classes' near faces."""

    def __init__(self, scene: Scene, fixed: bool) -> None:
        self._scene, self._state, self._fixed = scene, scene.state, fixed

    @property
    def _sigmas(self) -> Floats:
        """The prior sigma of each term of the bias. Noisy odometry is more biased, and a far-sighted robot is large."""
        shift, turn = self._scene.config.odometry.translation_sigma, self._scene.config.odometry.rotation_sigma
        if (sensors := self._state.bias.sensors.values()) and not any(
            MODELS[one.model].measures_range for one in sensors
        ):
            shift = _HELD  # Bearings cannot show the scale.
        return np.array([shift, 0.1, 0.5 * turn, min(0.25 * turn, _GYRO_SIGMA), 0.05, 0.005 * self._scene.max_range])

    def forget(self) -> None:
        """Begin anew, because what comes next may be another robot."""
        self._state.bias = Bias(self._state.keyframes_made, covariance=np.diag(PRESENT * self._sigmas**2))

    def unlearn(self) -> None:
        """Take the odometry as it was given again, because its bias was learnt from misread detections."""
        bias = self._state.bias
        bias.terms, bias.covariance = np.zeros(len(TERMS)), np.diag(PRESENT * self._sigmas**2)
        bias.mismatch, bias.sensor_noise = 0.0, 1.0

    def is_due(self) -> bool:
        """Say whether the drive has grown enough to learn more."""
        bias, made = self._state.bias, self._state.keyframes_made
        return made - max(bias.learnt_at, bias.since) >= min(max((made - bias.since) // 6, 6), WINDOW // 4)

    def learn(self, whole: Neighbourhood, delays: dict[str, Delay]) -> bool:
        """Solve for the errors, and say whether they have changed."""
        bias, count, start = self._state.bias, len(self._state.keyframes), self._state.robot_start()
        bias.learnt_at = self._state.keyframes_made
        unrelated = np.flatnonzero(~np.isfinite(self._state.keyframes["step_variances"][:, 0]))[-1]
        first = max(start, count - WINDOW, int(unrelated))
        if count - first >= max(min(bias.learnt_from, count - start) // 2, 2):
            with suppress(np.linalg.LinAlgError):
                return self._learn(whole, np.arange(first, count), delays)
        return False

    def _learn(self, whole: Neighbourhood, keyframes: Ints, delays: dict[str, Delay]) -> bool:
        state, bias, rows = self._state, self._state.bias, whole.rows_at(keyframes)
        if not len(rows):
            return False
        classes, face_sigmas, face_effects = self._faces(rows)
        knocks, knock_effects = self._knocks(rows)
        effects = np.concatenate([self._mount_effects(rows), face_effects, self._slide(rows), knock_effects], axis=2)
        sigmas = np.concatenate([np.tile(_MOUNT_SIGMAS, len(bias.sensors)), face_sigmas])
        sigmas[2 : 3 * bool(bias.sensors)] = _HELD  # The first sensor's yaw cannot be told from the odometry's course.
        names = [(term, sensor) for sensor in bias.sensors for term in MOUNT_TERMS]
        names += [("near_face", state.labels[label]) for label in classes]
        stated = np.array([value_of(self._scene.config, name) for name in names])
        sigmas[[self._scene.config.learning.holds(kind) for kind, _ in names]] = _HELD
        ranging = {name for name, sensor in bias.sensors.items() if MODELS[sensor.model].measures_range}
        sigmas[[kind == "focal_error" and of not in ranging for kind, of in names]] = _HELD  # Outlines would mimic it.
        graph = LinearGraph(whole.graph(), keyframes, keyframes[0], effects)
        # The slide only raises the proof that a scale needs. It would otherwise take a share of a real one.
        slide = np.array([_HELD if bias.terms[TERMS.index("scale")] else 1.0])
        free = np.append(slide, np.full(3 * len(knocks), _KNOCK_SIGMA))
        found = graph.evidence(priors := np.concatenate([self._sigmas, [SLACK], sigmas, free]))
        last = np.arange(len(priors)) >= len(priors) - len(free)
        information, info_vector = without(found.information, found.info_vector, last, free)
        knocked = _refine(knocks, found, priors)
        before = np.concatenate(
            [*(one.mount for one in bias.sensors.values()), [state.near_faces.get(label, 0.0) for label in classes]]
        )
        mounts = len(MOUNT_TERMS) * len(bias.sensors)
        solved, lags = before - stated, slice(MOUNT_TERMS.index("delay"), mounts, len(MOUNT_TERMS))
        solved[lags] = 0.0
        info_vector = info_vector + information @ np.concatenate([bias.terms, [0.0], solved])
        bias.learnt_from, bias.pose_effects = len(keyframes), found.pose_effects

        lenses = np.flatnonzero([kind == "focal_error" for kind, _ in names])[:_MAX_LENSES]
        likelihood = self._sensors_likelihood(information, info_vector)
        self._note_intervals(names, stated, sigmas, *likelihood)
        terms, covariance = best_by_steps(*likelihood, sigmas, np.abs(solved) > 1e-12)
        sensors = terms if _moved(terms - solved, covariance) else solved.copy()
        sensors[mounts:] = np.maximum(sensors[mounts:], -stated[mounts:])  # No object's centre lies before its face.
        # A wrong focal length mimics wrong turns, so the lenses are chosen together with the odometry's bias.
        known = np.append(np.zeros(len(TERMS) + 1, bool), ~np.isin(np.arange(len(names)), lenses))
        rest = given(information, info_vector, known, sensors[known[len(TERMS) + 1 :]])
        # Objects with a near face have a shape too, whose errors repeat themselves as well.
        steady = ((stated + sensors)[mounts:] / face_sigmas) ** 2 @ (face_effects**2).sum(axis=(0, 1)) / len(rows)
        sensors[lenses] = solved[lenses]
        focal_errors = self._learn_odometry(*rest, found, graph.range_variance, steady, solved[lenses], sigmas[lenses])
        if focal_errors is not None:
            sensors[lenses] = np.clip(stated[lenses] + focal_errors, *SENSOR_VALUES["focal_error"]) - stated[lenses]
        sensors = np.where(sensors == solved, before, stated + sensors)
        sensors[lags] = [
            self._delay(name, delays[name], lag) for name, lag in zip(bias.sensors, before[lags], strict=True)
        ]
        if focal_errors is None and (sensors == before).all():
            return knocked
        for sensor, mount in zip(bias.sensors.values(), sensors[:mounts].reshape(-1, len(MOUNT_TERMS)), strict=True):
            sensor.mount = mount
        listed = self._scene.config.detections.near_face_by_class()
        faces = state.near_faces | dict(zip(classes, sensors[mounts:].tolist(), strict=True))
        state.near_faces = {label: face for label, face in faces.items() if face or state.labels[label] in listed}
        return True

    def _arms(self, rows: Ints) -> Floats:
        """Return where the map has these observations' objects. The detections' own noise would bias the terms."""
        state = self._state
        places = state.tracks["position"][state.tracks["landmark"][state.observations["track"][rows]]]
        poses = state.keyframes["pose"][state.observations["keyframe"][rows]]
        return transform(inverse(poses), places) - state.calibrated["origin"][rows]

    def _slide(self, rows: Ints) -> Floats:
        """Return (n, 3, 1): how far an object's apparent centre may slide with the range, in all objects alike."""
        tracks, own = self._state.tracks, self._state.observations["track"][rows]
        slides = np.minimum(_SLIDE * tracks["size"][own].max(axis=1), SLACK * np.sqrt(tracks["view_variance"][own]))
        shares = slides * self._state.calibrated["ranged"][rows] / self._scene.max_range
        return (shares[:, None] * self._arms(rows))[..., None]

    def _mount_effects(self, rows: Ints) -> Floats:
        """Return how each term of each sensor's mount moves these observations: (n, 3, sensors times terms)."""
        calibrated = self._state.calibrated
        own = mount_effects(calibrated["velocity"][rows], calibrated["axis"][rows], self._arms(rows))
        whose = calibrated["sensor"][rows, None] == np.arange(len(self._state.bias.sensors))
        return (whose[:, None, :, None] * own[:, :, None]).reshape(len(rows), 3, -1)

    def _knocks(self, rows: Ints) -> tuple[list[Knock], Floats]:
        """Return the newest knocks that part these observations, and (n, 3, 3 times knocks) how each moves them."""
        state, knocks, effects = self._state, [], [np.zeros((len(rows), 3, 0))]
        for number, knock in list(enumerate(state.bias.knocks))[-_MAX_KNOCKS:]:
            own = state.calibrated["sensor"][rows] == list(state.bias.sensors).index(knock.sensor)
            later = own & (state.knocks_before(state.scans.rows(state.observations["scan"][rows])) > number)
            if 0 < later.sum() < own.sum():
                knocks.append(knock)
                effects.append(-skew(self._arms(rows)) * later[:, None, None])
        return knocks, np.dstack(effects)

    def _faces(self, rows: Ints) -> tuple[list[int], Floats, Floats]:
        """Return the commonest classes, each near face's prior sigma, and (n, 3, classes) how it moves the rows."""
        tracks, observations, calibrated = self._state.tracks, self._state.observations, self._state.calibrated
        landmarks = tracks["landmark"][observations["track"][rows]]
        labels = np.where(~calibrated["ranged"][rows] | self._fixed, -1, tracks["label"][landmarks])
        classes, counts = np.unique(labels[labels >= 0], return_counts=True)
        members = labels[:, None] == (classes := classes[np.argsort(-counts, kind="stable")[:_MAX_CLASSES]])
        arms = calibrated["point"][rows] - calibrated["origin"][rows]
        sigmas = np.sqrt(tracks["view_variance"][landmarks] @ members / members.sum(axis=0)) + _HELD
        return classes.tolist(), sigmas, (arms / np.maximum(lengths(arms), 1e-6)[:, None])[..., None] * members[:, None]

    def _sensors_likelihood(self, information: Floats, info_vector: Floats) -> tuple[Floats, Floats]:
        """Return the likelihood of the terms of mounts and classes, as far as no bias of the odometry explains them."""
        information, info_vector = given(
            information, info_vector, np.arange(len(info_vector)) == len(TERMS), np.zeros(1)
        )
        information, info_vector = without(
            information, info_vector, np.arange(len(info_vector)) < len(TERMS), self._sigmas
        )
        # The viewpoint's error repeats along a track, so the observations hold less information than if independent.
        return information / SLACK**2, info_vector / SLACK**2

    def _note_intervals(
        self, names: list[Name], stated: Floats, sigmas: Floats, information: Floats, info_vector: Floats
    ) -> None:
        """Record the interval of each term whose sigma the drive has at least halved."""
        covariance = np.linalg.inv(information + np.diag(sigmas**-2))
        means, errors = stated + covariance @ info_vector, np.sqrt(covariance.diagonal())
        for row in np.flatnonzero(errors < 0.5 * sigmas).tolist():
            self._state.tuning.measured[names[row]] = tuple((means[row] + errors[row] * np.array([0, -2, 2])).tolist())

    def _delay(self, sensor: str, delay: Delay, before: float) -> float:
        if abs(before) > FAR_S:  # These scans come retimed, and the clocks' own search follows their delay.
            return before
        if interval := delay.interval():
            self._state.tuning.measured["delay", sensor] = interval
        return before if self._scene.config.learning.holds("delay") else delay.estimate(before)

    def _learn_odometry(
        self,
        information: Floats,
        info_vector: Floats,
        found: Evidence,
        range_variance: float,
        steady: float,
        lenses: Floats,
        lens_sigmas: Floats,
    ) -> Floats | None:
        """Update the bias from the likelihood of it, the remaining near face and the lenses' errors, in that order.

        Returns the lenses' errors, or None if nothing has changed.
        """
        bias, face, sigmas = self._state.bias, len(TERMS), np.append(self._sigmas, lens_sigmas)
        spread = np.linalg.inv(information + np.diag(np.insert(sigmas, face, SLACK) ** -2))
        sigmas[face:][np.abs(spread[face + 1 :] @ info_vector) < _LEAST_LENS] = _HELD
        turn = TERMS.index("turn_scale")
        doubt = abs(spread[turn] @ info_vector) + 2.0 * np.sqrt(spread[turn, turn]) * (not lenses.any())
        mismatch, steady = spread[0] @ info_vector, steady + (spread[face] @ info_vector) ** 2
        bias.mismatch = float(mismatch) if mismatch**2 > 9.0 * SLACK**2 * spread[0, 0] else 0.0
        information, info_vector = without(
            information, info_vector, np.arange(len(info_vector)) == len(TERMS), np.array([SLACK])
        )
        range_variance = max(range_variance, 1e-12) / bias.sensor_noise**2
        if _sensor_is_off(mismatch, self._sigmas[0] ** 2, range_variance):
            shared, steady = information[0] / max(information[0, 0], 1e-9), steady + mismatch**2 / range_variance
            information, info_vector = (
                information - np.outer(shared, information[0]),
                info_vector - shared * info_vector[0],
            )
        error = np.sqrt((found.scatter * bias.sensor_noise) ** 2 + steady / 2.0)
        sensor_noise = float(np.clip(SLACK * error, 1.0 / SLACK, 1.0))
        before, rarities = np.append(bias.terms, lenses), _LENS_RARITY * (np.arange(len(sigmas)) >= face)
        terms, covariance = best_of_all(information, info_vector, sigmas, before != 0.0, rarities)
        terms[face:] *= sigmas[face:] > _HELD
        if terms[face:].any() and doubt > sigmas[turn]:
            # A lens is blamed only once the turns are shown to be right. Until then neither is corrected.
            kept = np.isin(np.arange(len(terms)), [turn, *range(face, len(terms))], invert=True)
            terms, covariance = terms * kept, covariance + np.outer(terms * ~kept, terms * ~kept)
        if not _moved(change := terms - before, covariance) and abs(sensor_noise - bias.sensor_noise) < 0.1:
            bias.covariance = (covariance + np.outer(change, change))[:face, :face]
            return None
        bias.terms, bias.covariance, bias.sensor_noise = terms[:face], covariance[:face, :face], sensor_noise
        return terms[face:]


def _refine(knocks: list[Knock], found: Evidence, sigmas: Floats) -> bool:
    """Correct the knocks, whose turns are the last terms, and say whether they have changed."""
    if not knocks:
        return False
    own = np.linalg.inv(found.information + np.diag(sigmas**-2))[-3 * len(knocks) :]
    if not _moved(changes := own @ found.info_vector, own[:, -3 * len(knocks) :]):
        return False
    for knock, change in zip(knocks, changes.reshape(-1, 3), strict=True):
        knock.turn = turn_vectors(rotations_of(change) @ rotations_of(knock.turn))
    return True


def _moved(change: Floats, covariance: Floats) -> bool:
    """Say whether some term has changed by half its sigma, which is worth solving the map afresh."""
    return bool((change**2 > 0.25 * covariance.diagonal()).any())


def _sensor_is_off(mismatch: float, wheels: float, sensor: float) -> bool:
    """Say whether the sensor explains a mismatch of scale better than the wheels, which are the usual cause."""
    return bool(mismatch**2 * (1.0 / wheels - 1.0 / sensor) > np.log(sensor / wheels) + 2.0)
