"""The solver's engine in torch, on any device. `../interface.py` has the formulas."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._problem.scaled import ScaledProblem
from ..interface import STEP, InitialState
from ..tensor_engine import EdgeSums, TensorEngine
from . import algorithm1


class _SharedIncidence(algorithm1.Incidence):
    """An incidence matrix that overlaps the halo exchange with the product for its own nodes."""

    def __init__(self, engine: TensorEngine, dtype: torch.dtype) -> None:
        like = engine.data.targets.to(dtype)
        super().__init__(algorithm1.IncidencePassing(), engine.pairs, engine.weight.to(dtype), like)
        self.comm = engine.comm
        self.sent = engine.sent
        self.ghosts = engine.ghosts
        if len(self.comm.ghosts):
            position = torch.full((self.num_nodes,), -1, device=like.device)
            position[self.ghosts] = torch.arange(len(self.ghosts), device=like.device)
            node, edge = self.to_edges
            remote = position[node] >= 0
            self.remote = torch.stack([position[node[remote]], edge[remote]]), self.signs[remote]
            self.local = self.to_edges[:, ~remote], self.signs[~remote]

    def differences(self, x: Tensor) -> Tensor:
        if not len(self.ghosts):
            return super().differences(x)
        arrival = self.comm.exchange(x[self.sent])
        local = self.module.multiply(*self.local, x, self.num_edges)
        return local + self.module.multiply(*self.remote, arrival(), self.num_edges)


class TorchEngine(TensorEngine):
    def __init__(self, scaled: ScaledProblem, first: InitialState) -> None:
        super().__init__(scaled, first)
        self.incidence = self.exact = _SharedIncidence(self, self.dtype)
        if self.dtype != torch.float64:
            self.exact = _SharedIncidence(self, torch.float64)
        # An edge between two ranks counts half on each.
        self.owned_weight = (
            self.weight.double().unsqueeze(-1) * self.owned[self.pairs.long()].sum(0) / 2
        )

    @cached_property
    def _paper_steps(self) -> tuple[Tensor, Tensor]:
        gamma, beta = (self._tensor(values[:, None]) for values in self.scaled.paper_steps())
        return gamma, beta * self.data.observed

    def iterate(self, done: int, count: int) -> None:
        state, self.last_next_dual = self.state, None
        before = algorithm1.Iterates(
            x=state.anchor, extrapolated=state.extrapolated, mean=state.x, dual=state.dual
        )
        fixed = (self.incidence, self.data.targets, *self._paper_steps, self.penalty.name)
        state.anchor, state.extrapolated, state.x, state.dual = algorithm1.iterate(
            *fixed, done, count, before
        )

    def _next_dual(self, half_omega: Tensor) -> Tensor:
        p = self.state.dual.addcmul(half_omega, self.incidence.differences(self.state.extrapolated))
        return self.penalty.dual_step(p, half_omega)

    def halpern_iterate(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        state, self.last_next_dual = self.state, None
        ages, half_omega = self._by_channel(age), self._by_channel(omega / 2)
        gamma = self.inverse_degree * self._by_channel(STEP / omega)
        prox = self.loss.prox(self.data, gamma)
        for k in range(count):
            fraction = (ages + k) / (ages + k + 1)
            y = self._next_dual(half_omega)
            state.dual = state.dual_anchor.addcmul(
                fraction, (y - state.dual) + (y - state.dual_anchor)
            )
            x = state.anchor.addcmul(fraction, state.extrapolated - state.anchor)
            v = x - gamma * self.incidence.divergence(state.dual)
            state.x = prox(v)
            state.extrapolated = state.x + state.x - x

    def _variation(self, x: Tensor, subgradients: bool) -> tuple[Tensor, Tensor | None]:
        differences = self.exact.differences(x)
        total = (self.owned_weight * self.penalty.value(differences)).sum(0)
        return total, self.exact.divergence(-differences.sign()) if subgradients else None

    def _edge_sums(self, omega: np.ndarray) -> EdgeSums:
        dual = self._next_dual(self._by_channel(omega / 2)) * self.margin
        y = dual.double()
        change, moved = y - self.state.dual, y - self.state.dual_anchor
        terms = (self.penalty.conjugate(y), 2 * change.square(), 2 * moved.square())
        flows = self.exact.divergence(y), self.exact.divergence(change)
        return EdgeSums(dual, *flows, *((self.owned_weight * term).sum(0) for term in terms))
