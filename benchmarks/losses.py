"""The losses beside the squared one: their accuracy under `lam="auto"`, and their cost."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas
import scipy.ndimage
import scipy.optimize
import scipy.sparse
import scipy.special
from common import in_new_process, parser, peak_bytes, print_machine, print_table, seconds
from photographs import psnr
from solve_problems import camera, mesh, steps

from torch_slp import Graph, solve

LOSSES = ("squared", "poisson", "binomial", "absolute")


def impulses(_: Any) -> None:
    clean, rng = camera(256), np.random.default_rng(0)
    noisy = np.where(rng.random(clean.shape) < 0.25, rng.integers(0, 2, clean.shape), clean)
    fits = {f"median, {k} × {k}": scipy.ndimage.median_filter(noisy, k) for k in (3, 5, 7)}
    for loss in ("squared", "absolute"):
        fits[loss] = solve(noisy, Graph.grid(256, 256), lam="auto", loss=loss).x
    print_table(["a quarter at 0 or 1", "dB"], [[n, psnr(x, clean)] for n, x in fits.items()])


def empirical_bayes(deaths: np.ndarray, births: np.ndarray) -> np.ndarray:
    """Marshall's (1991) shrinkage towards the overall rate."""
    rate, overall = deaths / births, deaths.sum() / births.sum()
    spread = np.average((rate - overall) ** 2, weights=births) - overall / births.mean()
    return overall + (rate - overall) * spread / (spread + overall / births)


def rates(args: Any) -> None:
    table = pandas.read_csv(args.root / "sids/nodes.csv")
    graph, rows = Graph(pandas.read_csv(args.root / "sids/edges.csv").to_numpy().T), []
    periods = [table[[f"SID{year}", f"BIR{year}"]].to_numpy().T for year in (74, 79)]
    for year, (deaths, births), (later, born) in zip((74, 79), periods, periods[::-1], strict=True):
        ours = solve(deaths / births, graph, node_weight=births, lam="auto", loss="poisson").x
        fits = (
            np.full(len(born), deaths.sum() / births.sum()),
            empirical_bayes(deaths, births),
            ours.numpy(),
        )
        deviances = [float(2 * scipy.special.kl_div(later, born * x).sum()) for x in fits]
        rows.append([f"fitted on 19{year}", *deviances, deviances[2] / deviances[1]])
    print_table(["deviance", "one rate", "empirical Bayes", "poisson", "ratio"], rows)
    draws = np.random.default_rng(0).poisson(
        births * deaths.sum() / births.sum(), (200, len(births))
    )
    options = {"node_weight": births, "lam": "auto", "loss": "poisson"}
    split = [solve(counts / births, graph, **options).segments.max() > 0 for counts in draws]
    print(f"with one true rate, {np.mean(split):.0%} of 200 draws have several segments\n")


def call_on(name: str, loss: str) -> Any:
    """The signal is scaled to be shares, and `lam` with it wherever that has a unit."""
    if name == "series":
        y, graph, lam = steps(10**6), Graph.chain(10**6), 70.0
    elif name == "camera":
        y = camera(512) + np.random.default_rng(0).normal(0, 0.1, (512, 512))
        graph, lam = Graph.grid(512, 512), 1.0
    else:
        y, edges = mesh()
        graph, lam = Graph(edges), 1.0
    spread = np.ptp(y)
    lam = lam if loss == "absolute" else lam / spread
    return partial(solve, (y - y.min()) / spread, graph, lam=lam, loss=loss)


def costs(_: Any) -> None:
    rows = []
    for name in ("series", "camera", "mesh"):
        calls = [call_on(name, loss) for loss in LOSSES]
        times = np.min([[seconds(call, 0.2) for call in calls] for _ in range(3)], axis=0)
        peaks = np.array([in_new_process("--peak", name, loss)[0] for loss in LOSSES])
        for what, values in (("ms", 1e3 * times), ("MB", peaks)):
            rows.append([f"{name}, {what}", float(values[0]), *(values[1:] / values[0]).tolist()])
    print_table(["", "squared", *(f"{loss} / squared" for loss in LOSSES[1:])], rows)


def quantile(_: Any) -> None:
    size, lam, q = 100_000, 50.0, 0.9
    y, eye = steps(size), scipy.sparse.eye_array(size, format="csr")
    call = partial(solve, y, Graph.chain(size), lam=lam, loss="absolute", quantile=q)
    ours, rows = seconds(call), []
    # The dual program has a variable for each node and edge, and is the faster form for HiGHS.
    matrix = scipy.sparse.hstack([eye, (eye[:-1] - eye[1:]).T])
    bounds = [(-2 * q, 2 * (1 - q))] * size + [(-lam, lam)] * (size - 1)
    for method in ("highs-ds", "highs-ipm"):
        start = time.perf_counter()
        found = scipy.optimize.linprog(
            np.r_[y, np.zeros(size - 1)],
            A_eq=matrix,
            b_eq=np.zeros(size),
            bounds=bounds,
            method=method,
            options={"time_limit": 60},
        )
        elapsed = time.perf_counter() - start
        agrees = found.success and abs(-found.fun / call().objective - 1) < 1e-7
        rows.append([method, elapsed, 1e3 * ours, elapsed / ours, agrees])
    print_table(["quantile 0.9 of 100,000", "s", "ours, ms", "ratio", "the same optimum"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (impulses, rates, costs, quantile)}
    arguments = parser(__doc__, parts)
    arguments.add_argument(
        "--peak", nargs=2, help="only measure the memory of one problem and loss"
    )
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    if args.peak:
        call_on(*args.peak)()
        return print(peak_bytes(call_on(*args.peak)) / 1e6)
    print_machine()
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
