"""What `CauseSpecific` keeps: each cause's own specification and fit, within the joint ones."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

from sm_excess.data.rows import Rows
from sm_excess.data.specification import Settings, Specification
from sm_excess.estimation.fit import Fit
from sm_excess.parametric.settings import ParametricSettings
from sm_excess.storage.records import record
from sm_excess.storage.references import ClassName


def joint_key(position: int, key: str) -> str:
    """What a design of the cause at `position` is called among those of all the causes."""
    return f"{key} {position}" if position else key


def rows_of_cause(rows: Rows, position: int, keys: list[str]) -> Rows:
    """The rows as one cause's model sees them: its own designs, and other causes as censoring."""
    names = {key: joint_key(position, key) for key in keys}
    designs = {key: rows.designs[name] for key, name in names.items() if name in rows.designs}
    event = rows.event if rows.cause is None else rows.event & (rows.cause == position)
    return replace(rows, event=event, designs=designs, cause=None)


@record("cause")
@dataclass(frozen=True)
class Cause:
    """One cause: its code in the status, and the class and specification of its model."""

    code: Hashable
    kind: ClassName
    specification: Specification[ParametricSettings]

    @property
    def prefix(self) -> str:
        """What its parameters' names start with."""
        return f"cause{self.code}_"


@record("cause_specific")
@dataclass(frozen=True)
class CauseSpecificSettings(Settings):
    """The causes, in the order of their parameters."""

    causes: list[Cause]


@record("cause_specific_fit")
@dataclass(frozen=True)
class CauseSpecificFit(Fit):
    """The joint fit, with each cause's own."""

    causes: list[Fit] = field(default_factory=list)

    @property
    def df(self) -> float:
        return sum(fit.df for fit in self.causes)
