"""The net survival of one set of people: weighted deaths, less the population's hazard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.nonparametric.risk_set import RiskSet, exponential, linear
from sm_excess.numerics.arrays import Array, quotient
from sm_excess.population.expected import Population

#: Each method's name in print.
METHODS = {"pohar-perme": "Pohar Perme", "ederer2": "Ederer II"}


@dataclass(frozen=True)
class Steps:
    """What happens between `times`, which include every entry and exit: one value for each step.

    `opening` and `closing` are the weight at risk at a step's two ends, 0 if nobody is. The
    `deaths` at its end have the weight and `variance` given; `expected` is the weighted number
    that the population's rates give within it.
    """

    times: Array
    opening: Array
    closing: Array
    expected: Array
    deaths: Array
    variance: Array
    all_die: Array


@dataclass(frozen=True)
class Weighting:
    """How an estimator counts people: by the inverse of their expected survival, or equally.

    Without a population nobody is expected to die, which gives the Kaplan-Meier estimator.
    """

    population: Population | None
    is_inverse: bool

    @property
    def name(self) -> str:
        if self.population is None:
            return "Kaplan-Meier"
        return METHODS["pohar-perme" if self.is_inverse else "ederer2"]

    def steps(self, rows: Rows, times: Array) -> Steps:
        risk_set, count = RiskSet(rows, self.population), len(times)
        entry, exit_ = (np.searchsorted(times, ends) for ends in (rows.entries, rows.time))

        def before(after: Array, at_entry: Array, at_exit: Array) -> Array:
            """A sum at the end of each step, from the sum just after it."""
            lost = np.bincount(exit_, at_exit, count) - np.bincount(entry, at_entry, count)
            return (after + lost)[1:]

        def over_deaths(values: Array) -> Array:
            return np.bincount(exit_, values * rows.event, count)[1:]

        mass, accrual = rows.weights_or_ones, self.accrual(rows, times)
        accrued = [self._accrued(rows, until) for until in (rows.entries, rows.time)]
        if self.is_inverse:
            weights = moves = [mass * np.exp(hazard) for hazard in accrued]
            at_risk = accrual
        else:
            weights, moves = [mass, mass], [mass * hazard for hazard in accrued]
            at_risk = risk_set.mass(times)
        present = risk_set.count(times)[:-1]
        return Steps(
            times,
            opening=np.where(present > 0, at_risk[:-1], 0.0),
            closing=np.where(present > 0, before(at_risk, *weights), 0.0),
            expected=np.where(present > 0, before(accrual, *moves) - accrual[:-1], 0.0),
            deaths=over_deaths(weights[1]),
            variance=over_deaths(
                weights[1] ** 2 / (1.0 if rows.freq_weights is None else rows.freq_weights)
            ),
            all_die=(over_deaths(np.ones(len(rows))) == present) & (present > 0),
        )

    def accrual(self, rows: Rows, times: Array) -> Array:
        """A sum over those at risk whose growth is the weighted number of expected deaths."""
        if self.population is None:
            return np.zeros(len(times))
        series = exponential if self.is_inverse else linear
        return RiskSet(rows, self.population).total(series, times)

    def expected_hazard(self, expected: Array, opening: Array) -> Array:
        """The integral of the weighted mean population hazard, while nobody enters or leaves.

        An inverse weight grows at the person's own hazard, so that mean is the slope of the
        logarithm of their sum.
        """
        share = quotient(expected, opening)
        return np.log1p(share) if self.is_inverse else share

    def _accrued(self, rows: Rows, until: Array) -> Array:
        if self.population is None or not until.any():
            return np.zeros(len(rows))
        return self.population.cumulative_hazard(rows, until)


class NetCurve:
    """The product integral of the excess hazard, for rows that are all at risk for some time."""

    def __init__(self, weighting: Weighting, rows: Rows) -> None:
        self.weighting, self.rows = weighting, rows
        self._steps = steps = weighting.steps(rows, changes_of(rows))
        surviving = np.where(steps.all_die, 0.0, 1 - quotient(steps.deaths, steps.closing))
        population = weighting.expected_hazard(steps.expected, steps.opening)
        self._survival = np.r_[1.0, np.cumprod(np.maximum(surviving, 0) * np.exp(population))]
        self._variance = np.r_[0.0, np.cumsum(quotient(steps.variance, steps.closing**2))]

    @property
    def end(self) -> float:
        """The last time at which the curve is known. One that has reached 0 stays there."""
        return self.last_exit if self._survival[-1] else np.inf

    @property
    def last_exit(self) -> float:
        return float(self._steps.times[-1])

    @property
    def death_times(self) -> Array:
        return self._steps.times[1:][self._steps.deaths > 0]

    def first_gap(self) -> Array | None:
        """The first span in which delayed entry leaves nobody at risk."""
        empty = np.flatnonzero(self._steps.opening == 0)
        return self._steps.times[empty[0] : empty[0] + 2] if len(empty) else None

    def evaluate(self, times: Array) -> tuple[Array, Array]:
        """The estimates and their standard errors."""
        steps = self._steps
        at = np.searchsorted(steps.times, times, side="right") - 1
        survival = np.where(times > self.end, np.nan, self._survival[at])
        # Between exits the curve rises, by the population's hazard.
        between = (times > steps.times[at]) & (times < self.last_exit)
        if between.any():
            step = at[between]
            needed, position = np.unique([steps.times[step], times[between]], return_inverse=True)
            start, stop = self.weighting.accrual(self.rows, needed)[position.reshape(2, -1)]
            rise = self.weighting.expected_hazard(stop - start, steps.opening[step])
            survival[between] *= np.exp(rise)
        return survival, survival * np.sqrt(self._variance[at])


def changes_of(*parts: Rows) -> Array:
    """Time 0, and the times at which anyone enters or leaves."""
    return np.unique(
        np.concatenate([[0.0], *(ends for p in parts for ends in (p.entries, p.time))])
    )
