"""The solver's engine on the Triton kernels. Its duals are by half-edge."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._graph.on_device import facts_of
from ..._problem.scaled import Scaled
from ..device_engine import DeviceEngine, Survey
from ..engine import EDGE_FIELDS, STEP, Field, FirstState
from ..iteration import Iteration
from . import paper_kernels, solver_kernels
from .rows import Rows
from .steps import code_of
from .unrolled import Buffers, Unrolled, dual_buffers


class TritonEngine(DeviceEngine):
    def __init__(self, scaled: Scaled, first: FirstState) -> None:
        super().__init__(scaled, first)
        facts_of(self.pairs).most = scaled.edges.most_neighbours
        self.rows = rows = Rows.holding(self.pairs, len(self.targets))
        self.exact_weights = rows.spread(self.weight.double())
        self.with_holes = torch.where(self.observed, self.targets, torch.nan)
        softness = self.softness.to(self.dtype).expand_as(self.inverse_degree)
        boxes = (self.low.expand_as(self.targets), self.high.expand_as(self.targets))
        by_node = (self.inverse_degree, softness, self.with_holes, *boxes)
        self.coefficients = (self.exact_weights.to(self.dtype), *(t.contiguous() for t in by_node))
        for name in EDGE_FIELDS:
            dual = rows.spread(getattr(self.state, name))
            setattr(self.state, name, torch.where(rows.is_lesser[:, None], dual, -dual))
        self.sink = torch.empty_like(self.targets)
        self.new_dual = dual_buffers(self.state.dual, scaled.penalty.name)[1]
        self.code = code_of(scaled.penalty.name)
        self._share(self.state.ahead)

    def read(self, name: Field) -> np.ndarray:
        if name in EDGE_FIELDS:
            return getattr(self.state, name).index_select(0, self.rows.halves[0]).cpu().numpy()
        return super().read(name)

    def _share(self, values: Tensor) -> None:
        if len(self.ghosts):
            values[self.ghosts] = self.peers.exchange(values[self.sent])()

    def _launch(self, kernel: Any, like: Tensor, *args: Any) -> None:
        self.rows.launch(kernel, like, self.penalty.name, *args, penalty=self.code)

    def _buffers(self) -> tuple[Tensor, ...]:
        return self.state.ahead, self.sink, self.state.dual, self.new_dual

    def _swap(self) -> None:
        self.sink, self.state.ahead, self.new_dual, self.state.dual = self._buffers()
        self._share(self.state.ahead)
        self.surveyed = None

    def _steps(self, omega: np.ndarray, age: np.ndarray | float = 0.0) -> Tensor:
        primal_step = STEP / np.where(omega > 0, omega, 1)
        return self._by_channel(
            np.stack(np.broadcast_arrays(omega / 2, primal_step, age, self.margin))
        )

    @cached_property
    def _paper(self) -> Unrolled:
        gamma, beta = map(self._tensor, self.scaled.paper_steps())
        arrays = (self.with_holes, self.weight.to(self.dtype), gamma, beta)
        return Unrolled(
            self.rows, *arrays, Iteration(0, self.penalty.name, from_targets=False, average=True)
        )

    def iterate(self, done: int, count: int) -> None:
        for k in range(done, done + count):
            buffers = Buffers(self.state.anchor, self.state.x, *self._buffers())
            self._paper.run(buffers, range(k, k + 1), paper_kernels.HOLES.value)
            self._swap()

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        state = self.state
        fixed = (state.x, *self.coefficients, self._steps(omega, age), state.x, state.anchor)
        for k in range(count):
            rest = (*self._buffers(), state.dual_anchor, k)
            self._launch(solver_kernels.reflect, *fixed, *rest)
            self._swap()

    def _variation(self, x: Tensor, slopes: bool) -> tuple[Tensor, Tensor | None]:
        x, sums = x.contiguous(), x.new_empty((len(x), 2, x.size(1)))
        self._share(x)
        arrays = (self.exact_weights, x, sums)
        self._launch(solver_kernels.variation, sums, *arrays)
        return self._over_nodes(sums[:, 0]), sums[:, 1] if slopes else None

    def _survey(self, omega: np.ndarray) -> Survey:
        state, (size, channels) = self.state, self.targets.shape
        y, sums = torch.empty_like(state.dual), self.exact_weights.new_empty((size, 5, channels))
        arrays = (
            self.exact_weights,
            self._steps(omega),
            state.ahead,
            state.dual,
            state.dual_anchor,
        )
        self._launch(solver_kernels.survey, sums, *arrays, y, sums)
        return Survey(y, sums[:, 0], sums[:, 1], *(self._over_nodes(sums[:, k]) for k in (2, 3, 4)))
