"""Which detection belongs to which track, leaving out every choice that is in doubt."""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.small import mahalanobis, traces
from ..merging.noise import gate
from ..records import Floats, Ints
from ..sensors.base import Detections

_MARGIN = 4.0
"""By how much, in chi-square units, a choice must beat the next best."""
_FORBIDDEN = 1e6


def are_apart(rows: Ints, columns: Ints) -> bool:
    """No two of these pairs share a row or a column."""
    return len(set(rows.tolist())) == len(set(columns.tolist())) == len(rows)


def clear_choices(rows: Ints, columns: Ints, costs: Floats) -> Ints:
    """Of these possible pairs, the indices of those in the best assignment that no swap comes close to."""
    if are_apart(rows, columns):
        return np.arange(len(rows))
    from scipy.optimize import linear_sum_assignment  # It is slow to import, and many drives never need it.

    matrix = np.full((rows.max() + 1, columns.max() + 1), _FORBIDDEN)
    matrix[rows, columns] = costs
    pair_at = np.full(matrix.shape, -1)
    pair_at[rows, columns] = np.arange(len(rows))
    # Leaving a pair out costs little more than the worst pair, so that no chain of poor pairs displaces a good one.
    chosen_rows, chosen_columns = linear_sum_assignment(np.minimum(matrix, costs.max() + _MARGIN))
    possible = pair_at[chosen_rows, chosen_columns] >= 0
    chosen_rows, chosen_columns = chosen_rows[possible], chosen_columns[possible]
    own = matrix[chosen_rows, chosen_columns]
    crossed = matrix[chosen_rows[:, None], chosen_columns] - own[:, None]
    swaps = crossed + crossed.T
    np.fill_diagonal(swaps, _FORBIDDEN)
    unchosen = matrix.copy()
    unchosen[chosen_rows[:, None], chosen_columns] = _FORBIDDEN
    other_column, other_row = unchosen.min(axis=1)[chosen_rows], unchosen.min(axis=0)[chosen_columns]
    clear = np.minimum(swaps.min(axis=1), np.minimum(other_column, other_row) - own) >= _MARGIN
    return pair_at[chosen_rows[clear], chosen_columns[clear]]


def twins_of(seen: Detections, labels: Ints) -> Ints:
    """Return the detection that stands for each: itself, unless its object came in two classes at once.

    That happens because a detector suppresses overlapping boxes class by class.
    """
    twins = np.arange(len(labels))
    if (labels == labels[0]).all():
        return twins
    points, covariances = seen.directions * seen.ranges[:, None], seen.model.resolution(seen)
    spreads = traces(covariances)
    close = cdist(points, points, "sqeuclidean") < gate(3, 0.99) * (spreads[:, None] + spreads)
    later, first = (close & (labels[:, None] != labels) & (twins[:, None] > twins)).nonzero()
    sizes = seen.raw.sizes.tolist()
    for one, other in zip(later.tolist(), first.tolist(), strict=True):
        alike = all(min(pair) >= 0.75 * max(pair) for pair in zip(sizes[one], sizes[other], strict=True))
        if twins[one] != one or not alike:
            continue
        if mahalanobis(points[one] - points[other], covariances[one] + covariances[other]) < gate(3, 0.99):
            twins[one] = twins[other]
    return twins
