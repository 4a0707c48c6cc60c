"""Every private name of torch and PyG that the package uses.

They can move in any release, and `tests/runtime/test_private.py` fails when one does.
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
# What `MessagePassing.__init__` reads off the class. It differs between versions of PyG.
INSPECTED = ("inspector", "_user_args", "_fused_user_args", "_edge_user_args", "fuse")


def outside_transforms() -> AbstractContextManager[Any]:
    """A context in which torch.func does not wrap new tensors, which would hide their storage."""
    return torch._C._DisableFuncTorch()


def transformed() -> bool:
    """Whether a torch.func transform or forward-mode differentiation is running."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def intercepted() -> bool:
    """Whether a dispatch mode sees each operation, as under `make_fx` or with fake tensors."""
    return torch._C._len_torch_dispatch_stack() > 0


def in_export() -> bool:
    """While torch compiles: whether that is for `torch.export`, and not for `torch.compile`.

    Dynamo runs this as plain Python. Were it traced, torch 2.7 to 2.11 would always say yes.
    """
    is_exporting = getattr(torch.compiler, "is_exporting", None)  # since torch 2.7
    if is_exporting is not None and is_exporting():
        return True
    tracer = getattr(torch._dynamo.symbolic_convert.tls, "current_tx", None)
    return is_exporting is None if tracer is None else bool(tracer.export)


# This is `torch.compiler.assume_constant_result`, which would load the compiler.
in_export._dynamo_marked_constant = True  # type: ignore[attr-defined]


def has_storage(value: Tensor) -> bool:
    """False for the wrappers of `vmap`, also of the older one behind `is_grads_batched`."""
    return torch._C._has_storage(value)


def unwrapped(value: Tensor) -> Tensor:
    """The tensor inside torch.func's wrappers, with the dimensions of `vmap` last."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(value):
        batch_dim = functorch.maybe_get_bdim(value)
        value = functorch.get_unwrapped(value)
        if batch_dim >= 0:
            with outside_transforms():
                value = value.movedim(batch_dim, -1)
    return value


def is_fake(value: Tensor) -> bool:
    """Whether `value` only stands for a tensor while a program is traced."""
    return isinstance(value, torch._subclasses.FakeTensor)


def has_hooks(module: Any) -> bool:
    """Whether a `MessagePassing` module has a hook on any stage of `propagate`."""
    return any(len(getattr(module, hooks)) for hooks in _HOOKS)


def explainer_mask(module: Any) -> Tensor | None:
    """The edge mask that an explainer has set on a `MessagePassing` module."""
    if not module.explain or module._edge_mask is None:
        return None
    return module._edge_mask.sigmoid() if module._apply_sigmoid else module._edge_mask


def uncompiled(function: Callable[..., _T]) -> Callable[..., _T]:
    """`torch.compiler.disable`, without the seconds that it takes to load the compiler."""
    disabled = torch._disable_dynamo(function)

    def call(*args: Any, **options: Any) -> _T:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **options)

    return call
