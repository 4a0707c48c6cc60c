"""The penalty "squared" as the linear system (a + 2L)x = at, by conjugate gradients.

The diagonal is the first preconditioner, and `cholesky.py` takes over where that is too slow.
The dual is y = 2(xᵢ − xⱼ). Its bound suffers from the residual in the first order, so that must
fall below the rounding of x. The iteration therefore finds a *correction* to a fixed point, and
the dual adds up the differences of both.
"""

import math
from collections.abc import Callable

import numpy as np

from ...._graph.arcs import Arcs, arcs, on_arcs
from ...._graph.connected import components
from ...._graph.edges import Edges
from ...._runtime.compile import inlined, kernel
from ...._runtime.threads import each, stop_if_cancelled
from ..host.column import Column, Point
from .cholesky import Factor, factorise, substitute

_ARCS_PER_CALL = 2**24
_TRIAL = 8  # iterations between looks at the diagonal's progress
_FACTOR_COST = 100  # about what factorising and its iterations take, in plain iterations
_SMALL = 20_000  # With fewer edges, the factor is not worth avoiding.
_MAX_STEPS = 300  # towards one correction
_NO_FACTOR = Factor(*(np.empty(0, t) for t in (np.uint32, float, np.int64, np.uint32, float)))
_CORRECTION, _RESIDUAL, _DIRECTION, _SCRATCH, _INVERSE, _SOFTNESS, _REACH = range(7)
_PRODUCT, _OBJECTIVE, _SLACK = range(3)


def arc_weights(edges_arcs: Arcs, weight: np.ndarray) -> np.ndarray:
    """The entries of 2L."""
    if len(weight) == 1:
        return np.full(len(edges_arcs.head), 2 * weight[0])
    entries = np.empty(len(edges_arcs.head))
    on_arcs(edges_arcs, 2 * weight, 1.0, entries)
    return entries


class LinearSolver:
    """`shared(key, make)` keeps one factor for all columns that have the same matrix."""

    def __init__(
        self,
        column: Column,
        entries: np.ndarray,
        x: np.ndarray,
        tol: float,
        shared: Callable[[bytes, Callable[[], Factor]], Factor],
    ) -> None:
        self.column = column
        self.entries = entries
        self.x = x
        self.tol, self.shared = tol, shared
        self.arcs, self.factor = column.edges.derived(arcs), _NO_FACTOR
        self.vectors, self.sums = np.empty((7, len(x))), np.empty(3)
        self.vectors[_REACH] = (column.high - column.low)[column.component]
        self.diagonal = np.where(self.vectors[_REACH] > 0, column.curvature, np.inf)
        self.finished = False
        self.due = False
        self.gap = math.inf
        if column.edges.count < max(_SMALL, 1.1 * len(x)):  # Near a forest it is nearly exact.
            self._factorise()
        self.vectors[_CORRECTION] = 0
        self._restart()

    def _factorise(self) -> None:
        def make() -> Factor:
            return factorise(self.arcs, self.entries, self.diagonal)

        self.factor = self.shared(self.diagonal.tobytes(), make)

    def _restart(self) -> None:
        self.x = self.x + self.vectors[_CORRECTION]
        _begin(self.arcs, self.entries, self.diagonal, self.column.targets, self.x, *self._state())
        self.steps = 0
        self.first = self.sums.copy()
        self.due = False
        self.last_slack = self.sums[_SLACK]

    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        return self.vectors, self.sums

    def run(self, limit: int, objective: float, bound: float) -> int:
        if self.due:  # The check has failed, so rounding has caught up with the recurrences.
            if self.factor is _NO_FACTOR:
                self._factorise()
            elif objective - bound > self.gap / 2:
                self.finished = True
                return 1
            self.gap = objective - bound
            self._restart()
        done = 0
        while done < limit and not self.due:
            stop_if_cancelled()
            plain = self.factor is _NO_FACTOR
            count = min(limit - done, _ARCS_PER_CALL // (len(self.entries) + len(self.x)) + 1)
            count = min(count, _TRIAL - self.steps % _TRIAL) if plain else count
            # The objective comes from subtractions, so it is trusted only over eight orders.
            goal = (max(self.tol, 1e-14) / 2, 1e-8 * self.first[_OBJECTIVE])
            matrix = (self.arcs, self.entries, self.diagonal, self.factor)
            taken, self.due = _iterate(*matrix, *self._state(), count, *goal)
            done, self.steps = done + taken, self.steps + taken
            self.due |= self.steps >= _MAX_STEPS
            if plain and not self.due and self.steps % _TRIAL == 0 and self._is_slow(*goal):
                self._factorise()
                self._restart()
        return done

    def _is_slow(self, tol: float, floor: float) -> bool:
        needed = self.sums[_SLACK] / (tol * max(self.sums[_OBJECTIVE], floor))
        rate = math.log(self.last_slack / self.sums[_SLACK]) / _TRIAL
        self.last_slack = self.sums[_SLACK]
        return math.log(needed) > _FACTOR_COST * rate

    def point(self) -> Point:
        correction, dual = self.vectors[_CORRECTION], np.empty(self.column.edges.count)
        _differences(self.column.edges.ends, self.x, correction, dual)
        return self.x + correction, dual


def invert(
    edges: Edges, weight: np.ndarray, fidelity: np.ndarray, right: np.ndarray, tol: float
) -> tuple[np.ndarray, bool]:
    """(F + L)⁻¹ of each row of `right`, and whether the residuals fell to the share `tol`.

    The result is 0 on hard targets, and in components without a target.
    """
    graph, (component, count) = edges.derived(arcs), edges.derived(components)
    entries, zeros = arc_weights(graph, weight), np.zeros(edges.num_nodes)
    anchored = np.bincount(component, fidelity > 0, count)[component] > 0
    diagonal = np.where(anchored, 2 * fidelity, np.inf)
    factor = factorise(graph, entries, diagonal)
    result = np.empty(right.shape)
    reached = []
    steps = min(_ARCS_PER_CALL // (len(entries) + len(zeros) + 1) + 1, _MAX_STEPS)

    def run(c: int) -> None:
        vectors, sums = np.ones((7, len(zeros))), np.empty(3)
        _begin(graph, entries, diagonal, zeros, zeros, vectors, sums)
        vectors[_RESIDUAL] = np.where(diagonal < np.inf, 2.0 * right[c], 0)
        vectors[_SOFTNESS] = 1e300  # The slack is then the sum of the residuals' sizes.
        size = float(abs(vectors[_RESIDUAL]).sum())
        done = False
        taken = 0
        while not done and taken < _MAX_STEPS:
            stop_if_cancelled()
            done = _iterate(graph, entries, diagonal, factor, vectors, sums, steps, tol, size)[1]
            taken += steps
        result[c] = vectors[_CORRECTION]
        reached.append(done)

    each(run, range(len(right)))
    return result, all(reached)


@kernel
def _differences(ends: np.ndarray, x: np.ndarray, correction: np.ndarray, dual: np.ndarray) -> None:
    for e in range(len(dual)):
        i, j = ends[0, e], ends[1, e]
        dual[e] = 2 * ((x[i] - x[j]) + (correction[i] - correction[j]))


@inlined
def _slack(vectors: np.ndarray, i: int) -> float:
    """At most what a node's residual takes from the bound."""
    residual = abs(vectors[_RESIDUAL, i])
    return min(residual * vectors[_REACH, i], residual * residual * vectors[_SOFTNESS, i])


@kernel
def _begin(
    graph: Arcs,
    entries: np.ndarray,
    diagonal: np.ndarray,
    targets: np.ndarray,
    x: np.ndarray,
    vectors: np.ndarray,
    sums: np.ndarray,
) -> None:
    objective = slack = 0.0
    for i in range(len(x)):
        residual = degree = 0.0
        for a in range(graph.first[i], graph.first[i + 1]):
            difference = x[graph.head[a]] - x[i]
            residual, degree = residual + entries[a] * difference, degree + entries[a]
            objective += entries[a] * difference * difference / 4
        free, curvature = diagonal[i] < np.inf, diagonal[i]
        if free:
            residual += curvature * (targets[i] - x[i])
            objective += curvature * (targets[i] - x[i]) * (targets[i] - x[i]) / 2
        vectors[_CORRECTION, i] = vectors[_DIRECTION, i] = 0
        vectors[_RESIDUAL, i] = residual if free else 0.0
        vectors[_INVERSE, i] = 1 / max(curvature + degree, 1e-300)
        vectors[_SOFTNESS, i] = 1 / max(2 * curvature, 1e-300)
        slack += _slack(vectors, i)
    sums[_PRODUCT] = np.inf
    sums[_OBJECTIVE] = objective
    sums[_SLACK] = slack


@kernel
def _iterate(
    graph: Arcs,
    entries: np.ndarray,
    diagonal: np.ndarray,
    factor: Factor,
    vectors: np.ndarray,
    sums: np.ndarray,
    count: int,
    tol: float,
    floor: float,
) -> tuple[int, bool]:
    """Returns the steps taken, and whether the gap seems to have reached `tol`."""
    residual = vectors[_RESIDUAL]
    p = vectors[_DIRECTION]
    z = vectors[_SCRATCH]
    for step in range(1, count + 1):
        for i in range(len(z)):
            z[i] = residual[i] if len(factor.order) else residual[i] * vectors[_INVERSE, i]
        substitute(factor, z)
        product = energy = slack = 0.0
        for i in range(len(z)):
            product += residual[i] * z[i]
        if not product > 0:
            return step, True
        kept = product / sums[_PRODUCT]
        for i in range(len(z)):
            p[i] = z[i] + kept * p[i]
        for i in range(len(z)):  # Differences first: the weights may span many orders.
            total = 0.0
            if diagonal[i] < np.inf:
                total = diagonal[i] * p[i]
                for a in range(graph.first[i], graph.first[i + 1]):
                    total += entries[a] * (p[i] - p[graph.head[a]])
            z[i] = total
            energy += p[i] * total
        if not energy > 0:
            return step, True
        length = product / energy
        for i in range(len(z)):
            vectors[_CORRECTION, i] += length * p[i]
            residual[i] -= length * z[i]
            slack += _slack(vectors, i)
        sums[_PRODUCT], sums[_SLACK] = product, slack
        sums[_OBJECTIVE] -= length * product / 2
        if slack <= tol * max(sums[_OBJECTIVE], floor):
            return step, True
    return count, False
