"""Collective operations on a process group, for values that live on the host."""

import builtins
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from .._problem.communicator import Communicator
from .._runtime.memory import TooLargeError


class Group(Communicator):
    def __init__(self, group: dist.ProcessGroup | None) -> None:
        if not dist.is_available() or not dist.is_initialized():
            raise RuntimeError(
                "expected an initialised process group. Start the program with torchrun and call "
                "torch.distributed.init_process_group() first."
            )
        self.group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("expected a group that this process belongs to")
        # NCCL moves only CUDA tensors, and Gloo's point-to-point calls move only CPU tensors.
        backends = dist.get_backend_config(group)
        self.on_cuda = "nccl" in backends
        self.host = torch.device("cpu" if "cpu:" in backends else "cuda")
        if self.on_cuda:
            # NCCL needs all ranks in its first call, but only neighbours take part in a halo
            # exchange. If Gloo is also configured, no other NCCL collective would come first.
            dist.all_reduce(torch.zeros(1, device="cuda"), group=group)

    def _reduce(self, values: Any, operation: Any) -> np.ndarray:
        tensor = torch.from_numpy(np.array(values, np.float64, order="C")).to(self.host)
        dist.all_reduce(tensor, operation, self.group)
        return tensor.cpu().numpy()

    def sum(self, values: Any) -> np.ndarray:
        return self._reduce(values, dist.ReduceOp.SUM)

    def max(self, values: Any) -> np.ndarray:
        return self._reduce(values, dist.ReduceOp.MAX)

    def gather(self, value: Any) -> list[Any]:
        values = [None] * self.size
        dist.all_gather_object(values, value, self.group)
        return values

    def all_to_all(self, values: np.ndarray, sizes: np.ndarray, arriving: np.ndarray) -> np.ndarray:
        """Send the next `sizes[r]` values to each rank r, and return the received values in rank
        order.
        """
        sent = torch.from_numpy(values).to(self.host)
        received = sent.new_empty(int(arriving.sum()))
        dist.all_to_all_single(received, sent, arriving.tolist(), sizes.tolist(), self.group)
        return received.cpu().numpy()

    @contextmanager
    def raising_on_all_ranks(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if self.max(failure is not None):
            words = failure.args if isinstance(failure, TooLargeError) else (str(failure),)
            reports = self.gather(None if failure is None else (_shared_type(failure), *words))
            rank = next(r for r, report in enumerate(reports) if report)
            kind, message, *rest = reports[rank]
            raise kind(f"rank {rank}: {message}", *rest) from failure


def _shared_type(error: Exception) -> type[Exception]:
    """Return the nearest base class of `error` that every rank can construct from a message."""
    kind: Any
    for kind in type(error).__mro__:
        builtin = getattr(builtins, kind.__name__, None) is kind
        if kind is TooLargeError or (builtin and not issubclass(kind, UnicodeError)):
            return kind
    return RuntimeError
