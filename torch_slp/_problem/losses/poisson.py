"""Counts and rates: the Poisson deviance, with the penalty on log x.

In θ = log x a node's slope is 2c(x − t), as under the squared loss, and a jump in θ has the sign of
the jump in x. So both problems have the same minimiser and the same dual.
"""

from typing import ClassVar

import numpy as np

from ..._inputs.arguments import first
from ..._runtime.compile import at, clip, inlined, kernel, uint32
from ..._runtime.messages import Argument, BadArgument
from ..problem import Loss, Nodes, Problem
from ..ranges import Ranges

_NEAR = 1e-3  # For a ratio this close to 1, four terms of a series are exact.


class Poisson(Loss):
    name = "poisson"
    penalties = ("l1",)
    dispersion = 1.0
    greatest: ClassVar[float] = np.inf  # target

    def cost(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        x = np.maximum(x, 1e-300)
        return 2 * (targets * np.log(np.where(targets > 0, targets, x) / x) - targets + x)

    def link(self, x: np.ndarray) -> np.ndarray:
        return np.log(x)

    def check(self, targets: np.ndarray, hard: np.ndarray) -> None:
        loss = Argument("loss", self.name)
        least, most = (end.reduce(targets, axis=None, initial=0) for end in (np.fmin, np.fmax))
        if least < 0 or most > self.greatest:
            expected = "counts or rates >= 0" if self.greatest == np.inf else "shares from 0 to 1"
            where = first((targets < 0) | (targets > self.greatest))
            came = f", got {targets[where]:g} at node {where[0]}"
            raise BadArgument(f"expected {expected} under ", loss, came)
        if hard.any() and (fixed := hard & ((targets == 0) | (targets == self.greatest))).any():
            raise BadArgument(
                f"expected no hard target of {targets[first(fixed)]:g} under ",
                loss,
                f", as a jump from it costs infinitely much, got one at node {first(fixed)[0]}",
                remedies=[["use ", Argument("lam", "auto"), " or > 0, with finite weights"]],
            )

    def box(self, problem: Problem, ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().box(problem, ranges)
        if problem.peers.max(((low == 0) & (high > 0)).any()):
            low = np.where(low == 0, np.minimum(least_value(problem, problem.targets), high), low)
        return low, high

    def node_sums(self, nodes: Nodes) -> tuple[float, float]:
        return add_deviances(nodes, self.greatest == 1)


def least_value(problem: Problem, targets: np.ndarray) -> np.ndarray:
    """For each channel, a value below which no minimiser falls where any target is positive.

    Its lowest segment has a hard target, or else is worth (Σct + lam · border / 2) / Σc.
    """
    c, weight = problem.weight_by_node[:, None], problem.graph.host_weight()
    lightest = problem.lam / 2 * (1.0 if weight is None else float(weight.min(initial=np.inf)))
    counts = np.min(targets, axis=0, where=targets > 0, initial=np.inf).astype(float)
    least_c = float(np.min(c, where=c > 0, initial=np.inf))
    counts = -problem.peers.max(-counts)
    least_c, lightest = (-problem.peers.max([-least_c, -lightest])).tolist()
    total = problem.peers.sum(len(targets) if len(c) < len(targets) else c.sum(where=c < np.inf))
    return np.minimum(counts, np.minimum(least_c * counts, lightest) / max(float(total), 1e-300))


@inlined
def _excess(mean: float, x: float, best: float) -> float:
    """The deviance of `mean` at `x`, less that at `best`."""
    if mean == 0:
        return 2 * (x - best)
    change = (x - best) / best
    if abs(change) > _NEAR:
        return 2 * (x - best - mean * np.log(x / best))
    curve = change * change * (1 / 2 - change * (1 / 3 - change * (1 / 4 - change / 5)))
    return 2 * ((best - mean) * change + mean * curve)


@inlined
def _both(mean: float, x: float, best: float, shares: bool) -> float:
    """A share's deviance is that of the successes plus that of the failures."""
    return _excess(mean, x, best) + (_excess(1 - mean, 1 - x, 1 - best) if shares else 0.0)


@kernel
def add_deviances(nodes: Nodes, shares: bool) -> tuple[float, float]:
    fit = slack = 0.0
    for i in range(len(nodes.x)):
        t, x = nodes.targets[i], nodes.x[i]
        c, part = at(nodes.node_weight, i), uint32(nodes.component[i])
        low, high = nodes.low[part], nodes.high[part]
        if t != t and low < high:
            best = low if nodes.pull[i] > 0 else high
            odds = (1 - best) / (1 - x) if shares else 1.0
            slack += nodes.pull[i] * np.log(x / best * odds) if nodes.pull[i] else 0.0
        elif t == t and c < np.inf:
            mean = t - nodes.pull[i] / (2 * c)
            fit += c * _both(t, x, t, shares)
            slack += c * _both(mean, x, clip(mean, low, high), shares) if low < high else 0.0
    return fit, slack
