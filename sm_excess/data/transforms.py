"""Terms that learn from the data, such as `ns` and `center`, as records of what they learned."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import interpolate

from sm_excess.data.knots import MOST_DF, check_knots, quantile_knots
from sm_excess.messages import check_count
from sm_excess.numerics.arrays import Array, Floats
from sm_excess.numerics.splines import Basis, natural_spline
from sm_excess.storage.records import record
from sm_excess.storage.references import ClassName

SMOOTH_DF = 9


class Transform(ABC):
    """A learned function of a row's values."""

    @abstractmethod
    def __call__(self, *values: Any) -> Array | pd.Series:
        """One value for each row, or a matrix as (rows, columns)."""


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

    def __call__(self, *values: ArrayLike) -> Array:
        return self.basis(np.asarray(values[0], dtype=float)).T


@dataclass(frozen=True)
class SplineTerm:
    """``ns(x, df=None, knots=None, bounds=None)`` in a formula, or with a penalty ``s(...)``.

    It has `df` columns and ``df - 1`` knots at equally spaced quantiles of `x`, and is linear
    outside `bounds`, by default the range of `x`. The default `df` is 1, and for `s` up to 9.
    """

    is_penalized: bool

    def __call__(self, x: ArrayLike, *args: Any, **keywords: Any) -> Array:
        return self.learn(None, x, *args, **keywords)(x)

    def learn(
        self,
        counts: Floats | None,
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
    ) -> NaturalSpline:
        """The spline for values `x`, each of which stands `counts` times."""
        values = np.asarray(x, dtype=float)
        known = np.isfinite(values)
        values = values[known]
        if df is not None:
            check_count("df", df, most=MOST_DF)
        if knots is None:
            if df is None:
                df = max(2, min(SMOOTH_DF, len(np.unique(values)) - 1)) if self.is_penalized else 1
            knots = quantile_knots(values, None if counts is None else counts[known], df, bounds)
        elif df not in (None, np.size(knots) + 1):
            raise ValueError("Give df or knots, not both.")
        if bounds is None:
            bounds = values.min(), values.max()
        return NaturalSpline(*check_knots(knots, bounds), self.is_penalized)


#: The terms that this package adds to patsy's, by their names in a formula.
OWN_TERMS = {"ns": SplineTerm(is_penalized=False), "s": SplineTerm(is_penalized=True)}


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
