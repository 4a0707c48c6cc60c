"""Accuracy of `classify` from 1, 5 and 20 labels a class, beside other label propagation.

Each peer gets the one setting that does best over all data sets, on the validation nodes and on
label sets of their own. Accuracy is on the unlabelled test nodes that have a path to a label: on
the others every method can only guess, and `classify` declines to.
"""

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import graphlearning
import numpy as np
import scipy.sparse
import torch
from common import in_new_process, memory, parser, print_machine, print_table
from label_data import Dataset, draw_labels, load
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import make_blobs
from sklearn.semi_supervised import LabelSpreading
from torch_geometric.nn import LabelPropagation
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_undirected

from torch_slp import Graph, classify
from torch_slp.sklearn import SLPClassifier

COUNTS = (1, 5, 20)
Method = Callable[..., Any]  # of a data set, a mask and settings; gives each node's class


@cache
def adjacency(graph: Graph) -> scipy.sparse.csr_matrix:
    shape = (graph.num_nodes,) * 2
    upper = scipy.sparse.csr_matrix((graph.edge_weight.double(), graph.edge_index.numpy()), shape)
    return upper + upper.T


def reachable(data: Dataset, mask: np.ndarray) -> np.ndarray:
    component = connected_components(adjacency(data.graph), directed=False)[1]
    return np.isin(component, component[mask])


def pyg(data: Dataset, mask: np.ndarray, layers: int, alpha: float) -> torch.Tensor:
    edges, weight = to_undirected(data.graph.edge_index, data.graph.edge_weight)
    weight = gcn_norm(edges, weight, len(mask), add_self_loops=False)[1]
    model = LabelPropagation(layers, alpha)
    return model(torch.tensor(data.y), edges, torch.tensor(mask), weight).argmax(1)


def spreading(data: Dataset, mask: np.ndarray, max_iter: int, alpha: float) -> np.ndarray:
    model = LabelSpreading(lambda *_: adjacency(data.graph).copy(), alpha=alpha, max_iter=max_iter)
    return model.fit(np.zeros((len(mask), 1)), np.where(mask, data.y, -1)).transduction_


def graph_learning(name: str) -> Method:
    """Its methods expect every node to reach a label, so they get those components only."""

    def method(data: Dataset, mask: np.ndarray, **settings: Any) -> np.ndarray:
        kept, labels = reachable(data, mask), np.full(len(mask), -1)
        weights = adjacency(data.graph)[kept][:, kept]
        weights = weights + scipy.sparse.diags(1.0 * (weights.getnnz(axis=1) == 0))
        if name == "poisson_mbo":
            settings["class_priors"] = np.bincount(data.y) / len(data.y)
        model = getattr(graphlearning.ssl, name)(weights, **settings)
        labels[kept] = model.fit_predict(np.flatnonzero(mask[kept]), data.y[mask])
        return labels

    return method


def ours(data: Dataset, mask: np.ndarray, informed: bool = False, **settings: Any) -> torch.Tensor:
    proportions = np.bincount(data.y) if informed else None
    edges = (data.graph.edge_index, data.graph.edge_weight)  # so that preparation is timed too
    return classify(data.y, *edges, mask, proportions=proportions, **settings).labels


METHODS: dict[str, tuple[Method, list[dict[str, Any]]]] = {
    "classify": (ours, [{}]),
    "classify, no TV step": (ours, [{"lam": 0}]),
    "classify, squared rounds": (ours, [{"penalty": "squared"}]),
    "PyG LabelPropagation": (
        pyg,
        [{"layers": k, "alpha": a} for k in (20, 50, 100) for a in (0.9, 0.97, 0.99)],
    ),
    "LabelSpreading": (
        spreading,
        [{"max_iter": k, "alpha": a} for k in (30, 100) for a in (0.2, 0.9, 0.99)],
    ),
    "Laplace learning": (
        graph_learning("laplace"),
        [{}, {"tau": 0.01}, {"tau": 0.1}, {"mean_shift": True}, {"reweighting": "wnll"}],
    ),
    "Poisson learning": (
        graph_learning("poisson"),
        [{"solver": "gradient_descent", "min_iter": k, "max_iter": k} for k in (20, 50, 100)]
        + [{"solver": "gradient_descent"}],
    ),
}
INFORMED = {
    "classify": (ours, [{"informed": True}]),
    "Poisson MBO": (graph_learning("poisson_mbo"), [{}, {"T": 5}]),
}


def accuracy(
    method: Method, setting: dict[str, Any], data: Dataset, seeds: range, on_test: bool
) -> np.ndarray:
    """For each number of labels, the mean accuracy in % and the mean seconds."""
    results = np.zeros((len(COUNTS), len(seeds), 2))
    for i, j in np.ndindex(results.shape[:2]):
        mask = draw_labels(data.y, COUNTS[i], seeds[j])
        start = time.perf_counter()
        labels = np.asarray(method(data, mask, **setting))
        elapsed = time.perf_counter() - start
        scored = reachable(data, mask) & ~mask & (data.test == on_test)
        results[i, j] = 100 * (labels == data.y)[scored].mean(), elapsed
    return results.mean(axis=1)


def compare(methods: dict[str, Any], sets: dict[str, Dataset], tuning_seeds: range) -> None:
    rows = []
    for name, (method, settings) in methods.items():
        trials = [
            np.mean([accuracy(method, s, d, tuning_seeds, False)[:, 0] for d in sets.values()])
            for s in settings
        ]
        best = settings[int(np.argmax(trials))]
        results = np.array([accuracy(method, best, d, range(10), True) for d in sets.values()])
        cells = [" / ".join(f"{value:.1f}" for value in result[:, 0]) for result in results]
        rows.append(
            [name, f"{results[..., 0].mean():.1f}", *cells, float(results[..., 1].mean()), best]
        )
    print_table(["% with 1 / 5 / 20 labels", "mean", *sets, "mean seconds", "setting"], rows)


def large_fit() -> None:
    points, y = make_blobs(100_000, 50, centers=10, cluster_std=12, random_state=0)
    start = time.perf_counter()
    model = SLPClassifier().fit(points, np.where(draw_labels(y, 5, 0), y, -1))
    print(
        memory("VmHWM") / 1e9, time.perf_counter() - start, 100 * (model.transduction_ == y).mean()
    )


def main() -> None:
    arguments = parser(__doc__)
    parts = ("accuracy", "proportions", "memory")
    arguments.add_argument("--parts", nargs="+", default=parts, choices=[*parts, "large-fit"])
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    if "large-fit" in args.parts:
        return large_fit()
    print_machine()
    sets = load(args.root)
    if "accuracy" in args.parts:
        compare(METHODS, sets, range(100, 102))
    if "proportions" in args.parts:
        compare(INFORMED, {name: sets[name] for name in ("digits", "MNIST-5k")}, range(100, 102))
    if "memory" in args.parts:
        row = ["100,000 points, 50 features", *in_new_process("--parts", "large-fit")]
        print_table(["SLPClassifier.fit", "peak GB of the process", "seconds", "accuracy %"], [row])


if __name__ == "__main__":
    main()
