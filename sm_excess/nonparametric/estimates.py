"""What can be asked of one non-parametric curve, and a curve that is kept only as a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from sm_excess.messages import listing
from sm_excess.numerics.arrays import Floats, quotient
from sm_excess.numerics.steps import latest
from sm_excess.storage.records import record

Measure: TypeAlias = Literal["net", "observed", "expected", "cif", "cif_other", "life_years_lost"]


@dataclass(frozen=True)
class MeasureRequest:
    """A measure at some times, for those who are alive at the time `given`."""

    which: Measure
    times: Floats
    given: float = 0.0


class CurveEstimate(NamedTuple):
    value: Floats
    variance: Floats


@record("risk_counts")
@dataclass(frozen=True)
class RiskCounts:
    """Those at risk at some times, and how many have left by then in each way."""

    at_risk: Floats
    exits: Mapping[str, Floats]


class EstimatedCurve(Protocol):
    """The estimates of one group."""

    @property
    def own_times(self) -> Floats:
        """The sorted times that a table shows by default, and that a plot follows."""

    @property
    def changes(self) -> Floats:
        """The sorted times at which the estimates or the counts may jump."""

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        """The measure with its variance; NaN at times that the data say nothing of."""

    def risk_counts(self, times: Floats) -> RiskCounts:
        """The numbers at risk and of exits, at sorted, distinct times."""


@dataclass(frozen=True)
class Tabulation:
    """What a `TabulatedCurve` is to hold.

    `between` has the times that a complete table holds besides those of its jumps, so that it can
    be interpolated closely.
    """

    measures: Sequence[Measure]
    between: Floats
    has_ratios: bool


@record("tabulated_curve")
@dataclass(frozen=True)
class TabulatedCurve:
    """A curve without its rows: each measure's values and variances at some `times`.

    A table that `is_complete` has both sides of every jump, and may be interpolated. With
    `has_ratios`, conditional survival and its variance follow from its values at two times. That
    fails for an average over strata, and for clusters.
    """

    times: Floats
    changes: Floats
    own_times: Floats
    values: Mapping[Measure, Floats]
    variances: Mapping[Measure, Floats]
    counts: RiskCounts
    is_complete: bool
    has_ratios: bool

    def __post_init__(self) -> None:
        columns = [*self.values.values(), *self.variances.values(), *self.counts.exits.values()]
        shapes = {column.shape for column in [*columns, self.times, self.counts.at_risk]}
        is_table = (
            len(shapes) == 1 and self.times.ndim == self.changes.ndim == self.own_times.ndim == 1
        )
        if (
            not is_table
            or not (len(self.times) and len(self.changes))
            or set(self.values) != set(self.variances)
        ):
            raise ValueError("The columns of a saved curve do not agree.")

    @classmethod
    def at_times(
        cls, curve: EstimatedCurve, times: Floats, exact: Floats, kept: Tabulation
    ) -> TabulatedCurve:
        """The curve at time 0 and at the sorted `times`.

        `exact` has the same times, 0 included, snapped onto the curve's own where they nearly tie.
        """
        estimates = {which: curve.estimate(MeasureRequest(which, exact)) for which in kept.measures}
        values = {which: estimate.value for which, estimate in estimates.items()}
        variances = {which: estimate.variance for which, estimate in estimates.items()}
        grid, counts = np.union1d(0.0, times), curve.risk_counts(exact)
        return cls(grid, grid, times, values, variances, counts, False, kept.has_ratios)

    @classmethod
    def whole(cls, curve: EstimatedCurve, kept: Tabulation) -> TabulatedCurve:
        """The curve wherever it changes, and just before each jump."""
        end, before_jumps = curve.changes[-1], np.nextafter(curve.own_times, 0)
        between, beyond = kept.between[kept.between < end], 2 * end + 1
        times = np.unique(np.r_[curve.changes, before_jumps, between, beyond])
        table = cls.at_times(curve, times, times, kept)
        for which, values in table.values.items():
            # After follow-up a measure is known only if it is constant, as a survival of 0 is.
            if values[-1] != values[-2]:
                values[-1] = table.variances[which][-1] = np.nan
        return replace(table, changes=curve.changes, own_times=curve.own_times, is_complete=True)

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        value, variance = self._read(request.which, request.times)
        if not request.given:
            return CurveEstimate(value, variance)
        if not self.has_ratios or request.which not in ("net", "observed", "expected"):
            raise ValueError("given= needs the rows here, but the results were saved without them.")
        start, start_variance = self._read(request.which, np.array([request.given]))
        ratio = value / np.where(start > 0, start, np.nan)
        log_variance = quotient(variance, value**2) - quotient(start_variance, start**2)
        # Where no death lies between the two times, only rounding is left of the difference.
        is_rounding = log_variance <= 1e-12 * quotient(variance, value**2)
        return CurveEstimate(ratio, ratio**2 * np.where(is_rounding, 0.0, log_variance))

    def risk_counts(self, times: Floats) -> RiskCounts:
        self._check_known(times)
        following = np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)
        last = latest(self.times, times)
        exits = {name: counts[last] for name, counts in self.counts.exits.items()}
        return RiskCounts(self.counts.at_risk[following], exits)

    def _read(self, which: Measure, times: Floats) -> CurveEstimate:
        self._check_known(times)
        if which not in self.values:
            raise ValueError(f"These results were saved without {which!r}.")
        columns = (self.values[which], self.variances[which])
        return CurveEstimate(*(np.interp(times, self.times, column) for column in columns))

    def _check_known(self, times: Floats) -> None:
        if not self.is_complete and len(unknown := np.setdiff1d(times, self.times)):
            raise ValueError(
                f"These results were saved at the times {listing(self.times, 12)} only, and not "
                f"at {listing(unknown)}."
            )
