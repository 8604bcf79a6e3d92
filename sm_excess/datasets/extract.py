"""A simulated extract from a cancer registry, as it comes: dates, sites and gaps."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.datasets.bundled import load_us_life_table
from sm_excess.datasets.cohorts import time_of_reaching
from sm_excess.messages import check_count
from sm_excess.numerics.arrays import Array

_FIRST_YEAR, _YEARS = 1995, 19
_EXTRACTED = np.datetime64("2014-06-30")
_DAYS_PER_YEAR = 365.25
_EMIGRATION_RATE = 0.002
_STAGES = ("localised", "regional", "distant")
_STAGE_EFFECTS = np.array([-1.0, 0.0, 1.3])


class _Site(NamedTuple):
    share: float
    male_share: float
    mean_age: float
    age_spread: float
    #: The cumulative excess hazard in the end, and the years over which it builds up.
    lethality: float
    time_scale: float
    stage_shares: tuple[float, float, float]


_SITES = {
    "breast": _Site(0.33, 0.0, 62, 13, 0.30, 6.0, (0.55, 0.37, 0.08)),
    "colon": _Site(0.28, 0.5, 70, 12, 0.55, 2.2, (0.35, 0.42, 0.23)),
    "lung": _Site(0.26, 0.6, 69, 11, 1.70, 1.3, (0.2, 0.3, 0.5)),
    "melanoma": _Site(0.124, 0.5, 58, 16, 0.35, 3.5, (0.8, 0.14, 0.06)),
    "testis": _Site(0.006, 1.0, 35, 11, 0.06, 1.5, (0.7, 0.2, 0.1)),
}


def simulate_extract(n: int = 20_000, rng: int | np.random.Generator | None = None) -> pd.DataFrame:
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
        `last_seen`, as text; and `status` at `last_seen`: "A" alive, "D" dead or "E" emigrated.

    Examples
    --------
    >>> import sm_excess as sx
    >>> sx.datasets.simulate_extract(100, rng=0).columns.tolist()
    ['id', 'sex', 'site', 'stage', 'dob', 'dx', 'last_seen', 'status']
    """
    check_count("n", n)
    rng = np.random.default_rng(rng)
    sites = pd.DataFrame(_SITES.values(), index=list(_SITES))
    site = sites.iloc[rng.choice(len(sites), n, p=sites["share"].to_numpy())]
    sex = np.where(rng.random(n) < site["male_share"], "male", "female")
    mean_age, spread = site["mean_age"].to_numpy(), site["age_spread"].to_numpy()
    youngest, oldest = special.ndtr((np.array([[16], [94]]) - mean_age) / spread)
    age = mean_age + spread * special.ndtri(rng.uniform(youngest, oldest))
    year = _FIRST_YEAR + _YEARS * rng.random(n)
    stage_limits = np.cumsum(site["stage_shares"].tolist(), axis=1)[:, :-1]
    stage = (rng.random((n, 1)) > stage_limits).sum(axis=1)

    eta = 0.015 * (age - mean_age) - 0.02 * (year - 2005) + _STAGE_EFFECTS[stage]
    share = rng.exponential(size=n) / (site["lethality"].to_numpy() * np.exp(eta))
    with np.errstate(divide="ignore"):
        cancer_death = -site["time_scale"].to_numpy() * np.log1p(-np.minimum(share, 1))
    death = np.minimum(cancer_death, _other_death(sex, age, year, rng))
    emigration = rng.exponential(1 / _EMIGRATION_RATE, n)

    diagnosis = _after(np.datetime64(f"{_FIRST_YEAR}-01-01"), year - _FIRST_YEAR)
    leaving = _after(diagnosis, np.minimum(death, emigration)) + 1
    is_unstaged = rng.random(n) < special.expit(-2.2 + 0.04 * (age - 65))
    columns = {
        "id": np.arange(1, n + 1),
        "sex": sex,
        "site": site.index.to_numpy(),
        "stage": pd.Categorical.from_codes(np.where(is_unstaged, -1, stage), pd.Index(_STAGES)),
        "dob": _after(diagnosis, -age).astype(str),
        "dx": diagnosis.astype(str),
        "last_seen": np.minimum(leaving, _EXTRACTED).astype(str),
        "status": np.select([leaving > _EXTRACTED, death < emigration], ["A", "D"], "E"),
    }
    return pd.DataFrame(columns)


def _after(date: Array | np.datetime64, years: Array) -> Array:
    return date + np.floor(years * _DAYS_PER_YEAR).astype("timedelta64[D]")


def _other_death(sex: Array, age: Array, year: Array, rng: np.random.Generator) -> Array:
    """Years until death by the life table; infinite for those who outlive the extract."""
    table, threshold = load_us_life_table(), rng.exponential(size=len(age))
    horizon = np.minimum(_FIRST_YEAR + _YEARS + 0.9 - year, 109.9 - age)
    dies = np.flatnonzero(table.cumulative_hazard(age, year, horizon, sex=sex) > threshold)
    dying_sex = pd.Series(sex[dies], dtype="category")
    cumulative = partial(table.cumulative_hazard, age[dies], year[dies], sex=dying_sex)
    # Whoever reaches the table's last age dies there.
    death = np.where(horizon == 109.9 - age, horizon, np.inf)
    # Sixteen halvings bring 20 years down to a few hours.
    death[dies] = time_of_reaching(cumulative, threshold[dies], horizon[dies], halvings=16)
    return death
