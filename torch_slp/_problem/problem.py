"""The problem, as the one value that all inner code passes on."""

from dataclasses import dataclass, field

import numpy as np
import torch

from .._graph.trusted import Prepared
from .losses.loss import Loss
from .losses.squared import SQUARED_LOSS
from .peers import Peers
from .penalties import PENALTIES, Penalty


@dataclass(frozen=True)
class Problem:
    """Minimise Σ cᵢ · loss(tᵢ, xᵢ) + lam · R(x) over the observed nodes, in the user's units.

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
