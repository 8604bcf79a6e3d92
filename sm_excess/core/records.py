"""What a model and a fit consist of, as plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from sm_excess.data.design import Design
from sm_excess.data.table import Scope
from sm_excess.messages import listing, warn
from sm_excess.numerics.arrays import Array


def without_rows(values: dict[str, Any]) -> dict[str, Any]:
    """Settings or extras without those that describe single rows, whose key starts ``rows:``."""
    return {key: value for key, value in values.items() if not key.startswith("rows:")}


@dataclass
class Specification:
    """What the user asked for, and what was learned from the data before fitting.

    `settings` are the model's own choices, `totals` its data's (`nobs`, `events`, ...), and
    `columns` gives the column or the number behind each per-row keyword (None for an array).
    """

    response_name: str
    formula: str | None
    settings: dict[str, Any]
    totals: dict[str, float]
    notes: list[str] = field(default_factory=list)
    response: dict[str, str] = field(default_factory=dict)
    scope: Scope = field(default_factory=Scope)
    designs: dict[str, Design] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    typical: dict[str, Any] | None = None

    def without_data(self) -> Specification:
        """Without what describes single rows, or may: long collections that a formula reads."""
        scope = self.scope.without_tables()
        lost = [name for name in self.scope.values if name not in scope.values]
        if lost:
            warn(
                f"The formula reads {listing(lost)}, which may hold patients' data and is removed "
                "too, so new rows cannot be predicted. Use plain numbers in the formula instead."
            )
        designs = {key: replace(design, scope=scope) for key, design in self.designs.items()}
        return replace(self, settings=without_rows(self.settings), scope=scope, designs=designs)


@dataclass
class Fit:
    """The outcome of `fit`. ``cov_root @ cov_root.T`` is the covariance.

    `notes` are the warnings that the summary repeats; `extras` is the model's own.
    """

    params: Array
    cov_root: Array
    llf: float
    df: float
    converged: bool
    iterations: int
    method: str
    cov_type: str
    cov_description: str
    notes: list[str]
    extras: dict[str, Any]


@dataclass(frozen=True)
class Solution:
    """What a model's estimation gives, before a covariance is chosen.

    In working coordinates, with ``params = to_public @ working``, the estimate moves by
    ``inverse_root @ inverse_root.T @ score``. `scores` gives each row's, weights included, as
    (parameters, rows). `df` counts the effective parameters, if not all.
    """

    params: Array
    llf: float
    converged: bool
    iterations: int
    to_public: Array
    inverse_root: Array
    scores: Callable[[], Array]
    df: float | None = None
    notes: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)
