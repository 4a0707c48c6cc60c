"""What the solver asks of a backend.

`_problem/scaled.py` states the problem and its bound.

The restarted method applies one primal-dual step T with a primal weight ω for each channel,

    x⁺ = clamp(v + β(t − v))        v = x − γDᵀy,  γ = STEP/(ωd),  β = γ/(γ + s)
    y⁺ = dual_step(y + σD(2x⁺ − x))                σ = ω/(2w)

and then z ← z₀ + k/(k+1) · (2T(z) − z − z₀), where z₀ is the anchor and k its age. An iteration
takes the dual half of one step and the primal half of the next, which makes it one pass. Between
iterations `x` holds x⁺, `ahead` holds 2x⁺ − x and `dual` holds y; y⁺ is computed when needed. At
age 0 an iteration returns to the anchor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from .._problem.penalties import Penalty
from .._problem.scaled import Scaled

STEP = 0.998  # The iteration converges for any share below 1 of the longest step.

Field = Literal["x", "ahead", "anchor", "dual", "dual_anchor", "best_dual"]
NODE_FIELDS: tuple[Field, ...] = ("x", "ahead", "anchor")
EDGE_FIELDS: tuple[Field, ...] = ("dual", "dual_anchor", "best_dual")
_Array = TypeVar("_Array")
_Other = TypeVar("_Other")


class Assessment(NamedTuple):
    """This rank's share of the sums at T(z), for each channel, in float64."""

    bound: np.ndarray
    primal_step: np.ndarray  # Σ d (x⁺ − x)²
    dual_step: np.ndarray  # Σ 2w (y⁺ − y)²
    coupling: np.ndarray  # ⟨y⁺ − y, D(x⁺ − x)⟩
    primal_drift: np.ndarray  # Σ d (x⁺ − x₀)²
    dual_drift: np.ndarray  # Σ 2w (y⁺ − y₀)²


@dataclass
class State(Generic[_Array]):
    """The iterates. Under Algorithm 1, `x` is the average and `anchor` the last iterate."""

    x: _Array  # these three [N, C]
    ahead: _Array
    anchor: _Array
    dual: _Array  # these three [E, C]
    dual_anchor: _Array
    best_dual: _Array

    @staticmethod
    def build(make: Callable[[Field], _Other]) -> "State[_Other]":
        return State(*map(make, (*NODE_FIELDS, *EDGE_FIELDS)))


FirstState = State[np.ndarray | None]  # in the graph's order, where None stands for zeros


class Engine(Protocol):
    """The iterates of some channels, held in a backend's own form."""

    def __init__(self, scaled: Scaled, first: FirstState) -> None: ...

    @staticmethod
    def plan(channels: int, penalty: Penalty) -> list[tuple[slice, int]]:
        """The blocks to cut `channels` into, each with its cost in channels."""

    def read(self, name: Field) -> np.ndarray:
        """A copy of one array of the state. Rows of ghosts mean nothing."""

    def point(self) -> np.ndarray | Tensor:
        """`x`, where the engine holds it. Later iterations may change a tensor."""

    def iterate(self, done: int, count: int) -> None:
        """Iterations of Algorithm 1."""

    def reflect(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        """Iterations of the restarted method."""

    def objective(self, x: Any, slopes: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """This rank's share by channel at `x` or else at `point()`, and Σⱼ w sign(xⱼ − xᵢ)."""

    def assess(self, omega: np.ndarray) -> Assessment:
        """The sums at T(z). With ω = 0, y⁺ is y."""

    def keep(self, omega: np.ndarray, restart: np.ndarray, better: np.ndarray) -> None:
        """Make T(z) the anchor of the `restart` channels, and y⁺ the best dual of the `better`."""
