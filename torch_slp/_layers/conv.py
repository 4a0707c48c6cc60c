"""`SLPConv`, a replacement for APPNP."""

from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends.interface import UnrollSettings, needs_gradient
from .._frontend.graph import GraphLike
from .._graph.edge_list import GraphSizeError
from .._graph.on_device import derived
from .._graph.preparing import PreparedGraph
from .._inputs.arguments import as_signal, non_negative, one_of, unit_fraction, whole_number
from .._inputs.types import Array, Auto, BackendName, PenaltyName
from .._problem.penalties import PENALTIES
from .._runtime.serialization import public
from .._runtime.torch_internals import in_function_transform
from .._runtime.tracing import has_values, is_eager, outside_inference_mode
from .agreement import agreement
from .base import Propagation, as_one_graph, own_copy
from .observations import passes_quick_check, raise_if_not_finite
from .signal_scale import centre_and_jump, warn_if_too_large
from .smoothing import NodeCoefficients, Smoothing, smooth
from .step_sizes import can_use_numpy, degree_sums, step_sizes

_MIN_DEGREE = 1e-20  # Slightly below this degree, the gradient of 1/s overflows in float32.
_MAX_CACHED_SETTINGS = 8  # A graph caches the coefficients of this many different layers.
_SKIP = 0.5  # The skip connection has this multiple of `alpha` as its weight.
_ADAPTIVE_SKIP = 0.2  # The adaptive layer keeps this further fraction of its input.
_ADAPTIVE_JUMP = 3.0  # It multiplies `jump` by this, since misleading edges already weigh less.
_MIN_LEARNED = 1e-6  # A learned `alpha` or `jump` counts as at least this, to keep its gradient.


@public
class SLPConv(Propagation):
    r"""Total-variation propagation in the place of PyG's ``APPNP``, with the same arguments.

    APPNP lets a neighbour pull on a node in proportion to their difference. Here the pull stops
    growing at about ``jump``, so a misleading edge does less harm. That is no defence against an
    attacker who knows the layer: :func:`certify` gives a proof instead. The layer is ``K``
    iterations of :class:`SLPLayer` (`Jung 2018 <https://doi.org/10.3389/fams.2018.00022>`_) on

    .. math::
        \min_z \sum_i \hat d_i \|z_i - x_i / s_i\|^2 + \frac{2(1 - \alpha)}{\alpha} R(z),
        \qquad s_i = \text{jump} \cdot \hat d_i^{1/4},

    where :math:`\hat d` is the degree with a self-loop. The output is
    :math:`(1 - \alpha/2) \, s z + (\alpha/2) \, x`. It is differentiable in ``x`` and
    ``edge_weight``. The graph is undirected, and self-loops that it lists are ignored.

    APPNP scales by the square root of the degree. With the fourth root, a node that has been given
    many edges does not tolerate much greater differences for it.

    For logits, use ``SLPConv(10, 0.1, adaptive=True)``. For regression and hidden layers, use
    ``SLPConv(10, 0.1, jump="auto")``.

    Args:
        K: The number of iterations.
        alpha: The teleport probability. 1 returns the input, and less smooths more. A
            ``Parameter`` is trained, and is reflected back if it leaves [0, 1].
        dropout: The probability with which an edge is dropped in training, once in each call.
        cached: Keep the sort of the last ``edge_index``. Unlike APPNP's, it is never stale.
        add_self_loops: Add 1 to each degree in :math:`\hat d`.
        normalize: Scale by the degrees. Without that :math:`\hat d` is 1, for weights that are
            normalised already.
        adaptive: Weigh each edge by how well its ends agree in ``x``, triple ``jump``, and mix the
            result with the input in the ratio 4 to 1. That suits dense graphs whose edges often
            join unlike nodes. The agreement counts as a constant in the backward pass.
        jump: Roughly the difference between neighbours at which their pull saturates. The
            default suits logits. Less tolerates more misleading edges, and smooths less. A
            ``Parameter`` is trained, and its absolute value counts. ``"auto"`` subtracts the mean
            of ``x`` and takes 0.3 times the mean difference along an edge, both for each connected
            component and channel. The output then follows the offset and scale of the input.
        penalty: As in :class:`SLPLayer`.
        backend: As in :class:`SLPLayer`.
        validate: As in :class:`SLPLayer`.
        **kwargs: ``node_dim`` and ``flow``, as for any ``MessagePassing`` module.

    Shapes:
        - **input:** ``x`` :math:`(N, C)` or :math:`(*, N, C)`, ``edge_index`` :math:`(2, E)`,
          ``edge_weight`` :math:`(E)`
        - **output:** the shape and dtype of ``x``
    """

    _STATE_DEFAULTS: ClassVar[dict[str, Any]] = {"adaptive": False, "_initial_values": {}}

    def __init__(
        self,
        K: int = 10,
        alpha: float | Tensor = 0.1,
        dropout: float = 0.0,
        cached: bool = False,
        add_self_loops: bool = True,
        normalize: bool = True,
        *,
        adaptive: bool = False,
        jump: float | Tensor | Auto = 1.6,
        penalty: PenaltyName = "l1",
        backend: BackendName = "auto",
        validate: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(penalty, cached, backend, validate, **kwargs)
        self.K = whole_number(K, "K", 0)
        self.dropout = unit_fraction(dropout, "dropout")
        self.add_self_loops, self.normalize = bool(add_self_loops), bool(normalize)
        self.adaptive = bool(adaptive)
        self._initial_values: dict[str, float] = {}
        self.alpha = self._number_or_parameter("alpha", alpha, unit_fraction(alpha, "alpha"))
        self.jump: float | Tensor | str
        if isinstance(jump, str):
            self.jump = one_of(jump, "jump", ("auto",))
        elif (value := non_negative(jump, "jump")) == 0:
            raise ValueError("expected jump > 0, got 0")
        else:
            self.jump = self._number_or_parameter("jump", jump, value)

    def _number_or_parameter(self, name: str, given: Any, value: float) -> float | Tensor:
        if not isinstance(given, torch.nn.Parameter):
            return value
        self._initial_values[name] = value
        return given

    def reset_parameters(self) -> None:
        """Return a trained ``alpha`` or ``jump`` to its starting value, and empty the cache."""
        super().reset_parameters()
        # PyG may call this before the attribute exists.
        for name, value in getattr(self, "_initial_values", {}).items():
            torch.nn.init.constant_(getattr(self, name), value)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Version 0.2 did not train a `Parameter`, so it stored none and used the starting value.
        for name, value in self._initial_values.items():
            state_dict.setdefault(prefix + name, torch.full_like(getattr(self, name), value))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(self, x: Array, edge_index: GraphLike, edge_weight: Array | None = None) -> Tensor:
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
            graph = self._prepare(signal, edge_index, edge_weight)
        except GraphSizeError as error:
            rows, _ = self._image_as_rows(x, edge_index, error)
            return self.forward(rows, edge_index, edge_weight).reshape(x.shape)
        if self._should_validate(signal) and has_values(signal) and not passes_quick_check(signal):
            raise_if_not_finite(signal)
        if not self.K:
            return x
        pairs, weight = self._on_device_of(signal, graph)
        backend = self._backend_for(signal, one_by_one=self.adaptive)
        jump = self.jump
        if isinstance(jump, str):
            out = self._smooth_standardised(signal, graph, pairs, weight, backend)
            return self._restore_layout(x, out)
        self._check_scale(signal, pairs, jump)
        if isinstance(jump, Tensor):
            jump = jump.to(signal).reshape(()).abs().clamp(min=_MIN_LEARNED)
        if isinstance(jump, Tensor) or isinstance(self.alpha, Tensor) or needs_gradient(weight):
            signal = own_copy(signal)
        return self._restore_layout(x, self._smooth(signal, pairs, weight, jump, backend))

    def _check_scale(self, signal: Tensor, pairs: Tensor, jump: float | Tensor) -> None:
        """Warn once if the input is far too large. On a device only the first call is checked."""
        if not is_eager(signal) or in_function_transform() or self._scale_checked:
            return
        if self._should_validate(signal) and has_values(signal):
            value = abs(jump.item()) if isinstance(jump, Tensor) else jump
            self._scale_checked = warn_if_too_large(signal, pairs, value) or not signal.is_cpu

    def _smooth_standardised(
        self,
        signal: Tensor,
        graph: PreparedGraph,
        pairs: Tensor,
        weight: Tensor | None,
        backend: str,
    ) -> Tensor:
        separable = PENALTIES[self.penalty].separable
        centre, jump = centre_and_jump(signal, graph, pairs, weight, separable, backend)
        # Where no neighbours differ there is nothing to smooth, and the input passes unchanged.
        constant = jump == 0
        jump = torch.where(constant, 1.0, jump)
        standardised = torch.where(constant, 0.0, signal - centre) / jump
        out = centre + jump * self._smooth(standardised, pairs, weight, 1.0, backend)
        return torch.where(constant, signal, out)

    def _smooth(
        self, signal: Tensor, pairs: Tensor, weight: Tensor | None, jump: Any, backend: str
    ) -> Tensor:
        alpha = _reflected(self.alpha.to(signal)) if isinstance(self.alpha, Tensor) else self.alpha
        skip = _SKIP * alpha
        if self.adaptive and signal.numel():
            if signal.dim() > 2:  # Each signal has its own weights.
                return torch.stack([self._smooth(s, pairs, weight, jump, backend) for s in signal])
            factor = agreement(signal, pairs, weight, jump, backend)
            weight = factor if weight is None else weight * factor
            jump, skip = _ADAPTIVE_JUMP * jump, skip + _ADAPTIVE_SKIP * (1 - skip)
        dropped = weight
        if self.dropout and self.training:
            dropped = F.dropout(
                signal.new_ones(pairs.size(1)) if weight is None else weight, self.dropout
            )
        settings = _Settings(alpha, jump, skip, self.normalize, self.add_self_loops)
        learned = isinstance(alpha, Tensor) or isinstance(jump, Tensor)
        if dropped is None and backend != "torch" and is_eager(signal) and not learned:
            coefficients = _cached_coefficients(settings, pairs, signal, backend)
        else:
            coefficients = _coefficients(settings, pairs, weight, dropped, signal, backend)
        iteration = UnrollSettings(self.K, self.penalty, from_targets=True, average=True)
        return smooth(
            signal, Smoothing(pairs, dropped, coefficients, iteration, skip), backend, self
        )

    def __repr__(self) -> str:
        alpha, jump = (
            "learned" if isinstance(value, Tensor) else value for value in (self.alpha, self.jump)
        )
        adaptive = ", adaptive=True" if self.adaptive else ""
        return f"{type(self).__name__}(K={self.K}, alpha={alpha}, jump={jump}{adaptive})"


def _reflected(alpha: Tensor) -> Tensor:
    """Fold `alpha` into [0, 1]. If it were clamped, it would get no gradient outside."""
    folded = alpha.reshape(()).remainder(2)
    folded = torch.where(folded > 1, 2 - folded, folded)
    return folded + (_MIN_LEARNED - folded).clamp(min=0).detach()


class _Settings(NamedTuple):
    """What the node coefficients depend on, besides the graph. Learned values are tensors."""

    alpha: Any
    jump: Any
    skip: Any
    normalize: bool
    add_self_loops: bool


def _coefficient_cache(pairs: Tensor, *kind: Any) -> dict[_Settings, NodeCoefficients]:
    """Create a graph's cache of node coefficients."""
    return {}


def _cached_coefficients(
    settings: _Settings, pairs: Tensor, signal: Tensor, backend: str
) -> NodeCoefficients:
    """Return the coefficients of an unweighted graph, which are cached as long as it lives."""
    cache = derived(pairs, _coefficient_cache, signal.size(-2), signal.dtype, backend)
    found = cache.get(settings)
    if found is None:
        with outside_inference_mode():
            found = _coefficients(
                settings, pairs, weight=None, dropped=None, signal=signal, backend=backend
            )
        if len(cache) >= _MAX_CACHED_SETTINGS:
            cache.clear()
        cache[settings] = found
    return found


def _coefficients(
    settings: _Settings,
    pairs: Tensor,
    weight: Tensor | None,
    dropped: Tensor | None,
    signal: Tensor,
    backend: str,
) -> NodeCoefficients:
    sums = degree_sums(pairs, weight, signal, backend)
    node_weight, input_scale, output_scale = _degree_scalings(settings, sums, backend)
    if dropped is not weight:
        sums = degree_sums(pairs, dropped, signal, backend)
    # Both terms of the objective are multiplied by alpha, so that alpha may be 0.
    lam = 2 * (1 - settings.alpha)
    gamma, beta = step_sizes(sums, node_weight, lam, normalize=False, backend=backend)
    return NodeCoefficients(gamma, beta, input_scale, output_scale)


def _degree_scalings(settings: _Settings, sums: Tensor, backend: str) -> tuple[Tensor, ...]:
    """Return the node weights, and the scales of the input and of the output."""
    learned = isinstance(settings.alpha, Tensor) or isinstance(settings.jump, Tensor)
    plain = can_use_numpy(backend, sums) and not learned
    d: Any = sums.numpy(force=True) if plain else sums
    if not settings.normalize:
        d = d**0
    elif settings.add_self_loops:
        d = d + 1
    else:
        d = d.clip(min=_MIN_DEGREE)
    scale = settings.jump * (d**0.5) ** 0.5
    parts = (settings.alpha * d, 1 / scale, (1 - settings.skip) * scale)
    return tuple(map(torch.from_numpy, parts)) if plain else parts
