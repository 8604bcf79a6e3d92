"""The non-parametric cumulative incidence, by group and cause."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.causes import CauseKeywords, competing_rows
from sm_excess.data.cohort import cohort, refuse_changes, rejoined, status_codes
from sm_excess.data.completed import without_unfollowed_unit
from sm_excess.data.frames import Strata, as_list, speller
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, code_strata
from sm_excess.messages import listing
from sm_excess.nonparametric.aalen_johansen import (
    IncidenceCurve,
    gray_test,
)
from sm_excess.nonparametric.contrasts import Reference
from sm_excess.nonparametric.curves import CurveEstimator, Groups
from sm_excess.nonparametric.estimates import Measure
from sm_excess.nonparametric.results import (
    CurveResults,
    Finding,
    Quantity,
    gaps_in,
    start_time,
)
from sm_excess.numerics.arrays import Codes
from sm_excess.numerics.quadratic_forms import HypothesisTest
from sm_excess.prediction.estimates import FAILURE, Caption
from sm_excess.storage.records import record

_MOST_CAUSES = 100


@record("curve_causes")
@dataclass(frozen=True)
class Causes:
    """The causes that get a curve.

    With ``cause="all"`` the rows' `event` is a failure of any cause, and `codes` has the position
    of each row's cause among the `names`.
    """

    names: list[object]
    codes: Codes | None = None

    def of_interest(self, rows: Rows, cause: int) -> Rows:
        """The rows with one of the causes as their event, and the others as competing."""
        if self.codes is None:
            return rows
        is_cause = self.codes == cause
        return replace(rows, event=rows.event & is_cause, competing=rows.event & ~is_cause)


@dataclass(frozen=True, kw_only=True)
class CumulativeIncidenceKeywords(CauseKeywords):
    """The strata of the test.

    Parameters
    ----------
    strata : per row or list of columns, optional
        Gray's test compares the groups within these. The curves pool them, but a row
        with no stratum is dropped from both.
    """

    strata: Strata | None = None


class CumulativeIncidence(CurveEstimator):
    r"""The Aalen-Johansen estimate of a cause's cumulative incidence, by group.

    .. math:: F(t) = \sum_{u \le t} S(u-) \, d(u) / n(u)

    where `d` counts the events of that cause, `n` those at risk, and `S` is the Kaplan-Meier curve
    of all causes. Tied times are exact. Standard errors are the infinitesimal jackknife's.

    Build it with `from_formula`, whose right side names the groups. ``cause="all"`` gives a curve
    for every cause.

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

    References
    ----------
    Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Gray (1988). A class of K-sample tests for comparing the cumulative incidence of a competing
    risk. Annals of Statistics 16, 1141-1154.
    """

    _keywords_class = CumulativeIncidenceKeywords

    def _prepare(self, keywords: CumulativeIncidenceKeywords, selection: Selection) -> None:
        causes = _all_causes(keywords, selection)
        if causes is None:
            followed, _ = competing_rows(selection, keywords.cause, keywords.censored)
            causes = Causes([keywords.cause])
        else:
            followed, _ = competing_rows(selection, causes.names[0], keywords.censored)
            # Until the causes are told apart, a failure of any is the event.
            followed = replace(
                followed, event=followed.has_failed, competing=np.zeros_like(followed.event)
            )
        rows, self._notes = cohort(selection, followed, has_steps=True)
        rows = replace(rows, stratum=code_strata(selection.several("strata"))[0])
        if rows.person is not None:
            remedy = "Leave id= out to count each row by itself."
            refuse_changes(rows, self._groups.codes, selection.index, "The group", remedy)
            rows, kept = rejoined(rows, selection.index, remedy)
            self._groups = Groups(self._groups.codes[kept], self._groups.levels)
            if causes.codes is not None:
                causes = replace(causes, codes=causes.codes[kept])
        self._unit, rows = selection.unit, without_unfollowed_unit(rows, selection.unit)
        self._rows, self._causes, self._time_label = rows, causes, selection.response.time_label

    def fit(self) -> CumulativeIncidenceResults:
        """Estimate the curves.

        Returns
        -------
        CumulativeIncidenceResults
        """
        shared = self._rows, self._groups, self._notes, self._tolerance
        results = CumulativeIncidenceResults(*shared, self._causes, self._time_label, self._unit)
        results._warn()
        return results


def _all_causes(keywords: CauseKeywords, selection: Selection) -> Causes | None:
    """With ``cause="all"``: the causes in the status. A censored row has the code -1."""
    status, censored = selection.outcome.get("status"), as_list(keywords.censored)
    if keywords.cause != "all" or status is None:
        return None
    codes, levels = status_codes(selection, censored)
    causes = [level for level in levels if level not in censored]
    if "all" in levels or not causes:
        return None
    if len(causes) > _MOST_CAUSES:
        raise ValueError(f"There are {len(causes):,} causes, but the limit is {_MOST_CAUSES}.")
    places = [causes.index(level) if level in causes else -1 for level in levels]
    return Causes(causes, np.array(places)[codes])


@record("cumulative_incidence")
@dataclass(eq=False, repr=False)
class CumulativeIncidenceResults(CurveResults):
    """The curves of `CumulativeIncidence`, with their tables, their plot and Gray's test.

    A curve is NaN from when nobody in its group is at risk, unless everyone has failed. With
    ``cause="all"`` the tables have the level `cause` after the groups'.
    """

    _causes: Causes
    _time_label: str
    #: The length of a completed unit of time, or 0.
    _unit: float = 0.0
    #: Fits that releases 0.1.0 and 0.2.0 saved keep their intervals.
    _exact_limits: bool = True

    def summary_frame(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        given: float | None = None,
        reference: Reference | None = None,
        contrast: str = "difference",
    ) -> pd.DataFrame:
        """Estimates with standard errors and pointwise limits, by group and time.

        Parameters
        ----------
        times : array_like, optional
            By default each group's own event times, and its end of follow-up.
        alpha : float
            The intervals, which are on the log-log scale, have the level ``1 - alpha``.
        given : float, optional
            For those with no event by this time. `times` still count from 0.
        reference : level, tuple or dict, optional
            The group to contrast each other group with. A dict, such as ``{"arm": "control"}``,
            contrasts within the levels of the other variables.
        contrast : {"difference", "ratio", "attributable"}
            How to compare with `reference`. The last is 1 minus the ratio.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `ci_lower` and `ci_upper`. Before the first event `se` is
            0, and the limits are exact binomial ones.
        """
        return self._table(self._asked(reference, contrast, given=given), times, alpha)

    def test(self, cause: Hashable | None = None) -> HypothesisTest:
        """Gray's test that all the groups have the same cumulative incidence, within strata.

        Parameters
        ----------
        cause : code, optional
            Which of several causes to test.

        Returns
        -------
        statistic, pvalue, df : float
        """
        rows, names = self._rows("Gray's test"), self._causes.names
        if len(self._groups) < 2:
            raise ValueError("Gray's test needs two groups or more, on the formula's right side.")
        if rows.weights is not None:
            raise ValueError(
                "Gray's test does not allow for sampling weights. Fit FineGray with them, and use "
                "its wald_test_terms()."
            )
        if rows.entry is not None:
            raise ValueError(
                "Gray's test does not allow for delayed entry. Compare the groups in a "
                "CauseSpecific model."
            )
        cause = names[0] if cause is None and len(names) == 1 else speller(names)(cause)
        if cause not in names:
            raise ValueError(f"Say which cause to test, with cause= one of {listing(names, 12)}.")
        rows = replace(self._causes.of_interest(rows, names.index(cause)), group=self._groups.codes)
        return gray_test(rows.take(np.argsort(rows.time)), len(self._groups))

    def _heading(self) -> tuple[str, dict[str, str]]:
        settings = {"Method": "Aalen-Johansen", "Cause": ", ".join(map(str, self._causes.names))}
        return "CumulativeIncidence Results", settings

    def _quantity(self, given: float | None = None) -> Quantity:
        start, label, cause = start_time(given), "Cumulative incidence", self._causes.names[0]
        if self._causes.codes is None:
            label += f" of {cause}" if isinstance(cause, str) else f" of cause {cause}"
        notes = []
        if given is not None:
            label += f", if no event by {given:g}"
            notes.append(f"The estimates are for those with no event by {given:g}.")
        caption = Caption(label, self._time_label, is_step=not self._unit)
        return Quantity("cif", start, FAILURE, caption, notes)

    @cached_property
    def _estimated(self) -> list[IncidenceCurve]:
        rows, causes, edges = self._rows("Estimation"), self._causes, None
        if self._unit:
            # Nothing happens in the units that nobody leaves in, and they may be very many.
            last = np.floor(rows.time / self._unit)
            edges = self._unit * np.unique(np.r_[0, last, last + 1])
        by_cause = (causes.of_interest(rows, at) for at in range(len(causes.names)))
        by_group = zip(*map(self._groups.split, by_cause), strict=True)
        return [
            IncidenceCurve(own, edges, self._exact_limits) for group in by_group for own in group
        ]

    def _find(self) -> Iterator[Finding]:
        return gaps_in(
            (self._groups.label(at), curve.followed)
            for at, curve in enumerate(self._estimated[:: len(self._causes.names)])
            if curve.followed.entry is not None
        )

    @cached_property
    def _curve_levels(self) -> Groups:
        causes = self._causes
        return (
            self._groups if causes.codes is None else self._groups.for_each("cause", causes.names)
        )

    def _tabulation(self) -> tuple[list[Measure], bool]:
        return ["cif"], False

    def _to_grid_record(self, times: ArrayLike) -> CumulativeIncidenceResults:
        codes = self._causes.codes
        causes = replace(self._causes, codes=None if codes is None else codes[:0])
        return replace(super()._to_grid_record(times), _causes=causes)
