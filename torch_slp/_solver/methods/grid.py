"""Images and volumes under "l1": vectorised iterations, from coarse to fine."""

from ..._backends.host.column import Solver
from ..._backends.host.pyramid import Pyramid
from .flows import Flows
from .method import Method
from .on_host import OnHost

_CLOSE = 0.02  # From a greater gap, the coarse levels are the better start.


class Grid(OnHost):
    PACE = 20

    def solver(self, channel: int) -> Solver:
        close = self.within(_CLOSE)[channel]
        start = (self.points[channel], self.duals[channel]) if close else None
        return Pyramid(self.columns.column(channel), start, self.tol)

    def ends(self, solver: Solver, reached: bool) -> bool:
        return reached

    def successor(self) -> Method | None:
        """Flows finish what the iterations have given up."""
        if self.solvers and all(solver.finished for solver in self.solvers.values()):
            self.solvers.clear()
            return Flows(self.task).take_over(self)
        return None
