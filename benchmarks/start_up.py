"""The time before a first answer: starting the command, and compiling on a new machine."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import parser, print_machine, print_table

COUNTING = """
from numba.core import event
event.register("numba:compile", timer := event.TimingListener())
{}
print(timer.duration if timer.done else 0)
"""
IMAGE = """
import numpy as np, torch_slp
torch_slp.solve(np.random.default_rng(0).random(10**4), torch_slp.Graph.grid(100, 100), lam=0.5)
"""


def elapsed(command: list[object]) -> float:
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.perf_counter() - start


def compiling(code: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        settings = {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", COUNTING.format(code)]
        return float(
            subprocess.check_output(command, env=os.environ | settings, cwd=cache).split()[-1]
        )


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
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    programs = {
        "the README's example": re.findall(r"```python\n(.*?)```", readme, re.S)[0],
        "a 100² image": IMAGE,
    }
    rows = [[name, compiling(code)] for name, code in programs.items()]
    print_table(["", "s of compiling"], rows)


if __name__ == "__main__":
    main()
