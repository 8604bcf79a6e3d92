"""The mortality reduction that a screening trial's stage shift predicts.

`mortality_reduction` and `required_stage_shift` take rates per year. In the other functions a rate
is cumulative, that is, multiplied by the trial's duration.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from sm_excess.core.constructors import FromFormula
from sm_excess.core.model import BaseModel
from sm_excess.core.results import BaseResults, Wald
from sm_excess.core.summary import Report, estimate_table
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
from sm_excess.data.source import CohortKeywords, Response, Source
from sm_excess.data.specification import Settings, Specification, Totals
from sm_excess.estimation.fit import Estimate, Fit
from sm_excess.estimation.search import Search
from sm_excess.graphics.layout import place_legend
from sm_excess.graphics.plots import Chart, Curve, Drawing, draw_curves
from sm_excess.messages import check_fraction, counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quietly
from sm_excess.prediction.estimates import FAILURE, ONE_MINUS_RATIO, POSITIVE
from sm_excess.prediction.special_limits import profile_limits
from sm_excess.storage.records import record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SERIES_TERMS = 18
# The logarithms between which a cumulative rate is sought.
_BRACKET = (-100.0, 100.0)
# Stands for an infinite death rate: every case dies, to rounding.
_INSTANT = 1e100

GROUPS = ("early", "late")
# A survival above this is taken for a percentage, and refused.
_HIGHEST_SURVIVAL = 1.2
# An empty count is fitted as this, so that its parameter is large but finite, as in other models.
_NEARLY_NONE = 1e-10

#: The label of one stage, or those of several.
Stages: TypeAlias = Hashable | Sequence[Hashable]

_SCALES = {
    "incidence": POSITIVE,
    "late_fraction": FAILURE,
    "late_reduction": ONE_MINUS_RATIO,
    "hazard_early": POSITIVE,
    "hazard_late": POSITIVE,
    "multiplier": ONE_MINUS_RATIO,
    "mortality_reduction": ONE_MINUS_RATIO,
}
_CAUTION = (
    "The intervals cover sampling error in the trial only, not the model's assumptions. Its "
    "authors found that the prediction did not consistently match trials' observed mortality."
)


def mortality_reduction(
    late_reduction: ArrayLike,
    *,
    incidence: ArrayLike,
    hazard_early: ArrayLike,
    hazard_late: ArrayLike,
    late_fraction: ArrayLike,
    duration: ArrayLike,
) -> Array:
    r"""The fall in cancer mortality that a fall in late-stage incidence predicts.

    It is :math:`\alpha \, p (r_1 - r_0) / (p r_1 + (1 - p) r_0)`, as in `StageShift`. The
    arguments broadcast against each other.

    Parameters
    ----------
    late_reduction : array_like
        The stage shift :math:`\alpha`: 1 minus the ratio of late-stage incidence, screened to
        control.
    incidence : array_like
        Cases of all stages per person-year, without screening.
    hazard_early, hazard_late : array_like
        Deaths from the cancer per year after diagnosis.
    late_fraction : array_like
        The share :math:`p` of cases that are late, without screening.
    duration : array_like
        The trial's length in years.

    Returns
    -------
    ndarray
        The reduction, as a proportion.

    Examples
    --------
    >>> import sm_excess as sx
    >>> sx.mortality_reduction(
    ...     [0.2, 0.4], incidence=0.001, hazard_early=0.02, hazard_late=0.4,
    ...     late_fraction=0.5, duration=10,
    ... ).round(3).tolist()
    [0.156, 0.312]
    """
    shift = _reduction("late_reduction", late_reduction)
    return (shift * _multiplier(incidence, hazard_early, hazard_late, late_fraction, duration))[()]


def required_stage_shift(
    mortality_reduction: ArrayLike,
    *,
    incidence: ArrayLike,
    hazard_early: ArrayLike,
    hazard_late: ArrayLike,
    late_fraction: ArrayLike,
    duration: ArrayLike,
) -> Array:
    """The fall in late-stage incidence that a target `mortality_reduction` needs.

    It is the inverse of the function `mortality_reduction`. The arguments broadcast against each
    other.

    Parameters
    ----------
    mortality_reduction : array_like
        The target, as a proportion.
    incidence, hazard_early, hazard_late, late_fraction, duration : array_like
        The disease and the trial, as in the function `mortality_reduction`.

    Returns
    -------
    ndarray
        The stage shift. It is NaN, with a warning, where even a complete shift misses the target.

    Examples
    --------
    >>> import sm_excess as sx
    >>> shift = sx.required_stage_shift(
    ...     0.2, incidence=0.001, hazard_early=0.02, hazard_late=0.4, late_fraction=0.5, duration=10
    ... )
    >>> round(float(shift), 3)
    0.257
    """
    target = _reduction("mortality_reduction", mortality_reduction)
    most = _multiplier(incidence, hazard_early, hazard_late, late_fraction, duration)
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.where(target == 0, 0.0, target / most)
    beyond = (shift > 1) | np.isinf(shift) | ((target > 0) & (most < 0))
    if beyond.any():
        warn(
            f"No stage shift reaches the target in {counted(beyond.sum(), 'case')}, not even "
            "finding every late cancer early. The result is NaN there."
        )
    return np.where(beyond, np.nan, shift)[()]


def _multiplier(
    incidence: ArrayLike, early: ArrayLike, late: ArrayLike, share: ArrayLike, duration: ArrayLike
) -> Array:
    """The mortality reduction for each unit of stage shift, from the checked arguments."""
    years = _checked("duration", duration, "a number of years above 0", np.finfo(float).tiny)
    rate = _checked("incidence", incidence, "from 0 to 1 per person-year, not per 100,000", 0, 1)
    early = _checked("hazard_early", early, "a rate of 0 or more", 0)
    late = _checked("hazard_late", late, "a rate of 0 or more", 0)
    share = _checked("late_fraction", share, "a proportion from 0 to 1", 0, 1)
    if np.any(share * late + (1 - share) * early == 0):
        raise ValueError("With these death rates nobody dies, so there is no mortality to reduce.")
    return multiplier(rate * years, early * years, late * years, share)


def _reduction(name: str, given: ArrayLike) -> Array:
    return _checked(name, given, "a proportion of at most 1, not a percentage", -np.inf, 1)


def _checked(
    name: str, given: ArrayLike, wanted: str, lowest: float, highest: float = np.inf
) -> Array:
    values = np.asarray(given, dtype=float)
    bad = ~(np.isfinite(values) & (values >= lowest) & (values <= highest))
    if bad.any():
        raise ValueError(f"{name} must be {wanted}, but holds {listing(values[bad])}.")
    return values


def case_fatality(incidence: ArrayLike, hazard: ArrayLike) -> Array:
    """Of those diagnosed within the trial, the share who die within it.

    The risk of both events is ``incidence * hazard`` times the second divided difference of
    ``exp(-x)`` at 0 and the two rates, which stays accurate where they are equal or tiny.
    """
    hazard = np.minimum(hazard, _INSTANT)
    low, high = np.minimum(incidence, hazard), np.maximum(incidence, hazard)
    direct = (special.exprel(-low) - np.exp(-low) * special.exprel(low - high)) / high.clip(1)
    difference = np.where(high < 1, _series(np.minimum(low, 1), np.minimum(high, 1)), direct)
    return hazard * difference / special.exprel(np.negative(incidence))


def multiplier(
    incidence: ArrayLike, hazard_early: ArrayLike, hazard_late: ArrayLike, late_fraction: ArrayLike
) -> Array:
    """The share of deaths that would be avoided if every late case were found early."""
    early, late = case_fatality(incidence, hazard_early), case_fatality(incidence, hazard_late)
    avoided = np.multiply(late_fraction, late - early)
    return avoided / (early + avoided)


def implied_hazard(incidence: float, fatality: float) -> float:
    """The death rate that gives a `case_fatality`."""
    if fatality in (0, 1):
        return math.inf if fatality else 0.0
    return _root(lambda hazard: float(case_fatality(incidence, hazard)) - fatality)


def calibrated_hazards(hazards: Array, shares: Array, overall: float) -> Array:
    """`hazards` times the factor at which their mixture has the survival of the rate `overall`."""
    if overall == math.inf:
        return np.full(len(hazards), overall)
    # Below 1 the mixture's deaths are the more precise, and above it its survivors.
    if overall < 1:
        return hazards * _root(lambda x: math.expm1(-overall) - shares @ np.expm1(-x * hazards))
    return hazards * _root(lambda x: -special.logsumexp(-x * hazards, b=shares) - overall)


def _series(a: Array, b: Array) -> Array:
    """The divided difference for rates below 1: ``sum (-1)^k h_k(a, b) / (k + 2)!``.

    `h_k` is the sum of all the products of `k` factors from `a` and `b`.
    """
    total, products = np.zeros_like(a, dtype=float), np.zeros_like(a, dtype=float)
    for k in range(_SERIES_TERMS):
        products = (-a) ** k - b * products
        total = total + products / math.factorial(k + 2)
    return total


def _root(increasing: Callable[[float], float]) -> float:
    return math.exp(optimize.brentq(lambda x: increasing(math.exp(x)), *_BRACKET, xtol=1e-14))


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


@record("stage_shift")
@dataclass(frozen=True)
class StageShiftSettings(Settings):
    """A trial's totals, and a registry's survival in each group of stages if one was given."""

    labels: TrialLabels
    duration: float
    counts: Counts
    registry: dict[str, PooledStages] | None = None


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


class StageShiftResults(BaseResults):
    """A fitted stage-shift model. Its `bootstrap` is parametric: it draws new counts."""

    model: StageShift

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values: Wald's, or for an infinite coefficient exact ones."""
        pvalues = super().pvalues
        for at in self._fit.infinite:
            pvalues[at] = self.model._counts.exact_pvalue(at)
        return pvalues

    def conf_int(self, alpha: float = 0.05, *args: Any, **keywords: Any) -> Any:
        """Limits with the coverage ``1 - alpha``, in the columns 0 and 1.

        They are Wald's, or for an infinite coefficient exact ones.
        """
        limits, params = super().conf_int(alpha, *args, **keywords), self._fit.limiting_params
        for at in self._fit.infinite:
            limits[at] = sorted([params[at], self.model._counts.exact_limit(at, alpha)])
        return limits

    @quietly
    def estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        """The model's quantities, with delta-method intervals for the trial's sampling error.

        If a group has no deaths or no survivors, or the screened arm no late cases, the intervals
        allow for that count's exact limit. An estimate that it puts on a boundary has no `se`.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            The columns `predicted`, `se`, `ci_lower` and `ci_upper` for `incidence` and
            `late_fraction` in the control arm, `late_reduction` (the stage shift), the death rates
            `hazard_early` and `hazard_late`, the `multiplier`, and the `mortality_reduction`.
        """
        check_fraction("alpha", alpha)
        fit, table = self._fit, self.predict().to_frame("predicted")
        at_bounds = Wald(replace(fit, params=fit.limiting_params, infinite=[]))
        errors = np.nan_to_num(at_bounds.errors_of(lambda at: self.model.predict(at).to_numpy())[0])
        limits, rests_on_bound = self._limits(errors, alpha)
        # As in other models, the error is then the one that the 95% limits imply.
        implied = np.ptp(self._limits(errors, 0.05)[0], axis=0) / (2 * special.ndtri(0.975))
        table["se"] = np.where(rests_on_bound, np.where(errors > 0, implied, np.nan), errors)
        return table.assign(ci_lower=limits[0], ci_upper=limits[1])

    def predict(self) -> pd.Series:  # type: ignore[override]
        """The quantities of `estimates`, without their uncertainty."""
        return self.model.predict(self._fit.limiting_params)

    def plot(
        self,
        observed: ArrayLike | None = None,
        ax: Axes | None = None,
        alpha: float = 0.05,
        **options: object,
    ) -> Axes:
        """Draw the mortality reduction against the stage shift, and return the axes.

        Parameters
        ----------
        observed : float or three floats, optional
            The reduction that the trial saw, as a proportion; then the limits of its interval.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the line's band and of the prediction's interval.
        **options
            `ci`, `label`, `legend`, and matplotlib's keywords for the line, such as `color`.

        Returns
        -------
        Axes
        """
        drawing, _ = Drawing.split("plot", options, ["observed", "ax", "alpha"])
        drawing.refuse("this plot", "panels")
        seen = None if observed is None else 100 * _checked_observed(observed)
        percent = 100 * self.estimates(alpha).drop(columns="se")
        shift = float(percent["predicted"]["late_reduction"])
        slopes = percent.loc["multiplier"] / 100
        shifts = np.array([min(1.2 * shift, 0), 0, 100])
        line = Curve("" if drawing.label else "Model", shifts, *np.outer(slopes, shifts))
        labels = "Reduction in late-stage incidence (%)", "Reduction in cancer mortality (%)"
        panel = draw_curves(ax, [line], Chart(*labels, null=0), replace(drawing, legend=False))
        colour = panel.lines[-2].get_color()  # the last line is the null's
        predicted = percent.loc["mortality_reduction"].to_numpy()
        _point(panel, shift, predicted, "Predicted", color=colour, marker="o", capsize=5)
        if seen is not None:
            style = {"color": "black", "marker": "D", "fillstyle": "none", "markersize": 9}
            _point(panel, shift, seen, "Observed in the trial", capsize=3, elinewidth=0.9, **style)
        if drawing.legend:
            place_legend([panel])
        return panel

    def _limits(self, errors: Array, alpha: float) -> tuple[Array, Mask]:
        """The quantities' limits as (2, quantities), and which depend on a count at a bound.

        `errors` are those that the other counts cause.
        """
        values, critical = self.predict(), -special.ndtri(alpha / 2)
        ends = np.empty((len(self._fit.infinite), len(values)))
        for end, at in zip(ends, self._fit.infinite, strict=True):
            params = self._fit.limiting_params
            params[at] = self.model._counts.exact_limit(at, alpha)
            end[:] = self.model.predict(params)
        rests_on_bound = (ends != values.to_numpy()).any(axis=0)
        limits = np.empty((2, len(values)))
        for at, (name, value) in enumerate(values.items()):
            scale, value = _SCALES[str(name)], np.array(value)
            if not rests_on_bound[at]:
                limits[:, at] = scale.limits(value, errors[at], critical)
            elif errors[at]:
                limits[:, at] = profile_limits(value, critical * errors[at], ends[:, at], scale)
            else:
                limits[:, at] = min(value, *ends[:, at]), max(value, *ends[:, at])
        return limits, rests_on_bound

    def _report(self, alpha: float) -> Report:
        report, settings = super()._report(alpha), self._spec.settings
        labels, registry = settings.labels, settings.registry
        report.left["Duration (years)"] = f"{settings.duration:g}"
        report.left["Death rates from"] = "deaths by stage" if registry is None else "registry"
        report.tables.append(("Estimates", estimate_table(self.estimates(alpha), alpha)))
        report.notes += [
            f"Control arm: {labels.control}. Screened arm: {labels.screen}.",
            f"Early stages: {', '.join(labels.early)}. Late stages: {', '.join(labels.late)}.",
        ]
        if labels.unknown:
            report.notes.append(f"Counted as unknown stage: {', '.join(labels.unknown)}.")
        for group, pooled in (registry or {}).items():
            report.notes.append(
                f"Registry, {group} ({', '.join(pooled.stages)}): survival "
                f"{pooled.survival:.4f} at {pooled.interval:g} years, taken as known."
            )
        if infinite := [self.model.exog_names[at] for at in self._fit.infinite]:
            report.notes.append(
                f"An empty count makes {listing(infinite)} infinite, with exact limits and no "
                "standard error. The intervals of the estimates allow for those limits."
            )
        report.notes.append(_CAUTION)
        return report


def _checked_observed(observed: ArrayLike) -> Array:
    values = np.ravel(observed).astype(float)
    is_interval = len(values) == 3 and values[1] <= values[0] <= values[2]
    if not ((len(values) == 1 or is_interval) and np.all(np.isfinite(values) & (values <= 1))):
        raise ValueError(
            "observed must be the mortality reduction as a proportion, alone or before its lower "
            "and upper limits, as in (0.21, 0.09, 0.32)."
        )
    return values


def _point(ax: Axes, x: float, values: Array, label: str, **style: Any) -> None:
    """An estimate, with a bar if its limits follow it."""
    bar = abs(values[1:] - values[0])[:, None] if len(values) > 1 else None
    ax.errorbar([x], values[:1], bar, linestyle="none", label=label, **style)


class StageShift(FromFormula, BaseModel[StageShiftResults]):  # type: ignore[misc]
    r"""The fall in cancer mortality that a trial's fall in late-stage incidence predicts.

    The model is that of Owens, Gulati and Etzioni. With incidence :math:`\lambda_d` and a death
    rate :math:`\lambda` after diagnosis, the risk of dying of the cancer within the trial is

    .. math:: r(\lambda) = 1 - \frac{\lambda e^{-\lambda_d T} - \lambda_d e^{-\lambda T}}
                                    {\lambda - \lambda_d}

    If a share :math:`p` of cases are late, and screening lowers their incidence by :math:`\alpha`,
    mortality falls by :math:`\rho \alpha`, where :math:`\rho = p (r_1 - r_0) / (p r_1 + (1 - p)
    r_0)` compares late with early cases. Cases are Poisson and deaths binomial, so the estimates
    have a closed form, and `fit` needs no optimiser.

    The authors found that the prediction did not consistently match trials' observed mortality.

    A case fatality `f` at the incidence `i` gives the death rate that solves
    ``r = f (1 - exp(-i T))``. With `deaths` by stage, the early and the late cases of the control
    arm each give their own. With a `registry`, its survival is averaged over the early and over the
    late stages, by cases. The two constant rates that result are scaled by one factor, so that
    their mixture has the same survival at `T` as the trial's overall death rate gives.

    Parameters
    ----------
    endog : array_like
        The numbers of cases. `from_formula` is the usual way in.
    exog : array_like
        The arm and the stage, as two columns. Rows of the same arm and stage are added.
    {keywords}

    References
    ----------
    Owens, Gulati and Etzioni (2022). Stage shift as an endpoint in cancer screening trials:
    implications for evaluating multicancer early detection tests. Cancer Epidemiology, Biomarkers
    and Prevention 31, 1298-1304.

    Examples
    --------
    >>> import sm_excess as sx
    >>> trial = {
    ...     "arm": ["control", "control", "screen", "screen"],
    ...     "stage": ["early", "late", "early", "late"],
    ...     "cases": [300, 200, 400, 150],
    ...     "deaths": [30, 140, 35, 100],
    ... }
    >>> res = sx.StageShift.from_formula(
    ...     "cases ~ arm + stage", trial, control="control", early=["early"], late=["late"],
    ...     person_years={"control": 5e5, "screen": 5e5}, duration=10, deaths="deaths",
    ... ).fit()
    >>> res.estimates().loc["mortality_reduction"].round(2).tolist()
    [0.18, 0.06, 0.05, 0.29]
    """

    _keywords_class = StageShiftKeywords
    _spec: Specification[StageShiftSettings]
    results_class = StageShiftResults
    _cov_types = ("nonrobust",)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood of the counts."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each count's share of `loglike`. There are as many counts as parameters."""
        return self._counts.log_probabilities(self._as_params(params))

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each count's share of `score`, as (counts, parameters)."""
        mean, _ = self._counts.moments(self._as_params(params))
        return (self._counts.design * (self._counts.count - mean)).T

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of `loglike`."""
        _, variance = self._counts.moments(self._as_params(params))
        return -(self._counts.design * variance) @ self._counts.design.T

    @quietly
    def predict(self, params: ArrayLike) -> pd.Series:  # type: ignore[override]
        """The quantities of the results' `estimates`, at any parameters."""
        named = dict(zip(self.exog_names, self._as_params(params), strict=True))
        duration, registry = self._spec.settings.duration, self._spec.settings.registry
        # A rate without a parameter is 0.
        incidence = {
            group: np.exp(named.get(f"log_incidence_{group}", -np.inf))
            for group in (*GROUPS, "unknown")
        }
        total = sum(incidence.values())
        if registry is None:
            fatality = special.expit([named.get(f"logit_fatality_{g}", -np.inf) for g in GROUPS])
            rates = [incidence[group] * duration for group in GROUPS]
            early, late = map(implied_hazard, rates, fatality)
        else:
            fatality = special.expit(named["logit_fatality"])
            early, late = _calibrated(registry, total * duration, fatality)
        share, shift = incidence["late"] / total, -np.expm1(named["log_late_ratio"])
        factor = float(multiplier(total * duration, early, late, share))
        estimates = {"incidence": total, "late_fraction": share, "late_reduction": shift}
        estimates |= {"hazard_early": early / duration, "hazard_late": late / duration}
        return pd.Series(estimates | {"multiplier": factor, "mortality_reduction": factor * shift})

    def _build(self, source: Source) -> None:
        given: StageShiftKeywords = self._keywords
        table = trial_table(source, given.deaths if given.registry is None else None)
        duration = positive_number("duration", given.duration)
        counts, labels = trial_counts(table, given)
        registry = None if given.registry is None else pooled_registry(given)
        settings = StageShiftSettings(labels, duration, counts, registry)
        response, totals = Response(source.response_name), Totals(int(table["cases"].sum()))
        self._assemble(Specification(source.formula, response, settings, totals), None)
        # Refuses, before any fit, a fatality that the registry's rates cannot be scaled to.
        self.predict(counts.estimate())

    @property
    def _counts(self) -> Counts:
        return self._spec.settings.counts

    def _parameter_names(self) -> list[str]:
        return list(self._counts.names)

    def _endog_and_exog(self) -> tuple[Array, Array]:
        return self._counts.count, self._counts.design.T

    def _estimate(self, search: Search) -> Estimate:
        counts = self._counts
        params = counts.inside_bounds().estimate()
        # The counts' own log rates and logits are independent, with these variances.
        variances = np.where(counts.is_at_bound, 0, 1 / counts.moments(params)[1])
        cov_root = np.linalg.inv(counts.design.T) * np.sqrt(variances)
        infinite = np.flatnonzero(counts.is_at_bound).tolist()
        return Estimate(Fit(params, cov_root, self.loglike(params), infinite=infinite))

    def _replicate(
        self, search: Search, clusters: Codes | None, rng: np.random.Generator
    ) -> Array | None:
        return self._counts.redrawn(rng).estimate()


def _calibrated(registry: dict[str, PooledStages], incidence: float, fatality: float) -> Array:
    """The registry's two cumulative hazards, scaled to the trial's `fatality`."""
    pooled = [registry[group] for group in GROUPS]
    hazards = np.array([0.0 - np.log(stages.survival) / stages.interval for stages in pooled])
    cases = np.array([stages.cases for stages in pooled])
    shares = cases / cases.sum()
    overall = implied_hazard(incidence, fatality)
    if np.exp(-overall) <= shares[hazards == 0].sum() > 0:
        raise ValueError(
            f"No death rates can produce the trial's fatality of {fatality:.3g}: in the "
            "registry, no early case dies, and there are too few late ones."
        )
    return calibrated_hazards(hazards, shares, overall)
