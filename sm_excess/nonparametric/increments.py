"""Estimated hazards step by step, and the measures of survival that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from sm_excess.nonparametric.estimates import CurveEstimate, Measure
from sm_excess.numerics.arrays import Codes, Floats, quotient
from sm_excess.numerics.steps import latest

# The crude measures' variances take an interval's deaths to be spread over this many parts of it.
_PARTS = 16
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Increments:
    """The weighted mean hazards of those at risk, for each step between `times`.

    `observed` is the share who die at the step's end or, if `is_grouped`, the integral of a death
    rate that is constant within it; `variance` is its variance. `expected` is the integral of the
    population's hazard over the step, and `expected_area` the area under that integral.
    """

    times: Floats
    observed: Floats
    variance: Floats
    expected: Floats
    expected_area: Floats
    is_grouped: bool

    def split(self, start: float, times: Floats) -> Increments:
        """Grouped steps from `start` on, cut into equal parts and at the `times`.

        Hazards are constant within a step, so each part has its share of the step's by width.
        """
        parts = np.linspace(self.times[:-1], self.times[1:], _PARTS + 1).ravel()
        grid = np.unique(np.r_[start, parts[parts > start], times])
        step = latest(self.times, grid[:-1])
        # After the last of the steps comes one without end, in which nothing happens.
        share = np.diff(grid) / np.append(np.diff(self.times), np.inf)[step]
        totals = (self.observed, self.variance, self.expected)
        observed, variance, expected = (np.append(total, 0.0)[step] * share for total in totals)
        area = expected * np.diff(grid) / 2
        return Increments(grid, observed, variance, expected, area, is_grouped=True)

    @cached_property
    def survival(self) -> Floats:
        """The chance of surviving all causes, from the first of the times to each."""
        surviving = np.exp(-self.observed) if self.is_grouped else 1 - self.observed
        return np.r_[1.0, np.cumprod(surviving)]

    def measure(self, which: Measure, at: Codes) -> CurveEstimate:
        """A measure for those alive at the first of the times, `at` some positions among them."""
        return _MEASURES[which](self, at)


def _net(steps: Increments, at: Codes) -> CurveEstimate:
    survival = steps.survival[at] * np.exp(_accrued(steps.expected)[at])
    return CurveEstimate(survival, survival**2 * _accrued(steps.variance)[at])


def _observed(steps: Increments, at: Codes) -> CurveEstimate:
    """All-cause survival, with Greenwood's variance."""
    variance = steps.variance if steps.is_grouped else quotient(steps.variance, 1 - steps.observed)
    survival = steps.survival[at]
    return CurveEstimate(survival, survival**2 * _accrued(variance)[at])


def _expected(steps: Increments, at: Codes) -> CurveEstimate:
    """Expected survival. It has no variance: the population's rates are taken as known."""
    return CurveEstimate(np.exp(-_accrued(steps.expected)[at]), np.zeros(len(at)))


def _cif_other(steps: Increments, at: Codes) -> CurveEstimate:
    """The crude probability of death from other causes.

    A death at `u` changes its value at `t` in proportion to ``other(u) - other(t)``.
    """
    other = _other_deaths(steps)
    return CurveEstimate(other[at], _variance(steps, at, [other, 1.0], [1.0, -other[at]]))


def _cif(steps: Increments, at: Codes) -> CurveEstimate:
    """The crude probability of death from the disease.

    A death at `u` changes its value at `t` in proportion to ``1 - other(u) - cif(t)``.
    """
    other = _other_deaths(steps)
    cif = 1 - steps.survival[at] - other[at]
    return CurveEstimate(cif, _variance(steps, at, [1 - other, 1.0], [1.0, -cif]))


def _life_years_lost(steps: Increments, at: Codes) -> CurveEstimate:
    """The area under `cif`. The effect of a death is the area under its effect on `cif`."""
    survival, other, width = steps.survival[:-1], _other_deaths(steps), np.diff(steps.times)
    # For those alive at a step's start: the area under their deaths from other causes within it.
    alive, other_area = _mean_survival(steps), steps.expected_area
    if steps.is_grouped:
        with_deaths = quotient(steps.expected * width * (1 - alive), steps.observed)
        other_area = np.where(steps.observed > 0, with_deaths, other_area)
    lost = _accrued((1 - other[:-1] - survival * alive) * width - survival * other_area)
    time = steps.times - steps.times[0]
    of_death = [lost - (1 - other) * time, 1 - other, 1.0]
    return CurveEstimate(lost[at], _variance(steps, at, of_death, [1.0, time[at], -lost[at]]))


def _other_deaths(steps: Increments) -> Floats:
    """The probability of having died of other causes by each of the times."""
    return _accrued(steps.survival[:-1] * _mean_survival(steps) * steps.expected)


def _mean_survival(steps: Increments) -> Floats | float:
    """The mean chance of being alive during a step, for those alive at its start."""
    return special.exprel(-steps.observed) if steps.is_grouped else 1.0


def _variance(
    steps: Increments,
    at: Codes,
    of_death: Sequence[Floats | float],
    of_time: Sequence[Floats | float],
) -> Floats:
    """The variance of a crude measure: the sum over the deaths of their squared effects.

    The effect at `t` of a death at `u` is the sum over `k` of ``of_death[k](u) * of_time[k](t)``.
    Its square then splits into cumulative sums over `u`. `of_death` is given at all the times,
    and `of_time` only `at` those that are asked for.
    """
    at_ends = [np.broadcast_to(term, len(steps.times)) for term in of_death]
    in_steps = [(term[:-1] + term[1:]) / 2 if steps.is_grouped else term[1:] for term in at_ends]
    terms = list(zip(in_steps, of_time, strict=True))
    variance, size = np.zeros((2, len(at)))
    for (one, one_factor), (other, other_factor) in product(terms, terms):
        part = one_factor * other_factor * _accrued(steps.variance * one * other)[at]
        variance += part
        size += abs(part)
    # Where no death has had an effect yet the parts cancel, but only up to their rounding.
    return np.where(variance <= _ROUNDING * size, 0.0, variance)


def _accrued(increments: Floats) -> Floats:
    """0, and then the cumulative sums."""
    sums = np.zeros(len(increments) + 1)
    np.cumsum(increments, out=sums[1:])
    return sums


_MEASURES: dict[Measure, Callable[[Increments, Codes], CurveEstimate]] = {
    "net": _net,
    "observed": _observed,
    "expected": _expected,
    "cif": _cif,
    "cif_other": _cif_other,
    "life_years_lost": _life_years_lost,
}
