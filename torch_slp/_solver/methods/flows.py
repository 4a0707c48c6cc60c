"""Any graph under "l1": the exact solution, by maximum flows."""

from ..._backends.host.column import Solver
from ..._backends.host.levels import Levels
from ..._graph.arcs import arcs
from ..task import Task
from .on_host import OnHost


class Flows(OnHost):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.problem.edges.derived(arcs)  # once, before the channels' threads all want them

    def solver(self, channel: int) -> Solver:
        return Levels(self.columns.column(channel), self.known_dual(channel))

    def ends(self, solver: Solver, reached: bool) -> bool:
        """It does not stop half-way, where segments are still joined that the optimum parts."""
        assert isinstance(solver, Levels)
        return solver.finished or (reached and solver.settled)
