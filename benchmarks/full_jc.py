"""The paper's baseline: the whole landmark covariance in every step, then the same tree with JC as its test."""

from itertools import islice

import numpy as np
from scipy.linalg import lapack

from constellation_merge_ros.arrays.solver import gtsam, key_list, point_key
from constellation_merge_ros.closing.neighbourhood import Neighbourhood
from constellation_merge_ros.merging import constellations
from constellation_merge_ros.merging.graph import hypotheses
from constellation_merge_ros.merging.joint import joint_compatibility
from constellation_merge_ros.merging.matches import make_match
from constellation_merge_ros.merging.merger import Merger
from constellation_merge_ros.merging.noise import gate
from constellation_merge_ros.merging.stretch import Stretch


def _by_marginals(isam, keys):
    return (
        gtsam.Marginals(isam.getFactorsUnsafe(), isam.calculateEstimate())
        .jointMarginalCovariance(key_list(keys))
        .fullMatrix()
    )


def _by_bayes_tree(isam, keys):
    return isam.jointMarginalCovariance(keys).fullMatrix()


def _by_schur_complement(isam, keys):
    """GTSAM eliminates the poses and the unconfirmed tracks, and LAPACK inverts what is left."""
    values = isam.calculateEstimate()
    linear = isam.getFactorsUnsafe().linearize(values)
    remaining = linear.eliminatePartialMultifrontal(key_list(sorted(set(values.keys()) - set(keys))))[1]
    ordering = gtsam.Ordering()
    for key in keys:
        ordering.push_back(key)
    inverse = lapack.dpotri(lapack.dpotrf(remaining.hessian(ordering)[0], overwrite_a=True)[0], overwrite_c=True)[0]
    whole = inverse + inverse.T
    np.fill_diagonal(whole, inverse.diagonal())
    return whole


METHODS = {"Marginals": _by_marginals, "ISAM2": _by_bayes_tree, "Schur complement": _by_schur_complement}


def whole_covariance(parts, method):
    """The landmarks' ids, and their joint covariance as (n, 3, n, 3)."""
    parts.estimator.refresh()
    if parts.estimator.smoother.first:
        parts.estimator.rebuild(len(parts.state.keyframes))
    ids = np.flatnonzero(Neighbourhood(parts.scene).graph().is_landmark())
    matrix = METHODS[method](parts.estimator.smoother.isam, [point_key(landmark) for landmark in ids])
    return ids, matrix.reshape(len(ids), 3, len(ids), 3)


def difference_covariance(ids, joint, slam, a, b):
    """(3m, 3m) the paper's covariance of the stacked residuals, with the viewpoint's variance."""
    rows = joint[np.searchsorted(ids, a)] - joint[np.searchsorted(ids, b)]
    blocks = rows[:, :, np.searchsorted(ids, a)] - rows[:, :, np.searchsorted(ids, b)]
    return blocks.reshape(3 * len(a), -1) + np.diag(np.repeat(slam.view_variances[a] + slam.view_variances[b], 3))


class _FullStretch(Stretch):
    def joint_covariance(self, rows, others):
        return difference_covariance(*self.whole, self.slam, self.landmarks[rows], others)


class FullMerger(Merger):
    """The decision and the local association are the product's own: only the search's covariance and test differ."""

    def __init__(self, config, parts, method):
        super().__init__(config)
        self._parts, self._slam, self._state, self._whole = parts, method, None, None

    def recover(self):
        self._whole = whole_covariance(self._parts, self._slam)

    def stretch(self, slam, keyframe):
        record = self._parts.state
        state = len(record.keyframes), len(record.tracks), sum(merge.closure for merge in record.merges.values())
        if state != self._state or not np.isin(np.flatnonzero(slam.is_landmark()), self._whole[0]).all():
            self._state = state
            self.recover()
        plain = super().stretch(slam, keyframe)
        stretch = _FullStretch(slam, keyframe, self.marginals, plain.drift, self.config)
        stretch.whole = self._whole
        return stretch

    def search(self, graph):
        if graph is None:
            return iter(())
        stretch, slam, rows, others = graph.stretch, graph.stretch.slam, graph.rows, graph.others

        def compatible(pairs):
            a, b = stretch.landmarks[rows[pairs[:, 0]]], others[pairs[:, 1]]
            covariance = stretch.joint_covariance(rows[pairs[:, 0]], b)
            cost = joint_compatibility(slam.positions[a], slam.positions[b], covariance).cost()
            return cost <= gate(3 * len(a), self.config.merging.confidence)

        sightings = stretch.sightings(others)
        found = islice(hypotheses(graph.edges, compatible, graph.budget, graph.smallest), constellations.MAX_RIVALS + 1)
        matches = (make_match(stretch, rows[a], others[b], sightings[b]) for a, b in (pairs.T for pairs in found))
        return (match for match in matches if match is not None)
