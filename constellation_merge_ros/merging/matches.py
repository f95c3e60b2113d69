"""A match of two constellations, with its GC, its JC and its evidence against coincidence."""

from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import EYE, lengths, motion_jacobian, rotated, transform
from ..arrays.small import block_diagonal
from ..records import Flags, Floats, Ints
from .consistency import Fit, geometric_fit
from .joint import Compatibility, joint_compatibility
from .noise import NOISE_SCALES, gate
from .stretch import Stretch, window_of


@dataclass(frozen=True)
class Match:
    """Landmarks of a stretch (constellation A), each paired with another landmark (constellation B)."""

    stretch: Stretch
    rows: Ints
    others: Ints
    fit: Fit
    keyframes: tuple[int, int]
    """The keyframes in whose frames the marginals of A and of B are taken."""
    noise: Floats
    """(m, 3, 3) the covariance of each pair's residual, from the local marginals, as in the paper's Eq. (10)."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def pairs(self) -> Ints:
        """The (m, 2) landmarks: those of A, then those of B."""
        return np.column_stack([self.stretch.landmarks[self.rows], self.others])

    @property
    def gc_threshold(self) -> float:
        """The gate on GC."""
        return gate(self.fit.degrees, self.stretch.config.merging.confidence)

    @property
    def has_prior(self) -> bool:
        """Whether A and B are in one component of the map, so that the drift between them is bounded."""
        return bool(self.stretch.same_component(self.others[:1])[0])

    def points(self) -> tuple[Floats, Floats]:
        """Return the positions of A and of B."""
        a, b = self.stretch.slam.positions[self.pairs.T]
        return a, b

    def evidence(self, compatibility: Compatibility) -> float:
        """Return the log odds of this match against other objects standing there by chance."""
        margin = self.stretch.config.merging.drift_margin
        odds = [
            np.log(share)
            + compatibility.log_likelihood(margin, scale)
            - self.stretch.log_density(self.rows, self.others, scale).sum()
            for scale, share in NOISE_SCALES
        ]
        return float(np.logaddexp.reduce(odds))

    def _under(self, a: Floats, drift: Floats) -> Compatibility:
        b = self.points()[1]
        jacobian = motion_jacobian(b - b.mean(axis=0)).reshape(-1, 6)
        return joint_compatibility(a, b, block_diagonal(self.noise) + jacobian @ drift @ jacobian.T)

    def bounded(self) -> Compatibility:
        """Return an approximate JC, from the local marginals and the drift bound."""
        a, b = self.points()
        return self._under(a, self.stretch.drift.covariance(self.stretch.slam, *self.keyframes, b.mean(axis=0)))

    def exact(self) -> Compatibility:
        """Return JC from the joint covariance of all the match's landmarks."""
        return joint_compatibility(*self.points(), self.stretch.joint_covariance(self.rows, self.others))

    def evidence_anywhere(self) -> float:
        """Return the evidence if A could lie anywhere in the map, at any angle."""
        slam = self.stretch.slam
        spread = slam.positions[self.stretch.all_landmarks].var(axis=0) + slam.max_range**2
        tilt, height = (0.0, 0.0) if slam.planar else (0.3, spread[2])
        drift = np.diag([tilt, tilt, 2 * np.pi, 2 * spread[0], 2 * spread[1], height])
        return self.evidence(self._under(transform(self.fit.b_from_a, self.points()[0]), drift))

    def evidence_at_hint(self, position_sigma: float, rotation_sigma: float) -> float:
        """Return the evidence if an operator has given the robot's pose, with these sigmas."""
        slam, (a, b) = self.stretch.slam, self.points()
        lever = motion_jacobian(b.mean(axis=0) - slam.poses[self.stretch.keyframe, :3, 3])
        shift = np.vstack([np.eye(3, 6), lever])
        sigmas = np.array([0.1, 0.1, rotation_sigma, position_sigma, position_sigma, position_sigma])
        return self.evidence(self._under(a, rotated(shift, np.diag(sigmas**2))))

    def overlaps_anyway(self) -> bool:
        """Say whether the visits cover the same ground even unmerged, so that a missed object is no evidence."""
        return self.has_prior and bool(lengths(np.subtract(*self.points())).mean() < 0.25 * self.stretch.slam.max_range)

    def snug(self) -> Flags:
        """Flag the pairs that fit well within their class's spacing. The rest are judged alone, after the closure.

        A track that is still open will be placed better, so its present error counts against it.
        """
        slam, (a, b), tracks = self.stretch.slam, self.points(), self.stretch.tracks[self.rows]
        doubt = 2.0 * np.sqrt(self.stretch.track_variances[tracks]) * slam.open[tracks]
        return lengths(transform(self.fit.b_from_a, a) - b) + doubt <= 0.25 * slam.backend.spacing(
            slam.labels[self.others]
        )

    def repeats_refusal(self) -> bool:
        """Say whether a rejected or undone hypothesis nearby had the same motion, even if with other pairs."""
        slam, stretch = self.stretch.slam, self.stretch
        refused = slam.landmark_of[np.concatenate([slam.refusals, slam.refusals[:, ::-1]])]
        own, others = refused[(refused >= 0).all(axis=1)].T
        away = lengths(slam.positions[own] - self.points()[0].mean(axis=0))
        errors = lengths(transform(self.fit.b_from_a, slam.positions[own]) - slam.positions[others])
        aligned = errors**2 <= 16.0 * (stretch.variances(own) + stretch.variances(others) + (0.02 * away) ** 2)
        return bool((aligned & (away <= window_of(stretch.config)) & stretch.same_component(own)).sum() >= 2)

    def agrees_with(self, other: "Match") -> bool:
        """Say whether this match's motion explains most of the other's pairs too, so that they are not rivals."""
        a, b = other.points()
        bend = 0.03 * lengths(a - self.points()[0].mean(axis=0))
        allowed = 16.0 * (np.einsum("mii->m", other.noise) / 2.0 + bend**2)
        return bool((lengths(transform(self.fit.b_from_a, a) - b) ** 2 <= allowed).mean() > 0.5)


def make_match(stretch: Stretch, rows: Ints, others: Ints, sightings: Ints) -> Match | None:
    """Fit A onto B, each in its best common frame. Return None if one has no such frame, or fits only upside down.

    `sightings` is (m, k): the tracks of each landmark of B.
    """
    slam = stretch.slam
    side_a = stretch.common_frame(stretch.tracks[rows, None])
    side_b = stretch.common_frame(sightings) if side_a else None
    if side_a is None or side_b is None:
        return None
    own = stretch.landmarks[rows]
    noise_a = side_a[1] + slam.view_variances[own, None, None] * EYE
    noise_b = side_b[1] + slam.view_variances[others, None, None] * EYE
    fit = geometric_fit(slam.positions[own], noise_a, slam.positions[others], noise_b, slam.planar)
    # Both robots stood the same way up, unless odometry says otherwise: a turn-over would match mirror images.
    if fit.b_from_a[2, 2] < 0.0 and not slam.planar:
        fit = geometric_fit(slam.positions[own], noise_a, slam.positions[others], noise_b, upright=True)
        if fit.b_from_a[2, 2] < 0.0:
            return None
    noise = rotated(fit.b_from_a[:3, :3], noise_a) + noise_b
    return Match(stretch, rows, others, fit, (side_a[0], side_b[0]), noise)
