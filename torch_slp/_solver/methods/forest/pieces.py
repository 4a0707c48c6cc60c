"""Chains with soft targets, cut into pieces that threads solve and certify while they are in cache.

A long chain is cut only at an edge that is sure to be full, so each piece is a problem of its own.
The cuts depend on the data alone.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...._runtime.compile import at, clip, inlined, kernel, uint64
from ...._runtime.threads import each
from ..host.segments import is_rounding
from .chain import Chain, programme, scan

_PIECE = 2**16  # nodes
_NARROWEST = 64  # The windows in which a cut is sought grow from this to half a piece.


class Chains(NamedTuple):
    """The channels lie end to end."""

    targets: np.ndarray  # [C·N]
    curvature: np.ndarray  # [N] or [1]
    weight: np.ndarray  # of the edge after each node, or [1]
    size: int  # N
    single: bool  # whether to round x and the dual to float32


def solve_chains(starts: np.ndarray, chains: Chains) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x [C, N], the dual [C, N] of the edge after each node, and [C, 2] for the certificate.

    That is the objective, and its distance from the dual's bound. A chain runs from one of the
    `starts` to the next.
    """
    total = len(chains.targets)
    channels = total // chains.size
    most = channels * len(starts) + total // _PIECE
    bounds, flows = np.empty(most, np.int64), np.zeros(most)
    count = _cut(starts, chains, bounds, flows)
    bounds, sums = bounds[: count + 1], np.empty((count, 2))
    x, dual = np.empty(total), np.empty(total)

    def solve(job: tuple[int, int]) -> None:
        first, end = job
        scratch = np.empty(5 * (bounds[end] - bounds[first]))  # Only `programme` touches it.
        _solve(chains, bounds, flows, first, end, x, dual, sums, scratch)

    jobs = [0, count]
    if total > _PIECE // 2:
        jobs = np.unique([*np.searchsorted(bounds, range(0, total, _PIECE // 4)), count]).tolist()
    each(solve, list(itertools.pairwise(jobs)))
    certificate = np.zeros((channels, 2))
    _add_up(bounds, flows, x, sums, chains.size, certificate)
    return x.reshape(channels, -1), dual.reshape(channels, -1), certificate


@inlined
def _part(chains: Chains, first: int, end: int, inflow: float, outflow: float) -> Chain:
    node = first % chains.size
    curvature = chains.curvature
    weight = chains.weight
    return Chain(
        chains.targets[first:end],
        curvature[min(node, len(curvature) - 1) :],
        weight[min(node, len(weight) - 1) :],
        inflow,
        outflow,
    )


@kernel
def _cut(starts: np.ndarray, chains: Chains, bounds: np.ndarray, flows: np.ndarray) -> int:
    """Fill in where each piece begins and what flows into it, and count the pieces."""
    count = 0
    for offset in range(0, len(chains.targets), chains.size):
        for chain in range(len(starts) - 1):
            first, end = offset + starts[chain], offset + starts[chain + 1]
            bounds[count] = first
            count += 1
            for near in range(first + _PIECE, end - _PIECE // 2, _PIECE):
                width = _NARROWEST
                place = 0
                flow = 0.0
                while width <= _PIECE // 2 and not flow:
                    place, flow = _full_edge(_part(chains, near, near + width, 0.0, 0.0))
                    width *= 8
                if flow:
                    bounds[count], flows[count] = near + place + 1, flow
                    count += 1
    bounds[count] = len(chains.targets)
    return count


@inlined
def _full_edge(window: Chain) -> tuple[int, float]:
    """An edge that is full whatever lies outside the window, and its flow; or else a flow of 0.

    Were all nodes after the first at their mean, some edge might have to carry more than it can,
    even with all the help of the two outer edges. The most overloaded one is then full.
    """
    targets, curvature, weight, _, _ = window
    last, origin = len(targets) - 1, targets[0]
    mass = moment = 0.0
    for k in range(1, last + 1):
        mass += at(curvature, k)
        moment += at(curvature, k) * (targets[uint64(k)] - origin)
    mean, outer = moment / mass, max(weight[0], at(weight, last))
    place = 0
    full = 0.0
    flow = 0.0
    worst = 1.001 * outer
    for k in range(1, last):
        flow += at(curvature, k) * (targets[uint64(k)] - origin - mean)
        w = at(weight, k)
        if abs(flow) - w > worst:
            place = k
            full = w if flow > 0 else -w
            worst = abs(flow) - w
    return place, full


@kernel
def _solve(
    chains: Chains,
    bounds: np.ndarray,
    flows: np.ndarray,
    first_piece: int,
    end_piece: int,
    x: np.ndarray,
    dual: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> None:
    for piece in range(first_piece, end_piece):
        first = bounds[piece]
        end = bounds[piece + 1]
        outflow = flows[piece + 1]
        chain = _part(chains, first, end, flows[piece], outflow)
        done, flow = scan(chain, x[first:end])
        if first + done < end:
            programme(
                _part(chains, first + done, end, flow, outflow), x[first + done : end], scratch
            )
        sums[piece, 0], sums[piece, 1] = _finish(
            chain, chains.single, x[first:end], dual[first:end]
        )


@inlined
def _finish(chain: Chain, single: bool, x: np.ndarray, dual: np.ndarray) -> tuple[float, float]:
    """Round `x`, fill `dual`, and certify both."""
    targets, curvature, weight, flow, outflow = chain
    last, entering = uint64(len(x) - 1), flow
    own = _rounded(x[0], single)
    variation = squares = misses = work = 0.0
    for k in range(last):
        a = at(curvature, k)
        w = at(weight, k)
        t = targets[k]
        value, after = x[k], x[k + uint64(1)]
        # Any jump at all fills the edge. As a product, that needs no branch.
        flow = clip(flow + (a * (t - value) + (value - after) * 1e300 * 1e300), -w, w)
        y, following = _rounded(flow / w, single), _rounded(after, single)
        pull = a * (own - t)
        miss = pull + w * y - entering
        squares += pull * (own - t)
        misses += miss * miss / a
        variation += w * abs(own - following)
        work += w * y * (own - following)
        x[k], dual[k] = own, y
        own, entering = following, w * y
    a, residual = at(curvature, last), own - targets[last]
    miss = a * residual + outflow - entering
    x[last], dual[last] = own, outflow / at(weight, last)
    objective = (squares + a * residual * residual) / 2 + variation
    return objective, (misses + miss * miss / a) / 2 + (variation - work)


@inlined
def _rounded(value: float, single: bool) -> float:
    return np.float64(np.float32(value)) if single else value


@kernel
def _add_up(
    bounds: np.ndarray,
    flows: np.ndarray,
    x: np.ndarray,
    sums: np.ndarray,
    size: int,
    certificate: np.ndarray,
) -> None:
    """Add the pieces and the edges between them. A doubtful jump there voids the certificate."""
    for piece in range(len(sums)):
        first, flow = bounds[piece], flows[piece]
        objective, slack = sums[piece, 0], sums[piece, 1]
        if flow:
            before, after = x[first - 1], x[first]
            objective += abs(flow * (before - after))
            slack += abs(flow * (before - after)) - flow * (before - after)
            if before != after and is_rounding(before, after, 0.0):
                slack = np.inf
        certificate[first // size, 0] += objective
        certificate[first // size, 1] += slack
