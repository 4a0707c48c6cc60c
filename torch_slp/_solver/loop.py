"""The one convergence loop, for every method, backend and number of ranks."""

from collections.abc import Callable

import numpy as np
import torch

from .._graph.graph import as_public
from .methods import Method, Restarted
from .reports import progress_bar, warn_collapse, warn_unfinished, warn_unreachable
from .solution import Solution

_CHECK_EVERY = 20


def converge(method: Method, after_check: Callable[[Method], None] | None = None) -> Solution:
    """Iterate until the gap, the iteration limit, rounding or the callback ends the solve."""
    task, options, peers = method.task, method.task.options, method.peers
    has_callback = peers.max(options.callback is not None)
    stalled = stopped = False
    with progress_bar(options.progress if peers.rank == 0 else False, method.iterations) as show:
        while method.iterations < options.max_iter and not (stalled or stopped or _done(method)):
            # A check costs several iterations, so long solves take them less often.
            count = _CHECK_EVERY * min(1 + method.iterations // 640, 10)
            count = min(count, options.max_iter - method.iterations)
            method.advance(count)
            method.check()
            method.record()
            stalled = _stalled(method)
            show(count, f"gap {method.gap:.1e}")
            if after_check is not None:
                after_check(method)
            if has_callback:
                with peers.agreement():
                    stopped = bool(options.callback and options.callback(_solution(method)))
                stopped = bool(peers.max(stopped))
    solution = _solution(method)
    warn_unreachable(int(peers.sum(np.count_nonzero(~task.reachable))))
    if solution.converged:
        warn_collapse(task, solution)
    elif options.tol and not stopped:
        warn_unfinished(task, solution, stalled)
    return solution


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
        and method.gap < 0.1  # Above that, labels may simply still be on their way.
        and method.gap * method.objective.sum() <= 10 * method.task.rounding_noise()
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
        graph=as_public(task.graph_for_user),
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
