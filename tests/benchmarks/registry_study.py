"""Bias and coverage of the non-parametric estimates, on cohorts simulated from a known truth.

    python -m tests.benchmarks.registry_study [--cohorts 1000] [--rows 2000]

Ages are uniform from 45 to 90. The excess hazard is Weibull with shape 0.6, and rises with age;
the population's doubles every eight years of age. Follow-up ends at a time that is uniform up to
15 years. Coverage is of 95% intervals.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import sm_excess as sx

TIMES = [1, 5, 10]
AGES = np.arange(120)
RATES = 0.02 * 2 ** ((AGES - 70) / 8)
ACCRUED = np.r_[0, np.cumsum(RATES)]
TABLE = sx.LifeTable.from_frame(pd.DataFrame({"age": AGES, "rate": RATES}), year=None)
MONTHLY, YEARLY = np.linspace(0, 10, 121), np.arange(11)
HOSPITALS, FRAILTY_VARIANCE = 40, 0.25
ICSS1 = {"45-54": 19, "55-64": 23, "65-74": 29, "75+": 29}


def excess(age, time):
    return 0.25 * np.exp(0.02 * (age - 70)) * time**0.6


def since_birth(age):
    return np.interp(age, np.arange(121), ACCRUED)


def simulate(rows, rng, frailty_variance=0.0):
    age, hospital = rng.uniform(45, 90, rows), rng.integers(HOSPITALS, size=rows)
    frailty = 1.0
    if frailty_variance:
        frailty = rng.gamma(1 / frailty_variance, frailty_variance, HOSPITALS)[hospital]
    cancer = (rng.exponential(size=rows) / (frailty * excess(age, 1))) ** (1 / 0.6)
    other = np.interp(since_birth(age) + rng.exponential(size=rows), ACCRUED, np.arange(121)) - age
    death, end = np.minimum(cancer, other), rng.uniform(0, 15, rows)
    columns = {"time": np.minimum(death, end), "dead": death < end}
    return pd.DataFrame(columns | {"age": age, "hospital": hospital})


def truths():
    """Each measure at `TIMES`, by the midpoint rule over age and time."""
    age, time = np.arange(45.05, 90, 0.1)[:, None], np.linspace(0, 10, 10_001)
    net, expected = np.exp(-excess(age, time)), np.exp(since_birth(age) - since_birth(age + time))
    between = (expected[:, 1:] + expected[:, :-1]) / 2
    cif = np.r_[0, np.cumsum((-np.diff(net) * between).mean(axis=0))]
    band = np.digitize(age[:, 0], [55, 65, 75])
    weights = (np.array(list(ICSS1.values())) / np.bincount(band))[band]
    curves = {
        "net": net.mean(axis=0),
        "standardized": np.average(net, axis=0, weights=weights),
        "marginal": ((1 + FRAILTY_VARIANCE * excess(age, time)) ** (-1 / FRAILTY_VARIANCE)).mean(0),
        "cif": cif,
        "cif_other": 1 - (net * expected).mean(axis=0) - cif,
        "life_years_lost": (np.cumsum(cif) - cif / 2) / 1000,
    }
    return {name: np.interp(TIMES, time, curve) for name, curve in curves.items()}


def model(data, **options):
    return sx.NetSurvival.from_formula(
        "Surv(time, dead) ~ 1", data, life_table=TABLE, age="age", **options
    )


def analyses(rows, rng):
    """For one cohort: each analysis, the truth that it aims at, and its results."""
    data, clustered = simulate(rows, rng), simulate(rows, rng, FRAILTY_VARIANCE)
    months = data.assign(time=np.floor(12 * data["time"]) / 12)
    years = data.assign(time=np.floor(data["time"]))
    exact, yearly = model(data).fit(), model(years, breaks=YEARLY).fit()
    for name, truth, res in [
        ("exact times", "net", exact),
        ("whole months", "net", model(months).fit()),
        ("whole months, breaks", "net", model(months, breaks=MONTHLY).fit()),
        ("whole years", "net", model(years).fit()),
        ("whole years, breaks", "net", yearly),
        ("Brenner", "standardized", model(data, age_standard=ICSS1, age_method="brenner").fit()),
        ("hospitals ignored", "marginal", model(clustered).fit()),
        (
            "hospitals as clusters",
            "marginal",
            model(clustered).fit("cluster", {"groups": "hospital"}),
        ),
    ]:
        yield name, truth, res.summary_frame(TIMES)
    for which in ("cif", "cif_other", "life_years_lost"):
        yield which, which, exact.summary_frame(TIMES, which=which)
        yield f"{which}, whole years, breaks", which, yearly.summary_frame(TIMES, which=which)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cohorts", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=2000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    rng, true, lines = np.random.default_rng(0), truths(), []
    for _ in range(arguments.cohorts):
        for name, truth, frame in analyses(arguments.rows, rng):
            for time, value, (estimate, _, lower, upper) in zip(
                TIMES, true[truth], frame.to_numpy(), strict=True
            ):
                lines.append((name, time, value, estimate - value, lower <= value <= upper))
    table = pd.DataFrame(lines, columns=["analysis", "time", "truth", "bias", "coverage"])
    means = table.groupby(["analysis", "time"], sort=False).mean().unstack(sort=False)
    print(means.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
