"""The solver's engine on the fused kernels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..._graph.halfedges import aligned_zeros
from ..._penalties import PENALTIES, safety_margin
from ..engine import EDGE_ARRAYS, STEP, Assessment, Problem, State
from . import paper_kernels, solver_kernels
from .intrinsics import Lanes
from .team import batches, run
from .unrolled import channel_blocks, no_gradients


class FusedEngine:
    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.peers = problem, problem.peers
        self.penalty = PENALTIES[problem.penalty].code
        self.dtype, self.channels = problem.targets.dtype, problem.targets.shape[1]
        self.lanes = Lanes.holding(self.channels)
        self.layout = layout = problem.edges.half_edges(self.lanes.rows)
        self.sent, self.ghosts = layout.row[self.peers.sent], layout.row[self.peers.ghosts]
        self.common = (self.lanes, layout.structure)

        # The certificate reads the weights and softnesses as they were given, not rounded.
        self.weights = self.exact_weights = layout.pack_weights(problem.weight, self.dtype)
        if problem.weight is not None and problem.weight.itemsize > self.dtype.itemsize:
            self.exact_weights = layout.pack_weights(problem.weight, problem.weight.dtype)
        if len(problem.softness) == 1:
            self.softness = np.full((self.lanes.rows, 1), problem.softness[0])
        else:
            self.softness = layout.pack_nodes(problem.softness, 1, np.float64)
        self.targets = self._pack(problem.targets, fill=np.nan)
        inverse_degree = layout.pack_nodes(problem.inverse_degree, 1, self.dtype)
        with np.errstate(over="ignore"):
            softness = self.softness.astype(self.dtype)
        self.coefficients = (self.weights, inverse_degree, softness, self.targets)
        self.boxes = self._boxes()

        self.arrays = {name: self._pack(state.get(name)) for name in ("x", "anchor")}
        self.ahead = aligned_zeros((2, *self.targets.shape), self.dtype)
        if "ahead" in state:
            self.ahead[0] = self._pack(state["ahead"])
        self._share(self.ahead[0])()
        for name in EDGE_ARRAYS:
            self.arrays[name] = (
                layout.pack_edges(state[name], self.lanes.width, self.dtype, -1)
                if name in state
                else layout.zero_edges(self.lanes.width, self.dtype)
            )
        self.state = tuple(self.arrays[name] for name in ("x", "anchor", "dual", "dual_anchor"))

    @staticmethod
    def plan(channels: int, penalty: str) -> list[tuple[slice, int]]:
        blocks = channel_blocks(channels, penalty)
        return [(block, Lanes.holding(block.stop - block.start).width) for block in blocks]

    def _pack(self, values: np.ndarray | None, fill: float = 0) -> np.ndarray:
        if values is None:
            return aligned_zeros((self.layout.num_rows, self.lanes.width), self.dtype)
        return self.layout.pack_nodes(values, self.lanes.width, self.dtype, fill)

    def _boxes(self) -> solver_kernels.Boxes:
        problem = self.problem
        if len(problem.low) == 1:
            low, high = self._vectors(problem.low[0], problem.high[0])
            return np.empty((0, 1), np.int32), low, high
        tables = np.zeros((2, len(problem.low) + 1, self.lanes.width), self.dtype)
        tables[:, :-1, : self.channels] = problem.low, problem.high
        return self.layout.pack_nodes(problem.component, 1, np.int32), tables[0], tables[1]

    def _vectors(self, *values: Any) -> np.ndarray:
        """One vector for each of `values`, which are given by channel."""
        vectors = np.zeros((len(values), self.lanes.rows, self.lanes.width), self.dtype)
        for vector, by_channel in zip(vectors, values, strict=True):
            vector[:, : self.channels] = by_channel
        return vectors

    def _steps(self, omega: np.ndarray, age: Any = 0) -> np.ndarray:
        margin = safety_margin(self.problem.penalty, float(np.finfo(self.dtype).eps))
        primal_step = STEP / np.where(omega > 0, omega, 1)
        return self._vectors(omega / 2, 1 / (1 + omega / 4), primal_step, margin, age)

    def _share(self, rows: np.ndarray) -> Callable[[], None]:
        """Start filling the ghosts of `rows`. The result completes it."""
        if not len(self.ghosts):
            return lambda: None
        arrival = self.peers.exchange(torch.from_numpy(rows[self.sent, : self.channels]))

        def complete() -> None:
            rows[self.ghosts, : self.channels] = arrival().numpy()

        return complete

    def _advance(
        self, kernel: Callable[..., None], first: int, count: int, arguments: Callable[[int], Any]
    ) -> None:
        """Run `count` passes from number `first`, where `arguments(k)` are for pass k onwards.

        Pass k reads buffer k % 2 of `ahead`. Outside this method the current one is buffer 0.
        """
        layout = self.layout
        if first % 2:
            self.ahead[1] = self.ahead[0]
        if len(self.ghosts):
            for k in range(first, first + count):
                run(kernel, layout.boundary_chunks, 1, *arguments(k))
                complete = self._share(self.ahead[1 - k % 2])
                run(kernel, layout.interior_chunks, 1, *arguments(k))
                complete()
        else:
            for done, passes in batches(layout, self.lanes.size, count):
                run(kernel, layout.chunks, passes, *arguments(first + done))
        if (first + count) % 2:
            self.ahead[0] = self.ahead[1]

    def read(self, name: str) -> np.ndarray:
        if name in EDGE_ARRAYS:
            return self.layout.unpack_duals(self.arrays[name], self.channels)
        packed = self.ahead[0] if name == "ahead" else self.arrays[name]
        return self.layout.unpack_nodes(packed, self.channels)

    def point(self) -> None:
        return None

    @cached_property
    def _paper_coefficients(self) -> tuple[np.ndarray, ...]:
        steps = (self.layout.pack_nodes(v, 1, self.dtype) for v in self.problem.paper_steps())
        return self.weights, *steps, self.targets

    def iterate(self, done: int, count: int) -> None:
        state = tuple(self.arrays[name] for name in ("anchor", "x", "dual"))
        arrays = (self.layout.structure, self._paper_coefficients, state)
        fixed = (self.lanes, arrays, self.ahead, self.penalty)
        mode = (paper_kernels.HOLES, *no_gradients(self.dtype))
        self._advance(paper_kernels.iterate, done, count, lambda k: (*fixed, k, *mode))

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        arrays, steps = (
            (self.layout.structure, self.coefficients, self.state),
            self._steps(omega, age),
        )
        fixed = (self.lanes, arrays, self.boxes, self.ahead, steps, self.penalty, count - 1)
        self._advance(solver_kernels.reflect, 0, count, lambda k: (*fixed, k))

    def _reduce(self, kernel: Callable[..., None], count: int, *args: Any) -> np.ndarray:
        """Run a kernel that writes `count` sums for each chunk and lane."""
        chunks = self.layout.chunks
        sums = np.zeros((len(chunks), count, self.lanes.rows, self.lanes.width))
        exact = (self.exact_weights, self.softness)
        run(kernel, chunks, 1, *self.common, *exact, *args, self.penalty, sums)
        return sums.sum(axis=0).sum(axis=1)[:, : self.channels]

    def objective(
        self, x: np.ndarray | None, slopes: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        rows = self.arrays["x"] if x is None else self._pack(x)
        self._share(rows)()
        slope = aligned_zeros((len(rows) * slopes, self.lanes.width), np.float64)
        total = self._reduce(solver_kernels.objective, 1, self.targets, rows, slope)[0]
        return total, self.layout.unpack_nodes(slope, self.channels) if slopes else None

    def assess(self, omega: np.ndarray) -> Assessment:
        arrays = (self.coefficients, self.boxes, self.state, self.ahead[0], self._steps(omega))
        return Assessment(*self._reduce(solver_kernels.assess, len(Assessment._fields), *arrays))

    def keep(self, omega: np.ndarray, restart: np.ndarray, better: np.ndarray) -> None:
        arrays = (*self.common, self.state, self.ahead[0], self._steps(omega), self.penalty)
        flags = (self.arrays["best_dual"], self._vectors(restart, better), bool(restart.any()))
        run(solver_kernels.keep, self.layout.chunks, 1, *arrays, *flags)
