"""Integrals of curves, and the times at which they cross a level, for all rows at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_excess.numerics.arrays import Array, align, combine
from sm_excess.numerics.jet import Input, Jet, Parameters, chain, value_of, where
from sm_excess.numerics.quadrature import legendre_rule, panel_nodes
from sm_excess.prediction.curves import ConditionalCurves, CurveOptions, Curves, as_jet

PANEL_POINTS = 6
# The panels' edges, in units of the longest follow-up. They shrink towards the start, where a
# hazard may be infinite, and grow beyond the follow-up.
_NEAR_EDGES = np.concatenate([[0], 2.0 ** np.arange(-22, -4), np.arange(1, 17) / 16])
_FAR_EDGES = 2.0 ** np.concatenate([np.arange(1, 32) / 4, np.arange(8, 1000)])
INTEGRAL_POINTS = PANEL_POINTS * len(_NEAR_EDGES)

# Where an integral to infinity may stop, in the same units, and the area that it may leave out.
_ENDS = 2.0 ** np.array([0, 2, 4, 7, 10, 15, 20, 30, 50, 80, 120, 200])
_NEGLIGIBLE_AREA = 1e-13

# Where to look for a first crossing, in units of the longest follow-up.
_NEAR = np.concatenate([np.geomspace(1e-9, 1 / 48, 8), np.arange(1, 25) / 24])
_FAR = np.geomspace(1.25, 1e9, 32)
CROSSING_POINTS = len(_NEAR)

_CELL_POINTS = 3
# Beyond this cumulative hazard, a share of 1e-10 of the population is left.
_LAST_CUMHAZ = 23.0
# Fewer edges serve where a life table weighs the nodes.
_NEAR_COARSE = np.concatenate(
    [[0], 2.0 ** np.array([-17, -14, -11, -9, -7, -5, -4]), np.arange(1, 9) / 8]
)
_FAR_COARSE = 2.0 ** (np.arange(1, 100) / 2)
#: Roughly how many evaluations of the model one row needs.
LIFE_TABLE_POINTS = PANEL_POINTS * (len(_NEAR_COARSE) + 10)

# From the integrals of 1, x, x^2, ... over a panel, to those of its nodes' polynomials.
_FROM_MOMENTS = np.linalg.inv(np.vander(legendre_rule(PANEL_POINTS)[0], increasing=True)).T


@dataclass(frozen=True)
class QuadraturePanels:
    """Stretches of time from the landmark on, none of which straddles a knot or a requested time.

    `edges` is (edges, rows or 1), and `ranks` has each requested time's position among them.
    """

    edges: Array
    ranks: Array

    @classmethod
    def up_to(cls, time: Array, options: CurveOptions, near: Array, far: Array) -> QuadraturePanels:
        """Panels up to the latest time. `near` has the edges within the longest follow-up.

        `far` has those beyond it. Both count from the landmark, in units of that follow-up.
        """
        start = options.given
        end = np.maximum(time.max(axis=0, keepdims=True), start)
        unit = np.minimum(end - start, options.longest)
        shares = np.concatenate([near, far[far * options.longest < np.nanmax(end - start)]])
        parts = [time, start + unit * shares[:, None], options.family.breaks[:, None]]
        width = max(part.shape[1] for part in parts)
        edges = np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts])
        edges = np.clip(edges, start, end)
        order = np.argsort(edges, axis=0)
        return cls(np.take_along_axis(edges, order, axis=0), np.argsort(order, axis=0)[: len(time)])

    @property
    def nodes(self) -> Array:
        """The nodes of Gauss's rule in every panel, as (nodes, rows or 1)."""
        return panel_nodes(self.edges, PANEL_POINTS)[0].reshape(-1, self.edges.shape[1])

    @property
    def weights(self) -> Array:
        return panel_nodes(self.edges, PANEL_POINTS)[1].reshape(-1, self.edges.shape[1])

    def totals(self, terms: Jet) -> Jet:
        """From a term for each node, the sums up to each requested time."""
        if len(self.ranks) == 1:
            return terms.total(-2)

        def accumulate(values: Array) -> Array:
            *leading, nodes, rows = values.shape
            areas = values.reshape(*leading, nodes // PANEL_POINTS, PANEL_POINTS, rows).sum(-2)
            sums = np.concatenate([np.zeros_like(areas[..., :1, :]), areas.cumsum(-2)], axis=-2)
            return np.take_along_axis(sums, align(self.ranks[None], sums.ndim)[0], axis=-2)

        first: dict[Input, Any] = {}
        for source, derivative in terms.first.items():
            design = align(source.design, terms.value.ndim)
            slope = np.broadcast_to(derivative, terms.value.shape)
            # A design that is the same at all times can wait until the nodes are summed.
            if design.shape[-2] == 1:
                first[source] = accumulate(slope)
            else:
                first[Input(source.where, accumulate(design * slope))] = 1.0
        return Jet(accumulate(terms.value), first)


def integrate(curve: Callable[[Array], Jet], options: CurveOptions, time: Array) -> Jet:
    """The integral from the landmark to each time, discounted if the `options` say so."""
    panels = QuadraturePanels.up_to(time, options, _NEAR_EDGES, _FAR_EDGES)
    nodes = panels.nodes
    terms = curve(nodes) * (panels.weights * options.discounting(nodes))
    # A panel of no width may lie at time 0, where the curve may be infinite.
    return panels.totals(terms if nodes.all() else where(nodes > 0, terms, 0.0))


def area(curves: Curves, time: Array) -> Jet:
    """The (discounted) area under the survival curves, from the landmark to each time."""
    if not curves.tracks_weights:
        return integrate(curves.survival, curves.options, time)
    # The same area, without a derivative in each row's weight at every node.
    return curves.mean(
        lambda each, t: integrate(each.survival, each.options, t), time, points=INTEGRAL_POINTS
    )


def over_expected_survival(
    each: ConditionalCurves, curve: Callable[[Array], Jet], time: Array
) -> Jet:
    """The (discounted) integral of ``S* curve`` from the landmark to each time."""
    panels = QuadraturePanels.up_to(time, each.options, _NEAR_COARSE, _FAR_COARSE)
    return panels.totals(curve(panels.nodes) * _node_weights(each, panels.edges, of_deaths=False))


def over_expected_deaths(
    each: ConditionalCurves, curve: Callable[[Array], Jet], time: Array
) -> Jet:
    """The integral of ``S* b curve`` from the landmark to each time."""
    panels = QuadraturePanels.up_to(time, each.options, _NEAR_COARSE, _FAR_COARSE)
    weights = _node_weights(each, panels.edges, of_deaths=True) * each.background_factor
    return panels.totals(curve(panels.nodes) * weights)


def _node_weights(each: ConditionalCurves, panel_edges: Array, of_deaths: bool) -> Jet:
    """The panels' nodes' weights under the discounted ``S*``, or ``S*`` times the table's rate.

    The model's curve is smooth but costly, and the population's is cheap but has a kink at every
    birthday and new year. So the model is evaluated at a few nodes that the rows share. A row's
    weight for a node is the integral of its population curve times the polynomial that is 1 at that
    node and 0 at the others of the panel.

    The weights are (nodes, rows). The work is on cells: each row's stretches of time that lie
    within one panel and have one rate. Arrays are (cells,), or (points, cells) at Gauss's points.
    """
    rows, factor, panels = each.rows, each.background_factor, len(panel_edges) - 1
    panel_edges = np.broadcast_to(panel_edges, (panels + 1, len(rows))).T
    start, end = panel_edges[:, :1], panel_edges[:, -1:]
    kinks = np.clip(each.population.rate_changes(rows, float(end.max())).T, start, end)
    edges = np.ascontiguousarray(np.hstack([panel_edges, kinks]))
    is_panel_start = np.argsort(edges, kind="stable")[:, :-1] < panels
    edges.sort(kind="stable")
    half = np.diff(edges) / 2
    middle = edges[:, :-1] + half
    rate = each.population.hazard(rows, middle.T).T
    rise = rate * half
    cumhaz = 2 * rise.cumsum(axis=1) - rise

    # Most rows are older than the youngest, and have no one left in their last cells.
    size = np.broadcast_to(value_of(factor), len(rows))
    is_over = (cumhaz - rise) * size[:, None] > _LAST_CUMHAZ
    cells = np.flatnonzero((half != 0) & ~is_over)
    panel = is_panel_start.cumsum().take(cells) - 1
    half, middle, rise, cumhaz = (values.take(cells) for values in (half, middle, rise, cumhaz))
    points, weights = legendre_rule(_CELL_POINTS)
    points = points[:, None]
    cumhaz = cumhaz + rise * points
    terms = np.exp(cumhaz * -size.repeat(panels).take(panel)) * (rise if of_deaths else half)
    if each.options.discount_rate and not of_deaths:
        elapsed = middle - start.repeat(panels).take(panel) + half * points
        terms *= np.exp(-each.options.discount_rate * elapsed)
    # Where each point lies within its panel, from -1 to 1.
    reach = np.diff(panel_edges) / 2
    centre, reach = (panel_edges[:, :-1] + reach).take(panel), reach.take(panel)
    place = (middle - centre) / reach + half / reach * points

    def weighed(terms: Array) -> Array:
        """The weights from the `terms` at the points, which are used up."""
        moments = np.empty((PANEL_POINTS, len(rows) * panels))
        for power, moment in enumerate(moments):
            if power:
                terms *= place
            moment[:] = np.bincount(panel, combine(weights, terms), len(moment))
        of_nodes = combine(_FROM_MOMENTS, moments).reshape(PANEL_POINTS, len(rows), panels)
        return of_nodes.transpose(2, 0, 1).reshape(-1, len(rows))

    slope = -weighed(terms * cumhaz) if as_jet(factor).first else 0.0
    return chain(weighed(terms), [factor], [slope])


def unrestricted_mean(curves: Curves) -> Jet:
    """The (discounted) area under the whole survival curve; inf if its tail is too heavy.

    A tail that is not negligible even at 1e60 times the follow-up is taken to be a power of time.
    """
    options = curves.options
    times = options.given + options.longest * _ENDS[:, None]
    left = curves.without_derivatives().survival(times).value * options.discounting(times)
    is_over = left * _ENDS[:, None] < _NEGLIGIBLE_AREA
    has_tail = ~is_over.any(axis=0, keepdims=True)
    last = np.where(has_tail, len(_ENDS) - 1, is_over.argmax(axis=0, keepdims=True))
    end = np.take_along_axis(np.broadcast_to(times, is_over.shape), last, axis=0)
    power = (curves.cumhaz(end) - curves.cumhaz(end / 2)) / np.log(2)
    is_infinite = has_tail & ((power.value <= 1 + 1e-9) | np.isinf(left[-1:]))
    is_infinite |= _has_heavy_gamma_tail(curves)
    body = area(curves, np.where(is_infinite, options.given, end))
    tail = where(has_tail, curves.survival(end) * end / (power - 1), 0.0)
    return where(is_infinite, np.inf, body + tail)


def _has_heavy_gamma_tail(curves: Curves) -> Array | bool:
    """Whether survival falls no faster than ``1 / t``: under a gamma factor, it is ``H^-shape``."""
    options, rows, params = curves.options, curves.rows, curves.params.values
    if options.effects is None or options.discount_rate:
        return False
    times = options.longest * np.array([[2.0**50], [2.0**51]])
    near, far = ConditionalCurves(options, rows, Parameters(params)).cumhaz(times, 0.0).value
    is_heavy = np.log2(far / near) * options.effects.gamma_shape(rows, params) <= 1 + 1e-9
    return is_heavy if curves.weights is None else is_heavy.any()


def first_crossing(curves: Curves, level: Jet, real_world: bool = False) -> Jet:
    """When the cumulative hazard first reaches each row's one `level`; inf if never."""
    plain, options = curves.without_derivatives(), curves.options
    time = crossing_times(
        lambda t: plain.cumhaz(t, real_world).value,
        lambda t: plain.hazard(t, real_world).value,
        level.value,
        options.given,
        options.longest,
    )
    is_solved = np.isfinite(time) & (level.value > 0)
    at = np.where(is_solved, time, options.given + options.longest)
    # One Newton step on jets carries the implicit derivative -(dH/dparams) / (dH/dt).
    gap = curves.cumhaz(at, real_world) - level
    return where(is_solved, at - (gap - gap.value) / plain.hazard(at, real_world).value, time)


def crossing_times(
    cumhaz: Callable[[Array], Array],
    hazard: Callable[[Array], Array],
    level: Array,
    start: Array | float,
    unit: float,
) -> Array:
    """When a cumulative hazard from `start` first reaches `level`, as (1, rows); inf if never.

    `unit` is a typical length of follow-up.
    """
    grid, reached = np.zeros(1), []
    for shares in (_NEAR, _FAR):
        grid = np.concatenate([grid, unit * shares])
        reached.append(cumhaz(start + unit * shares[:, None]) >= level)
        found = np.concatenate(reached).any(axis=0, keepdims=True)
        if found.all():
            break
    first = np.concatenate(reached).argmax(axis=0, keepdims=True)
    is_solvable, lower = found & (level > 0), start + grid[first]
    upper = np.where(is_solvable, start + grid[first + 1], lower + unit)

    # Newton's method, or bisection where it would leave the bracket.
    time = (lower + upper) / 2
    for _ in range(200):
        excess = cumhaz(time) - level
        lower, upper = np.where(excess < 0, time, lower), np.where(excess < 0, upper, time)
        newton = time - excess / hazard(time)
        following = np.where((newton >= lower) & (newton <= upper), newton, (lower + upper) / 2)
        moving = is_solvable & (abs(following - time) > 1e-11 * time)
        if not moving.any():
            break
        time = np.where(moving, following, time)
    unreached = np.where(np.isnan(excess), np.nan, np.inf)
    return np.where(is_solvable, time, np.where(level <= 0, start, unreached))
