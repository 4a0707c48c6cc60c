"""Algorithm 1 of the paper, step for step."""

import numpy as np

from ...._backends.engine import FirstState, State
from ...._problem.answer import Start
from ...task import Task
from ..method import Method
from .method import PrimalDual, in_working_dtype


class Paper(PrimalDual):
    """Its point is the average so far, and its dual the last one."""

    @classmethod
    def begin(cls, task: Task, start: Start | None) -> Method:
        x, dual = (None, None) if start is None else in_working_dtype(task, start)
        first: FirstState = State(
            x=None, ahead=x, anchor=x, dual=dual, dual_anchor=dual, best_dual=None
        )
        return cls(task, first, np.ones(task.scaled.channels, bool))

    @property
    def gaps(self) -> np.ndarray:
        """The average only approaches a constant column, so that has the gap of the whole."""
        gaps = super().gaps
        return np.where(self.grouped(self.scaled.units.span) > 0, gaps, np.minimum(gaps, self.gap))

    def advance(self, count: int) -> None:
        for _, engine in self.blocks:
            engine.iterate(self.iterations, count)
        self.iterations += count

    def check(self) -> None:
        self._accept(*self._evaluate(), self.live)
        self.bound = np.maximum(self._assess(self.omega).bound, 0)
        for channels, engine in self.blocks:
            engine.keep(self.omega[channels], ~self.live[channels], self.live[channels])
