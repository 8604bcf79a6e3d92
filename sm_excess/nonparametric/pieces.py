"""Exact sums over the people at risk, at any number of times, without a rows x times array.

A person's expected cumulative hazard `B` is linear between birthdays and new years, so each year
of follow-up falls into three pieces. On a piece ``exp(B)`` is a power series in the share of that
year which has passed, and its sum over everyone at risk is a series too. The coefficients of that
sum change only where a piece starts or stops, which makes them cumulative sums.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.numerics.steps import Runs, latest, totals
from sm_excess.numerics.tails import later_sums, later_total
from sm_excess.population.expected import Population, position

# The relative size of the first term that a series leaves out.
_NEGLIGIBLE = 1e-14


class Pieces:
    """The rows' follow-up, split wherever they move to another cell of the life table.

    Arrays are (pieces or their edges, person-years). Every row must be at risk for some time.
    With `from_diagnosis`, `B` counts from time 0, and otherwise from each row's entry.
    """

    def __init__(self, population: Population, rows: Rows, from_diagnosis: bool) -> None:
        self._length = length = 1 / population.years_per_unit
        self._entry, self._exit = rows.entries, rows.time
        self._year_starts = np.arange(rows.time.max() // length + 2) * length
        self._first_year = latest(self._year_starts, self._entry)
        self._years = Runs(np.searchsorted(self._year_starts, rows.time) - self._first_year)
        self._owner = owner = np.repeat(np.arange(len(rows)), self._years.lengths)
        self._year = np.arange(len(owner)) + (self._first_year - self._years.starts)[owner]
        # The birthday and the new year come at the same two points of every year of follow-up.
        _, age, year = position(rows)
        birthday, new_year = np.ceil(age) - age, np.ceil(year) - year
        turning_points = length * np.stack(
            [np.fmin(birthday, new_year), np.fmax(birthday, new_year)]
        )

        people, origin = rows.take(owner), self._year_starts[self._year]
        start = np.maximum(origin, people.start)
        stop = np.minimum(self._year_starts[self._year + 1], people.time)
        self._turning_times = origin + turning_points.take(owner, axis=1)
        turns = np.minimum(np.maximum(self._turning_times, start), stop)
        self._edges = edges = np.vstack([start, turns, stop])
        self._rates = rates = population.hazard(people, (edges[:-1] + edges[1:]) / 2)

        first, second, third = rates * (edges[1:] - edges[:-1])
        in_year = first + second + third
        before = self._years.cumsum(in_year) - in_year
        #: Each row's `B` at its entry and at its exit.
        self.at_entry = np.zeros(len(rows))
        if from_diagnosis and rows.entry is not None:
            self.at_entry = population.cumulative_hazard(rows, rows.entry)
            before += self.at_entry[owner]
        self.at_exit = (before + in_year)[self._years.stops - 1]
        at_starts = np.stack([before, before + first, before + first + second])
        self._intercepts = at_starts - rates * (edges[:-1] - origin)

    def cumulative_hazard(self, times: Floats) -> Floats:
        """`B` at sorted times, as (times, rows). Outside a row's follow-up its slope carries on."""
        hazard = np.empty((len(times), len(self._exit)))
        of_years = np.append(np.searchsorted(times, self._year_starts[:-1]), len(times))
        for year, (first, stop) in enumerate(pairwise(of_years)):
            passed = np.minimum(np.maximum(year - self._first_year, 0), self._years.lengths - 1)
            at, time = self._years.starts + passed, times[first:stop, None]
            (early, middle, late), (_, turn, second_turn, _) = (
                self._rates[:, at],
                self._edges[:, at],
            )
            # The middle piece's line, bent at its two ends.
            level = self._intercepts[1, at] - middle * self._year_starts[self._year[at]]
            level -= (early - middle) * turn + (late - middle) * second_turn
            in_year = np.multiply(middle, time, out=hazard[first:stop])
            in_year += level
            in_year += (early - middle) * np.minimum(time, turn)
            in_year += (late - middle) * np.maximum(time, second_turn)
        return hazard

    def inverse_survival(self, mass: Floats, times: Floats) -> Floats:
        """The sum of ``mass * exp(B)`` over those at risk just after each of the sorted times."""
        # Each year has its own series, and one slot more than it has times, for its end.
        of_years = np.searchsorted(times, self._year_starts)
        slots = (self._positions(times) + self._year).ravel()
        size = len(times) + len(of_years)
        term, slope = np.exp(self._intercepts) * mass[self._owner], self._rates * self._length
        drops = np.empty((_series_length(slope.max()), size))
        for power in range(len(drops)):
            drops[power] = totals(slots, _drops(term), size)
            term *= slope
            term *= 1 / (power + 1)
        coefficients = np.zeros((len(drops), len(times)))
        for year, (first, stop) in enumerate(pairwise(of_years)):
            coefficients[:, first:stop] = later_sums(drops[:, first + year : stop + year + 1])
        passed = (times - self._year_starts[latest(self._year_starts, times)]) / self._length
        sums = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            sums = sums * passed + coefficient
        return sums

    def expected_deaths(self, mass: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The integral of the sum of ``mass * rate`` over each step, and the area under it.

        The sorted times must reach from the first entry to the last exit.
        """
        positions = self._positions(times).ravel()
        drops = _drops(self._rates * mass[self._owner])
        rate, width = later_total(positions, drops, len(times))[:-1], np.diff(times)
        # The sum that a step opens with is corrected for each drop within it.
        remaining = times[positions] - self._edges.ravel()
        missed = totals(positions, drops * remaining, len(times))[1:]
        missed_area = totals(positions, drops * remaining**2, len(times))[1:]
        return rate * width - missed, (rate * width**2 - missed_area) / 2

    def _positions(self, times: Floats) -> Codes:
        """For every edge, the position of the first of the times that is not before it."""
        of_years = np.searchsorted(times, self._year_starts)
        start, stop = of_years[self._year], of_years[self._year + 1]
        start[self._years.starts] = np.searchsorted(times, self._entry)
        stop[self._years.stops - 1] = np.searchsorted(times, self._exit)
        turns = _search(times, self._turning_times.ravel()).reshape(2, -1)
        return np.vstack([start, np.minimum(np.maximum(turns, start), stop), stop])


def _series_length(slope: float) -> int:
    """How many terms the series of ``exp(slope * x)`` needs, for `x` up to 1."""
    length, term = 1, slope
    while term > _NEGLIGIBLE:
        length += 1
        term *= slope / length
    return length


def _search(times: Floats, values: Floats) -> Codes:
    """``np.searchsorted(times, values)`` for many values, all from 0 up, several times as fast.

    A fine grid answers for the values that share no cell of it with one of the times. It is even
    in the square root, since deaths and people at risk both crowd the start of follow-up.
    """
    if len(values) < len(times):
        return np.searchsorted(times, values)
    scale = len(values) / np.sqrt(max(times[-1], values.max()))
    cell_of_time, cell = ((np.sqrt(x) * scale).astype(np.intp) for x in (times, values))
    in_cell = np.bincount(cell_of_time, minlength=len(values) + 1)
    positions, shared = in_cell.cumsum()[cell], np.flatnonzero((in_cell > 0)[cell])
    positions[shared] = np.searchsorted(times, values[shared])
    return positions


def _drops(values: Floats) -> Floats:
    """How far a quantity falls at every edge, if it has these values on the pieces and else 0."""
    drops = np.empty((len(values) + 1, values.shape[1]))
    np.negative(values[0], out=drops[0])
    np.subtract(values[:-1], values[1:], out=drops[1:-1])
    drops[-1] = values[-1]
    return drops.ravel()
