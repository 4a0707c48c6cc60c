"""A pool of Python threads for compiled code, which runs without the GIL."""

import functools
import os
import threading
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import torch


class _JobContext(threading.local):
    """The thread budget and the failures of the `parallel_for` calls that enclose a job."""

    threads = 0
    failures: tuple[list[BaseException], ...] = ()


_context = _JobContext()


@functools.cache
def pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="torch_slp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)  # Threads do not survive a fork.


def available_threads() -> int:
    """Return the number of threads that the caller may use, including its own."""
    return _context.threads or torch.get_num_threads()


def stop_if_cancelled() -> None:
    """Raise if a sibling job has failed.

    Long jobs call this, as only the main thread sees Ctrl-C.
    """
    if any(_context.failures):
        raise CancelledError


def parallel_for(function: Callable[[Any], object], jobs: Collection[Any]) -> None:
    """Call `function` on every job. The available threads are divided among the jobs."""
    if len(jobs) == 1:
        stop_if_cancelled()
        function(next(iter(jobs)))
        return
    total, queue = available_threads(), iter(list(jobs))
    count = max(min(total, len(jobs)), 1)
    failure: list[BaseException] = []
    failures = (*_context.failures, failure)

    def work() -> None:
        outer = _context.threads, _context.failures
        _context.threads, _context.failures = total // count, failures
        try:
            for job in queue:
                stop_if_cancelled()
                function(job)
        except BaseException as error:
            failure.append(error)
        finally:
            _context.threads, _context.failures = outer

    helpers: list[Future[None]] = []
    try:
        # If no thread can start, the calling thread does all the work.
        with suppress(RuntimeError):
            for _ in range(1, count):
                helpers.append(pool().submit(work))
        work()
        for helper in helpers:
            if not failure and not helper.cancel():
                helper.result()
    except BaseException as error:
        failure.insert(0, error)
    if failure:
        raise failure[0]


def parallel_invoke(*functions: Callable[[], Any]) -> list[Any]:
    """Call the functions concurrently, and return their results."""
    results: dict[int, Any] = {}
    parallel_for(lambda k: results.update({k: functions[k]()}), range(len(functions)))
    return [results[k] for k in range(len(functions))]
