"""Images and volumes under "l1": vectorised iterations, from coarse to fine."""

from ...._graph.strides import find_strides
from ...task import Task
from ..flows.method import Flows, iterations_lose
from ..host.column import Solver
from ..host.method import OnHost
from ..method import Method
from .solver import GridSolver

_CLOSE = 0.02  # From a greater gap, the coarse levels are the better start.


class Grid(OnHost):
    PENALTIES = ("l1",)
    PACE = 20

    @classmethod
    def suits(cls, task: Task) -> bool:
        return (
            not iterations_lose(task.scaled) and task.scaled.edges.derived(find_strides) is not None
        )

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
