"""The CSR layout of half-edges that the Triton kernels read. It is built on the device.

A row is a node with its half-edges, and each program takes a tile of rows and channels. A hub has
too many half-edges for one row, so it is split into pieces that write only partial sums. A second
launch adds those up in a fixed order and updates the hub.
"""

import math
from typing import Any

import torch
import triton
from torch import Tensor

from ..._graph.on_device import cache_of, max_neighbours
from .tiles import tile_for

MAX_ROW_LENGTH = 32  # A row is longer only if a hub would otherwise have more pieces than this.
PARTS = 5  # the number of partial sums for each piece and channel
# Without a stated limit, NVIDIA's assembler spills registers in order to raise occupancy.
OPTIONS = {"enable_fp_fusion": True} | ({} if torch.version.hip else {"maxnreg": 255})


class Rows:
    """The layout. No size depends on a tensor's values, so building it never synchronises."""

    def __init__(self, pairs: Tensor, num_nodes: int, max_neighbours: int) -> None:
        self.num_nodes, self.num_halves = num_nodes, pairs.numel()
        owner, order = pairs.reshape(-1).sort(stable=True)
        self.neighbours = pairs.flip(0).reshape(-1)[order].int()
        self.edge, self.is_lower_end = order % max(pairs.size(1), 1), order < pairs.size(1)
        self.halves = order.argsort().view(pairs.shape)
        nodes = torch.arange(num_nodes + 1, device=pairs.device)
        starts = torch.searchsorted(owner.long(), nodes)
        # This gives the rows of a tile similar lengths.
        count, node = starts.diff().sort(stable=True, descending=True)
        # Each row holds its node (or −1), its first half-edge, their count, and its piece (or −1).
        rows = torch.stack([node, starts[node], count, torch.full_like(node, -1)], dim=1)
        self.stages, self.num_pieces = [rows], 0
        if max_neighbours > MAX_ROW_LENGTH:
            self._cut_hubs(rows, max(MAX_ROW_LENGTH, math.isqrt(max_neighbours - 1) + 1))

    @staticmethod
    def holding(pairs: Tensor, num_nodes: int) -> "Rows":
        cache = cache_of(pairs)
        if num_nodes not in cache.layouts:
            with torch.inference_mode(False):
                cache.layouts[num_nodes] = Rows(pairs, num_nodes, max_neighbours(pairs, num_nodes))
        return cache.layouts[num_nodes]

    def _cut_hubs(self, rows: Tensor, length: int) -> None:
        node, start, count, none = rows[: self.num_halves // length + 1].T
        pieces = torch.where(count > length, (count + length - 1) // length, 0)
        ends = pieces.cumsum(0)
        self.num_pieces = self.num_halves // length + len(node)  # an upper bound
        piece = torch.arange(self.num_pieces, device=rows.device)
        hub = torch.searchsorted(ends, piece, right=True).clamp(max=len(node) - 1)
        done = (piece - (ends - pieces)[hub]) * length
        cut = torch.stack(
            [node[hub], start[hub] + done, (count[hub] - done).clamp(max=length), piece], 1
        )
        hubs = torch.stack([node, ends - pieces, pieces, none], 1)
        kept = ((cut, piece < ends[-1]), (rows, rows[:, 2] <= length), (hubs, pieces > 0))
        cut, rows, hubs = (
            torch.where(update_anchors[:, None], table, -1) for table, update_anchors in kept
        )
        self.stages = [torch.cat([cut, rows]), hubs]

    def to_half_edges(self, values: Tensor) -> Tensor:
        """Copy each edge's value to both of its half-edges."""
        return values.index_select(0, self.edge)

    def launch(
        self, kernel: Any, like: Tensor, penalty: str, /, *args: Any, **constants: Any
    ) -> None:
        """Launch one pass over the graph. `like` gives the number of channels and the dtype of the
        sums.

        The launch grid has one axis, since its other axes are limited to 65,535.
        """
        channels = like.size(-1)
        tile = tile_for(channels, penalty)
        partial = like.new_empty((self.num_pieces, PARTS, channels))
        constants |= {"ROWS": tile.rows, "WIDTH": tile.width}
        with torch.cuda.device_of(like):
            for stage, table in enumerate(self.stages if like.numel() else ()):
                programs = triton.cdiv(len(table), tile.rows) * triton.cdiv(channels, tile.width)
                graph = (table, len(table), stage, partial, self.neighbours, channels)
                kernel[(programs,)](*graph, *args, **constants, **OPTIONS)
