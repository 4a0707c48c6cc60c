"""The result of a solve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._graph.connected import segments
from .._inputs.arguments import as_numpy
from .._runtime.stored import Record, public
from .graph import Graph, as_prepared


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Record):
    """A point, and the proof of how close to optimal it is.

    The true optimum lies between :attr:`lower_bound` and :attr:`objective`, however early the
    solve stopped. Arrays are tensors, also where the input was NumPy.

    Attributes:
        x: The signal in the shape of ``y``, or one column of scores for each class in sorted order.
        labels: The class with the highest score, −1 where unreachable. ``None`` for a signal.
        dual: The dual point behind :attr:`lower_bound`, a row for each of ``graph.edge_index``.
        graph: The prepared graph, which later calls can reuse.
        objective: The value of the problem at :attr:`x`.
        lower_bound: A value that no feasible signal can undercut.
        gap: ``(objective - lower_bound) / objective``, and 0 where both are 0.
        num_iters: The number of iterations.
        converged: Whether ``gap <= tol``, and the same holds for each independent column of a
            signal.
        reachable: For each node, whether it has a path to an observed node (in every column).
        lam: The strength of the smoothing that was used.
        class_names: If ``y`` held text or categories, the name of each number in :attr:`labels`.
    """

    x: Tensor
    labels: Tensor | None
    dual: Tensor
    graph: Graph
    objective: float
    lower_bound: float
    gap: float
    num_iters: int
    converged: bool
    reachable: Tensor
    lam: float = 0.0
    class_names: np.ndarray | None = None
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
