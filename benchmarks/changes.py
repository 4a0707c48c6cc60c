"""`change_points` on its defaults, beside ruptures.

The series are those of van den Burg and Williams (2020), with the changes that their annotators
marked, and are scored as in their paper. Every third one was put aside until the method was fixed.
"""

import json
import time
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from common import in_new_process, parser, peak_bytes, print_machine, print_table, seconds
from scipy.signal import lfilter

from torch_slp import change_points

MARGIN = 5


def matches(marked: set[int], found: set[int]) -> int:
    free, count = set(found), 0
    for point in sorted(marked):
        if near := sorted(
            (abs(point - other), other) for other in free if abs(point - other) <= MARGIN
        ):
            free.remove(near[0][1])
            count += 1
    return count


def f1(people: list[list[int]], changes: list[int]) -> float:
    marks, found = [{0, *person} for person in people], {0, *changes}
    precision = matches(set.union(*marks), found) / len(found)
    recall = np.mean([matches(marked, found) / len(marked) for marked in marks])
    return float(2 * precision * recall / (precision + recall))


def covering(people: list[list[int]], changes: list[int], size: int) -> float:
    def pieces(points: list[int]) -> list[tuple[int, int]]:
        return list(pairwise(sorted({0, *points, size})))

    def overlap(a: int, b: int) -> float:
        return max((min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in pieces(changes))

    return float(
        np.mean([sum((b - a) * overlap(a, b) for a, b in pieces(p)) for p in people]) / size
    )


def load(root: Path) -> dict[str, tuple[np.ndarray, list[list[int]]]]:
    marks, series = json.loads((root / "series/annotations.json").read_text()), {}
    for path in sorted((root / "series").glob("*.csv")):
        values = pandas.read_csv(path).drop(columns="time", errors="ignore").to_numpy(float)
        people = marks[path.stem]
        series[path.stem] = values, list(people.values() if isinstance(people, dict) else people)
    return series


def ours(y: np.ndarray) -> list[int]:
    return change_points(y).indices.tolist()


def theirs(y: np.ndarray, factor: float, of_noise: bool) -> list[int]:
    """The exact partition, at `factor` times log N and the variance of the noise or the series."""
    import ruptures

    y = pandas.DataFrame(y).interpolate(limit_direction="both").to_numpy()
    y = y / (np.diff(y, axis=0).std(0) / 2**0.5 if of_noise else y.std(0))
    return ruptures.KernelCPD("linear").fit(y).predict(pen=factor * np.log(len(y)))[:-1]


def marked(args: Any) -> None:
    series, methods = load(args.root), {"change_points": ours, "no change": lambda y: []}
    aside = np.arange(len(series)) % 3 == 2

    def scores(method: Any, wanted: np.ndarray) -> np.ndarray:
        chosen = [pair for pair, keep in zip(series.values(), wanted, strict=True) if keep]
        found = [(people, method(y), len(y)) for y, people in chosen]
        return np.mean([(f1(*one[:2]), covering(*one)) for one in found], axis=0)

    groups = {"the 14": ~aside}
    if not args.validation:
        groups |= {"the 7 put aside": aside, "all": aside | True}
        methods["ruptures, BIC"] = partial(theirs, factor=2, of_noise=True)
        tries = [partial(theirs, factor=k, of_noise=False) for k in (0.5, 1, 2, 3, 4, 6, 9, 13, 20)]
        best = max(tries, key=lambda method: scores(method, groups["all"]).sum())
        methods[f"ruptures, its best on all: {best.keywords['factor']} log N"] = best
    rows = [
        [name, *("{:.3f} / {:.3f}".format(*scores(m, g)) for g in groups.values())]
        for name, m in methods.items()
    ]
    print_table(["F1 / covering", *groups], rows)


def staircase(
    rng: np.random.Generator, size: int, count: int, steps: tuple[float, float]
) -> tuple[np.ndarray, list[int]]:
    lengths = rng.uniform(0.3, 1.7, count + 1)
    changes = (size * lengths.cumsum() / lengths.sum())[:-1].astype(int)
    levels = (rng.uniform(*steps, count + 1) * rng.choice([-1, 1], count + 1)).cumsum()
    return rng.normal(np.repeat(levels, np.diff(np.r_[0, changes, size]))), changes.tolist()


def staircases(args: Any) -> None:
    rng, rows = np.random.default_rng(int(args.validation)), []
    for size, count in ((2000, 10), (10_000, 100), (10_000, 300)):
        draws = [
            [staircase(rng, size, count, steps) for _ in range(5)]
            for steps in ((2, 2), (2, 10), (10, 10))
        ]
        rows.append(
            [
                f"{size:,} points, {count} steps",
                *(float(np.mean([f1([c], ours(y)) for y, c in d])) for d in draws),
            ]
        )
    print_table(["F1, by the steps over the noise", "2", "2 to 10", "10"], rows)


def alarms(args: Any) -> None:
    rng = np.random.default_rng(int(args.validation))
    kinds = {
        "Gaussian": lambda n: rng.normal(size=n),
        "Student's t, 3": lambda n: rng.standard_t(3, n),
        "counts at a rate of 0.1": lambda n: rng.poisson(0.1, n),
        "autocorrelation 0.5": lambda n: lfilter([1], [1, -0.5], rng.normal(size=n)),
        "autocorrelation 0.9": lambda n: lfilter([1], [1, -0.9], rng.normal(size=n)),
    }
    sizes = (100, 1000, 10_000)
    rows = [
        [name, *(sum(bool(ours(draw(n))) for _ in range(200)) / 2 for n in sizes)]
        for name, draw in kinds.items()
    ]
    print_table(["% of 200 series with an alarm", *map(str, sizes)], rows)


def speed(_: Any) -> None:
    import ruptures

    rows = []
    for count in (3, 1000):
        y, changes = staircase(np.random.default_rng(0), 100_000, count, (2, 10))
        peer = ruptures.KernelCPD("linear").fit(y)
        start = time.perf_counter()
        found = peer.predict(pen=3 * np.log(len(y)))[:-1]
        other, own = time.perf_counter() - start, seconds(partial(ours, y))
        if other < 1:
            other = seconds(
                lambda y=y: ruptures.KernelCPD("linear").fit(y).predict(pen=3 * np.log(len(y)))
            )
        rows.append([count, own, other, own / other, f1([changes], ours(y)), f1([changes], found)])
    print_table(["changes in 100,000", "s", "KernelCPD, s", "ratio", "F1", "its F1"], rows)
    small, large = (np.array(in_new_process("--size", size)) for size in (10**5, 10**6))
    print_table(
        ["", "s", "peak MB"],
        [["a million", *large.tolist()], ["/ 100,000", *(large / small).tolist()]],
    )


def main() -> None:
    parts = {part.__name__: part for part in (marked, staircases, alarms, speed)}
    arguments = parser(__doc__, parts)
    arguments.add_argument(
        "--validation", action="store_true", help="other seeds, and nothing aside"
    )
    arguments.add_argument("--size", type=int, help="only measure one length")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    if args.size:
        call = partial(ours, staircase(np.random.default_rng(0), args.size, 10, (2, 10))[0])
        return print(seconds(call), peak_bytes(call) / 1e6)
    print_machine()
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
