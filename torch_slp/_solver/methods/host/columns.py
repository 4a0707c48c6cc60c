"""A problem as the solvers on the host read it: in float64, with the channel first."""

from functools import cached_property

import numpy as np

from ...._problem.penalties import branch
from ...._problem.scaled import Scaled
from .certificate import certify
from .column import Column

_RIGID = 1e-15  # A soft target that can move by only this share of the span counts as hard.


class Columns:
    def __init__(self, scaled: Scaled) -> None:
        self.scaled = scaled
        # These solvers take one channel at a time, on which "l2" is "l1".
        self.smooth = branch(scaled.penalty.name, {"l1": False, "l2": False, "squared": True})
        weight = scaled.weight
        self.weight = np.ones(1)
        if weight is not None and len(weight):
            uniform = weight[0] == weight[-1] and weight.min() == weight.max()
            # Scaling can round a weight to 0, and duals are flows over weights.
            self.weight = np.maximum(weight[:1] if uniform else weight, 1e-307, dtype=float)
        self.targets, self.low, self.high = (
            np.ascontiguousarray(table.T, float)
            for table in (scaled.targets, scaled.low, scaled.high)
        )

    @cached_property
    def curvature(self) -> np.ndarray:
        """That of each node if it is observed: [N], or [1] if all are equal."""
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self.scaled.softness

    def column(self, channel: int) -> Column:
        low = self.low[channel]
        high = self.high[channel]
        unobserved = np.isnan(self.targets[channel])
        reach = 1.0 if self.smooth else (high - low).max()
        hard = self.scaled.softness * self.weight.max() <= _RIGID * reach
        curvature = np.where(unobserved, 0.0, np.where(hard, np.inf, self.curvature))
        targets, scaled = np.where(unobserved, 0.0, self.targets[channel]), self.scaled
        return Column(scaled.edges, self.weight, targets, curvature, scaled.component, low, high)

    def certify(self, channels: slice, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """The objectives of `x` [c, N], the bounds of `dual` [c, E], and the doubtful jumps."""
        scaled, sums = self.scaled, np.empty((len(x), 3))
        shared = (scaled.edges.ends, self.weight, scaled.softness, scaled.component)
        tables = (self.targets[channels], self.low[channels], self.high[channels])
        x, dual = np.ascontiguousarray(x, float), np.ascontiguousarray(dual, float)
        certify(*shared, *tables, x, dual, self.smooth, np.empty(x.shape[1]), sums)
        return sums.T
