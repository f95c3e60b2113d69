"""Marginal covariances from an information matrix whose variables, in blocks of three, mostly form a chain."""

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import bsr_matrix

from ..records import Flags, Floats, Ints

_SLAB = 12
"""This many blocks of the chain are eliminated at once, as one slab."""
_REACH = 9
"""A chained block is joined to no other that lies more than this many variables before it."""


def corner_covariance(information: bsr_matrix, crossed: Floats, own: Floats, chained: Flags, wanted: Ints) -> Floats:
    """Return the joint covariance of the wanted blocks, none of which may be chained. Raises LinAlgError.

    A few further variables are marginalised too: `own` is their information, and `crossed` that with the blocks.
    """
    count, extra, size = int(chained.sum()), len(own), 3 * _SLAB
    ranks = 1 - chained
    ranks[wanted] = 2 + np.arange(len(wanted))
    # The wanted blocks are eliminated last, so their Cholesky factor is the last corner of the whole factor.
    order = np.argsort(ranks, kind="stable")
    places, slabs, rest = np.argsort(order), -(-count // _SLAB), len(order) - count
    rows, columns = places.repeat(np.diff(information.indptr)), places[information.indices]
    crossed = crossed.reshape(-1, 3, extra)[order].reshape(-1, extra)

    # Each slab's rows hold its information with the slab before, with itself, and with all that is not chained.
    blocks, shared = np.zeros((slabs * _SLAB, 3, 2 * _SLAB, 3)), np.zeros((slabs * size, extra + 3 * rest))
    inside = (rows < count) & (columns <= rows)
    blocks[rows[inside], :, (columns - (rows // _SLAB - 1) * _SLAB)[inside]] = information.data[inside]
    chain, padding = blocks.reshape(slabs * size, 2 * size), np.arange(3 * count, slabs * size)
    chain[padding, size + padding % size] = 1.0
    inside = (rows < count) & (columns >= count)
    shared[:, extra:].reshape(slabs * _SLAB, 3, rest, 3)[rows[inside], :, columns[inside] - count] = information.data[
        inside
    ]
    shared[: 3 * count, :extra] = crossed[: 3 * count]
    reduced, inside = np.zeros((extra + 3 * rest, extra + 3 * rest)), (rows >= count) & (columns >= rows)
    reduced[:extra, :extra], reduced[:extra, extra:] = own, crossed[3 * count :].T
    reduced[extra:, extra:].reshape(rest, 3, rest, 3)[rows[inside] - count, :, columns[inside] - count] = (
        information.data[inside]
    )

    whiten = np.zeros((size, size))
    for start in range(0, slabs * size, size):
        slab = slice(start, start + size)
        before = chain[start : start + _REACH, :size] @ whiten.T
        if start:
            chain[start : start + _REACH, size : size + _REACH] -= before @ before.T
            shared[start : start + _REACH] -= before @ shared[start - size : start]
        whiten = lapack.dtrtri(_root(chain[slab, size:]), lower=True)[0]
        shared[slab] = whiten @ shared[slab]
    reduced = blas.dsyrk(-1.0, shared.T, 1.0, reduced.T, lower=True, overwrite_c=True) if count else reduced.T
    corner = lapack.dtrtri(_root(reduced)[-3 * len(wanted) :, -3 * len(wanted) :], lower=True)[0]
    return corner.T @ corner


def _root(information: Floats) -> Floats:
    """Return the lower Cholesky factor. Only the lower triangle is read."""
    root, failure = lapack.dpotrf(information, lower=True, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("the information is not positive definite")
    return root
