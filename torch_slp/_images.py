"""The weights of `Graph.from_image`: they fall with the contrast that is left after denoising."""

import numpy as np

from ._arguments import Array, as_numpy, describe, first, non_negative, warn
from ._graph.graph import Graph
from ._solver.solve import solve

_DENOISING = 2.0  # `lam`, in standard deviations of the noise
_CONTRAST = 0.2  # of the denoised image's standard deviation
_FLOOR = 1e-5  # No pixel is cut off altogether.
_MEDIAN_DIFFERENCE = 0.954  # between two independent standard normal numbers


def image_graph(image: Array, channel_axis: int | None, contrast: float | None) -> Graph:
    pixels = _channels_last(as_numpy(image, "image"), channel_axis)
    grid, values = Graph.grid(*pixels.shape[:-1]), pixels.reshape(-1, pixels.shape[-1])
    if contrast is not None and non_negative(contrast, "contrast") == 0:
        raise ValueError("expected contrast > 0, got 0")
    (i, j), unit = as_numpy(grid.edge_index, "edge_index"), np.ptp(values, axis=0).max()
    if not len(i) or unit == 0:
        return grid
    values = (values - values.min(axis=0)) / unit
    noise = np.median(abs(values[i] - values[j])) / _MEDIAN_DIFFERENCE
    if noise:
        values = solve(values, grid, lam=_DENOISING * noise, tol=1e-3, progress=False).x.numpy()
    # What denoising leaves of the noise must not count as contrast, even in a blank image.
    scale = max(_CONTRAST * np.sqrt(values.var(axis=0).mean()), noise / 3)
    scale = scale if contrast is None else contrast / unit
    with np.errstate(over="ignore"):
        squares = np.square((values[i] - values[j]) / scale).mean(axis=1)
    return Graph(grid, (np.exp(-squares) + _FLOOR).astype(np.float32))


def _channels_last(image: np.ndarray, channel_axis: int | None) -> np.ndarray:
    if not image.size or image.ndim < 1 + (channel_axis is not None):
        raise ValueError(f"expected an image with at least one pixel, got {describe(image)}")
    bad = ~np.isfinite(image)
    if bad.any():
        raise ValueError(f"expected a finite image, got {image[first(bad)]} at {list(first(bad))}")
    if channel_axis is None:
        if image.ndim == 3 and min(image.shape[0], image.shape[2]) <= 4 < image.shape[1]:
            warn(
                f"an image of shape {list(image.shape)} is read as a volume. If its shortest axis "
                "holds colours, pass it as channel_axis=..."
            )
        return image[..., None].astype(np.float64)
    if (
        not isinstance(channel_axis, int | np.integer)
        or not -image.ndim <= channel_axis < image.ndim
    ):
        raise ValueError(
            f"expected channel_axis in [{-image.ndim}, {image.ndim}), got {channel_axis!r}"
        )
    return np.moveaxis(image, channel_axis, -1).astype(np.float64)
