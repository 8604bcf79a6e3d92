"""The results of a parametric model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.comparison import LikelihoodKind, Trait
from sm_excess.core.effects import draw_along
from sm_excess.core.regression import Ratios, RegressionResults
from sm_excess.core.summary import Report, estimate_table
from sm_excess.data.frames import PerRow
from sm_excess.data.specification import Specification, require_sample
from sm_excess.estimation.fit import Fit
from sm_excess.graphics.plots import Drawing, describes_drawing
from sm_excess.messages import as_flag, collecting_warnings, describe_row, listing, warning_once
from sm_excess.numerics.arrays import Array, Seed
from sm_excess.numerics.quadratic_forms import HypothesisTest
from sm_excess.parametric.checks import (
    TimeEffectTest,
    cox_snell,
    martingale,
    plottable,
    smoothed_residuals,
    time_effect_test,
)
from sm_excess.parametric.fitting import has_unit_weights
from sm_excess.parametric.keywords import ParametricSettings
from sm_excess.parametric.random_effects import (
    FittedEffect,
    FittedRandomTerm,
    NoRandomEffectError,
    caterpillar,
    effects_table,
    with_prior_effects,
)
from sm_excess.parametric.simulation import simulate
from sm_excess.parametric.smooth_plots import draw_contour, draw_smooths
from sm_excess.population.table import LifeTable
from sm_excess.prediction.drawing import draw_quantities, parse_options
from sm_excess.prediction.hazard_predictor import HazardPredictor
from sm_excess.prediction.prediction import Prediction
from sm_excess.prediction.request import NewRows, PredictionKeywords, require_converged
from sm_excess.storage.saved import File

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_BACKGROUND_LABELS = {"none": "none (all-cause)", "life_table": "life table"}
_LIKELIHOOD_SCOPES = {
    "none": "is for all-cause survival",
    "bhazard": "omits the population's cumulative hazard (bhazard alone)",
    "cum_bhazard": "includes the population's cumulative hazard",
    "life_table": "includes the population's cumulative hazard",
}

#: Predicts the named quantity, for rows that the caller has already chosen.
Predict: TypeAlias = Callable[[str], Prediction]


class ParametricResults(RegressionResults):
    """The results of a parametric model, such as `RoystonParmar` or one of your own.

    Beside statsmodels' `params`, `bse`, `conf_int`, `aic` and tests, the main members are
    `summary`, `predict`, `get_prediction`, `plot`, `bootstrap`, `save` and `to_json`.
    """

    model: Any
    _spec: Specification[ParametricSettings]
    _predictor: HazardPredictor

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model, which AIC and BIC count."""
        return float(self._fit.df)

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """For each penalty: its term's `columns` and `edf`, and its smoothing parameter `sp`.

        A tensor product has a line for each margin, which all show the whole term's `edf`.
        """
        layout, smoothing = self._predictor.model.layout, self._fit.smoothing
        sp, lost_df = (smoothing.sp, smoothing.lost_df) if smoothing else np.empty((2, 0))
        counts = [len(penalty.labels) for penalty in layout.penalties]
        term = np.repeat(np.arange(len(counts)), counts)
        columns = np.array([len(penalty.columns) for penalty in layout.penalties], dtype=int)[term]
        values = {"columns": columns, "edf": columns - np.bincount(term, lost_df)[term], "sp": sp}
        return pd.DataFrame(values, layout.penalty_labels)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters, which the keyword `sp` takes back."""
        return self.smooth_terms["sp"]

    @property
    def cox_snell_residuals(self) -> pd.Series:
        """Each row's fitted total cumulative hazard, excess and population, from entry to exit.

        A random effect is at its cluster's posterior mean. An event in an interval has the value
        expected there. With `bhazard` alone the population's part is unknown, and this is an error.
        """
        residuals = cox_snell(self._predictor.model, self.model._rows, self._fit)
        return pd.Series(residuals, self.model.data.row_labels, name="cox_snell")

    @property
    def martingale_residuals(self) -> pd.Series:
        """Each row's event indicator less its `cox_snell_residuals`."""
        return self.cox_snell_residuals.rsub(self.model._rows.event).rename("martingale")

    @property
    def frailty_var(self) -> float:
        """With ``groups=``: the variance of the normal intercept, or of the gamma factor."""
        return self._effect().variance

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's posterior mean effect on the log scale: `estimate`, `se` and 95% limits.

        `se` covers the uncertainty of the parameters too. A random slope has the same columns,
        prefixed ``slope_``. With ``ranef`` terms the index has two levels: the term and its level.
        """
        tables = {term.label: effects_table(term.effects()) for term in self._random_terms}
        if self._fit.frailty is not None or not tables:
            effect = self._effect()
            if not (tables or effect.settings.term):
                return effect.table()
            tables[effect.settings.term or effect.settings.name] = effect.table()
        return pd.concat(tables, names=["term", "level"])

    def simulate(
        self,
        rows: NewRows | None = None,
        censor: PerRow | None = None,
        rng: Seed = None,
        *,
        life_table: LifeTable | None = None,
        age: str | float | None = None,
        year: str | float | None = None,
    ) -> pd.DataFrame:
        """Draw new follow-up from the fitted model, as for a power study.

        In an excess model a row dies at the earlier of two times, the model's and the population's.
        Each cluster, and each level of ``ranef``, gets a new random effect. The parameters stay as
        they were estimated. A row that enters late is drawn given that it was alive then.

        Parameters
        ----------
        rows : DataFrame or dict, optional
            One row for each person; by default the fitted ones.
        censor : float, str or array_like, optional
            When follow-up ends: one time, a column's name, or a time for each row. It is in the
            model's unit, which is years for ``Surv(days / 365.25, dead)``. The response's own
            column, here ``"days"``, is scaled as it is there.
        rng : int or numpy Generator, optional
            The seed.
        life_table, age, year : optional
            The population's rates, as for `get_prediction`. A fit with `bhazard` needs them, or
            else `rows` whose `bhazard` is a rate that holds at all times.

        Returns
        -------
        DataFrame
            A copy of the rows with new values in the response's columns, so that the same call can
            be fitted to it. If the fit had completed months or years, so has this.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.SurvReg.from_formula("Surv(years, status) ~ hormon", data).fit()
        >>> trial = res.simulate({"hormon": [0, 1] * 200}, censor=5, rng=0)
        >>> trial.columns.tolist(), float(trial["years"].max())
        (['hormon', 'years', 'status'], 5.0)
        """
        population = {"life_table": life_table, "age": age, "year": year}
        return simulate(self._predictor, {1: self}, 0, rows, censor, rng, **population)

    def to_excel(
        self, path: File, patients: NewRows, times: ArrayLike, offset: PerRow | None = None
    ) -> None:
        """Write a workbook whose formulas compute survival from the parameters, or a random draw.

        It is for `RoystonParmar`, `SurvReg` and `MixtureCure`, and needs openpyxl. It has no
        macros, and no patient of the fit.

        Parameters
        ----------
        path : str, path or binary file
            Where to write the ``.xlsx`` file.
        patients : DataFrame or dict
            The rows to compute curves for, such as one for each arm; at most 1,000.
        times : array_like
            The times, such as a model's cycles. With the rows they may make 50,000 pairs.
        offset : float, str or array_like, optional
            As in `predict`.
        """
        from sm_excess.parametric.workbook import write_workbook  # openpyxl is optional

        write_workbook(self, path, patients, times, offset)

    def test_proportionality(self, df: int = 2) -> TimeEffectTest:
        """Test that each term's effect changes with time no more than the model says.

        It is the score test for a factor on the (excess) hazard, whose log is the term times a
        natural spline of log time. A factor is tested in all its levels, and a spline such as
        ``ns(age, 3)`` along its fitted effect. Terms that already vary with time are left out.

        In a model whose hazards are not proportional, it tests the course that the model gives the
        ratio. The score's variance is the mean of its information and its sandwich, which err on
        opposite sides when excess deaths are few. With weights or clusters it is the sandwich
        alone.

        Parameters
        ----------
        df : int
            The columns of the spline in time. With 1 the effect is linear in log time.

        Returns
        -------
        TimeEffectTest
            With `summary_frame` and `plot`.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon + grade", data).fit()
        >>> (res.test_proportionality().summary_frame()["pvalue"] < 0.05).to_dict()
        {'hormon': False, 'grade': True}
        """
        return time_effect_test(self, df)

    @describes_drawing
    def plot_residuals(
        self, variable: str, ax: Axes | None = None, alpha: float = 0.05, **options: object
    ) -> Axes:
        """Draw the martingale residuals, smoothed along a variable, with a pointwise band.

        Where the band is above 0, more died than the model expects: the variable is missing from
        the model, or needs another form. A factor gets the mean of each level. With `bhazard` alone
        they are the residuals of the excess deaths.

        Parameters
        ----------
        variable : str
            Any column of the data, whether the model has it or not.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the band.
        {drawing}

        Returns
        -------
        Axes
        """
        drawing, _ = Drawing.split("plot_residuals", options, ["variable", "ax", "alpha"])
        require_converged(self._fit)
        sample = require_sample(self.model._sample)
        values = plottable(sample.values("variable", variable).rename(str(variable)))
        residuals = martingale(self._predictor.model, sample.rows, self._fit)
        found = smoothed_residuals(residuals, values, sample.rows, self._units(None))
        return draw_along(found, values, ax, alpha, drawing)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variances of the random effects, and their correlation.

        They come from the parameters `log_frailty_var`, `log_slope_var` and `atanh_frailty_corr`.

        Parameters
        ----------
        alpha : float
            One minus the coverage of Wald's intervals, which are on the log scale (Fisher's z for
            the correlation). A parameter at its boundary has no standard error and no interval.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `ci_lower` and `ci_upper` of `frailty_var`, and with a slope of
            `slope_var` and `frailty_corr`; and of the variance of each ``ranef`` term, which has
            an error only if REML chose it.
        """
        lines = [term.component(alpha) for term in self._random_terms]
        if self._fit.frailty is not None or not lines:
            lines.insert(0, self._effect().components(alpha))
        return pd.concat(lines)

    def test_frailty(self) -> HypothesisTest:
        """The likelihood-ratio test against no random effect, allowing for the boundary.

        The p-value is that of an even mixture of chi-squares with `df` and ``df - 1`` degrees of
        freedom: exact in large samples for an intercept, and conservative with a slope.

        Returns
        -------
        statistic, pvalue, df : float

        References
        ----------
        Self and Liang (1987). Asymptotic properties of maximum likelihood estimators and
        likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
        Association 82, 605-610.
        """
        return self._effect().test()

    def plot_random_effects(
        self, ax: Axes | None = None, alpha: float = 0.05, slope: bool = False
    ) -> Axes:
        """Draw a caterpillar plot of the effects of ``groups=``, or else of a ``ranef`` term.

        `plot_smooths` draws each of several ``ranef`` terms.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the intervals.
        slope : bool
            Draw the random slopes rather than the intercepts.

        Returns
        -------
        Axes
        """
        is_slope, terms = as_flag("slope", slope), self._random_terms
        if self._fit.frailty is None and len(terms) == 1 and not is_slope:
            return caterpillar(ax, terms[0].effects(), "effect", alpha)
        return self._effect().plot(ax, alpha, is_slope)

    def plot_smooths(
        self, ax: Axes | Sequence[Axes] | None = None, alpha: float = 0.05, **options: object
    ) -> Array:
        """Draw each penalised term, on the scale of its linear predictor.

        A curve has its pointwise band, a surface its contours, and a ``ranef`` term its levels'
        intervals. Curves and surfaces are centred to average 0 over their knots.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each term, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the bands.
        **options
            `ci`, ``rug=True`` for the data's values, and matplotlib's keywords for a line.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ s(age)", data).fit()
        >>> res.plot_smooths()[0].get_xlabel()
        'age'
        """
        drawing, _ = Drawing.split("plot_smooths", options, ["ax", "alpha"])
        return draw_smooths(self, ax, alpha, drawing)

    def plot_contour(
        self,
        x: str,
        y: str,
        which: str = "survival",
        times: ArrayLike | None = None,
        values: Mapping[str, Any] | None = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Draw the contours of a prediction over two variables.

        Parameters
        ----------
        x, y : str
            The axes: each a numeric covariate, or ``"time"``.
        which : str
            The quantity, as in `get_prediction`.
        times : float, optional
            The one time, if neither axis is time.
        values : dict, optional
            The values along an axis: by default the follow-up, or the middle 98% of a covariate.
            And one value for any other column: by default a typical one, which the title gives.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        **options
            For `get_prediction`, such as ``given=1``, or a `reference` row.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ s(age)", data).fit()
        >>> res.plot_contour("time", "age", which="hazard").get_ylabel()
        'age'
        """
        return draw_contour(self, x, y, which, times, values or {}, ax, options)

    @describes_drawing
    def plot(
        self,
        exog: NewRows | None = None,
        which: str | Sequence[str] | None = None,
        times: ArrayLike | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Any:
        """Draw the hazard and survival; with cure, also its probability, time to cure and tau.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One curve for each row. By default one made-up row, which the title describes.
        which : str or list of str, optional
            Other quantities, one to a panel.
        times : array_like, optional
            By default the whole follow-up.
        ax : matplotlib Axes, or one for each panel, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the bands.
        {drawing}
        **options
            For `get_prediction`, such as ``average=True``.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        drawing, options = parse_options(options, self.model._sample)
        has_cure, title = self._predictor.model.family.has_cure, ""
        panels: list[str] = ["hazard", "survival"]
        if which:
            panels = [which] if isinstance(which, str) else list(which)
        elif has_cure:
            panels.append("cure_probability")
        if exog is None and not options.get("average"):
            exog, title = self._typical_frame(), describe_row(self._typical)
            options = self._typical_options() | options
            placing = {name for which in panels for name in self._predictor.table_columns(which)}
            if lacking := sorted(placing - set(exog.columns)):
                raise ValueError(
                    f"The life table needs {listing(lacking)}, so say whom to draw for: some rows "
                    "as exog, or average=True."
                )
        if times is None:
            times = np.linspace(self._first_plotted_time(options), self._spec.totals.longest, 201)
        with warning_once():
            found = [self.get_prediction(exog, name, times, **options)._only() for name in panels]
            marks = {}
            if has_cure and "reference" not in options:
                predict = partial(self.get_prediction, exog, **options)
                marks = cure_marks(predict, self._own_quantities())
        return draw_quantities(found, ax, alpha, drawing, title, marks)

    def _first_plotted_time(self, options: Mapping[str, Any]) -> float:
        landmark = PredictionKeywords(given=options.get("given")).landmark
        return max(landmark, self._spec.totals.earliest)

    @property
    def _random_terms(self) -> list[FittedRandomTerm]:
        return list(FittedRandomTerm.all_of(self._predictor.model.layout.penalties, self._fit))

    def _effect(self) -> FittedEffect:
        settings, clusters = self._spec.settings.random_effect, self._fit.frailty
        if settings is None or clusters is None:
            if self._random_terms:
                raise NoRandomEffectError("This is for the random effect of groups=, not of ranef.")
            raise NoRandomEffectError("This model has no random effect: fit it with groups=.")
        return FittedEffect(settings, clusters, self._fit, self._predictor.model.of_frailty)

    def _own_quantities(self) -> list[str]:
        return cast(list[str], list(self._predictor.model.family.own_quantities()))

    def _fit_without_data(self) -> Fit:
        fit, frailty = self._fit, self._fit.frailty
        if self._random_terms and self.model._sample is not None:
            stripped = self.model._to_record(remove_data=True)._restore()
            fit = with_prior_effects(fit, stripped._hazard_model.layout)
        return replace(fit, frailty=frailty and frailty.without_small_clusters())

    def _likelihood_kind(self) -> LikelihoodKind:
        model, background = self._predictor.model, self._spec.settings.background
        is_weighted = self._spec.is_weighted
        weighting = "has sampling weights" if is_weighted else "has no sampling weights"
        scope = "cum_bhazard" if background.kind == "life_table" else background.kind
        return LikelihoodKind(
            self._spec.totals,
            [Trait(scope, _LIKELIHOOD_SCOPES[scope]), Trait(is_weighted, weighting)],
            is_pseudo=is_weighted,
            background=background.total_at_events,
            weight_scale=1.0 if has_unit_weights(model) else self._spec.totals.mean_weight,
            n_random_effects=model.frailty.dimensions if model.frailty else 0,
        )

    def _terms(self) -> dict[str, list[int]]:
        return self._predictor.model.layout.terms

    def _ratios(self) -> Ratios:
        ratio, designs = self._predictor.model.family.ratio, self._spec.designs
        if ratio is None:
            return Ratios("ratio", [])
        label = ratio if self._spec.settings.background.kind == "none" else f"excess {ratio}"
        return Ratios(label, designs["main"].plain_columns(without=self._spec.varying))

    def _report(self, alpha: float) -> Report:
        report, settings, model = super()._report(alpha), self._spec.settings, self._predictor.model
        if settings.random_effect is not None:
            self._effect().add_to(report, alpha)
        kind = settings.background.kind
        report.left |= self.model._facts()
        report.left["Background"] = _BACKGROUND_LABELS.get(kind, kind)
        if self._spec.lookup("smr") is not None:
            report.left["Background"] += " times smr"
        if kind != "none":
            report.notes.insert(0, f"The log-likelihood {_LIKELIHOOD_SCOPES[kind]}.")
        if self._fit.higher_llf is not None:
            report.notes.append(
                "This is an interior maximum. The log-likelihood is higher (at least "
                f"{self._fit.higher_llf:.1f}) towards a hazard that never ends."
            )
        if model.layout.penalties:
            how = settings.smoothing.criterion.upper() if settings.smoothing.sp is None else "fixed"
            report.tables.append((f"Penalised terms ({how} smoothing)", self.smooth_terms))
        if self._random_terms:
            variances = pd.concat([term.component(alpha) for term in self._random_terms])
            report.tables.append(("Variances of random terms", estimate_table(variances, alpha)))
        if model.family.has_cure:
            predict = partial(self.get_prediction, self._typical_frame(), **self._typical_options())
            report_cure(report, predict, self._own_quantities(), self._typical, alpha)
        return report


def cure_marks(predict: Predict, own: Sequence[str]) -> dict[str, Array]:
    """Each row's time to cure and the family's `own` times (TNEH's tau), by legend entry."""
    names: dict[str, str] = {"time to cure": "ttc", **{name: name for name in own}}
    return {label: predict(name).predicted for label, name in names.items()}


def report_cure(
    report: Report,
    predict: Predict,
    own: Sequence[str],
    row: Mapping[str, object],
    alpha: float,
) -> None:
    """Add the cure fraction, time to cure and the family's `own` quantities for one `row`."""
    labels: dict[str, str] = {"cure_fraction": "Cure fraction", "ttc": "Time to cure"}
    labels |= {name: name for name in own}
    try:
        with collecting_warnings():
            found = [predict(which) for which in labels]
    except ValueError as error:
        report.notes.append(f"The cure fraction of a typical row cannot be shown. {error}")
        return
    table = pd.concat([prediction.summary_frame(alpha) for prediction in found])
    report.tables.append(("Cure", estimate_table(table.set_axis(list(labels.values())), alpha)))
    report.notes.append(
        f"Cure is shown for {describe_row(row) or 'everyone'}. "
        "Time to cure is when 95% of survivors are cured."
    )
