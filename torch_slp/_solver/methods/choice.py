"""Choosing the method for a task, from what each one declares."""

from collections.abc import Callable, Iterator

from ..._problem.answer import Start
from ..._problem.problem import SQUARED_LOSS
from ..._runtime.memory import TooLargeError
from ..task import Task
from .flows.method import Flows
from .forest.joint import JointChain
from .forest.method import Forest
from .forest.quantile import QuantileChain
from .grid.method import Grid
from .linear.method import Linear
from .method import Method
from .primal_dual.contracted import Contracted
from .primal_dual.paper import Paper
from .primal_dual.restarted import Restarted
from .primal_dual.sharpened import Sharpened
from .recertified import Rewritten

# For each value of `method`, the candidates in the order in which they are asked.
METHODS: dict[str, tuple[type[Method], ...]] = {
    "auto": (
        Linear,
        Forest,
        QuantileChain,
        JointChain,
        Grid,
        Flows,
        Sharpened,
        Contracted,
        Restarted,
    ),
    "restarted": (Restarted,),
    "paper": (Paper,),
}


def candidates(task: Task) -> Iterator[type[Method]]:
    """The methods that can serve `task` and would do so well, the fastest first."""
    return (kind for kind in METHODS[task.options.method] if kind.serves(task) and kind.suits(task))


def begin(
    task: Task, start: Start | None, resume: Callable[[Task], Method | None] | None = None
) -> Method:
    """The method for `task`: where `resume` finds it, or else at its starting point."""
    problem, kinds = task.problem, candidates(task)
    if problem.loss is not SQUARED_LOSS and not any(candidates(task)):
        start = None if start is None else problem.loss.rewrite_start(problem, start)
        return Rewritten(task, begin(task.rewritten(), start, resume))
    if resume is not None and (method := resume(task)) is not None:
        return method
    start = None if start is None else task.warm_start(start)
    refusal: Exception | None = None
    for kind in kinds:
        try:
            return kind.begin(task, start)
        except TooLargeError as error:  # A slower method may still fit.
            refusal = error
    raise refusal or NotImplementedError(
        f"expected a method for the penalty {problem.penalty.name!r}, got none under "
        f"method={task.options.method!r}"
    )
