"""What the solver gives for a `Problem`, and what it can start from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Start(NamedTuple):
    x: np.ndarray  # [N, C]
    dual: np.ndarray | None = None  # [E, C]
    primal_weights: np.ndarray | None = None  # what the restarted method has learned


class Check(NamedTuple):
    iteration: int
    objective: float
    lower_bound: float


@dataclass(frozen=True)
class Answer:
    """In the problem's units. Arrays may be in any memory order, and shared with the method."""

    x: np.ndarray  # [N, C], in the working dtype
    dual: np.ndarray  # [E, C]
    stranded: np.ndarray  # [N or 1, C]: where a node has no path to a target
    history: list[Check]  # The last one holds for `x` and `dual`.
    gap: float
    gaps: np.ndarray  # of each group of channels that must reach the tolerance by itself
    converged: bool
    stalled: bool  # whether more iterations would gain nothing
    primal_weights: np.ndarray | None = None
    stopped: bool = False  # by the callback

    @property
    def num_iters(self) -> int:
        return self.history[-1].iteration

    @cached_property
    def reachable(self) -> np.ndarray:
        """Which nodes have a path to a target in every channel."""
        if not np.count_nonzero(self.stranded):
            return np.ones(len(self.x), bool)
        return ~np.broadcast_to(self.stranded.any(axis=1), len(self.x))

    def as_start(self) -> Start:
        return Start(self.x, self.dual, self.primal_weights)
