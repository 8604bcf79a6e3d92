"""Multiple imputation of categorical columns, and fits pooled by Rubin's rules."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats
from statsmodels.stats.contrast import ContrastResults

from sm_excess.core.effects import draw_forest
from sm_excess.core.regression import FitTask, RegressionModel, RegressionResults, predictor_of
from sm_excess.core.summary import Report, Summary, limit_labels
from sm_excess.data.expressions import names_in
from sm_excess.data.formula import Formula, caller_variables, linear_constraint
from sm_excess.data.frames import (
    Data,
    PerRow,
    as_codes,
    as_frame,
    column,
    is_missing,
    per_row,
    to_pandas,
)
from sm_excess.data.keywords import takes
from sm_excess.data.selection import Selection, select_rows
from sm_excess.data.source import CohortKeywords, Source, Subset, split_formula
from sm_excess.exceptions import NewRowsWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.graphics.plots import Drawing, describes_drawing, draw_curves
from sm_excess.messages import (
    check_count,
    check_fraction,
    collecting_warnings,
    counted,
    listing,
    warn,
    warning_once,
)
from sm_excess.nonparametric.results import CurveEstimator, CurveResults, curve_frame
from sm_excess.numerics.arrays import Codes, Floats, Mask, Seed, as_generator, quietly
from sm_excess.numerics.newton import Curvature, Evaluation, maximize
from sm_excess.numerics.parallel import run_tasks
from sm_excess.numerics.splines import natural_spline
from sm_excess.numerics.whitening import CollinearError, DesignSums, Whitening
from sm_excess.prediction.estimates import (
    NATURAL,
    Estimates,
    Scale,
    TabulatedLimits,
    side_by_side,
)
from sm_excess.prediction.prediction import SINGLE, Prediction
from sm_excess.prediction.request import PredictionKeywords
from sm_excess.storage.records import Restorable, record
from sm_excess.storage.saved import SavedSteps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_IMPUTATIONS, _MOST_LEVELS = 1000, 30
# The key, in a completed frame's `attrs`, of the columns that were made from one with gaps.
_DERIVED = "sm_excess derived columns"
# The rounds of chained equations, when several columns have gaps.
_CYCLES = 5
# The spline of log time gets a degree of freedom for every 20 rows, and at most 4.
_ROWS_PER_DF, _MOST_DF = 20, 4
# A difference between known and imputed rows that is less likely than this is taken as real.
_BY_CHANCE = 1e-5

_PLOTTED_TIMES = 1000

Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class _Outcome(CohortKeywords):
    time: PerRow
    event: PerRow


def impute(
    data: Data, formula: str, *, time: PerRow, event: PerRow, m: int = 10, rng: Seed = None
) -> list[pd.DataFrame]:
    """Copies of the data in which the gaps of categorical columns are filled at random.

    The levels are drawn from a multinomial logit on the formula's terms and the outcome: a spline
    of log time for the censored, and another for each kind of event. Its coefficients are drawn
    anew for each copy. This assumes that, given those predictors, the value is missing at random.

    A label such as ``"Unknown"`` is a level, and no gap. A site that is never staged is an error.

    Parameters
    ----------
    data : DataFrame
        One row for each person, followed from time 0: impute before splitting or aggregating
        rows. It is never changed.
    formula : str
        The column to fill, and what predicts it, as in ``"stage ~ ns(age, 3) + sex"``. Include
        every covariate of the later analysis. A row that lacks one of them keeps its gap. Several
        columns, as in ``"stage + grade ~ age"``, predict each other by chained equations.
    time : per row
        The follow-up time.
    event : per row
        The event indicator; or the cause, with 0 for censoring.
    m : int
        The number of copies.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    list of DataFrame
        For `fit_imputed`.

    References
    ----------
    Falcaro, Nur, Rachet and Carpenter (2015). Estimating excess hazard ratios and net survival when
    covariate data are missing: strategies for multiple imputation. Epidemiology 26, 421-428.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.simulate_registry(1000, rng=0)
    >>> data["stage"] = data["stage"].mask(data.index % 5 == 0)
    >>> frames = sx.impute(data, "stage ~ age + sex", time="time", event="dead", m=5, rng=0)
    >>> [int(frame["stage"].isna().sum()) for frame in frames]
    [0, 0, 0, 0, 0]
    """
    check_count("m", m, 2, _MOST_IMPUTATIONS)
    frame, generator = as_frame(data), as_generator(rng)
    left_side, _, right_side = split_formula(formula)
    names = list(names_in(left_side).read) or [left_side]
    columns = {name: column(frame, name, "the formula's left side") for name in names}
    source = Source(frame, Formula.parse(right_side), left_side, caller=caller_variables(0))
    formulas = {"main": source.right_side.with_absorbed_intercept()}
    selection = select_rows(source, _Outcome(time=time, event=event, completed=False), formulas)
    predictors = selection.designs["main"].covariates
    for name in predictors:
        if name in names:
            raise ValueError(f"{name} cannot predict itself: leave it out of the right side.")
        if isinstance(event, str) and name == event:
            raise ValueError(f"{event} is a predictor already: leave it out of the formula.")

    positions = selection.chosen
    targets = [_Target(name, columns[name].iloc[positions], selection) for name in names]
    if not any(target.is_gap.any() for target in targets):
        if any(values.isna().any() for values in columns.values()):
            lacking = [name for name in predictors if name in frame and frame[name].isna().any()]
            raise ValueError(
                f"Every row that lacks {left_side} also lacks a predictor or its follow-up. Leave "
                f"out {listing(lacking) or 'those rows'}, or fill it too, on the left side."
            )
        raise ValueError(
            f"{left_side} has no missing value to fill. If a label such as 'Unknown' stands for "
            "one, replace it with NaN first."
        )
    for target in targets:
        if unfilled := columns[target.name].isna().sum() - target.is_gap.sum():
            rows = counted(unfilled, "row")
            warn(f"{target.name} stays missing in {rows}, which lack a predictor.", NewRowsWarning)

    frames = []
    for drawn in _draws(targets, m, generator):
        filled = {name: values.copy() for name, values in columns.items()}
        for target, codes in zip(targets, drawn, strict=True):
            filled[target.name].iloc[positions[target.is_gap]] = target.levels[codes[target.is_gap]]
        frames.append(frame.assign(**filled))
    derived = [made for name in names for made in _made_from(frame, frames[0][name], predictors)]
    if derived:
        for completed in frames:
            completed.attrs = {**frame.attrs, _DERIVED: derived}
    return frames


class _Target:
    """A column to fill, as codes into its levels, and its multinomial logit on the known rows."""

    def __init__(self, name: str, values: pd.Series, selection: Selection) -> None:
        self.codes, levels = as_codes(values)
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise ValueError(
                f"impute fills a categorical column of 2 to {_MOST_LEVELS} levels, but {name} has "
                f"{len(levels):,} ({listing(levels)})."
            )
        self.name, self.levels, self.is_gap = name, pd.Index(levels).to_numpy(), self.codes < 0
        self._design = _predictors(selection, ~self.is_gap, name)

    def fit(self, others: Sequence[Codes]) -> None:
        """Fit the logit, with the other filled columns among its predictors."""
        design: Floats = np.vstack([self._design, *(_indicators(codes)[1:] for codes in others)])
        # Another column's draws may leave one of its levels out of these rows.
        known = design[:, ~self.is_gap]
        sizes, directions = np.linalg.eigh(known @ known.T / known.shape[1])
        whiten = (directions[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])).T
        self._known, self._unknown = whiten @ known, whiten @ design[:, self.is_gap]
        # Each row's leverage is shared among the levels as made-up observations, one in all for
        # each column. That keeps the estimates finite where a level never occurs.
        leverage = np.sum(self._known**2, axis=0) / known.shape[1]
        self._counts = _indicators(self.codes[~self.is_gap]) + leverage / len(self.levels)
        found = maximize(self._evaluate, np.zeros((len(self.levels) - 1) * len(whiten)))
        if not found.converged:
            raise ValueError(f"The model for {self.name} cannot be fitted. Use fewer terms.")
        self._params, self._curvature = found.point, Curvature(found.at.hessian)
        fitted = np.exp(_log_chances(found.point, self._known))
        self._residuals = (self._counts - self._counts.sum(axis=0) * fitted)[1:]

    def _evaluate(self, params: Floats) -> Evaluation:
        design, totals = self._known, self._counts.sum(axis=0)
        logs = _log_chances(params, design)
        chances = np.exp(logs[1:])
        score = (self._counts[1:] - totals * chances) @ design.T
        blocks = {
            (a, b): (design * (totals * chances[a] * (chances[b] - (a == b)))) @ design.T
            for a in range(len(chances))
            for b in range(a + 1)
        }
        levels = range(len(chances))
        hessian = np.block([[blocks[max(a, b), min(a, b)] for b in levels] for a in levels])
        return Evaluation(float(np.sum(self._counts * logs)), score.ravel(), hessian)

    def draw(self, rng: np.random.Generator) -> Codes:
        """Levels for the gaps, at coefficients that are drawn with the sandwich covariance.

        The inverse information is huge for a level that never occurs in some group, and draws
        with it would often give that level to the whole group.
        """
        score = (self._residuals * rng.standard_normal(self._known.shape[1])) @ self._known.T
        params = self._params + self._curvature.solve(score.ravel())
        cumulative = np.exp(_log_chances(params, self._unknown)).cumsum(axis=0)
        return (rng.random(cumulative.shape[1]) > cumulative[:-1]).sum(axis=0)


def _predictors(selection: Selection, is_known: Mask, name: str) -> Floats:
    """Each outcome by a spline of log time, and the formula's terms, whitened on the known rows."""
    (time,), (event,) = selection.several("time"), selection.several("event")
    exits, causes = time.numbers(), event.numbers()
    if np.any(causes % 1) or len(np.unique(causes)) > _MOST_LEVELS or not causes.any():
        raise ValueError(
            f"{event.label} must be 0 for censoring, and 1 or a cause's number if not."
        )
    log_time = np.log(np.maximum(exits, exits[exits > 0].min(initial=1) / 2))
    terms, columns = selection.designs["main"], {}
    for cause in np.unique(causes):
        has_cause, label = causes == cause, f"{event.label} = {cause:g}"
        columns[label], known = has_cause.astype(float), log_time[has_cause & is_known]
        shares = np.linspace(0, 1, min(len(known) // _ROWS_PER_DF, _MOST_DF) + 1)
        knots = np.unique(np.quantile(known, shares, method="nearest")) if len(known) else known
        if len(knots) > 1:
            basis = natural_spline(knots[1:-1], knots[[0, -1]])(log_time) * has_cause
            columns |= {f"{label}:log time[{at}]": values for at, values in enumerate(basis)}
    columns |= dict(zip(terms.names, selection.matrices["main"], strict=True))
    design = np.array(list(columns.values()))
    try:
        return Whitening.of(DesignSums.of(design[:, is_known]), list(columns)).to_public.T @ design
    except CollinearError as error:
        problem = f"The rows that have {name} cannot predict it for the rest. In them: {error}"
    Whitening.of(DesignSums.of(design), list(columns))  # raises if the gaps are not the cause
    groupings = {event.label: as_codes(event.values)} | {
        label: (factor.values(selection.table), factor.levels)
        for label, factor in terms.factors.items()
        if factor.levels is not None
    }
    for label, (codes, levels) in groupings.items():
        if unseen := [levels[code] for code in np.setdiff1d(codes, codes[is_known])]:
            problem = (
                f"{name} is missing in every row where {label} is {listing(unseen)}, so nothing "
                "there predicts it. Leave those rows out, or give them a level of their own."
            )
    raise ValueError(problem)


def _draws(targets: Sequence[_Target], m: int, rng: np.random.Generator) -> Iterator[list[Codes]]:
    """For each copy, every column's codes with the gaps filled."""
    incomplete = [at for at, target in enumerate(targets) if target.is_gap.any()]
    is_chained = len(incomplete) > 1
    for copy in range(m):
        drawn = [
            np.where(each.is_gap, rng.choice(each.codes[~each.is_gap], len(each.codes)), each.codes)
            for each in targets
        ]
        for at in incomplete * (_CYCLES if is_chained else 1):
            if is_chained or copy == 0:
                targets[at].fit(drawn[:at] + drawn[at + 1 :])
            drawn[at][targets[at].is_gap] = targets[at].draw(rng)
        yield drawn


def _log_chances(params: Floats, design: Floats) -> Floats:
    log_odds = params.reshape(-1, len(design)) @ design
    return special.log_softmax(np.vstack([np.zeros(design.shape[1]), log_odds]), axis=0)


def _indicators(codes: Codes) -> Mask:
    return codes == np.arange(codes.max() + 1)[:, None]


def _made_from(frame: pd.DataFrame, filled: pd.Series, predictors: list[str]) -> Iterator[str]:
    """The other columns that seem made from `filled`, as ``(stage == "D") | (age > 80)``.

    Such a column is constant among the known rows of some level, and not among those imputed to it.
    """
    is_gap, level = is_missing(frame[filled.name]), as_codes(filled)[0]
    rows = [
        (np.flatnonzero(~is_gap & (level == k)), np.flatnonzero(is_gap & (level == k)))
        for k in range(level.max() + 1)
    ]
    for other, values in frame.drop(columns=[filled.name]).items():
        try:
            codes = pd.factorize(values)[0]
        except TypeError:  # a column of lists
            continue
        if not np.ptp(codes[~is_gap]):
            continue
        pairs = [(codes[known], codes[imputed]) for known, imputed in rows]
        fixed = [known[0] for known, _ in pairs if len(known) and not np.ptp(known)]
        is_function = len(fixed) == len(pairs) and len(np.unique(codes[is_gap])) == 1
        differs = any(_differ(*pair, value) for pair in pairs for value in set(fixed))
        if is_function or (differs and other not in predictors):
            yield str(other)


def _differ(first: Codes, second: Codes, value: int) -> bool:
    """Whether one sample is all `value`, and the other has too many other values for chance."""
    for plain, mixed in ((first, second), (second, first)):
        if len(mixed) and np.all(plain == value):
            share = len(mixed) / (len(plain) + len(mixed))
            if share ** np.count_nonzero(mixed != value) < _BY_CHANCE:
                return True
    return False


@quietly
def rubin(
    estimates: Floats, errors: Floats, scale: Scale = NATURAL, complete_df: ArrayLike | None = None
) -> tuple[Floats, Floats, Floats]:
    """Rubin's rules over the first axis: the estimates, their errors and degrees of freedom.

    Pooling is on the `scale`, or on the natural scale where some estimate is outside its domain.
    With `complete_df`, as from few clusters, the degrees of freedom are Barnard and Rubin's.
    """
    points, spreads = scale.forward(estimates, errors)
    is_on_scale = np.isfinite(points).all(axis=0)
    points = np.where(is_on_scale, points, estimates)
    spreads = np.where(is_on_scale, spreads, errors)
    count = len(points)
    within, between = np.mean(spreads**2, axis=0), (1 + 1 / count) * points.var(axis=0, ddof=1)
    df = np.where(between > 0, (count - 1) * (1 + within / between) ** 2, np.inf)
    if complete_df is not None:
        own = np.asarray(complete_df)
        observed = own * (1 - 2 / (own + 3)) * within / (within + between)
        df = np.where(between > 0, 1 / (1 / df + 1 / observed), own)
    mean, error = points.mean(axis=0), np.sqrt(within + between)
    natural, natural_error = scale.inverse(mean, error)
    return np.where(is_on_scale, natural, mean), np.where(is_on_scale, natural_error, error), df


def _pooled(parts: Sequence[Estimates], alpha: float | None = None) -> Estimates:
    """The data sets' estimates as one. With `alpha`, they have limits at that level only."""
    first, caption = parts[0], parts[0].caption
    if not all(part.index().equals(first.index()) for part in parts):
        raise ValueError(
            "The data sets have different rows or groups, so these predictions cannot be pooled. "
            "Give exog=, or average over the rows."
        )
    values, errors = np.array([(part.values, part.errors) for part in parts]).swapaxes(0, 1)
    own_df = [part.df for part in parts if part.df is not None]
    complete_df = np.min(own_df, axis=0) if own_df else None
    estimate, error, df = rubin(values, errors, first.scale, complete_df)
    pooled = first.rebuilt(estimate, error, df)

    # Where the delta method fails in some data set, the limits span the data sets' own.
    if tables := [part.tabulated for part in parts if part.tabulated is not None]:
        cells = np.unique(np.concatenate([table.cells for table in tables]))
        quantiles, df.flat[cells] = tables[0].quantiles, np.inf
        alphas = [alpha] if alpha else np.minimum(2 * special.ndtr(-quantiles), 1 - 1e-12)
        own = np.array([[[end.flat[cells] for end in p.limits(a)] for a in alphas] for p in parts])
        lower, upper = own[:, :, 0].min(axis=0), own[:, :, 1].max(axis=0)
        pooled = replace(pooled, tabulated=TabulatedLimits(cells, lower, upper, quantiles))

    # A covariate that was imputed differently is shown as missing, as it was in the data.
    shown = [part.caption.covariates.astype(object) for part in parts]
    is_shared = np.all([covariates.eq(shown[0]) for covariates in shown], axis=0)
    if not is_shared.all():
        caption = replace(caption, covariates=caption.covariates.where(is_shared))
    return replace(pooled, caption=caption)


class _Pooled(Displayed, SavedSteps):
    """The results of several imputed data sets. Saving them saves each data set's own."""

    results: list[Any]

    def __getattr__(self, name: str) -> Any:
        problem = f"Pooled results have no {name}."
        if not name.startswith("_") and name in dir(vars(self).get("results", [None])[0]):
            problem += f" For one data set, use pooled.results[0].{name}."
        raise AttributeError(problem)

    def _to_record(self, remove_data: bool) -> SavedPooled:
        with warning_once():
            return SavedPooled([fit._to_record(remove_data) for fit in self.results])

    def _to_grid_record(self, times: ArrayLike) -> SavedPooled:
        if not hasattr(self.results[0], "_to_grid_record"):
            raise ValueError("times= is for estimates that step at patients' times. Leave it out.")
        with warning_once():
            return SavedPooled([fit._to_grid_record(times) for fit in self.results])


class PooledResults(_Pooled):
    """A regression model's fits to imputed data sets, pooled by Rubin's rules.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The pooled estimates, their standard errors, and Wald's tests on Student's t.
    df : Series
        The degrees of freedom of each.
    missing_information : Series
        The share of each one's variance that is due to the missing values.
    results : list
        Each data set's own results.
    converged : bool
        Whether all the fits converged.
    nobs : float
        The mean number of people in a data set.
    """

    def __init__(self, results: Sequence[RegressionResults]) -> None:
        self.results = list(results)
        self._each = pd.DataFrame([fit.params for fit in results])
        errors = np.array([fit.bse for fit in results])
        pooled = rubin(self._each.to_numpy(), errors, complete_df=results[0]._wald.degrees())
        self.params, self.bse, self.df = (pd.Series(part, self._each.columns) for part in pooled)
        self.tvalues = self.params / self.bse
        self.pvalues = pd.Series(2 * stats.t.sf(abs(self.tvalues), self.df), self.params.index)
        self.missing_information = 1 - np.mean(errors**2, axis=0) / self.bse**2
        self.converged = all(fit.converged for fit in results)
        self.nobs = float(np.mean([fit.nobs for fit in results]))

    def cov_params(self) -> pd.DataFrame:
        """The total covariance: the mean of the fits' own, and that between them."""
        within = np.mean([fit.cov_params() for fit in self.results], axis=0)
        return (1 + 1 / len(self.results)) * self._each.cov() + within

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals with the coverage ``1 - alpha``, in the columns 0 and 1."""
        check_fraction("alpha", alpha)
        margin = stats.t.isf(alpha / 2, self.df) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @quietly
    def wald_test(self, r_matrix: object) -> ContrastResults:
        """Test some linear constraints together, by Li, Raghunathan and Rubin's D1.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"age = 0, x1 = x2"``, a matrix `R`, or ``(R, q)`` for ``R params = q``.

        Returns
        -------
        ContrastResults
            With `fvalue`, `pvalue`, `df_num` and `df_denom`. The test is NaN if a coefficient in it
            has no standard error, or if there are too few clusters for so many constraints.
        """
        matrix, values = linear_constraint(list(self.params.index), r_matrix)
        used, count = matrix.any(axis=0), len(self.results)
        matrix, rank = matrix[:, used], np.linalg.matrix_rank(matrix)
        covariance = np.mean([fit.cov_params().loc[used, used] for fit in self.results], axis=0)
        within = matrix @ covariance @ matrix.T
        own = [fit.wald_test(r_matrix, use_f=True) for fit in self.results]
        if not np.isfinite([test.fvalue for test in own]).all():
            return ContrastResults(F=np.nan, df_num=rank, df_denom=np.nan)
        errors = np.sqrt(np.diag(within))
        precision = np.linalg.pinv(within / np.outer(errors, errors), 1e-12, hermitian=True)
        gaps = (self._each.to_numpy()[:, used] @ matrix.T - np.ravel(values)) / errors
        mean, between = gaps.mean(axis=0), np.atleast_2d(np.cov(gaps.T))
        increase = (1 + 1 / count) * np.trace(between @ precision) / rank
        statistic, t = mean @ precision @ mean / (rank * (1 + increase)), rank * (count - 1)
        if t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            df = t * (1 + 1 / rank) * (1 + 1 / increase) ** 2 / 2
        if (complete := self.results[0]._fit.covariance.df) is not None:
            # With clusters, a single fit's test is Hotelling's.
            statistic *= own[0].df_denom / complete
        if self.results[0]._fit.covariance.uses_t:
            df = 1 / (1 / df + 1 / own[0].df_denom)
        # Some versions of scipy have no F distribution with infinite degrees of freedom.
        return ContrastResults(F=statistic, df_num=rank, df_denom=min(df, 1e10))

    def exp_params(self, alpha: float = 0.05, ratios_only: bool = False) -> pd.DataFrame:
        """``exp`` of the parameters and of their limits, as for a single fit."""
        layout = self.results[0].exp_params(alpha, ratios_only)
        table = pd.concat([self.params, self.conf_int(alpha)], axis=1).loc[layout.index]
        return pd.DataFrame(quietly(np.exp)(table.to_numpy()), layout.index, layout.columns)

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
        """Draw the pooled ratios, as for a single fit."""
        ratios = self.exp_params(alpha, ratios_only=True)
        return draw_forest(self.results[0], ratios, ax, alpha, terms, labels, numbers, options)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The pooled coefficients as text, CSV, HTML or LaTeX, with ``1 - alpha`` intervals."""
        return Summary(self._report(alpha))

    @takes(PredictionKeywords)
    def get_prediction(self, keywords: PredictionKeywords) -> Prediction:
        """Predict in each data set, and pool on the scale of the intervals.

        Without `exog`, an average is over each data set's own rows. To set a covariate in those,
        use `at`.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        Prediction
            Its intervals and tests use Student's t.
        """
        level = "state" if isinstance(keywords.which, str | None) else "which"
        return Prediction(self._pooled_estimates(keywords), _level=level)

    @takes(PredictionKeywords)
    def predict(self, keywords: PredictionKeywords) -> pd.Series | pd.DataFrame:
        """The estimates of `get_prediction`, in the shape of a single fit's `predict`.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        Series or DataFrame
        """
        parts = self._pooled_estimates(keywords)
        if SINGLE not in parts:
            return side_by_side(parts)
        (name,) = keywords.quantities or [predictor_of(self.results[0]).default_quantity]
        return parts[SINGLE].rows_by_times(name)

    def _pooled_estimates(self, keywords: PredictionKeywords) -> dict[str, Estimates]:
        if keywords.interval != "delta":
            raise ValueError("Rubin's rules pool standard errors, so interval must be 'delta'.")
        given = {name: getattr(keywords, name) for name in keywords.named}
        with warning_once():
            each = [fit.get_prediction(**given)._parts for fit in self.results]
        return {name: _pooled([parts[name] for parts in each]) for name in each[0]}

    def _report(self, alpha: float) -> Report:
        """The pooled tables, with the facts and the notes on the data that all the fits share."""
        first, ratios = self.results[0], self.results[0]._ratios()
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        headers = ["coef", "std err", "t", "P>|t|", *limit_labels(alpha), "missing"]
        table = pd.concat([*columns, self.missing_information], axis=1).set_axis(headers, axis=1)
        tables = [("", table)]
        if ratios.names:
            table = self.exp_params(alpha, True).set_axis(["ratio", *limit_labels(alpha)], axis=1)
            tables.append((f"{ratios.label.capitalize()}s", table))
        left = {"Response": first.model.endog_names, "No. Observations": f"{self.nobs:.10g}"}
        left.update(_shared([fit._report(alpha).left.items() for fit in self.results]))
        if dropped := np.mean([fit._spec.totals.n_missing for fit in self.results]):
            left["Dropped (missing)"] = f"{dropped:.10g}"
        right = {"Imputations": str(len(self.results)), "Covariance": str(first._fit.covariance)}
        right["Converged"] = "yes" if self.converged else "NO"
        notes = [
            "Pooled by Rubin's rules. 'missing' is the share of the variance due to imputation.",
            *_shared([fit._spec.notes for fit in self.results]),
        ]
        if codes := dict.fromkeys(code for fit in self.results for code in fit.warning_codes):
            notes.append(f"Warning: some fits warned ({', '.join(codes)}). See their summaries.")
        return Report(f"Pooled {type(first.model).__name__} Results", left, right, tables, notes)

    def _display(self) -> Display:
        return self._report(0.05).display()


def _shared(each: Sequence[Collection[Result]]) -> list[Result]:
    return [item for item in each[0] if all(item in own for own in each)]


class PooledCurves(_Pooled):
    """Non-parametric curves of imputed data sets, pooled by Rubin's rules.

    Attributes
    ----------
    results : list
        Each data set's own results.
    """

    results: list[CurveResults]

    def __init__(self, results: Sequence[CurveResults]) -> None:
        self.results = list(results)

    def summary_frame(
        self, times: ArrayLike, alpha: float = 0.05, **keywords: object
    ) -> pd.DataFrame:
        """The curves at some times, pooled on the scale of their intervals.

        Parameters
        ----------
        times : array_like
            The times. An estimate that any data set lacks is NaN.
        alpha : float
            One minus the coverage of the intervals, which use Student's t.
        **keywords
            Those of the estimator's own `summary_frame`, such as `which` and `reference`.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `ci_lower` and `ci_upper`, by group and time.
        """
        check_fraction("alpha", alpha)
        with warning_once():
            each = [fit._poolable(times, alpha, **keywords) for fit in self.results]
        names, lines = each[0][0], zip(*(estimates for _, estimates in each), strict=True)
        if not all(own.levels.equals(names.levels) for own, _ in each):
            raise ValueError("Some group is empty in one of the data sets. Use wider groups.")
        return names.stacked([curve_frame(_pooled(parts, alpha), alpha) for parts in lines])

    @describes_drawing
    def plot(
        self, ax: Axes | Sequence[Axes] | None = None, alpha: float = 0.05, **options: object
    ) -> Any:
        """Draw each pooled curve with its band, over the mean numbers at risk.

        It also takes the keywords of the estimator's own `plot`, such as `which` and `given`.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the bands.
        {at_risk}
        {drawing}

        Returns
        -------
        Axes, or an array of them with `panels`
        """
        drawing, keywords = Drawing.split("plot", options, self.results[0]._keyword_names)
        curves, chart = self.results[0]._picture(alpha, **keywords)
        times = np.unique(np.concatenate([curve.x for curve in curves]))
        times = np.union1d(times[:: 1 + len(times) // _PLOTTED_TIMES], times[-1])
        table = self.summary_frame(times, alpha, **keywords).drop(columns="se")
        for at, lines in enumerate(table.to_numpy().reshape(len(curves), len(times), -1)):
            (y, lower, upper), at_risk = lines.T, curves[at].at_risk and partial(self._at_risk, at)
            pooled = replace(curves[at], x=times, y=y, lower=lower, upper=upper, at_risk=at_risk)
            curves[at] = replace(pooled, events=None, censored=None)
        return draw_curves(ax, curves, chart, drawing)

    def quantile(self, *args: object, **keywords: object) -> NoReturn:
        """Not available: Rubin's rules need a standard error, which a quantile lacks."""
        raise NotImplementedError("Quantiles are not pooled. Report summary_frame(times) instead.")

    def test(self, *args: object, **keywords: object) -> NoReturn:
        """Not available: pool a regression model, or a contrast of the curves."""
        raise NotImplementedError(
            "Tests of curves are not pooled. Use summary_frame(times, reference=), or give "
            "fit_imputed a regression model."
        )

    def _at_risk(self, at: int, times: Floats) -> Floats:
        return np.mean([fit._at_risk(at, times) for fit in self.results], axis=0)

    def _display(self) -> Display:
        first = self.results[0]
        title, settings = first._heading()
        facts = settings | {"Imputations": str(len(self.results))}
        shown = Display(f"Pooled {title}", facts, notes=first._notes)
        try:
            return replace(shown, tables=[("", self.summary_frame(first._default_times()))])
        except ValueError as error:
            return replace(shown, notes=[str(error)])


@record("pooled")
@dataclass(frozen=True)
class SavedPooled(Restorable):
    """The saved form of pooled results: that of each data set's."""

    results: list[Restorable]

    def _restore(self) -> PooledResults | PooledCurves:
        results = [saved._restore() for saved in self.results]
        if len(results) < 2:
            raise ValueError("pooled results need two or more data sets")
        is_curves = isinstance(results[0], CurveResults)
        return PooledCurves(results) if is_curves else PooledResults(results)

    def _rehearse(self, restored: PooledResults | PooledCurves) -> None:
        for saved, results in zip(self.results, restored.results, strict=True):
            saved._rehearse(results)


def fit_imputed(
    model: type,
    /,
    formula: str,
    frames: Iterable[Data],
    *,
    subset: Subset | None = None,
    fit_kwds: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **keywords: object,
) -> PooledResults | PooledCurves:
    """Fit a model or an estimator to each imputed data set, and pool by Rubin's rules.

    Knots, levels and contrasts are learned once, from the first data set, so that a coefficient
    means the same in all.

    With clusters the degrees of freedom are Barnard and Rubin's. Limits that do not come from a
    standard error, as for a curve with no events, span those of the single fits.

    Parameters
    ----------
    model : class
        A regression model, `KaplanMeier`, `NetSurvival` or `CumulativeIncidence`.
    formula : str
        As for the model's `from_formula`.
    frames : list of DataFrame
        Two or more completed versions of the data, as from `impute`.
    subset : array_like or str, optional
        The rows to use. A condition is evaluated in each data set.
    fit_kwds : dict, optional
        For `fit`, such as `cov_type`.
    executor : concurrent.futures.Executor, optional
        Threads, processes, or a Dask client's ``get_executor()``.
    progress : bool, optional
        By default a bar appears once the run is long.
    **keywords
        The model's own, including the `model` of `CauseSpecific`.

    Returns
    -------
    PooledResults or PooledCurves
        The first has `params`, `bse`, `summary` and `get_prediction`; the second `summary_frame`
        and `plot`.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> data["grade"] = data["grade"].mask(data.index % 5 == 0)
    >>> frames = sx.impute(data, "grade ~ age + hormon", time="years", event="status", rng=0)
    >>> pooled = sx.fit_imputed(sx.RoystonParmar, "Surv(years, status) ~ hormon + C(grade)", frames)
    >>> round(float(pooled.params["hormon"]), 1)
    -0.3
    """
    if not (isinstance(model, type) and issubclass(model, RegressionModel | CurveEstimator)):
        raise TypeError(
            f"model must be a class such as RoystonParmar or NetSurvival, not {model!r}."
        )
    completed = _as_frames(frames)
    call = repr([str(formula).partition("~")[2], subset, *keywords.values()])
    imputed = _imputed_columns(completed)
    for name, is_drawn in imputed.items():
        _refuse_unimputed(completed, name, is_drawn)
        _refuse_stale(completed, name, is_drawn, call)
        _refuse_shared_rows(completed[0], name, is_drawn, keywords)
    caller, options = caller_variables(0), dict(fit_kwds or {})
    with warning_once():
        sources = [Source.from_formula(formula, frame, subset, caller) for frame in completed]
        if not isinstance(subset, str):
            _refuse_stale_subset(sources[0], imputed)
        if issubclass(model, CurveEstimator):
            estimators: list[Any] = [model(source, None, **keywords) for source in sources]
            fits = [partial(estimator.fit, **options) for estimator in estimators]
            return PooledCurves(_run_all(fits, executor, progress))
        groups = (options.get("cov_kwds") or {}).get("groups")
        if groups is not None:
            # Rows without a cluster go before the knots are learned, as they would in a single fit.
            sources = [
                source.excluding(per_row(source.data, "groups", groups).isna().to_numpy(), None)
                for source in sources
            ]
        first = model(sources[0], None, **keywords)
        models = [first, *(first._applied_to(source, first._spec) for source in sources[1:])]
        tasks = [FitTask.of(each, options) for each in models]
        outcomes = _run_all([task.run for task in tasks], executor, progress)
        pairs = zip(tasks, outcomes, strict=True)
        return PooledResults([task.results(outcome) for task, outcome in pairs])


def _as_frames(frames: Iterable[Data]) -> list[pd.DataFrame]:
    is_one = isinstance(to_pandas(frames), pd.DataFrame | Mapping)
    completed = [] if is_one else [as_frame(frame) for frame in frames]
    if len(completed) < 2:
        raise ValueError("frames must be a list of two or more data sets, as impute returns.")
    if len({(len(frame), frozenset(frame.columns)) for frame in completed}) > 1:
        raise ValueError("The frames must be versions of one data set, with its rows and columns.")
    return completed


def _imputed_columns(frames: list[pd.DataFrame]) -> dict[Any, Mask]:
    """The columns that differ between the frames, and the rows in which they do."""
    drawn = {}
    for name, first in frames[0].items():
        if not all(frame[name].equals(first) for frame in frames):
            codes = pd.factorize(pd.concat([frame[name] for frame in frames]))[0]
            drawn[name] = np.ptp(codes.reshape(len(frames), -1), axis=0) > 0
    return {name: rows for name, rows in drawn.items() if rows.any()}


def _refuse_unimputed(frames: list[pd.DataFrame], name: str, is_drawn: Mask) -> None:
    """Refuse a frame that still has the gaps, as NaN or as a label that the others lack."""
    for at, frame in enumerate(frames):
        held = frame[name][is_drawn].unique()
        is_label = frame[name].dtype.kind != "f" and not frames[at - 1][name].isin(held).any()
        if len(held) == 1 and (is_label or pd.isna(held[0])):
            raise ValueError(
                f"frames[{at}] lacks {name} where the others have it imputed. Give only the "
                "completed data sets, and not the original."
            )


def _refuse_stale(frames: list[pd.DataFrame], name: str, is_drawn: Mask, call: str) -> None:
    """Refuse a column that the `call` names, if it was made from `name` before the imputation."""
    for other, values in frames[0].items():
        if not re.search(rf"(?<!\w){re.escape(str(other))}(?!\w)", call):
            continue
        is_suspect = other in frames[0].attrs.get(_DERIVED, ()) or values[is_drawn].isna().all()
        if is_suspect and all(frame[other].equals(values) for frame in frames):
            by_level = (frame[other].groupby(frame[name], observed=True) for frame in frames)
            if any(levels.nunique(dropna=False).max() > 1 for levels in by_level):
                raise ValueError(
                    f"{other} was not filled in where {name} was imputed. If it is made from "
                    f"{name}, make it again in each of the frames, or in the formula. If it has "
                    f"gaps of its own, impute both, as in '{name} + {other} ~ ...'. Otherwise add "
                    "it to the predictors of impute."
                )


def _refuse_stale_subset(source: Source, imputed: Mapping[Any, Mask]) -> None:
    """Refuse a mask that chooses by a column's levels, but treats all its imputed rows alike."""
    if source.chosen is None:
        return
    is_chosen = pd.Series(np.isin(np.arange(len(source.data)), source.chosen))
    for name, is_drawn in imputed.items():
        levels, fates = source.data[name].to_numpy(), is_chosen[is_drawn].unique()
        shares = is_chosen[~is_drawn].groupby(levels[~is_drawn]).mean()
        chances = (shares if fates[0] else 1 - shares).reindex(levels[is_drawn]).to_numpy()
        is_unlikely = np.nanprod(chances) < _BY_CHANCE
        if len(fates) == 1 and shares.min() < shares.max() / 4 and is_unlikely:
            raise ValueError(
                f"subset treats all the rows alike in which {name} was imputed. If it was made "
                f'from {name} before, write it as text, as in subset="{name} == ...".'
            )


def _refuse_shared_rows(
    frame: pd.DataFrame, name: str, is_drawn: Mask, keywords: Mapping[str, object]
) -> None:
    """Refuse imputed values that are not one for each person."""
    identifiers, repeats = keywords.get("id"), keywords.get("freq_weights")
    if repeats is not None and (per_row(frame, "freq_weights", repeats)[is_drawn] > 1).any():
        raise ValueError(
            f"One imputed {name} cannot stand for the several people of a frequency weight. "
            "Impute with one row for each person."
        )
    if identifiers is not None:
        person = per_row(frame, "id", identifiers).to_numpy()
        if (frame[name].groupby(person).transform("nunique")[is_drawn] > 1).any():
            raise ValueError(
                f"The imputed {name} changes within a person. Impute before splitting."
            )


def _run_all(
    fits: Sequence[Callable[[], Result]], executor: Executor | None, progress: bool | None
) -> list[Result]:
    """The result of each fit. Their warnings are given here, wherever the fits ran."""
    finished = run_tasks(_run, [(fit,) for fit in fits], executor, progress, "fit_imputed")
    for _, warned in finished:
        for warning in warned:
            warn(warning)
    return [result for result, _ in finished]


def _run(fit: Callable[[], Result]) -> tuple[Result, list[Warning]]:
    with collecting_warnings() as warned:
        return fit(), warned
