"""The problem, as the one value that all inner code passes on."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from .._graph.trusted import Prepared
from .answer import Answer, Start
from .peers import Peers
from .penalties import PENALTIES, Penalty
from .ranges import Ranges


class Nodes(NamedTuple):
    """One channel on the owned nodes, in float64."""

    targets: np.ndarray  # NaN where unobserved
    node_weight: np.ndarray  # [N], or [1] if all are equal; infinite for a hard target
    x: np.ndarray
    pull: np.ndarray  # lam · g
    component: np.ndarray
    low: np.ndarray  # the box, by component
    high: np.ndarray


class Loss:
    """The squared loss, which the methods solve. Each file of `losses/` derives another from it.

    The objective is Σ cᵢ · cost(tᵢ, xᵢ) + lam · R(link(x)). Another loss rewrites its problem into
    one with this loss, and supplies the terms that `losses/certificate` adds up.
    """

    name: ClassVar[str] = "squared"
    penalties: ClassVar[Collection[str]] = PENALTIES
    # The variance of the noise, as it enters `cost`, if the loss fixes it.
    dispersion: ClassVar[float | None] = None
    has_unit: ClassVar[bool] = True  # whether `lam` has that of the targets

    def __str__(self) -> str:
        """All that tells it from another loss."""
        return self.name

    def cost(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.square(x - targets)

    def link(self, x: np.ndarray) -> np.ndarray:
        return x

    def check(self, targets: np.ndarray, hard: np.ndarray) -> None:
        """Refuse targets [N, C] that it cannot have. `hard` broadcasts over them."""

    def rewrite(self, problem: "Problem") -> "Problem":
        """A problem with the squared loss, whose minimiser holds that of `problem`."""
        return replace(problem, loss=SQUARED_LOSS)

    def rewrite_start(self, problem: "Problem", start: Start) -> Start:
        return start

    def read_back(self, problem: "Problem", answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """x and the dual, from the answer to the rewritten problem."""
        return answer.x, answer.dual

    def box(self, problem: "Problem", ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest values [components, C] of some minimiser, in float64."""
        return ranges.low.astype(float), ranges.high.astype(float)

    def node_sums(self, nodes: Nodes) -> tuple[float, float]:
        """Σ cᵢ · cost(tᵢ, xᵢ), and Σ (Fᵢ(xᵢ) − min Fᵢ). For this loss, the methods add them up."""
        raise NotImplementedError


SQUARED_LOSS = Loss()


@dataclass(frozen=True)
class Problem:
    """Minimise the loss plus lam · R over the observed nodes, in the user's units.

    With `lam` = 0, those nodes keep their targets and R(x) is minimised. All of it is trusted, and
    never written to. With `peers`, the arrays cover the owned nodes, and `graph` also the ghosts.
    """

    graph: Prepared  # with no weight of 0
    targets: np.ndarray  # [N, C] in float32 or float64, the working dtype. NaN is unobserved.
    lam: float = 0.0
    penalty: Penalty = PENALTIES["l1"]
    loss: Loss = SQUARED_LOSS
    node_weight: np.ndarray | None = None  # c: [N] in float64, infinite for a hard target
    of_classes: bool = False  # whether the columns are the scores of classes, and so add up to 1
    half: torch.dtype | None = None  # a dtype of 16 bits, if x is to be rounded to one
    peers: Peers = field(default_factory=Peers)

    @property
    def dtype(self) -> torch.dtype:
        """That in which the user gets x."""
        return self.half or (torch.float64 if self.targets.itemsize == 8 else torch.float32)

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.targets)

    @property
    def weight_by_node(self) -> np.ndarray:
        """c as [N], or as [1] if all are equal. With `lam` = 0 it is infinite."""
        if self.node_weight is None or not self.lam:
            return np.array([1.0 if self.lam else np.inf])
        return self.node_weight

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """`x` in the working dtype, with the values that the user gets."""
        x = x.astype(self.targets.dtype, copy=False)
        return x if self.half is None else torch.from_numpy(x).to(self.half).float().numpy()
