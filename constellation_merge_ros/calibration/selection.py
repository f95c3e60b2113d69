"""Selects the small corrections that are really there. Most robots need few of them, and a needless one adds noise.

The data's likelihood is a Gaussian in the terms, given by its information matrix and its information vector.
"""

from itertools import product

import numpy as np

from ..records import Flags, Floats

PRESENT = 0.15
"""The prior chance that a term is present."""
_PROOF = 3.0
"""The log odds that a term needs before it is first applied, so that a sound robot is left alone."""


def given(information: Floats, info_vector: Floats, known: Flags, values: Floats) -> tuple[Floats, Floats]:
    """Condition on the values of the `known` terms, and return the likelihood of the others."""
    return information[~known][:, ~known], info_vector[~known] - information[~known][:, known] @ values


def without(information: Floats, info_vector: Floats, free: Flags, sigmas: Floats) -> tuple[Floats, Floats]:
    """Marginalise the `free` terms under a prior of these sigmas, and return the likelihood of the others."""
    gain = np.linalg.solve(information[free][:, free] + np.diag(sigmas**-2), information[free][:, ~free]).T
    return information[~free][:, ~free] - gain @ information[free][:, ~free], info_vector[~free] - gain @ info_vector[
        free
    ]


def _models(information: Floats, info_vector: Floats, sigmas: Floats, present: Flags) -> tuple[Floats, Floats, Floats]:
    """Return the mean, covariance and log posterior of each choice of which terms are present."""
    variances = np.where(present, 1.0, 1e-8) * sigmas**2
    covariances = np.linalg.inv(information + np.eye(len(sigmas)) / variances[:, None])
    means = covariances @ info_vector
    scores = (means @ info_vector + np.linalg.slogdet(covariances)[1] - np.log(variances).sum(axis=1)) / 2.0
    return means, covariances, scores + np.log(PRESENT / (1.0 - PRESENT)) * present.sum(axis=1)


def best_of_all(
    information: Floats, info_vector: Floats, sigmas: Floats, applied: Flags, rarities: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Try every choice of a few terms. Return the proven ones' values, and their mean squared error over all.

    `rarities` lowers the log prior of each term's presence.
    """
    present = np.array(list(product((False, True), repeat=len(sigmas))))
    means, covariances, scores = _models(information, info_vector, sigmas, present)
    scores -= (present * rarities).sum(axis=1)
    weights = np.exp(scores - np.logaddexp.reduce(scores))
    chosen = (scores - _PROOF * (present & ~applied).sum(axis=1)).argmax()
    mean = means[chosen] * present[chosen]
    return mean, np.einsum("n,nij->ij", weights, covariances + (means - mean)[:, :, None] * (means - mean)[:, None])


def best_by_steps(information: Floats, info_vector: Floats, sigmas: Floats, applied: Flags) -> tuple[Floats, Floats]:
    """Select among many terms by adding or dropping one at a time. Return their values and their covariance."""
    chosen, toggles = applied, np.eye(len(sigmas) + 1, len(sigmas), -1, bool)
    for _ in range(4 * len(toggles)):
        present = chosen ^ toggles
        means, covariances, scores = _models(information, info_vector, sigmas, present)
        if not (best := int((scores - _PROOF * (present & ~applied).sum(axis=1)).argmax())):
            break
        chosen = present[best]
    return means[best] * chosen, covariances[best]
