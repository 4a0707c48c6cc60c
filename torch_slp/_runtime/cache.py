"""The disk cache of compiled kernels. A damaged or outdated file only causes a recompilation.

Numba's own cache numbers a kernel's variants in a shared index, so two processes can give the same
number to different variants. Here each file is named after its key and is written by an atomic
rename. It starts with a checksum of the key, the package's sources and its own content.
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

_CHECKSUM_BYTES = 32


_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))


def _hash_sources() -> str:
    """Hash all the package's sources, since a kernel can use helpers and constants from any."""
    digest = hashlib.sha256()
    for path in _SOURCES:
        with suppress(OSError):  # An editor's lock file can be a dangling link.
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _stamp_sources() -> list[tuple[int, int, int]]:
    """Return what any write to a source changes. That is far quicker than hashing them again."""
    stamps = []
    for path in _SOURCES:
        with suppress(OSError):
            status = path.stat()
            stamps.append((status.st_mtime_ns, status.st_ctime_ns, status.st_size))
    return stamps


# These are taken at import, because an upgrade can replace the files under a running process.
_IMPORTED_STAMPS, _IMPORTED_SOURCES = _stamp_sources(), _hash_sources()


@functools.cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("torch_slp: compiling kernels, once for this machine", file=sys.stderr)


class _CacheFiles:
    """Replaces Numba's `IndexDataCacheFile`."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self.folder = Path(folder)
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__.strip('<>')}"

    def _variant(self, key: tuple[Any, ...]) -> str:
        signature, processor, _ = key
        return repr((self.name, signature, processor, sys.implementation.cache_tag))

    def _path(self, key: tuple[Any, ...]) -> Path:
        """The name does not depend on the sources, so a new version overwrites the old files."""
        variant = hashlib.sha256(self._variant(key).encode()).hexdigest()
        return self.folder / f"{self.name}-{variant[:16]}.nbc"

    def _checksum(self, key: tuple[Any, ...], content: bytes) -> bytes:
        *_, code = key
        versions = (_IMPORTED_SOURCES, numba.__version__, np.__version__)
        origin = repr((self._variant(key), code, *versions))
        return hashlib.sha256(origin.encode() + content).digest()

    def load(self, key: tuple[Any, ...]) -> Any:
        stored = self._path(key).read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(key, content) else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        if _stamp_sources() != _IMPORTED_STAMPS and _hash_sources() != _IMPORTED_SOURCES:
            return  # Modules load lazily, so this process may hold parts of two versions.
        content, path = dumps(data), self._path(key)
        temporary = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            temporary.write_bytes(self._checksum(key, content) + content)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}-*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], use_private_api: bool) -> None:
        super().__init__(function)
        self.use_private_api = use_private_api
        self._cache_file = _CacheFiles(self.cache_path, function)

    def contains(self, args: tuple[Any, ...]) -> bool:
        """Whether the cache has a variant for these arguments."""
        with suppress(Exception):
            signature = tuple(map(numba.typeof, args))
            key = self._index_key(signature, cpu_target.target_context.codegen())
            return self._cache_file.load(key) is not None
        return False

    def load_overload(self, *args: Any) -> Any:
        """Load a variant. Numba's method first imports its whole compiler, which takes 0.5 s."""
        load = self._load_overload if self.use_private_api else super().load_overload
        found = None
        with suppress(Exception):  # The file may be missing or unreadable, or be from another LLVM.
            found = load(*args)
        if found is None:
            _announce()
        return found

    def save_overload(self, *args: Any) -> None:
        # The disk may be full, the folder may be gone, or Ctrl-C may have interrupted LLVM.
        with suppress(OSError, RuntimeError):
            super().save_overload(*args)
