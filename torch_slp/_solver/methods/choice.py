"""Choosing the method for a task, from what each one declares."""

from collections.abc import Iterator

from ..._problem.answer import Start
from ..._runtime.memory import TooLargeError
from ..task import Task
from .flows.method import Flows
from .forest.method import Forest
from .grid.method import Grid
from .linear.method import Linear
from .method import Method
from .primal_dual.paper import Paper
from .primal_dual.restarted import Restarted
from .primal_dual.sharpened import Sharpened

# For each value of `method`, the candidates in the order in which they are asked.
METHODS: dict[str, tuple[type[Method], ...]] = {
    "auto": (Linear, Forest, Grid, Flows, Sharpened, Restarted),
    "restarted": (Restarted,),
    "paper": (Paper,),
}


def candidates(task: Task) -> Iterator[type[Method]]:
    """The methods that can serve `task` and would do so well, the fastest first."""
    return (kind for kind in METHODS[task.options.method] if kind.serves(task) and kind.suits(task))


def begin(task: Task, start: Start | None) -> Method:
    """The method for `task`, at its starting point."""
    start = None if start is None else task.warm_start(start)
    refusal: Exception | None = None
    for kind in candidates(task):
        try:
            return kind.begin(task, start)
        except TooLargeError as error:  # A slower method may still fit.
            refusal = error
    raise refusal or NotImplementedError(
        f"expected a method for the loss {task.problem.loss.name!r} and the penalty "
        f"{task.problem.penalty.name!r}, got none under method={task.options.method!r}"
    )
