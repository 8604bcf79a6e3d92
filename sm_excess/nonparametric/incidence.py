"""The non-parametric cumulative incidence."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_excess.core.comparison import HypothesisTest
from sm_excess.data.causes import read_outcomes
from sm_excess.data.response import time_label
from sm_excess.data.rows import Rows
from sm_excess.data.sample import WEIGHTS
from sm_excess.data.source import Source
from sm_excess.data.strata import code_strata, strata_keywords
from sm_excess.nonparametric.aalen_johansen import Counts, failure_grid, incidence_variance
from sm_excess.nonparametric.curves import CurveEstimator, CurveResults, Groups
from sm_excess.nonparametric.gray import gray_test
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.steps import latest, members
from sm_excess.prediction.scales import FAILURE


class CumulativeIncidence(CurveEstimator):
    r"""The Aalen-Johansen estimate of one cause's cumulative incidence, by group.

    .. math:: F(t) = \sum_{u \le t} S(u-) \, d(u) / n(u)

    where `d` counts the events of that cause, `n` those at risk, and `S` is the Kaplan-Meier curve
    of all causes. Tied times are exact. Standard errors are the infinitesimal jackknife's.

    Build it with `from_formula`, whose right side names the groups.

    Parameters
    ----------
    status, cause, censored, freq_weights, weights, missing, zero_time
        As for `FineGray`. Delayed entry is refused.
    strata : per-row or list of columns, optional
        Gray's test compares the groups within these. The curves ignore them.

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

    def __init__(
        self,
        source: Source,
        *,
        status: Any = None,
        cause: Any = 1,
        censored: Any = 0,
        strata: Any = None,
        freq_weights: Any = None,
        weights: Any = None,
        missing: str = "drop",
        zero_time: str | float = "shift",
    ) -> None:
        super().__init__(source)
        keywords = {"status": status, "freq_weights": freq_weights, "weights": weights}
        keywords |= strata_keywords("strata", strata, source.data)
        sample, self._groups = self._select(keywords, missing)
        arrays: dict[str, Any] = {name: sample.numbers(name) for name in WEIGHTS}
        arrays |= read_outcomes(sample, cause, censored, zero_time).arrays
        arrays |= {
            "group": self._groups.codes,
            "stratum": code_strata("strata", sample.keywords)[0],
        }
        self._rows = Rows(len(sample.index), arrays).take(np.argsort(arrays["time"]))
        self._label = f"Cumulative incidence of {'' if isinstance(cause, str) else 'cause '}{cause}"

    def fit(self) -> CumulativeIncidenceResults:
        """Estimate the curves."""
        axis = time_label(self._source.response)
        return CumulativeIncidenceResults(self._rows, self._groups, self._label, axis)


class CumulativeIncidenceResults(CurveResults):
    """Aalen-Johansen curves. One is NaN after its group's follow-up, unless everyone has failed."""

    def __init__(self, rows: Rows, groups: Groups, label: str, time_label: str) -> None:
        super().__init__(groups, FAILURE, label, time_label)
        self._rows = rows
        self._curves = [_Curve(rows.take(at)) for at in members(rows["group"])]

    def test(self) -> HypothesisTest:
        """Gray's test that all the groups have the same cumulative incidence, within strata."""
        if len(self._groups) < 2:
            raise ValueError("Gray's test needs two groups or more, on the formula's right side.")
        if "weights" in self._rows:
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
        self.grid, end = failure_grid(rows), rows["time"].max()
        counts = squares = Counts.of(rows, self.grid, rows.weights)
        if "weights" in rows:
            squares = Counts.of(rows, self.grid, rows.weights * rows["weights"])
        self.estimate, self.se = counts.incidence, np.sqrt(incidence_variance(counts, squares))
        #: The event times, and the end of follow-up so that a plot reaches it.
        self.times = np.union1d(self.grid[counts.events > 0], end)
        self.known_until = end if counts.staying[-1] else np.inf
