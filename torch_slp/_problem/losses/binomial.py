"""The binomial deviance for proportions, with the penalty on logit x.

It is the Poisson deviance of the successes plus that of the failures, and has the same gradient
with respect to its link.
"""

import numpy as np

from ..problem import Problem
from .poisson import Poisson, lower_limit


class Binomial(Poisson):
    name = "binomial"
    max_target = 1.0

    def cost(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        return super().cost(targets, x) + super().cost(1 - targets, 1 - x)

    def link(self, x: np.ndarray) -> np.ndarray:
        return np.log(x / (1 - x))

    def box(
        self, problem: Problem, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().box(problem, low, high)
        if problem.comm.max(((high == 1) & (low < 1)).any()):
            margin = np.maximum(lower_limit(problem, 1 - problem.targets), np.finfo(float).eps)
            high = np.where(high == 1, np.maximum(1 - margin, low), high)
        return low, high
