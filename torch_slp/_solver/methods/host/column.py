"""One channel of a problem, as the solvers on the host read it.

They minimise Σ aᵢ(xᵢ − tᵢ)²/2 + R(x). The *curvature* a = 1/s is 0 on unobserved nodes and
infinite on hard targets. Under "l1" the *flow* along an edge is wy, and x is optimal where each
node sends out the net flow a(t − x), and every edge that jumps is full from high to low.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ...._graph.edges import Edges

Point = tuple[np.ndarray, np.ndarray]  # x [N] and the dual [E]


class Column(NamedTuple):
    edges: Edges
    weight: np.ndarray  # [E], or [1] if all are equal
    targets: np.ndarray  # [N]; any finite number where the curvature is 0
    curvature: np.ndarray  # [N]
    component: np.ndarray  # [N]
    low: np.ndarray  # [components]
    high: np.ndarray


class Solver(Protocol):
    finished: bool  # whether more iterations would gain nothing

    def run(self, limit: int, objective: float, bound: float) -> int:
        """Take up to `limit` iterations, and tell how many. It stops where a check may succeed.

        `objective` and `bound` are the best so far.
        """

    def point(self) -> Point:
        """A point that keeps the hard targets, and a feasible dual."""
