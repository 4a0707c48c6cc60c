"""`refine` on its defaults, beside GCO's α-expansion, PyMaxflow and PyG's `CorrectAndSmooth`.

GCO comes from `gco-wrapper`, whose licence allows research only. It gets its arrays ready-made,
and we get a new `edge_index`, so our time includes preparing the graph.
"""

import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch
from accuracy import MLP, SUMMARY, load
from common import in_new_process, parser, peak_bytes, print_machine, print_table, seconds
from node_classification import scaled_features, train
from torch_geometric.data import Data
from torch_geometric.nn import CorrectAndSmooth

from torch_slp import Graph, refine

Case = tuple[np.ndarray, Graph, np.ndarray]  # logits, graph and true classes


def scored(points: np.ndarray, graph: Graph, classes: int, regions: int = 60) -> Case:
    """Voronoi cells, and the logits of a model that is right at about two nodes in three."""
    rng = np.random.default_rng(0)
    cell = scipy.spatial.KDTree(rng.random((regions, points.shape[1]))).query(points)[1]
    truth, margin = cell % classes, 1 + np.log(classes) / 2.2
    return margin * np.eye(classes)[truth] + rng.normal(size=(len(truth), classes)), graph, truth


def image(side: int, classes: int) -> Case:
    return scored(np.indices((side, side)).reshape(2, -1).T / side, Graph.grid(side, side), classes)


def cloud(size: int) -> Case:
    points = np.random.default_rng(1).random((size, 3))
    return scored(points, Graph.knn(points, 10), 8)


def cases(root: Path, only_meshes: bool) -> dict[str, Case]:
    found = {}
    for path in sorted((root / "meshes").glob("*.npz")):
        mesh = np.load(path)
        graph = Graph.from_mesh(mesh["pos"], mesh["face"])
        found[path.stem] = mesh["logits"].astype(float), graph, mesh["y"]
    if only_meshes:
        return found
    images = {f"512², {classes} classes": image(512, classes) for classes in (5, 21)}
    return found | images | {"cloud": cloud(100_000)}


def expansion(args: Any) -> None:
    for lam in (1, 10, 60, 100):
        print(f"lam={lam}")
        compare(cases(args.root, only_meshes=lam > 1), lam)


def compare(problems: dict[str, Case], lam: float) -> None:
    import gco

    rows = []
    for name, (logits, graph, truth) in problems.items():
        edges, weight = graph.edge_index.numpy(), lam * graph.edge_weight.double().numpy()
        cost = logits.max(axis=1, keepdims=True) - logits
        arrays = (np.ascontiguousarray(edges.T, np.int32), weight, cost, 1 - np.eye(cost.shape[1]))
        theirs = partial(gco.cut_general_graph, *arrays, down_weight_factor=1.0)
        ours = partial(refine, logits, edges, weight)
        result, labels = ours(), theirs()
        energy = cost[np.arange(len(cost)), labels].sum() + weight @ np.not_equal(*labels[edges])
        own, other = seconds(ours), seconds(theirs)
        found = (logits.argmax(axis=1), result.labels.numpy(), labels)
        accuracy = " / ".join(f"{100 * np.mean(guess == truth):.1f}" for guess in found)
        excess = float(100 * (result.objective / energy - 1))
        rows.append([name, accuracy, excess, 100 * result.gap, result.num_iters, own, own / other])
    header = ["", "% right: before / ours / GCO", "energy over GCO's, %", "gap, %", "iterations"]
    print_table([*header, "s", "time / GCO's"], rows)
    print(f"geometric mean: {scipy.stats.gmean([row[-1] for row in rows]):.2f}\n")


def minimum_cut(logits: np.ndarray, lam: float) -> np.ndarray:
    """PyMaxflow with its own routines for grids."""
    import maxflow

    network = maxflow.GraphFloat(logits.size // 2, logits.size)
    nodes = network.add_grid_nodes(logits.shape[:2])
    right_and_down = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    network.add_grid_edges(nodes, lam, right_and_down, symmetric=True)
    network.add_grid_tedges(nodes, logits[..., 1], logits[..., 0])
    network.maxflow()
    return network.get_grid_segments(nodes)


def two_classes(_: Any) -> None:
    """Both sides build their graphs, and take turns."""
    rows = []
    for side, lam in product((256, 512, 1024), (1.0, 4.0)):
        logits = image(side, 2)[0].reshape(side, side, 2)

        def ours(logits: np.ndarray = logits, lam: float = lam) -> np.ndarray:
            return refine(logits, Graph.grid(*logits.shape[:2]), lam=lam).labels.numpy()

        theirs = partial(minimum_cut, logits, lam)
        assert np.array_equal(ours(), ~theirs())  # It marks the side of the sink.
        times = [[seconds(call, 0.1) for call in (ours, theirs)] for _ in range(3)]
        own, other = np.median(times, axis=0).tolist()
        rows.append([f"{side}²", lam, own, other, own / other])
    print_table(["", "lam", "refine, s", "PyMaxflow, s", "ratio"], rows)


def networks(args: Any) -> None:
    """Each side gets its best setting on the validation nodes of each graph and seed."""
    rows = []
    for name in SUMMARY[:5]:
        results = [post_process(load(args.root, name, seed), seed) for seed in range(3)]
        rows.append([name, *(100 * np.mean(results, axis=0)).tolist()])
    print_table(["test accuracy, %", "MLP", "refine", "CorrectAndSmooth"], rows)


def post_process(data: Data, seed: int) -> list[float]:
    torch.manual_seed(seed)
    model = MLP(data.num_features, 32, int(data.y.max()) + 1)
    train(model, data, 100, progress=False)
    with torch.no_grad():
        logits = model.eval()(scaled_features(data), data.edge_index)
    graph, known = Graph(data.edge_index, num_nodes=len(logits)), data.train_mask
    i, j = graph.degree[graph.edge_index]
    ours = [
        refine(logits, graph, (i * j) ** -power, y=data.y.where(known, -1), lam=lam).labels
        for power, unit in ((0, 1), (0.25, 2), (0.5, 4))
        for lam in unit * np.array([0.1, 0.2, 0.4, 0.8, 1.6, 3.2])
    ]
    arguments, theirs = (data.y[known], known, data.edge_index), []
    for correct, smooth, auto in product((0.5, 0.8, 1.0), (0.6, 0.8, 0.9), (True, False)):
        peer = CorrectAndSmooth(50, correct, 50, smooth, autoscale=auto)
        theirs.append(
            peer.smooth(peer.correct(logits.softmax(1), *arguments), *arguments).argmax(1)
        )

    def right(labels: torch.Tensor, mask: torch.Tensor) -> float:
        return float((labels == data.y)[mask].float().mean())

    best = [max(tries, key=partial(right, mask=data.val_mask)) for tries in (ours, theirs)]
    return [right(labels, data.test_mask) for labels in (logits.argmax(1), *best)]


def growth(_: Any) -> None:
    rows = []
    for kind, sizes in (("image", (324, 1024)), ("cloud", (10**5, 10**6))):
        small, large = (np.array(in_new_process("--size", kind, size)) for size in sizes)
        rows.append([kind, *large.tolist(), *(large / small).tolist()])
    print_table(["a million nodes", "s", "peak MB", "time / 100,000", "memory / 100,000"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (expansion, two_classes, networks, growth)}
    arguments = parser(__doc__, parts)
    arguments.add_argument("--size", nargs=2, help="only measure one kind and size of graph")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    if args.size:
        kind, size = args.size[0], int(args.size[1])
        logits, graph, _ = image(size, 5) if kind == "image" else cloud(size)
        call = partial(refine, logits, graph.edge_index, graph.edge_weight)
        return print(seconds(call), peak_bytes(call) / 1e6)
    print_machine()
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
