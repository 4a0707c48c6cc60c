"""The state of a flow, which both maximum-flow routines work on."""

from typing import NamedTuple

import numpy as np

from ...._graph.arcs import Arcs

# Arcs that one call may look at before it returns unfinished, as Python sees Ctrl-C only then.
WORK_PER_CALL = 2**25


class Network(NamedTuple):
    """A closed edge has capacity 0. The routines work on a set of nodes that those enclose."""

    first: np.ndarray  # these three as in `Arcs`
    head: np.ndarray
    reverse: np.ndarray
    capacity: np.ndarray  # [2E]
    flow: np.ndarray  # [2E]: opposite on opposite arcs, so an arc has room for capacity − flow
    excess: np.ndarray  # [N]: what a node still has to send; negative if it has to receive
    side: np.ndarray  # [N]: the cut that was found; 1 with the senders, −1 with the receivers
    distance: np.ndarray  # [N]; from here on, scratch
    parent: np.ndarray
    parent_arc: np.ndarray
    stamp: np.ndarray
    queued: np.ndarray


def network(graph: Arcs, capacity: np.ndarray, flow: np.ndarray) -> Network:
    """One without any excess."""
    size = len(graph.first) - 1
    side, queued = np.zeros((2, size), np.int8)
    distance, stamp = np.empty((2, size), np.int32)
    parent, parent_arc = np.empty((2, size), np.uint32)
    scratch = (side, distance, parent, parent_arc, stamp, queued)
    return Network(*graph[:3], capacity, flow, np.zeros(size), *scratch)
