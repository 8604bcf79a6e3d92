"""The one selection of rows, for every formula and every per-row keyword."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.design import Design, Formula
from sm_excess.data.learning import learn_design
from sm_excess.data.source import Source, chosen_positions
from sm_excess.data.table import Scope, Table, as_numbers, evaluate, required_names
from sm_excess.messages import check_choice, counted, refuse_rows
from sm_excess.numerics.arrays import Array

WEIGHTS = ("freq_weights", "weights")
_RESPONSE_KEYWORDS = ("status", "entry")


@dataclass(frozen=True)
class Sample:
    """The complete rows with positive weight, and everything evaluated on them.

    `names` says what to call each part of the response and each keyword in a message.
    `positions` locates the rows in the user's data, and is None if all of it is used.
    """

    table: Table
    scope: Scope
    response: dict[str, pd.Series]
    keywords: dict[str, pd.Series]
    names: dict[str, str]
    designs: dict[str, Design]
    matrices: dict[str, Array]
    positions: Array | None
    n_missing: int

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def notes(self) -> list[str]:
        """What a summary says about the selection."""
        dropped = f"{counted(self.n_missing, 'row')} with missing values dropped."
        return [dropped] if self.n_missing else []

    def numbers(self, keyword: str, signed: bool = False) -> Array | None:
        """A numeric keyword, finite and unless `signed` not negative; None if it was not given."""
        if keyword not in self.keywords:
            return None
        return _checked(self.keywords[keyword], self.names[keyword], self.index, signed)


def select_rows(
    source: Source,
    formulas: Mapping[str, Formula],
    keywords: Mapping[str, Any],
    missing: str = "drop",
    deferred: Mapping[str, Formula] | None = None,
) -> Sample:
    """Apply `subset`, drop incomplete rows and those of weight 0, and learn the designs.

    Designs learn from the rows that remain, so the result is that of a cleaned frame. The
    `deferred` formulas only contribute their variables. Keywords that are None are ignored;
    `status` and `entry` join the response.
    """
    check_choice("missing", missing, ("drop", "raise", "none"))
    given = {name: value for name, value in keywords.items() if value is not None}
    repeated = set(given) & {*source.response, *source.response_arrays}
    if repeated or ("status" in given and "left" in {*source.response, *source.response_arrays}):
        raise TypeError(f"The response already says what {min(repeated or ['status'])} is.")
    given |= source.response_arrays
    names = source.response | {
        name: f"{name} ({value!r})" if isinstance(value, str) else name
        for name, value in given.items()
    }
    names |= {k: v for k, v in given.items() if k in _RESPONSE_KEYWORDS and isinstance(v, str)}

    every = [*formulas.values(), *(deferred or {}).values()]
    codes = [code for formula in every for code in formula.codes.values()]
    table, scope = source.variables([*codes, *source.response.values()])
    inputs = Table({name: source.per_row(name, v) for name, v in given.items()}, table.index)
    chosen = None if source.subset is None else chosen_positions(source.data, source.subset)
    rows = _Selection(table, inputs, chosen, missing)

    if source.excluded is not None:
        rows.drop({"groups": source.excluded[slice(None) if rows.at is None else rows.at]})
    rows.drop_weightless(names)
    codes += [code for role, code in source.response.items() if role not in ("left", "right")]
    required = [name for name in required_names(codes) if name in table.columns]
    keyword_gaps = rows.inputs.incomplete(name for name in given if name not in ("left", "right"))
    rows.drop(rows.table.incomplete(required) | {names[k]: v for k, v in keyword_gaps.items()})

    # An expression can be missing where its variables are not, as the log of a negative number.
    while True:
        response = _response(source, rows, scope)
        counts = None
        if "freq_weights" in given:
            counts = as_numbers(rows.inputs.columns["freq_weights"], names["freq_weights"])
        learned = {k: learn_design(f, rows.table, scope, counts) for k, f in formulas.items()}
        if not rows.drop(_gaps(response, names, learned)):
            break

    return Sample(
        rows.table,
        scope,
        response,
        {name: values for name, values in rows.inputs.columns.items() if name not in response},
        names,
        {key: design for key, (design, _) in learned.items()},
        {key: matrix for key, (_, matrix) in learned.items()},
        rows.at,
        rows.n_missing,
    )


class _Selection:
    """The formulas' variables and the per-row keywords, shrinking together."""

    def __init__(self, table: Table, inputs: Table, chosen: Array | None, missing: str) -> None:
        self.table, self.inputs, self.missing = table, inputs, missing
        self.at: Array | None = None
        self.n_missing = 0
        if chosen is not None or not len(table):
            self._keep(np.arange(0) if chosen is None else chosen, "the data or subset is empty")

    def drop(self, gaps: dict[str, Array]) -> bool:
        """Drop the rows where something is missing; say whether there were any."""
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        if not gaps:
            return False
        if self.missing != "drop":
            name = next(iter(gaps))
            remedy = "Use missing='drop' to leave them out."
            refuse_rows(gaps[name], self.table.index, f"{name} is missing", remedy)
        incomplete = np.logical_or.reduce(list(gaps.values()))
        self.n_missing += int(incomplete.sum())
        self._keep(np.flatnonzero(~incomplete), f"every row misses one of {', '.join(gaps)}")
        return True

    def drop_weightless(self, names: dict[str, str]) -> None:
        for keyword in WEIGHTS:
            if keyword in self.inputs.columns:
                weights = _checked(self.inputs.columns[keyword], names[keyword], self.table.index)
                if (weights == 0).any():
                    self._keep(np.flatnonzero(weights != 0), f"{names[keyword]} is always 0")

    def _keep(self, positions: Array, reason: str) -> None:
        if not len(positions):
            raise ValueError(f"No rows are left to fit: {reason}.")
        self.table, self.inputs = self.table.take(positions), self.inputs.take(positions)
        self.at = positions if self.at is None else self.at[positions]


def _response(source: Source, rows: _Selection, scope: Scope) -> dict[str, pd.Series]:
    roles = [*source.response_arrays, *_RESPONSE_KEYWORDS]
    response = {role: rows.inputs.columns[role] for role in roles if role in rows.inputs.columns}
    for role, code in source.response.items():
        values = evaluate(code, scope.namespace(), rows.table)
        if np.shape(values) not in ((), (len(rows.table),)):
            raise ValueError(f"{code} in the response must have one value for each row.")
        response[role] = (
            values if isinstance(values, pd.Series) else pd.Series(values, rows.table.index)
        )
    return response


def _gaps(
    response: dict[str, pd.Series], names: dict[str, str], learned: dict[str, tuple[Design, Array]]
) -> dict[str, Array]:
    absent = {role: values.isna().to_numpy() for role, values in response.items()}
    if "left" in absent:
        absent["left"] = absent["left"] & absent.pop("right")
    gaps = {names[role]: gap for role, gap in absent.items()}
    for design, matrix in learned.values():
        for position in np.flatnonzero(np.isnan(matrix.sum(axis=1))):
            gaps[design.names[position]] = np.isnan(matrix[position])
    return gaps


def _checked(values: pd.Series, name: str, labels: pd.Index, signed: bool = False) -> Array:
    numbers = as_numbers(values, name)
    refuse_rows(np.isinf(numbers), labels, f"{name} is infinite")
    if not signed:
        refuse_rows(numbers < 0, labels, f"{name} is negative", "It must be 0 or more.")
    return numbers
