"""Images and volumes under "l1": vectorised iterations, from coarse to fine."""

from ...._graph.strides import find_strides
from ...task import Task
from ..flows.method import Flows, iterations_lose
from ..host.column import Solver
from ..host.method import OnHost
from ..method import Method
from .solver import GridSolver

_INTERVAL = 2000
_SPARSE = 0.06  # With soft targets on a lesser share of the pixels, flows are faster.
_CLOSE = 0.02  # From a greater gap, the coarse levels are the better start.


class Grid(OnHost):
    PENALTIES = ("l1",)

    @classmethod
    def suits(cls, task: Task) -> bool:
        edges = task.scaled.edges
        return not iterations_lose(task.scaled, _SPARSE) and edges.derived(find_strides) is not None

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
