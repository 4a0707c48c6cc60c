"""The scale of a layer's input: measuring it for `jump="auto"`, and warning if `jump` misses it."""

import numpy as np
import torch
from torch import Tensor

from .._graph.components import components
from .._graph.edges import Edges
from .._graph.on_device import cache_of
from .._graph.preparing import PreparedGraph
from .._runtime.messages import warn
from .._runtime.torch_internals import outside_dispatch_modes
from .._runtime.tracing import MAY_SYNCHRONIZE, is_exporting, outside_inference_mode

_JUMP_PER_DIFFERENCE = 0.3  # `jump="auto"` is this multiple of the mean difference along an edge.
_MAX_DIFFERENCE = 100  # Differences above this multiple of `jump` are hardly smoothed at all.
_SAMPLED_EDGES = 64

torch.library.define(
    "torch_slp::components", "(Tensor pairs, SymInt size) -> Tensor", tags=MAY_SYNCHRONIZE
)


@torch.library.impl("torch_slp::components", "default")
def _components(pairs: Tensor, size: int) -> Tensor:
    """Return each node's connected component. A graph on a device visits the host only once."""
    known = cache_of(pairs).components
    if size not in known:
        labels, _ = Edges.holding(pairs.cpu(), size).derived(components)
        with outside_inference_mode():
            known[size] = torch.from_numpy(labels.astype(np.int64)).to(pairs.device)
    return known[size].clone()


@torch.library.register_fake("torch_slp::components")
def _components_shape(pairs: Tensor, size: int) -> Tensor:
    return pairs.new_empty((size,), dtype=torch.int64)


def component_labels(graph: PreparedGraph, pairs: Tensor) -> Tensor:
    """Return the component of each node, on the device of `pairs`."""
    if is_exporting():  # The graph is a constant, and other runtimes lack the operator.
        with outside_dispatch_modes():
            labels, _ = graph.edges.derived(components)
        return torch.tensor(labels, dtype=torch.int64, device=pairs.device)
    return torch.ops.torch_slp.components(pairs, graph.num_nodes)


def centre_and_jump(
    x: Tensor, pairs: Tensor, weight: Tensor | None, component: Tensor, separable: bool
) -> tuple[Tensor, Tensor]:
    """Return the mean of `x` [..., N, C] and its automatic `jump`, both in the shape of `x`.

    They are taken for each connected component, and for each channel if those are `separable`.
    """

    def totals(values: Tensor, owner: Tensor) -> Tensor:
        zeros = values.new_zeros((*values.shape[:-2], x.size(-2), values.size(-1)))
        sums = zeros.scatter_add(-2, owner.unsqueeze(-1).expand_as(values), values)
        return sums.index_select(-2, component)

    centre = totals(x, component) / totals(x.new_ones((x.size(-2), 1)), component)
    lower_end, upper_end = pairs.long()
    differences = (x.index_select(-2, lower_end) - x.index_select(-2, upper_end)).abs()
    if not separable:
        differences = differences.mean(-1, keepdim=True)
    weight = (x.new_ones(pairs.size(1)) if weight is None else weight).unsqueeze(-1)
    owner = component.index_select(0, lower_end)
    total_weight = totals(weight, owner)
    mean = totals(weight * differences, owner) / torch.where(total_weight > 0, total_weight, 1.0)
    return centre, _JUMP_PER_DIFFERENCE * mean


def warn_if_too_large(x: Tensor, pairs: Tensor, jump: float) -> bool:
    """Warn if the layer would return about its input, judging by a sample of the edges."""
    if not (x.numel() and pairs.numel()):
        return False
    step = pairs.size(1) // _SAMPLED_EDGES + 1
    if x.is_cpu:  # Torch's overhead would be a noticeable part of a call on a small graph.
        ends = x.numpy(force=True).take(pairs.numpy()[:, ::step], axis=-2)
    else:
        ends = x.detach()[..., pairs[:, ::step].long(), :].numpy(force=True)
    with np.errstate(invalid="ignore", over="ignore"):
        differences = abs(ends[..., 0, :, :] - ends[..., 1, :, :])
    large = (differences > _MAX_DIFFERENCE * jump) & (differences < np.inf)
    if 2 * np.count_nonzero(large) <= large.size:
        return False
    warn(
        f"SLPConv will return about its input: neighbours differ by about "
        f'{np.median(differences[large]):.3g}, and jump is {jump:g}. Pass jump="auto", or '
        "standardise x."
    )
    return True
