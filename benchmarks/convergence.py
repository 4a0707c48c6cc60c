"""Whole calls of `solve`, graph preparation included: iterations, and time beside other solvers.

A peer's time is that of its fastest setting that comes within the stated error of the optimum.
"""

import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import peer_solvers
import skimage.data
from common import parser, planetoid, print_machine, print_table, seconds

from torch_slp import Graph, solve

Problem = dict[str, Any]  # arguments of `solve`


def problems(root: Path) -> dict[str, Problem]:
    rng, grid = np.random.default_rng(0), Graph.grid(256, 256).edge_index.numpy()
    camera = skimage.data.camera()[::2, ::2].ravel() / 255
    seen = rng.random(camera.size) < 0.01
    ends = np.r_[1, np.full(998, np.nan), 0]
    contrast = np.exp(-np.square((camera[grid[0]] - camera[grid[1]]) / 0.1)) + 0.01
    strokes = np.where(seen, camera > 0.4, -1)
    result = {
        "camera": (camera + 0.1 * rng.normal(size=camera.size), grid, None, 0.2),
        "chain": (ends, Graph.chain(1000).edge_index, 1 / np.arange(1, 1000), 0),
        "sparse values": (np.where(seen, camera, np.nan), grid, None, 0),
        "segmentation": (strokes, grid, contrast, 0),
    }
    for name in ("Cora", "PubMed"):
        data = planetoid(root, name)
        y, edges = np.where(data.train_mask, data.y, -1), data.edge_index.numpy()
        result[name] = (y, edges, np.ones(edges.shape[1]), 0)
        result[f"{name}, lam=0.1"] = (*result[name][:3], 0.1)
    names = ("y", "edge_index", "edge_weight", "lam")
    named = {key: dict(zip(names, values, strict=True)) for key, values in result.items()}
    return named | {f"Cora, {p}": named["Cora"] | {"penalty": p} for p in ("l2", "squared")}


def single(problem: Problem) -> Problem:
    """The problem in float32."""
    floats = {k: v for k, v in problem.items() if isinstance(v, np.ndarray) and v.dtype == float}
    return problem | {key: value.astype(np.float32) for key, value in floats.items()}


def our_seconds(problem: Problem, tol: float) -> float:
    """In float32, the default for classes, unless that cannot reach `tol`."""
    chosen = single(problem) if solve(**single(problem), tol=tol).converged else problem
    assert solve(**chosen, tol=tol).converged
    return seconds(lambda: solve(**chosen, tol=tol))


def iterations(cases: dict[str, Problem]) -> None:
    rows = []
    for name, problem in cases.items():
        coarse, fine = (solve(**problem, tol=tol) for tol in (1e-4, 1e-6))
        in_single = solve(**single(problem))
        count = in_single.num_iters if in_single.converged else "not reached"
        rows.append([name, coarse.num_iters, fine.num_iters, count, f"{fine.objective:.7g}"])
    print_table(["iterations", "to 1e-4", "to 1e-6", "to 1e-4, float32", "objective"], rows)


def fastest(
    run: Callable[..., tuple[float, float]], settings: Iterable[Any], optimum: float
) -> tuple[float, Any]:
    best = (90.0, "none within 90 s")
    for setting in settings:
        elapsed, objective = run(*setting, best[0])
        if elapsed < best[0] and abs(objective - optimum) <= 1e-4 * optimum:
            best = (elapsed, setting)
    return best


def against_general_solvers(cases: dict[str, Problem]) -> None:
    rows = []
    for name in ("PubMed", "segmentation", "sparse values", "PubMed, lam=0.1"):
        problem, y = cases[name], cases[name]["y"]
        exact = solve(**problem, tol=1e-7)
        targets, optimum = y[:, None], exact.objective
        if y.dtype.kind == "i":
            targets = np.where(targets < 0, np.nan, targets == np.arange(y.max() + 1))
        if targets.shape[1] == 2:  # One column settles two classes, so the peers solve only one.
            targets, optimum = targets[:, :1], optimum / 2
        data, peers = (exact.graph, targets), {}
        if problem["lam"]:
            lasso = lambda *s, d=(*data, problem["lam"]): peer_solvers.network_lasso(*d, *s)  # noqa: E731
            peers["cvxpy"] = fastest(lasso, peer_solvers.CVXPY_SETTINGS, optimum)
        else:
            highs = lambda *s, d=data: peer_solvers.highs(*d, *s)  # noqa: E731
            peers["HiGHS"] = fastest(highs, peer_solvers.HIGHS_SETTINGS, optimum)
        if y.dtype.kind == "i" and not problem["lam"]:
            runs = [peer_solvers.maximum_flow(*data) for _ in range(5)]
            assert abs(runs[0][1] - optimum) <= 1e-6 * optimum
            peers["maximum flow"] = (float(np.median(runs, axis=0)[0]), "PyMaxflow")
        ours = our_seconds(problem, 1e-4)
        rows += [[name, ours, peer, str(how), t, t / ours] for peer, (t, how) in peers.items()]
    print_table(["to 1e-4", "solve, s", "peer", "its setting", "peer, s", "peer / solve"], rows)


def against_cut_pursuit(problem: Problem, python: str) -> None:
    """Cut pursuit has no certificate, so both sides get their best setting for a true error."""
    exact = solve(**problem, tol=1e-9)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        np.savez(path, y=problem["y"], edges=exact.graph.edge_index, lam=problem["lam"])
        script = Path(__file__).with_name("peer_cut_pursuit.py")
        runs = json.loads(subprocess.check_output([python, script, path]))
    rows = []
    for error in (1e-4, 1e-6):
        limit = exact.lower_bound * (1 + error)
        peer, _, setting = min(run for run in runs if run[1] <= limit)
        tol = next(
            error * factor
            for factor in (3, 2, 1.5, 1.2, 1)
            if solve(**single(problem), tol=error * factor).objective <= limit or factor == 1
        )
        tuned, certified = our_seconds(problem, tol), our_seconds(problem, error)
        rows.append([f"{error:g}", tuned, certified, peer, setting, peer / tuned, peer / certified])
    header = ["camera, true error", "solve, s", "certified, s", "cut pursuit, s", "its setting"]
    print_table([*header, "peer / solve", "peer / certified"], rows)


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
            counts += [solve(**problem | {"y": changed}, init=i).num_iters for i in (None, before)]
        rows.append([name, *map(float, counts / 5), float(counts[1] / counts[0])])
    print_table(["mean iterations", "cold", "warm", "warm / cold"], rows)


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
    parts = ("iterations", "warm", "peers")
    arguments.add_argument("--parts", nargs="*", default=parts, choices=parts)
    arguments.add_argument("--cut-pursuit", metavar="PYTHON", help="a Python with pycut-pursuit")
    arguments.add_argument("--plot", type=Path, help="where to save gap against time")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    cases = problems(args.root)
    for part, run in zip(parts, (iterations, warm_starts, against_general_solvers), strict=True):
        if part in args.parts:
            run(cases)
    if args.cut_pursuit:
        against_cut_pursuit(cases["camera"], args.cut_pursuit)
    if args.plot:
        plot_gaps(cases, args.plot)


if __name__ == "__main__":
    main()
