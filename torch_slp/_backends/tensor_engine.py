"""The base of the torch and Triton engines, with their state and their sums over nodes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._problem.dual_repair import RepairingCertificate
from .._problem.penalties import Penalty, safety_margin
from .._problem.problem import NodeData
from .._problem.scaled import ScaledProblem
from .interface import EDGE_FIELDS, NODE_FIELDS, Field, InitialState, Residuals, State


class EdgeSums(NamedTuple):
    """Sums over edges at y⁺, in float64."""

    dual: Tensor  # y⁺ itself, in the working dtype
    g: Tensor  # [N, C]: Dᵀy⁺
    g_change: Tensor  # [N, C]: Dᵀ(y⁺ − y)
    conjugate: Tensor  # [C]. This and the next two are this rank's part of the sums.
    step: Tensor
    distance: Tensor


class TensorEngine:
    """A subclass supplies the iterations and the sums over edges."""

    def __init__(self, scaled: ScaledProblem, first: InitialState) -> None:
        self.scaled = scaled
        self.penalty = scaled.penalty
        self.comm = scaled.comm
        self.loss = scaled.problem.loss
        *arrays, parameters = scaled.node_data()
        self.data = NodeData._make(
            [*map(self._tensor, arrays), tuple(map(self._tensor, parameters))]
        )
        targets = self.data.targets
        self.dtype = targets.dtype
        self.inverse_degree = self._tensor(scaled.inverse_degree[:, None])
        self.pairs = scaled.edges.pairs.to(scaled.device)
        count = scaled.edges.count
        self.weight = self._tensor(np.ones(count) if scaled.weight is None else scaled.weight)
        self.sent, self.ghosts = self._tensor(self.comm.sent), self._tensor(self.comm.ghosts)
        self.owned = torch.zeros_like(self.inverse_degree, dtype=torch.bool)
        self.owned[self.comm.owned] = True
        self.margin = safety_margin(scaled.penalty, torch.finfo(self.dtype).eps)

        def on_device(name: Field) -> Tensor:
            if getattr(first, name) is not None:
                return self._tensor(getattr(first, name))
            return targets.new_zeros(
                (count if name in EDGE_FIELDS else len(targets), scaled.channels)
            )

        self.state = State.build(on_device)
        self.last_next_dual: tuple[bytes, Tensor] | None = (
            None  # This caches the last ω and its y⁺ until the next iteration.
        )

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

    def _variation(self, x: Tensor, subgradients: bool) -> tuple[Tensor, Tensor | None]:
        """Return this rank's part of R(x) for each channel, and optionally the subgradients."""
        raise NotImplementedError

    def _edge_sums(self, omega: np.ndarray) -> EdgeSums:
        raise NotImplementedError

    def _over_nodes(self, values: Tensor) -> Tensor:
        return torch.where(self.owned, values, 0.0).sum(0)

    def _channels_per_term(self) -> int:
        """A loss that couples the channels gives each of them an equal part of its sums."""
        return 1 if self.loss.separable else self.scaled.channels

    @cached_property
    def _certificate(self) -> RepairingCertificate:
        return RepairingCertificate(self.scaled)

    def _bound(self, edges: EdgeSums) -> Tensor:
        if self.scaled.has_range:
            return -self._over_nodes(self.loss.conjugate(self.data, -edges.g)) - edges.conjugate
        bound = self._certificate.lower_bound(self.read("x"), edges.dual.cpu().numpy())
        return torch.full_like(edges.conjugate, bound / self.scaled.channels)

    def objective(
        self, x: np.ndarray | Tensor | None, subgradients: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        x = self.point() if x is None else x
        point = (x if isinstance(x, Tensor) else self._tensor(x)).double()
        total, subgradient = self._variation(point, subgradients)
        total = (
            total + self._over_nodes(self.loss.value(self.data, point)) / self._channels_per_term()
        )
        return total.cpu().numpy(), None if subgradient is None else subgradient.cpu().numpy()

    def residuals(self, omega: np.ndarray) -> Residuals:
        x, extrapolated, anchor = (getattr(self.state, name).double() for name in NODE_FIELDS)
        edges = self._edge_sums(omega)
        self.last_next_dual = omega.tobytes(), edges.dual
        degree = torch.where(self.inverse_degree > 0, 1 / self.inverse_degree.double(), 0.0)
        sums = [
            self._bound(edges),
            self._over_nodes(degree * (extrapolated - x).square()),
            edges.step,
            self._over_nodes((extrapolated - x) * edges.g_change),
            self._over_nodes(degree * (x - anchor).square()),
            edges.distance,
        ]
        return Residuals(*torch.stack(sums).cpu().numpy())

    def update_anchors(self, omega: np.ndarray, restart: np.ndarray, better: np.ndarray) -> None:
        state, (key, y) = self.state, self.last_next_dual or (None, None)
        if y is None or key != omega.tobytes():
            y = self._edge_sums(omega).dual
        state.anchor = torch.where(self._tensor(restart), state.x, state.anchor)
        state.dual_anchor = torch.where(self._tensor(restart), y, state.dual_anchor)
        state.best_dual = torch.where(self._tensor(better), y, state.best_dual)
