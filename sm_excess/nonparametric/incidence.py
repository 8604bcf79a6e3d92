"""The non-parametric cumulative incidence."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from sm_excess.core.constructors import FromFormula
from sm_excess.data.causes import CauseKeywords
from sm_excess.data.frames import as_codes
from sm_excess.data.people import refuse_changes, rejoined
from sm_excess.data.selection import Argument, Selection
from sm_excess.data.source import Source
from sm_excess.data.strata import Strata, code_strata, strata_arguments
from sm_excess.nonparametric.curves import CurveEstimator, Groups
from sm_excess.nonparametric.incidence_results import Causes, CumulativeIncidenceResults
from sm_excess.numerics.arrays import Codes

_MOST_CAUSES = 100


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

    def all_causes(self, selection: Selection) -> tuple[list[Hashable], Codes] | None:
        """With ``cause="all"``: the status's causes, and each row's place among them or -1."""
        status = selection.outcome.get("status")
        if self.cause != "all" or status is None:
            return None
        codes, levels = as_codes(status.values)
        censored = np.ravel(np.array(self.censored, dtype=object)).tolist()
        causes = [level for level in levels if level not in censored]
        if "all" in levels or not causes:
            return None
        if len(causes) > _MOST_CAUSES:
            raise ValueError(f"There are {len(causes):,} causes, but the limit is {_MOST_CAUSES}.")
        places = [causes.index(level) if level in causes else -1 for level in levels]
        return causes, np.array(places)[codes]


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

    from_formula = FromFormula(CumulativeIncidenceKeywords)

    def _prepare(self, keywords: CumulativeIncidenceKeywords, selection: Selection) -> None:
        every = keywords.all_causes(selection)
        if every is not None:
            keywords = replace(keywords, cause=every[0][0])
        followed, _ = keywords.competing_rows(selection)
        if every is not None:
            # Until the causes are told apart, a failure of any is the event.
            followed = replace(
                followed, event=every[1] >= 0, competing=np.zeros_like(followed.event)
            )
        rows, self._notes = keywords.cohort(selection, followed, has_steps=True)
        rows = replace(rows, stratum=code_strata(selection.several("strata"))[0])
        kept = np.arange(len(rows))
        if rows.person is not None:
            remedy = "Leave id= out to count each row by itself."
            refuse_changes(rows, self._groups.codes, selection.index, "The group", remedy)
            rows, kept = rejoined(rows, selection.index, remedy)
            self._groups = Groups(self._groups.codes[kept], self._groups.levels)
        self._causes = (
            Causes([keywords.cause]) if every is None else Causes(every[0], every[1][kept])
        )
        self._rows, self._time_label = rows, selection.response.time_label

    def fit(self) -> CumulativeIncidenceResults:
        """Estimate the curves.

        Returns
        -------
        CumulativeIncidenceResults
        """
        return CumulativeIncidenceResults(
            self._rows, self._groups, self._causes, self._time_label, self._notes, self._tolerance
        )
