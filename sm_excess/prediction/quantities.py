"""Every quantity of a parametric model, each written once against a `Curves`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.exceptions import DelayedEntryWarning, ExtrapolationWarning, UndefinedEstimateWarning
from sm_excess.messages import counted, listing, warn
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Jet, Parameters
from sm_excess.numerics.ties import snapped
from sm_excess.prediction.calculus import (
    CROSSING_POINTS,
    INTEGRAL_POINTS,
    first_crossing,
    integrate,
)
from sm_excess.prediction.curves import ConditionalCurves, CurveOptions, Curves
from sm_excess.prediction.engine import Estimand, delta_error
from sm_excess.prediction.scales import FAILURE, NATURAL, POSITIVE, SURVIVAL, Scale

# Before the first entry, this share of the follow-up is too short to matter.
_NEGLIGIBLE_START = 0.002
_LIFE_TABLE_POINTS = 2 * INTEGRAL_POINTS


@dataclass(frozen=True)
class Quantity:
    """One value of `which`, and how it is computed from the curves.

    In `label`, ``{net}`` and ``{excess}`` stand for those words in an excess model.

    `points` is how many evaluations a row needs beyond its times; `is_duration` marks an area
    under a probability, which cannot exceed the time. One that `is_instantaneous` does not depend
    on the hazard before its time.
    """

    label: str
    compute: Callable[[Curves, Array], Jet]
    scale: Scale = POSITIVE
    depends_on_time: bool = True
    points: int = 0
    is_duration: bool = False
    is_instantaneous: bool = False


def _survival(curves: Curves, time: Array) -> Jet:
    return np.exp(-curves.cumhaz(time))


def _quantile(curves: Curves, time: Array) -> Jet:
    return first_crossing(curves, Jet(-np.log1p(-curves.options.q)))


def _rmst(curves: Curves, time: Array) -> Jet:
    return integrate(lambda nodes: _survival(curves, nodes), curves.options, time)


def _uncured_survival(curves: Curves, time: Array) -> Jet:
    cumhaz, limit = curves.cumhaz(time), curves.cumhaz_limit()
    return np.exp(-cumhaz) * np.expm1(cumhaz - limit) / np.expm1(-limit)


def _time_to_cure(curves: Curves, time: Array) -> Jet:
    return first_crossing(curves, curves.cumhaz_limit() + np.log1p(-curves.options.epsilon))


def _total_survival(each: ConditionalCurves, time: Array) -> Jet:
    return each.survival(time) * each.expected_survival(time)


def _total_hazard(curves: Curves, time: Array) -> Jet:
    def density(each: ConditionalCurves, t: Array) -> Jet:
        return _total_survival(each, t) * (each.hazard(t) + each.expected_hazard(t))

    return curves.mean(density, time, True) / curves.mean(_total_survival, time, True)


def _over_life_table(each: ConditionalCurves, time: Array, curve: Callable[[Array], Jet]) -> Jet:
    kinks = each.population.cell_changes(each.rows, float(time.max()))
    return integrate(curve, each.options, time, kinks)


def _lost(each: ConditionalCurves, time: Array) -> Jet:
    """The share who would be alive but for the disease."""
    return -np.expm1(-each.cumhaz(time)) * each.expected_survival(time)


def _cif(each: ConditionalCurves, time: Array) -> Jet:
    # By parts, so that the excess hazard, which may be infinite at 0, is never integrated.
    forestalled = _over_life_table(each, time, lambda t: _lost(each, t) * each.expected_hazard(t))
    return _lost(each, time) + forestalled


def _cif_other(each: ConditionalCurves, time: Array) -> Jet:
    return _over_life_table(
        each, time, lambda t: _total_survival(each, t) * each.expected_hazard(t)
    )


def _life_lost(each: ConditionalCurves, time: Array) -> Jet:
    return _over_life_table(each, time, lambda t: _lost(each, t))


def _real_world(
    label: str, of_people: Callable[[ConditionalCurves, Array], Jet], **traits: Any
) -> Quantity:
    def compute(curves: Curves, time: Array) -> Jet:
        return curves.mean(of_people, time, True, _LIFE_TABLE_POINTS)

    return Quantity(label, compute, points=_LIFE_TABLE_POINTS, **traits)


NET = {
    "survival": Quantity("{net}survival", _survival, SURVIVAL),
    "failure": Quantity(
        "{net}probability of the event", lambda c, t: -np.expm1(-c.cumhaz(t)), FAILURE
    ),
    "hazard": Quantity("{excess}hazard", Curves.hazard, is_instantaneous=True),
    "log_hazard": Quantity(
        "log {excess}hazard", lambda c, t: np.log(c.hazard(t)), NATURAL, is_instantaneous=True
    ),
    "cumhaz": Quantity("cumulative {excess}hazard", Curves.cumhaz),
    "density": Quantity("{net}density", lambda c, t: c.hazard(t) * _survival(c, t)),
    "odds": Quantity("{net}odds of the event", lambda c, t: np.expm1(c.cumhaz(t))),
    "link": Quantity(
        "link of {net}survival", lambda c, t: c.options.family.on_link_scale(c.cumhaz(t)), NATURAL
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
        "probability of cure",
        lambda c, t: np.exp(c.cumhaz(t) - c.cumhaz_limit()),
        SURVIVAL,
        is_instantaneous=True,
    ),
    "ttc": Quantity("time to cure", _time_to_cure, POSITIVE, False, CROSSING_POINTS),
    "uncured_survival": Quantity("{net}survival of the uncured", _uncured_survival, SURVIVAL),
}
REAL_WORLD = {
    "total_survival": Quantity(
        "total survival", lambda c, t: c.mean(_total_survival, t, True), SURVIVAL
    ),
    "total_hazard": Quantity("total hazard", _total_hazard, is_instantaneous=True),
    "cif": _real_world("probability of death from the disease", _cif, scale=FAILURE),
    "cif_other": _real_world("probability of death from other causes", _cif_other, scale=FAILURE),
    "life_years_lost": _real_world("lifetime lost", _life_lost, is_duration=True),
}


def choose_quantity(which: str, options: CurveOptions) -> Quantity:
    """The quantity called `which`, or an error that lists those the model has."""
    family = options.family
    available = NET | (CURE if family.has_cure else {}) | (REAL_WORLD if options.population else {})
    for name, own in family.own_quantities().items():
        available[name] = Quantity(
            name, _mean_of(own), depends_on_time=False, is_instantaneous=True
        )
    if which not in available:
        needs = ""
        if which in REAL_WORLD:
            needs = " It needs life_table=."
        elif which in CURE:
            needs = " It needs a cure model."
        raise ValueError(
            f"This model cannot predict {which!r}.{needs} It has {listing(available, 30)}."
        )
    return available[which]


def _mean_of(own: Callable[[Any], Jet]) -> Callable[[Curves, Array], Jet]:
    return lambda curves, time: curves.mean(lambda each, t: own(each.at(t)), time)


class CurveEstimand(Estimand):
    """A quantity of a hazard family, at parameters with a normal sampling distribution."""

    def __init__(
        self, which: str, options: CurveOptions, params: Array, cov_root: Array, is_excess: bool
    ) -> None:
        self.which, self.options, self.is_excess = which, options, is_excess
        self.params, self.cov_root = params, cov_root
        self.quantity = quantity = choose_quantity(which, options)
        self.scale, self.depends_on_time = quantity.scale, quantity.depends_on_time
        net, excess = ("net ", "excess ") if is_excess else ("", "")
        self.label = quantity.label.format(net=net, excess=excess)

    def evaluate(self, rows: Rows, time: Array, weights: Array | None, order: int) -> Jet:
        curves = Curves(self.options, rows, Parameters(self.params, order), weights)
        return self.quantity.compute(curves, time)

    def standard_error(self, estimate: Jet) -> Array:
        return delta_error(estimate, self.cov_root)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        for noise in rng.standard_normal((count, self.cov_root.shape[1])):
            params = self.params + self.cov_root @ noise
            yield CurveEstimand(self.which, self.options, params, self.cov_root, self.is_excess)

    def points_per_row(self, times: int) -> int:
        effects, points = self.options.effects, self.quantity.points
        return (effects.size if effects else 1) * (points + times * (6 if points else 1))

    def scale_at(self, time: Array) -> Scale:
        if self.quantity.is_duration:
            return replace(self.scale, highest=time - self.options.given)
        return self.scale

    def tied(self, time: Array) -> Array:
        family = self.options.family
        return (
            snapped(time, family.breaks, self.options.totals.tolerance)
            if family.has_jumps
            else time
        )

    def check(self, rows: Rows, time: Array) -> None:
        totals = self.options.totals
        is_unobserved = totals.earliest - self.options.given > _NEGLIGIBLE_START * totals.longest
        is_later = not self.depends_on_time or time.min() >= totals.earliest
        if is_unobserved and not (self.quantity.is_instantaneous and is_later):
            warn(
                f"Nobody was at risk before time {totals.earliest:.4g}, so the {self.label} rests "
                "on the model's shape there. Condition on being alive then: "
                f"given={totals.earliest:g}.",
                DelayedEntryWarning,
            )
        if not self.depends_on_time:
            return
        for message in self.options.family.extrapolation(float(time.max())):
            warn(message, ExtrapolationWarning)
        if self.which in REAL_WORLD and self.options.population:
            self.options.population.check_span(rows, self.options.given, time.max(axis=0))

    def review(self, values: Array) -> None:
        if self.which == "quantile":
            latest = values[np.isfinite(values)].max(initial=0)
            for message in self.options.family.extrapolation(latest):
                warn(message, ExtrapolationWarning)
        if np.isnan(values).any():
            cases = counted(np.isnan(values).sum(), "case")
            warn(
                f"The {self.label} is undefined (NaN) in {cases}: the model has no valid, "
                "positive hazard for those rows and times.",
                UndefinedEstimateWarning,
            )
