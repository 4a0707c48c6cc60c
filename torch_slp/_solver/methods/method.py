"""What the loop asks of a method, and what all of them track."""

from typing import ClassVar

import numpy as np

from ..._problem.answer import Answer, Check, Start
from ..task import Task


class Method:
    """The best point and bound so far. Those are by channel, in the units of `Scaled`."""

    # What it supports. "l1" includes "l2" on one channel, which is the same.
    PENALTIES: ClassVar[tuple[str, ...]]
    LOSSES: ClassVar[tuple[str, ...]] = ("squared",)

    x: np.ndarray  # [N, C]
    stalled = False  # whether rounding keeps the gap from falling

    def __init__(self, task: Task) -> None:
        self.task, self.options = task, task.options
        self.scaled = task.scaled
        self.peers = task.scaled.peers
        self.tol, size = task.options.tol, task.scaled.channels
        self.live = np.ones(size, bool)  # the channels that still take part
        self.objective, self.bound = np.full(size, np.inf), np.zeros(size)
        self.iterations = 0
        self.history: list[Check] = []

    @classmethod
    def serves(cls, task: Task) -> bool:
        """Whether it can solve `task` at all."""
        penalty = task.scaled.penalty.name
        if penalty == "l2" and task.scaled.channels == 1:
            penalty = "l1"
        return penalty in cls.PENALTIES and task.problem.loss.name in cls.LOSSES

    @classmethod
    def suits(cls, task: Task) -> bool:
        """Whether it is faster on `task` than the methods that `choice` would ask after it."""
        return True

    @classmethod
    def begin(cls, task: Task, start: Start | None) -> "Method":
        """The method at its first state. `start` is in its units."""
        raise NotImplementedError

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
        """The dual behind the bound, [E, C]."""
        raise NotImplementedError

    def successor(self) -> "Method | None":
        """The method to go on with, if another would now be faster."""
        return None

    def stricter(self, task: Task) -> "Method":
        """The method to go on with for `task`, which is this one's with a lesser tolerance."""
        raise NotImplementedError

    def learned_weights(self) -> np.ndarray | None:
        """What a warm start of the restarted method can reuse."""
        return None

    def grouped(self, values: np.ndarray) -> np.ndarray:
        """Values by channel, added up over those that reach `tol` together."""
        apart = not self.task.problem.of_classes and self.scaled.penalty.separable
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
    def progress(self) -> float:
        """The gap to show while it runs."""
        return float(self.gaps.max())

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
        unit = self.scaled.units.objective
        objective, bound = (unit * float(v.sum()) for v in (self.objective, self.bound))
        self.history.append(Check(self.iterations, objective, min(bound, objective)))

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """x on the owned nodes and the dual, in the problem's units."""
        return self.task.restored(self.x), self.task.unmirrored(self.dual(), total=0)

    def answer(self) -> Answer:
        """The best point and bound so far. Later iterations may change its arrays."""
        stranded, (x, dual) = self.scaled.by_node(self.scaled.ranges.stranded), self.point()
        stranded = stranded[self.peers.owned] if len(self.scaled.low) > 1 else stranded
        return Answer(
            x=x,
            dual=dual,
            stranded=np.broadcast_to(stranded, (len(stranded), x.shape[1])),
            history=self.history.copy(),
            gap=self.gap,
            gaps=self.gaps,
            converged=self.converged,
            stalled=self.stalled or self.done,
            primal_weights=self.learned_weights(),
        )


def relative_gaps(objective: np.ndarray, bound: np.ndarray) -> np.ndarray:
    ratio = np.divide(bound, objective, out=np.ones(len(bound)), where=objective > 0)
    return np.maximum(1 - ratio, 0)
