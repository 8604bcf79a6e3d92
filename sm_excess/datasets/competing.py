"""A simulated cohort with two competing causes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_excess.messages import check_choice, check_count
from sm_excess.numerics.random import Seed, as_generator

_BASELINE_LIMIT = 0.5
_OTHER_MEAN = 2.0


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
