"""The methods for a loss other than the squared one, whose certificate the loss supplies."""

from dataclasses import replace

import numpy as np

from ..._problem.answer import Answer, Check
from ..._problem.losses.certificate import certify_loss
from ..._runtime.messages import Argument, Overflow
from ..task import Task
from .method import Method

_LEAST_TOL = 1e-15
_TIGHTENING = (1e-3, 0.3)  # the least and the greatest factor on the tolerance in one round


class Recertified(Method):
    """Here `x`, the objective and the bound are in the problem's units."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.duals = np.empty(0)

    def certify(self, x: np.ndarray, dual: np.ndarray) -> None:
        self.duals = dual
        self.x, self.objective, self.bound = certify_loss(self.task.problem, self.scaled, x, dual)
        if not np.isfinite(self.objective).all():
            raise Overflow("the solve overflowed; rescale y, ", Argument("lam"), " or the weights")
        self.history.append(
            Check(self.iterations, float(self.objective.sum()), float(self.bound.sum()))
        )

    def record(self) -> None:
        """`certify` has done that."""

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x, self.duals


class Rewritten(Recertified):
    """Any method, on the loss's rewriting of the problem.

    The two gaps differ, so the tolerance of that method falls until ours is reached.
    """

    def __init__(self, task: Task, inner: Method) -> None:
        super().__init__(task)
        self.inner, self.iterations = inner, inner.iterations
        self.fresh = False  # whether the certificate is that of the inner method's point

    @property
    def interval(self) -> int:
        return self.inner.interval

    def advance(self, count: int) -> None:
        self.inner.advance(count)
        self.iterations, self.fresh = self.inner.iterations, False

    def check(self) -> None:
        self.inner.check()
        self.inner.record()

    def _refresh(self) -> None:
        if not self.fresh:
            problem, self.fresh = self.task.problem, True
            self.certify(*problem.loss.read_back(problem, self.inner.answer()))

    @property
    def progress(self) -> float:
        return self.inner.progress

    @property
    def done(self) -> bool:
        if not (self.inner.done or self.inner.stalled):
            return False
        self._refresh()
        return self.converged or not self.inner.converged or self.inner.tol <= _LEAST_TOL

    def successor(self) -> None:
        inner = self.inner
        if inner.done:
            factor = float(np.clip(0.5 * self.tol / self.gaps.max(), *_TIGHTENING))
            tol = max(factor * min(inner.tol, inner.progress), _LEAST_TOL)
            inner = inner.stricter(
                inner.task._replace(options=replace(inner.task.options, tol=tol))
            )
        self.inner = inner.successor() or inner
        self.stalled = self.inner.stalled or self.inner.done

    def answer(self) -> Answer:
        self._refresh()
        return super().answer()

    def learned_weights(self) -> np.ndarray | None:
        return self.inner.learned_weights()
