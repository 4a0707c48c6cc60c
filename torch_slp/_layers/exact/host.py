"""The optimum and its gradients on NumPy arrays, in float64 and with the channel first."""

import itertools
import weakref
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from ..._graph.connected import number_segments
from ..._graph.edges import Edges
from ..._graph.rooted import is_forest
from ..._graph.trusted import Prepared
from ..._problem.answer import Answer, Start
from ..._problem.penalties import PENALTIES, branch
from ..._problem.problem import Problem
from ..._runtime.messages import warn
from ..._solver.methods.linear.solver import invert
from ..._solver.minimise import minimise
from ..._solver.options import Options
from . import adjoint

_NEAR = 0.1  # of the targets' spread. After a greater change, a cold start is as fast.


class _Solved(NamedTuple):
    edges: Edges
    targets: np.ndarray
    answer: Answer


class LastSolve:
    """What a layer with `cached=True` keeps. Operators take only its number."""

    _alive: ClassVar["weakref.WeakValueDictionary[int, LastSolve]"] = weakref.WeakValueDictionary()
    _numbers = itertools.count(1)

    def __init__(self) -> None:
        self.number = next(self._numbers)
        self.kept: _Solved | None = None
        self._alive[self.number] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return LastSolve, ()

    @classmethod
    def find(cls, number: int) -> "LastSolve | None":
        return cls._alive.get(number)

    def start_for(self, edges: Edges, targets: np.ndarray) -> Start | None:
        if (kept := self.kept) is None or kept.targets.shape != targets.shape:
            return None
        if (targets - kept.targets).std() > _NEAR * targets.std():
            return None
        start = kept.answer.as_start()
        return start if edges.same_as(kept.edges) else start._replace(dual=None)


class System:
    """Minimise Σ fᵢ(xᵢ − tᵢ)² + R(x). The firmness f is 0 where unobserved, infinite where hard."""

    def __init__(
        self,
        edges: Edges,
        weight: torch.Tensor | None,
        firmness: np.ndarray,
        penalty: str,
        tol: float,
    ) -> None:
        self.graph, self.firmness = Prepared(edges, edges.pairs, weight), firmness
        self.edges = edges
        self.penalty = penalty
        self.tol = tol

    @cached_property
    def weight(self) -> np.ndarray:
        return _weights(self.graph)

    def is_sound(self, values: np.ndarray) -> bool:
        """Unchecked input, or a network's overflow, has no optimum. Its results are all NaN."""
        with np.errstate(invalid="ignore", over="ignore"):
            finite = np.isfinite(values.sum(dtype=float) + self.weight.sum())
        return bool(finite and self.weight.min() >= 0 and self.firmness.min(initial=0) >= 0)

    def optimum(self, targets: np.ndarray, last: LastSolve | None) -> np.ndarray:
        """Nodes with no path to a target get 0, as in the unrolled layer."""
        if not targets.size:
            return np.zeros(targets.shape)
        firmness = self.firmness
        graph = self.graph.without_zeros()
        values = targets.T
        seen = firmness > 0
        if not self.is_sound(targets):
            return np.full(targets.shape, np.nan)
        if not seen.any():
            return np.zeros(targets.shape)
        even = firmness.max() == firmness[seen].min()
        problem = Problem(
            graph,
            values if seen.all() else np.where(seen, targets, np.nan).T,
            lam=float(1 / firmness.max()) if even else 1.0,
            penalty=PENALTIES[self.penalty],
            node_weight=None if even else firmness,
        )
        if last is not None and is_forest(graph.edges):  # Its direct solution needs no start.
            last = None
        start = None if last is None else last.start_for(graph.edges, targets)
        answer = minimise(problem, Options(tol=self.tol), start)
        if last is not None:
            last.kept = _Solved(graph.edges, targets.copy(), answer)
        if not answer.converged:
            warn(
                f"SLPLayer did not converge: the gap is {answer.gap:.3g} after "
                f"{answer.num_iters:,} iterations, above tol={self.tol:g}. Raise tol."
            )
        x, reachable = answer.x.T, answer.reachable
        x = np.ascontiguousarray(x) if last is None else x.copy()
        if not reachable.all():
            x[:, ~reachable] = 0
        return x

    def segments(self, x: np.ndarray) -> np.ndarray:
        numbers = np.empty(x.shape, np.uint32)
        number_segments(self.edges.ends, self.weight, x, numbers)
        return numbers.astype(np.int64)

    def invert(self, right: np.ndarray) -> np.ndarray:
        if not self.is_sound(right):
            return np.full(right.shape, np.nan)
        graph = self.graph.without_zeros()
        tol = max(self.tol, 1e-13)
        result, reached = invert(graph.edges, _weights(graph), self.firmness, right, tol)
        if not reached:
            warn(f"the backward pass of SLPLayer did not converge to tol={self.tol:g}. Raise tol.")
        return result

    def gradients(
        self, targets: np.ndarray, x: np.ndarray, seed: np.ndarray, weights: bool, firmnesses: bool
    ) -> tuple[np.ndarray, ...]:
        """Those of the targets and, if asked for, of the weights and firmnesses (else empty)."""
        firmness = self.firmness
        ends = self.edges.ends
        squared = branch(self.penalty, {"l1": False, "squared": True})
        if squared:
            u, hard = self.invert(seed), firmness == np.inf
            by_target = np.where(hard, seed, np.where(hard, 0, firmness) * u).astype(seed.dtype)
            if hard.any():
                adjoint.add_hard_gradients(ends, self.weight, firmness, u, by_target)
        else:
            u, by_target = adjoint.segment_adjoint(
                self.edges, self.weight, firmness, x, seed, weights or firmnesses
            )
        others = np.zeros(self.edges.count * weights), np.zeros(len(firmness) * firmnesses)
        if weights or firmnesses:
            adjoint.add_coefficient_gradients(ends, targets, x, u, squared, *others)
        if x.size and np.isnan(x.flat[0]):
            by_target[:] = np.nan
        return by_target, *others


def _weights(graph: Prepared) -> np.ndarray:
    weight = graph.host_weight()
    return np.ones(1) if weight is None or not len(weight) else np.ascontiguousarray(weight, float)
