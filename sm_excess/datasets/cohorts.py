"""Simulated cancer cohorts, whose other deaths follow the United States life table."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import TypedDict

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy import special

from sm_excess.datasets.bundled import load_us_life_table
from sm_excess.messages import check_count
from sm_excess.numerics.arrays import Array, row_blocks
from sm_excess.numerics.blocks import map_blocks
from sm_excess.numerics.random import Seed, as_generator
from sm_excess.population.table import lookup_of

_FOLLOW_UP = 15.0
_STAGE_SHARES = (0.15, 0.35, 0.3, 0.2)
_STAGE_EFFECTS = np.array([0.0, 0.65, 1.5, 2.6])

_life_table = cache(load_us_life_table)


class _People(TypedDict):
    sex: ExtensionArray
    age: Array
    year: Array
    male: Array


def simulate_registry(n: int = 3000, rng: Seed = None) -> pd.DataFrame:
    """A cohort like a colon cancer registry's, with a cured fraction and hospital effects.

    The cumulative excess hazard is ``0.18 exp(eta) (1 - exp(-(t / s)^0.9))``, where `eta` is
    ``0.22 agec + 0.03 agec^2 + 0.08 male + 0.05 (dep - 1)``, plus 0, 0.65, 1.5 or 2.6 by stage,
    plus a normal effect of the hospital with standard deviation 0.35. The time scale
    ``s = 1.9 exp(-0.15 agec)`` makes the effect of age strongest early.

    Parameters
    ----------
    n : int
        The number of patients.
    rng : int or numpy Generator, optional
        The seed, or the source of random numbers.

    Returns
    -------
    DataFrame
        `time` (years), `dead`, `cause` (1 cancer, 2 other); `sex`, `age` and `year` at diagnosis;
        covariates `agec` (decades from 70), `male`, `stage` (A to D), `dep` (1 to 5), and
        `hospital` (about 60 patients each); `rate` and `cumrate`, the population's hazard at exit
        and its integral. For trying other designs: `entry` (keep ``time > entry``), `weight`, and
        `left`, `right` from visits at irregular times.
    """
    rng = as_generator(rng)
    people = _people(n, rng, mean_age=70, oldest=94)
    stage, dep = rng.choice(4, n, p=_STAGE_SHARES), rng.integers(1, 6, n)
    hospital = rng.integers(max(n // 60, 2), size=n)
    agec = (people["age"] - 70) / 10
    eta = 0.22 * agec + 0.03 * agec**2 + 0.08 * people["male"] + 0.05 * (dep - 1)
    eta += _STAGE_EFFECTS[stage] + rng.normal(0, 0.35, hospital.max() + 1)[hospital]
    share = rng.exponential(size=n) / (0.18 * np.exp(eta))
    uncured = share < 1
    cancer = np.full(n, np.inf)
    cancer[uncured] = (
        1.9 * np.exp(-0.15 * agec[uncured]) * (-np.log1p(-share[uncured])) ** (1 / 0.9)
    )
    outcome = _follow(people, cancer, rng)

    time = outcome["time"]
    dead = outcome["dead"] == 1
    gap = rng.uniform(0.25, 0.75, n)
    last_visit = np.floor(time / gap) * gap
    covariates = {
        "agec": agec,
        "stage": pd.Categorical.from_codes(stage, pd.Index(list("ABCD"))),
        "dep": dep,
        "hospital": hospital + 1,
    }
    designs = {
        "entry": np.where(rng.random(n) < 0.5, 0.0, rng.uniform(0, 4, n)),
        "weight": rng.integers(1, 4, n),
        "left": np.where(dead, last_visit, time),
        "right": np.where(dead, last_visit + gap, np.nan),
    }
    return pd.DataFrame({**people, **covariates, **outcome, **designs})


def simulate_tneh(
    n: int = 3000,
    rng: Seed = None,
    alpha: tuple[float, float] = (2.2, -0.3),
    beta: float = 4.0,
    tau: tuple[float, float, float] = (7.0, 0.8, 1.5),
) -> pd.DataFrame:
    """A cohort whose excess hazard is that of the `TNEH` model, followed for up to 15 years.

    Parameters
    ----------
    n : int
        The number of patients.
    rng : int or numpy Generator, optional
        The seed, or the source of random numbers.
    alpha : pair of floats
        The hazard's first shape: its intercept and the coefficient of `agec`.
    beta : float
        The hazard's second shape, above 1.
    tau : three floats
        When the excess hazard ends: its intercept and the coefficients of `agec` and `male`.

    Returns
    -------
    DataFrame
        `time` (years), `dead`, `cause` (1 cancer, 2 other); `sex`, `age`, `year`, `male`, `agec`
        (decades from 55); `rate` and `cumrate`, the population's hazard at exit and its integral.
    """
    rng = as_generator(rng)
    people = _people(n, rng, mean_age=55, oldest=90)
    agec = (people["age"] - 55) / 10
    shape = alpha[0] + alpha[1] * agec
    end = tau[0] + tau[1] * agec + tau[2] * people["male"]
    if shape.min() <= 0 or end.min() <= 0 or beta <= 1:
        raise ValueError("alpha and tau must be above 0 for everyone, and beta above 1.")
    share = rng.exponential(size=n) / (end * special.beta(shape, beta))
    cancer = np.where(
        share < 1, end * special.betaincinv(shape, beta, np.minimum(share, 1)), np.inf
    )
    return pd.DataFrame({**people, "agec": agec, **_follow(people, cancer, rng)})


def _people(n: int, rng: np.random.Generator, mean_age: float, oldest: float) -> _People:
    check_count("n", n)
    male = rng.integers(2, size=n)
    lowest, highest = special.ndtr((np.array([20, oldest]) - mean_age) / 12)
    return {
        "sex": pd.Categorical.from_codes(male, pd.Index(["female", "male"])),
        "age": mean_age + 12 * special.ndtri(rng.uniform(lowest, highest, n)),
        "year": rng.uniform(1990, 2000, n),
        "male": male,
    }


def _follow(people: _People, cancer: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Follow-up until the first of cancer death, other death, and censoring."""
    lookup = lookup_of(_life_table())
    n = len(cancer)
    end = np.minimum(cancer, np.minimum(rng.exponential(60, n), _FOLLOW_UP))
    # A person dies of another cause when the population's cumulative hazard reaches this.
    threshold = rng.exponential(size=n)

    def of_block(block: slice) -> Array:
        male, age, year = people["male"][block], people["age"][block], people["year"][block]
        time = end[block].copy()
        dies = lookup.cumulative(male, age, year, time) > threshold[block]
        cumulative = partial(lookup.cumulative, male[dies], age[dies], year[dies])
        time[dies] = time_of_reaching(cumulative, threshold[block][dies], time[dies])
        rate = lookup.rate(male, age + time, year + time)
        return np.stack([time, rate, lookup.cumulative(male, age, year, time)])

    time, rate, cumrate = np.concatenate(list(map_blocks(of_block, row_blocks(n))), axis=1)
    cause = np.where(time < end, 2, np.where(time == cancer, 1, 0))
    return {
        "cause": cause,
        "dead": (cause > 0).astype(int),
        "time": time,
        "rate": rate,
        "cumrate": cumrate,
    }


def time_of_reaching(
    cumulative: Callable[[Array], Array], level: Array, upper: Array, halvings: int = 30
) -> Array:
    """When each cumulative hazard reaches its `level`, by bisection between 0 and `upper`."""
    lower = np.zeros(len(upper))
    for _ in range(halvings):
        middle = (lower + upper) / 2
        is_past = cumulative(middle) > level
        lower = np.where(is_past, lower, middle)
        upper = np.where(is_past, middle, upper)
    return (lower + upper) / 2
