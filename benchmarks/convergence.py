"""Whole calls of `solve`, graph preparation included, beside its own general iteration."""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common import parser, print_machine, print_table, seconds
from solve_problems import Problem, assorted, single

from torch_slp import solve


def times(cases: dict[str, Problem], **options: Any) -> list[float]:
    """For each case: to 1e-4, to 1e-6, and to 1e-4 in float32."""
    calls = [c for p in cases.values() for c in (p, p | {"tol": 1e-6}, single(p))]
    return [seconds(lambda call=call: solve(**call, **options), 0.3) for call in calls]


def compare(cases: dict[str, Problem]) -> None:
    ours = np.reshape(times(cases), (-1, 3))
    ratios = np.reshape(times(cases, method="restarted"), (-1, 3)) / ours
    rows = [[n, *t.tolist(), *r.tolist()] for n, t, r in zip(cases, ours, ratios, strict=True)]
    print_table(["s", "1e-4", "1e-6", "float32", '"restarted" / ours', "1e-6", "float32"], rows)


def warm_starts(cases: dict[str, Problem]) -> None:
    """Give 1 % of the labels (at least one) the value of another label, five times over."""
    rows = []
    for name in ("Cora", "Cora, lam=0.1", "PubMed", "segmentation", "sparse values", "camera"):
        problem, counts = cases[name], np.zeros(2)
        before, y = solve(**problem), problem["y"]
        labelled = np.flatnonzero(y >= 0 if y.dtype.kind == "i" else ~np.isnan(y))
        for seed in range(5):
            rng, changed = np.random.default_rng(seed), y.copy()
            for node in rng.choice(labelled, max(len(labelled) // 100, 1), replace=False):
                while changed[node] == y[node]:
                    changed[node] = y[rng.choice(labelled)]
            call = partial(solve, **problem | {"y": changed})
            counts += [seconds(partial(call, init=init), 0.05) for init in (None, before)]
        rows.append([name, *map(float, counts / 5), float(counts[1] / counts[0])])
    print_table(["mean seconds", "cold", "warm", "warm / cold"], rows)


def plot_gaps(cases: dict[str, Problem], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for ax, name in zip(axes, ("Cora", "camera"), strict=True):
        for method in ("paper", "restarted"):
            solve(**cases[name], method=method, tol=0, max_iter=20)
            points, start = [], time.perf_counter()

            def note(solution: Any, points: list[Any] = points, start: float = start) -> None:
                points.append((time.perf_counter() - start, solution.gap))

            solve(**cases[name], method=method, tol=1e-8, max_iter=20_000, callback=note)
            ax.loglog(*zip(*points, strict=True), label=f'method="{method}"')
        ax.set(title=name, xlabel="seconds", ylim=(1e-8, 2))
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("certified gap")
    axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=130)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--plot", type=Path, help="only save gap against time, to this file")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    cases = assorted(args.root)
    if args.plot:
        plot_gaps(cases, args.plot)
    else:
        print_machine()
        compare(cases)
        warm_starts(cases)


if __name__ == "__main__":
    main()
