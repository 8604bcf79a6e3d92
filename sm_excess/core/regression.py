"""A regression model of follow-up and its results: predictions, and coefficients as ratios."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from sm_excess.core.constructors import FromFormula
from sm_excess.core.effects import draw_along, draw_forest, effect_along
from sm_excess.core.margins import MarginalEffects, marginal_effects
from sm_excess.core.model import BaseModel, OwnResults
from sm_excess.core.results import BaseResults
from sm_excess.core.summary import Report, limit_labels
from sm_excess.data.cohort import (
    NOT_NESTED,
    is_nested,
    refuse_changes,
    refuse_follow_up_as_covariate,
)
from sm_excess.data.formula import Formula
from sm_excess.data.frames import as_codes, per_row
from sm_excess.data.keywords import takes
from sm_excess.data.rows import Rows
from sm_excess.data.source import Source, split_formula
from sm_excess.data.specification import Sample, Specification, require_sample
from sm_excess.estimation.covariance import Units, resample
from sm_excess.estimation.fit import Estimate, Fit
from sm_excess.estimation.search import Search
from sm_excess.graphics.plots import Drawing, describes_drawing
from sm_excess.messages import as_flag, check_choice, check_fraction, refuse_rows
from sm_excess.numerics.arrays import Array, Codes
from sm_excess.prediction.answers import get_prediction, predict
from sm_excess.prediction.decomposition import Decomposition, decompose
from sm_excess.prediction.estimands import Influences
from sm_excess.prediction.prediction import Prediction
from sm_excess.prediction.request import PredictionKeywords, Predictor, Request, RowsFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Self = TypeVar("Self", bound="RegressionModel[Any]")
_ADJUSTING = ("formula", "tvc", "tvc_df", "time_formula", "shape_formula", "re_formula", "sp")
#: The fit, and each row's cluster if the covariance is clustered.
Outcome: TypeAlias = tuple[Fit, Codes | None]

# A longer response does not fit the summary's left column.
_LONGEST_RESPONSE = 26


class RegressionModel(FromFormula, BaseModel[OwnResults]):  # type: ignore[misc]
    """A model of follow-up on covariates."""

    def predict(
        self, params: ArrayLike, exog: object = None, *args: object, **keywords: object
    ) -> pd.Series | pd.DataFrame:
        """The results' `predict`, at any parameters."""
        values = self._as_params(params)
        predictor = self._predictor(Fit(values, np.zeros((len(values), 0))), None)
        asked = PredictionKeywords.parse("predict", (exog, *args), keywords)
        return predict(predictor, asked)

    def _build(self, source: Source) -> None:
        self._assemble(*self._specify(source))
        self._refuse_collinear()

    def _specify(
        self, source: Source, like: Specification[Any] | None = None
    ) -> tuple[Specification[Any], Sample]:
        """The model's specification and sample, from its keywords and the data.

        With `like`, that specification's knots, levels and contrasts are used, and not learned.
        """
        raise NotImplementedError

    def _applied_to(self: Self, source: Source, like: Specification[Any] | None) -> Self:
        """The model of the same call, for other data."""
        assert self._given is not None
        other = self._taking(self._given)
        other._assemble(*other._specify(source, like))
        return other

    def _alone(self: Self, factors: tuple[str, ...]) -> Self:
        """The same call for the same rows, with no covariate but one term's."""
        sample, spec = require_sample(self._sample), self._spec
        if sample.source is None or self._given is None:
            raise ValueError(
                "Crude ratios need the fit's own call and data, which a saved or copied fit lacks. "
                "Fit it again, or leave out crude=."
            )
        source, chosen = sample.source, sample.positions
        if chosen is not None and self._keywords.id is not None and sample.rows.person is None:
            # Split follow-up was joined, and only each person's last row is among the positions.
            person = per_row(source.data, "id", self._keywords.id)
            chosen = np.flatnonzero(person.isin(person.iloc[chosen]))
        whole = Formula.parse(split_formula(spec.formula)[2]) if spec.formula else source.right_side
        random = [term for term in whole.terms if term and term[0].startswith("ranef(")]
        terms = [(), factors, *random]
        formula = Formula(terms, {name: whole.codes.get(name, name) for t in terms for name in t})
        other = self._taking(_unadjusted(self._given))
        other._build(replace(source, right_side=formula, chosen=chosen))
        return other

    def _refuse_collinear(self) -> None:
        """Refuse, before anything is fitted, a design whose columns depend on each other."""
        raise NotImplementedError

    def _estimate_with_reason(self, search: Search) -> Estimate:
        if self._sample is not None:
            refuse_follow_up_as_covariate(self._rows)
        return super()._estimate_with_reason(search)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        """The parameters for other rows; None if they did not converge to finite values."""
        raise NotImplementedError

    def _predictor(self, fit: Fit, clusters: Codes | None) -> Predictor:
        raise NotImplementedError

    @property
    def _rows(self) -> Rows:
        return require_sample(self._sample).rows

    def _endog_and_exog(self) -> tuple[Array | None, Array | None]:
        if self._sample is None:
            return None, None
        endog, exog = self._rows.time.view(), self._rows.designs["main"].T
        # They are the model's own arrays, which the user may read but not change.
        endog.flags.writeable = exog.flags.writeable = False
        return endog, exog

    def _replicate(
        self, search: Search, clusters: Codes | None, rng: np.random.Generator
    ) -> Array | None:
        rows = resample(self._rows, clusters, rng)
        return self._refit(rows, search) if rows.event.any() else None

    def _units(self, groups: object) -> Units:
        if groups is None:
            return Units.of(self._rows)
        if self._spec.has_random_terms:
            raise ValueError(
                "The effects of ranef() absorb the variation that clusters would measure, so the "
                "errors would be too small. Give the clusters a ranef() of their own, or use "
                "groups= in place of ranef()."
            )
        rows, values = self._rows, require_sample(self._sample).values("groups", groups)
        codes, levels = as_codes(values)
        refuse_rows(codes < 0, values.index, "groups is missing")
        if len(levels) < 2:
            raise ValueError("groups must have at least two clusters.")
        refuse_changes(rows, codes, values.index, "The cluster")
        if not is_nested(rows.group, codes):
            raise ValueError(NOT_NESTED)
        return Units.of(rows, codes)

    def _with_known_clusters(self: Self, groups: object) -> Self:
        sample = require_sample(self._sample)
        is_missing = sample.values("groups", groups).isna().to_numpy()
        if sample.source is None or self._given is None or not is_missing.any():
            return self
        return self._applied_to(sample.source.excluding(is_missing, sample.positions), None)


def _unadjusted(keywords: Mapping[Any, Any]) -> dict[Any, Any]:
    """The keywords without those that bring covariates into the hazard, also for single hazards."""
    kept = {name: value for name, value in keywords.items() if name not in _ADJUSTING}
    for name in filter(kept.get, ("causes", "transitions")):
        kept[name] = {code: _unadjusted(own) for code, own in kept[name].items()}
    return kept


@dataclass(frozen=True)
class FitTask:
    """A model and the keywords of its `fit`. A worker calls `run`, and the caller `results`.

    Only the `Outcome` travels back, so the results have the caller's model, with all its data.
    """

    model: RegressionModel[Any]
    options: Mapping[str, Any]

    @classmethod
    def of(cls, model: RegressionModel[Any], options: Mapping[str, Any]) -> FitTask:
        """A model travels with only the columns that it reads, so clusters go as values."""
        cov_kwds = options.get("cov_kwds") or {}
        if cov_kwds.get("groups") is None:
            return cls(model, options)
        groups = require_sample(model._sample).values("groups", cov_kwds["groups"])
        return cls(model, {**options, "cov_kwds": {**cov_kwds, "groups": groups}})

    def run(self) -> Outcome:
        results = self.model.fit(**self.options)
        return results._fit, results._clusters

    def results(self, outcome: Outcome) -> Any:
        return self.model._results(*outcome)


@dataclass(frozen=True)
class Ratios:
    """What ``exp`` of a coefficient is called, and the coefficients for which it is that."""

    label: str
    names: list[str]


class RegressionResults(BaseResults):
    """Results with predictions and ratios."""

    model: RegressionModel[Any]

    @takes(PredictionKeywords)
    def predict(self, keywords: PredictionKeywords) -> pd.Series | pd.DataFrame:
        """Estimates without their uncertainty, which `get_prediction` adds.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        Series or DataFrame
            Rows, or the groups of `by`, by times. It is a Series over the rows without `times`,
            and over the times for one average. A list of quantities gives a column for each.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon", data).fit()
        >>> res.predict({"hormon": [0, 1]}, "survival", times=[2, 5]).round(2)
        time   2.0   5.0
        0     0.72  0.44
        1     0.80  0.56
        """
        return predict(self._predictor, keywords)

    @takes(PredictionKeywords)
    def get_prediction(self, keywords: PredictionKeywords) -> Prediction:  # type: ignore[override]
        """Estimates with standard errors and intervals.

        Limits are symmetric in ``log(-log S)`` for survival (for a risk, of its complement), in the
        log for positive quantities and ratios, and otherwise on the natural scale, as for a
        negative excess hazard. At an infinite coefficient they are the profile likelihood's, and
        `se` is their distance over 3.92. Those of a quantile that may never be reached, and of
        ``"ttc"`` near 0, are where the curve's limits cross, and may be infinite; a contrast with
        such a quantile has none. Those of ``"cure_probability"`` are never below the cure
        fraction's. Near `TNEH`'s tau the outer limit of a monotone curve is held level, but not a
        contrast's: give that ``interval="simulation"``.

        An average's variance adds that of sampling its rows to that of the parameters. Under a
        sandwich, each person's two influences are added before they are squared. A band replaces
        1.96 by the 95th percentile of the largest standardised error over the times.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        Prediction
            With `summary_frame`, `conf_int`, `test` and `plot`.

        References
        ----------
        Syriopoulou, Rutherford and Lambert (2020). Marginal measures and causal effects using the
        relative survival framework. International Journal of Epidemiology 49, 619-628.

        Examples
        --------
        The gain in five-year survival if everyone were treated, rather than nobody:

        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon + nodes", data).fit()
        >>> treated, untreated = data.assign(hormon=1), data.assign(hormon=0)
        >>> gain = res.get_prediction(treated, times=[5], average=True, reference=untreated)
        >>> gain.summary_frame().round(2).loc[5].tolist()
        [0.12, 0.04, 0.04, 0.2]
        """
        return get_prediction(self._predictor, keywords, self._influences)

    def get_margeff(
        self,
        which: str | None = None,
        times: ArrayLike | None = None,
        *,
        at: Literal["overall"] | Mapping[str, object] | RowsFunction = "overall",
        method: Literal["dydx"] = "dydx",
        dummy: bool = False,
        **options: object,
    ) -> MarginalEffects:
        """Average marginal effects of the data's variables on a quantity.

        For a number it is the mean over the rows of the derivative, through all the terms that
        use it. For a factor it is the mean change from the reference level to each other one.

        The mean is a plain one, so that of ``"hazard"`` is not the standardised hazard. A number in
        which the model has a step, as in ``I(age > 70)``, has no effect, and a warning says so.

        Parameters
        ----------
        which : str, optional
            The quantity, as in `get_prediction`.
        times : array_like, optional
            The times, if the quantity depends on them.
        at : "overall", dict or callable
            By default the rows as they are; otherwise changed as in `get_prediction`.
        method : "dydx"
            As in statsmodels. For relative effects take ``which="log_hazard"`` or ``"link"``.
        dummy : bool
            For a variable of zeros and ones, give the change from 0 to 1, not the derivative.
        **options
            As in `get_prediction`, such as `exog`, `given`, `age_standard` and `unconditional`.

        Returns
        -------
        MarginalEffects
            With statsmodels' `summary`, `summary_frame`, `margeff`, `margeff_se` and `conf_int`.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon + nodes", data).fit()
        >>> res.get_margeff("survival", times=[5], dummy=True).margeff.round(2).tolist()
        [0.12, -0.02]
        """
        check_choice("method", method, ["dydx"])
        if not isinstance(at, str):
            options |= {"at": at}
        elif at != "overall":
            raise ValueError(
                f"at={at!r} is not available: with splines or factors, such a row describes no "
                "patient. Give 'overall', or the values, as in at={'age': 70}."
            )
        request = self._request_for_averages("get_margeff", which, times, options)
        found = marginal_effects(request, as_flag("dummy", dummy), self._influences)
        name = type(self.model).__name__
        return MarginalEffects(found, name, request.keywords.is_unconditional)

    def decompose(
        self,
        column: str,
        level: Hashable,
        reference: Hashable = None,
        which: str | None = None,
        times: ArrayLike | None = None,
        **options: object,
    ) -> Decomposition:
        """Split the gap between two groups into case mix, excess hazard and other-cause mortality.

        Going from the reference group to the other takes three switches: whose rows are averaged
        over, the value of `column` in the model's hazard, and its value in the life table (and in
        `bhazard_formula`). Each part is one switch's effect, averaged over the six orders in which
        they can be made. These Shapley values sum to the gap.

        The model and the life table must read the same column: `male` beside `sex` is refused.

        Parameters
        ----------
        column : str
            The column that defines the groups. The model or its life table must read it.
        level : label
            The group whose gap is to be explained.
        reference : label, optional
            The group to compare with. It may be left out if there is only one other.
        which : str, optional
            The quantity, as in `get_prediction`. A net one has no part for other causes.
        times : array_like, optional
            The times, if the quantity depends on them.
        **options
            As in `get_prediction`, such as `exog`, `given`, `life_table` and `interval`.

        Returns
        -------
        Decomposition
            With `summary_frame`, `avoidable_deaths`, `test` and `plot`.

        References
        ----------
        Shorrocks (2013). Decomposition procedures for distributional analysis: a unified framework
        based on the Shapley value. Journal of Economic Inequality 11, 99-126.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data, table = sx.datasets.simulate_registry(rng=0), sx.datasets.load_us_life_table()
        >>> rates = {"life_table": table, "age": "age", "year": "year"}
        >>> formula = "Surv(time, dead) ~ age + sex + stage"
        >>> res = sx.RoystonParmar.from_formula(formula, data, **rates).fit()
        >>> gap = res.decompose("sex", "male", "female", "total_survival", [5])
        >>> gap.summary_frame().index.unique("part").tolist()
        ['case_mix', 'excess_hazard', 'population_mortality', 'total']
        """
        if options.get("at") is not None:
            raise TypeError("decompose() sets the column itself, and takes no at=. Pass exog=.")
        request = self._request_for_averages("decompose", which, times, options)
        return decompose(request, column, level, reference, self._influences)

    def exp_params(self, alpha: float = 0.05, ratios_only: bool = False) -> pd.DataFrame:
        """``exp`` of the parameters and of their limits.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        ratios_only : bool
            Keep just those that are hazard, odds or time ratios throughout follow-up: no intercept,
            spline column, time-varying term, or covariate that also acts on the shape.

        Returns
        -------
        DataFrame
            The columns `ratio`, `ci_lower` and `ci_upper`.
        """
        check_fraction("alpha", alpha)
        limits = np.reshape(self.conf_int(alpha), (-1, 2))
        with np.errstate(over="ignore"):
            values = np.exp(np.column_stack([self._fit.params, limits]))
        table = pd.DataFrame(values, self.model.exog_names, ["ratio", "ci_lower", "ci_upper"])
        return table.loc[self._ratios().names] if as_flag("ratios_only", ratios_only) else table

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of a factor's levels.

        Parameters
        ----------
        term_name : str
            A categorical term of the formula.
        method : str or list of str
            statsmodels' correction for multiple testing.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        MultiCompResult
            Its `result_frame` has a line for each pair.
        """
        design, terms = self._spec.designs["main"], self._terms()
        codings = {name: found for name, found in design.main_effects().items() if name in terms}
        check_choice("term_name", term_name, codings)
        levels, coding = codings[term_name]
        labels = levels if factor_labels is None else list(factor_labels)
        if len(labels) != len(levels):
            raise ValueError(f"factor_labels must have one name for each of {len(levels)} levels.")
        first, second = np.triu_indices(len(levels), 1)
        contrasts = np.zeros((len(first), len(self._fit.params)))
        contrasts[:, terms[term_name]] = coding[second] - coding[first]
        names = [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame,
            term=term_name,
            contrasts=contrasts,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )

    def plot_forest(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        *,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        numbers: bool = True,
        **options: object,
    ) -> Axes:
        """Draw the ratios of ``exp_params(ratios_only=True)``, by variable and level.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the intervals.
        terms : str or list of str, optional
            The terms to show, in this order: ``"stage"`` will do for ``C(stage)``.
        labels : dict, optional
            Other names for variables or terms, as in ``{"age": "Age, per year"}``.
        numbers : bool
            Print each ratio and its interval on the right.
        **options
            `ci`, `label`, and matplotlib's keywords for the points, such as `color` and `marker`.

        Returns
        -------
        Axes
        """
        ratios = self.exp_params(alpha, ratios_only=True)
        return draw_forest(self, ratios, ax, alpha, terms, labels, numbers, options)

    @describes_drawing
    def plot_effect(
        self,
        variable: str,
        reference: object = None,
        ax: Axes | None = None,
        alpha: float = 0.05,
        *,
        times: ArrayLike | None = None,
        values: Mapping[str, Any] | None = None,
        **options: object,
    ) -> Axes:
        """Draw the ratio along a covariate, through all the terms and splines that use it.

        It is the ratio of `exp_params`. If that changes with time, or the model has none, it is the
        (excess) hazard ratio at an early and a late time. A factor gets a point for each level.

        Parameters
        ----------
        variable : str
            A variable of the formula.
        reference : optional
            Its value at which the ratio is 1: by default the mean, or a factor's first level.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the band.
        times : array_like, optional
            Draw the hazard ratio at these times; in `FineGray`, the ratio of the incidences.
        values : dict, optional
            The variable's values to draw: by default its middle 99%. And one value for any other
            covariate: by default a typical one, which the title gives if it matters.
        {drawing}

        Returns
        -------
        Axes

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ ns(age, 3)", data).fit()
        >>> res.plot_effect("age", reference=50).get_ylabel()
        'Hazard ratio'
        """
        named = ["variable", "reference", "ax", "alpha", "times", "values"]
        drawing, _ = Drawing.split("plot_effect", options, named)
        found, seen, title = effect_along(self, variable, reference, times, values or {})
        return draw_along(found, seen, ax, alpha, drawing, title)

    def _request_for_averages(
        self, function: str, which: object, times: object, options: Mapping[str, object]
    ) -> Request:
        """The checked arguments of a `function` that makes its own averages and contrasts."""
        refused = [name for name in ("by", "reference", "contrast", "average") if name in options]
        if refused:
            raise TypeError(
                f"{function}() makes its own averages and contrasts, so it takes no {refused[0]}=. "
                "For some of the rows, pass them as exog=."
            )
        if not isinstance(which, str | None):
            raise TypeError(f"{function}() takes one quantity as which=, and the times as times=.")
        given = {**options, "which": which, "times": times, "average": True}
        return Request.of(self._predictor, PredictionKeywords.parse(function, (), given), which)

    def _units(self, groups: object) -> Units:
        require_sample(self.model._sample)
        return super()._units(groups)

    def _ratios(self) -> Ratios:
        raise NotImplementedError

    @cached_property
    def _predictor(self) -> Predictor:
        return self.model._predictor(self._fit, self._clusters)

    @cached_property
    def _influences(self) -> Influences:
        model, fit = self.model, self._fit
        estimate = partial(model._estimate, Search(fit.params))
        if model._sample is None:
            return Influences(self._spec, fit, 0, None, estimate)
        return Influences(self._spec, fit, len(model._rows), self._units(None), estimate)

    @cached_property
    def _typical(self) -> dict[str, object]:
        """The made-up covariates that summaries and plots show by default."""
        return self._spec.typical_row(self.model._sample)

    def _typical_frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: [value] for name, value in self._typical.items()}, index=[0])

    def _typical_options(self) -> dict[str, Any]:
        """The keywords that a prediction for the typical row needs: its offset is 0."""
        return {} if self._spec.lookup("offset") is None else {"offset": 0.0}

    def _report(self, alpha: float) -> Report:
        report, totals = super()._report(alpha), self._spec.totals
        report.left["Events"] = f"{totals.events:.10g}"
        report.left["Person-time"] = f"{totals.person_time:.1f}"
        if totals.n_missing:
            report.left["Dropped (missing)"] = f"{totals.n_missing}"
        if len(report.left["Response"]) > _LONGEST_RESPONSE:
            report.notes.append(f"Response: {report.left.pop('Response')}")
        ratios = self._ratios()
        if ratios.names:
            table = self.exp_params(alpha, ratios_only=True)
            table.columns = pd.Index(["ratio", *limit_labels(alpha)])
            report.tables.append((f"{ratios.label.capitalize()}s", table))
        return report


def predictor_of(results: BaseResults) -> Predictor:
    """What some results predict with, or an error if they are not a regression model's."""
    if not hasattr(results, "_predictor"):
        raise TypeError(f"{type(results.model).__name__} has no predictions to compare.")
    return results._predictor
