"""The trial's likelihood: Poisson counts of cases, and binomial deaths among the control cases.

Each count brings one parameter, and goes by its name. `size` is its person-years, or its cases.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from scipy import special

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array
from sm_excess.screening.trial import GROUPS, Trial, positive_number

Counts: TypeAlias = dict[str, dict[str, float]]


def of_trial(trial: Trial, total_deaths: Any) -> Counts:
    """The `count` and `size` behind each parameter. Deaths are by stage without a total."""
    cases = {group: trial.cases_in("control", group) for group in (*GROUPS, "unknown")}
    for arm, group in (("control", "early"), ("control", "late"), ("screen", "late")):
        if not trial.cases_in(arm, group):
            raise ValueError(
                f"There are no {group} cases in the arm {trial.labels[arm][0]!r}, so the stage "
                "shift and its effect cannot be estimated. See mortality_reduction for planning."
            )
    years = trial.person_years
    if sum(cases.values()) > years["control"] or trial.cases_in("screen", "late") > years["screen"]:
        raise ValueError("There are more cases than person_years. Check their units.")
    pairs = {f"log_incidence_{group}": (count, years["control"]) for group, count in cases.items()}
    pairs["log_late_ratio"] = trial.cases_in("screen", "late"), years["screen"]
    if total_deaths is None:
        for group in GROUPS:
            deaths = trial.control_deaths(group)
            pairs[f"logit_fatality_{group}"] = _fatality(deaths, cases[group], f"{group} ")
    else:
        deaths = positive_number("deaths", total_deaths)
        if not deaths.is_integer():
            raise ValueError(f"deaths must be a count, not {deaths}.")
        pairs["logit_fatality"] = _fatality(deaths, sum(cases.values()), "")
    return {name: {"count": count, "size": size} for name, (count, size) in pairs.items() if count}


def as_rows(counts: Counts) -> Rows:
    arrays = {key: np.array([cell[key] for cell in counts.values()]) for key in ("count", "size")}
    is_deaths = np.array([name.startswith("logit_fatality") for name in counts])
    return Rows(len(counts), arrays | {"is_deaths": is_deaths})


def design(names: list[str]) -> Array:
    """From parameters to each count's log rate or logit, as (parameters, counts)."""
    matrix = np.eye(len(names))
    matrix[names.index("log_incidence_late"), names.index("log_late_ratio")] = 1
    return matrix


def estimate(rows: Rows, design: Array) -> Array:
    """The parameters that reproduce the counts; not all finite if one is at a bound."""
    with np.errstate(all="ignore"):
        share = rows["count"] / rows["size"]
        predictors = np.where(rows["is_deaths"], special.logit(share), np.log(share))
        return predictors @ np.linalg.inv(design)


def moments(rows: Rows, predictors: Array) -> tuple[Array, Array]:
    """Each count's mean and variance."""
    with np.errstate(over="ignore"):
        share = np.where(rows["is_deaths"], special.expit(predictors), np.exp(predictors))
    mean = rows["size"] * share
    return mean, mean * np.where(rows["is_deaths"], special.expit(-predictors), 1)


def log_probabilities(rows: Rows, predictors: Array) -> Array:
    count, size = rows["count"], rows["size"]
    poisson = count * np.log(size) - moments(rows, predictors)[0]
    orders = special.gammaln(size + 1) - special.gammaln(size - count + 1)
    binomial = orders + size * special.log_expit(-predictors)
    shared = count * predictors - special.gammaln(count + 1)
    return shared + np.where(rows["is_deaths"], binomial, poisson)


def redrawn(rows: Rows, names: list[str], rng: np.random.Generator) -> Rows:
    """Another trial from the fitted model: new cases, and then new deaths among them."""
    count, size = rng.poisson(rows["count"]).astype(float), rows["size"].copy()
    for at in np.flatnonzero(rows["is_deaths"]):
        among = names[at].replace("logit_fatality", "log_incidence")
        size[at] = sum(n for name, n in zip(names, count, strict=True) if name.startswith(among))
        count[at] = rng.binomial(int(size[at]), rows["count"][at] / rows["size"][at])
    return rows.replace(count=count, size=size)


def _fatality(deaths: float, cases: float, kind: str) -> tuple[float, float]:
    facts = f"{deaths:.0f} deaths among {cases:.0f} {kind}cases in the control arm"
    if deaths > cases:
        raise ValueError(f"There are more deaths than cases: {facts}.")
    if deaths == cases:
        raise ValueError(f"No death rate can produce a fatality of 1: there are {facts}.")
    if not deaths and kind == "late ":
        raise ValueError(f"There is no late-stage mortality to reduce: there are {facts}.")
    return deaths, cases
