"""Real data that comes with the package. `data/CREDITS.md` says where it is from."""

from __future__ import annotations

from importlib import resources

import pandas as pd

from sm_excess.population.table import LifeTable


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


def _read(name: str) -> pd.DataFrame:
    with (resources.files("sm_excess.datasets") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
