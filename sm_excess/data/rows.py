"""The checked numbers of a cohort, one for each row, which are always sliced together."""

from __future__ import annotations

from collections import UserDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import add
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.numerics.arrays import (
    BLOCK_ROWS,
    Array,
    Codes,
    Floats,
    Mask,
    row_blocks,
    stack_columns,
)
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.parallel import map_blocks
from sm_excess.numerics.steps import snapped
from sm_excess.storage.records import record

_GOLDEN = (5**0.5 - 1) / 2
_MOST_SETS = 16

Sums = TypeVar("Sums")


#: Marks a field of `Rows` that gets the numbers of the per-row keyword of its name. Unless they are
#: "signed" they may not be negative. With "in_new_rows", predictions read them too.
_KEYWORD = {"signed": False, "in_new_rows": False}
#: The fields that no prediction reads.
_OF_FOLLOW_UP = {
    *("time", "event", "entry", "right", "competing", "censored", "admin_time", "cause"),
    *("freq_weights", "weights", "person", "is_first", "is_diagnosed_in_period"),
    *("bhazard", "cum_bhazard", "interval_bhazard"),
}


@record("rows")
@dataclass(frozen=True)
class Rows:
    """Arrays whose last axis is the rows. A field that is None does not apply to the cohort."""

    #: Each row is known to be alive from `entry` (None for 0) to `time`. With `event`, it dies at
    #: `time` or, where `right` is larger, between the two.
    time: Floats
    event: Mask
    entry: Floats | None = None
    right: Floats | None = None

    #: Each formula's (columns, rows) matrix: "main", and the others by their keyword's stem.
    designs: Mapping[str, Floats] = field(default_factory=dict)
    #: The covariates of a formula of time, whose columns are built anew for each time.
    variables: Mapping[str, Array] = field(default_factory=dict)
    offset: Floats | None = field(
        default=None, metadata=_KEYWORD | {"signed": True, "in_new_rows": True}
    )
    freq_weights: Floats | None = field(default=None, metadata=_KEYWORD)
    weights: Floats | None = field(default=None, metadata=_KEYWORD)
    #: With ``id=``: whose row it is, and whether it is that person's earliest.
    person: Codes | None = None
    is_first: Mask | None = None
    #: With ``period=``: whether the diagnosis, at time 0, falls in the window.
    is_diagnosed_in_period: Mask | None = None
    #: In a prediction with ``given=`` for each row: the time at which it is known to be alive.
    landmark: Floats | None = None
    #: In a prediction: the columns that ``hazard_ratio=`` names, and the rows of ``wane_to=``.
    hazard_ratios: Mapping[str, Floats] | None = None
    waned: Rows | None = None
    #: The cluster that shares a random effect, or the group that shares a non-parametric curve.
    group: Codes | None = None

    #: The population's hazard at `time`, and its integral from `entry` to `time` and on to `right`.
    bhazard: Floats | None = None
    cum_bhazard: Floats | None = None
    interval_bhazard: Floats | None = None
    #: Where the row is in the life table at time 0, and a fixed factor on the table's rates.
    age: Floats | None = None
    year: Floats | None = None
    table_stratum: Codes | None = None
    smr: Floats | None = field(default=None, metadata=_KEYWORD)

    #: With competing risks: whether another cause ended follow-up, or random censoring did. A row
    #: that is neither, and has no event, was censored at its `admin_time`.
    competing: Mask | None = None
    censored: Mask | None = None
    admin_time: Floats | None = None
    stratum: Codes | None = None
    censoring_stratum: Codes | None = None
    #: With several kinds of event: the code of its cause, or of the state that it leads to.
    cause: Codes | None = None
    #: For a stay in one of several states: that state's code, and when it was entered.
    state: Codes | None = None
    entered: Floats | None = None

    @classmethod
    def unfollowed(cls, count: int) -> Rows:
        """Rows to predict for, which have not been followed beyond time 0."""
        return cls(np.zeros(count), np.zeros(count, dtype=bool))

    def __len__(self) -> int:
        return len(self.time)

    @property
    def start(self) -> Floats | float:
        """When each row enters."""
        return 0.0 if self.entry is None else self.entry

    @property
    def end(self) -> Floats:
        """When each row's follow-up is over, at the latest."""
        return self.time if self.right is None else self.right

    @property
    def middle(self) -> Floats:
        """When each row leaves; for an interval, its midpoint."""
        return self.time if self.right is None else (self.time + self.right) / 2

    @property
    def has_failed(self) -> Mask:
        """Whether follow-up ends in an event of any cause."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def strata(self) -> Codes:
        """Each row's stratum; without strata, 0."""
        return np.zeros(len(self), dtype=np.intp) if self.stratum is None else self.stratum

    @property
    def entries(self) -> Floats:
        """`start`, with a value for each row."""
        return np.zeros(len(self)) if self.entry is None else self.entry

    @property
    def combined_weights(self) -> Floats | None:
        """Frequency weights times sampling weights, or None if there are neither."""
        if self.freq_weights is None:
            return self.weights
        return self.freq_weights if self.weights is None else self.freq_weights * self.weights

    @property
    def weights_or_ones(self) -> Floats:
        return np.ones(len(self)) if (weights := self.combined_weights) is None else weights

    @property
    def is_averaged(self) -> Mask:
        """The rows that stand for the patients at diagnosis: one for each, in the period."""
        if self.is_diagnosed_in_period is None:
            return np.ones(len(self), dtype=bool) if self.is_first is None else self.is_first
        is_first = self.entries == 0 if self.is_first is None else self.is_first
        return is_first & self.is_diagnosed_in_period

    def blocks(self, key: str) -> list[Floats]:
        """A formula's design, as `Design.blocks` gives it."""
        return self.designs.data[key] if isinstance(self.designs, InBlocks) else [self.designs[key]]

    def total(self, values: ArrayLike = 1.0) -> float:
        """The sum over the rows, each repeated by its frequency weight."""
        values = np.broadcast_to(values, len(self))
        if self.freq_weights is not None:
            values = values * self.freq_weights
        return float(np.count_nonzero(values) if values.dtype == bool else values.sum())

    def total_of_people(self, values: ArrayLike = 1.0) -> float:
        """Like `total`, but over each person's first row only."""
        return self.total(values if self.is_first is None else np.multiply(values, self.is_first))

    def summed(self, sums: Callable[[Rows], Sums]) -> Sums:
        """What `sums` gives for each of a few sets of the rows, added up.

        Knots and whitening read the rows through here, and need no single row.
        """
        blocks = row_blocks(len(self), max(BLOCK_ROWS, len(self) // _MOST_SETS))
        return reduce(add, map_blocks(lambda block: sums(self.take(block)), blocks))

    def shifted(self, shift: Array | Jet) -> Rows:
        """The rows with `shift` added to their offset. It may have leading axes and derivatives."""
        offset: Any = shift if self.offset is None else shift + self.offset
        return replace(self, offset=offset, waned=self.waned and self.waned.shifted(shift))

    def snapped(self, jumps: Floats, tolerance: float) -> Rows:
        """The rows with times that miss a jump of the hazard by rounding moved onto it."""
        if not len(jumps):
            return self
        time = snapped(self.time, jumps, tolerance)
        right = None if self.right is None else np.where(self.right > self.time, self.right, time)
        return replace(self, time=time, right=right)

    def take(self, at: slice | Codes) -> Rows:
        """The rows in a slice, as views, or at some positions, as copies."""
        if isinstance(at, slice):
            return self._mapped(lambda values: values[..., at])
        return self._mapped(lambda values: _gather(values, at))

    def view(self, at: Codes) -> Rows:
        """Like `take`, but the designs are gathered anew at each use, and so hold no memory."""
        return replace(replace(self, designs={}).take(at), designs=_Gathered(self.designs, at))

    def thinned(self, most: int) -> Rows:
        """At most `most` rows, spread evenly, but not at a fixed step that the data may repeat."""
        if len(self) <= most:
            return self
        steps = np.arange(most)
        # One row from each of `most` equal runs, at a place that moves by the golden ratio.
        places = steps + (steps * _GOLDEN) % 1
        return self.take((places * (len(self) / most)).astype(np.intp))

    def patterns(self) -> Codes:
        """A code for each row, which is the same for rows that get the same prediction."""
        arrays = [*self.designs.values(), *self.variables.values()]
        arrays += (self.hazard_ratios or {}).values()
        arrays += [
            own
            for name, own in vars(self).items()
            if name not in _OF_FOLLOW_UP and isinstance(own, np.ndarray)
        ]
        arrays += [] if self.waned is None else [self.waned.patterns()]
        columns = dict(enumerate(line for own in arrays for line in np.atleast_2d(own)))
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self)), copy=False).assign(any=0)
        return pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]

    def _mapped(self, function: Callable[[Array], Array]) -> Rows:
        mapped: dict[str, Any] = {}
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray):
                mapped[name] = function(values)
            elif isinstance(values, Rows):
                mapped[name] = values._mapped(function)
            elif isinstance(values, InBlocks):
                mapped[name] = values.mapped(function)
            elif values is not None:
                mapped[name] = {key: function(array) for key, array in values.items()}
        return Rows(**mapped)


KEYWORDS = {item.name: item.metadata for item in fields(Rows) if item.metadata}
KEYWORDS_OF_NEW_ROWS = [name for name, kind in KEYWORDS.items() if kind["in_new_rows"]]


class InBlocks(UserDict[str, Any]):
    """Designs that are held as `Design.blocks`, and joined only when one is read whole."""

    def __getitem__(self, name: str) -> Floats:
        return stack_columns(self.data[name])

    def mapped(self, function: Callable[[Array], Array]) -> InBlocks:
        """With a choice of rows, which leaves alone a block that all rows share."""
        mapped = InBlocks()
        for name, (first, *rest) in self.data.items():
            mapped[name] = [function(first), *(b if b.shape[1] == 1 else function(b) for b in rest)]
        return mapped


class _Gathered(UserDict[str, Floats]):
    """The rows `at` of each array, copied only when that array is read."""

    def __init__(self, arrays: Mapping[str, Floats], at: Codes) -> None:
        self.data, self.at = dict(arrays), at

    def __getitem__(self, name: str) -> Floats:
        return _gather(self.data[name], self.at)


def _gather(values: Array, at: Codes) -> Array:
    if values.flags.c_contiguous or values.ndim != 2:
        return values.take(at, axis=-1)
    # `take` would first copy all of a strided view.
    gathered = np.empty((len(values), len(at)), values.dtype)
    for source, target in zip(values, gathered, strict=True):
        source.take(at, out=target, mode="wrap")
    return gathered
