"""The solver's engine in torch, on any device. `engine.py` has the formulas."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._penalties import PENALTIES, safety_margin
from . import passing
from .engine import EDGE_ARRAYS, NODE_ARRAYS, STEP, Assessment, Problem, State


class _SharedIncidence(passing.Incidence):
    """An incidence matrix whose columns of ghosts are applied once their values have arrived."""

    def __init__(self, problem: Problem, weight: Tensor | None, like: Tensor) -> None:
        pairs = problem.edges.pairs.to(like.device)
        super().__init__(passing.IncidencePassing(), pairs, weight, like)
        self.peers = problem.peers
        self.sent, self.ghosts = (
            torch.from_numpy(nodes).to(like.device)
            for nodes in (self.peers.sent, self.peers.ghosts)
        )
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


class TorchEngine:
    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.penalty = problem, PENALTIES[problem.penalty]
        targets = self._tensor(problem.targets)
        self.dtype, self.observed = targets.dtype, ~targets.isnan()
        self.targets = targets.nan_to_num(0.0)
        self.low, self.high = (
            self._tensor(problem.by_node(t)) for t in (problem.low, problem.high)
        )
        self.inverse_degree = self._tensor(problem.inverse_degree[:, None])
        self.softness = self._tensor(problem.softness[:, None])
        pairs = problem.edges.pairs.to(problem.device)
        weight = self._tensor(np.ones(pairs.size(1)) if problem.weight is None else problem.weight)
        self.incidence = _SharedIncidence(problem, weight.to(self.dtype), targets)
        self.exact = self.incidence
        if self.dtype != torch.float64:
            self.exact = _SharedIncidence(problem, weight.double(), targets.double())
        # An edge between two ranks counts half on each.
        self.owned = torch.zeros_like(self.inverse_degree, dtype=torch.bool)
        self.owned[problem.peers.owned] = True
        self.shares = weight.double().unsqueeze(-1) * self.owned[pairs.long()].sum(0) / 2
        self.arrays: dict[str, Tensor] = {}
        for names, rows in ((NODE_ARRAYS, len(targets)), (EDGE_ARRAYS, pairs.size(1))):
            zeros = targets.new_zeros((rows, targets.size(1)))
            self.arrays |= {n: self._tensor(state[n]) if n in state else zeros for n in names}

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values)).to(self.problem.device)

    def _by_channel(self, values: np.ndarray) -> Tensor:
        return self._tensor(values).to(self.dtype)

    @staticmethod
    def plan(channels: int, penalty: str) -> list[tuple[slice, int]]:
        return [(slice(0, channels), channels)]

    def read(self, name: str) -> np.ndarray:
        return self.arrays[name].cpu().numpy().copy()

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
        margin = safety_margin(self.problem.penalty, torch.finfo(self.dtype).eps)
        return self._next_dual(self._by_channel(omega / 2)) * margin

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

    def _over_nodes(self, values: Tensor) -> Tensor:
        return torch.where(self.owned, values, 0.0).sum(0)

    def _misfit(self, x: Tensor) -> Tensor:
        soft = self.observed & (self.softness > 0)
        return torch.where(soft, (x - self.targets).square() / (2 * self.softness), 0.0)

    def objective(
        self, x: np.ndarray | None, slopes: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        point = (self.arrays["x"] if x is None else self._tensor(x)).double()
        differences = self.exact.differences(point)
        total = (self.shares * self.penalty.value(differences)).sum(0)
        total += self._over_nodes(self._misfit(point))
        slope = self.exact.divergence(-differences.sign()).cpu().numpy() if slopes else None
        return total.cpu().numpy(), slope

    def assess(self, omega: np.ndarray) -> Assessment:
        a = {name: self.arrays[name].double() for name in (*NODE_ARRAYS, "dual", "dual_anchor")}
        y, low, high = self._feasible_dual(omega).double(), self.low.double(), self.high.double()
        g, step = self.exact.divergence(y), a["ahead"] - a["x"]
        fitted = (self.targets - self.softness * g).clamp(low, high)
        best = torch.where(self.observed, fitted, torch.where(g > 0, low, high))
        degree = torch.where(self.inverse_degree > 0, 1 / self.inverse_degree.double(), 0.0)
        sums = [
            self._over_nodes(self._misfit(best) + g * (best - low))
            - (self.shares * self.penalty.conjugate(y)).sum(0),
            self._over_nodes(degree * step.square()),
            2 * (self.shares * (y - a["dual"]).square()).sum(0),
            self._over_nodes(step * self.exact.divergence(y - a["dual"])),
            self._over_nodes(degree * (a["x"] - a["anchor"]).square()),
            2 * (self.shares * (y - a["dual_anchor"]).square()).sum(0),
        ]
        return Assessment(*torch.stack(sums).cpu().numpy())

    def keep(self, omega: np.ndarray, restart: np.ndarray, better: np.ndarray) -> None:
        a, y = self.arrays, self._feasible_dual(omega)
        a["anchor"] = torch.where(self._tensor(restart), a["x"], a["anchor"])
        a["dual_anchor"] = torch.where(self._tensor(restart), y, a["dual_anchor"])
        a["best_dual"] = torch.where(self._tensor(better), y, a["best_dual"])
