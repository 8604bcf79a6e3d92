"""The probabilities of causes and of states without a model, by group."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from sm_excess.data.causes import CauseKeywords, competing_rows
from sm_excess.data.cohort import cohort, refuse_changes, rejoined, status_codes
from sm_excess.data.completed import without_unfollowed_unit
from sm_excess.data.frames import Strata, as_list, speller
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, code_strata
from sm_excess.data.source import Source
from sm_excess.data.states import StateKeywords, States, histories
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.graphics.plots import Chart, Curve
from sm_excess.messages import check_choice, listing, warn, warning_once
from sm_excess.nonparametric.aalen_johansen import IncidenceCurve, StateCurve, Stays, gray_test
from sm_excess.nonparametric.estimates import MeasureRequest
from sm_excess.nonparametric.results import (
    CurveEstimator,
    CurveResults,
    Finding,
    Groups,
    Quantity,
    Reference,
    Tables,
    describes_contrasts,
    gaps_in,
    start_time,
)
from sm_excess.nonparametric.risk_sets import first_gap
from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.numerics.quadratic_forms import HypothesisTest
from sm_excess.prediction.estimates import FAILURE, POSITIVE, SURVIVAL, Caption, Estimates
from sm_excess.storage.records import record

_MOST_CAUSES = 100

Which: TypeAlias = Literal["probability", "length_of_stay"]


@record("curve_causes")
@dataclass(frozen=True)
class Causes:
    """The causes that get a curve.

    With ``cause="all"`` the rows' `event` is a failure of any cause, and `codes` has the position
    of each row's cause among the `names`.
    """

    names: list[object]
    codes: Codes | None = None

    def position(self, cause: Hashable) -> int:
        """Where the cause that a user names is among the `names`. A lone one need not be named."""
        names = self.names
        cause = names[0] if cause is None and len(names) == 1 else speller(names)(cause)
        if cause not in names:
            raise ValueError(f"Say which cause, with cause=. This fit has {listing(names, 12)}.")
        return names.index(cause)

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
        causes = _causes(keywords, selection)
        followed, _ = competing_rows(selection, causes.names[0], keywords.censored)
        if causes.codes is not None:
            # Until the causes are told apart, a failure of any is the event.
            failed = followed.has_failed
            followed = replace(followed, event=failed, competing=np.zeros_like(failed))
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
        self._rows, self._causes = rows, causes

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


def _causes(keywords: CauseKeywords, selection: Selection) -> Causes:
    """The one cause; or with ``cause="all"`` those in the status, and -1 for the censored."""
    status, censored = selection.outcome.get("status"), as_list(keywords.censored)
    if keywords.cause != "all" or status is None:
        return Causes([keywords.cause])
    codes, levels = status_codes(selection, censored)
    causes = [level for level in levels if level not in censored]
    if "all" in levels or not causes:
        return Causes([keywords.cause])
    if len(causes) > _MOST_CAUSES:
        raise ValueError(f"There are {len(causes):,} causes, but the limit is {_MOST_CAUSES}.")
    places = [causes.index(level) if level in causes else -1 for level in levels]
    return Causes(causes, np.array(places)[codes])


def _edges(rows: Rows, unit: float) -> Floats | None:
    """The ends of the completed units. Those that nobody leaves in are merged: they may be many."""
    if not unit:
        return None
    last = np.floor(rows.time / unit)
    return unit * np.unique(np.r_[0, last, last + 1])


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

    @describes_contrasts
    def summary_frame(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        cause: Hashable = None,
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
        cause : code, optional
            After ``cause="all"``, the one to show.
        given : float, optional
            For those with no event by this time. `times` still count from 0.
        {contrasts}

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `ci_lower` and `ci_upper`. Before the first event `se` is
            0, and the limits are exact binomial ones.
        """
        return self._table(self._asked(reference, contrast, cause=cause, given=given), times, alpha)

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
        rows = self._rows("Gray's test")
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
        own = self._causes.of_interest(rows, self._causes.position(cause))
        rows = replace(own, group=self._groups.codes)
        return gray_test(rows.take(np.argsort(rows.time)), len(self._groups))

    def _heading(self) -> tuple[str, dict[str, str]]:
        settings = {"Method": "Aalen-Johansen", "Cause": ", ".join(map(str, self._causes.names))}
        return "CumulativeIncidence Results", settings

    def _quantity(self, cause: Hashable = None, given: float | None = None) -> Quantity:
        start, label, causes = start_time(given), "Cumulative incidence", self._causes
        shown = None if cause is None and causes.codes is not None else causes.position(cause)
        if shown is not None:
            name = causes.names[shown]
            label += f" of {name}" if isinstance(name, str) else f" of cause {name}"
        notes = []
        if given is not None:
            label += f", if no event by {given:g}"
            notes.append(f"The estimates are for those with no event by {given:g}.")
        caption = Caption(label, self._time_label, is_step=not self._unit)
        state = None if causes.codes is None else shown
        return Quantity("cif", start, FAILURE, caption, notes, state=state)

    @cached_property
    def _estimated(self) -> list[IncidenceCurve]:
        rows, causes = self._rows("Estimation"), self._causes
        edges = _edges(rows, self._unit)
        by_cause = (causes.of_interest(rows, at) for at in range(len(causes.names)))
        by_group = zip(*map(self._groups.split, by_cause), strict=True)
        return [
            IncidenceCurve(own, edges, self._exact_limits) for group in by_group for own in group
        ]

    def _find(self) -> Iterator[Finding]:
        firsts = enumerate(self._estimated[:: len(self._causes.names)])
        return gaps_in([(self._groups.label(at), own.gap) for at, own in firsts if own.gap])

    @cached_property
    def _curve_levels(self) -> Groups:
        causes = self._causes
        return (
            self._groups if causes.codes is None else self._groups.for_each("cause", causes.names)
        )

    def _to_grid_record(self, times: ArrayLike) -> CumulativeIncidenceResults:
        codes = self._causes.codes
        causes = replace(self._causes, codes=None if codes is None else codes[:0])
        return replace(super()._to_grid_record(times), _causes=causes)


class AalenJohansen(CurveEstimator):
    r"""The Aalen-Johansen estimate of the probability of being in each state, by group.

    .. math:: p(t) = p(0) \prod_{u \le t} T(u)

    where `T` has the shares of those at risk in each state who go to each, and `p(0)` the shares
    in each state at time 0. Standard errors are the infinitesimal jackknife's, by person.

    Build it with `from_formula`, whose right side names the groups. The rows are stays, as for
    `MultiState`.

    Parameters
    ----------
    {keywords}

    Examples
    --------
    >>> import sm_excess as sx
    >>> rows = {
    ...     "id": [1, 1, 2, 3, 4],
    ...     "start": [0, 1, 0, 0, 0],
    ...     "stop": [1, 4, 2, 3, 5],
    ...     "state": ["well", "ill", "well", "well", "well"],
    ...     "to": ["ill", "dead", "censored", "dead", "censored"],
    ... }
    >>> res = sx.AalenJohansen.from_formula(
    ...     "Surv(start, stop, to) ~ 1", rows, from_state="state", id="id"
    ... ).fit()
    >>> res.summary_frame(times=[3])["estimate"].tolist()
    [0.375, 0.25, 0.375]

    References
    ----------
    Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. Scandinavian Journal of Statistics 5, 141-150.
    """

    _keywords_class = StateKeywords

    def _build(self, source: Source) -> None:
        # A broken history is an error, before any of its rows is dropped as incomplete.
        self._histories = histories(source, self._keywords)
        super()._build(self._histories.source)

    def _prepare(self, keywords: StateKeywords, selection: Selection) -> None:
        rows, self._notes = cohort(selection, self._histories.of(selection), has_steps=True)
        remedy = "A curve is for people who stay in their group. Make the change a state."
        refuse_changes(rows, self._groups.codes, selection.index, "The group", remedy)
        self._notes += self._histories.states.notes(rows)
        self._unit = selection.unit
        self._rows = without_unfollowed_unit(replace(rows, entered=None), selection.unit)

    def fit(self) -> AalenJohansenResults:
        """Estimate the curves.

        Returns
        -------
        AalenJohansenResults
        """
        shared = self._rows, self._groups, self._notes, self._tolerance
        results = AalenJohansenResults(
            *shared, self._histories.states, self._time_label, self._unit
        )
        results._warn()
        return results


@record("aalen_johansen")
@dataclass(eq=False, repr=False)
class AalenJohansenResults(CurveResults):
    """The curves of `AalenJohansen`, with their tables and their plot.

    A curve is NaN from when nobody in its group is at risk, unless everyone has been absorbed. It
    also is after the last stay in a state that leads to it, if that state still has a probability.
    """

    _states: States
    _time_label: str
    #: The length of a completed unit of time, or 0.
    _unit: float = 0.0

    @property
    def states(self) -> list[Hashable]:
        """The states: first those that have stays."""
        return list(self._states.names)

    @describes_contrasts
    def summary_frame(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        which: Which = "probability",
        state: Hashable = None,
        from_state: Hashable = None,
        given: float | None = None,
        reference: Reference | None = None,
        contrast: str = "difference",
    ) -> pd.DataFrame:
        """Estimates with standard errors and pointwise limits, by group, state and time.

        Parameters
        ----------
        times : array_like, optional
            By default each group's own times of transition, and each state's end of follow-up.
        alpha : float
            The intervals have the level ``1 - alpha``.
        which : {"probability", "length_of_stay"}
            The probability of being in a state, or the area under it from 0, or from `given`.
        state : state, optional
            By default every state, under the index level `state`.
        from_state : state, optional
            For those in this state at `given`. It assumes that their past does not matter.
        given : float, optional
            Without `from_state`, for those in any state that has stays at this time. `times`
            still count from 0.
        {contrasts}

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `ci_lower` and `ci_upper`. Limits are on the log-log
            scale, and for a length of stay on the log scale. At a probability of 0 or 1, `se` is 0
            and they are exact binomial ones.
        """
        keywords = {"which": which, "state": state, "from_state": from_state, "given": given}
        return self._table(self._asked(reference, contrast, **keywords), times, alpha)

    def _heading(self) -> tuple[str, dict[str, str]]:
        settings = {"Method": "Aalen-Johansen", "States": ", ".join(map(str, self.states))}
        return "AalenJohansen Results", settings

    def _quantity(
        self,
        which: Which = "probability",
        state: Hashable = None,
        from_state: Hashable = None,
        given: float | None = None,
    ) -> Quantity:
        check_choice("which", which, get_args(Which))
        states, start, is_area = self._states, start_time(given), which == "length_of_stay"
        shown = None if state is None else states.code(state, "state")
        origin = None if from_state is None else self._origin(from_state, start)
        label = "Length of stay" if is_area else "Probability"
        if shown is not None:
            label += f" {'in' if is_area else 'of being in'} {states.names[shown]}"
        if origin is not None or given is not None:
            among = states.names[: states.n_transient] if origin is None else [states.names[origin]]
            label += f", if in {' or '.join(map(str, among))} at {start:g}"
        notes = [] if label == "Probability" else [f"The estimates are: {label}."]
        caption = Caption(label, self._time_label, is_step=not (is_area or self._unit))
        scale = POSITIVE if is_area else FAILURE
        return Quantity(which, start, scale, caption, notes, state=shown, from_state=origin)

    def _origin(self, from_state: Hashable, start: float) -> int:
        """The code of the state to start in. It warns of the groups that have nobody there."""
        states, origin = self._states, self._states.code(from_state, "from_state")
        if origin >= states.n_transient:
            raise ValueError(
                f"Nothing follows {from_state!r}. from_state must be one of "
                f"{listing(states.names[: states.n_transient], 12)}."
            )
        self._rows("from_state=")
        empty = []
        for at, stays in enumerate(self._stays):
            own = stays.by_state[origin]
            gap = first_gap(own, start)
            if own.time.max(initial=0) <= start or (gap and gap[0] <= start):
                empty.append(self._groups.label(at))
        if empty:
            where = f" in {listing(empty)}" if any(empty) else ""
            warn(
                f"Nobody is in {from_state!r} just after time {start:g}{where}, so "
                "what follows from it is NaN. Start at another time, with given=.",
                UndefinedEstimateWarning,
            )
        return origin

    @cached_property
    def _stays(self) -> list[Stays]:
        rows, count = self._rows("Estimation"), len(self._states.names)
        assert rows.state is not None and rows.cause is not None
        leads = np.zeros((count, count))
        leads[rows.state[rows.event], rows.cause[rows.event]] = 1
        reaches = np.isfinite(shortest_path(leads))
        firsts = rows.state if rows.is_first is None else rows.state[rows.is_first]
        starts = np.bincount(firsts, minlength=count) > 0
        edges = _edges(rows, self._unit)
        return [
            Stays(own, self._states, reaches, starts, edges) for own in self._groups.split(rows)
        ]

    @cached_property
    def _estimated(self) -> list[StateCurve]:
        return [StateCurve(stays, at) for stays in self._stays for at in range(len(self.states))]

    def _find(self) -> Iterator[Finding]:
        states, labelled = self._states, []
        for at, stays in enumerate(self._stays):
            label = self._groups.label(at)
            # A state that no transition leads to is empty only for want of follow-up.
            gaps = [(label, self._estimated[at * len(self.states)].gap)] + [
                (f"{label} state {states.names[state]}".strip(), first_gap(stays.by_state[state]))
                for state in states.initial
                if state not in states.entered
            ]
            labelled += [(name, gap) for name, gap in gaps if gap][:1]
        return gaps_in(labelled, "given=" if states.n_transient == 1 else "from_state= and given=")

    @cached_property
    def _curve_levels(self) -> Groups:
        return self._groups.for_each("state", self._states.names)

    def _estimate(
        self, at: int, request: MeasureRequest, quantity: Quantity, alpha: float
    ) -> Estimates:
        """As in a model, a state that people start in has the limits of survival."""
        origin = quantity.from_state
        starts = (self._states.initial or [0]) if origin is None else [origin]
        if at % len(self.states) in starts and quantity.which == "probability":
            quantity = quantity._replace(scale=SURVIVAL)
        return super()._estimate(at, request, quantity, alpha)

    def _picture(self, alpha: float, **keywords: Any) -> tuple[list[Curve], Chart]:
        with warning_once():
            (curves, chart), quantity = super()._picture(alpha, **keywords), self._asked(**keywords)
        count, origin = len(self.states), quantity.from_state
        counted = np.arange(self._states.n_transient)
        if origin is not None:
            counted = counted[self._stays[0].reaches[origin, counted]]

        def at_risk(first: int, times: Floats) -> Floats:
            """Those in any state that the curves pass through."""
            return np.sum([self._at_risk(first + int(state), times) for state in counted], axis=0)

        for place, (at, *_) in enumerate(self._lines(quantity)):
            curve = curves[place]
            # A step must not run on to the next time, at which the curve is unknown.
            known = slice(max(np.sum(~np.isnan(curve.y)), 1) if chart.steps else None)
            parts = {name: getattr(curve, name)[known] for name in ("x", "y", "lower", "upper")}
            counts = None if quantity.pairs else partial(at_risk, at - at % count)
            curves[place] = replace(curve, at_risk=counts, **parts)
        return curves, chart

    def _counts_by_group(self) -> Floats:
        # The tables count stays, not people, and their small groups are withheld already.
        if isinstance(self._cohort, Tables):
            return np.full((2, len(self._groups)), np.inf)
        return super()._counts_by_group()
