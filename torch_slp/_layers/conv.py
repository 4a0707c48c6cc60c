"""`SLPConv`, a replacement for APPNP: the iteration between two row scalings, plus a skip
connection.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends.interface import UnrollSettings, needs_gradient
from .._backends.unrolling import host_launcher, unroll
from .._graph.edge_list import GraphSizeError
from .._graph.edges import Edges
from .._inputs.arguments import Array, as_signal, non_negative, unit_fraction, whole_number
from .._runtime.compile import as_kernel_array, kernel
from .._runtime.serialization import public
from .._runtime.torch_internals import has_storage
from .._runtime.tracing import has_values, is_eager, outside_inference_mode
from .base import Propagation, as_one_graph, on_device_of
from .observations import passes_quick_check, raise_if_not_finite
from .step_sizes import can_use_numpy, degree_sums, step_sizes

_MIN_DEGREE = 1e-20  # Slightly below this degree, the gradient of 1/s overflows in float32.
_MAX_CACHED_SETTINGS = 8  # A graph caches the coefficients of this many different layers.
_SKIP = 0.5  # The skip connection has this multiple of `alpha` as its weight.


class NodeCoefficients(NamedTuple):
    gamma: Tensor
    beta: Tensor
    input_scale: Tensor
    output_scale: Tensor


class Smoothing(NamedTuple):
    pairs: Tensor
    weight: Tensor | None
    coefficients: NodeCoefficients
    iteration: UnrollSettings
    skip: float


def _coefficient_cache(edges: Edges) -> dict[tuple[Any, ...], NodeCoefficients]:
    """Create a graph's cache of node coefficients, keyed by the layers' settings."""
    return {}


@public
class SLPConv(Propagation):
    r"""Total-variation propagation in the place of PyG's ``APPNP``, with the same arguments.

    APPNP lets a neighbour pull on a node in proportion to their difference. Here the pull stops
    growing at about ``jump``, so a few misleading edges cannot outvote the others. It is ``K``
    iterations of :class:`SLPLayer` (`Jung 2018 <https://doi.org/10.3389/fams.2018.00022>`_) on

    .. math::
        \min_z \sum_i \hat d_i \|z_i - x_i / s_i\|^2 + \frac{2(1 - \alpha)}{\alpha} R(z),
        \qquad s_i = \text{jump} \cdot \hat d_i^{1/4},

    where :math:`\hat d` is the degree with a self-loop. The output is
    :math:`(1 - \alpha/2) \, s z + (\alpha/2) \, x`. It is differentiable in ``x`` and
    ``edge_weight``. The graph is undirected, and self-loops that it lists are ignored.

    APPNP scales by the square root of the degree. With the fourth root, a node that has been given
    many edges does not tolerate much greater differences for it.

    Args:
        K: The number of iterations.
        alpha: The teleport probability. 1 returns the input, and less smooths more.
        dropout: The probability with which an edge is dropped in training, once in each call.
        cached: Keep the sort of the last ``edge_index``. Unlike APPNP's, it is never stale.
        add_self_loops: Add 1 to each degree in :math:`\hat d`.
        normalize: Scale by the degrees. Without that :math:`\hat d` is 1, for weights that are
            normalised already.
        jump: Roughly the difference between neighbours at which their pull saturates. The
            default suits logits. Less tolerates more misleading edges, and smooths less.
        penalty: As in :class:`SLPLayer`.
        backend: As in :class:`SLPLayer`.
        validate: As in :class:`SLPLayer`.
        **kwargs: ``node_dim`` and ``flow``, as for any ``MessagePassing`` module.

    Shapes:
        - **input:** ``x`` :math:`(N, C)` or :math:`(*, N, C)`, ``edge_index`` :math:`(2, E)`,
          ``edge_weight`` :math:`(E)`
        - **output:** the shape and dtype of ``x``
    """

    def __init__(
        self,
        K: int = 10,
        alpha: float = 0.1,
        dropout: float = 0.0,
        cached: bool = False,
        add_self_loops: bool = True,
        normalize: bool = True,
        *,
        jump: float = 1.6,
        penalty: str = "l1",
        backend: str = "auto",
        validate: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(penalty, cached, backend, validate, **kwargs)
        self.K = whole_number(K, "K", 0)
        self.alpha, self.dropout = unit_fraction(alpha, "alpha"), unit_fraction(dropout, "dropout")
        self.add_self_loops, self.normalize = bool(add_self_loops), bool(normalize)
        self.jump = non_negative(jump, "jump")
        if self.jump == 0:
            raise ValueError("expected jump > 0, got 0")

    def forward(self, x: Array, edge_index: Any, edge_weight: Array = None) -> Tensor:
        """Smooth ``x``.

        Args:
            x: The signal. A pair ``(x_src, x_dst)``, as in ``to_hetero``, gives the second side.
            edge_index: The graph, in any form that :class:`Graph` takes.
            edge_weight: Its weights. Beside a ``Graph``, they follow ``Graph.edge_index``.
        """
        if isinstance(x, tuple):
            both = self.forward(*as_one_graph(x, edge_index, edge_weight, self.flow, self.node_dim))
            axis = self.node_dim if both.dim() > 1 else 0
            return both.narrow(axis, x[0].size(axis), x[1].size(axis))
        x = as_signal(x, "x")
        signal = self._canonical_layout(x)
        try:
            pairs, weight = on_device_of(signal, self._prepare(signal, edge_index, edge_weight))
        except GraphSizeError as error:
            rows, _ = self._image_as_rows(x, edge_index, error)
            return self.forward(rows, edge_index, edge_weight).reshape(x.shape)
        if self._should_validate(signal) and has_values(signal) and not passes_quick_check(signal):
            raise_if_not_finite(signal)
        if not self.K:
            return x
        backend = self._backend_for(signal)
        dropped = weight
        if self.dropout and self.training:
            dropped = F.dropout(
                signal.new_ones(pairs.size(1)) if weight is None else weight, self.dropout
            )
        if dropped is None and backend == "fused" and is_eager(signal):
            coefficients = self._cached_coefficients(pairs, signal)
        else:
            coefficients = self._coefficients(pairs, weight, dropped, signal, backend)
        iteration = UnrollSettings(self.K, self.penalty, from_targets=True, average=True)
        smoothing = Smoothing(pairs, dropped, coefficients, iteration, _SKIP * self.alpha)
        return self._restore_layout(x, smooth(signal, smoothing, backend, self))

    def _cached_coefficients(self, pairs: Tensor, signal: Tensor) -> NodeCoefficients:
        """Return the coefficients of an unweighted graph, which are cached as long as the graph
        lives.
        """
        kept = Edges.holding(pairs, signal.size(-2)).derived(_coefficient_cache)
        key = (self.alpha, self.jump, self.normalize, self.add_self_loops, signal.dtype)
        found = kept.get(key)
        if found is None:
            with outside_inference_mode():
                found = self._coefficients(
                    pairs, weight=None, dropped=None, signal=signal, backend="fused"
                )
            if len(kept) >= _MAX_CACHED_SETTINGS:
                kept.clear()
            kept[key] = found
        return found

    def _coefficients(
        self,
        pairs: Tensor,
        weight: Tensor | None,
        dropped: Tensor | None,
        signal: Tensor,
        backend: str,
    ) -> NodeCoefficients:
        sums = degree_sums(pairs, weight, signal, backend)
        node_weight, input_scale, output_scale = self._degree_scalings(sums, backend)
        if dropped is not weight:
            sums = degree_sums(pairs, dropped, signal, backend)
        # Both terms of the objective are multiplied by alpha, so that alpha may be 0.
        gamma, beta = step_sizes(
            sums, node_weight, 2 * (1 - self.alpha), normalize=False, backend=backend
        )
        return NodeCoefficients(gamma, beta, input_scale, output_scale)

    def _degree_scalings(self, sums: Tensor, backend: str) -> tuple[Tensor, ...]:
        """Return the node weights, and the scales of the input and of the output."""
        plain = can_use_numpy(backend, sums)
        d: Any = sums.numpy(force=True) if plain else sums
        if not self.normalize:
            d = d**0
        elif self.add_self_loops:
            d = d + 1
        else:
            d = d.clip(min=_MIN_DEGREE)
        scale = self.jump * (d**0.5) ** 0.5
        parts = (self.alpha * d, 1 / scale, (1 - _SKIP * self.alpha) * scale)
        return tuple(map(torch.from_numpy, parts)) if plain else parts

    def __repr__(self) -> str:
        return f"{type(self).__name__}(K={self.K}, alpha={self.alpha}, jump={self.jump})"


def smooth(x: Tensor, smoothing: Smoothing, backend: str, module: Any = None) -> Tensor:
    """Compute output_scale · unroll(input_scale · x) + skip · x, for `x` [..., N, C]."""
    if (
        x.dim() == 2
        and can_use_numpy(backend, smoothing.weight, *smoothing.coefficients)
        and is_eager(x)
    ):
        return _FusedSmoothing.apply(x, smoothing, needs_gradient(x))
    return _smooth_in_torch(x, smoothing, backend, module)


def _smooth_in_torch(x: Tensor, smoothing: Smoothing, backend: str, module: Any = None) -> Tensor:
    gamma, beta, input_scale, output_scale = smoothing.coefficients
    targets = x * input_scale.unsqueeze(-1)
    out = unroll(
        smoothing.pairs,
        smoothing.weight,
        targets,
        gamma,
        beta,
        smoothing.iteration,
        backend,
        module,
    )
    return (out * output_scale.unsqueeze(-1)).add(x, alpha=smoothing.skip)


class _FusedSmoothing(torch.autograd.Function):
    """Runs the common case, in which only `x` needs a gradient, without any torch operation.

    Torch's operations would leave OpenMP threads spinning beside the kernels' threads. Avoiding
    them makes the layer about 1.3 times faster on two threads.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, smoothing: Smoothing, record: bool) -> Tensor:
        values, ctx.smoothing = as_kernel_array(x.numpy(force=True)), smoothing
        gamma, beta, ctx.input_scale, ctx.output_scale = (
            t.numpy(force=True) for t in smoothing.coefficients
        )
        weight = None if smoothing.weight is None else smoothing.weight.numpy(force=True)
        edges = Edges.holding(smoothing.pairs, len(values))
        targets = _scaled(values, ctx.input_scale)
        ctx.launcher = host_launcher(edges, targets, weight, gamma, beta, smoothing.iteration)
        out, tape = ctx.launcher.forward(record)
        ctx.save_for_backward(x, torch.from_numpy(tape))
        return _mixed(out, ctx.output_scale, values, smoothing.skip)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, tape = ctx.saved_tensors
        if torch.is_grad_enabled() or not (is_eager(grad_output) and has_storage(grad_output)):
            higher = torch.is_grad_enabled()
            with torch.enable_grad():
                out = _smooth_in_torch(x, ctx.smoothing, "fused")
            return *torch.autograd.grad(out, x, grad_output, create_graph=higher), None, None
        values = as_kernel_array(grad_output.numpy(force=True))
        found, *_ = ctx.launcher.backward(
            _scaled(values, ctx.output_scale), tape.numpy(), coefficients=False
        )
        return _mixed(found, ctx.input_scale, values, ctx.smoothing.skip), None, None


def _scaled(x: np.ndarray, factor: np.ndarray) -> np.ndarray:
    out = np.empty_like(x)
    _scale(x, factor, x, x.dtype.type(0), out)
    return out


def _mixed(x: np.ndarray, factor: np.ndarray, base: np.ndarray, fraction: float) -> Tensor:
    _scale(x, factor, base, x.dtype.type(fraction), x)
    return torch.from_numpy(x)


@kernel
def _scale(
    x: np.ndarray, factor: np.ndarray, base: np.ndarray, fraction: float, out: np.ndarray
) -> None:
    for i in range(len(x)):
        for c in range(x.shape[1]):
            out[i, c] = factor[i] * x[i, c] + fraction * base[i, c]
