"""The channels of a problem, spread over engines. Retired channels leave them."""

from collections.abc import Iterator

import numpy as np
import torch

from .._backends.choice import resolve
from .._backends.engine import EDGE_ARRAYS, NODE_ARRAYS, Engine, Problem, State
from .._backends.fused.engine import FusedEngine

_REGROUP_COST = 60  # about what moving channels to new engines costs, in iterations
_LEAST_SAVING = 1e7  # edges × channels × iterations; new engines may first have to compile


def _engine_type(problem: Problem, backend: str, channels: int) -> type[Engine]:
    """The engines on tensors load PyG or Triton, which takes seconds."""
    backend = resolve(backend, problem.device, getattr(torch, problem.targets.dtype.name), channels)
    if backend == "triton":
        from .._backends.gpu.engine import TritonEngine

        return TritonEngine
    if backend == "torch":
        from .._backends.torch_engine import TorchEngine

        return TorchEngine
    return FusedEngine


class Blocks:
    def __init__(self, problem: Problem, backend: str, state: State, live: np.ndarray) -> None:
        self.problem, self.backend, self.count = problem, backend, len(live)
        self.wasted = 0
        self.mean_edges = problem.peers.sum(problem.edges.pairs.size(1)) / problem.peers.size
        self._build(state, live)

    def __iter__(self) -> Iterator[tuple[np.ndarray, Engine]]:
        return iter(self.engines)

    def _cost(self, channels: int) -> int:
        return sum(cost for _, cost in self.engine_type.plan(channels, self.problem.penalty))

    def _build(self, state: State, is_live: np.ndarray) -> None:
        live, retired = np.flatnonzero(is_live), np.flatnonzero(~is_live).tolist()
        self.engine_type = _engine_type(self.problem, self.backend, len(live))
        self.retired_duals = {c: state["best_dual"][:, c].copy() for c in retired}
        self.engines: list[tuple[np.ndarray, Engine]] = []
        for block, _ in self.engine_type.plan(len(live), self.problem.penalty) if len(live) else ():
            channels = live[block]
            pick = slice(None) if len(channels) == self.count else channels
            part = {name: values[:, pick] for name, values in state.items()}
            self.engines.append((channels, self.engine_type(self.problem.select(channels), part)))

    def read(self, name: str) -> np.ndarray:
        """One array of the state for all channels. Retired ones keep only their best dual."""
        if len(self.engines) == 1 and len(self.engines[0][0]) == self.count:
            return self.engines[0][1].read(name)
        edges = self.problem.edges
        rows = edges.num_nodes if name in NODE_ARRAYS else edges.pairs.size(1)
        values = np.zeros((rows, self.count), self.problem.targets.dtype)
        for channels, engine in self.engines:
            values[:, channels] = engine.read(name)
        if name == "best_dual":
            for channel, dual in self.retired_duals.items():
                values[:, channel] = dual
        return values

    def state(self) -> State:
        return {name: self.read(name) for name in (*NODE_ARRAYS, *EDGE_ARRAYS)}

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
