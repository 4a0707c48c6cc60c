"""Every accepted form of a graph, read into one checked list of directed edges."""

import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_numpy, describe, first, peek, whole_number
from .._runtime.devices import is_accelerator
from .._runtime.messages import warn
from .._runtime.tracing import readable

MAX_NODES = 2**31 - 2**16  # Nodes are stored as int32, with room for padding.


class Listing(NamedTuple):
    """Edges as the user listed them, with repeats, loops and both directions."""

    ends: np.ndarray  # [2, M]
    weight: Tensor | np.ndarray | None  # [M]; tensors keep their autograd history
    num_nodes: int
    device: torch.device


def read_listing(
    edge_index: Any, edge_weight: Array, num_nodes: int | None, max_nodes: int = MAX_NODES
) -> Listing:
    """Check `edge_index` and `edge_weight`, whatever their form."""
    device = edge_index.device if isinstance(edge_index, Tensor) else torch.device("cpu")
    if num_nodes is not None:
        num_nodes = whole_number(num_nodes, "num_nodes", 0)
    whole = _unpack(edge_index)
    if whole is not None:
        if edge_weight is not None:
            refuse_mask(edge_weight, None)
            raise ValueError(
                f"expected no edge_weight beside a {type(edge_index).__name__}, which holds its "
                f"own weights, got {describe(edge_weight)}"
            )
        edge_index, edge_weight, size = whole
        if num_nodes not in (None, size):
            raise ValueError(f"expected a graph of {num_nodes} nodes, got one of {size}")
        num_nodes = size
    ends = _read_ends(edge_index)
    least, greatest = (int(ends.min()), int(ends.max())) if ends.size else (0, -1)
    if num_nodes is None:
        num_nodes = greatest + 1
    if least < 0 or greatest >= num_nodes:
        edge = first(((ends < 0) | (ends >= num_nodes)).any(axis=0))[0]
        raise ValueError(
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
    weight = None if edge_weight is None else read_weight(edge_weight, ends)
    return Listing(ends, weight, num_nodes, device)


def _read_ends(edge_index: Any) -> np.ndarray:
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
    if "bool" in dtype or ("int" in dtype and list(edge_weight.shape) != [num_edges]):
        expected = "no" if num_edges is None else f"{num_edges} numbers as"
        raise TypeError(
            f"expected {expected} edge_weight, got {describe(edge_weight)}. If this is the mask "
            "of labelled nodes, pass it as mask=..."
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
    if list(weight.shape) != [num_edges]:
        raise ValueError(f"expected edge_weight of shape [{num_edges}], got {list(weight.shape)}")
    if check and num_edges and readable(weight):
        if on_device and peek(((weight >= 0) & (weight < np.inf)).all(), "edge_weight").all():
            return weight
        values = peek(weight, "edge_weight")
        if not (values.min() >= 0 and values.max() < np.inf):
            at = first(~((values >= 0) & (values < np.inf)))
            raise ValueError(
                f"expected finite edge weights >= 0, got {values[at]} on edge {at[0]} = "
                f"({int(ends[0, at[0]])}, {int(ends[1, at[0]])})"
            )
    return weight


def is_networkx(graph: Any) -> bool:
    return "networkx" in sys.modules and isinstance(graph, sys.modules["networkx"].Graph)


def is_scipy(matrix: Any) -> bool:
    """SciPy is slow to load, and has been if this is one of its sparse matrices."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def least_size(graph: Any) -> int:
    """The fewest nodes that any form of a graph but `Graph` can have."""
    if is_networkx(graph):
        return len(graph)
    if is_scipy(graph) or (isinstance(graph, Tensor) and graph.layout != torch.strided):
        return graph.shape[0]
    ends = graph if isinstance(graph, Tensor) else _read_ends(graph)
    return int(ends.max()) + 1 if 0 not in ends.shape else 0


def node_order(graph: Any) -> list[Any]:
    """The nodes of a NetworkX graph, by their numbers."""
    return list(range(len(graph)) if set(graph) == set(range(len(graph))) else graph)


def _unpack(graph: Any) -> tuple[Array, Array, int] | None:
    """Edges, weights and size of a form that holds all three; None for an index."""
    if is_networkx(graph):
        if node_order(graph) != list(graph):
            warn(
                "the NetworkX graph lists its nodes in another order than 0, 1, 2, …, and row i "
                "of y stands for the node named i. Pass Graph.from_networkx(g) to confirm that, y "
                "as a dict by node, or nx.convert_node_labels_to_integers(g) for the order of g."
            )
        return read_networkx(graph, "weight")
    is_tensor = isinstance(graph, Tensor) and graph.layout != torch.strided
    if not is_tensor and not is_scipy(graph):
        return None
    if len(graph.shape) != 2 or graph.shape[0] != graph.shape[1]:
        raise ValueError(f"expected a square adjacency matrix, got shape {list(graph.shape)}")
    if is_tensor:
        entries = graph.to_sparse_coo().coalesce()
        ends, values = as_numpy(entries.indices(), "edge_index"), entries.values()
    else:
        entries = graph.tocoo()
        ends, values = np.stack([entries.row, entries.col]), entries.data
    # A stored zero must mean what an absent entry means, and not halve the opposite entry.
    stored = np.flatnonzero(as_numpy(values, "the adjacency matrix"))
    if len(stored) < ends.shape[1]:
        ends, values = ends[:, stored], values[stored]
    return ends, None if "bool" in str(values.dtype) else values, graph.shape[0]


def read_networkx(graph: Any, weight: str | None) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Edges, weights and size of a NetworkX graph."""
    if not hasattr(graph, "edges") or not hasattr(graph, "is_multigraph"):
        raise TypeError(f"expected a NetworkX graph, got {describe(graph)}")
    size = len(graph)
    number = {node: i for i, node in enumerate(node_order(graph))}
    edges = list(graph.edges(data=True))
    ends = np.array([(number[u], number[v]) for u, v, _ in edges], np.int64).reshape(-1, 2).T
    if not any(weight in data for _, _, data in edges):
        if edges and weight not in (None, "weight"):
            warn(f"no edge has the attribute {weight!r}, so all weigh 1; got {list(edges[0][2])}")
        return ends, None, size
    return ends, np.array([data.get(weight, 1) for _, _, data in edges]), size
