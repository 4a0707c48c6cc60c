"""The one convergence loop, for every method, backend and number of ranks."""

from collections.abc import Callable

import numpy as np

from .methods.method import Method
from .reports import progress_bar, warn_collapse, warn_unfinished, warn_unreachable
from .result import solution_of
from .solution import Solution


def converge(
    method: Method, after_check: Callable[[Method], None] | None = None, quiet: bool = False
) -> Solution:
    """Iterate until the gap, the iteration limit, rounding or the callback ends the solve."""
    task, options, peers = method.task, method.task.options, method.peers
    has_callback = peers.max(options.callback is not None)
    stopped = False
    with progress_bar(options.progress if peers.rank == 0 else False, method.iterations) as show:
        while method.iterations < options.max_iter and not (stopped or method.done):
            method = method.successor() or method
            if method.stalled:
                break
            before = method.iterations
            method.advance(min(method.interval, options.max_iter - before))
            method.check()
            method.record()
            show(method.iterations - before, f"gap {method.gaps.max():.1e}")
            if after_check is not None:
                after_check(method)
            if has_callback:
                with peers.agreement():
                    stopped = bool(options.callback and options.callback(solution_of(method)))
                stopped = bool(peers.max(stopped))
    solution = solution_of(method)
    if quiet:
        return solution
    warn_unreachable(int(peers.sum(np.count_nonzero(~task.reachable))))
    if solution.converged:
        warn_collapse(task, solution)
    elif options.tol and not stopped:
        warn_unfinished(task, solution, method.gaps, method.stalled or method.done)
    return solution
