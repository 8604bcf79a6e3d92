"""Population mortality by age, calendar year and strata."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.bands import band_label
from sm_excess.data.dates import decimal_years
from sm_excess.data.frames import Level, aligned, as_frame, find_name
from sm_excess.graphics import layout
from sm_excess.graphics.display import Display, Displayed
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.population import readers
from sm_excess.population.counts import Counts, covers, read_counts, smoothed, spread_over_ages
from sm_excess.population.frames import ProbabilitySpan, TableColumns, Years, check_units
from sm_excess.population.grid import CENTENARIAN, RateGrid
from sm_excess.population.sheet import DecimalMark, File
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CalendarTime: TypeAlias = "ArrayLike | datetime.date | Sequence[datetime.date] | pd.Period"

# How much the log death rate usually rises with each year of age.
_USUAL_RISE = 0.1


@record("life_table")
@dataclass(eq=False, repr=False)
class LifeTable(Displayed, Saved):
    """Death rates of the general population, per person-year.

    Rates are constant on cells of age and calendar year, and a person moves through the cells
    exactly: to the next age on the birthday, to the next year on 1 January. Rates that end below
    age 99 go on rising along their last ages; otherwise the nearest cell applies beyond the table.
    Build one with `read`, `from_frame` or `from_counts`.

    Examples
    --------
    >>> import sm_excess as sx
    >>> table = sx.datasets.load_us_life_table()
    >>> round(float(table.cumulative_hazard(70, 2000.5, 5, sex="female")), 3)
    0.114
    """

    _grid: RateGrid
    _counts: Counts | None = None

    def __post_init__(self) -> None:
        if not isinstance(self._grid, RateGrid):
            raise TypeError("Build a LifeTable with LifeTable.from_frame, from_counts or read.")
        self._lookup = self._grid.extended()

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
        prob_per: ProbabilitySpan | None = None,
    ) -> LifeTable:
        """A table from a frame with one row for each age, year and stratum.

        Parameters
        ----------
        frame : DataFrame
            Of pandas, polars or Arrow. It may instead have a column for each year, such as
            ``qx2000``, or for each sex, such as ``mx_male``.
        age, year : str
            The columns of whole years or bands (``70``, ``"70-74"``, ``"110+"``). With
            ``year=None`` the rates hold for all years.
        rate, survival, death_prob : str, optional
            The column of death rates per person-year, or of probabilities, which give
            ``rate = -log(survival) = -log(1 - death_prob)``. The usual names are found by
            themselves: ``rate``, ``mx``; ``prob``, ``px``; ``qx``. A rate is preferred. For
            columns named only ``2000`` or ``male``, say which they hold, as in ``rate="mx"``.
        strata : str or list of str, optional
            By default, all the remaining columns.
        prob_per : {"year", "band"}, optional
            Where ages are in bands, what a probability covers. The names ``prob`` (one year),
            ``nqx`` and ``npx`` (the band) say so themselves.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import pandas as pd
        >>> import sm_excess as sx
        >>> frame = pd.DataFrame({"age": ["0-69", "70+"], "rate": [0.01, 0.05]})
        >>> table = sx.LifeTable.from_frame(frame, year=None)
        >>> round(float(table.cumulative_hazard(69, None, 2)), 6)
        0.06
        """
        if isinstance(frame, str | os.PathLike):
            raise TypeError("The life table must be a DataFrame. For a file, use LifeTable.read.")
        columns = TableColumns(age, year, rate, survival, death_prob, strata, prob_per)
        return cls(readers.read_frame(as_frame(frame), columns))

    @classmethod
    def from_counts(
        cls,
        counts: pd.DataFrame,
        deaths: str = "deaths",
        person_years: str = "person_years",
        *,
        age: str = "age",
        year: str | None = "year",
        strata: str | Sequence[str] | None = None,
    ) -> LifeTable:
        """A smooth table, by single years and single ages to 109, from counts of deaths.

        Deaths are Poisson, with a log rate that is smooth in age and year and linear at the oldest
        ages. Infants have their own term, strata borrow their shape from each other, and a year
        keeps its own level where the counts show it. The counts decide how much is smoothed.

        Parameters
        ----------
        counts : DataFrame
            Of pandas, polars or Arrow, with a row for each age, year and stratum. Cells and whole
            years may be absent or blank. At most 500 strata, and 10,000 strata times years.
        deaths, person_years : str
            The columns of deaths and of person-years. For one year, the mid-year population will
            do; for a band of years, the sum of those.
        age, year : str
            The columns of whole years or bands (``70``, ``"70-74"``, ``"85+"``). With
            ``year=None`` the rates hold for all years.
        strata : str or list of str, optional
            By default, all the remaining columns.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import pandas as pd
        >>> import sm_excess as sx
        >>> counts = pd.DataFrame({"age": ["50-59", "60-69", "70-79", "80+"], "year": 2020})
        >>> counts["deaths"] = [310, 720, 1480, 2950]
        >>> counts["person_years"] = [80_000, 68_000, 55_000, 28_000]
        >>> sx.LifeTable.from_counts(counts)
        <LifeTable: ages 50-109; years 2020>
        """
        if isinstance(counts, str | os.PathLike):
            raise TypeError("The counts must be a DataFrame. Read the file with pandas first.")
        columns = TableColumns(age, year, strata=strata)
        cells, grid = read_counts(as_frame(counts), columns, deaths, person_years)
        grid = smoothed(cells, grid)
        check_units(grid, f"{deaths} / {person_years}")
        return cls(grid, cells)

    @classmethod
    def read(
        cls,
        path: File | Sequence[File],
        *more: File,
        years: Years | None = None,
        age: str = "age",
        year: str | None = "year",
        rate: str | None = None,
        survival: str | None = None,
        death_prob: str | None = None,
        strata: str | Sequence[str] | None = None,
        prob_per: ProbabilitySpan | None = None,
        sheet: str | None = None,
        member: str | None = None,
        encoding: str | None = None,
        decimal: DecimalMark | None = None,
    ) -> LifeTable:
        """A table from a file, whose format is found from its content.

        It may be delimited text (see `read_csv`), a file of the Human Mortality Database (see
        `read_hmd`), a Stata data set or an Excel workbook, and may be in a gzip or zip archive.

        Parameters
        ----------
        path, *more : str, path or open file; or one list of them
            Each of at most 200 MB, uncompressed. Only the Human Mortality Database's life tables
            of each sex can be given together.
        years : int, pair of int or range, optional
            The calendar years to keep: one, the first and the last, or a range. By default, all.
        age, year, rate, survival, death_prob, strata, prob_per : optional
            The columns, as in `from_frame`. Stata's ``_age``, ``_year`` and ``prob`` need none.
        sheet : str, optional
            The name of the worksheet, if several in a workbook hold a table. Worksheets that are
            named for their years, as ``2018-2020``, are read together.
        member : str, optional
            The name of the file, if several in a zip archive hold a table.
        encoding, decimal : str, optional
            Of text, as in `read_csv`.

        Returns
        -------
        LifeTable

        Raises
        ------
        ImportError
            For a workbook, if pandas lacks its reader: openpyxl, or xlrd for ``.xls``.

        Examples
        --------
        >>> import io
        >>> import sm_excess as sx
        >>> stata = io.BytesIO()
        >>> sx.datasets.load_us_life_table().to_frame().to_stata(stata, write_index=False)
        >>> sx.LifeTable.read(io.BytesIO(stata.getvalue()), years=(1990, 2010))
        <LifeTable: ages 0-109; years 1990-2010; sex: 'female', 'male'>
        """
        columns = TableColumns(age, year, rate, survival, death_prob, strata, prob_per)
        files = _listed(path, more)
        return cls(readers.read_any(files, columns, years, sheet, member, encoding, decimal))

    @classmethod
    def read_csv(
        cls,
        path: File,
        *,
        age: str = "age",
        year: str | None = "year",
        rate: str | None = None,
        survival: str | None = None,
        death_prob: str | None = None,
        strata: str | Sequence[str] | None = None,
        prob_per: ProbabilitySpan | None = None,
        encoding: str | None = None,
        decimal: DecimalMark | None = None,
    ) -> LifeTable:
        """A table from a text file with one row for each age, year and stratum.

        The separator, the decimal mark and the encoding are found from the file. Titles,
        notes, totals and empty rows are skipped, and the strata get lower-case names.

        Parameters
        ----------
        path : str, path or open file
            Of at most 200 MB.
        age, year, rate, survival, death_prob, strata, prob_per : optional
            The columns, as in `from_frame`. Stata's ``_age``, ``_year`` and ``prob`` need none.
        encoding : str, optional
            Of a file that is not in UTF-8, UTF-16 or Windows-1252.
        decimal : {".", ","}, optional
            Needed only if every number could be read both ways, as 1,234 can.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import io
        >>> import sm_excess as sx
        >>> text = "Sex;Year;Age;qx\\nmale;2000;70;0,031\\nmale;2000;71;0,034"
        >>> sx.LifeTable.read_csv(io.StringIO(text))
        <LifeTable: ages 70-71; years 2000; sex: 'male'>
        """
        columns = TableColumns(age, year, rate, survival, death_prob, strata, prob_per)
        return cls(readers.read_csv(path, columns, encoding, decimal))

    @classmethod
    def read_hmd(
        cls,
        path: File | Sequence[File],
        *more: File,
        encoding: str | None = None,
        decimal: DecimalMark | None = None,
    ) -> LifeTable:
        """A table from period files of the Human Mortality Database.

        Its stratum `sex` is "female" or "male". A life table for both sexes together has none.
        A cell that the files leave blank is an error only for follow-up that passes through it.

        Parameters
        ----------
        path, *more : str, path or open file; or one list of them
            The death rates (``Mx_1x1.txt``), or the life table of each sex (``fltper_1x1.txt``,
            ``mltper_1x1.txt``), with their title lines. Wider bands work too.
        encoding, decimal : str, optional
            As in `read_csv`.

        Returns
        -------
        LifeTable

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
        return cls(readers.read_hmd(_listed(path, more), encoding, decimal))

    @property
    def strata(self) -> dict[str, list[Level]]:
        """The levels of each stratifying column."""
        return {name: list(levels) for name, levels in self._grid.levels.items()}

    def hazard(self, age: ArrayLike, year: CalendarTime | None, **strata: ArrayLike) -> Array:
        """The population's death rate at an age, in a calendar year.

        Parameters
        ----------
        age : array_like
            In years.
        year : array_like or None
            Decimal years or dates. None will do if the rates hold for all years.
        **strata : array_like
            The level of each stratifying column, as in ``sex="female"``.

        Returns
        -------
        ndarray
            Deaths per person-year, in the arguments' broadcast shape; NaN where one is missing.
            Series are matched by their index, and the first gives the order.

        Examples
        --------
        >>> import sm_excess as sx
        >>> table = sx.datasets.load_us_life_table()
        >>> table.hazard(70, 2000, sex=["female", "male"]).round(3)
        array([0.019, 0.031])
        """
        return self._look_up(age, year, None, strata)

    def cumulative_hazard(
        self, age: ArrayLike, year: CalendarTime | None, time: ArrayLike, **strata: ArrayLike
    ) -> Array:
        """The integral of the population's death rate, as age and calendar time advance together.

        Parameters
        ----------
        age, year : array_like
            At time 0, as in `hazard`.
        time : array_like
            The years of follow-up.
        **strata : array_like
            As in `hazard`.

        Returns
        -------
        ndarray
            Minus the logarithm of the expected survival; NaN where an argument is missing.

        Examples
        --------
        >>> import numpy as np
        >>> import sm_excess as sx
        >>> table = sx.datasets.load_us_life_table()
        >>> np.exp(-table.cumulative_hazard(70, 2000.5, [0, 5], sex="female")).round(2)
        array([1.  , 0.89])
        """
        return self._look_up(age, year, time, strata)

    def to_frame(self) -> pd.DataFrame:
        """The table as a frame, with one row for each cell.

        Returns
        -------
        DataFrame
            The strata, the first `age` and `year` of the cell's bands, and its `rate` per
            person-year, which is NaN in an empty cell. If the table ends in an open band below
            age 100, such as 85+, a column `open_band` is 1 in that band, and is read back so.

        Examples
        --------
        >>> import sm_excess as sx
        >>> sx.datasets.load_us_life_table().to_frame().columns.tolist()
        ['sex', 'age', 'year', 'rate']
        """
        grid = self._grid
        stratum, age, year = np.indices(grid.rates.shape).reshape(3, -1)
        strata = {
            name: pd.Index(levels)[grid.combinations[stratum, position]]
            for position, (name, levels) in enumerate(grid.levels.items())
        }
        years = {} if grid.is_timeless else {"year": grid.years.starts[year]}
        ages = grid.ages.starts[age]
        frame = pd.DataFrame({**strata, "age": ages, **years, "rate": grid.rates.ravel()})
        if np.isinf(grid.ages.end) and ages.max() < CENTENARIAN:
            frame["open_band"] = (ages == ages.max()).astype(int)
        return frame

    def plot(
        self,
        year: int | None = None,
        *,
        ax: Axes | Sequence[Axes] | None = None,
        **strata: ArrayLike,
    ) -> Axes | Array:
        """The rates by age, on a log scale, with any counts that they were fitted to.

        A point is the crude rate of an age or a band, and a tick at the foot one without deaths.

        Parameters
        ----------
        year : int, optional
            By default all the years of the counts are pooled, in the points and in the line. A
            table without counts shows its last year.
        ax : Axes or list of Axes, optional
            One for all the strata, or one for each. By default more than two get a panel each.
        **strata
            The levels to show, as in ``sex="female"``.

        Returns
        -------
        Axes, or an array of them

        Examples
        --------
        >>> import sm_excess as sx
        >>> sx.datasets.load_us_life_table().plot(2000).get_xlabel()
        'Age'
        """
        chosen = self._lookup.strata_with(self._by_own_names(strata, needs_all=False))
        grid, counts = self._grid, self._counts
        shown, periods = self._years_to_plot(year)
        when = band_label(grid.years.starts[shown[0]], grid.years.ends[shown[-1]])
        is_single = len(chosen) <= 2 if ax is None else np.asarray(ax, dtype=object).size == 1
        axes = layout.panel_grid(ax, 1 if is_single else len(chosen), shared=True)
        for position, stratum in enumerate(chosen):
            own = axes[0 if is_single else position]
            colour = layout.COLOURS[position % len(layout.COLOURS) if is_single else 0]
            line = grid.rates[stratum, :, shown[0]]
            if counts is not None and counts.person_years[stratum, periods].any():
                line = _draw_counts(own, counts, grid, stratum, periods, colour)
            name = ", ".join(f"{key}={level}" for key, level in grid.levels_of(stratum).items())
            label = layout.as_text(name)
            own.plot(grid.ages.middles, 1000 * line, color=colour, label=label, zorder=1)
            title = ["" if is_single else name, "" if grid.is_timeless else when]
            layout.entitle(own, ", ".join(filter(None, title)))
        for own in axes:
            own.set_yscale("log", nonpositive="mask")
            layout.tick_ratios(own.yaxis)
            layout.label_axes(own, "Age", "Deaths per 1,000 person-years")
        if is_single:
            layout.place_legend(list(axes))
        return axes[0] if is_single else axes

    def _years_to_plot(self, year: int | None) -> tuple[Array, Array]:
        """The positions of the table's years that a plot pools, and of the counts' periods."""
        years = self._grid.years
        if year is not None and not years.starts[0] <= year < years.end:
            raise ValueError(f"year is {year!r}, but the life table covers {years}.")
        asked = years.nearest(np.array([years.starts[-1] if year is None else year]))
        if self._counts is None:
            return asked, asked[:0]
        in_period = covers(self._counts.periods, years.starts) > 0
        periods = np.flatnonzero(in_period[:, asked[0]] | (year is None))
        return np.flatnonzero(in_period[periods].any(axis=0)) if len(periods) else asked, periods

    def _to_record(self, remove_data: bool) -> LifeTable:
        # Small counts can disclose a person.
        return LifeTable(self._grid) if remove_data else self

    def __repr__(self) -> str:
        strata = [f"{name}: {listing(levels)}" for name, levels in self._grid.levels.items()]
        return f"<LifeTable: {'; '.join([*self._grid.coverage, *strata])}>"

    def _display(self) -> Display:
        """Enough of the cells to see that the rates were read rightly."""
        cells = self.to_frame().drop(columns="open_band", errors="ignore")
        for name, most in (("age", 7), ("year", 3)):
            if name in cells:
                starts = np.unique(cells[name])
                chosen = starts[np.linspace(0, len(starts) - 1, most).round().astype(int)]
                cells = cells[cells[name].isin(chosen)]
        rates = 1000 * cells.set_index(list(cells.columns[:-1]))["rate"]
        table = rates.unstack("age") if rates.index.nlevels > 1 else rates.to_frame().T
        caption = "Deaths per 1,000 person-years, in some of the cells"
        return Display(
            repr(self)[1:-1], tables=[(caption, table.apply(lambda age: age.map("{:.2f}".format)))]
        )

    def _by_own_names(
        self, given: Mapping[str, ArrayLike], needs_all: bool
    ) -> dict[str, ArrayLike]:
        """The levels given, under the names as the table spells them."""
        own = self._grid.levels
        found = {name: x for key, x in given.items() if (name := find_name(own, key)) is not None}
        if len(found) < max(len(given), needs_all * len(own)):
            raise TypeError(f"The life table's strata are {list(own)}, not {list(given)}.")
        return found

    def _look_up(
        self, age: ArrayLike, year: object, time: ArrayLike | None, strata: Mapping[str, ArrayLike]
    ) -> Array:
        """The rate, or with a `time` its integral. It is NaN where an argument is missing."""
        grid = self._lookup
        if year is None and not grid.is_timeless:
            raise ValueError("year is needed: this life table's rates change with the year.")
        strata = self._by_own_names(strata, needs_all=True)
        age, year, time, *levels = _matched_by_index(
            [("age", age), ("year", year), ("time", time), *strata.items()]
        )
        stratum, ages, years, times = np.broadcast_arrays(
            grid.stratum(dict(zip(strata, levels, strict=True))),
            np.asarray(age, dtype=float),
            decimal_years(0.0 if year is None else year),
            np.asarray(0.0 if time is None else time, dtype=float),
        )
        grid.check_span(ages, years, 0.0, times)
        is_known = (stratum >= 0) & np.isfinite(ages + years + times)
        start = stratum[is_known], ages[is_known], years[is_known]
        found = np.full(stratum.shape, np.nan)
        if time is None:
            found[is_known] = grid.rate(*start, may_stop=False)
        else:
            found[is_known] = grid.cumulative(*start, times[is_known])
        return found[()]


def _matched_by_index(arguments: list[tuple[str, Any]]) -> list[Any]:
    """The values of named arguments, with each Series in the order of the first Series."""
    rows, values = None, []
    for name, value in arguments:
        if isinstance(value, pd.Series) and len(value) > 1:
            rows = pd.DataFrame(index=value.index) if rows is None else rows
            value = aligned(value, rows, name)
        values.append(value)
    return values


def _listed(path: File | Sequence[File], more: Sequence[File]) -> list[File]:
    files: list[File] = [*(path if isinstance(path, list | tuple) else [path]), *more]
    if not files:
        raise ValueError("A life table needs at least one file.")
    return files


def _draw_counts(
    ax: Axes, counts: Counts, grid: RateGrid, stratum: int, periods: Array, colour: str
) -> Array:
    """Draw the crude rates of some periods together, and return the table's rates pooled alike."""
    cells, ages = (stratum, periods), grid.ages.starts
    in_period = covers(counts.periods[periods], grid.years.starts)
    rates = in_period @ grid.rates[stratum].T / in_period.sum(axis=1, keepdims=True)
    is_shown = counts.person_years[cells].any(axis=0) & (counts.bands[:, 0] <= ages[-1])
    deaths, person_years = (x[cells][:, is_shown] for x in (counts.deaths, counts.person_years))
    in_band = covers(counts.bands[is_shown], ages)
    lived = spread_over_ages(rates, person_years, in_band)
    people = person_years / (lived @ in_band.T)
    weights = lived * (people @ in_band)
    in_bands = people.T @ lived * in_band
    # A band stands at the age where rates that rise at the usual pace reach the band's mean.
    middles = np.log(in_bands @ np.exp(_USUAL_RISE * (ages + 0.5)) / in_bands.sum(1)) / _USUAL_RISE
    crude = 1000 * deaths.sum(axis=0) / person_years.sum(axis=0)
    ax.plot(middles[crude > 0], crude[crude > 0], "o", color=colour, markersize=3, alpha=0.6)
    none = middles[crude == 0]
    ax.plot(none, 0 * none + 0.015, "|", color=colour, transform=ax.get_xaxis_transform())
    # Ages without counts take the weights of the nearest below that has some.
    nearest = np.maximum.accumulate(np.where(weights.any(axis=0), np.arange(len(ages)), 0))
    return np.average(rates, axis=0, weights=weights[:, nearest] + 1e-300)
