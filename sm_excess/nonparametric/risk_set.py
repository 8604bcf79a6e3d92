"""Exact sums over the people at risk, at any number of times, without a rows x times array.

A person's expected cumulative hazard `B` is linear between birthdays and new years. On each such
piece ``exp(B)`` is a power series in the time since the start of that year of follow-up, so its
sum over everyone at risk is a series too. Its coefficients change only where a piece starts or
stops, which makes them cumulative sums.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array
from sm_excess.population.expected import Population

# The relative size of the first term that a series leaves out.
_NEGLIGIBLE = 1e-14

#: The coefficients, in `x`, of a function of ``B = intercept + slope * x`` for `x` from 0 to 1.
Series: TypeAlias = Callable[[Array, Array], Iterator[Array]]


def exponential(intercept: Array, slope: Array) -> Iterator[Array]:
    """The series of ``exp(B)``. No term is negative, so none cancels another."""
    term, power, steepest, size = np.exp(intercept), 0, slope.max(initial=0), 1.0
    while size > _NEGLIGIBLE:
        yield term
        power += 1
        term, size = term * slope / power, size * steepest / power


def linear(intercept: Array, slope: Array) -> Iterator[Array]:
    """The series of `B` itself."""
    yield from (intercept, slope)


@dataclass(frozen=True)
class RiskSet:
    """Rows with `entry`, `time` and a `mass`: their frequency times their sampling weight.

    `times` are sorted and distinct, and its sums are over those at risk just after each.
    """

    rows: Rows
    population: Population | None

    def mass(self, times: Array) -> Array:
        return self._constant(times, self.rows.weights_or_ones)

    def count(self, times: Array) -> Array:
        """How many rows are at risk. Unlike a sum of weights, it is exactly 0 when none is."""
        return self._constant(times, np.ones(len(self.rows)))

    def total(self, series: Series, times: Array) -> Array:
        """The sum of ``mass * f(B)``, where `series` is that of `f`."""
        assert self.population is not None
        length = 1 / self.population.years_per_unit
        rows = self.rows
        starts = np.arange(times.max(initial=0) // length + 2) * length
        sums, firsts = np.zeros(len(times)), np.searchsorted(times, starts)
        for year in np.flatnonzero(np.diff(firsts)):
            start, stop = starts[year : year + 2]
            rows = rows.take(np.flatnonzero(rows.time > start))
            present = rows.take(np.flatnonzero(rows.entries < stop))
            inside = slice(*firsts[year : year + 2])
            edges, intercept, slope = _pieces(self.population, present, start, stop)
            terms = (term * present.weights_or_ones for term in series(intercept, slope * length))
            x = (times[inside] - start) / length
            for power, sum_of_terms in enumerate(_sums_of_pieces(edges, terms, times[inside])):
                sums[inside] += sum_of_terms * x**power
        return sums

    def _constant(self, times: Array, values: Array) -> Array:
        edges = np.stack([self.rows.entries, self.rows.time])
        return next(_sums_of_pieces(edges, [values[None]], times))


def _pieces(
    population: Population, rows: Rows, start: float, stop: float
) -> tuple[Array, Array, Array]:
    """In one year of follow-up, the edges of each row's three pieces, and `B` as a line on each."""
    changes = np.sort(population.cell_changes(rows, (stop - start) / 2), axis=0)
    first, last = np.maximum(rows.entries, start), np.minimum(rows.time, stop)
    edges = np.vstack([first, np.clip(start + changes, first, last), last])
    rates = population.hazard(rows, (edges[:-1] + edges[1:]) / 2)
    gains = rates * np.diff(edges, axis=0)
    at_starts = population.cumulative_hazard(rows, first) + gains.cumsum(axis=0) - gains
    return edges, at_starts - rates * (edges[:-1] - start), rates


def _sums_of_pieces(edges: Array, terms: Iterable[Array], times: Array) -> Iterator[Array]:
    """For each (pieces, rows) term, its sum over the pieces with ``start <= time < stop``.

    Sums run back from the end, so that the last few at risk inherit no rounding from the many.
    """
    passed = np.searchsorted(times, edges).ravel()
    for term in terms:
        drops = np.zeros(edges.shape)
        drops[1:] = term
        drops[:-1] -= term
        yield np.bincount(passed, drops.ravel(), len(times) + 1)[:0:-1].cumsum()[::-1]
