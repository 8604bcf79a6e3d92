"""A fitted model's curve over the non-parametric one, from the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from sm_excess.data.dates import TimeUnit
from sm_excess.data.frames import PerRow, as_codes
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Sample, require_sample
from sm_excess.data.survival_times import with_ties
from sm_excess.graphics import plots
from sm_excess.messages import check_choice, refuse_rows
from sm_excess.nonparametric.curves import Groups
from sm_excess.nonparametric.net_curve import METHODS, Weighting
from sm_excess.nonparametric.net_results import NetSurvivalResults
from sm_excess.parametric.model import ParametricModel
from sm_excess.parametric.results import ParametricResults
from sm_excess.population.expected import Population
from sm_excess.population.table import LifeTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 60


def plot_fit(
    results: ParametricResults,
    by: str | Sequence[str] | None = None,
    *,
    method: Literal["pohar-perme", "ederer2"] = "pohar-perme",
    ax: Axes | None = None,
    alpha: float = 0.05,
    life_table: LifeTable | None = None,
    age: PerRow | None = None,
    year: PerRow | None = None,
    table_by: Mapping[str, PerRow] | None = None,
    time_unit: TimeUnit = "years",
) -> Axes:
    """Draw a model's standardised survival over the non-parametric estimate and its band.

    The estimate is that of `NetSurvival` for an excess model, and Kaplan and Meier's for an
    all-cause one. Both curves use the fitted rows and their weights.

    Parameters
    ----------
    results : results of a parametric model
    by : str or list of str, optional
        Columns of the data; each group gets both curves.
    method : {"pohar-perme", "ederer2"}
    ax : matplotlib Axes, optional
    alpha : float
    life_table, age, year, table_by, time_unit
        Only for a model that was given `bhazard`, and so has no life table. `table_by` is the
        keyword `by` of `NetSurvival`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon + nodes", data).fit()
    >>> sx.plot_fit(res, by="hormon").get_ylabel()
    'Survival'
    """
    check_choice("method", method, METHODS)
    model = getattr(results, "model", None)
    if not isinstance(model, ParametricModel):
        raise TypeError("plot_fit takes the results of a parametric model, such as RoystonParmar.")
    sample, population = require_sample(model._sample), model._spec.settings.background.population
    rows = sample.rows
    if rows.right is not None:
        raise ValueError("The non-parametric curve needs exact times, not Interval(...).")
    if (rows.bhazard is not None and population is None) != (life_table is not None):
        raise ValueError(
            "Give plot_fit life_table=, age= and year= if the model was fitted with bhazard=, and "
            "only then: the non-parametric curve needs the population's rate at all times."
        )
    if life_table is not None:
        population = Population.of(life_table, time_unit)
        rows = _placed(sample, population, age, year, table_by)

    groups = _groups(sample, [by] if isinstance(by, str) else list(by or ()))
    weighting = Weighting(population, population is not None and method == "pohar-perme")
    is_own_figure = ax is None
    rows = with_ties(rows, model._spec.totals.tolerance)
    ax = NetSurvivalResults(rows, groups, weighting).plot(ax, alpha)
    weights = 1.0 if rows.weights is None else rows.weights
    for group in range(len(groups)):
        member = groups.codes == group
        # Survival bends most at the start, so the points crowd there.
        times = rows.time[member].max() * np.linspace(0, 1, _POINTS) ** 2
        shares = pd.Series(member * weights, model.data.row_labels)
        fitted = results.predict(
            times=times, average=True, agg_weights=shares, marginal=rows.group is not None
        )
        label = None if group else "Model"
        ax.plot(times, fitted.to_numpy(), color="black", linewidth=1.0, label=label)
    plots.entitle(ax, f"{weighting.name} estimate and fitted model")
    plots.finish(ax, results._predictor.time_label, ax.get_ylabel())
    if is_own_figure and len(groups) > 1:
        # Curves from good to poor survival leave no corner free.
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _placed(
    sample: Sample,
    population: Population,
    age: PerRow | None,
    year: PerRow | None,
    by: Mapping[str, PerRow] | None,
) -> Rows:
    if age is None or (year is None and not population.lookup.is_timeless):
        raise ValueError("life_table needs age= and year=: the age and the date at time 0.")
    data = sample.table.to_frame() if sample.source is None else sample.source.data
    arguments = population.stratum_arguments(data.columns, by)
    strata = [_complete(sample, argument.stem, argument.given) for argument in arguments]
    years = None if year is None else _complete(sample, "year", year)
    rows = population.place(sample.rows, _complete(sample, "age", age), years, strata)
    population.check_follow_up(rows, 0.0)
    return rows


def _groups(sample: Sample, names: list[str]) -> Groups:
    coded = {name: as_codes(_complete(sample, name, name)) for name in names}
    return Groups.of(coded, len(sample.rows))


def _complete(sample: Sample, name: str, given: PerRow) -> pd.Series:
    values = sample.values(name, given)
    refuse_rows(values.isna().to_numpy(), values.index, f"{name} is missing")
    return values
