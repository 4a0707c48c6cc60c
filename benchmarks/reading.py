"""Reading edge lists with the command's reader, beside `pandas.read_csv` with string columns."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas
import pyarrow
import pyarrow.compute
import pyarrow.csv
from common import in_new_process, peak_bytes, print_machine, print_table

from torch_slp._cli.edges import read_edges
from torch_slp._cli.main import _parser

FORMS = {"CSV, names, weights": ",", "SNAP, numbers": "\t"}


def write(path: Path, count: int, delimiter: str) -> None:
    """Random edges on a tenth as many nodes."""
    rng = np.random.default_rng(0)
    columns = [pyarrow.array(rng.integers(0, count // 10, count)).cast("string") for _ in range(2)]
    header = b"# Undirected graph\n# FromNodeId\tToNodeId\n"
    if delimiter == ",":
        columns = [pyarrow.compute.binary_join_element_wise("user", c, "") for c in columns]
        columns, header = [*columns, rng.random(count).round(3)], b"source,target,weight\n"
    options = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style="none"
    )
    with path.open("wb") as file:
        file.write(header)
        pyarrow.csv.write_csv(pyarrow.table(columns, list("abc")[: len(columns)]), file, options)


def measure(reader: str, path: str, delimiter: str) -> None:
    def read() -> object:
        if reader == "pandas":
            return pandas.read_csv(path, sep=delimiter, dtype=str, skiprows=int(delimiter == "\t"))
        return read_edges(_parser().parse_args(["solve", path, "unused"]))

    peak, times = peak_bytes(read), []
    for _ in range(2):
        start = time.perf_counter()
        read()
        times.append(time.perf_counter() - start)
    print(min(times), peak / 1e6)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--measure", nargs=3, help="only one reader, file and delimiter")
    args = arguments.parse_args()
    if args.measure:
        return measure(*args.measure)
    print_machine()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges")
        for form, delimiter in FORMS.items():
            for count in (10**6, 10**7):
                write(path, count, delimiter)
                ours, peer = (
                    in_new_process("--measure", r, path, delimiter) for r in ("ours", "pandas")
                )
                rows.append([form, f"{count:,}", *ours, *peer, ours[0] / peer[0]])
    print_table(
        ["file", "edges", "s", "peak MB", "pandas, s", "pandas, peak MB", "time / pandas"], rows
    )


if __name__ == "__main__":
    main()
