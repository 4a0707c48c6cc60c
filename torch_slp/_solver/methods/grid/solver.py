"""Denoising on a grid under "l1", from coarse to fine.

An iteration of `stencil.py` carries values along one edge, so large segments would need many.
The grid is therefore halved along each axis, again and again, and each level starts from the dual
of the coarser one. The iterations that are left hardly depend on `lam`.

An unobserved node gets a soft target, which follows its value (the proximal point method).
That converges slowly, so with many of them this gives only a start for the exact flows.
"""

import math

import numpy as np

from ...._graph.strides import find_strides
from ...._runtime.compile import kernel
from ..host.column import Column, Point
from ..host.segments import sharpen
from .stencil import Stencil, ascend

_SMALLEST = 200  # nodes
_COARSE_ITERATIONS = 200
_FIRST_CHECK = 100  # for a gap of 1e-4
_ORDER, _ORDER_IF_UNOBSERVED = 6, 1.5  # The gap falls about as this power of the iterations.
_MAX_ITERATIONS = 5000  # about the cost of the exact solution
_FOLLOW_EVERY = 100


class GridSolver:
    """Iterations are those of the finest level."""

    def __init__(self, column: Column, start: Point | None, tol: float) -> None:
        found = column.edges.derived(find_strides)
        assert found is not None
        self.column = column
        self.place = found.place
        self.tol = tol
        # The certificate feels rounding only in the second order, so float32 goes a long way.
        dtype = np.float32 if tol > 5e-7 else np.float64
        self.centre = (column.low.min() + column.high.max()) / 2
        self.span = column.high.max() - column.low.min() or 1.0
        unit = column.curvature.max(where=column.curvature < np.inf, initial=1e-300)
        mass = np.minimum(column.curvature / unit, 1e30)
        self.capacity = np.clip(column.weight / unit / self.span, 1e-30, 1e30).astype(dtype)
        capacity = np.zeros((len(found.strides), len(mass)), dtype)
        capacity.reshape(-1)[self.place] = self.capacity
        targets = (column.targets - self.centre) / self.span
        self.level = _Level(found.strides, found.shape, mass, targets, capacity)
        if start is None:
            self.level.start_from_coarser()
        else:
            self.level.start_from((start[0] - self.centre) / self.span)
            for flow in (self.level.grid.flow, self.level.grid.ahead):
                flow.reshape(-1)[self.place] = self.capacity * start[1]
        self.finished = False
        self.due = round(_FIRST_CHECK * (1e-4 / tol) ** (1 / _ORDER) / (1 if start is None else 2))

    def run(self, limit: int, objective: float, bound: float) -> int:
        done, order = (
            self.level.done,
            _ORDER_IF_UNOBSERVED if len(self.level.unobserved) else _ORDER,
        )
        if done >= self.due:  # A check costs some fifty iterations, so the next must be well aimed.
            growth = ((1 - bound / objective) / self.tol) ** (1 / order)
            self.finished = done >= _COARSE_ITERATIONS and done * growth > _MAX_ITERATIONS
            self.due = math.ceil(done * np.clip(1.05 * growth, 1.2, 2)) + 1
        count = 0 if self.finished else min(limit, self.due - done)
        self.level.iterate(count)
        return count

    def point(self) -> Point:
        grid = self.level.grid
        dual = (grid.flow.take(self.place) / self.capacity).astype(float, copy=False)
        return sharpen(self.column, grid.x * np.float64(self.span) + self.centre, dual), dual


class _Level:
    def __init__(
        self,
        strides: np.ndarray,
        shape: tuple[int, ...],
        mass: np.ndarray,
        targets: np.ndarray,
        capacity: np.ndarray,
    ) -> None:
        self.shape = shape
        self.mass = mass
        self.done = 0
        dtype = capacity.dtype
        self.unobserved = np.flatnonzero(mass == 0)
        # They are softer than the average node, so that they follow quickly.
        lightest = max(np.minimum(mass, 1).mean() / 2, 1e-20)
        softness = (1 / np.where(mass > 0, np.maximum(mass, 1e-20), lightest)).astype(dtype)
        targets, flows = targets.astype(dtype), np.zeros((2, *capacity.shape), dtype)
        self.grid = Stencil(strides, targets, softness, targets.copy(), capacity, *flows)

    def iterate(self, count: int) -> None:
        grid, last = self.grid, self.done + count
        while self.done < last:
            age, step = self.done, last - self.done
            if len(
                self.unobserved
            ):  # New targets are a new problem, which starts without momentum.
                age %= _FOLLOW_EVERY
                step = min(step, _FOLLOW_EVERY - age)
                if self.done and not age:
                    self.start_from(grid.x)
                    grid.ahead[:] = grid.flow
            ascend(grid, age, step)
            self.done += step

    def start_from(self, x: np.ndarray) -> None:
        self.grid.targets[self.unobserved] = x[self.unobserved]

    def start_from_coarser(self) -> None:
        grid = self.grid
        if len(grid.x) <= _SMALLEST:
            return
        shape = tuple((side + 1) // 2 for side in self.shape)
        block: np.ndarray = np.zeros((), np.int32)
        for side, halved in zip(self.shape, shape, strict=True):
            block = block[..., None] * halved + np.arange(side, dtype=np.int32) // 2
        block, size = block.reshape(-1), math.prod(shape)
        number = np.zeros(size, np.int32)  # of each stride between blocks
        _mark_strides(grid, block, number)
        strides = np.flatnonzero(number)
        if not 0 < len(strides) <= 3 * len(grid.strides):
            return
        number[strides] = np.arange(len(strides))
        capacity = np.zeros((len(strides), size), grid.x.dtype)
        _restrict(grid, block, number, capacity)
        mass, moment = (np.bincount(block, w) for w in (self.mass, self.mass * grid.targets))
        coarse = _Level(strides, shape, mass, moment / np.maximum(mass, 1e-300), capacity)
        coarse.start_from_coarser()
        coarse.iterate(_COARSE_ITERATIONS)
        _prolong(grid, block, number, coarse.grid.flow / np.maximum(capacity, 1e-30))
        if len(self.unobserved):
            self.start_from(coarse.grid.x[block])


@kernel
def _mark_strides(grid: Stencil, block: np.ndarray, marks: np.ndarray) -> None:
    for d in range(len(grid.strides)):
        far = block[grid.strides[d] :]
        for i in range(len(far)):
            if grid.capacity[d, i] > 0 and far[i] != block[i]:
                marks[abs(far[i] - block[i])] = 1


@kernel
def _restrict(grid: Stencil, block: np.ndarray, number: np.ndarray, capacity: np.ndarray) -> None:
    for d in range(len(grid.strides)):
        far = block[grid.strides[d] :]
        for i in range(len(far)):
            if grid.capacity[d, i] > 0 and far[i] != block[i]:
                capacity[number[abs(far[i] - block[i])], min(far[i], block[i])] += grid.capacity[
                    d, i
                ]


@kernel
def _prolong(grid: Stencil, block: np.ndarray, number: np.ndarray, dual: np.ndarray) -> None:
    """Edges between blocks take the coarse dual, and those within pass on the flow around them."""
    for d in range(len(grid.strides)):
        stride = grid.strides[d]
        capacity = grid.capacity[d]
        flow = grid.flow[d]
        far = block[stride:]
        for i in range(len(far)):
            if capacity[i] > 0 and far[i] != block[i]:
                y = dual[number[abs(far[i] - block[i])], min(far[i], block[i])]
                flow[i] = capacity[i] * (y if far[i] > block[i] else -y)
        for i in range(len(far)):
            if far[i] == block[i]:
                through = (flow[i + stride] + (flow[i - stride] if i >= stride else 0.0)) / 2
                flow[i] = min(max(through, -capacity[i]), capacity[i])
            grid.ahead[d, i] = flow[i]
