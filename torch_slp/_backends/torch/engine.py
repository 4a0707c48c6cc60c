"""The solver's engine in torch, on any device. `../engine.py` has the formulas."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._problem.scaled import Scaled
from ..device_engine import DeviceEngine, Survey
from ..engine import STEP, FirstState
from . import passing


class _SharedIncidence(passing.Incidence):
    """An incidence matrix whose columns of ghosts are applied once their values have arrived."""

    def __init__(self, engine: DeviceEngine, dtype: torch.dtype) -> None:
        like = engine.targets.to(dtype)
        super().__init__(passing.IncidencePassing(), engine.pairs, engine.weight.to(dtype), like)
        self.peers = engine.peers
        self.sent = engine.sent
        self.ghosts = engine.ghosts
        if len(self.peers.ghosts):
            place = torch.full((self.num_nodes,), -1, device=like.device)
            place[self.ghosts] = torch.arange(len(self.ghosts), device=like.device)
            node, edge = self.to_edges
            remote = place[node] >= 0
            self.remote = torch.stack([place[node[remote]], edge[remote]]), self.signs[remote]
            self.local = self.to_edges[:, ~remote], self.signs[~remote]

    def differences(self, x: Tensor) -> Tensor:
        if not len(self.ghosts):
            return super().differences(x)
        arrival = self.peers.exchange(x[self.sent])
        local = self.module.multiply(*self.local, x, self.num_edges)
        return local + self.module.multiply(*self.remote, arrival(), self.num_edges)


class TorchEngine(DeviceEngine):
    def __init__(self, scaled: Scaled, first: FirstState) -> None:
        super().__init__(scaled, first)
        self.incidence = self.exact = _SharedIncidence(self, self.dtype)
        if self.dtype != torch.float64:
            self.exact = _SharedIncidence(self, torch.float64)
        # An edge between two ranks counts half on each.
        self.shares = self.weight.double().unsqueeze(-1) * self.owned[self.pairs.long()].sum(0) / 2

    @cached_property
    def _paper_steps(self) -> tuple[Tensor, Tensor]:
        gamma, beta = (self._tensor(values[:, None]) for values in self.scaled.paper_steps())
        return gamma, beta * self.observed

    def iterate(self, done: int, count: int) -> None:
        state, self.surveyed = self.state, None
        before = passing.Progress(x=state.anchor, ahead=state.ahead, mean=state.x, dual=state.dual)
        fixed = (self.incidence, self.targets, *self._paper_steps, self.penalty.name)
        state.anchor, state.ahead, state.x, state.dual = passing.iterate(
            *fixed, done, count, before
        )

    def _next_dual(self, half_omega: Tensor) -> Tensor:
        p = self.state.dual.addcmul(half_omega, self.incidence.differences(self.state.ahead))
        return self.penalty.dual_step(p, half_omega)

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        state, self.surveyed = self.state, None
        ages, half_omega = self._by_channel(age), self._by_channel(omega / 2)
        gamma = self.inverse_degree * self._by_channel(STEP / omega)
        softness = self.softness.to(self.dtype)
        beta = torch.where(softness > 0, gamma / (gamma + softness), 1.0) * self.observed
        for k in range(count):
            share = (ages + k) / (ages + k + 1)
            y = self._next_dual(half_omega)
            state.dual = state.dual_anchor.addcmul(
                share, (y - state.dual) + (y - state.dual_anchor)
            )
            x = state.anchor.addcmul(share, state.ahead - state.anchor)
            v = x - gamma * self.incidence.divergence(state.dual)
            state.x = torch.lerp(v, self.targets, beta).clamp(self.low, self.high)
            state.ahead = state.x + state.x - x

    def _variation(self, x: Tensor, slopes: bool) -> tuple[Tensor, Tensor | None]:
        differences = self.exact.differences(x)
        total = (self.shares * self.penalty.value(differences)).sum(0)
        return total, self.exact.divergence(-differences.sign()) if slopes else None

    def _survey(self, omega: np.ndarray) -> Survey:
        dual = self._next_dual(self._by_channel(omega / 2)) * self.margin
        y = dual.double()
        change, moved = y - self.state.dual, y - self.state.dual_anchor
        terms = (self.penalty.conjugate(y), 2 * change.square(), 2 * moved.square())
        flows = self.exact.divergence(y), self.exact.divergence(change)
        return Survey(dual, *flows, *((self.shares * term).sum(0) for term in terms))
