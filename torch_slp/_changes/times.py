"""The times of a series, from `time=` or from pandas' index."""

import datetime
import sys
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._inputs.arguments import as_numpy, describe, first_true


class Times(NamedTuple):
    labels: Any  # the user's label of each point, as an array or a pandas index
    values: np.ndarray  # numbers or datetime64, for sorting and plotting


def read_times(y: Any, time: Any, size: int) -> Times:
    if time is None:
        if not hasattr(y, "iloc"):
            return Times(np.arange(size), np.arange(size))
        values = _as_array(y.index)
        # Unordered numbers are identifiers, as in a frame that was sorted by another column.
        ordered = y.index.is_monotonic_increasing or y.index.is_monotonic_decreasing
        if values.dtype.kind not in "Mm" and not (values.dtype.kind in "iuf" and ordered):
            return Times(y.index, np.arange(size))
        labels = y.index
    else:
        values = _as_array(time)
        labels = (
            sys.modules["pandas"].Index(time)
            if hasattr(time, "to_series") or hasattr(time, "iloc")
            else values
        )
    if values.dtype.kind not in "Mmiuf":
        raise TypeError(
            f"expected time to hold numbers or dates, got {describe(values)}. Parse text first, "
            "as with pandas.to_datetime."
        )
    if values.shape != (size,):
        raise ValueError(f"expected time of shape [{size}], got {list(values.shape)}")
    bad = np.isnat(values) if values.dtype.kind in "Mm" else ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"expected a time for each point, got {values[bad][0]} at position {first_true(bad)[0]}"
        )
    return Times(labels, values)


def _as_array(time: Any) -> np.ndarray:
    if isinstance(time, Tensor):
        return as_numpy(time, "time")
    if hasattr(time, "iloc") and time.ndim == 1:
        time = sys.modules["pandas"].Index(time)
    if hasattr(time, "to_timestamp"):  # pandas periods
        time = time.to_timestamp()
    if getattr(time, "tz", None) is not None:
        time = time.tz_convert(None)
    values = np.asarray(time)
    if values.dtype == object and all(isinstance(v, datetime.date) for v in values.flat):
        return np.array([_in_utc(v) for v in values.flat], "datetime64[us]").reshape(values.shape)
    return values


def _in_utc(moment: Any) -> Any:
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.timezone.utc).replace(tzinfo=None)


def elapsed(values: np.ndarray) -> np.ndarray:
    """Return the time since the first point in float64, scaled to a mean step of about 1."""
    since = (values - values.min()).astype(np.float64)
    return since / (since.max() / max(len(since) - 1, 1) or 1.0)
