"""A fitted model's curve over the non-parametric one, from the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.data.rows import Rows
from sm_excess.data.table import as_codes
from sm_excess.graphics import plots
from sm_excess.messages import check_choice, refuse_rows
from sm_excess.nonparametric.curves import Groups
from sm_excess.nonparametric.net_curve import METHODS, Weighting
from sm_excess.nonparametric.net_results import NetSurvivalResults
from sm_excess.parametric.model import ParametricModel
from sm_excess.population.expected import Population
from sm_excess.population.table import LifeTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 60


def plot_fit(
    results: Any,
    by: str | Sequence[str] | None = None,
    *,
    method: str = "pohar-perme",
    ax: Axes | None = None,
    alpha: float = 0.05,
    life_table: LifeTable | None = None,
    age: Any = None,
    year: Any = None,
    table_by: Mapping[str, Any] | None = None,
    time_unit: str = "years",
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
    rows, population = model._rows, model._population
    if "right" in rows:
        raise ValueError("The non-parametric curve needs exact times, not Interval(...).")
    if ("bhazard" in rows and population is None) != (life_table is not None):
        raise ValueError(
            "Give plot_fit life_table=, age= and year= if the model was fitted with bhazard=, and "
            "only then: the non-parametric curve needs the population's rate at all times."
        )
    if life_table is not None:
        population = Population(life_table, time_unit)
        rows = _located(model, population, age, year, table_by)

    groups = _groups(model, [by] if isinstance(by, str) else list(by or ()))
    weighting = Weighting(population, population is not None and method == "pohar-perme")
    is_own_figure = ax is None
    ax = NetSurvivalResults(rows, groups, weighting).plot(ax, alpha)
    weights = rows.weights_or_ones
    for group in range(len(groups)):
        member = groups.codes == group
        # Survival bends most at the start, so the points crowd there.
        times = rows["time"][member].max() * np.linspace(0, 1, _POINTS) ** 2
        shares = pd.Series(member * weights, model.data.row_labels)
        fitted = results.predict(
            times=times, average=True, agg_weights=shares, marginal="group" in rows
        )
        label = None if group else "Model"
        ax.plot(times, fitted.to_numpy(), color="black", linewidth=1.0, label=label)
    plots.entitle(ax, f"{weighting.name} estimate and fitted model")
    plots.finish(ax, results._time_label(), ax.get_ylabel())
    if is_own_figure and len(groups) > 1:
        # Curves from good to poor survival leave no corner free.
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _located(model: ParametricModel, population: Population, age: Any, year: Any, by: Any) -> Rows:
    data = model._covariates() if model._source is None else model._source.data
    keywords = population.keywords(data, age, year, by)
    rows = model._rows.replace(**population.locate(_complete_values(model, keywords)))
    population.check_follow_up(rows, 0.0, rows["time"])
    return rows


def _groups(model: ParametricModel, names: list[str]) -> Groups:
    values = _complete_values(model, dict(zip(names, names, strict=True)))
    return Groups.of({name: as_codes(column) for name, column in values.items()}, len(model._rows))


def _complete_values(model: ParametricModel, keywords: dict[str, Any]) -> dict[str, pd.Series]:
    values = {name: model._fitted_values(name, given) for name, given in keywords.items()}
    for name, column in values.items():
        refuse_rows(column.isna().to_numpy(), column.index, f"{name} is missing")
    return values
