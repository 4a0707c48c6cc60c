"""The one convergence loop, for every method, backend and number of ranks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

from .._problem.answer import Answer
from .._problem.peers import Peers
from .._runtime.progress import progress_bar
from .options import Options


class Iterating(Protocol):
    """What the loop asks of a method. `Method` explains each part."""

    options: Options
    peers: Peers
    iterations: int
    stalled: bool

    @property
    def interval(self) -> int: ...
    @property
    def done(self) -> bool: ...
    @property
    def progress(self) -> float: ...
    def successor(self) -> "Iterating | None": ...
    def advance(self, count: int) -> None: ...
    def check(self) -> None: ...
    def record(self) -> None: ...
    def answer(self) -> Answer: ...


def converge(method: Iterating, after_check: Callable[[Any], None] | None = None) -> Answer:
    """Iterate until the gap, the iteration limit, rounding or the callback ends the solve."""
    options, peers = method.options, method.peers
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
            show(method.iterations - before, f"gap {method.progress:.1e}")
            if after_check is not None:
                after_check(method)
            if has_callback:
                so_far = method.answer()
                with peers.agreement():
                    stopped = bool(options.callback and options.callback(so_far))
                stopped = bool(peers.max(stopped))
    return replace(method.answer(), stopped=stopped)
