"""From any estimand to estimates, contrasts and their uncertainty, block by block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, combine, row_blocks
from sm_excess.numerics.blocks import map_blocks
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.scales import NATURAL, ONE_MINUS_RATIO, POSITIVE, Scale

#: How many pairs of a row and a time are evaluated at once.
BLOCK_POINTS = 65_536


class Estimand(ABC):
    """One quantity of one fitted model."""

    label: str
    scale: Scale
    depends_on_time: bool = True
    #: Whether the curve is a step function, for plots.
    is_step: bool = False

    @abstractmethod
    def evaluate(self, rows: Rows, time: Array, weights: Array | None, order: int) -> Jet:
        """The quantity as (times, rows), or with `weights` standardised to (times, 1).

        `time` is (times, 1), or (1, rows) for each row's own.
        """

    @abstractmethod
    def standard_error(self, estimate: Jet) -> Array:
        """For anything computed from first-order results of `evaluate`."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        """The same quantity at parameters drawn from their sampling distribution."""

    def points_per_row(self, times: int) -> int:
        """Roughly how many points `evaluate` needs for one row, to size the blocks."""
        return times

    def scale_at(self, time: Array) -> Scale:
        """The scale, for a quantity whose range depends on the time."""
        return self.scale

    def tied(self, time: Array) -> Array:
        """The times, with those that miss a jump of the curve by rounding moved onto it."""
        return time

    def check(self, rows: Rows, time: Array) -> None:  # noqa: B027
        """Refuse, or warn once about, the rows and times of a request."""

    def review(self, values: Array) -> None:  # noqa: B027
        """Warn about the quantity's own estimates."""


class ParametricEstimand(Estimand):
    """A smooth function of `params`, whose sampling distribution is normal.

    Its jets have their derivatives in those parameters. ``cov_root @ cov_root.T`` is their
    covariance.
    """

    params: Array
    cov_root: Array

    def standard_error(self, estimate: Jet) -> Array:
        return delta_error(estimate, self.cov_root)


@dataclass(frozen=True)
class Contrast:
    """A comparison of two estimates, whose value for no effect is `null`.

    `label` has a place for the quantity's, and `scale` follows from the quantity's.
    """

    label: str
    combine: Callable[[Jet, Jet], Jet]
    null: float
    scale: Callable[[Scale], Scale]


def _difference_scale(of: Scale) -> Scale:
    return Scale("natural", lowest=-1, highest=1) if of.transform == "loglog" else NATURAL


CONTRASTS = {
    "difference": Contrast("difference in {}", lambda a, b: a - b, 0.0, _difference_scale),
    "ratio": Contrast("ratio of {}", lambda a, b: a / b, 1.0, lambda _: POSITIVE),
    "attributable": Contrast(
        "attributable fraction of {}", lambda a, b: 1 - a / b, 0.0, lambda _: ONE_MINUS_RATIO
    ),
}


@dataclass(frozen=True)
class Target:
    """Whom to predict for, and when. With `weights` the rows are standardised over."""

    rows: Rows
    time: Array
    weights: Array | None = None
    reference: Rows | None = None
    contrast: Contrast = CONTRASTS["difference"]

    def only(self, chosen: Array) -> Target:
        """The target for the rows in a mask."""
        if chosen.all():
            return self
        at, reference = np.flatnonzero(chosen), self.reference
        if reference is not None and len(reference) == len(chosen):
            reference = reference.take(at)
        has_own_times = self.time.shape[1] == len(chosen) and len(chosen) > 1
        time = self.time[:, at] if has_own_times else self.time
        weights = None if self.weights is None else self.weights[at]
        return Target(self.rows.take(at), time, weights, reference, self.contrast)

    def check(self, estimand: Estimand) -> None:
        """Let the estimand refuse, or warn about, the rows and the reference rows."""
        if len(self.rows):
            estimand.check(self.rows, self.time)
        if len(self.rows) and self.reference is not None:
            is_paired = len(self.reference) == len(self.rows)
            estimand.check(
                self.reference, self.time if is_paired else self.time.max(1, keepdims=True)
            )

    def estimate(self, estimand: Estimand, with_se: bool) -> tuple[Array, Array]:
        """Values and standard errors (empty unless asked for), as (times, rows or 1)."""

        def of_block(block: slice) -> tuple[Array, Array]:
            jet = self._evaluate(estimand, block, int(with_se))
            if not with_se:
                return jet.value, np.empty((0, 0))
            return jet.value, np.where(np.isfinite(jet.value), estimand.standard_error(jet), np.nan)

        if not len(self.rows):
            return np.empty((len(self.time), 0)), np.empty((len(self.time), 0))
        blocks = [slice(None)]
        if self.weights is None:
            blocks = row_blocks(
                len(self.rows), BLOCK_POINTS // estimand.points_per_row(len(self.time))
            )
        values, errors = zip(*map_blocks(of_block, blocks), strict=True)
        return np.concatenate(values, axis=1), np.concatenate(errors, axis=1)

    def simulate(self, estimand: Estimand, rng: np.random.Generator, count: int) -> Array:
        """Values at drawn parameters, as (draws, times, rows or 1)."""
        return np.array([self.estimate(drawn, False)[0] for drawn in estimand.draws(rng, count)])

    def _evaluate(self, estimand: Estimand, block: slice, order: int) -> Jet:
        time = self.time if self.time.shape[1] == 1 else self.time[:, block]
        jet = estimand.evaluate(self.rows.take(block), time, self.weights, order)
        if self.reference is None:
            return jet
        reference, weights = self.reference, self.weights
        if len(reference) == len(self.rows):
            reference = reference.take(block)
        elif weights is not None:
            weights = np.ones(1)
        elif time.shape[1] > 1:
            reference = reference.take(np.zeros(time.shape[1], dtype=int))
        return self.contrast.combine(jet, estimand.evaluate(reference, time, weights, order))


def delta_error(estimate: Jet, cov_root: Array) -> Array:
    """Standard errors from a root of the covariance, which loses no digits to cancellation."""
    projected = combine(cov_root.T, estimate.jacobian(len(cov_root)))
    return np.sqrt(np.einsum("k...,k...->...", projected, projected))
