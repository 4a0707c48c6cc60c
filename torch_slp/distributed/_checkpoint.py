"""Checkpoints of a distributed solve: one file for each rank and generation, in one folder.

A file is written under a temporary name and renamed once it is on disk. The previous generation is
deleted only after every rank has its new file, so a kill at any moment leaves one that is complete.

Format 1 is a dict that `torch.load(..., weights_only=True)` reads:

    format    1
    problem   a SHA-256 of every rank's graph, targets and options
    engine    the arrays of `_backends.engine.State`, in the order of the rank's nodes and edges
    method    the attributes that `PrimalDual.SAVED` names
"""

import hashlib
import os
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._api.request import Request
from .._backends.engine import State
from .._problem.problem import SQUARED_LOSS
from .._solver.methods.choice import candidates
from .._solver.methods.method import Method
from .._solver.methods.primal_dual.method import PrimalDual
from .._solver.methods.recertified import Rewritten
from .._solver.options import Options
from .._solver.task import Task

FORMAT = 1
_NAME = re.compile(r"rank(\d+)-of-(\d+)-iteration(\d+)\.pt")


class Checkpoints:
    def __init__(self, folder: Path, interval: float, request: Request, options: Options) -> None:
        self.folder, self.interval = folder, interval
        self.peers = request.problem.peers
        parts = self.peers.gather(_digest(request, options))
        self.problem = hashlib.sha256(b"".join(parts)).hexdigest()
        self.last_time, self.last_iteration = time.monotonic(), 0
        with self.peers.agreement():
            folder.mkdir(parents=True, exist_ok=True)

    def _files(self) -> dict[int, Path]:
        """This rank's files by iteration."""
        files = {}
        for path in self.folder.iterdir():
            if match := _NAME.fullmatch(path.name):
                rank, size, iteration = map(int, match.groups())
                if size != self.peers.size:
                    raise ValueError(
                        f"expected a checkpoint of {self.peers.size} ranks, got {path}. Resume "
                        f"with {size} ranks, or choose another folder."
                    )
                if rank == self.peers.rank:
                    files[iteration] = path
        return files

    def load(self, task: Task) -> Method | None:
        """The method as of the newest generation that every rank has, if there is one."""
        with self.peers.agreement():
            files = self._files()
        listings = self.peers.gather(set(files))
        complete = set.intersection(*listings)
        with self.peers.agreement():
            # Incomplete generations are read too, so as never to replace another problem's.
            for path in files.values():
                self._read(path, mapped=True)
            if not complete and len(set.union(*listings)) > 1:
                raise ValueError(f"expected a file of one iteration for each rank in {self.folder}")
        self.last_iteration = max(complete, default=0)
        with self.peers.agreement():
            # Windows cannot delete a mapped file, so no mapping outlives the check above.
            saved = self._read(files[self.last_iteration], mapped=False) if complete else {}
        with self.peers.agreement():
            self._delete_others()
        if not complete:
            return None
        engine, method = ({k: v.numpy() for k, v in saved[p].items()} for p in ("engine", "method"))
        kind = next(candidates(task))
        assert issubclass(kind, PrimalDual)
        return kind.resume(task, State(**engine), method)

    def _read(self, path: Path, mapped: bool) -> dict[str, Any]:
        try:
            saved = torch.load(path, weights_only=True, mmap=mapped)
            version = saved["format"]
        except Exception as error:
            raise ValueError(f"expected a checkpoint in {path}, but it cannot be read") from error
        if version != FORMAT:
            raise ValueError(
                f"expected format {FORMAT} in {path}, got {version}; upgrade torch_slp"
            )
        if saved["problem"] != self.problem:
            raise ValueError(
                f"{path} is a checkpoint of another problem: the graph, the labels, the blocks, "
                "lam, loss, penalty or method differ. Choose another folder."
            )
        return saved

    def save_if_due(self, method: Method) -> None:
        if self.peers.max(time.monotonic() - self.last_time >= self.interval):
            self.save(method)

    def save(self, method: Method) -> None:
        if method.iterations == self.last_iteration:
            return
        method = method.inner if isinstance(method, Rewritten) else method
        assert isinstance(method, PrimalDual)
        parts = {"engine": vars(method.blocks.state()), "method": method.snapshot()}
        saved = {p: {k: torch.from_numpy(v) for k, v in parts[p].items()} for p in parts}
        stem = f"rank{self.peers.rank}-of-{self.peers.size}"
        partial = self.folder / f"{stem}.partial"
        with self.peers.agreement():
            with partial.open("wb") as file:
                torch.save({"format": FORMAT, "problem": self.problem, **saved}, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.folder / f"{stem}-iteration{method.iterations}.pt")
            _sync_folder(self.folder)
        self.last_time, self.last_iteration = time.monotonic(), method.iterations
        with self.peers.agreement():
            self._delete_others()

    def _delete_others(self) -> None:
        for iteration, path in self._files().items():
            if iteration != self.last_iteration:
                path.unlink()


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _digest(request: Request, options: Options) -> bytes:
    """This rank's part of the problem, in the user's terms, which later versions share."""
    labels = request.labels
    problem = request.problem
    graph = request.graph
    terms = (problem.lam, problem.penalty.name, options.method, labels.kind, problem.dtype.itemsize)
    digest = hashlib.sha256(repr(terms).encode())
    if problem.loss is not SQUARED_LOSS:
        digest.update(str(problem.loss).encode())
    weights = labels.node_weight
    for values, dtype in (
        (graph.edges.pairs.numpy(), "<i8"),
        ([] if graph.weight is None else graph.host_weight(), "<f8"),
        (labels.observed, "u1"),
        (labels.values[labels.observed], "<f8" if labels.kind == "signal" else "<i8"),
        ([] if weights is None else weights[labels.observed.any(axis=1)], "<f8"),
    ):
        array = np.ascontiguousarray(values, dtype)
        digest.update(repr(array.shape).encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.digest()
