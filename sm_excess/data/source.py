"""What the user brings: a formula with its data, or arrays, and the keywords of a cohort."""

from __future__ import annotations

import ast
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.dates import TimeUnit
from sm_excess.data.expressions import QUOTE, Expression, names_in, refuse_pitfalls
from sm_excess.data.formula import Formula
from sm_excess.data.frames import (
    Data,
    PerRow,
    Table,
    as_frame,
    as_numbers,
    column,
    per_row,
    snapshot,
    to_pandas,
)
from sm_excess.data.keywords import Keywords
from sm_excess.data.period import Period
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Codes, Floats, Mask
from sm_excess.storage.code import PARSING, syntax_tree
from sm_excess.storage.records import record

#: What a part of the response says.
Role: TypeAlias = Literal["entry", "time", "status", "left", "right"]

_USAGE = "Surv(time, event), Surv(entry, time, event) or Interval(left, right)"

#: A mask, index labels, or a condition such as ``"age < 90"``.
Subset: TypeAlias = PerRow | pd.Index | slice

# What pandas' query language adds to Python: `a column` and @variable, outside quoted text.
_QUERY_SPELLING = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<column>[^`]+)`|(?P<variable>@\w+)"""
)
_PLAIN_VALUES = (str, numbers.Number, list, tuple, set)
# How columns of times are named: surv_mm, OS_MONTHS, srv_time_mon, days_to_death.
_UNIT_NAMES: dict[TimeUnit, str] = {
    "years": r"year|\b(yrs?|yy)\b",
    "months": r"month|\b(mm|mos?|mon|mths?)\b|\w m$",
    "days": r"days|\b(day|dd)\b",
}


class Surv:
    """Right-censored follow-up: ``Surv(time, event)`` or ``Surv(entry, time, event)``.

    In a formula it needs no import, and its arguments may be expressions. Built from arrays, it
    is the `endog` of a model's constructor.

    Parameters
    ----------
    *values : array_like
        Two or three columns, in the order above.
    entry : array_like, optional
        When follow-up starts, if later than time 0.
    time : array_like
        When follow-up ends.
    event : array_like, optional
        Whether it ends in the event; for competing risks, the code of its cause. By default
        every row has the event.
    """

    def __init__(
        self,
        *values: PerRow,
        entry: PerRow | None = None,
        time: PerRow | None = None,
        event: PerRow | None = None,
    ) -> None:
        named: dict[Role, PerRow | None] = {"entry": entry, "time": time, "status": event}
        self.parts = {role: value for role, value in named.items() if value is not None}
        has_entry = len(values) + len(self.parts) >= 3
        open_roles = [r for r in named if r not in self.parts and (has_entry or r != "entry")]
        self.parts.update(zip(open_roles, values, strict=False))
        if len(values) > len(open_roles) or "time" not in self.parts:
            raise TypeError(f"The response must be {_USAGE}.")


class Interval:
    """An event known to lie in ``(left, right]``. Equal ends are an exact time.

    Parameters
    ----------
    left : array_like
        The last time without the event. Zero, missing or ``-inf`` is left-censored.
    right : array_like
        The first time with it. Missing or infinite is right-censored.
    """

    def __init__(self, left: PerRow, right: PerRow) -> None:
        self.parts: dict[Role, PerRow] = {"left": left, "right": right}


@record("response")
@dataclass(frozen=True)
class Response:
    """A formula's left side as it was written, and its `parts`; arrays leave those empty."""

    name: str
    parts: dict[Role, Expression] = field(default_factory=dict)

    def time_label(self, unit: TimeUnit | None) -> str:
        """What to call the time axis, if the call stated this `unit` or none."""
        text = unit or (_unquoted(self.parts["time"].text) if "time" in self.parts else "time")
        return "Time" if text.lower() in ("t", "time", "stop") else f"Time ({text})"

    @property
    def suggested_unit(self) -> TimeUnit | None:
        """The unit that the name of the exit times' column suggests, if they are a plain column."""
        time = self.parts.get("time", self.parts.get("right"))
        if time is None or _unquoted(time.text) not in time.variables:
            return None
        words = re.sub(r"[\W\d_]|(?<=[a-z])(?=[A-Z])", " ", _unquoted(time.text)).lower()
        return next((unit for unit, name in _UNIT_NAMES.items() if re.search(name, words)), None)

    @property
    def is_days_as_years(self) -> bool:
        """Whether the exit times end in a division by the length of a year."""
        time = self.parts.get("time")
        return bool(time and re.fullmatch(r"[^*]*/ *36[56](\.\d*)?", time.text))

    def refuse_unstated_unit(self, purpose: str) -> None:
        """Refuse to take times for years, if their name says otherwise."""
        if (unit := self.suggested_unit) not in (None, "years"):
            raise ValueError(
                f"{purpose} is in years, but by their name the times of {self.name} are in {unit}. "
                f"Say which, as in time_unit={unit!r}."
            )

    def times_in(self, frame: pd.DataFrame, role: Role) -> Floats | None:
        """One part's values in new rows; None if they lack its columns."""
        part = self.parts.get(role)
        if part is None or not set(part.variables) <= set(frame.columns):
            return None
        table = Table({name: frame[name] for name in part.variables}, frame.index)
        return np.broadcast_to(as_numbers(part.evaluate(table), part.text), len(frame))

    def exits_in(self, frame: pd.DataFrame) -> Floats:
        """When the follow-up of new rows ends."""
        time, left, right = (self.times_in(frame, role) for role in ("time", "left", "right"))
        if time is not None:
            return time
        if left is None or right is None:
            raise ValueError("Give times=, such as a horizon: the rows have no follow-up time.")
        return np.where(np.isfinite(right), right, left)


def _unquoted(code: str) -> str:
    return re.sub(r"^Q\('([^']*)'\)$", r"\1", code)


def split_formula(formula: object) -> tuple[str, dict[Role, str], str]:
    """The left side, the code of each of its parts, and the right side."""
    if not isinstance(formula, str):
        raise TypeError("formula must be a string such as 'Surv(time, dead) ~ age'.")
    # The left side may have a tilde of its own, as in Surv(time, ~alive): take the first that ends
    # a whole expression.
    for tilde in (i for i, character in enumerate(formula) if character == "~"):
        left = formula[:tilde].strip()
        try:
            node = syntax_tree(left)
        except SyntaxError:
            continue
        return left, _parts(node, left), formula[tilde + 1 :]
    advice = f" {QUOTE}" if formula.rpartition("~")[0].strip() else ""
    raise ValueError(f"The formula {formula!r} needs a response before a '~': {_USAGE}.{advice}")


def _parts(node: ast.expr, code: str) -> dict[Role, str]:
    """The code of each argument of `Surv` or `Interval`. Any other left side is the time."""
    name = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else None
    if not isinstance(node, ast.Call) or name not in ("Surv", "Interval"):
        return {"time": code}
    arguments = [ast.unparse(argument) for argument in node.args]
    keywords = {str(keyword.arg): ast.unparse(keyword.value) for keyword in node.keywords}
    try:
        response = (
            Surv(*arguments, **keywords) if name == "Surv" else Interval(*arguments, **keywords)
        )
    except TypeError as error:
        raise TypeError(f"The response must be {_USAGE}, not {code}.") from error
    return {role: str(part) for role, part in response.parts.items()}


@dataclass(frozen=True, kw_only=True)
class CohortKeywords(Keywords):
    """Who is followed, and when.

    Parameters
    ----------
    status : per row, optional
        How follow-up ended, if the response does not say.
    entry : per row, optional
        When follow-up started, if the response does not say.
    id : per row, optional
        The person, where one has several rows. A person counts once in `nobs` and in an average,
        is resampled whole, is the unit of a sandwich covariance, and enters only at the first row.
        ``id=data.index`` says that each row is a person.
    period : pair of years or dates, optional
        Period analysis: use only the follow-up from the first moment up to the second, so that
        ``(2015, 2020)`` is the five years to the end of 2019. It needs `year`.
        Averages are over those diagnosed in the window.
    year : per row, optional
        The date or decimal year at time 0, for `period` or a life table.
    time_unit : {"years", "months", "days"}
        The unit of the follow-up times. It must be given where it matters and is in doubt, as for
        a life table with a column such as `surv_mm`.
    completed : bool, optional
        Whether the exit times count completed months or years, so that 0 is any time in the first.
        By default they do if all are whole and some are 0, unless you give `zero_time`. The whole
        column decides, before `subset` or `period` chooses rows.
    freq_weights : per row, optional
        How many people the row stands for. `nobs` is their sum, and 0 deletes the row.
    weights : per row, optional
        Sampling weights. Standard errors then come from a sandwich, and `llf` is a
        pseudo-likelihood.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    zero_time : {"shift", "raise"} or float
        Events at time 0 move to half the smallest positive time, are refused, or move to this time.
        In the estimators and the Fine-Gray models, rows censored at 0 move with them.
    """

    status: PerRow | None = None
    entry: PerRow | None = None
    id: PerRow | None = None
    period: Sequence[object] | None = None
    year: PerRow | None = None
    time_unit: TimeUnit = "years"
    completed: bool | None = None
    freq_weights: PerRow | None = None
    weights: PerRow | None = None
    missing: Literal["drop", "raise", "none"] = "drop"
    zero_time: Literal["shift", "raise"] | float = "shift"

    #: Whether whole times are guessed to be completed units only if many deaths are at time 0.
    needs_deaths_at_zero: ClassVar[bool] = False

    def check(self) -> None:
        zero_time = self.zero_time
        is_time = isinstance(zero_time, numbers.Real) and 0 < float(zero_time) < np.inf
        if isinstance(zero_time, bool) or not (is_time or zero_time in ("shift", "raise")):
            raise ValueError(
                f"zero_time must be 'shift', 'raise' or a time above 0, not {zero_time!r}."
            )
        if self.window is not None and self.year is None:
            raise ValueError("period needs year=: the date at time 0.")
        if self.year is not None and not self.uses_year:
            raise ValueError(
                "year places a row in a life table or a period: give life_table= or period=."
            )

    @cached_property
    def window(self) -> Period | None:
        """The keyword `period`, parsed."""
        return None if self.period is None else Period.parse(self.period, self.time_unit)

    @property
    def uses_year(self) -> bool:
        return self.period is not None

    @property
    def events_recur(self) -> bool:
        return False

    @property
    def guesses_unit(self) -> bool:
        """Whether whole times may be completed units. A `zero_time` says that 0 is exact."""
        return self.completed is None and self.zero_time == "shift"

    @property
    def stated_unit(self) -> TimeUnit | None:
        """The `time_unit`, if the call gave it."""
        return self.time_unit if "time_unit" in self.named else None


@dataclass(frozen=True)
class Source:
    """A response and a right side over a private copy of the data, before any row is dropped.

    The response comes as code or as arrays. `caller` holds the variables that a formula may use
    besides the columns. `chosen` holds the positions that `subset` gave, and `excluded` marks the
    rows that `fit` drops because their cluster is missing.

    A source that `is_part` of a cohort, as a site's is, leaves to the whole the checks that need
    events. The whole may give it the `unit` of completed times and their `cut_off`. One that stands
    in for the whole has the true `levels` of each factor, by its code.

    Stays in completed units have `times`: entries and exits that replace the response's.
    """

    data: pd.DataFrame
    right_side: Formula
    response_name: str
    response_code: dict[Role, str] = field(default_factory=dict)
    response_arrays: dict[Role, PerRow] = field(default_factory=dict)
    formula: str | None = None
    caller: Mapping[str, object] = field(default_factory=dict)
    chosen: Codes | None = None
    excluded: Mask | None = None
    is_part: bool = False
    unit: float | None = None
    cut_off: float | None = None
    levels: Mapping[str, list[Any]] = field(default_factory=dict)
    times: Mapping[Role, Floats] = field(default_factory=dict)

    @classmethod
    def from_formula(
        cls, formula: str, data: Data, subset: Subset | None, caller: Mapping[str, object]
    ) -> Source:
        """The arguments of a model's `from_formula`."""
        name, response, right_side = split_formula(formula)
        frame = snapshot(as_frame(data))
        chosen = None if subset is None else chosen_positions(frame, subset, caller)
        return cls(frame, Formula.parse(right_side), name, response, {}, formula, caller, chosen)

    @classmethod
    def from_arrays(cls, endog: PerRow | Surv | Interval, exog: Data | PerRow | None) -> Source:
        """The arguments of a model's constructor. An intercept is added unless `exog` has one."""
        response = endog if isinstance(endog, Surv | Interval) else Surv(endog)
        parts: dict[Role, PerRow] = snapshot(response.parts)
        time = parts["time" if "time" in parts else "left"]
        if np.ndim(time) != 1:  # type: ignore[arg-type]
            raise ValueError("endog must be one column of times; give the events as status=.")
        data = _covariates(snapshot(exog), pd.Series(time))
        codes = {name: f"Q({name!r})" for name in data.columns}
        ones = tuple(name for name in codes if (column(data, name, "exog").dropna() == 1).all())
        terms: list[tuple[str, ...]] = [(name,) for name in codes]
        right_side = Formula(terms if ones else [(), *terms], codes, constant_terms=ones)
        name = str(getattr(time, "name", None) or "time")
        return cls(data, right_side, name, response_arrays=parts)

    @property
    def roles(self) -> set[Role]:
        """The parts that the response has."""
        return {*self.response_code, *self.response_arrays}

    def excluding(self, gaps: Mask, positions: Codes | None) -> Source:
        """The same input without the `gaps` found among the rows at `positions`."""
        excluded = np.zeros(len(self.data), dtype=bool)
        excluded[gaps if positions is None else positions[gaps]] = True
        return replace(
            self, excluded=excluded if self.excluded is None else excluded | self.excluded
        )


def _covariates(exog: object, time: pd.Series) -> pd.DataFrame:
    """`exog` as a frame. The columns of an array are named x1, x2, ..., as in statsmodels."""
    values = to_pandas(exog)
    if values is None:
        values = np.empty((len(time), 0))
    if len(values) != len(time):
        raise ValueError(f"exog has {len(values)} rows, but endog has {len(time)}.")
    if isinstance(values, pd.Series | pd.DataFrame):
        return pd.DataFrame(values).rename(columns=str)
    data = pd.DataFrame(values, index=time.index)
    return data.set_axis([f"x{i + 1}" for i in range(data.shape[1])], axis=1)


def chosen_positions(data: pd.DataFrame, subset: Subset, caller: Mapping[str, object]) -> Codes:
    """The positions that a mask, index labels or a condition choose.

    As in pandas, a condition reaches the `caller`'s variables as ``@name``.
    """
    index = data.index
    if isinstance(subset, slice):
        return pd.Series(np.arange(len(index)), index).loc[subset].to_numpy()
    values = _condition(data, subset, caller) if isinstance(subset, str) else to_pandas(subset)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) != 1:
        raise ValueError("subset must be a mask, index labels, or a condition such as 'age < 90'.")
    plain = pd.Series(np.asarray(values)).infer_objects()
    # Zeros and ones are a mask: read as index labels, they would repeat the same two rows.
    is_indicator = len(plain) > 2 and plain.dropna().isin([0, 1]).all()
    if is_indicator or pd.api.types.infer_dtype(plain) == "boolean":
        mask = per_row(data, "subset", values)
        return np.flatnonzero(mask.isin([True, 1]))
    if isinstance(subset, str):
        raise ValueError(f"subset={subset!r} must be a condition, such as 'age < 90'.")
    labels = pd.Index(values)
    if len(labels) == len(data) > 4 * labels.nunique():
        raise ValueError(
            f"subset looks like a column with the values {listing(labels.unique())}. As index "
            "labels those would repeat a few rows. Give a mask, such as column == value."
        )
    unknown = labels.difference(index)
    if len(unknown):
        raise ValueError(f"subset has labels that the data's index lacks: {listing(unknown)}.")
    return index.get_indexer(labels) if index.is_unique else np.flatnonzero(index.isin(labels))


def _condition(data: pd.DataFrame, text: str, caller: Mapping[str, object]) -> Any:
    """The value of a condition in pandas' query language."""
    data = _checked_for(data, text, caller)
    # Stata's files hold ages as int8, in which ``2 * age`` would overflow.
    wider = {
        name: np.int64 if isinstance(dtype, np.dtype) else "Int64"
        for name, dtype in data.dtypes.items()
        if dtype.kind in "iu" and "64" not in dtype.name and str(name) in text
    }
    data = data.astype(wider) if wider else data
    try:
        with PARSING:
            return data.eval(text, local_dict=dict(caller), global_dict={})
    except (NameError, SyntaxError) as error:
        raise ValueError(f"subset={text!r} could not be evaluated: {error}") from error


def _checked_for(data: pd.DataFrame, text: str, caller: Mapping[str, object]) -> pd.DataFrame:
    """The data with codes spelled as in the condition. The slips of a formula are refused."""

    def as_python(match: re.Match[str]) -> str:
        return match["text"] or f"Q({match['column'] or match['variable']!r})"

    code = _QUERY_SPELLING.sub(as_python, text)
    try:
        read = names_in(code).read
    except ValueError:
        return data
    names = [name for name in read if name in data.columns]
    variables = {name: caller.get(name[1:]) for name in read if name.startswith("@")}
    # The check evaluates each side again, so it must not call the caller's objects.
    constants: dict[str, object] = {
        name: v for name, v in variables.items() if isinstance(v, _PLAIN_VALUES)
    }
    table = Table({name: column(data, name, "subset") for name in names}, data.index)
    condition = Expression(text, code, names, constants)
    refuse_pitfalls(condition, table)
    data = data.copy(deep=False)
    for name, values in condition.respelled(table).series.items():
        data[name] = values
    return data
