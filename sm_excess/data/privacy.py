"""What a specification may keep once its patients are removed.

`table` is the fitted rows' variables, or None if those were removed before.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from itertools import product
from math import ceil, floor
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.design import Design, Factor
from sm_excess.data.expressions import Expression, names_in, parse
from sm_excess.data.frames import Table, VariableType, as_codes
from sm_excess.data.source import Response, Role
from sm_excess.data.transforms import FEWEST_ROWS, OwnTransform, round_step
from sm_excess.exceptions import PrivacyWarning
from sm_excess.messages import listing, warn
from sm_excess.storage.code import Withheld
from sm_excess.storage.records import is_plain

#: The longest list of levels or cut points, and the longest text.
MOST_ENTRIES = 100
#: A factor with no more levels than this is a classification, whose labels name nobody.
_MOST_CLASSES = 20


def _without(expression: Expression, is_shareable: Callable[[str, object], bool]) -> Expression:
    """The expression without its other constants, which the user can pass in when loading."""
    doubtful = {
        name: value
        for name, value in expression.constants.items()
        if not (isinstance(value, Withheld) or is_shareable(name, value))
    }
    for name, own in expression.transforms.items():
        if isinstance(own, OwnTransform) and not all(
            is_shareable(name, value) for value in own.attributes.values()
        ):
            doubtful[name] = own
    written = {*names_in(expression.text).read} if doubtful else set()
    withheld = {
        name: Withheld(name if name in written else f"{name} in {expression.text}", value)
        for name, value in doubtful.items()
    }
    if withheld:
        warn(
            f"The formula reads {listing(value.name for value in withheld.values())}, which may "
            "hold patients' data and is removed too. To predict for new rows after loading, pass "
            "it in functions=, or use plain numbers in the formula instead.",
            PrivacyWarning,
        )
    return replace(
        expression,
        constants=expression.constants | withheld,
        functions={k: replace(f, is_private=True) for k, f in expression.functions.items()},
        transforms={k: v for k, v in expression.transforms.items() if k not in withheld},
    )


def shareable_response(response: Response) -> Response:
    """The response with only what finds the times of new rows, and the name of a status column."""
    parts: dict[Role, Expression] = {}
    for role, part in response.parts.items():
        if role != "status" or part.is_variable:
            # A part that reads no column is the caller's own array, whose name is all that is kept.
            as_column = Expression(part.text, f"Q({part.text!r})", [part.text])
            is_array = part.constants and not part.variables
            parts[role] = as_column if is_array else _without(part, lambda _, v: is_scalar(v))
    return replace(response, parts=parts)


def shareable_design(design: Design, table: Table | None) -> Design:
    """The design without the constants, labels and categories that may be patients' own."""
    if table is None:
        return design
    types = {
        name: _shareable_type(name, known, design, table) for name, known in design.types.items()
    }
    factors = {name: _shareable_factor(factor, table) for name, factor in design.factors.items()}
    shared = replace(design, factors=factors, types=types)
    for name, factor in design.factors.items():
        if factor.levels is not None and not design.time_columns:
            shared = _with_levels(shared, name, _shareable_levels(factor, table))
    return shared


def _shareable_levels(factor: Factor, table: Table) -> list[Any]:
    levels = list(factor.levels or ())
    # The cut points of a row-wise ``pd.cut(age, [...])`` are the user's own.
    if factor.expression.is_variable or not factor.is_rowwise:
        levels = rounded_intervals(levels)
    if len(levels) <= _MOST_CLASSES:
        return levels
    is_rare = np.bincount(factor.values(table), minlength=len(levels)) < FEWEST_ROWS
    return [f"withheld_{at}" if is_rare[at] else level for at, level in enumerate(levels)]


def rounded_intervals(levels: Sequence[Any]) -> list[Any]:
    """Levels without the minimum and maximum that ``pd.qcut`` and ``pd.cut(x, 3)`` put in them.

    The outer ends are rounded outwards. If the widths are equal the inner ends are rounded too,
    since the outer ones could be worked out from them.
    """
    if not (levels and all(isinstance(level, pd.Interval) for level in levels)):
        return list(levels)
    ends = sorted({end for level in levels for end in (level.left, level.right)})
    if not all(isinstance(end, float) and np.isfinite(end) for end in ends):
        return list(levels)
    low, high, widths = ends[0], ends[-1], np.diff(ends)
    step = round_step(high - low)
    moved = ends if np.ptp(widths) < float(step) < widths.min() else [low, high]
    new = {
        end: float((ceil if end == high else floor)(Decimal(str(end)) / step) * step)
        for end in moved
        if end % 1
    }
    return [
        pd.Interval(new.get(x.left, x.left), new.get(x.right, x.right), x.closed) for x in levels
    ]


def with_rounded_intervals(groups: pd.DataFrame) -> pd.DataFrame:
    """The levels of some groups, with `rounded_intervals` in each column."""
    groups = groups.copy()
    for name, values in groups.items():
        codes, levels = as_codes(values)
        if (rounded := rounded_intervals(levels)) != levels:
            groups[name] = [rounded[code] for code in codes]
    return groups


def _shareable_factor(factor: Factor, table: Table) -> Factor:
    """The factor with only its scalars, its cut points, and its lists of a variable's levels."""
    expression = factor.expression
    if not (expression.constants or expression.transforms or expression.functions):
        return factor
    columns = [table.series[name] for name in expression.variables if name in table.series]
    has_levels = factor.is_rowwise and all(c.nunique() * FEWEST_ROWS <= len(c) for c in columns)
    ends = [end for c in columns if c.dtype.kind == "f" for end in (c.min(), c.max()) if end % 1]
    cut_points = {
        ast.unparse(argument)
        for call in ast.walk(parse(expression.code))
        if isinstance(call, ast.Call) and ast.unparse(call.func).endswith(("cut", "digitize"))
        for argument in [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    }

    def is_shareable(name: str, value: Any) -> bool:
        if is_scalar(value):
            return not (isinstance(value, float) and value in ends)
        return (has_levels or name in cut_points) and is_short_list(value)

    return replace(factor, expression=_without(expression, is_shareable))


def is_scalar(value: object) -> bool:
    if isinstance(value, str | bytes):
        return len(value) <= MOST_ENTRIES
    return pd.api.types.is_scalar(value) and is_plain(value)


def is_short_list(value: Any) -> bool:
    """Whether it is a plain, flat collection or mapping of a few scalars."""
    is_list = isinstance(value, list | tuple | set | frozenset | range) or np.ndim(value) == 1
    if not (is_list or isinstance(value, Mapping)) or len(value) > MOST_ENTRIES:
        return False
    pairs = value.items() if isinstance(value, Mapping | pd.Series) else enumerate(value)
    return is_plain(value) and all(is_scalar(key) and is_scalar(entry) for key, entry in pairs)


def _with_levels(design: Design, name: str, levels: list[Any]) -> Design:
    """The design with other labels for the levels of a factor, and for their columns."""
    factor, subterms = design.factors[name], design.subterms
    for old, new in zip(factor.levels or (), levels, strict=True):
        if old != new:
            # As in patsy, a level that is not text is named by its repr.
            label = new if isinstance(new, str) else repr(new)
            for mark, spell in product(("", "T.", "S.", "H.", "D."), (str, repr)):
                names = f"{name}[{mark}{spell(old)}]", f"{name}[{mark}{label}]"
                subterms = [
                    replace(s, names=[n.replace(*names) for n in s.names]) for s in subterms
                ]
    factors = design.factors | {name: replace(factor, levels=levels)}
    return replace(design, factors=factors, subterms=subterms)


def _shareable_type(name: str, known: VariableType, design: Design, table: Table) -> VariableType:
    """A variable's type without its unused categories, or the rare ones among very many."""
    if known.categories is None:
        return known
    values, labels = table.series[name], known.categories.categories
    readers = [e for e in design.expressions if name in e.variables and not e.is_variable]
    if not readers and rounded_intervals(list(labels)) != list(labels):
        return VariableType("other")
    written = " ".join(f"{e.code} {e.constants}" for e in readers)
    counts = values.value_counts().reindex(labels, fill_value=0).to_numpy()
    least = FEWEST_ROWS if np.count_nonzero(counts) > _MOST_CLASSES else 1
    is_kept = (counts >= least) | [repr(label) in written for label in labels.tolist()]
    if is_kept.all():
        return known
    if any(e.functions or ".cat." in e.code for e in readers):
        # These may read the codes, so every category keeps its place.
        labels = pd.Index([own if is_kept[i] else f"withheld_{i}" for i, own in enumerate(labels)])
    elif readers and known.categories.ordered:
        labels = labels[is_kept]
    else:
        return VariableType.of(pd.Series(np.asarray(values)))
    return VariableType("category", pd.CategoricalDtype(labels, known.categories.ordered))


def shareable_row(
    typical: Mapping[str, object], designs: Iterable[Design], table: Table | None
) -> dict[str, object]:
    """The typical row, without any value that so few rows have that it may point to a person.

    Means stay, and so do a factor's levels, which the model holds anyway. A rare date moves to the
    middle of its year.
    """
    if table is None:
        return dict(typical)
    factors = [f for design in designs for f in design.factors.values() if f.levels is not None]
    grouping = {name for factor in factors for name in factor.expression.variables}
    plain_factors = {factor.expression.code for factor in factors if factor.expression.is_variable}
    row: dict[str, object] = {}
    for name, value in typical.items():
        values = table.series[name]
        if isinstance(value, pd.Interval) and name in plain_factors:
            levels = as_codes(values)[1]
            value = rounded_intervals(levels)[levels.index(value)]
        is_mean = isinstance(value, float) and (name not in grouping or value % 1 != 0)
        if is_mean or name in plain_factors or not 0 < (values == value).sum() < FEWEST_ROWS:
            row[name] = value
        elif isinstance(value, date):
            row[name] = pd.Timestamp(value.year, 7, 1, tzinfo=getattr(value, "tzinfo", None))
        elif isinstance(value, int | float) and values.nunique() <= MOST_ENTRIES:
            row[name] = value  # a whole age or year, in a small cohort
    return row
