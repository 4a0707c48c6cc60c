"""Memory checks, which refuse work that cannot fit before it starts, and aligned allocation."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np
import psutil
from numpy.typing import DTypeLike

NEGLIGIBLE_BYTES = 2**26  # Below this size, querying the system takes longer than solving.
_PROCESS = Path("/proc/self")
# For each version of cgroups: the files of the limits, the file of the usage, and the prefix of the
# keys in `memory.stat`.
_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


class TooLargeError(MemoryError, ValueError):
    """The input needs more memory than is available. `remedy` says what to change, if known."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()


def available_bytes() -> float:
    """Return the number of bytes that this process can still allocate."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError, RuntimeError):
        limits[0] += psutil.swap_memory().free
    with suppress(OSError, ValueError):  # Only Linux has cgroups.
        limits.extend(_free_in_cgroups())
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                limits.append(limit - getattr(used, taken, used.rss))
    return max(min(limits), 0)


def _free_in_cgroups() -> Iterator[int]:
    for folder, version in _cgroup_folders():
        names, usage, prefix = _FILES[version]
        used = 0
        with suppress(OSError, ValueError):
            used = int((folder / usage).read_text())
            words = (folder / "memory.stat").read_text().split()
            stats = dict(zip(words[::2], map(int, words[1::2]), strict=True))
            # The page cache counts as free, because the system reclaims it on demand.
            used -= sum(stats.get(prefix + key, 0) for key in ("active_file", "inactive_file"))
        for name in names:
            with suppress(OSError, ValueError):  # The value "max" means no limit.
                yield int((folder / name).read_text()) - used


def _cgroup_folders() -> Iterator[tuple[Path, str]]:
    """Yield the folders of this process's memory cgroup and of its parents."""
    own = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_PROCESS / "mountinfo").read_text().splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        version, root = system[0], mount[3]
        if version in own and (version == "cgroup2" or "memory" in system[-1].split(",")):
            # A container sees only its own part of the tree.
            parts = (
                own[version].relative_to(root).parts if own[version].is_relative_to(root) else ()
            )
            yield from ((Path(mount[4], *parts[:n]), version) for n in range(len(parts) + 1))


def require_memory(needed: float, what: str, remedy: str = "") -> None:
    """Raise unless `needed` bytes are free."""
    if needed < NEGLIGIBLE_BYTES:
        return
    available = available_bytes()
    if needed > available:
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB "
            "is available.",
            remedy,
        )


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike, clear: bool = True) -> np.ndarray:
    """Allocate zeros that start on a cache line, so that no vector straddles two lines.

    Without `clear` the array is uninitialised, for kernels that write it before they read it.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = (np.zeros if clear else np.empty)(size + 64, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % 64)
