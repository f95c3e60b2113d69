"""A table that grows by rows and is read by columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Table:
    """Named columns of equal length. A column is a view, valid until the next `append`."""

    def __init__(self, **columns: Any) -> None:
        """Each column is given by its dtype, or by (dtype, shape of one entry)."""
        self._columns = {name: np.zeros(64, np.dtype(kind)) for name, kind in columns.items()}
        self._cut(0)

    def _cut(self, length: int) -> None:
        self._length, self._views = length, {name: column[:length] for name, column in self._columns.items()}

    def __getstate__(self) -> tuple[dict[str, NDArray[Any]], int]:
        return self._columns, self._length  # A copy of a view would no longer be one.

    def __setstate__(self, state: tuple[dict[str, NDArray[Any]], int]) -> None:
        self._columns, length = state
        self._cut(length)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._views[name]

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every column, by name."""
        return dict(self._views)

    def rows(self, ids: ArrayLike) -> Any:
        """The rows that have these values in the rising column `id`. An id that is not there gives the next row."""
        return self._views["id"].searchsorted(ids)

    def append(self, count: int = 1, /, **values: Any) -> int:
        """Add rows, zero but for these values. Returns the number of the first."""
        start, end = self._length, self._length + count
        if not values.keys() <= self._columns.keys():
            raise KeyError(f"no such columns: {sorted(values.keys() - self._columns.keys())}")
        for name, column in self._columns.items():
            if len(column) < end:
                self._columns[name] = np.zeros((end * 3 // 2, *column.shape[1:]), column.dtype)
                self._columns[name][:start] = column[:start]
            self._columns[name][start:end] = values.get(name, 0)
        self._cut(end)
        return start

    def write(self, rows: ArrayLike, columns: Mapping[str, ArrayLike]) -> None:
        """Give these rows new values in some columns."""
        for name, values in columns.items():
            self._views[name][np.asarray(rows)] = values

    def keep(self, rows: NDArray[np.bool_]) -> None:
        """Drop all other rows."""
        kept = rows.nonzero()[0]
        for view in self._views.values():
            view[: len(kept)] = view.take(kept, axis=0)
        self._cut(len(kept))
