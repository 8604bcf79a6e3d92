"""Checks of a parametric fit: its residuals, and the test of proportionality.

The alternative multiplies the fitted (excess) hazard by ``exp(z' G s(t))``. `z` has the term's
columns, and `s` is a natural spline of log time, held constant within bands of equally many events.
The bands make its integral a sum, so the model's own likelihood serves, with its censoring, weights
and random effects. `z` also has a constant, so that a poor baseline is not blamed on a term.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.core.effects import Term, equations, estimates_along, shown_values
from sm_excess.data.dates import decimal_years
from sm_excess.data.frames import as_codes
from sm_excess.data.rows import Rows
from sm_excess.data.transforms import rounded_times
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.likelihood import Coordinates
from sm_excess.estimation.search import Search
from sm_excess.graphics.display import Display, Displayed
from sm_excess.graphics.layout import panel_grid
from sm_excess.graphics.plots import Drawing, describes_drawing
from sm_excess.hazards.family import At, Family, Layout, LinearPredictor, Points, Span
from sm_excess.hazards.modifiers import Modified
from sm_excess.messages import check_count, refuse_rows
from sm_excess.numerics.arrays import Array, Floats, inner, quietly, repeated_quantiles, row_blocks
from sm_excess.numerics.jet import Jet, Parameters
from sm_excess.numerics.parallel import map_blocks
from sm_excess.numerics.quadratic_forms import score_test
from sm_excess.numerics.splines import natural_spline
from sm_excess.numerics.steps import latest
from sm_excess.numerics.whitening import Whitening
from sm_excess.parametric.fitting import Cohort
from sm_excess.prediction.drawing import draw
from sm_excess.prediction.estimates import NATURAL, POSITIVE, Caption, Estimates
from sm_excess.prediction.request import require_converged
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The smoother has one column for this many events, within these limits.
_EVENTS_PER_DF, _SMOOTHER_DF = 50, (2, 4)

_BANDS, _MOST_DF, _PLOTTED_POINTS = 12, 5, 100
# A direction is left out if the model already holds all but this share of its information.
_LEAST_NEW = 0.02


def cox_snell(model: HazardModel, rows: Rows, fit: Fit) -> Array:
    """Each row's total cumulative hazard; for an event in an interval, its expected value there."""
    if rows.bhazard is not None and rows.cum_bhazard is None:
        raise ValueError("Residuals of an excess model need cum_bhazard= or life_table=.")

    def of_block(block: slice) -> Array:
        part, factor = _at_posterior_mean(model, rows.take(block), fit)
        background_factor = model.background_factor(part, fit.params)

        def total(start: Array | None, stop: Array, expected: Array | None) -> Array:
            excess = Span(model.family, part, start, stop).cumhaz(Parameters(fit.params)).value
            return excess * factor + (0.0 if expected is None else background_factor * expected)

        survived = total(part.entry, part.time, part.cum_bhazard)
        if part.right is None:
            return survived
        width = total(part.time, part.right, part.interval_bhazard)
        # An event in an interval adds the mean of a unit exponential, truncated at `width`.
        return survived + np.where(width > 0, 1 - width / np.expm1(width), 0.0)

    return np.concatenate(list(map_blocks(of_block, row_blocks(len(rows)))))


def _at_posterior_mean(model: HazardModel, rows: Rows, fit: Fit) -> tuple[Rows, Array | float]:
    """The rows' random effect: in their offset, or as a factor on their hazard."""
    if model.frailty is None or fit.frailty is None or rows.group is None:
        return rows, 1.0
    posterior = fit.frailty.posterior.take(rows.group)
    effects = posterior.nodes[0]
    if "slope" in rows.designs:
        effects = effects + posterior.nodes[1] * rows.designs["slope"]
    if model.frailty.is_offset_in(model.family):
        return rows.shifted((posterior.weights * effects).sum(0)), 1.0
    return rows, (posterior.weights * np.exp(effects)).sum(0)


def martingale(model: HazardModel, rows: Rows, fit: Fit) -> Floats:
    """Each row's events less those expected.

    Without the population's cumulative hazard, both are of excess deaths alone: a death counts by
    the excess hazard's share of the total then.
    """
    if rows.bhazard is None or rows.cum_bhazard is not None:
        return rows.event - cox_snell(model, rows, fit)
    part, factor = _at_posterior_mean(model, rows, fit)
    exits = rows.middle
    with np.errstate(all="ignore"):
        span = Span(model.family, part, part.entry, exits)
        hazard = span.stop.hazard(Parameters(fit.params)).value * factor
        deaths = np.where(rows.event, hazard / (hazard + rows.bhazard), 0.0)
        return deaths - span.cumhaz(Parameters(fit.params)).value * factor


def plottable(values: pd.Series) -> pd.Series:
    """A variable to draw along: finite numbers or levels. Dates become decimal years."""
    if values.dtype.kind == "M":
        return pd.Series(decimal_years(values), values.index, name=values.name)
    is_infinite = values.isin([-np.inf, np.inf]).to_numpy(bool)
    refuse_rows(is_infinite, values.index, f"{values.name} is infinite", "Make those missing.")
    return values


def smoothed_residuals(residuals: Floats, values: pd.Series, rows: Rows, units: Units) -> Estimates:
    """The residuals' regression on a natural spline of a variable, or on its levels.

    The errors are a sandwich's, and ignore that the model was fitted to the same rows. So the band
    is a little wide for a variable that the model has.
    """
    is_known = values.notna().to_numpy()
    # A person's rows with one value make one point, whose residual is their sum.
    is_point = is_known
    if rows.person is not None:
        is_point = is_known & ~pd.MultiIndex.from_arrays([rows.person, values]).duplicated()
    shown = shown_values(values[is_point])
    if shown.dtype.kind == "f":
        known, points = (values[at].to_numpy(float) for at in (is_known, is_point))
        df = int(np.clip(rows.total(rows.event) // _EVENTS_PER_DF, *_SMOOTHER_DF))
        counts = None if rows.freq_weights is None else rows.freq_weights[is_point]
        knots = np.unique(repeated_quantiles(points, counts, np.linspace(0.02, 0.98, df + 1)))
        knots = knots if len(knots) > 1 else np.array([known.min(), known.max()])
        basis = natural_spline(knots[1:-1], knots[[0, -1]])
        design, grid = (np.vstack([np.ones(len(x)), basis(x)]) for x in (known, shown.to_numpy()))
    else:
        grid = np.eye(len(shown))
        design = grid[:, as_codes(values[is_known])[0]]
    weights, sums = ((rows.weights_or_ones * each)[is_known] for each in (is_point, residuals))
    inverse = np.linalg.pinv((design * weights) @ design.T, hermitian=True)
    coefficients = inverse @ design @ sums
    influence = np.zeros((len(design), len(rows)))
    influence[:, is_known] = inverse @ design * (sums - weights * (coefficients @ design))
    influence = units.gather(influence)
    errors = np.sqrt(np.einsum("ig,ij,jg->g", grid, influence @ influence.T, grid))
    caption = Caption("mean martingale residual", null=0.0)
    return estimates_along(shown, (coefficients @ grid)[None], errors[None], NATURAL, caption)


@record("time_effect_test")
@dataclass(eq=False, repr=False)
class TimeEffectTest(Displayed, Saved):
    """What a parametric model's `test_proportionality` returns."""

    _table: pd.DataFrame
    #: For each term, its title, and the curves of its columns.
    _titles: list[str]
    _effects: list[Estimates]

    def summary_frame(self) -> pd.DataFrame:
        """A line for each term, with the chi-square `statistic`, its `df` and the `pvalue`."""
        return self._table.copy()

    @describes_drawing
    def plot(
        self, ax: Axes | Sequence[Axes] | None = None, alpha: float = 0.05, **options: object
    ) -> Any:
        """Draw how each effect changes with time, in a panel for each term.

        A curve is the hazard ratio at that time over the model's, for a level or for one standard
        deviation of a number. It is 1 if the model holds. It comes from one step of Newton's
        method, and so is rough where it is far from 1: estimate such an effect with `tvc`.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each term, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the bands.
        {drawing}

        Returns
        -------
        Axes, or an array of them for several terms
        """
        drawing, _ = Drawing.split("plot", options, ["ax", "alpha"])
        drawing.refuse("this plot, which has a panel for each term", "panels")
        axes, pvalues = panel_grid(ax, len(self._table)), self._table["pvalue"]
        for panel, title, effect, p in zip(axes, self._titles, self._effects, pvalues, strict=True):
            shown = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
            draw(effect, panel, None, alpha, drawing, f"{title}: {shown}")
        return axes if len(axes) > 1 else axes[0]

    def _display(self) -> Display:
        return Display("Test of proportionality", tables=[("", self._table)])


class _Tested(LinearPredictor):
    """A constant, and the tested columns: ``matrix @ main design - center``."""

    def __init__(self, name: str, matrix: Floats, center: Floats) -> None:
        self.matrix, self.center, self.layout = matrix, center, Layout()
        self.layout.add(name, [f"{name}[{at}]" for at in range(len(center))])

    def design(self, rows: Rows, time: Array) -> Array:
        return self.matrix @ rows.designs["main"] - self.center[:, None]

    def whitening(self, rows: Rows) -> Whitening:
        return Whitening.identity(len(self.center))


class _Changing(Modified):
    """The hazard times ``exp(z' G s)``. `steps` has `s` in the bands that end at `edges`."""

    def __init__(self, fitted: Family, tested: Sequence[_Tested], edges: Floats, steps: Floats):
        super().__init__(fitted, {f"change {at}": each for at, each in enumerate(tested)})
        self.edges, self.steps = edges, steps

    def hazard(self, at: At) -> Jet:
        return self.fitted.hazard(at) * self._factor(at, np.searchsorted(self.edges, at.time))

    def cumhaz(self, at: At) -> Jet:
        points, total, before = at.points, Jet(0.0), Jet(0.0)
        for band, edge in enumerate(self.edges):
            time = np.minimum(at.time, max(edge, points.origin))
            own = Points(self.fitted, points.rows, time, points.whitening, points.origin)
            until = own.cumhaz(at.params)
            total, before = total + (until - before) * self._factor(at, band), until
        return total

    def _factor(self, at: At, band: Array | int) -> Jet:
        return np.exp(sum(at[f"change {i}"] * step[band] for i, step in enumerate(self.steps)))


def time_effect_test(results: Any, df: int) -> TimeEffectTest:
    """The test of each term, in each of the results' hazards."""
    check_count("df", df, 1, _MOST_DF)
    fits, lines, titles, effects = equations(results), {}, [], []
    events, counts = np.hstack([_events(own.model._rows) for own, _ in fits])
    first, last = rounded_times(*repeated_quantiles(events, counts, np.array([0.01, 0.99])))
    times = np.linspace(first, last, _PLOTTED_POINTS)
    for own, terms in fits:
        require_converged(own._fit)
        for term, line, effect in _term_tests(own, terms, df, times):
            lines[term.prefix + term.text] = line
            titles.append(term.title({}))
            effects.append(effect)
    if not lines:
        raise ValueError("The formula has no term whose effect the model holds constant in time.")
    table = pd.DataFrame.from_dict(lines, orient="index", columns=["statistic", "df", "pvalue"])
    return TimeEffectTest(table.rename_axis("term"), titles, effects)


def _events(rows: Rows) -> Floats:
    """The times of the events, and how many each stands for, as two lines."""
    return np.array([rows.middle, _counts(rows)])[:, rows.event]


def _counts(rows: Rows) -> Floats:
    return np.ones(len(rows)) if rows.freq_weights is None else rows.freq_weights


@quietly
def _term_tests(
    results: Any, among: list[Term], df: int, times: Floats
) -> Iterator[tuple[Term, tuple[float, int, float], Estimates]]:
    """Each term, its test, and its columns' ratios at the `times`."""
    rows, terms = results.model._rows, list(_tested_terms(results, among))
    if not terms:
        return
    matrix = np.vstack([np.zeros(len(rows.designs["main"])), *(own for *_, own in terms)])
    events, counts = _events(rows)
    center = matrix @ rows.designs["main"][:, rows.event] @ counts / counts.sum()
    center[0] = -1
    edges, steps, functions = _bands(events, counts, df, times)
    tested = [_Tested(f"change {at}", matrix, center) for at in range(len(steps))]
    score, variance, information, sizes = _efficient_score(results, tested, edges, steps)

    where = np.arange(len(score)).reshape(len(steps), -1)
    baseline, start = where[:, 0], 1
    root = _inverse_root(information[np.ix_(baseline, baseline)], sizes[baseline])
    # Each score less what the constant's curve explains of it.
    adjust = np.eye(len(score))
    adjust[:, baseline] -= information[:, baseline] @ root @ root.T
    score = adjust @ score
    variance, information = (adjust @ each @ adjust.T for each in (variance, information))
    caption = Caption("hazard ratio over the model's", results._predictor.time_label, null=1.0)
    for term, names, _ in terms:
        own = where[:, start : start + len(names)].ravel()
        start += len(names)
        root = _inverse_root(information[np.ix_(own, own)], sizes[own])
        own_score, own_variance = score[own] @ root, root.T @ variance[np.ix_(own, own)] @ root
        unit = np.sqrt(np.trace(own_variance))
        test = score_test(own_score / unit, own_variance / unit**2)
        curves = np.kron(functions.T, np.eye(len(names))) @ root
        ratios = np.exp(curves @ own_score).reshape(len(times), -1)
        variances = np.einsum("ti,ij,tj->t", curves, own_variance, curves).reshape(ratios.shape)
        errors = ratios * np.sqrt(variances)
        line = (test.statistic, int(test.df), test.pvalue) if test else (np.nan, 0, np.nan)
        yield term, line, Estimates(ratios, errors, POSITIVE, pd.Index(names), times, caption)


def _tested_terms(results: Any, terms: list[Term]) -> Iterator[tuple[Term, list[str], Floats]]:
    """The terms that are constant in time, their columns' names, and their matrix on the design."""
    design, values = results._spec.designs["main"], results.model._rows.designs["main"]
    plain = set(design.plain_columns())
    for text, term in {term.text: term for term in terms}.items():
        if not term.variables or term.variables.intersection(results._spec.varying):
            continue
        columns = design.terms[text]
        matrix = np.eye(len(values))[columns]
        if plain.issuperset(design.names[at] for at in columns):
            lines = (line for each in terms if each.text == text for line in each.lines())
            names = [level for level, parameter in lines if parameter]
        else:
            # A spline is tested along its fitted effect. The main formula's parameters come first.
            names, matrix = [""], results._fit.params[None, columns] @ matrix
        tested = matrix @ values
        is_level = np.isin(tested, (0, 1)).all(axis=1, keepdims=True)
        variance = np.cov(tested, aweights=_counts(results.model._rows), ddof=0)
        matrix = matrix / np.where(is_level, 1, np.diag(np.atleast_2d(variance))[:, None] ** 0.5)
        yield term, names, matrix


def _bands(events: Floats, counts: Floats, df: int, times: Floats) -> tuple[Floats, Floats, Floats]:
    """The ends of the bands, and the spline in each band and at the `times`.

    The spline's columns are orthonormal over the events.
    """
    cuts = repeated_quantiles(events, counts, np.arange(1, _BANDS + 1) / _BANDS)
    ordered = np.sort(events)
    ends = np.unique(ordered[latest(ordered, cuts)])
    if len(ends) < 2:
        raise ValueError("The events are all at one time, so no change with time can be seen.")
    band, df = np.searchsorted(ends, events), min(df, len(ends) - 1)
    shares = np.bincount(band, counts) / counts.sum()
    middles = np.bincount(band, counts * np.log(events)) / np.bincount(band, counts)
    knots = np.quantile(middles, np.linspace(0, 1, df + 1))
    basis = natural_spline(knots[1:-1], knots[[0, -1]])
    basis = basis.minus(basis(middles) @ shares)
    whiten = np.linalg.inv(np.linalg.cholesky((basis(middles) * shares) @ basis(middles).T))
    return np.append(ends[:-1], np.inf), whiten @ basis(middles), whiten @ basis(np.log(times))


def _efficient_score(
    results: Any, tested: Sequence[_Tested], edges: Floats, steps: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The score for `G` at 0, its variance and its information, all adjusted for the fit.

    The last array is the information's diagonal before that adjustment.
    """
    model, fit, fitted = results.model, results._fit, results.model._hazard_model
    family = _Changing(fitted.family, tested, edges, steps)
    coordinates = Coordinates(HazardModel(family, fitted.background, fitted.frailty), model._rows)
    points = fit.frailty and fit.frailty.quad_points
    likelihood = Cohort(coordinates, model._rows, model._spec.settings).likelihood(points)
    new = np.arange(fitted.of_hazard.stop, len(family.layout.names))
    point = np.insert(model._working(fit.params), new[0], np.zeros(len(new)))
    old, at = np.delete(np.arange(len(point)), new), likelihood.evaluate(point)

    root = model._estimate(Search(fit.params)).inverse_root
    projection = -at.hessian[np.ix_(new, old)] @ root @ root.T
    information = projection @ at.hessian[np.ix_(old, new)] - at.hessian[np.ix_(new, new)]
    score = at.gradient[new]
    if fit.smoothing is None:
        # A fit that is constrained to valid curves leaves some score.
        score = score - projection @ at.gradient[old]
    each = likelihood.per_row(point, 1).jacobian()
    each = results._units(None).gather(each[new] - projection @ each[old])
    variance = inner(each, each)
    if not fit.covariance.is_sandwich:
        # With few excess deaths the information rejects too often, and the sandwich too seldom.
        variance = (variance + information) / 2
    return score, variance, information, np.maximum(-np.diag(at.hessian)[new], likelihood.scale)


def _inverse_root(information: Floats, sizes: Floats) -> Floats:
    """A root of the inverse information, in the directions that the model does not have already."""
    values, vectors = np.linalg.eigh(information / np.sqrt(np.outer(sizes, sizes)))
    kept = values > _LEAST_NEW
    return vectors[:, kept] / np.sqrt(np.outer(sizes, values[kept]))
