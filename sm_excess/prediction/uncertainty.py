"""The uncertainty of a target's estimates: errors, bands, draws and their joint covariance."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import counted, warn
from sm_excess.numerics.arrays import Array, Codes, Mask, inner, quietly, row_blocks
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.quadratic_forms import covariance_root
from sm_excess.numerics.random import as_generator
from sm_excess.prediction.engine import MOST_EVALUATED, MOST_VALUES, Estimand, Found
from sm_excess.prediction.keywords import PredictionKeywords
from sm_excess.prediction.sampling import Sampling
from sm_excess.prediction.scales import Scale
from sm_excess.prediction.table import Caption, Estimates, TabulatedLimits
from sm_excess.prediction.targets import Averages, EachRow, Target

#: The most estimates whose joint covariance is kept, and the most numbers that it may take to find.
_MOST_JOINT = 2_000
_MOST_JOINT_WORK = 20_000_000
# An estimate depends on a parameter if its derivative in it is this share of its standard error.
_DEPENDENCE = 1e-3
# An estimate is pinned to the end of its range if its error is below `_SEEMS_PRECISE`, and yet is
# `_PINNED` times its largest derivative.
_PINNED, _SEEMS_PRECISE = 100, 0.01
_BAND_BLOCK = 1_000_000


@dataclass(frozen=True)
class Measured:
    """Estimates and their uncertainty. The fields are those of `Estimates`."""

    values: Array
    errors: Array
    draws: Array | None = None
    maxima: Array | None = None
    covariance: Array | None = None
    tabulated: TabulatedLimits | None = None

    def labelled(
        self, scale: Scale, rows: pd.Index | None, times: Array | None, caption: Caption
    ) -> Estimates:
        return Estimates(scale=scale, rows=rows, times=times, caption=caption, **vars(self))

    def spread(self, included: Mask) -> Measured:
        """With columns of NaN for the rows that were not `included`."""

        def spread(values: Array) -> Array:
            whole = np.full((*values.shape[:-1], len(included)), np.nan)
            whole[..., included] = values
            return whole

        tabulated = self.tabulated
        if tabulated is not None:
            time, column = np.unravel_index(tabulated.cells, self.values.shape)
            cells = time * len(included) + np.flatnonzero(included)[column]
            tabulated = replace(tabulated, cells=cells)
        draws, maxima = (None if v is None else spread(v) for v in (self.draws, self.maxima))
        return Measured(spread(self.values), spread(self.errors), draws, maxima, None, tabulated)

    def blanked(self, is_blank: Mask) -> Measured:
        """With NaN in place of some estimates."""
        values, errors = (np.where(is_blank, np.nan, v) for v in (self.values, self.errors))
        return replace(self, values=values, errors=errors)


@dataclass(frozen=True)
class _Piece:
    """Some columns of a target. For a band each has `maxima`, and for a covariance a root."""

    values: Array
    errors: Array
    is_unbounded: Mask
    maxima: list[Array] = field(default_factory=list)
    roots: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class Uncertainty:
    """The kind of interval that the `keywords` ask for, from a fit that varies by `sampling`."""

    keywords: PredictionKeywords
    sampling: Sampling

    def measure(self, target: Target, estimand: Estimand, is_joint: bool = False) -> Measured:
        """The estimates and errors; if `is_joint`, also their covariance, unless it is too big."""
        if not target.width:
            return Measured(*np.empty((2, len(target.time), 0)))
        if self.keywords.interval == "simulation":
            return self._simulated(target, estimand)
        is_band = self.keywords.interval == "simultaneous"
        work = self._work(target, estimand)
        if is_band or self.keywords.unconditional:
            _refuse_oversized(work, target)
        is_joint &= len(target.time) * target.width <= _MOST_JOINT
        is_joint &= work * target.width <= _MOST_JOINT_WORK
        pieces = self._pieces(target, estimand, is_band, is_joint)
        measured = _joined(pieces)
        self._warn_of_unbounded(np.hstack([piece.is_unbounded for piece in pieces]))
        if is_band:
            maxima = np.column_stack([each for piece in pieces for each in piece.maxima])
            measured = replace(measured, maxima=maxima)
        if is_joint:
            root = np.concatenate([each.T for piece in pieces for each in piece.roots])
            root[np.isnan(measured.errors.T.ravel())] = np.nan
            measured = replace(measured, covariance=inner(root, root))
        return measured

    def with_special_limits(self, measured: Measured, target: Target, own: Estimand) -> Measured:
        """Add the estimand's own limits, for the estimates at which the delta method misleads."""

        def remeasure(estimand: Estimand, time: Array, columns: Codes) -> tuple[Array, Array]:
            other = _joined(self._pieces(target.part(columns, time), estimand))
            return other.values, other.errors

        if measured.draws is not None or not target.width:
            return measured
        is_average = isinstance(target, Averages)
        landmark: Array | float = self.keywords.landmark
        if isinstance(target, EachRow) and target.rows.landmark is not None:
            landmark = target.rows.landmark
        found = Found(
            measured.values, measured.errors, target.time, landmark, is_average, remeasure
        )
        return replace(measured, tabulated=own.special_limits(found))

    def _work(self, target: Target, estimand: Estimand) -> float:
        """How many numbers it takes to find the joint errors of one column."""
        times = len(target.time)
        work = estimand.root_size(times, self.sampling)
        if not self.keywords.unconditional:
            return work
        return max(work, self.sampling.count * estimand.points_per_mean(times))

    def _pieces(
        self, target: Target, estimand: Estimand, is_band: bool = False, is_joint: bool = False
    ) -> list[_Piece]:
        sampling, keywords, seed = self.sampling, self.keywords, 0
        if is_band and keywords.rng is not None:
            seed = int(as_generator(keywords.rng).integers(2**62))
        population_root = (
            self._population_root(target, estimand) if keywords.unconditional else None
        )

        def summarise(estimate: Jet, column: int) -> _Piece:
            roots: Iterable[Array] = ()
            if population_root:
                root = population_root(estimate, column)
                roots, errors = [root], np.linalg.norm(root, axis=0)[:, None]
            else:
                errors = estimand.standard_error(estimate)
                if is_band or is_joint:
                    roots = estimand.error_roots(estimate, sampling)
            is_unbounded = self._is_unbounded(estimand, estimate, errors)
            has_error = np.isfinite(estimate.value) & ~(is_unbounded & self._is_sandwich)
            errors = np.where(has_error, errors, np.nan)
            piece = _Piece(estimate.value, errors, is_unbounded)
            for root, own in zip(roots, errors.T, strict=False):
                if is_band:
                    piece.maxima.append(_maxima(root, own, keywords.band_draws, seed))
                if is_joint:
                    piece.roots.append(root)
            return piece

        return target.map(estimand, 1, summarise)

    def _population_root(self, target: Target, estimand: Estimand) -> Callable[[Jet, int], Array]:
        """For a column, a root of its covariance when the rows averaged over are a sample too."""
        assert isinstance(target, Averages)
        sampling = self.sampling
        deviations = target.deviations(estimand, sampling.count)

        def root(estimate: Jet, column: int) -> Array:
            if sampling.is_bayesian:
                # Under the model, scores have mean 0 whatever the covariates: the parts just add.
                (own,) = estimand.error_roots(estimate, sampling)
                return np.concatenate([sampling.root_of(deviations(column)), own])
            (influence,) = estimand.influences(estimate, sampling)
            return sampling.root_of(deviations(column) + influence)

        return root

    @property
    def _is_sandwich(self) -> bool:
        """Whether the errors come from the rows' influences, rather than from the information."""
        return self.sampling.is_sandwich or self.keywords.unconditional

    def _warn_of_unbounded(self, is_unbounded: Mask) -> None:
        if not is_unbounded.any():
            return
        some = counted(is_unbounded.sum(), "estimate")
        message = (
            f"There is no standard error (NaN) for {some} that a coefficient with no finite "
            "estimate moves: it would be falsely small."
            if self._is_sandwich
            else f"A coefficient with no finite estimate pins {some} to the end of the range, "
            "where a standard error is near 0 however few the patients. Do not publish it."
        )
        warn(message, UndefinedEstimateWarning)

    def _is_unbounded(self, estimand: Estimand, estimate: Jet, errors: Array) -> Mask:
        """Which estimates have a falsely small error, because a coefficient is infinite."""
        infinite = self.sampling.fit.infinite
        if not infinite:
            return np.zeros(estimate.value.shape, dtype=bool)
        slopes = abs(estimand.gradient(estimate))
        moved, is_known = slopes[infinite].max(axis=0), np.isfinite(estimate.value)
        if self._is_sandwich:
            return is_known & (moved > _DEPENDENCE * errors)
        # The coefficient's own error is huge, but the estimate's slopes have vanished faster.
        is_pinned = (errors > _PINNED * slopes.max(axis=0)) & (errors < _SEEMS_PRECISE)
        return is_known & (moved > 0) & is_pinned

    def _simulated(self, target: Target, estimand: Estimand) -> Measured:
        values, keywords = target.values(estimand), self.keywords
        drawn = estimand.draws(as_generator(keywords.rng), keywords.n_sim)
        draws = np.array([target.values(each) for each in drawn])
        errors = _spread_of(draws, values)
        if self.sampling.is_sandwich and self.sampling.fit.infinite:
            pieces = self._pieces(target, estimand)
            is_unbounded = np.hstack([piece.is_unbounded for piece in pieces])
            self._warn_of_unbounded(is_unbounded)
            draws[:, is_unbounded] = errors[is_unbounded] = np.nan
        return Measured(values, errors, draws)


def _joined(pieces: list[_Piece]) -> Measured:
    return Measured(np.hstack([p.values for p in pieces]), np.hstack([p.errors for p in pieces]))


@quietly
def _maxima(root: Array, errors: Array, count: int, seed: int) -> Array:
    """Draws of ``max |Z(t)|``, for a standard normal `Z` with the correlation of a curve's errors.

    `root` is (sources, times). With more sources than times, it is first replaced by a square root
    of the same covariance, which needs fewer random numbers.
    """
    root = root[:, errors > 0] / errors[errors > 0]
    root = root[:, np.isfinite(root).all(axis=0)]
    sources, times = root.shape
    if not times:
        return np.zeros(count)
    if sources > times:
        root = covariance_root(inner(root.T, root.T)).T
    rng = np.random.default_rng(seed)
    sizes = [block.stop - block.start for block in row_blocks(count, _BAND_BLOCK // times)]
    return np.concatenate([abs(rng.standard_normal((n, len(root))) @ root).max(1) for n in sizes])


def _refuse_oversized(work: float, target: Target) -> None:
    if np.isinf(work):
        raise ValueError(
            "This model's simultaneous band needs the fitted rows, which remove_data() has removed."
        )
    if work > MOST_VALUES or work * target.width > MOST_EVALUATED:
        raise ValueError(
            f"This interval takes {work:,.0f} numbers for each of "
            f"{counted(target.width, 'curve')}. The limit is {MOST_VALUES:,} for one, and "
            f"{MOST_EVALUATED:,} in all. Ask for fewer times or curves."
        )


def _spread_of(draws: Array, values: Array) -> Array:
    """The draws' standard deviation, without those at which the model is not defined."""
    undefined = (np.isnan(draws) & ~np.isnan(values)).mean(axis=0).max(initial=0)
    if undefined > 0.01:
        warn(
            f"The quantity is undefined at up to {undefined:.0%} of the drawn parameters, "
            "which are left out.",
            UndefinedEstimateWarning,
        )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanstd(draws, axis=0, ddof=1)
