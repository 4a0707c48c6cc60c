"""The result of a solve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._arguments import as_numpy
from .._graph.edges import segments
from .._graph.graph import Graph, as_prepared


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A point, and the proof of how close to optimal it is.

    The true optimum lies between :attr:`lower_bound` and :attr:`objective`, however early the
    solve stopped. Arrays are tensors, also where the input was NumPy.
    """

    x: Tensor
    """The signal in the shape of ``y``, or one column of scores for each class in sorted order."""
    labels: Tensor | None
    """The class with the highest score, −1 where unreachable. ``None`` for a signal."""
    dual: Tensor
    """The dual point behind :attr:`lower_bound`, a row for each of ``graph.edge_index``."""
    graph: Graph
    """The prepared graph, which later calls can reuse."""
    objective: float
    """The value of the problem at :attr:`x`."""
    lower_bound: float
    """A value that no feasible signal can undercut."""
    gap: float
    """``(objective - lower_bound) / objective``, and 0 where both are 0."""
    num_iters: int
    """The number of iterations."""
    converged: bool
    """Whether ``gap <= tol``, and the same holds for each independent column of a signal."""
    reachable: Tensor
    """For each node, whether it has a path to an observed node (in every column)."""
    lam: float = 0.0
    """The strength of the smoothing that was used."""
    class_names: np.ndarray | None = None
    """If ``y`` held text or categories, the name of each number in :attr:`labels`."""
    _omega: np.ndarray | None  # the primal weights, for warm starts
    _given: np.ndarray  # which nodes were observed, for pictures
    _history: list[tuple[int, float, float]]  # iteration, objective and bound at each check

    @cached_property
    def segments(self) -> Tensor:
        """The connected regions on which :attr:`x` is constant in all channels.

        Each node has the number of its region, from 0 in the order of their first nodes.
        """
        edges, x = as_prepared(self.graph).edges, as_numpy(self.x, "x")
        shape = self.reachable.shape
        x = x.reshape(shape.numel(), -1)
        if len(x) != edges.num_nodes:
            raise ValueError(
                f"expected x on all {edges.num_nodes} nodes for segments, got one rank's {len(x)}"
            )
        numbers = segments(edges, x)[0].astype(np.int64)
        return torch.from_numpy(numbers.reshape(shape)).to(self.x.device)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "not converged"
        return (
            f"Solution({status} after {self.num_iters} iterations, objective={self.objective:.7g}, "
            f"lower_bound={self.lower_bound:.7g}, gap={self.gap:.2g}, x={list(self.x.shape)})"
        )
