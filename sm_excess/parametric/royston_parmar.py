"""Flexible parametric models on the cumulative scale."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.design import Design, Formula
from sm_excess.data.knots import check_knots, quantile_knots, require_distinct
from sm_excess.data.learning import learn_design
from sm_excess.data.rows import Rows
from sm_excess.data.sample import Sample
from sm_excess.data.table import Table, as_numbers, names_in, widen
from sm_excess.hazards import links
from sm_excess.hazards.cumulative import (
    AdditiveCurve,
    AdditivePredictor,
    CurvePredictor,
    LinkedCurve,
)
from sm_excess.hazards.family import HazardFamily
from sm_excess.hazards.predictors import Layout
from sm_excess.hazards.time_terms import FormulaTerm, SplineTerm, TimeTerm
from sm_excess.messages import check_choice, check_count, listing
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.splines import Basis, natural_spline
from sm_excess.parametric import time_splines
from sm_excess.parametric.model import Plan
from sm_excess.parametric.time_splines import EVENT_TIMES, SplineModel

_DEFAULT_DF = 3
_CURE_KNOT_LEVEL = 0.95
_LINKS = {"ph": links.HAZARDS, "po": links.ODDS, "probit": links.PROBIT}


class RoystonParmar(SplineModel):
    r"""Royston and Parmar's model: a natural spline in log time on a link of (net) survival.

    .. math:: g(S(t \mid x)) = x'\beta + s(\log t) + \sum_k z_k s_k(\log t)

    The basis is that of R's ``ns``, so coefficients match rstpm2's ``stpm2``.

    Parameters
    ----------
    endog, exog
        As in `ParametricModel`; `from_formula` is the usual way in.
    df : int, optional
        The baseline's columns: ``df - 1`` knots at equally spaced quantiles of the log event
        times. By default 3, or 10 if `penalized`. With 1 the ``"ph"`` model is Weibull's.
    knots, bounds : array_like, optional
        The interior and the two boundary knots, on the time scale. The bounds default to the
        first and last event.
    link : {"ph", "po", "probit", "ao", "ah"}
        Proportional hazards, proportional odds, probit, Aranda-Ordaz with `theta`, or additive
        hazards: ``H = s(t) - s(0) + t x'beta``, with no intercept.
    theta : float, optional
        For ``"ao"``: ``g(S) = log((S^-theta - 1) / theta)``.
    tvc : str, optional
        Terms whose effect varies with time, as in ``"age + stage"``.
    tvc_df : int, sequence or dict, optional
        Their splines' columns: one number, or one for each term. By default they share the
        baseline's knots.
    time_formula : str, optional
        Any terms in the time column, in place of the baseline. Transforms learn from the events.
    cure : bool
        Make survival constant from the upper bound on. Default knots gain one at the 95th
        percentile.
    penalized : bool
        Penalise the roughness of the baseline and of each `tvc` curve.
    **keywords
        Those of `ParametricModel`: background mortality, weights, random effects, smoothing.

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

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        df: int | None = None,
        knots: Any = None,
        bounds: Any = None,
        link: str = "ph",
        theta: float | None = None,
        tvc: str | None = None,
        tvc_df: int | Sequence[int] | Mapping[str, int] | None = None,
        time_formula: str | None = None,
        cure: bool = False,
        penalized: bool = False,
        **keywords: Any,
    ) -> None:
        check_choice("link", link, (*_LINKS, "ao", "ah"))
        if (link == "ao") != (theta is not None):
            raise ValueError("link='ao' and theta go together.")
        if theta is not None and not (isinstance(theta, numbers.Real) and 0 <= theta < np.inf):
            raise ValueError(f"theta must be a number, 0 or more, not {theta!r}.")
        if df is not None:
            check_count("df", df)
            if knots is not None and df != np.size(knots) + 1 - bool(cure):
                raise ValueError("Give df or knots, not both.")
        if time_formula is not None and (cure or penalized or knots is not None or df is not None):
            raise ValueError(
                "time_formula replaces the baseline, so it takes no df, knots, cure or penalized."
            )
        if cure and link == "ah":
            raise ValueError("An additive effect never ends, so link='ah' cannot have cure=True.")
        if tvc_df is not None and tvc is None:
            raise ValueError("tvc_df needs the terms that vary with time: tvc=.")
        self._asked = {"df": df, "knots": knots, "bounds": bounds, "tvc": tvc, "tvc_df": tvc_df}
        self._asked["time_formula"] = time_formula
        self._chosen = {
            "link": link,
            "theta": theta,
            "cure": bool(cure),
            "penalized": bool(penalized),
        }
        super().__init__(endog, exog, **keywords)

    def _plan(self) -> Plan:
        text = self._asked["time_formula"]
        deferred = (
            {} if text is None else {"time": Formula.parse(text, "time_formula").with_intercept()}
        )
        bare = ("tvc", "main") if self._chosen["link"] == "ah" else ("tvc",)
        return Plan(time_splines.tvc_formula(self._asked["tvc"]), deferred, bare)

    def _learn(self, sample: Sample, rows: Rows) -> tuple[Rows, dict[str, Any]]:
        asked, settings = self._asked, dict[str, Any](self._chosen)
        times, counts = time_splines.event_times(rows)
        is_log, cure = settings["link"] != "ah", settings["cure"]
        bounds = asked["bounds"]
        if bounds is not None and is_log and check_knots([], bounds)[1][0] <= 0:
            raise ValueError("bounds are times on a log axis, so both must be above 0.")

        def place(df: int) -> Array:
            extra = _CURE_KNOT_LEVEL if cure else None
            if not is_log:
                return quantile_knots(times, counts, df, bounds, EVENT_TIMES, extra)
            log_bounds = None if bounds is None else np.log(bounds)
            return np.exp(quantile_knots(np.log(times), counts, df, log_bounds, EVENT_TIMES, extra))

        knots = asked["knots"]
        if asked["time_formula"] is not None:
            rows, settings["clocks"] = self._learn_time_formula(sample, rows)
            knots = place(_DEFAULT_DF) if asked["tvc"] and asked["tvc_df"] is None else []
        elif knots is None:
            generous = time_splines.generous_df(times, 2) if settings["penalized"] else None
            knots = place(asked["df"] or generous or _DEFAULT_DF)
        elif not settings["penalized"]:
            require_distinct(times, np.size(knots) + 1 - cure, EVENT_TIMES)
        settings["knots"], settings["bounds"] = check_knots(
            knots, (times.min(), times.max()) if bounds is None else bounds
        )
        if (
            cure
            and "bhazard" not in rows
            and rows["time"][rows["event"]].max() >= settings["bounds"][1]
        ):
            raise ValueError(
                "With cure=True the hazard is 0 from the upper bound on, so the last event is "
                "impossible. Give background mortality, or bounds= that end after it."
            )
        sizes = self._tvc_sizes(sample)
        settings["tvc_knots"] = {
            term: settings["knots"] if df is None else place(df) for term, df in sizes.items()
        }
        if is_log:
            time_splines.warn_without_main_effect(sample, rows)
        else:
            settings["tvc_alone"] = time_splines.without_main_effect(sample, rows)
        return rows, settings

    def _tvc_sizes(self, sample: Sample) -> dict[str, int | None]:
        """Each term's `tvc_df`. A sequence follows the order in which the terms were written."""
        if "tvc" not in sample.designs:
            return {}
        terms = [":".join(term) for term in self._plan().formulas["tvc"].terms if term]
        given = self._asked["tvc_df"]
        if given is None or isinstance(given, numbers.Number):
            given = [given] * len(terms)
        if len(given) != len(terms) or (isinstance(given, Mapping) and set(given) != set(terms)):
            raise ValueError(f"tvc_df must be one number, or one for each of {listing(terms, 12)}.")
        sizes = dict(given) if isinstance(given, Mapping) else dict(zip(terms, given, strict=True))
        for df in sizes.values():
            check_count("tvc_df", 1 if df is None else df)
        return sizes

    def _learn_time_formula(self, sample: Sample, rows: Rows) -> tuple[Rows, dict[str, float]]:
        formula, clocks = self._plan().deferred["time"], _clocks(sample)
        if not any(
            name in clocks for code in formula.codes.values() for name in names_in(code).read
        ):
            raise ValueError(
                f"time_formula must use the response's time column ({listing(clocks) or 'none'})."
            )
        events, exits = np.flatnonzero(rows["event"]), rows.get("right", rows["time"])
        moved = {name: pd.Series(exits * factor, sample.index) for name, factor in clocks.items()}
        table = Table(sample.table.columns | moved, sample.index).take(events)
        counts = rows["freq_weights"][events] if "freq_weights" in rows else None
        design = learn_design(formula, table, sample.scope, counts)[0].without_intercept()
        sample.designs["time"] = design
        return rows.replace(**_variables(design, sample.table, clocks)), clocks

    def _covariates_of(self, design: Design) -> list[str]:
        clocks = self._spec.settings["clocks"] if design is self._spec.designs.get("time") else ()
        return [name for name in design.variables if name not in clocks]

    def _design_rows(self, key: str, design: Design, table: Table) -> dict[str, Array]:
        if key == "time":
            return _variables(design, table, self._spec.settings["clocks"])
        return super()._design_rows(key, design, table)

    def _build_family(self, settings: dict[str, Any], designs: dict[str, Design]) -> HazardFamily:
        is_log = settings["link"] != "ah"
        layout = Layout.of_design(designs["main"])
        terms: list[TimeTerm] = []

        def add_spline(basis: Basis, term: str = "", columns: list[int] | None = None) -> None:
            terms.append(SplineTerm(basis, is_log, columns))
            roughness = basis.roughness() if settings["penalized"] and len(basis) else None
            for name in [""] if columns is None else [designs["tvc"].names[i] for i in columns]:
                layout.add_time(len(basis), roughness, term, name)

        if "time" in designs:
            terms.append(FormulaTerm(designs["time"], settings["clocks"], from_zero=not is_log))
            layout.extend(Layout.of_design(designs["time"]))
        else:
            add_spline(_basis(settings["knots"], settings))
        for term, columns in designs["tvc"].terms.items() if "tvc" in designs else ():
            basis = _basis(settings["tvc_knots"][term], settings)
            # An additive main effect is already the straight line within its own curve.
            if not is_log and designs["tvc"].names[columns[0]] not in settings["tvc_alone"]:
                basis = basis.without_last()
            add_spline(basis, term, columns)

        breaks = np.unique(
            np.concatenate([settings["knots"], settings["bounds"], *settings["tvc_knots"].values()])
        )
        if not is_log:
            return AdditiveCurve(AdditivePredictor(layout, terms), breaks)
        cured_from = settings["bounds"][1] if settings["cure"] else None
        return LinkedCurve(CurvePredictor(layout, terms), _link(settings), breaks, cured_from)

    def _describe(self) -> dict[str, str]:
        settings = self._spec.settings
        kind = "cure spline" if settings["cure"] else "natural spline"
        size = len(settings["knots"]) + 1 - settings["cure"]
        return {
            "Baseline": "time_formula" if "time" in self._spec.designs else f"{kind}, df={size}",
            "Link": "additive hazards" if settings["link"] == "ah" else _link(settings).description,
        }


def _link(settings: dict[str, Any]) -> links.Link:
    if settings["link"] == "ao":
        return links.aranda_ordaz(settings["theta"]) if settings["theta"] else links.HAZARDS
    return _LINKS[settings["link"]]


def _basis(knots: Array, settings: dict[str, Any]) -> Basis:
    if settings["link"] != "ah":
        return natural_spline(np.log(knots), np.log(settings["bounds"]), settings["cure"])
    basis = natural_spline(knots, settings["bounds"])
    return basis.minus(basis(0.0))


def _clocks(sample: Sample) -> dict[str, float]:
    """The columns that measure follow-up, each with its value per unit of the model's time."""
    clocks = {}
    for role in set(sample.response) & {"time", "left", "right"}:
        times = as_numbers(sample.response[role], role)
        known = np.isfinite(times) & (times > 0)
        for name in set(names_in(sample.names[role]).read) & set(sample.table.columns):
            values = sample.table.columns[name]
            if values.dtype.kind in "iuf" and known.any():
                ratios = as_numbers(values, name)[known] / times[known]
                if np.allclose(ratios, ratios[0], rtol=1e-9, atol=0):
                    clocks[name] = float(ratios[0])
    return clocks


def _variables(design: Design, table: Table, clocks: Mapping[str, float]) -> dict[str, Array]:
    names = [name for name in design.variables if name not in clocks]
    return {f"variable:{name}": np.array(widen(table.columns[name])) for name in names}
