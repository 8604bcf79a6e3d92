"""The part of a log hazard that varies with time, as functions of time times modifiers.

A *modifier* is a per-row factor on some functions of time: 1 for the baseline, or a covariate whose
effect varies with time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.predictors import Layout, LinearPredictor
from sm_excess.hazards.time_terms import Product, TimeFunctions, TimeTerm
from sm_excess.numerics.arrays import Array, Codes, align, combine, stack_columns
from sm_excess.numerics.pieces import are_cubic, smooth_pieces
from sm_excess.numerics.splines import Basis
from sm_excess.numerics.whitening import Whitening

# The times at which a formula of time is examined, as shares of the longest follow-up.
_EARLIEST, _LATEST = 1e-12, 2.0
_MOST_PIECES = 100
# The formula's last piece is examined up to this multiple of the last break.
_FAR = 1e6
# A ridge on a formula's modifiers, as a share of their size. Without it, modifiers that only a
# penalty identifies would be refused as collinear.
_RIDGE = 1e-3


@dataclass(frozen=True)
class TimeBasis:
    """All of a model's functions of time. With no `degree` they are not piecewise polynomials."""

    parts: Sequence[TimeFunctions]
    breaks: Array
    degree: int | None

    @classmethod
    def of(cls, parts: Sequence[TimeFunctions], longest: float) -> TimeBasis:
        """Join the `parts`. A formula's functions are examined to find where they are smooth."""
        knots = np.unique(np.concatenate([part.breaks for part in parts]))
        degrees = [part.degree for part in parts if isinstance(part, Basis)]
        if len(degrees) == len(parts):
            return cls(parts, knots, max(degrees))

        first, last = _EARLIEST * longest, _LATEST * longest
        # The break at `last` gives panels a scale, however far out a prediction goes.
        cubic = cls(parts, np.union1d(knots[knots > first], [last]), 3)
        if are_cubic(cubic, np.array([first, *cubic.breaks, _FAR * cubic.breaks[-1]])):
            return cubic
        edges = smooth_pieces(lambda u: cubic(np.exp(u)), np.log(first), np.log(last), _MOST_PIECES)
        if edges is None:
            raise ValueError(
                "The hazard of this time_formula cannot be integrated: its terms must be finite at "
                f"all positive times, and smooth on at most {_MOST_PIECES} pieces."
            )
        return replace(cubic, breaks=np.exp(edges), degree=None)

    def __len__(self) -> int:
        return sum(len(part) for part in self.parts)

    def __call__(self, time: Array) -> Array:
        values = [part(time) for part in self.parts]
        return values[0] if len(values) == 1 else np.concatenate(values)


class ShapePredictor(LinearPredictor):
    """Terms in time. Each column is one function of the `basis` times one of the `modifiers`.

    `pairs` is (2, columns): which modifier, and which function. A formula of time may repeat a
    column of the main formula. To detect that, it comes with the main formula's predictor, `level`.
    """

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[TimeTerm],
        longest: float,
        level: LinearPredictor | None = None,
    ) -> None:
        self.layout, self.level = layout, level
        products: list[Product] = []
        for term in terms:
            start = sum(int((product.positions >= 0).sum()) for product in products)
            products += [product.moved_by(start) for product in term.products()]
        self._modifiers = [product.modifiers for product in products if len(product.functions)]
        parts = list(dict.fromkeys(product.functions for product in products))
        self.basis = TimeBasis.of(parts, longest)
        self._positions = _positions([p for p in products if len(p.functions)], parts)
        pairs = np.nonzero(self._positions >= 0)
        self.pairs = np.array(pairs)[:, np.argsort(self._positions[pairs])]

    def modifiers(self, rows: Rows, whitening: Whitening | None = None) -> Array:
        """The (modifiers, rows) array, which has one column if no term reads a covariate."""
        modifiers = stack_columns([np.empty((0, 1)), *(of(rows) for of in self._modifiers)])
        if whitening is None:
            return modifiers
        columns = self._first_columns
        return combine(whitening.to_public[np.ix_(columns, columns)].T, modifiers)

    def design(self, rows: Rows, time: Array) -> Array:
        modifiers, functions = self.pairs
        return align(self.modifiers(rows)[modifiers], time.ndim) * self.basis(time)[functions]

    def whitening(self, rows: Rows, time: Array) -> Whitening:
        """Whiten each group of modifiers that multiply the same functions.

        Every working column is then still one modifier times one function, as the integral needs.
        """
        if self.level is not None:
            self._refuse_repeats(self.level, rows, time)
        size, modifiers = len(self.layout.names), self.modifiers(rows)
        to_public, to_working = np.zeros((size, size)), np.zeros((size, size))
        spread = np.ones(size)
        groups: dict[tuple[int, ...], list[int]] = {}
        for modifier, positions in enumerate(self._positions):
            groups.setdefault(tuple(np.flatnonzero(positions >= 0)), []).append(modifier)
        for functions, members in groups.items():
            part = self._whiten(modifiers[members], members, list(functions), time)
            for columns in self._positions[np.ix_(members, functions)].T:
                to_public[np.ix_(columns, columns)] = part.to_public
                to_working[np.ix_(columns, columns)] = part.to_working
                spread[columns] = part.spread
        return Whitening(to_public, to_working, spread)

    @cached_property
    def _first_columns(self) -> Codes:
        """For each modifier, the column of its first function."""
        return np.array([row[row >= 0][0] for row in self._positions], dtype=np.intp)

    def _whiten(
        self, modifiers: Array, members: list[int], functions: list[int], time: Array
    ) -> Whitening:
        labels = [
            self.layout.names[at].removesuffix("time_1") for at in self._first_columns[members]
        ]
        names = [label.removesuffix(":") or "the baseline" for label in labels]
        if self.level is None:
            return Whitening.of(modifiers, names)
        # A formula's functions may have any unit, where a spline's are of order 1.
        unit = 1 / (abs(self.basis(time)[functions]).max() or 1.0)
        sizes = abs(modifiers).max(axis=1)
        return Whitening.of(modifiers, names, unit, np.diag(_RIDGE * np.where(sizes, sizes, 1)))

    def _refuse_repeats(self, level: LinearPredictor, rows: Rows, time: Array) -> None:
        """Raise a `CollinearError` if the columns are collinear with those of the main formula."""
        together = Layout()
        together.extend(level.layout)
        together.extend(self.layout)
        together.whitening(stack_columns([level.design(rows, time), self.design(rows, time)]))


def _positions(products: Sequence[Product], parts: list[TimeFunctions]) -> Codes:
    """(modifiers, functions): the column of each product, or -1 where there is none."""
    edges = np.cumsum([0, *map(len, parts)])
    blocks = [np.empty((0, edges[-1]), dtype=np.intp)]
    for product in products:
        part = parts.index(product.functions)
        block = np.full((len(product.positions), edges[-1]), -1)
        block[:, edges[part] : edges[part + 1]] = product.positions
        blocks.append(block)
    return np.concatenate(blocks)
