"""Choosing the method for a task, and starting or resuming it."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..._backends.engine import State
from ..._graph.arcs import MAX_EDGES
from ..._graph.rooted import is_forest
from ..._graph.strides import find_strides
from ..._memory import TooLargeError
from ..solution import Solution
from ..start import cold_start, warm_start
from ..task import Task
from .flows import Flows
from .forest import Forest
from .grid import Grid
from .linear import Linear
from .method import Method
from .on_host import OnHost
from .paper import Paper
from .primal_dual import PrimalDual
from .restarted import Restarted
from .sharpened import Sharpened

_SMALL = 4000  # edges; below this the exact solution takes milliseconds
_SPARSE = 0.1  # With soft targets on a lesser share of the nodes, iterations take long.


def begin(task: Task, init: Any) -> Method:
    """The method for `task`, at its starting point."""
    start, general = warm_start(task, init), _general(task)
    special = _special(task) if task.options.method == "auto" and task.options.tol else None
    if special is not None:
        with suppress(TooLargeError):  # The general method may still fit.
            method = special(task)
            if start:
                method.warm_up(start)
            return method
    if not start and general is not Paper:
        start = {"x": cold_start(task.problem)}
    dtype = task.problem.targets.dtype
    names = {
        "x": ("ahead", "anchor") + ("x",) * (general is not Paper),
        "dual": ("dual", "dual_anchor"),
    }
    state = {name: start[key].astype(dtype, copy=False) for key in start for name in names[key]}
    iteration = general(task, state, np.ones(task.channels.size, bool))
    if init is not None and isinstance(iteration, Restarted):
        iteration.warm_up(init._omega if isinstance(init, Solution) else None)
    return iteration


def _jumps_apart(task: Task) -> bool:
    """Whether the penalty is "l1", as "l2" is on one channel."""
    return task.options.penalty == "l1" or (task.options.penalty, task.channels.size) == ("l2", 1)


def _general(task: Task) -> type[PrimalDual]:
    if task.options.method == "paper":
        return Paper
    sharp = task.options.method == "auto" and task.options.tol and _jumps_apart(task)
    return Sharpened if sharp else Restarted


def _special(task: Task) -> type[OnHost] | None:
    problem, edges = task.problem, task.problem.edges
    if not task.options.fused or edges.count > MAX_EDGES:
        return None
    if problem.penalty == "squared":
        return Linear
    if not _jumps_apart(task):
        return None
    if is_forest(edges):
        return Forest
    softness, observed = problem.softness, task.channels.observed
    soft = observed.max() * np.count_nonzero(softness) / len(softness)
    if edges.count < _SMALL or soft < _SPARSE * edges.num_nodes:
        return Flows
    if edges.derived(find_strides):
        return Grid
    return Flows if edges.count * task.channels.size < 8 * _SMALL else None


def resume(task: Task, state: State, snapshot: State) -> PrimalDual:
    """The method that `Blocks.state` and `PrimalDual.snapshot` describe."""
    live, tol = snapshot["live"], task.options.tol
    general = _general(task)
    if (
        general is not Paper
    ):  # Under a stricter `tol`, retired channels restart from their best point.
        revived = ~live & ((snapshot["bound"] < (1 - tol) * snapshot["objective"]) | (tol == 0))
        state["anchor"] = np.where(revived, snapshot["x"], state["anchor"])
        state["dual_anchor"] = np.where(revived, state["best_dual"], state["dual_anchor"])
        snapshot |= {"live": live | revived, "age": np.where(revived, 0, snapshot["age"])}
    method = general(task, state, snapshot["live"])
    for name in method.SAVED:
        value = snapshot[name]
        setattr(method, name, value.copy() if value.ndim else value.item())
    method.record()
    return method
