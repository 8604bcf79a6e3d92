"""Real data that comes with the package, and simulated cohorts.

`data/CREDITS.md` says where the real data is from. In the simulated registries, deaths from other
causes follow the United States life table.
"""

from __future__ import annotations

from functools import cache, partial
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.messages import check_choice, check_count
from sm_excess.numerics.arrays import Array, Seed, as_generator, row_blocks
from sm_excess.numerics.parallel import map_blocks
from sm_excess.population.table import LifeTable

__all__ = [
    "load_gbsg",
    "load_mgus2",
    "load_us_life_table",
    "simulate_competing_risks",
    "simulate_extract",
    "simulate_registry",
    "simulate_tneh",
]

# For `simulate_registry` and `simulate_tneh`.
_FOLLOW_UP = 15.0
_STAGE_SHARES = (0.15, 0.35, 0.3, 0.2)
_STAGE_EFFECTS = np.array([0.0, 0.65, 1.5, 2.6])

# For `simulate_competing_risks`.
_BASELINE_LIMIT, _OTHER_MEAN = 0.5, 2.0

# For `simulate_extract`.
_FIRST_YEAR, _YEARS, _LAST_AGE = 1995, 19, 109.9
_EXTRACTED = np.datetime64("2014-06-30")
_DAYS_PER_YEAR = 365.25
_EMIGRATION_RATE = 0.002
_STAGES = ("localised", "regional", "distant")
_EXTRACT_STAGE_EFFECTS = np.array([-1.0, 0.0, 1.3])
# `lethality` is the cumulative excess hazard in the end, which builds up over `time_scale` years.
_SITES = pd.DataFrame.from_dict(
    {
        "breast": (0.33, 0.0, 62, 13, 0.30, 6.0, (0.55, 0.37, 0.08)),
        "colon": (0.28, 0.5, 70, 12, 0.55, 2.2, (0.35, 0.42, 0.23)),
        "lung": (0.26, 0.6, 69, 11, 1.70, 1.3, (0.2, 0.3, 0.5)),
        "melanoma": (0.124, 0.5, 58, 16, 0.35, 3.5, (0.8, 0.14, 0.06)),
        "testis": (0.006, 1.0, 35, 11, 0.06, 1.5, (0.7, 0.2, 0.1)),
    },
    orient="index",
    columns=["share", "male_share", "mean_age", "age_spread", "lethality", "time_scale", "stages"],
)


def load_mgus2() -> pd.DataFrame:
    """1,384 Mayo Clinic patients with monoclonal gammopathy, diagnosed from 1960 to 1994.

    From the R package survival 3.5-3 (Terry Therneau, LGPL >= 2).

    Returns
    -------
    DataFrame
        `age`, `sex`, `dxyr` (year of diagnosis), `hgb`, `creat`, `mspike`; months to progression
        (`ptime`, `pstat`) and to death (`futime`, `death`). Derived: `years` (`futime` in years),
        and `etime` in months with `event` (0 censored, 1 progression, 2 death first).
    """
    return _read("mgus2")


def load_gbsg() -> pd.DataFrame:
    """686 patients of the German Breast Cancer Study Group.

    From the R package survival 3.5-3 (Terry Therneau, LGPL >= 2).

    Returns
    -------
    DataFrame
        `age`, `meno`, `size`, `grade`, `nodes`, `pgr`, `er`, `hormon`; days to recurrence or death
        (`rfstime`, `status`). Derived: `years`.
    """
    return _read("gbsg")


def load_us_life_table() -> LifeTable:
    """United States death rates by `sex` ("female", "male"), year (1940-2014) and age (0-109).

    From `survexp.us` in the R package survival 3.5-3 (Terry Therneau, LGPL >= 2).
    """
    return LifeTable.from_frame(_read("us_life_table"))


_life_table = cache(load_us_life_table)


def _read(name: str) -> pd.DataFrame:
    with (resources.files("sm_excess.datasets") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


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


def _people(n: int, rng: np.random.Generator, mean_age: float, oldest: float) -> dict[str, Any]:
    check_count("n", n)
    male = rng.integers(2, size=n)
    lowest, highest = special.ndtr((np.array([20, oldest]) - mean_age) / 12)
    return {
        "sex": pd.Categorical.from_codes(male, pd.Index(["female", "male"])),
        "age": mean_age + 12 * special.ndtri(rng.uniform(lowest, highest, n)),
        "year": rng.uniform(1990, 2000, n),
        "male": male,
    }


def _follow(people: dict[str, Any], cancer: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Follow-up until the first of cancer death, other death, and censoring."""
    male, age, year = people["male"], people["age"], people["year"]
    end = np.minimum(cancer, np.minimum(rng.exponential(60, len(cancer)), _FOLLOW_UP))
    time = np.minimum(end, _other_deaths(male, age, year, end, rng, halvings=30))
    cause = np.where(time < end, 2, np.where(time == cancer, 1, 0))
    lookup = _life_table()._lookup

    def rates_of(at: slice) -> Array:
        at_exit = lookup.rate(male[at], age[at] + time[at], year[at] + time[at])
        return np.stack([at_exit, lookup.cumulative(male[at], age[at], year[at], time[at])])

    rate, cumrate = np.hstack(list(map_blocks(rates_of, row_blocks(len(time)))))
    dead = (cause > 0).astype(int)
    return {"cause": cause, "dead": dead, "time": time, "rate": rate, "cumrate": cumrate}


def _other_deaths(
    male: Array, age: Array, year: Array, end: Array, rng: np.random.Generator, halvings: int
) -> Array:
    """Years until death by the life table, found by bisection; infinite if that is after `end`."""
    cumulative, levels = _life_table()._lookup.cumulative, rng.exponential(size=len(age))

    def of_block(at: slice) -> Array:
        # A person dies when the population's cumulative hazard reaches their level.
        dies = cumulative(male[at], age[at], year[at], end[at]) > levels[at]
        reached = partial(cumulative, male[at][dies], age[at][dies], year[at][dies])
        level, upper = levels[at][dies], end[at][dies]
        lower, times = np.zeros(len(upper)), np.full(len(dies), np.inf)
        for _ in range(halvings):
            middle = (lower + upper) / 2
            is_past = reached(middle) > level
            lower, upper = np.where(is_past, lower, middle), np.where(is_past, middle, upper)
        times[dies] = (lower + upper) / 2
        return times

    return np.concatenate(list(map_blocks(of_block, row_blocks(len(age)))))


def simulate_competing_risks(
    n: int = 1000,
    rng: Seed = None,
    link: str = "cloglog",
    coefficients: tuple[float, float] = (0.4, -0.5),
    censoring_rate: float = 0.15,
    admin: tuple[float, float] | None = None,
) -> pd.DataFrame:
    """A cohort in which cause 1 follows the `FineGray` or the `LogitCIF` model exactly.

    With ``a = 0.5 (1 - exp(-t)) exp(b1 z1 + b2 z2)``, its cumulative incidence is ``1 - exp(-a)``
    or ``a / (1 + a)``. Everyone else has cause 2, at an exponential time with mean 2.

    Parameters
    ----------
    n : int
        The number of patients.
    rng : int or numpy Generator, optional
        The seed, or the source of random numbers.
    link : {"cloglog", "logit"}
        Those of `FineGray` and of `LogitCIF`.
    coefficients : pair of floats
        Of `z1`, which is standard normal, and `z2`, which is 0 or 1.
    censoring_rate : float
        The hazard of random censoring; 0 for none.
    admin : pair of floats, optional
        The range of the uniform administrative censoring time; by default there is none.

    Returns
    -------
    DataFrame
        `z1`, `z2`, `time`, and `status`: 1 or 2 for the cause, 0 if censored at random, and 7 if
        censored administratively. With `admin`, a column of that name holds every row's
        administrative censoring time.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.simulate_competing_risks(20_000, rng=0, admin=(1, 6))
    >>> model = sx.FineGray.from_formula(
    ...     "Surv(time, status) ~ z1 + z2", data, admin_time="admin", admin_code=7
    ... )
    >>> model.fit().params.round(1).tolist()
    [0.4, -0.5]
    """
    check_count("n", n)
    check_choice("link", link, ("cloglog", "logit"))
    if not 0 <= censoring_rate < np.inf:
        raise ValueError(f"censoring_rate must be a number, 0 or more, not {censoring_rate!r}.")
    if admin is not None and not (np.shape(admin) == (2,) and 0 < admin[0] <= admin[1] < np.inf):
        raise ValueError(f"admin must be an earliest and a latest time above 0, not {admin!r}.")
    rng = as_generator(rng)
    z1, z2, quantile = rng.normal(size=n), rng.integers(2, size=n), rng.random(n)
    reached = -np.log1p(-quantile) if link == "cloglog" else quantile / (1 - quantile)
    first, second = coefficients
    share = reached / (_BASELINE_LIMIT * np.exp(first * z1 + second * z2))
    is_first = share < 1
    time = rng.exponential(_OTHER_MEAN, n)
    time[is_first] = -np.log1p(-share[is_first])
    status = np.where(is_first, 1, 2)

    columns, ends = {"z1": z1, "z2": z2}, {}
    if censoring_rate:
        ends[0] = rng.exponential(1 / censoring_rate, n)
    if admin is not None:
        ends[7] = columns["admin"] = rng.uniform(*admin, n)
    for code, end in ends.items():
        status, time = np.where(end < time, code, status), np.minimum(end, time)
    return pd.DataFrame(columns | {"time": time, "status": status})


def simulate_extract(n: int = 20_000, rng: Seed = None) -> pd.DataFrame:
    """A cancer registry's raw extract, for `follow_up` and `survival_report`.

    Patients are diagnosed from 1995 to 2013 and followed until 30 June 2014, unless they emigrate.
    Their other deaths follow `load_us_life_table`. The cumulative excess hazard is
    ``a exp(eta) (1 - exp(-t / s))``, where `a` and `s` belong to the site. `eta` rises by 0.15 for
    each decade of age, falls by 0.02 for each calendar year, and is -1, 0 or 1.3 more by stage.

    Parameters
    ----------
    n : int
        The number of patients.
    rng : int or numpy Generator, optional
        The seed, or the source of random numbers.

    Returns
    -------
    DataFrame
        `id`; `sex`; `site` (breast, colon, lung, melanoma, and the rare testis); `stage`
        (localised, regional or distant; missing more often in the old); the dates `dob`, `dx` and
        `last_seen`, as text; `status` at `last_seen`: "A" alive, "D" dead or "E" emigrated; and
        `hospital`, A to T. Distant disease is often sent to A, and at K the excess hazard is about
        1.6 times as high.

    Examples
    --------
    >>> import sm_excess as sx
    >>> sx.datasets.simulate_extract(100, rng=0).columns.tolist()
    ['id', 'sex', 'site', 'stage', 'dob', 'dx', 'last_seen', 'status', 'hospital']
    """
    check_count("n", n)
    rng = as_generator(rng)
    site = _SITES.iloc[rng.choice(len(_SITES), n, p=_SITES["share"].to_numpy())]
    sex = np.where(rng.random(n) < site["male_share"], "male", "female")
    mean_age, spread = site["mean_age"].to_numpy(), site["age_spread"].to_numpy()
    youngest, oldest = special.ndtr((np.array([[16], [94]]) - mean_age) / spread)
    age = mean_age + spread * special.ndtri(rng.uniform(youngest, oldest))
    year = _FIRST_YEAR + _YEARS * rng.random(n)
    stage_limits = np.cumsum(site["stages"].tolist(), axis=1)[:, :-1]
    stage = (rng.random((n, 1)) > stage_limits).sum(axis=1)

    eta = 0.015 * (age - mean_age) - 0.02 * (year - 2005) + _EXTRACT_STAGE_EFFECTS[stage]
    luck = rng.exponential(size=n)
    share = luck / (site["lethality"].to_numpy() * np.exp(eta))
    with np.errstate(divide="ignore"):
        cancer_death = -site["time_scale"].to_numpy() * np.log1p(-np.minimum(share, 1))
    horizon = np.minimum(_FIRST_YEAR + _YEARS + 0.9 - year, _LAST_AGE - age)
    # Sixteen halvings bring 20 years down to a few hours.
    other_death = _other_deaths((sex == "male").astype(int), age, year, horizon, rng, halvings=16)
    # Whoever reaches the table's last age dies there.
    death = np.min([cancer_death, other_death, _LAST_AGE - age], axis=0)
    emigration = rng.exponential(1 / _EMIGRATION_RATE, n)

    diagnosis = _after(np.datetime64(f"{_FIRST_YEAR}-01-01"), year - _FIRST_YEAR)
    leaving = _after(diagnosis, np.minimum(death, emigration)) + 1
    is_unstaged = rng.random(n) < special.expit(-2.2 + 0.04 * (age - 65))
    hospital = np.array(list("ABCDEFGHIJLMNOPQRST"))[(rng.geometric(0.15, n) - 1) % 19]
    hospital[(stage == 2) & (rng.random(n) < 0.3)] = "A"
    hospital[rng.random(n) < 0.06 * np.exp(-0.6 * luck)] = "K"
    columns = {
        "id": np.arange(1, n + 1),
        "sex": sex,
        "site": site.index.to_numpy(),
        "stage": pd.Categorical.from_codes(np.where(is_unstaged, -1, stage), pd.Index(_STAGES)),
        "dob": _after(diagnosis, -age).astype(str),
        "dx": diagnosis.astype(str),
        "last_seen": np.minimum(leaving, _EXTRACTED).astype(str),
        "status": np.select([leaving > _EXTRACTED, death < emigration], ["A", "D"], "E"),
        "hospital": hospital,
    }
    return pd.DataFrame(columns)


def _after(date: Array | np.datetime64, years: Array) -> Array:
    return date + np.floor(years * _DAYS_PER_YEAR).astype("timedelta64[D]")
