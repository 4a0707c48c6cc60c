"""The graph and the labels, as every stage of `classify` reads them."""

import numpy as np
import torch

from .._backends.choice import resolve
from .._backends.iteration import Iteration
from .._backends.unrolling import unroll
from .._graph.connected import components
from .._graph.edges import degrees
from .._problem.problem import Problem
from .._runtime.devices import has_float64

_SINGLE_RANGE = 1e-12  # Degrees that lie further apart than this need float64.
_DENSE_SHARE, _DENSE_LEAST = 0.1, 15  # of the nodes, and their number


class Setting:
    def __init__(self, problem: Problem, backend: str, device: torch.device) -> None:
        self.problem, graph = problem, problem.graph
        self.backend, self.device = backend, device
        self.size, self.num_classes = problem.targets.shape
        self.given = ~np.isnan(problem.targets[:, 0])
        self.nodes = np.flatnonzero(self.given)  # the labelled ones, and then their columns
        self.columns = problem.targets[self.nodes].argmax(axis=1)
        self.counts = np.bincount(self.columns)
        self.strength = np.ones(len(self.nodes))
        if problem.node_weight is not None:
            self.strength = np.clip(problem.node_weight[self.nodes], 1e-9, 1e9)

        self.pairs, self.weight = graph.edges.pairs.numpy(), graph.host_weight()
        if self.weight is not None and len(self.weight):
            self.weight = np.maximum(self.weight / self.weight.max(), 1e-280, dtype=float)
        degree = degrees(self.pairs, self.weight, self.size)
        self.degree = np.where(degree > 0, degree, degree.mean() or 1)
        self.dtype = np.float32 if self.degree.min() > _SINGLE_RANGE else np.float64

        if self.dtype is np.float64 and not has_float64(device):
            self.device = torch.device("cpu")
        self.pairs_on_device = graph.to(self.device).pairs

        self.dense = self._is_dense()
        self.component, count = graph.edges.derived(components)
        present = np.zeros((count, self.num_classes), bool)
        present[self.component[self.nodes], self.columns] = True
        self.reachable = np.asarray(present.any(axis=1))[self.component]
        # A node can take only a class that has a label in its component.
        self.allowed = (present | ~present.any(axis=1, keepdims=True))[self.component]
        self.allowed[self.nodes] = False
        self.allowed[self.nodes, self.columns] = True

    def _is_dense(self) -> bool:
        """Whether most pairs are joined and one step spreads over many, as in a wide kernel."""
        if self.weight is None or 4 * len(self.weight) < self.size**2:
            return False
        squares = degrees(self.pairs, np.square(self.weight), self.size)
        neighbours = np.median(np.square(self.degree) / np.maximum(squares, 1e-300))
        return bool(neighbours > max(_DENSE_SHARE * self.size, _DENSE_LEAST))

    def smooth(self, targets: np.ndarray, beta: np.ndarray, iteration: Iteration) -> np.ndarray:
        """The iteration of `SLPLayer(normalize=True)`, where β is 1 / (1 + lam)."""
        weight, x, gamma, pull = (
            None
            if values is None
            else torch.from_numpy(values.astype(self.dtype, copy=False)).to(self.device)
            for values in (self.weight, targets, 0.5 / self.degree, beta)
        )
        assert x is not None and gamma is not None and pull is not None
        backend = resolve(self.backend, self.device, x.dtype, x.size(1), iteration.penalty)
        return (
            unroll(self.pairs_on_device, weight, x, gamma, pull, iteration, backend).cpu().numpy()
        )

    def cuts_and_volumes(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each class, the weight of the edges that leave it, and of all its nodes' edges."""
        ends = columns.take(self.pairs)
        cut = np.flatnonzero(ends[0] != ends[1])
        weight = np.ones(len(cut)) if self.weight is None else self.weight[cut]
        cuts = np.bincount(ends[:, cut].ravel(), np.tile(weight, 2), self.num_classes)
        return cuts, np.bincount(columns, self.degree * self.reachable, self.num_classes)


def normalised(values: np.ndarray) -> np.ndarray:
    """Rows that sum to 1."""
    return values / np.einsum("ik->i", values)[:, None]
