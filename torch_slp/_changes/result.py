"""The result of `change_points`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .._api.frames import by_column, to_frame
from .._runtime.serialization import StoredResult, public

_MOST_ROWS = 30


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChangePoints(StoredResult):
    """The result of :func:`~torch_slp.change_points`. It prints as a table.

    Attributes:
        indices: The position in ``y`` of the first point of each new piece, in order of time.
        times: Their entries of ``time`` or of pandas' index, or else their positions.
        x: The fit, in the shape of ``y``.
        segments: The number of each point's piece, from 0.
        before: The fit at the last point before each change, with a column for each series.
        after: The same at the first point of the new piece.
        description: The model that was chosen, in words. The wording may change.
    """

    indices: Tensor
    times: Any
    x: Tensor
    segments: Tensor
    before: Tensor
    after: Tensor
    description: str
    _y: np.ndarray  # `_y` and `_time` are for plots.
    _time: np.ndarray
    _index: Any = None  # the index of a pandas `y`
    _columns: list[Any] | None = None

    def to_frame(self) -> Any:
        """Return a pandas table indexed like ``y``: ``observed``, ``value`` and ``segment``."""
        size = len(self.segments)
        columns = by_column("observed", self._y, size, self._columns)
        columns |= by_column("value", self.x, size, self._columns)
        return to_frame(columns | {"segment": self.segments}, (size,), self._index)

    def _table(self, times: Sequence[str] | None = None, first_row: int = 0) -> str:
        """Format the changes as a table. `times`, if given, replaces the result's own times."""
        if not len(self.indices):
            return self.description
        rows = [("row" if first_row else "position", "time", "before", "after")]
        names = _as_text(self.times) if times is None else times
        for k, index in enumerate(self.indices[:_MOST_ROWS].tolist()):
            rows.append((str(index + first_row), names[k], *_levels(self.before[k], self.after[k])))
        if all(str(int(row[0]) - first_row) == row[1] for row in rows[1:]):
            columns = [column for k, column in enumerate(zip(*rows, strict=True)) if k != 1]
        else:
            columns = list(zip(*rows, strict=True))
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        if len(self.indices) > _MOST_ROWS:
            lines.append(f"and {len(self.indices) - _MOST_ROWS:,} more")
        return "\n".join([self.description, *lines])

    def __repr__(self) -> str:
        return self._table()


def _as_text(times: Any) -> list[str]:
    times = times[:_MOST_ROWS]
    if isinstance(times, np.ndarray) and times.dtype.kind == "M":
        return np.datetime_as_string(times, "auto").tolist()
    return [str(time).removesuffix(" 00:00:00") for time in times.tolist()]


def _levels(before: Tensor, after: Tensor) -> tuple[str, str]:
    """Format two levels with as many digits as it takes to tell them apart."""
    for digits in range(4, 17):
        first, second = (
            ", ".join(f"{v:.{digits}g}" for v in side.reshape(-1).tolist())
            for side in (before, after)
        )
        if first != second:
            break
    return first, second
