"""Competing risks: the hazards of the exits from one state.

With `S` and `h` the survival and hazard of all the causes, the incidence of the cause `k` is the
integral of ``S h_k``. Hazards are often infinite at time 0, so it is integrated by parts:

    F_k(t) = s_k (1 - S(t)) + S(t) D_k(t) + integral of D_k S h,   with D_k = H_k - s_k H

That holds for any constant `s_k`. It is taken as the cause's share of the earliest events, so
that `D_k` vanishes where `h` is steepest. The shares sum to 1, and so the `F_k` and `S` do,
whatever the error of the integral.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.core.regression import Ratios
from sm_excess.data.causes import (
    StatusCodes,
    check_censoring,
    exits_of,
    refuse_unnamed_censoring,
)
from sm_excess.data.cohort import cohort, status_codes
from sm_excess.data.frames import PerRow, as_list, plain_code, speller
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, select_rows
from sm_excess.data.source import CohortKeywords, Source
from sm_excess.data.specification import Sample, Specification
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.messages import listing, warning_once
from sm_excess.models.multi_state.joint import (
    Cause,
    HazardsModel,
    HazardsOptions,
    HazardsPredictor,
    HazardsResults,
    HazardsSettings,
    Transition,
    check_changes,
    joined,
)
from sm_excess.numerics.arrays import Array, Codes, Seed
from sm_excess.numerics.jet import Jet, where
from sm_excess.parametric.results import ParametricResults
from sm_excess.parametric.simulation import simulate
from sm_excess.prediction.calculus import INTEGRAL_POINTS, integrate
from sm_excess.prediction.curves import ConditionalCurves, Curves
from sm_excess.prediction.estimates import FAILURE
from sm_excess.prediction.quantities import NET, Quantity
from sm_excess.prediction.request import NewRows, PredictionKeywords
from sm_excess.storage.records import record

# The earliest events are those within this share of the follow-up.
_EARLIEST = 1e-7
_TINY = np.finfo(float).tiny

MOST_CAUSES = 50
_OF_BACKGROUND = {
    *("life_table", "age", "by", "bhazard", "cum_bhazard"),
    *("smr", "scale_bhazard", "bhazard_formula"),
}


@dataclass(frozen=True)
class CauseSpecificPredictor(HazardsPredictor):
    """The predictor of the all-cause hazard, and of each cause's share."""

    has_effects: bool

    default_quantity = "cif"

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        if keywords.marginal or keywords.group is not None:
            raise ValueError(
                "CauseSpecific takes neither marginal= nor group=. With groups=, each cause has "
                "its own random effect: predict from res.causes, or leave them at 0."
            )
        if (
            self.has_effects
            and keywords.marginal is None
            and (keywords.is_averaged or self._knows_clusters(keywords))
        ):
            raise ValueError(
                "With groups=, CauseSpecific predicts only at random effects of 0, which do not "
                "describe these patients. Write ranef(...) in the formula for each cluster's own "
                "effects, or give marginal=False."
            )
        if keywords.floor:
            raise ValueError("CauseSpecific has no one hazard of death, so no floor=.")
        code, codes = speller(self.hazards)(keywords.cause), listing(self.hazards, 12)
        if code is None and which in NET:
            return NET[which]
        if code is not None and not (isinstance(code, Hashable) and code in self.hazards):
            raise ValueError(f"cause must be one of {codes}, not {code!r}.")
        of_cause = self._quantities(code)
        if which not in of_cause:
            raise ValueError(
                f"CauseSpecific cannot predict {which!r}{'' if code is None else ' of a cause'}. "
                f"With cause= it has {listing(of_cause)}, and without it {listing(NET, 30)}."
            )
        if code is None:
            raise ValueError(f"{which!r} needs cause=, one of {codes}.")
        return of_cause[which]

    def _quantities(self, code: Hashable) -> dict[str, Quantity]:
        # Labels are format strings.
        name = f"cause {code}".replace("{", "{{").replace("}", "}}")
        # Every cause adds derivatives at each point, so blocks shrink as the causes grow.
        points = INTEGRAL_POINTS * max(len(self.hazards) // 6, 1)

        def mean(of_each: Callable[..., Jet]) -> Callable[[Curves, Array], Jet]:
            return lambda curves, time: curves.mean(partial(of_each, code), time, points=points)

        def hazard(curves: Curves, time: Array) -> Jet:
            """Standardised, it is the mean over those who are still alive."""
            own = self.hazards[code]
            return curves.among_survivors(lambda each, t: _curves_of(own, each).hazard(t), time)

        incidence, lost = f"cumulative incidence of {name}", f"lifetime lost to {name}"
        return {
            "cif": Quantity(incidence, mean(self._incidence), FAILURE, points=points),
            "hazard": Quantity(f"hazard of {name}", hazard, is_instantaneous=True, unit="rate"),
            "life_years_lost": Quantity(
                lost, mean(self._time_lost), points=points, is_area=True, unit="time"
            ),
        }

    def _incidence(self, code: Hashable, each: ConditionalCurves, time: Array) -> Jet:
        """`F_k`, by the formula at the top of this file."""
        causes = {key: _curves_of(model, each) for key, model in self.hazards.items()}
        soon = np.atleast_2d(each.options.given + _EARLIEST * each.options.longest)
        early = {key: abs(own.cumhaz(soon).value) + _TINY for key, own in causes.items()}
        own, share = causes[code], early[code] / sum(early.values())

        def surplus(at: Array, factor: Jet | float) -> Jet:
            """``S D_k`` times a factor."""
            cumhaz = each.cumhaz(at)
            return _times_survival(np.exp(-cumhaz), (own.cumhaz(at) - cumhaz * share) * factor)

        undiscounted = replace(each.options, discount_rate=0.0)
        rest = integrate(lambda nodes: surplus(nodes, each.hazard(nodes)), undiscounted, time)
        return each.failure(time) * share + surplus(time, 1.0) + rest

    def _time_lost(self, code: Hashable, each: ConditionalCurves, time: Array) -> Jet:
        """The (discounted) area under the incidence.

        Each event of the cause loses the whole span up to `time`, less the time lived before it.
        """
        own, span = _curves_of(self.hazards[code], each), each.options.span
        lived = integrate(
            lambda nodes: _times_survival(each.survival(nodes), own.hazard(nodes)) * span(nodes),
            replace(each.options, discount_rate=0.0),
            time,
        )
        return self._incidence(code, each, time) * span(time) - lived


def _curves_of(model: HazardModel, each: ConditionalCurves) -> ConditionalCurves:
    """The same rows' curves if one cause's hazard were the only one."""
    return ConditionalCurves(replace(each.options, model=model), each.rows, each.params)


def _times_survival(survival: Jet, factor: Jet) -> Jet:
    """Where nobody is left the product is 0, even if the hazard has overflowed."""
    product = survival * factor
    return product if survival.value.all() else where(survival.value == 0, 0.0, product)


@dataclass(frozen=True, kw_only=True)
class SharedKeywords(CohortKeywords):
    """The keywords that hold for all the causes alike.

    Parameters
    ----------
    offset : per row, optional
        Added to the linear predictor of each cause's formula.
    groups : per row, optional
        Clusters, such as hospitals, that share a random effect for each cause.
    recurrent : bool, optional
        As in the causes' model.
    """

    offset: PerRow | None = None
    groups: PerRow | None = None
    recurrent: bool | None = None


@dataclass(frozen=True, kw_only=True)
class CauseSpecificOptions(HazardsOptions):
    """The causes.

    Parameters
    ----------
    censored : code or list of codes
        The status of censored rows. Every other code is a cause.
    causes : dict, optional
        What differs for some causes, by their code: ``{2: {"formula": "age", "df": 2}}``. It may
        hold a right side as ``"formula"``, the model's keywords, and another ``"model"``, which
        inherits none of the first model's own keywords.
    """

    censored: StatusCodes = 0
    causes: Mapping[Any, Mapping[str, object]] | None = None

    def check(self) -> None:
        causes = {} if self.causes is None else self.causes
        check_changes("causes", causes, SharedKeywords.names(), "{2: {'formula': 'age', 'df': 2}}")


@record("cause_specific")
@dataclass(frozen=True)
class CauseSpecificSettings(HazardsSettings):
    """The causes, and a code of censoring."""

    censored: Hashable = 0


class CauseSpecificResults(HazardsResults):
    """The results of `CauseSpecific`.

    Beside statsmodels' `params`, `bse`, `conf_int`, `aic` and tests, the main members are
    `causes`, `summary`, `predict`, `get_prediction`, `plot`, `bootstrap`, `save` and `to_json`.
    """

    @property
    def causes(self) -> dict[Hashable, ParametricResults]:
        """Each cause's own results, by its code. Their survival is as if it were the only cause."""
        return self._each

    def simulate(
        self, rows: NewRows | None = None, censor: PerRow | None = None, rng: Seed = None
    ) -> pd.DataFrame:
        """Draw new follow-up from the fitted model: the earliest cause, or else censoring.

        Parameters
        ----------
        rows, censor, rng
            As for the `simulate` of one cause's results.

        Returns
        -------
        DataFrame
            A copy of the rows with new values in the response's columns.
        """
        censored = self._spec.settings.censored
        return simulate(self._predictor, self.causes, censored, rows, censor, rng)

    def _areas(self) -> tuple[str, dict[str, dict[str, Any]]]:
        return "Cumulative incidence", {f"Cause {code}": {"cause": code} for code in self.causes}

    def _ratios(self) -> Ratios:
        ratios = super()._ratios()
        return replace(ratios, label=f"cause-specific {ratios.label}")


class CauseSpecific(HazardsModel[CauseSpecificResults]):
    r"""Competing risks, with a parametric model for the hazard of each cause.

    The status in ``Surv(time, status)`` or ``Surv(entry, time, status)`` is the cause of the
    event. Each cause's hazard :math:`h_k` is fitted with the other causes as censoring, and the
    log-likelihoods add. With `S` the product of the causes' survival curves, the cumulative
    incidence of a cause is

    .. math:: F_k(t) = \int_0^t S(u) h_k(u) du

    so the :math:`F_k` and `S` sum to 1. The parameters are `cause1_x`, `cause2_x`, ..., by the
    codes of the status. A sandwich covariance spans the causes.

    Parameters
    ----------
    endog : array_like or Surv
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. An intercept is added unless there is a column of ones.
    {keywords}

    References
    ----------
    Prentice, Kalbfleisch, Peterson, Flournoy, Farewell and Breslow (1978). The analysis of failure
    times in the presence of competing risks. Biometrics 34, 541-554.

    Hinchliffe and Lambert (2013). Flexible parametric modelling of cause-specific hazards to
    estimate cumulative incidence functions. BMC Medical Research Methodology 13, 13.

    Examples
    --------
    The risks of progression (1) and of death before it (2) within ten years, at age 70:

    >>> import sm_excess as sx
    >>> data = sx.datasets.load_mgus2()
    >>> res = sx.CauseSpecific.from_formula("Surv(etime, event) ~ age", data, df=3).fit()
    >>> [res.predict({"age": 70}, times=[120], cause=k).round(2).iloc[0, 0].item() for k in (1, 2)]
    [0.07, 0.49]
    """

    results_class = CauseSpecificResults
    _noun = "cause"
    _keywords_class = SharedKeywords
    _options_class = CauseSpecificOptions
    _options: CauseSpecificOptions
    _spec: Specification[CauseSpecificSettings]

    def _take(self, given: Mapping[str, object]) -> None:
        self._passed_on(Transition(0, 0), dict(given))
        super()._take(given)

    def _specify(
        self, source: Source, like: Specification[Any] | None = None
    ) -> tuple[Specification[CauseSpecificSettings], Sample]:
        options, changes = self._options, self._options.causes or {}
        # Each cause would repeat what the others say about a shared formula.
        with warning_once():
            if like is None:
                codes = _cause_codes(select_rows(source, self._keywords, {}), options)
            else:
                codes = [cause.code for cause in like.settings.causes]
            calls = [
                self._call(code, Transition(0, at), changes.get(code, {}), source)
                for at, code in enumerate(codes)
            ]
            # With all the formulas in one selection, a row that one cannot use is dropped for all.
            formulas = joined(call.formulas for call in calls)
            learned = like.designs if like else None
            selection = select_rows(source, calls[0].model._keywords, formulas, learned)
            rows, notes = cohort(selection, self._followed(selection, codes), has_steps=False)
            settings = CauseSpecificSettings([], next(iter(as_list(options.censored)), 0))
            return self._specify_hazards(
                calls, {0: selection}, selection, rows, notes, settings, like
            )

    def _followed(self, selection: Selection, codes: list[Any]) -> Rows:
        """The follow-up, with an event of any cause as the event."""
        status, levels = status_codes(selection, [*as_list(self._options.censored), *codes])
        for code in codes:
            if code not in levels:
                raise self._no_event_left(code)
        cause = np.array([codes.index(level) if level in codes else -1 for level in levels])[status]
        return replace(exits_of(selection), event=cause >= 0, cause=cause)

    def _headings(self, cause: Cause) -> tuple[str, str]:
        return f"cause{cause.code}_", f"Cause {cause.code}"

    def _passed_on(self, transition: Transition, given: dict[str, Any]) -> dict[str, Any]:
        if refused := min(_OF_BACKGROUND.intersection(given), default=None):
            raise ValueError(
                f"CauseSpecific takes no {refused}: the recorded causes of death take the place of "
                "the population's mortality. MultiState takes a life table."
            )
        return given

    def _predictor(self, fit: Fit, clusters: Codes | None) -> CauseSpecificPredictor:
        first = self._spec.settings.causes[0].specification.settings
        has_effects = first.random_effect is not None
        return self._predictor_of(
            CauseSpecificPredictor, fit, background=first.background, has_effects=has_effects
        )


def _cause_codes(selection: Selection, options: CauseSpecificOptions) -> list[Hashable]:
    """The causes in the status, checked against the options."""
    named, censored = list(options.causes or ()), as_list(options.censored)
    levels = status_codes(selection, [*censored, *named])[1]
    codes = [plain_code(level) for level in levels if level not in censored]
    if not codes:
        raise ValueError("There are no events: every row is censored. Check censored=.")
    if len(codes) > MOST_CAUSES:
        raise ValueError(f"The status has {len(codes)} causes, but the limit is {MOST_CAUSES}.")
    texts = [str(code) for code in codes]
    alike = [code for code in codes if texts.count(str(code)) > 1]
    if alike:
        raise ValueError(
            f"The status mixes numbers and text: {listing(alike)} would be separate causes "
            "with the same name. Convert the column to one type."
        )
    unknown = [code for code in named if code not in codes]
    if unknown:
        raise ValueError(
            f"causes names {listing(unknown)}, but the causes are {listing(codes, 12)}."
        )
    check_censoring(selection, levels, censored)
    if "censored" not in options.named:
        refuse_unnamed_censoring(selection, levels)
    return codes
