"""Linear predictors: the groups of parameters that a hazard family is built from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from sm_excess.data.design import Design
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.whitening import Whitening


@dataclass(frozen=True)
class Penalty:
    """The roughness ``|root @ params[columns]|^2`` of one curve."""

    label: str
    columns: list[int]
    root: Array


class Layout:
    """Parameter names in order, with the terms and penalties that group them."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.penalties: list[Penalty] = []

    @classmethod
    def of_design(cls, design: Design, prefix: str = "") -> Layout:
        layout = cls()
        layout.names = [prefix + name for name in design.names]
        layout.terms = {prefix + term: columns for term, columns in design.terms.items()}
        layout.penalties = [
            Penalty(prefix + label, at, root) for label, at, root in design.smooths()
        ]
        return layout

    def add(self, term: str, names: list[str], roughness: Array | None = None) -> None:
        """Append columns to a term; with `roughness` they are one penalised curve."""
        columns = list(range(len(self.names), len(self.names) + len(names)))
        self.names += names
        if columns:
            self.terms.setdefault(term, []).extend(columns)
        if roughness is not None and len(roughness):
            self.penalties.append(Penalty(names[0].removesuffix("_1"), columns, roughness))

    def add_time(
        self, size: int, roughness: Array | None, term: str = "", column: str = ""
    ) -> None:
        """Append a curve in time: the baseline, or the effect of one column of a term."""
        prefix = f"{column}:" if column else ""
        names = [f"{prefix}time_{i + 1}" for i in range(size)]
        self.add(f"{term}:time" if term else "time", names, roughness)

    def extend(self, other: Layout) -> slice:
        """Append another layout, and say where it went."""
        start = len(self.names)
        self.names += other.names
        for term, columns in other.terms.items():
            self.terms.setdefault(term, []).extend(start + i for i in columns)
        self.penalties += [
            replace(p, columns=[start + i for i in p.columns]) for p in other.penalties
        ]
        return slice(start, len(self.names))


class LinearPredictor(ABC):
    """A design, built from rows and times, and the layout of its coefficients."""

    layout: Layout
    #: The size of a large change in the predictor.
    unit: float = 1.0

    @abstractmethod
    def design(self, rows: Rows, time: Array) -> Array:
        """The columns, as (columns, ...) broadcasting against `time` and the rows."""

    def offset(self, rows: Rows, time: Array) -> Array | None:
        """What is added to the predictor, or None."""
        return None

    def whitening(self, rows: Rows, time: Array) -> Whitening:
        return Whitening.of(self.design(rows, time), self.layout.names, self.unit)


class Covariates(LinearPredictor):
    """The columns of one formula. The main formula's predictor takes the offset."""

    def __init__(self, key: str, design: Design, prefix: str = "", unit: float = 1.0) -> None:
        self.key, self.unit = key, unit
        self.layout = Layout.of_design(design, prefix)

    def design(self, rows: Rows, time: Array) -> Array:
        return rows.designs[self.key]

    def offset(self, rows: Rows, time: Array) -> Array | None:
        return rows.offset if self.key == "main" else None


class Constant(LinearPredictor):
    """One parameter that is the same for everyone."""

    def __init__(self, name: str) -> None:
        self.layout = Layout()
        self.layout.add(name, [name])

    def design(self, rows: Rows, time: Array) -> Array:
        return np.ones((1, len(rows)))
