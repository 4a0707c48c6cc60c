"""Accurate classes from few labels.

The exact TV optimum cuts right around the labels, so this function aims elsewhere:

1. *Diffusion.* Each class spreads from its labels under the `"squared"` penalty. The labels are
   sources and not boundary values, as in Poisson learning, which keeps a few of them from being
   drowned out. Comparing the classes at each node gives soft memberships.
2. *Rounds of TV smoothing and sharpening*, as in the MBO threshold scheme but with TV in the place
   of heat, move the borders between classes onto cheap cuts. Smoothing shrinks small classes, so
   each class is divided by a power of its current size, as in a balanced cut. Given proportions
   replace that with Sinkhorn scaling to exactly those sizes.

All constants were chosen on validation nodes; see docs/classify.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csgraph
from torch import Tensor

from ._arguments import Array, as_numpy, describe, non_negative, one_of
from ._backends import passing
from ._backends.fused.unrolled import Unrolled
from ._graph.edges import components, degrees
from ._graph.graph import Graph, as_prepared
from ._graph.prepared import Prepared
from ._memory import require_memory
from ._penalties import PENALTIES
from ._solver.footprint import solver_bytes
from ._solver.labels import Labels, one_hot, present_classes, read_labels
from ._solver.options import use_fused
from ._solver.reports import progress_bar, warn_unreachable
from ._solver.solve import device_of

DEFAULT_LAM = 7.0
_DIFFUSION_ITERS, _DIFFUSION_LAM = 150, 1000.0
_ROUNDS, _ITERS_PER_ROUND = 6, 20
_FIRST_TEMPERATURE, _TEMPERATURE = 0.5, 0.1
_COUNT_POWER = 0.3  # A class with more labels is likelier, but far less than in proportion.
_SIZE_POWER = 0.75
_SINKHORN_ITERS = 60
_MEMORY = 0.1  # the share of the diffusion's memberships in each round
_FAINT = 1e-25  # Diffusion below this is too close to underflow to compare.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification:
    """The result of :func:`~torch_slp.classify`."""

    labels: Tensor
    """The class of each node: the given one where there is one, and −1 where unreachable."""
    scores: Tensor
    """A column for each of :attr:`classes`. Rows sum to 1, but are no calibrated probabilities."""
    classes: Tensor
    """The distinct labels, sorted."""
    reachable: Tensor
    """For each node, whether it has a path to a labelled node."""
    graph: Graph
    """The prepared graph, which later calls can reuse."""
    _given: np.ndarray  # which nodes were labelled, for pictures

    def __repr__(self) -> str:
        return (
            f"Classification({len(self.labels)} nodes, {len(self.classes)} classes, "
            f"{int(self._given.sum())} given, {int((~self.reachable).sum())} unreachable)"
        )


def classify(
    y: Array,
    edge_index: Any,
    edge_weight: Array = None,
    mask: Array = None,
    *,
    proportions: Array = None,
    lam: float = DEFAULT_LAM,
    node_weight: Array = None,
    penalty: str = "l1",
    progress: bool | None = None,
    backend: str = "auto",
) -> Classification:
    """Predict each node's class from a few labels. It needs no tuning and has no randomness.

    It runs a fixed number of iterations and minimises no single objective, so unlike
    :func:`solve` it has no tolerance and no certificate.

    Args:
        y: Integer or boolean classes of shape ``[N]`` or ``[N, 1]``, with −1 for unlabelled.
        edge_index: The graph, in any form that :class:`Graph` takes.
        edge_weight: Its weights.
        mask: The labelled nodes, as booleans or indices. ``y`` is ignored elsewhere.
        proportions: The share of each class, in sorted order, among the reachable nodes. Counts
            will do. By default the class sizes follow from the graph.
        lam: The strength of the TV step, relative to each node's degree. 0 leaves it out.
        node_weight: How strongly each label spreads, compared with the others of its class.
            0 makes a node unlabelled.
        penalty: The penalty of the smoothing rounds.
        progress: Show a progress bar. By default, on a terminal once a second has passed.
        backend: ``"fused"`` (CPU), ``"torch"`` (any device), or ``"auto"`` for the faster.

    Returns:
        ``labels`` and ``scores``, with ``classes``, ``reachable`` and ``graph``.
    """
    labels = read_labels(y, mask, node_weight)
    if labels.kind != "classes":
        raise TypeError(
            f"expected one integer class for each node, got {describe(as_numpy(y, 'y'))}. Use "
            "solve for signals."
        )
    graph = Graph(edge_index, edge_weight, len(labels.values))
    prepared = as_prepared(graph)
    device = device_of(labels, prepared.pairs.device)
    lam, penalty = non_negative(lam, "lam"), one_of(penalty, "penalty", PENALTIES)
    given, classes = labels.observed[:, 0], present_classes(labels)
    if not len(classes):
        raise ValueError("expected at least one labelled node, got none")
    shares = _read_proportions(proportions, len(classes))
    smoother = _Smoother(prepared, len(classes), use_fused(backend, device), device)
    component = prepared.edges.derived(components)[0]
    known = one_hot(labels, classes, np.dtype(np.float32), 0)
    # A node can take only a class that has a label in its component.
    allowed = np.zeros((component.max() + 1, len(classes)), bool)
    allowed[component[given], known[given].argmax(axis=1)] = True
    allowed = allowed[component]
    reachable = allowed.any(axis=1)
    allowed[given], allowed[~reachable] = known[given] > 0, True
    sharpen = _Sharpener(allowed, reachable, shares)

    with progress_bar(progress, total=1 + _ROUNDS) as show:
        scores = members = start = sharpen(_diffuse(smoother, labels, known, reachable))
        show(1, "diffusion")
        beta = np.where(given, 1, 1 / (1 + lam))
        for _ in range(_ROUNDS if lam else 0):
            scores = smoother(members, beta, _ITERS_PER_ROUND, penalty, from_targets=True)
            scores = np.maximum((1 - _MEMORY) * scores + _MEMORY * start, 1e-9) * allowed
            if shares is None:
                scores /= members[reachable].sum(axis=0) ** _SIZE_POWER
            members = sharpen(_normalised(scores) / _TEMPERATURE)
            show(1, "smoothing")
    if lam:  # The softer, smoothed values, with the shifts that the sharpening gave each class.
        scores = np.maximum(_normalised(scores) + _TEMPERATURE * sharpen.shifts, 0) * allowed
        scores = _normalised(np.where(scores.any(axis=1, keepdims=True), scores, members))
    scores[~reachable] = 1 / len(classes)
    warn_unreachable(int(np.count_nonzero(~reachable)))
    predicted = np.where(reachable, classes[scores.argmax(axis=1)], -1)
    arrays = {"labels": predicted, "scores": scores, "classes": classes, "reachable": reachable}
    tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
    return Classification(**tensors, graph=graph, _given=given)


def _read_proportions(proportions: Array, count: int) -> np.ndarray | None:
    if proportions is None:
        return None
    shares = as_numpy(proportions, "proportions").astype(np.float64)
    if shares.shape != (count,) or not ((shares > 0) & (shares < np.inf)).all():
        raise ValueError(
            f"expected a positive proportion for each of the {count} classes, got {shares.tolist()}"
        )
    return shares / shares.sum()


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / (values @ np.ones(values.shape[1], values.dtype))[:, None]


class _Smoother:
    """The last iterate of `SLPLayer`'s iteration in float32, for arrays on the host."""

    def __init__(self, graph: Prepared, channels: int, fused: bool, device: torch.device) -> None:
        self.edges, self.fused, self.device = graph.edges, fused, device
        self.pairs, size = graph.edges.pairs.numpy(), graph.num_nodes
        require_memory(
            solver_bytes(size, self.pairs.shape[1], channels, 4, fused or device.type != "cpu"),
            f"Scoring {channels:,} classes on {size:,} nodes",
            "Each distinct integer in y is a class: if y is a signal, pass it to solve as floats.",
        )
        self.weight = None
        if graph.weight is not None and self.pairs.size:
            weight = as_numpy(graph.weight, "edge_weight")
            self.weight = np.maximum(weight / weight.max(), 1e-18).astype(np.float32)
        degree = degrees(self.pairs, self.weight, size)
        self.degree = np.where(degree > 0, degree, degree.mean() or 1)

    def __call__(
        self, targets: np.ndarray, beta: np.ndarray, count: int, penalty: str, from_targets: bool
    ) -> np.ndarray:
        arrays = [a.astype(np.float32, copy=False) for a in (targets, 0.5 / self.degree, beta)]
        options = (count, penalty, from_targets, False)
        if self.fused:
            launcher = Unrolled(self.edges, arrays[0], self.weight, arrays[1], arrays[2], *options)
            return launcher.forward(record=False)[0]
        x, gamma, pull = (torch.from_numpy(array).to(self.device) for array in arrays)
        weight = None if self.weight is None else torch.from_numpy(self.weight).to(self.device)
        pairs = self.edges.pairs.to(self.device)
        incidence = passing.Incidence(passing.IncidencePassing(), pairs, weight, x)
        return passing.unroll(incidence, x, gamma, pull, *options).cpu().numpy()


def _diffuse(
    smoother: _Smoother, labels: Labels, known: np.ndarray, reachable: np.ndarray
) -> np.ndarray:
    """Logits of the classes."""
    degree, strength = smoother.degree[:, None], known.astype(np.float64)
    if labels.node_weight is not None:
        strength *= np.where(labels.observed, np.clip(labels.node_weight[:, None], 1e-9, 1e9), 0)
    sources = strength * np.sqrt(degree)
    sources *= known.sum(axis=0) ** _COUNT_POWER / sources.sum(axis=0) / degree
    beta = np.full(len(known), 1 / (1 + _DIFFUSION_LAM))
    heat = smoother(sources / sources.max(), beta, _DIFFUSION_ITERS, "squared", from_targets=False)
    heat = np.maximum(heat, 0)
    warm = heat.max(axis=1) > _FAINT
    shares = _normalised(np.where(warm[:, None], heat, 1))
    cold = reachable & ~warm
    if cold.any():  # Beyond the diffusion's range, a node follows the nearest node within it.
        size, seeds = len(known), np.flatnonzero(warm | labels.observed[:, 0])
        shares[cold & labels.observed[:, 0]] = known[cold & labels.observed[:, 0]]
        ones = np.ones(smoother.pairs.shape[1])
        adjacency = scipy.sparse.csr_matrix((ones, tuple(smoother.pairs)), shape=(size, size))
        options = {"directed": False, "min_only": True, "return_predecessors": True}
        shares[cold] = shares[csgraph.dijkstra(adjacency, indices=seeds, **options)[2][cold]]
    # Diffusion flattens the differences between classes, so they are measured by their median.
    contrast = max(float(np.median(shares[reachable].std(axis=1))), 1e-6)
    return shares / (contrast * _FIRST_TEMPERATURE)


class _Sharpener:
    """A softmax over the allowed classes, shifted towards the proportions if there are any."""

    def __init__(
        self, allowed: np.ndarray, reachable: np.ndarray, shares: np.ndarray | None
    ) -> None:
        self.allowed, self.shares = allowed, shares
        self.mean = (reachable / reachable.sum()).astype(np.float32)
        self.shifts = np.zeros(allowed.shape[1], np.float32)

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        logits = np.where(self.allowed, logits, -np.inf)
        odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -25)) * self.allowed
        if self.shares is not None:
            factors = np.ones(len(self.shares), np.float32)
            for _ in range(_SINKHORN_ITERS):
                factors = (self.shares / ((self.mean / (odds @ factors)) @ odds)).astype(np.float32)
                factors = np.maximum(factors / factors.max(), 1e-12)
            odds, self.shifts = odds * factors, np.log(factors) - np.log(factors).mean()
        return _normalised(odds)
