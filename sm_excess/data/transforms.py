"""Terms that learn from the data, such as `ns` and `center`, and where their knots go."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, partial, reduce
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import interpolate, linalg

from sm_excess.data.frames import as_codes, find_levels
from sm_excess.exceptions import NewRowsWarning
from sm_excess.messages import check_count, listing, warn
from sm_excess.numerics.arrays import Array, Floats, interact, repeated_quantiles
from sm_excess.numerics.splines import Axis, Basis, Smooth, natural_spline, through
from sm_excess.storage.code import ClassName
from sm_excess.storage.records import record

#: The most columns of one spline.
MOST_DF = 1000
#: The default number of knots in each margin of a tensor product.
MARGIN_DF = 5
#: A value that fewer rows share may point to one person.
FEWEST_ROWS = 5

#: Stands for the level of a random effect in a made-up row. No row has it, so its effect is 0.
AVERAGE_LEVEL = "(average)"

#: The default number of columns of ``s(x)``, and the most variables of a tensor product.
SMOOTH_DF = 9
MOST_MARGINS = 3


def round_step(width: float, parts: int = 100) -> Decimal:
    """The largest 1, 2 or 5 times a power of ten that cuts a width into at least `parts`."""
    most = _decimal(width) / parts
    steps = (Decimal(digit).scaleb(most.adjusted()) for digit in (5, 2, 1))
    return next((step for step in steps if step <= most), Decimal(1))


def rounded_range(lowest: float, highest: float, parts: int = 100) -> tuple[float, float]:
    """A range rounded outwards, so that a saved model holds no patient's extreme value."""
    step = round_step(highest - lowest or abs(highest), parts)
    lower, upper = math.floor(_decimal(lowest) / step), math.ceil(_decimal(highest) / step)
    return float(lower * step), float(upper * step)


def rounded_times(first: float, last: float) -> tuple[float, float]:
    """A range of follow-up rounded outwards: to three digits, and to a thousandth of `last`.

    Coarser bounds move a spline's coefficients visibly from those of R and Stata.
    """
    step = Decimal(1).scaleb(_decimal(first).adjusted() - 2)
    return float(_decimal(first) // step * step), rounded_range(0, last, parts=1000)[1]


def _decimal(value: float) -> Decimal:
    """The number as it prints, so that 0.3 is a multiple of 0.1."""
    return Decimal(repr(float(value)))


def count_distinct(values: Array, enough: int) -> int:
    """The number of distinct values, counted no further than `enough`."""
    if len(np.unique(values[: 20 * enough])) >= enough:
        return enough
    return min(enough, len(np.unique(values)))


def require_distinct(values: Array, df: int, what: str) -> None:
    """Refuse a spline of `df` columns that the values cannot determine."""
    found = count_distinct(values, df + 1)
    if found <= df:
        raise ValueError(
            f"A spline with df={df} needs at least {df + 1} distinct {what}, "
            f"but there {'is' if found == 1 else 'are'} only {found}. Lower df."
        )


def quantile_knots(
    values: Array,
    counts: Array | None,
    pieces: int,
    bounds: ArrayLike | None,
    what: str = "values",
    extra_level: float | None = None,
    unit: float = 0.0,
    first: int = 1,
) -> Array:
    """The knots that cut the values within `bounds` into `pieces` equal shares.

    Where ties would make knots coincide, they are the quantiles of the distinct values. Times in
    whole units crowd into the first few, so there a tied knot moves on by a `unit` instead. They
    give no shape within a unit, so a piece that can bend needs several: the `first` has so many.
    With `extra_level` there is one more knot, at that quantile or halfway through the last share.
    """
    if bounds is not None:
        lower, upper = check_knots([], bounds)[1]
        inside = (values >= lower) & (values <= upper)
        values, counts = values[inside], None if counts is None else counts[inside]
    require_distinct(values, pieces, what)
    levels = np.linspace(0, 1, pieces + 1)
    if extra_level is not None:
        is_last = extra_level > levels[-2] + 1e-9
        levels = np.insert(levels, -1, extra_level if is_last else (1 + levels[-2]) / 2)
    knots = repeated_quantiles(values, counts, levels)
    if unit:
        knots[0] = (first - 1) * unit if bounds is None else max(lower, (first - 1) * unit)
        whole, rank = np.floor(knots[:-1] / unit + 1e-6), np.arange(len(knots) - 1)
        knots[1:-1] = unit * (np.maximum.accumulate(whole - rank) + rank)[1:]
    if np.diff(knots).min() <= 1e-9 * (knots[-1] - knots[0]):
        knots = np.quantile(np.unique(values), levels)
    return knots[1:-1]


def check_knots(knots: ArrayLike, bounds: ArrayLike) -> tuple[Array, Array]:
    """Sorted knots and the two bounds as arrays, if they make a spline."""
    knots = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if len(knots) > MOST_DF:
        raise ValueError(f"There are {len(knots):,} knots, but the limit is {MOST_DF:,}.")
    bounds = np.array(bounds, dtype=float)
    if bounds.shape != (2,) or not (np.isfinite(bounds).all() and bounds[0] < bounds[1]):
        raise ValueError(f"bounds must be two finite numbers, lower first, not {bounds.tolist()}.")
    if not np.all(np.diff([bounds[0], *knots, bounds[1]]) > 0):
        raise ValueError(
            f"knots must be distinct and lie strictly between the bounds {bounds[0]:g} and "
            f"{bounds[1]:g}, but are {listing(knots, 10)}."
        )
    return knots, bounds


def margin_knots(
    columns: Sequence[Array],
    df: int | Sequence[int | None] | None,
    knots: Sequence[ArrayLike | None] | None,
) -> list[Array]:
    """The knots of each margin of a tensor product, ends included."""
    sizes = list(df) if isinstance(df, Sequence | np.ndarray) else [df] * len(columns)
    if len(sizes) != len(columns):
        raise ValueError(f"df must be one number, or one for each of the {len(columns)} margins.")
    given = [None] * len(columns) if knots is None else knots
    is_listed = isinstance(given, Sequence | np.ndarray) and len(given) == len(columns)
    if not is_listed or any(own is not None and np.ndim(own) != 1 for own in given):
        raise ValueError(f"knots must hold a list for each of the {len(columns)} margins.")
    return [_knots_of_margin(*margin) for margin in zip(columns, sizes, given, strict=True)]


def _knots_of_margin(values: Array, df: int | None, given: ArrayLike | None) -> Array:
    if df is not None:
        check_count("df", df, 2, MOST_DF)
    if given is not None:
        knots = np.sort(np.asarray(given, dtype=float))
        if df not in (None, len(knots)):
            raise ValueError("Give df or knots, not both.")
        if len(knots) < 2 or not (np.isfinite(knots).all() and np.diff(knots).all()):
            raise ValueError(
                f"a margin needs two or more distinct, finite knots, not {listing(knots, 10)}."
            )
        return knots
    distinct = np.unique(values[np.isfinite(values)])
    size = df or max(2, min(MARGIN_DF, len(distinct)))
    if len(distinct) < size:
        raise ValueError(
            f"a margin with df={size} needs as many distinct values, but has {len(distinct)}."
        )
    knots = np.quantile(distinct, np.linspace(0, 1, size))
    knots[[0, -1]] = rounded_range(knots[0], knots[-1])
    return knots


class Transform(ABC):
    """A learned function of a row's values."""

    is_penalized: bool = False

    @abstractmethod
    def __call__(self, *values: Any) -> Array | pd.Series:
        """One value for each row, or a matrix as (rows, columns)."""

    @property
    def breaks(self) -> Floats:
        """The values at which a spline changes from one polynomial to the next."""
        return getattr(self, "knots", np.empty(0))

    def smooth(self, names: Sequence[str]) -> Smooth:
        """The penalties on its columns, if it `is_penalized`, for variables of these `names`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Term:
    """A function for formulas, such as `ns`, that this package adds to patsy's.

    `learn` takes the rows' frequency weights and the call's arguments. A term that `stands_alone`
    may also be called outside a formula.
    """

    learn: Callable[..., Transform]
    stands_alone: bool = False

    def __call__(self, *args: Any, **keywords: Any) -> Array | pd.Series:
        if not self.stands_alone:
            raise ValueError("it is a term of a regression, and cannot be used here")
        return self.learn(None, *args, **keywords)(args[0] if args else keywords["x"])


@record("natural_spline")
@dataclass(frozen=True)
class NaturalSpline(Transform):
    """R's natural cubic spline. That of ``s(x)`` has a penalty on its roughness."""

    knots: Floats
    bounds: Floats
    is_penalized: bool = False

    @property
    def basis(self) -> Basis:
        return natural_spline(self.knots, self.bounds)

    @property
    def breaks(self) -> Floats:
        return np.concatenate([self.knots, self.bounds])

    def smooth(self, names: Sequence[str]) -> Smooth:
        return Smooth.curve(Axis(names[0], self.basis))

    def __call__(self, *values: ArrayLike) -> Array:
        return self.basis(np.asarray(values[0], dtype=float)).T


def _learn_spline(
    is_penalized: bool,
    counts: Floats | None,
    /,
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
) -> NaturalSpline:
    """``ns(x, df=None, knots=None, bounds=None)`` in a formula, or with a penalty ``s(...)``.

    It has `df` columns and ``df - 1`` knots at equally spaced quantiles of `x`, and is linear
    outside `bounds`, by default the range of `x` rounded outwards. The default `df` is 1, and for
    `s` up to 9.
    """
    values = np.asarray(x, dtype=float)
    known = np.isfinite(values)
    values = values[known]
    if df is not None:
        check_count("df", df, most=MOST_DF)
    if knots is None:
        if df is None:
            df = max(2, min(SMOOTH_DF, len(np.unique(values)) - 1)) if is_penalized else 1
        knots = quantile_knots(values, None if counts is None else counts[known], df, bounds)
    elif df not in (None, np.size(knots) + 1):
        raise ValueError("Give df or knots, not both.")
    if bounds is None:
        bounds = rounded_range(values.min(), values.max())
    return NaturalSpline(*check_knots(knots, bounds), is_penalized)


@record("margin")
@dataclass(frozen=True)
class Margin(Transform):
    """The natural cubic splines in one variable of a tensor product, by their `values` at `knots`.

    Each row of `values` is an eigenvector of the roughness penalty, the straightest first, and
    `roughness` has the eigenvalues. The rows are orthogonal and of one length, so the penalty is
    that of the basis whose coefficients are the values at the knots.
    """

    knots: Floats
    values: Floats
    roughness: Floats

    @classmethod
    def of(cls, knots: Floats, orthogonal_to: Floats, with_constant: bool) -> Margin:
        """The splines whose values at the knots are `orthogonal_to` a vector, and perhaps 1."""
        free = linalg.null_space(orthogonal_to[None]).T * np.sqrt(len(knots))
        directions, roughness = through(knots, free).roughness()
        values, roughness = (directions @ free)[::-1], roughness[::-1]
        # An eigenvector's sign is arbitrary: make its last value positive.
        values = values * np.where(values[:, -1:] < 0, -1, 1)
        if with_constant:
            return cls(knots, np.insert(values, 0, 1.0, axis=0), np.insert(roughness, 0, 0.0))
        return cls(knots, values, roughness.copy())

    @cached_property
    def basis(self) -> Basis:
        return through(self.knots, self.values)

    def smooth(self, names: Sequence[str]) -> Smooth:
        axis = Axis(names[0], self.basis)
        return Smooth.of_eigenvectors(axis, np.eye(len(self.values)), self.roughness)

    def __call__(self, *values: ArrayLike) -> Array:
        return self.basis(np.asarray(values[0], dtype=float)).T


@record("tensor_product")
@dataclass(frozen=True)
class TensorProduct(Transform):
    """The products of the `margins`' splines, with a penalty along each.

    Where it `has_main_effects`, each margin starts with the constant, and the product of those is
    left to the intercept.
    """

    margins: list[Margin]
    has_main_effects: bool

    is_penalized = True

    def smooth(self, names: Sequence[str]) -> Smooth:
        curves = [margin.smooth([name]) for margin, name in zip(self.margins, names, strict=True)]
        product = reduce(Smooth.times, curves)
        return product.without_constant() if self.has_main_effects else product

    def __call__(self, *values: ArrayLike) -> Array:
        margins = [margin(x).T for margin, x in zip(self.margins, values, strict=True)]
        product = reduce(interact, margins)
        return (product[1:] if self.has_main_effects else product).T


def _learn_tensor(
    has_main_effects: bool,
    counts: Floats | None,
    /,
    *variables: ArrayLike,
    df: int | Sequence[int | None] | None = None,
    knots: Sequence[ArrayLike | None] | None = None,
) -> TensorProduct:
    """``te(a, b, ..., df=None, knots=None)`` in a formula, or without main effects ``ti(...)``.

    `df` counts each margin's knots. `knots` has a list for each margin, ends included, or None.
    """
    if not 1 <= len(variables) <= MOST_MARGINS:
        raise ValueError(f"it takes up to {MOST_MARGINS} variables, not {len(variables)}.")
    if any(np.ndim(x) != 1 or np.asarray(x).dtype.kind not in "biuf" for x in variables):
        raise ValueError(
            "each margin must be one column of numbers. For a surface in each level of a "
            "factor, write te(a, b):factor."
        )
    columns = [np.asarray(x, dtype=float) for x in variables]
    placed = margin_knots(columns, df, knots)
    size = math.prod(map(len, placed))
    if size > MOST_DF:
        raise ValueError(f"it makes {size:,} columns, but the limit is {MOST_DF:,}. Lower df.")
    margins = [
        _margin(*pair, counts, has_main_effects) for pair in zip(columns, placed, strict=True)
    ]
    return TensorProduct(margins, has_main_effects)


def _margin(x: Floats, knots: Floats, counts: Floats | None, has_main_effects: bool) -> Margin:
    if has_main_effects:
        return Margin.of(knots, np.ones(len(knots)), with_constant=True)
    # Without main effects, each spline has mean 0 over the rows.
    known = np.isfinite(x)
    cardinal = through(knots, np.eye(len(knots)))(x[known])
    means = np.average(cardinal, axis=1, weights=None if counts is None else counts[known])
    return Margin.of(knots, means, with_constant=False)


@record("random_levels")
@dataclass(frozen=True)
class RandomLevels(Transform):
    """The indicators of a random effect's `levels`. Any other level has no effect.

    A level is None once it has been withheld, with the data, for having too few patients.
    """

    levels: list[object]

    is_penalized = True

    @property
    def labels(self) -> list[str]:
        """What stands for each level in its parameter's name."""
        return [
            f"withheld_{i}" if level is None else str(level) for i, level in enumerate(self.levels)
        ]

    def smooth(self, names: Sequence[str]) -> Smooth:
        return Smooth.random_effect(names[0], self.levels)

    def __call__(self, *values: pd.Series | Array) -> Array:
        codes, found = as_codes(values[0])
        positions = find_levels(found, self.levels)
        pairs = zip(found, positions, strict=True)
        if None in self.levels and any(at < 0 and level != AVERAGE_LEVEL for level, at in pairs):
            warn(
                "Some of these rows have a level of ranef() that is new, or that was withheld with "
                "the data for its few patients. Its effect is taken as 0.",
                NewRowsWarning,
            )
        indicators = np.array([*positions, -1])[codes] == np.arange(len(self.levels))[:, None]
        return np.where(codes < 0, np.nan, indicators).T


def _learn_levels(counts: Floats | None, /, *variables: pd.Series | Array) -> RandomLevels:
    """``ranef(x)`` in a formula: a normal random effect for each level of `x`."""
    if len(variables) != 1 or np.ndim(variables[0]) != 1:
        raise ValueError("it takes one column, without C(), as in ranef(hospital).")
    levels = as_codes(variables[0])[1]
    if not 2 <= len(levels) <= MOST_DF:
        raise ValueError(
            f"it needs from 2 to {MOST_DF:,} levels, but there are {len(levels):,}. "
            "The keyword groups= takes any number."
        )
    return RandomLevels(levels)


#: The terms that this package adds to patsy's, by their names in a formula.
OWN_TERMS: dict[str, Term] = {
    "ns": Term(partial(_learn_spline, False), stands_alone=True),
    "s": Term(partial(_learn_spline, True), stands_alone=True),
    "te": Term(partial(_learn_tensor, True)),
    "ti": Term(partial(_learn_tensor, False)),
    "ranef": Term(_learn_levels),
}


@record("standardization")
@dataclass(frozen=True)
class Standardization(Transform):
    """patsy's `center` and `standardize`: ``(x - shift) / scale``."""

    shift: Floats
    scale: Floats

    def __call__(self, *values: ArrayLike) -> Array | pd.Series:
        (x,) = values
        standardized = (np.asarray(x, dtype=float) - self.shift) / self.scale
        return pd.Series(standardized, x.index) if isinstance(x, pd.Series) else standardized


@record("b_spline")
@dataclass(frozen=True)
class BSpline(Transform):
    """patsy's `bs`. `knots` includes the two bounds, beyond which it is an error.

    In a formula of time, it `extrapolates` instead, in a straight line.
    """

    knots: Floats
    degree: int
    include_intercept: bool
    extrapolates: bool = False

    def __call__(self, *values: ArrayLike) -> Array:
        x = np.asarray(values[0], dtype=float).ravel()
        inside = np.clip(x, self.knots[0], self.knots[-1])
        beyond = np.nan_to_num(x - inside)
        if beyond.any() and not self.extrapolates:
            raise ValueError(
                f"some values fall outside the outermost knots, {self.knots[0]:g} and "
                f"{self.knots[-1]:g}. Give wider lower_bound and upper_bound, or use ns()"
            )
        knots = np.pad(self.knots, self.degree, mode="edge")
        spline = interpolate.BSpline(knots, np.eye(len(knots) - self.degree - 1), self.degree)
        basis = spline(inside)
        if beyond.any():
            basis += spline(inside, 1) * beyond[:, None]
        return basis if self.include_intercept else basis[:, 1:]


@record("cubic_regression_spline")
@dataclass(frozen=True)
class CubicRegressionSpline(Transform):
    """patsy's `cr`, or its cyclic `cc`. `knots` includes the two bounds."""

    kind: Literal["cr", "cc"]
    knots: Floats
    constraints: Floats | None

    def __call__(self, *values: ArrayLike) -> Array:
        spline = patsy.cr if self.kind == "cr" else patsy.cc
        lower, upper = self.knots[[0, -1]]
        return np.asarray(spline(values[0], None, self.knots[1:-1], lower, upper, self.constraints))


@record("basis_product")
@dataclass(frozen=True)
class BasisProduct(Transform):
    """patsy's `te`: the row-wise product of spline bases, without a penalty."""

    constraints: Floats | None

    def __call__(self, *values: ArrayLike) -> Array:
        return np.asarray(patsy.te(*values, constraints=self.constraints))


@record("own_transform")
@dataclass(frozen=True)
class OwnTransform(Transform):
    """A user's own patsy stateful transform: its class, and its attributes after learning."""

    owner: ClassName
    attributes: dict[str, object]

    def __call__(self, *values: object, **keywords: object) -> Array | pd.Series:
        transform: Any = object.__new__(self.owner.resolve())
        vars(transform).update(self.attributes)
        return transform.transform(*values, **keywords)
