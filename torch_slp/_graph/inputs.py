"""Every accepted form of a graph, read into one checked list of directed edges."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_numpy, describe, first, peek, whole_number
from .._runtime.devices import is_accelerator
from .._runtime.tracing import from_network, readable
from .foreign import is_networkx, is_pyg_data, is_sparse, read_pyg_data, sparse_shape, unpack

MAX_NODES = 2**31 - 2**16  # Nodes are stored as int32, with room for padding.


class WrongSize(ValueError):
    """The graph has more nodes, or fewer, than a signal has rows."""


_CONVERSIONS = {
    "igraph": '`.get_adjacency_sparse()`, with `attribute="weight"` if it has weights',
    "libpysal": "`.sparse`",
    "geopandas": "neighbours, as in `libpysal.weights.Queen.from_dataframe(frame).sparse`",
}


class Listing(NamedTuple):
    """Edges as the user listed them, with repeats, loops and both directions."""

    ends: np.ndarray  # [2, M]
    weight: Tensor | np.ndarray | None  # [M]; tensors keep their autograd history
    num_nodes: int
    device: torch.device


def read_listing(
    edge_index: Any,
    edge_weight: Array,
    num_nodes: int | None,
    max_nodes: int = MAX_NODES,
    *,
    check: bool = True,
    in_range: bool = False,
) -> Listing:
    """Check `edge_index` and `edge_weight`, whatever their form.

    `check` is for the values of the weights, and `in_range` says that the indices passed before.
    """
    device = edge_index.device if isinstance(edge_index, Tensor) else torch.device("cpu")
    if num_nodes is not None:
        num_nodes = whole_number(num_nodes, "num_nodes", 0)
    whole = unpack(edge_index)
    if whole is not None:
        if edge_weight is not None:
            refuse_mask(edge_weight, None)
            raise ValueError(
                f"expected no edge_weight beside a {type(edge_index).__name__}, which holds its "
                f"own weights, got {describe(edge_weight)}"
            )
        edge_index, edge_weight, size = whole
        if num_nodes not in (None, size):
            raise WrongSize(f"expected a graph of {num_nodes} nodes, got one of {size}")
        num_nodes = size
    ends = _read_ends(edge_index)
    least, greatest = (int(ends.min()), int(ends.max())) if ends.size and not in_range else (0, -1)
    if num_nodes is None:
        num_nodes = greatest + 1
    if least < 0 or greatest >= num_nodes:
        edge = first(((ends < 0) | (ends >= num_nodes)).any(axis=0))[0]
        raise WrongSize(
            f"expected node indices in [0, {num_nodes}), got edge {edge} = "
            f"({ends[0, edge]}, {ends[1, edge]})"
        )
    if num_nodes > max_nodes:
        raise ValueError(
            f"expected at most {max_nodes:,} nodes, got {num_nodes:,}. Number the nodes from 0 "
            "without gaps."
        )
    if ends.dtype not in (np.int32, np.int64):
        ends = ends.astype(np.int64)
    weight = None if edge_weight is None else read_weight(edge_weight, ends, check)
    return Listing(ends, weight, num_nodes, device)


def is_index(ends: Any) -> bool:
    """Whether `ends` is an `edge_index` as PyG has them."""
    if not isinstance(ends, Tensor) or ends.layout != torch.strided:
        return False
    return ends.dtype in (torch.int32, torch.int64) and ends.dim() == 2 and ends.size(0) == 2


def _read_ends(edge_index: Any) -> np.ndarray:
    package = type(edge_index).__module__.partition(".")[0]
    if package in _CONVERSIONS:
        raise TypeError(
            f"expected edge_index as an array or a sparse matrix, got {package}'s "
            f"{type(edge_index).__name__}. Pass its {_CONVERSIONS[package]}."
        )
    ends = as_numpy(edge_index, "edge_index")
    if ends.size == 0 and ends.shape in ((0,), (2, 0)):
        return np.empty((2, 0), np.int64)
    if ends.dtype.kind not in "iu":
        raise TypeError(
            f"expected edge_index to hold integers, got {describe(ends)}. Pass an adjacency "
            "matrix as a sparse matrix."
        )
    if ends.ndim != 2 or len(ends) != 2:
        hint = ". Transpose it." if ends.ndim == 2 and ends.shape[1] == 2 else ""
        raise ValueError(f"expected edge_index of shape [2, E], got {list(ends.shape)}{hint}")
    return ends


def refuse_mask(edge_weight: Array, num_edges: int | None) -> None:
    """Catch the mask that was passed third, as PyG's LabelPropagation takes it."""
    if not isinstance(edge_weight, Tensor):
        edge_weight = as_numpy(edge_weight, "edge_weight")
    dtype = str(edge_weight.dtype)
    if "bool" in dtype or (
        "int" in dtype and list(edge_weight.shape) not in ([num_edges], [num_edges, 1])
    ):
        expected = "no" if num_edges is None else f"{num_edges} numbers as"
        raise TypeError(
            f"expected {expected} edge_weight, got {describe(edge_weight)}. If this is the mask "
            "of labelled nodes, pass it as mask=... If these are weights, pass them as floats."
        )


def read_weight(edge_weight: Array, ends: Array, check: bool = True) -> Tensor | np.ndarray:
    """One finite, non-negative, floating-point weight for each column of `ends`."""
    num_edges = ends.shape[1]
    refuse_mask(edge_weight, num_edges)
    weight: Any = edge_weight
    on_device = isinstance(weight, Tensor) and is_accelerator(weight.device)
    if on_device and "int" in str(weight.dtype):
        weight = weight.float()
    elif not (isinstance(weight, Tensor) and weight.is_floating_point()):
        weight = as_numpy(weight, "edge_weight")
        if weight.dtype not in (np.float32, np.float64):
            exact = weight.size == 0 or float(weight.max()) <= 2**24
            weight = weight.astype(np.float32 if exact else np.float64)
    elif weight.dtype != torch.float64:
        weight = weight.float()
    if weight.ndim == 2 and weight.shape[1] == 1:
        weight = weight[:, 0]
    if list(weight.shape) != [num_edges]:
        raise ValueError(f"expected edge_weight of shape [{num_edges}], got {list(weight.shape)}")
    if check and readable(weight) and num_edges:
        if on_device and peek(valid_weights(weight).all(), "edge_weight").all():
            return weight
        values = peek(weight, "edge_weight")
        if not (values.min() >= 0 and values.max() < np.inf):
            _refuse_weights(values, ~peek(valid_weights(weight), "edge_weight"), ends, weight)
    return weight


def valid_weights(weight: Any) -> Any:
    if from_network(weight):
        return ~(weight < 0) | (weight == -np.inf)
    return (weight >= 0) & (weight < np.inf)


def _refuse_weights(values: np.ndarray, bad: np.ndarray, ends: Array, weight: Array) -> None:
    if bad.any():
        at = first(bad)
        advice = ". Pass learned weights through softplus, or clamp them at 0."
        advice = advice if from_network(weight) else ""
        raise ValueError(
            f"expected finite edge weights >= 0, got {values[at]} on edge {at[0]} = "
            f"({int(ends[0, at[0]])}, {int(ends[1, at[0]])}){advice}"
        )


def least_size(graph: Any) -> int:
    """The fewest nodes that any form of a graph can have."""
    if is_pyg_data(graph):
        graph, _, size = read_pyg_data(graph, edge_weight=None, num_nodes=None)
        if size is not None:
            return size
    if isinstance(graph, list) and graph and hasattr(graph[0], "num_nodes"):
        return sum(part.num_nodes for part in graph)
    if hasattr(graph, "incidence"):
        return graph.num_nodes
    if is_networkx(graph):
        return len(graph)
    if is_sparse(graph):
        return sparse_shape(graph)[0]
    ends = graph if isinstance(graph, Tensor) else _read_ends(graph)
    return int(ends.max()) + 1 if 0 not in ends.shape else 0
