"""`partition`: reading the request, checking that it can be met, and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._frontend.graph import GraphLike
from ..._frontend.reading import read_on_graph
from ..._frontend.results import GraphResult, by_column, to_frame
from ..._graph.adjacency import arcs, edge_values_to_arcs
from ..._graph.preparing import PreparedGraph
from ..._inputs.arguments import first_true, non_negative, whole_number
from ..._inputs.labels import Labels
from ..._inputs.types import Array, Keyed
from ..._problem.problem import Problem
from ..._problem.renumbering import renumbered
from ..._runtime.memory import require_memory
from ..._runtime.messages import progress_bar
from ..._runtime.serialization import public
from .levels import Groups, Level, connected, indices, summarised
from .multilevel import SCHEDULE, at_lam, with_count


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Partition(GraphResult):
    """The result of :func:`~torch_slp.partition`.

    Attributes:
        segments: Each node's segment. They are connected, and numbered from 0 by their first node.
        x: The weighted mean of each node's segment, in the shape of ``y``. It is NaN where a
            segment has no value.
        num_segments: Their number.
        objective: The squared error around those means, plus ``lam`` times the cut edges' weight.
        lam: The given one, or with ``num_segments`` the light cost that kept the borders short.
        graph: The prepared graph, which later calls can reuse.
    """

    segments: Tensor
    x: Tensor
    num_segments: int
    objective: float
    lam: float
    _columns: list[Any] | None = None

    def to_frame(self) -> Any:
        """Return a pandas table with the index of ``y``, and the columns ``segment`` and ``x``.

        With several channels, each has a column ``x_NAME``.
        """
        means = by_column("x", self.x, self.segments.numel(), self._columns)
        return to_frame({"segment": self.segments, **means}, self.segments.shape, self._index)

    def __repr__(self) -> str:
        return (
            f"Partition({self.segments.numel()} nodes, {self.num_segments} segments, "
            f"lam={self.lam:.3g}, objective={self.objective:.6g})"
        )


def partition(
    y: Keyed,
    edge_index: GraphLike,
    edge_weight: Array | None = None,
    *,
    lam: float | None = None,
    num_segments: int | None = None,
    min_size: float | None = None,
    node_weight: Keyed | None = None,
    progress: bool | None = None,
) -> Partition:
    r"""Divide a graph into connected segments on which ``y`` is nearly constant.

    It searches for a low value of :math:`\sum_i c_i \|y_i - x_i\|^2 + \lambda \cdot \text{cut}`,
    where :math:`x_i` is the mean of node :math:`i`'s segment, and the cut is the weight of the
    edges between segments. The search is local, so there is no certificate. It is repeatable, runs
    on the CPU, and has no gradients.

    Args:
        y: Numbers of shape ``[N]`` or ``[N, C]``, or an image on its grid with any channels last.
            NaN is a missing entry. Put the channels into comparable units first.
        edge_index: The graph, in any form that :class:`Graph` takes.
        edge_weight: Its weights.
        lam: The cost of cutting an edge of weight 1, in the squared units of ``y``. A larger one
            gives fewer segments. Pass either this or ``num_segments``.
        num_segments: Give exactly so many segments, with short borders.
        min_size: The least number of nodes in a segment, or the least sum of their
            ``node_weight``.
        node_weight: The weight :math:`c_i` of each node, such as its area or its population.
        progress: Show a progress bar. By default, on a terminal once a second has passed.

    Raises:
        ValueError: If the request cannot be met, as with more components than ``num_segments``.
    """
    if (lam is None) == (num_segments is None):
        given = "neither" if lam is None else "both"
        raise ValueError(f"expected either lam or num_segments, got {given}")
    lam = None if lam is None else non_negative(lam, "lam")
    count = None if num_segments is None else whole_number(num_segments, "num_segments", 1)
    min_size = 0.0 if min_size is None else non_negative(min_size, "min_size")
    nodes, labels = read_on_graph(y, edge_index, edge_weight, None, node_weight, "values")
    graph, size = nodes.prepared, nodes.graph.num_nodes
    needed = size * (200.0 + 80 * labels.values.shape[1]) + 100 * graph.edges.count
    require_memory(needed, f"Partitioning {size:,} nodes with {graph.edges.count:,} edges")
    values = _read_values(labels)
    # The margin keeps the rounding of fractional weights from making a request impossible.
    min_size = min_size * (1 - 1e-12) if min_size > values.size.min() else 0.0

    # The search works in units in which the values and both kinds of weight are about 1.
    local, position = renumbered(Problem(graph.without_zeros(), np.zeros((size, 1))))
    level, value_unit, mass_unit, edge_unit = _finest_level(local.graph, values, position)
    lam_unit = value_unit**2 * mass_unit / edge_unit
    _check_request(level, count, min_size, position)
    with progress_bar(progress, total=len(SCHEDULE)) as show:
        if lam is not None:
            segment, found = at_lam(level, min(max(lam / lam_unit, 1e-80), 1e250), min_size, show)
        elif count is not None:
            (segment, found), lam = with_count(level, count, min_size, show)
            lam *= lam_unit
    if count is not None and found < count:
        raise ValueError(
            f"expected room for {count:,} connected segments of min_size={min_size:g}, but found "
            f"only {found:,}. Lower num_segments or min_size."
        )

    assert lam is not None
    pairs, weight = graph.edges.pairs.numpy(), graph.host_weight()
    segment = _renamed(segment[position], found)
    is_cut = np.not_equal(*segment[pairs])
    means = summarised(values, segment, found)
    error = float((values.mass * np.square(values.mean - means.mean[segment])).sum())
    cut = float(is_cut.sum() if weight is None else weight[is_cut].sum(dtype=float))
    x = np.where(means.mass > 0, means.mean, np.nan)[segment]
    return Partition(
        **nodes.fields(segments=segment.astype(np.int64)),
        x=nodes.signal(x[:, 0] if labels.flat else x, labels.dtype or torch.float64),
        num_segments=found,
        objective=error + (lam * cut if cut else 0.0),
        lam=lam,
        _columns=labels.column_names,
    )


def _read_values(labels: Labels) -> Groups:
    observed, weight = labels.observed, labels.node_weight
    if not observed.any():
        raise ValueError("expected at least one value in y with a positive node_weight, got none")
    weight = np.ones(len(observed)) if weight is None else weight
    if (bad := ~((weight >= 0) & (weight < np.inf))).any():
        node = first_true(bad)[0]
        raise ValueError(f"expected finite node_weight >= 0, got {weight[node]} at node {node}")
    is_by_row = (observed == observed[:, :1]).all()
    mass = weight[:, None] * (observed[:, :1] if is_by_row else observed)
    values = np.where(observed, labels.values, 0).astype(np.float64, order="C")
    if abs(values).max() > 1e100:  # The objective squares the values.
        raise ValueError(f"expected values of at most 1e100 in size, got {abs(values).max():g}")
    return Groups(np.ascontiguousarray(mass), values, np.ascontiguousarray(weight))


def _finest_level(
    graph: PreparedGraph, values: Groups, position: Any
) -> tuple[Level, float, float, float]:
    """Also return the units of its values, masses and edges. Sizes keep theirs."""
    adjacency, weight = graph.edges.derived(arcs), graph.host_weight()
    arc_weight, edge_unit = np.ones(len(adjacency.head), np.float32), 1.0
    if weight is not None and len(weight):
        edge_unit = float(weight.max())
        edge_values_to_arcs(adjacency, np.maximum(weight / edge_unit, 1e-30), 1.0, arc_weight)
    # No outlier may move the centre or the unit, or the other values would lose their digits.
    rows = np.flatnonzero(values.mass.any(axis=1))
    sample = values.mean[rows[:: len(rows) // 1000 + 1]]
    centre = np.median(sample, axis=0)
    centred = np.where(values.mass > 0, values.mean - centre, 0)
    largest, typical = max(centred.max(), -centred.min()), np.median(abs(sample - centre))
    value_unit = float(max(typical or largest, 1e-100 * largest)) or 1.0
    mass_unit = float(values.mass.max())
    nodes = values.zeros(graph.num_nodes)
    for array, given in zip(
        nodes, (values.mass / mass_unit, centred / value_unit, values.size), strict=True
    ):
        array[position] = given
    return (
        Level(adjacency.first, adjacency.head, arc_weight, nodes),
        value_unit,
        mass_unit,
        edge_unit,
    )


def _check_request(level: Level, count: int | None, min_size: float, position: Any) -> None:
    if count is None and not min_size:
        return
    component, num_components = connected(level, indices(level.num_nodes))
    sizes = np.bincount(component, level.nodes.size)
    if (is_small := sizes < min_size).any():
        node = first_true(is_small[component[position]])[0]
        raise ValueError(
            f"expected each connected component to reach min_size={min_size:g}, got "
            f"{is_small.sum():,} below it, as that of node {node} with "
            f"{sizes[component[position][node]]:g}. Add edges, or leave those nodes out."
        )
    if count is None:
        return
    if count < num_components:
        raise ValueError(
            f"expected num_segments of at least the graph's {num_components:,} connected "
            f"components, since no segment can span two, got {count:,}"
        )
    most = int(np.minimum(np.bincount(component), sizes // min_size if min_size else np.inf).sum())
    if count > most:
        limit = f" under min_size={min_size:g}" if min_size else ""
        raise ValueError(
            f"expected num_segments of at most {most:,} for {level.num_nodes:,} nodes{limit}, "
            f"got {count:,}"
        )


def _renamed(segment: np.ndarray, count: int) -> np.ndarray:
    """Number the segments in the order of their first nodes."""
    first = np.empty(count, np.int64)
    first[segment[::-1]] = np.arange(len(segment))[::-1]
    return np.argsort(np.argsort(first)).astype(np.uint32)[segment]
