"""The probability of being in each state, from the cumulative hazards of the transitions.

Let Q count the entries into a state up to each time. Its exits on the forward clock add up to the
cumulative hazard H, and those on the reset clock give the survival R. Those who entered it are
still there with the probability

    P(t) = integral of R(t - v) exp(H(v) - H(t)) dQ(v)

Their exits are the entries into other states, which makes a linear system in the Q. It is solved
for piecewise polynomials, on a grid that is refined until they are accurate.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias

import numpy as np

from sm_excess.models.multi_state.transitions import Transition
from sm_excess.numerics.arrays import Array, Floats, quietly
from sm_excess.numerics.jet import Jet, where
from sm_excess.numerics.quadrature import DEGREE, Grid, grid_of

#: What the grid is refined to, and the error beyond which a row gets NaN.
TOLERANCE, _UNRESOLVED = 1e-5, 100
_MOST_PANELS = 150
_EDGES = np.r_[0, 4.0 ** np.arange(-8, -2), np.array([1, 2, 4, 8, 12, 16, 24, 32]) / 32]
# Nobody is left after this cumulative hazard, which later overflows.
_CERTAIN = 1e3

#: A curve for each transition.
Curves: TypeAlias = Mapping[Transition, Jet]
#: A transition's cumulative hazard after some shares of the horizon. The flag asks for that of the
#: first stay, whose reset clock may already be running.
Cumhaz: TypeAlias = Callable[[Transition, Array, bool], Jet]


def first_grid(jumps: Floats) -> Grid:
    """The grid to refine, given the shares of the horizon at which a hazard jumps."""
    jumps = jumps[(jumps > 0) & (jumps < 1)][: _MOST_PANELS // 2]
    return grid_of(tuple(np.union1d(_EDGES, jumps.round(12))))


@quietly
def occupation(
    grid: Grid, transitions: Sequence[Transition], start: Array, cumhaz: Cumhaz, earliest: float
) -> tuple[Grid, list[Jet]]:
    """A refinement of a grid over the horizon, and each state's probability at its nodes.

    `start` marks each row's first state, as (states, rows). A state's commonest exit should come
    last among the `transitions`. `earliest` is the least share of the horizon that is asked for.
    """
    while True:
        probabilities, kernels = _solved(grid, transitions, start, cumhaz)
        errors = np.max([grid.errors(curve.value) for curve in probabilities + kernels], axis=0)
        # An error before the times asked for matters only through its integral.
        errors /= TOLERANCE * np.clip(earliest / grid.edges[1:, None], 1, 100)
        worst = np.fmax.reduce(errors, axis=1)
        rough = np.argsort(-worst)[: min(np.sum(worst > 1), _MOST_PANELS - len(worst))]
        finer = grid.split(rough)
        if len(finer.edges) == len(grid.edges):
            is_known = errors.max(axis=0) < _UNRESOLVED
            return grid, [curve * np.where(is_known, 1.0, np.nan) for curve in probabilities]
        grid = finer


@dataclass(frozen=True)
class _Stay:
    """What becomes of those who enter a state, given the `cumhaz` of its exits.

    `survival` and `incidences` are those of the exits on the reset clock alone.
    """

    grid: Grid
    cumhaz: Curves
    survival: Jet | None
    incidences: Curves

    @classmethod
    def of(cls, grid: Grid, cumhaz: Curves) -> _Stay:
        reset = {exit: own for exit, own in cumhaz.items() if exit.is_reset}
        survival, incidences = _competing(grid, reset) if reset else (None, {})
        # A forward clock needs only differences, and its level is arbitrary at time 0.
        later = np.maximum(np.arange(len(grid.nodes)), 1)
        forward = {
            exit: own.transformed(lambda values: values[..., later, :])
            for exit, own in cumhaz.items()
            if not exit.is_reset
        }
        return cls(grid, {**cumhaz, **forward}, survival, incidences)

    def outcome(self, entries: Jet) -> tuple[Jet, Curves]:
        """From the entries up to each node: who is there, and who has left by each exit."""
        forward = [own for exit, own in self.cumhaz.items() if not exit.is_reset]
        grid, decay = self.grid, sum(forward[1:], forward[0]) if forward else None
        present = grid.convolved(entries, self.survival, decay)

        def leaving(exit: Transition) -> Jet:
            if not exit.is_reset:
                return grid.integral(present, self.cumhaz[exit])
            gone = grid.convolved(entries, self.incidences[exit], decay)
            # That leaves out those whom a forward exit would have taken since.
            return gone if decay is None else gone + grid.integral(gone, decay)

        return present, _by_exit(list(self.cumhaz), entries - present, leaving)


def _solved(
    grid: Grid, transitions: Sequence[Transition], start: Array, cumhaz: Cumhaz
) -> tuple[list[Jet], list[Jet]]:
    """The states' probabilities on one grid, and the other curves that it must resolve."""
    nodes, states = grid.nodes[:, None], range(len(start))
    nobody = Jet(np.zeros((len(nodes), start.shape[1])))
    first = [state for state in states if start[state].any()]
    transitions = _reachable(transitions, set(first))

    def exits(state: int, is_first: bool) -> Curves:
        own = (exit for exit in transitions if exit.origin == state)
        return {exit: cumhaz(exit, nodes, is_first) + nobody for exit in own}

    present, entries = [nobody] * len(start), [nobody] * len(start)
    for state in first:
        survival, incidences = _competing(grid, exits(state, True))
        present[state] = survival * start[state] + nobody
        for exit, incidence in incidences.items():
            entries[exit.to] = entries[exit.to] + incidence * start[state]

    sources = {state: {t.origin for t in transitions if t.to == state} for state in states}
    entered = [state for state in states if sources[state]]
    stays = {state: _Stay.of(grid, exits(state, False)) for state in entered}
    try:
        order, returning = list(TopologicalSorter(sources).static_order()), {}
    except CycleError:
        returning = _with_returns({s: stay for s, stay in stays.items() if stay.cumhaz}, entries)
        order = [*returning, *(state for state in states if state not in returning)]
    for state in filter(stays.__contains__, order):
        staying, leaving = stays[state].outcome(returning.get(state, entries[state]))
        present[state] = present[state] + staying
        for exit, left in leaving.items():
            entries[exit.to] = entries[exit.to] + left
    return present, [curve for stay in stays.values() for curve in stay.incidences.values()]


def _reachable(transitions: Sequence[Transition], states: set[int]) -> list[Transition]:
    """The transitions that someone who starts in the states can make."""
    further = states | {each.to for each in transitions if each.origin in states}
    if further != states:
        return _reachable(transitions, further)
    return [each for each in transitions if each.origin in states]


def _competing(grid: Grid, cumhaz: Curves) -> tuple[Jet, Curves]:
    """Survival and each exit's cumulative incidence, for those who start together."""
    cumhaz = {exit: where(own.value > _CERTAIN, _CERTAIN, own) for exit, own in cumhaz.items()}
    total = sum(cumhaz.values(), Jet(0.0))
    survival = np.exp(-total)
    leaving = _by_exit(
        list(cumhaz), -np.expm1(-total), lambda e: grid.integral(survival, cumhaz[e])
    )
    return survival, leaving


def _by_exit(exits: list[Transition], total: Jet, leaving: Callable[[Transition], Jet]) -> Curves:
    """A `total` split among the exits. The last takes the rest, so that nobody is lost."""
    found = {exit: leaving(exit) for exit in exits[:-1]}
    return found | {exit: total - sum(found.values(), Jet(0.0)) for exit in exits[-1:]}


def _with_returns(stays: Mapping[int, _Stay], first: Sequence[Jet]) -> dict[int, Jet]:
    """All the entries into states that lead to each other, from those after the `first` stay."""
    position = {state: at for at, state in enumerate(stays)}
    size, rows = first[0].value.shape
    # The exits are linear in the entries, so their derivatives in those are the system's matrices.
    unknown = Jet.from_jacobian(np.zeros((size, rows)), np.eye(size)[..., None])
    matrices = {}
    for stay in stays.values():
        fixed = _Stay.of(stay.grid, {exit: Jet(own.value) for exit, own in stay.cumhaz.items()})
        for exit, left in fixed.outcome(unknown)[1].items():
            if exit.to in stays:
                pair = position[exit.origin], position[exit.to]
                matrices[pair] = np.ascontiguousarray(left.jacobian(size).T)

    known = {state: first[state] for state in stays}
    values = _substituted(matrices, np.array([own.value[None] for own in known.values()]))[:, 0]
    if not any(own.first for stay in stays.values() for own in stay.cumhaz.values()):
        return dict(zip(stays, map(Jet, values), strict=True))
    for stay, entries in zip(stays.values(), values, strict=True):
        for exit, left in stay.outcome(Jet(entries))[1].items():
            if exit.to in stays:
                known[exit.to] = known[exit.to] + left
    count = max(source.where.stop for own in known.values() for source in own.first)
    slopes = _substituted(matrices, np.array([own.jacobian(count) for own in known.values()]))
    return dict(zip(stays, map(Jet.from_jacobian, values, slopes), strict=True))


def _substituted(matrices: Mapping[tuple[int, int], Array], known: Array) -> Array:
    """Solve ``x[s] = known[s] + sum of matrices[r, s] @ x[r]``, one panel after another.

    `known` is (states, columns, nodes, rows), and each matrix is (rows, nodes, nodes).
    """
    found = np.ascontiguousarray(known.transpose(3, 0, 2, 1))
    rows, states, size, columns = found.shape
    width = states * DEGREE
    for low in range(1, size, DEGREE):
        own, within = slice(low, low + DEGREE), np.zeros((rows, states, DEGREE, states, DEGREE))
        for (origin, to), matrix in matrices.items():
            found[:, to, own] += matrix[:, own, :low] @ found[:, origin, :low]
            within[:, to, :, origin] = matrix[:, own, own]
        system = np.eye(width) - np.nan_to_num(within.reshape(rows, width, width))
        solution = np.linalg.solve(system, found[:, :, own].reshape(rows, width, columns))
        found[:, :, own] = solution.reshape(rows, states, DEGREE, columns)
    return found.transpose(1, 3, 2, 0)
