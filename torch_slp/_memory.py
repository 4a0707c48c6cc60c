"""Refusing work that cannot fit in memory, before any of it is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The input needs more memory than there is."""


def available_bytes() -> float:
    """The memory that this process can still take, as far as the system tells."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(KeyError, ValueError, OSError):
        fields = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
        limits.append(1024 * (int(fields["MemAvailable:"]) + int(fields["SwapFree:"])))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, what: str, remedy: str = "") -> None:
    """Raise unless `needed` bytes are free."""
    if needed < 2**26:  # Asking the system would cost more than a small solve.
        return
    available = available_bytes()
    if needed > available:
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB "
            f"is available. {remedy}".strip()
        )
