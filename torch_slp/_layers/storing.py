"""What pickles and copies keep of a `MessagePassing` module."""

from typing import Any

import torch
from torch_geometric.nn import MessagePassing

from .._backends.torch.passing import IncidencePassing
from .._runtime.private import INSPECTED
from .._runtime.stored import opened, stamped


def plain_state(module: MessagePassing, *derived: str) -> dict[str, Any]:
    """All but the `derived` attributes, and what PyG has read off the class."""
    left_out = (*INSPECTED, *derived, "_compiled_call_impl")
    return stamped({name: value for name, value in vars(module).items() if name not in left_out})


def restore(module: IncidencePassing, stored: dict[str, Any], **defaults: Any) -> None:
    """`defaults` are for the attributes that earlier releases lacked."""
    state, _ = opened(stored)
    IncidencePassing.__init__(module)
    state = {name: value for name, value in state.items() if name not in INSPECTED}
    torch.nn.Module.__setstate__(module, defaults | state)
