"""A problem as the solvers on the host read it: in float64, with the channel first."""

from functools import cached_property

import numpy as np

from .._backends.engine import Problem
from .._backends.host.certificate import certify
from .._backends.host.column import Column

_RIGID = 1e-15  # A soft target that can move by only this share of the span counts as hard.


class Columns:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        weight = problem.weight
        self.weight = np.ones(1)
        if weight is not None and len(weight):
            uniform = weight[0] == weight[-1] and weight.min() == weight.max()
            # Scaling can round a weight to 0, and duals are flows over weights.
            self.weight = np.maximum(weight[:1] if uniform else weight, 1e-307, dtype=float)
        self.targets, self.low, self.high = (
            np.ascontiguousarray(table.T, float)
            for table in (problem.targets, problem.low, problem.high)
        )

    @cached_property
    def curvature(self) -> np.ndarray:
        """That of each node if it is observed: [N], or [1] if all are equal."""
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self.problem.softness

    def column(self, channel: int) -> Column:
        low, high, missing = self.low[channel], self.high[channel], np.isnan(self.targets[channel])
        reach = 1.0 if self.problem.penalty == "squared" else (high - low).max()
        hard = self.problem.softness * self.weight.max() <= _RIGID * reach
        curvature = np.where(missing, 0.0, np.where(hard, np.inf, self.curvature))
        targets, problem = np.where(missing, 0.0, self.targets[channel]), self.problem
        return Column(problem.edges, self.weight, targets, curvature, problem.component, low, high)

    def certify(self, channels: slice, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """The objectives of `x` [c, N], the bounds of `dual` [c, E], and the doubtful jumps."""
        problem, sums = self.problem, np.empty((len(x), 3))
        shared = (problem.edges.ends, self.weight, problem.softness, problem.component)
        tables = (self.targets[channels], self.low[channels], self.high[channels])
        x, dual = np.ascontiguousarray(x, float), np.ascontiguousarray(dual, float)
        certify(*shared, *tables, x, dual, problem.penalty == "squared", np.empty(x.shape[1]), sums)
        return sums.T
