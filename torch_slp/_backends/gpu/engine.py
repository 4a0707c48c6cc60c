"""The solver's engine on the Triton kernels. Its duals are by half-edge."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._graph.on_device import facts_of
from ..device_engine import DeviceEngine, Survey
from ..engine import EDGE_ARRAYS, STEP, Problem, State
from ..iteration import Iteration
from . import paper_kernels, solver_kernels
from .rows import Rows
from .unrolled import Unrolled, dual_buffers


class TritonEngine(DeviceEngine):
    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        facts_of(self.pairs).most = problem.edges.most_neighbours
        self.rows = rows = Rows.holding(self.pairs, len(self.targets))
        self.exact_weights = rows.spread(self.weight.double())
        self.with_holes = torch.where(self.observed, self.targets, torch.nan)
        softness = self.softness.to(self.dtype).expand_as(self.inverse_degree)
        boxes = (self.low.expand_as(self.targets), self.high.expand_as(self.targets))
        by_node = (self.inverse_degree, softness, self.with_holes, *boxes)
        self.coefficients = (self.exact_weights.to(self.dtype), *(t.contiguous() for t in by_node))
        for name in EDGE_ARRAYS:
            dual = rows.spread(self.arrays[name])
            self.arrays[name] = torch.where(rows.is_lesser[:, None], dual, -dual)
        self.sink = torch.empty_like(self.targets)
        self.new_dual = dual_buffers(self.arrays["dual"], problem.penalty)[1]
        self.surveyed: tuple[bytes, Tensor] | None = None  # the last ω, and its y⁺
        self._share(self.arrays["ahead"])

    def read(self, name: str) -> np.ndarray:
        if name in EDGE_ARRAYS:
            return self.arrays[name].index_select(0, self.rows.halves[0]).cpu().numpy()
        return super().read(name)

    def _share(self, values: Tensor) -> None:
        if len(self.ghosts):
            values[self.ghosts] = self.peers.exchange(values[self.sent])()

    def _buffers(self) -> tuple[Tensor, ...]:
        return self.arrays["ahead"], self.sink, self.arrays["dual"], self.new_dual

    def _swap(self) -> None:
        self.sink, self.arrays["ahead"], self.new_dual, self.arrays["dual"] = self._buffers()
        self._share(self.arrays["ahead"])
        self.surveyed = None

    def _steps(self, omega: np.ndarray, age: np.ndarray | float = 0.0) -> Tensor:
        primal_step = STEP / np.where(omega > 0, omega, 1)
        return self._by_channel(
            np.stack(np.broadcast_arrays(omega / 2, primal_step, age, self.margin))
        )

    @cached_property
    def _paper(self) -> Unrolled:
        gamma, beta = map(self._tensor, self.problem.paper_steps())
        arrays = (self.with_holes, self.weight.to(self.dtype), gamma, beta)
        return Unrolled(self.rows, *arrays, Iteration(0, self.problem.penalty, False, True))

    def iterate(self, done: int, count: int) -> None:
        for k in range(done, done + count):
            state = [self.arrays["anchor"], self.arrays["x"], *self._buffers()]
            self._paper.run(state, range(k, k + 1), paper_kernels.HOLES.value)
            self._swap()

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        a = self.arrays
        fixed = (a["x"], *self.coefficients, self._steps(omega, age), a["x"], a["anchor"])
        for k in range(count):
            rest = (*self._buffers(), a["dual_anchor"], self.penalty.code, k)
            self.rows.launch(solver_kernels.reflect, *fixed, *rest)
            self._swap()

    def _variation(self, x: Tensor, slopes: bool) -> tuple[Tensor, Tensor | None]:
        x, sums = x.contiguous(), x.new_empty((len(x), 2, x.size(1)))
        self._share(x)
        arrays = (self.exact_weights, x, sums)
        self.rows.launch(solver_kernels.variation, sums, *arrays, self.penalty.code)
        return self._over_nodes(sums[:, 0]), sums[:, 1] if slopes else None

    def _survey(self, omega: np.ndarray) -> Survey:
        a, (size, channels) = self.arrays, self.targets.shape
        y, sums = torch.empty_like(a["dual"]), self.exact_weights.new_empty((size, 5, channels))
        arrays = (self.exact_weights, self._steps(omega), a["ahead"], a["dual"], a["dual_anchor"])
        self.rows.launch(solver_kernels.survey, sums, *arrays, y, sums, self.penalty.code)
        self.surveyed = omega.tobytes(), y
        return Survey(sums[:, 0], sums[:, 1], *(self._over_nodes(sums[:, k]) for k in (2, 3, 4)))

    def _feasible_dual(self, omega: np.ndarray) -> Tensor:
        if self.surveyed is None or self.surveyed[0] != omega.tobytes():
            self._survey(omega)
        assert self.surveyed is not None
        return self.surveyed[1]
