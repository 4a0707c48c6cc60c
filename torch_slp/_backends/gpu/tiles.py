"""The tile shapes of the Triton programs. This module must not import Triton."""

import math
from typing import NamedTuple

from ..._problem.penalties import PENALTIES


class Tile(NamedTuple):
    rows: int
    width: int  # the number of channels in a tile
    max_channels: float  # The tile is used for up to this many channels.
    example: int  # a number of channels that selects this tile without filling it


_SEPARABLE_TILES = (Tile(128, 1, 1, 1), Tile(16, 8, 16, 11), Tile(8, 32, math.inf, 35))
# Coupled channels need their norm, so one program should hold them all. With more channels than the
# widest tile has, a program also reads those of the other programs.
_COUPLED_TILES = (
    _SEPARABLE_TILES[0],
    Tile(16, 8, 8, 7),
    Tile(8, 32, 32, 27),
    Tile(2, 128, 128, 99),
    Tile(1, 512, math.inf, 515),
)


def tiles(penalty: str) -> tuple[Tile, ...]:
    return _SEPARABLE_TILES if PENALTIES[penalty].separable else _COUPLED_TILES


def tile_for(channels: int, penalty: str) -> Tile:
    *narrow, widest = tiles(penalty)
    for tile in narrow:
        if channels <= tile.max_channels:
            return tile
    return widest
