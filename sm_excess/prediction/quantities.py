"""Every quantity of a parametric model, each written once against a `Cohort`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.messages import counted, listing, warn
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Jet, Parameters
from sm_excess.prediction.calculus import (
    CROSSING_POINTS,
    INTEGRAL_POINTS,
    first_crossing,
    integrate,
)
from sm_excess.prediction.curves import Cohort, People, Setting
from sm_excess.prediction.engine import Estimand, delta_error
from sm_excess.prediction.scales import FAILURE, NATURAL, POSITIVE, SURVIVAL, Scale

_LIFE_TABLE_POINTS = 2 * INTEGRAL_POINTS


@dataclass(frozen=True)
class Quantity:
    """In `label`, ``{net}`` and ``{excess}`` stand for those words in an excess model.

    `points` is how many evaluations a row needs beyond its times; `is_duration` marks an area
    under a probability, which cannot exceed the time.
    """

    label: str
    compute: Callable[[Cohort, Array], Jet]
    scale: Scale = POSITIVE
    depends_on_time: bool = True
    points: int = 0
    is_duration: bool = False


def _survival(cohort: Cohort, time: Array) -> Jet:
    return np.exp(-cohort.cumhaz(time))


def _quantile(cohort: Cohort, time: Array) -> Jet:
    return first_crossing(cohort, Jet(-np.log1p(-cohort.setting.q)))


def _rmst(cohort: Cohort, time: Array) -> Jet:
    return integrate(lambda nodes: _survival(cohort, nodes), cohort.setting, time)


def _uncured_survival(cohort: Cohort, time: Array) -> Jet:
    cumhaz, limit = cohort.cumhaz(time), cohort.cumhaz_limit()
    return np.exp(-cumhaz) * np.expm1(cumhaz - limit) / np.expm1(-limit)


def _time_to_cure(cohort: Cohort, time: Array) -> Jet:
    return first_crossing(cohort, cohort.cumhaz_limit() + np.log1p(-cohort.setting.epsilon))


def _total_survival(people: People, time: Array) -> Jet:
    return people.survival(time) * people.expected_survival(time)


def _total_hazard(cohort: Cohort, time: Array) -> Jet:
    def density(people: People, t: Array) -> Jet:
        return _total_survival(people, t) * (people.hazard(t) + people.expected_hazard(t))

    return cohort.mean(density, time, True) / cohort.mean(_total_survival, time, True)


def _over_life_table(people: People, time: Array, curve: Callable[[Array], Jet]) -> Jet:
    kinks = people.population.cell_changes(people.rows, float(time.max()))
    return integrate(curve, people.setting, time, kinks)


def _lost(people: People, time: Array) -> Jet:
    """The share who would be alive but for the disease."""
    return -np.expm1(-people.cumhaz(time)) * people.expected_survival(time)


def _cif(people: People, time: Array) -> Jet:
    # By parts, so that the excess hazard, which may be infinite at 0, is never integrated.
    forestalled = _over_life_table(
        people, time, lambda t: _lost(people, t) * people.expected_hazard(t)
    )
    return _lost(people, time) + forestalled


def _cif_other(people: People, time: Array) -> Jet:
    return _over_life_table(
        people, time, lambda t: _total_survival(people, t) * people.expected_hazard(t)
    )


def _life_lost(people: People, time: Array) -> Jet:
    return _over_life_table(people, time, lambda t: _lost(people, t))


def _real_world(label: str, of_people: Callable[[People, Array], Jet], **traits: Any) -> Quantity:
    def compute(cohort: Cohort, time: Array) -> Jet:
        return cohort.mean(of_people, time, True, _LIFE_TABLE_POINTS)

    return Quantity(label, compute, points=_LIFE_TABLE_POINTS, **traits)


NET = {
    "survival": Quantity("{net}survival", _survival, SURVIVAL),
    "failure": Quantity(
        "{net}probability of the event", lambda c, t: -np.expm1(-c.cumhaz(t)), FAILURE
    ),
    "hazard": Quantity("{excess}hazard", Cohort.hazard),
    "log_hazard": Quantity("log {excess}hazard", lambda c, t: np.log(c.hazard(t)), NATURAL),
    "cumhaz": Quantity("cumulative {excess}hazard", Cohort.cumhaz),
    "density": Quantity("{net}density", lambda c, t: c.hazard(t) * _survival(c, t)),
    "odds": Quantity("{net}odds of the event", lambda c, t: np.expm1(c.cumhaz(t))),
    "link": Quantity(
        "link of {net}survival", lambda c, t: c.setting.family._link(c.cumhaz(t)), NATURAL
    ),
    "rmst": Quantity(
        "restricted mean {net}survival time", _rmst, points=INTEGRAL_POINTS, is_duration=True
    ),
    "quantile": Quantity(
        "quantile of {net}survival time", _quantile, POSITIVE, False, CROSSING_POINTS
    ),
}
CURE = {
    "cure_fraction": Quantity(
        "cure fraction", lambda c, t: np.exp(-c.cumhaz_limit()), SURVIVAL, False
    ),
    "cure_probability": Quantity(
        "probability of cure", lambda c, t: np.exp(c.cumhaz(t) - c.cumhaz_limit()), SURVIVAL
    ),
    "ttc": Quantity("time to cure", _time_to_cure, POSITIVE, False, CROSSING_POINTS),
    "uncured_survival": Quantity("{net}survival of the uncured", _uncured_survival, SURVIVAL),
}
REAL_WORLD = {
    "total_survival": Quantity(
        "total survival", lambda c, t: c.mean(_total_survival, t, True), SURVIVAL
    ),
    "total_hazard": Quantity("total hazard", _total_hazard),
    "cif": _real_world("probability of death from the disease", _cif, scale=FAILURE),
    "cif_other": _real_world("probability of death from other causes", _cif_other, scale=FAILURE),
    "life_years_lost": _real_world("lifetime lost", _life_lost, is_duration=True),
}


def choose_quantity(which: str, setting: Setting) -> Quantity:
    """The quantity called `which`, or an error that lists those the model has."""
    family = setting.family
    available = NET | (CURE if family.has_cure else {}) | (REAL_WORLD if setting.population else {})
    for name, own in family._own_quantities().items():
        available[name] = Quantity(name, _mean_of(own), depends_on_time=False)
    if which not in available:
        needs = " It needs life_table=." * (which in REAL_WORLD) + " It needs a cure model." * (
            which in CURE
        )
        raise ValueError(
            f"This model cannot predict {which!r}.{needs} It has {listing(available, 30)}."
        )
    return available[which]


def _mean_of(own: Callable[[Any], Jet]) -> Callable[[Cohort, Array], Jet]:
    return lambda cohort, time: cohort.mean(lambda people, t: own(people.at(t)), time)


class CurveEstimand(Estimand):
    """A quantity of a hazard family, at parameters with a normal sampling distribution."""

    def __init__(
        self, which: str, setting: Setting, params: Array, cov_root: Array, is_excess: bool
    ) -> None:
        self.which, self.setting, self.is_excess = which, setting, is_excess
        self.params, self.cov_root = params, cov_root
        self.quantity = quantity = choose_quantity(which, setting)
        self.scale, self.depends_on_time = quantity.scale, quantity.depends_on_time
        self.label = quantity.label.format(net="net " * is_excess, excess="excess " * is_excess)

    def evaluate(self, rows: Rows, time: Array, weights: Array | None, order: int) -> Jet:
        cohort = Cohort(self.setting, rows, Parameters(self.params, order), weights)
        return self.quantity.compute(cohort, time)

    def standard_error(self, estimate: Jet) -> Array:
        return delta_error(estimate, self.cov_root)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        for noise in rng.standard_normal((count, self.cov_root.shape[1])):
            params = self.params + self.cov_root @ noise
            yield CurveEstimand(self.which, self.setting, params, self.cov_root, self.is_excess)

    def points_per_row(self, times: int) -> int:
        effects, points = self.setting.effects, self.quantity.points
        return (effects.size if effects else 1) * (points + times * (6 if points else 1))

    def scale_at(self, time: Array) -> Scale:
        if self.quantity.is_duration:
            return replace(self.scale, highest=time - self.setting.given)
        return self.scale

    def check(self, rows: Rows, time: Array) -> None:
        if not self.depends_on_time:
            return
        for message in self.setting.family._extrapolation(float(time.max())):
            warn(message)
        if self.which in REAL_WORLD and self.setting.population:
            self.setting.population.check_span(rows, self.setting.given, time.max(axis=0))

    def review(self, values: Array) -> None:
        if self.which == "quantile":
            latest = values[np.isfinite(values)].max(initial=0)
            for message in self.setting.family._extrapolation(latest):
                warn(message)
        if np.isnan(values).any():
            cases = counted(np.isnan(values).sum(), "case")
            warn(
                f"The {self.label} is undefined (NaN) in {cases}: the model has no valid, "
                "positive hazard for those rows and times."
            )
