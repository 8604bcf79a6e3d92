"""Survival curves of individuals, and of mixtures of them.

A standardised curve mixes rows, and a marginal one mixes values of a random effect. Both are
means weighted by who is alive at the landmark, so one `Curves` serves every quantity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import special

from sm_excess.data.rows import Rows
from sm_excess.data.specification import Totals
from sm_excess.estimation.fit import Posterior
from sm_excess.estimation.hazard_model import (
    LEAST_EFFECT,
    MARGINAL_GRID,
    MARGINAL_WEIGHTS,
    Frailty,
    GammaFrailty,
    HazardModel,
)
from sm_excess.hazards.family import At, Family, Points, Span
from sm_excess.numerics.arrays import Array, row_blocks
from sm_excess.numerics.jet import Input, Jet, Operand, Parameters, value_of, where
from sm_excess.numerics.parallel import map_blocks
from sm_excess.population.expected import Population
from sm_excess.prediction.estimands import BLOCK_POINTS, added

# Threads repay their start-up only from this many blocks.
_FEWEST_THREADED = 16
# The derivatives of a reciprocal overflow long before a mean itself underflows.
_UNDERFLOW = 1e-100

# Up to this many clusters each have a source of noise of their own. More share these sources, along
# random directions, which keeps the cost linear and moves a standard error by a few percent.
_MOST_SOURCES = 256
_SHAPES = np.geomspace(1e3, 1e-3, 601)


class Effects(Protocol):
    """A discrete distribution of the random effect to predict over."""

    @property
    def is_offset(self) -> bool:
        """Whether the effect adds to the predictor, rather than multiplying the hazard."""

    @property
    def size(self) -> int:
        """The number of values."""

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        """The effects on the log scale and their weights, each broadcasting to (size, 1, rows)."""

    def gamma_shape(self, rows: Rows, params: Array) -> Array | float:
        """The shape of a gamma factor, whose lower tail the values cut off; else inf."""


#: From the function that gives a mean's numerator and denominator here, those to divide.
Pool: TypeAlias = Callable[[Callable[[], tuple[Jet, Jet]]], tuple[Jet, Jet]]


@dataclass(frozen=True)
class CurveOptions:
    """What a prediction holds fixed.

    Curves are conditional on survival to the landmark `given`. Areas are discounted at the
    continuous `discount_rate`, per unit of time. Across sites, each mean passes through `pool`.
    """

    model: HazardModel
    totals: Totals
    population: Population | None = None
    effects: Effects | None = None
    given: float | Array = 0.0
    q: float = 0.5
    epsilon: float = 0.05
    discount_rate: float = 0.0
    pool: Pool | None = None

    def of(self, rows: Rows) -> CurveOptions:
        """The options for some rows, which may each have a landmark of their own."""
        return self if rows.landmark is None else replace(self, given=rows.landmark[None])

    def discounting(self, time: Array) -> Array | float:
        """The discount factor from `time` back to the landmark."""
        return np.exp(-self.discount_rate * (time - self.given)) if self.discount_rate else 1.0

    def span(self, time: Array) -> Array:
        """The (discounted) time from the landmark."""
        rate, elapsed = self.discount_rate, time - self.given
        return -np.expm1(-rate * elapsed) / rate if rate else elapsed

    @property
    def family(self) -> Family:
        return self.model.family

    @property
    def longest(self) -> float:
        """The longest follow-up, which sets the scale of time."""
        return self.totals.longest


class ConditionalCurves:
    """Each row's own curves, from the landmark on, at given values of the random effect."""

    def __init__(
        self,
        options: CurveOptions,
        rows: Rows,
        params: Parameters,
        effect: Array | Jet | None = None,
    ) -> None:
        self.options, self.rows, self.params = options.of(rows), rows, params
        self._factor = None
        if effect is not None and options.effects and options.effects.is_offset:
            self.rows = rows.shifted(effect)
        elif effect is not None:
            self._factor = np.exp(effect)

    def at(self, time: Array) -> At:
        return At(Points(self.options.family, self.rows, time), self.params)

    def hazard(self, time: Array) -> Jet:
        hazard = self._hazard(time)
        if time.all():
            return hazard
        return where(time > 0, hazard, self._hazard_at_zero())

    def cumhaz(self, time: Array, start: Array | float | None = None) -> Jet:
        """The cumulative hazard from `start`, which is by default the landmark."""
        first = np.atleast_2d(self.options.given if start is None else start)
        last = np.maximum(time, first.min())
        cumhaz = self._scaled(Span(self.options.family, self.rows, first, last).cumhaz(self.params))
        return where(last > first, cumhaz, 0.0) if first.any() else cumhaz

    def survival(self, time: Array) -> Jet:
        return np.exp(-self.cumhaz(time))

    def failure(self, time: Array) -> Jet:
        return -np.expm1(-self.cumhaz(time))

    def cumhaz_limit(self, time: Array) -> Jet:
        """`cumhaz` at infinity. `time` is unused: `Curves.mean` passes one to every quantity."""
        given = np.atleast_2d(self.options.given)
        limit = self._scaled(self.options.family.cumhaz_limit(self.at(given)))
        return limit - self.cumhaz(given, 0.0)

    def expected_hazard(self, time: Array) -> Any:
        return self.background_factor * self.population.hazard(self.rows, time)

    def expected_survival(self, time: Array) -> Any:
        return np.exp(-self.expected_cumhaz(time))

    def total_cumhaz(self, time: Array, real_world: bool, start: float | None = None) -> Jet:
        """`cumhaz`, and in the `real_world` the population's too."""
        cumhaz = self.cumhaz(time, start)
        return cumhaz + self.expected_cumhaz(time, start) if real_world else cumhaz

    def expected_cumhaz(self, time: Array, start: float | None = None) -> Any:
        since = self.options.given if start is None else start
        cumhaz, factor = (
            self.population.cumulative_hazard(self.rows, time, since),
            self.background_factor,
        )
        return factor * cumhaz if isinstance(factor, Jet) else cumhaz

    def end_of_life(self) -> Array:
        """A time that practically none of the rows outlive, even without the disease."""
        factor = value_of(self.background_factor)
        return self.population.end_of_life(self.rows, self.options.given, factor)

    @property
    def background_factor(self) -> Any:
        """The estimated factor on the population's hazard, as a jet; or else 1."""
        source = self.options.model.background_input(self.rows)
        return 1.0 if source is None else np.exp(self.params.linear(source))

    @property
    def population(self) -> Population:
        assert self.options.population is not None
        return self.options.population

    def _hazard(self, time: Array) -> Jet:
        hazard = Points(self.options.family, self.rows, time).hazard(self.params)
        return self._scaled(hazard) * np.ones_like(time)

    def _hazard_at_zero(self) -> Jet:
        """The limit at time 0. Two tiny times show whether it is finite, infinite or 0."""
        near = self._hazard(np.full((1, 1), self.options.longest * 1e-20))
        nearer = self._hazard(np.full((1, 1), self.options.longest * 1e-40))
        growth = nearer.value / near.value
        return where(abs(growth - 1) < 1e-6, near, np.where(growth > 1, np.inf, 0.0))

    def _scaled(self, jet: Jet) -> Jet:
        """Times the random effect's factor, if that multiplies the hazard."""
        return jet if self._factor is None else jet * self._factor


#: A quantity of each row's own curves, at some times.
OfEach: TypeAlias = Callable[[ConditionalCurves, Array], Any]
#: A sum over a block of rows, and if they are wanted its terms, as (times, rows).
_Sum: TypeAlias = tuple[Jet, Array | None]


class Curves:
    """One curve for each row, or with `weights` the standardised curve of them all.

    Derivatives are in the parameters. With `tracks_weights` those in the logs of the weights
    follow, which give each row's influence on the standardised curve.
    """

    def __init__(
        self,
        options: CurveOptions,
        rows: Rows,
        params: Parameters,
        weights: Array | None = None,
        tracks_weights: bool = False,
    ) -> None:
        self.options, self.rows = options.of(rows), rows
        self.params, self.weights = params, weights
        self.tracks_weights = tracks_weights
        self._is_mixture = weights is not None or options.effects is not None

    def with_options(self, **changes: Any) -> Curves:
        options = replace(self.options, **changes)
        return Curves(options, self.rows, self.params, self.weights, self.tracks_weights)

    def without_derivatives(self) -> Curves:
        return Curves(self.options, self.rows, Parameters(self.params.values), self.weights)

    def cumhaz(self, time: Array, real_world: bool = False) -> Jet:
        def of_each(each: ConditionalCurves, t: Array) -> Jet:
            return each.total_cumhaz(t, real_world)

        return self._minus_log_mean(of_each, time, time > self.options.given, real_world)

    def survival(self, time: Array) -> Jet:
        survival = self.mean(ConditionalCurves.survival, time)
        if self._is_mixture:
            survival = where(time > self.options.given, survival, 1.0)
        # Where the cumulative hazard overflows, the derivatives would be 0 times inf.
        return survival if survival.value.all() else where(survival.value == 0, 0.0, survival)

    def cumhaz_limit(self) -> Jet:
        return self._minus_log_mean(ConditionalCurves.cumhaz_limit, np.ones((1, 1)), True)

    def hazard(self, time: Array, real_world: bool = False) -> Jet:
        def of_each(each: ConditionalCurves, t: Array) -> Jet:
            return each.hazard(t) + each.expected_hazard(t) if real_world else each.hazard(t)

        return self.among_survivors(of_each, time, real_world)

    def among_survivors(self, quantity: OfEach, time: Array, real_world: bool = False) -> Jet:
        """The mean over those who are still alive at each time."""
        if not self._is_mixture:
            return self.mean(quantity, time)

        def cumhaz(each: ConditionalCurves, t: Array) -> Jet:
            return each.total_cumhaz(t, real_world)

        least, survival = self._scaled_survival(cumhaz, time, real_world)

        def weighted(each: ConditionalCurves, t: Array) -> Jet:
            return np.exp(least - cumhaz(each, t)) * quantity(each, t)

        return self.mean(weighted, time, real_world) / survival

    def mean(self, quantity: OfEach, time: Array, real_world: bool = False, points: int = 0) -> Jet:
        """The mean over those alive at the landmark: net of other causes unless `real_world`.

        `points` is how many evaluations one row needs beyond its times.
        """
        if not self._is_mixture:
            values = quantity(ConditionalCurves(self.options, self.rows, self.params), time)
            return as_jet(values) + np.zeros((len(time), len(self.rows)))

        given = np.atleast_2d(self.options.given)

        def until_landmark(each: ConditionalCurves, t: Array) -> Jet:
            return each.total_cumhaz(t, real_world, 0.0)

        def sums(block: slice) -> tuple[_Sum, _Sum]:
            """The weighted sum of the quantity, and the sum of the weights."""
            each, weight = self._members(block)
            if given.any():
                weight = np.exp(least - until_landmark(each, given)) * weight
            return self._pooled(as_jet(quantity(each, time)) * weight), self._pooled(as_jet(weight))

        def totals() -> tuple[Jet, Jet]:
            blocks = map_blocks(sums, self._blocks(len(time) + points), _FEWEST_THREADED)
            numerators, denominators = zip(*blocks, strict=True)
            return self._added(numerators), self._added(denominators)

        # Sums that are to be pooled must have one scale.
        least = self._least(until_landmark, given) if given.any() and not self.options.pool else 0.0
        pool = self.options.pool
        numerator, denominator = pool(totals) if pool else totals()
        return numerator / denominator

    def _blocks(self, points: int) -> list[slice]:
        if self.weights is None:
            return [slice(0, len(self.rows))]
        nodes = self.options.effects.size if self.options.effects else 1
        return row_blocks(len(self.rows), BLOCK_POINTS // (nodes * points))

    def _members(self, block: slice) -> tuple[ConditionalCurves, Any]:
        """The curves that a block of rows adds to the mixture, and their weights at time 0."""
        options, is_all = self.options, block == slice(0, len(self.rows))
        rows = self.rows if is_all else self.rows.take(block)
        weight = np.ones((1, len(rows))) if self.weights is None else self.weights[None, block]
        if not options.effects:
            return ConditionalCurves(options, rows, self.params), weight
        effect, probability = options.effects(rows, self.params)
        return ConditionalCurves(options, rows, self.params, effect), weight * probability

    def _least(self, cumhaz: OfEach, time: Array) -> Array:
        """The least cumulative hazard in each mixture; 0 if it is not finite."""
        plain, least = self.without_derivatives(), np.array(np.inf)
        for block in self._blocks(len(time)):
            each, weight = plain._members(block)
            values = np.where(value_of(weight) > 0, cumhaz(each, time).value, np.inf)
            values = values.min(axis=0) if self.options.effects else values
            least = np.fmin(
                least, values if self.weights is None else values.min(-1, keepdims=True)
            )
        return np.where(np.isfinite(least), least, 0.0)

    def _scaled_survival(
        self, cumhaz: OfEach, time: Array, real_world: bool = False
    ) -> tuple[Array | float, Jet]:
        """The mean of ``exp(c - cumhaz)``, and the `c` that keeps it from underflowing."""
        survival = self.mean(lambda each, t: np.exp(-cumhaz(each, t)), time, real_world)
        if self.options.pool or not (survival.value < _UNDERFLOW).any():
            return 0.0, survival
        least = self._least(cumhaz, time)
        return least, self.mean(lambda each, t: np.exp(least - cumhaz(each, t)), time, real_world)

    def _added(self, parts: Sequence[_Sum]) -> Jet:
        """The total of the blocks' sums, with their rows' terms as derivatives in the weights."""
        sums, terms = zip(*parts, strict=True)
        total = sums[0] if len(sums) == 1 else added(sums)
        if not self.tracks_weights:
            return total
        slopes, first = np.hstack(terms).T[..., None], self.params.order * len(self.params.values)
        return total + Jet(0.0, {Input(slice(first, first + len(slopes)), slopes): 1.0})

    def _pooled(self, jet: Jet) -> _Sum:
        """The sum over the rows of a standardised curve, and over the random effect's values.

        If the weights are tracked, each row's term comes with it.
        """
        terms = None
        if self.tracks_weights:
            terms = jet.value.sum(axis=0) if self.options.effects else jet.value
        if self.weights is not None:
            jet = jet.total(-1)
        if self.options.effects:
            jet = jet.total(-3).transformed(lambda array: array[..., 0, :, :])
        return jet, terms

    def _minus_log_mean(
        self, cumhaz: OfEach, time: Array, started: Array | bool, real_world: bool = False
    ) -> Jet:
        """A mixture's cumulative hazard: minus the log of its mean survival, once `started`."""
        if not self._is_mixture:
            return self.mean(cumhaz, time)
        least, survival = self._scaled_survival(cumhaz, time, real_world)
        return where(started, least - np.log(survival), 0.0)


def as_jet(values: Operand) -> Jet:
    """A jet, also from plain values that no parameter moves."""
    return values if isinstance(values, Jet) else Jet(values)


@dataclass(frozen=True)
class PopulationEffects:
    """The random effect's distribution over all clusters, whose parameters are at `where`."""

    frailty: Frailty
    where: slice
    is_offset: bool
    size: int = len(MARGINAL_GRID)

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        psi = [params.scalar(i) for i in range(self.where.start, self.where.stop)]
        return self.frailty.marginal(
            psi, rows.designs["slope"][0] if "slope" in rows.designs else None
        )

    def gamma_shape(self, rows: Rows, params: Array) -> Array | float:
        is_gamma = isinstance(self.frailty, GammaFrailty)
        return np.exp(-params[self.where.start]) if is_gamma else np.inf


@dataclass(frozen=True)
class UnseenEffects:
    """The sum of the effects of a row's unseen ``ranef`` levels.

    `spread` has their standard deviation for each column of the main design, or else 0.
    """

    spread: Array
    is_offset: bool = True
    size: int = len(MARGINAL_GRID)

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        sd = np.sqrt(self.spread**2 @ rows.designs["main"] ** 2)
        return sd * MARGINAL_GRID, MARGINAL_WEIGHTS

    def gamma_shape(self, rows: Rows, params: Array) -> float:
        return np.inf


class ClusterEffects:
    """Each row's effect given its cluster's data. An unseen cluster has the `population`'s.

    The nodes shift with the model's parameters, and with extra standard normal ones that stand for
    the uncertainty of each effect, times `spread`. Those of an unseen cluster do so only if it
    `is_one`, rather than a sample of them. Unless `is_joint`, the clusters' errors need not be
    independent, and one source serves them all. With `only`, every row is in that cluster.
    """

    def __init__(
        self,
        population: PopulationEffects,
        posterior: Posterior,
        fitted: Array,
        *,
        spread: float,
        is_one: bool,
        is_joint: bool,
        only: int | None,
    ) -> None:
        self.population, self.posterior, self.only = population, posterior, only
        self.is_offset = population.is_offset
        self.size = max(len(posterior.weights), population.size)
        # The last line of each array is for an unseen cluster.
        unseen = population.frailty.root(fitted[population.where]) * is_one
        values, vectors = np.linalg.eigh(posterior.covariance)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] * spread
        self._roots = np.concatenate([roots, unseen[None]])
        self._slopes = np.pad(posterior.sensitivity, [(0, 1), (0, 0), (0, 0)])
        self._sources = _directions(len(self._roots), _MOST_SOURCES if is_joint else 1)
        #: The model's parameters, then the extra ones.
        self.params = np.pad(fitted, (0, len(unseen) * self._sources.shape[1]))

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        codes, columns = self._codes(rows), np.ones((1, len(rows)))
        if "slope" in rows.designs:
            columns = np.concatenate([columns, rows.designs["slope"]])
        slopes = np.einsum("rik,ir->kr", self._slopes[codes], columns)
        loadings = np.einsum("rij,ir->jr", self._roots[codes], columns)
        noise = (loadings[:, None] * self._sources[codes].T).reshape(-1, len(rows))
        change = Parameters(params.values - self.params, params.order)
        shift = change.linear(Input(slice(0, len(self.params)), np.vstack([slopes, noise])))
        if (codes < 0).all():
            effects, weights = self.population(rows, params)
            return shift + effects, weights
        nodes = np.einsum("ikr,ir->kr", self.posterior.nodes[..., codes], columns)
        own = np.maximum(nodes, LEAST_EFFECT)[:, None], self.posterior.weights[:, None, codes]
        if (codes >= 0).all():
            return shift + own[0], own[1]
        effects, weights = (
            where(codes < 0, self._padded(of_all), self._padded(of_own))
            for of_all, of_own in zip(self.population(rows, params), own, strict=True)
        )
        return shift + effects, weights

    def gamma_shape(self, rows: Rows, params: Array) -> Array | float:
        prior, codes = self.population.gamma_shape(rows, params), self._codes(rows)
        if np.isinf(prior) or (codes < 0).all():
            return prior
        # The variance of the log of a gamma variable is the trigamma function of its shape.
        variance = self.posterior.covariance[codes, 0, 0]
        return np.where(codes < 0, prior, np.interp(variance, special.zeta(2, _SHAPES), _SHAPES))

    def _codes(self, rows: Rows) -> Array:
        if self.only is None and rows.group is not None:
            return rows.group
        return np.full(len(rows), -1 if self.only is None else self.only)

    def _padded(self, nodes: Any) -> Any:
        """Effects or their weights, with zeros added up to `size` nodes."""

        def pad(values: Array) -> Array:
            widths = [(0, 0)] * values.ndim
            widths[-3] = (0, self.size - values.shape[-3])
            return np.pad(values, widths)

        return pad(nodes) if isinstance(nodes, np.ndarray) else nodes.transformed(pad)


def _directions(count: int, most: int) -> Array:
    """`count` unit vectors in at `most` so many dimensions: orthogonal, or as nearly as chance."""
    if count <= most:
        return np.eye(count)
    vectors = np.random.default_rng(0).standard_normal((count, most))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
