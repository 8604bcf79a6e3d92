"""Choosing the rows to fit, once for all the formulas and per-row keywords of a model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.completed import completed_unit, is_cut, midpoints
from sm_excess.data.dates import decimal_years
from sm_excess.data.design import Design, Frequencies, codes_of, learn_design
from sm_excess.data.expressions import (
    Binder,
    Expression,
    refuse_lost_powers,
    refuse_pitfalls,
    required_variables,
)
from sm_excess.data.formula import Formula
from sm_excess.data.frames import (
    Column,
    Table,
    as_codes,
    as_numbers,
    crossed,
    is_missing,
)
from sm_excess.data.period import Period
from sm_excess.data.source import CohortKeywords, Response, Role, Source
from sm_excess.messages import CallError, counted, listing, refuse_rows
from sm_excess.numerics.arrays import Codes, Floats, Mask


class NoRowsError(ValueError):
    """No row is left to analyse."""

    def __init__(self, message: str = "", n_missing: int = 0) -> None:
        super().__init__(message)
        self.n_missing = n_missing


@dataclass(frozen=True)
class Selection:
    """The complete rows with positive weight, and everything evaluated on them.

    `table` holds the formulas' variables, `columns` the per-row keywords, and `outcome` the parts
    of the response. `positions` locates the rows in the source's data, and is None if all are used.
    `unit` is the length of the completed months or years that the exit times count, or else 0.
    """

    source: Source
    keywords: CohortKeywords
    formulas: Mapping[str, Formula]
    response: Response
    expressions: dict[str, Expression]
    table: Table
    columns: list[Column]
    positions: Codes | None = None
    n_missing: int = 0
    unit: float = 0.0
    outcome: dict[Role, Column] = field(default_factory=dict)
    designs: dict[str, Design] = field(default_factory=dict)
    matrices: dict[str, Floats] = field(default_factory=dict)
    groups: dict[str, tuple[Codes, list[Any]]] = field(default_factory=dict)

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def chosen(self) -> Codes:
        """`positions`, also if all the rows are used."""
        return np.arange(len(self.index)) if self.positions is None else self.positions

    @property
    def notes(self) -> list[str]:
        """What a summary says about the selection."""
        return dropped_notes(self.n_missing)

    @property
    def frequencies(self) -> Frequencies:
        person = self.column("id")
        codes = None if person is None else as_codes(person.values)[0]
        return Frequencies(self.numbers("freq_weights"), codes)

    @property
    def time_columns(self) -> dict[str, float]:
        """The columns that measure follow-up, each with its value per unit of the model's time."""
        found, series = {}, self.table.series
        for role, part in self.response.parts.items():
            if role in ("status", "entry"):
                continue
            times = as_numbers(self.outcome[role].values, role)
            known = np.isfinite(times) & (times > 0)
            for name in part.variables:
                if name in series and series[name].dtype.kind in "iuf" and known.any():
                    ratios = as_numbers(series[name], name)[known] / times[known]
                    if np.allclose(ratios, ratios[0], rtol=1e-9, atol=0):
                        found[name] = float(ratios[0])
        return found

    def several(self, keyword: str) -> list[Column]:
        """The columns of a keyword that may take more than one."""
        return [found for found in self.columns if found.keyword == keyword]

    def column(self, keyword: str) -> Column | None:
        """The column of a keyword, or None if it was not given."""
        return next(iter(self.several(keyword)), None)

    def numbers(self, keyword: str, signed: bool = False) -> Floats | None:
        found = self.column(keyword)
        return None if found is None else found.numbers(signed)

    def years(self) -> Floats:
        """The keyword `year`, as decimal years."""
        (year,) = self.several("year")
        return decimal_years(year.values)

    def exits(self) -> Floats:
        """When each row leaves: in completed units, at their middle."""
        time, entry = self.outcome["time"].numbers(), self.outcome.get("entry")
        if not self.unit or self.source.times:
            return time
        middle = midpoints(0.0 if entry is None else entry.numbers(), time, self.unit)
        cuts = self.column("is_cut")
        return middle if cuts is None else np.where(cuts.values, time, middle)

    def learn(self, formula: Formula) -> tuple[Design, Floats]:
        """The design of a formula, and its matrix."""
        known = self.source.levels
        return learn_design(formula, self.expressions, self.table, self.frequencies, known)

    def keeping(self, at: Codes, reason: str) -> Selection:
        """The rows at some positions. `reason` completes the error if there are none."""
        if not len(at):
            raise NoRowsError(f"No rows are left to fit: {reason}.", self.n_missing)

        def taken(found: Column) -> Column:
            return replace(found, values=found.values.iloc[at])

        return replace(
            self,
            table=self.table.take(at),
            columns=[taken(found) for found in self.columns],
            positions=at if self.positions is None else self.positions[at],
            outcome={role: taken(found) for role, found in self.outcome.items()},
            matrices={key: matrix[:, at] for key, matrix in self.matrices.items()},
            groups={name: (codes[at], levels) for name, (codes, levels) in self.groups.items()},
        )


def dropped_notes(n_missing: int) -> list[str]:
    return [f"{counted(n_missing, 'row')} with missing values dropped."] if n_missing else []


def select_rows(
    source: Source,
    keywords: CohortKeywords,
    formulas: Mapping[str, Formula],
    learned: Mapping[str, Design] | None = None,
) -> Selection:
    """Apply `subset`, drop incomplete rows and those of weight 0, and learn the designs.

    Designs learn from the rows that remain, so the result is that of a cleaned frame. Those that
    are `learned` already are only applied.
    """
    selection = bind(source, keywords, formulas)
    if source.excluded is not None:
        at = slice(None) if selection.positions is None else selection.positions
        selection = _without_gaps(selection, {"groups": source.excluded[at]})
    for weights in ("freq_weights", "weights"):
        values = selection.numbers(weights)
        if values is not None and not values.all():
            selection = selection.keeping(np.flatnonzero(values != 0), f"{weights} is always 0")
    selection = _without_gaps(selection, missing_variables(selection))
    for expression in selection.expressions.values():
        refuse_pitfalls(expression, selection.table)
    for formula in formulas.values():
        refuse_lost_powers(formula, selection.expressions, selection.table)

    # An expression can be missing where its variables are not, as the log of a negative number.
    # Its rows are then dropped, and the designs are learned again from the rest.
    while True:
        selection = replace(selection, outcome=evaluate_response(selection))
        selection = _without_gaps(selection, _missing_outcomes(selection))
        if keywords.window is not None:
            selection = _in_period(selection, keywords.window)
        selection = _with_right_sides(selection, learned or {})
        gaps = dict(_missing_terms(selection))
        if not gaps:
            return selection
        selection = _without_gaps(selection, gaps)


def bind(source: Source, keywords: CohortKeywords, formulas: Mapping[str, Formula]) -> Selection:
    """The rows that `subset` chooses, with every name and keyword looked up."""
    columns = keywords.columns(source.data)
    given = {found.keyword for found in columns}
    repeated = given & source.roles
    if repeated or ("status" in given and "left" in source.roles):
        raise TypeError(f"The response already says what {min(repeated or ['status'])} is.")
    columns += [Column.of(*part, source.data) for part in source.response_arrays.items()]
    binder = Binder(source.data, source.caller)
    codes = [*_codes(formulas), *source.response_code.values()]
    expressions = {code: binder.bind(code) for code in codes}
    parts = {role: expressions[code] for role, code in source.response_code.items()}
    response, bound = Response(source.response_name, parts), replace(source, caller=binder.taken)
    selection = Selection(bound, keywords, formulas, response, expressions, binder.table, columns)
    _refuse_outcome_as_covariate(selection)
    if keywords.stated_unit not in (None, "years") and response.is_days_as_years:
        raise ValueError(
            f"{response.name} turns days into years, but time_unit is {keywords.stated_unit!r}. "
            "It is the unit after any conversion: leave it out."
        )
    if keywords.completed or keywords.guesses_unit or source.unit:
        selection = _with_unit(selection)
    if math.isclose(selection.unit, 1 / 12) and response.suggested_unit == "months":
        # Twelfths are years, and the name then tells only how precise they are.
        stated = replace(keywords, named=keywords.named | {"time_unit"})
        selection = replace(selection, keywords=stated)
    elif keywords.uses_year and keywords.stated_unit is None:
        response.refuse_unstated_unit("A life table or a period")
    if source.chosen is None and len(source.data):
        return selection
    chosen = np.arange(0) if source.chosen is None else source.chosen
    return selection.keeping(chosen, "the data or subset is empty")


def _codes(formulas: Mapping[str, Formula]) -> list[str]:
    return [code for formula in formulas.values() for code in formula.codes.values()]


def _refuse_outcome_as_covariate(selection: Selection) -> None:
    fixed = {key: own for key, own in selection.formulas.items() if own.use != "time"}
    covariates = {name for code in _codes(fixed) for name in selection.expressions[code].variables}
    for role, part in selection.response.parts.items():
        # In Surv(age + time, dead) or Surv(exit - diagnosis, dead), one variable is known at first.
        if role != "entry" and len(part.variables) == 1 and set(part.variables) <= covariates:
            raise CallError(
                f"{listing(part.variables)} is in the response and is also a covariate, so the "
                "model would see the future. For an effect that changes with time, give tvc=."
            )


def _with_unit(selection: Selection) -> Selection:
    """Read the unit from the whole column, so that it does not depend on the rows chosen."""
    time, keywords = unchecked(selection, "time"), selection.keywords
    if time is None:
        if keywords.completed:
            raise ValueError("completed=True is for the exit times of Surv(...).")
        return selection
    unit = selection.source.unit
    if unit is None:
        unit = completed_unit(time, keywords.completed, keywords.time_unit)
        is_doubted = keywords.needs_deaths_at_zero and not keywords.completed
        if unit and is_doubted and not _has_many_deaths_at_zero(selection, time):
            return selection
    selection = replace(selection, unit=unit)
    entry = unchecked(selection, "entry") if selection.unit else None
    if entry is None or not (entry > 0).any():
        return selection
    if (person := selection.column("id")) is not None:
        cuts = pd.Series(is_cut(person.values, entry, time), selection.index)
        return replace(selection, columns=[*selection.columns, Column("is_cut", cuts, "", "")])
    if keywords.completed is None:
        raise ValueError(
            "The exit times are whole and start at 0, as completed months or years do, and some "
            "rows enter late. If follow-up was split, give id=. If each row is a person, give "
            "completed=True, or completed=False if the times are exact."
        )
    return selection


def _has_many_deaths_at_zero(selection: Selection, time: Floats) -> bool:
    """Whether ten deaths are at time 0; or in a small cohort a tenth of them, and at least two."""
    ones = np.ones(len(time))
    found = (unchecked(selection, name) for name in ("status", "freq_weights", "weights"))
    status, counts, weights = (ones if each is None else each for each in found)
    deaths, is_first = status * counts, time == 0
    if np.nansum(deaths * is_first) >= np.clip(np.nansum(deaths) / 10, 2, 10):
        return True
    # Unequal sampling weights may be those of a table. Only their shares mean anything.
    is_heavy = np.nansum(deaths * weights * is_first) > np.nansum(deaths * weights) / 10
    return bool(is_heavy and np.nanmax(weights) > np.nanmin(weights))


def unchecked(selection: Selection, name: Any) -> Floats | None:
    """A part of the response, or a keyword, before any row is checked. Text is NaN."""
    part, found = selection.response.parts.get(name), selection.column(name)
    if part is not None:
        try:
            values = part.evaluate(selection.table)
        except ValueError:
            # Rows that are left out may hold text, such as "unknown".
            read = selection.table.only(part.variables).series
            coerced = {name: pd.to_numeric(read[name], errors="coerce") for name in read}
            values = part.evaluate(Table(selection.table.columns | coerced, selection.index))
    elif found is not None:
        values = found.values
    else:
        return None
    if isinstance(values, pd.Series) and values.dtype == np.float64:
        return values.to_numpy()
    return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)


def evaluate_response(selection: Selection) -> dict[Role, Column]:
    """The response's parts, from the formula's left side, from arrays, and from keywords."""
    roles: tuple[Role, ...] = ("entry", "time", "status", "left", "right")
    outcome = {role: found for role in roles if (found := selection.column(role)) is not None}
    for role, part in selection.response.parts.items():
        values = part.evaluate(selection.table)
        if np.shape(values) not in ((), (len(selection.table),)):
            raise ValueError(f"{part.text} in the response must have one value for each row.")
        series = values if isinstance(values, pd.Series) else pd.Series(values, selection.index)
        outcome[role] = Column(role, series, part.text, part.text)
    for role, times in selection.source.times.items():
        series = pd.Series(times[selection.chosen], selection.index)
        outcome[role] = replace(outcome[role], values=series)
    return outcome


def _without_gaps(selection: Selection, gaps: Mapping[str, Mask]) -> Selection:
    """Drop or refuse, as ``missing=`` says, the rows in which any named value is missing."""
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    if not gaps:
        return selection
    if selection.keywords.missing != "drop":
        name, gap = next(iter(gaps.items()))
        remedy = "Use missing='drop' to leave them out."
        refuse_rows(gap, selection.index, f"{name} is missing", remedy)
    incomplete = np.logical_or.reduce(list(gaps.values()))
    reason = f"every row misses one of {', '.join(gaps)}"
    selection = replace(selection, n_missing=selection.n_missing + int(incomplete.sum()))
    return selection.keeping(np.flatnonzero(~incomplete), reason)


def missing_variables(selection: Selection) -> dict[str, Mask]:
    """Where a variable or a keyword is missing. An interval's end may be: it is then open."""
    parts = selection.response.parts
    needed = [selection.expressions[code] for code in _codes(selection.formulas)]
    needed += [part for role, part in parts.items() if role not in ("left", "right")]
    # A formula of time may name an interval's end, but does not read it from the rows.
    ends = [name for role in ("left", "right") if role in parts for name in parts[role].variables]
    gaps = selection.table.incomplete(n for n in required_variables(needed) if n not in ends)
    for found in selection.columns:
        if found.keyword not in ("left", "right"):
            gaps[found.label] = is_missing(found.values) | gaps.get(found.label, False)
    return gaps


def _missing_outcomes(selection: Selection) -> dict[str, Mask]:
    """Where a part of the response is missing; of an interval, where both ends are."""
    absent = {role: is_missing(found.values) for role, found in selection.outcome.items()}
    if "left" in absent:
        absent["left"] = absent["left"] & absent.pop("right")
    return {selection.outcome[role].label: gap for role, gap in absent.items()}


def _missing_terms(selection: Selection) -> Iterator[tuple[str, Mask]]:
    """Where a design's column or a grouping is missing. A product that overflowed is an error."""
    for key, matrix in selection.matrices.items():
        # One sum finds the few columns that are worth searching.
        with np.errstate(all="ignore"):
            is_doubtful = ~np.isfinite(matrix.sum(axis=1))
        for position in np.flatnonzero(is_doubtful):
            name, values = selection.designs[key].names[position], matrix[position]
            refuse_rows(np.isinf(values), selection.index, f"{name} is infinite")
            if np.isnan(values).any():
                yield name, np.isnan(values)
    for name, (codes, _) in selection.groups.items():
        if (codes < 0).any():
            yield name, codes < 0


def _in_period(selection: Selection, period: Period) -> Selection:
    outcome = selection.outcome
    if "time" not in outcome:
        raise ValueError("period= needs exact times, Surv(...), not Interval(...).")
    entry = outcome["entry"].numbers() if "entry" in outcome else 0.0
    inside = period.overlaps(selection.years(), entry, selection.exits())
    if inside.all():
        return selection
    return selection.keeping(np.flatnonzero(inside), f"nobody is followed in the period {period}")


def _with_right_sides(selection: Selection, learned: Mapping[str, Design]) -> Selection:
    table, expressions = selection.table, selection.expressions
    designs, matrices, groups = {}, {}, {}
    for key, formula in selection.formulas.items():
        if formula.use == "groups":
            for name, code in formula.codes.items():
                groups[name] = codes_of(expressions[code].evaluate(table), name, table)
        elif formula.use == "design" and key in learned:
            designs[key], matrices[key] = learned[key], learned[key].matrix(table)
        elif formula.use == "design":
            designs[key], matrices[key] = selection.learn(formula)
    return replace(selection, designs=designs, matrices=matrices, groups=groups)


def code_strata(columns: Sequence[Column]) -> tuple[Codes | None, list[list[Any]]]:
    """Each row's stratum, and each stratum's list of values. Without strata there is one, empty."""
    if not columns:
        return None, [[]]
    return crossed([as_codes(found.values) for found in columns], len(columns[0].values))


def find_strata(values: list[pd.Series], levels: list[list[Any]]) -> Codes:
    """The fitted stratum of each new row; -1 where a value is missing."""
    known: dict[tuple[Any, ...], int] = {tuple(map(str, v)): i for i, v in enumerate(levels)}
    known |= {tuple(level): i for i, level in enumerate(levels)}
    coded = [as_codes(column) for column in values]
    complete = np.logical_and.reduce([codes >= 0 for codes, _ in coded])
    codes, found = crossed([(codes[complete], found) for codes, found in coded], complete.sum())
    # As with a factor's levels, 1 and "1" are the same stratum.
    mapped = [known.get(tuple(level), known.get(tuple(map(str, level)), -1)) for level in found]
    unseen = [_shown(level) for level, at in zip(found, mapped, strict=True) if at < 0]
    if unseen:
        raise ValueError(
            f"The model has not seen the stratum {listing(unseen)}. "
            f"Its strata are {listing(map(_shown, levels), 12)}."
        )
    strata = np.full(len(complete), -1)
    strata[complete] = np.array(mapped, dtype=int)[codes]
    return strata


def _shown(level: list[Any]) -> object:
    return level[0] if len(level) == 1 else tuple(level)
