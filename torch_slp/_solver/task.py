"""From the user's terms to the engines' `Problem`, and back.

Every change of units here is exact, so that the certificate holds for the numbers that the user
gave and for the `x` that the user gets. All of it is NumPy: a torch operation on the CPU would
start OpenMP threads, which compete with the kernels' and hang in a forked child.
"""

import math
from typing import Any

import numpy as np
import torch

from .._arguments import as_numpy, describe
from .._backends.engine import Problem, State
from .._backends.peers import Peers
from .._compile import compiled
from .._graph.edges import components, degrees
from .._graph.graph import as_prepared
from .._graph.prepared import Prepared
from .._memory import require_memory
from .._penalties import PENALTIES
from .labels import Labels, one_hot, present_classes
from .options import Options
from .solution import Solution


def solver_bytes(nodes: int, edges: int, channels: int, itemsize: int, fused: bool) -> float:
    """About the most that a solve allocates beyond its `Graph`; docs/distributed.md explains."""
    if not fused:
        return 130 * edges + channels * (10 * itemsize + 48) * (edges + nodes)
    padded = channels + -channels % (16 if channels > 8 else 1 << (channels - 1).bit_length())
    return (8 + 2 * itemsize) * edges + 32 * nodes + itemsize * padded * (7 * edges + 14 * nodes)


class Task:
    """One call of `solve`. With peers, `labels` cover the owned nodes and `graph` also ghosts."""

    def __init__(
        self, labels: Labels, graph: Prepared, options: Options, device: torch.device, peers: Peers
    ) -> None:
        self.labels, self.graph, self.options = labels, graph, options
        self.device, self.peers = device, peers
        self.given = np.asarray(labels.observed.any(axis=1))
        self.paper = options.method == "paper"
        pairs, size = graph.edges.pairs.numpy(), graph.num_nodes
        weight = graph.host_weight()
        in_double = peers.max(weight is not None and weight.dtype == np.float64)
        self.output_dtype = labels.dtype or (torch.float64 if in_double else torch.float32)
        dtype: Any = np.dtype(np.float64 if self.output_dtype == torch.float64 else np.float32)

        counts = peers.sum(np.count_nonzero(labels.observed, axis=0))
        if not counts.all():
            column = f" in column {counts.argmin()} of y" if counts.any() else ""
            raise ValueError(f"expected at least one labelled node{column}, got none")
        self.classes = None
        if labels.kind == "classes":
            self.classes = np.unique(np.concatenate(peers.gather(present_classes(labels))))
        # The scores of two classes add up to 1, so the second column settles both.
        separable = PENALTIES[options.penalty].separable
        self.mirrored = self.classes is not None and len(self.classes) == 2 and separable
        self.mirrored &= not self.paper
        self._require_memory(pairs.shape[1], dtype)
        targets = self._targets(dtype)
        component, count = components(pairs, size)
        low, high = self._boxes(targets, component, count, counts)
        self.shift = None if self.paper else _exact_shift(low, high)
        if self.mirrored:  # With x − 1 as the unknown, both x and 1 − x are exact.
            self.shift = np.ones_like(low)
        if self.shift is not None:
            low, high, targets = (
                low - self.shift,
                high - self.shift,
                targets - self.shift.take(component, 0),
            )

        extremes = np.maximum(abs(low), abs(high))
        if self.shift is not None:
            extremes = extremes + abs(self.shift)
        self.magnitude = peers.max(np.where(high > low, extremes, 0).max(axis=0, initial=0))
        self.span = peers.max((high.astype(np.float64) - low).max(axis=0, initial=0))
        self._check_range(dtype)

        weight, weight_unit = self._scaled(weight, pairs.shape[1])
        degree = degrees(pairs, weight, size)
        self.total_weight = float(peers.sum(degree[peers.owned].sum())) / 2
        self.free_degree = peers.sum(_free_degree(targets[peers.owned], degree[peers.owned]))
        inverse_degree = self._inverse(degree, dtype)
        self.unit = weight_unit * (options.lam or 1.0) * (2 if self.mirrored else 1)
        softness = self._softness(size, options.lam * weight_unit)
        tables = (inverse_degree, targets, softness, component, low, high)
        self.problem = Problem(graph.edges, weight, *tables, options.penalty, device, peers)

    def _require_memory(self, num_edges: int, dtype: np.dtype) -> None:
        size, channels, remedy = self.graph.num_nodes, self.labels.values.shape[1], ""
        if self.classes is not None:
            channels = len(self.classes)
            remedy = "Each distinct integer in y is a class: if y is a signal, pass it as floats."
        needed = solver_bytes(size, num_edges, channels, dtype.itemsize, self.options.fused)
        if self.device.type != "cpu":
            needed = 6 * size * channels * dtype.itemsize  # The device reports its own limit.
        columns = "classes" if self.classes is not None else "channels"
        what = f"A problem of {size:,} nodes, {num_edges:,} edges and {channels:,} {columns}"
        with self.peers.agreement():
            require_memory(needed, what, remedy if channels > 2 else "")

    def _targets(self, dtype: np.dtype) -> np.ndarray:
        labels = self.labels
        if self.classes is None:
            owned = labels.values.astype(dtype, order="C")
            owned[~labels.observed] = np.nan
        else:
            owned = one_hot(labels, self.classes, dtype, np.nan)
            owned = owned[:, 1:].copy() if self.mirrored else owned
        return self._with_ghosts(owned, np.nan)

    def _with_ghosts(self, owned: np.ndarray, fill: float) -> np.ndarray:
        if len(owned) == self.graph.num_nodes:
            return owned
        everywhere = np.full((self.graph.num_nodes, *owned.shape[1:]), fill, owned.dtype)
        everywhere[self.peers.owned] = owned
        return everywhere

    def _boxes(
        self, targets: np.ndarray, component: np.ndarray, count: int, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest target of each component, or 0 where it has none."""
        extremes = np.full((count, 2, targets.shape[1]), -np.inf, targets.dtype)
        self.mean = self.peers.sum(_summarise(targets, component, extremes)) / counts
        extremes = self.peers.spread_maximum(extremes, component)
        self.stranded = extremes[:, 0] == -np.inf
        self.reachable = ~self.stranded.any(axis=1)[component[self.peers.owned]]
        return np.where(self.stranded, 0, -extremes[:, 0]), np.where(
            self.stranded, 0, extremes[:, 1]
        )

    def _scaled(self, weight: np.ndarray | None, count: int) -> tuple[np.ndarray | None, float]:
        """Weights near 1, and the power of two that they were divided by."""
        greatest = float(self.peers.max(min(count, 1) if weight is None else weight.max(initial=0)))
        exponent = math.frexp(greatest)[1] - 1
        if abs(exponent) < 10:
            return weight, 1.0
        return np.ldexp(np.ones(count) if weight is None else weight, -exponent), 2.0**exponent

    def _inverse(self, degree: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """1/d, kept so small that no step overflows. A shorter step is always safe."""
        least = 1e7 * max(self.span.max(), 1) / float(np.finfo(dtype).max)
        return ((degree > 0) / np.maximum(degree, least)).astype(dtype)

    def _softness(self, size: int, lam: float) -> np.ndarray:
        node_weight = self.labels.node_weight
        if node_weight is None or lam == 0:
            return np.array([lam / 2])
        with np.errstate(over="ignore"):
            softness = lam / 2 / np.where(node_weight > 0, node_weight, 1)
        return self._with_ghosts(np.minimum(softness, 1e300), 0) if size else np.zeros(1)

    def _check_range(self, dtype: np.dtype) -> None:
        """Steps hold the span and its inverse, and the sums its square."""
        limit = 1e20 if dtype == np.float32 else 1e140
        spans = self.span[self.span > 0]
        if len(spans) and not 1 / limit <= spans.min() <= spans.max() <= limit:
            came = spans.max() if spans.max() > limit else spans.min()
            raise ValueError(
                f"expected {dtype} targets that span between {1 / limit:g} and {limit:g}, got a "
                f"span of {came:g}. Rescale them."
            )

    def rounding_noise(self) -> float:
        """About how far rounding alone can keep the objective from the bound."""
        power = PENALTIES[self.options.penalty].power
        eps = torch.finfo(self.output_dtype).eps
        return eps * self.total_weight * float((self.magnitude * self.span ** (power - 1)).sum())

    @property
    def output_rounds(self) -> bool:
        """Whether an iterate can change on its way to the user."""
        return self.shift is not None or self.output_dtype.itemsize < 4

    def representable(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """The point that the user would get for `x`."""
        shift = 0 if self.shift is None else self.problem.by_node(self.shift[:, channels])
        x = x + shift
        if self.output_dtype.itemsize < 4:
            x = as_numpy(torch.from_numpy(x).to(self.output_dtype), "x").astype(x.dtype)
        return x - shift

    def start(self, init: Any) -> State:
        """The first `x`, and the first `dual` unless it is zero."""
        problem = self.problem
        low, high = problem.by_node(problem.low), problem.by_node(problem.high)
        observed = ~np.isnan(problem.targets)
        if init is None and self.paper:
            return {}
        if init is None:
            return {"x": np.where(observed, problem.targets, low + (high - low) / 2)}
        x, dual = self._read_init(init)
        if self.paper:
            settled = problem.by_node(self.stranded)
            x = np.where(settled, 0, x)
        else:
            settled = low == high
            x = np.clip(x if self.shift is None else x - problem.by_node(self.shift), low, high)
            x = np.where(observed & (problem.softness == 0)[:, None], problem.targets, x)
        if dual is None:
            return {"x": x}
        if settled.any():
            dual = np.where(
                np.broadcast_to(settled, x.shape)[problem.edges.pairs.numpy()[0]], 0, dual
            )
        return {"x": x, "dual": dual}

    def _read_init(self, init: Any) -> tuple[np.ndarray, np.ndarray | None]:
        dtype, solved = self.problem.targets.dtype, self.problem.targets.shape[1]
        channels = 2 if self.mirrored else solved
        x = as_numpy(init.x if isinstance(init, Solution) else init, "init")
        shape = (len(self.labels.values), channels)
        if x.shape != shape and (channels > 1 or x.shape != shape[:1]):
            raise ValueError(f"expected init of shape {list(shape)}, got {describe(x)}")
        if not np.isfinite(x).all():
            raise ValueError("expected finite values in init, got NaN or infinity")
        x, dual = self._with_ghosts(x.reshape(shape)[:, -solved:].astype(dtype), 0), None
        if isinstance(init, Solution):
            ours, theirs = (
                g.edges.pairs.numpy() for g in (self.graph_for_user, as_prepared(init.graph))
            )
            if np.array_equal(ours, theirs):  # Another graph's duals mean nothing here.
                dual = as_numpy(init.dual, "init").reshape(-1, channels)
                dual = dual[:, -solved:].astype(dtype)
        return x, dual

    @property
    def graph_for_user(self) -> Prepared:
        return self.graph

    def restore(self, x: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`x` on the owned nodes and the dual, in the user's units and shape."""
        problem, owned = self.problem, self.peers.owned
        x = x.copy() if self.shift is None else x + problem.by_node(self.shift)
        if self.stranded.any() and not self.paper:
            np.copyto(x, self.mean.astype(x.dtype), where=problem.by_node(self.stranded))
        if self.labels.kind == "signal":  # Arithmetic keeps hard targets, but for the sign of 0.
            hard = (problem.softness == 0)[owned if len(problem.softness) > 1 else slice(1), None]
            if hard.any():
                np.copyto(x[owned], self.labels.values, where=hard & self.labels.observed)
        x = x[owned]
        if self.mirrored:
            return np.hstack([1 - x, x]), np.hstack([-dual, dual])
        return (x[:, 0], dual[:, 0]) if self.labels.flat and self.classes is None else (x, dual)

    def decide(self, x: np.ndarray) -> np.ndarray | None:
        """The labels for restored scores."""
        if self.classes is not None:
            return np.where(self.reachable, self.classes[x.argmax(axis=1)], -1)
        if self.labels.kind == "flags":
            return np.where(self.stranded[self.problem.component[self.peers.owned]], -1, x > 0.5)
        return None


def _exact_shift(low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """What to subtract from the targets so that their offset costs no precision.

    The difference of two floats within a factor of two is exact (Sterbenz), and targets further
    apart than that have no offset worth removing.
    """
    shift = np.where((high / 2 <= low) & (low < high), low, 0)
    shift = np.where((low / 2 >= high) & (low < high), high, shift)
    return shift if shift.any() else None


@compiled
def _free_degree(targets: np.ndarray, degree: np.ndarray) -> np.ndarray:
    """The sum of the degrees of the unobserved nodes, for each channel."""
    sums = np.zeros(targets.shape[1])
    for i in range(len(targets)):
        for c in range(targets.shape[1]):
            sums[c] += degree[i] * np.isnan(targets[i, c])
    return sums


@compiled
def _summarise(targets: np.ndarray, component: np.ndarray, extremes: np.ndarray) -> np.ndarray:
    """Raise `extremes` to each component's greatest −t and t, and return the sums of t."""
    sums = np.zeros(targets.shape[1])
    for i in range(len(targets)):
        for c in range(targets.shape[1]):
            t = targets[i, c]
            if t == t:
                sums[c] += t
                extremes[component[i], 0, c] = max(extremes[component[i], 0, c], -t)
                extremes[component[i], 1, c] = max(extremes[component[i], 1, c], t)
    return sums
