"""`regress` against GWR, gradient boosting and Clarabel, and its growth with the graph."""

import time
from argparse import Namespace
from collections.abc import Callable

import numpy as np

from benchmarks.data.regression import (
    Sample,
    communities,
    counties,
    king_county,
    regions,
    sacramento,
)
from benchmarks.measuring import in_new_process, memory, seconds
from benchmarks.peers.regression import Model, boosting, clarabel, gwr, one_model
from benchmarks.script import run
from benchmarks.tables import Table, cell, fixed
from torch_slp import regress

MAPS = {"Sacramento": sacramento, "counties": counties, "King County": king_county}


def test_nodes(sample: Sample, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random(len(sample.y)) < 0.2


def ours(**settings: object) -> Model:
    def predict(sample: Sample, test: np.ndarray) -> np.ndarray:
        result = regress(np.where(test, np.nan, sample.y), sample.graph, x=sample.x, **settings)
        return result.prediction.numpy()[test]

    return predict


MODELS = {
    "linear": ("one linear model", one_model),
    "bisquare": ("GWR, bisquare", gwr("bisquare")),
    "exponential": ("GWR, exponential", gwr("exponential")),
    "boosting": ("boosting with coordinates", boosting),
    "auto": ("`regress`", ours()),
    "squared": ('with `penalty="squared"`', ours(penalty="squared")),
    "l2": ('with `"l2"`', ours(penalty="l2")),
    "l1": ('with `"l1"`', ours(penalty="l1")),
}


def evaluate(model: Model, sample: Sample, seeds: range) -> tuple[float, float]:
    """Return the mean test error over the variance of y, and the median time."""
    errors, times = [], []
    for seed in seeds:
        test, start = test_nodes(sample, seed), time.perf_counter()
        errors.append(np.square(model(sample, test) - sample.y[test]).mean() / sample.y.var())
        times.append(time.perf_counter() - start)
    return float(np.mean(errors)), float(np.median(times))


def accuracy(args: Namespace) -> Table:
    table = [
        ["error, and seconds with all tuning", *args.maps],
        *([title] for title, _ in MODELS.values()),
    ]
    for name in args.maps:
        sample = MAPS[name](args.root)
        seeds = range(args.first_seed, args.first_seed + (2 if len(sample.y) > 10_000 else 5))
        ours()(sample, test_nodes(sample, 0))  # This compiles the kernels.
        # In King County, bisquare neighbourhoods of up to 400 houses are singular.
        skipped = {*args.skip, *(["bisquare"] if name == "King County" else [])}
        for row, (key, (_, model)) in zip(table[1:], MODELS.items(), strict=True):
            if key in skipped:
                row.append(None)
                continue
            error, elapsed = evaluate(model, sample, seeds)
            row.append(fixed(error, 3) + ("" if key == "linear" else f", {cell(elapsed)} s"))
    return table


def synthetic(args: Namespace) -> Table:
    penalties = ("squared", "l2", "l1", "auto")
    models = [one_model, *(ours(penalty=name) for name in penalties)]
    rows = []
    for make, size in ((regions, 2000), (communities, 1000), (communities, 5000)):
        samples = [make(size, seed) for seed in range(args.first_seed, args.first_seed + 5)]
        errors = [np.mean([evaluate(m, s, range(1))[0] for s in samples]) for m in models]
        rows.append([f"{make.__name__}, {size:,} nodes", *(fixed(error, 3) for error in errors)])
    return [["", "one model", *(f'`"{name}"`' for name in penalties)], *rows]


def one_fit(args: Namespace) -> Table:
    rows = []
    for name in args.maps:
        sample = MAPS[name](args.root)
        y = np.where(test_nodes(sample, 0), np.nan, sample.y / sample.y.std())
        chosen = regress(y, sample.graph, x=sample.x, penalty="l2")
        rows.append([name])
        for factor in (1, 10):
            settings = {"lam": factor * chosen.lam, "slope_scale": chosen.slope_scale}

            def fit(y=y, sample=sample, settings=settings):
                return regress(y, sample.graph, x=sample.x, penalty="l2", **settings)

            result, own = fit(), seconds(fit)
            objective, alone = clarabel(sample, y, **settings)
            assert result.lower_bound <= objective < 1.001 * result.objective, "they differ"
            rows[-1] += [own, alone / own]
    ratio = "Clarabel / `regress`"
    return [["", "`regress`, s", ratio, "at ten times `lam`: s", ratio], *rows]


def cost(make: Callable[[int], Sample], size: int) -> tuple[float, float]:
    """Seconds, and the peak of the process in GB."""
    sample = make(size)
    y = np.where(test_nodes(sample, 0), np.nan, sample.y)
    settings = {"lam": 3.0, "penalty": "l2", "slope_scale": 1.0, "tol": 1e-3}
    time_taken = seconds(lambda: regress(y, sample.graph, x=sample.x, **settings), budget=3)
    return time_taken, memory("VmHWM") / 1e9


def growth(_: Namespace) -> Table:
    rows = []
    for make in (regions, communities):
        (small, _), (large, peak) = (in_new_process(cost, make, n) for n in (10_000, 100_000))
        rows.append([make.__name__, small, large, large / small, peak])
    header = ["10,000 nodes, s", "100,000 nodes, s", "ratio", "peak of the process, GB"]
    return [["to a gap of 1e-3 at `lam=3`", *header], *rows]


TABLES = [accuracy, synthetic, one_fit, growth]
OPTIONS = {
    "--maps": {"nargs": "+", "default": list(MAPS), "choices": MAPS},
    "--first-seed": {"type": int, "default": 0, "help": "100 was used in development"},
    "--skip": {"nargs": "+", "default": [], "choices": MODELS, "help": "models to leave out"},
}

if __name__ == "__main__":
    run(TABLES, OPTIONS)
