"""Regression models: from a formula or arrays to rows, for fitting and for prediction."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sm_excess.core.model import BaseModel
from sm_excess.core.records import Fit, Specification
from sm_excess.data.design import Design, Formula
from sm_excess.data.learning import typical_values
from sm_excess.data.rows import Rows
from sm_excess.data.sample import WEIGHTS, Sample, select_rows
from sm_excess.data.source import FromFormula, Source, as_frame, per_row
from sm_excess.data.table import Table, as_codes, as_numbers, column, evaluate, names_in
from sm_excess.messages import listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array

Self = TypeVar("Self", bound="RegressionModel")


class RegressionModel(FromFormula, BaseModel):
    """A model of follow-up on covariates.

    Its rows hold `time`, `event`, each formula's matrix as ``design:<key>``, and the per-row
    keywords. A constructor calls `_select`, checks the response, and then calls `_adopt`.
    """

    _source: Source | None = None
    _positions: Array | None = None

    def __new__(cls: type[Self], *args: Any, **keywords: Any) -> Self:
        model = super().__new__(cls)
        # Kept to choose the rows again, should the clusters given to `fit` have gaps.
        model._keywords = {k: v for k, v in keywords.items() if k not in ("endog", "exog")}
        return model

    def predict(self, params: Any, exog: Any = None, *args: Any, **options: Any) -> Any:
        """The results' `predict`, at any parameters."""
        values = self._as_params(params)
        no_spread = np.zeros((len(values), 0))
        fit = Fit(values, no_spread, np.nan, len(values), True, 0, "", "", "", [], {})
        return self._results(fit).predict(exog, *args, **options)

    def _select(
        self,
        endog: Any,
        exog: Any,
        formulas: Mapping[str, Formula],
        keywords: Mapping[str, Any],
        missing: str,
        deferred: Mapping[str, Formula] | None = None,
        without_intercept: tuple[str, ...] = (),
    ) -> Sample:
        """Choose the rows. Designs `without_intercept` are coded as if they had one."""
        self._source = source = as_source(endog, exog)
        formulas = {"main": source.right_side, **formulas}
        formulas = {
            k: f.with_intercept() if k in without_intercept else f for k, f in formulas.items()
        }
        sample = select_rows(source, formulas, keywords, missing, deferred)
        for key in set(without_intercept) & set(formulas):
            sample.designs[key] = sample.designs[key].without_intercept()
            sample.matrices[key] = sample.matrices[key][1:]
            if key == "main" and source.text is None:
                _drop_constant_columns(sample)
        self._positions = sample.positions
        self._given = {
            name: _stand_in(source.data, name, given)
            for name, given in keywords.items()
            if given is not None
        }
        clock = source.response.get("time", "")
        if any(clock in design.variables for design in sample.designs.values()):
            warn(
                f"The exit time {clock!r} is also a covariate, so the model sees the future. "
                "Effects that change with time are tvc= in RoystonParmar and FlexibleHazard."
            )
        return sample

    def _rows_of(self, sample: Sample, **arrays: Array | None) -> Rows:
        """The sample's designs, weights and offset, with the model's own `arrays`."""
        shared = {f"design:{key}": matrix for key, matrix in sample.matrices.items()}
        numeric = {
            name: sample.numbers(name, signed=name == "offset") for name in (*WEIGHTS, "offset")
        }
        return Rows(len(sample.index), {**shared, **numeric, **arrays})

    def _adopt(
        self,
        sample: Sample,
        rows: Rows,
        settings: dict[str, Any],
        notes: list[str],
        **totals: float,
    ) -> None:
        """Finish construction."""
        assert self._source is not None
        exits, nobs = (rows["time"] + rows.get("right", rows["time"])) / 2, rows.total()
        totals |= {
            "nobs": int(nobs) if nobs.is_integer() else nobs,
            "events": rows.total(rows["event"]),
            "person_time": rows.total(exits - rows.get("entry", 0.0)),
            "longest": float(rows.get("right", rows["time"]).max()),
            "earliest": float(np.min(rows.get("entry", 0.0))),
            "n_missing": sample.n_missing,
        }
        source = self._source
        spec = Specification(
            source.response_name,
            source.text,
            settings,
            totals,
            [*sample.notes, *notes],
            source.response,
            sample.scope,
            sample.designs,
            self._given,
        )
        self._assemble(spec, rows, sample.table)

    def _endog_and_exog(self, rows: Rows) -> tuple[Array, Array]:
        return rows["time"], rows["design:main"].T

    def _fitted_values(self, name: str, given: Any) -> pd.Series:
        """A per-row argument given after construction, for the fitted rows."""
        count, table = len(self._rows), self._table
        assert table is not None
        is_array = not isinstance(given, str | pd.Series) and np.shape(given) == (count,)
        if self._source is None or (is_array and count != len(self._source.data)):
            return per_row(self._covariates(), name, given)
        if isinstance(given, pd.Series) and given.index.equals(table.index):
            return given
        values = self._source.per_row(name, given)
        return values if self._positions is None else values.iloc[self._positions]

    def _cluster_codes(self, groups: Any) -> Array | None:
        shared = self._rows.get("group")
        if groups is None:
            return shared
        values = self._fitted_values("groups", groups)
        codes, levels = as_codes(values)
        refuse_rows(codes < 0, values.index, "groups is missing")
        if len(levels) < 2:
            raise ValueError("groups must have at least two clusters.")
        if shared is not None and len(np.unique(shared * len(levels) + codes)) > shared.max() + 1:
            raise ValueError("Each of the random effect's groups must lie within one cluster.")
        return codes

    def _without_missing_groups(self, groups: Any) -> BaseModel:
        if groups is None or self._source is None:
            return self
        gaps = self._fitted_values("groups", groups).isna().to_numpy()
        if not gaps.any():
            return self
        return type(self)(self._source.excluding(gaps, self._positions), **self._keywords)

    def _covariates(self) -> pd.DataFrame:
        """The fitted rows' variables."""
        assert self._rows is not None and self._table is not None
        series = {k: v.array for k, v in self._table.columns.items() if isinstance(v, pd.Series)}
        return pd.DataFrame(series, index=self._table.index, copy=False)

    def _typical(self) -> dict[str, Any]:
        """The covariates that summaries and plots show by default."""
        if self._spec.typical is None and self._table is not None:
            designs = list(self._spec.designs.values())
            variables = [name for design in designs for name in self._covariates_of(design)]
            self._spec.typical = typical_values(self._table, designs, variables, self._rows.weights)
        return self._spec.typical or {}

    def _without_data(self) -> BaseModel:
        self._typical()
        return super()._without_data()

    def _covariates_of(self, design: Design) -> list[str]:
        return design.variables

    def _frame(self, exog: Any) -> pd.DataFrame:
        """New rows as a frame. A model built from arrays also takes an array."""
        if isinstance(exog, pd.Series):
            is_column = exog.name in self._spec.designs["main"].variables
            return exog.to_frame() if is_column else exog.to_frame().T.infer_objects()
        if self.formula is not None or isinstance(exog, Mapping):
            return as_frame(exog)
        if isinstance(exog, pd.DataFrame):
            return exog.rename(columns=str)
        names = self._spec.designs["main"].variables
        values = np.asarray(exog)
        values = (
            values.reshape(-1, 1) if values.ndim < 2 and len(names) == 1 else np.atleast_2d(values)
        )
        if values.shape[1] != len(names):
            raise ValueError(f"exog must have {len(names)} columns: {listing(names, 12)}.")
        return pd.DataFrame(values, columns=names)

    def _new_rows(self, frame: pd.DataFrame, which: str, offset: Any) -> tuple[Rows, Array]:
        """Rows to predict `which` for, and whether each is complete."""
        arrays: dict[str, Any] = {}
        complete = np.ones(len(frame), dtype=bool)
        for key, design in self._spec.designs.items():
            names = self._covariates_of(design)
            table = Table(
                {name: column(frame, name, "the prediction") for name in names}, frame.index
            )
            for gap in table.incomplete(set(names) & design.required_variables()).values():
                complete &= ~gap
            arrays |= self._design_rows(key, design, table)
        if offset is None and "offset" in self._spec.columns:
            offset = self._spec.columns["offset"]
            if not isinstance(offset, float) and offset not in frame.columns:
                warn(
                    "The model has an offset, but the new rows have none: "
                    "it is taken as 0. Give offset=."
                )
                offset = None
        if offset is not None:
            arrays["offset"] = as_numbers(per_row(frame, "offset", offset), "offset")
        for values in arrays.values():
            complete &= ~pd.isna(values).reshape(-1, len(frame)).any(0) if values.size else True
        return Rows(len(frame), arrays), complete

    def _design_rows(self, key: str, design: Design, table: Table) -> dict[str, Array]:
        return {f"design:{key}": design.matrix(table)}

    def _keyword_column(self, frame: pd.DataFrame, keyword: str, default: str) -> pd.Series:
        """In new rows, the column that a per-row keyword named; `default` if it was an array."""
        given = self._spec.columns.get(keyword)
        if isinstance(given, float):
            return pd.Series(given, frame.index)
        return column(frame, given or default, "the prediction")

    def _own_times(self, frame: pd.DataFrame) -> Array:
        """The follow-up times that the response finds in new rows."""
        codes = {
            role: code
            for role, code in self._spec.response.items()
            if role in ("time", "left", "right")
        }
        namespace = self._spec.scope.namespace()
        read = {name for code in codes.values() for name in names_in(code).read}
        if not codes or not read <= {*frame.columns, *namespace}:
            raise ValueError("The new rows have no follow-up time of their own. Give times=.")
        table = Table({name: frame[name] for name in read if name in frame.columns}, frame.index)
        times = {
            role: as_numbers(evaluate(code, namespace, table), code) for role, code in codes.items()
        }
        if "time" in times:
            return times["time"]
        return np.where(np.isfinite(times["right"]), times["right"], times["left"])


def as_source(endog: Any, exog: Any) -> Source:
    """`from_formula` passes its input whole, as `endog`."""
    return endog if isinstance(endog, Source) else Source.from_arrays(endog, exog)


def _stand_in(data: pd.DataFrame, keyword: str, given: Any) -> str | float | None:
    """Where new rows get a per-row keyword: a column, a number, or (None) the keyword's name."""
    if isinstance(given, str):
        return given
    if isinstance(given, numbers.Real):
        return float(given)
    default = keyword.removeprefix("by:")
    for name in (getattr(given, "name", None), default):
        is_column = isinstance(name, str) and name in data.columns
        if is_column and per_row(data, keyword, given).equals(column(data, name, keyword)):
            return name
    # A column of that name holds something else, and must not be taken for the array.
    return f"given_{default}" if default in data.columns else None


def _drop_constant_columns(sample: Sample) -> None:
    design, matrix = sample.designs["main"], sample.matrices["main"]
    kept = [
        (piece, list(at)) for piece, at in design.located() if not (matrix[list(at)] == 1).all()
    ]
    sample.designs["main"] = replace(design, pieces=[piece for piece, _ in kept])
    sample.matrices["main"] = matrix[[i for _, at in kept for i in at]]
