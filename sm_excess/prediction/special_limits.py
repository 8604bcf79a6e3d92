"""Limits where the delta method misleads: at an infinite coefficient, in a tail, or at cure.

Tau is the time at which `TNEH`'s excess hazard ends. The limits rest on two facts. The upper limit
of a falling curve, or the lower limit of a rising one, also holds at all later times. And the time
at which a monotone curve reaches a level lies between the times at which its two limits do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import linalg, special

from sm_excess.estimation.fit import Fit
from sm_excess.estimation.profile import Profile
from sm_excess.exceptions import CURE_AT_BOUNDARY, UndefinedEstimateWarning
from sm_excess.messages import counted, warn
from sm_excess.numerics.arrays import Array, Codes, Mask, quietly
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.steps import first_reached
from sm_excess.prediction.curves import CurveOptions
from sm_excess.prediction.estimands import Averages, EachRow, Estimand, Target
from sm_excess.prediction.estimates import (
    POSITIVE,
    SURVIVAL,
    TABULATED_QUANTILES,
    Estimates,
    Scale,
    TabulatedLimits,
)
from sm_excess.prediction.hazard_predictor import CurveEstimand
from sm_excess.prediction.quantities import CURE, NET, Quantity, choose_quantity
from sm_excess.prediction.request import Request

#: The estimates and standard errors of any target and estimand, found as those of the request are.
ErrorsOf: TypeAlias = Callable[[Target, Estimand], tuple[Array, Array]]
#: The same for another quantity, at other times, in some columns of one target.
Remeasure: TypeAlias = Callable[[Quantity, Array, Codes], tuple[Array, Array]]

_Z, _WIDE_Z = -special.ndtri([0.025, 0.0005])
_QUANTILES = TABULATED_QUANTILES[:, None]
# Where a quantile's limits are searched for, in units of the longest follow-up.
_GRID = np.concatenate([np.geomspace(1e-6, 0.02, 20), np.geomspace(0.021, 30, 160), [1e3, 1e6]])
# Multiples of a quantile by which survival's band has usually passed it, if it ever does.
_LATE = np.array([[2.0], [5], [30], [1e6]])
# Where a mean's tail is looked at, in units of the longest follow-up. The last time counts at which
# t times the hazard is below `_STEEPEST`: beyond that, an average's error is lost in rounding.
_TAIL, _STEEPEST = 2.0 ** np.array([0, 1, 2, 3, 4, 5, 6, 8, 11, 15, 30, 100])[:, None], 1e11
_UNDETERMINED = "they depend on a coefficient that the data do not determine"
_UNBOUNDED = {
    NET["quantile"]: "one of the quantiles may never be reached",
    NET["mean"]: "one of the means may be infinite",
}
# Beyond these, a probability or its error has too few digits left to give limits.
_NEARLY_0, _NEARLY_1 = 1e-100, 1 - 1e-12
# A shift of this share of an interval's half-width would widen it by 3%.
_NEGLIGIBLE_SHIFT = 0.25
# An estimate depends on a parameter if its derivative in it is this share of its standard error.
_NEGLIGIBLE_SLOPE = 0.05

_CURED = CURE["cure_probability"]
# From their peak on, these fall to 0 at tau.
_FALLING = [NET["hazard"], NET["log_hazard"], NET["density"], CURE["uncured_survival"]]
# Below this standard error on the interval's own scale, the delta method is close enough.
_LARGE_ERROR = 0.5
# Grids of times at which limits are searched for, in units of the longest follow-up.
_BEFORE_TAU = np.concatenate([[0], np.geomspace(0.01, 3, 63)])[:, None]
_AROUND_TTC = np.concatenate([[0], np.geomspace(1e-6, 10, 255)])[:, None]


@quietly
def special_limits(
    found: Estimates,
    request: Request,
    target: Target,
    fit: Fit,
    errors_of: ErrorsOf,
    is_contrast: bool,
) -> Estimates:
    """The estimates of a request's `target`, with better limits or with none."""
    estimand, keywords = request.estimand, request.keywords
    # Sites send the sums of one quantity, at the estimates only.
    is_summed = request.predictor.summed is not None and keywords.exog is None
    if isinstance(estimand, CurveEstimand) and found.draws is None:
        landmark: Array | float = keywords.landmark
        if isinstance(target, EachRow) and target.rows.landmark is not None:
            landmark = target.rows.landmark

        remeasure = partial(_remeasure, errors_of, target, estimand)
        if estimand.quantity in _UNBOUNDED and is_contrast:
            found = _unless_open(found, target, estimand, errors_of)
        elif estimand.quantity is NET["quantile"]:
            found = replace(found, tabulated=_of_quantile(found, estimand, landmark, remeasure))
        elif estimand.quantity is NET["mean"]:
            found = replace(found, tabulated=_of_mean(found, estimand, remeasure))
        elif estimand.quantity in (NET["survival"], NET["failure"]) and not (
            is_contrast or is_summed
        ):
            found = replace(found, tabulated=_of_extinction(found, target.time, remeasure))
        elif estimand.options.family.has_cure and not is_contrast:
            is_average = isinstance(target, Averages)
            cure = CureLimits(estimand, found, target.time, landmark, is_average, remeasure)
            found = replace(found, tabulated=cure.tabulated())
    if not len(fit.flat_directions) or _is_without_cure(estimand, fit):
        return found
    if not is_summed:
        return _along_flat(found, target, estimand, fit)
    # An average over everyone hardly depends on the few without events. Any other may.
    is_whole = keywords.by is None and keywords.at is None and not is_contrast
    is_lacking = np.isfinite(found.errors) & (not is_whole)
    _warn_of_no_limits(is_lacking, _UNDETERMINED)
    return found.without_errors(is_lacking)


def _is_without_cure(estimand: Estimand, fit: Fit) -> bool:
    """Whether nobody is cured, and all else is determined. Survival is then a simpler model's."""
    if not isinstance(estimand, CurveEstimand):
        return False
    is_only_cure = estimand.options.family.are_of_cure(fit.infinite)
    return is_only_cure and estimand.no_cure.startswith(CURE_AT_BOUNDARY.format(0))


def _may_be_infinite(
    values: Array, estimand: CurveEstimand, remeasure: Remeasure, columns: Codes, z: Array | float
) -> Mask:
    """Which `columns` of a quantile or a mean have an infinite limit, at each normal quantile."""
    options = estimand.options
    if estimand.quantity is NET["quantile"]:
        latest = values[np.isfinite(values)].max(initial=options.longest)
        lowest = POSITIVE.limits(*remeasure(NET["cumhaz"], latest * _LATE, columns), z)[0]
        return ~(lowest >= -np.log1p(-options.q)).any(axis=-2)
    # A mean is finite if, in the end, t times the hazard is above 1 and does not go on falling.
    time = options.longest * _TAIL
    hazard, errors = remeasure(NET["hazard"], time, columns)
    is_usable = (hazard > 0) & (time * hazard < _STEEPEST) & (errors > 0) & np.isfinite(errors)
    last, each = len(time) - 1 - is_usable[::-1].argmax(axis=0), np.arange(len(columns))
    lowest = time * POSITIVE.limits(hazard, errors, z)[0]
    before, final = lowest[..., np.maximum(last - 1, 0), each], lowest[..., last, each]
    return ((final <= 1) | (final < 0.9 * before)) & (not options.discount_rate)


def _of_quantile(
    found: Estimates, estimand: CurveEstimand, landmark: Array | float, remeasure: Remeasure
) -> TabulatedLimits | None:
    """The limits of a quantile that may never be reached: when the limits of survival reach it."""
    options, known = estimand.options, np.flatnonzero(~np.isnan(found.values[0]))
    if not len(known):
        return None
    cells = known[_may_be_infinite(found.values, estimand, remeasure, known, _WIDE_Z)]
    if not len(cells):
        return None
    start = np.broadcast_to(landmark, found.values.shape)[:, cells]
    elapsed, level = options.longest * _GRID[:, None], -np.log1p(-options.q)
    band = remeasure(
        NET["cumhaz"], elapsed + (landmark if np.ndim(landmark) == 0 else start), cells
    )
    upper, lower = (
        start + [first_reached(elapsed[:, 0], curve, level) for curve in side]
        for side in zip(*(POSITIVE.limits(*band, z) for z in TABULATED_QUANTILES), strict=True)
    )
    return TabulatedLimits(cells, lower, upper)


def _of_mean(
    found: Estimates, estimand: CurveEstimand, remeasure: Remeasure
) -> TabulatedLimits | None:
    """The limits of a mean whose tail may be too heavy for it to be finite."""
    known = np.flatnonzero(np.isfinite(found.errors[0]))
    if not len(known):
        return None
    is_open = _may_be_infinite(found.values, estimand, remeasure, known, _QUANTILES[:, None])
    cells, is_open = known[is_open[-1]], is_open[:, is_open[-1]]
    # As the tail's power falls to 1 the mean has a pole, so the upper limit is its reciprocal's.
    mean = found.values[0, cells]
    margin = _QUANTILES * found.errors[0, cells] / mean
    upper = np.where(is_open | (margin >= 1), np.inf, mean / (1 - margin))
    return TabulatedLimits(cells, mean * np.exp(-margin), upper) if len(cells) else None


def _of_extinction(found: Estimates, time: Array, remeasure: Remeasure) -> TabulatedLimits | None:
    """The limits of a survival that rounds to 0, or of its complement: those of its log."""
    is_failure = found.scale.complement
    is_extinct = found.values > _NEARLY_1 if is_failure else found.values < _NEARLY_0
    columns = np.flatnonzero(is_extinct.any(axis=0))
    if not len(columns):
        return None
    band = remeasure(NET["cumhaz"], time if time.shape[1] == 1 else time[:, columns], columns)
    cumhaz, errors = (each[is_extinct[:, columns]] for each in band)
    is_finite = np.isfinite(errors)
    upper, lower = np.exp(-np.array(POSITIVE.limits(cumhaz, errors, _QUANTILES)))[..., is_finite]
    limits = (1 - upper, 1 - lower) if is_failure else (lower, upper)
    return TabulatedLimits(np.flatnonzero(is_extinct)[is_finite], *limits)


def _delta_limits(found: Estimates, cells: Codes) -> tuple[Array, Array]:
    """The delta method's lower and upper limits, each as (quantiles, cells)."""
    return found.scale.limits(found.values.flat[cells], found.errors.flat[cells], _QUANTILES)


def _unless_open(
    found: Estimates, target: Target, estimand: CurveEstimand, errors_of: ErrorsOf
) -> Estimates:
    """A contrast of quantiles or of means, with no error if one of them may be infinite."""
    is_open = np.zeros(found.values.shape, dtype=bool)
    for side in target.sides():
        remeasure = partial(_remeasure, errors_of, side, estimand)
        columns = np.arange(side.width)
        is_open |= _may_be_infinite(side.values(estimand), estimand, remeasure, columns, _Z)
    _warn_of_no_limits(is_open, f"{_UNBOUNDED[estimand.quantity]}. Compare 'rmst'")
    return found.without_errors(is_open)


def _remeasure(
    errors_of: ErrorsOf,
    target: Target,
    estimand: CurveEstimand,
    quantity: Quantity,
    time: Array,
    columns: Codes,
) -> tuple[Array, Array]:
    return errors_of(target.part(columns, time), estimand.of(quantity))


def _warn_of_no_limits(is_lacking: Mask, reason: str) -> None:
    if is_lacking.any():
        some = counted(is_lacking.sum(), "estimate")
        warn(f"There are no limits (NaN) for {some}: {reason}.", UndefinedEstimateWarning)


def _along_flat(found: Estimates, target: Target, estimand: Estimand, fit: Fit) -> Estimates:
    """Profile limits, or none, for what depends on a direction in which the likelihood is flat."""
    # A direction may be listed twice, with slightly different rounding.
    lengths = np.linalg.norm(fit.flat_directions, axis=1)
    flat = linalg.orth(fit.flat_directions.T / lengths, rcond=1e-4).T

    def of_piece(estimate: Jet) -> Array:
        gradient = np.moveaxis(estimand.gradient(estimate)[: len(fit.params)], 0, -1)
        flat_error = np.linalg.norm(gradient @ flat.T @ flat @ fit.cov_root, axis=-1)
        return np.array([fit.is_undetermined(gradient), flat_error, abs(gradient @ flat.T).max(-1)])

    is_moved, flat_error, slope = np.concatenate(target.map(estimand, 1, of_piece), axis=-1)
    is_moved = (is_moved > 0) & np.isfinite(found.values)
    is_dominated = is_moved & ~(flat_error < found.errors / 2)

    def values_after(change: Array) -> Array:
        other = estimand.moved(change) if np.isfinite(change).all() else None
        return np.full(found.values.shape, np.nan) if other is None else target.values(other)

    profiles = _distinct(fit.profiles, flat)
    # Without a profile, see what happens when the infinite coefficients come back to about 0.
    changes = np.array([each.move(_Z) for each in profiles] or [-fit.params]) @ flat.T @ flat
    if not (fit.infinite and estimand.moved(np.zeros(len(fit.params)))):
        is_special = is_moved & ~(slope < _NEGLIGIBLE_SLOPE * found.errors)
    else:
        shift = np.linalg.norm([values_after(c) - found.values for c in changes], axis=0)
        # The slope may be too small to see, as in a contrast, so the shift itself decides.
        is_shifted = shift > _NEGLIGIBLE_SHIFT * _Z * found.errors + 1e-9 * abs(found.values)
        is_special = is_dominated | is_shifted | (is_moved & np.isnan(shift + found.errors))
    if not (profiles and is_special.any()):
        _warn_of_no_limits(is_special, _UNDETERMINED)
        return found.without_errors(is_special)

    cells = np.flatnonzero(is_special)
    values, errors = found.values.flat[cells], np.where(is_dominated, 0, found.errors).flat[cells]
    limits = np.empty((2, len(TABULATED_QUANTILES), len(cells)))
    limits[:, 0] = values
    for line, z in enumerate(TABULATED_QUANTILES[1:], start=1):
        ends = np.array([values_after(each.move(z)).flat[cells] for each in profiles])
        limits[:, line] = profile_limits(values, z * errors, ends, found.scale)
    own = TabulatedLimits(cells, *limits)
    found = replace(found, tabulated=own if found.tabulated is None else found.tabulated + own)
    # An estimate that only partly rests on such a coefficient gets the error of its limits' width.
    lower, upper = found.limits(0.05)
    width = np.where(np.isfinite(upper - lower) & ~is_dominated, upper - lower, np.nan)
    return found.with_errors(width / (2 * _Z), is_special)


def _distinct(profiles: Sequence[Profile], flat: Array) -> list[Profile]:
    """One profile for each flat direction.

    If the reference level has no events, the intercept and all the other levels share one. A slope
    within a level that has no events has a level profile, which is left out.
    """
    kept: list[Profile] = []
    directions = np.empty((0, len(flat)))
    for each in reversed(profiles):
        direction = flat @ each.move(_Z)
        direction /= np.linalg.norm(direction)
        if np.isfinite(direction).all() and not (directions @ direction > 0.99).any():
            kept, directions = [each, *kept], np.vstack([directions, direction])
    return kept


def profile_limits(values: Array, margin: Array, ends: Array, scale: Scale) -> Array:
    """Limits from the values at the `ends` of some profiles, and the other parameters' `margin`.

    On each side the distances add in quadrature, on the interval's scale where that is finite.
    Without a margin the estimate itself is infinite on that scale, and so is the limit beyond it.
    """
    point, width = scale.forward(values, margin)
    moved = scale.forward(ends, margin)[0]
    is_scaled = np.isfinite(point) & np.isfinite(moved).all(axis=0)
    shifts = np.where(is_scaled, moved - point, ends - values)
    limits = []
    for sign in (-1, 1):
        reach = np.linalg.norm(np.maximum(sign * shifts, 0), axis=0)
        is_open = (margin == 0) & (reach < _NEGLIGIBLE_SHIFT * abs(shifts).max(axis=0))
        distance = np.where(is_open, np.inf, np.hypot(reach, np.where(is_scaled, width, margin)))
        step = sign * distance
        limits.append(np.where(is_scaled, scale.inverse(point + step)[0], values + step))
    return np.array(limits)


@dataclass(frozen=True)
class CureLimits:
    """The limits of the estimates that were `found` at each `time`, for rows or for averages."""

    estimand: CurveEstimand
    found: Estimates
    time: Array
    landmark: Array | float
    is_average: bool
    remeasure: Remeasure

    @property
    def quantity(self) -> Quantity:
        return self.estimand.quantity

    @property
    def options(self) -> CurveOptions:
        return self.estimand.options

    @quietly
    def tabulated(self) -> TabulatedLimits | None:
        """The limits of those estimates that need their own; None if there are none."""
        family = self.options.family
        if self.quantity is CURE["ttc"]:
            return self._of_time_to_cure()
        has_tau = "tau" in family.own_quantities()
        if self.quantity is not _CURED and not (has_tau and self.quantity in _FALLING):
            return None
        is_near_tau = self._is_near_tau() if has_tau else np.zeros(self.found.values.shape, bool)
        is_special = is_near_tau.copy()
        if self.quantity is _CURED:
            cure = self._measure(CURE["cure_fraction"], np.ones((1, 1)), slice(None))
            widest = TABULATED_QUANTILES[-1]
            own = SURVIVAL.limits(self.found.values, self.found.errors, widest)
            is_special |= np.less(own, SURVIVAL.limits(*cure, widest)).any(axis=0)
        cells = np.flatnonzero(is_special)
        if not len(cells):
            return None
        limits = np.array(_delta_limits(self.found, cells))
        if is_near_tau.any():
            is_near = is_near_tau.flat[cells]
            held = self._held(cells[is_near], limits[..., is_near])
            limits[..., is_near] = self._with_end(cells[is_near], held)
        if self.quantity is _CURED:
            column = cells % self.found.values.shape[1]
            floors = SURVIVAL.limits(cure[0][:, column], cure[1][:, column], _QUANTILES)
            limits = np.maximum(limits, floors)
        return TabulatedLimits(cells, *limits)

    @cached_property
    def _tau_limits(self) -> tuple[Array, Array]:
        """The lower and upper limits of tau, each as (quantiles, columns)."""
        tau = choose_quantity("tau", self.options.family, False)
        return POSITIVE.limits(*self._measure(tau, np.ones((1, 1)), slice(None)), _QUANTILES)

    def _is_near_tau(self) -> Mask:
        """Which times are past tau's lowest limit. Only there can a limit leave the curve."""
        time, earliest = self.time, self._tau_limits[0][-1]
        is_modelled = (time <= self.options.family.end) & np.isfinite(self.found.errors)
        return is_modelled & (time > earliest)

    def _held(self, cells: Codes, limits: Array) -> Array:
        """Keep the upper limit of a falling curve at the lowest value that it has had so far.

        For a rising curve it is the lower limit, at its highest. Past the upper limit of a row's
        tau, the curve has reached its final value for certain.
        """
        found, rises = self.found, self.quantity is _CURED
        columns, column = np.unique(cells % found.values.shape[1], return_inverse=True)
        time = np.broadcast_to(self.time, found.values.shape).flat[cells]
        grid = self.options.longest * _BEFORE_TAU
        values, errors = self._measure(self.quantity, grid, columns)
        before = np.searchsorted(grid[:, 0], time, side="right") - 1
        # With this sign every curve falls, and the limit to hold is its upper one.
        side, sign = (0, -1) if rises else (1, 1)
        peak = np.nan_to_num(sign * values, nan=-np.inf).argmax(axis=0)
        is_usable = (np.arange(len(grid))[:, None] >= peak) & (errors > 0)
        has_ended = found.errors.flat[cells] == 0
        latest = self._tau_limits[1][1:, columns[column]]
        for quantile, limit, tau in zip(_QUANTILES[1:], limits[side, 1:], latest, strict=True):
            on_grid = sign * self.quantity.scale.limits(values, errors, quantile)[side]
            best = np.fmin.accumulate(np.where(is_usable, on_grid, np.nan))[before, column]
            is_certain = has_ended & (np.isnan(best) | ((time > tau) & (not self.is_average)))
            held = np.fmin(np.where(has_ended, np.nan, sign * limit), best)
            limit[:] = np.where(is_certain, limit, sign * held)
        return limits

    def _with_end(self, cells: Codes, limits: Array) -> Array:
        """Make the other limit reach the curve's final value at the lower limit of a row's tau.

        The curve ends like a power of the time left to tau. Taking the share `lost` off that time
        moves its log by ``log(1 - lost)`` times the power, where the delta method has ``-lost``.
        """
        found, scale = self.found, self.quantity.scale
        if self.is_average:
            return limits
        side, end = (1, 1.0) if self.quantity is _CURED else (0, scale.lowest)
        time = np.broadcast_to(self.time, found.values.shape).flat[cells]
        earliest = self._tau_limits[0][:, cells % found.values.shape[1]]
        tau, values, errors = earliest[0], found.values.flat[cells], found.errors.flat[cells]
        lost = (tau - earliest) / (tau - time)
        is_far_off = (lost > 0) & (scale.forward(values, errors)[1] > _LARGE_ERROR)
        stretch = np.where(is_far_off, -np.log1p(-lost) / lost, 1)
        stretched = scale.limits(values, errors, _QUANTILES * stretch)[side]
        limits[side] = np.where(time >= earliest, end, stretched)
        return limits

    def _of_time_to_cure(self) -> TabulatedLimits | None:
        """The limits of the time to cure, where the cure fraction may be ``1 - epsilon`` or more.

        The lower one is then the landmark. The upper one is the time at which the lower limit of
        the probability of cure reaches that level.
        """
        level = 1 - self.options.epsilon
        cure = self._measure(CURE["cure_fraction"], np.ones((1, 1)), slice(None))
        may_be_zero = SURVIVAL.limits(*cure, _QUANTILES)[1] >= level
        cells = np.flatnonzero(may_be_zero[-1] & np.isfinite(self.found.errors[0]))
        if not len(cells):
            return None
        start = np.broadcast_to(self.landmark, self.found.values.shape)[:, cells]
        elapsed = self.options.longest * _AROUND_TTC
        grid = elapsed + (start[:, :1] if self.is_average else start)
        values, errors = self._measure(_CURED, grid, cells)
        lowest = (SURVIVAL.limits(values, errors, quantile)[0] for quantile in TABULATED_QUANTILES)
        latest = start + np.array([first_reached(elapsed[:, 0], limit, level) for limit in lowest])
        lower, upper = _delta_limits(self.found, cells)
        is_zero = may_be_zero[:, cells]
        return TabulatedLimits(
            cells, np.where(is_zero, start, lower), np.where(is_zero, latest, upper)
        )

    def _measure(
        self, quantity: Quantity, time: Array, columns: Codes | slice
    ) -> tuple[Array, Array]:
        chosen = np.arange(self.found.values.shape[1])[columns]
        return self.remeasure(quantity, time, chosen)
