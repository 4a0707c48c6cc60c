"""Images and volumes under "l1": vectorised iterations, from coarse to fine."""

import numpy as np

from ...._graph.strides import find_strides
from ...task import Task
from ..flows.method import Flows, iterations_lose
from ..host.column import Solver
from ..host.method import OnHost
from ..method import Method
from .solver import GridSolver

_INTERVAL = 2000
# With soft targets on a lesser share of the pixels, flows are faster.
_SPARSE, _SPARSE_IF_SCATTERED = 0.06, 0.003
_CLOSE = 0.02  # From a greater gap, the coarse levels are the better start.


class Grid(OnHost):
    PENALTIES = ("l1",)

    @classmethod
    def suits(cls, task: Task) -> bool:
        scaled = task.scaled
        if iterations_lose(scaled, _SPARSE_IF_SCATTERED):
            return False
        if iterations_lose(scaled, _SPARSE) and not _has_scattered_values(task):
            return False
        return scaled.edges.derived(find_strides) is not None

    @property
    def interval(self) -> int:
        """Whatever the size, since the solvers time their own checks."""
        return _INTERVAL

    def solver(self, channel: int) -> Solver:
        close = self.within(_CLOSE)[channel]
        start = (self.points[channel], self.duals[channel]) if close else None
        return GridSolver(self.columns.column(channel), start, self.tol)

    def ends(self, solver: Solver, reached: bool) -> bool:
        return reached

    def successor(self) -> Method | None:
        """Flows finish what the iterations have given up."""
        if self.solvers and all(solver.finished for solver in self.solvers.values()):
            self.solvers.clear()
            return Flows(self.task).take_over(self)
        return None


def _has_scattered_values(task: Task) -> bool:
    """Those need a cut for each level, while classes and painted strokes need few."""
    observed = ~np.isnan(task.scaled.targets[:, 0])
    adjacent = np.count_nonzero(observed[1:] & observed[:-1])
    return not task.problem.of_classes and bool(4 * adjacent < np.count_nonzero(observed))
