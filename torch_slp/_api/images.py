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
_BORDER = 1 / 6  # of the noise: a difference that is left after denoising, and quarters the weight
_CLEAN = 0.01  # In an image without noise, that share of the usual step stands for it.
_REACH = 3  # pixels
_LONE = 0.02  # Noise leaves more lone pixels than this for each step.
_FLOOR, _FLOOR_OF_CONTRAST = 1e-9, 1e-5  # No pixel is cut off altogether.


def image_graph(
    image: Array, channel_axis: int | None, contrast: float | None, spacing: Array
) -> Prepared:
    pixels = _channels_last(_with_nan(image), channel_axis, may_be_colours=spacing is None)
    shape, values = pixels.shape[:-1], pixels.reshape(-1, pixels.shape[-1])
    if contrast is not None and non_negative(contrast, "contrast") == 0:
        raise ValueError("expected contrast > 0, got 0")
    grid = sized = prepare(builders.grid(shape), num_nodes=len(values))
    if spacing is not None:
        by_size = builders.grid_weights(shape, as_numpy(spacing, "spacing"))
        sized = grid.with_weight(torch.from_numpy(by_size))
    (i, j), blank = grid.pairs.numpy(), np.isnan(values).any(axis=1)
    if blank.all():
        raise ValueError("expected an image with at least one pixel of data, got only NaN")
    unit = np.ptp(values[~blank], axis=0).max()
    if not len(i) or unit == 0:
        return sized
    values = (values - values[~blank].min(axis=0)) / unit
    values[blank] = np.nan
    values, noise = _denoised(grid, values)
    scale = _BORDER * noise if contrast is None else contrast / unit
    with np.errstate(over="ignore"):
        squares = np.square((values[i] - values[j]) / scale).mean(axis=1)
        squares[blank[i] != blank[j]] = np.inf
        if contrast is None:
            weight = (1 + squares) ** -2 + _FLOOR
        else:
            weight = np.exp(-squares) + _FLOOR_OF_CONTRAST
    return grid.with_weight(torch.from_numpy(weight.astype(np.float32)) * sized.every_weight())


def _denoised(grid: Prepared, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The values, with 0 for NaN, and their noise. Flat parts, such as padding, have no say."""
    ends = grid.pairs.numpy()
    steps = abs(values[ends[0]] - values[ends[1]])
    blank, values = np.isnan(values[:, 0]), np.nan_to_num(values)
    moving = steps[steps > 0]
    if not len(moving):
        return values, 1.0
    noise = float(np.median(moving)) / MEDIAN_DIFFERENCE
    agrees = np.bincount(ends[:, (steps == 0).all(axis=1)].ravel(), minlength=len(values)) > 0
    if np.count_nonzero(~agrees & ~blank) < _LONE * np.count_nonzero((steps > 0).any(axis=1)):
        return values, _CLEAN * noise
    noise *= np.sqrt(_share_of_steps(ends, steps, len(values)))
    if blank.any():
        grid = grid.with_weight(torch.from_numpy(1.0 * ~blank[ends].any(axis=0))).without_zeros()
    # Huge steps add to the objective, and must not loosen the tolerance on the rest.
    tol = max(1e-3 * np.minimum(moving, 10 * noise).sum() / moving.sum(), 1e-9)
    problem = Problem(grid, np.ascontiguousarray(values), lam=_DENOISING * noise)
    return np.ascontiguousarray(minimise(problem, Options(tol=tol)).x), noise


def _share_of_steps(ends: np.ndarray, steps: np.ndarray, size: int) -> float:
    """Of the edges near a step, those that are one. In sparse counts, ties belong to the noise."""
    near = (steps > 0).any(axis=1)
    for _ in range(0 if near.all() else _REACH):
        near = (np.bincount(ends[:, near].ravel(), minlength=size) > 0)[ends].any(axis=0)
    return np.count_nonzero(steps > 0) / np.count_nonzero(steps[near] >= 0)


def _with_nan(image: Array) -> np.ndarray:
    if isinstance(image, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(image), np.nan, as_numpy(image.data, "image"))
    return as_numpy(image, "image")


def _channels_last(image: np.ndarray, channel_axis: int | None, may_be_colours: bool) -> np.ndarray:
    if not image.size or image.ndim < (1 if channel_axis is None else 2):
        raise ValueError(f"expected an image with at least one pixel, got {describe(image)}")
    bad = np.isinf(image)
    if bad.any():
        raise ValueError(f"expected a finite image, got {image[first(bad)]} at {list(first(bad))}")
    if channel_axis is None:
        if (
            may_be_colours
            and image.ndim == 3
            and min(image.shape[0], image.shape[2]) <= 4 < image.shape[1]
        ):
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
