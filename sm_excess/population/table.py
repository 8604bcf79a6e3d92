"""Population mortality by age, calendar year and strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.dates import decimal_years
from sm_excess.data.labels import find_name
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.population.files.text import File
from sm_excess.population.grid import RateGrid, TableColumns, grid_from_frame
from sm_excess.population.lookup import RateLookup
from sm_excess.population.readers import delimited_frame, hmd_frame


class LifeTable:
    """Death rates of the general population, per person-year.

    Rates are constant on cells of age and calendar year, and a person moves through the cells
    exactly: to the next age on the birthday, to the next year on 1 January. Beyond the table the
    nearest cell applies, with a warning. Build one with `from_frame`, `read_csv` or `read_hmd`.

    Examples
    --------
    >>> import sm_excess as sx
    >>> table = sx.datasets.load_us_life_table()
    >>> round(float(table.cumulative_hazard(70, 2000.5, 5, sex="female")), 3)
    0.114
    """

    def __init__(self, grid: RateGrid) -> None:
        if not isinstance(grid, RateGrid):
            raise TypeError("Build a LifeTable with LifeTable.from_frame, read_csv or read_hmd.")
        self._lookup = RateLookup(grid)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        age: str = "age",
        year: str | None = "year",
        rate: str | None = None,
        survival: str | None = None,
        death_prob: str | None = None,
        strata: str | Sequence[str] | None = None,
        prob_per: str | None = None,
    ) -> LifeTable:
        """A table from a frame with one row for each age, year and stratum.

        Parameters
        ----------
        frame : DataFrame
        age, year : str
            The columns of whole years or bands (``70``, ``"70-74"``, ``"110+"``). With
            ``year=None`` the rates hold for all years.
        rate, survival, death_prob : str, optional
            The column of death rates per person-year, or of probabilities, which give
            ``rate = -log(survival) = -log(1 - death_prob)``. The usual names are found by
            themselves: ``rate``, ``mx``; ``prob``, ``px``; ``qx``. A rate is preferred.
        strata : str or list of str, optional
            By default, all the remaining columns.
        prob_per : {"year", "band"}, optional
            Where ages are in bands, what a probability covers. The names ``prob`` (one year),
            ``nqx`` and ``npx`` (the band) say so themselves.

        Examples
        --------
        >>> import pandas as pd
        >>> import sm_excess as sx
        >>> frame = pd.DataFrame({"age": ["0-69", "70+"], "rate": [0.01, 0.05]})
        >>> table = sx.LifeTable.from_frame(frame, year=None)
        >>> round(float(table.cumulative_hazard(69, None, 2)), 6)
        0.06
        """
        layout = TableColumns(age, year, rate, survival, death_prob, strata, prob_per)
        return cls(grid_from_frame(frame, layout))

    @classmethod
    def read_csv(
        cls, path: File, *, encoding: str | None = None, decimal: str | None = None, **columns: Any
    ) -> LifeTable:
        """A table from a text file with one row for each age, year and stratum.

        The separator, the decimal mark and Unicode encodings are found from the file. Titles,
        notes and empty rows are skipped, and the strata get lower-case names.

        Parameters
        ----------
        path : str, path or open file
            Of at most 200 MB.
        encoding : str, optional
            Of a file that is not Unicode. Without it Windows-1252 is assumed, with a warning if
            any label depends on that.
        decimal : {".", ","}, optional
            Needed only if every number could be read both ways, as 1,234 can.
        **columns
            `age`, `year`, `rate`, `survival`, `death_prob`, `strata` and `prob_per`, as in
            `from_frame`. Stata's ``_age``, ``_year`` and ``prob`` need none.

        Examples
        --------
        >>> import io
        >>> import sm_excess as sx
        >>> text = "Sex;Year;Age;qx\\nmale;2000;70;0,031\\nmale;2000;71;0,034"
        >>> sx.LifeTable.read_csv(io.StringIO(text))
        <LifeTable: ages 70-71; years 2000; sex: 'male'>
        """
        unknown = set(columns) - {field.name for field in fields(TableColumns)}
        if unknown:
            raise TypeError(f"read_csv() got the unknown keyword {listing(sorted(unknown))}.")
        layout = TableColumns(**columns)
        return cls(grid_from_frame(delimited_frame(path, layout, encoding, decimal), layout))

    @classmethod
    def read_hmd(
        cls,
        path: File | Sequence[File],
        *more: File,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> LifeTable:
        """A table from period files of the Human Mortality Database.

        Its stratum `sex` is "female" or "male". A life table for both sexes together has none.

        Parameters
        ----------
        path, *more : str, path or open file; or one list of them
            The death rates (``Mx_1x1.txt``), or the life table of each sex (``fltper_1x1.txt``,
            ``mltper_1x1.txt``), with their title lines. Wider bands work too.
        encoding, decimal : str, optional
            As in `read_csv`.

        Examples
        --------
        >>> import io
        >>> import sm_excess as sx
        >>> text = '''Utopia, Death rates (period 1x1)
        ...
        ...   Year   Age   Female   Male   Total
        ...   2000   109     0.70   0.80    0.72
        ...   2000  110+     0.75      .    0.75'''
        >>> sx.LifeTable.read_hmd(io.StringIO(text))
        <LifeTable: ages 109-110+; years 2000; sex: 'female', 'male'>
        """
        files: list[Any] = [*(path if isinstance(path, list | tuple) else [path]), *more]
        if not files:
            raise ValueError("read_hmd needs at least one file.")
        return cls.from_frame(hmd_frame(files, encoding, decimal))

    @property
    def strata(self) -> dict[str, list[Any]]:
        """The levels of each stratifying column."""
        return {name: list(levels) for name, levels in self._lookup.grid.levels.items()}

    def hazard(self, age: ArrayLike, year: Any, **strata: Any) -> Array:
        """The death rate per year at an age, in a calendar year (decimal, or a date)."""
        stratum, age, year, _ = self._checked(age, year, 0.0, strata)
        return _where_known(self._lookup.rate, stratum, age, year)

    def cumulative_hazard(self, age: ArrayLike, year: Any, time: ArrayLike, **strata: Any) -> Array:
        """The integral of the death rate over `time` years, from `age` in `year`."""
        return _where_known(self._lookup.cumulative, *self._checked(age, year, time, strata))

    def to_frame(self) -> pd.DataFrame:
        """One row for each cell: the strata, the first `age` and `year` of its bands, `rate`."""
        grid = self._lookup.grid
        stratum, age, year = np.indices(grid.rates.shape).reshape(3, -1)
        columns = {
            name: pd.Index(levels)[grid.combinations[stratum, position]]
            for position, (name, levels) in enumerate(grid.levels.items())
        }
        columns["age"] = grid.ages.starts[age]
        if not grid.is_timeless:
            columns["year"] = grid.years.starts[year]
        return pd.DataFrame(columns | {"rate": grid.rates.ravel()})

    def __repr__(self) -> str:
        grid = self._lookup.grid
        strata = [f"{name}: {listing(levels)}" for name, levels in grid.levels.items()]
        return f"<LifeTable: {'; '.join([*grid.coverage, *strata])}>"

    def _checked(self, age: Any, year: Any, time: Any, strata: dict[str, Any]) -> Sequence[Array]:
        found = {
            find_name(self._lookup.grid.levels, name): values for name, values in strata.items()
        }
        if set(found) != set(self._lookup.grid.levels) or len(found) < len(strata):
            raise TypeError(f"The life table's strata are {list(self.strata)}, not {list(strata)}.")
        if year is None and not self._lookup.grid.is_timeless:
            raise ValueError("year is needed: this life table's rates change with the year.")
        year = decimal_years(0.0 if year is None else year)
        age, time = np.asarray(age, dtype=float), np.asarray(time, dtype=float)
        arrays = np.broadcast_arrays(self._lookup.stratum(found), age, year, time)
        self._lookup.check_span(arrays[1], arrays[2], 0.0, arrays[3])
        return arrays


def lookup_of(table: LifeTable) -> RateLookup:
    """The arithmetic behind a life table, for the models and estimators that use it."""
    return table._lookup


def _where_known(lookup: Any, stratum: Array, *values: Array) -> Array:
    known = (stratum >= 0) & np.isfinite(sum(values))
    return np.where(known, lookup(stratum, *(np.where(known, v, 0) for v in values)), np.nan)[()]
