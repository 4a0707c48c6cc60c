"""Ordinary threads for compiled code, which runs without the GIL."""

import functools
import os
import threading
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import torch


class _Share(threading.local):
    """What a job inherits from the calls of `each` that it runs inside."""

    threads = 0
    failures: tuple[list[BaseException], ...] = ()


_share = _Share()


@functools.cache
def pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="torch_slp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)  # Threads do not survive a fork.


def available() -> int:
    """How many threads the caller may use, its own included."""
    return _share.threads or torch.get_num_threads()


def stop_if_cancelled() -> None:
    """Long jobs call this between kernels, since Ctrl-C reaches only the main thread."""
    if any(_share.failures):
        raise CancelledError


def each(function: Callable[[Any], object], jobs: Collection[Any]) -> None:
    """Call `function` on every job. The jobs share out the available threads."""
    if len(jobs) == 1:
        stop_if_cancelled()
        function(next(iter(jobs)))
        return
    total, queue = available(), iter(list(jobs))
    count = max(min(total, len(jobs)), 1)
    failure: list[BaseException] = []
    failures = (*_share.failures, failure)

    def work() -> None:
        outer = _share.threads, _share.failures
        _share.threads, _share.failures = total // count, failures
        try:
            for job in queue:
                stop_if_cancelled()
                function(job)
        except BaseException as error:
            failure.append(error)
        finally:
            _share.threads, _share.failures = outer

    helpers: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # No new thread can start: this one does all the work.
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


def together(*functions: Callable[[], Any]) -> list[Any]:
    """The results of functions that may run at the same time."""
    results: dict[int, Any] = {}
    each(lambda k: results.update({k: functions[k]()}), range(len(functions)))
    return [results[k] for k in range(len(functions))]
