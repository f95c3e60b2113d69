"""A corner of the inverse of an information matrix whose variables, in blocks of three, mostly form a chain."""

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import bsr_matrix

from ..records import Flags, Floats, Ints

_LINK = 12
"""So many blocks of the chain are eliminated at once."""
_REACH = 9
"""A chained block is joined to no other that lies more than this many variables before it."""


def corner_covariance(information: bsr_matrix, crossed: Floats, own: Floats, chained: Flags, wanted: Ints) -> Floats:
    """Of the wanted blocks, none of which is chained. Raises LinAlgError.

    A few further variables have the information `own`, and `crossed` with the blocks.
    """
    count, extra, size = int(chained.sum()), len(own), 3 * _LINK
    ranks = 1 - chained
    ranks[wanted] = 2 + np.arange(len(wanted))
    # Eliminated last, their own factor is the corner of the whole.
    order = np.argsort(ranks, kind="stable")
    places, links, rest = np.argsort(order), -(-count // _LINK), len(order) - count
    rows, columns = places.repeat(np.diff(information.indptr)), places[information.indices]
    crossed = crossed.reshape(-1, 3, extra)[order].reshape(-1, extra)

    # Each link's rows: with the link before, with itself, and with all that is not chained.
    blocks, shared = np.zeros((links * _LINK, 3, 2 * _LINK, 3)), np.zeros((links * size, extra + 3 * rest))
    inside = (rows < count) & (columns <= rows)
    blocks[rows[inside], :, (columns - (rows // _LINK - 1) * _LINK)[inside]] = information.data[inside]
    chain, padding = blocks.reshape(links * size, 2 * size), np.arange(3 * count, links * size)
    chain[padding, size + padding % size] = 1.0
    inside = (rows < count) & (columns >= count)
    shared[:, extra:].reshape(links * _LINK, 3, rest, 3)[rows[inside], :, columns[inside] - count] = information.data[
        inside
    ]
    shared[: 3 * count, :extra] = crossed[: 3 * count]
    reduced, inside = np.zeros((extra + 3 * rest, extra + 3 * rest)), (rows >= count) & (columns >= rows)
    reduced[:extra, :extra], reduced[:extra, extra:] = own, crossed[3 * count :].T
    reduced[extra:, extra:].reshape(rest, 3, rest, 3)[rows[inside] - count, :, columns[inside] - count] = (
        information.data[inside]
    )

    whiten = np.zeros((size, size))
    for start in range(0, links * size, size):
        link = slice(start, start + size)
        before = chain[start : start + _REACH, :size] @ whiten.T
        if start:
            chain[start : start + _REACH, size : size + _REACH] -= before @ before.T
            shared[start : start + _REACH] -= before @ shared[start - size : start]
        whiten = lapack.dtrtri(_root(chain[link, size:]), lower=True)[0]
        shared[link] = whiten @ shared[link]
    reduced = blas.dsyrk(-1.0, shared.T, 1.0, reduced.T, lower=True, overwrite_c=True) if count else reduced.T
    corner = lapack.dtrtri(_root(reduced)[-3 * len(wanted) :, -3 * len(wanted) :], lower=True)[0]
    return corner.T @ corner


def _root(information: Floats) -> Floats:
    """The lower Cholesky factor, from the lower triangle."""
    root, failure = lapack.dpotrf(information, lower=True, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("the information is not positive definite")
    return root
