"""The odometry's steady errors, learnt while running: `bias_jacobians` lists the terms."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..arrays.geometry import about_z, assemble
from ..config import Config
from ..merging.linearization import LinearGraph
from ..merging.noise import SLACK, bias_jacobians
from ..merging.slam_graph import SlamGraph
from ..records import Flags, Floats

TERMS = ("scale", "turn_scale", "heading_per_metre", "heading_per_second", "course", "sideslip")
_PRESENT = 0.15
"""The prior chance of each term."""
_PROOF = 3.0
"""The log odds that a term needs before it is first applied, so that good odometry is left alone."""
_WINDOW = 2000
"""The newest keyframes that the bias is learnt from, and applied to."""


def _sigmas(config: Config) -> Floats:
    """Of each term, where it is present. Noisy odometry is also more biased, and a far-sighted robot is large."""
    shift, turn = config.odometry.translation_sigma, config.odometry.rotation_sigma
    return np.array([shift, 0.1, 0.5 * turn, 0.25 * turn, 0.05, 0.005 * config.detections.max_range])


@dataclass
class Bias:
    """What is added to the odometry, by the terms of `bias_jacobians`."""

    since: int = 0
    """The keyframe from which on it holds: earlier ones may be another robot's."""
    terms: Floats = field(default_factory=lambda: np.zeros(len(TERMS)))
    covariance: Floats = field(default_factory=lambda: 1e-12 * np.eye(len(TERMS)))
    learnt_at: int = 0
    learnt_from: int = 0
    """How many keyframes there were when it was last learnt, and from how many of them."""
    pose_effects: Floats = field(default_factory=lambda: np.zeros((6, len(TERMS))))
    """How the smoother's newest pose followed each term then."""
    sensor_noise: float = 1.0
    """The share of their stated noise that 3D detections are solved with, lest odometry outweigh a better sensor."""

    @classmethod
    def unknown(cls, since: int, config: Config) -> "Bias":
        """Before anything is learnt."""
        return cls(since, covariance=np.diag(_PRESENT * _sigmas(config) ** 2))

    def corrected(self, steps: Floats, seconds: Floats) -> Floats:
        """(n, 4, 4) steps of odometry without their steady errors."""
        if not self.terms.any():
            return steps
        jacobians = bias_jacobians(steps, seconds)
        turns = jacobians[:, 2] @ self.terms
        shifts = (1.0 + self.terms[0]) * (about_z(turns / 2.0 + self.terms[4]) @ steps[:, :3, 3:])[..., 0]
        return assemble(about_z(turns) @ steps[:, :3, :3], shifts + jacobians[:, 3:, 5] * self.terms[5])

    def is_due(self, keyframes: int) -> bool:
        """The drive has grown enough to learn more."""
        return keyframes - max(self.learnt_at, self.since) >= np.clip((keyframes - self.since) // 6, 6, _WINDOW // 4)

    def learn(self, slam: SlamGraph, config: Config) -> int | None:
        """Solve for the bias along with the map. If the terms change, returns the keyframe they apply after."""
        self.learnt_at = count = len(slam.travel)
        unrelated = np.flatnonzero(~np.isfinite(slam.step_variances[:, 0]))[-1]
        first = max(self.since, count - _WINDOW, int(unrelated))
        if count - first < max(self.learnt_from // 2, 2):
            return None
        graph, prior = LinearGraph(slam, np.arange(first, count), first), np.diag(_sigmas(config) ** 2)
        try:
            found = graph.calibration(prior)
        except np.linalg.LinAlgError:
            return None
        self.learnt_from, self.pose_effects = count - first, found.pose_effects
        # That solve was about the present terms. Its prior is taken out again, which leaves what the data say.
        information = np.linalg.inv(found.covariance) - np.linalg.inv(prior)
        pull = np.linalg.solve(found.covariance, found.step) + information @ self.terms
        mismatch, steady = self.terms[0] + found.step[0], found.near_face**2
        range_variance = max(graph.range_variance, 1e-12) / self.sensor_noise**2
        if _sensor_is_off(mismatch, prior[0, 0], range_variance):
            shared, steady = information[0] / max(information[0, 0], 1e-9), steady + mismatch**2 / range_variance
            information, pull = information - np.outer(shared, information[0]), pull - shared * pull[0]
        error = np.sqrt((found.scatter * self.sensor_noise) ** 2 + steady / 2.0)
        sensor_noise = float(np.clip(SLACK * error, 1.0 / SLACK, 1.0))
        terms, covariance = _averaged(information, pull, _sigmas(config), self.terms != 0.0)
        change = terms - self.terms
        if (change**2 <= 0.25 * covariance.diagonal()).all() and abs(sensor_noise - self.sensor_noise) < 0.1:
            self.covariance = covariance + np.outer(change, change)
            return None
        self.terms, self.covariance, self.sensor_noise = terms, covariance, sensor_noise
        return max(self.since, count - _WINDOW)


def _sensor_is_off(mismatch: float, wheels: float, sensor: float) -> bool:
    """Which of two variances explains a mismatch of scale better. Wheels are the usual culprit."""
    return bool(mismatch**2 * (1.0 / wheels - 1.0 / sensor) > np.log(sensor / wheels) + 2.0)


def _averaged(information: Floats, pull: Floats, sigmas: Floats, applied: Flags) -> tuple[Floats, Floats]:
    """The terms that are proven, and their mean squared error over every choice of which terms are present."""
    present = np.array(list(product((False, True), repeat=len(sigmas))))
    variances = np.where(present, 1.0, 1e-8) * sigmas**2
    covariances = np.linalg.inv(information + np.eye(len(sigmas)) / variances[:, None])
    means = covariances @ pull
    scores = (means @ pull + np.linalg.slogdet(covariances)[1] - np.log(variances).sum(axis=1)) / 2.0
    scores += np.log(_PRESENT / (1.0 - _PRESENT)) * present.sum(axis=1)
    weights = np.exp(scores - np.logaddexp.reduce(scores))
    chosen = (scores - _PROOF * (present & ~applied).sum(axis=1)).argmax()
    mean = means[chosen] * present[chosen]
    return mean, np.einsum("n,nij->ij", weights, covariances + (means - mean)[:, :, None] * (means - mean)[:, None])
