"""The non-parametric cumulative incidence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sm_excess.core.constructors import FromFormula
from sm_excess.data.causes import CauseKeywords
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Argument, Selection
from sm_excess.data.source import Source
from sm_excess.data.strata import Strata, code_strata, strata_arguments
from sm_excess.nonparametric.aalen_johansen import Counts, failure_grid, incidence_variance
from sm_excess.nonparametric.curves import CurveEstimator, CurveResults, Groups
from sm_excess.nonparametric.gray import gray_test
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.quadratic_forms import HypothesisTest
from sm_excess.numerics.steps import latest, members
from sm_excess.prediction.scales import FAILURE


@dataclass(frozen=True, kw_only=True)
class CumulativeIncidenceKeywords(CauseKeywords):
    """The strata of the test.

    Parameters
    ----------
    strata : per row or list of columns, optional
        Gray's test compares the groups within these. The curves ignore them.
    """

    strata: Strata | None = None

    def arguments(self, source: Source) -> list[Argument]:
        return super().arguments(source) + strata_arguments("strata", self.strata, source.data)


class CumulativeIncidence(CurveEstimator):
    r"""The Aalen-Johansen estimate of one cause's cumulative incidence, by group.

    .. math:: F(t) = \sum_{u \le t} S(u-) \, d(u) / n(u)

    where `d` counts the events of that cause, `n` those at risk, and `S` is the Kaplan-Meier curve
    of all causes. Tied times are exact. Standard errors are the infinitesimal jackknife's.

    Build it with `from_formula`, whose right side names the groups.

    Parameters
    ----------
    {keywords}

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_mgus2()
    >>> res = sx.CumulativeIncidence.from_formula("Surv(etime, event) ~ sex", data, cause=1).fit()
    >>> res.summary_frame(times=[120])["estimate"].round(3).tolist()
    [0.074, 0.055]
    >>> round(res.test().pvalue, 2)
    0.27
    """

    from_formula = FromFormula(CumulativeIncidenceKeywords)

    def _prepare(self, keywords: CumulativeIncidenceKeywords, selection: Selection) -> None:
        rows, _ = keywords.cohort(selection, keywords.competing_rows(selection)[0], has_steps=True)
        if rows.entry is not None:
            raise ValueError("Delayed entry is not supported with competing risks.")
        stratum = code_strata(selection.several("strata"))[0]
        rows = replace(rows, group=self._groups.codes, stratum=stratum)
        self._rows, cause = rows.take(np.argsort(rows.time)), keywords.cause
        self._label = f"Cumulative incidence of {'' if isinstance(cause, str) else 'cause '}{cause}"
        self._time_label = selection.response.time_label

    def fit(self) -> CumulativeIncidenceResults:
        """Estimate the curves."""
        return CumulativeIncidenceResults(self._rows, self._groups, self._label, self._time_label)


class CumulativeIncidenceResults(CurveResults):
    """Aalen-Johansen curves. One is NaN after its group's follow-up, unless everyone has failed."""

    def __init__(self, rows: Rows, groups: Groups, label: str, time_label: str) -> None:
        super().__init__(groups, FAILURE, label, time_label)
        assert rows.group is not None
        self._rows = rows
        self._curves = [_Curve(rows.take(at)) for at in members(rows.group)]

    def test(self) -> HypothesisTest:
        """Gray's test that all the groups have the same cumulative incidence, within strata."""
        if len(self._groups) < 2:
            raise ValueError("Gray's test needs two groups or more, on the formula's right side.")
        if self._rows.weights is not None:
            raise ValueError(
                "Gray's test does not allow for sampling weights. Fit FineGray with them, and use "
                "its wald_test_terms()."
            )
        return gray_test(self._rows, len(self._groups))

    def _evaluate(self, group: int, times: Array) -> tuple[Array, Array]:
        curve = self._curves[group]
        step = latest(curve.grid, times)
        known = np.where(times <= curve.known_until, 1.0, np.nan)
        return curve.estimate[step] * known, curve.se[step] * known

    def _own_times(self, group: int) -> Array:
        return self._curves[group].times


class _Curve:
    def __init__(self, rows: Rows) -> None:
        self.grid, end = failure_grid(rows), rows.time.max()
        counts = squares = Counts.of(rows, self.grid, rows.combined_weights)
        if rows.weights is not None:
            squares = Counts.of(rows, self.grid, rows.weights_or_ones * rows.weights)
        self.estimate, self.se = counts.incidence, np.sqrt(incidence_variance(counts, squares))
        #: The event times, and the end of follow-up so that a plot reaches it.
        self.times = np.union1d(self.grid[counts.events > 0], end)
        self.known_until = end if counts.staying[-1] else np.inf
