"""The memory that a solve needs."""

from .._graph.trusted import Prepared
from .._runtime.memory import NEGLIGIBLE, require_memory


def solver_bytes(nodes: int, edges: int, channels: int, itemsize: int, fused: bool) -> float:
    """About the most that a solve allocates beyond its `Graph`; docs/distributed.md explains."""
    if not fused:
        return 130 * edges + channels * (10 * itemsize + 48) * (edges + nodes)
    padded = channels + -channels % (16 if channels > 8 else 1 << (channels - 1).bit_length())
    return (8 + 2 * itemsize) * edges + 32 * nodes + itemsize * padded * (7 * edges + 14 * nodes)


def host_bytes(nodes: int, edges: int, channels: int, at_once: int) -> float:
    """The same for the methods that work on `at_once` of the channels at a time."""
    return 30 * edges + channels * (16 * edges + 40 * nodes) + at_once * (60 * edges + 150 * nodes)


def require_room(needed: float, graph: Prepared, channels: int, of_classes: bool) -> None:
    if needed < NEGLIGIBLE:
        return
    columns, remedy = "classes" if of_classes else "channels", ""
    if of_classes and channels > 2:
        remedy = "Each distinct integer in y is a class: if y is a signal, pass it as floats."
    size = f"{graph.num_nodes:,} nodes, {graph.edges.count:,} edges and {channels:,} {columns}"
    require_memory(needed, f"A problem of {size}", remedy)
