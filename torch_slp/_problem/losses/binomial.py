"""Shares of trials: the binomial deviance, with the penalty on logit x.

It is the Poisson deviance of the successes plus that of the failures, and has the same slope.
"""

import numpy as np

from ..problem import Problem
from ..ranges import Ranges
from .poisson import Poisson, least_value


class Binomial(Poisson):
    name = "binomial"
    greatest = 1.0

    def cost(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        return super().cost(targets, x) + super().cost(1 - targets, 1 - x)

    def link(self, x: np.ndarray) -> np.ndarray:
        return np.log(x / (1 - x))

    def box(self, problem: Problem, ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().box(problem, ranges)
        if problem.peers.max(((high == 1) & (low < 1)).any()):
            margin = np.maximum(least_value(problem, 1 - problem.targets), np.finfo(float).eps)
            high = np.where(high == 1, np.maximum(1 - margin, low), high)
        return low, high
