"""The time before a first answer: starting the command, and compiling on a new machine."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import parser, print_machine, print_table

FIRST_CALL = """
import time, numpy as np, torch
from torch_slp import Graph, SLPLayer, classify, solve
rng = np.random.default_rng(0)
y, ends = rng.random(10**4), rng.integers(0, 10**4, (2, 10**5))
edges = torch.from_numpy(ends[:, (ends[0] % 3 == ends[1] % 3) | (rng.random(10**5) < 0.2)])
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
CALLS = {
    "a layer, both passes": "SLPLayer(10, 1.0)(torch.randn(10**4, 16).requires_grad_(), edges)"
    ".sum().backward()",
    "a graph": "solve(y, edges, lam=0.1)",
    "an image": "solve(y, Graph.grid(100, 100), lam=0.5)",
    "classify": "classify(np.where(y < 0.01, np.arange(10**4) % 3, -1), edges)",
    "a cut": "solve(np.where(y < 0.01, np.arange(10**4) % 2, -1), edges)",
    "a series": "solve(y, Graph.chain(10**4), lam=0.5)",
}


def elapsed(command: list[object]) -> float:
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.perf_counter() - start


def first_calls(code: str) -> list[float]:
    """With no compiled code, and then in the next process."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONWARNINGS": "ignore"}
        command = [sys.executable, "-c", FIRST_CALL.format(code)]
        return [float(subprocess.check_output(command, env=settings, cwd=cache)) for _ in range(2)]


def main() -> None:
    parser(__doc__).parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "edges"), Path(folder, "labels")
        files[0].write_text("source,target,weight\na,b,2\nb,c,1\nc,d,2\n")
        files[1].write_text("node,label\na,red\nd,blue\n")
        program = Path(sys.executable).with_name("torch-slp")
        commands = {
            "import torch": [sys.executable, "-c", "import torch"],
            "--help": [program, "--help"],
        }
        commands |= {name: [program, name, *files] for name in ("solve", "classify")}
        times = np.median(
            [list(map(elapsed, commands.values())) for _ in range(3)], axis=0
        ).tolist()
    print_table(
        ["", "s", "relative"], [[n, t, t / times[0]] for n, t in zip(commands, times, strict=True)]
    )
    rows = [
        [name, *np.median([first_calls(code) for _ in range(3)], axis=0).tolist()]
        for name, code in CALLS.items()
    ]
    print_table(["the first call, s", "on a new machine", "in a later process"], rows)


if __name__ == "__main__":
    main()
