"""The few shapes of a Triton program. Choosing one must not load Triton."""

import math
from typing import NamedTuple

from ..._problem.penalties import PENALTIES


class Tile(NamedTuple):
    rows: int
    width: int  # channels
    serves: float  # up to so many channels
    example: int  # a number of channels that takes this tile, and does not fill it


_APART = (Tile(128, 1, 1, 1), Tile(16, 8, 16, 11), Tile(8, 32, math.inf, 35))
# Coupled channels need their norm, so a program should hold them all. Beyond the widest tile it
# reads the other programs' channels too.
_TOGETHER = (
    _APART[0],
    Tile(16, 8, 8, 7),
    Tile(8, 32, 32, 27),
    Tile(2, 128, 128, 99),
    Tile(1, 512, math.inf, 515),
)


def tiles(penalty: str) -> tuple[Tile, ...]:
    return _APART if PENALTIES[penalty].separable else _TOGETHER


def tile_for(channels: int, penalty: str) -> Tile:
    *narrow, widest = tiles(penalty)
    for tile in narrow:
        if channels <= tile.serves:
            return tile
    return widest
