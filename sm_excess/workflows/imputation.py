"""Multiple imputation of one categorical column, such as the stage."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.discrete.discrete_model import MNLogit

from sm_excess.data.expressions import names_in
from sm_excess.data.formula import Formula
from sm_excess.data.frames import Data, PerRow, as_codes, as_frame, column
from sm_excess.data.patsy_bridge import caller_variables
from sm_excess.data.response import split_formula
from sm_excess.data.selection import Argument, Column, Plan, Selection, select_rows
from sm_excess.data.source import Source
from sm_excess.exceptions import NewRowsWarning
from sm_excess.messages import check_count, counted, listing, warn
from sm_excess.numerics.arrays import Array, Codes, Floats
from sm_excess.numerics.random import Seed, as_generator
from sm_excess.numerics.whitening import Whitening

MOST_IMPUTATIONS = 1000
MOST_LEVELS = 30
# A larger error of a log odds ratio, for one standard deviation of a predictor, means separation.
_SEPARATED = 10.0
# The standard deviation of the normal prior that then keeps each such log odds ratio finite.
_PRIOR_SPREAD = 2.5


def impute(
    data: Data, formula: str, *, time: PerRow, event: PerRow, m: int = 10, rng: Seed = None
) -> list[pd.DataFrame]:
    """Copies of the data in which the gaps of one categorical column are filled at random.

    The levels are drawn from a multinomial logit on the formula's terms, the event indicator and
    the Nelson-Aalen cumulative hazard at exit. Its coefficients are drawn anew for each copy.
    This assumes that, given those predictors, the value is missing at random.

    Parameters
    ----------
    data : DataFrame
        One row for each person, followed from time 0: impute before splitting or aggregating
        rows. It is never changed.
    formula : str
        The column to fill, and what predicts it, as in ``"stage ~ ns(age, 3) + sex"``. Include
        every covariate of the later analysis. A row that lacks one of them keeps its gap.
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
    White and Royston (2009). Imputing missing covariate values for the Cox model. Statistics in
    Medicine 28, 1982-1998.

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
    check_count("m", m, 2, MOST_IMPUTATIONS)
    frame, generator = as_frame(data), as_generator(rng)
    left_side, _, right_side = split_formula(formula)
    # ``Q("a name")`` and ``C(stage)`` name their column too.
    name = next((name for name in names_in(left_side).read if name in frame.columns), left_side)
    values = column(frame, name, "the formula's left side")
    source = Source(frame, Formula.parse(right_side), name, caller=caller_variables(0))
    formulas = {"main": source.right_side.with_absorbed_intercept()}
    plan = Plan([Argument("time", time), Argument("event", event)], "drop", formulas=formulas)
    selection = select_rows(source, plan)
    covariates = selection.designs["main"].covariates
    if name in covariates:
        raise ValueError(f"{name} cannot predict itself: leave it out of the formula's right side.")
    if isinstance(event, str) and event in covariates:
        raise ValueError(f"{event} is a predictor already: leave it out of the formula.")

    positions = np.arange(len(frame)) if selection.positions is None else selection.positions
    codes, levels = _levels(values.iloc[positions], name)
    is_gap, design = codes < 0, _predictors(selection, codes >= 0)
    unfilled = int(values.isna().sum() - is_gap.sum())
    if unfilled:
        message = f"{name} stays missing in {counted(unfilled, 'row')}, which lack a predictor."
        warn(message, NewRowsWarning)

    mean, root = _coefficients(codes[~is_gap], design[~is_gap], name)
    frames = []
    for _ in range(m):
        drawn = (mean + root @ generator.standard_normal(len(mean))).reshape(len(levels) - 1, -1)
        filled = values.copy()
        filled.iloc[positions[is_gap]] = levels[_draw_levels(design[is_gap], drawn, generator)]
        frames.append(frame.assign(**{name: filled}))
    return frames


def _levels(values: pd.Series, name: str) -> tuple[Codes, Array]:
    codes, levels = as_codes(values)
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise ValueError(
            f"impute fills a categorical column of 2 to {MOST_LEVELS} levels, but {name} has "
            f"{len(levels):,} ({listing(levels)})."
        )
    if not (codes < 0).any():
        raise ValueError(
            f"{name} has no missing value to fill. If a label such as 'Unknown' stands for one, "
            "replace it with NaN first."
        )
    return codes, pd.Index(levels).to_numpy()


def _predictors(selection: Selection, is_known: Array) -> Floats:
    """The imputation model's design as (rows, columns), whitened on the rows with a value."""
    (time,), (event,) = selection.several("time"), selection.several("event")
    exits, causes = time.numbers(), _causes(event)
    columns = {"Intercept": np.ones(len(exits))}
    columns |= dict(zip(selection.designs["main"].names, selection.matrices["main"], strict=True))
    for cause in np.unique(causes[causes != 0]):
        has_cause = causes == cause
        if not has_cause.all():
            columns[f"event {cause:g}"] = has_cause.astype(float)
        columns[f"cumulative hazard {cause:g}"] = _nelson_aalen(exits, has_cause)
    design = np.array(list(columns.values()))
    return design.T @ Whitening.of(design[:, is_known], list(columns)).to_public


def _causes(event: Column) -> Floats:
    causes = event.numbers()
    if np.any(causes % 1) or len(np.unique(causes)) > MOST_LEVELS or not causes.any():
        raise ValueError(
            f"{event.label} must be 0 for censoring, and 1 or a cause's number if not."
        )
    return causes


def _nelson_aalen(time: Floats, event: Array) -> Floats:
    """The cumulative hazard of the whole cohort at each row's exit."""
    _, step, leaving = np.unique(time, return_inverse=True, return_counts=True)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    return np.cumsum(np.bincount(step, event) / at_risk)[step]


def _coefficients(codes: Codes, design: Floats, name: str) -> tuple[Floats, Floats]:
    """The mean of the coefficients, level by level, and a root of their covariance."""
    found = _normal_approximation(MNLogit(codes, design))
    if found is None:
        warn(
            f"Some level of {name} never occurs with some value of a predictor. A weak prior keeps "
            "the imputation model finite; consider merging rare levels."
        )
        found = _normal_approximation(_MNLogitWithPrior(codes, design))
    if found is None:
        raise ValueError(f"The model for {name} cannot be fitted. Use fewer terms or levels.")
    return found


def _normal_approximation(model: MNLogit) -> tuple[Floats, Floats] | None:
    """A model's estimates and the root of their covariance; None if it has no finite maximum."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fit = model.fit(disp=False)
            root = np.linalg.cholesky(np.linalg.inv(-model.hessian(fit.params)))
        except np.linalg.LinAlgError:
            return None
    is_finite = fit.mle_retvals["converged"] and np.linalg.norm(root, axis=1).max() < _SEPARATED
    return (np.ravel(fit.params, order="F"), root) if is_finite else None


class _MNLogitWithPrior(MNLogit):
    """statsmodels' multinomial logit, with independent normal priors on its coefficients."""

    def loglike(self, params: Array) -> float:
        return super().loglike(params) - np.sum(params**2) / (2 * _PRIOR_SPREAD**2)

    def score(self, params: Array) -> Array:
        return super().score(params) - np.ravel(params, order="F") / _PRIOR_SPREAD**2

    def hessian(self, params: Array) -> Array:
        return super().hessian(params) - np.eye(params.size) / _PRIOR_SPREAD**2


def _draw_levels(design: Floats, coefficients: Floats, rng: np.random.Generator) -> Codes:
    log_odds = np.column_stack([np.zeros(len(design)), design @ coefficients.T])
    cumulative = np.cumsum(special.softmax(log_odds, axis=1), axis=1)
    return (rng.random((len(design), 1)) > cumulative[:, :-1]).sum(axis=1)
