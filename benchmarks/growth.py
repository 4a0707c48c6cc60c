"""The time for ten times the nodes, on inputs where it could grow much faster than the graph."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from common import parser, print_machine, print_table, seconds

from torch_slp import Graph, classify, refine, solve

Call = Callable[[], object]


def graph_of(kind: str, size: int) -> Graph:
    if kind == "random graph":
        return Graph(np.random.default_rng(0).integers(size, size=(2, 4 * size)), num_nodes=size)
    if kind == "star":
        return Graph(np.stack([np.zeros(size - 1, int), np.arange(1, size)]))
    return Graph.chain(size) if kind == "chain" else Graph.grid(*[round(size**0.5)] * 2)


def stripes(graph: Graph, count: int) -> np.ndarray:
    return np.arange(graph.num_nodes) * count // graph.num_nodes


def refining(graph: Graph, classes: int, lam: float) -> Call:
    noise = np.random.default_rng(1).normal(size=(graph.num_nodes, classes))
    return partial(refine, np.eye(classes)[stripes(graph, classes)] + noise, graph, lam=lam)


def choosing(graph: Graph) -> Call:
    y = stripes(graph, 4) + np.random.default_rng(1).normal(size=graph.num_nodes)
    return partial(solve, y, graph, lam="auto")


def classifying(graph: Graph) -> Call:
    y, given = np.full(graph.num_nodes, -1), np.random.default_rng(1).choice(graph.num_nodes, 30)
    y[given] = stripes(graph, 3)[given]
    return partial(classify, y, graph)


CASES = {
    "refine, 2 classes, lam=1e4": ("chain", partial(refining, classes=2, lam=1e4)),
    "refine, 5 classes, lam=1e4": ("grid", partial(refining, classes=5, lam=1e4)),
    "refine, 5 classes, lam=1": ("random graph", partial(refining, classes=5, lam=1.0)),
    'lam="auto", on a star': ("star", choosing),
    'lam="auto"': ("random graph", choosing),
    "classify, 30 labels": ("grid", classifying),
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, nargs="+", default=range(len(CASES)))
    arguments.add_argument("--nodes", type=int, default=10_000, help="of the smaller graph")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    rows = []
    for name, (kind, make) in (list(CASES.items())[row] for row in args.rows):
        small, large = (seconds(make(graph_of(kind, k * args.nodes)), 0.3) for k in (1, 10))
        rows.append([name, kind, small, large, large / small])
    print_table(["", "graph", f"s for {args.nodes:,}", "for ten times that", "ratio"], rows)


if __name__ == "__main__":
    main()
