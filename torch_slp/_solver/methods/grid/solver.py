"""One channel on a grid under "l1": its units, when to check, and when to give up."""

import math
from typing import NamedTuple

import numpy as np

from ...._graph.strides import find_strides
from ...._runtime.threads import together
from ..host.column import Column, Point
from ..host.segments import sharpen
from .balance import balanced
from .levels import Level

_GREATEST = 1e30  # capacity in the iterations
_TRIAL = 200  # iterations before a forecast means anything
_GROWTH = 1.25, 4.0  # the least and the greatest, of the iterations from one check to the next


class _Pace(NamedTuple):
    first_check: int  # for a gap of 1e-4
    order: float  # The gap falls about as this power of the iterations in the end,
    early_order: float  # and as this on the way there.
    most: int  # iterations, which cost about as much as the exact solution


_COMPLETE, _INCOMPLETE = _Pace(100, 6, 3.8, 5000), _Pace(150, 3, 3, 1800)


class GridSolver:
    """Iterations are those of the finest level."""

    def __init__(self, column: Column, start: Point | None, tol: float) -> None:
        found = column.edges.derived(find_strides)
        assert found is not None
        self.column, self.tol = column, tol
        self.place = found.place
        self.cell = found.cell
        self.size = math.prod(found.shape)
        # The certificate feels rounding only in the second order, so float32 goes a long way.
        dtype = np.float32 if tol > 5e-7 else np.float64
        self.centre = (column.low.min() + column.high.max()) / 2
        self.span = column.high.max() - column.low.min() or 1.0
        unit = column.curvature.max(where=column.curvature < np.inf, initial=1e-300)
        mass = self._in_cells(np.minimum(column.curvature / unit, 1e30))
        exact = np.minimum(column.weight / unit / self.span, 1e300)
        self.capacity = np.clip(exact, 1e-30, _GREATEST).astype(dtype)
        capacity = np.zeros((len(found.strides), self.size), dtype)
        capacity.reshape(-1)[self.place] = self.capacity
        if exact.max() > _GREATEST:  # No flow fills such an edge, but its dual is a share of it.
            self.capacity = np.where(exact > _GREATEST, exact, self.capacity)
        targets = self._in_cells((column.targets - self.centre) / self.span)
        self.level = Level(
            found.strides, found.shape, mass, np.where(mass > 0, targets, 0), capacity
        )
        if start is None:
            self.level.start_from_coarser()
        else:
            self.level.start_from(self._in_cells((start[0] - self.centre) / self.span))
            given = np.clip(self.capacity * start[1], -_GREATEST, _GREATEST)
            for flow in (self.level.grid.flow, self.level.grid.ahead):
                flow.reshape(-1)[self.place] = given
        self.finished = False
        self.pace = _COMPLETE if self.level.reflection is None else _INCOMPLETE
        first = self.pace.first_check / (2 if start else 1)
        self.due = round(first * (1e-4 / tol) ** (1 / _COMPLETE.order))

    def _in_cells(self, values: np.ndarray) -> np.ndarray:
        if isinstance(self.cell, slice):
            return values
        box = np.zeros(self.size)
        box[self.cell] = values
        return box

    def run(self, limit: int, objective: float, bound: float) -> int:
        done = self.level.done
        if done >= self.due:  # A check costs some hundred iterations, so it must be well aimed.
            pace, excess = self.pace, (1 - bound / objective) / self.tol
            self.finished = done >= _TRIAL and done * excess ** (1 / pace.order) > pace.most
            growth = 1.05 * excess ** (1 / pace.early_order)
            self.due = math.ceil(done * np.clip(growth, *_GROWTH)) + 1
        count = 0 if self.finished else min(limit, self.due - done)
        self.level.iterate(count)
        return count

    def point(self) -> Point:
        level = self.level
        dual = np.divide(level.grid.flow.take(self.place), self.capacity, dtype=float)
        x = level.x[self.cell] * np.float64(self.span) + self.centre
        if level.reflection is None:
            return sharpen(self.column, x, dual), dual
        sharp, flow = together(
            lambda: sharpen(self.column, x, dual), lambda: balanced(level.grid, level.unobserved)
        )
        return sharp, flow.take(self.place) / self.capacity
