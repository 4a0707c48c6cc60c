"""The exact solution on a chain whose nodes all have soft targets, in linear time (Johnson 2013).

The least cost of the first k nodes, as a function of the k-th one's value, has a rising,
piecewise-linear derivative. An edge of weight w clips it to [−w, w], and the next node adds
a(x − t). The *knots*, where its slope changes, lie sorted in a deque: clipping removes some from
both ends and adds one at each. Going back, each node follows the next as far as the clips allow.
"""

import numpy as np

from ...._runtime.compile import at, clip, inlined, kernel, uint64

# Slopes are sums and differences of curvatures, so those must not differ by more than this factor.
MAX_SPREAD = 1e6


@inlined
def solve_chain(
    targets: np.ndarray,
    curvature: np.ndarray,
    weight: np.ndarray,
    span: float,
    x: np.ndarray,
    flow: np.ndarray,
    knots: np.ndarray,
) -> None:
    """Fill `x`, and `flow[k]` from node k to the next, whose edge weighs `weight[k]`.

    `span` is at least the range of the targets, and `knots` is scratch for 4N numbers.
    """
    places, slopes = knots[: 2 * len(x)], knots[2 * len(x) :]
    last, one = uint64(len(x) - 1), uint64(1)
    # The deque ends before `right`.
    left = last + one
    right = last + one
    before = 0.0
    for k in range(last):
        t, a = targets[k], at(curvature, k)
        # No flow can be greater than the second term, and a needless weight costs precision.
        w = min(at(weight, k), before + 2 * a * span)
        low = t
        rise = a
        short = before - w
        while left < right and short > rise * (places[left] - low):
            short -= rise * (places[left] - low)
            low = places[left]
            rise = rise + slopes[left]
            left = left + one
        high = t
        fall = a
        over = before - w
        while left < right and over > fall * (high - places[right - one]):
            right -= one
            over -= fall * (high - places[right])
            high, fall = places[right], fall - slopes[right]
        left -= one
        x[k] = places[left] = low + short / rise
        flow[k] = places[right] = high - over / fall
        slopes[left], slopes[right] = rise, -fall
        right, before = right + one, w
    value = targets[last]
    rise = at(curvature, last)
    short = before
    while left < right and short > rise * (places[left] - value):
        short -= rise * (places[left] - value)
        value = places[left]
        rise = rise + slopes[left]
        left = left + one
    value += short / rise

    x[last] = value
    flow[last] = 0.0
    passing = 0.0
    for back in range(last):
        k = last - one - back
        passing += at(curvature, k + one) * (value - targets[k + one])
        w, own = at(weight, k), clip(value, x[k], flow[k])
        # Any jump at all fills the edge. As a product, that needs no branch.
        passing = clip(passing + (own - value) * 1e300 * 1e300, -w, w)
        x[k] = own
        flow[k] = passing
        value = own


@kernel
def solve_chains(
    starts: np.ndarray,
    targets: np.ndarray,
    curvature: np.ndarray,
    weight: np.ndarray,
    spans: np.ndarray,
    xs: np.ndarray,
    flows: np.ndarray,
    knots: np.ndarray,
) -> None:
    """Solve the chains between consecutive `starts`, in arrays that have the channel first.

    Here `weight[k]` and `flows[c, k]` belong to the edge *before* node k, and `flows` has one more.
    """
    for c in range(len(xs)):
        for chain in range(len(starts) - 1):
            first, end = starts[chain], starts[chain + 1]
            a, w = (
                curvature[min(first, len(curvature) - 1) :],
                weight[min(first + 1, len(weight) - 1) :],
            )
            x, flow = xs[c][first:end], flows[c][first + 1 : end + 1]
            solve_chain(targets[c][first:end], a, w, spans[c], x, flow, knots)
