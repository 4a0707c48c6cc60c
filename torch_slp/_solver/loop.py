"""The one convergence loop, for every method, backend and number of ranks."""

from collections.abc import Callable

import numpy as np
import torch
from tqdm import tqdm

from .._arguments import warn
from .methods import Method, Restarted
from .solution import Solution
from .task import Task

_CHECK_EVERY = 20
_COLLAPSED_SHARE = 0.9


def converge(method: Method, after_check: Callable[[Method], None] | None = None) -> Solution:
    """Iterate until the gap, the iteration limit, rounding or the callback ends the solve."""
    task, options, peers = method.task, method.task.options, method.peers
    has_callback = peers.max(options.callback is not None)
    stalled = stopped = False
    with progress_bar(options.progress if peers.rank == 0 else False, method.iterations) as bar:
        while method.iterations < options.max_iter and not (stalled or stopped or _done(method)):
            # A check costs several iterations, so long solves take them less often.
            count = _CHECK_EVERY * min(1 + method.iterations // 640, 10)
            count = min(count, options.max_iter - method.iterations)
            method.advance(count)
            method.check()
            method.record()
            stalled = _stalled(method)
            bar.set_postfix_str(f"gap {method.gap:.1e}", refresh=False)
            bar.update(count)
            if after_check is not None:
                after_check(method)
            if has_callback:
                with peers.agreement():
                    stopped = bool(options.callback and options.callback(_solution(method)))
                stopped = bool(peers.max(stopped))
    solution = _solution(method)
    warn_unreachable(int(peers.sum(np.count_nonzero(~task.reachable))))
    if solution.converged:
        _warn_collapse(task, solution)
    elif options.tol and not stopped:
        _warn_unfinished(task, solution, stalled)
    return solution


def progress_bar(progress: bool | None, done: int = 0, total: int | None = None) -> tqdm:
    """By default, a bar appears only on a terminal and after a second."""
    disable = None if progress is None else not progress
    delay = 0 if progress else 1
    return tqdm(total=total, initial=done, disable=disable, delay=delay, leave=False)


def _done(method: Method) -> bool:
    tol = method.task.options.tol
    return tol > 0 and (method.gap <= tol or not method.live.any())


def _stalled(method: Method) -> bool:
    """Whether the gap is small enough to be rounding, and has long stopped falling."""
    if method.gap < 0.9 * method.milestone:
        method.milestone, method.milestone_at = method.gap, method.iterations
    return (
        method.task.options.tol > 0
        and method.iterations > 2 * method.milestone_at + 1000
        and method.gap * method.objective.sum() <= 100 * method.task.rounding_noise()
    )


def _solution(method: Method) -> Solution:
    task = method.task
    x, dual = task.restore(method.x, method.blocks.read("best_dual"))
    labels = task.decide(x)
    _, objective, lower_bound = method.history[-1]
    return Solution(
        x=torch.from_numpy(x).to(task.device, task.output_dtype),
        labels=None if labels is None else torch.from_numpy(labels).to(task.device),
        dual=torch.from_numpy(dual).to(task.device),
        graph=task.graph_for_user,
        objective=objective,
        lower_bound=lower_bound,
        gap=method.gap,
        num_iters=method.iterations,
        converged=method.gap <= task.options.tol,
        reachable=torch.from_numpy(task.reachable.copy()).to(task.device),
        _omega=method.omega / method.natural_omega if isinstance(method, Restarted) else None,
        _given=task.given,
        _history=method.history.copy(),
    )


def warn_unreachable(count: int) -> None:
    if count:
        nodes = "1 node has" if count == 1 else f"{count:,} nodes have"
        warn(f"{nodes} no path to a labelled node; `reachable` is false there")


def _warn_unfinished(task: Task, solution: Solution, stalled: bool) -> None:
    dtype = str(task.output_dtype).removeprefix("torch.")
    if not stalled:
        cause = "it reached max_iter"
        remedy = 'Use method="restarted"' if task.paper else "Continue with init=solution"
        remedy += ", or raise max_iter or tol."
    elif dtype == "float64":
        cause, remedy = "it reached the precision of float64", "Raise tol."
    else:
        cause = f"it reached the precision of {dtype}"
        remedy = f"Pass {'y' if task.labels.dtype else 'edge_weight'} as float64, or raise tol."
    warn(
        f"solve did not converge: the gap is {solution.gap:.3g} after {solution.num_iters:,} "
        f"iterations, above tol={task.options.tol:g}, and {cause}. {remedy}"
    )


def _warn_collapse(task: Task, solution: Solution) -> None:
    """Warn if nearly all unlabelled nodes have one class, far beyond its share of the labels."""
    if task.classes is None or solution.labels is None or len(task.classes) < 2:
        return
    given, found = task.given, solution.labels.cpu().numpy()
    groups = (task.labels.values[given, 0].astype(np.int64), found[task.reachable & ~given])
    size = len(task.classes)
    counts = [np.bincount(np.searchsorted(task.classes, g), minlength=size) for g in groups]
    labelled, predicted = task.peers.sum(counts)
    top = predicted.argmax()
    if predicted.sum() < 10:
        return
    elsewhere = 1 - predicted[top] / predicted.sum()
    # The other classes have collapsed if they hold little but the neighbourhood of their labels.
    others = labelled.sum() - labelled[top]
    if elsewhere < (1 - _COLLAPSED_SHARE) * others / labelled.sum():
        warn(
            f"the optimum has collapsed: {1 - elsewhere:.0%} of the unlabelled nodes got class "
            f"{task.classes[top]}, because with few labels the cheapest cut runs right around "
            "them. For accurate classes, use torch_slp.classify."
        )
