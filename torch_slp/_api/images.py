"""The weights of `Graph.from_image`: they fall with the contrast that is left after denoising."""

import numpy as np
import torch

from .._graph import builders
from .._graph.preparing import prepare
from .._graph.trusted import Prepared
from .._inputs.arguments import Array, as_numpy, describe, first, non_negative
from .._problem.problem import Problem
from .._runtime.messages import warn
from .._solver.minimise import minimise
from .._solver.options import Options
from .._solver.tuning.noise import MEDIAN_DIFFERENCE

_DENOISING = 2.0  # `lam`, in standard deviations of the noise
_CONTRAST = 0.2  # of the denoised image's standard deviation
_FLOOR = 1e-5  # No pixel is cut off altogether.


def image_graph(image: Array, channel_axis: int | None, contrast: float | None) -> Prepared:
    pixels = _channels_last(as_numpy(image, "image"), channel_axis)
    values = pixels.reshape(-1, pixels.shape[-1])
    grid = prepare(builders.grid(pixels.shape[:-1]), num_nodes=len(values))
    if contrast is not None and non_negative(contrast, "contrast") == 0:
        raise ValueError("expected contrast > 0, got 0")
    (i, j), unit = grid.pairs.numpy(), np.ptp(values, axis=0).max()
    if not len(i) or unit == 0:
        return grid
    values = (values - values.min(axis=0)) / unit
    noise = np.median(abs(values[i] - values[j])) / MEDIAN_DIFFERENCE
    if noise:
        problem = Problem(grid, np.ascontiguousarray(values), lam=float(_DENOISING * noise))
        values = np.ascontiguousarray(minimise(problem, Options(tol=1e-3)).x)
    # What denoising leaves of the noise must not count as contrast, even in a blank image.
    scale = max(_CONTRAST * np.sqrt(values.var(axis=0).mean()), noise / 3)
    scale = scale if contrast is None else contrast / unit
    with np.errstate(over="ignore"):
        squares = np.square((values[i] - values[j]) / scale).mean(axis=1)
    return grid.with_weight(torch.from_numpy((np.exp(-squares) + _FLOOR).astype(np.float32)))


def _channels_last(image: np.ndarray, channel_axis: int | None) -> np.ndarray:
    if not image.size or image.ndim < (1 if channel_axis is None else 2):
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
