"""The certificate for a loss whose minimiser the range of the targets does not bound.

Without a box, weak duality needs an exact balance at every node:

    optimum ≥ −Σᵢ fᵢ*(uᵢ) − R*(y)        if u + Dᵀy = 0

and fᵢ* may be finite only on a line. So u is a gradient of f, where the conjugate is finite, and
the dual y is repaired to match it. The mismatch is routed along a spanning forest of the edges with
the most spare capacity, which is exact. Under a norm, each component's u and y are then scaled down
until y is within its limits.
"""

import functools

import numpy as np
import scipy  # SciPy imports its submodules on first use.

from .._runtime.compile import as_kernel_array, int64, kernel, value_at
from .operations import Operation
from .scaled import ScaledProblem

_MIN_SPARE_FRACTION = 1e-3  # Among saturated edges, the forest prefers the heavy ones.


class RepairingCertificate:
    """Both bounds in scaled units, computed from nothing but a point and a dual."""

    def __init__(self, scaled: ScaledProblem) -> None:
        offered = scaled.penalty.operations
        self.is_euclidean = bool(offered & (Operation.EUCLIDEAN_NORM | Operation.LAPLACIAN))
        if not (self.is_euclidean or Operation.LEVEL_SETS in offered):
            raise NotImplementedError(
                f"expected a penalty with a known dual norm, got {scaled.penalty.name!r}"
            )
        self.scaled = scaled
        self.loss = scaled.problem.loss
        self.data = scaled.node_data()
        self.pairs = scaled.edges.pairs.numpy()
        self.weight = scaled.weight64
        size = scaled.edges.num_nodes
        self.members = scipy.sparse.csc_array(
            (np.ones(size), scaled.component, np.arange(size + 1)), (scaled.num_components, size)
        )

    def penalty(self, x: np.ndarray) -> float:
        ends, power = self.scaled.edges.ends, self.scaled.penalty.power
        return _sum_penalty(ends, self.weight, as_kernel_array(x), self.is_euclidean, power > 1)

    def objective(self, x: np.ndarray) -> float:
        return float(self.loss.value(self.data, x).sum()) + self.penalty(x)

    def lower_bound(self, x: np.ndarray, dual: np.ndarray) -> float:
        scaled, ends = self.scaled, self.scaled.edges.ends
        dual = np.array(dual, float, order="C")
        divergence = np.zeros((scaled.edges.num_nodes, scaled.channels))
        _add_divergence(ends, self.weight, dual, divergence)
        u = self.loss.balanced_gradient(self.data, x, self.members)

        used = 0.0 if scaled.is_smooth else self.dual_norms(dual)
        spare = self.weight * np.maximum(1 - used, _MIN_SPARE_FRACTION)
        forest = self._widest_forest(np.broadcast_to(spare, len(dual)))
        incidence = np.zeros((len(u), 2), np.int64)
        _route(ends, self.weight, forest, incidence, u + divergence, dual)

        norms = self.dual_norms(dual)
        if scaled.is_smooth:
            edge_term = float((self.weight * norms**2).sum()) / 4
        else:
            edge_term, largest = 0.0, np.ones(scaled.num_components)
            np.maximum.at(largest, scaled.component[self.pairs[0, norms > 1]], norms[norms > 1])
            u = u / largest[scaled.component, None]
        return -float(self.loss.conjugate(self.data, u).sum()) - edge_term

    def dual_norms(self, dual: np.ndarray) -> np.ndarray:
        return row_norms(dual) if self.is_euclidean else functools.reduce(np.maximum, abs(dual).T)

    def _widest_forest(self, capacity: np.ndarray) -> np.ndarray:
        """Return the edges of the spanning forest with the most capacity."""
        order, size = np.argsort(-capacity), self.scaled.edges.num_nodes
        rank = np.empty(len(order))
        rank[order] = np.arange(1, len(order) + 1)
        first = np.searchsorted(self.pairs[0], np.arange(size + 1)).astype(np.int32)
        matrix = scipy.sparse.csr_array((rank, self.pairs[1], first), (size, size))
        return order[scipy.sparse.csgraph.minimum_spanning_tree(matrix).data.astype(int) - 1]


def row_norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ek,ek->e", rows, rows))


@kernel
def _sum_penalty(
    ends: np.ndarray, weight: np.ndarray, x: np.ndarray, euclidean: bool, squared: bool
) -> float:
    total = 0.0
    for e in range(ends.shape[1]):
        size = 0.0
        for c in range(x.shape[1]):
            difference = x[ends[0, e], c] - x[ends[1, e], c]
            size += difference * difference if euclidean else abs(difference)
        total += value_at(weight, e) * (np.sqrt(size) if euclidean and not squared else size)
    return total


@kernel
def _add_divergence(
    ends: np.ndarray, weight: np.ndarray, dual: np.ndarray, out: np.ndarray
) -> None:
    """Add Dᵀy to `out` [N, C]."""
    for e in range(len(dual)):
        i, j = ends[0, e], ends[1, e]
        w = value_at(weight, e)
        for c in range(dual.shape[1]):
            out[i, c] += w * dual[e, c]
            out[j, c] -= w * dual[e, c]


@kernel
def _route(
    ends: np.ndarray,
    weight: np.ndarray,
    forest: np.ndarray,
    incidence: np.ndarray,
    mismatch: np.ndarray,
    dual: np.ndarray,
) -> None:
    """Cancel the mismatch of one leaf after another, on its only edge.

    `incidence` has the number of each node's remaining edges, and the sum of their indices.
    """
    for e in forest:
        for end in range(2):
            incidence[ends[end, e], 0] += 1
            incidence[ends[end, e], 1] += e
    for start in range(len(mismatch)):
        leaf = start
        while incidence[leaf, 0] == 1:
            e = incidence[leaf, 1]
            is_lower_end = ends[0, e] == leaf
            parent = int64(ends[1, e] if is_lower_end else ends[0, e])
            factor = (-1.0 if is_lower_end else 1.0) / value_at(weight, e)
            for c in range(dual.shape[1]):
                dual[e, c] += factor * mismatch[leaf, c]
                mismatch[parent, c] += mismatch[leaf, c]
            incidence[leaf, 0] = 0
            incidence[parent, 0] -= 1
            incidence[parent, 1] -= e
            leaf = parent
