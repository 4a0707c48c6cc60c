"""What the loop asks of a method, and what all of them track."""

import numpy as np

from ..._penalties import PENALTIES
from ..task import Task


class Method:
    """The best point and bound so far. Those are by channel, in the units of the `Problem`."""

    x: np.ndarray  # [N, C]
    stalled = False  # whether rounding keeps the gap from falling

    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.peers = task, task.problem, task.problem.peers
        self.tol, size = task.options.tol, task.channels.size
        self.live = np.ones(size, bool)  # the channels that still take part
        self.objective, self.bound = np.full(size, np.inf), np.zeros(size)
        self.iterations = 0
        self.history: list[tuple[int, float, float]] = []

    @property
    def interval(self) -> int:
        """The iterations to take before the next check."""
        raise NotImplementedError

    def advance(self, count: int) -> None:
        """Take `count` iterations, or fewer if no more are needed."""
        raise NotImplementedError

    def check(self) -> None:
        """Bring the best point and bound up to date."""

    def dual(self) -> np.ndarray:
        """A copy of the dual behind the bound, [E, C]."""
        raise NotImplementedError

    def successor(self) -> "Method | None":
        """The method to go on with, if another would now be faster."""
        return None

    def learned_weights(self) -> np.ndarray | None:
        """What a warm start of the restarted method can reuse."""
        return None

    def grouped(self, values: np.ndarray) -> np.ndarray:
        """Values by channel, added up over those that reach `tol` together."""
        apart = self.task.channels.classes is None and PENALTIES[self.problem.penalty].separable
        return values if apart else values.sum(keepdims=True)

    @property
    def gap(self) -> float:
        return float(
            relative_gaps(self.objective.sum(keepdims=True), self.bound.sum(keepdims=True))[0]
        )

    @property
    def gaps(self) -> np.ndarray:
        """The gap of each group."""
        return relative_gaps(self.grouped(self.objective), self.grouped(self.bound))

    @property
    def converged(self) -> bool:
        return bool(max(self.gaps.max(), self.gap) <= self.tol)

    @property
    def done(self) -> bool:
        return self.tol > 0 and (self.converged or not self.live.any())

    def within(self, tol: float) -> np.ndarray:
        """Which channels have a gap of at most `tol`."""
        return relative_gaps(self.objective, self.bound) <= tol

    def record(self) -> None:
        """Add the objective and the bound to the history, in the user's units."""
        unit = self.task.units.objective
        objective, bound = (unit * float(v.sum()) for v in (self.objective, self.bound))
        self.history.append((self.iterations, objective, min(bound, objective)))


def relative_gaps(objective: np.ndarray, bound: np.ndarray) -> np.ndarray:
    ratio = np.divide(bound, objective, out=np.ones(len(bound)), where=objective > 0)
    return np.maximum(1 - ratio, 0)
