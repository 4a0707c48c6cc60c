"""One run of `torch-slp changes`: read, call the library, write."""

import argparse
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._changes.change_points import change_points
from .._changes.result import ChangePoints
from .._runtime.memory import TooLargeError
from . import output
from .messages import InputError, report
from .series import NamedSeries, read_series


def run(args: argparse.Namespace) -> bool:
    output.check_flags(args, [args.file])
    series = read_series(args)
    if args.plot and series.values.size > output.MAX_DRAWN:
        raise InputError(args.plot, None, f"--plot draws at most {output.MAX_DRAWN:,} values")
    try:
        result = change_points(
            series.values,
            time=series.time,
            num_changes=args.num_changes,
            sensitivity=args.sensitivity,
        )
    except TooLargeError as error:
        raise InputError(args.file, None, error.cause) from None
    picture = _draw(result, series, args) if args.plot else None
    output.write(args.output, output.to_csv(_columns(result, series, args.raw_text)))
    if picture is not None:
        output.write(args.plot, picture)
    report("changes", f"{len(series.values):,} rows; {series.used}")
    texts = series.time_texts
    times = None if texts is None else [texts[i] for i in result.indices.tolist()]
    print(result._table(times, first_row=1), file=sys.stderr)
    return True


def _columns(result: ChangePoints, series: NamedSeries, raw: bool) -> dict[str, Iterable[Any]]:
    columns: dict[str, Iterable[Any]] = {"row": range(1, len(series.values) + 1)}
    if series.time_texts is not None:
        columns["time"] = series.time_texts if raw else map(output.as_text, series.time_texts)
    distinct = len(set(series.names)) == len(series.names)
    for c, name in enumerate(series.names):
        suffix = "" if len(series.names) == 1 else f"_{name if distinct else c + 1}"
        for kind, table in (("observed", series.values), ("value", result.x.numpy())):
            columns[kind + suffix] = np.where(np.isnan(table[:, c]), None, table[:, c]).tolist()  # type: ignore[call-overload]
    return columns | {"segment": result.segments.tolist()}


def _draw(result: ChangePoints, series: NamedSeries, args: argparse.Namespace) -> bytes:
    from matplotlib.figure import Figure

    from .. import plot

    shown = series.names[:6]
    figure = Figure((10, 1.5 + 2.5 * len(shown)), layout="constrained")
    for c, ax in enumerate(figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]):
        plot.solution(result, ax=ax, channel=c, legend=c == 0)
        ax.set_ylabel(shown[c][:30], parse_math=False)
    return output.as_picture(figure, args.plot)
