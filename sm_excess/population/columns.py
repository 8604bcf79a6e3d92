"""Which of a life table's columns hold the ages, the years, the strata and the mortality."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from sm_excess.data.labels import Name, find_name, plain_name
from sm_excess.messages import check_choice, listing

Measure: TypeAlias = Literal["rate", "survival", "death_prob"]
ProbabilitySpan: TypeAlias = Literal["year", "band"]

MEASURES: dict[Measure, tuple[str, ...]] = {
    "rate": ("rate", "mx", "nmx", "m(x)", "hazard"),
    "survival": ("prob", "px", "npx", "p(x)", "survival"),
    "death_prob": ("qx", "nqx", "q(x)", "death_prob"),
}
USUAL_VALUE_NAMES = tuple(name for names in MEASURES.values() for name in names)
_USUAL_AGE_NAMES = ("age", "age (years)", "age (x)", "age group")
# Other columns of a published life table, which are never strata.
_DERIVED = {
    *("ax", "lx", "dx", "tx", "ex"),
    *("nax", "nlx", "ndx"),
    *("a(x)", "l(x)", "d(x)", "t(x)", "e(x)"),
}


@dataclass(frozen=True)
class TableColumns:
    """What the user says of a table's columns: the arguments of `LifeTable.from_frame`."""

    age: str = "age"
    year: str | None = "year"
    rate: str | None = None
    survival: str | None = None
    death_prob: str | None = None
    strata: str | Sequence[str] | None = None
    prob_per: ProbabilitySpan | None = None

    def __post_init__(self) -> None:
        check_choice("prob_per", self.prob_per, (None, "year", "band"))

    @property
    def age_names(self) -> tuple[str, ...]:
        """What the column of ages may be called."""
        return _USUAL_AGE_NAMES if self.age == "age" else (self.age,)

    @property
    def named_values(self) -> list[str]:
        """The columns of rates or probabilities that the user has named."""
        return [name for name in (self.rate, self.survival, self.death_prob) if name is not None]

    def measure(self, names: Collection[Name]) -> tuple[Measure, Name]:
        """Which of `MEASURES` the table gives, and in which column."""
        for measure in MEASURES:
            if (given := getattr(self, measure)) is not None:
                return measure, _required(names, [given])
        for measure, usual in MEASURES.items():
            if (found := find_name(names, *usual)) is not None:
                return measure, found
        raise ValueError(
            f"None of the life table's columns ({listing(names, 12)}) is known as a death "
            "rate or a probability. Name it with rate=, survival= or death_prob=. "
            "Counts of deaths are not rates."
        )

    def age_column(self, names: Collection[Name]) -> Name:
        return _required(names, self.age_names, "Name the ages' column with age=.")

    def year_column(self, names: Collection[Name]) -> Name | None:
        """The column of calendar years; None for a table whose rates hold for all years."""
        if self.year is None:
            return None
        remedy = "Name the years' column with year=, or give year=None if there is none."
        return _required(names, [self.year], remedy)

    def strata_columns(self, names: Collection[Name]) -> list[Name]:
        """The stratifying columns: those that the user named, or all with no other meaning."""
        if self.strata is not None:
            strata = [self.strata] if isinstance(self.strata, str) else self.strata
            return [_required(names, [stratum]) for stratum in strata]
        given = [name for name in (self.year, *self.named_values) if name is not None]
        used = [self.age_column(names), *(find_name(names, name) for name in given)]
        known = {*_DERIVED, *USUAL_VALUE_NAMES}
        return [name for name in names if name not in used and plain_name(name) not in known]


def _required(names: Collection[Name], spellings: Sequence[str], remedy: str = "") -> Name:
    found = find_name(names, *spellings)
    if found is None:
        raise ValueError(
            f"The life table has no column {spellings[0]!r}. Its columns are "
            f"{listing(names, 12)}. {remedy}".strip()
        )
    return found
