"""Where a solve starts: at the targets, or at the user's `init`."""

from typing import Any

import numpy as np

from .._arguments import as_numpy, describe
from .._backends.engine import Problem, State
from .._graph.graph import as_prepared
from .solution import Solution
from .task import Task


def cold_start(problem: Problem) -> np.ndarray:
    """The targets, and the middle of their range elsewhere."""
    low, high = problem.by_node(problem.low), problem.by_node(problem.high)
    return np.where(np.isnan(problem.targets), low + (high - low) / 2, problem.targets)


def warm_start(task: Task, init: Any) -> State:
    """The first `x`, and the first `dual` unless it is zero. Empty without `init`."""
    if init is None:
        return {}
    problem, shift = task.problem, task.units.shift
    with problem.peers.agreement():
        x, dual = _read(task, init)
    if task.options.method == "paper":
        settled = problem.by_node(task.ranges.stranded)
        x = np.where(settled, 0, x)
    else:
        low, high = problem.by_node(problem.low), problem.by_node(problem.high)
        settled, hard = low == high, ~np.isnan(problem.targets) & (problem.softness == 0)[:, None]
        x = np.clip(x if shift is None else x - problem.by_node(shift), low, high)
        x = np.where(hard, problem.targets, x)
    if dual is None:
        return {"x": x}
    if settled.any():
        dual = np.where(np.broadcast_to(settled, x.shape)[problem.edges.ends[0]], 0, dual)
    return {"x": x, "dual": dual}


def _read(task: Task, init: Any) -> tuple[np.ndarray, np.ndarray | None]:
    problem, solved = task.problem, task.channels.size
    shape = (len(task.given), solved + task.channels.mirrored)
    x = as_numpy(init.x if isinstance(init, Solution) else init, "init")
    if x.shape[: len(task.labels.shape)] == task.labels.shape:
        x = x.reshape(shape[0], *x.shape[len(task.labels.shape) :])
    if x.shape != shape and (shape[1] > 1 or x.shape != shape[:1]):
        raise ValueError(f"expected init of shape {list(shape)}, got {describe(x)}")
    if not np.isfinite(x).all():
        raise ValueError("expected finite values in init, got NaN or infinity")
    x = x.reshape(shape)[:, -solved:].astype(problem.targets.dtype)
    x, dual = problem.peers.with_ghosts(x, task.graph.num_nodes, 0), None
    if isinstance(init, Solution):
        ours, theirs = task.graph_for_user.edges, as_prepared(init.graph).edges
        # Another graph's duals mean nothing here.
        if ours is theirs or np.array_equal(ours.pairs.numpy(), theirs.pairs.numpy()):
            dual = as_numpy(init.dual, "init").reshape(-1, shape[1])[:, -solved:]
            dual = dual.astype(np.promote_types(dual.dtype, x.dtype))
    return x, dual
