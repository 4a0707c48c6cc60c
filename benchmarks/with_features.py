"""`classify` with node features beside trained GNNs, and `suggest` beside random nodes.

Labels are drawn at random. Only the odd-numbered nodes test, and `classify` was developed on the
even ones, without CS and Chameleon. The GNNs may stop early on 30 further labels a class.
"""

import json
import sys
import time
import warnings
from collections import defaultdict
from functools import lru_cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from accuracy import GCN, WithAPPNP
from common import block_model, in_new_process, parser, peak_bytes, print_table, seconds
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize
from torch_geometric.data import Data
from torch_geometric.nn import CorrectAndSmooth
from torch_geometric.utils import to_torch_csr_tensor

from torch_slp import Graph, SLPConv, classify, suggest

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import node_data
from node_classification import train

SIX = ["Cora", "CiteSeer", "Photo", "CS", "DBLP", "Facebook"]
GRAPHS = [*SIX, "Flickr", "Chameleon"]
SETTINGS = {"1": (1, 0), "3": (3, 0), "20": (20, 0), "100": (100, 0), "20, flipped": (20, 0.4)}
OURS, PLAIN, LOGISTIC = "classify with x", "classify without x", "logistic regression"
METHODS = [OURS, "APPNP", PLAIN, LOGISTIC, "Correct and Smooth", "GCN"]


@lru_cache(1)
def load(root: Path, name: str) -> Data:
    data = node_data.load(root, name)
    return Data(data.x.to_sparse_csr(), data.edge_index, y=data.y)


def num_draws(data: Data) -> int:
    return 20 if data.num_nodes < 5000 else 5


def with_labels(data: Data, count: int, flipped: float, seed: int) -> Data:
    rng, y, rank = np.random.default_rng(seed), data.y.clone(), torch.empty_like(data.y)
    classes = int(y.max()) + 1
    for c in range(classes):
        rank[y == c] = torch.from_numpy(rng.permutation(int((y == c).sum())))
    wrong = (rank < count) & torch.from_numpy(rng.random(len(y)) < flipped)
    y[wrong] = (y[wrong] + torch.from_numpy(rng.integers(1, classes, int(wrong.sum())))) % classes
    masks = {"train_mask": rank < count, "val_mask": (rank >= count) & (rank < count + 30)}
    test = (rank >= count + 30) & (torch.arange(len(y)) % 2 == 1)
    return Data(data.x, data.edge_index, y=y, test_mask=test, **masks)


def logistic_regression(data: Data) -> torch.Tensor:
    parts = (data.x.values(), data.x.col_indices().int(), data.x.crow_indices().int())
    x = normalize(scipy.sparse.csr_array(tuple(p.numpy() for p in parts), data.x.shape))
    model = LogisticRegression(C=30).fit(x[data.train_mask.numpy()], data.y[data.train_mask])
    return torch.from_numpy(model.predict_proba(x)).float()


def correct_and_smooth(data: Data) -> torch.Tensor:
    """On logistic regression, with the best of four settings on the validation labels."""
    base, matrix = logistic_regression(data), to_torch_csr_tensor(data.edge_index, size=len(data.y))
    known, results = (data.y[data.train_mask], data.train_mask, matrix), []
    for correction, smoothing in ((0.5, 0.6), (0.5, 0.9), (0.9, 0.6), (0.9, 0.9)):
        peer = CorrectAndSmooth(20, correction, 20, smoothing)
        results.append(peer.smooth(peer.correct(base, *known), *known))
    best = max(results, key=lambda r: (r.argmax(1) == data.y)[data.val_mask].sum())
    return F.normalize(best.clamp(min=0), p=1)


def calibration_error(scores: torch.Tensor, y: torch.Tensor) -> float:
    """The expected calibration error over ten bins of confidence, in points."""
    confidence, predicted = scores.max(1)
    bins = (10 * confidence).long().clamp(max=9)
    return 100 * float(bins.bincount(confidence - (predicted == y).float()).abs().sum()) / len(y)


def evaluate(method: str, data: Data) -> list[float]:
    """The test accuracy, and the calibration error where there are scores."""
    if method in ("APPNP", "GCN"):
        sizes = (data.num_features, 32, int(data.y.max()) + 1)
        kind, options = (GCN, {}) if method == "GCN" else (WithAPPNP, {"alpha": 0.1})
        net = kind(*sizes, conv=SLPConv(), cached=True, **options)
        return [100 * train(net, data, 100, progress=False)[1], np.nan]
    if method in (OURS, PLAIN):
        x = data.x if method == OURS else None
        scores = classify(data.y, data.edge_index, mask=data.train_mask, x=x).scores
    else:
        scores = logistic_regression(data) if method == LOGISTIC else correct_and_smooth(data)
    scores, y = scores[data.test_mask], data.y[data.test_mask]
    return [100 * float((scores.argmax(1) == y).float().mean()), calibration_error(scores, y)]


def report_accuracy(root: Path, methods: list[str], store: Path | None, plot: Path | None) -> None:
    """Results are appended to `store`, and those that it holds already are not run again."""
    lines = store.read_text().splitlines() if store and store.exists() else []
    results = {tuple(key): value for key, value in map(json.loads, lines)}
    for method in methods:
        for name in GRAPHS:
            for setting, (count, flipped) in SETTINGS.items():
                extra = name not in SIX or setting in ("100", "20, flipped")
                if (method, name, setting) in results or (extra and method in METHODS[-2:]):
                    continue
                data, runs = load(root, name), []
                for seed in range(num_draws(data)):
                    torch.manual_seed(seed)
                    runs.append(evaluate(method, with_labels(data, count, flipped, seed)))
                results[method, name, setting] = mean = np.mean(runs, axis=0).tolist()
                if store:
                    with store.open("a") as file:
                        print(json.dumps([[method, name, setting], mean]), file=file)
    table = defaultdict(lambda: [np.nan, np.nan], results)
    for setting in SETTINGS:
        rows = [[m, *(table[m, name, setting][0] for name in GRAPHS)] for m in methods]
        rows.append(["our calibration error", *(table[OURS, g, setting][1] for g in GRAPHS)])
        rows = [[*row, float(np.mean(row[1 : 1 + len(SIX)]))] for row in rows]
        print_table([f"{setting} a class", *GRAPHS, "mean of six"], rows)
    if plot:
        figure, ax = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
        for method in methods:
            means = [np.mean([table[method, g, s][0] for g in SIX]) for s in [*SETTINGS][:4]]
            ax.plot([1, 3, 20, 100], means, "o-", lw=3 if method == OURS else 1.2, label=method)
        ax.set(
            xscale="log", xlabel="labels for each class", ylabel="mean accuracy on six graphs, %"
        )
        ax.set_xticks([1, 3, 20, 100], ["1", "3", "20", "100"])
        ax.legend(frameon=False)
        figure.savefig(plot, dpi=110)


def report_attacked(root: Path) -> None:
    graphs = [node_data.load_attacked(root, name, 25) for name in ("cora", "citeseer")]
    for data in graphs:
        data.x = data.x.to_sparse_csr()
    rows = [[m, *(evaluate(m, data)[0] for data in graphs)] for m in METHODS]
    print_table(["attacked at 25 %", "Cora", "CiteSeer"], rows)


def report_suggestions(root: Path) -> None:
    """With twice as many labels as classes. A class that gets no label counts as wrong."""
    columns = []
    for name in SIX:
        data, rng = load(root, name), np.random.default_rng(0)
        budget, graph = 2 * int(data.y.max() + 1), Graph(data.edge_index, num_nodes=len(data.y))
        columns.append([])
        for x in (data.x, None):
            draws = [rng.choice(len(data.y), budget, False) for _ in range(num_draws(data))]
            choices = [suggest(budget, graph, x=x), *draws]
            right = [classify(data.y, graph, mask=c, x=x).labels == data.y for c in choices]
            suggested, *random = (100 * float(nodes[1::2].float().mean()) for nodes in right)
            columns[-1] += [suggested, float(np.mean(random))]
    names = ["suggested, with x", "random, with x", "suggested, without", "random, without"]
    rows = zip(names, np.transpose(columns), strict=True)
    print_table(["%", *SIX, "mean"], [[n, *r.tolist(), float(r.mean())] for n, r in rows])


def cost(size: int) -> tuple[float, float]:
    """Seconds and peak MB on eight blocks, with 20 of 2,000 words for each node."""
    rng, block = np.random.default_rng(0), np.arange(size) * 8 // size
    words = rng.integers(0, 250, (size, 20)) + 250 * block[:, None]
    words = np.where(rng.random(words.shape) < 0.3, words, rng.integers(0, 2000, words.shape))
    x = scipy.sparse.csr_array((np.ones(words.size), (np.arange(size).repeat(20), words.ravel())))
    y = np.where(np.arange(size) % (size // 160) == 0, block, -1)
    graph = Graph(block_model(size, 5 * size, 8), num_nodes=size)
    start = time.perf_counter()
    peak = peak_bytes(lambda: classify(y, graph, x=x))
    return time.perf_counter() - start, peak / 1e6


def report_time(root: Path) -> None:
    rows = []
    for name in ("Cora", "CS"):
        data = with_labels(load(root, name), 20, 0, 0)
        ours, peer = (seconds(lambda m=m, d=data: evaluate(m, d), 0.5) for m in (OURS, "APPNP"))
        rows.append([name, ours, peer, ours / peer])
    print_table(["s", OURS, "training APPNP", "ratio"], rows)
    small, large = (in_new_process("--size", size) for size in (16_000, 160_000))
    rows = [[n, a, b, b / a] for n, a, b in zip(("s", "peak MB"), small, large, strict=True)]
    print_table(["", "16,000 nodes", "160,000", "ratio"], rows)


def main() -> None:
    arguments = parser(__doc__, ["accuracy", "attacked", "suggest", "time"])
    arguments.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    arguments.add_argument("--store", type=Path, help="keep the accuracies here, to resume from")
    arguments.add_argument("--plot", type=Path, help="save accuracy against the labels here")
    arguments.add_argument("--size", type=int, help="only measure one call on so many nodes")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    if args.size:
        cost(4000)  # This loads the kernels.
        return print(*cost(args.size))
    if "accuracy" in args.parts:
        report_accuracy(args.root, args.methods, args.store, args.plot)
    reports = {"attacked": report_attacked, "suggest": report_suggestions, "time": report_time}
    for part, report in reports.items():
        if part in args.parts:
            report(args.root)


if __name__ == "__main__":
    main()
