"""The optimum and its gradients on NumPy arrays, in float64 and with the channel first."""

import itertools
import weakref
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from .._arguments import warn
from .._backends.host import adjoint, conjugate
from .._graph.edges import Edges
from .._graph.prepared import Prepared
from .._graph.rooted import is_forest
from .._solver.labels import Labels
from .._solver.options import Options
from .._solver.solution import Solution
from .._solver.solve import solve_quietly

_NEAR = 0.1  # of the targets' spread. After a greater change, a cold start is as fast.


class LastSolve:
    """What a layer with `cached=True` keeps. Operators take only its number."""

    _alive: ClassVar["weakref.WeakValueDictionary[int, LastSolve]"] = weakref.WeakValueDictionary()
    _numbers = itertools.count(1)

    def __init__(self) -> None:
        self.number = next(self._numbers)
        self.kept: tuple[np.ndarray, Solution] | None = None
        self._alive[self.number] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return LastSolve, ()

    @classmethod
    def find(cls, number: int) -> "LastSolve | None":
        return cls._alive.get(number)

    def start_for(self, targets: np.ndarray) -> Solution | None:
        if (kept := self.kept) is None or kept[0].shape != targets.shape:
            return None
        return kept[1] if (targets - kept[0]).std() <= _NEAR * targets.std() else None


class System:
    """Minimise Σ fᵢ(xᵢ − tᵢ)² + R(x). The fidelity f is 0 where unobserved, infinite where hard."""

    def __init__(
        self,
        edges: Edges,
        weight: torch.Tensor | None,
        fidelity: np.ndarray,
        penalty: str,
        tol: float,
    ) -> None:
        self.graph, self.fidelity = Prepared(edges, edges.pairs, weight), fidelity
        self.edges, self.penalty, self.tol = edges, penalty, tol

    @cached_property
    def weight(self) -> np.ndarray:
        return _weights(self.graph)

    def optimum(self, targets: np.ndarray, last: LastSolve | None) -> np.ndarray:
        """Nodes with no path to a target get 0, as in the unrolled layer."""
        if not targets.size:
            return np.zeros(targets.shape)
        fidelity, graph, values = self.fidelity, self.graph.without_zeros(), targets.T
        seen = fidelity > 0
        if not seen.any():
            raise ValueError("expected at least one observed node, got none")
        if not np.isfinite(values.sum()):  # A compiled model has not checked this.
            raise ValueError("expected finite x on observed nodes, got NaN or infinity")
        even = fidelity.max() == fidelity[seen].min()
        labels = Labels.of_signal(values, np.tile(seen, (len(targets), 1)).T)
        labels = labels._replace(node_weight=None if even else fidelity)
        options = Options(1 / fidelity.max() if even else 1.0, self.penalty, tol=self.tol)
        if last is not None and is_forest(graph.edges):  # Its direct solution needs no start.
            last = None
        solution = solve_quietly(labels, graph, options, last and last.start_for(targets))
        if last is not None:
            last.kept = targets.copy(), solution
        if not solution.converged:
            warn(
                f"SLPLayer did not converge: the gap is {solution.gap:.3g} after "
                f"{solution.num_iters:,} iterations, above tol={self.tol:g}. Raise tol."
            )
        x, reachable = solution.x.numpy().T, solution.reachable.numpy()
        x = np.ascontiguousarray(x) if last is None else x.copy()
        if not reachable.all():
            x[:, ~reachable] = 0
        return x

    def segments(self, x: np.ndarray) -> np.ndarray:
        numbers = np.empty(x.shape, np.uint32)
        adjoint.number_segments(self.edges.ends, self.weight, x, numbers)
        return numbers.astype(np.int64)

    def invert(self, right: np.ndarray) -> np.ndarray:
        graph = self.graph.without_zeros()
        tol = max(self.tol, 1e-13)
        result, reached = conjugate.invert(graph.edges, _weights(graph), self.fidelity, right, tol)
        if not reached:
            warn(f"the backward pass of SLPLayer did not converge to tol={self.tol:g}. Raise tol.")
        return result

    def gradients(
        self, targets: np.ndarray, x: np.ndarray, seed: np.ndarray, weights: bool, fidelities: bool
    ) -> tuple[np.ndarray, ...]:
        """Those of the targets and, if asked for, of the weights and fidelities (else empty)."""
        fidelity, ends, squared = self.fidelity, self.edges.ends, self.penalty == "squared"
        if squared:
            u, hard = self.invert(seed), fidelity == np.inf
            by_target = np.where(hard, seed, np.where(hard, 0, fidelity) * u).astype(seed.dtype)
            if hard.any():
                adjoint.add_hard_gradients(ends, self.weight, fidelity, u, by_target)
        else:
            u, by_target = adjoint.segment_adjoint(
                self.edges, self.weight, fidelity, x, seed, weights or fidelities
            )
        others = np.zeros(self.edges.count * weights), np.zeros(len(fidelity) * fidelities)
        if weights or fidelities:
            adjoint.add_coefficient_gradients(ends, targets, x, u, squared, *others)
        return by_target, *others


def _weights(graph: Prepared) -> np.ndarray:
    weight = graph.host_weight()
    return np.ones(1) if weight is None or not len(weight) else np.ascontiguousarray(weight, float)
