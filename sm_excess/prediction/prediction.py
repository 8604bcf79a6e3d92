"""Predictions with their intervals, as a table and as a picture."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.graphics.display import Display, Displayed
from sm_excess.graphics.plots import Drawing, describes_drawing
from sm_excess.messages import as_flag, check_choice, check_count, listing
from sm_excess.numerics.arrays import Array, Seed, as_generator
from sm_excess.prediction.drawing import draw, draw_quantities, draw_surface
from sm_excess.prediction.estimands import MOST_EVALUATED, MOST_VALUES
from sm_excess.prediction.estimates import NATURAL, Caption, Estimates, Scale
from sm_excess.prediction.request import MOST_DRAWS
from sm_excess.prediction.uncertainty import joint_draws
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The name of the only part of a prediction that was not asked for with a list of quantities.
SINGLE = ""


@record("prediction")
@dataclass(eq=False, repr=False)
class Prediction(Displayed, Saved):
    """Estimates with standard errors: what `get_prediction` and `delta_method` return.

    If `which` was a list, the quantities follow one another, and ``prediction["rmst"]`` is one.
    So do the states of a multi-state model.

    Attributes
    ----------
    predicted, se : ndarray
        One value for each row and time, times varying fastest. `se` is on the natural scale.
    """

    #: Each quantity's estimates by its name, which is `SINGLE` unless a list was asked for.
    _parts: dict[Any, Estimates]
    #: What the parts are, as a level of the index.
    _level: str = field(default="which", kw_only=True)

    @property
    def predicted(self) -> Array:
        return np.concatenate([part.values.T.ravel() for part in self._parts.values()])

    @property
    def se(self) -> Array:
        return np.concatenate([part.errors.T.ravel() for part in self._parts.values()])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limits, as two columns."""
        limits = (part.limits(alpha) for part in self._parts.values())
        return np.concatenate([np.column_stack([a.T.ravel(), b.T.ravel()]) for a, b in limits])

    def summary_frame(self, alpha: float = 0.05, covariates: bool = False) -> pd.DataFrame:
        """The estimates and their intervals, with a line for each row (or group) and time.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        covariates : bool
            Put the model's covariates of each row before the estimates.

        Returns
        -------
        DataFrame
            The columns `predicted`, `se`, `ci_lower` and `ci_upper`. With several quantities the
            index starts with `which`, and the time is NaN for those that have none.
        """
        shows_covariates = as_flag("covariates", covariates)

        def of_part(part: Estimates) -> pd.DataFrame:
            lower, upper = part.limits(alpha)
            table = _frame(
                part, predicted=part.values, se=part.errors, ci_lower=lower, ci_upper=upper
            )
            return pd.concat([part.covariates(), table], axis=1) if shows_covariates else table

        return self._stacked(of_part)

    def test(self, value: float | None = None) -> pd.DataFrame:
        """Wald tests that each estimate equals `value`, by default "no effect" for a contrast.

        A ratio is tested on the log scale, so that the test agrees with its interval. With a
        simultaneous band, the p-values allow for looking at all its times.
        """

        def of_part(part: Estimates) -> pd.DataFrame:
            null = part.caption.null if value is None else value
            if null is None:
                raise ValueError(
                    "Give the value to test against: this prediction is not a contrast."
                )
            z = part.z_scores(null)
            return _frame(part, predicted=part.values, statistic=z, pvalue=part.pvalues(z))

        return self._stacked(of_part)

    def draws(self, count: int = 1000, rng: Seed = None) -> pd.DataFrame:
        """Joint draws of all the estimates, for a probabilistic sensitivity analysis.

        Each is the prediction at parameters drawn from their normal distribution, with the noise of
        sampling the patients if an average is unconditional. One seed gives every prediction of a
        fit the same parameters, and another fit independent ones. An estimate with no standard
        error has NaN.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : int or numpy Generator, optional
            Their seed.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each line of `summary_frame`.
        """
        parts, lines = list(self._parts.values()), self._stacked(_frame).index
        if any(part.origin is None for part in parts):
            raise ValueError(
                "Draws need the fit, which a saved or pooled prediction lacks. Call "
                "get_prediction on one fit's results, and then draws."
            )
        check_count("count", count, most=min(MOST_DRAWS, MOST_VALUES // len(lines)))
        for part in parts:
            target = part.origin()[1]
            if count * target.members * len(target.time) > MOST_EVALUATED:
                raise ValueError(
                    f"The limit is {MOST_EVALUATED:,} rows by times by draws. Ask for fewer."
                )
        draws = joint_draws(parts, count, as_generator(rng))
        return pd.DataFrame(draws, pd.RangeIndex(count, name="draw"), lines)

    def cov(self) -> pd.DataFrame:
        """The joint covariance of the groups' estimates at all the times, for ``by=``.

        The groups share the model's parameters, so their estimates are not independent.

        Returns
        -------
        DataFrame
            On the natural scale, with the lines of `summary_frame` on both axes.
        """
        only = self._only()
        if only.covariance is None:
            raise ValueError(
                "The joint covariance is kept for a prediction with by=, unless it is very large, "
                "simulated or pooled. In FineGray and LogitCIF it also needs the fitted rows."
            )
        return pd.DataFrame(only.covariance, only.index(), only.index(), copy=True)

    @describes_drawing
    def plot(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        x: str | None = None,
        alpha: float = 0.05,
        label: str | None = None,
        **options: object,
    ) -> Any:
        """Draw the estimates with their bands.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, optional
            Where to draw; by default in a new figure.
        x : str, optional
            A covariate for the horizontal axis; there is then one curve for each time. By default
            the axis is time, with one curve for each row; estimates at one time are points.
        alpha : float
            One minus the bands' coverage.
        {drawing}

        Returns
        -------
        Axes, or an array of them with `panels` or several states
        """
        drawing, _ = Drawing.split("plot", options | {"label": label}, ["ax", "x", "alpha"])
        if self._level == "state" and x is None:
            return draw_quantities(list(self._parts.values()), ax, alpha, drawing, "")
        return draw(self._only(), ax, x, alpha, drawing)

    def plot_surface(self, y: str, ax: Axes | None = None) -> Axes:
        """Draw a heat map of the estimates over time and the covariate `y`; return the axes."""
        return draw_surface(self._only(), y, ax)

    def __getitem__(self, which: str) -> Prediction:
        if SINGLE in self._parts:
            raise TypeError("This prediction is of one quantity. Its lines are in summary_frame().")
        check_choice("The quantity", which, self._parts)
        return Prediction({SINGLE: self._parts[which]})

    def _display(self) -> Display:
        parts = self._parts.values()
        quantities = "; ".join(part.caption.with_unit for part in parts)
        has_covariates = all(len(part.caption.covariates) == part.values.shape[1] for part in parts)
        table = self.summary_frame(covariates=has_covariates)
        return Display(f"{type(self).__name__} of {quantities}", tables=[("", table)])

    def _to_record(self, remove_data: bool) -> Prediction:
        if not remove_data:
            return self
        return replace(self, _parts={k: part.without_patients() for k, part in self._parts.items()})

    def _only(self) -> Estimates:
        if len(self._parts) > 1:
            raise ValueError(
                f"This prediction holds {listing(self._parts)}. Choose one, as in "
                f"prediction[{next(iter(self._parts))!r}]."
            )
        return next(iter(self._parts.values()))

    def _stacked(self, table_of: Callable[[Estimates], pd.DataFrame]) -> pd.DataFrame:
        tables = {which: table_of(part) for which, part in self._parts.items()}
        if SINGLE in tables:
            return tables[SINGLE]
        if any(part.times is not None for part in self._parts.values()):
            for which, part in self._parts.items():
                if part.times is None:
                    tables[which].index = replace(part, times=np.array([np.nan])).index()
        return pd.concat(tables, names=[self._level])


def labelled_estimates(
    values: Array, errors: Array, labels: pd.Index, scale: Scale = NATURAL
) -> Prediction:
    """Some estimates that do not depend on time."""
    return Prediction(
        {SINGLE: Estimates(values[None], errors[None], scale, labels, None, Caption())}
    )


def _frame(part: Estimates, **columns: Array) -> pd.DataFrame:
    return pd.DataFrame({name: grid.T.ravel() for name, grid in columns.items()}, part.index())
