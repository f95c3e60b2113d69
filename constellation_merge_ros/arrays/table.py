"""A table that grows by rows and is read by columns."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Table:
    """Named columns of equal length. A column is a view, valid until the next `append`."""

    def __init__(self, **columns: Any) -> None:
        """Each column is given by its dtype, or by (dtype, shape of one entry)."""
        self._columns = {name: np.zeros(64, np.dtype(kind)) for name, kind in columns.items()}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._columns[name][: self._length]

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every column, by name."""
        return {name: self[name] for name in self._columns}

    def append(self, count: int = 1, /, **values: Any) -> int:
        """Add rows, zero but for these values. Returns the number of the first."""
        start, self._length = self._length, self._length + count
        for name, column in self._columns.items():
            if len(column) < self._length:
                self._columns[name] = np.zeros((self._length * 3 // 2, *column.shape[1:]), column.dtype)
                self._columns[name][:start] = column[:start]
            self._columns[name][start : self._length] = values.pop(name, 0)
        if values:
            raise KeyError(f"no such columns: {sorted(values)}")
        return start

    def keep(self, rows: NDArray[np.bool_]) -> None:
        """Drop all other rows."""
        length = int(rows.sum())
        for column in self._columns.values():
            column[:length] = column[: self._length][rows]
        self._length = length
