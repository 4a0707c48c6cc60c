"""Running a kernel's passes over the graph on ordinary threads.

A pass is cut into chunks. Each thread claims its own share of them first, then whatever is left,
and waits for the pass to end before it starts the next. No thread waits for another to *arrive*,
so a busy machine slows a kernel down but cannot block it. Kernels are written as

    for turn in range(turns(team)):
        k, chunk, first, last = claim(team, me, turn)
        for s in range(first, last):
            ...  # pass k over slice s
        release(team, first, last)
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .compile import inlined
from .intrinsics import atomic_increment, atomic_load, increment_if, yield_core
from .threads import available, pool


class Team(NamedTuple):
    counters: np.ndarray  # the chunks finished, and then the passes claimed of each chunk
    chunks: np.ndarray  # their bounds
    threads: int
    passes: int


_LINE = 8  # Counters lie a cache line apart.
_CHUNKS_PER_THREAD = 3  # With less work than this, a thread costs more than it saves.
_WORK_PER_CALL = 2**24  # vectors, about 0.1 s: Python sees Ctrl-C only between calls


def run(kernel: Callable[..., None], chunks: np.ndarray, passes: int, *args: Any) -> None:
    """Call `kernel(team, me, *args)` on the available threads."""
    if len(chunks) < 2:
        return
    threads = max(min(available(), (len(chunks) - 1) // _CHUNKS_PER_THREAD), 1)
    team = Team(np.zeros(_LINE * len(chunks), np.int64), chunks, threads, passes)
    with suppress(RuntimeError):  # No new thread can start: this one does all the work.
        for me in range(1, threads):
            pool().submit(kernel, team, me, *args)
    kernel(team, 0, *args)


def batches(vectors: int, passes: int) -> Iterator[tuple[int, int]]:
    """Cut `passes` over that many `vectors` into short calls: (passes done, passes to do)."""
    step = max(_WORK_PER_CALL // max(vectors, 1), 1)
    return ((done, min(step, passes - done)) for done in range(0, passes, step))


@inlined
def turns(team: Team) -> int:
    """One turn for each chunk of each pass, and a last one that waits for the end."""
    return team.passes * (len(team.chunks) - 1) + 1


@inlined
def claim(team: Team, me: int, turn: int) -> tuple[int, int, int, int]:
    """The pass, the chunk and its range of slices, which is empty if another thread has it."""
    counters, bounds, threads, passes = team
    count = len(bounds) - 1
    k, offset = turn // count, turn % count
    if offset == 0:
        spins = 0
        while atomic_load(counters, 0) < turn:
            spins += 1
            if spins > 4096:
                yield_core()
    low, high = me * count // threads, (me + 1) * count // threads
    # After its own chunks, a thread takes over those that their owner would reach last.
    chunk = low + offset if low + offset < high else (high - 1 - offset + count) % count
    counter = _LINE * (chunk + 1)
    if k < passes and atomic_load(counters, counter) == k and increment_if(counters, counter, k):
        return k, chunk, bounds[chunk], bounds[chunk + 1]
    return 0, chunk, 0, 0


@inlined
def release(team: Team, first: int, last: int) -> None:
    """Count a claimed chunk as finished."""
    if first < last:
        atomic_increment(team.counters, 0)
