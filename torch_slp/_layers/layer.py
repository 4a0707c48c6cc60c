"""Sparse label propagation as a PyG layer."""

import math
from typing import Any

import torch
from torch import Tensor

from .._api.graph import Graph, as_prepared
from .._backends.choice import BACKENDS, refuse, resolve
from .._backends.gpu.tiles import triton_width
from .._backends.iteration import Iteration
from .._backends.torch import passing
from .._backends.unrolling import unroll
from .._graph.prepared import Prepared, SortCache, degree
from .._inputs.arguments import Array, as_signal, non_negative, one_of, whole_number, working_dtype
from .._problem.penalties import PENALTIES
from .._runtime.private import explainer_mask, has_hooks, transformed
from .._runtime.stored import public
from .._runtime.tracing import exporting, readable
from .exact.host import LastSolve
from .exact.operators import optimum
from .observations import observations
from .steps import steps
from .storing import plain_state, restore

_TOL = 1e-6
_METHODS = ("message", "aggregate", "update", "multiply")


@torch.compiler.assume_constant_result
def _resolve(backend: str, device: torch.device, dtype: torch.dtype, channels: int) -> str:
    return resolve(backend, device, dtype, channels)


class MaskedGraph(Graph):
    """A graph whose weights already hold the explainer's edge mask."""


@public
class SLPLayer(passing.IncidencePassing):
    r"""The unrolled iteration from Jung, "On the Complexity of Sparse Label Propagation".

    The paper is in Frontiers in Applied Mathematics and Statistics, 2018
    (`doi:10.3389/fams.2018.00022 <https://doi.org/10.3389/fams.2018.00022>`_).

    With the input as targets :math:`t`, it takes ``num_iters`` primal-dual steps

    .. math::
        y &\leftarrow \operatorname{dual\_step}(y + \sigma D (2x - x_\text{previous})) \\
        v &\leftarrow x - \gamma D^\top y \\
        x &\leftarrow v + \beta (t - v)

    towards the minimiser of :math:`\sum_i c_i \|x_i - t_i\|^2 + \lambda R(x)`. With ``lam=0`` the
    observed nodes keep their targets. It is differentiable in ``x``, ``edge_weight``,
    ``node_weight`` and ``lam``. With ``num_iters=None`` it returns the minimiser itself, with the
    minimiser's own gradients.

    Args:
        num_iters: The number of iterations, or ``None`` to solve as :func:`solve` does, on the CPU.
            ``output``, ``init``, ``backend`` and ``checkpoint`` then have no effect.
        lam: The strength of the smoothing. 0 needs a ``mask`` or a ``node_weight``.
        penalty: ``"l1"``, ``"l2"`` or ``"squared"``, as in :func:`total_variation`.
        tol: With ``num_iters=None``, the relative gap to reach; 1e-6 by default.
        normalize: Multiply :math:`c_i` by the degree, so that ``lam`` means the same at any degree
            and any scale of the weights.
        output: The ``"average"`` of the iterates, or the ``"last"``.
        init: Start from ``"zeros"`` or from the ``"input"`` (zero on unobserved nodes).
            ``"auto"`` is zeros with a mask and the input without.
        learn_lam: Train ``lam``, through the parameter ``log_lam``.
        cached: Keep the sort of the last ``edge_index``. Contents are compared at each call, so
            another graph or other weights never get a stale answer. With ``num_iters=None``, also
            start from the last solution if the input is near the last.
        backend: ``"fused"`` is the kernels of the CPU, ``"triton"`` those of CUDA, and ``"torch"``
            runs through :meth:`propagate` on any device. ``"auto"`` takes kernels, unless a hook,
            an explainer, an overridden method or a ``torch.func`` transform needs the last.
        checkpoint: On the torch backend, compute iterates again in the backward pass, so that
            memory grows as the square root of ``num_iters``.
        validate: Check the values of ``x``, the mask and the weights. Without that, and with a
            :class:`Graph` on the device, a pass never waits for the device.

    Shapes:
        - **input:** ``x`` :math:`(N)`, :math:`(N, C)` or :math:`(B, N, C)`, ``edge_index``
          :math:`(2, E)`, ``edge_weight`` :math:`(E)`, ``mask`` and ``node_weight`` :math:`(N)`
        - **output:** the shape and dtype of ``x``
    """

    def __init__(
        self,
        num_iters: int | None,
        lam: float = 0.0,
        *,
        penalty: str = "l1",
        tol: float | None = None,
        normalize: bool = False,
        output: str = "average",
        init: str = "auto",
        learn_lam: bool = False,
        cached: bool = False,
        backend: str = "auto",
        checkpoint: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__()
        self.num_iters = None if num_iters is None else whole_number(num_iters, "num_iters", 1)
        self.penalty = one_of(penalty, "penalty", PENALTIES)
        self.tol = _read_tol(tol, num_iters, penalty)
        self.output = one_of(output, "output", ("average", "last"))
        self.init = one_of(init, "init", ("auto", "zeros", "input"))
        self.backend = one_of(backend, "backend", BACKENDS)
        self.normalize, self.learn_lam = bool(normalize), bool(learn_lam)
        self.cached = bool(cached)
        self.checkpoint = bool(checkpoint)
        self.validate = bool(validate)
        if isinstance(lam, Tensor) and lam.requires_grad:
            raise TypeError("expected lam to be a number, got a trainable tensor; use learn_lam")
        self._lam = non_negative(lam, "lam")
        if learn_lam and self._lam == 0:
            raise ValueError("expected lam > 0 as the starting value for learn_lam, got 0")
        self.log_lam = torch.nn.Parameter(torch.empty(())) if learn_lam else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Return ``lam`` to its starting value, and empty the cache."""
        super().reset_parameters()
        self._cache, self._last = SortCache(), LastSolve()
        if self.log_lam is not None:
            torch.nn.init.constant_(self.log_lam, math.log(self._lam))

    def __getstate__(self) -> dict[str, Any]:
        return plain_state(self, "_cache", "_last")

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state, tol=_TOL, validate=True)
        self._cache, self._last = SortCache(), LastSolve()

    @property
    def lam(self) -> Tensor | float:
        """The current strength of the smoothing: a tensor if it is learned."""
        return self._lam if self.log_lam is None else self.log_lam.exp()

    @lam.setter
    def lam(self, value: float) -> None:
        if self.log_lam is not None:
            raise AttributeError("lam is learned: set the parameter log_lam instead")
        self._lam = non_negative(value, "lam")

    def forward(
        self,
        x: Array,
        edge_index: Any,
        edge_weight: Array = None,
        mask: Array = None,
        node_weight: Array = None,
    ) -> Tensor:
        """Run the iterations, or solve.

        Args:
            x: The targets. Unobserved rows are ignored.
            edge_index: The graph, in any form that :class:`Graph` takes.
            edge_weight: Its weights. Beside a ``Graph``, they follow ``Graph.edge_index``.
            mask: The observed nodes, as booleans or indices. All by default.
            node_weight: :math:`c_i`: 1 by default, 0 for unobserved, infinite for a hard target.
        """
        x = as_signal(x, "x")
        targets = (x.unsqueeze(-1) if x.dim() == 1 else x).to(working_dtype(x))
        num_nodes, cache = targets.size(-2), self._cache if self.cached else None
        edge_mask = None if isinstance(edge_index, MaskedGraph) else explainer_mask(self)
        check = self.validate and not (
            x.is_cuda and readable() and torch.cuda.is_current_stream_capturing()
        )
        graph = as_prepared(edge_index, edge_weight, num_nodes, cache, edge_mask, check)
        if self._lam == 0 and mask is None and node_weight is None:
            raise ValueError(
                "with lam=0 and every node observed the layer is the identity. Pass mask=... "
                "to propagate labels, or build it with lam > 0 to smooth features."
            )
        targets, c = observations(targets, mask, node_weight, check)
        if self.num_iters is None:
            out = self._solve(graph, targets, c)
        else:
            from_targets = self.init == "input" or (self.init == "auto" and mask is None)
            out = self._unroll(graph, targets, c, from_targets)
        return (out.squeeze(-1) if x.dim() == 1 else out).to(x.dtype)

    def _unroll(self, graph: Prepared, targets: Tensor, c: Tensor, from_targets: bool) -> Tensor:
        assert self.num_iters is not None
        if graph.pairs.device != targets.device:
            graph = graph.to(targets.device)
        pairs, backend = graph.pairs, self._backend_for(targets)
        weight = None if graph.weight is None else graph.weight.to(targets)
        lam = self._lam if self.log_lam is None else self.log_lam.to(targets.dtype).exp()
        gamma, beta = steps(pairs, weight, c, lam, self.normalize, backend)
        iteration = Iteration(self.num_iters, self.penalty, from_targets, self.output == "average")
        return unroll(
            pairs, weight, targets, gamma, beta, iteration, backend, self, self.checkpoint
        )

    def _solve(self, graph: Prepared, targets: Tensor, c: Tensor) -> Tensor:
        if self._overrides():
            raise ValueError("expected num_iters for a subclass that overrides messages, got None")
        graph, c = graph.to(torch.device("cpu")), c.cpu().double()
        weight = None if graph.weight is None else graph.weight.double()
        soft = (c > 0) & (c < math.inf)
        if self._lam == 0:
            firmness = torch.where(soft, c, 0.0) + math.inf  # stays in the autograd graph
        else:
            lam = self._lam if self.log_lam is None else self.log_lam.cpu().double().exp()
            firmness = torch.where(soft, c, 1.0) / lam
            if self.normalize:
                degrees = degree(graph.pairs, graph.every_weight().double(), len(firmness))
                firmness = firmness * torch.where(degrees > 0, degrees, 1.0)
        firmness = torch.where(soft, firmness, c.detach())
        last = self._last if self.cached else None
        return optimum(graph.pairs, weight, targets, firmness, self.penalty, self.tol, last)

    def explain_message(self, inputs: Tensor, dim_size: int) -> Tensor:
        """An explainer's mask has scaled the weights instead, since messages are not per edge."""
        return inputs

    def _backend_for(self, targets: Tensor) -> str:
        obstacle = self._obstacle()
        if self.backend in ("fused", "triton"):
            refuse(self.backend, obstacle)
        elif obstacle:
            return "torch"
        batched = targets.dim() == 3 and PENALTIES[self.penalty].separable
        channels = targets.size(-1) * (len(targets) if batched else 1)
        # Only the variant matters, and a compiled model may not know the size.
        width = triton_width(channels) if targets.is_cuda else 1
        return _resolve(self.backend, targets.device, targets.dtype, width)

    def _obstacle(self) -> str:
        """What needs the torch backend, if anything does."""
        if exporting() and self.backend == "auto":  # Other runtimes lack the fused operators.
            return "an export"
        if self.explain or has_hooks(self):
            return "hooks or explainers"
        if self._overrides():
            return "an overridden method"
        return "torch.func transforms or forward-mode gradients" if transformed() else ""

    def _overrides(self) -> bool:
        cls = type(self)
        return (
            any(getattr(cls, name) is not getattr(SLPLayer, name) for name in _METHODS)
            or any(name in self.__dict__ for name in _METHODS)
            or self._own_propagate
        )

    # PyG gives each class a generated `propagate`, so an override is visible only at definition.
    _own_propagate = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._own_propagate = cls._own_propagate or "propagate" in cls.__dict__

    def __repr__(self) -> str:
        lam = f"{torch.as_tensor(self.lam).item():g}" if readable(self.log_lam) else "?"
        return f"{type(self).__name__}({self.num_iters}, lam={lam}, penalty={self.penalty!r})"


def _read_tol(tol: float | None, num_iters: int | None, penalty: str) -> float:
    if num_iters is None and penalty not in ("l1", "squared"):
        raise ValueError(
            f'expected penalty="l1" or "squared" for num_iters=None, got "{penalty}". Unroll it '
            "instead."
        )
    if tol is not None and (num_iters is not None or non_negative(tol, "tol") == 0):
        raise ValueError(f"expected tol > 0 and num_iters=None, got {tol} and {num_iters}")
    return _TOL if tol is None else float(tol)
