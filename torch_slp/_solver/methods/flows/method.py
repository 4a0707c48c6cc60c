"""Any graph under "l1": the exact solution, by maximum flows."""

import numpy as np

from ...._graph.arcs import arcs
from ...._problem.scaled import Scaled
from ...task import Task
from ..host.column import Solver
from ..host.method import OnHost
from .solver import FlowSolver

_SMALL = 4000  # edges; below this the exact solution takes milliseconds
_SPARSE = 0.1  # With soft targets on a lesser share of the nodes, iterations take long.
_SMALL_FACTOR = 8  # Up to so many times `_SMALL`, flows beat the general method, but not a grid's.


def iterations_lose(scaled: Scaled, sparse: float = _SPARSE) -> bool:
    """Whether flows are faster than any kind of iteration."""
    soft = scaled.ranges.observed.max() * np.count_nonzero(scaled.softness) / len(scaled.softness)
    return scaled.edges.count < _SMALL or soft < sparse * scaled.edges.num_nodes


class Flows(OnHost):
    PENALTIES = ("l1",)

    @classmethod
    def suits(cls, task: Task) -> bool:
        scaled = task.scaled
        return (
            iterations_lose(scaled) or scaled.edges.count * scaled.channels < _SMALL_FACTOR * _SMALL
        )

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.scaled.edges.derived(arcs)  # once, before the channels' threads all want them

    def solver(self, channel: int) -> Solver:
        return FlowSolver(self.columns.column(channel), self.known_dual(channel))

    def ends(self, solver: Solver, reached: bool) -> bool:
        """It does not stop half-way, where segments are still joined that the optimum parts."""
        assert isinstance(solver, FlowSolver)
        return solver.finished or (reached and solver.settled)
