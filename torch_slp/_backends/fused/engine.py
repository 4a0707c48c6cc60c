"""The solver's engine on the fused kernels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..._graph.halfedges import aligned_zeros
from ..._problem.penalties import Penalty, safety_margin
from ..._problem.scaled import Scaled
from ..._runtime.intrinsics import Lanes
from ..._runtime.team import batches, run
from ..engine import EDGE_FIELDS, STEP, Assessment, Field, FirstState, State
from . import paper_kernels, solver_kernels
from .paper_kernels import Coefficients, Iterates
from .penalties import code_of
from .unrolled import channel_blocks, no_trace


class FusedEngine:
    def __init__(self, scaled: Scaled, first: FirstState) -> None:
        self.scaled, self.peers = scaled, scaled.peers
        self.penalty = code_of(scaled.penalty.name)
        self.dtype, self.channels = scaled.targets.dtype, scaled.targets.shape[1]
        self.lanes = Lanes.holding(self.channels)
        self.layout = layout = scaled.edges.half_edges(self.lanes.rows)
        self.sent, self.ghosts = layout.row[self.peers.sent], layout.row[self.peers.ghosts]
        self.common = (self.lanes, layout.structure)

        # The certificate reads the weights and softnesses as they were given, not rounded.
        self.weights = self.exact_weights = layout.pack_weights(scaled.weight, self.dtype)
        if scaled.weight is not None and scaled.weight.itemsize > self.dtype.itemsize:
            self.exact_weights = layout.pack_weights(scaled.weight, scaled.weight.dtype)
        if len(scaled.softness) == 1:
            self.softness = np.full((self.lanes.rows, 1), scaled.softness[0])
        else:
            self.softness = layout.pack_nodes(scaled.softness, 1, np.float64)
        self.targets = self._pack(scaled.targets, fill=np.nan)
        inverse_degree = layout.pack_nodes(scaled.inverse_degree, 1, self.dtype)
        with np.errstate(over="ignore"):
            softness = self.softness.astype(self.dtype)
        self.data = solver_kernels.Data(self.weights, inverse_degree, softness, self.targets)
        self.boxes = self._boxes()

        self.state = state = State.build(lambda name: self._packed(name, getattr(first, name)))
        self._share(state.ahead[0])()
        self.reflected = solver_kernels.Reflected(
            state.x, state.anchor, state.dual, state.dual_anchor
        )

    def _packed(self, name: Field, values: np.ndarray | None) -> np.ndarray:
        layout, width = self.layout, self.lanes.width
        if name in EDGE_FIELDS:
            if values is None:
                return layout.zero_edges(width, self.dtype)
            return layout.pack_edges(values, width, self.dtype, sign=-1)
        if name != "ahead":
            return self._pack(values)
        buffers = aligned_zeros((2, *self.targets.shape), self.dtype)
        if values is not None:
            buffers[0] = self._pack(values)
        return buffers

    @staticmethod
    def plan(channels: int, penalty: Penalty) -> list[tuple[slice, int]]:
        blocks = channel_blocks(channels, penalty.name)
        return [(block, Lanes.holding(block.stop - block.start).width) for block in blocks]

    def _pack(self, values: np.ndarray | None, fill: float = 0) -> np.ndarray:
        if values is None:
            return aligned_zeros((self.layout.num_rows, self.lanes.width), self.dtype)
        return self.layout.pack_nodes(values, self.lanes.width, self.dtype, fill)

    def _boxes(self) -> solver_kernels.Boxes:
        scaled = self.scaled
        if len(scaled.low) == 1:
            low, high = self._vectors(scaled.low[0], scaled.high[0])
            return solver_kernels.Boxes(np.empty((0, 1), np.int32), low, high)
        tables = np.zeros((2, len(scaled.low) + 1, self.lanes.width), self.dtype)
        tables[:, :-1, : self.channels] = scaled.low, scaled.high
        return solver_kernels.Boxes(self.layout.pack_nodes(scaled.component, 1, np.int32), *tables)

    def _vectors(self, *values: Any) -> np.ndarray:
        """One vector for each of `values`, which are given by channel."""
        vectors = np.zeros((len(values), self.lanes.rows, self.lanes.width), self.dtype)
        for vector, by_channel in zip(vectors, values, strict=True):
            vector[:, : self.channels] = by_channel
        return vectors

    def _steps(self, omega: np.ndarray, age: Any = 0) -> np.ndarray:
        margin = safety_margin(self.scaled.penalty, float(np.finfo(self.dtype).eps))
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
            self.state.ahead[1] = self.state.ahead[0]
        if len(self.ghosts):
            for k in range(first, first + count):
                run(kernel, layout.boundary_chunks, 1, *arguments(k))
                complete = self._share(self.state.ahead[1 - k % 2])
                run(kernel, layout.interior_chunks, 1, *arguments(k))
                complete()
        else:
            for done, passes in batches(layout.work(self.lanes.size), count):
                run(kernel, layout.chunks, passes, *arguments(first + done))
        if (first + count) % 2:
            self.state.ahead[0] = self.state.ahead[1]

    def read(self, name: Field) -> np.ndarray:
        packed = getattr(self.state, name)
        if name in EDGE_FIELDS:
            return self.layout.unpack_duals(packed, self.channels)
        return self.layout.unpack_nodes(packed[0] if name == "ahead" else packed, self.channels)

    def point(self) -> np.ndarray:
        return self.read("x")

    @cached_property
    def _paper_coefficients(self) -> Coefficients:
        steps = (self.layout.pack_nodes(v, 1, self.dtype) for v in self.scaled.paper_steps())
        return Coefficients(self.weights, *steps)

    def iterate(self, done: int, count: int) -> None:
        state = self.state
        iterates = Iterates(
            self.targets, state.ahead, x=state.anchor, mean=state.x, dual=state.dual
        )
        fixed = (*self.common, self._paper_coefficients, iterates, self.penalty)
        mode = (paper_kernels.HOLES, no_trace(self.dtype))
        self._advance(paper_kernels.iterate, done, count, lambda k: (*fixed, k, *mode))

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        arrays = (self.data, self.reflected, self.boxes, self.state.ahead)
        fixed = (*self.common, *arrays, self._steps(omega, age), self.penalty, count - 1)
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
        rows = self.state.x if x is None else self._pack(x)
        self._share(rows)()
        slope = aligned_zeros((len(rows) if slopes else 0, self.lanes.width), np.float64)
        total = self._reduce(solver_kernels.objective, 1, self.targets, rows, slope)[0]
        return total, self.layout.unpack_nodes(slope, self.channels) if slopes else None

    def assess(self, omega: np.ndarray) -> Assessment:
        arrays = (self.data, self.boxes, self.reflected, self.state.ahead[0], self._steps(omega))
        return Assessment(*self._reduce(solver_kernels.assess, len(Assessment._fields), *arrays))

    def keep(self, omega: np.ndarray, restart: np.ndarray, better: np.ndarray) -> None:
        arrays = (
            *self.common,
            self.reflected,
            self.state.ahead[0],
            self._steps(omega),
            self.penalty,
        )
        flags = (self.state.best_dual, self._vectors(restart, better), bool(restart.any()))
        run(solver_kernels.keep, self.layout.chunks, 1, *arrays, *flags)
