"""The graphs and sparse matrices of other libraries, none of which is loaded for this."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_numpy, describe
from .._runtime.messages import warn


def is_networkx(graph: Any) -> bool:
    return "networkx" in sys.modules and isinstance(graph, sys.modules["networkx"].Graph)


def is_pyg_data(graph: Any) -> bool:
    """Whether `graph` is a `Data`, a `HeteroData` or a `Batch` of PyG."""
    module = sys.modules.get("torch_geometric.data.data")
    return module is not None and isinstance(graph, module.BaseData)


def read_pyg_data(
    data: Any, edge_weight: Array, num_nodes: int | None
) -> tuple[Any, Array, int | None]:
    """The edges, weights and size of a PyG `Data`. The last two arguments override its own."""
    if not isinstance(data, sys.modules["torch_geometric.data.data"].Data):
        raise TypeError(
            f"expected a homogeneous Data, got {describe(data)}. Pass its .to_homogeneous()."
        )
    if num_nodes is None and ("num_nodes" in data or "x" in data or "pos" in data):
        num_nodes = data.num_nodes  # Without these, PyG would guess it and warn.
    if "edge_index" in data:
        return data.edge_index, data.edge_weight if edge_weight is None else edge_weight, num_nodes
    for name in ("adj_t", "graph"):
        if name in data:
            return data[name], edge_weight, num_nodes
    raise ValueError(f"expected a Data with edge_index or adj_t, got only {sorted(data.keys())}")


def is_scipy(matrix: Any) -> bool:
    """SciPy is slow to load, and has been if this is one of its sparse matrices."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def _is_torch_sparse(matrix: Any) -> bool:
    return "torch_sparse" in sys.modules and isinstance(
        matrix, sys.modules["torch_sparse"].SparseTensor
    )


def is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return is_scipy(matrix) or _is_torch_sparse(matrix)


def sparse_shape(matrix: Any) -> tuple[int, ...]:
    return tuple(matrix.sizes() if _is_torch_sparse(matrix) else matrix.shape)


def sparse_entries(matrix: Any) -> tuple[Array, Array]:
    """The rows and columns [2, M] of the entries, and their values unless all are 1."""
    if isinstance(matrix, Tensor):
        entries = matrix.to_sparse_coo().coalesce()
        ends, values = entries.indices(), entries.values()
    elif is_scipy(matrix):
        entries = matrix.tocoo()
        ends, values = np.stack([entries.row, entries.col]), entries.data
    else:
        *rows_and_columns, values = matrix.coo()
        ends = torch.stack(rows_and_columns)
    if values is None:
        return ends, None
    # A stored zero must mean what an absent entry means, and not halve the opposite entry.
    stored = np.flatnonzero(as_numpy(values, "the adjacency matrix"))
    if len(stored) < ends.shape[1]:
        ends, values = ends[:, stored], values[stored]
    return ends, None if "bool" in str(values.dtype) else values


def node_order(graph: Any) -> list[Any]:
    """The nodes of a NetworkX graph, by their numbers."""
    return list(range(len(graph)) if set(graph) == set(range(len(graph))) else graph)


def unpack(graph: Any) -> tuple[Array, Array, int] | None:
    """Edges, weights and size of a form that holds all three; None for an index."""
    if is_networkx(graph):
        if node_order(graph) != list(graph):
            warn(
                "the NetworkX graph lists its nodes in another order than 0, 1, 2, …, and row i "
                "of y stands for the node named i. Pass Graph.from_networkx(g) to confirm that, y "
                "as a dict by node, or nx.convert_node_labels_to_integers(g) for the order of g."
            )
        return read_networkx(graph, "weight")
    if not is_sparse(graph):
        return None
    shape = sparse_shape(graph)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"expected a square adjacency matrix, got shape {list(shape)}")
    return *sparse_entries(graph), shape[0]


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
