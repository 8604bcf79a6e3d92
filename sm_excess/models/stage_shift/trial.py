"""A screening trial's counts and a registry's survival, from the user's tables."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.data.expressions import Categories
from sm_excess.data.frames import (
    Data,
    PerRow,
    as_list,
    as_numbers,
    column,
    level_key,
    per_row,
    to_pandas,
)
from sm_excess.data.keywords import Keywords
from sm_excess.data.selection import bind, evaluate_response
from sm_excess.data.source import CohortKeywords, Source
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Array, Floats, Mask
from sm_excess.storage.records import record

GROUPS = ("early", "late")
# A survival above this is taken for a percentage, and refused.
_HIGHEST_SURVIVAL = 1.2
# An empty count is fitted as this, so that its parameter is large but finite, as in other models.
_NEARLY_NONE = 1e-10

#: The label of one stage, or those of several.
Stages: TypeAlias = Hashable | Sequence[Hashable]


@record("trial_labels")
@dataclass(frozen=True)
class TrialLabels:
    """The arms' labels, and the stages' in each group, as text."""

    control: str
    screen: str
    early: list[str]
    late: list[str]
    unknown: list[str]


@record("pooled_stages")
@dataclass(frozen=True)
class PooledStages:
    """Some of a registry's `stages`: their `cases`, and their mean `survival` to the `interval`."""

    stages: list[str]
    cases: float
    survival: float
    interval: float


@record("trial_counts")
@dataclass(frozen=True)
class Counts:
    """Each `count`, out of `size` person-years or cases, under the name of its one parameter."""

    names: list[str]
    count: Floats
    size: Floats

    @property
    def is_deaths(self) -> Mask:
        return np.array([name.startswith("logit_fatality") for name in self.names])

    @property
    def design(self) -> Array:
        """From parameters to each count's log rate or logit, as (parameters, counts)."""
        matrix = np.eye(len(self.names))
        matrix[self.names.index("log_incidence_late"), self.names.index("log_late_ratio")] = 1
        return matrix

    def estimate(self) -> Array:
        """The parameters that reproduce the counts; not all finite if one is at a bound."""
        with np.errstate(all="ignore"):
            share = self.count / self.size
            predictors = np.where(self.is_deaths, special.logit(share), np.log(share))
            inverse = np.linalg.inv(self.design)
            return np.sum(predictors[:, None] * inverse, axis=0, where=inverse != 0)

    @property
    def is_at_bound(self) -> Mask:
        """Which counts are 0, or are of deaths that leave no survivor."""
        return (self.count == 0) | (self.is_deaths & (self.count == self.size))

    def inside_bounds(self) -> Counts:
        inwards = np.where(self.count == 0, 1, -self.size) * self.is_at_bound
        return replace(self, count=self.count + _NEARLY_NONE * inwards)

    def exact_limit(self, at: int, alpha: float) -> float:
        """Clopper and Pearson's finite limit for the parameter of a count that is at a bound."""
        trials, offset = self._as_binomial(at)
        log_odds = np.log(np.expm1(-np.log(alpha / 2) / trials))
        return float(-log_odds if self.count[at] else log_odds) - offset

    def exact_pvalue(self, at: int) -> float:
        """The test that such a parameter is 0, which agrees with `exact_limit`."""
        trials, offset = self._as_binomial(at)
        return min(2 * float(special.expit(-offset)) ** trials, 1.0)

    def _as_binomial(self, at: int) -> tuple[float, float]:
        """The trials of a count at a bound, and what their log odds add to its parameter.

        Given the late cases of both arms, those of the screened arm are binomial too.
        """
        if self.is_deaths[at]:
            return self.size[at], 0.0
        control = self.names.index("log_incidence_late")
        return self.count[control], np.log(self.size[at] / self.size[control])

    def moments(self, params: Array) -> tuple[Array, Array]:
        """Each count's mean and variance."""
        predictors = params @ self.design
        with np.errstate(over="ignore"):
            share = np.where(self.is_deaths, special.expit(predictors), np.exp(predictors))
        mean = self.size * share
        return mean, mean * np.where(self.is_deaths, special.expit(-predictors), 1)

    def log_probabilities(self, params: Array) -> Array:
        """Each count's Poisson or binomial log-likelihood."""
        count, size, predictors = self.count, self.size, params @ self.design
        poisson = count * np.log(size) - self.moments(params)[0]
        log_permutations = special.gammaln(size + 1) - special.gammaln(size - count + 1)
        binomial = log_permutations + size * special.log_expit(-predictors)
        shared = count * predictors - special.gammaln(count + 1)
        return shared + np.where(self.is_deaths, binomial, poisson)

    def redrawn(self, rng: np.random.Generator) -> Counts:
        """Another trial from the fitted model: new cases, and then new deaths among them."""
        count, size = rng.poisson(self.count).astype(float), self.size.copy()
        for at in np.flatnonzero(self.is_deaths):
            among = self.names[at].replace("logit_fatality", "log_incidence")
            size[at] = count[[name.startswith(among) for name in self.names]].sum()
            count[at] = rng.binomial(int(size[at]), self.count[at] / self.size[at])
        return replace(self, count=count, size=size)


def trial_table(source: Source, deaths: PerRow | None) -> pd.DataFrame:
    """The chosen rows' `cases`, `arm`, `stage` and `deaths`. None is dropped for being missing."""
    codes = list(source.right_side.codes.values())
    if len(codes) != 2 or source.roles != {"time"}:
        raise ValueError("The formula must be like 'cases ~ arm + stage': the arm, then the stage.")
    keywords = CohortKeywords(completed=False)
    selection = bind(source, keywords, {"main": replace(source.right_side, use="groups")})
    # The one part of a plain response, which for survival data would be the time.
    (cases,) = evaluate_response(selection).values()
    columns = {"cases": cases.values}
    for name, code in zip(("arm", "stage"), codes, strict=True):
        values = selection.expressions[code].evaluate(selection.table)
        columns[name] = values.data if isinstance(values, Categories) else values
    arrays = {name: np.asarray(values, dtype=object) for name, values in columns.items()}
    table = pd.DataFrame(arrays, selection.index, dtype=object)
    table["cases"] = _counts(table["cases"], source.response_name)
    refuse_rows(table["cases"].isna().to_numpy(), table.index, f"{source.response_name} is missing")
    if deaths is not None:
        given = per_row(source.data, "deaths", deaths).iloc[selection.chosen]
        table["deaths"] = _counts(given, "deaths")
        is_too_many = (table["deaths"] > table["cases"]).to_numpy()
        refuse_rows(is_too_many, table.index, "There are more deaths than cases")
    return table


def trial_counts(table: pd.DataFrame, given: StageShiftKeywords) -> tuple[Counts, TrialLabels]:
    """A trial's counts. Without a registry, the deaths are the table's own, by stage."""
    arms, (years, screen_years) = _arms(table["arm"], given.control, given.person_years)
    group, stages = _stage_groups(table["stage"], given.early, given.late, "", "the trial's")
    unknown = table["stage"][group == "unknown"].unique()
    others = ["(missing)" if pd.isna(stage) else str(stage) for stage in unknown]
    labels = TrialLabels(arms[0], arms[1], stages["early"], stages["late"], others)

    is_control = _among(table["arm"], [given.control])
    controls = {name: table[is_control & (group == name)] for name in (*GROUPS, "unknown")}
    cases = {name: rows["cases"].sum() for name, rows in controls.items()}
    screened = table["cases"][~is_control & (group == "late")].sum()
    for name in GROUPS:
        if not cases[name]:
            raise ValueError(
                f"There are no {name} cases in the arm {arms[0]!r}, so the stage shift and its "
                "effect cannot be estimated. See mortality_reduction for planning."
            )
    if sum(cases.values()) > years or screened > screen_years:
        raise ValueError("There are more cases than person_years. Check their units.")

    # Unknown stage matters only through the total, so without such cases it needs no parameter.
    pairs = {f"log_incidence_{name}": (count, years) for name, count in cases.items() if count}
    pairs["log_late_ratio"] = screened, screen_years
    if given.registry is None:
        for name in GROUPS:
            died = controls[name]["deaths"]
            refuse_rows(died.isna().to_numpy(), died.index, "deaths is missing")
            pairs[f"logit_fatality_{name}"] = died.sum(), cases[name]
        if not any(controls[name]["deaths"].any() for name in GROUPS):
            raise ValueError("No early or late case died, so there is no mortality to reduce.")
    else:
        deaths = positive_number("deaths", given.deaths)
        if not deaths.is_integer():
            raise ValueError(f"deaths must be a count, not {deaths}.")
        total = sum(cases.values())
        if deaths > total:
            raise ValueError(
                f"There are more deaths than cases: {deaths:.0f} deaths among {total:.0f} cases in "
                "the control arm."
            )
        pairs["logit_fatality"] = deaths, total
    counts, sizes = np.array(list(pairs.values()), dtype=float).T
    return Counts(list(pairs), counts, sizes), labels


def pooled_registry(given: StageShiftKeywords) -> dict[str, PooledStages]:
    """The registry's survival in the early and in the late stages."""
    early = given.early if given.registry_early is None else given.registry_early
    late = given.late if given.registry_late is None else given.registry_late
    registry = to_pandas(given.registry)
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
        usable = (cases >= 0) & (survival >= 0) & (survival <= _HIGHEST_SURVIVAL) & (interval > 0)
        if not (usable.all() and 0 < cases.sum() < np.inf):
            unusable = rows["stage"] if usable.all() else rows["stage"][~usable]
            raise ValueError(
                f"The registry's stage {listing(unusable)} needs its cases, its survival as a "
                "proportion from 0 to 1, and the interval in years."
            )
        # Relative survival may pass 1, but a death rate cannot be negative.
        mean = min(float(cases @ survival / cases.sum()), 1.0)
        pooled[name] = PooledStages(labels[name], float(cases.sum()), mean, float(interval[0]))
        # A survival of 1 is allowed in the early stages only: the calibration needs a late rate.
        if mean == 0 or (mean == 1 and name == "late"):
            raise ValueError(
                f"The registry's {name}-stage survival is {mean:g}, which gives no death rate to "
                "scale. Use another interval."
            )
    return pooled


def positive_number(name: str, value: object) -> float:
    if type(value) is bool or not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def _counts(values: pd.Series, name: str) -> Array:
    counts = as_numbers(values, name)
    bad = (counts < 0) | np.isinf(counts) | (abs(counts - counts.round()) > 0)
    refuse_rows(bad, values.index, f"{name} is not a count", "Give whole numbers, not rates.")
    return counts


def _arms(
    arms: pd.Series, control: Hashable, person_years: Mapping[Any, float]
) -> tuple[list[str], list[float]]:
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
    keys = [level_key(control), *(set(found) - {level_key(control)})]
    years = [positive_number(f"person_years of the arm {found[k]!r}", given.get(k)) for k in keys]
    return [str(found[key]) for key in keys], years


def _stage_groups(
    stages: pd.Series, early: Stages, late: Stages, prefix: str, whose: str
) -> tuple[Array, dict[str, list[str]]]:
    """Each row's group, and each group's labels."""
    chosen = {name: as_list(labels) for name, labels in zip(GROUPS, (early, late), strict=True)}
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


@dataclass(frozen=True, kw_only=True)
class StageShiftKeywords(Keywords):
    """The trial's arms and stages, and where the death rates come from.

    Parameters
    ----------
    control : label
        The arm without screening.
    early : list of labels
        The early stages.
    late : list of labels
        The late stages. Any others count as unknown.
    person_years : dict
        Each arm's, by its label.
    duration : float
        The trial's length in years.
    deaths : per row or int
        The cancer deaths among each row's cases; or, with `registry`, the control arm's total.
    registry : DataFrame, optional
        Survival by stage, as from `read_seerstat`: `stage`, `cases`, `survival`, `interval`.
    registry_early : list of labels, optional
        The registry's early stages, if their labels are not the trial's.
    registry_late : list of labels, optional
        Likewise its late stages.
    """

    control: Hashable
    early: Stages
    late: Stages
    person_years: Mapping[Any, float]
    duration: float
    deaths: PerRow
    registry: Data | None = None
    registry_early: Stages = None
    registry_late: Stages = None

    def check(self) -> None:
        is_total = not isinstance(self.deaths, str) and np.ndim(self.deaths) == 0  # type: ignore[arg-type]
        has_labels = self.registry_early is not None or self.registry_late is not None
        has_registry = self.registry is not None
        if self.deaths is None or is_total != has_registry or (has_labels and not is_total):
            raise ValueError(
                "Give either deaths by stage, as a column, or the control arm's total deaths, as a "
                "number, together with registry=."
            )
