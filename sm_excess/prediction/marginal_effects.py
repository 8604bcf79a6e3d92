"""Average marginal effects: how the mean of a quantity moves with each variable of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sm_excess.data.design import Design
from sm_excess.data.frames import as_codes, as_numbers, widen
from sm_excess.data.rows import Rows
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.hazards.time_terms import FormulaTerm
from sm_excess.messages import listing, warn
from sm_excess.numerics.arrays import Array, Codes
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.averaging import group_codes, groups_of, is_in
from sm_excess.prediction.question import Question
from sm_excess.prediction.sampling import Sampling
from sm_excess.prediction.scales import NATURAL
from sm_excess.prediction.subjects import Subjects, with_columns
from sm_excess.prediction.table import Estimates
from sm_excess.prediction.targets import Average, Averages, Statistic
from sm_excess.prediction.uncertainty import Uncertainty

# Half the step of a central difference, as a share of the variable's standard deviation.
_STEP = 1e-5
# The smallest step that rounding allows, as a share of the variable's largest value.
_LEAST_STEP = 1e-11
# A column that moves by this share of its range within that step has jumped.
_JUMP = 0.05
# When a formula of time is checked for such jumps, as shares of the longest follow-up.
_CHECKED_TIMES = np.array([[0.01], [0.1], [0.5], [1.0]])


@dataclass(frozen=True)
class _Change:
    """A variable's move from the rows `before` to the rows `after`, by the amount `size`."""

    name: str
    before: Rows
    after: Rows
    size: float = 1.0


def marginal_effects(question: Question, dummy: bool, sampling: Sampling) -> Estimates:
    """The effect of each numeric variable, and of each level of a factor against its reference.

    With `dummy`, a variable of zeros and ones is changed from 0 to 1 rather than by a little.
    """
    subjects, time = question.subjects, question.shared_time
    asked = subjects.asked()
    (group,) = groups_of(subjects, asked.complete, *group_codes(subjects)).values()
    question.check([asked], is_in([group], len(asked.rows)), time)
    frame = asked.frame if asked.is_new else subjects.frame
    variables = _Variables(subjects, frame, group.positions, dummy)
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
    question.refuse_oversized(2 * len(changes) * len(frame), len(changes))

    averages = [
        Average(rows, group, is_plain=True) for c in changes for rows in (c.before, c.after)
    ]
    statistics = [
        Statistic([2 * at, 2 * at + 1], partial(_slope, change.size))
        for at, change in enumerate(changes)
    ]
    uncertainty = Uncertainty(question.keywords, sampling)
    target = Averages(averages, statistics, time)
    measured = uncertainty.measure(target, question.estimand, is_joint=True)
    question.estimand.review(measured.values)
    names = pd.DataFrame({"variable": [change.name for change in changes]})
    caption = replace(question.caption, null=0.0).of_groups(names)
    return measured.labelled(NATURAL, names.index, question.times, caption)


def _slope(size: float, pair: Sequence[Jet]) -> Jet:
    return (pair[1] - pair[0]) / size


@dataclass(frozen=True)
class _Variables:
    """The variables that the formulas read in a `frame`, whose rows at `used` are averaged."""

    subjects: Subjects
    frame: pd.DataFrame
    used: Codes
    dummy: bool

    @property
    def names(self) -> list[str]:
        predictor = self.subjects.predictor
        read = predictor.columns(self.subjects.which)
        return [name for name in predictor.spec.covariates if name in read]

    def changes(self, name: str) -> list[_Change]:
        """The variable's changes. There are none for a number in which the model jumps."""
        values = widen(self.frame[name])
        seen = as_codes(values.iloc[self.used])[1]
        codings = [
            _reference_first(design, key)
            for design in self.subjects.predictor.spec.designs.values()
            for key, factor in design.factors.items()
            if factor.levels is not None and name in factor.expression.variables
        ]
        levels = next((coding for coding in codings if set(seen) <= set(coding)), None)
        if levels is None and values.dtype.kind in "bO":
            levels = as_codes(self.subjects.frame.get(name, values))[1]
        if levels is not None:
            reference, *others = (self._rows(name, level) for level in levels)
            pairs = zip(levels[1:], others, strict=True)
            return [_Change(f"{name}[T.{level}]", reference, rows) for level, rows in pairs]
        if codings or values.dtype.kind not in "iuf":
            return []
        if self.dummy and set(seen) <= {0, 1}:
            return [_Change(name, self._rows(name, 0), self._rows(name, 1))]
        return self._derivative(name)

    def _derivative(self, name: str) -> list[_Change]:
        """The change for a central difference, or none if a column jumps within the step."""
        values = as_numbers(self.frame[name], name)
        used = values[self.used]
        is_constant = used.min() == used.max()
        spread = (abs(used[0]) or 1.0) if is_constant else used.std()
        step = max(_STEP * spread, _LEAST_STEP * abs(used).max())
        if not is_constant:
            # A term such as a square root need not exist beyond the values that occur.
            values = values.clip(used.min() + step, used.max() - step)
        before, after = self._rows(name, values - step), self._rows(name, values + step)
        for low, high in zip(self._designs(before), self._designs(after), strict=True):
            reach = np.ptp(low, axis=1, keepdims=True)
            if ((abs(high - low) > _JUMP * reach) & (reach > 0)).any():
                return []
        return [_Change(name, before, after, 2 * step)]

    def _designs(self, rows: Rows) -> list[Array]:
        """Each formula's columns for the averaged rows; a formula of time's at several times."""
        spec, rows = self.subjects.predictor.spec, rows.take(self.used)
        designs = list(rows.designs.values())
        for design in spec.designs.values():
            if design.time_columns and design.covariates:
                term = FormulaTerm(design, from_zero=False)
                designs += [term.columns(rows, t) for t in spec.totals.longest * _CHECKED_TIMES]
        return designs

    def _rows(self, name: str, values: object) -> Rows:
        return self.subjects.scenario(with_columns(self.frame, {name: values})).rows


def _reference_first(design: Design, key: str) -> list[object]:
    """A factor's levels, starting with the one that its contrasts compare with, if any."""
    levels = list(design.factors[key].levels or [])
    for subterm in design.subterms:
        contrast = subterm.contrasts.get(key)
        if contrast is not None and not contrast.any(axis=1).all():
            return [levels.pop(int(contrast.any(axis=1).argmin())), *levels]
    return levels
