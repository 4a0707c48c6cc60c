"""`change_points` on its defaults, beside ruptures.

The series are those of van den Burg and Williams (2020), with the changes that their annotators
marked, and are scored as in their paper. Every third one was put aside until the method was fixed.
"""

import json
import time
import warnings
from functools import partial
from itertools import pairwise, product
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
        if near := free.intersection(range(point - MARGIN, point + MARGIN + 1)):
            free.remove(min(near, key=lambda other: (abs(point - other), other)))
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
    rng: np.random.Generator, size: int, count: int, steps: tuple[float, float], noise: float = 1
) -> tuple[np.ndarray, list[int]]:
    lengths = rng.uniform(0.5, 1.5, count + 1)
    changes = (size * lengths.cumsum() / lengths.sum())[:-1].astype(int)
    levels = (rng.uniform(*steps, count + 1) * rng.choice([-1, 1], count + 1)).cumsum()
    return rng.normal(np.repeat(levels, np.diff(np.r_[0, changes, size])), noise), changes.tolist()


def staircases(args: Any) -> None:
    """Steps of 1 to 3, with pieces of at least ten points on average."""
    rng, rows, noises = np.random.default_rng(int(args.validation)), [], (0, 0.01, 0.1, 0.25)
    for size, count in product((100, 1000, 10_000, 10**6), (1, 9, 100, 1000)):
        if 10 * count <= size and not (size == 10**6 and count in (9, 100)):
            draws = max(10_000 // size // 5, 1)
            cells = [[staircase(rng, size, count, (1, 3), n) for _ in range(draws)] for n in noises]
            scores = [float(np.mean([f1([c], ours(y)) for y, c in cell])) for cell in cells]
            rows.append([f"{size:,} points, {count} steps", *scores])
    print_table(["F1, by the noise", *map(str, noises)], rows)


def noise_of(kind: str, rng: np.random.Generator, size: int) -> np.ndarray:
    """Hourly noise with a standard deviation of 1, and any pattern."""
    hour, white = np.arange(size), rng.normal(size=size)
    day, working = 5 * np.sin(hour * np.pi / 12), hour % 168 < 120
    return {
        "white": white,
        "Student's t, 3": rng.standard_t(3, size) / 3**0.5,
        "counts at a rate of 0.1": rng.poisson(0.1, size) / 0.1**0.5,
        "AR(1) at 0.5": lfilter([0.75**0.5], [1, -0.5], white),
        "AR(1) at 0.9": lfilter([0.19**0.5], [1, -0.9], white),
        "daily": white + day,
        "daily and weekly": white + day + 4 * working,
        "office hours": white + 8 * (working & (abs(hour % 24 - 12.5) < 4)),
    }[kind]


NOISES = ["white", "Student's t, 3", "counts at a rate of 0.1", "AR(1) at 0.5", "AR(1) at 0.9"]
NOISES += ["daily", "daily and weekly", "office hours"]


def hourly(y: np.ndarray) -> pandas.Series:
    return pandas.Series(y, pandas.date_range("2024-01-01", periods=len(y), freq="h"))


def alarms(args: Any) -> None:
    rng, rows, size = np.random.default_rng(int(args.validation)), [], 1344
    for kind in NOISES:
        false = [
            100 * np.mean([bool(ours(hourly(noise_of(kind, rng, n)))) for _ in range(draws)])
            for n, draws in ((1000, 100), (5000, 40))
        ]
        scores, covered = [], []
        for _ in range(40):
            changes = size * np.arange(1, 4) // 4 + rng.integers(-80, 80, 3)
            levels = np.r_[0, rng.choice([-2, 2], 3)].cumsum()
            y = noise_of(kind, rng, size) + levels.repeat(np.diff([0, *changes, size]))
            result = change_points(hourly(y))
            scores.append(f1([changes.tolist()], result.indices.tolist()))
            covered += [
                ((a <= changes) & (changes <= b)).any() for a, b in result.intervals.numpy()
            ]
        rows.append([kind, *map(float, (*false, np.mean(scores), 100 * np.mean(covered)))])
    print_table(["", "% with an alarm, 1,000 points", "5,000", "F1 of 3 steps", "% covered"], rows)


def load_metrics(root: Path) -> dict[str, tuple[pandas.Series, list[list[str]]]]:
    windows, found = json.loads((root / "metrics/windows.json").read_text()), {}
    for path in sorted((root / "metrics").glob("*.gz")):
        name = path.name.partition(".")[0]
        series = pandas.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0]
        found[name] = series, next(w for key, w in windows.items() if name in key)
    return found


def metrics(args: Any) -> None:
    """Known anomalies in monitoring series (Lavin and Ahmad 2015). Not all of them are changes."""
    methods = {"change_points": ours}
    for factor in (4, 9, 20):
        methods[f"ruptures, {factor} log N"] = partial(theirs, factor=factor, of_noise=False)
    series, rows = list(load_metrics(args.root).values()), []
    aside = np.arange(len(series)) % 3 == 2
    for name, method in methods.items():
        counts = []
        for y, windows in series:
            times = y.index[method(y)]
            inside = [(start <= times) & (times <= end) for start, end in windows]
            hits = sum(flags.any() for flags in inside)
            counts.append([len(windows), hits, len(times) - int(np.sum(inside))])
        rows.append([name, *np.sum(counts, axis=0), *np.array(counts)[aside].sum(axis=0)])
    print_table(
        ["", "windows", "hit", "alarms outside", "put aside: windows", "hit", "outside"], rows
    )


def sensitivity(args: Any) -> None:
    rng = np.random.default_rng(0)
    series = [y for y, _ in (*load(args.root).values(), *load_metrics(args.root).values())]
    series += [hourly(noise_of(kind, rng, 2000)) for kind in NOISES]
    counts = [[len(change_points(y, sensitivity=s).indices) for s in (1, 1.25)] for y in series]
    worst = max(counts, key=lambda pair: pair[1] / (3 * pair[0] + 5))
    print("raising sensitivity by a quarter, the steepest growth is from {} to {}\n".format(*worst))


def growth(_: Any) -> None:
    rng, rows = np.random.default_rng(0), []
    kinds = {
        "staircase": lambda t: staircase(rng, len(t), 10, (2, 10))[0],
        "square wave": lambda t: rng.normal(t // 5 % 2, 0.1),
        "parabola": lambda t: t**2.0,
        "counter": lambda t: rng.poisson(3, len(t)).cumsum(),
    }
    for name, make in kinds.items():
        small, large = (seconds(partial(ours, make(np.arange(n))), 0.1) for n in (10**4, 10**5))
        rows.append([name, small, large, large / small])
    print_table(["s", "10,000 points", "100,000", "ratio"], rows)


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
    parts = {
        part.__name__: part
        for part in (marked, staircases, alarms, metrics, sensitivity, growth, speed)
    }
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
