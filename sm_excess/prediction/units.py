"""The units of the predicted quantities, for their labels."""

from __future__ import annotations

from sm_excess.data.dates import TimeUnit

_RATES = {"hazard", "total_hazard", "density"}
_DURATIONS = {
    *("rmst", "total_rmst", "mean", "quantile", "uncured_quantile", "ttc", "tau"),
    *("life_years_lost", "life_expectancy", "population_life_expectancy", "life_expectancy_lost"),
}


def unit_of(which: str, time_unit: TimeUnit | None) -> str:
    """Such as "years" or "per month"; empty for a pure number, or if the time's unit is unknown."""
    if time_unit is None:
        return ""
    if which in _RATES:
        return f"per {time_unit.removesuffix('s')}"
    return time_unit if which in _DURATIONS else ""
