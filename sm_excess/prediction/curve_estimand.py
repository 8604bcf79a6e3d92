"""A quantity of one hazard model, as an estimand: its values, and when they need a warning."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.exceptions import DelayedEntryWarning, ExtrapolationWarning, UndefinedEstimateWarning
from sm_excess.messages import counted, warn
from sm_excess.numerics.arrays import Array, quietly
from sm_excess.numerics.jet import Jet, Parameters
from sm_excess.numerics.ties import snapped
from sm_excess.prediction.cure_limits import CureLimits
from sm_excess.prediction.curves import ConditionalCurves, CurveOptions, Curves
from sm_excess.prediction.engine import Estimand, Found, ParametricEstimand
from sm_excess.prediction.quantities import CURE, NET, Quantity
from sm_excess.prediction.scales import Scale
from sm_excess.prediction.table import TabulatedLimits

# A gap before anyone enters does not matter if it is within this share of the follow-up.
_NEGLIGIBLE_START = 0.002
# A mean of so many times the longest follow-up comes almost wholly from the model's tail.
_FAR_MEAN = 10
_MOST_CHECKED_ROWS = 200
_CHECKED_TIMES = 16


class CurveEstimand(ParametricEstimand):
    """A quantity of a hazard family, at parameters with a normal sampling distribution."""

    def __init__(
        self,
        quantity: Quantity,
        options: CurveOptions,
        params: Array,
        cov_root: Array,
        is_excess: bool,
    ) -> None:
        self.quantity, self.is_excess = quantity, is_excess
        self.options = options if quantity.is_area else replace(options, discount_rate=0.0)
        self.params, self.cov_root = params, cov_root
        self.scale, self.depends_on_time = quantity.scale, quantity.depends_on_time
        net, excess = ("net ", "excess ") if is_excess else ("", "")
        self.label = quantity.label.format(net=net, excess=excess)
        if self.options.discount_rate:
            self.label = f"discounted {self.label}"

    def evaluate(self, rows: Rows, time: Array, weights: Array | None, order: int) -> Jet:
        curves = Curves(self.options, rows, Parameters(self.params, order), weights)
        return self.quantity.compute(curves, time)

    def deviations(self, rows: Rows, time: Array, weights: Array) -> Array:
        curves = Curves(self.options, rows, Parameters(self.params), weights, tracks_weights=True)
        return self.quantity.compute(curves, time).jacobian(len(rows))[..., 0].T

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        for noise in rng.standard_normal((count, self.cov_root.shape[1])):
            params = self.params + self.cov_root @ noise
            yield CurveEstimand(self.quantity, self.options, params, self.cov_root, self.is_excess)

    def points_per_row(self, times: int) -> int:
        effects, points = self.options.effects, self.quantity.points
        return (effects.size if effects else 1) * (points + times * (6 if points else 1))

    def points_per_mean(self, times: int) -> int:
        return times if self.options.population else self.quantity.points + times

    def scale_after(self, elapsed: Array) -> Scale:
        if self.quantity.is_area and self.depends_on_time:
            return replace(self.scale, highest=elapsed)
        return self.scale

    def special_limits(self, found: Found) -> TabulatedLimits | None:
        def estimand_of(quantity: Quantity) -> Estimand:
            return CurveEstimand(quantity, self.options, self.params, self.cov_root, self.is_excess)

        return CureLimits(self.quantity, self.options, found, estimand_of).tabulated()

    def tied(self, time: Array) -> Array:
        family = self.options.family
        return (
            snapped(time, family.breaks, self.options.totals.tolerance)
            if family.has_jumps
            else time
        )

    def check(self, rows: Rows, time: Array) -> None:
        options = self.options.of(rows)
        if options.population:
            latest = time.max(axis=0) if self.depends_on_time else np.ravel(options.given)
            options.population.check_span(rows, np.ravel(options.given), latest)
        if self.quantity.is_of_population:
            return
        self._check_start(float(np.min(options.given)), time)
        if self.depends_on_time or self.quantity.is_area:
            self._check_end(rows, float(time.max()) if self.depends_on_time else np.inf)

    def review(self, values: Array) -> None:
        largest = values[np.isfinite(values)].max(initial=0)
        if self.quantity in (NET["quantile"], CURE["uncured_quantile"]):
            for message in self.options.family.extrapolation(largest):
                warn(message, ExtrapolationWarning)
        if self.quantity is NET["mean"] and largest > _FAR_MEAN * self.options.longest:
            warn(
                f"The {self.label} is up to {largest:.4g}, but follow-up ends at "
                f"{self.options.longest:.4g}: it rests on the model's tail. 'rmst' does not.",
                ExtrapolationWarning,
            )
        if np.isnan(values).any():
            cases = counted(np.isnan(values).sum(), "case")
            warn(
                f"The {self.label} is undefined (NaN) in {cases}: the model has no valid, "
                "positive hazard for those rows and times.",
                UndefinedEstimateWarning,
            )

    def _check_start(self, landmark: float, time: Array) -> None:
        """Warn if the quantity depends on the hazard before anyone was at risk."""
        totals = self.options.totals
        is_unobserved = totals.earliest - landmark > _NEGLIGIBLE_START * totals.longest
        is_later = not self.depends_on_time or time.min() >= totals.earliest
        if is_unobserved and not (self.quantity.is_instantaneous and is_later):
            warn(
                f"Nobody was at risk before time {totals.earliest:.4g}, so the {self.label} rests "
                "on the model's shape there. Condition on being alive then: "
                f"given={totals.earliest:g}.",
                DelayedEntryWarning,
            )

    @quietly
    def _check_end(self, rows: Rows, latest: float) -> None:
        """Warn of what the model does beyond the follow-up, up to the time `latest`."""
        options = self.options
        for message in options.family.extrapolation(min(latest, options.excess_until)):
            warn(message, ExtrapolationWarning)
        if not self.quantity.is_area or min(latest, options.excess_until) <= options.longest:
            return
        each = ConditionalCurves(options, rows.thinned(_MOST_CHECKED_ROWS), Parameters(self.params))
        if np.isinf(latest):
            latest = each.end_of_life().max() if options.population else 100 * options.longest
        latest = max(min(latest, options.excess_until), options.longest)
        times = np.geomspace(options.longest, latest, _CHECKED_TIMES)
        is_negative = each.hazard(times[:, None]).value < -1e-10 / options.longest
        if is_negative.any():
            warn(
                f"The fitted {'excess ' if self.is_excess else ''}hazard is negative where it is "
                f"extrapolated, from time {times[is_negative.any(axis=1)][0]:.4g} or before, so "
                f"the {self.label} counts on survival that rises. End it with excess_until=.",
                ExtrapolationWarning,
            )
