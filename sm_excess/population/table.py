"""Population mortality by age, calendar year and strata."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.dates import decimal_years
from sm_excess.data.labels import find_name, level_key
from sm_excess.messages import counted, listing, warn
from sm_excess.numerics.arrays import Array
from sm_excess.population.files.text import File
from sm_excess.population.grid import OLDEST_AGE, Cells, Layout, cells_from_frame
from sm_excess.population.readers import delimited_frame, hmd_frame

# A sum such as 70.1 + 0.9 must land in the cell that starts at 71, whichever way it rounds.
_ROUNDING = 1e-9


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

    def __init__(self, cells: Cells) -> None:
        if not isinstance(cells, Cells):
            raise TypeError("Build a LifeTable with LifeTable.from_frame, read_csv or read_hmd.")
        self._cells = cells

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
        layout = Layout(age, year, rate, survival, death_prob, strata, prob_per)
        return cls(cells_from_frame(frame, layout))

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
        unknown = set(columns) - {field.name for field in fields(Layout)}
        if unknown:
            raise TypeError(f"read_csv() got the unknown keyword {listing(sorted(unknown))}.")
        layout = Layout(**columns)
        return cls(cells_from_frame(delimited_frame(path, layout, encoding, decimal), layout))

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
        return {name: list(levels) for name, levels in self._cells.levels.items()}

    def hazard(self, age: ArrayLike, year: Any, **strata: Any) -> Array:
        """The death rate per year at an age, in a calendar year (decimal, or a date)."""
        stratum, age, year, _ = self._checked(age, year, 0.0, strata)
        return _where_known(self._rate, stratum, age, year)

    def cumulative_hazard(self, age: ArrayLike, year: Any, time: ArrayLike, **strata: Any) -> Array:
        """The integral of the death rate over `time` years, from `age` in `year`."""
        return _where_known(self._cumulative, *self._checked(age, year, time, strata))

    def to_frame(self) -> pd.DataFrame:
        """One row for each cell: the strata, the first `age` and `year` of its bands, `rate`."""
        cells = self._cells
        stratum, age, year = np.indices(cells.rates.shape).reshape(3, -1)
        columns = {
            name: pd.Index(levels)[cells.combinations[stratum, position]]
            for position, (name, levels) in enumerate(cells.levels.items())
        }
        columns["age"] = cells.ages.starts[age]
        if not cells.is_timeless:
            columns["year"] = cells.years.starts[year]
        return pd.DataFrame(columns | {"rate": cells.rates.ravel()})

    def __repr__(self) -> str:
        cells = self._cells
        strata = [f"{name}: {listing(levels)}" for name, levels in cells.levels.items()]
        return f"<LifeTable: {'; '.join([*self._coverage(), *strata])}>"

    def _coverage(self) -> list[str]:
        cells = self._cells
        return [f"ages {cells.ages}", "all years" if cells.is_timeless else f"years {cells.years}"]

    def _checked(self, age: Any, year: Any, time: Any, strata: dict[str, Any]) -> Sequence[Array]:
        found = {find_name(self._cells.levels, name): values for name, values in strata.items()}
        if set(found) != set(self._cells.levels) or len(found) < len(strata):
            raise TypeError(f"The life table's strata are {list(self.strata)}, not {list(strata)}.")
        if year is None and not self._cells.is_timeless:
            raise ValueError("year is needed: this life table's rates change with the year.")
        year = decimal_years(0.0 if year is None else year)
        age, time = np.asarray(age, dtype=float), np.asarray(time, dtype=float)
        arrays = np.broadcast_arrays(self._stratum(found), age, year, time)
        self._check_span(arrays[1], arrays[2], 0.0, arrays[3])
        return arrays

    def _stratum(self, strata: Mapping[str, Any]) -> Array:
        """Each person's stratum, or -1 where a level is missing."""
        cells = self._cells
        if not cells.levels:
            return np.zeros((), dtype=int)
        codes = np.broadcast_arrays(*(self._level_codes(n, strata[n]) for n in cells.levels))
        sizes = [len(levels) for levels in cells.levels.values()]
        known = np.ravel_multi_index(tuple(cells.combinations.T), sizes)
        wanted = np.ravel_multi_index(codes, sizes, mode="clip")
        stratum = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        complete = np.min(codes, axis=0) >= 0
        absent = np.flatnonzero(complete & (known[stratum] != wanted))
        if len(absent):
            pairs = zip(cells.levels.items(), codes, strict=True)
            example = {name: levels[np.ravel(code)[absent[0]]] for (name, levels), code in pairs}
            raise ValueError(f"The life table has no stratum {example}.")
        return np.where(complete, stratum, -1)

    def _level_codes(self, name: str, values: Any) -> Array:
        levels = self._cells.levels[name]
        codes, found = pd.factorize(values if isinstance(values, pd.Series) else np.ravel(values))
        position = {level_key(level): i for i, level in enumerate(levels)}
        unknown = [i for i, level in enumerate(found) if level_key(level) not in position]
        if unknown:
            raise ValueError(
                f"{name} is {listing(found[unknown])} in "
                f"{counted(np.isin(codes, unknown).sum(), 'row')}, but the life table's {name} is "
                f"{listing(levels, 12)}. Recode one of them to match."
            )
        mapped = np.array([*(position[level_key(level)] for level in found), -1])
        return mapped[codes].reshape(np.shape(values))

    def _check_span(self, age: Array, year: Array, start: Any, stop: Any) -> None:
        """Refuse follow-up in the wrong units, and warn once if it leaves the table."""
        ages, years = self._cells.ages, self._cells.years
        if np.any(age < 0) or np.any(stop < 0):
            raise ValueError("Ages and times for a life table must not be negative.")
        if np.any(age > OLDEST_AGE):
            raise ValueError(f"An age is {np.nanmax(age):.6g}. Its units must be years, not days.")
        # Far-off predictions may pass the oldest age; most of a cohort twice that is a unit.
        if np.any(np.isinf(stop)) or np.any(age + stop > 2 * OLDEST_AGE):
            raise ValueError(
                f"Age plus follow-up reaches {np.nanmax(age + stop):.6g} years. Check the units: "
                "if times are in days or months, say so with time_unit=."
            )
        if not self._cells.is_timeless and np.any(abs(year + stop - years.starts[-1]) > 500):
            raise ValueError(
                f"Calendar years run from {np.nanmin(year):.6g} to {np.nanmax(year):.6g}, but the "
                f"life table covers {years}. Their units must be years, or they must be dates."
            )
        outside = False
        for origin, bands in ((age, ages), (year, years)):
            before = origin + start < bands.starts[0] - _ROUNDING
            after = (origin + stop > bands.end + _ROUNDING) | (origin + start >= bands.end)
            outside = outside | before | after
        if np.any(outside):
            warn(
                f"Follow-up goes beyond the life table ({', '.join(self._coverage())}) "
                f"in {counted(np.sum(outside), 'row')}; the nearest cell's rate is used there."
            )

    def _rate(self, stratum: Array, age: Array, year: Array) -> Array:
        return self._cell(stratum, np.floor(age + _ROUNDING), np.floor(year + _ROUNDING))

    def _cumulative(self, stratum: Array, age: Array, year: Array, time: Array) -> Array:
        birth = year - age
        start, stop = (self._since_birth(stratum, birth, at) for at in (age, age + time))
        return np.maximum(stop - start, 0.0)

    def _cell(self, stratum: Array, age: Array, year: Array) -> Array:
        cells = self._cells
        at_age, at_year = (
            band.take((whole - bands.starts[0]).astype(np.intp), mode="clip")
            for whole, bands, band in zip(
                (age, year), (cells.ages, cells.years), self._band_of, strict=True
            )
        )
        return cells.rates[stratum, at_age, at_year]

    def _since_birth(self, stratum: Array, birth: Array, age: Array) -> Array:
        """The cumulative hazard from birth, in constant time.

        Born a share `late` into a year, a person spends that share of every year of age in the
        later of two calendar years: whole years of age are a mix of two cohorts' diagonals.
        """
        cohort, whole = np.floor(birth), np.floor(age)
        late, part = birth - cohort, age - whole
        first, sums = self._diagonals
        last_age = sums.shape[2] - 1
        held = np.minimum(whole, last_age).astype(np.intp)
        total = 0.0
        for step, share in ((0, 1 - late), (1, late)):
            diagonal = np.clip(cohort + step - first, 0, sums.shape[1] - 1).astype(np.intp)
            spent = np.clip(part - step * (1 - late), 0, share)
            rate = self._cell(stratum, whole, cohort + step + whole)
            total = (
                total
                + share * sums[stratum, diagonal, held]
                + (spent + share * (whole - held)) * rate
            )
        return np.asarray(total)

    @cached_property
    def _band_of(self) -> tuple[Array, Array]:
        return self._cells.ages.of_each_year(), self._cells.years.of_each_year()

    @cached_property
    def _diagonals(self) -> tuple[int, Array]:
        """The first cohort, and sums of rates as (strata, cohorts, completed years of age)."""
        starts = self._cells.years.starts
        cohorts, ages = np.ogrid[starts[0] - OLDEST_AGE : starts[-1] + 1, :OLDEST_AGE]
        rates = self._cell(np.arange(len(self._cells.rates))[:, None, None], ages, cohorts + ages)
        return int(cohorts[0, 0]), np.pad(rates.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))


def _where_known(lookup: Any, stratum: Array, *values: Array) -> Array:
    known = (stratum >= 0) & np.isfinite(sum(values))
    return np.where(known, lookup(stratum, *(np.where(known, v, 0) for v in values)), np.nan)[()]
