"""`refine` on its defaults, beside GCO's α-expansion, PyMaxflow and PyG's `CorrectAndSmooth`.

GCO gets its arrays ready-made, and we get a new `edge_index`, so our time includes preparing the
graph.
"""

import time
from argparse import Namespace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
import torch
from node_classification import scaled_features, train
from torch_geometric.data import Data
from torch_geometric.nn import CorrectAndSmooth

from benchmarks.data.graphs import with_splits
from benchmarks.data.scores import NETWORKS, from_cloud, meshes
from benchmarks.labelling.refine_auto import draw
from benchmarks.measuring import in_new_process, in_turns, peak_bytes, seconds
from benchmarks.peers.cuts import expansion, minimum_cut
from benchmarks.peers.networks import MLP
from benchmarks.script import run
from benchmarks.tables import Table, cell, fixed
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


class Comparison(NamedTuple):
    right_before: float  # This and the next three are in %.
    right: float
    excess_energy: float
    gap: float
    seconds: float
    ratio: float


def against_gco(logits: np.ndarray, graph: Graph, truth: np.ndarray, lam: float) -> Comparison:
    edges, weight = graph.edge_index.numpy(), lam * graph.edge_weight.double().numpy()
    ours, theirs = partial(refine, logits, edges, weight), expansion(logits, graph, lam)
    result, labels = ours(), theirs()
    cost = logits.max(axis=1) - logits[np.arange(len(logits)), labels]
    energy = cost.sum() + weight @ np.not_equal(*labels[edges])
    own, other = seconds(ours), seconds(theirs)
    right = (100 * np.mean(guess == truth) for guess in (logits.argmax(1), result.labels.numpy()))
    excess = 100 * (result.objective / energy - 1)
    return Comparison(*right, excess, 100 * result.gap, own, own / other)


def default_lam(args: Namespace) -> Table:
    cases = {name: scores[:3] for name, scores in meshes(args.root).items()}
    cases |= {f"512², {classes} classes": image(512, classes) for classes in (5, 21)}
    cases["cloud, 8 classes"] = cloud(100_000)
    header = ["", "% right, before and after", "energy over GCO's, %", "gap, %", "s"]
    table = [[*header, "time / GCO's"]]
    for name, case in cases.items():
        c = against_gco(*case, lam=1)
        right = f"{fixed(c.right_before)}, {fixed(c.right)}"
        table.append([name, right, fixed(c.excess_energy, 2), c.gap, c.seconds, c.ratio])
    mean = scipy.stats.gmean([row[-1] for row in table[1:]])
    return [*table, ["geometric mean", None, None, None, None, mean]]


def larger_lam(args: Namespace) -> Table:
    cases = meshes(args.root)
    table = [["time / GCO's, and % right", *cases, "geometric mean", "most energy over GCO's, %"]]
    for lam in (10, 60, 100):
        found = [against_gco(*scores[:3], lam) for scores in cases.values()]
        assert all(c.gap < 0.1 for c in found), found  # The page states this.
        cells = (f"{cell(c.ratio)}, {fixed(c.right, 0)}" for c in found)
        mean, worst = (
            scipy.stats.gmean([c.ratio for c in found]),
            max(c.excess_energy for c in found),
        )
        table.append([f"`lam={lam}`", *cells, mean, fixed(worst, 3)])
    return table


def real_cloud(args: Namespace) -> Table:
    """The times under "auto" are for three draws of 60 labels. GCO runs once, at `lam=250`."""
    scores = from_cloud(args.root)
    call = partial(refine, scores.logits, scores.graph, kind="logits")
    table = [["", "% right", "energy over GCO's, %", "s", "time / GCO's"]]
    for lam in (8, 250):
        c = against_gco(*scores[:3], lam)
        table.append(
            [f"`lam={lam}`", fixed(c.right), fixed(c.excess_energy, 2), c.seconds, c.ratio]
        )
    start = time.perf_counter()
    found = [call(y=draw(scores, 60, seed), lam="auto").labels.numpy() for seed in range(3)]
    own, right = (time.perf_counter() - start) / 3, 100 * np.mean(np.equal(found, scores.truth))
    table.append(['`"auto"`, 60 labels', fixed(right), None, own, own * c.ratio / c.seconds])
    return [*table, ["the scores alone", fixed(c.right_before), None, None, None]]


def two_classes(_: Namespace) -> Table:
    """Both sides build their graphs, and take turns."""
    sides, rows = (256, 512, 1024), {lam: [f"`lam={lam:g}`"] for lam in (1.0, 4.0)}
    for side, lam in product(sides, rows):
        logits = image(side, 2)[0].reshape(side, side, 2)

        def ours(logits: np.ndarray = logits, lam: float = lam) -> np.ndarray:
            return refine(logits, Graph.grid(*logits.shape[:2]), lam=lam).labels.numpy()

        theirs = partial(minimum_cut, logits, lam)
        assert np.array_equal(ours(), ~theirs())  # It marks the side of the sink.
        own, other = in_turns(ours, theirs, rounds=3)
        rows[lam].append(own / other)
    return [["time / PyMaxflow's", *(f"{side}²" for side in sides)], *rows.values()]


def networks(args: Namespace) -> Table:
    """Each side gets its best setting on the validation nodes of each graph and seed."""
    columns = [
        [
            "test accuracy, %",
            "the MLP, after its last epoch",
            "`refine`",
            "PyG's `CorrectAndSmooth`",
        ]
    ]
    for name in NETWORKS:
        results = [post_process(with_splits(args.root, name, seed), seed) for seed in range(3)]
        columns.append([name, *map(fixed, 100 * np.mean(results, axis=0))])
    return list(zip(*columns, strict=True))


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


def cost(kind: str, size: int) -> tuple[float, int]:
    logits, graph, _ = image(size, 5) if kind == "image" else cloud(size)
    call = partial(refine, logits, graph.edge_index, graph.edge_weight)
    return seconds(call), peak_bytes(call)


def growth(_: Namespace) -> Table:
    rows = []
    for kind, sizes in (("image", (324, 1024)), ("cloud", (10**5, 10**6))):
        small, large = (in_new_process(cost, kind, size) for size in sizes)
        rows.append([kind, *np.divide(large, small)])
    return [["a million nodes / 100,000", "time", "memory"], *rows]


TABLES = [default_lam, growth, larger_lam, real_cloud, two_classes, networks]

if __name__ == "__main__":
    run(TABLES)
