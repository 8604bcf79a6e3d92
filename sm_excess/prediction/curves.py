"""Survival curves of individuals, and of mixtures of them.

A standardised curve mixes rows, and a marginal one mixes values of a random effect. Both are
means weighted by who is alive at the landmark, so one `Cohort` serves every quantity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import At, HazardFamily, Points, Span
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.blocks import map_blocks, row_blocks
from sm_excess.numerics.jet import Jet, Parameters, where
from sm_excess.population.expected import Population
from sm_excess.prediction.engine import BLOCK_POINTS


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


@dataclass(frozen=True)
class Setting:
    """What a prediction holds fixed. `bhazard_scale` is that parameter's position."""

    family: HazardFamily
    longest: float
    population: Population | None = None
    bhazard_scale: int | None = None
    effects: Effects | None = None
    given: float = 0.0
    q: float = 0.5
    epsilon: float = 0.05


class People:
    """Each row's own curves, from the landmark on, at given values of the random effect."""

    def __init__(
        self, setting: Setting, rows: Rows, params: Parameters, effect: Any = None
    ) -> None:
        self.setting, self.rows, self.params, self._factor = setting, rows, params, None
        if effect is not None and setting.effects and setting.effects.is_offset:
            self.rows = rows.replace(offset=effect + rows.get("offset", 0.0))
        elif effect is not None:
            self._factor = np.exp(effect)

    def at(self, time: Array) -> At:
        return At(Points(self.setting.family, self.rows, time), self.params)

    def hazard(self, time: Array) -> Jet:
        hazard = self._hazard(time)
        if time.all():
            return hazard
        # At time 0 the hazard is a limit, which may be 0 or infinite.
        near, nearer = (
            self._hazard(np.full((1, 1), self.setting.longest * s)) for s in (1e-20, 1e-40)
        )
        growth = nearer.value / near.value
        limit = where(abs(growth - 1) < 1e-6, near, np.where(growth > 1, np.inf, 0.0))
        return where(time > 0, hazard, limit)

    def cumhaz(self, time: Array, start: float | None = None) -> Jet:
        start = self.setting.given if start is None else start
        span = Span(self.setting.family, self.rows, np.full((1, 1), start), time)
        cumhaz = self._scaled(span.cumhaz(self.params))
        return where(time > start, cumhaz, 0.0) if start else cumhaz

    def survival(self, time: Array) -> Jet:
        return np.exp(-self.cumhaz(time))

    def cumhaz_limit(self, time: Array) -> Jet:
        given = np.full((1, 1), self.setting.given)
        limit = self._scaled(self.setting.family.cumhaz_limit(self.at(given)))
        return limit - self.cumhaz(given, 0.0)

    def expected_hazard(self, time: Array) -> Any:
        return self._bhazard_scale() * self.population.hazard(self.rows, time)

    def expected_survival(self, time: Array, start: float | None = None) -> Any:
        start = self.setting.given if start is None else start
        return np.exp(
            -self._bhazard_scale() * self.population.cumulative_hazard(self.rows, time, start)
        )

    @property
    def population(self) -> Population:
        assert self.setting.population is not None
        return self.setting.population

    def _hazard(self, time: Array) -> Jet:
        return self._scaled(
            Points(self.setting.family, self.rows, time).hazard(self.params)
        ) * np.ones_like(time)

    def _scaled(self, jet: Jet) -> Jet:
        return jet if self._factor is None else jet * self._factor

    def _bhazard_scale(self) -> Any:
        position = self.setting.bhazard_scale
        return 1.0 if position is None else np.exp(self.params.scalar(position))


class Cohort:
    """One curve for each row, or with `weights` one for them all."""

    def __init__(
        self, setting: Setting, rows: Rows, params: Parameters, weights: Array | None = None
    ) -> None:
        self.setting, self.rows, self.params, self.weights = setting, rows, params, weights
        self._is_mixture = weights is not None or setting.effects is not None

    def without_derivatives(self) -> Cohort:
        return Cohort(self.setting, self.rows, Parameters(self.params.values), self.weights)

    def cumhaz(self, time: Array) -> Jet:
        return self._minus_log_mean(People.cumhaz, time, time > self.setting.given)

    def cumhaz_limit(self) -> Jet:
        return self._minus_log_mean(People.cumhaz_limit, np.ones((1, 1)), True)

    def hazard(self, time: Array) -> Jet:
        if not self._is_mixture:
            return self.mean(People.hazard, time)
        density = self.mean(lambda people, t: people.survival(t) * people.hazard(t), time)
        return density / self.mean(People.survival, time)

    def mean(
        self,
        quantity: Callable[[People, Array], Any],
        time: Array,
        real_world: bool = False,
        points: int = 0,
    ) -> Jet:
        """The mean over those alive at the landmark: net of other causes unless `real_world`.

        `points` is how many evaluations one row needs beyond its times.
        """
        if not self._is_mixture:
            values = quantity(People(self.setting, self.rows, self.params), time)
            return _jet(values) + np.zeros((len(time), len(self.rows)))

        def sums(block: slice) -> tuple[Jet, Jet]:
            return self._sums(block, quantity, time, real_world)

        blocks = [slice(None)]
        if self.weights is not None:
            nodes = self.setting.effects.size if self.setting.effects else 1
            blocks = row_blocks(len(self.rows), BLOCK_POINTS // (nodes * (len(time) + points)))
        total, mass = Jet(0.0), Jet(0.0)
        for block_total, block_mass in map_blocks(sums, blocks):
            total, mass = (
                (a + b).transformed(np.asarray)
                for a, b in ((total, block_total), (mass, block_mass))
            )
        return total / mass

    def _sums(
        self, block: slice, quantity: Callable[[People, Array], Any], time: Array, real_world: bool
    ) -> tuple[Jet, Jet]:
        setting, rows = self.setting, self.rows.take(block)
        weight: Any = np.ones((1, len(rows))) if self.weights is None else self.weights[None, block]
        effect = None
        if setting.effects:
            effect, probability = setting.effects(rows, self.params)
            weight = weight * probability
        people = People(setting, rows, self.params, effect)
        if setting.given:
            given = np.full((1, 1), setting.given)
            weight = weight * np.exp(-people.cumhaz(given, 0.0))
            if real_world:
                weight = weight * people.expected_survival(given, 0.0)
        return self._pooled(_jet(quantity(people, time)) * weight), self._pooled(_jet(weight))

    def _pooled(self, jet: Jet) -> Jet:
        if self.weights is not None:
            jet = jet.total(-1)
        if self.setting.effects:
            jet = jet.total(-3).transformed(lambda array: array[..., 0, :, :])
        return jet

    def _minus_log_mean(
        self, cumhaz: Callable[[People, Array], Jet], time: Array, started: Any
    ) -> Jet:
        if not self._is_mixture:
            return self.mean(cumhaz, time)
        survival = self.mean(lambda people, t: np.exp(-cumhaz(people, t)), time)
        return where(started, -np.log(survival), 0.0)


def _jet(values: Any) -> Jet:
    return values if isinstance(values, Jet) else Jet(values)
