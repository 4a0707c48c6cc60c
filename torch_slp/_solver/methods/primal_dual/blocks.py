"""The channels of a problem, spread over engines. Retired channels leave them."""

from collections.abc import Iterator

import numpy as np
import torch

from ...._backends.choice import resolve
from ...._backends.engine import NODE_FIELDS, Engine, Field, FirstState, State
from ...._backends.fused.engine import FusedEngine
from ...._problem.scaled import Scaled

_REGROUP_COST = 60  # about what moving channels to new engines costs, in iterations
_LEAST_SAVING = 1e7  # edges × channels × iterations; new engines may first have to compile


def _engine_type(scaled: Scaled, backend: str, channels: int) -> type[Engine]:
    """The engines on tensors load PyG or Triton, which takes seconds."""
    dtype = getattr(torch, scaled.targets.dtype.name)
    backend = resolve(backend, scaled.device, dtype, channels, scaled.penalty.name)
    if scaled.peers.max(backend == "torch"):  # Engines exchange at different moments.
        backend = "torch"
    if backend == "triton":
        from ...._backends.gpu.engine import TritonEngine

        return TritonEngine
    if backend == "torch":
        from ...._backends.torch.engine import TorchEngine

        return TorchEngine
    return FusedEngine


def _columns(state: FirstState, pick: np.ndarray | slice) -> FirstState:
    def part(name: Field) -> np.ndarray | None:
        values = getattr(state, name)
        return None if values is None else values[:, pick]

    return State.build(part)


class Blocks:
    def __init__(self, scaled: Scaled, backend: str, first: FirstState, live: np.ndarray) -> None:
        self.scaled = scaled
        self.backend = backend
        self.count = len(live)
        self.wasted = 0
        self.mean_edges = scaled.peers.sum(scaled.edges.pairs.size(1)) / scaled.peers.size
        self._build(first, live)

    def __iter__(self) -> Iterator[tuple[np.ndarray, Engine]]:
        return iter(self.engines)

    def _cost(self, channels: int) -> int:
        return sum(cost for _, cost in self.engine_type.plan(channels, self.scaled.penalty))

    def _build(self, state: FirstState, is_live: np.ndarray) -> None:
        live, retired = np.flatnonzero(is_live), np.flatnonzero(~is_live).tolist()
        self.engine_type = _engine_type(self.scaled, self.backend, len(live))
        self.retired_duals: dict[int, np.ndarray] = {}
        if state.best_dual is not None:
            self.retired_duals = {c: state.best_dual[:, c].copy() for c in retired}
        self.engines: list[tuple[np.ndarray, Engine]] = []
        for block, _ in self.engine_type.plan(len(live), self.scaled.penalty) if len(live) else ():
            channels = live[block]
            pick = slice(None) if len(channels) == self.count else channels
            part = _columns(state, pick)
            self.engines.append((channels, self.engine_type(self.scaled.select(channels), part)))

    def read(self, name: Field) -> np.ndarray:
        """One array of the state for all channels. Retired ones keep only their best dual."""
        if len(self.engines) == 1 and len(self.engines[0][0]) == self.count:
            return self.engines[0][1].read(name)
        edges = self.scaled.edges
        rows = edges.num_nodes if name in NODE_FIELDS else edges.pairs.size(1)
        values = np.zeros((rows, self.count), self.scaled.targets.dtype)
        for channels, engine in self.engines:
            values[:, channels] = engine.read(name)
        if name == "best_dual":
            for channel, dual in self.retired_duals.items():
                values[:, channel] = dual
        return values

    def state(self) -> FirstState:
        return State.build(self.read)

    def shed(self, live: np.ndarray, iterations: int) -> None:
        """Drop retired channels, once they have wasted as much time as dropping them takes."""
        for channels, engine in list(self.engines):
            if not live[channels].any():
                self.retired_duals |= zip(channels, engine.read("best_dual").T, strict=True)
                self.engines = [pair for pair in self.engines if pair[1] is not engine]
        cost = sum(self._cost(len(channels)) for channels, _ in self.engines)
        self.wasted += iterations * (cost - self._cost(int(live.sum())))
        if self.wasted > _REGROUP_COST * cost and self.wasted * self.mean_edges > _LEAST_SAVING:
            state, self.wasted = self.state(), 0
            self._build(state, live)
