"""The few shapes of a Triton program. Choosing one must not load Triton."""

TILES = {1: (128, 1), 11: (16, 8), 35: (8, 32)}  # rows and channels, by `triton_width`


def triton_width(channels: int) -> int:
    """A number of channels that takes the same variant of the Triton kernels as `channels`."""
    return 1 if channels == 1 else 11 if channels <= 16 else 35


def tile_for(channels: int) -> tuple[int, int]:
    return TILES[triton_width(channels)]
