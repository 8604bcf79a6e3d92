"""Flexible parametric models on the cumulative scale."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.transforms import check_knots, quantile_knots, require_distinct
from sm_excess.hazards.cumulative import (
    AdditiveCurve,
    AdditivePredictor,
    CurvePredictor,
    LinkedCurve,
    Monotone,
)
from sm_excess.hazards.distributions import HAZARDS, IDENTITY, ODDS, PROBIT, Link, aranda_ordaz
from sm_excess.hazards.family import Family, Layout
from sm_excess.hazards.time_terms import time_terms
from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.splines import Basis, natural_spline
from sm_excess.parametric.keywords import Knots
from sm_excess.parametric.time_splines import EVENT_TIMES, EventTimes, SplineModel, SplineOptions
from sm_excess.storage.records import record

LinkName: TypeAlias = Literal["ph", "po", "probit", "ao", "ah"]

_DEFAULT_DF = 3
_CURE_KNOT_LEVEL = 0.95
_LINKS = {"ph": HAZARDS, "po": ODDS, "probit": PROBIT, "ah": IDENTITY}


@record("royston_parmar")
@dataclass(frozen=True, kw_only=True)
class RoystonParmarOptions(SplineOptions):
    """The link and the splines in time.

    Parameters
    ----------
    df : int, optional
        The baseline's columns: ``df - 1`` knots at equally spaced quantiles of the log event
        times. By default 3, or 10 if `penalized`. With 1 the ``"ph"`` model is Weibull's.
    knots : array_like, optional
        The interior knots, on the time scale.
    bounds : pair of floats, optional
        The boundary knots; by default the first and the last event, rounded outwards.
    link : {"ph", "po", "probit", "ao", "ah"}
        Proportional hazards, proportional odds, probit, Aranda-Ordaz with `theta`, or additive
        hazards: ``H = s(t) - s(0) + t x'beta``, with no intercept.
    theta : float, optional
        For ``"ao"``: ``g(S) = log((S^-theta - 1) / theta)``.
    tvc : str, optional
        Terms whose effect varies with time, as in ``"age + stage"``. One that the formula lacks
        is added to it.
    tvc_df : int, sequence or dict, optional
        Their splines' columns: one number, or one for each term. By default they share the
        baseline's knots.
    time_formula : str, optional
        Any terms in the time column, in place of the baseline. They act on the link, by default the
        log cumulative hazard. Their knots and means are those of the rows with an event.
    cure : bool
        Make survival constant from the upper bound on. Default knots gain one at the 95th
        percentile.
    penalized : bool
        Penalise the roughness of the baseline and of each `tvc` curve.
    monotone : {"auto", True, False}
        Nothing in the model keeps survival from rising. ``"auto"`` keeps the free maximum unless
        some row's all-cause survival rises by more than 0.01, and then keeps every row's total
        hazard at 0 or more. True does so for the model's own (excess) hazard, always. False is
        the free maximum, as in Stata and rstpm2.
    """

    link: LinkName = "ph"
    theta: float | None = None
    cure: bool = False
    monotone: Monotone = "auto"

    def check(self) -> None:
        self.check_spline(self.df_without_knots, least_df=1)
        theta = self.theta
        if (self.link == "ao") != (theta is not None):
            raise ValueError("link='ao' and theta go together.")
        if theta is not None and not (isinstance(theta, numbers.Real) and 0 <= theta < np.inf):
            raise ValueError(f"theta must be a number, 0 or more, not {theta!r}.")
        if self.time_formula is not None and self.cure:
            raise ValueError("time_formula replaces the baseline, so it takes no cure.")
        if self.cure and self.link == "ah":
            raise ValueError("An additive effect never ends, so link='ah' cannot have cure=True.")
        if self.bounds is not None and self.link != "ah":
            _, bounds = check_knots([], self.bounds)
            if bounds[0] <= 0:
                raise ValueError("bounds are times on a log axis, so both must be above 0.")

    @property
    def df_without_knots(self) -> int:
        return 0 if self.cure else 1


class RoystonParmar(SplineModel):
    r"""Royston and Parmar's model: a natural spline in log time on a link of (net) survival.

    .. math:: g(S(t \mid x)) = x'\beta + s(\log t) + \sum_k z_k s_k(\log t)

    The basis is that of R's ``ns``, so coefficients match rstpm2's ``stpm2``.

    Tied knots become quantiles of the distinct times, or with completed units move on by one unit.
    Both ends of an `Interval` count as events.

    The constraint of `monotone` covers the fitted rows, with any random effect at 0, from the first
    exit or late entry to the last exit. With only `bhazard`, a row's rate is taken to hold
    throughout. With covariates in `time_formula`, the times to check are found from 128 rows and
    each covariate's extremes. The covariance and the smoothing parameters are those of the
    unconstrained likelihood, AIC counts every parameter, and a likelihood-ratio test is
    approximate.

    Parameters
    ----------
    {arrays}
    {keywords}

    References
    ----------
    Royston and Parmar (2002). Flexible parametric proportional-hazards and proportional-odds
    models for censored survival data, with application to prognostic modelling and estimation of
    treatment effects. Statistics in Medicine 21, 2175-2197.

    Nelson, Lambert, Squire and Jones (2007). Flexible parametric models for relative survival,
    with application in coronary heart disease. Statistics in Medicine 26, 5486-5498.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data, table = sx.datasets.load_mgus2(), sx.datasets.load_us_life_table()
    >>> res = sx.RoystonParmar.from_formula(
    ...     "Surv(years, death) ~ age + sex", data, life_table=table, age="age", year="dxyr"
    ... ).fit()
    >>> res.predict({"age": 70, "sex": "male"}, times=[5]).round(3).squeeze().item()
    0.838
    """

    _options_class = RoystonParmarOptions
    _options: RoystonParmarOptions

    @property
    def _is_additive(self) -> bool:
        return self._options.link == "ah"

    def _formulas(self, right_side: Formula) -> dict[str, Formula]:
        return super()._formulas(
            right_side.with_absorbed_intercept() if self._is_additive else right_side
        )

    def _place_knots(self, events: EventTimes, tvc_df: Mapping[str, int | None]) -> Knots:
        options, knots = self._options, self._options.knots
        if options.time_formula is not None:
            knots = self._quantiles(events, _DEFAULT_DF) if None in tvc_df.values() else []
        elif knots is None:
            default = events.penalized_df(2) if options.penalized else _DEFAULT_DF
            knots = self._quantiles(events, options.df or default)
        elif not options.penalized:
            require_distinct(events.times, np.size(knots) + options.df_without_knots, EVENT_TIMES)
        bounds = events.bounds() if options.bounds is None else options.bounds
        if self._is_additive and options.bounds is None and events.unit:
            # This leaves room for a knot at the end of the first unit.
            bounds = np.subtract(bounds, [events.unit / 2, 0])
        inner, bounds = check_knots(knots, bounds)

        # The rounding of a default bound leaves no real room after the last event.
        end = events.times.max() if options.bounds is None else bounds[1]
        is_all_cause = self._keywords.life_table is None and self._keywords.bhazard is None
        if options.cure and is_all_cause and events.last_start >= end:
            raise ValueError(
                "With cure=True the hazard is 0 from the upper bound on, so the last event is "
                "impossible. Give background mortality, or bounds= that end after it."
            )
        tvc = {t: inner if df is None else self._quantiles(events, df) for t, df in tvc_df.items()}
        return Knots(inner, bounds, tvc)

    def _quantiles(self, events: EventTimes, df: int) -> Floats:
        times, bounds = events.times, self._options.bounds
        extra = _CURE_KNOT_LEVEL if self._options.cure else None
        if self._is_additive or events.unit:
            return events.knots(df, bounds, 1 if self._is_additive else 2, extra)
        bounds = None if bounds is None else np.log(bounds)
        return np.exp(quantile_knots(np.log(times), events.counts, df, bounds, EVENT_TIMES, extra))

    def _family(self, designs: Mapping[str, Design]) -> Family:
        options, knots, tvc = self._options, self._knots, {}
        is_additive = self._is_additive
        for term, columns in designs["tvc"].terms.items() if "tvc" in designs else ():
            tvc[term] = self._basis(knots.tvc[term])
            # An additive main effect is a straight line in time, so its curve leaves that out.
            if is_additive and designs["tvc"].names[columns[0]] not in knots.tvc_alone:
                tvc[term] = tvc[term].without_last()
        in_time, terms = time_terms(
            designs,
            None if "time" in designs else self._basis(knots.inner),
            tvc,
            penalized=options.penalized,
            on_log_time=not is_additive,
            from_zero=is_additive,
        )
        layout = Layout.of_design(designs["main"])
        layout.extend(in_time)

        breaks = np.unique(np.concatenate([knots.inner, knots.bounds, *knots.tvc.values()]))
        if is_additive:
            return AdditiveCurve(AdditivePredictor(layout, terms), breaks, options.monotone)
        cured_from = knots.bounds[1] if options.cure else None
        predictor = CurvePredictor(layout, terms)
        return LinkedCurve(predictor, self._link(), breaks, options.monotone, cured_from)

    def _basis(self, knots: Floats) -> Basis:
        if not self._is_additive:
            return natural_spline(np.log(knots), np.log(self.bounds), self._options.cure)
        basis = natural_spline(knots, self.bounds)
        return basis.minus(basis(0.0))

    def _link(self) -> Link:
        link, theta = self._options.link, self._options.theta
        return aranda_ordaz(float(theta)) if theta else _LINKS.get(link, HAZARDS)

    def _facts(self) -> dict[str, str]:
        size = len(self.knots)
        spline = (
            f"cure spline, df={size}" if self._options.cure else f"natural spline, df={size + 1}"
        )
        baseline = "time_formula" if "time" in self._spec.designs else spline
        return {"Baseline": baseline, "Link": self._link().description}
