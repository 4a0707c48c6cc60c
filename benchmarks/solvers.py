"""`solve` on its defaults beside the fastest specialised solver for each job.

Our time includes the certificate. A peer gives none, so it gets its fastest setting whose true
error is within the tolerance. Both sides get the same threads, where the peer can use them.
"""

import json
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import maxflow
import numpy as np
import skimage.data
import solve_problems as problems
import torch
from common import in_new_process, parser, peak_bytes, print_machine, print_table, seconds
from scipy.stats import gmean
from skimage.segmentation import random_walker

from torch_slp import Graph, solve, theory

TOLERANCES = (1e-4, 1e-6)


def our_seconds(*args: Any, **options: Any) -> float:
    assert solve(*args, **options).converged
    return seconds(lambda: solve(*args, **options))


def disjoint_union(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Times taken in turns, so that all meet the same state of the machine."""
    times = [[seconds(function, 0.1) for function in functions] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def denoiser(
    args: Any, peer: str, y: np.ndarray, graph: Any, lam: float, tolerances: Any = TOLERANCES
) -> list[Any]:
    """The peer's seconds and setting for each tolerance."""
    joint = peer == "joint"
    penalty, tol = ("l2", 1e-5) if joint else ("l1", 1e-9)
    exact = solve(y.ravel() if peer == "image" else y, graph, lam=lam, penalty=penalty, tol=tol)
    limits = exact.lower_bound * (1 + np.array(tolerances))
    with tempfile.TemporaryDirectory() as folder:
        path, edges = Path(folder, "problem.npz"), exact.graph.edge_index
        np.savez(path, y=y, edges=edges, lam=lam, limits=limits, threads=args.threads)
        command = [args.peers, Path(__file__).with_name("peer_denoisers.py"), path, peer]
        threads = {"OMP_NUM_THREADS": str(args.threads)}
        return json.loads(subprocess.check_output(command, env=os.environ | threads))


def series(args: Any) -> None:
    """Each side is timed three times, in turns."""
    long, chain, short = problems.steps(10**6), Graph.chain(10**6), Graph.chain(1000)
    many = problems.short_series(256, 1000)
    cases = {
        f"a million, lam={lam:g}": (long, chain, lam, partial(solve, long, chain, lam=lam))
        for lam in (1.0, 70.0, 1400.0)
    }
    cases["256 of 1,000, in a loop"] = (
        many.T,
        short,
        10.0,
        lambda: sum(solve(y, short, lam=10.0).converged for y in many),
    )
    cases["the same as columns"] = (many.T, short, 10.0, partial(solve, many.T, short, lam=10.0))
    rows = []
    for name, (*problem, call) in cases.items():
        rounds = [
            [seconds(call), *(denoiser(args, peer, *problem)[1][0] for peer in ("condat", "dp"))]
            for _ in range(3)
        ]
        ours, condat, dp = (1e3 * np.median(rounds, axis=0)).tolist()
        rows.append([name, ours, condat, dp, ours / condat])
    print_table(["", "solve, ms", "Condat, ms", "dp, ms", "solve / Condat"], rows)


def other_series(args: Any) -> None:
    y, chain = problems.steps(10**6), Graph.chain(10**6)
    paper = theory.chain_example(10**6)
    assert torch.equal(solve(paper.y, paper.graph).x, paper.minimiser)
    holes = np.where(np.random.default_rng(0).random(len(y)) < 0.2, np.nan, y)
    cases = {
        "the series": partial(solve, y, chain, lam=70.0),
        "a fifth of it missing": partial(solve, holes, chain, lam=70.0),
        "a ramp": partial(solve, np.linspace(0, 3, len(y)), chain, lam=70.0),
        "the paper's chain": partial(solve, paper.y, paper.graph),
    }
    times = disjoint_union(*cases.values(), rounds=3)
    print_table(
        ["", "s", "relative"], [[n, t, t / times[0]] for n, t in zip(cases, times, strict=True)]
    )
    small, large = (
        in_new_process("--length", n, "--threads", args.threads) for n in (10**6, 10**7)
    )
    rows = [
        ["1 million", *small],
        ["10 million", *large],
        ["ratio", *map(float, np.divide(large, small))],
    ]
    print_table(["points", "s", "peak MB"], rows)


def one_series(size: int) -> None:
    solve(problems.steps(5000), Graph.chain(5000), lam=70.0)
    call = partial(solve, problems.steps(size), Graph.chain(size), lam=70.0)
    peak = peak_bytes(call)
    print(seconds(call, 2.0), peak / 1e6)


def against_denoiser(args: Any, peer: str, cases: dict[str, tuple[Any, Any, float]]) -> None:
    rows = []
    for name, (y, edges, lam) in cases.items():
        runs = denoiser(args, peer, y, edges, lam)
        for tol, (theirs, setting) in zip(TOLERANCES, runs, strict=True):
            ours = our_seconds(y.ravel(), edges, lam=lam, tol=tol)
            rows.append([name, f"{tol:g}", ours, theirs, theirs / ours, setting])
    print_table([peer, "tol", "solve, s", "peer, s", "peer / solve", "its setting"], rows)
    print(f"geometric mean: {gmean([row[4] for row in rows]):.2f}\n")


def images(args: Any) -> None:
    cases = {}
    for side in (256, 512):
        y, edges = problems.noisy(problems.camera(side), 0.1), Graph.grid(side, side).edge_index
        cases |= {f"{side}², lam={lam:g}": (y, edges, lam) for lam in (0.2, 1.0, 5.0)}
    against_denoiser(args, "image", cases)


def graphs(args: Any) -> None:
    cases = {f"mesh, lam={lam:g}": (*problems.mesh(), lam) for lam in (1.0, 10.0)}
    cases |= {"volume": (*problems.volume(), 1.0), "tree": (*problems.deep_tree(), 30.0)}
    against_denoiser(args, "graph", cases)


def joint(args: Any) -> None:
    """Common jumps. Cut pursuit stalls early here, so the tolerances are wider."""
    photo = problems.noisy(skimage.data.astronaut() / 255, 0.1).reshape(-1, 3)
    cases = {"three series, lam=100": (problems.joint_steps(), Graph.chain(50_000), 100.0)}
    cases |= {f"photograph, lam={lam:g}": (photo, Graph.grid(512, 512), lam) for lam in (0.25, 2.0)}
    rows, tolerances = [], (1e-2, 1e-3)
    for name, (y, graph, lam) in cases.items():
        timed = partial(our_seconds, y, graph.edge_index, lam=lam, penalty="l2")
        runs = denoiser(args, "joint", y, graph, lam, tolerances)
        for tol, (theirs, setting) in zip(tolerances, runs, strict=True):
            rows.append([name, f"{tol:g}", timed(tol=tol), theirs, setting])
        rows.append([name, "the default", timed(), "", ""])
    print_table(['"l2"', "tol", "solve, s", "cut pursuit, s", "its setting"], rows)


def partial_images(args: Any) -> None:
    """Each from a raw `edge_index`, beside the whole image at the same `lam`."""
    y, edges = problems.noisy(problems.camera(512), 0.1), Graph.grid(512, 512).edge_index.numpy()
    disc = (np.hypot(*np.indices(y.shape) - 255.5) < 256).ravel()
    within = (disc.cumsum() - 1)[edges[:, disc[edges].all(axis=0)]]
    large = problems.noisy(np.tile(problems.camera(512), (4, 4)), 0.1).ravel()
    y, chance = y.ravel(), np.random.default_rng(1).random(y.size)
    cases = {
        "cut to a disc": (y[disc], within, 1.0),
        "half missing": (np.where(chance < 0.5, np.nan, y), edges, 0.1),
        "90 % missing": (np.where(chance < 0.9, np.nan, y), edges, 0.1),
        "tiled to 2048²": (large, Graph.grid(2048, 2048).edge_index.numpy(), 1.0),
    }
    rows = []
    for name, (*problem, lam) in cases.items():
        calls = partial(solve, *problem, lam=lam), partial(solve, y, edges, lam=lam)
        assert calls[0]().converged
        part, whole = disjoint_union(*calls, rounds=3)
        rows.append([name, lam, part, whole, part / whole])
    print_table(["the 512² camera", "lam", "s", "the whole, s", "ratio"], rows)


def strengths(args: Any) -> None:
    y, grid = problems.noisy(problems.camera(512), 0.1).ravel(), Graph.grid(512, 512)
    holes = np.where(np.random.default_rng(1).random(len(y)) < 0.5, np.nan, y)
    cases = {"512²": (y, grid), "half missing": (holes, grid), "mesh": problems.mesh()}
    lams = (0.2, 1.0, 5.0, 25.0, 1e3, 1e6)
    rows = [[name, *(our_seconds(*case, lam=lam) for lam in lams)] for name, case in cases.items()]
    print_table(["s, by lam", *(f"{lam:g}" for lam in lams)], rows)


def maximum_flow(y: np.ndarray, i: np.ndarray, j: np.ndarray, weight: np.ndarray) -> float:
    """One cut for each class, or one for two. It gets each edge once."""
    total, big, classes = 0.0, weight.sum(), y.max() + 1
    for c in range(1 if classes == 2 else classes):
        network = maxflow.GraphFloat(len(y), len(weight))
        nodes = network.add_nodes(len(y))
        network.add_edges(i, j, weight, weight)
        network.add_grid_tedges(nodes, big * (y == c), big * ((y != c) & (y >= 0)))
        total += network.maxflow() * (2 if classes == 2 else 1)
        network.get_grid_segments(nodes)
    return total


def cuts(args: Any) -> None:
    cases, rows = problems.assorted(args.root), []
    photo, grid = problems.camera(512).ravel(), Graph.grid(512, 512).edge_index.numpy()
    strokes = np.full((512, 512), -1)
    strokes[170:440, 76:84], strokes[24:32, 40:480], strokes[40:480, 450:458] = 1, 0, 0
    alike = np.exp(-np.square((photo[grid[0]] - photo[grid[1]]) / 0.05)) + 0.005
    cases["strokes"] = {"y": strokes.ravel(), "edge_index": grid, "edge_weight": alike}
    cases["segmentation, 1024²"] = problems.segmentation(np.tile(problems.camera(512), (2, 2)))
    for name in ("segmentation", "segmentation, 1024²", "strokes", "PubMed"):
        y, graph = cases[name]["y"], Graph(cases[name]["edge_index"], cases[name]["edge_weight"])
        edges, weight = graph.edge_index.numpy(), graph.edge_weight.numpy()
        calls = partial(solve, y, edges, weight), partial(maximum_flow, y, *edges, weight)
        assert np.isclose(calls[0]().objective, calls[1](), rtol=1e-9)
        ours, theirs = disjoint_union(*calls)
        rows.append([name, ours, theirs, ours / theirs])
    print_table(["hard labels", "solve, s", "PyMaxflow, s", "solve / peer"], rows)


def squared(args: Any) -> None:
    image, strokes = problems.coins()

    def ours() -> np.ndarray:  # with the weights that the peer computes from beta=5000
        grid = Graph.grid(*image.shape)
        i, j = grid.edge_index.numpy()
        weight = np.exp(-500 * (image.flat[i] - image.flat[j]) ** 2 / image.std()) + 1e-10
        solution = solve(strokes.ravel() - 1, grid, weight, penalty="squared")
        assert solution.converged
        return solution.labels.numpy().reshape(image.shape) + 1

    elapsed, rows = seconds(ours), []
    for mode in ("bf", "cg_mg", "cg_j"):
        peer = partial(random_walker, image, strokes, beta=5000, mode=mode)
        theirs = seconds(peer)
        rows.append(
            [mode, elapsed, theirs, theirs / elapsed, 100 * float((peer() == ours()).mean())]
        )
    print_table(["random_walker", "solve, s", "peer, s", "peer / solve", "same labels, %"], rows)


def main() -> None:
    with_peers, others = (series, images, graphs, joint), (other_series, partial_images, strengths)
    parts = {part.__name__: part for part in (*with_peers, *others, cuts, squared)}
    arguments = parser(__doc__, parts)
    arguments.add_argument("--peers", metavar="PYTHON", help="has prox-tv and pycut-pursuit")
    arguments.add_argument("--threads", type=int, default=2)
    arguments.add_argument("--length", type=int, help="only measure one series of this length")
    args = arguments.parse_args()
    torch.set_num_threads(args.threads)
    warnings.simplefilter("ignore")
    if args.length:
        return one_series(args.length)
    if not args.peers and any(parts[name] in with_peers for name in args.parts):
        arguments.error("series, images, graphs and joint need --peers")
    print_machine()
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
