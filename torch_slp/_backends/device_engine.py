"""What the engines on tensors share: the state, and all that is computed by node."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._problem.penalties import Penalty, safety_margin
from .._problem.scaled import Scaled
from .engine import EDGE_FIELDS, NODE_FIELDS, Assessment, Field, FirstState, State


class Survey(NamedTuple):
    """Sums over edges at y⁺, in float64."""

    dual: Tensor  # y⁺ itself, in the working dtype
    g: Tensor  # [N, C]: Dᵀy⁺
    g_change: Tensor  # [N, C]: Dᵀ(y⁺ − y)
    conjugate: Tensor  # [C], this rank's share, as are the next two
    step: Tensor
    drift: Tensor


class DeviceEngine:
    """A subclass supplies the iterations and the sums over edges."""

    def __init__(self, scaled: Scaled, first: FirstState) -> None:
        self.scaled = scaled
        self.penalty = scaled.penalty
        self.peers = scaled.peers
        targets = self._tensor(scaled.targets)
        self.dtype, self.observed = targets.dtype, ~targets.isnan()
        self.targets = targets.nan_to_num(0.0)
        self.low, self.high = (self._tensor(scaled.by_node(t)) for t in (scaled.low, scaled.high))
        self.inverse_degree = self._tensor(scaled.inverse_degree[:, None])
        self.softness = self._tensor(scaled.softness[:, None])
        self.pairs = scaled.edges.pairs.to(scaled.device)
        count = scaled.edges.count
        self.weight = self._tensor(np.ones(count) if scaled.weight is None else scaled.weight)
        self.sent, self.ghosts = self._tensor(self.peers.sent), self._tensor(self.peers.ghosts)
        self.owned = torch.zeros_like(self.inverse_degree, dtype=torch.bool)
        self.owned[self.peers.owned] = True
        self.margin = safety_margin(scaled.penalty, torch.finfo(self.dtype).eps)

        def on_device(name: Field) -> Tensor:
            if getattr(first, name) is not None:
                return self._tensor(getattr(first, name))
            return targets.new_zeros(
                (count if name in EDGE_FIELDS else len(targets), scaled.channels)
            )

        self.state = State.build(on_device)
        self.surveyed: tuple[bytes, Tensor] | None = None  # the last ω and its y⁺, until a step

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values, order="C")).to(self.scaled.device)

    def _by_channel(self, values: np.ndarray) -> Tensor:
        return self._tensor(values).to(self.dtype)

    @staticmethod
    def plan(channels: int, penalty: Penalty) -> list[tuple[slice, int]]:
        return [(slice(0, channels), channels)]

    def read(self, name: Field) -> np.ndarray:
        return getattr(self.state, name).cpu().numpy().copy()

    def point(self) -> Tensor:
        return self.state.x

    def _variation(self, x: Tensor, slopes: bool) -> tuple[Tensor, Tensor | None]:
        """This rank's share of R(x) by channel, and the slopes if they are wanted."""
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
        x, ahead, anchor = (getattr(self.state, name).double() for name in NODE_FIELDS)
        edges = self._survey(omega)
        low = self.low.double()
        high = self.high.double()
        self.surveyed = omega.tobytes(), edges.dual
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
        state, (key, y) = self.state, self.surveyed or (None, None)
        if y is None or key != omega.tobytes():
            y = self._survey(omega).dual
        state.anchor = torch.where(self._tensor(restart), state.x, state.anchor)
        state.dual_anchor = torch.where(self._tensor(restart), y, state.dual_anchor)
        state.best_dual = torch.where(self._tensor(better), y, state.best_dual)
