"""Half-edges in rows, the form in which the Triton kernels read a graph. It is built on the device.

A *row* is a node with its half-edges, and a program takes a tile of rows and channels. A *hub* has
too many half-edges for one row. They are cut into *pieces*, which only write partial sums, and a
second launch adds those up in a fixed order and updates the hub.
"""

import math
from typing import Any

import torch
import triton
from torch import Tensor

from ..._graph.on_device import facts_of, most_neighbours
from .tiles import tile_for

LONGEST = 32  # half-edges in a row, unless a hub would get even more pieces than that
PARTS = 5  # sums for each piece and channel
# With no limit stated, NVIDIA's assembler spills a few registers to fit more programs at once.
OPTIONS = {"enable_fp_fusion": True} | ({} if torch.version.hip else {"maxnreg": 255})


class Rows:
    """No size here depends on a value, so nothing waits for the device."""

    def __init__(self, pairs: Tensor, num_nodes: int, most: int) -> None:
        self.num_nodes, self.num_halves = num_nodes, pairs.numel()
        owner, order = pairs.reshape(-1).sort(stable=True)
        self.neighbours = pairs.flip(0).reshape(-1)[order].int()
        self.edge, self.is_lesser = order % max(pairs.size(1), 1), order < pairs.size(1)
        self.halves = order.argsort().view(pairs.shape)
        nodes = torch.arange(num_nodes + 1, device=pairs.device)
        starts = torch.searchsorted(owner.long(), nodes)
        count, node = starts.diff().sort(stable=True, descending=True)  # A tile's rows are alike.
        # Each row has its node (−1 for none), its first entry, their number, and its piece or −1.
        rows = torch.stack([node, starts[node], count, torch.full_like(node, -1)], dim=1)
        self.stages, self.num_pieces = [rows], 0
        if most > LONGEST:
            self._cut_hubs(rows, max(LONGEST, math.isqrt(most - 1) + 1))

    @staticmethod
    def holding(pairs: Tensor, num_nodes: int) -> "Rows":
        facts = facts_of(pairs)
        if num_nodes not in facts.layouts:
            with torch.inference_mode(False):
                facts.layouts[num_nodes] = Rows(pairs, num_nodes, most_neighbours(pairs, num_nodes))
        return facts.layouts[num_nodes]

    def _cut_hubs(self, rows: Tensor, length: int) -> None:
        node, start, count, none = rows[: self.num_halves // length + 1].T
        pieces = torch.where(count > length, (count + length - 1) // length, 0)
        ends = pieces.cumsum(0)
        self.num_pieces = self.num_halves // length + len(node)  # at most
        piece = torch.arange(self.num_pieces, device=rows.device)
        hub = torch.searchsorted(ends, piece, right=True).clamp(max=len(node) - 1)
        done = (piece - (ends - pieces)[hub]) * length
        cut = torch.stack(
            [node[hub], start[hub] + done, (count[hub] - done).clamp(max=length), piece], 1
        )
        hubs = torch.stack([node, ends - pieces, pieces, none], 1)
        kept = ((cut, piece < ends[-1]), (rows, rows[:, 2] <= length), (hubs, pieces > 0))
        cut, rows, hubs = (torch.where(keep[:, None], table, -1) for table, keep in kept)
        self.stages = [torch.cat([cut, rows]), hubs]

    def spread(self, values: Tensor) -> Tensor:
        """Values by edge, on both half-edges."""
        return values.index_select(0, self.edge)

    def launch(
        self, kernel: Any, like: Tensor, penalty: str, /, *args: Any, **constants: Any
    ) -> None:
        """One pass over the graph. `like` has the channels, and the dtype of the sums.

        The programs lie on one axis, since a grid's other axes end at 65,535.
        """
        channels = like.size(-1)
        tile, partial = (
            tile_for(channels, penalty),
            like.new_empty((self.num_pieces, PARTS, channels)),
        )
        constants |= {"ROWS": tile.rows, "WIDTH": tile.width}
        with torch.cuda.device_of(like):
            for stage, table in enumerate(self.stages if like.numel() else ()):
                programs = triton.cdiv(len(table), tile.rows) * triton.cdiv(channels, tile.width)
                graph = (table, len(table), stage, partial, self.neighbours, channels)
                kernel[(programs,)](*graph, *args, **constants, **OPTIONS)
