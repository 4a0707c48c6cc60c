"""The adaptive layer's edge weights, from how well the ends of each edge agree in the signal.

Each row is centred, since a shift of all logits means nothing, and is then averaged with its
neighbours so that one noisy node does not cut itself off. The agreement is the cosine of two such
rows. A constant that is orthogonal to all centred rows is added first. Rows that are short against
it all agree, so the cosine is continuous at 0, also with one or two channels.

Everything is local, so no graph of a batch affects another.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.fused.sweeps import SMALL_GRAPH_EDGES, has_long_runs, sweep_layout
from .._backends.sums import edge_products, neighbour_sums
from .._graph.edges import Edges
from .._runtime.compile import as_kernel_array, inlined, uint64, value_at, vector_kernel
from .._runtime.intrinsics import (
    Lanes,
    Vector,
    add_row_sums,
    broadcast,
    constant,
    load,
    load_index,
    load_part,
    row_sum,
    sqrt,
    store,
    where,
)
from .._runtime.memory import aligned_zeros
from .._runtime.threads import available_threads, parallel_for
from .step_sizes import can_use_numpy

_SMOOTHING_STEPS = 2
_CONSTANT_LENGTH = 0.3  # The constant has this multiple of `jump` as its length.
_MIN_AGREEMENT = 0.05  # An edge whose ends disagree keeps this fraction of its weight.
_WIDTH = 8
_LANES = Lanes(_WIDTH, 1)


def agreement(
    x: Tensor, pairs: Tensor, weight: Tensor | None, jump: Tensor | float, backend: str
) -> Tensor:
    """Return a factor for the weight of each edge, given `x` [N, C]. It has no gradient."""
    x, weight = x.detach(), None if weight is None else weight.detach()
    jump = jump.detach() if isinstance(jump, Tensor) else jump
    if x.size(1) < 2:  # One channel is the logit of one class against another.
        x = torch.nn.functional.pad(x, (0, 2 - x.size(1)))
    shift = _CONSTANT_LENGTH * jump / math.sqrt(x.size(1))
    if can_use_numpy(backend, x, weight):
        values = (x.new_ones(1) if weight is None else weight.to(x.dtype).contiguous()).numpy()
        edges = Edges.holding(pairs, len(x))
        return torch.from_numpy(_in_kernels(x.numpy(), edges, values, float(shift)))
    rows = x - x.mean(1, keepdim=True) + shift
    if backend == "triton":
        unit = _directions(rows, lambda x: x + neighbour_sums(pairs, weight, x, "values"))
        cosine = edge_products(pairs, unit)
    else:
        pairs = pairs.long()
        unit = _directions(rows, lambda x: _scatter_to_neighbours(x, pairs, weight))
        cosine = (unit.index_select(0, pairs[0]) * unit.index_select(0, pairs[1])).sum(1)
    return torch.where(cosine > 0, cosine, 0.0) + _MIN_AGREEMENT


def _scatter_to_neighbours(values: Tensor, pairs: Tensor, weight: Tensor | None) -> Tensor:
    sums = values
    for source, target in ((pairs[0], pairs[1]), (pairs[1], pairs[0])):
        messages = values.index_select(0, source)
        messages = messages if weight is None else weight.unsqueeze(1) * messages
        sums = sums.scatter_add(0, target.unsqueeze(1).expand_as(messages), messages)
    return sums


def _directions(rows: Tensor, sum_with_neighbours: Callable[[Tensor], Tensor]) -> Tensor:
    """Average the rows with their neighbours, and scale them to length 1."""
    degree, smoothed = sum_with_neighbours(torch.ones_like(rows[:, :1])), rows
    for _ in range(_SMOOTHING_STEPS):
        smoothed = (rows + sum_with_neighbours(smoothed) / degree) / 2
    return smoothed / smoothed.square().sum(1, keepdim=True).sqrt()


def _in_kernels(x: np.ndarray, edges: Edges, weight: np.ndarray, shift: float) -> np.ndarray:
    """Compute what `agreement` does in torch. Rows are padded with zeros to whole vectors.

    Threads smooth a vector of channels each, and then take a part of the edges each.
    """
    vectors, factor = -(-x.shape[1] // _WIDTH), np.empty(edges.count, x.dtype)
    rows, unit = aligned_zeros((2, len(x), vectors * _WIDTH), x.dtype, clear=False)
    graph = _Graph(edges.ends, edges.derived(sweep_layout).starts, weight)
    long_runs = constant(int(has_long_runs(edges)))
    threads = available_threads() if edges.count >= SMALL_GRAPH_EDGES else 1

    def smooth(thread: int) -> None:
        workspace = aligned_zeros((2 * len(x), _WIDTH), x.dtype, clear=False)
        for v in range(thread, vectors, threads):
            _smooth(_LANES, long_runs, graph, rows, v, workspace, np.ones(len(x), x.dtype), unit)

    def compare(thread: int) -> None:
        first, last = (edges.count * k // threads for k in (thread, thread + 1))
        _compare_ends(_LANES, edges.ends, unit, first, last, factor)

    is_channel = (np.arange(rows.shape[1]) < x.shape[1]).astype(x.dtype)
    _centre(_LANES, as_kernel_array(x), shift, is_channel, rows)
    parallel_for(smooth, range(min(threads, vectors)))
    _normalise(_LANES, unit)
    parallel_for(compare, range(threads))
    return factor


class _Graph(NamedTuple):
    ends: np.ndarray
    starts: np.ndarray  # [N + 1]: the first of each node's edges to later nodes
    weight: np.ndarray  # [E], or [1] if all are equal


@vector_kernel
def _centre(
    lanes: Lanes, x: np.ndarray, shift: float, is_channel: np.ndarray, rows: np.ndarray
) -> None:
    channels, vectors = x.shape[1], rows.shape[1] // _WIDTH
    for i in range(len(x)):
        total = load_part(lanes, x, i * channels, channels)
        for c in range(_WIDTH, channels, _WIDTH):
            total += load_part(lanes, x, i * channels + c, channels - c)
        mean = row_sum(total) / channels
        for v in range(vectors):
            c = v * _WIDTH
            row = load_part(lanes, x, i * channels + c, channels - c) - mean + shift
            store(rows, i * vectors + v, where(load(lanes, is_channel, v) > 0, row, 0))


@vector_kernel
def _smooth(
    lanes: Lanes,
    long_runs: int,
    graph: _Graph,
    rows: np.ndarray,
    v: int,
    workspace: np.ndarray,
    degree: np.ndarray,
    smoothed: np.ndarray,
) -> None:
    """Smooth vector v of the rows. A node's value and its sum lie side by side in `workspace`."""
    vectors = rows.shape[1] // _WIDTH
    for i in range(len(rows)):
        store(workspace, 2 * i, load(lanes, rows, i * vectors + v))
        store(workspace, 2 * i + 1, load(lanes, rows, i * vectors + v))
    for step in range(_SMOOTHING_STEPS):
        _add_neighbours(lanes, long_runs, graph, workspace, degree, step == 0)
        for i in range(len(rows)):
            mean = load(lanes, workspace, 2 * i + 1) / broadcast(lanes, degree, i)
            mixed = (load(lanes, rows, i * vectors + v) + mean) * 0.5
            store(workspace, 2 * i, mixed)
            store(workspace, 2 * i + 1, mixed)
            store(smoothed, i * vectors + v, mixed)


@inlined
def _add_neighbours(
    lanes: Lanes,
    long_runs: int,
    graph: _Graph,
    workspace: np.ndarray,
    degree: np.ndarray,
    with_degree: bool,
) -> None:
    """Take the edges in runs, as `sweep_kernels` does."""
    e, count = 0, graph.ends.shape[1]
    while e < count:
        i = load_index(graph.ends, e)
        end = load_index(graph.starts, i + 1) if long_runs else e + 1
        own, total = load(lanes, workspace, 2 * i), load(lanes, workspace, 2 * i + 1)
        own_degree = degree[uint64(i)]
        while e < end:
            j, w = load_index(graph.ends, count + e), value_at(graph.weight, e)
            total += w * load(lanes, workspace, 2 * j)
            store(workspace, 2 * j + 1, load(lanes, workspace, 2 * j + 1) + w * own)
            if with_degree:
                own_degree += w
                degree[uint64(j)] += w
            e += 1
        store(workspace, 2 * i + 1, total)
        if with_degree:
            degree[uint64(i)] = own_degree


@vector_kernel
def _normalise(lanes: Lanes, rows: np.ndarray) -> None:
    vectors = rows.shape[1] // _WIDTH
    for i in range(len(rows)):
        length = sqrt(row_sum(_products(lanes, rows, i, i)))
        for k in range(i * vectors, (i + 1) * vectors):
            store(rows, k, load(lanes, rows, k) / length)


@vector_kernel
def _compare_ends(
    lanes: Lanes, ends: np.ndarray, unit: np.ndarray, first: int, last: int, factor: np.ndarray
) -> None:
    for e in range(first, last):
        i, j = load_index(ends, e), load_index(ends, len(factor) + e)
        factor[uint64(e)] = 0
        add_row_sums(factor, e, _products(lanes, unit, i, j))
    for e in range(first, last):
        factor[uint64(e)] = (factor[uint64(e)] if factor[uint64(e)] > 0 else 0) + _MIN_AGREEMENT


@inlined
def _products(lanes: Lanes, rows: np.ndarray, i: int, j: int) -> Vector:
    """Return a vector whose lanes add up to the inner product of rows i and j."""
    vectors = rows.shape[1] // _WIDTH
    total = load(lanes, rows, i * vectors) * load(lanes, rows, j * vectors)
    for v in range(1, vectors):
        total += load(lanes, rows, i * vectors + v) * load(lanes, rows, j * vectors + v)
    return total
