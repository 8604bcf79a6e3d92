"""What the user brings: a formula with its data, or arrays."""

from __future__ import annotations

import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import patsy

from sm_excess.data.design import Formula
from sm_excess.data.response import Interval, Surv, split_formula
from sm_excess.data.table import BUILTINS, Scope, Table, column, names_in
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array

Self = TypeVar("Self")


@dataclass(frozen=True)
class Source:
    """A response and a right side over a frame, before any row is chosen.

    `response` maps each role to code, and `response_arrays` to values. `excluded` marks rows that
    count as incomplete for a reason found later.
    """

    data: pd.DataFrame
    response_name: str
    response: dict[str, str]
    right_side: Formula
    text: str | None = None
    subset: Any = None
    caller: Mapping[str, Any] = field(default_factory=dict)
    response_arrays: dict[str, Any] = field(default_factory=dict)
    excluded: Array | None = None

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any, caller: Any) -> Source:
        """`caller` is a mapping of variables, as `caller_variables` gives."""
        name, response, right_side = split_formula(formula)
        return cls(
            as_frame(data), name, response, Formula.parse(right_side), formula, subset, caller
        )

    @classmethod
    def from_arrays(cls, endog: Any, exog: Any) -> Source:
        """`endog` is the times, a `Surv` or an `Interval`. An intercept is added unless present."""
        parts = endog.parts if isinstance(endog, Surv | Interval) else {"time": endog}
        time = parts["time" if "time" in parts else "left"]
        if np.ndim(time) != 1:
            raise ValueError("endog must be one column of times; give the events as status=.")
        if exog is None:
            exog = np.empty((len(time), 0))
        if len(exog) != len(time):
            raise ValueError(f"exog has {len(exog)} rows, but endog has {len(time)}.")
        if isinstance(exog, pd.Series | pd.DataFrame):
            data = pd.DataFrame(exog).rename(columns=str)
        else:
            data = pd.DataFrame(exog, index=time.index if isinstance(time, pd.Series) else None)
            data.columns = [f"x{i + 1}" for i in range(data.shape[1])]
        codes = {name: f"Q({name!r})" for name in data.columns}
        ones = [name for name in codes if (column(data, name, "exog").dropna() == 1).all()]
        terms: list[tuple[str, ...]] = [(name,) for name in codes]
        right_side = Formula(terms if ones else [(), *terms], codes)
        name = str(getattr(time, "name", None) or "time")
        return cls(data, name, {}, right_side, response_arrays=parts)

    def per_row(self, name: str, given: Any) -> pd.Series:
        """A per-row keyword, given as a column name, an array or one number, for every row."""
        return per_row(self.data, name, given)

    def excluding(self, gaps: Array, positions: Array | None) -> Source:
        """The same input without the `gaps` found among the rows at `positions`."""
        excluded = (
            np.zeros(len(self.data), dtype=bool) if self.excluded is None else self.excluded.copy()
        )
        excluded[gaps if positions is None else positions[gaps]] = True
        return replace(self, excluded=excluded)

    def variables(self, codes: Iterable[str]) -> tuple[Table, Scope]:
        """What the code reads: per-row variables, from the data first, and everything else."""
        columns, others = {}, {}
        for code in codes:
            names = names_in(code)
            for name in names.read:
                if name in self.data.columns:
                    columns[name] = column(self.data, name, "the formula")
                elif name in self.caller:
                    value = self.caller[name]
                    if is_per_row(value, self.data):
                        columns[name] = self.per_row(name, value) if np.ndim(value) == 1 else value
                    else:
                        others[name] = value
                elif name not in BUILTINS and (name == code or not hasattr(builtins, name)):
                    column(self.data, name, "the formula")
            for name in names.called:
                # A loop's `s` or `C` must not hide the formula's functions.
                if name not in ("s", "C", "Q") and callable(self.caller.get(name)):
                    others[name] = self.caller[name]
        others = {k: v for k, v in others.items() if v is not BUILTINS.get(k, self)}
        return Table(columns, self.data.index), Scope.of(others)


class FromFormula:
    """The main door of every model and estimator, whose constructor takes a `Source` first."""

    @classmethod
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        eval_env: Any = 0,
        **keywords: Any,
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            As in ``"Surv(time, dead) ~ age + stage"``; the class says what its sides mean.
        data : DataFrame
            It is never changed.
        subset : array_like or str, optional
            A mask, index labels, or a condition such as ``"age < 90"``.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds variables that are not columns, as in statsmodels.
        **keywords
            Those of the model. A per-row keyword is a column name, or an array as long as `data`.
        """
        build: Any = cls
        return build(
            Source.from_formula(formula, data, subset, caller_variables(eval_env)), **keywords
        )


def chosen_positions(data: pd.DataFrame, subset: Any) -> Array:
    """The positions that a mask, index labels or a condition choose."""
    index = data.index
    if isinstance(subset, slice):
        return pd.Series(np.arange(len(index)), index).loc[subset].to_numpy()
    values = data.eval(subset) if isinstance(subset, str) else subset
    kind = pd.api.types.infer_dtype(values)
    # As labels, a column of zeros and ones would be many copies of two rows.
    is_indicator = kind in ("integer", "floating") and len(values) == len(data) > 2
    if kind == "boolean" or (is_indicator and pd.Series(values).dropna().isin([0, 1]).all()):
        mask = per_row(data, "subset", values).astype("boolean")
        return np.flatnonzero(mask.to_numpy(dtype=bool, na_value=False))
    if isinstance(subset, str):
        raise ValueError(f"subset={subset!r} must be a condition, such as 'age < 90'.")
    unknown = pd.Index(subset).difference(index)
    if len(unknown):
        raise ValueError(f"subset has labels that the data's index lacks: {listing(unknown)}.")
    return index.get_indexer(subset) if index.is_unique else np.flatnonzero(index.isin(subset))


def is_per_row(value: Any, data: pd.DataFrame) -> bool:
    """Whether one of the caller's variables has a value for each row."""
    tabular = np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | list
    return isinstance(value, tabular) and getattr(value, "ndim", 1) > 0 and len(value) == len(data)


def caller_variables(eval_env: Any, depth: int = 1) -> Mapping[str, Any]:
    """The variables `depth` frames above the caller, with statsmodels' meaning of `eval_env`."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    environment = patsy.EvalEnvironment.capture(eval_env or 0, reference=depth + 1)
    return {k: v for namespace in environment._namespaces[::-1] for k, v in namespace.items()}


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame from one, from a mapping of columns, or from one row's values."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        is_one_row = all(np.ndim(values) == 0 for values in data.values())
        return pd.DataFrame(dict(data), index=[0] if is_one_row else None)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise TypeError(
        f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}."
    )


def per_row(data: pd.DataFrame, name: str, given: Any) -> pd.Series:
    """One value for each row of `data`, from a column name, an array or one number."""
    if isinstance(given, str):
        return column(data, given, name)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        if given.index.equals(data.index):
            return given
        if given.index.is_unique and data.index.isin(given.index).all():
            return given.reindex(data.index)
        if len(given) == len(data):
            raise ValueError(
                f"The index of {name} is not the data's. To match rows by position, "
                "pass its .to_numpy()."
            )
    if np.ndim(given) != 0 and np.shape(given) != (len(data),):
        raise ValueError(
            f"{name} must have one value for each of the data's {len(data):,} rows, "
            f"but has shape {np.shape(given)}."
        )
    return pd.Series(given, index=data.index)
