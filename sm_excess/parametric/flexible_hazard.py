"""Regression on the log (excess) hazard."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_excess.data.design import Design
from sm_excess.data.knots import check_knots, quantile_knots, require_distinct
from sm_excess.data.rows import Rows
from sm_excess.data.sample import Sample
from sm_excess.hazards.family import HazardFamily
from sm_excess.hazards.log_hazard import ShapePredictor, SplineHazard, WeibullHazard
from sm_excess.hazards.predictors import Covariates, Layout
from sm_excess.messages import check_choice, check_count
from sm_excess.numerics.splines import Basis, b_spline, natural_spline
from sm_excess.parametric import time_splines
from sm_excess.parametric.model import Plan
from sm_excess.parametric.time_splines import EVENT_TIMES, SplineModel

_BASELINES = ("bspline", "nspline", "piecewise", "weibull")


class FlexibleHazard(SplineModel):
    r"""A spline for the log (excess) hazard, as in R's mexhaz.

    .. math:: \log h(t \mid x) = x'\beta + s(t) + \sum_k z_k s_k(t)

    The hazard is integrated to a relative error below 1e-8.

    Parameters
    ----------
    endog, exog
        As in `ParametricModel`; `from_formula` is the usual way in.
    baseline : {"bspline", "nspline", "piecewise", "weibull"}
        R's ``bs`` or ``ns`` without intercept, a constant on bands closed on the right, or
        ``H = exp(x'beta) t^exp(time_1 + z'gamma)``.
    degree : {1, 2, 3}
        Of the B-spline.
    knots : array_like, optional
        The interior knots. Without them or `df` there are none, unless `penalized`.
    df : int, optional
        The number of `time_` parameters; knots go to equally spaced quantiles of the event times.
    bounds : pair of floats, optional
        By default 0 and the longest follow-up. Past the upper bound a B-spline's hazard is held
        constant, with a warning, and a natural spline goes on in a straight line.
    tvc : str, optional
        Terms whose effect varies with time, on the baseline's basis. Their coefficients in the
        formula are the effects at time 0.
    penalized : bool
        Penalise the roughness of the baseline and of each `tvc` curve; by default with 10 columns.
    **keywords
        Those of `ParametricModel`: background mortality, weights, random effects, smoothing.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> res = sx.FlexibleHazard.from_formula(
    ...     "Surv(years, status) ~ hormon", data, baseline="nspline", knots=[1, 2, 4]
    ... ).fit()
    >>> res.exp_params().loc["hormon"].round(2).tolist()
    [0.69, 0.54, 0.89]
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        baseline: str = "bspline",
        degree: int = 3,
        knots: Any = None,
        df: int | None = None,
        bounds: Any = None,
        tvc: str | None = None,
        penalized: bool = False,
        **keywords: Any,
    ) -> None:
        check_choice("baseline", baseline, _BASELINES)
        check_count("degree", degree)
        check_choice("degree", int(degree), (1, 2, 3))
        #: How many columns the basis has without any knot.
        self._least_df = {"bspline": int(degree), "piecewise": 0}.get(baseline, 1)
        if df is not None:
            check_count("df", df, self._least_df)
            if knots is not None and df != np.size(knots) + self._least_df:
                raise ValueError("Give df or knots, not both.")
        if baseline == "weibull" and (
            np.size([] if knots is None else knots) or df not in (None, 1)
        ):
            raise ValueError("baseline='weibull' has no knots or df.")
        if penalized and not (baseline == "nspline" or (baseline == "bspline" and degree > 1)):
            raise ValueError(
                "penalized=True needs a baseline that bends: "
                "'nspline', or 'bspline' of degree 2 or 3."
            )
        self._asked = {"df": df, "knots": knots, "bounds": bounds, "tvc": tvc}
        self._chosen = {"baseline": baseline, "degree": int(degree), "penalized": bool(penalized)}
        super().__init__(endog, exog, **keywords)

    def _plan(self) -> Plan:
        return Plan(time_splines.tvc_formula(self._asked["tvc"]), bare=("tvc",))

    def _learn(self, sample: Sample, rows: Rows) -> tuple[Rows, dict[str, Any]]:
        times, counts = time_splines.event_times(rows)
        df, knots, bounds = (self._asked[name] for name in ("df", "knots", "bounds"))
        penalized, least = self._chosen["penalized"], self._least_df
        if df is None and knots is None and penalized:
            df = time_splines.generous_df(times, max(least, 2))
        if not penalized:
            require_distinct(
                times, least + np.size(knots) if knots is not None else df or least, EVENT_TIMES
            )
        if knots is None:
            knots = (
                []
                if (df or least) == least
                else quantile_knots(times, counts, df - least + 1, bounds, EVENT_TIMES)
            )
        if bounds is None:
            bounds = 0.0, rows.get("right", rows["time"]).max()
        knots, bounds = check_knots(knots, bounds)
        time_splines.warn_without_main_effect(sample, rows)
        return rows, {**self._chosen, "knots": knots, "bounds": bounds}

    def _build_family(self, settings: dict[str, Any], designs: dict[str, Design]) -> HazardFamily:
        basis = _basis(settings)
        size = 1 if basis is None else len(basis)
        roughness = basis.roughness() if basis is not None and settings["penalized"] else None
        layout, modifiers = Layout(), designs["tvc"].names if "tvc" in designs else []
        layout.add_time(size, roughness)
        for term, columns in designs["tvc"].terms.items() if modifiers else ():
            for position in columns:
                layout.add_time(size, roughness, term, modifiers[position])
        level, shape = Covariates("main", designs["main"]), ShapePredictor(layout, basis, modifiers)
        if basis is None:
            return WeibullHazard({"level": level, "shape": shape})
        return SplineHazard(
            level, shape, settings["bounds"][1] if settings["baseline"] == "bspline" else np.inf
        )

    def _describe(self) -> dict[str, str]:
        settings = self._spec.settings
        names = {"bspline": f"B-spline, degree {settings['degree']}", "nspline": "natural spline"}
        names |= {"piecewise": "piecewise constant", "weibull": "Weibull"}
        facts = {"Baseline": names[settings["baseline"]]}
        return (
            facts
            if settings["baseline"] == "weibull"
            else facts | {"Knots": str(len(settings["knots"]))}
        )


def _basis(settings: dict[str, Any]) -> Basis | None:
    baseline, knots, bounds = settings["baseline"], settings["knots"], settings["bounds"]
    if baseline == "weibull":
        return None
    if baseline == "nspline":
        return natural_spline(knots, bounds)
    return b_spline(knots, bounds, settings["degree"] if baseline == "bspline" else 0)
