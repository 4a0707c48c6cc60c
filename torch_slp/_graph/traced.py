"""A raw `edge_index` under torch.compile. An operator sorts it, to an unknown size."""

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_tensor
from .._runtime.devices import is_accelerator, moved
from .._runtime.tracing import WAITS
from .edges import merge_weights, sort_edges
from .inputs import read_listing, read_weight
from .on_device import sort_on_device
from .trusted import Prepared, masked

torch.library.define(
    "torch_slp::sort_edges",
    "(Tensor ends, SymInt num_nodes) -> (Tensor, Tensor, Tensor)",
    tags=WAITS,
)


@torch.library.impl("torch_slp::sort_edges", "default")
def _sort_edges(ends: Tensor, num_nodes: int) -> tuple[Tensor, Tensor, Tensor]:
    """The canonical pairs, and the two arrays of a `Merge`."""
    if is_accelerator(ends.device) and ends.numel() and num_nodes:
        found = sort_on_device(ends, num_nodes, ends.new_ones((), dtype=torch.bool))
        if found is not None:
            return found.edges.on_device, found.edge, found.directions
    pairs, merge = sort_edges(read_listing(ends, None, num_nodes))
    edge, directions = np.arange(ends.size(1)), np.ones(ends.size(1))
    if merge.edge is not None:
        edge, directions = merge.edge, merge.directions
    arrays = (pairs, edge.astype(np.int64), directions.astype(np.int64))
    pairs_there, edge_there, directions_there = (
        torch.from_numpy(a).to(ends.device) for a in arrays
    )
    return pairs_there, edge_there, directions_there


@torch.library.register_fake("torch_slp::sort_edges")
def _shapes(ends: Tensor, num_nodes: int) -> tuple[Tensor, Tensor, Tensor]:
    count = torch.library.get_ctx().new_dynamic_size()
    edge, directions = (ends.new_empty(n, dtype=torch.int64) for n in (ends.size(1), count))
    return ends.new_empty((2, count), dtype=torch.int32), edge, directions


class _Traced(Prepared):
    """It has only its tensors. Operators find the structure from `pairs`."""

    def __init__(self, pairs: Tensor, weight: Tensor | None, size: int) -> None:
        self.pairs, self.weight = pairs, weight
        self.size = size

    @property
    def num_nodes(self) -> int:
        return self.size

    def with_weight(self, weight: Tensor | None) -> Prepared:
        return _Traced(self.pairs, weight, self.size)

    def to(self, device: torch.device) -> Prepared:
        return _Traced(self.pairs.to(device), moved(self.every_weight(), device), self.size)


def prepare_traced(
    ends: Tensor, edge_weight: Array, num_nodes: int, edge_mask: Tensor | None
) -> Prepared:
    pairs, edge, directions = torch.ops.torch_slp.sort_edges(ends, num_nodes)
    weight = torch.ones(ends.size(1), device=ends.device)
    if edge_weight is not None:
        weight = as_tensor(read_weight(edge_weight, ends, check=False), "edge_weight", ends.device)
    weight = merge_weights(masked(weight, edge_mask, ends.size(1)), edge, directions)
    return _Traced(pairs, weight, num_nodes)
