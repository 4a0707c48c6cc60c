"""The stored tables, and their copies in the docs. Running this module rewrites the copies.

A script such as `solving.solvers` has one file, `results/solving/solvers.json`. It holds each
table's cells as the page shows them, with the header first, and the machine that measured them.
"""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks/results"
MARKED = re.compile(r"(<!-- table: (?P<name>[\w.]+) -->\n).*?(<!-- end -->)", re.DOTALL)

Table = Sequence[Sequence[Any]]  # The header, and then the rows.
Stored = dict[str, dict[str, Any]]


def cell(value: Any) -> str:
    """Give a float two significant digits, or three from 100 on. None is an empty cell."""
    if value is None or isinstance(value, str):
        return value or ""
    if not isinstance(value, float):
        return f"{value:,}"
    digits, exponent = f"{value:.{2 if abs(value) >= 99.5 else 1}e}".split("e")
    return fixed(float(f"{digits}e{exponent}"), max(1 - int(exponent), 0)) if value else "0"


def fixed(value: float, decimals: int = 1, signed: bool = False) -> str:
    """Give a number so many decimals. One that rounds to zero has no sign."""
    rounded = round(float(value), decimals) + 0.0
    return f"{rounded:{'+' if signed and rounded else ''},.{decimals}f}".replace("-", "−")


def markdown(table: Table) -> str:
    header, *rows = table
    lines = (header, ["---"] * len(header), *rows)
    return "".join("|" + "".join(f" {c} |" if c else " |" for c in line) + "\n" for line in lines)


def store(folder: Path, script: str, name: str, table: Table, machine: dict[str, Any]) -> None:
    """Replace one table in a script's file, and keep its others."""
    if any(len(row) != len(table[0]) for row in table):
        lengths = [len(row) for row in table]
        raise ValueError(f"expected {lengths[0]} cells in each row of {name}, got {lengths}")
    path = folder / f"{script.replace('.', '/')}.json"
    stored = json.loads(path.read_text("utf-8")) if path.exists() else {}
    stored[name] = {"machine": machine, "rows": table}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(dumps(stored), "utf-8")


def dumps(stored: Stored) -> str:
    """Write JSON with a row on each line, so that a diff shows which figures have changed."""
    text = json.dumps(stored, indent=2, ensure_ascii=False)
    return re.sub(r"\n {8}|\n {6}(?=[]}])", " ", text) + "\n"


def load(folder: Path = RESULTS) -> Stored:
    """Read every table, under a name such as `solving.solvers.images`."""
    return {
        f"{path.parent.name}.{path.stem}.{name}": table
        for path in sorted(folder.glob("*/*.json"))
        for name, table in json.loads(path.read_text("utf-8")).items()
    }


def machines(stored: Stored) -> Table:
    """List the machines that measured the tables. The most used one comes last."""
    names = defaultdict(list)
    for name, table in stored.items():
        machine = table["machine"]
        versions = (machine["versions"][p] for p in ("torch", "torch-geometric", "numba"))
        key = (machine["processor"], str(machine["threads"]), *versions)
        names[key].append(f"`{name}`")
    *others, usual = sorted(names, key=lambda machine: len(names[machine]))
    return [
        ["tables", "processor", "threads", "torch", "PyG", "Numba"],
        *([", ".join(names[machine]), *machine] for machine in others),
        ["all others" if others else "all", *usual],
    ]


def pages() -> list[Path]:
    return [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/benchmarks/*.md")]


def filled(page: str, stored: Stored) -> str:
    """Put the stored table between each pair of markers."""
    tables = stored | {"machines": {"rows": machines(stored)}}

    def fill(match: re.Match[str]) -> str:
        if match["name"] not in tables:
            raise ValueError(f"expected a stored table named {match['name']}: run its script")
        return match[1] + markdown(tables[match["name"]]["rows"]) + match[3]

    if page.count("<!-- table:") != len(MARKED.findall(page)):
        raise ValueError("expected an <!-- end --> after each <!-- table: NAME -->")
    return MARKED.sub(fill, page)


def main() -> None:
    stored = load()
    for path in pages():
        page = path.read_text("utf-8")
        if (new := filled(page, stored)) != page:
            path.write_text(new, "utf-8")
            print("rewrote", path.relative_to(ROOT))


if __name__ == "__main__":
    main()
