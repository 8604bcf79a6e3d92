"""The log-likelihood of censored follow-up with background mortality.

    l = d log(a b + h(t)) - H(t) + H(entry) - a B

An event known only to lie in an interval has the log probability of dying in it in place of
the log hazard. Everything here works in whitened coordinates.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.coordinates import Coordinates
from sm_excess.hazards.family import At, HazardFamily, Span
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.blocks import map_blocks, row_blocks
from sm_excess.numerics.jet import Jet, Parameters, where
from sm_excess.numerics.newton import Evaluation
from sm_excess.numerics.whitening import Whitening

# With delayed entry a negative hazard raises the likelihood without limit. No honest fit has a
# row whose survival rises e-fold during its follow-up.
_LEAST_INCREMENT = -1.0


class Likelihood(ABC):
    """A log-likelihood in the working coordinates of its `whitening`."""

    whitening: Whitening
    #: The size of one observation's weight.
    scale: float
    #: Whether the first maximum found may well not be the highest.
    is_bumpy: bool = False

    @abstractmethod
    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """The value, and derivatives up to `order`."""

    @abstractmethod
    def per_row(self, point: Array, order: int) -> Jet:
        """Each row's weighted contribution."""

    def is_degenerate(self, point: Array) -> bool:
        """Whether the family's parameters have lost their meaning there."""
        return False


@dataclass(frozen=True)
class Hazards:
    """The excess cumulative hazard that rows lived through, and what they died of.

    `fatal` is the hazard at an exact event, its integral over an interval, or None if censored.
    """

    lived: Jet
    fatal: Jet | None

    def times(self, factor: Any) -> Hazards:
        return Hazards(self.lived * factor, None if self.fatal is None else self.fatal * factor)

    def without_derivatives(self) -> Hazards:
        return Hazards(Jet(self.lived.value), None if self.fatal is None else Jet(self.fatal.value))


class Part:
    """The rows of a block that end in the same way: censored, at an event, or in an interval."""

    def __init__(
        self, coordinates: Coordinates, block: Rows, positions: Array, ending: str
    ) -> None:
        self.coordinates, self.positions, self.ending = coordinates, positions, ending
        self.rows = rows = block.view(positions)
        self.weights = 1.0 if (weights := rows.weights) is None else weights
        self.expected = rows.get("cum_bhazard")
        self.background = None
        if ending != "censored":
            self.background = rows.get("bhazard" if ending == "event" else "interval_bhazard")
        self._spans = self._bind(coordinates.family, rows, coordinates.predictors)

    def hazards(self, params: Parameters, shift: Array | Jet | None = None) -> Hazards:
        """`shift` is added to the offset, and may have leading axes."""
        lived, interval = self._spans
        if shift is not None:
            rows = self.rows.replace(offset=self.rows.get("offset", 0.0) + shift)
            lived, interval = self._bind(self.coordinates.family, rows, self.coordinates.predictors)
        cumhaz = lived.cumhaz(params)
        if lived.start is not None and cumhaz.value.min() < _LEAST_INCREMENT and shift is None:
            cumhaz = where(cumhaz.value < _LEAST_INCREMENT, np.inf, cumhaz)
        if interval is not None:
            return Hazards(cumhaz, interval.cumhaz(params))
        return Hazards(cumhaz, lived.stop.hazard(params) if self.ending == "event" else None)

    def loglike(self, hazards: Hazards, params: Parameters) -> Jet:
        """Each row's contribution, before its weight."""
        expected, background = self.expected, self.background
        if self.coordinates.bhazard_scale is not None:
            scale = np.exp(params.scalar(self.coordinates.bhazard_scale, len(self.positions)))
            expected, background = (
                scale * expected,
                None if background is None else scale * background,
            )
        lived = hazards.lived if expected is None else hazards.lived + expected
        if hazards.fatal is None:
            return -lived
        fatal = hazards.fatal if background is None else hazards.fatal + background
        return np.log(fatal if self.ending == "event" else -np.expm1(-fatal)) - lived

    def _bind(
        self, family: HazardFamily, rows: Rows, whitening: Mapping[str, Whitening]
    ) -> tuple[Span, Span | None]:
        time = rows["time"]
        lived = Span(family, rows, rows.get("entry"), time, whitening)
        if self.ending != "interval":
            return lived, None
        return lived, Span(family, rows, time, rows["right"], whitening)


def split_by_ending(coordinates: Coordinates, block: Rows) -> Iterator[Part]:
    event = block["event"]
    interval = block["right"] > block["time"] if "right" in block else np.zeros_like(event)
    endings = {"censored": ~event, "event": event & ~interval, "interval": interval}
    for ending, chosen in endings.items():
        if chosen.any():
            yield Part(coordinates, block, np.flatnonzero(chosen), ending)


class CensoredLikelihood(Likelihood):
    """Independent rows."""

    def __init__(self, coordinates: Coordinates, rows: Rows) -> None:
        self.coordinates, self.rows = coordinates, rows
        self.whitening = coordinates.whitening
        self.scale = 1.0 if (weights := rows.weights) is None else float(weights.mean())
        self.is_bumpy = rows.total(rows["event"]) < coordinates.family._bumpy_below

    @cached_property
    def _blocks(self) -> list[tuple[slice, list[Part]]]:
        def split(block: slice) -> tuple[slice, list[Part]]:
            return block, list(split_by_ending(self.coordinates, self.rows.take(block)))

        return list(map_blocks(split, row_blocks(len(self.rows))))

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        params, size = Parameters(point, order), len(point)

        def of_block(block: tuple[slice, list[Part]]) -> Evaluation:
            value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
            for part in block[1]:
                loglike = part.loglike(part.hazards(params), params)
                value += float(np.sum(loglike.value * part.weights))
                if not np.isfinite(value):
                    return Evaluation(-np.inf, gradient, hessian)
                loglike.add_gradient(gradient, part.weights)
                if order == 2:
                    loglike.add_hessian(hessian, part.weights)
            return Evaluation(value, gradient, hessian)

        return reduce(add, map_blocks(of_block, self._blocks))

    def is_degenerate(self, point: Array) -> bool:
        sketch, params = self.coordinates.sketch, Parameters(self.whitening.to_public @ point)
        with np.errstate(all="ignore"):
            return sketch.family._is_degenerate(At(sketch, params), float(sketch.time.max()))

    def per_row(self, point: Array, order: int) -> Jet:
        params, count = Parameters(point, order), len(self.rows)
        values, scores = np.empty(count), np.empty((len(point) if order else 0, count))

        def fill(block: tuple[slice, list[Part]]) -> None:
            for part in block[1]:
                loglike = part.loglike(part.hazards(params), params) * part.weights
                values[block[0]][part.positions] = loglike.value
                scores[:, block[0]][:, part.positions] = loglike.jacobian(len(scores))

        list(map_blocks(fill, self._blocks))
        return Jet.from_jacobian(values, scores)
