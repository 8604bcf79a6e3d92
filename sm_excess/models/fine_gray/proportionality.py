"""The test of constant effects in `FineGray` and `LogitCIF`, by cumulative scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.graphics.display import Display, Displayed
from sm_excess.graphics.layout import panel_grid, place_legend
from sm_excess.graphics.plots import Chart, Curve, Drawing, draw_curves
from sm_excess.messages import check_choice
from sm_excess.models.fine_gray.baseline import FittedBaseline
from sm_excess.numerics.arrays import Array, combine, over_rows, quietly, transform
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_KEPT_PATHS = 50
_KEPT_TIMES = 500
# A score this small beside the covariate's spread is rounding, as with a single event time.
_ROUNDING = 1e-6


@record("proportionality_test")
@dataclass(eq=False, repr=False)
class ProportionalityTest(Displayed, Saved):
    """What `test_proportionality` returns.

    A coefficient's score, summed over the events up to each time, starts and ends at 0. If the
    effect changes with time, it strays further in between than paths simulated under the model.
    """

    _time: Array
    #: The observed paths as (coefficients, times), and a few simulated ones at the `_kept` times.
    _observed: Array
    _pvalues: Array
    _kept: Array
    _simulated: Array
    _names: list[str]
    _time_label: str

    def summary_frame(self) -> pd.DataFrame:
        """The test of each coefficient.

        Returns
        -------
        DataFrame
            `statistic` is the largest absolute cumulative score. `pvalue` is the share of the
            paths, the observed one included, that stray at least as far.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data).fit()
        >>> res.test_proportionality(100, rng=0).summary_frame()["statistic"].round(1).tolist()
        [280.7, 4.8]
        """
        statistic = abs(self._observed).max(axis=1)
        return pd.DataFrame({"statistic": statistic, "pvalue": self._pvalues}, self._names)

    def plot(
        self, params: str | list[str] | None = None, ax: Axes | Sequence[Axes] | None = None
    ) -> Any:
        """Draw the observed path among up to 50 simulated ones.

        Parameters
        ----------
        params : str or list of str, optional
            The coefficients, one to a panel; by default all.
        ax : matplotlib Axes, or one for each panel, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Axes, or an array of them for several panels

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data).fit()
        >>> ax = res.test_proportionality(100, rng=0).plot("age")
        """
        names = [params] if isinstance(params, str) else params or self._names
        for name in names:
            check_choice("params", name, self._names)
        axes = panel_grid(ax, len(names))
        for name, panel in zip(names, axes, strict=True):
            at = self._names.index(name)
            style = {"color": "0.75", "linewidth": 0.6, "drawstyle": "steps-post"}
            lines = panel.plot(self._time[self._kept], self._simulated[:, at].T, **style)
            lines[0].set_label("simulated")
            observed = Curve("observed", self._time, self._observed[at])
            title = f"{name}: p = {self._pvalues[at]:.3f}"
            chart = Chart(self._time_label, "Cumulative score", 0, steps=True, title=title)
            draw_curves(panel, [observed], chart, Drawing(legend=False))
        place_legend(list(axes))
        if ax is not None:
            return ax
        return axes if len(axes) > 1 else axes[0]

    def _display(self) -> Display:
        return Display("Test of proportionality", tables=[("", self.summary_frame())])

    def _to_record(self, remove_data: bool) -> ProportionalityTest:
        if remove_data:
            raise ValueError(
                "The score paths step at each event by that patient's covariates, so they cannot "
                "be shared without data. Share summary_frame() instead."
            )
        return self


@quietly
def cumulative_score_test(
    fitted: FittedBaseline, count: int, rng: np.random.Generator, names: list[str], time_label: str
) -> ProportionalityTest:
    """Compare the observed cumulative scores with `count` that are simulated under the model.

    A draw moves each unit's log weight by a normal multiplier, and follows the coefficients and
    the score to first order.
    """
    estimator, sets = fitted.estimator, fitted.estimator.sets
    influence = estimator.influence(fitted.point)
    equations = estimator.at(fitted.point)
    design = equations.design
    step_order = np.argsort(sets.steps.time, kind="stable")
    time = sets.steps.time[step_order]
    is_last_at_time = np.append(time[1:] != time[:-1], True)

    def path(terms: Array) -> Array:
        """From each step's term of the working score, the user's score summed up to each time."""
        sums = np.cumsum(terms.take(step_order, axis=1), axis=1)
        return transform(estimator.whitening.to_working.T, sums.compress(is_last_at_time, axis=1))

    event_weight = equations.event_weight
    of_events = np.array([sets.sum_events(event_weight * column[sets.events]) for column in design])
    observed = path(of_events - equations.means * sets.sum_events(event_weight))
    rounding = _ROUNDING * estimator.whitening.spread * event_weight.mean()
    threshold = abs(observed).max(axis=1) - rounding

    kept = np.unique(np.linspace(0, observed.shape[1] - 1, _KEPT_TIMES).astype(int))
    # Tied rows get their multipliers in the order of the data, so that seeded draws repeat.
    ranks = sets.sorted(np.argsort(np.argsort(sets.rows.time, kind="stable")))
    units = np.arange(fitted.units.n_clusters) if fitted.units.n_clusters else ranks
    simulated = []
    exceeding = np.zeros(len(design))
    for number in range(count):
        multipliers = rng.normal(0, np.sqrt(fitted.correction), len(units))
        reweighting = fitted.to_rows(multipliers[units])
        shift = combine(over_rows(influence, reweighting), design)
        drawn = path(equations.score_change(reweighting, shift))
        # Unlike a comparison, this leaves the count NaN if a path is.
        exceeding += np.heaviside(abs(drawn).max(axis=1) - threshold, 1)
        if number < _KEPT_PATHS:
            simulated.append(drawn[:, kept])
    pvalues = (1 + exceeding) / (1 + count)
    from_zero = np.maximum(time[is_last_at_time], 0)
    return ProportionalityTest(
        from_zero, observed, pvalues, kept, np.array(simulated), names, time_label
    )
