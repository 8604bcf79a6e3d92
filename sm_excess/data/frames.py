"""The user's frames and columns, from any library, as pandas objects, tables and plain arrays."""

from __future__ import annotations

import math
import numbers
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quietly
from sm_excess.storage.records import record

Value = TypeVar("Value")
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)

Level: TypeAlias = str | bool | int | float
Name = TypeVar("Name", bound=Hashable)

#: A column of the data, or a frame or matrix of the caller's with a row for each of the data's.
Variable: TypeAlias = pd.Series | pd.DataFrame | Array


class Convertible(Protocol):
    """A frame or column of another library, such as polars or Arrow."""

    def to_pandas(self) -> object: ...


#: A table of data: a pandas, polars or Arrow frame, or a dict of columns.
Data: TypeAlias = pd.DataFrame | Mapping[str, Any] | Convertible
#: One value for each row of the data: a column's name, an array, or one number for all.
PerRow: TypeAlias = ArrayLike | pd.Series | Convertible
#: The same, or the names of several columns to cross.
Strata: TypeAlias = PerRow | Sequence[str]

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
# Up to this many cells, copying a whole frame is quicker than picking out columns.
_QUICKER_TO_COPY = 1_000_000
_COMPARED_ROWS = 1000
_NUMBERS_AS_OBJECTS = ("integer", "floating", "decimal", "mixed-integer-float")


def to_pandas(value: Any) -> Any:
    """Another library's frame as a DataFrame, and its column as an array; anything else as is.

    A column has no index, so it matches the data's rows by position.
    """
    if isinstance(value, pd.DataFrame | pd.Series):
        return _converted(value, _is_arrow_category, _from_arrow_category)
    if value is None or isinstance(value, str | int | float | list | tuple | dict | np.ndarray):
        return value
    if isinstance(value, getattr(nw.dependencies.get_polars(), "Expr", ())):
        raise TypeError("Give a polars column, not an expression: data.select(...).to_series().")
    value = value.read_all() if hasattr(value, "read_all") else value
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame | nw.Series) and found.implementation.is_polars():
        # polars' own conversion needs Arrow to be installed.
        if isinstance(found, nw.Series):
            return _from_polars(found)
        return pd.DataFrame({column.name: _from_polars(column) for column in found.iter_columns()})
    # Only Arrow's own conversion of a column keeps its categories.
    found = value if isinstance(found, nw.Series) else found
    if not hasattr(found, "to_pandas"):
        return value
    converted = _converted(found.to_pandas(), _is_category, _with_sorted_levels)
    return converted.array if isinstance(converted, pd.Series) else converted


def _from_polars(column: Any) -> Array | ExtensionArray:
    kind = column.dtype
    if isinstance(kind, nw.Enum):
        return pd.Categorical(column.to_list(), list(kind.categories), ordered=True)
    if isinstance(kind, nw.Categorical):
        return pd.Categorical(column.to_list())
    if isinstance(kind, nw.Datetime) and kind.time_zone:
        return pd.to_datetime(column.to_numpy(), utc=True).tz_convert(kind.time_zone).array
    return column.to_numpy()


def _is_extension(dtype: object) -> bool:
    return isinstance(dtype, ExtensionDtype)


def _is_category(dtype: object) -> bool:
    return isinstance(dtype, pd.CategoricalDtype)


def _is_arrow_category(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered")


def _from_arrow_category(values: Any) -> pd.Categorical:
    return _with_sorted_levels(values.__arrow_array__().to_pandas().array)


def _with_sorted_levels(values: Any) -> pd.Categorical:
    """Arrow lists levels as it meets them, but the reference must not depend on the rows' order."""
    return values if values.ordered else values.reorder_categories(values.categories.sort_values())


def _converted(data: Any, has_type: Callable[[Any], bool], convert: Callable[[Any], Any]) -> Any:
    """A frame or Series with the arrays of some types converted. The original is left as it is."""
    if isinstance(data, pd.Series):
        is_kept = not has_type(data.dtype)
        return data if is_kept else pd.Series(convert(data.array), data.index, name=data.name)
    positions = [at for at, dtype in enumerate(data.dtypes) if has_type(dtype)]
    data = data.copy(deep=False) if positions else data
    for at in positions:
        data.isetitem(at, convert(data.iloc[:, at].array))
    return data


def as_frame(data: object) -> pd.DataFrame:
    """A DataFrame from any frame, from a mapping of columns, or from one row's values."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        columns = {name: to_pandas(values) for name, values in data.items()}
        is_one_row = all(np.ndim(values) == 0 for values in columns.values())
        return pd.DataFrame(columns, index=[0] if is_one_row else None)
    is_imputed = isinstance(data, list) and any(isinstance(each, pd.DataFrame) for each in data)
    remedy = " Several imputed data sets go to fit_imputed." if is_imputed else ""
    raise TypeError(
        f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}.{remedy}"
    )


def snapshot(value: Value) -> Value:
    """A copy of a frame, array or list, so that the user may change theirs afterwards."""
    converted = to_pandas(value)
    if isinstance(converted, pd.DataFrame | pd.Series):
        is_shared = _COPIES_ON_WRITE and converted.size > _QUICKER_TO_COPY
        converted = converted.copy(deep=not is_shared)
        if is_shared:
            # Copy-on-write does not guard the `.values` of a categorical or other extension type.
            converted = _converted(converted, _is_extension, lambda values: values.copy())
    elif type(converted) is dict:
        converted = {key: snapshot(item) for key, item in converted.items()}
    elif isinstance(converted, np.ndarray | ExtensionArray | list | set):
        converted = converted.copy()
    return converted


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A copy of the frame with these columns, whatever their names."""
    changed = frame.copy(deep=False)
    for name, values in columns.items():
        changed[name] = values
    return changed


def as_list(labels: object) -> list[Any]:
    """One label or several as a list; None as an empty one."""
    if isinstance(labels, Iterable) and not isinstance(labels, str):
        return list(labels)
    return [] if labels is None else [labels]


def column(data: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """One column, or an error that says what it was wanted for."""
    if name not in data.columns:
        raise ValueError(
            f"The data has no column {name!r}, which {role} needs. "
            f"Its columns are {listing(data.columns, 12)}."
        )
    values = data[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"The data has more than one column called {name!r}.")
    return values


def is_per_row(value: object, data: pd.DataFrame) -> bool:
    """Whether one of the caller's variables has a value for each row."""
    if not isinstance(value, np.ndarray | pd.Series | pd.DataFrame | ExtensionArray | list):
        return False
    return getattr(value, "ndim", 1) > 0 and len(value) == len(data)


def per_row(data: pd.DataFrame, name: str, given: object) -> pd.Series:
    """One value for each row of `data`, from a column name, an array or one number."""
    values = to_pandas(given)
    if isinstance(values, str):
        return column(data, values, name)
    if isinstance(values, bool) and name != "status":
        raise TypeError(f"{name} is no flag: it takes a column's name, an array or a number.")
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return aligned(values, data, name)
    if np.ndim(values) != 0 and np.shape(values) != (len(data),):
        raise ValueError(
            f"{name} must have one value for each of the data's {len(data):,} rows, "
            f"but has shape {np.shape(values)}."
        )
    return pd.Series(values, index=data.index)


@dataclass(frozen=True)
class Column:
    """The values of a per-row keyword, or of a part of the response.

    `label` names it in messages. `lookup` gives its values for new rows: it is the name of their
    column, or one number for all.
    """

    keyword: str
    values: pd.Series
    label: str
    lookup: str | float

    @classmethod
    def of(cls, keyword: str, given: PerRow, data: pd.DataFrame, stem: str = "") -> Column:
        """New rows bring an array's values in the column `stem`, by default the keyword's name."""
        values = per_row(data, keyword, given)
        if isinstance(given, str):
            is_response = keyword in ("status", "entry")
            return cls(keyword, values, given if is_response else f"{keyword} ({given!r})", given)
        if isinstance(given, numbers.Real):
            return cls(keyword, values, keyword, float(given))
        # An array that equals a column of the data is looked up under that column's name.
        stem = stem or keyword
        for name in (getattr(given, "name", None), stem):
            if (
                isinstance(name, str)
                and name in data
                and values.equals(column(data, name, keyword))
            ):
                return cls(keyword, values, keyword, name)
        # A column of that name holds something else, and must not be taken for the array.
        return cls(keyword, values, keyword, f"given_{stem}" if stem in data else stem)

    def numbers(self, signed: bool = False) -> Floats:
        """The values as finite numbers, which unless `signed` may not be negative."""
        values, index = as_numbers(self.values, self.label), self.values.index
        refuse_rows(np.isinf(values), index, f"{self.label} is infinite")
        if not signed:
            refuse_rows(values < 0, index, f"{self.label} is negative", "It must be 0 or more.")
        return values


def aligned(values: Labelled, data: pd.DataFrame, name: str) -> Labelled:
    """A Series or frame in the order of the data's rows, matched by its index."""
    if values.index.equals(data.index):
        return values
    if values.index.is_unique and data.index.isin(values.index).all():
        return values.reindex(data.index)
    if len(values) != len(data):
        raise ValueError(
            f"{name} must have one value for each of the data's {len(data):,} rows, "
            f"but has shape {values.shape}."
        )
    raise ValueError(
        f"The index of {name} is not the data's. To match rows by position, pass its .to_numpy()."
    )


def is_missing(values: pd.Series) -> Mask:
    """Where a column is missing. `Series.isna` takes several times as long, to build its result."""
    return np.asarray(values.array.isna())


def widen(values: pd.Series) -> pd.Series:
    """Numbers as 64-bit NumPy types, however they were stored.

    The square of an 8-bit age would overflow, and ages held as objects would become levels.
    """
    kind = values.dtype.kind
    if kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
        stored = pd.api.types.infer_dtype(values, skipna=True)
        if stored in _NUMBERS_AS_OBJECTS:
            is_whole = stored == "integer" and not values.hasnans
            return values.astype(np.int64) if is_whole else _as_floats(values.astype(object))
    if kind not in "biuf":
        return values
    if is_single_precision(values):
        return pd.Series(_as_written(values.to_numpy(np.float32, na_value=np.nan)), values.index)
    wide = {"b": np.bool_, "f": np.float64}.get(kind, np.int64)
    if values.dtype == wide:
        return values
    return _as_floats(values) if values.hasnans else values.astype(wide)


def is_single_precision(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4


def _as_written(single: Array) -> Floats:
    """Single-precision numbers as the short decimals that they stand for: 60.1, not 60.099998."""
    exact = single.astype(float)
    with np.errstate(all="ignore"):
        scale = 10.0 ** (6 - np.floor(np.log10(abs(exact))))
        decimal = np.round(exact * scale) / scale
        return np.where(decimal.astype(np.float32) == single, decimal, exact)


def _as_floats(values: pd.Series) -> pd.Series:
    return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), index=values.index)


class NotNumbersError(TypeError, ValueError):
    """A variable that must hold numbers holds something else."""


def as_numbers(given: object, name: str, copy: bool = True) -> Floats:
    """The variable `name` as floats, with NaN where it is missing. Text or dates are an error."""
    values = given if isinstance(given, pd.Series) else pd.Series(np.atleast_1d(to_pandas(given)))
    if values.dtype.kind in "mM":
        raise NotNumbersError(
            f"{name} holds dates or durations, but must hold numbers: for a duration in years, "
            "write (end - start).dt.days / 365.25."
        )
    if values.dtype.kind not in "biuf":
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        words = values[parsed.isna().to_numpy() & values.notna().to_numpy()]
        if len(words):
            raise NotNumbersError(f"{name} must hold numbers, but holds {listing(words.unique())}.")
        values = parsed
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy(dtype=float, copy=copy)
    return values.to_numpy(dtype=float, na_value=np.nan, copy=copy)


def as_codes(given: pd.Series | Array) -> tuple[Codes, list[Any]]:
    """Codes (-1 where missing) and the levels that occur, in category or else sorted order."""
    values = given if isinstance(given, pd.Series) else pd.Series(given)
    if isinstance(values.array, pd.Categorical):
        return _codes_of_categories(values.array)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(values)
        order = np.argsort([str(level) for level in levels], kind="stable")
        codes, levels = np.append(np.argsort(order), -1)[codes], levels[order]
    return codes, levels.tolist()


def _codes_of_categories(values: pd.Categorical) -> tuple[Codes, list[Any]]:
    """`as_codes` of a categorical: renumbering its codes is much quicker than factorising it."""
    codes, levels = values.codes.astype(np.intp), values.categories.tolist()
    occurs = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0
    if occurs.all():
        return codes, levels
    return np.append(occurs.cumsum() - 1, -1)[codes], list(compress(levels, occurs))


def is_function_of(values: pd.Series, source: pd.Series) -> bool:
    """Whether a column varies, and is so closely tied to `source` that it was derived from it."""
    step = max(len(source) // _COMPARED_ROWS, 1)
    pairs = np.array([as_codes(own.iloc[::step])[0] for own in (source, values)])
    pairs = pairs[:, (pairs >= 0).all(axis=0)]
    sources, codes = np.unique(pairs, axis=1)
    if not np.diff(sources).all() or len(set(codes)) < 2:
        return False
    # Any column is a function of one without ties. There it must also keep or reverse the order,
    # and a rare value at one end is no evidence of that.
    is_in_order = (np.diff(codes) >= 0).all() or (np.diff(codes) <= 0).all()
    is_varied = pairs.shape[1] - np.bincount(pairs[1]).max() >= 5
    return bool(is_varied and (is_in_order or 5 * len(sources) <= pairs.shape[1]))


def is_text(values: pd.Series) -> bool:
    """Whether a column's type can hold text."""
    return values.dtype.kind in "OU"


def distinct_values(values: pd.Series) -> list[Any]:
    """The values that occur, without missing ones."""
    distinct = values.array.unique()
    return distinct[~distinct.isna()].tolist()


def renamed_levels(values: pd.Series, rename: Callable[[Any], object]) -> pd.Series:
    """A column with each distinct value renamed. Equal names merge, and None is missing."""
    if all(rename(level) == level for level in distinct_values(values)):
        return values
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    codes, levels = (values.cat.codes, values.cat.categories) if is_category else values.factorize()
    merged, distinct = pd.factorize(pd.Series([rename(level) for level in levels], dtype=object))
    is_ordered = is_category and values.cat.ordered
    renamed = pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, is_ordered)
    return pd.Series(renamed, values.index, None if is_category else object)


def without_blank_text(values: pd.Series) -> pd.Series:
    """A column with missing values for text that is blank, as Stata and SPSS write them."""
    return renamed_levels(values, lambda code: None if code_key(code) == "" else code)


def recode(codes: Codes, found: Sequence[object], levels: Sequence[object], name: str) -> Codes:
    """Codes into the fitted `levels`, from codes into the levels `found` in new rows."""
    position: dict[object, int] = {str(level): i for i, level in enumerate(levels)}
    position |= {level: i for i, level in enumerate(levels)}
    mapped = [position.get(level, position.get(str(level))) for level in found]
    mapped = [
        _rounded(new, levels) if at is None else at for new, at in zip(found, mapped, strict=True)
    ]
    unseen = [level for level, at in zip(found, mapped, strict=True) if at is None]
    if unseen:
        raise ValueError(
            f"{name} has the level {listing(unseen)}, which the model has not seen. "
            f"Its levels are {listing(levels, 12)}."
        )
    return np.array([*mapped, -1])[codes]


@quietly
def _rounded(level: Any, levels: Sequence[Any]) -> int | None:
    """The position of an interval among `levels` whose ends a file without data has rounded."""
    if not all(
        isinstance(x, pd.Interval) and isinstance(x.left, numbers.Real) for x in (level, *levels)
    ):
        return None
    ends = np.array([(x.left, x.right) for x in levels], dtype=float)
    gaps = np.nan_to_num(abs(ends - (level.left, level.right))).max(axis=1)
    return int(gaps.argmin()) if gaps.min() <= np.ptp(ends[np.isfinite(ends)]) / 99 else None


def crossed(
    coded: Iterable[tuple[Codes, Sequence[Any]]], count: int
) -> tuple[Codes, list[list[Any]]]:
    """Cross some coded variables: each row's code, and the sorted combinations that occur.

    Each combination is a list of levels. Without variables, all `count` rows share the empty one.
    """
    combined: Codes = np.zeros(count, dtype=np.intp)
    combinations: list[list[Any]] = [[]]
    for codes, levels in coded:
        size = len(levels)
        combined, pairs = pd.factorize(combined * size + codes, sort=True)
        combinations = [[*combinations[pair // size], levels[pair % size]] for pair in pairs]
    return combined, combinations


def plain_name(name: object) -> str:
    """A column name without case, extra spaces or Stata's leading underscore."""
    return _plain_text(name).lstrip("_")


def find_name(names: Iterable[Name], *spellings: object) -> Name | None:
    """The one of `names` that has the first of these `spellings`, or None.

    Failing an exact match, a name matches if it alone has the same `plain_name`.
    """
    names = list(names)
    for wanted in spellings:
        exact = [name for name in names if name == wanted]
        near = [name for name in names if plain_name(name) == plain_name(wanted)]
        if exact or len(near) == 1:
            return (exact or near)[0]
    return None


def level_key(level: object) -> float | str:
    """A key that the spellings of a level share, such as 1, 1.0 and " 1", or "Male" and "male "."""
    try:
        number = float(level)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return _plain_text(level)
    return number if math.isfinite(number) else _plain_text(level)


def find_levels(found: Iterable[object], levels: Sequence[object]) -> list[int]:
    """Where each is among the `levels`, or else another spelling of it is; -1 if neither."""
    exact = {level: at for at, level in enumerate(levels)}
    near = {level_key(level): at for level, at in exact.items() if level is not None}
    return [exact.get(level, near.get(level_key(level), -1)) for level in found]


def plain_code(code: object) -> Hashable:
    """A whole number as an int, since codes with missing values come as floats."""
    return int(code) if isinstance(code, float | bool) and float(code).is_integer() else code


def code_key(code: object) -> object:
    """A key that the spellings of a text code share. Unlike levels, "01" and "1" stay apart."""
    return _plain_text(code) if isinstance(code, str) else code


def speller(spellings: Iterable[Any]) -> Callable[[Any], Any]:
    """A function that spells a code as in `spellings`, if it differs by case or spaces alone."""
    words = [word for word in spellings if isinstance(word, str)]
    exact, near = set(words), {code_key(word): word for word in reversed(words)}

    def spelled(code: object) -> object:
        return (
            near.get(code_key(code), code) if isinstance(code, str) and code not in exact else code
        )

    return spelled


def _plain_text(label: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(label)).casefold().split())


@record("table")
@dataclass(frozen=True)
class Table:
    """Named per-row variables under one index."""

    columns: dict[str, Variable]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    @property
    def series(self) -> dict[str, pd.Series]:
        """The variables that are single columns."""
        return {k: values for k, values in self.columns.items() if isinstance(values, pd.Series)}

    def take(self, positions: Codes) -> Table:
        taken = {
            name: values[positions] if isinstance(values, np.ndarray) else values.iloc[positions]
            for name, values in self.columns.items()
        }
        return Table(taken, self.index[positions])

    def only(self, names: Iterable[str]) -> Table:
        return Table({name: self.columns[name] for name in names}, self.index)

    def incomplete(self, names: Iterable[str]) -> dict[str, Mask]:
        """For each named column with missing values, where they are."""
        series = self.series
        masks = {name: is_missing(series[name]) for name in names if name in series}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def to_frame(self) -> pd.DataFrame:
        """The single columns as a frame, without a copy."""
        arrays = {name: values.array for name, values in self.series.items()}
        return pd.DataFrame(arrays, index=self.index, copy=False)


@record("variable_type")
@dataclass(frozen=True)
class VariableType:
    """What a variable was in the fitted data. `categories` has the levels and order of a factor.

    New rows get this type before any expression runs: ``stage >= "regional"`` compares by the
    order of an ordered factor, but by the alphabet if the stage comes as text.
    """

    kind: Literal["flag", "integer", "number", "category", "date", "other"]
    categories: pd.CategoricalDtype | None = None

    @classmethod
    def of(cls, values: pd.Series) -> VariableType:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls("category", values.dtype)
        match widen(values).dtype.kind:
            case "b":
                return cls("flag")
            case "i":
                return cls("integer")
            case "f":
                return cls("number")
            case "M":
                return cls("date")
        return cls("other")

    def apply(self, values: pd.Series, name: str) -> pd.Series:
        """New values of the variable `name`, in this type."""
        if self.categories is not None:
            if values.dtype is self.categories:
                return values
            codes = recode(*as_codes(values), self.categories.categories.tolist(), name)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=self.categories), values.index)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = pd.Series(np.asarray(values), values.index)
        if self.kind == "other":
            return values
        if self.kind == "date":
            return pd.to_datetime(values, format="ISO8601")
        if VariableType.of(values) == self:
            return values
        numbers = pd.Series(as_numbers(values, name), values.index)
        if self.kind == "flag" and numbers.isin([0, 1]).all():
            return numbers.astype(bool)
        if self.kind == "integer" and (numbers % 1 == 0).all():
            return numbers.astype(np.int64)
        return numbers
