"""What the benchmarks share: graphs, timing, memory and tables."""

import argparse
import ctypes
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data
from torch_geometric.datasets import Planetoid
from torch_geometric.utils import to_undirected

from torch_slp import Graph


def parser(description: str | None, parts: Iterable[str] = ()) -> argparse.ArgumentParser:
    result, names = argparse.ArgumentParser(description=description), list(parts)
    result.add_argument("--root", type=Path, default=Path("data"), help="where data sets are kept")
    if names:
        result.add_argument("--parts", nargs="+", default=names, choices=names)
    return result


def planetoid(root: Path, name: str) -> Data:
    """A citation graph. `pubmed_graph.npz` in `root` can stand in for PubMed without features."""
    archive = root / "pubmed_graph.npz"
    if name == "PubMed" and archive.exists():
        arrays = {key: torch.from_numpy(value) for key, value in np.load(archive).items()}
        arrays |= {key: arrays[key].long().contiguous() for key in ("edge_index", "y")}
        return Data(num_nodes=len(arrays["y"]), **arrays)
    return Planetoid(str(root / "Planetoid"), name)[0]


def block_model(nodes: int = 200_000, edges: int = 2_000_000, blocks: int = 16) -> torch.Tensor:
    """Equal blocks of consecutive nodes, with four in five edges inside a block."""
    rng, size = np.random.default_rng(0), nodes // blocks
    source = rng.integers(0, nodes, edges)
    inside = source // size * size + rng.integers(0, size, edges)
    target = np.where(rng.random(edges) < 0.8, inside, rng.integers(0, nodes, edges))
    return to_undirected(Graph(np.stack([source, target]), num_nodes=nodes).edge_index)


def speed_graph(root: Path, name: str) -> tuple[torch.Tensor, int, int]:
    """Edges in both directions, the number of nodes and the number of channels."""
    if name == "grid":
        return to_undirected(Graph.grid(1024, 1024).edge_index), 1024**2, 2
    if name == "block model":
        return block_model(), 200_000, 16
    data = planetoid(root, name)
    return data.edge_index, data.num_nodes, int(data.y.max()) + 1


def seconds(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The median time of calls that fill `budget` seconds, after a first that is dropped.

    A first call of over two seconds is repeated only once.
    """
    times = []
    while sum(times[1:]) < budget or len(times) < (2 if times[0] > 2 else 4):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def memory(field: str) -> int:
    """Bytes that Linux reports for this process: "VmRSS" now, or "VmHWM" at its peak."""
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024


def peak_bytes(function: Callable[[], Any]) -> int:
    """How far the resident memory rises during a call."""
    ctypes.CDLL(None).malloc_trim(0)  # Or the call could reuse freed memory without a rise.
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    function()
    return memory("VmHWM") - before


def in_new_process(*arguments: object) -> list[float]:
    """Run this script again with `arguments`, and read the numbers on its last line."""
    command = [sys.executable, sys.argv[0], *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.processor()
    print(f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """A Markdown table, with floats to three digits."""
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{float(f'{v:.3g}'):,g}" if isinstance(v, float) else str(v) for v in row)
        print("|", " | ".join(cells), "|")
    print(flush=True)
