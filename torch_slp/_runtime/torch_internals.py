"""Every private API of torch and PyG that the package uses.

These can change in any release, and `tests/runtime/test_private.py` then fails.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor

_T = TypeVar("_T")
_STAGES = ("propagate", "message", "aggregate", "message_and_aggregate")
_HOOKS = [f"_{stage}_forward_{kind}hooks" for stage in _STAGES for kind in ("pre_", "")]
# `MessagePassing.__init__` derives these by inspecting the class. They differ between PyG versions.
INSPECTOR_ATTRIBUTES = ("inspector", "_user_args", "_fused_user_args", "_edge_user_args", "fuse")


def outside_transforms() -> AbstractContextManager[Any]:
    """A context in which torch.func does not wrap new tensors, which would hide their storage."""
    return torch._C._DisableFuncTorch()


def in_function_transform() -> bool:
    """Whether a torch.func transform or forward-mode differentiation is running."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def in_dispatch_mode() -> bool:
    """Whether a dispatch mode intercepts operations, as under `make_fx` or with fake tensors."""
    return torch._C._len_torch_dispatch_stack() > 0


def outside_dispatch_modes() -> AbstractContextManager[Any]:
    """Suspend the fake tensors of an export, so that a constant's real values can be read."""
    return torch.utils._python_dispatch._disable_current_modes()


def in_export() -> bool:
    """Whether the running compilation is for `torch.export` rather than `torch.compile`.

    Dynamo runs this as plain Python. If it were traced, torch 2.7 to 2.11 would always return True.
    """
    is_exporting = getattr(torch.compiler, "is_exporting", None)  # since torch 2.7
    if is_exporting is not None and is_exporting():
        return True
    tracer = getattr(torch._dynamo.symbolic_convert.tls, "current_tx", None)
    return is_exporting is None if tracer is None else bool(tracer.export)


# This does what `torch.compiler.assume_constant_result` does, without importing the compiler.
in_export._dynamo_marked_constant = True  # type: ignore[attr-defined]


def has_storage(value: Tensor) -> bool:
    """Return False for tensors that `vmap` has wrapped, including those of `is_grads_batched`."""
    return torch._C._has_storage(value)


def unwrapped(value: Tensor) -> Tensor:
    """Return the tensor inside torch.func's wrappers, with the batch dimensions of `vmap` last."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(value):
        batch_dim = functorch.maybe_get_bdim(value)
        value = functorch.get_unwrapped(value)
        if batch_dim >= 0:
            with outside_transforms():
                value = value.movedim(batch_dim, -1)
    return value


def is_fake(value: Tensor) -> bool:
    """Whether `value` is a fake tensor, which has a shape but no data."""
    return isinstance(value, torch._subclasses.FakeTensor)


def has_hooks(module: Any) -> bool:
    """Whether a `MessagePassing` module has a hook on any stage of `propagate`."""
    return any(len(getattr(module, hooks)) for hooks in _HOOKS)


def explainer_mask(module: Any) -> Tensor | None:
    """The edge mask that an explainer has set on a `MessagePassing` module."""
    if not module.explain or module._edge_mask is None:
        return None
    return module._edge_mask.sigmoid() if module._apply_sigmoid else module._edge_mask


def disable_dynamo(function: Callable[..., _T]) -> Callable[..., _T]:
    """Act like `torch.compiler.disable`, but avoid the seconds it takes to import the compiler."""
    disabled = torch._disable_dynamo(function)

    def call(*args: Any, **options: Any) -> _T:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **options)

    return call
