"""The solver's engine in torch, on any device. `engine.py` has the formulas."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from . import passing
from .device_engine import DeviceEngine, Survey
from .engine import STEP, Problem, State


class _SharedIncidence(passing.Incidence):
    """An incidence matrix whose columns of ghosts are applied once their values have arrived."""

    def __init__(self, engine: DeviceEngine, dtype: torch.dtype) -> None:
        like = engine.targets.to(dtype)
        super().__init__(passing.IncidencePassing(), engine.pairs, engine.weight.to(dtype), like)
        self.peers, self.sent, self.ghosts = engine.peers, engine.sent, engine.ghosts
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
    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        self.incidence = self.exact = _SharedIncidence(self, self.dtype)
        if self.dtype != torch.float64:
            self.exact = _SharedIncidence(self, torch.float64)
        # An edge between two ranks counts half on each.
        self.shares = self.weight.double().unsqueeze(-1) * self.owned[self.pairs.long()].sum(0) / 2

    @cached_property
    def _paper_steps(self) -> tuple[Tensor, Tensor]:
        gamma, beta = (self._tensor(values[:, None]) for values in self.problem.paper_steps())
        return gamma, beta * self.observed

    def iterate(self, done: int, count: int) -> None:
        names, a = ("anchor", "ahead", "x", "dual"), self.arrays
        state = (a["anchor"], a["ahead"], a["x"], a["dual"])
        fixed = (self.incidence, self.targets, *self._paper_steps, self.problem.penalty)
        a.update(zip(names, passing.iterate(*fixed, done, count, state), strict=True))

    def _next_dual(self, half_omega: Tensor) -> Tensor:
        p = self.arrays["dual"].addcmul(
            half_omega, self.incidence.differences(self.arrays["ahead"])
        )
        return self.penalty.dual_step(p, half_omega)

    def _feasible_dual(self, omega: np.ndarray) -> Tensor:
        return self._next_dual(self._by_channel(omega / 2)) * self.margin

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        a, ages, half_omega = self.arrays, self._by_channel(age), self._by_channel(omega / 2)
        gamma = self.inverse_degree * self._by_channel(STEP / omega)
        softness = self.softness.to(self.dtype)
        beta = torch.where(softness > 0, gamma / (gamma + softness), 1.0) * self.observed
        for k in range(count):
            share = (ages + k) / (ages + k + 1)
            y = self._next_dual(half_omega)
            a["dual"] = a["dual_anchor"].addcmul(share, (y - a["dual"]) + (y - a["dual_anchor"]))
            x = a["anchor"].addcmul(share, a["ahead"] - a["anchor"])
            v = x - gamma * self.incidence.divergence(a["dual"])
            a["x"] = torch.lerp(v, self.targets, beta).clamp(self.low, self.high)
            a["ahead"] = a["x"] + a["x"] - x

    def _variation(self, x: Tensor, slopes: bool) -> tuple[Tensor, Tensor | None]:
        differences = self.exact.differences(x)
        total = (self.shares * self.penalty.value(differences)).sum(0)
        return total, self.exact.divergence(-differences.sign()) if slopes else None

    def _survey(self, omega: np.ndarray) -> Survey:
        y = self._feasible_dual(omega).double()
        change, moved = y - self.arrays["dual"], y - self.arrays["dual_anchor"]
        terms = (self.penalty.conjugate(y), 2 * change.square(), 2 * moved.square())
        flows = self.exact.divergence(y), self.exact.divergence(change)
        return Survey(*flows, *((self.shares * term).sum(0) for term in terms))
