"""A slow look-up that shares nothing with the package's."""

import numpy as np
import pandas as pd


def grid(ages, years, rng=0, **strata):
    """A frame with a random rate in every cell."""
    index = pd.MultiIndex.from_product(
        [*strata.values(), years, ages], names=[*strata, "year", "age"]
    )
    rates = np.random.default_rng(rng).uniform(0.01, 0.6, len(index)).round(5)
    return pd.DataFrame({"rate": rates}, index).reset_index()


def slow_rate(frame):
    """A function of age and year that gives the rate of the nearest cell of one stratum."""
    table = frame.pivot(index="age", columns="year", values="rate")
    ages, years, rates = table.index.to_numpy(), table.columns.to_numpy(), table.to_numpy()

    def rate(age, year):
        row, column = (np.asarray(age)[..., None] >= ages, np.asarray(year)[..., None] >= years)
        return rates[np.maximum(row.sum(-1) - 1, 0), np.maximum(column.sum(-1) - 1, 0)]

    return rate


def cuts(age, year, time):
    """0, `time`, and the birthdays and new years between."""
    changes = np.r_[np.arange(np.ceil(age), age + time) - age]
    changes = np.r_[changes, np.arange(np.ceil(year), year + time) - year]
    return np.unique(np.r_[0, changes, time])


def slow_cumulative(rate, age, year, time):
    """Walk through the cells one by one."""
    edges = cuts(age, year, time)
    middles = (edges[1:] + edges[:-1]) / 2
    return rate(age + middles, year + middles) @ np.diff(edges)
