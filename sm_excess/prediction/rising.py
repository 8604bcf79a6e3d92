"""The warning that predicted survival rises with time, for rows that were not in the fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.valid_curves import TOLERATED_RISE, Rise
from sm_excess.exceptions import NegativeHazardWarning
from sm_excess.messages import warn
from sm_excess.numerics.arrays import Array, Codes, quietly
from sm_excess.prediction.curves import ConditionalCurves, Curves

_MOST_ROWS = 100
_STEPS = np.linspace(0, 1, 32)


def telling_rows(rows: Rows) -> Codes:
    """The rows worth checking: all of a few, or else a spread and each column's extremes."""
    if len(rows) <= _MOST_ROWS:
        return np.arange(len(rows))
    chosen = [np.linspace(0, len(rows) - 1, _MOST_ROWS).astype(np.intp)]
    numeric = [np.atleast_2d(v) for v in rows.variables.values() if v.dtype.kind in "biuf"]
    for columns in [*rows.designs.values(), *numeric]:
        chosen += [columns.argmin(axis=1), columns.argmax(axis=1)]
    return np.unique(np.concatenate(chosen))


@quietly
def warn_if_rising(
    curves: Curves, first: float, last: float, expected: Callable[[Array], Array | float], name: str
) -> None:
    """Warn if survival rises between the times `first` and `last`.

    `expected` gives the population's survival, and `name` is what the warning calls the curve.
    """
    in_log_time, in_time = first * (last / first) ** _STEPS, first + (last - first) * _STEPS
    time = np.sort(np.concatenate([in_log_time, in_time]))[:, None]
    each = ConditionalCurves(curves.options, curves.rows, curves.params)
    sign = curves.options.family.hazard_sign(each.at(time))
    if sign is None or not (sign < 0).any():
        return
    rise = Rise.largest_in(curves.survival(time).value * expected(time), time[:, 0])
    if rise.size > TOLERATED_RISE:
        warn(
            f"The fitted hazard is negative for some of these rows: their {name} "
            f"rises by up to {rise.size:.2g}, from time {rise.start:.3g} to {rise.stop:.3g}. "
            "The model does not hold for such covariates or times.",
            NegativeHazardWarning,
        )
