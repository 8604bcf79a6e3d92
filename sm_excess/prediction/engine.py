"""The interface between a model and the prediction engine: one quantity, with its errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, Codes, combine, row_blocks
from sm_excess.numerics.blocks import map_blocks
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.sampling import Sampling
from sm_excess.prediction.scales import NATURAL, ONE_MINUS_RATIO, POSITIVE, Scale
from sm_excess.prediction.table import TabulatedLimits

#: How many pairs of a row and a time are evaluated at once.
BLOCK_POINTS = 65_536
#: The most numbers that a prediction may hold, draws included, and that it may go over.
MOST_VALUES = 200_000_000
MOST_EVALUATED = 20_000_000_000


@dataclass(frozen=True)
class Found:
    """Estimates and their errors as (times, columns), where the columns are rows or averages.

    `remeasure` gives the same of another estimand, at other times, for some of the columns.
    """

    values: Array
    errors: Array
    time: Array
    landmark: Array | float
    is_average: bool
    remeasure: Callable[[Estimand, Array, Codes], tuple[Array, Array]]


class Estimand(ABC):
    """One quantity of one fitted model.

    The methods that take an `estimate` accept anything that was computed from first-order results
    of `evaluate`, such as a contrast.
    """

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
        """With the rows held fixed."""

    @abstractmethod
    def gradient(self, estimate: Jet) -> Array:
        """The derivatives in the fitted parameters, which are the first axis."""

    @abstractmethod
    def influences(self, estimate: Jet, sampling: Sampling) -> Iterator[Array]:
        """For each column, how each fitted row moves it through the fit, as (times, rows)."""

    @abstractmethod
    def error_roots(self, estimate: Jet, sampling: Sampling) -> Iterator[Array]:
        """For each column, its error's loadings on independent standard normals: (those, times).

        All columns share the normals, so the roots give covariances across times and columns.
        """

    @abstractmethod
    def root_size(self, times: int, sampling: Sampling) -> float:
        """How many numbers one of those roots takes to work out; inf if it cannot be."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        """The same quantity at parameters drawn from their sampling distribution."""

    def plain_mean(self, rows: Rows, time: Array, weights: Array, order: int) -> Jet:
        """The weighted mean of the rows' own values, as (times, 1)."""
        shares = weights / weights.sum()

        def of_block(block: slice) -> Jet:
            return (self.evaluate(rows.take(block), time, None, order) * shares[block]).total(-1)

        total = Jet(0.0)
        for part in map_blocks(of_block, self.blocks(len(rows), len(time))):
            total = (total + part).transformed(np.asarray)
        return total

    def plain_deviations(self, rows: Rows, time: Array, weights: Array) -> Array:
        """The derivatives of `plain_mean` in the logs of the weights, as (times, rows)."""

        def of_block(block: slice) -> Array:
            return self.evaluate(rows.take(block), time, None, 0).value

        values = np.hstack(list(map_blocks(of_block, self.blocks(len(rows), len(time)))))
        shares = weights / weights.sum()
        return (values - (values @ shares)[:, None]) * shares

    def deviations(self, rows: Rows, time: Array, weights: Array) -> Array:
        """The same of the standardised quantity, which by default is that plain mean."""
        return self.plain_deviations(rows, time, weights)

    def blocks(self, rows: int, times: int) -> list[slice]:
        """Blocks of rows that are small enough to evaluate at once."""
        return row_blocks(rows, BLOCK_POINTS // self.points_per_row(times))

    def points_per_row(self, times: int) -> int:
        """Roughly how many points `evaluate` needs for one row."""
        return times

    def points_per_mean(self, times: int) -> int:
        """Roughly how many means over the rows a standardised estimate is made of."""
        return times

    def scale_after(self, elapsed: Array) -> Scale:
        """The scale, for a quantity whose range depends on the time since the landmark."""
        return self.scale

    def special_limits(self, found: Found) -> TabulatedLimits | None:
        """Limits for those estimates whose standard errors do not give honest ones."""
        return None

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
        # From the covariance's root, which loses no digits to cancellation.
        loadings = self._loadings(estimate)
        return np.sqrt(np.einsum("k...,k...->...", loadings, loadings))

    def gradient(self, estimate: Jet) -> Array:
        return estimate.jacobian(len(self.params))

    def influences(self, estimate: Jet, sampling: Sampling) -> Iterator[Array]:
        return (combine(slopes, sampling.influence) for slopes in self.gradient(estimate).T)

    def error_roots(self, estimate: Jet, sampling: Sampling) -> Iterator[Array]:
        return iter(np.moveaxis(self._loadings(estimate), -1, 0))

    def root_size(self, times: int, sampling: Sampling) -> float:
        return times * len(self.params)

    def _loadings(self, estimate: Jet) -> Array:
        return combine(self.cov_root.T, self.gradient(estimate))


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
