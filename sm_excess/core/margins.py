"""Average marginal effects: how the mean of a quantity moves with each variable of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.core.summary import Report, Summary, limit_labels
from sm_excess.data.design import Design
from sm_excess.data.frames import as_codes, as_numbers, widen, with_columns
from sm_excess.data.rows import Rows
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.hazards.time_terms import FormulaTerm
from sm_excess.messages import listing, warn
from sm_excess.numerics.arrays import Array, Codes
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.answers import checked_groups, group_codes
from sm_excess.prediction.estimands import Average, Averages, Influences, Statistic
from sm_excess.prediction.estimates import Estimates
from sm_excess.prediction.prediction import SINGLE, Prediction
from sm_excess.prediction.request import Request
from sm_excess.prediction.uncertainty import measure_contrast
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved

# statsmodels' own names, with its spelling of the last.
_COLUMNS = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]

# Half the step of a central difference, as a share of the variable's standard deviation.
_STEP = 1e-5
# The smallest step that rounding allows, as a share of the variable's largest value.
_LEAST_STEP = 1e-11
# Jumps are searched for in so many rows, on ever finer grids of so many values. A column has jumped
# if it still moves by this share of its range between two values of the last grid.
_PROBED_ROWS, _ZOOMS, _GRID, _JUMP = 12, 7, 65, 1e-3
# A variable with up to so many values is also tried at each, for a jump of this share.
_MOST_SEEN, _SINGLE_JUMP = 200, 0.05
# When a formula of time is checked for such jumps, as shares of the longest follow-up.
_CHECKED_TIMES = np.array([[0.01], [0.1], [0.5], [1.0]])


@record("marginal_effects")
@dataclass(eq=False, repr=False)
class MarginalEffects(Displayed, Saved):
    """Average marginal effects: what `get_margeff` returns.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        One value for each variable (or level) and time, times varying fastest.
    margeff_cov : ndarray
        Their joint covariance.
    """

    _estimates: Estimates
    #: The name of the model's class.
    _model: str
    _is_unconditional: bool

    @property
    def _prediction(self) -> Prediction:
        return Prediction({SINGLE: self._estimates})

    @property
    def margeff(self) -> Array:
        return self._prediction.predicted

    @property
    def margeff_se(self) -> Array:
        return self._prediction.se

    @property
    def margeff_cov(self) -> Array:
        return self._prediction.cov().to_numpy()

    @property
    def tvalues(self) -> Array:
        return self._prediction.test()["statistic"].to_numpy()

    @property
    def pvalues(self) -> Array:
        return self._prediction.test()["pvalue"].to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limits, as two columns."""
        return self._prediction.conf_int(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects under statsmodels' headings, by variable and, if there are several, time.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        found = self._estimates
        index = found.index() if len(found.values) > 1 else found.row_index()
        columns = self.margeff, self.margeff_se, self.tvalues, self.pvalues, *self.conf_int(alpha).T
        return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)), index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as text, CSV, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        Summary
        """
        times = self._estimates.times
        table = self.summary_frame(alpha)
        table.columns = pd.Index(["dy/dx", "std err", "z", "P>|z|", *limit_labels(alpha)])
        left = {"Quantity": self._estimates.caption.quantity}
        if times is not None and len(times) > 1:
            table.index = pd.Index([f"{name} at {time:g}" for name, time in table.index])
        elif times is not None:
            left["Time"] = f"{times[0]:g}"
        right = {"Errors": "unconditional" if self._is_unconditional else "for these rows"}
        notes = ["For a level of a factor, dy/dx is the change from the reference level."]
        return Summary(Report(f"{self._model} Marginal Effects", left, right, [("", table)], notes))

    def _display(self) -> Display:
        quantity = self._estimates.caption.quantity
        return Display(f"Marginal effects on the {quantity}", tables=[("", self.summary_frame())])


@dataclass(frozen=True)
class _Change:
    """A variable's move from the rows `before` to the rows `after`, by the amount `size`."""

    name: str
    before: Callable[[], Rows]
    after: Callable[[], Rows]
    size: float = 1.0


def marginal_effects(request: Request, dummy: bool, influences: Influences) -> Estimates:
    """The effect of each numeric variable, and of each level of a factor against its reference.

    With `dummy`, a variable of zeros and ones is changed from 0 to 1 rather than by a little.
    """
    asked = request.asked()
    groups, invalid = checked_groups(request, [asked], *group_codes(request))
    (group,) = groups.values()
    frame = asked.frame if asked.is_new else request.frame
    variables = _Variables(request, frame, group.positions, dummy)
    found = {name: variables.changes(name) for name in variables.names}
    changes = [change for of_variable in found.values() for change in of_variable]
    if not changes:
        raise ValueError("The model has no variable with a marginal effect.")
    if lacking := [name for name, of_variable in found.items() if not of_variable]:
        warn(
            f"There is no marginal effect of {listing(lacking)}, in which the model is not smooth. "
            "Compare two values with at= and reference= in get_prediction.",
            UndefinedEstimateWarning,
        )
    request.refuse_oversized(2 * len(changes) * len(frame), len(changes))

    # The levels of a factor share the average at their reference.
    sides = dict.fromkeys(rows for change in changes for rows in (change.before, change.after))
    position = {rows: at for at, rows in enumerate(sides)}
    statistics = [
        Statistic([position[change.before], position[change.after]], partial(_slope, change.size))
        for change in changes
    ]
    averages = [Average(rows, group, is_plain=True) for rows in sides]
    target = Averages(request.shared_time, averages, statistics)
    effects = measure_contrast(request, target, influences, null=0.0)
    request.estimand.review(effects.values)
    names = pd.DataFrame({"variable": [change.name for change in changes]})
    return effects.blanked(invalid).of_groups(names)


def _slope(size: float, pair: Sequence[Jet]) -> Jet:
    return (pair[1] - pair[0]) / size


@dataclass(frozen=True)
class _Variables:
    """The variables that the formulas read in a `frame`, whose rows at `used` are averaged."""

    request: Request
    frame: pd.DataFrame
    used: Codes
    dummy: bool

    @property
    def names(self) -> list[str]:
        predictor = self.request.predictor
        read = predictor.columns(self.request.which)
        return [name for name in predictor.spec.covariates if name in read]

    @cached_property
    def derived(self) -> dict[str, dict[str, pd.Series]]:
        return {name: self.request.derived_from(name) for name in self.names}

    @property
    def _table_strata(self) -> set[str]:
        """The columns that choose a life table, which has nothing between their values."""
        predictor = self.request.predictor
        return {*predictor.spec.columns_of("by")} & {*predictor.table_columns(self.request.which)}

    def changes(self, name: str) -> list[_Change]:
        """The variable's changes. There are none for a number in which the model jumps."""
        values = widen(self.frame[name])
        seen = as_codes(values.iloc[self.used])[1]
        codings = [
            _reference_first(design, key)
            for design in self.request.predictor.spec.designs.values()
            for key, factor in design.factors.items()
            if factor.levels is not None and name in factor.expression.variables
        ]
        levels = next((coding for coding in codings if set(seen) <= set(coding)), None)
        if levels is None and (values.dtype.kind in "bO" or name in self._table_strata):
            levels = as_codes(self.request.frame.get(name, values))[1]
        if levels is not None:
            reference, *others = (self._rows(name, level) for level in levels)
            pairs = zip(levels[1:], others, strict=True)
            return [_Change(f"{name}[T.{level}]", reference, rows) for level, rows in pairs]
        if codings or values.dtype.kind not in "iuf":
            return []
        if (self.dummy or self.derived[name]) and set(seen) <= {0, 1}:
            return [_Change(name, self._rows(name, 0), self._rows(name, 1))]
        return self._derivative(name)

    def _derivative(self, name: str) -> list[_Change]:
        """The change for a central difference, or none if the model jumps in the variable."""
        values = as_numbers(self.frame[name], name)
        used = values[self.used]
        is_constant = used.min() == used.max()
        spread = (abs(used[0]) or 1.0) if is_constant else used.std()
        step = max(_STEP * spread, _LEAST_STEP * abs(used).max())
        if not is_constant:
            # A term such as a square root need not exist beyond the values that occur.
            values = values.clip(used.min() + 1.001 * step, used.max() - 1.001 * step)
        derived = self.derived[name].values()
        is_grouped = any(own.dtype.kind not in "iuf" or not own.is_unique for own in derived)
        if is_grouped or self._jumps(name, used.min(), used.max(), step):
            return []
        if self._singles_out(name, np.unique(used), step):
            return []
        if not is_constant and self._is_vertical(name, used.min(), step):
            return []
        before, after = self._rows(name, values - step), self._rows(name, values + step)
        return [_Change(name, before, after, 2 * step)]

    def _jumps(self, name: str, low: float, high: float, step: float) -> bool:
        """Whether a column of a design jumps as the variable runs from `low` to `high`."""
        reach = None
        if low == high:
            low, high = low - step, high + step
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _GRID)
            columns = self._columns_along(name, grid)
            if reach is None:
                reach = np.ptp(columns, axis=(1, 2), keepdims=True) + 1e-9 * abs(columns).max()
            moves = np.diff(columns) / reach
            # A jump stands out from the moves beside it, however steep the column is.
            beside = np.pad(moves, [(0, 0), (0, 0), (1, 1)], "reflect")
            surplus = abs(moves - (beside[..., :-2] + beside[..., 2:]) / 2).max(axis=(0, 1))
            if not surplus.max() > _JUMP:
                return False
            low, high = grid[np.clip([surplus.argmax() - 1, surplus.argmax() + 2], 0, _GRID - 1)]
        return True

    def _singles_out(self, name: str, seen: Array, step: float) -> bool:
        """Whether a column jumps at single values, as ``dep == 3`` does, between a grid's."""
        if not 1 < len(seen) <= _MOST_SEEN:
            return False
        beside = np.r_[seen[:-1] + step, seen[-1] - step]
        columns = self._columns_along(name, np.r_[seen, beside])
        own, moved = np.split(columns, 2, axis=-1)
        reach = np.ptp(columns, axis=(1, 2), keepdims=True) + 1e-9 * abs(columns).max()
        return bool((abs(moved - own) > _SINGLE_JUMP * reach).any())

    def _is_vertical(self, name: str, low: float, step: float) -> bool:
        """Whether a column's slope is infinite at the lowest value, as a square root's is at 0."""
        columns = self._columns_along(name, low + step * np.array([0, 1, 100]))
        near, far = abs(np.diff(columns)).max(axis=1).T
        return bool(np.any(near > far / 20 + 1e-12 * abs(columns).max()))

    def _columns_along(self, name: str, grid: Array) -> Array:
        """The formulas' columns as (columns, some rows, values of the variable).

        Those of a formula of time are taken at several times.
        """
        at = self.used[np.linspace(0, len(self.used) - 1, _PROBED_ROWS).astype(np.intp)]
        frame = with_columns(self.frame.iloc[at.repeat(len(grid))], {name: np.tile(grid, len(at))})
        spec = self.request.predictor.spec
        rows = self.request.predictor.rows_of(frame, self.request.which, 0.0)[0]
        designs = list(rows.designs.values())
        for design in spec.designs.values():
            if design.time_columns and design.covariates:
                term = FormulaTerm(design, from_zero=False)
                designs += [term.columns(rows, t) for t in spec.totals.longest * _CHECKED_TIMES]
        return np.nan_to_num(np.vstack(designs)).reshape(-1, len(at), len(grid))

    def _rows(self, name: str, values: Any) -> Callable[[], Rows]:
        """The rows with these values, and with those that follow from them in other columns."""

        def build() -> Rows:
            changes = {name: values}
            for other, own in self.derived[name].items():
                is_level = np.ndim(values) == 0
                changes[other] = own.get(values) if is_level else np.interp(values, own.index, own)
            return self.request.scenario(with_columns(self.frame, changes)).rows

        return build


def _reference_first(design: Design, key: str) -> list[object]:
    """A factor's levels, starting with the one that its contrasts compare with, if any."""
    levels = list(design.factors[key].levels or [])
    for subterm in design.subterms:
        contrast = subterm.contrasts.get(key)
        if contrast is not None and not contrast.any(axis=1).all():
            return [levels.pop(int(contrast.any(axis=1).argmin())), *levels]
    return levels
