"""What a life table shows of itself."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_excess.graphics.display import Display
from sm_excess.messages import listing
from sm_excess.population.grid import RateGrid

_MOST_AGES, _MOST_YEARS = 7, 3


def describe_grid(grid: RateGrid) -> str:
    """The ages, years and strata that the rates cover."""
    strata = [f"{name}: {listing(levels)}" for name, levels in grid.levels.items()]
    return f"LifeTable: {'; '.join([*grid.coverage, *strata])}"


def display_cells(title: str, cells: pd.DataFrame) -> Display:
    """Enough of the `cells` of `LifeTable.to_frame` to see that the rates were read rightly."""
    for name, most in (("age", _MOST_AGES), ("year", _MOST_YEARS)):
        if name in cells:
            starts = np.unique(cells[name])
            chosen = starts[np.linspace(0, len(starts) - 1, most).round().astype(int)]
            cells = cells[cells[name].isin(chosen)]
    rates = 1000 * cells.set_index(list(cells.columns[:-1]))["rate"]
    table = rates.unstack("age") if rates.index.nlevels > 1 else rates.to_frame().T
    caption = "Deaths per 1,000 person-years, in some of the cells"
    return Display(title, tables=[(caption, table.apply(lambda age: age.map("{:.2f}".format)))])
