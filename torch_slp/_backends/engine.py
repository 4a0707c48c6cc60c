"""What the solver asks of a backend.

In the units used here the problem is

    minimise  Σ_observed (xᵢ − tᵢ)² / (2sᵢ) + R(x)        s = lam / (2c), and s = 0 is a hard target

The restarted method applies one primal-dual step T with a primal weight ω for each channel,

    x⁺ = clamp(v + β(t − v))        v = x − γDᵀy,  γ = STEP/(ωd),  β = γ/(γ + s)
    y⁺ = dual_step(y + σD(2x⁺ − x))                σ = ω/(2w)

and then z ← z₀ + k/(k+1) · (2T(z) − z − z₀), where z₀ is the anchor and k its age. An iteration
takes the dual half of one step and the primal half of the next, which makes it one pass. Between
iterations `x` holds x⁺, `ahead` holds 2x⁺ − x and `dual` holds y; y⁺ is computed when needed. At
age 0 an iteration returns to the anchor.

Some minimiser lies in the box [lo, hi] of the targets, so with g = Dᵀy each feasible y proves

    optimum ≥ Σᵢ min over x in [lo, hi] of ((x − tᵢ)² / (2sᵢ) + gᵢ(x − lo)) − R*(y)

Subtracting lo changes nothing, as g sums to zero on each component, but it avoids cancellation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._graph.edges import Edges, degrees
from .peers import Peers

STEP = 0.998


@dataclass(frozen=True)
class Problem:
    """A problem on the host, in the working dtype unless noted."""

    edges: Edges
    weight: np.ndarray | None  # [E], in the dtype that the user gave; None for all ones
    targets: np.ndarray  # [N, C], NaN where unobserved
    softness: np.ndarray  # [N], or [1] if all are equal; float64
    component: np.ndarray  # [N]
    low: np.ndarray  # [components, C]
    high: np.ndarray
    span: float  # the greatest high − low, over all ranks and the channels of the whole task
    penalty: str
    device: torch.device
    peers: Peers

    def select(self, channels: np.ndarray) -> "Problem":
        """The problem of some channels, given in rising order."""
        if len(channels) == self.targets.shape[1]:
            return self
        tables = {name: getattr(self, name)[:, channels] for name in ("targets", "low", "high")}
        return replace(self, **tables)

    def degree(self) -> np.ndarray:
        return degrees(self.edges.pairs.numpy(), self.weight, self.edges.num_nodes)

    @cached_property
    def inverse_degree(self) -> np.ndarray:
        """1/d, or 0 if isolated, kept so small that no step overflows. A shorter step is safe."""
        degree, dtype = self.degree(), self.targets.dtype
        least = 1e7 * max(self.span, 1) / float(np.finfo(dtype).max)
        return ((degree > 0) / np.maximum(degree, least)).astype(dtype)

    def by_node(self, table: np.ndarray) -> np.ndarray:
        """A table of components as something that broadcasts over the nodes."""
        return table if len(table) == 1 else table.take(self.component, axis=0)

    def paper_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """γ and β of Algorithm 1 for observed nodes."""
        gamma = self.inverse_degree / 2
        soft = (gamma > 0) & (self.softness > 0)
        beta = np.divide(gamma, gamma + self.softness, out=np.ones(len(gamma)), where=soft)
        return gamma, beta.astype(gamma.dtype)


class Assessment(NamedTuple):
    """This rank's share of the sums at T(z), for each channel, in float64."""

    bound: np.ndarray
    primal_step: np.ndarray  # Σ d (x⁺ − x)²
    dual_step: np.ndarray  # Σ 2w (y⁺ − y)²
    coupling: np.ndarray  # ⟨y⁺ − y, D(x⁺ − x)⟩
    primal_drift: np.ndarray  # Σ d (x⁺ − x₀)²
    dual_drift: np.ndarray  # Σ 2w (y⁺ − y₀)²


# Arrays by name, [N, C] or [E, C], in the graph's order. A missing one is zero. Under Algorithm 1,
# `x` is the average, `anchor` the last iterate, and `dual_anchor` unused.
State = dict[str, np.ndarray]
NODE_ARRAYS = ("x", "ahead", "anchor")
EDGE_ARRAYS = ("dual", "dual_anchor", "best_dual")


class Engine(Protocol):
    """The iterates of some channels, held in a backend's own form."""

    def __init__(self, problem: Problem, state: State) -> None: ...

    @staticmethod
    def plan(channels: int, penalty: str) -> list[tuple[slice, int]]:
        """The blocks to cut `channels` into, each with its cost in channels."""

    def read(self, name: str) -> np.ndarray:
        """A copy of one array of the state. Rows of ghosts mean nothing."""

    def point(self) -> Tensor | None:
        """`x`, if the engine holds it as a tensor. Later iterations may change it."""

    def iterate(self, done: int, count: int) -> None:
        """Iterations of Algorithm 1."""

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        """Iterations of the restarted method."""

    def objective(self, x: Any, slopes: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """This rank's share for each channel at `x` or else at its own, and Σⱼ w sign(xⱼ − xᵢ)."""

    def assess(self, omega: np.ndarray) -> Assessment:
        """The sums at T(z). With ω = 0, y⁺ is y."""

    def keep(self, omega: np.ndarray, restart: np.ndarray, better: np.ndarray) -> None:
        """Make T(z) the anchor of the `restart` channels, and y⁺ the best dual of the `better`."""
