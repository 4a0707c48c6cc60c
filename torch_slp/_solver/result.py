"""From a method's best point back to the user's terms."""

import numpy as np
import torch

from .._arguments import has_float64
from .._graph.graph import as_public
from .methods.method import Method
from .solution import Solution
from .task import Task


def solution_of(method: Method) -> Solution:
    task, device = method.task, method.task.device
    x, dual = _restore(task, method.x), task.channels.for_user(method.dual(), 0, task.labels.flat)
    labels = _decide(task, x)
    reachable, shape = task.reachable.copy(), task.labels.shape
    if len(shape) > 1:
        x, reachable = x.reshape(*shape, *x.shape[1:]), reachable.reshape(shape)
        labels = None if labels is None else labels.reshape(*shape, *labels.shape[1:])
    _, objective, lower_bound = method.history[-1]
    return Solution(
        x=_exactly(torch.from_numpy(x).to(task.units.dtype), device),
        labels=None if labels is None else torch.from_numpy(labels).to(device),
        dual=_exactly(torch.from_numpy(dual), device),
        graph=as_public(task.graph_for_user),
        objective=objective,
        lower_bound=lower_bound,
        gap=method.gap,
        num_iters=method.iterations,
        converged=method.converged,
        reachable=torch.from_numpy(reachable).to(device),
        lam=task.options.lam,
        class_names=task.labels.names,
        _omega=method.learned_weights(),
        _given=task.given,
        _history=method.history.copy(),
    )


def _exactly(values: torch.Tensor, device: torch.device) -> torch.Tensor:
    """The proof holds for these very numbers, so they stay on the host if the device lacks them."""
    return (
        values if values.dtype == torch.float64 and not has_float64(device) else values.to(device)
    )


def _restore(task: Task, x: np.ndarray) -> np.ndarray:
    """`x` on the owned nodes, in the user's units and shape."""
    problem, labels, ranges, owned = (
        task.problem,
        task.labels,
        task.ranges,
        task.problem.peers.owned,
    )
    x = x if labels.transposed else x.copy()  # An inner caller has no callback.
    if task.units.shift is not None:
        x += problem.by_node(task.units.shift)
    if ranges.stranded.any() and task.options.method != "paper":
        mean = (ranges.total / task.channels.observed).astype(x.dtype)
        np.copyto(x, mean, where=problem.by_node(ranges.stranded))
    if labels.kind == "signal":  # Arithmetic keeps hard targets, but for the sign of 0.
        hard = (problem.softness == 0)[owned if len(problem.softness) > 1 else slice(1), None]
        if hard.any():
            np.copyto(x[owned], labels.values, where=hard & labels.observed)
    return task.channels.for_user(x[owned], 1, labels.flat)


def _decide(task: Task, x: np.ndarray) -> np.ndarray | None:
    """The labels for restored scores."""
    classes, problem = task.channels.classes, task.problem
    if classes is not None:
        best = x[:, 1] > x[:, 0] if len(classes) == 2 else x.argmax(axis=1)
        return np.where(task.reachable, classes.take(best), -1)
    if task.labels.kind == "flags":
        return np.where(task.ranges.stranded[problem.component[problem.peers.owned]], -1, x > 0.5)
    return None
