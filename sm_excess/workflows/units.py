"""Hospitals or regions, compared with what a model of the case mix expects of them.

A unit's statistic is its weighted survivors less those expected. A survivor's weight is their net
survival from the end of their follow-up to the time compared, over their survival in the population
until then. Without censoring, the weighted survivors average to Pohar Perme's estimate. With it the
statistic still has the mean 0, even where censoring or entry depends on the case mix.

Given when their follow-up would have ended, each patient adds one of two values, independently:
minus their `stake`, the weighted survival expected of them, if they die; and else the stake times
their `odds` of dying. A saddlepoint gives the tails of that sum.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, product
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.data.cohort import first_entry, first_rows, refuse_changes, rejoined
from sm_excess.data.dates import TimeUnit
from sm_excess.data.frames import PerRow, as_codes
from sm_excess.data.privacy import rounded_intervals
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Specification, require_sample
from sm_excess.estimation.covariance import Units, score_products
from sm_excess.estimation.search import Search
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.graphics import layout
from sm_excess.graphics.display import Display, Displayed
from sm_excess.messages import as_flag, check_count, check_fraction, counted, listing, warn
from sm_excess.nonparametric.results import as_counts
from sm_excess.nonparametric.risk_sets import squared, within
from sm_excess.nonparametric.weighted_totals import series_length, years_of_follow_up
from sm_excess.numerics.arrays import Codes, Floats, Mask, quietly, quotient, row_blocks, sum_by
from sm_excess.numerics.jet import Parameters, value_of
from sm_excess.numerics.parallel import map_blocks
from sm_excess.numerics.steps import Runs, Timeline, snapped, totals
from sm_excess.parametric.fitting import with_unit_weights
from sm_excess.parametric.model import ParametricModel
from sm_excess.population.expected import Population
from sm_excess.population.table import LifeTable
from sm_excess.prediction.curves import ConditionalCurves, CurveOptions
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved
from sm_excess.workflows.overlay import observed_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The standard deviations of the units' log hazard ratios that are weighed against each other.
_SPREADS = 2 * np.linspace(0, 1, 201)[:, None] ** 2
# The share that is winsorised at each end, and the variance that this leaves to a normal variable.
_WINSORISED, _WINSORISED_VARIANCE = 0.1, 0.6787

# The ends of the bands of follow-up, as shares of it. Deaths crowd the start.
_BANDS = np.linspace(0, 1, 13)[:, None] ** 1.5
_BISECTIONS, _NEWTON_STEPS = 32, 6
# A cumulative hazard that nobody outlives, and whose exponential can still be squared.
_CERTAIN_DEATH = 200.0

# The normal deviates of the funnel's 95% and 99.8% limits.
_INNER, _OUTER = special.ndtri([0.975, 0.999])
_MOST_NAMES = 80
# Where a name may stand: how far from its point, and which way, for a point above the funnel.
_GAPS = (3, 10, 18, 28, 40, 55, 70)
_WAYS = np.array([[0, 1], [1, 1], [-1, 1], [1, 0], [-1, 0]])
_NAME: dict[str, Any] = {"fontsize": "x-small", "ha": "center", "va": "center"}
_LEADER = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0}


@quietly
def compare_units(
    results: Any,
    unit: PerRow,
    time: float,
    *,
    overdispersion: bool = False,
    min_count: int = 5,
    life_table: LifeTable | None = None,
    age: PerRow | None = None,
    year: PerRow | None = None,
    table_by: Mapping[str, PerRow] | None = None,
    time_unit: TimeUnit | None = None,
) -> UnitComparison:
    """Set each hospital's or region's survival against what a model expects of its patients.

    Parameters
    ----------
    results : results of a parametric model
        A model of the case mix, without the unit.
    unit : per row
        The column of the fitted data that names each patient's unit.
    time : float
        When survival is compared.
    overdispersion : bool
        Widen the funnel, and lower `z`, by the variation that the middle 80% of units show.
    min_count : int
        Units of fewer patients are withheld: their lines are NaN, here and in every file.
    life_table, age, year, table_by, time_unit : optional
        The population's rates, as in `plot_fit`. Only a fit with `bhazard` needs them.

    Returns
    -------
    UnitComparison
        With `summary_frame` and `plot`.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ nodes", data).fit()
    >>> sx.compare_units(res, "grade", time=2).summary_frame()["patients"].tolist()
    [81, 444, 161]
    """
    if not isinstance(getattr(results, "model", None), ParametricModel):
        raise TypeError(
            "compare_units takes the results of one parametric model of survival, such as "
            f"RoystonParmar, not {type(results).__name__}."
        )
    check_count("min_count", min_count, 0)
    overdispersion = as_flag("overdispersion", overdispersion)
    sample = require_sample(results.model._sample)
    values = sample.values("unit", unit)
    name = unit if isinstance(unit, str) else str(values.name or "unit")
    codes, labels = as_codes(values)
    if len(labels) < 2:
        raise ValueError(f"A comparison needs at least two units, but {name} has {len(labels)}.")
    # Those with no unit are in the fit, so they make one more, which is not shown.
    notes = [f"Patients with no {name} are left out."] if (codes < 0).any() else []
    codes = np.where(codes < 0, len(labels), codes)
    is_modelled = _check_model(results._spec, sample.rows, codes, name)[: len(labels)]
    rows, population = observed_rows(results, life_table, age, year, table_by, time_unit)
    time = _checked_time(results, rows, time)
    refuse_changes(rows, codes, values.index, name, "Give each patient one unit, as at diagnosis.")
    rows, is_patient = _people_by_unit(replace(rows, group=codes), values.index)
    table = _table(results, population, rows, is_patient, time, min_count, len(labels))
    # The intervals of `pd.qcut` hold the least and the greatest value.
    labels = rounded_intervals(labels) if isinstance(labels[0], pd.Interval) else labels
    table.index = pd.Index(labels, name=name, tupleize_cols=False)

    table.loc[is_modelled, "z"] = np.nan
    if not (is_shown := table["patients"].notna()).all():
        notes.append(f"Withheld for too few patients: {counted(sum(~is_shown), 'unit')}.")
    for column, why in (
        ("observed", f"at some time up to {time:g} nobody is at risk"),
        ("z", "a term of the model fits the unit alone"),
    ):
        if len(unknown := table.index[table[column].isna() & is_shown]):
            notes.append(f"{column} is NaN for {listing(unknown)}, where {why}.")
            warn(notes[-1], UndefinedEstimateWarning)
    scale = results._predictor.time_unit
    when = counted(time, scale.removesuffix("s")) if scale else f"time {time:g}"
    measure = "Survival" if population is None else "Net survival"
    return UnitComparison(table, f"{measure} at {when}", overdispersion, notes)


@record("unit_comparison")
@dataclass(eq=False, repr=False)
class UnitComparison(Saved, Displayed):
    """The units' survival against that of their case mix, from `compare_units`."""

    _table: pd.DataFrame
    _measure: str
    _overdispersion: bool
    _notes: list[str]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A line for each unit.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        DataFrame
            `patients`; their `observed` and `expected` survival; the empirical Bayes estimate
            `shrunken`, with `shrunken_lower` and `shrunken_upper`; the `difference` in survival
            from all the units, given the case mix; and its `z` and two-sided `pvalue`. The
            `difference` is free of the model's overall error, which ``observed - expected`` has.
        """
        check_fraction("alpha", alpha)
        table = self._tested(self._overdispersion)
        shrunken, margin = table["shrunken"], -special.ndtri(alpha / 2) * table["shrunken_se"]
        # Net survival may pass 1, but then the estimate says so.
        highest = np.where(shrunken > 1, np.inf, 1)
        return as_counts(table[["patients"]]).assign(
            **table[["observed", "expected", "shrunken"]],
            shrunken_lower=np.maximum(shrunken - margin, 0),
            shrunken_upper=np.minimum(shrunken + margin, highest),
            **table[["difference", "z"]],
            pvalue=2 * special.ndtr(-abs(table["z"])),
        )

    def plot(self, ax: Axes | None = None, overdispersion: bool | None = None) -> Axes:
        """Draw the funnel, with limits at 95% and 99.8%, and name the units outside the latter.

        A unit's height is its `difference`. It is outside exactly when its `pvalue` says so.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure. A larger one has room for more names.
        overdispersion : bool, optional
            Whether to widen the limits; by default as in `compare_units`.

        Returns
        -------
        Axes
        """
        asked = self._overdispersion if overdispersion is None else overdispersion
        table = self._tested(as_flag("overdispersion", asked)).dropna(subset=["z", "se"])
        return _draw_funnel(ax, table, self._measure)

    def _tested(self, overdispersion: bool) -> pd.DataFrame:
        """The table, with `z` allowing for a variance `between` units: Spiegelhalter's, or 0."""
        table, between = self._table, 0.0
        z, se = table[["z", "se"]].dropna().to_numpy().T
        if overdispersion and len(z) > 1:
            z, weights = z.clip(*np.quantile(z, [_WINSORISED, 1 - _WINSORISED])), se**-2
            excess = z @ z / _WINSORISED_VARIANCE - (len(z) - 1)
            between = max(excess / (weights.sum() - weights @ weights / weights.sum()), 0.0)
        widened = table["z"] / np.sqrt(1 + between / table["se"] ** 2)
        return table.assign(z=widened, difference=table["z"] * table["se"], between=between)

    def _display(self) -> Display:
        table = self.summary_frame()
        facts = {"Units": f"{len(table):,}", "Outside 99.8%": f"{sum(abs(table['z']) > _OUTER):,}"}
        size, observed, expected = table[["patients", "observed", "expected"]].dropna().to_numpy().T
        miss = (observed - expected) @ (size / size.sum())
        facts["Observed less expected, overall"] = f"{miss:+.1%}"
        facts |= {"Overdispersion": "allowed for"} if self._overdispersion else {}
        # Counts stay whole beside NaN, and a difference near 0 needs no power of ten.
        for name, form in {"patients": "{:.10g}", "difference": "{:.4f}", "z": "{:.4f}"}.items():
            table[name] = table[name].map(form.format, na_action="ignore")
        return Display(f"{self._measure} by unit", facts, [("", table)], self._notes)


def _check_model(spec: Specification[Any], rows: Rows, codes: Codes, name: str) -> Mask:
    """Which units have an indicator among the model's terms. It is an error if all do."""
    design, sizes = np.vstack([np.ones(len(rows)), *rows.designs.values()]), np.bincount(codes)
    design = quotient(design, np.linalg.norm(design, axis=1, keepdims=True))
    sums, inverse = sum_by(codes, design, len(sizes)), np.linalg.pinv(design @ design.T, 1e-12)
    is_modelled = np.isclose(np.sum(sums * (inverse @ sums), axis=0), sizes)
    if is_modelled.all() or name in [*spec.covariates, *spec.columns_of("groups")]:
        raise ValueError(
            f"The model already has {name}, or terms that tell its levels apart, so it expects of "
            "each unit what was seen there. Fit the case mix alone."
        )
    if spec.settings.random_effect is not None:
        raise ValueError(
            "compare_units takes no fit with groups=. Leave that out, or for a random effect of "
            "something other than the unit, write ranef(...) in the formula."
        )
    return is_modelled


def _checked_time(results: Any, rows: Rows, time: float) -> float:
    totals = results._spec.totals
    if isinstance(time, bool) or not isinstance(time, numbers.Real) or not 0 < time < np.inf:
        raise ValueError(f"time must be one time above 0, not {time!r}.")
    marks = totals.unit * np.round([time / totals.unit]) if totals.unit else np.unique(rows.time)
    time = float(snapped(np.array([time], float), marks, max(totals.tolerance, 1e-6))[0])
    if time > rows.time.max():
        raise ValueError(f"time is {time:g}, but nobody was followed for so long.")
    if totals.unit and time not in marks:
        raise ValueError(
            f"Follow-up is in completed units of {totals.unit:.4g}: time must end one."
        )
    # This also refuses the fits that have no average: see `get_prediction`.
    if np.isnan(results.predict(times=[time], average=True)).any():
        raise ValueError(f"The model has no survival from time 0 to {time:g} to compare with.")
    return time


def _people_by_unit(rows: Rows, index: pd.Index) -> tuple[Rows, Mask]:
    """One row for each person, in order of `group`, and which of them an average is over."""
    is_patient = rows.is_averaged
    if rows.person is not None:
        is_patient = is_patient[first_rows(rows)[rows.person]]
        rows, last = rejoined(rows, index, "A comparison of survival needs one stretch for each.")
        is_patient = is_patient[last]
    order = np.argsort(np.asarray(rows.group), kind="stable")
    return rows.take(order), is_patient[order]


def _table(
    results: Any,
    population: Population | None,
    rows: Rows,
    is_patient: Mask,
    time: float,
    least: float,
    count: int,
) -> pd.DataFrame:
    """A line for each of the first `count` units: NaN if it has fewer than `least` patients."""
    model, totals = results._predictor.model, results._spec.totals
    rows, repeats = with_unit_weights(rows, model), rows.freq_weights
    patients = np.bincount(np.asarray(rows.group), is_patient * (1 if repeats is None else repeats))
    shown = np.flatnonzero((patients[:count] >= least) & (patients[:count] > 0))
    if not len(shown):
        raise ValueError("Every unit has fewer patients than min_count. Is this an identifier?")
    smr = model.background_factor(rows, results._fit.params) * (1 if rows.smr is None else rows.smr)
    corrected = rows if model.background is None else replace(rows, smr=smr)
    options, followed = CurveOptions(model, totals, population), within(rows, 0.0, time, True)
    table = _under_the_model(results, options, followed, is_patient * rows.weights_or_ones, time)
    observed = _observed_survival(corrected, population, time, totals.unit > 0)
    table = table.assign(patients=patients, observed=observed).iloc[shown]
    table = table.assign(**_shrunken(table)).drop(columns=["slope", "variance", "leverage"])
    return table.reindex(range(count))


def _shrunken(table: pd.DataFrame) -> dict[str, Floats]:
    """Each unit's posterior mean and its error, if the units' log hazard ratios are normal.

    The variance between units is averaged over its likelihood, so the limits never close.
    """
    columns = ["observed", "expected", "slope", "variance", "leverage"]
    observed, expected, slope, variance, leverage = table[columns].to_numpy().T
    is_known = np.isfinite(observed) & (variance > 0)
    difference = np.where(is_known, observed - expected, 0.0)
    between = (_SPREADS * slope) ** 2
    spread = ((between + variance) * (1 - leverage))[:, is_known]
    loglike = -np.sum(np.log(spread) + difference[is_known] ** 2 / spread, axis=1) / 2
    weights = special.softmax(loglike + np.log(np.gradient(_SPREADS[:, 0])))
    kept = np.where(is_known, between / (between + variance), 0.0)
    shrunken = expected + weights @ kept * difference
    prior = between + leverage * variance
    errors = kept**2 * variance + (1 - kept) ** 2 * prior
    errors += (expected + kept * difference - shrunken) ** 2
    # A prior that is flat in the variance, not its root, keeps the coverage when that is small.
    wider = weights * _SPREADS[:, 0]
    return {"shrunken": shrunken, "shrunken_se": np.sqrt(wider @ errors / wider.sum())}


def _observed_survival(
    rows: Rows, population: Population | None, time: float, is_grouped: bool
) -> Floats:
    """Pohar Perme's or Kaplan and Meier's estimate for each `group`, by which the rows are sorted.

    It is NaN if for some time nobody is at risk, unless by then all have died.
    """
    assert rows.group is not None
    units, own = Runs(np.bincount(rows.group)), within(rows, 0.0, time, keeps_all=True)
    line = Timeline.of(np.tile(rows.group, 2), np.r_[own.entries, own.time], len(units))
    entries, exits = line.at(rows.group, own.entries), line.at(rows.group, own.time)
    ones = np.ones(len(rows))
    entering = leaving = rows.weights_or_ones * (exits > entries)
    if population is None:
        after = line.cumsum(line.totals(entries, entering) - line.totals(exits, leaving))
    else:
        after = _inverse_survival(population, own, rows.group, line)
        entering = entering * np.exp(population.cumulative_hazard(own, own.entries))
        leaving = leaving * np.exp(population.cumulative_hazard(own, own.time))
    present = line.cumsum(line.totals(entries, ones) - line.totals(exits, ones))
    opening = line.previous(after * (present > 0))
    left, deaths = line.totals(exits, leaving), line.totals(exits, leaving * own.event)
    closing = after - line.totals(entries, entering) + left
    exposed = closing - (left - deaths) * is_grouped * (line.time < time) / 2
    # An inverse weight grows at the population's hazard, so that growth undoes the other deaths.
    factors = np.where(opening > 0, quotient(closing, opening) * (1 - quotient(deaths, exposed)), 1)
    all_die = (opening > 0) & (line.totals(exits, own.event) == line.previous(present))
    survival = np.multiply.reduceat(np.where(all_die, 0, factors), line.starts)

    survival[(line.time[line.stops - 1] < time) & (survival > 0)] = np.nan
    # Nobody is at risk before a unit's first step, or after its last. A third such step is a gap.
    survival[np.add.reduceat(present == 0, line.starts) > 2] = np.nan
    for unit in np.flatnonzero(line.time[line.starts + 1] > 0).tolist():
        survival[unit] = np.nan if first_entry(rows.take(units[unit])) else survival[unit]
    return survival


def _inverse_survival(population: Population, rows: Rows, codes: Codes, line: Timeline) -> Floats:
    """`weighted_totals.inverse_survival`, just after each step of each unit."""
    sums, accrued = np.zeros(line.size), population.cumulative_hazard(rows, rows.entries)
    half_year = 0.5 / population.years_per_unit
    years = years_of_follow_up(population, rows, np.zeros(1))
    for middle, blocks in groupby(years, attrgetter("middle")):
        at, edges, rates = map(
            np.hstack, zip(*map(attrgetter("rows", "edges", "rates"), blocks), strict=True)
        )
        at_ends = accrued[at] + np.cumsum(rates * np.diff(edges, axis=0), axis=0)
        accrued[at] = at_ends[-1]
        term = rows.weights_or_ones[at] * np.exp(at_ends + rates * (middle - edges[1:]))
        steps, factor = line.before(codes[at], edges) + 1, np.ones(line.size)
        from_middle = np.clip(line.time - middle, -half_year, half_year)
        for power in range(series_length(rates.max() * half_year)):
            drops = np.diff(term, axis=0, prepend=0, append=0)
            sums += factor * line.cumsum(totals(steps.ravel(), drops.ravel(), line.size))
            term, factor = term * rates / (power + 1), factor * from_middle
    return sums


def _still_followed(rows: Rows, time: float, ends: Floats) -> Floats:
    """The chance that each row that died would still have been followed at its later `ends`.

    It is the reverse Kaplan-Meier estimate in the row's `group`, on the time since entry. Those
    who enter late have their own, since in a period analysis they stay for the whole window.
    """
    assert rows.group is not None
    strata, stay = 2 * rows.group + (rows.entries > 0), rows.time - rows.entries
    line = Timeline.of(strata, stay, strata.max() + 1)
    exits, weights = line.at(strata, stay), rows.weights_or_ones
    censored = line.totals(exits, weights * (~rows.event & (rows.time < time)))
    hazard = quotient(censored, line.tails(line.totals(exits, weights)))
    logs, dead = line.cumsum(np.log(np.maximum(1 - hazard, 1e-12))), rows.event
    return np.exp(
        logs[line.before(strata[dead], ends - rows.entries[dead])] - logs[exits[dead] - 1]
    )


def _under_the_model(
    results: Any, options: CurveOptions, rows: Rows, patients: Floats, time: float
) -> pd.DataFrame:
    """What the model says of each unit, for rows that end by `time` and are sorted by `group`.

    The columns are `expected` survival, over rows weighted by `patients`, and its `slope`, the fall
    as the log hazard rises; the `variance` of observed survival, and the share of it that the fit
    follows, the `leverage`; and the test's `z`, with the `se` of the difference that it tests.
    """
    assert rows.group is not None
    codes, edges = rows.group, time * _BANDS
    stays = np.zeros((len(edges) - 1, len(rows)))
    middles = (np.maximum(edges[:-1], rows.time[rows.event]) + edges[1:]) / 2
    stays[:, rows.event] = _still_followed(rows, time, middles)

    def of_block(at: slice) -> tuple[Floats, Floats]:
        curves = ConditionalCurves(options, rows.take(at), Parameters(results._fit.params))
        each, terms = _of_rows(curves, edges, stays[:, at])
        return each, sum_by(codes[at] - codes[at.start], terms, int(np.ptp(codes[at])) + 1)

    blocks = row_blocks(len(rows))
    each, sums = zip(*map_blocks(of_block, blocks), strict=True)
    survival, cumhaz, stake, odds = np.hstack(each)
    owners = np.concatenate([np.unique(codes[at]) for at in blocks])
    summed = sum_by(owners, np.hstack(sums), codes[-1] + 1)
    opening, closing, deaths, derivatives = np.split(summed, len(stays) * np.arange(1, 4))

    by_unit = partial(totals, codes, size=0)
    size, squares = by_unit(patients), squared(patients, rows)
    averaged = survival, survival * cumhaz, special.entr(survival)
    expected, total_slope, slope = (by_unit(patients * values) / size for values in averaged)
    # Greenwood's formula takes the patients for a sample, but their case mix is known.
    greenwood = expected**2 * quotient(deaths, opening * closing).sum(axis=0)
    case_mix = by_unit(squares * (survival - expected[codes]) ** 2)
    chance = by_unit(squares * survival**2 * np.expm1(cumhaz))
    variance = np.maximum(greenwood - case_mix / size**2, greenwood * chance / (chance + case_mix))

    z, error, leverage = _test(results, rows, stake, odds, derivatives)
    # A factor on the total hazard moves both the statistic and survival, so it converts the error.
    se = error * total_slope / by_unit(rows.weights_or_ones * stake * np.log1p(odds))
    columns = {"expected": expected, "slope": slope, "variance": variance, "leverage": leverage}
    return pd.DataFrame(columns | {"z": z, "se": se})


def _test(
    results: Any, rows: Rows, stake: Floats, odds: Floats, derivatives: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each unit's `z`, the standard error of its statistic, and its leverage."""
    by_unit, weights = partial(totals, np.asarray(rows.group), size=0), rows.weights_or_ones
    stake, odds = _centred(rows, stake, odds)
    residuals = stake * np.where(rows.event, -1, odds)
    # The weighted residuals add up to 0, and so do the plain ones unless weights depend on death.
    tolerance = max(5 * np.sqrt(rows.total(residuals**2)), rows.total(abs(residuals)) / 10)
    if rows.weights is not None and abs(rows.total(residuals)) > tolerance:
        raise ValueError(
            "The sampling weights depend on who died, as in a case-cohort study, so the units' "
            "tails are unknown. If a known variable decided the sampling, add it to the model."
        )
    variance = by_unit(squared(weights, rows) * stake**2 * odds)
    deviate = _saddlepoint(rows, stake, odds, by_unit(weights * residuals), variance)
    # Centring takes from each unit its `share` of the units' sum, and the fit takes more.
    share = by_unit(weights * stake * odds / (1 + odds))
    share /= share.sum()
    remaining = variance * (1 - 2 * share) + share**2 * variance.sum()
    centred = derivatives - share * derivatives.sum(axis=1, keepdims=True)
    remaining -= _fitted_variance(results, centred)
    leverage = np.clip(1 - remaining / variance, 0, 0.99)
    return deviate * np.sqrt(variance / remaining), np.sqrt(remaining), leverage


def _of_rows(curves: ConditionalCurves, edges: Floats, stays: Floats) -> tuple[Floats, Floats]:
    """Each row's net survival, total cumulative hazard, stake and odds of dying; and terms to sum.

    The terms are, for each band, the weight at risk at its two ends and the variance of its deaths;
    and then the derivatives in the parameters, with the weights and with their squares. After a
    death, follow-up goes on in each band with the chance `stays`.
    """
    rows, is_net = curves.rows, curves.options.population is not None
    weights, squares = rows.weights_or_ones, squared(rows.weights_or_ones, rows)
    net = np.minimum(curves.cumhaz(edges).value, _CERTAIN_DEATH)
    population = value_of(curves.expected_cumhaz(edges)) if is_net else np.zeros_like(edges)
    survival, total = np.exp(-net), net + population
    own = curves.total_cumhaz(np.array([rows.entries, rows.time]), is_net).value
    entry, exit_ = np.minimum(own, _CERTAIN_DEATH)
    rising = np.expm1(np.where(edges > rows.time, total, exit_) - entry)
    odds = np.maximum(rising[0] + np.sum(stays * np.diff(rising, axis=0), axis=0), 1e-12)
    stake = survival[-1] * np.exp(entry)

    later = stays * np.diff(np.maximum(edges, rows.time), axis=0)
    followed = np.diff(edges.clip(rows.entries, rows.time), axis=0) + later
    followed *= np.exp(entry) / np.diff(edges, axis=0)
    dying = np.exp(population[1:] - net[:-1]) * -np.expm1(-np.diff(total, axis=0))
    bands = followed * [weights * survival[:-1], weights * survival[1:], squares * dying]

    tracked = ConditionalCurves(curves.options, rows, replace(curves.params, order=1))
    at_ends = tracked.total_cumhaz(np.array([rows.entries, rows.time + later.sum(axis=0)]), is_net)
    slopes = stake * np.diff(at_ends.jacobian(len(curves.params.values)), axis=1)[:, 0]
    terms = np.vstack([*bands, weights * slopes, squares * slopes])
    return np.array([survival[-1], total[-1], stake, odds]), terms


def _centred(rows: Rows, stake: Floats, odds: Floats) -> tuple[Floats, Floats]:
    """The stakes and odds once one factor on all the odds makes the units' sums add up to 0.

    A model that misses everyone's survival at this time must not blame the large units for it.
    """
    step = stake * (1 + odds)
    for _ in range(_NEWTON_STEPS):
        risk, weights = odds / (1 + odds), rows.weights_or_ones * step
        shift = weights @ (rows.event - risk) / (weights @ (risk / (1 + odds)))
        odds = odds * np.exp(np.clip(shift, -1, 1))
    return step / (1 + odds), odds


def _fitted_variance(results: Any, slopes: Floats) -> Floats:
    """How much the variance of each unit's sum falls because the fit had the same patients.

    `slopes` has the sum's derivatives in the parameters, and below them those with squared weights.
    """
    fit, rows = results._fit, results.model._rows
    estimate = results.model._estimate(Search(fit.params)) if fit.covariance.is_sandwich else None
    root = fit.cov_root if estimate is None else estimate.fit.cov_root
    plain, weighted = (root.T @ half for half in np.split(slopes, 2))
    if estimate is None or rows.weights is None:
        return np.sum(plain**2, axis=0)
    return np.sum(plain * (2 * weighted - score_products(estimate, Units.of(rows)) @ plain), axis=0)


def _saddlepoint(
    rows: Rows, stake: Floats, odds: Floats, total: Floats, variance: Floats
) -> Floats:
    """The normal deviate with the tail of each unit's `total`, by Barndorff-Nielsen's r*."""
    assert rows.group is not None
    codes, repeats = rows.group, 1.0 if rows.freq_weights is None else rows.freq_weights
    step = stake * (1 + odds) * (1.0 if rows.weights is None else rows.weights)
    risk, logit = odds / (1 + odds), np.log(odds)
    position = np.zeros(len(total))
    for width in 6 / 2 ** np.arange(_BISECTIONS):
        tilt = np.sinh(position) / np.sqrt(variance)
        tilted = special.expit(logit - tilt[codes] * step)
        position += width * np.sign(total - np.bincount(codes, repeats * step * (risk - tilted)))
    gain = special.rel_entr(tilted, risk) + special.rel_entr(1 - tilted, 1 / (1 + odds))
    root = np.sqrt(2 * np.bincount(codes, repeats * gain).clip(0))
    wald = abs(tilt) * np.sqrt(np.bincount(codes, repeats * step**2 * tilted * (1 - tilted)))
    # If all live or all die r* fails, and this bound is the exact mid-p value.
    least = -special.ndtri_exp(-(root**2) / 2 - np.log(2))
    z = np.where(root < 0.01, root, np.fmax(root + np.log(wald / root) / root, least))
    return np.sign(total) * z


def _draw_funnel(ax: Axes | None, table: pd.DataFrame, measure: str) -> Axes:
    """Each unit's `difference` against its precision, as a number of typical patients."""
    from matplotlib import ticker

    (panel,) = layout.panel_grid(ax, 1, height=4.8)
    y, z, se, between = table[["difference", "z", "se", "between"]].to_numpy().T
    scale = np.median(table["patients"] * se**2)
    x, is_outlier = scale / se**2, abs(z) > _OUTER
    sizes = np.geomspace(x.min() / 1.2, x.max() * 1.2, 100)
    panel.axhline(0, **layout.GUIDE)
    for limit, label, dashes in ((_INNER, "95% limits", "--"), (_OUTER, "99.8% limits", "-")):
        edge = limit * np.sqrt(scale / sizes + between[0])
        ends = np.r_[sizes, np.nan, sizes], np.r_[edge, np.nan, -edge]
        panel.plot(*ends, color="0.45", linewidth=0.9, linestyle=dashes, label=label)
    area = np.clip(400 / np.sqrt(len(x)), 4, 20)
    panel.scatter(x, y, area, np.take(layout.COLOURS, is_outlier), linewidths=0, zorder=3)
    reach = 1.15 * max(abs(y).max(), _OUTER * np.sqrt(np.median(se) ** 2 + between[0]))
    panel.set(xscale="log", xlim=sizes[[0, -1]], ylim=(-reach, reach))
    layout.tick_ratios(panel.xaxis)
    panel.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    layout.label_axes(panel, "Effective number of patients", f"{measure}: adjusted difference")
    panel.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    order, count = np.argsort(-abs(z), kind="stable"), is_outlier.sum()
    named = _name(panel, table.index[order[: min(count, _MOST_NAMES)]], np.c_[x, y][order])
    layout.entitle(panel, f"{named} of {count:,} outliers named" if named < count else "")
    return panel


def _name(ax: Axes, names: pd.Index, points: Floats) -> int:
    """Name the first points, each at the nearest free place; return how many found one."""
    layout.settle(ax)
    # Lengths are in printer's points, as the size of text is.
    scale = layout.in_points(ax, 1)
    places, frame = scale * ax.transData.transform(points), scale * ax.bbox.get_points()
    centres, halves = places, np.full(places.shape, 2.0)
    for name, xy, place in zip(names, points, places, strict=False):
        text = ax.text(0, 0, layout.as_text(name), **_NAME)
        half = scale * np.array(text.get_window_extent().size) / 2 + 1
        text.remove()
        for gap, way in product(_GAPS, _WAYS * [1, np.sign(xy[1])]):
            centre = place + way * (gap + half)
            is_inside = np.all((frame[0] < centre - half) & (centre + half < frame[1]))
            if is_inside and (abs(centres - centre) > halves + half).any(axis=1).all():
                style: dict[str, Any] = _NAME | {"arrowprops": _LEADER if gap > _GAPS[0] else None}
                where = xy, centre - place, "data", "offset points"
                ax.annotate(text.get_text(), *where, **style).set_in_layout(False)
                centres, halves = np.vstack([centres, centre]), np.vstack([halves, half])
                break
    return len(centres) - len(places)
