"""Results that predict: the arguments of `predict` and `get_prediction`, for every model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from sm_excess.core.bootstrap import as_generator
from sm_excess.core.results import BaseResults, limit_labels
from sm_excess.core.summary import Report
from sm_excess.data.response import time_label
from sm_excess.data.rows import Rows
from sm_excess.data.source import per_row
from sm_excess.data.table import as_numbers
from sm_excess.graphics import plots
from sm_excess.messages import (
    check_choice,
    check_count,
    check_fraction,
    collecting_warnings,
    counted,
    refuse_rows,
    warn,
)
from sm_excess.numerics.arrays import Array
from sm_excess.prediction.engine import CONTRASTS, Estimand, Target
from sm_excess.prediction.estimates import Caption, Prediction, checked_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _Request:
    """A checked request. The target holds only the rows that are `complete`."""

    estimand: Estimand
    target: Target
    complete: Array
    frame: pd.DataFrame
    times: Array | None

    @property
    def index(self) -> pd.Index | None:
        return self.frame.index if self.target.weights is None else None

    def estimate(self, with_se: bool) -> tuple[Array, Array]:
        values, errors = self.target.estimate(self.estimand, with_se)
        if self.target.reference is None:
            self.estimand.review(values)
        return values, errors

    def spread(self, values: Array) -> Array:
        """Put NaN where rows were incomplete."""
        if self.target.weights is not None or self.complete.all():
            return values
        spread = np.full((*values.shape[:-1], len(self.complete)), np.nan)
        spread[..., self.complete] = values
        return spread


class RegressionResults(BaseResults):
    """Results with predictions and ratios."""

    _default_quantity: ClassVar[str] = "survival"

    def _estimand(self, which: str, given: float, *args: Any, **options: Any) -> Estimand:
        """The quantity `which`, given survival to a time; `options` are the model's own."""
        raise NotImplementedError

    def _ratios(self) -> tuple[str, list[int]]:
        """What ``exp`` of a coefficient is called, and the coefficients for which it is one."""
        raise NotImplementedError

    def predict(
        self, exog: Any = None, which: str | None = None, times: Any = None, **options: Any
    ) -> pd.Series | pd.DataFrame:
        """Estimates without their uncertainty. The arguments are those of `get_prediction`.

        Returns
        -------
        Series or DataFrame
            Rows by times. It is a Series over the rows without `times`, and over the times with
            ``average=True``.
        """
        request = self._request(exog, which, times, **options)
        values = request.spread(request.estimate(False)[0])
        name = which or self._default_quantity
        if request.times is None:
            return pd.Series(
                values[0], ["average"] if request.index is None else request.index, name=name
            )
        times = pd.Index(request.times, name="time")
        if request.index is None:
            return pd.Series(values[:, 0], times, name=name)
        return pd.DataFrame(values.T, request.index, times)

    def get_prediction(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        reference: Any = None,
        contrast: str = "difference",
        given: float | None = None,
        marginal: bool = False,
        group: Any = None,
        interval: str = "delta",
        *,
        n_sim: int = 1000,
        rng: Any = None,
        **options: Any,
    ) -> Prediction:
        """Estimates with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The rows to predict for; by default the fitted ones. An incomplete row gives NaN.
        which : str, optional
            The quantity: by default ``"survival"``, and ``"cif"`` for competing risks. One that
            the model lacks is an error that lists those it has.
        times : array_like, optional
            By default each row's own. Quantities that do not depend on time ignore them.
        average : bool
            Standardise: derive the quantity from the rows' mean survival curve.
        agg_weights : str or array_like, optional
            Weights for that mean. The fitted rows have their own by default.
        reference : DataFrame or dict, optional
            As many rows as `exog`, or one, to contrast with.
        contrast : {"difference", "ratio", "attributable"}
            The last is 1 minus the ratio.
        given : float, optional
            Condition on being alive at this time. `times` still count from time 0.
        marginal : bool
            Integrate over the random effect, which is otherwise 0.
        group : optional
            Integrate over the posterior of this one cluster's effect.
        interval : {"delta", "simulation"}
            The second draws `n_sim` parameter vectors with the seed or generator `rng`.
        **options
            `q` (0.5) for ``"quantile"``, `epsilon` (0.05) for ``"ttc"``, and `offset`.

        Returns
        -------
        Prediction
        """
        check_choice("interval", interval, ("delta", "simulation"))
        if marginal or group is not None:
            options |= {"marginal": marginal, "group": group}
        request = self._request(
            exog, which, times, average, agg_weights, reference, contrast, given, **options
        )
        estimand, target = request.estimand, request.target
        values, errors = request.estimate(interval == "delta")
        draws = None
        if interval == "simulation":
            check_count("n_sim", n_sim, 2)
            draws = target.simulate(estimand, as_generator(rng), n_sim)
            errors, draws = _spread_of(draws, values), request.spread(draws)

        label = "standardised " * bool(average) + "marginal " * bool(marginal) + estimand.label
        label += f", given alive at {given:g}" if given else ""
        caption = Caption(label, self._time_label(), request.frame, None, estimand.is_step)
        if reference is None:
            scale = estimand.scale_at(
                target.time if request.times is not None else request.spread(target.time)
            )
        else:
            scale = target.contrast.scale(estimand.scale)
            caption = replace(
                caption, quantity=target.contrast.label.format(label), null=target.contrast.null
            )
        return Prediction(
            request.spread(values),
            request.spread(errors),
            scale,
            request.index,
            request.times,
            caption,
            draws,
        )

    def exp_params(self, alpha: float = 0.05, ratios_only: bool = False) -> pd.DataFrame:
        """``exp`` of the parameters and of their limits: `ratio`, `ci_lower`, `ci_upper`.

        With `ratios_only`, just those that are hazard or odds ratios at all times: no intercept,
        spline column or time-varying term.
        """
        check_fraction("alpha", alpha)
        with np.errstate(over="ignore"):
            values = np.exp(
                np.column_stack([self.params, np.reshape(self.conf_int(alpha), (-1, 2))])
            )
        table = pd.DataFrame(values, self.model.exog_names, ["ratio", "ci_lower", "ci_upper"])
        return table.iloc[self._ratios()[1]] if ratios_only else table

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare every pair of a factor's levels, with statsmodels' multiple-testing `method`."""
        design, terms = self.model._spec.designs["main"], self._terms()
        codings = {name: found for name, found in design.main_effects().items() if name in terms}
        check_choice("term_name", term_name, codings)
        levels, coding = codings[term_name]
        labels = levels if factor_labels is None else list(factor_labels)
        first, second = np.triu_indices(len(levels), 1)
        contrasts = np.zeros((len(first), len(self.params)))
        contrasts[:, terms[term_name]] = coding[second] - coding[first]
        names = [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        parts = {"contrasts": contrasts, "contrast_labels": names, "term_encoding_matrix": coding}
        return MultiCompResult(result_frame=frame, term=term_name, **parts)

    def plot_forest(self, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
        """Draw the ratios of ``exp_params(ratios_only=True)``, and return the axes."""
        table = self.exp_params(alpha, ratios_only=True)
        if table.empty:
            raise ValueError("No coefficient of this model is a ratio at all times.")
        label = f"{self._ratios()[0].capitalize()} ({100 * (1 - alpha):g}% interval)"
        return plots.forest(ax, list(table.index), table.to_numpy().T, label, null=1, log=True)

    def _time_label(self) -> str:
        return time_label(self.model._spec.response)

    def _typical_options(self) -> dict[str, Any]:
        """What a prediction for the model's typical row needs besides."""
        return {"offset": 0.0} if "offset" in self.model._spec.columns else {}

    def _report(self, alpha: float) -> Report:
        report, totals = super()._report(alpha), self.model._spec.totals
        report.left["Events"] = f"{totals['events']:.10g}"
        report.left["Person-time"] = f"{totals['person_time']:.1f}"
        if totals["n_missing"]:
            report.left["Dropped (missing)"] = f"{totals['n_missing']}"
        if len(report.left["Response"]) > 26:
            report.notes.append(f"Response: {report.left.pop('Response')}")
        name, positions = self._ratios()
        if positions:
            ratios = self.exp_params(alpha, ratios_only=True).set_axis(
                ["ratio", *limit_labels(alpha)], axis=1
            )
            report.tables.append((f"{name.capitalize()}s", ratios))
        return report

    def _request(
        self,
        exog: Any,
        which: str | None,
        times: Any,
        average: bool = False,
        agg_weights: Any = None,
        reference: Any = None,
        contrast: str = "difference",
        given: float | None = None,
        *,
        offset: Any = None,
        **options: Any,
    ) -> _Request:
        model, which = self.model, which or self._default_quantity
        check_choice("contrast", contrast, CONTRASTS)
        if reference is None and contrast != "difference":
            raise ValueError(f"contrast={contrast!r} needs the rows to compare with: reference=.")
        if agg_weights is not None and not average:
            raise ValueError("agg_weights weigh an average: give average=True.")
        given = 0.0 if given is None else given
        if np.ndim(given) or not 0 <= given < np.inf:
            raise ValueError(f"given must be one time, 0 or more, not {given!r}.")
        estimand = self._estimand(which, float(given), **options)

        if exog is None:
            frame, rows = model._covariates(), model._rows
            complete = np.ones(len(rows), dtype=bool)
            if offset is not None:
                rows = rows.replace(
                    offset=as_numbers(model._fitted_values("offset", offset), "offset")
                )
        else:
            frame = model._frame(exog)
            rows, complete = model._new_rows(frame, which, offset)
        other = None
        if reference is not None:
            other, complete = self._reference_rows(reference, which, offset, complete)

        times = (
            checked_times(times, given) if estimand.depends_on_time and times is not None else None
        )
        time = np.ones((1, 1)) if times is None else times[:, None]
        if estimand.depends_on_time and times is None:
            if average:
                raise ValueError("average=True needs the times to standardise at: times=.")
            time = (rows.get("right", rows["time"]) if exog is None else model._own_times(frame))[
                None
            ]
            refuse_rows(
                (time[0] < 0) | np.isinf(time[0]), frame.index, "The time is negative or infinite"
            )
            complete &= time[0] >= given

        weights = None
        if average:
            weights = self._average_weights(frame, rows, exog is None, agg_weights)
            if not complete.all():
                warn(f"{counted((~complete).sum(), 'incomplete row')} left out of the average.")
        target = Target(rows, time, weights, other, CONTRASTS[contrast]).only(complete)
        if target.weights is not None and not target.weights.sum() > 0:
            raise ValueError("There is no complete row with a positive weight to average over.")
        _check(estimand, target)
        return _Request(estimand, target, complete, frame, times)

    def _reference_rows(
        self, reference: Any, which: str, offset: Any, complete: Array
    ) -> tuple[Rows, Array]:
        frame = self.model._frame(reference)
        if len(frame) not in (1, len(complete)):
            raise ValueError(f"reference must have 1 row or {len(complete)}, not {len(frame)}.")
        is_shared = np.ndim(offset) == 0 or len(frame) == len(complete)
        other, known = self.model._new_rows(frame, which, offset if is_shared else None)
        return other, complete & known

    def _average_weights(
        self, frame: pd.DataFrame, rows: Rows, is_fitted: bool, given: Any
    ) -> Array:
        if given is None:
            return rows.weights_or_ones
        values = (
            self.model._fitted_values("agg_weights", given)
            if is_fitted
            else per_row(frame, "agg_weights", given)
        )
        weights = as_numbers(values, "agg_weights")
        refuse_rows(
            ~(np.isfinite(weights) & (weights >= 0)),
            frame.index,
            "agg_weights is negative or missing",
        )
        return weights


def _check(estimand: Estimand, target: Target) -> None:
    """Let the estimand see the rows and the reference rows, and pass each warning on once."""
    with collecting_warnings() as warned:
        for rows in (target.rows, target.reference) if len(target.rows) else ():
            if rows is not None:
                is_own = len(rows) == len(target.rows)
                estimand.check(rows, target.time if is_own else target.time.max(1, keepdims=True))
    for message in dict.fromkeys(warned):
        warn(message)


def _spread_of(draws: Array, values: Array) -> Array:
    """The draws' standard deviation, without those at which the model is not defined."""
    undefined = (np.isnan(draws) & ~np.isnan(values)).mean(axis=0).max(initial=0)
    if undefined > 0.01:
        warn(
            f"The quantity is undefined at up to {undefined:.0%} of the drawn parameters, "
            "which are left out."
        )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanstd(draws, axis=0, ddof=1)
