"""Finds landmarks by id, name, class and distance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import lengths
from ..errors import UserError
from ..views import Found, Landmarks


@dataclass(frozen=True)
class Query:
    """A landmark must fit all that is not None."""

    id: int | None = None
    name: str | None = None
    label: str | None = None
    near: Sequence[float] | None = None
    within: float | None = None
    limit: int | None = None


def find(present: Landmarks, gone: Landmarks | None, query: Query) -> list[Found]:
    """Return the nearest first. One that has gone is found only by its id or name. Raises UserError."""
    if query.near is not None and not (len(query.near) == 3 and np.isfinite(query.near).all()):
        raise UserError("the place to search around must be three finite numbers")
    if query.within is not None and not (query.within >= 0.0 and query.near is not None):
        raise UserError("a distance must not be negative, and needs a place to search around")
    found = _fitting(present, query, gone=False)
    if gone and (query.id is not None or query.name is not None):
        found += _fitting(gone, query, gone=True)
    return (found if query.near is None else sorted(found, key=lambda one: one.distance))[: query.limit]


def _fitting(table: Landmarks, query: Query, gone: bool) -> list[Found]:
    distances = np.full(len(table.ids), math.nan) if query.near is None else lengths(table.positions - query.near)
    return [
        table.found(row, gone, float(distances[row]))
        for row, number in enumerate(table.ids.tolist())
        if query.id in (None, number, *table.merged_ids.get(number, ()))
        and query.name in (None, *table.names[row])
        and query.label in (None, table.labels[row])
        and (query.within is None or distances[row] <= query.within)
    ]
