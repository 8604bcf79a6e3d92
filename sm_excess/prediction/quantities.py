"""Every quantity of a parametric model, each written once against a `Curves`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sm_excess.hazards.family import At, Family
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.calculus import (
    CROSSING_POINTS,
    INTEGRAL_POINTS,
    LIFE_TABLE_POINTS,
    area,
    first_crossing,
    over_expected_deaths,
    over_expected_survival,
    unrestricted_mean,
)
from sm_excess.prediction.curves import ConditionalCurves, Curves, OfEach
from sm_excess.prediction.estimands import Unit
from sm_excess.prediction.estimates import FAILURE, NATURAL, POSITIVE, SURVIVAL, Scale


def total_survival(each: ConditionalCurves, time: Array) -> Jet:
    return np.exp(-each.total_cumhaz(time, True))


def death_from_disease(each: ConditionalCurves, time: Array) -> Jet:
    # By parts, so that the excess hazard, which may be infinite at 0, is never integrated.
    forestalled = over_expected_deaths(each, each.failure, time)
    return each.failure(time) * each.expected_survival(time) + forestalled


def death_from_other_causes(each: ConditionalCurves, time: Array) -> Jet:
    return over_expected_deaths(each, each.survival, time)


def time_lived(each: ConditionalCurves, time: Array) -> Jet:
    return over_expected_survival(each, each.survival, time)


def time_lost(each: ConditionalCurves, time: Array) -> Jet:
    return over_expected_survival(each, each.failure, time)


def time_expected(each: ConditionalCurves, time: Array) -> Jet:
    return over_expected_survival(each, lambda t: Jet(np.ones_like(t)), time)


def lifelong(area: OfEach) -> OfEach:
    """An area up to a time, taken on until nobody is left alive."""
    return lambda each, _: area(each, each.end_of_life())


def mean_of(integral: OfEach) -> Callable[[Curves, Array], Jet]:
    """The mean of an integral over those who are alive at the landmark."""
    return lambda curves, time: curves.mean(integral, time, True, LIFE_TABLE_POINTS)


def proportion_lost(curves: Curves, time: Array) -> Jet:
    lost, expected = (mean_of(lifelong(area))(curves, time) for area in (time_lost, time_expected))
    return lost / expected


@dataclass(frozen=True)
class Quantity:
    """One value of `which`, and how it is computed from the curves.

    In `label`, ``{net}`` and ``{excess}`` stand for those words in an excess model.

    `points` is how many evaluations a row needs beyond its times. A quantity that `is_area` is an
    integral over time of at `most` so much, and may be discounted. One
    that `is_instantaneous` does not depend on the hazard before its time. One that
    `is_of_population` does not depend on the model's hazard at all. Its `unit` is for labels.
    """

    label: str
    compute: Callable[[Curves, Array], Jet]
    scale: Scale = POSITIVE
    depends_on_time: bool = True
    points: int = 0
    is_area: bool = False
    is_instantaneous: bool = False
    is_of_population: bool = False
    unit: Unit = None
    most: float = 1.0


def _quantile(curves: Curves, time: Array, real_world: bool = False) -> Jet:
    return first_crossing(curves, Jet(-np.log1p(-curves.options.q)), real_world)


def _uncured_survival(curves: Curves, time: Array) -> Jet:
    cumhaz, limit = curves.cumhaz(time), curves.cumhaz_limit()
    return np.exp(-cumhaz) * np.expm1(cumhaz - limit) / np.expm1(-limit)


def _uncured_quantile(curves: Curves, time: Array) -> Jet:
    uncured = -np.expm1(-curves.cumhaz_limit())
    return first_crossing(curves, -np.log1p(-curves.options.q * uncured))


def _time_to_cure(curves: Curves, time: Array) -> Jet:
    return first_crossing(curves, curves.cumhaz_limit() + np.log1p(-curves.options.epsilon))


def _crossing(label: str, compute: Callable[[Curves, Array], Jet]) -> Quantity:
    return Quantity(label, compute, depends_on_time=False, points=CROSSING_POINTS, unit="time")


def _crude_probability(label: str, of_each: OfEach) -> Quantity:
    return Quantity(label, mean_of(of_each), FAILURE, points=LIFE_TABLE_POINTS)


def _restricted_area(label: str, of_each: OfEach) -> Quantity:
    return Quantity(label, mean_of(of_each), points=LIFE_TABLE_POINTS, is_area=True, unit="time")


def _lifelong_area(label: str, of_each: OfEach) -> Quantity:
    return replace(_restricted_area(label, lifelong(of_each)), depends_on_time=False)


NET = {
    "survival": Quantity("{net}survival", Curves.survival, SURVIVAL),
    "failure": Quantity(
        "{net}probability of the event", lambda c, t: -np.expm1(-c.cumhaz(t)), FAILURE
    ),
    "hazard": Quantity("{excess}hazard", Curves.hazard, is_instantaneous=True, unit="rate"),
    "log_hazard": Quantity(
        "log {excess}hazard", lambda c, t: np.log(c.hazard(t)), NATURAL, is_instantaneous=True
    ),
    "cumhaz": Quantity("cumulative {excess}hazard", Curves.cumhaz),
    "density": Quantity("{net}density", lambda c, t: c.hazard(t) * c.survival(t), unit="rate"),
    "odds": Quantity("{net}odds of the event", lambda c, t: np.expm1(c.cumhaz(t))),
    "link": Quantity(
        "link of {net}survival", lambda c, t: c.options.family.on_link_scale(c.cumhaz(t)), NATURAL
    ),
    "rmst": Quantity(
        "restricted mean {net}survival time",
        area,
        points=INTEGRAL_POINTS,
        is_area=True,
        unit="time",
    ),
    "mean": Quantity(
        "mean {net}survival time",
        lambda c, t: unrestricted_mean(c),
        depends_on_time=False,
        points=2 * INTEGRAL_POINTS,
        is_area=True,
        unit="time",
    ),
    "quantile": _crossing("quantile of {net}survival time", _quantile),
}

CURE = {
    "cure_fraction": Quantity(
        "cure fraction", lambda c, t: np.exp(-c.cumhaz_limit()), SURVIVAL, False
    ),
    "cure_probability": Quantity(
        "probability of cure",
        lambda c, t: np.exp(c.cumhaz(t) - c.cumhaz_limit()),
        SURVIVAL,
        is_instantaneous=True,
    ),
    "ttc": _crossing("time to cure", _time_to_cure),
    "uncured_survival": Quantity("{net}survival of the uncured", _uncured_survival, SURVIVAL),
    "uncured_quantile": _crossing("quantile of the uncured's survival time", _uncured_quantile),
}

REAL_WORLD = {
    "total_survival": Quantity(
        "total survival", lambda c, t: c.mean(total_survival, t, True), SURVIVAL
    ),
    "expected_survival": Quantity(
        "expected survival",
        lambda c, t: c.mean(ConditionalCurves.expected_survival, t, True),
        SURVIVAL,
        is_of_population=True,
    ),
    "total_hazard": Quantity(
        "total hazard", partial(Curves.hazard, real_world=True), is_instantaneous=True, unit="rate"
    ),
    "total_quantile": _crossing(
        "quantile of total survival time", partial(_quantile, real_world=True)
    ),
    "cif": _crude_probability("probability of death from the disease", death_from_disease),
    "cif_other": _crude_probability(
        "probability of death from other causes", death_from_other_causes
    ),
    "total_rmst": _restricted_area("restricted mean total survival time", time_lived),
    "life_years_lost": _restricted_area("lifetime lost", time_lost),
    "life_expectancy": _lifelong_area("life expectancy", time_lived),
    "population_life_expectancy": replace(
        _lifelong_area("life expectancy of the population", time_expected),
        is_of_population=True,
    ),
    "life_expectancy_lost": _lifelong_area("loss of life expectancy", time_lost),
    "proportion_life_lost": Quantity(
        "proportion of life expectancy lost",
        proportion_lost,
        FAILURE,
        depends_on_time=False,
        points=LIFE_TABLE_POINTS,
        is_area=True,
    ),
}


#: In a model of all-cause survival, the quantities that these are.
OF_ALL_CAUSES = {f"total_{name}": name for name in ("survival", "hazard", "rmst", "quantile")}
OF_ALL_CAUSES["life_expectancy"] = "mean"


def choose_quantity(which: str, family: Family, has_life_table: bool) -> Quantity:
    """The quantity called `which`, or an error that lists those the model has."""
    available = NET | (CURE if family.has_cure else {}) | (REAL_WORLD if has_life_table else {})
    for name, own in (family.own_quantities() | family.own_shapes()).items():
        unit: Unit = "time" if name in family.own_quantities() else None
        available[name] = Quantity(
            name, _mean_of(own), depends_on_time=False, is_instantaneous=True, unit=unit
        )
    if which not in available:
        needs = ""
        if which in REAL_WORLD:
            needs = " It needs life_table=, and a fit of the excess hazard."
        elif which in CURE:
            needs = " It needs a cure model."
        raise ValueError(
            f"This model cannot predict {which!r}.{needs} It has {listing(available, 30)}."
        )
    return available[which]


def _mean_of(own: Callable[[At], Jet]) -> Callable[[Curves, Array], Jet]:
    return lambda curves, time: curves.mean(lambda each, t: own(each.at(t)), time)
