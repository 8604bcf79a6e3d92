"""The model class that turns a hazard family into a statsmodels model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sm_excess.core.records import Fit, Solution
from sm_excess.core.regression import RegressionModel, as_source
from sm_excess.core.results import Results
from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.design import Design, Formula
from sm_excess.data.response import follow_up
from sm_excess.data.rows import Rows
from sm_excess.data.sample import Sample
from sm_excess.estimation.censored import Likelihood
from sm_excess.estimation.coordinates import Coordinates
from sm_excess.estimation.maximum import estimate
from sm_excess.estimation.search import Search
from sm_excess.hazards.family import HazardFamily
from sm_excess.hazards.predictors import Constant, Covariates
from sm_excess.numerics.arrays import Array
from sm_excess.parametric.diagnostics import Checkup, infinite_coefficients
from sm_excess.parametric.layers import LayerKeywords, build_layers, describe_fit
from sm_excess.parametric.results import ParametricResults
from sm_excess.population.background import Background
from sm_excess.population.expected import Population
from sm_excess.population.table import LifeTable
from sm_excess.prediction.quantities import REAL_WORLD


@dataclass(frozen=True)
class Plan:
    """A model's own formulas. `deferred` ones are learned later; `bare` ones lose the intercept."""

    formulas: dict[str, Formula] = field(default_factory=dict)
    deferred: dict[str, Formula] = field(default_factory=dict)
    bare: tuple[str, ...] = ()


class ParametricModel(RegressionModel):
    """The base of the parametric models, and the keywords that they all take.

    Each row adds ``d log(a b + h(t)) - H(t) + H(entry) - a B`` to the log-likelihood, where `h`
    is the model's (excess) hazard, `b` the population's at exit and `B` its integral. To fit a
    hazard of your own, subclass this and set `family_class` to a `HazardFamily`.

    A per-row keyword is a column name or an array, and follows `subset` and dropped rows.

    Parameters
    ----------
    endog : array_like, Surv or Interval
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. An intercept is added unless there is a column of ones.
    status, entry : per-row, optional
        The event indicator and the entry time, if the response does not give them.
    bhazard, cum_bhazard : per-row, optional
        The population's hazard at exit, and its integral from entry to exit. Without them or a
        life table, the model is for all-cause survival.
    life_table : LifeTable, optional
        Look both up instead, by `age` and `year`.
    age, year : per-row, optional
        The age in years, and the decimal year or date, at time 0.
    by : dict, optional
        The data's column for a stratum of the table, if its name differs.
    time_unit : {"years", "months", "days"}
    scale_bhazard : bool
        Estimate the factor `a`, as the parameter `log_bhazard_scale`.
    freq_weights, weights : per-row, optional
        Repeats of a row; sampling weights, which switch to a sandwich covariance.
    offset : per-row, optional
        Added to the linear predictor of the formula.
    missing : {"drop", "raise"}
    zero_time : {"shift", "raise"} or float
        Events at time 0 move to half the smallest positive time, are refused, or move to this time.
    groups : per-row, optional
        Clusters that share a random effect.
    frailty : {"normal", "gamma"}, optional
        Its distribution; normal by default.
    re_formula : str, optional
        One covariate with a random slope, correlated with the normal intercept.
    quad_points : int, optional
        Quadrature nodes in each dimension. By default as many as the accuracy needs.
    recurrent : bool
        With a random effect, entry times split a cluster's follow-up rather than select it.
    criterion : {"reml", "gcv", "bic"}
        How the smoothing parameters of penalised terms are chosen.
    sp : float or sequence, optional
        Fixed smoothing parameters: one for all the penalised curves, or one for each.
    """

    results_class = ParametricResults
    #: For a model of your own: its family.
    family_class: ClassVar[type[HazardFamily]]
    #: The model's own keywords that become settings as they are.
    _chosen: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        status: Any = None,
        entry: Any = None,
        bhazard: Any = None,
        cum_bhazard: Any = None,
        life_table: LifeTable | None = None,
        age: Any = None,
        year: Any = None,
        by: Mapping[str, Any] | None = None,
        time_unit: str = "years",
        scale_bhazard: bool = False,
        freq_weights: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        zero_time: str | float = "shift",
        groups: Any = None,
        frailty: str | None = None,
        re_formula: str | None = None,
        quad_points: int | None = None,
        recurrent: bool = False,
        criterion: str = "reml",
        sp: Any = None,
    ) -> None:
        source, plan = as_source(endog, exog), self._plan()
        background = Background(
            bhazard, cum_bhazard, life_table, age, year, by, time_unit, scale_bhazard
        )
        layers = LayerKeywords(groups, frailty, re_formula, quad_points, recurrent, criterion, sp)
        keywords = {"status": status, "entry": entry, "offset": offset, "groups": groups}
        keywords |= {"freq_weights": freq_weights, "weights": weights} | background.keywords(
            source.data
        )
        formulas = plan.formulas | layers.formulas()
        sample = self._select(
            source, None, formulas, keywords, missing, plan.deferred, (*plan.bare, "slope")
        )

        followed = follow_up(sample.response, sample.names, sample.index, zero_time)
        rows = self._rows_of(
            sample,
            time=followed.time,
            event=followed.event,
            entry=followed.entry,
            right=followed.right,
        )
        rows, settings = layers.attach(background.attach(rows, sample), sample)
        settings |= {
            "background": background.kind,
            "life_table": life_table,
            "time_unit": time_unit,
        }
        settings |= {"scale_bhazard": bool(scale_bhazard), "is_weighted": weights is not None}
        rows, own = self._learn(sample, rows)
        at_events = rows.total(rows["event"] * rows.get("bhazard", 0.0))
        self._adopt(sample, rows, settings | own, followed.notes, background=at_events)
        # Building them now refuses collinear columns before anything is fitted.
        self._coordinates = self._coordinates_of(rows)

    def _plan(self) -> Plan:
        return Plan()

    def _learn(self, sample: Sample, rows: Rows) -> tuple[Rows, dict[str, Any]]:
        """The model's own settings, such as knots, and the rows with whatever it adds."""
        return rows, dict(self._chosen)

    def _build_family(self, settings: dict[str, Any], designs: dict[str, Design]) -> HazardFamily:
        if not hasattr(self, "family_class"):
            raise TypeError(
                "A subclass of ParametricModel must set family_class to a HazardFamily."
            )
        ancillary = {name: Constant(name) for name in self.family_class.ancillary}
        return self.family_class({"eta": Covariates("main", designs["main"]), **ancillary})

    def _describe(self) -> dict[str, str]:
        """The summary's facts about the baseline."""
        return {"Baseline": type(self._family).__name__}

    def _set_up(self) -> list[str]:
        settings = self._spec.settings
        self._family = self._build_family(settings, self._spec.designs)
        self._layers = build_layers(settings, self._family._layout.penalties)
        table = settings["life_table"]
        self._population = None if table is None else Population(table, settings["time_unit"])
        names = self._family._layout.names + ["log_bhazard_scale"] * settings["scale_bhazard"]
        return names + list(self._layers.frailty.names if self._layers.frailty else ())

    def _coordinates_of(self, rows: Rows) -> Coordinates:
        return Coordinates(self._family, rows, self._spec.settings["scale_bhazard"])

    @cached_property
    def _coordinates(self) -> Coordinates:
        return self._coordinates_of(self._rows)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._layers.likelihood(
            self._coordinates, self._rows, self._spec.settings.get("points_used")
        )

    @property
    def _scale_position(self) -> int | None:
        return len(self._family._layout.names) if self._spec.settings["scale_bhazard"] else None

    def _bhazard_scale(self, params: Array) -> float | None:
        return None if self._scale_position is None else float(np.exp(params[self._scale_position]))

    def _working(self, params: Any) -> Array:
        return self._likelihood.whitening.to_working @ self._as_params(params)

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without any penalty."""
        return self._likelihood.evaluate(self._working(params), 0).value

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        gradient = self._likelihood.evaluate(self._working(params), 1).gradient
        return gradient @ self._likelihood.whitening.to_working

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        to_working = self._likelihood.whitening.to_working
        return (
            to_working.T @ self._likelihood.evaluate(self._working(params), 2).hessian @ to_working
        )

    def loglikeobs(self, params: Any) -> Array:
        """Each row's share of `loglike`. A cluster with a random effect shares its own evenly."""
        return self._likelihood.per_row(self._working(params), 0).value

    def score_obs(self, params: Any) -> Array:
        """Each row's share of `score`, as (rows, parameters)."""
        scores = self._likelihood.per_row(self._working(params), 1).jacobian()
        return scores.T @ self._likelihood.whitening.to_working

    def _estimate(self, search: Search) -> Solution:
        rows = self._rows
        found = estimate(self._coordinates, rows, self._layers, search)
        likelihood, optimum = found.likelihood, found.fit.optimum
        params = likelihood.whitening.to_public @ optimum.point
        unbounded = [self.exog_names[i] for i in likelihood.whitening.moved_by(optimum.unbounded)]
        extras, layer_notes = describe_fit(
            found, self._layers, self._spec.settings, rows, unbounded
        )
        infinite = [name for name in unbounded if name not in extras.get("at_boundary", ())]
        converged, notes = self._check_up(params, optimum.converged, infinite)
        return Solution(
            params,
            optimum.at.value,
            converged,
            optimum.iterations,
            likelihood.whitening.to_public,
            found.fit.inverse_root,
            lambda: likelihood.per_row(optimum.point, 1).jacobian(),
            len(params) - found.fit.lost_df.sum() if self._layers.penalties else None,
            notes + layer_notes,
            extras,
        )

    def _check_up(
        self, params: Array, converged: bool, infinite: list[str]
    ) -> tuple[bool, list[str]]:
        """Whether the fit counts as converged, and the warnings about it."""
        unit, scale = YEARS_PER_UNIT[self._spec.settings["time_unit"]], self._bhazard_scale(params)
        checkup = Checkup(
            self._family, self._rows, params, self._spec.totals["longest"], unit, scale
        )
        with np.errstate(all="ignore"):
            shortfall, notes = (
                checkup.too_few_deaths(converged and not infinite),
                checkup.of_curves(),
            )
        if infinite:
            for_cure = " The data cannot identify cure with a parameter at its boundary."
            notes.insert(0, infinite_coefficients(infinite) + for_cure * self._family.has_cure)
        if shortfall:
            return converged and not infinite, [shortfall, *notes]
        return converged, notes

    def _finish(self, fit: Fit) -> Results:
        if "quad_points" in fit.extras:
            # So that `loglike` reproduces `llf`.
            self._spec.settings["points_used"] = fit.extras["quad_points"]
            self.__dict__.pop("_likelihood", None)
        return super()._finish(fit)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        coordinates = self._coordinates_of(rows)
        try:
            found = estimate(coordinates, rows, self._layers, search)
        except ValueError:
            found = estimate(coordinates, rows, self._layers, replace(search, start=None))
        whitening, optimum = found.likelihood.whitening, found.fit.optimum
        # A variance at zero is an estimate like any other; an infinite coefficient is not.
        is_finite = np.all(
            whitening.moved_by(optimum.unbounded) >= len(coordinates.whitening.spread)
        )
        return whitening.to_public @ optimum.point if optimum.converged and is_finite else None

    def _new_rows(self, frame: pd.DataFrame, which: str, offset: Any) -> tuple[Rows, Array]:
        rows, complete = super()._new_rows(frame, which, offset)
        if which not in REAL_WORLD or self._population is None:
            return rows, complete
        keywords = [
            name for name in self._spec.columns if name in ("age", "year") or name.startswith("by:")
        ]
        values = {
            name: pd.Series(0.0, frame.index)
            if name == "year" and self._population.is_timeless
            else self._keyword_column(frame, name, name.removeprefix("by:"))
            for name in keywords
        }
        found = self._population.locate(values)
        known = (found["table_stratum"] >= 0) & np.isfinite(found["age"] + found["year"])
        return rows.replace(**found), complete & known
