"""The columns of a predictor that vary with time, for the models on either scale.

A *modifier* is a per-row factor on some functions of time: 1 for the baseline, or a covariate whose
effect varies with time.
A term gives its `columns` and their `slopes` in time, each as (columns, ...). It also gives them as
`products` of modifiers and functions, which lets all rows share the nodes of an integral.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from sm_excess.data.design import Design, separated
from sm_excess.data.frames import Table, Variable
from sm_excess.data.rows import Rows
from sm_excess.hazards.family import Layout, LinearPredictor, exit_times
from sm_excess.numerics.arrays import Array, Codes, align, combine, interact, stack_columns
from sm_excess.numerics.splines import Axis, Basis, Smooth
from sm_excess.numerics.whitening import DesignSums, Whitening

# The step of a central difference in log time that balances truncation against rounding.
_LOG_STEP = 1e-5

# The times at which a formula of time is examined, as shares of the longest follow-up.
_EARLIEST, _LATEST = 1e-12, 2.0
_MOST_PIECES = 100
# The formula's last piece is examined up to this multiple of the last break.
_FAR = 1e6
# A ridge on a formula's modifiers, as a share of their size. Without it, modifiers that only a
# penalty identifies would be refused as collinear.
_RIDGE = 1e-3

#: From an array of points to (functions, *points.shape).
Functions: TypeAlias = Callable[[Array], Array]
#: Functions of time alone, with the `breaks` at which they are known not to be smooth.
TimeFunctions: TypeAlias = "Basis | _FormulaFunctions"
TimeTerm: TypeAlias = "TimeSplineTerm | FormulaTerm"
#: Some functions; what gives their (modifiers, rows or 1); and as (modifiers, functions) where each
#: product is among the term's columns, or -1 if it is left out.
Product: TypeAlias = "tuple[TimeFunctions, Callable[[Rows], Array], Codes]"

# A function is smooth where its Chebyshev series of this degree dies away to this share of it.
_DEGREE = 15
_TOLERANCE = 1e-11
# Each round of the search narrows a break down by this factor.
_CANDIDATES, _ROUNDS = 32, 9


@dataclass(frozen=True)
class TimeSplineTerm:
    """A spline in time or log time, alone or times some columns of the `tvc` design."""

    basis: Basis
    on_log_time: bool
    modifiers: list[int] | None = None

    def columns(self, rows: Rows, time: Array) -> Array:
        return self._modified(rows, self.basis(np.log(time) if self.on_log_time else time))

    def slopes(self, rows: Rows, time: Array) -> Array:
        if not self.on_log_time:
            return self._modified(rows, self.basis.derivative()(time))
        slopes = self.basis.derivative()(np.log(time))
        slopes /= time
        return self._modified(rows, slopes)

    def products(self) -> Iterator[Product]:
        assert not self.on_log_time
        count = 1 if self.modifiers is None else len(self.modifiers)
        positions = np.arange(count * len(self.basis)).reshape(count, len(self.basis))
        yield self.basis, lambda rows: self._modified(rows, np.ones((1, 1))), positions

    def _modified(self, rows: Rows, values: Array) -> Array:
        if self.modifiers is None:
            return values
        return interact(rows.designs["tvc"][self.modifiers], values)


@dataclass(frozen=True)
class FormulaTerm:
    """Any formula of time. With `from_zero`, each column's value at time 0 is subtracted."""

    design: Design
    from_zero: bool

    def columns(self, rows: Rows, time: Array) -> Array:
        values = _evaluate(self.design, rows.variables, time)
        if not self.from_zero:
            return values
        return values - align(_evaluate(self.design, rows.variables, np.zeros(1)), values.ndim - 1)

    def slopes(self, rows: Rows, time: Array) -> Array:
        later = _evaluate(self.design, rows.variables, time * np.exp(_LOG_STEP))
        earlier = _evaluate(self.design, rows.variables, time * np.exp(-_LOG_STEP))
        return (later - earlier) / (2 * _LOG_STEP * time)

    def products(self) -> Iterator[Product]:
        assert not self.from_zero
        shared: dict[tuple[str, ...], _FormulaFunctions] = {}
        for part in separated(self.design):
            functions = shared.setdefault(
                tuple(part.in_time.names), _FormulaFunctions(part.in_time)
            )
            yield functions, partial(_modifiers, part.covariates), part.positions


@dataclass(frozen=True, eq=False)
class _FormulaFunctions:
    """The columns of a design that reads only time."""

    design: Design

    @property
    def breaks(self) -> Array:
        """The knots of its splines, as they would be if each were a spline in time itself."""
        breaks = [
            transform.breaks / self.design.time_columns[name]
            for expression in self.design.expressions
            for transform in expression.transforms.values()
            for name in expression.variables
        ]
        return np.concatenate([[], *breaks])

    def __len__(self) -> int:
        return len(self.design.names)

    def __call__(self, time: Array) -> Array:
        return _evaluate(self.design, {}, time)


def _modifiers(design: Design, rows: Rows) -> Array:
    return _evaluate(design, rows.variables, np.zeros(1))


def _evaluate(design: Design, variables: Mapping[str, Array], time: Array) -> Array:
    """A design's (columns, ...) at covariates and times that broadcast against each other."""
    values = {name: time * factor for name, factor in design.time_columns.items()}
    values |= {name: variables[name] for name in design.covariates}
    shape = np.broadcast_shapes(time.shape, *(array.shape for array in values.values()))
    columns: dict[str, Variable] = {
        k: pd.Series(np.broadcast_to(v, shape).flatten()) for k, v in values.items()
    }
    matrix = design.matrix(Table(columns, pd.RangeIndex(math.prod(shape))), checks_rows=False)
    return matrix.reshape(len(matrix), *shape)


def time_terms(
    designs: Mapping[str, Design],
    baseline: Basis | None,
    tvc: Mapping[str, Basis],
    *,
    penalized: bool,
    on_log_time: bool = False,
    from_zero: bool = False,
) -> tuple[Layout, list[TimeTerm]]:
    """A model's terms in time, and the layout of their coefficients.

    They are the `baseline`, or without one the formula of time, and then a spline for each term of
    the `tvc` design. If `penalized`, each curve in time has a penalty. A smooth that varies with
    time is a tensor product with time, and is penalised both ways in any case.
    """
    layout, terms = Layout(), list[TimeTerm]()

    def add_curve(term: str, label: str, basis: Basis, has_penalty: bool) -> list[int]:
        columns = layout.add(term, [f"{label}_{i + 1}" for i in range(len(basis))])
        if has_penalty:
            layout.penalize(label, columns, Smooth.curve(Axis("time", basis, on_log_time)))
        return columns

    if baseline is None:
        terms.append(FormulaTerm(designs["time"], from_zero))
        layout.extend(Layout.of_design(designs["time"]))
    else:
        terms.append(TimeSplineTerm(baseline, on_log_time))
        add_curve("time", "time", baseline, penalized)
    if "tvc" not in designs:
        return layout, terms

    names, smooths = designs["tvc"].names, list(designs["tvc"].smooths())
    in_smooths = {modifier for _, modifiers, _ in smooths for modifier in modifiers}
    for term, modifiers in designs["tvc"].terms.items():
        basis = tvc[term]
        terms.append(TimeSplineTerm(basis, on_log_time, modifiers))
        curves = {
            i: add_curve(
                f"{term}:time", f"{names[i]}:time", basis, penalized and i not in in_smooths
            )
            for i in modifiers
        }
        for label, own, smooth in smooths:
            if own[0] in curves and len(basis):
                surface = smooth.times(Smooth.curve(Axis("time", basis, on_log_time)))
                layout.penalize(f"{label}:time", [at for i in own for at in curves[i]], surface)
    return layout, terms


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
        if _are_cubic(cubic, np.array([first, *cubic.breaks, _FAR * cubic.breaks[-1]])):
            return cubic
        edges = _smooth_pieces(
            lambda u: cubic(np.exp(u)), np.log(first), np.log(last), _MOST_PIECES
        )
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
        products = [list(term.products()) for term in terms]
        parts = list(dict.fromkeys(functions for own in products for functions, _, _ in own))
        self.basis, edges = TimeBasis.of(parts, longest), np.cumsum([0, *map(len, parts)])
        # The column of each product of a modifier and a function, or -1 where there is none.
        self._positions = np.empty((0, edges[-1]), dtype=np.intp)
        self._modifiers: list[Callable[[Rows], Array]] = []
        for own in products:
            start = np.count_nonzero(self._positions >= 0)
            for functions, modifiers, positions in own:
                if not len(functions):
                    continue
                block, part = np.full((len(positions), edges[-1]), -1), parts.index(functions)
                block[:, edges[part] : edges[part + 1]] = np.where(
                    positions < 0, -1, positions + start
                )
                self._positions = np.concatenate([self._positions, block])
                self._modifiers.append(modifiers)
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

    def whitening(self, rows: Rows) -> Whitening:
        """Whiten each group of modifiers that multiply the same functions.

        Every working column is then still one modifier times one function, as the integral needs.
        """
        if self.level is not None:
            self._refuse_repeats(self.level, rows)
        size = len(self.layout.names)
        to_public, to_working = np.zeros((size, size)), np.zeros((size, size))
        spread = np.ones(size)
        groups: dict[tuple[int, ...], list[int]] = {}
        for modifier, positions in enumerate(self._positions):
            groups.setdefault(tuple(np.flatnonzero(positions >= 0)), []).append(modifier)
        for functions, members in groups.items():
            part = self._whiten(rows, members, list(functions))
            for columns in self._positions[np.ix_(members, functions)].T:
                to_public[np.ix_(columns, columns)] = part.to_public
                to_working[np.ix_(columns, columns)] = part.to_working
                spread[columns] = part.spread
        return Whitening(to_public, to_working, spread)

    @cached_property
    def _first_columns(self) -> Codes:
        """For each modifier, the column of its first function."""
        return np.array([row[row >= 0][0] for row in self._positions], dtype=np.intp)

    def _whiten(self, rows: Rows, members: list[int], functions: list[int]) -> Whitening:
        modifiers = rows.summed(lambda part: DesignSums.of(self.modifiers(part)[members]))
        labels = [
            self.layout.names[at].removesuffix("time_1") for at in self._first_columns[members]
        ]
        names = [label.removesuffix(":") or "the baseline" for label in labels]
        if self.level is None:
            return Whitening.of(modifiers, names)
        # A formula's functions may have any unit, where a spline's are of order 1.
        in_time = rows.summed(lambda part: DesignSums.of(self.basis(exit_times(part))[functions]))
        unit, sizes = 1 / (in_time.sizes.max() or 1.0), modifiers.sizes
        return Whitening.of(modifiers, names, unit, np.diag(_RIDGE * np.where(sizes, sizes, 1)))

    def _refuse_repeats(self, level: LinearPredictor, rows: Rows) -> None:
        """Raise a `CollinearError` if the columns are collinear with those of the main formula."""
        together = Layout()
        together.extend(level.layout)
        together.extend(self.layout)

        def sums(part: Rows) -> DesignSums:
            return DesignSums.of(
                stack_columns([p.design(part, exit_times(part)) for p in (level, self)])
            )

        together.whitening(rows.summed(sums))


def _are_cubic(functions: Functions, edges: Array) -> bool:
    """Whether the functions are polynomials of degree 3 or less between consecutive `edges`."""
    # At an edge itself a function may already have the value of the next piece.
    margin = 1e-10 * np.diff(edges)
    series = _chebyshev_series(functions, edges[:-1] + margin, edges[1:] - margin)
    # The last piece may be vast, so its values do not set the scale of the earlier ones.
    sizes = np.maximum.accumulate(series.max(axis=2), axis=1).clip(series[:, :-1].max())
    return bool(np.all(series[..., 4:].max(axis=2) <= _TOLERANCE * sizes))


def _smooth_pieces(functions: Functions, lower: float, upper: float, most: int) -> Array | None:
    """Edges from `lower` to `upper`, between which polynomials follow the functions closely.

    Each piece is as long as it can be, so a jump or a kink ends one. The result is None if that
    takes more than `most` pieces.
    """
    sizes = abs(functions(np.linspace(lower, upper, 200))).max(axis=1, keepdims=True)
    edges = [lower]
    while edges[-1] < upper:
        if len(edges) > most:
            return None
        smooth_to, rough_at = edges[-1], upper
        for _ in range(_ROUNDS):
            ends = np.linspace(smooth_to, rough_at, _CANDIDATES + 1)
            series = _chebyshev_series(functions, np.array(edges[-1:]), ends[1:])
            is_smooth = np.all(series[..., -2:].sum(axis=2) <= _TOLERANCE * sizes, axis=0)
            if is_smooth.all():
                break
            first = int(is_smooth.argmin())
            smooth_to, rough_at = ends[first], ends[first + 1]
        edges.append(rough_at)
    return np.array(edges)


def _chebyshev_series(functions: Functions, lower: Array, upper: Array) -> Array:
    """The absolute coefficients on each interval, as (functions, intervals, degrees)."""
    points, to_series = _lobatto_rule()
    return abs(functions(lower[:, None] + (upper - lower)[:, None] * points) @ to_series)


@cache
def _lobatto_rule() -> tuple[Array, Array]:
    """Points on [0, 1], and the matrix that turns values there into Chebyshev coefficients.

    The points include both ends, so that a jump close to an end is not missed.
    """
    points = chebyshev.chebpts2(_DEGREE + 1)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, _DEGREE)).T
