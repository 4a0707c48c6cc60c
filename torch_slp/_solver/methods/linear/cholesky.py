"""An approximate Cholesky factor of a Laplacian plus a diagonal (Kyng and Sachdeva 2016).

Eliminating a node joins all its neighbours. Here a tree on them stands for that clique, drawn so
that it is right on average, and the graph never grows. No step subtracts, so the weights may span
any range, and on a forest the factor is exact. The draws come from a fixed sequence.
"""

from typing import NamedTuple

import numpy as np

from ...._graph.arcs import Arcs
from ...._runtime.compile import inlined, kernel, uint64
from ...._runtime.threads import stop_if_cancelled

_ENTRIES_PER_CALL = 2**20
_NONE = 2**32 - 1
_BUCKETS = 1024  # Nodes of few neighbours go first. Above this many, the order hardly matters.


class Factor(NamedTuple):
    order: np.ndarray  # the free nodes, as they were eliminated
    inverse_pivot: np.ndarray
    starts: np.ndarray  # where each one's entries begin
    rows: np.ndarray
    shares: np.ndarray  # the weight towards that row, over the pivot


class _Remainder(NamedTuple):
    """The graph that is left, as linked lists of arcs. A dead arc weighs 0."""

    top: np.ndarray  # [N]
    onward: np.ndarray  # [2E]
    head: np.ndarray
    reverse: np.ndarray
    weight: np.ndarray
    ground: np.ndarray  # [N]: the diagonal beyond the weights
    degree: np.ndarray  # [N]
    ring: np.ndarray  # [N + buckets, 2]: the nodes of each degree, in a ring through its bucket
    slot: np.ndarray  # [N]: the arc to a node from the one being eliminated


def factorise(graph: Arcs, weight: np.ndarray, diagonal: np.ndarray) -> Factor:
    """`weight` is by arc. A node with an infinite diagonal is fixed, and left out."""
    size, count = len(diagonal), int(np.count_nonzero(diagonal < np.inf))
    rest = _Remainder(
        np.full(size, _NONE, np.uint32),
        np.empty(len(weight), np.uint32),
        graph.head.copy(),
        graph.reverse,
        weight.copy(),
        diagonal.copy(),
        np.zeros(size, np.int64),
        np.repeat(np.arange(size + min(_BUCKETS, len(weight) + 1), dtype=np.uint32), 2).reshape(
            -1, 2
        ),
        np.full(size, _NONE, np.uint32),
    )
    _link(graph.first, rest)
    by_node = (np.empty(count, np.uint32), np.empty(count), np.zeros(count + 1, np.int64))
    factor, done = Factor(*by_node, np.empty(0, np.uint32), np.empty(0)), 0
    star, tails = np.empty(size, np.uint32), np.empty(size + 1)
    while done < count:
        stop_if_cancelled()
        used = factor.starts[done]
        if used + size > len(factor.rows):
            room = 2 * (used + size) + len(weight)
            rows, shares = np.empty(room, np.uint32), np.empty(room)
            rows[:used], shares[:used] = factor.rows[:used], factor.shares[:used]
            factor = Factor(*by_node, rows, shares)
        limit = min(used + _ENTRIES_PER_CALL, len(factor.rows) - size)
        done = _eliminate(rest, factor, done, limit, star, tails)
    return factor


@inlined
def _unlist(rest: _Remainder, i: int) -> None:
    before, after = rest.ring[i, 0], rest.ring[i, 1]
    rest.ring[before, 1], rest.ring[after, 0] = after, before


@inlined
def _enlist(rest: _Remainder, i: int) -> None:
    bucket = min(len(rest.top) + rest.degree[i], len(rest.ring) - 1)
    after = rest.ring[bucket, 1]
    rest.ring[i, 0] = bucket
    rest.ring[i, 1] = after
    rest.ring[bucket, 1] = i
    rest.ring[after, 0] = i


@kernel
def _link(first: np.ndarray, rest: _Remainder) -> None:
    for i in range(len(rest.top)):
        if rest.ground[i] == np.inf:
            continue
        for a in range(first[i], first[i + 1]):
            if rest.ground[rest.head[a]] == np.inf:
                rest.ground[i] += rest.weight[a]
            elif rest.weight[a] > 0:
                rest.onward[a], rest.top[i] = rest.top[i], a
                rest.degree[i] += 1
        _enlist(rest, i)


@inlined
def _gather(rest: _Remainder, i: int, star: np.ndarray) -> int:
    """List one arc to each neighbour, with the weight of all that lead there, lightest first."""
    weight = rest.weight
    count = 0
    a = rest.top[i]
    while a != _NONE:
        if weight[a] > 0:
            j = rest.head[a]
            if rest.slot[j] == _NONE:
                rest.slot[j] = a
                star[count] = a
                count = count + 1
            else:
                weight[rest.slot[j]] += weight[a]
                weight[rest.reverse[a]] = 0
                rest.degree[j] -= 1
        a = rest.onward[a]
    stride = 1
    while 9 * stride < count:
        stride = 3 * stride + 1
    while stride:  # Shell's sort, which is an insertion sort for the usual handful
        for k in range(stride, count):
            a = star[k]
            while k >= stride and weight[star[k - stride]] > weight[a]:
                star[k], k = star[k - stride], k - stride
            star[k] = a
        stride //= 3
    return count


@kernel
def _eliminate(
    rest: _Remainder, factor: Factor, done: int, limit: int, star: np.ndarray, tails: np.ndarray
) -> int:
    """Go on until the factor has over `limit` entries. Returns the number of nodes done."""
    head = rest.head
    weight = rest.weight
    size = len(rest.top)
    while done < len(factor.order) and factor.starts[done] <= limit:
        bucket = size
        while rest.ring[bucket, 1] == bucket:
            bucket += 1
        i = rest.ring[bucket, 1]
        _unlist(rest, i)
        count, begin = _gather(rest, i, star), factor.starts[done]
        tails[count] = 0
        for k in range(count - 1, -1, -1):
            tails[k] = tails[k + 1] + weight[star[k]]
        pivot = tails[0] + rest.ground[i]
        factor.order[done], factor.inverse_pivot[done] = i, 1 / pivot if pivot > 1e-300 else 0.0
        factor.starts[done + 1] = begin + count
        for k in range(count):
            a = star[k]
            j = head[a]
            b = rest.reverse[a]
            share = weight[a] / pivot
            factor.rows[begin + k] = j
            factor.shares[begin + k] = share
            rest.slot[j] = _NONE
            rest.ground[j] += share * rest.ground[i]
            # The edge to j becomes one from j to a heavier neighbour, drawn by weight.
            weight[a] = weight[b] = share * tails[k + 1]
            if weight[a] > 0:
                drawn = _uniform(begin + k) * tails[k + 1]
                low = k + 1
                high = count - 1
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if tails[middle + 1] > drawn else (low, middle)
                other = head[star[low]]
                head[b] = other
                rest.onward[a] = rest.top[other]
                rest.top[other] = a
                rest.degree[other] += 1
            else:
                rest.degree[j] -= 1
            _unlist(rest, j)
            _enlist(rest, j)
        done += 1
    return done


@inlined
def _uniform(index: int) -> float:
    """A number in [0, 1) that looks random, by multiplying and folding the bits of `index`."""
    bits = uint64(index + 1)
    for _ in range(3):
        bits *= uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> uint64(32)
    return (bits >> uint64(11)) / 2.0**53


@inlined
def substitute(factor: Factor, z: np.ndarray) -> None:
    """Replace `z` by the inverse of the factorised matrix times it."""
    order = factor.order
    starts = factor.starts
    rows = factor.rows
    shares = factor.shares
    for k in range(len(order)):
        value = z[order[k]]
        for entry in range(uint64(starts[k]), uint64(starts[k + 1])):
            z[rows[entry]] += shares[entry] * value
    for k in range(len(order) - 1, -1, -1):
        value = z[order[k]] * factor.inverse_pivot[k]
        for entry in range(uint64(starts[k]), uint64(starts[k + 1])):
            value += shares[entry] * z[rows[entry]]
        z[order[k]] = value
