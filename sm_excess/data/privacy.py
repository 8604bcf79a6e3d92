"""What a specification may keep once its patients are removed.

`table` is the fitted rows' variables, or None if those were removed before.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from sm_excess.data.design import Design
from sm_excess.data.expressions import Expression, names_in
from sm_excess.data.response import Response, Role
from sm_excess.data.table import Table, VariableType
from sm_excess.data.transforms import OwnTransform
from sm_excess.exceptions import PrivacyWarning
from sm_excess.messages import counted, listing, warn
from sm_excess.storage.records import is_plain
from sm_excess.storage.references import Withheld

#: A longer collection may have an entry for each patient; a list of knots or levels is shorter.
MOST_ENTRIES = 100
#: A value that fewer rows share may point to one person.
FEWEST_ROWS = 5
#: A factor with no more levels than this is a classification, even if some levels are rare.
_MOST_CLASSES = 20
_CHARACTERS_PER_ENTRY = 100


def shareable_expression(expression: Expression, most: int = MOST_ENTRIES) -> Expression:
    """The expression without the constants that may hold patients' data.

    Those are the ones that are not plain data, or have more than `most` entries. The user can pass
    them in again when loading.
    """
    own = {k: v for k, v in expression.transforms.items() if isinstance(v, OwnTransform)}
    doubtful = {k: v for k, v in expression.constants.items() if not _is_small(v, most)}
    doubtful |= {k: v for k, v in own.items() if not _is_small(v.attributes, most)}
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
    """The response with only what is needed to find the follow-up times of new rows."""
    parts: dict[Role, Expression] = {}
    for role, part in response.parts.items():
        if role != "status":
            # A part that reads no column is the caller's own array, whose name is all that is kept.
            as_column = Expression(part.text, f"Q({part.text!r})", [part.text])
            is_array = part.constants and not part.variables
            parts[role] = as_column if is_array else shareable_expression(part)
    return replace(response, parts=parts)


def shareable_design(design: Design, table: Table | None) -> Design:
    """The design with shareable expressions, and without categories that may be identifiers."""
    factors = {}
    for name, factor in design.factors.items():
        # If a term is not row-wise, or looks people up, its constants may hold a value for each.
        is_personal = not factor.is_rowwise or _reads_identifiers(factor.expression, table)
        most = 1 if is_personal else MOST_ENTRIES
        factors[name] = replace(factor, expression=shareable_expression(factor.expression, most))
    if table is None:
        return replace(design, factors=factors)
    for name, factor in design.factors.items():
        if len(factor.levels or ()) > _MOST_CLASSES and not design.time_columns:
            _warn_of_rare_levels(name, pd.Series(factor.values(table)).value_counts())
    types = dict(design.types)
    for name, known in design.types.items():
        if known.categories is None or len(known.categories.categories) <= _MOST_CLASSES:
            continue
        counts = table.series[name].value_counts()
        if known.categories.ordered:
            # A comparison needs the order, and so all the categories.
            _warn_of_rare_levels(name, counts)
        elif (counts < FEWEST_ROWS).any():
            types[name] = VariableType("other")
    return replace(design, factors=factors, types=types)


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
        is_mean = isinstance(value, float) and (name not in grouping or value % 1 != 0)
        if is_mean or name in plain_factors or not 0 < (values == value).sum() < FEWEST_ROWS:
            row[name] = value
        elif isinstance(value, date):
            row[name] = pd.Timestamp(value.year, 7, 1, tzinfo=getattr(value, "tzinfo", None))
        elif isinstance(value, int | float) and values.nunique() <= MOST_ENTRIES:
            row[name] = value  # a whole age or year, in a small cohort
    return row


def _reads_identifiers(expression: Expression, table: Table | None) -> bool:
    """Whether it may look people up in a constant, as ``id.map(scores)`` does.

    A variable is taken for an identifier if it holds whole numbers that never repeat, or words of
    which most are rare.
    """
    if table is None or not expression.constants:
        return False
    for values in table.only(expression.variables).series.values():
        counts = values.value_counts()
        counts = counts[counts > 0]
        if len(counts) <= _MOST_CLASSES:
            continue
        if values.dtype.kind in "iu" and counts.max() == 1:
            return True
        if values.dtype.kind == "O" and counts.median() < FEWEST_ROWS:
            return True
    return False


def _warn_of_rare_levels(name: str, counts: pd.Series) -> None:
    rare = int((counts < FEWEST_ROWS).sum())
    if rare:
        warn(
            f"{name} has {counted(rare, 'level')} with fewer than {FEWEST_ROWS} rows. The model "
            "needs its levels, so they stay without the data: check that none identifies a person.",
            PrivacyWarning,
        )


def _is_small(value: object, most: int) -> bool:
    return isinstance(value, Withheld) or (is_plain(value) and _entries(value) <= most)


def _entries(value: object) -> float:
    """How many values a plain one holds. A data frame is taken to hold patients, however short."""
    if isinstance(value, pd.DataFrame):
        return np.inf
    if isinstance(value, str | bytes):
        return 1 + len(value) // _CHARACTERS_PER_ENTRY
    if isinstance(value, pd.Series):
        return max(_entries(value.index), _entries(value.array))
    if isinstance(value, Mapping):
        return max(_entries(list(value)), _entries(list(value.values())))
    if isinstance(value, pd.Categorical):
        return max(len(value), _entries(value.dtype))
    if isinstance(value, pd.CategoricalDtype):
        return _entries(value.categories)
    if isinstance(value, pd.MultiIndex):
        return max(len(value), *map(_entries, value.levels))
    if isinstance(value, pd.Index):
        return _entries(value.array)
    if isinstance(value, np.ndarray):
        return _entries(value.ravel()[: MOST_ENTRIES + 1].tolist())
    return sum(map(_entries, value)) if isinstance(value, Iterable) else 1
