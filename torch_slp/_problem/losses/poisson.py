"""The Poisson deviance for counts and rates, with the penalty on log x.

With respect to θ = log x, a node's gradient is 2c(x − t), as under the squared loss, and a jump in
θ has the sign of the jump in x. So both problems have the same minimiser and the same dual.
"""

from typing import ClassVar

import numpy as np

from ..._inputs.arguments import first_true
from ..._runtime.compile import clip, inlined, kernel, uint32, value_at
from ..._runtime.messages import Argument, ArgumentError
from ..operations import Operation
from ..problem import Loss, NodeTerms, Problem

# Within this distance of a ratio of 1, four Taylor terms give the deviance to rounding.
_SERIES_RADIUS = 1e-3


class Poisson(Loss):
    name = "poisson"
    needs = Operation.LEVEL_SETS
    dispersion = 1.0
    max_target: ClassVar[float] = np.inf

    def cost(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        x = np.maximum(x, 1e-300)
        return 2 * (targets * np.log(np.where(targets > 0, targets, x) / x) - targets + x)

    def link(self, x: np.ndarray) -> np.ndarray:
        return np.log(x)

    def check(self, targets: np.ndarray, hard: np.ndarray) -> None:
        loss = Argument("loss", self.name)
        smallest, largest = (
            end.reduce(targets, axis=None, initial=0) for end in (np.fmin, np.fmax)
        )
        if smallest < 0 or largest > self.max_target:
            expected = (
                "counts or rates >= 0" if self.max_target == np.inf else "proportions from 0 to 1"
            )
            where = first_true((targets < 0) | (targets > self.max_target))
            received = f", got {targets[where]:g} at node {where[0]}"
            raise ArgumentError(f"expected {expected} under ", loss, received)
        if hard.any() and (fixed := hard & ((targets == 0) | (targets == self.max_target))).any():
            raise ArgumentError(
                f"expected no hard target of {targets[first_true(fixed)]:g} under ",
                loss,
                f", as a jump from it has infinite cost, got one at node {first_true(fixed)[0]}",
                remedies=[["use ", Argument("lam", "auto"), " or > 0, with finite weights"]],
            )

    def box(
        self, problem: Problem, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().box(problem, low, high)
        if problem.comm.max(((low == 0) & (high > 0)).any()):
            low = np.where(low == 0, np.minimum(lower_limit(problem, problem.targets), high), low)
        return low, high

    def node_sums(self, nodes: NodeTerms) -> tuple[float, float]:
        return add_deviances(nodes, self.max_target == 1)


def lower_limit(problem: Problem, targets: np.ndarray) -> np.ndarray:
    """Return a lower limit on each channel of a minimiser, in components with a positive target.

    The lowest segment has a hard target, or else the value (Σct + lam · b / 2) / Σc, where b is the
    weight of its border.
    """
    c, weight = problem.effective_node_weight[:, None], problem.graph.host_weight()
    min_flow = problem.lam / 2 * (1.0 if weight is None else float(weight.min(initial=np.inf)))
    counts = np.min(targets, axis=0, where=targets > 0, initial=np.inf).astype(float)
    min_node_weight = float(np.min(c, where=c > 0, initial=np.inf))
    counts = -problem.comm.max(-counts)
    min_node_weight, min_flow = (-problem.comm.max([-min_node_weight, -min_flow])).tolist()
    total = problem.comm.sum(len(targets) if len(c) < len(targets) else c.sum(where=c < np.inf))
    return np.minimum(
        counts, np.minimum(min_node_weight * counts, min_flow) / max(float(total), 1e-300)
    )


@inlined
def _deviance_difference(mean: float, x: float, best: float) -> float:
    """Return the deviance of `mean` at `x` minus its deviance at `best`, without cancellation."""
    if mean == 0:
        return 2 * (x - best)
    change = (x - best) / best
    if abs(change) > _SERIES_RADIUS:
        return 2 * (x - best - mean * np.log(x / best))
    curve = change * change * (1 / 2 - change * (1 / 3 - change * (1 / 4 - change / 5)))
    return 2 * ((best - mean) * change + mean * curve)


@inlined
def _total_difference(mean: float, x: float, best: float, binomial: bool) -> float:
    """Under the binomial loss, add the deviance of the failures to that of the successes."""
    return _deviance_difference(mean, x, best) + (
        _deviance_difference(1 - mean, 1 - x, 1 - best) if binomial else 0.0
    )


@kernel
def add_deviances(nodes: NodeTerms, binomial: bool) -> tuple[float, float]:
    fit = gap = 0.0
    for i in range(len(nodes.x)):
        t, x = nodes.targets[i], nodes.x[i]
        c, part = value_at(nodes.node_weight, i), uint32(nodes.component[i])
        low, high = nodes.low[part], nodes.high[part]
        if t != t and low < high:
            best = low if nodes.divergence[i] > 0 else high
            odds = (1 - best) / (1 - x) if binomial else 1.0
            gap += nodes.divergence[i] * np.log(x / best * odds) if nodes.divergence[i] else 0.0
        elif t == t and c < np.inf:
            mean = t - nodes.divergence[i] / (2 * c)
            fit += c * _total_difference(t, x, t, binomial)
            gap += (
                c * _total_difference(mean, x, clip(mean, low, high), binomial)
                if low < high
                else 0.0
            )
    return fit, gap
