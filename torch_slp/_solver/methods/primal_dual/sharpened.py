"""The restarted method under "l1", ending on a point that is constant on its segments.

Its iterations are the cheapest there are, and few suffice while the segments are small. Where
they promise to be many, the exact flows take over.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...._graph.arcs import MAX_EDGES
from ...._runtime.memory import TooLargeError
from ...._runtime.threads import each
from ...task import Task
from ..flows.method import Flows
from ..host.columns import Columns
from ..host.segments import sharpen
from ..method import Method, relative_gaps
from .restarted import Restarted

_FLOW_COST = 150  # iterations to come, from which on the exact solution is the faster
_FLOW_EDGES, _FLOW_GROWTH = 200_000, 0.4  # Beyond so many edges, that rises as this power.
_TRIAL = 40  # iterations, or two checks, before a forecast means anything
_PROMISING = 3  # Sharp segments are tried within this factor of the tolerance.


class Sharpened(Restarted):
    PENALTIES = ("l1",)

    @classmethod
    def serves(cls, task: Task) -> bool:
        return super().serves(task) and task.options.tol > 0

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.scaled)

    @property
    def done(self) -> bool:
        return not self.live.any()

    def _finished(self) -> np.ndarray:
        finished, hopeful = ~self.live, self.live & self.within(_PROMISING * self.tol)
        if not hopeful.any():
            return finished
        duals = self.dual()

        def attempt(c: int) -> None:
            x, dual = self.x[:, c].astype(float), duals[:, c].astype(float)
            x = sharpen(self.columns.column(c), x, dual)
            x = self.scaled.feasible(x[:, None], np.array([c]))
            objective = self.columns.certify(slice(c, c + 1), x.T, dual[None])[0]
            if relative_gaps(objective, self.bound[c : c + 1])[0] <= self.tol:
                self.x[:, c] = x[:, 0]
                self.objective[c] = objective[0]
                finished[c] = True

        each(attempt, np.flatnonzero(hopeful))
        return finished

    def successor(self) -> Method | None:
        if not self.history:
            return None
        gap = float(relative_gaps(self.objective, self.bound)[self.live].max())
        if self.task.options.fused:
            slow = self.iterations >= _TRIAL and self._forecast(gap) > self._cost_of_flows()
        else:  # The user has chosen where to iterate, so only what that cannot do is left.
            slow = gap < self.tol / 100
        if (slow or self.stalled) and self.scaled.edges.count <= MAX_EDGES:
            with suppress(TooLargeError):
                return Flows(self.task).take_over(self)
        return None

    def _forecast(self, gap: float) -> float:
        """The iterations still needed, if the gap goes on falling as in the last half of them."""
        then, now = self.history[(len(self.history) - 1) // 2], self.history[-1]
        fall = (then.objective - then.lower_bound) / max(now.objective - now.lower_bound, 1e-300)
        rate = math.log(max(fall, 1.001)) / max(self.iterations - then.iteration, 1)
        # The second term is for a gap that is small enough while no sharp point is.
        return max(math.log(max(gap / self.tol, 1)) / rate, self.iterations / 4)

    def _cost_of_flows(self) -> float:
        """In iterations. Flows grow faster than the graph, and have no vectors of channels."""
        channels = min(int(self.live.sum()), 4)
        size = max(self.scaled.edges.count / _FLOW_EDGES, 1)
        return _FLOW_COST * (channels * size) ** _FLOW_GROWTH
