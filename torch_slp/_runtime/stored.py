"""How the public classes are pickled: under their public names, with a numbered state.

A state is a dict of plain data. Those of the first two releases have no `FORM`, and count as 0.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

FORM = "_form"
_NEWEST = 1
_Class = TypeVar("_Class", bound=type)


def public(kind: _Class) -> _Class:
    """Let a class be known by its name in `torch_slp`, whichever file it lies in."""
    kind.__module__ = "torch_slp"
    return kind


def stamped(state: Mapping[str, Any]) -> dict[str, Any]:
    return {**state, FORM: _NEWEST}


def opened(state: Mapping[str, Any]) -> tuple[dict[str, Any], int]:
    """A state without its stamp, and the number on that."""
    content = dict(state)
    form = content.pop(FORM, 0)
    if form > _NEWEST:
        raise ValueError(
            f"expected an object of form {_NEWEST} or earlier, got form {form}; upgrade torch_slp"
        )
    return content, form


class Record:
    """A dataclass of which only the fields are stored. One that a state lacks keeps its default."""

    def __getstate__(self) -> dict[str, Any]:
        return stamped({f.name: getattr(self, f.name) for f in fields(self)})  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state)[0])
