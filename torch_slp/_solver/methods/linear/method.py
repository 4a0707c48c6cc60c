"""The penalty "squared", as a linear system."""

import threading
from collections.abc import Callable

import numpy as np

from ...._graph.arcs import arcs
from ...task import Task
from ..host.column import Solver
from ..host.method import OnHost
from .cholesky import Factor
from .solver import LinearSolver, arc_weights


class Linear(OnHost):
    PENALTIES = ("squared",)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.entries = arc_weights(self.scaled.edges.derived(arcs), self.columns.weight)
        self._last: tuple[bytes, Factor] | None = None
        self._lock = threading.Lock()

    def solver(self, channel: int) -> Solver:
        column = self.columns.column(channel)
        if self.objective[channel] < np.inf:
            x = self.points[channel]
        else:
            x = np.where(column.curvature > 0, column.targets, column.low[column.component])
        return LinearSolver(column, self.entries, x, self.tol, self._shared)

    def _shared(self, matrix: bytes, make: Callable[[], Factor]) -> Factor:
        """Columns that are observed at the same nodes have the same factor."""
        with self._lock:
            if self._last is None or self._last[0] != matrix:
                self._last = matrix, make()
            return self._last[1]
