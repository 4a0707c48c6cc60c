"""An accelerator that computes on the CPU, logs what the host reads, and can lack float64.

Importing this changes torch for the whole process, so only `test_device.py`'s children do.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("mock")
DEVICE, aten = torch.device("mock", 0), torch.ops.aten
reads = []  # how many numbers came to the host at each wait
settings = {"float64": True}
# The host needs a number from the device before it can go on from these.
_WAITS = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        if data.dtype == torch.float64 and not settings["float64"]:
            raise TypeError("this device has no float64")
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, data.shape, dtype=data.dtype, device=DEVICE, **layout
        )
        self.held = data
        return self

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _run(func, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)]
    remote, target = any(isinstance(t, Remote) for t in tensors), kwargs.get("device")
    if not remote and getattr(target, "type", None) != "mock":
        return func(*args, **kwargs)
    name = func.overloadpacket.__name__
    if name == "copy_" and not isinstance(args[0], Remote):
        reads.append(args[1].numel())
    elif name in _WAITS or "unique" in name:
        reads.append(1)
    elif name.startswith("index") and name in ("index", "index_put", "index_put_"):
        reads.extend(1 for i in args[1] if i is not None and i.dtype == torch.bool)
    elif remote and name not in ("copy_", "_to_copy", "to"):
        assert all(isinstance(t, Remote) or not t.dim() for t in tensors), f"{func} mixes devices"
    local = tree_map(lambda t: t.held if isinstance(t, Remote) else t, (args, kwargs))
    result = func(*local[0], **local[1] | ({} if target is None else {"device": "cpu"}))
    if func._schema.is_mutable and name.endswith("_"):
        return args[0]
    if target is not None and target.type == "cpu":
        reads.extend([result.numel()] * (name == "_to_copy"))
        return result
    return tree_map(lambda t: Remote(t) if torch.is_tensor(t) else t, result)


class Factories(TorchDispatchMode):
    """Catches the operations that make tensors on the device from none there."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})
