"""Errors and warnings that name arguments, in parts that each front end spells in its own way."""

import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple


class Argument(NamedTuple):
    """A keyword of the library, with the value to give it if that matters."""

    name: str
    value: str | None = None

    def __str__(self) -> str:
        if self.value is None:
            return self.name
        return f"{self.name}=..." if self.value == "..." else f'{self.name}="{self.value}"'


class Function(NamedTuple):
    name: str

    def __str__(self) -> str:
        return f"torch_slp.{self.name}"


Part = str | Argument | Function
# How a front end writes a part, or None if it has no such thing.
Spelling = Callable[[Argument | Function], str | None]


class Worded(Exception):
    """A `cause`, and `remedies` of which any one will do."""

    def __init__(self, *cause: Part, remedies: Sequence[Sequence[Part]] = ()) -> None:
        self.cause, self.remedies = cause, remedies
        super().__init__(self.words(str))

    def words(self, spell: Spelling) -> str:
        """The message, without the remedies that `spell` cannot express."""

        def spelled(parts: Sequence[Part]) -> list[str | None]:
            return [part if isinstance(part, str) else spell(part) for part in parts]

        pairs = zip(spelled(self.cause), self.cause, strict=True)
        cause = "".join(text or str(part) for text, part in pairs)
        possible = [parts for parts in map(spelled, self.remedies) if None not in parts]
        remedy = ", or ".join("".join(map(str, parts)) for parts in possible)
        if not remedy:
            return cause
        stop = "" if remedy.endswith(".") else "."
        return f"{cause}. {remedy[0].upper()}{remedy[1:]}{stop}"


class BadArgument(Worded, ValueError):
    pass


class Overflow(Worded, FloatingPointError):
    pass


class Advice(Worded, UserWarning):
    pass


class ReadAsClasses(UserWarning):
    """Numbers were taken for classes, which a front end that asked for that need not pass on."""


def warn(message: str | UserWarning) -> None:
    """Warn at the first line outside this package, however deep the call is."""
    package = str(Path(__file__).parents[1])
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
