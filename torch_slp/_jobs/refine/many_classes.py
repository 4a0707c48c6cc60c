"""Minimising the Potts energy of any number of classes, with a lower bound.

An iteration is a forward and a backward sweep of TRW-S, which raises the bound and suggests labels.
Once the bound rises slowly, α-expansion improves those labels, and `flow_ascent` tries to prove
them at once.
"""

import math

import numpy as np

from ..._graph.adjacency import edge_values_to_arcs
from ..._graph.edges import Edges
from ..._problem.problem import Bounds
from ..._solver.loop import Options
from ..._solver.thresholds import forecast
from .alpha_expansion import expand_each_class
from .flow_ascent import build_messages, raise_bound
from .icm import improve_each_node
from .local_cut import LocalCut
from .potts import PottsMethod
from .trws import PottsModel, assign_slots, decode, energy, read_dual, sweep

_INTERVAL = 3
_PATH_ITERATIONS = 2
# Expansions are tried, and the run ends, once the bound is forecast to need this many iterations to
# close the gap.
_SLOW_ITERATIONS, _STALL_ITERATIONS = 5, 150
_FLOW_ATTEMPTS = 2  # They fail on poor labels, and where the relaxation is not tight.
_FLOW_COST = 0.5  # in iterations for each class
_STALL_FACTOR = 5  # A long run may continue for this multiple of its length so far.
_MIN_ICM_GAIN = 0.2  # ICM is given up once a sweep closes less than this fraction of the gap.
_MIN_IMPROVEMENT = 1e-4  # Expansions end once a round lowers the energy by less than this fraction.


class ManyClasses(PottsMethod):
    def __init__(
        self, edges: Edges, edge_cost: np.ndarray, cost: np.ndarray, options: Options
    ) -> None:
        super().__init__(edges, cost, options)
        first, head, reverse, _ = self.arcs
        slot, by_arc = np.empty(len(head), np.uint32), np.empty(len(head))
        assign_slots(first, head, reverse, slot)
        edge_values_to_arcs(self.arcs, edge_cost, 1.0, by_arc)
        self.model = PottsModel(
            first, head, by_arc, self.cost, slot, np.zeros((edges.count, cost.shape[1]))
        )
        self.cuts = LocalCut(self.arcs, options.thresholds)
        self.scratch = np.empty((2, cost.shape[1]))
        self.last_expansion, self.icm_pays = 0, True
        self.flow_attempts, self.uses_flows = _FLOW_ATTEMPTS, False

    @property
    def interval(self) -> int:
        return _INTERVAL

    def advance(self, count: int) -> None:
        self.iterations += count
        for _ in range(count):
            self._sweep_both_ways()
        if self.uses_flows:
            raise_bound(self.cuts, self.model)
            self._sweep_both_ways()  # This breaks the ties, from which no labels can be read.

    def _sweep_both_ways(self) -> None:
        for forward in (True, False):
            sweep(self.model, forward, self.scratch[0])

    def check(self) -> None:
        labels = self._update_bound()
        value = self._offer(labels)
        if self.icm_pays and not self.done:
            self._offer_after_icm(labels, value)
        if self.done or self.stalled:
            return
        earlier = self.history[3 * len(self.history) // 4] if self.history else Bounds(0, 0, 0)
        gained, elapsed = self.bound - earlier.lower_bound, self.iterations - earlier.iteration
        limit = max(_STALL_ITERATIONS, _STALL_FACTOR * self.iterations)
        needed = forecast(self.objective - self.bound, gained, elapsed)
        slow = needed > _SLOW_ITERATIONS and self.iterations >= 3 * self.last_expansion
        if needed > limit or slow:
            self._expand_classes(labels, until_converged=needed > limit)
            needed = forecast(self.objective - self.bound, gained, elapsed)
            if self._flows_may_pay(earlier, needed > limit) and self._prove_by_flows():
                return
            self.stalled = needed > limit

    def _flows_may_pay(self, earlier: Bounds, is_stalling: bool) -> bool:
        """The forecast takes TRW-S to converge linearly, which it does at best."""
        if self.done or not self.flow_attempts:
            return False
        if self.uses_flows:
            return is_stalling
        gap, earlier_gap = (self.objective - bound for bound in (self.bound, earlier.lower_bound))
        remaining, gained = math.log(self.gap / self.tol), math.log(max(earlier_gap / gap, 1))
        needed = forecast(remaining, gained, self.iterations - earlier.iteration)
        return self.iterations + needed > _FLOW_COST * self.cost.shape[1]

    def _prove_by_flows(self) -> bool:
        """Build new messages from flows, and keep them if their bound is higher.

        They leave excess only where the labels or the sharing of the capacities can be improved, so
        a further round of expansions costs little.
        """
        self.flow_attempts -= 1
        messages, bound = self.model.messages.copy(), self.bound
        build_messages(self.cuts, self.model, self.labels)
        self._update_bound()
        if self.bound <= bound:
            self.model.messages[:], self.bound = messages, bound
            return False
        if not self.done:
            self._expand_classes(self.labels, until_converged=False)
        if not self.done:
            raise_bound(self.cuts, self.model)
            self._update_bound()
        self.uses_flows = True
        return True

    def _update_bound(self) -> np.ndarray:
        """Compute the bound of the messages, and return the labels that they suggest."""
        labels = np.empty_like(self.labels)
        self.bound = decode(self.model, labels, *self.scratch)
        return labels

    def follow_path(self, factor: float) -> np.ndarray:
        """Continue from the last call's messages, so that a rising sequence of costs is cheap."""
        for values in (self.model.edge_cost, self.model.messages):
            values *= factor
        self.objective = energy(self.model, self.labels)
        self.advance(_PATH_ITERATIONS)
        self._offer(self._update_bound())
        if not self.done:
            self._expand_classes(self.labels, until_converged=False)
        return self.labels_in_input_order()

    def _expand_classes(self, labels: np.ndarray, until_converged: bool) -> None:
        """Expand each class in turn, for one round or until the energy stops falling."""
        self.last_expansion = self.iterations
        value = np.inf
        while True:
            labels = expand_each_class(self.cuts, self._initial_flows(), labels)
            before, value = value, self._offer(labels)
            if self.done or not until_converged or before - value <= _MIN_IMPROVEMENT * value:
                return

    def _initial_flows(self) -> PottsModel:
        """Messages that prove less than half of the energy would only scatter the sources."""
        if self.bound > self.objective / 2:
            return self.model
        slot, messages = np.zeros_like(self.model.slot), np.zeros((1, self.cost.shape[1]))
        return self.model._replace(slot=slot, messages=messages)

    def _offer(self, labels: np.ndarray) -> float:
        if (value := energy(self.model, labels)) < self.objective:
            self.objective, self.labels = value, labels
        return value

    def _offer_after_icm(self, labels: np.ndarray, value: float) -> None:
        """Improve single nodes in a copy of `labels`, whose energy is `value`, while that pays."""
        labels, sweeps = labels.copy(), 0
        while (gap := value - self.bound) > self.options.tol * value:
            gain = improve_each_node(self.model, labels, self.scratch[0])
            value -= gain
            if not gain > _MIN_ICM_GAIN * gap:
                break
            sweeps += 1
        self.icm_pays = sweeps > 0
        if self.icm_pays:
            self._offer(labels)

    def dual(self) -> np.ndarray:
        dual = np.empty_like(self.model.messages)
        read_dual(self.model, self.arcs, dual)
        return dual
