"""Edges between two kinds of node, as `to_hetero` passes them."""

from typing import Any

import torch
from torch import Tensor

from .._graph.foreign import is_sparse, sparse_entries, sparse_shape
from .._graph.inputs import is_index
from .._inputs.arguments import Array, as_tensor, describe


def as_one_graph(
    x: tuple[Tensor, Tensor], edge_index: Any, edge_weight: Array, flow: str, node_dim: int
) -> tuple[Tensor, Tensor, Array]:
    """The signal, edges and weights with the sources numbered first, and the targets after them."""
    if len(x) != 2 or not all(isinstance(side, Tensor) for side in x):
        came = ", ".join(map(describe, x))
        raise TypeError(f"expected x to be a tensor or a pair of tensors, got ({came})")
    sizes = [side.size(node_dim if side.dim() > 1 else 0) for side in x]
    if is_sparse(edge_index):  # `adj_t` has a row for each target.
        if list(sparse_shape(edge_index)) != sizes[::-1] or edge_weight is not None:
            raise ValueError(
                f"expected adj_t of shape {sizes[::-1]} and no edge_weight, got "
                f"{list(sparse_shape(edge_index))} and {describe(edge_weight)}"
            )
        ends, edge_weight = sparse_entries(edge_index)
        target, source = as_tensor(ends, "adj_t")
    elif is_index(edge_index):
        source, target = edge_index if flow == "source_to_target" else edge_index.flip(0)
    else:
        raise TypeError(f"expected edge_index or adj_t beside a pair, got {describe(edge_index)}")
    # An index beyond its own side must stay out of range, so that the usual check names it.
    ends = torch.stack(
        [torch.where(source < sizes[0], source, -1), torch.where(target < 0, -1, target + sizes[0])]
    )
    return torch.cat(x, node_dim if x[0].dim() > 1 else 0), ends, edge_weight
