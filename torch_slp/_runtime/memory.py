"""Refusing work that cannot fit in memory, before any of it is allocated."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

NEGLIGIBLE = 2**26  # bytes. Asking the system would cost more than a solve of that size.
_PROCESS = Path("/proc/self")
# For each version of control groups: the limits, the usage, and the prefix of its statistics.
_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


class TooLargeError(MemoryError, ValueError):
    """The input needs more memory than there is. `remedy` says what to change, if anything does."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()


def available_bytes() -> float:
    """The memory that this process can still take, as far as the system tells."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError, RuntimeError):
        limits[0] += psutil.swap_memory().free
    with suppress(OSError, ValueError):  # Only Linux has them.
        limits.extend(_left_in_groups())
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                limits.append(limit - getattr(used, taken, used.rss))
    return max(min(limits), 0)


def _left_in_groups() -> Iterator[int]:
    for folder, version in _groups():
        names, usage, prefix = _FILES[version]
        used = 0
        with suppress(OSError, ValueError):
            used = int((folder / usage).read_text())
            words = (folder / "memory.stat").read_text().split()
            stats = dict(zip(words[::2], map(int, words[1::2]), strict=True))
            # The system gives up its cache of files when memory is needed.
            used -= sum(stats.get(prefix + key, 0) for key in ("active_file", "inactive_file"))
        for name in names:
            with suppress(OSError, ValueError):  # "max" is no limit.
                yield int((folder / name).read_text()) - used


def _groups() -> Iterator[tuple[Path, str]]:
    """The folders of the process's memory control group and of its parents."""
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
    if needed < NEGLIGIBLE:
        return
    available = available_bytes()
    if needed > available:
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB "
            "is available.",
            remedy,
        )
