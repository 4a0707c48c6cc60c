"""A problem in the units in which the methods solve it:

    minimise  Σ_observed (xᵢ − tᵢ)² / (2sᵢ) + R(x)        s = lam / (2c), and s = 0 is a hard target

Some minimiser lies in the box [lo, hi] of the targets, so with g = Dᵀy each feasible y proves

    optimum ≥ Σᵢ min over x in [lo, hi] of ((x − tᵢ)² / (2sᵢ) + gᵢ(x − lo)) − R*(y)

Subtracting lo changes nothing, as g sums to zero on each component, but it avoids cancellation.

This is NumPy: a torch operation on the CPU would start OpenMP threads, which compete with the
kernels' and hang in a forked child.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from .._graph.connected import components
from .._graph.edges import Edges, degrees
from .peers import Peers
from .penalties import Penalty
from .problem import Problem
from .ranges import Ranges, find_ranges
from .units import Units, check_span, exact_shift, scaled_weights

_GREATEST_SOFTNESS = 1e300  # Twice as much is still finite.
_HEADROOM = 1e7  # the factor by which the restarted method may lengthen a step, and to spare


@dataclass(frozen=True)
class Scaled:
    """Arrays are on the host, cover the ghosts too, and have the working dtype unless noted."""

    edges: Edges
    weight: np.ndarray | None  # [E], in the dtype that the user gave; None for all ones
    targets: np.ndarray  # [N, C], NaN where unobserved
    softness: np.ndarray  # s: [N], or [1] if all are equal; float64
    component: np.ndarray  # [N]
    low: np.ndarray  # [components, C]
    high: np.ndarray
    penalty: Penalty
    device: torch.device  # on which the engines run
    peers: Peers
    units: Units  # these two of all channels, also after `select`
    ranges: Ranges  # in the user's units

    @property
    def channels(self) -> int:
        return self.targets.shape[1]

    def select(self, channels: np.ndarray) -> "Scaled":
        """The problem of some channels, given in rising order."""
        if len(channels) == self.channels:
            return self
        tables = {name: getattr(self, name)[:, channels] for name in ("targets", "low", "high")}
        return replace(self, **tables)

    def degree(self) -> np.ndarray:
        return degrees(self.edges.pairs.numpy(), self.weight, self.edges.num_nodes)

    @cached_property
    def inverse_degree(self) -> np.ndarray:
        """1/d, or 0 if isolated, kept so small that no step overflows. A shorter step is safe."""
        degree, dtype = self.degree(), self.targets.dtype
        least = _HEADROOM * max(float(self.units.span.max()), 1) / float(np.finfo(dtype).max)
        return ((degree > 0) / np.maximum(degree, least)).astype(dtype)

    def by_node(self, table: np.ndarray) -> np.ndarray:
        """A table of components as something that broadcasts over the nodes."""
        return table if len(table) == 1 else table.take(self.component, axis=0)

    def paper_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """γ and β of Algorithm 1 for observed nodes."""
        gamma = self.inverse_degree / 2
        soft = (gamma > 0) & (self.softness > 0)
        beta = np.divide(gamma, gamma + self.softness, out=np.ones(len(gamma)), where=soft)
        return gamma, beta.astype(gamma.dtype)

    def shift_of(self, channels: np.ndarray) -> np.ndarray:
        if self.units.shift is None:
            return np.zeros((1, 1), self.targets.dtype)
        return self.by_node(self.units.shift[:, channels])

    def representable(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """The point that the user would get for `x` [N, channels]."""
        return self.units.rounded(x, self.shift_of(channels)) if self.units.output_rounds else x

    def feasible(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """The same for an `x` in any dtype, which may stray from the range of the targets."""
        low, high = (self.by_node(table[:, channels]) for table in (self.low, self.high))
        return self.representable(np.clip(x, low, high).astype(low.dtype, copy=False), channels)


def scale(problem: Problem, device: torch.device, literal: bool = False) -> Scaled:
    """With `literal`, the targets are neither shifted nor mirrored, as Algorithm 1 needs."""
    graph, peers = problem.graph, problem.peers
    two_classes = problem.of_classes and problem.targets.shape[1] == 2
    mirrored = two_classes and problem.penalty.separable and not literal
    targets = np.ascontiguousarray(problem.targets[:, 1:]) if mirrored else problem.targets
    targets = peers.with_ghosts(targets, graph.num_nodes, np.nan)
    component, count = graph.edges.derived(components)
    ranges = find_ranges(targets, component, count, peers)
    low, high = ranges.low, ranges.high
    magnitude = np.where(high > low, np.maximum(abs(low), abs(high)), 0)
    shift = None if literal else exact_shift(low, high)
    if mirrored:  # With x − 1 as the unknown, both x and 1 − x are exact.
        shift = np.ones_like(low)
    if shift is not None:
        low, high = low - shift, high - shift
        targets = targets - (shift if count == 1 else shift.take(component, 0))
    span = peers.max((high.astype(np.float64) - low).max(axis=0, initial=0))
    check_span(span, targets.dtype)

    weight, weight_unit = scaled_weights(graph.host_weight(), graph.edges.count, peers)
    units = Units(
        shift=shift,
        objective=weight_unit * (problem.lam or 1.0) * (2 if mirrored else 1),
        span=span,
        magnitude=peers.max(magnitude.max(axis=0, initial=0)),
        dtype=problem.dtype,
        mirrored=mirrored,
    )
    return Scaled(
        edges=graph.edges,
        weight=weight,
        targets=targets,
        softness=_softness(problem, problem.lam * weight_unit),
        component=component,
        low=low,
        high=high,
        penalty=problem.penalty,
        device=device,
        peers=peers,
        units=units,
        ranges=ranges,
    )


def _softness(problem: Problem, lam: float) -> np.ndarray:
    node_weight, size = problem.node_weight, problem.graph.num_nodes
    if node_weight is None or lam == 0:
        return np.array([min(lam / 2, _GREATEST_SOFTNESS)])
    with np.errstate(over="ignore"):
        softness = np.minimum(
            lam / 2 / np.where(node_weight > 0, node_weight, 1), _GREATEST_SOFTNESS
        )
    return problem.peers.with_ghosts(softness, size, 0) if size else np.zeros(1)
