"""Argument checks and conversions that all entry points share."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import to_device
from .._runtime.messages import Argument, ArgumentError, warn
from .._runtime.torch_internals import in_function_transform, outside_transforms, unwrapped
from .._runtime.tracing import has_values

_Value = TypeVar("_Value")
# These containers hold several arrays, and NumPy would take them for nested lists, which is slow.
_CELLS = {"edge_index": '`.obsp["connectivities"]`', "y": "column of `.obs`", "": "`.X`"}
_PARTS = {"anndata": _CELLS, "mudata": _CELLS}
_PARTS["torch_geometric"] = {"edge_index": "first graph, `[0]`", "y": "`.y`", "": "`.x`"}


def describe(value: Any) -> str:
    """Describe the type and shape of `value` for an error message."""
    if isinstance(value, (Tensor, np.ndarray)):  # Dynamo in torch 2.5 rejects a union type here.
        return f"{str(value.dtype).removeprefix('torch.')} of shape {list(value.shape)}"
    return type(value).__name__


def refuse_pair(value: Any, name: str) -> None:
    """Refuse the `(x_src, x_dst)` that bipartite layers take."""
    if isinstance(value, tuple) and any(v is None or np.ndim(v) > 0 for v in value):
        raise TypeError(
            f"expected {name} to be one array with a row for each node, got a tuple. Bipartite "
            "pairs (x_src, x_dst) are not supported: number both sides as one undirected graph."
        )


def refuse_container(value: Any, name: str) -> None:
    """Refuse a whole data set in the place of one of its arrays, and name the part to pass."""
    for kind in type(value).__mro__:
        if parts := _PARTS.get(kind.__module__.partition(".")[0]):
            part = parts.get(name, parts[""])
            raise TypeError(
                f"expected {name} to be an array, got {describe(value)}. Pass its {part}."
            )


def as_numpy(value: Any, name: str) -> np.ndarray:
    """Convert `value` to a NumPy array. It may share the caller's memory, so never write to it."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"expected {name} to be dense, got a {value.layout} tensor")
        if in_function_transform():
            with outside_transforms():
                value = _host_array(value)
        else:  # That context would take longer than the conversion.
            value = _host_array(value)
    elif type(value) is not np.ndarray:
        refuse_container(value, name)
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            raise TypeError(f"expected {name} to be a plain array, got a masked one; use .filled()")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        received = describe(array if array.ndim else value)
        raise TypeError(f"expected {name} to be an array of real numbers, got {received}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _host_array(value: Tensor) -> np.ndarray:
    value = value if value.is_cpu else value.detach().cpu()
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Convert `value` to a tensor, keeping its autograd history."""
    if not isinstance(value, Tensor):
        value = torch.from_numpy(np.array(as_numpy(value, name), order="C"))
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"expected {name} to be dense and real, got {describe(value)}")
    return value if device is None else to_device(value, device)


def as_signal(value: Any, name: str) -> Tensor:
    """Convert `value` to a floating-point tensor of shape [N], [N, C] or [..., N, C]."""
    refuse_pair(value, name)
    signal = as_tensor(value, name)
    if not signal.is_floating_point():
        raise TypeError(
            f"expected {name} to be floating point, got {describe(signal)}. Convert a signal "
            "with .float(), and classes with one_hot(...).float()."
        )
    if not signal.dim():
        raise ValueError(
            f"expected {name} of shape [N], [N, C] or [..., N, C], got {describe(signal)}"
        )
    return signal


def working_dtype(signal: Tensor) -> torch.dtype:
    """Return the dtype to compute in. Half precision is accumulated in float32."""
    return torch.float64 if signal.dtype == torch.float64 else torch.float32


def inspect_values(value: Any, name: str) -> np.ndarray:
    """Return the values as an array for validation, even if torch.func has wrapped them."""
    return as_numpy(unwrapped(value) if isinstance(value, Tensor) else value, name)


def first_true(flags: Any) -> tuple[int, ...]:
    """Return the index of the first true flag."""
    return tuple(int(i) for i in np.unravel_index(int(flags.argmax()), flags.shape))


def check_mask(mask: Any, num_nodes: int, values: bool = True) -> None:
    """Accept one boolean for each node, or node indices."""
    shape = list(mask.shape)
    if mask.dtype in (torch.bool, bool):
        if shape != [num_nodes]:
            raise ValueError(f"expected a boolean mask of shape [{num_nodes}], got {shape}")
        return
    if shape != [0] and (len(shape) != 1 or "int" not in str(mask.dtype)):
        raise TypeError(f"expected mask to be booleans or node indices, got {describe(mask)}")
    if shape == [0] or not values or not has_values(mask):
        return
    index = inspect_values(mask, "mask")
    outside = (index < 0) | (index >= num_nodes)
    if outside.any():
        raise ValueError(
            f"expected mask indices in [0, {num_nodes}), got {index[first_true(outside)]}"
        )
    if shape[0] == num_nodes > 2 and index.max() <= 1:
        raise TypeError(
            f"expected mask to be booleans or node indices, got {num_nodes} zeros and ones as "
            "integers, which could be either. Convert it to bool."
        )
    if shape[0] == num_nodes and len(np.unique(index)) < num_nodes:
        warn(
            f"mask is read as node indices, but it has one entry for each of the {num_nodes} "
            "nodes, with repeats. If it is the batch vector, leave it out: no edge joins two "
            "graphs of a batch."
        )


def check_node_weight(
    node_weight: Any, num_nodes: int, used: Any = None, values: bool = True
) -> None:
    """Require one value in [0, inf] for each node. Only the nodes flagged in `used` are checked."""
    if list(node_weight.shape) != [num_nodes]:
        raise ValueError(
            f"expected node_weight of shape [{num_nodes}], got {list(node_weight.shape)}"
        )
    if values and has_values(node_weight, used):
        valid = node_weight >= 0
        bad = inspect_values(~valid if used is None else ~valid & used, "node_weight")
        if bad.any():
            node = first_true(bad)[0]
            value = inspect_values(node_weight, "node_weight")[node]
            raise ValueError(f"expected node_weight >= 0, got {value} at node {node}")


def one_of(value: _Value, name: str, choices: Collection[str]) -> _Value:
    """Return `value`, or raise unless it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"expected {name} to be one of {list(choices)}, got {value!r}")
    return value


def whole_number(value: Any, name: str, smallest: int) -> int:
    """Return `value` as an int, or raise unless it is an integer of at least `smallest`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"expected {name} to be an integer, got {value!r}")
    if int(value) < smallest:
        raise ArgumentError("expected ", Argument(name), f" >= {smallest}, got {value}")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    """Return `value` as a float, or raise unless it is finite and not negative."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    single = isinstance(value, torch.nn.Parameter) and value.shape == (1,)
    if single or (isinstance(value, Tensor | np.ndarray) and value.ndim == 0):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"expected {name} to be a number, got {describe(value)}")
    if not 0 <= float(value) < math.inf:
        raise ArgumentError("expected ", Argument(name), f" to be finite and >= 0, got {value}")
    return float(value)


def positive(value: Any, name: str) -> float:
    """Return `value` as a float, or raise unless it is finite and above 0."""
    if not (number := non_negative(value, name)):
        raise ArgumentError("expected ", Argument(name), " > 0, got 0")
    return number


def unit_fraction(value: Any, name: str) -> float:
    """Return `value` as a float, or raise unless it is between 0 and 1."""
    if (number := non_negative(value, name)) > 1:
        raise ValueError(f"expected {name} between 0 and 1, got {number}")
    return number
