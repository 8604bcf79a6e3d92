"""Families with a spline on the cumulative scale: Royston and Parmar's, and additive hazards."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.rows import Rows
from sm_excess.hazards.distributions import HAZARDS, IDENTITY, Link
from sm_excess.hazards.family import At, Family, Layout, LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.hazards.time_terms import TimeSplineTerm, TimeTerm
from sm_excess.numerics.arrays import Array, Codes, align, combine, stack_columns
from sm_excess.numerics.jet import Jet, Operand, value_of, where

#: True keeps the hazard at 0 or more. "auto" keeps the total hazard so, if survival would otherwise
#: rise noticeably. False gives the free maximum.
Monotone: TypeAlias = Literal["auto", True, False]

_SPANNING_ROWS = 128
# The cumulative hazards between which survival can be told from 1 and from 0.
_CUMHAZ_RANGE = np.array([1e-10, 1e10])
# If the median row had this cumulative hazard at exit, the cohort could never have been observed.
_ENDLESS_CUMHAZ = 15.0


class CurvePredictor(LinearPredictor):
    """A linear predictor that is a curve in time: the main formula's columns, then time terms."""

    def __init__(self, layout: Layout, terms: Sequence[TimeTerm]) -> None:
        self.layout, self.terms = layout, terms

    def design(self, rows: Rows, time: Array) -> Array:
        return stack_columns(self.blocks(rows, time))

    def blocks(self, rows: Rows, time: Array) -> list[Array]:
        return [*self._covariates(rows, time), *(t.columns(rows, time) for t in self.terms)]

    def slopes(self, rows: Rows, time: Array) -> Array:
        """The derivatives in time of the design's last columns, which are those that vary in it."""
        return stack_columns([term.slopes(rows, time) for term in self.terms])

    def offset(self, rows: Rows, time: Array) -> Array | None:
        return rows.offset

    def on_grid(self, rows: Rows, times: Array, coefficients: Array) -> Array:
        """The predictor of every row at every time, as (times, rows)."""
        in_time = self._terms_on_grid(rows, times, coefficients, as_slopes=False)
        return in_time + self._level(rows, coefficients)

    def slopes_on_grid(self, rows: Rows, times: Array, coefficients: Array) -> Array:
        """The predictor's derivative in time, as (times, rows), or (times, 1) if all rows agree."""
        return self._terms_on_grid(rows, times, coefficients, as_slopes=True)

    def least_steps(self, rows: Rows, times: Array, coefficients: Array) -> Array:
        """A lower bound, over the rows, on the predictor's change from each time to the next.

        It takes only the range of each modifier, and so is cheap. For a formula of time it is the
        least change among the `_spanning` rows.
        """
        least = np.zeros(len(times) - 1)
        for curves, modifiers in self._parts(_spanning(rows), times, coefficients, as_slopes=False):
            steps = np.diff(curves, axis=0)
            if modifiers is None:
                least += steps.min(1)
            else:
                columns = [rows.designs["tvc"][modifier] for modifier in modifiers]
                ranges = np.array([(column.min(), column.max()) for column in columns])
                least += (steps[..., None] * ranges).min(2).sum(1)
        return least

    def _covariates(self, rows: Rows, time: Array) -> list[Array]:
        return rows.blocks("main")

    def _level(self, rows: Rows, coefficients: Array) -> Array:
        """What the main formula and the offset add."""
        design = rows.designs["main"]
        level = coefficients[: len(design)] @ design
        return level if rows.offset is None else level + rows.offset

    def _terms_on_grid(
        self, rows: Rows, times: Array, coefficients: Array, as_slopes: bool
    ) -> Array:
        total = np.zeros((len(times), 1))
        for curves, modifiers in self._parts(rows, times, coefficients, as_slopes):
            of_rows = curves if modifiers is None else curves @ rows.designs["tvc"][modifiers]
            total = total + of_rows
        return total

    def _parts(
        self, rows: Rows, times: Array, coefficients: Array, as_slopes: bool
    ) -> Iterator[tuple[Array, list[int] | None]]:
        """The contribution of each time term to the predictor, or to its slope.

        A `tvc` term gives a curve for each modifier, as (times, modifiers), and the positions of
        those modifiers. That spares a design of (columns, times, rows). Any other term gives
        (times, rows or 1), and None.
        """
        rest = coefficients[len(rows.designs["main"]) :]

        def evaluate(term: TimeTerm, rows: Rows) -> Array:
            return (term.slopes if as_slopes else term.columns)(rows, times[:, None])

        for term in self.terms:
            if isinstance(term, TimeSplineTerm) and term.modifiers is not None:
                basis = evaluate(replace(term, modifiers=None), rows)[..., 0]
                own, rest = np.split(rest, [len(term.modifiers) * len(basis)])
                yield (own.reshape(len(term.modifiers), len(basis)) @ basis).T, term.modifiers
            else:
                distinct, pattern = _distinct_in_variables(rows)
                columns = evaluate(term, distinct)
                own, rest = np.split(rest, [len(columns)])
                curves = combine(own, columns)
                yield curves if curves.shape[1] == 1 else curves[:, pattern], None


def _spanning(rows: Rows) -> Rows:
    """A sample of rows, with every level and both extremes of each covariate of a time formula."""
    if not rows.variables or len(rows) <= _SPANNING_ROWS:
        return rows
    chosen = [np.linspace(0, len(rows) - 1, _SPANNING_ROWS).astype(np.intp)]
    for values in rows.variables.values():
        if values.dtype.kind in "iuf":
            chosen.append(np.array([values.argmin(), values.argmax()]))
        else:
            chosen.append(np.flatnonzero(~pd.Series(values).duplicated()))
    return rows.take(np.concatenate(chosen))


def _distinct_in_variables(rows: Rows) -> tuple[Rows, Codes | slice]:
    """One row for each pattern of the covariates of a formula of time, and each row's pattern."""
    if not rows.variables:
        return rows, slice(None)
    pattern = np.zeros(len(rows), dtype=np.intp)
    for values in rows.variables.values():
        pattern = pd.factorize(pattern * len(rows) + pd.factorize(values)[0])[0]
    return rows.take(np.unique(pattern, return_index=True)[1]), pattern


class AdditivePredictor(CurvePredictor):
    """A curve that is the cumulative hazard itself. Covariates and the offset add to its slope."""

    def slopes(self, rows: Rows, time: Array) -> Array:
        return stack_columns([rows.designs["main"], super().slopes(rows, time)])

    def offset(self, rows: Rows, time: Array) -> Array | None:
        return None if rows.offset is None else rows.offset * time

    def on_grid(self, rows: Rows, times: Array, coefficients: Array) -> Array:
        in_time = self._terms_on_grid(rows, times, coefficients, as_slopes=False)
        return in_time + times[:, None] * self._level(rows, coefficients)

    def slopes_on_grid(self, rows: Rows, times: Array, coefficients: Array) -> Array:
        return super().slopes_on_grid(rows, times, coefficients) + self._level(rows, coefficients)

    def least_steps(self, rows: Rows, times: Array, coefficients: Array) -> Array:
        of_level = np.diff(times) * self._level(rows, coefficients).min()
        return super().least_steps(rows, times, coefficients) + of_level

    def _covariates(self, rows: Rows, time: Array) -> list[Array]:
        return [align(block, time.ndim) * time for block in rows.blocks("main")]


class CumulativeFamily(Family):
    """A family whose cumulative hazard is a `link` function of a `curve` in time.

    Nothing in its form keeps the hazard positive. `monotone` says whether the fit must do so.
    """

    def __init__(
        self, curve: CurvePredictor, link: Link, breaks: Array, monotone: Monotone
    ) -> None:
        super().__init__({"eta": curve})
        self.curve, self.link, self.breaks, self.monotone = curve, link, breaks, monotone

    def cumhaz(self, at: At) -> Jet:
        return self.link.cumhaz(at["eta"])

    def on_link_scale(self, cumhaz: Jet) -> Jet:
        return self.link.eta(cumhaz)

    def slope(self, at: At) -> Jet:
        """The curve's derivative in time."""
        return at.linear("eta", self.curve.slopes)

    def hazard_sign(self, at: At) -> Array:
        return self.slope(at).value

    @abstractmethod
    def as_slope(self, hazard: Operand, eta: Operand) -> Operand:
        """The `slope` that gives this hazard where the curve is at `eta`."""


class LinkedCurve(CumulativeFamily):
    """Royston and Parmar's ``g(S(t)) = eta(t)``. From the time `cured_from`, `eta` is constant."""

    starts_from_ratios = True

    def __init__(
        self,
        curve: CurvePredictor,
        link: Link,
        breaks: Array,
        monotone: Monotone,
        cured_from: float | None = None,
    ) -> None:
        super().__init__(curve, link, breaks, monotone)
        self.cured_from = cured_from
        self.ratio, self.has_cure = link.ratio, cured_from is not None
        # Under proportional hazards an offset is a factor on the hazard, which is cheaper.
        self.is_proportional, self.effect_is_offset = link is HAZARDS, link is not HAZARDS

    def hazard(self, at: At) -> Jet:
        return self.link.slope(at["eta"]) * self.slope(at)

    def as_slope(self, hazard: Operand, eta: Operand) -> Operand:
        # Where survival is 0 or 1 to rounding, the quotient would overflow and no longer matters.
        within = np.clip(value_of(eta), *self.link.eta(_CUMHAZ_RANGE))
        if isinstance(eta, Jet):
            return hazard / self.link.slope(where(within == eta.value, eta, within))
        return hazard / self.link.slope(within)

    def cumhaz_limit(self, at: At) -> Jet:
        return self.cumhaz(at.moved_to(np.array([self.cured_from])))

    def starts(self, rough: RoughHazard) -> Iterator[dict[str, Any]]:
        eta = value_of(self.link.eta(rough.cumhaz(rough.time) * np.exp(rough.log_ratio)))
        yield {"eta": eta}
        # The spline through that curve may fall somewhere, which gives a negative hazard. So also
        # offer rising lines in log(t), sqrt(t) and t, one of which the terms may fit exactly.
        for power in (0, 0.5, 1):
            axis = rough.time**power if power else np.log(rough.time)
            yield {"eta": eta.mean() + (axis - axis.mean()) * (eta.std() + 0.1) / (axis.std() or 1)}
        # With almost no excess hazard, the population's keeps the total positive.
        yield {"eta": eta - 5}

    def runaway(self, at: At, longest: float) -> str | None:
        if at.rows.entry is None or np.median(self.cumhaz(at).value) < _ENDLESS_CUMHAZ:
            return None
        return (
            "with delayed entry the data do not fix the cumulative hazard before anyone enters, "
            "and it runs to infinity. Use FlexibleHazard, which does not need it."
        )


class AdditiveCurve(CumulativeFamily):
    """Additive hazards: ``H(t) = s(t) - s(0) + t x'beta``."""

    def __init__(self, curve: AdditivePredictor, breaks: Array, monotone: Monotone) -> None:
        super().__init__(curve, IDENTITY, breaks, monotone)

    def hazard(self, at: At) -> Jet:
        return self.slope(at)

    def slope(self, at: At) -> Jet:
        slope, offset = super().slope(at), at.rows.offset
        return slope if offset is None else slope + offset

    def as_slope(self, hazard: Operand, eta: Operand) -> Operand:
        return hazard

    def starts(self, rough: RoughHazard) -> list[dict[str, Any]]:
        lines = [{"eta": factor * rough.rate * rough.time} for factor in (1, 10)]
        return [{"eta": rough.cumhaz(rough.time)}, *lines]
