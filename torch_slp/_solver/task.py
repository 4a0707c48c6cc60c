"""From the user's terms to the `Problem` that the methods solve.

All of the solver outside the engines is NumPy: a torch operation on the CPU would start OpenMP
threads, which compete with the kernels' and hang in a forked child.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from .._arguments import has_float64
from .._backends.choice import check_backend
from .._backends.engine import Problem
from .._backends.peers import Peers
from .._graph.edges import components
from .._graph.prepared import Prepared
from .._penalties import PENALTIES
from .channels import Channels, choose_channels
from .footprint import require_room
from .labels import Labels
from .options import Options
from .ranges import Ranges, find_ranges
from .units import Units, check_span, exact_shift, scaled


@dataclass(frozen=True)
class Task:
    """One call of `solve`. With peers, `labels` cover the owned nodes and `graph` also ghosts."""

    labels: Labels
    graph: Prepared
    options: Options
    channels: Channels
    ranges: Ranges  # in the user's units
    units: Units
    problem: Problem
    device: torch.device  # of the result

    @cached_property
    def given(self) -> np.ndarray:
        """Which owned nodes are observed in any column."""
        observed = self.labels.observed
        return np.asarray(observed[:, 0] if observed.shape[1] == 1 else observed.any(axis=1))

    @cached_property
    def reachable(self) -> np.ndarray:
        """Which owned nodes have a path to a target in every channel."""
        if not self.ranges.stranded.any():
            return np.ones(len(self.given), bool)
        stranded = np.asarray(self.ranges.stranded.any(axis=1))
        return ~stranded[self.problem.component[self.problem.peers.owned]]

    @cached_property
    def graph_for_user(self) -> Prepared:
        return self.problem.peers.in_global_numbers(self.graph)

    def require_room(self, needed: float) -> None:
        with self.problem.peers.agreement():
            require_room(needed, self.graph, self.channels.size, self.channels.classes)


def make_task(
    labels: Labels, graph: Prepared, options: Options, device: torch.device, peers: Peers
) -> Task:
    size, weight, paper = graph.num_nodes, graph.host_weight(), options.method == "paper"
    home = device
    if not has_float64(device):  # The certificate needs it, so such a device only gets the result.
        device, options = (
            torch.device("cpu"),
            replace(options, fused=check_backend(options.backend, torch.device("cpu"))),
        )
    in_double = peers.max(weight is not None and weight.dtype == np.float64 and home == device)
    output_dtype = labels.dtype or (torch.float64 if in_double else torch.float32)
    dtype = np.dtype(np.float64 if output_dtype == torch.float64 else np.float32)
    channels = choose_channels(labels, PENALTIES[options.penalty].separable and not paper, peers)
    with peers.agreement():  # No method needs less. Each then asks for its own share.
        needed = 6.0 * size * channels.size * dtype.itemsize
        require_room(needed, graph, channels.size, channels.classes)

    targets = peers.with_ghosts(channels.targets(labels, dtype), size, np.nan)
    component, count = graph.edges.derived(components)
    ranges = find_ranges(targets, component, count, peers)
    low, high = ranges.low, ranges.high
    magnitude = np.where(high > low, np.maximum(abs(low), abs(high)), 0)
    shift = None if paper else exact_shift(low, high)
    if channels.mirrored:  # With x − 1 as the unknown, both x and 1 − x are exact.
        shift = np.ones_like(low)
    if shift is not None:
        low, high = low - shift, high - shift
        targets = targets - (shift if count == 1 else shift.take(component, 0))
    span = peers.max((high.astype(np.float64) - low).max(axis=0, initial=0))
    check_span(span, dtype)

    weight, weight_unit = scaled(weight, graph.edges.count, peers)
    unit = weight_unit * (options.lam or 1.0) * (2 if channels.mirrored else 1)
    units = Units(shift, unit, span, peers.max(magnitude.max(axis=0, initial=0)), output_dtype)
    softness = _softness(labels.node_weight, options.lam * weight_unit, size, peers)
    tables = (targets, softness, component, low, high, float(span.max()))
    problem = Problem(graph.edges, weight, *tables, options.penalty, device, peers)
    return Task(labels, graph, options, channels, ranges, units, problem, home)


def _softness(node_weight: np.ndarray | None, lam: float, size: int, peers: Peers) -> np.ndarray:
    if node_weight is None or lam == 0:
        return np.array([min(lam / 2, 1e300)])
    with np.errstate(over="ignore"):
        softness = lam / 2 / np.where(node_weight > 0, node_weight, 1)
    return peers.with_ghosts(np.minimum(softness, 1e300), size, 0) if size else np.zeros(1)
