"""Compiled kernels on disk. Whatever is wrong with a file costs a compilation, and nothing more.

Numba's own cache numbers the variants of a kernel in a shared index, so two processes can give one
number to two variants. Here a variant's file is named after its key, appears by one atomic rename,
and starts with a hash of the key, the sources and its own content.
"""

import functools
import hashlib
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

_SEAL_BYTES = 32


def _hash_sources() -> str:
    """Hash all the package's sources, since a kernel can use helpers and constants from any."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with suppress(OSError):  # An editor's lock file can be a dangling link.
            digest.update(path.read_bytes())
    return digest.hexdigest()


# This is taken at import, because an upgrade can replace the files under a running process.
_IMPORTED_SOURCES = _hash_sources()


@functools.cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("torch_slp: compiling kernels, once for this machine", file=sys.stderr)


class _Files:
    """Stands in the place of Numba's `IndexDataCacheFile`."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self.folder = Path(folder)
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__.strip('<>')}"

    def _variant(self, key: tuple[Any, ...]) -> str:
        signature, processor, _ = key
        return repr((self.name, signature, processor, sys.implementation.cache_tag))

    def _path(self, key: tuple[Any, ...]) -> Path:
        """The sources have no part in it, so that a new version replaces the old one's files."""
        variant = hashlib.sha256(self._variant(key).encode()).hexdigest()
        return self.folder / f"{self.name}-{variant[:16]}.nbc"

    def _seal(self, key: tuple[Any, ...], content: bytes) -> bytes:
        *_, code = key
        versions = (_IMPORTED_SOURCES, numba.__version__, np.__version__)
        origin = repr((self._variant(key), code, *versions))
        return hashlib.sha256(origin.encode() + content).digest()

    def load(self, key: tuple[Any, ...]) -> Any:
        stored = self._path(key).read_bytes()
        seal, content = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
        return pickle.loads(content) if seal == self._seal(key, content) else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        if _hash_sources() != _IMPORTED_SOURCES:
            return  # Modules load lazily, so this process may hold parts of two versions.
        content, path = dumps(data), self._path(key)
        draft = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            draft.write_bytes(self._seal(key, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}-*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], use_private_api: bool) -> None:
        super().__init__(function)
        self.use_private_api = use_private_api
        self._cache_file = _Files(self.cache_path, function)

    def holds(self, args: tuple[Any, ...]) -> bool:
        """Whether the disk has the variant for these arguments."""
        with suppress(Exception):
            signature = tuple(map(numba.typeof, args))
            key = self._index_key(signature, cpu_target.target_context.codegen())
            return self._cache_file.load(key) is not None
        return False

    def load_overload(self, *args: Any) -> Any:
        """Numba's own first imports all that it can compile, which takes half a second."""
        load = self._load_overload if self.use_private_api else super().load_overload
        found = None
        with suppress(Exception):  # The file may be missing, unreadable, or of another LLVM.
            found = load(*args)
        if found is None:
            _announce()
        return found

    def save_overload(self, *args: Any) -> None:
        # The disk may be full, the folder gone, or the code lost to a Ctrl-C in LLVM's callback.
        with suppress(OSError, RuntimeError):
            super().save_overload(*args)
