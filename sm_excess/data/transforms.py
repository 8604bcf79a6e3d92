"""The spline terms of a formula, `ns` and `s`, as patsy stateful transforms."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import patsy

from sm_excess.data.knots import check_knots, quantile_knots
from sm_excess.messages import check_count
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.splines import Basis, natural_spline

SMOOTH_DF = 9

# patsy's protocol passes a transform only its arguments, yet knots must follow frequency weights.
_repeats: ContextVar[Array | None] = ContextVar("repeats", default=None)


@contextmanager
def rows_repeated(counts: Array | None) -> Iterator[None]:
    """While this is open, spline terms learn as if each row stood `counts` times."""
    token = _repeats.set(counts)
    try:
        yield
    finally:
        _repeats.reset(token)


class NaturalSpline:
    """``ns(x, df=None, knots=None, bounds=None)``: R's natural cubic spline.

    It has `df` columns and ``df - 1`` knots at equally spaced quantiles of `x`, and is linear
    outside `bounds`, by default the range of `x`.
    """

    knots: Array
    bounds: Array

    def memorize_chunk(
        self, x: Any, df: int | None = None, knots: Any = None, bounds: Any = None
    ) -> None:
        values, counts = np.asarray(x, dtype=float), _repeats.get()
        known = np.isfinite(values)
        values, counts = values[known], None if counts is None else counts[known]
        if df is not None:
            check_count("df", df)
        if knots is None:
            df = df or self._default_df(values)
            knots = quantile_knots(values, counts, df, bounds, "values")
        elif df not in (None, np.size(knots) + 1):
            raise ValueError("Give df or knots, not both.")
        bounds = (values.min(), values.max()) if bounds is None else bounds
        self.knots, self.bounds = check_knots(knots, bounds)

    def memorize_finish(self) -> None:
        """The data comes in one chunk, so nothing is left to do."""

    def transform(self, x: Any, *_: Any, **__: Any) -> Array:
        return self.basis()(np.asarray(x, dtype=float)).T

    def basis(self) -> Basis:
        return natural_spline(self.knots, self.bounds)

    def _default_df(self, values: Array) -> int:
        return 1


class Smooth(NaturalSpline):
    """``s(x, df=None, knots=None, bounds=None)``: a generous natural spline, with a penalty."""

    def _default_df(self, values: Array) -> int:
        return max(2, min(SMOOTH_DF, len(np.unique(values)) - 1))


ns = patsy.stateful_transform(NaturalSpline)
s = patsy.stateful_transform(Smooth)
