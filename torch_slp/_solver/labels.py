"""Reading `y`, `mask` and `node_weight`: which nodes are observed, and what they hold."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments import (
    Array,
    as_numpy,
    check_mask,
    check_node_weight,
    describe,
    first,
    refuse_pair,
)
from .._memory import require_memory


class Labels(NamedTuple):
    kind: str  # "classes", "signal", or "flags" for several 0/1 targets
    values: np.ndarray  # [N, C], with C = 1 for classes; meaningful only where observed
    observed: np.ndarray  # [N, C]
    node_weight: np.ndarray | None  # [N]
    flat: bool  # whether y has one dimension
    dtype: torch.dtype | None  # of a signal
    device: torch.device | None  # None if y is no tensor


def read_labels(y: Array, mask: Array, node_weight: Array, first_node: int = 0) -> Labels:
    """Messages number the nodes from `first_node`."""
    refuse_pair(y, "y")
    array = as_numpy(y, "y")
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"expected y of shape [N] or [N, C], got {describe(array)}")
    values = array[:, None] if array.ndim == 1 else array
    require_memory(40.0 * values.size, f"Solving for y of shape {list(array.shape)}, edges aside,")
    is_signal = array.dtype.kind == "f"
    kind = "signal" if is_signal else "classes" if values.shape[1] == 1 else "flags"

    if mask is None:
        observed = ~np.isnan(values) if is_signal else values != np.int8(-1)
    else:
        mask = as_numpy(mask, "mask")
        check_mask(mask, len(values))
        observed = np.zeros(values.shape, bool)
        observed[mask if mask.size else slice(0)] = True
    if node_weight is not None:
        node_weight = as_numpy(node_weight, "node_weight").astype(np.float64)
        check_node_weight(node_weight, len(values), observed.any(axis=1))
        observed &= (node_weight > 0)[:, None]

    if is_signal:
        bad, expected = ~np.isfinite(values), "a finite value"
    elif kind == "classes":
        bad, expected = (values < 0) | (values > np.iinfo(np.int64).max), "a class >= 0"
    else:
        bad, expected = (values < 0) | (values > 1), "0 or 1 in integer columns"
    bad &= observed
    if bad.any():
        hint = "" if is_signal else " Without a mask, -1 is unlabelled; pass a signal as floats."
        raise ValueError(
            f"expected {expected} on each labelled node, got {values[first(bad)]} at node "
            f"{first_node + first(bad)[0]}.{hint}"
        )
    dtype = None
    if is_signal:
        dtype = y.dtype if isinstance(y, Tensor) else getattr(torch, array.dtype.name)
    device = y.device if isinstance(y, Tensor) else None
    return Labels(kind, values, observed, node_weight, array.ndim == 1, dtype, device)


def present_classes(labels: Labels) -> np.ndarray:
    """The distinct classes, sorted."""
    return np.unique(labels.values[labels.observed]).astype(np.int64)


def one_hot(labels: Labels, classes: np.ndarray, dtype: np.dtype, fill: float) -> np.ndarray:
    """A column for each class, and `fill` on unobserved nodes."""
    nodes = np.flatnonzero(labels.observed)
    table = np.full((len(labels.values), len(classes)), fill, dtype)
    table[nodes] = 0
    table[nodes, np.searchsorted(classes, labels.values[nodes, 0].astype(np.int64))] = 1
    return table
