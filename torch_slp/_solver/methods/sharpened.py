"""The restarted method under "l1", ending on a point that is constant on its segments.

Its iterations are the cheapest there are, and few suffice while the segments are small. Where
they promise to be many, the exact flows take over.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..._backends.host.segments import sharpen
from ..._graph.arcs import MAX_EDGES
from ..._memory import TooLargeError
from ..._threads import each
from ..columns import Columns
from .flows import Flows
from .method import Method, relative_gaps
from .restarted import Restarted

_FLOW_COST = 500  # about what the exact solution takes, in iterations
_TRIAL = 40
_PROMISING = 3  # Sharp segments are tried within this factor of the tolerance.


class Sharpened(Restarted):
    @cached_property
    def columns(self) -> Columns:
        return Columns(self.problem)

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
            x = self.task.units.feasible(self.problem, x[:, None], np.array([c]))
            objective = self.columns.certify(slice(c, c + 1), x.T, dual[None])[0]
            if relative_gaps(objective, self.bound[c : c + 1])[0] <= self.tol:
                self.x[:, c], self.objective[c], finished[c] = x[:, 0], objective[0], True

        each(attempt, np.flatnonzero(hopeful))
        return finished

    def successor(self) -> Method | None:
        gap = float(relative_gaps(self.objective, self.bound)[self.live].max())
        if self.task.options.fused:  # The gap falls about geometrically, from 1.
            forecast = math.log(self.tol) / math.log(np.clip(gap, 1e-300, 0.999)) * self.iterations
            slow = self.iterations >= _TRIAL and max(forecast, self.iterations) > _FLOW_COST
        else:  # The user has chosen where to iterate, so only what that cannot do is left.
            slow = self.iterations >= _FLOW_COST and gap < self.tol / 100
        if (slow or self.stalled) and self.problem.edges.count <= MAX_EDGES:
            with suppress(TooLargeError):
                return Flows(self.task).take_over(self)
        return None
