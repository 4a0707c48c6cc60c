"""The levels of a grid, from fine to coarse.

An iteration carries values along one edge, so large segments would need many. The grid is therefore
halved along each axis, again and again, and each level starts from the dual of the coarser one.
The iterations that are left hardly depend on `lam`.
"""

import math

import numpy as np

from ...._runtime.compile import clip, kernel
from .stencil import Reflection, Stencil, iterate

_SMALLEST = 200  # nodes
_COARSE_ITERATIONS = 200
_PERIOD = 75  # Halpern's iterations between restarts, or else this share of those so far:
_LONGER = 0.25
_STEP = 0.12  # of the targets' standard deviation: a node's first step, if all its edges pull
_FLAT = 0.15  # Where no edge fills, the best step is this over the mass along a side,
_REACH = 512  # or along so many cells, since iterations carry values no further.


class Level:
    """A cell with no mass and no edge lies outside the graph."""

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
        dtype, self.unobserved = capacity.dtype, np.flatnonzero(mass == 0)
        softness = 1 / np.maximum(mass, 1e-20).astype(dtype)
        targets, flows = targets.astype(dtype), np.zeros((2, *capacity.shape), dtype)
        self.grid = Stencil(strides, targets, softness, targets.copy(), capacity, *flows)
        self.reflection: Reflection | None = None  # if any node is unobserved
        if len(self.unobserved):
            self._admit_unobserved()

    def _admit_unobserved(self) -> None:
        grid, mass = self.grid, self.mass
        degree, observed = grid.capacity.sum(axis=0), len(mass) - len(self.unobserved)
        for stride, along in zip(grid.strides, grid.capacity, strict=True):
            degree[stride:] += along[:-stride]
        grid.softness[self.unobserved] = 0
        self.unobserved = self.unobserved[degree[self.unobserved] > 0]
        if not len(self.unobserved):
            return
        sample = grid.targets[mass > 0][:: observed // 4096 | 1]
        spread = np.clip(sample, *np.quantile(sample, (0.02, 0.98))).std() or sample.std() or 0.1
        self.degree, self.inverse = degree, (degree > 0) / np.maximum(degree, 1e-30)
        self.stiffness = np.minimum(self.inverse * mass, 1e30).astype(degree.dtype)
        self.reflection = Reflection(grid.x.copy(), grid.x.copy(), np.empty_like(grid.x), 0.0, 0)
        usual = float(np.median(degree[self.unobserved[:: len(self.unobserved) // 4096 | 1]]))
        flat = _FLAT * usual / max(float(mass.mean()), 1e-30) / min(max(self.shape), _REACH)
        self.step = max(_STEP * float(spread), min(flat, 1e30))

    def _restart(self, reflection: Reflection, period: int) -> Reflection:
        """Anchor at the iterate, with steps that balance how far x and the flows have moved."""
        grid, some = self.grid, np.s_[:: len(self.mass) // 2**15 | 1]
        if self.done:
            moved = reflection.own[some] - reflection.anchor[some]
            primal = (self.degree[some] * moved * moved).sum()
            moved = grid.flow[:, some] - grid.ahead[:, some]
            dual = (moved / np.maximum(grid.capacity[:, some], 1e-30) * moved).sum()
            if primal > 0 and dual > 0:
                balance = math.sqrt(float(primal) / float(dual) / 2)
                self.step *= math.sqrt(min(max(balance / self.step, 0.1), 10))
        np.multiply(self.inverse, self.step, out=grid.softness)
        np.divide(1, 1 + self.step * self.stiffness, out=reflection.keep)
        reflection.anchor[:], grid.ahead[:] = reflection.own, grid.flow
        return reflection._replace(gain=1 / (2 * self.step), period=period)

    @property
    def x(self) -> np.ndarray:
        return self.grid.x if self.reflection is None else self.reflection.own

    def iterate(self, count: int) -> None:
        last = self.done + count
        while self.done < last:
            age, step = self.done, last - self.done
            if self.reflection is not None:
                age, step = 0, step // math.ceil(step / max(_PERIOD, _LONGER * self.done))
                self.reflection = self._restart(self.reflection, step)
            iterate(self.grid, age, step, self.reflection)
            self.done += step

    def start_from(self, x: np.ndarray) -> None:
        """Only Halpern's iteration has values of its own."""
        if self.reflection is not None:
            self.reflection.own[:] = x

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
        coarse = Level(strides, shape, mass, moment / np.maximum(mass, 1e-300), capacity)
        coarse.start_from_coarser()
        coarse.iterate(_COARSE_ITERATIONS)
        _prolong(grid, block, number, coarse.grid.flow / np.maximum(capacity, 1e-30))
        if self.reflection is not None:
            self.start_from(coarse.x[block])


@kernel
def _mark_strides(grid: Stencil, block: np.ndarray, marks: np.ndarray) -> None:
    for d in range(len(grid.strides)):
        stride = grid.strides[d]
        for i in range(len(block) - stride):
            if grid.capacity[d, i] > 0:
                marks[abs(block[i + stride] - block[i])] = 1
    marks[0] = 0


@kernel
def _restrict(grid: Stencil, block: np.ndarray, number: np.ndarray, capacity: np.ndarray) -> None:
    for d in range(len(grid.strides)):
        stride = grid.strides[d]
        for i in range(len(block) - stride):
            near, far = block[i], block[i + stride]
            if grid.capacity[d, i] > 0 and far != near:
                capacity[number[abs(far - near)], min(far, near)] += grid.capacity[d, i]


@kernel
def _prolong(grid: Stencil, block: np.ndarray, number: np.ndarray, dual: np.ndarray) -> None:
    """Edges between blocks take the coarse dual, and those within pass on the flow around them."""
    strides, _, _, _, capacity, flow, ahead = grid
    for d in range(len(strides)):
        stride = strides[d]
        for i in range(len(block) - stride):
            near, far = block[i], block[i + stride]
            if capacity[d, i] > 0 and far != near:
                y = dual[number[abs(far - near)], min(far, near)]
                flow[d, i] = capacity[d, i] * (y if far > near else -y)
        for i in range(len(block) - stride):
            if block[i + stride] == block[i]:
                through = (flow[d, i + stride] + (flow[d, i - stride] if i >= stride else 0.0)) / 2
                flow[d, i] = clip(through, -capacity[d, i], capacity[d, i])
            ahead[d, i] = flow[d, i]
