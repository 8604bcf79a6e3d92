"""Fitted models' curves over the non-parametric one, from the same rows."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.core.comparison import LikelihoodKind, Trait
from sm_excess.data.cohort import refuse_changes, rejoined, with_ties
from sm_excess.data.completed import without_unfollowed_unit
from sm_excess.data.dates import YEARS_PER_UNIT, TimeUnit
from sm_excess.data.frames import PerRow, as_codes, as_list, speller
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Sample, Totals, require_sample
from sm_excess.graphics.plots import Chart, Curve, Drawing, describes_drawing, draw_curves
from sm_excess.messages import check_choice, check_fraction, listing, refuse_rows, warning_once
from sm_excess.models.fine_gray.model import IncidenceModel
from sm_excess.models.multi_state.cause_specific import CauseSpecific
from sm_excess.models.multi_state.model import MultiState
from sm_excess.nonparametric.net_curve import NetSettings
from sm_excess.nonparametric.results import Groups
from sm_excess.nonparametric.risk_sets import changes_of
from sm_excess.nonparametric.states import AalenJohansenResults, Causes, CumulativeIncidenceResults
from sm_excess.nonparametric.survival import NetSurvivalResults
from sm_excess.nonparametric.weighted_totals import METHODS, Steps, Weighting
from sm_excess.numerics.arrays import Floats, quietly
from sm_excess.numerics.steps import latest
from sm_excess.parametric.model import ParametricModel
from sm_excess.population.expected import Population
from sm_excess.population.table import LifeTable
from sm_excess.workflows.many_fits import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Which: TypeAlias = Literal[
    "survival", "total_survival", "hazard", "log_cumhaz", "cif", "probability"
]

_POINTS = 60
_MOST_GROUPS = 200
# A log axis of time leaves out this share of the events, which would fill half of it.
_EARLIEST = 0.02
_KEYWORDS = (
    *("by", "which", "cause", "state", "horizon", "method"),
    *("life_table", "age", "year", "table_by", "time_unit"),
)

# Bands of age and rounded times leave a table's rates within this factor of a fit's own.
_MOST_RATE_RATIO = 1.25
# Inverse weights grow between exits, so the trapezium rule for person-time needs short steps.
_FEWEST_STEPS = 200


#: An estimator's curves, their chart, and the keywords with which a model predicts the same. There
#: is a curve for each group and, within it, for each set of keywords.
_Observed: TypeAlias = tuple[list[Curve], Chart, list[dict[str, Any]]]


@describes_drawing
def plot_fit(
    results: Any,
    by: str | Sequence[str] | None = None,
    *,
    which: Which | None = None,
    cause: Hashable = None,
    state: Hashable = None,
    horizon: float | None = None,
    method: Literal["pohar-perme", "ederer2"] = "pohar-perme",
    ax: Axes | Sequence[Axes] | None = None,
    alpha: float = 0.05,
    life_table: LifeTable | None = None,
    age: PerRow | None = None,
    year: PerRow | None = None,
    table_by: Mapping[str, PerRow] | None = None,
    time_unit: TimeUnit | None = None,
    **options: object,
) -> Any:
    """Draw models' standardised curves over the non-parametric estimate and its band.

    Both curves use the fitted rows and their weights.

    The hazard has up to 40 bands, with exact Poisson limits and, for an excess hazard, Pohar
    Perme's weights. `CauseSpecific` with ``groups=`` is refused: draw one of its `causes`. With
    `bhazard`, ``"total_survival"`` and ``"cif"`` need `age` and `year` as columns, and no
    `table_by`.

    Parameters
    ----------
    results : results of a parametric, competing-risks or multi-state model, or a dict or list
        Several must be fits to the same rows. A dict's keys label their curves.
    by : str or list of str, optional
        Columns of the data; each group gets its own curves.
    which : {"survival", "total_survival", "hazard", "log_cumhaz", "cif", "probability"}, optional
        By default ``"survival"``; ``"cif"`` for competing risks, ``"probability"`` for states.

        - ``"survival"``: over Kaplan and Meier's estimate, or for an excess model `NetSurvival`.
        - ``"total_survival"``: all-cause survival, over Kaplan and Meier's estimate.
        - ``"hazard"``: the (excess) hazard, over deaths less expected deaths per person-time in
          bands. An excess model has the population's hazard beside it.
        - ``"log_cumhaz"``: ``log(-log(survival))``, on a log axis of time.
        - ``"cif"``: over `CumulativeIncidence`. For an excess model it is the crude probability
          of death from the disease.
        - ``"probability"``: of each state of `MultiState`, over `AalenJohansen`. With a life table
          both include the population's deaths.
    cause : code, optional
        With competing risks, the cause of ``"cif"`` or ``"hazard"``. By default every cause has
        its incidence drawn, and the hazard is that of all the causes together.
    state : state, optional
        With `MultiState`, the one state to draw.
    horizon : float, optional
        Extrapolate the models to this time. By default they end with the follow-up.
    method : {"pohar-perme", "ederer2"}
        The estimator of net survival.
    ax : matplotlib Axes, or one for each panel, optional
        Where to draw; by default in a new figure.
    alpha : float
        One minus the coverage of the band.
    life_table : LifeTable, optional
        The population's rates: only for a model that was given `bhazard`, and so has no table.
    age : per row, optional
        With `life_table`, the age at time 0.
    year : per row, optional
        With `life_table`, the date or decimal year at time 0.
    table_by : dict, optional
        With `life_table`, the column of each of its strata, as `by` is in `NetSurvival`.
    time_unit : {"years", "months", "days"}, optional
        With `life_table`, the unit of the follow-up times; by default the fit's.
    {at_risk}
    {drawing}

    Returns
    -------
    Axes, or an array of them with `panels`

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon + nodes", data).fit()
    >>> sx.plot_fit(res, by="hormon").get_ylabel()
    'Survival'
    """
    drawing, _ = Drawing.split("plot_fit", options, _KEYWORDS)
    check_choice("method", method, METHODS)
    check_fraction("alpha", alpha)
    if horizon is not None and not (isinstance(horizon, numbers.Real) and 0 < horizon < np.inf):
        raise ValueError(f"horizon must be one time above 0, not {horizon!r}.")
    fits = labelled(results) if isinstance(results, Mapping | Sequence) else {"Model": results}
    first, *others = models = list(fits.values())
    which, causes = _quantity(models, which, cause, state)
    for other in others:
        _refuse_other_rows(first, other, causes)
    rows, population = observed_rows(first, life_table, age, year, table_by, time_unit)
    groups = _groups(require_sample(first.model._sample), by)

    if which == "probability":
        curves, chart, predictions = _states(first, rows, groups, state, alpha)
    elif which == "cif" and causes:
        curves, chart, predictions = _incidence(first, rows, groups, causes, alpha)
    else:
        weighting = Weighting(population, population is not None and method == "pohar-perme")
        curves, chart, predictions = _survival(first, rows, groups, weighting, which, causes, alpha)
    if life_table is not None and which in ("total_survival", "cif", "probability"):
        # A prediction finds the rows in a life table by its columns' names, and in the fit's unit.
        if table_by or not all(isinstance(each, str | numbers.Real | None) for each in (age, year)):
            raise ValueError(
                "The model finds the life table's rates by name here: give age= and year= as "
                "columns, and name the strata's columns as the table does, in place of table_by=."
            )
        if time_unit and any(m._spec.settings.background.time_unit != time_unit for m in models):
            raise ValueError(f"The model needs the unit too: fit it with time_unit={time_unit!r}.")
        table = {"life_table": life_table, "age": age, "year": year}
        predictions = [keywords | table for keywords in predictions]
    with warning_once():
        fitted = [
            list(_fitted(fit, str(label), curves, predictions, by, horizon))
            for label, fit in fits.items()
        ]
    curves = [replace(curve, fits=own) for curve, *own in zip(curves, *fitted, strict=True)]
    title = f"{chart.title} and fitted {'models' if others else 'model'}"
    chart = replace(chart, x_label=first._predictor.time_label, title=title, end=horizon)
    return draw_curves(ax, curves, chart, drawing)


def _causes_of(fit: Any) -> dict[Hashable, Totals]:
    """The competing causes that a fit describes, each with the totals of its events."""
    model = getattr(fit, "model", None)
    if isinstance(model, CauseSpecific):
        if require_sample(model._sample).rows.group is not None:
            raise ValueError(
                "With groups=, CauseSpecific has no average over its random effects. Draw one "
                "cause, as in plot_fit(res.causes[1]), or write ranef(...) in the formula."
            )
        return {code: own._spec.totals for code, own in fit.causes.items()}
    if isinstance(model, IncidenceModel):
        return {fit._spec.settings.endings.cause[0]: fit._spec.totals}
    if isinstance(model, ParametricModel | MultiState):
        return {}
    raise TypeError(
        "plot_fit takes the results of a parametric model, such as RoystonParmar, or of "
        f"MultiState, CauseSpecific, FineGray or LogitCIF, not {type(fit).__name__}."
    )


def _quantity(
    fits: list[Any], which: Which | None, cause: Hashable, state: Hashable
) -> tuple[Which, list[Any]]:
    """What to draw, and for which causes: none, if the curve is not that of a competing cause."""
    described = [_causes_of(fit) for fit in fits]
    has_states = [isinstance(fit.model, MultiState) for fit in fits]
    if any(has_states) or which == "probability" or state is not None:
        if not all(has_states):
            raise ValueError("The probability of a state needs fits of MultiState only.")
        if which not in (None, "probability") or cause is not None:
            raise ValueError(
                "MultiState has which='probability', and state=. For one hazard, draw that "
                "transition's own results, which are in res.transitions."
            )
        if any(set(fit.states) != set(fits[0].states) for fit in fits):
            raise ValueError("These fits cannot be drawn over one estimate: their states differ.")
        return "probability", []
    if which is None:
        which = "cif" if any(described) else "survival"
    check_choice("which", which, get_args(Which))
    if which != "cif" and any(isinstance(fit.model, IncidenceModel) for fit in fits):
        raise ValueError(
            f"FineGray and LogitCIF have only 'cif'. For {which!r}, fit CauseSpecific."
        )
    if cause is None and not (which == "cif" and any(described)):
        return which, []
    if not all(described):
        raise ValueError("A cause's curve needs fits of CauseSpecific, FineGray or LogitCIF only.")
    if which not in ("cif", "hazard"):
        raise ValueError(f"A cause has a 'cif' and a 'hazard'. For {which!r}, leave out cause=.")
    shared = [code for code in described[0] if all(code in own for own in described)]
    if not shared:
        raise ValueError("These fits cannot be drawn over one estimate: they share no cause.")
    if cause is None:
        return which, shared
    if not isinstance(cause, Hashable) or (code := speller(shared)(cause)) not in shared:
        raise ValueError(f"cause must be one of {listing(shared, 12)}, not {cause!r}.")
    return which, [shared[shared.index(code)]]


def _refuse_other_rows(first: Any, second: Any, causes: list[Any]) -> None:
    """Refuse two fits unless they describe the same events in the same rows."""

    def kinds(fit: Any) -> Iterator[LikelihoodKind]:
        rows = require_sample(fit.model._sample).rows
        is_net = rows.bhazard is not None and rows.state is None
        scope = Trait(is_net, "is for net survival" if is_net else "is for all-cause survival")
        background = fit._spec.settings.background.total_at_events if is_net else 0.0
        for totals in [_causes_of(fit)[code] for code in causes] or [fit._spec.totals]:
            yield LikelihoodKind(totals, [scope], background=background)
        failures = rows.total(rows.has_failed)
        yield LikelihoodKind(totals, [Trait(failures, f"has {failures:.10g} events of any cause")])

    for own, other in zip(kinds(first), kinds(second), strict=True):
        if problem := own.mismatch(other):
            raise ValueError(f"These fits cannot be drawn over one estimate: {problem}")


def _survival(
    fit: Any,
    rows: Rows,
    groups: Groups,
    weighting: Weighting,
    which: Which,
    causes: list[Any],
    alpha: float,
) -> _Observed:
    """Net or all-cause survival, its hazard, or the crude probability of death."""
    totals, population = fit._spec.totals, weighting.population
    if which == "cif" and population is None:
        raise ValueError("which='cif' needs competing risks, or a model of the excess hazard.")
    if causes:
        rows = replace(rows, event=rows.event & (rows.cause == list(fit.causes).index(causes[0])))
    settings = NetSettings(unit=totals.unit)
    estimate = NetSurvivalResults(rows, groups, [], totals.tolerance, weighting, settings)
    if which == "hazard":
        # The bands take their labels and numbers at risk from the Kaplan-Meier curves.
        named, _ = estimate._picture(alpha, which="observed")
        curves = [
            _banded_hazard(curve, own, weighting, totals.unit, alpha)
            for curve, own in zip(named, groups.split(rows), strict=True)
        ]
        label = "Hazard" if population is None else "Excess hazard"
        label += f" of cause {causes[0]}" if causes else ""
        if unit := fit._predictor.time_unit:
            label += f" (per {unit.removesuffix('s')})"
        chart = Chart("", label, steps=True, from_zero=True, title="Rates in bands of time")
        of_cause = {"cause": causes[0]} if causes else {}
        return curves, chart, [{"which": which, **of_cause}]

    estimate._warn()
    if which == "cif":
        measure, predicted, name = "cif", "cif", "Non-parametric"
    elif which == "total_survival" and population is not None:
        measure, predicted, name = "observed", "total_survival", "Kaplan-Meier"
    else:
        measure, predicted, name = "net", "survival", weighting.name
    curves, chart = estimate._picture(alpha, which=measure)
    chart = replace(chart, title=f"{name} estimate")
    if which != "log_cumhaz":
        return curves, chart, [{"which": predicted}]
    start = np.quantile(rows.time[rows.event], _EARLIEST, method="lower")
    label = "Log cumulative hazard" if population is None else "Log cumulative excess hazard"
    chart = replace(chart, y_label=label, from_zero=False, is_log_x=True)
    return [_log_cumhaz(curve, start) for curve in curves], chart, [{"which": "cumhaz"}]


def _incidence(fit: Any, rows: Rows, groups: Groups, causes: list[Any], alpha: float) -> _Observed:
    """Aalen and Johansen's estimate for each of the causes."""
    totals, failed = fit._spec.totals, rows.has_failed
    rows = replace(rows, designs={}, offset=None, competing=failed & ~rows.event, censored=~failed)
    if rows.person is not None:
        index = require_sample(fit.model._sample).table.index
        rows, kept = rejoined(rows, index, "Draw which='hazard' instead.")
        groups = Groups(groups.codes[kept], groups.levels)
    named = Causes(causes, rows.cause)
    if rows.cause is not None and len(causes) == 1:
        rows, named = named.of_interest(rows, list(fit.causes).index(causes[0])), Causes(causes)
    estimate = CumulativeIncidenceResults(
        rows, groups, [], totals.tolerance, named, "", totals.unit
    )
    estimate._warn()
    curves, chart = estimate._picture(alpha)
    predictions = [{"which": "cif", "cause": code} for code in causes]
    return curves, replace(chart, title="Aalen-Johansen estimate"), predictions


def _states(fit: Any, rows: Rows, groups: Groups, state: Hashable, alpha: float) -> _Observed:
    """Aalen and Johansen's estimate for one state, or for each."""
    rows, tolerance = replace(rows, designs={}, offset=None), fit._spec.totals.tolerance
    estimate = AalenJohansenResults(rows, groups, [], tolerance, fit._spec.settings.states, "")
    estimate._warn()
    curves, chart = estimate._picture(alpha, state=state)
    shown = estimate.states if state is None else [state]
    predictions = [{"which": "probability", "state": name} for name in shown]
    return curves, replace(chart, title="Aalen-Johansen estimate"), predictions


@quietly
def _log_cumhaz(curve: Curve, start: float) -> Curve:
    """A survival curve from `start` on as ``log(-log(S))``; NaN unless `S` is between 0 and 1."""
    x = np.r_[start, curve.x[curve.x > start]]
    survival = np.array([curve.y, curve.upper, curve.lower])[:, latest(curve.x, x)]
    values = np.log(-np.log(survival.clip(0, 1)))
    y, lower, upper = np.where(np.isfinite(values[0]), values, np.nan)
    return replace(curve, x=x, y=y, lower=lower, upper=upper)


def _fitted(
    fit: Any,
    label: str,
    observed: list[Curve],
    predictions: list[dict[str, Any]],
    by: str | Sequence[str] | None,
    horizon: float | None,
) -> Iterator[Curve]:
    """A standardised curve for each observed one, up to the `horizon` or its group's last exit."""
    sample = require_sample(fit.model._sample)
    rows, groups = sample.rows, _groups(sample, by)
    weights = 1.0 if rows.weights is None else rows.weights
    wanted = product(range(len(groups)), predictions)
    for curve, (group, keywords) in zip(observed, wanted, strict=True):
        member = groups.codes == group
        if not (member & rows.is_averaged).any():
            who = f"Nobody with {groups.label(group)}" if by else "Nobody"
            raise ValueError(
                f"{who} was diagnosed in the period {fit._spec.period}, so the model has no one "
                "to average over."
            )
        if isinstance(fit.model, IncidenceModel):
            keywords = {"which": "cif"}
        times = _times(curve, horizon or rows.end[member].max(), keywords["which"])
        keywords = keywords | {"average": True, "marginal": rows.group is not None}
        shares = pd.Series(member * weights, sample.table.index)
        y = fit.predict(times=times, agg_weights=shares, **keywords).to_numpy()
        if keywords["which"] == "cumhaz":
            y = np.log(np.where(y > 0, y, np.nan))
        yield Curve(label, times, y)


def _times(curve: Curve, end: float, which: str) -> Floats:
    """Times that crowd the start, where curves bend most.

    A hazard may be infinite at 0, so it starts a tenth of the way into the estimate's first band.
    """
    if which == "cumhaz":
        return np.geomspace(min(curve.x[0], end), end, _POINTS)
    start = min(0.9 * curve.x[0] + 0.1 * curve.x[1], end / 2) if which == "hazard" else 0.0
    return start + (end - start) * np.linspace(0, 1, _POINTS) ** 2


def observed_rows(
    fit: Any,
    table: LifeTable | None,
    age: PerRow | None,
    year: PerRow | None,
    by: Mapping[str, PerRow] | None,
    unit: TimeUnit | None,
) -> tuple[Rows, Population | None]:
    """The fitted rows as a non-parametric estimator takes them, and their population.

    That is the fit's own. A fit with `bhazard` has none, so its rows are placed in the `table`.
    """
    sample, totals = require_sample(fit.model._sample), fit._spec.totals
    rows, is_net = sample.rows, sample.rows.bhazard is not None
    population = fit._spec.settings.background.population if is_net else None
    if (is_net and population is None) != (table is not None):
        raise ValueError(
            "Add life_table=, age= and year= here if the model was fitted with bhazard=, and only "
            "then: observed net survival needs the population's rate at all times, not at exit."
        )
    if rows.right is not None and not totals.unit:
        raise ValueError("The non-parametric curve needs exact times, not Interval(...).")
    rows = replace(rows, time=(rows.time + rows.end) / 2, right=None)
    rows = without_unfollowed_unit(with_ties(rows, totals.tolerance), totals.unit)
    if table is None:
        return rows, population

    unit = unit or fit._predictor._unit_for("A life table")
    check_choice("time_unit", unit, YEARS_PER_UNIT)
    population = Population.of(table, unit)
    if age is None or (year is None and not population.grid.is_timeless):
        raise ValueError("life_table needs age= and year=: the age and the date at time 0.")
    data = sample.table.to_frame() if sample.source is None else sample.source.data
    strata = [_complete(sample, *stratum) for stratum in population.strata_in(data, by).items()]
    years = None if year is None else _complete(sample, "year", year)
    rows = population.place(rows, _complete(sample, "age", age), years, strata)
    population.check_follow_up(rows, 0.0)
    _refuse_other_rates(rows, population)
    return rows, population


def _refuse_other_rates(rows: Rows, population: Population) -> None:
    """Refuse a life table that is not the source of the rows' `bhazard`, or is read wrongly."""
    dead = rows.take(np.flatnonzero(rows.event & (np.asarray(rows.bhazard) > 0)))
    if not len(dead):
        return
    ratio = np.sum(population.hazard(dead, dead.time)) / np.sum(np.asarray(dead.bhazard))
    if not 1 / _MOST_RATE_RATIO < ratio < _MOST_RATE_RATIO:
        raise ValueError(
            f"At the deaths, the life table's rates are {ratio:.3g} times the fit's bhazard, so "
            "the two would not estimate the same net survival. Give the table that bhazard came "
            "from, with its age=, year= and time_unit=."
        )


def _groups(sample: Sample, by: str | Sequence[str] | None) -> Groups:
    names: list[Any] = as_list(by)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("by must be the name of a column, or a list of names.")
    coded = {name: as_codes(_complete(sample, "by", name)) for name in names}
    groups = Groups.of(coded, len(sample.rows))
    if len(groups) > _MOST_GROUPS:
        raise ValueError(
            f"{listing(names)} makes {len(groups):,} groups, but the limit is {_MOST_GROUPS}. "
            "Group a measurement first, as with pd.cut."
        )
    remedy = "A model's curve is for people who stay in their group."
    refuse_changes(sample.rows, groups.codes, sample.table.index, "The group of by=", remedy)
    return groups


def _complete(sample: Sample, name: str, given: PerRow) -> pd.Series:
    values = sample.values(name, given)
    label = given if isinstance(given, str) else name
    refuse_rows(values.isna().to_numpy(), values.index, f"{label} is missing")
    return values


@quietly
def _banded_hazard(
    curve: Curve, rows: Rows, weighting: Weighting, unit: float, alpha: float
) -> Curve:
    """The `curve` of these rows with their hazard as its steps; NaN where nobody is at risk.

    With Pohar Perme's weights it is the hazard of net survival, as a model's standardised one is.
    No band reaches beyond the follow-up, so its ends need no correction.
    """
    edges = _edges(rows, unit)
    grid = np.unique(np.r_[changes_of(rows), edges, np.linspace(0, edges[-1], _FEWEST_STEPS)])
    steps = Steps.of(weighting, rows, grid)
    followed = (steps.opening + steps.closing) / 2 * np.diff(grid)
    deaths, squares, expected, person_time = (
        np.add.reduceat(total, np.searchsorted(grid, edges[:-1]))
        for total in (steps.deaths, steps.squares, steps.expected, followed)
    )
    person_time[person_time == 0] = np.nan

    # Exact Poisson limits for the effective count. A band with no death takes a neighbour's weight.
    usual = 1.0 if rows.weights is None else rows.weights.mean()
    weight = pd.Series(squares / deaths).ffill().bfill().fillna(usual).to_numpy()
    lower = np.nan_to_num(special.gammaincinv(deaths / weight, alpha / 2))
    upper = special.gammaincinv(deaths / weight + 1, 1 - alpha / 2)
    rates = np.array([deaths, weight * lower, weight * upper]) / person_time
    if unit:
        # Deaths were put at their unit's midpoint, but under a constant hazard they come earlier.
        rates = np.arctanh(np.minimum(rates * unit / 2, 1)) * 2 / unit
        # If all die in their first unit, nothing says how fast.
        rates[:, np.isinf(rates[0])] = np.nan

    background = expected / person_time
    hazard, lower, upper, background = np.pad(
        np.vstack([rates - background, background]), [(0, 0), (0, 1)], "edge"
    )
    beside = [] if weighting.population is None else [Curve("Population", edges, background)]
    return replace(curve, x=edges, y=hazard, lower=lower, upper=upper, beside=beside)


def _edges(rows: Rows, unit: float) -> Floats:
    """The ends of the bands, whose number grows as the cube root of the deaths.

    In each band, the share of the deaths and the share of the time axis have the same sum. So
    bands are narrow where deaths crowd, and yet none is very wide.
    """
    start, end = rows.entries.min(), rows.time.max()
    times = np.linspace(start, end, 10 * _FEWEST_STEPS)
    repeats = rows.event * (1.0 if rows.freq_weights is None else rows.freq_weights)
    deaths = np.r_[0, np.histogram(rows.time, times, weights=repeats)[0].cumsum()]
    progress = deaths / max(deaths[-1], 1) + np.linspace(0, 1, len(times))
    count = int(np.clip(np.cbrt(deaths[-1]) * 1.5, 1, 40))
    inner = np.interp(np.linspace(0, progress[-1], count + 1)[1:-1], progress, times)
    if unit:
        inner, end = np.round(inner / unit) * unit, np.ceil(end / unit - 1e-6) * unit
    return np.unique(np.r_[start, inner, end].clip(start, max(end, rows.time.max())))
