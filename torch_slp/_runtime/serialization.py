"""Pickling of the public classes, under their public names and with a version number.

A state is a dict of plain data. States from the first two releases have no `VERSION_KEY` and count
as version 0.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

VERSION_KEY = "_form"
_CURRENT_VERSION = 1
_Class = TypeVar("_Class", bound=type)


def public(kind: _Class) -> _Class:
    """Make a class pickle under its name in `torch_slp`, whichever file defines it."""
    kind.__module__ = "torch_slp"
    return kind


def with_version(state: Mapping[str, Any]) -> dict[str, Any]:
    return {**state, VERSION_KEY: _CURRENT_VERSION}


def split_version(state: Mapping[str, Any]) -> tuple[dict[str, Any], int]:
    """Return a stored state without its version number, and that number."""
    content = dict(state)
    version = content.pop(VERSION_KEY, 0)
    if version > _CURRENT_VERSION:
        raise ValueError(
            f"expected an object of form {_CURRENT_VERSION} or earlier, got form {version}; "
            "upgrade torch_slp"
        )
    return content, version


class StoredResult:
    """A dataclass that pickles only its fields.

    A field that an old state lacks keeps its default.
    """

    def __getstate__(self) -> dict[str, Any]:
        return with_version({f.name: getattr(self, f.name) for f in fields(self)})  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(split_version(state)[0])
