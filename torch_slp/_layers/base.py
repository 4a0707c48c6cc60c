"""What the layers share: reading their input, choosing a backend, and being stored."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._api.graph import Graph, as_prepared
from .._api.matching import image_as_rows
from .._backends.choice import BACKENDS, refuse, resolve
from .._backends.gpu.tiles import tile_for
from .._backends.torch.passing import IncidencePassing
from .._graph.inputs import WrongSize
from .._graph.preparing import SortCache
from .._graph.trusted import Prepared
from .._inputs.arguments import Array, describe, one_of, working_dtype
from .._problem.penalties import PENALTIES
from .._runtime.private import INSPECTED, explainer_mask, has_hooks, transformed
from .._runtime.stored import opened, stamped
from .._runtime.tracing import exporting, readable
from .exact.host import LastSolve

_METHODS = ("message", "aggregate", "update", "multiply")


@torch.compiler.assume_constant_result
def _resolve(
    backend: str, device: torch.device, dtype: torch.dtype, channels: int, penalty: str
) -> str:
    return resolve(backend, device, dtype, channels, penalty)


class MaskedGraph(Graph):
    """A graph whose weights already hold the explainer's edge mask."""


class Propagation(IncidencePassing):
    # The attributes that earlier releases did not store.
    _ADDED: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, penalty: str, cached: bool, backend: str, validate: bool, **kwargs: Any
    ) -> None:
        one_of(kwargs.get("aggr", "add"), "aggr", ("add", "sum"))
        super().__init__(**kwargs)
        self.penalty = one_of(penalty, "penalty", PENALTIES)
        self.backend = one_of(backend, "backend", BACKENDS)
        self.cached, self.validate = bool(cached), bool(validate)
        self._forget()

    def _forget(self) -> None:
        self._cache, self._last = SortCache(), LastSolve()

    def reset_parameters(self) -> None:
        """Empty the cache."""
        super().reset_parameters()
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        left_out = (*INSPECTED, "_cache", "_last", "_compiled_call_impl")
        return stamped({name: value for name, value in vars(self).items() if name not in left_out})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = {name: value for name, value in opened(stored)[0].items() if name not in INSPECTED}
        IncidencePassing.__init__(self)
        torch.nn.Module.__setstate__(self, self._ADDED | state)
        self._forget()

    def _nodes_last_but_one(self, x: Tensor) -> Tensor:
        """`x` as [..., N, C], in the working dtype."""
        if x.dim() == 1:
            x = x.unsqueeze(-1)
        elif not -x.dim() <= self.node_dim < x.dim():
            raise ValueError(f"expected x with an axis {self.node_dim} of nodes, got {describe(x)}")
        elif self.node_dim != -2:
            x = x.movedim(self.node_dim, -2)
        return x.to(working_dtype(x))

    def _like(self, x: Tensor, out: Tensor) -> Tensor:
        """The way back."""
        if x.dim() == 1:
            out = out.squeeze(-1)
        elif self.node_dim != -2:
            out = out.movedim(-2, self.node_dim)
        return out.to(x.dtype)

    def _image_as_rows(self, x: Tensor, edge_index: Any, error: WrongSize) -> tuple[Tensor, int]:
        if self.node_dim != -2:  # The user has said where the nodes are.
            raise error
        return image_as_rows(x, edge_index, error)

    def _checks(self, x: Tensor) -> bool:
        capturing = x.is_cuda and readable() and torch.cuda.is_current_stream_capturing()
        return self.validate and not capturing

    def _prepare(self, targets: Tensor, edge_index: Any, edge_weight: Array) -> Prepared:
        cache = self._cache if self.cached else None
        edge_mask = None if isinstance(edge_index, MaskedGraph) else explainer_mask(self)
        size, check = targets.size(-2), self._checks(targets)
        return as_prepared(edge_index, edge_weight, size, cache, edge_mask, check)

    def explain_message(self, inputs: Tensor, dim_size: int) -> Tensor:
        """An explainer's mask has scaled the weights instead, since messages are not per edge."""
        return inputs

    def _backend_for(self, targets: Tensor, obstacle: str = "") -> str:
        obstacle = obstacle or self._obstacle()
        if self.backend in ("fused", "triton"):
            refuse(self.backend, obstacle)
        elif obstacle:
            return "torch"
        width = 1
        if targets.is_cuda:  # Only the variant matters, and a compiled model may not know the size.
            side_by_side = targets.shape[:-2] if PENALTIES[self.penalty].separable else ()
            width = tile_for(math.prod([*side_by_side, targets.size(-1)]), self.penalty).example
        return _resolve(self.backend, targets.device, targets.dtype, width, self.penalty)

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
            any(getattr(cls, name) is not getattr(IncidencePassing, name) for name in _METHODS)
            or any(name in self.__dict__ for name in _METHODS)
            or self._own_propagate
        )

    # PyG gives each class a generated `propagate`, so an override is visible only at definition.
    _own_propagate = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._own_propagate = cls._own_propagate or "propagate" in cls.__dict__


def on_device_of(targets: Tensor, graph: Prepared) -> tuple[Tensor, Tensor | None]:
    """The pairs and the weights, ready to meet `targets`."""
    if graph.pairs.device != targets.device:
        graph = graph.to(targets.device)
    return graph.pairs, None if graph.weight is None else graph.weight.to(targets)
