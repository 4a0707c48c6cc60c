"""Nearest neighbours by brute force in float32, among all points or within random groups of them.

One SIMD kernel computes ‖p‖²/2 − p·q for a tile of queries q and candidates p, and keeps each
query's best in a sorted list. Unlike a matrix product, it never writes the distances to memory.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import inlined, vector_kernel
from .._runtime.intrinsics import (
    LANES,
    Lanes,
    Vector,
    broadcast,
    load,
    minimum,
    multiply_add,
    store,
    store_bits,
)
from .._runtime.memory import aligned_zeros
from .._runtime.threads import parallel_for

_LANES = Lanes(LANES, 1)
_PANEL = 2 * LANES  # A tile has this many candidates, and four queries.
_QUERIES_PER_JOB = 128
_TREES, _LEAF_SIZE = 4, 2048


class Nearest(NamedTuple):
    """The best candidates so far for each point, with the nearest first."""

    score: np.ndarray  # (‖p − q‖² − ‖q‖²) / 2
    neighbour: np.ndarray

    @classmethod
    def empty(cls, size: int, k: int) -> "Nearest":
        return cls(np.full((size, k), np.inf, np.float32), np.full((size, k), -1))


class Candidates:
    """The `members` of `points`, in panels that the kernel reads in order."""

    def __init__(self, points: np.ndarray, members: np.ndarray) -> None:
        self.points, self.members = points, members
        padded = np.zeros((-(-len(members) // _PANEL) * _PANEL, points.shape[1] + 1), np.float32)
        padded[: len(members), 1:] = -points[members]
        padded[:, 0] = np.einsum("if,if->i", padded, padded) / 2
        padded[len(members) :, 0] = np.inf
        self.panels = aligned_zeros((len(padded) // _PANEL, padded.shape[1], _PANEL), np.float32)
        self.panels[:] = padded.reshape(-1, _PANEL, padded.shape[1]).transpose(0, 2, 1)

    def offer_to(self, queries: np.ndarray, nearest: Nearest) -> None:
        """Update the lists of `queries`. No point is its own neighbour."""

        def run(first: int) -> None:
            rows = queries[first : first + _QUERIES_PER_JOB]
            rows = np.pad(rows, (0, -len(rows) % 4), "edge")
            limits = nearest.score[rows, -1]
            workspace = (limits, np.empty(_PANEL, np.float32), np.empty(1, np.uint16))
            _search(_LANES, self.points[rows], rows, self.panels, self.members, nearest, workspace)

        parallel_for(run, range(0, len(queries), _QUERIES_PER_JOB))


def forest_neighbours(points: np.ndarray, k: int) -> np.ndarray:
    """Return about the `k` nearest neighbours of each point, in time N log N.

    They are the nearest of those that share a leaf with it in one of a few random projection trees
    (Dasgupta and Freund 2008). There must be more than `k` points.
    """
    points, rng = np.ascontiguousarray(points, np.float32), np.random.default_rng(0)
    nearest = Nearest.empty(len(points), k)
    for _ in range(_TREES if len(points) > _LEAF_SIZE else 1):
        parts = [np.arange(len(points))]
        while parts:
            members = parts.pop()
            if len(members) <= _LEAF_SIZE:
                Candidates(points, members).offer_to(members, nearest)
                continue
            one, other = points[rng.choice(members, 2, replace=False)]
            order = np.argsort(np.einsum("if,f->i", points[members], one - other), kind="stable")
            parts += np.array_split(members[order], 2)
    return nearest.neighbour


@vector_kernel
def _search(
    lanes: Lanes,
    queries: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    members: np.ndarray,
    nearest: Nearest,
    workspace: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """`queries` holds the points `rows`. Each of four queries has two vectors of sums."""
    size = queries.shape[1]
    for panel in range(len(panels)):
        first, candidates = 2 * panel * (size + 1), members[panel * _PANEL :]
        for q in range(0, len(queries), 4):
            low0 = low1 = low2 = low3 = load(lanes, panels, first)
            high0 = high1 = high2 = high3 = load(lanes, panels, first + 1)
            for f in range(size):
                low = load(lanes, panels, first + 2 * f + 2)
                high = load(lanes, panels, first + 2 * f + 3)
                value = broadcast(lanes, queries, q * size + f)
                low0, high0 = multiply_add(value, low, low0), multiply_add(value, high, high0)
                value = broadcast(lanes, queries, (q + 1) * size + f)
                low1, high1 = multiply_add(value, low, low1), multiply_add(value, high, high1)
                value = broadcast(lanes, queries, (q + 2) * size + f)
                low2, high2 = multiply_add(value, low, low2), multiply_add(value, high, high2)
                value = broadcast(lanes, queries, (q + 3) * size + f)
                low3, high3 = multiply_add(value, low, low3), multiply_add(value, high, high3)
            _keep_best(lanes, low0, high0, q, rows, candidates, nearest, workspace)
            _keep_best(lanes, low1, high1, q + 1, rows, candidates, nearest, workspace)
            _keep_best(lanes, low2, high2, q + 2, rows, candidates, nearest, workspace)
            _keep_best(lanes, low3, high3, q + 3, rows, candidates, nearest, workspace)


@inlined
def _keep_best(
    lanes: Lanes,
    low: Vector,
    high: Vector,
    q: int,
    rows: np.ndarray,
    candidates: np.ndarray,
    nearest: Nearest,
    workspace: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Insert the candidates whose scores, `low` and `high`, are below the query's limit."""
    limits, scores, bits = workspace
    store_bits(bits, 0, minimum(low, high) < broadcast(lanes, limits, q))
    if not bits[0]:
        return
    store(scores, 0, low)
    store(scores, 1, high)
    score, index = nearest.score[rows[q]], nearest.neighbour[rows[q]]
    for lane in range(_PANEL):
        if not scores[lane] < score[-1]:
            continue
        known = candidates[lane] == rows[q]
        for place in range(len(index)):
            known |= index[place] == candidates[lane]
        if known:
            continue
        place = len(score) - 1
        while place and score[place - 1] > scores[lane]:
            score[place], index[place] = score[place - 1], index[place - 1]
            place -= 1
        score[place], index[place] = scores[lane], candidates[lane]
    limits[q] = score[-1]
