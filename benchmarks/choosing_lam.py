"""`lam="auto"` against the best `lam`, which is found with the clean signal at hand."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas
import photographs
from common import parser, print_machine, print_table
from scipy.optimize import minimize_scalar

from torch_slp import Graph, solve


def compare(
    y: np.ndarray, graph: Graph, error: Callable[[Any], float], **options: Any
) -> list[float]:
    """The error under "auto", the least error, and the cost in cold solves at the chosen `lam`."""
    call, times = partial(solve, y, graph, **options), np.full(2, np.inf)
    for _ in range(1 if y.size > 10**5 else 3):
        start = time.perf_counter()
        auto = call(lam="auto")
        middle = time.perf_counter()
        call(lam=auto.lam)
        times = np.minimum(times, [middle - start, time.perf_counter() - middle])
    search = {"bounds": (-1, 1) if y.ndim > 1 else (-3, 3), "options": {"xatol": 0.1}}
    best = minimize_scalar(lambda p: error(call(lam=auto.lam * np.exp(p)).x.numpy()), **search)
    own = error(auto.x.numpy())
    return [own, min(best.fun, own), times[0] / times[1]]


def decibels(name: str, results: list[list[float]]) -> list[Any]:
    auto, best, cost = np.array(results).T
    loss = 10 * np.log10(auto / best)
    figures = (-10 * np.log10(best).mean(), loss.mean(), loss.max())
    return [name, *(f"{f:.2f}" for f in figures), float(cost.mean()), float(cost.max())]


def squared_error(clean: np.ndarray) -> Callable[[Any], float]:
    return lambda x: float(np.square(x - clean).mean())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--validation", action="store_true", help="other images and seeds")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    rng, rows = np.random.default_rng(int(args.validation)), []
    images = photographs.load(args.root, "Train400" if args.validation else "BSD68")
    images = images[::25] if args.validation else images
    solve(photographs.with_noise(images, 25)[0], Graph.grid(*images[0].shape), lam="auto")
    for sigma in (15, 25, 50):
        pairs = zip(photographs.with_noise(images, sigma), images, strict=True)
        results = [compare(y, Graph.grid(*y.shape), squared_error(x)) for y, x in pairs]
        rows.append(decibels(f"photographs, σ = {sigma}", results))
    for size, length in ((1000, 50), (10_000, 200), (100_000, 5000)):
        results = []
        for noise in np.tile([0.25, 0.5, 1], 7):
            clean = 3 * rng.random(size)[np.cumsum(rng.random(size) < 1 / length)]
            results.append(
                compare(rng.normal(clean, noise), Graph.chain(size), squared_error(clean))
            )
        rows.append(decibels(f"{size:,} points, steps of about {length:,}", results))
    print_table(["", "best, dB", "mean loss", "worst loss", "cost in solves", "worst cost"], rows)

    truth = pandas.read_csv(args.root / "counties/nodes.csv")["margin_2016"].to_numpy()
    edges, rows = pandas.read_csv(args.root / "counties/edges.csv").to_numpy().T, []
    for penalty in ("l1", "squared"):
        results = []
        for hidden in rng.random((10, len(truth))) < 0.5:
            y, graph = np.where(hidden, np.nan, truth), Graph(edges, num_nodes=len(truth))
            rms = lambda x, h=hidden: float(np.sqrt(np.square(x - truth)[h].mean()))  # noqa: E731
            results.append(compare(y, graph, rms, penalty=penalty))
        auto, best, cost = np.array(results).T
        excess = 100 * (auto / best - 1)
        rows.append([penalty, *map(float, (best.mean(), excess.mean(), excess.max(), cost.mean()))])
    print_table(["counties", "best RMS error", "mean excess, %", "worst", "cost in solves"], rows)


if __name__ == "__main__":
    main()
