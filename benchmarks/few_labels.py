"""Accuracy of `classify` from few labels, beside other label propagation.

Accuracy is on the unlabelled test nodes that have a path to a label: on the others every method
can only guess, and `classify` declines to. Laplace and Poisson learning get the one setting that
does best over the data sets that are not set aside, on other nodes and label sets.
"""

import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import graphlearning
import numpy as np
import scipy.sparse
from common import in_new_process, memory, parser, peak_bytes, print_machine, print_table, seconds
from label_data import FIRST_SIX, SET_ASIDE, Dataset, draw_labels, load
from scipy.sparse.csgraph import connected_components
from scipy.stats import gmean
from sklearn.datasets import make_blobs, make_moons
from sklearn.semi_supervised import LabelSpreading

from torch_slp import Graph, classify, solve
from torch_slp.sklearn import SLPClassifier

AMOUNTS = (1, 5, 20, 0.1)
Method = Callable[[Dataset, np.ndarray], Any]  # of a data set and a mask; gives each node's class


@cache
def adjacency(graph: Graph) -> scipy.sparse.csr_matrix:
    shape = (graph.num_nodes,) * 2
    upper = scipy.sparse.csr_matrix((graph.edge_weight.double(), graph.edge_index.numpy()), shape)
    return upper + upper.T


def reachable(data: Dataset, mask: np.ndarray) -> np.ndarray:
    component = connected_components(adjacency(data.graph), directed=False)[1]
    return np.isin(component, component[mask])


def spreading(data: Dataset, mask: np.ndarray, alpha: float) -> np.ndarray:
    model = LabelSpreading(lambda *_: adjacency(data.graph).copy(), alpha=alpha, max_iter=300)
    return model.fit(np.zeros((len(mask), 1)), np.where(mask, data.y, -1)).transduction_


def graph_learning(data: Dataset, mask: np.ndarray, name: str, **settings: Any) -> np.ndarray:
    """Its methods expect every node to reach a label, so they get those components only."""
    kept, labels = reachable(data, mask), np.full(len(mask), -1)
    weights = adjacency(data.graph)[kept][:, kept]
    weights = weights + scipy.sparse.diags(1.0 * (weights.getnnz(axis=1) == 0))
    if name == "poisson_mbo":
        settings["class_priors"] = np.bincount(data.y) / len(data.y)
    model = getattr(graphlearning.ssl, name)(weights, **settings)
    labels[kept] = model.fit_predict(np.flatnonzero(mask[kept]), data.y[mask])
    return labels


def ours(data: Dataset, mask: np.ndarray, informed: bool = False, **settings: Any) -> Any:
    proportions = np.bincount(data.y) if informed else None
    edges = (data.graph.edge_index, data.graph.edge_weight)  # so that preparation is timed too
    return classify(data.y, *edges, mask, proportions=proportions, **settings).labels


def candidates(name: str, *settings: dict[str, Any]) -> list[Method]:
    return [partial(graph_learning, name=name, **setting) for setting in settings]


OURS = {"classify": ours, "no TV step": partial(ours, lam=0)}
PEERS: dict[str, list[Method]] = {
    **{f"spreading {a}": [partial(spreading, alpha=a)] for a in (0.2, 0.8, 0.9, 0.99)},
    "Laplace": candidates("laplace", {}, {"tau": 0.01}, {"mean_shift": True}),
    "Poisson": candidates(
        "poisson",
        *({"solver": "gradient_descent", "min_iter": k, "max_iter": k} for k in (30, 200)),
    ),
    "solve": [lambda data, mask: solve(data.y, data.graph, mask=mask).labels],
}


def accuracy(method: Method, data: Dataset, seeds: range, on_test: bool = True) -> np.ndarray:
    """The mean accuracy in % for each amount of labels."""
    results = np.zeros((len(AMOUNTS), len(seeds)))
    for i, j in np.ndindex(results.shape):
        mask = draw_labels(data.y, AMOUNTS[i], seeds[j])
        scored = reachable(data, mask) & ~mask & (data.test == on_test)
        results[i, j] = 100 * (np.asarray(method(data, mask)) == data.y)[scored].mean()
    return np.nanmean(results, axis=1)  # Labels on isolated nodes can leave nothing to score.


def tuned(methods: list[Method], sets: dict[str, Dataset]) -> Method:
    if len(methods) == 1:
        return methods[0]
    open_sets = [data for name, data in sets.items() if name not in SET_ASIDE]
    best = max(
        methods, key=lambda m: np.mean([accuracy(m, d, range(100, 101), False) for d in open_sets])
    )
    print("chosen:", best.keywords)
    return best


def joined(values: np.ndarray, form: str = ".1f") -> str:
    return " / ".join(format(value, form) for value in values)


def suite(sets: dict[str, Dataset], args: Any) -> None:
    methods = OURS | {name: tuned(options, sets) for name, options in PEERS.items()}
    table = np.array(
        [[accuracy(m, data, range(10)) for data in sets.values()] for m in methods.values()]
    )
    aside, six = (np.isin(list(sets), names) for names in (SET_ASIDE, FIRST_SIX))
    parts = {"all": np.s_[:], "designed on": ~aside, "set aside": aside}
    parts["the first six, 1 to 20 labels"] = np.s_[six, :3]
    rows = [
        [name, *(f"{t[p].mean():.1f}" for p in parts.values())]
        for name, t in zip(methods, table, strict=True)
    ]
    print_table(["mean %", *parts], rows)

    rows, peers = [], table[len(OURS) :]
    for at, (name, data) in enumerate(sets.items()):
        own, counts = table[0, at], [draw_labels(data.y, a, 0).sum() for a in AMOUNTS]
        rising = own[np.argsort(counts, kind="stable")]
        fall = (np.maximum.accumulate(rising) - rising).max()
        best = list(PEERS)[peers[:, at].mean(axis=1).argmax()]
        lead = joined(own - peers[:, at].max(axis=0), "+.1f")
        gain = f"{(own - table[1, at]).mean():+.1f}"
        rows.append([name + " *" * int(aside[at]), joined(own), lead, best, gain, f"{fall:.1f}"])
    header = [
        "classify",
        "lead over each cell's best peer",
        "best peer",
        "TV adds",
        "greatest fall",
    ]
    print_table(["1 / 5 / 20 / 10 %", *header], rows)


def proportions(sets: dict[str, Dataset], args: Any) -> None:
    sets = {name: sets[name] for name in ("digits", "MNIST-5k")}
    peer = tuned(candidates("poisson_mbo", {}, {"T": 5}), sets)
    rows = []
    for name, method in {"classify": partial(ours, informed=True), "Poisson MBO": peer}.items():
        results = [accuracy(method, data, range(10)) for data in sets.values()]
        rows.append([name, f"{np.mean(results):.1f}", *map(joined, results)])
    print_table(["given the proportions", "mean", *sets], rows)


def times(sets: dict[str, Dataset], args: Any) -> None:
    calls = [
        (data.y, data.graph.edge_index, data.graph.edge_weight, draw_labels(data.y, amount, 0))
        for data in sets.values()
        for amount in AMOUNTS
    ]
    measured = [seconds(partial(classify, *arguments), 0.2) for arguments in calls]
    means = gmean(np.reshape(measured, (len(sets), -1)), axis=1).tolist()
    rows = [*map(list, zip(sets, means, strict=True)), ["geometric mean", float(gmean(means))]]
    print_table(["a call", "s"], rows)


def large_problem(kind: str, size: int) -> tuple[np.ndarray, Graph]:
    if kind == "moons":
        points, y = make_moons(size, noise=0.1, random_state=0)
        return y, Graph.knn(points, 10)
    rng, y = np.random.default_rng(0), np.arange(size) % 5
    source, target = rng.integers(0, size // 5, (2, 5 * size)) * 5
    classes = rng.integers(0, 5, (2, 5 * size))
    classes[1] = np.where(rng.random(5 * size) < 0.75, *classes)
    return y, Graph(np.stack([source, target]) + classes, num_nodes=size)


def one_size(kind: str, size: int) -> None:
    for count in (20_000, size):  # The first compiles.
        y, graph = large_problem(kind, count)
        call, found = partial(classify, y, graph, mask=draw_labels(y, 20, 0)), []
        start = time.perf_counter()
        peak = peak_bytes(lambda call=call, found=found: found.append(call().labels.numpy()))
    print(time.perf_counter() - start, peak / 1e6, 100 * (found[0] == y).mean())


def growth(sets: dict[str, Dataset], args: Any) -> None:
    rows = []
    for kind in ("moons", "blocks"):
        small, large = (in_new_process("--size", kind, size) for size in (10**5, 10**6))
        rows.append([kind, *small, *large, large[0] / small[0], large[1] / small[1]])
    header = ["100,000: s", "MB", "%", "a million: s", "MB", "%", "time ratio", "memory ratio"]
    print_table(["nodes", *header], rows)
    row = ["100,000 points, 50 features", *in_new_process("--large-fit")]
    print_table(["SLPClassifier.fit", "peak GB of the process", "seconds", "accuracy %"], [row])


def large_fit() -> None:
    points, y = make_blobs(100_000, 50, centers=10, cluster_std=12, random_state=0)
    start = time.perf_counter()
    model = SLPClassifier().fit(points, np.where(draw_labels(y, 5, 0), y, -1))
    elapsed = time.perf_counter() - start
    print(memory("VmHWM") / 1e9, elapsed, 100 * (model.transduction_ == y).mean())


def main() -> None:
    parts = {part.__name__: part for part in (suite, proportions, times, growth)}
    arguments = parser(__doc__, parts)
    arguments.add_argument("--size", nargs=2, help="only measure one kind and size of graph")
    arguments.add_argument("--large-fit", action="store_true", help="only measure the estimator")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    if args.size:
        return one_size(args.size[0], int(args.size[1]))
    if args.large_fit:
        return large_fit()
    print_machine()
    sets = {} if args.parts == ["growth"] else load(args.root)
    for name in args.parts:
        parts[name](sets, args)


if __name__ == "__main__":
    main()
