"""`refine(lam="auto")` beside the best `lam` on real scores, and its time beside GCO's.

A gain is in points of accuracy, on the nodes that neither the model nor `refine` was given.
"""

import warnings
from functools import partial

import numpy as np
from common import parser, print_machine, print_table, seconds
from real_scores import SET_ASIDE, Scores, real_scores

from torch_slp import refine

DRAWS, COUNTS = 10, (30, 100)
LAMS = 2.0 ** np.arange(-3, 9.5, 0.5)


def gain(scores: Scores, labels: np.ndarray, tested: np.ndarray) -> float:
    right = [found == scores.truth for found in (labels, scores.logits.argmax(axis=1))]
    return 100 * float(right[0][tested].mean() - right[1][tested].mean())


def draw(scores: Scores, count: int, seed: int) -> np.ndarray:
    y = np.full(len(scores.truth), -1)
    nodes = np.random.default_rng(seed).choice(np.flatnonzero(scores.unseen), count, replace=False)
    y[nodes] = scores.truth[nodes]
    return y


def gains(scores: Scores) -> list[float]:
    """The best `lam`, and the gains at it, at 1, and under "auto" with more and more labels."""
    run = partial(refine, scores.logits, scores.graph, kind="logits")
    by_lam = [gain(scores, run(lam=lam).labels.numpy(), scores.unseen) for lam in LAMS]
    row = [LAMS[np.argmax(by_lam)], max(by_lam)]
    row += [gain(scores, run(lam=lam).labels.numpy(), scores.unseen) for lam in (1.0, "auto")]
    for count in COUNTS:
        labels = [draw(scores, count, seed) for seed in range(DRAWS)]
        results = [(run(y=y, lam="auto").labels.numpy(), scores.unseen & (y < 0)) for y in labels]
        row.append(np.mean([gain(scores, *result) for result in results]))
    return [float(value) for value in row]


def times(scores: Scores) -> list[float]:
    """The chosen `lam`, and the times of the search and of the final run, in runs of GCO."""
    import gco

    run = partial(refine, scores.logits, scores.graph, y=draw(scores, 100, 0), kind="logits")
    lam = run(lam="auto", tol=1).lam
    cost = scores.logits.max(axis=1, keepdims=True) - scores.logits
    edges = np.ascontiguousarray(scores.graph.edge_index.T, np.int32)
    arrays = (
        edges,
        lam * scores.graph.edge_weight.double().numpy(),
        cost,
        1 - np.eye(cost.shape[1]),
    )
    peer = seconds(partial(gco.cut_general_graph, *arrays, down_weight_factor=1.0), 0.1)
    # At `tol=1` the final run stops at its first check, so the difference is the search.
    with_search, without = (seconds(partial(run, lam=value, tol=1), 0.1) for value in ("auto", lam))
    return [lam, (with_search - without) / peer, seconds(partial(run, lam=lam), 0.1) / peer]


def main() -> None:
    args = parser(__doc__, ["accuracy", "time"]).parse_args()
    warnings.simplefilter("ignore")
    sets = {name + "*" * (name in SET_ASIDE): s for name, s in real_scores(args.root).items()}
    if "accuracy" in args.parts:
        rows = [[name, *gains(scores)] for name, scores in sets.items()]
        for title, chosen in (("all", rows), ("set aside", [r for r in rows if "*" in r[0]])):
            totals = np.sum([row[2:] for row in chosen], axis=0)
            print(f"% of the best total gain, {title}:", np.round(100 * totals[1:] / totals[0], 1))
        print_table(["", "best lam", "its gain", "lam=1", "no labels", *map(str, COUNTS)], rows)
    if "time" in args.parts:
        print_machine()
        rows = [[name, *times(scores)] for name, scores in sets.items()]
        print_table(["", "chosen lam", "search / GCO", "final run / GCO"], rows)


if __name__ == "__main__":
    main()
