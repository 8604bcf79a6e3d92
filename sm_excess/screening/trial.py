"""From the user's tables to the few totals that the stage-shift model needs."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.labels import level_key
from sm_excess.data.source import Source, chosen_positions
from sm_excess.data.table import Categories, as_numbers, column, evaluate
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Array

GROUPS = ("early", "late")


@dataclass(frozen=True)
class Trial:
    """A trial's table, with one value in each array for each of its rows.

    `group` is "early", "late" or "unknown". `labels` holds the arms' and the stages' as text.
    """

    cases: Array
    deaths: Array | None
    is_control: Array
    group: Array
    person_years: dict[str, float]
    labels: dict[str, list[str]]
    index: pd.Index

    @classmethod
    def of(
        cls, source: Source, control: Any, early: Any, late: Any, person_years: Any, deaths: Any
    ) -> Trial:
        """`deaths` is a per-row keyword, or None."""
        table = _columns(source, deaths)
        cases, stages = _counts(table["cases"], source.response_name), table["stage"]
        refuse_rows(np.isnan(cases), table.index, f"{source.response_name} is missing")
        arms, years = _arms(table["arm"], control, person_years)
        group, labels = _stage_groups(stages, early, late, "", "the trial's")
        unknown = stages[group == "unknown"].unique()
        labels["unknown"] = ["(missing)" if pd.isna(stage) else str(stage) for stage in unknown]
        if deaths is not None:
            deaths = _counts(table["deaths"], "deaths")
            refuse_rows(deaths > cases, table.index, "There are more deaths than cases")
        is_control = _among(table["arm"], [control])
        return cls(cases, deaths, is_control, group, years, arms | labels, table.index)

    def cases_in(self, arm: str, group: str) -> float:
        return float(self.cases[self._cell(arm, group)].sum())

    def control_deaths(self, group: str) -> float:
        assert self.deaths is not None
        cell = self._cell("control", group)
        refuse_rows(cell & np.isnan(self.deaths), self.index, "deaths is missing")
        return float(self.deaths[cell].sum())

    def _cell(self, arm: str, group: str) -> Array:
        return (self.is_control == (arm == "control")) & (self.group == group)


def pooled_registry(registry: Any, early: Any, late: Any) -> dict[str, dict[str, Any]]:
    """For each group: its `stages`, their `cases`, and their mean `survival` to the `interval`."""
    if not isinstance(registry, pd.DataFrame):
        raise TypeError("registry must be a DataFrame, as read_seerstat returns.")
    stages = column(registry, "stage", "registry")
    group, labels = _stage_groups(stages, early, late, "registry_", "the registry's")
    pooled = {}
    for name in GROUPS:
        rows = registry[group == name]
        cases, survival, interval = (
            as_numbers(column(rows, key, "registry"), f"The registry's {key}")
            for key in ("cases", "survival", "interval")
        )
        if rows["stage"].map(level_key).duplicated().any() or len(set(interval)) > 1:
            raise ValueError(
                f"The registry must have one row for each {name} stage, all for one interval. "
                "Choose them, as in registry.query('interval == 10')."
            )
        survival[cases == 0] = 0
        usable = (cases >= 0) & (survival >= 0) & (survival <= 1) & (interval > 0)
        if not (usable.all() and 0 < cases.sum() < np.inf):
            unusable = rows["stage"] if usable.all() else rows["stage"][~usable]
            raise ValueError(
                f"The registry's stage {listing(unusable)} needs its cases, its survival as a "
                "proportion from 0 to 1, and the interval in years."
            )
        pooled[name] = {
            "stages": labels[name],
            "cases": float(cases.sum()),
            "survival": float(cases @ survival / cases.sum()),
            "interval": float(interval[0]),
        }
        # Only early cancer may be harmless: the late rate is what the calibration scales.
        if pooled[name]["survival"] in ((0,) if name == "early" else (0, 1)):
            raise ValueError(
                f"The registry's {name}-stage survival is {pooled[name]['survival']:g}, which "
                "gives no death rate to scale. Use another interval."
            )
    return pooled


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def _columns(source: Source, deaths: Any) -> pd.DataFrame:
    """The chosen rows' `cases`, `arm`, `stage` and `deaths`. None is dropped for being missing."""
    codes = list(source.right_side.codes.values())
    if len(codes) != 2 or {*source.response, *source.response_arrays} != {"time"}:
        raise ValueError("The formula must be like 'cases ~ arm + stage': the arm, then the stage.")
    table, scope = source.variables([*codes, *source.response.values()])

    def values_of(code: str) -> Any:
        values = evaluate(code, scope.namespace(), table)
        return values.data if isinstance(values, Categories) else values

    cases = (
        values_of(source.response["time"]) if source.response else source.response_arrays["time"]
    )
    given = {"cases": cases, "arm": values_of(codes[0]), "stage": values_of(codes[1])}
    given |= {} if deaths is None else {"deaths": deaths}
    columns = {name: source.per_row(name, v).to_numpy(dtype=object) for name, v in given.items()}
    frame = pd.DataFrame(columns, source.data.index, dtype=object)
    if source.subset is None:
        return frame
    return frame.iloc[chosen_positions(source.data, source.subset)]


def _counts(values: pd.Series, name: str) -> Array:
    counts = as_numbers(values, name)
    bad = (counts < 0) | np.isinf(counts) | (abs(counts - counts.round()) > 0)
    refuse_rows(bad, values.index, f"{name} is not a count", "Give whole numbers, not rates.")
    return counts


def _arms(
    arms: pd.Series, control: Any, person_years: Any
) -> tuple[dict[str, list[str]], dict[str, float]]:
    """The label and the person-years of the control and of the screened arm."""
    refuse_rows(arms.isna().to_numpy(), arms.index, "The arm is missing")
    found = {level_key(arm): arm for arm in arms}
    if len(found) != 2:
        raise ValueError(
            f"The trial must have two arms, but has {listing(found.values())}. The formula gives "
            "the arm before the stage; with more arms, choose two with subset=."
        )
    _refuse_unknown("control", [control], arms, "the trial's arms")
    if not isinstance(person_years, Mapping | pd.Series):
        raise TypeError("person_years must map each arm's label to its person-years.")
    _refuse_unknown("person_years", person_years.keys(), arms, "the trial's arms")
    given = {level_key(arm): years for arm, years in person_years.items()}
    keys = {"control": level_key(control), "screen": (set(found) - {level_key(control)}).pop()}
    return {role: [str(found[key])] for role, key in keys.items()}, {
        role: positive_number(f"person_years of the arm {found[key]!r}", given.get(key))
        for role, key in keys.items()
    }


def _stage_groups(
    stages: pd.Series, early: Any, late: Any, prefix: str, whose: str
) -> tuple[Array, dict[str, list[str]]]:
    """Each row's group, and each group's labels."""
    chosen = {
        name: list(labels) if pd.api.types.is_list_like(labels) else [labels]
        for name, labels in zip(GROUPS, (early, late), strict=True)
    }
    for name, labels in chosen.items():
        if not labels:
            raise ValueError(f"{prefix}{name} must name at least one stage.")
        _refuse_unknown(prefix + name, labels, stages, f"{whose} stages")
    is_early, is_late = (_among(stages, chosen[name]) for name in GROUPS)
    if np.any(is_early & is_late):
        both = stages[is_early & is_late].unique()
        raise ValueError(f"The stage {listing(both)} is in both {prefix}early and {prefix}late.")
    group = np.select([is_early, is_late], GROUPS, "unknown")
    return group, {name: [str(label) for label in labels] for name, labels in chosen.items()}


def _among(values: Iterable[Any], labels: Iterable[Any]) -> Array:
    keys = {level_key(label) for label in labels}
    return np.array([level_key(value) in keys for value in values], dtype=bool)


def _refuse_unknown(name: str, labels: Iterable[Any], values: pd.Series, what: str) -> None:
    present = values.dropna().unique()
    unknown = [label for label in labels if not _among([label], present)[0]]
    if unknown:
        raise ValueError(f"{name} has {listing(unknown)}, but {what} are {listing(present, 15)}.")
