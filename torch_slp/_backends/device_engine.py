"""What the engines on tensors share: the state, and all that is computed by node."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._penalties import PENALTIES, safety_margin
from .engine import EDGE_ARRAYS, NODE_ARRAYS, Assessment, Problem, State


class Survey(NamedTuple):
    """Sums over edges at y⁺, in float64."""

    g: Tensor  # [N, C]: Dᵀy⁺
    g_change: Tensor  # [N, C]: Dᵀ(y⁺ − y)
    conjugate: Tensor  # [C], this rank's share, as are the next two
    step: Tensor
    drift: Tensor


class DeviceEngine:
    """A subclass supplies the iterations and the sums over edges."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.penalty, self.peers = problem, PENALTIES[problem.penalty], problem.peers
        targets = self._tensor(problem.targets)
        self.dtype, self.observed = targets.dtype, ~targets.isnan()
        self.targets = targets.nan_to_num(0.0)
        self.low, self.high = (
            self._tensor(problem.by_node(t)) for t in (problem.low, problem.high)
        )
        self.inverse_degree = self._tensor(problem.inverse_degree[:, None])
        self.softness = self._tensor(problem.softness[:, None])
        self.pairs = problem.edges.pairs.to(problem.device)
        count = problem.edges.count
        self.weight = self._tensor(np.ones(count) if problem.weight is None else problem.weight)
        self.sent, self.ghosts = self._tensor(self.peers.sent), self._tensor(self.peers.ghosts)
        self.owned = torch.zeros_like(self.inverse_degree, dtype=torch.bool)
        self.owned[self.peers.owned] = True
        self.margin = safety_margin(problem.penalty, torch.finfo(self.dtype).eps)
        self.arrays = {
            name: self._tensor(state[name])
            if name in state
            else targets.new_zeros((rows, targets.size(1)))
            for names, rows in ((NODE_ARRAYS, len(targets)), (EDGE_ARRAYS, count))
            for name in names
        }

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values, order="C")).to(self.problem.device)

    def _by_channel(self, values: np.ndarray) -> Tensor:
        return self._tensor(values).to(self.dtype)

    @staticmethod
    def plan(channels: int, penalty: str) -> list[tuple[slice, int]]:
        return [(slice(0, channels), channels)]

    def read(self, name: str) -> np.ndarray:
        return self.arrays[name].cpu().numpy().copy()

    def point(self) -> Tensor:
        return self.arrays["x"]

    def _variation(self, x: Tensor, slopes: bool) -> tuple[Tensor, Tensor | None]:
        """This rank's share of R(x) by channel, and the slopes if they are wanted."""
        raise NotImplementedError

    def _feasible_dual(self, omega: np.ndarray) -> Tensor:
        """y⁺."""
        raise NotImplementedError

    def _survey(self, omega: np.ndarray) -> Survey:
        raise NotImplementedError

    def _over_nodes(self, values: Tensor) -> Tensor:
        return torch.where(self.owned, values, 0.0).sum(0)

    def _misfit(self, x: Tensor) -> Tensor:
        soft = self.observed & (self.softness > 0)
        return torch.where(soft, (x - self.targets).square() / (2 * self.softness), 0.0)

    def objective(
        self, x: np.ndarray | Tensor | None, slopes: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        x = self.point() if x is None else x
        point = (x if isinstance(x, Tensor) else self._tensor(x)).double()
        total, slope = self._variation(point, slopes)
        total = total + self._over_nodes(self._misfit(point))
        return total.cpu().numpy(), None if slope is None else slope.cpu().numpy()

    def assess(self, omega: np.ndarray) -> Assessment:
        x, ahead, anchor = (self.arrays[name].double() for name in NODE_ARRAYS)
        edges, low, high = self._survey(omega), self.low.double(), self.high.double()
        fitted = (self.targets - self.softness * edges.g).clamp(low, high)
        best = torch.where(self.observed, fitted, torch.where(edges.g > 0, low, high))
        degree = torch.where(self.inverse_degree > 0, 1 / self.inverse_degree.double(), 0.0)
        sums = [
            self._over_nodes(self._misfit(best) + edges.g * (best - low)) - edges.conjugate,
            self._over_nodes(degree * (ahead - x).square()),
            edges.step,
            self._over_nodes((ahead - x) * edges.g_change),
            self._over_nodes(degree * (x - anchor).square()),
            edges.drift,
        ]
        return Assessment(*torch.stack(sums).cpu().numpy())

    def keep(self, omega: np.ndarray, restart: np.ndarray, better: np.ndarray) -> None:
        a, y = self.arrays, self._feasible_dual(omega)
        a["anchor"] = torch.where(self._tensor(restart), a["x"], a["anchor"])
        a["dual_anchor"] = torch.where(self._tensor(restart), y, a["dual_anchor"])
        a["best_dual"] = torch.where(self._tensor(better), y, a["best_dual"])
