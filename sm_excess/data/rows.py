"""Per-row arrays that are always sliced together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sm_excess.numerics.arrays import Array

_GOLDEN = (5**0.5 - 1) / 2


class Rows:
    """Named arrays whose last axis is the rows. A name given None is left out."""

    def __init__(self, count: int, arrays: Mapping[str, Any]) -> None:
        self.count = count
        self.arrays = {name: values for name, values in arrays.items() if values is not None}

    def __len__(self) -> int:
        return self.count

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def get(self, name: str, default: Any = None) -> Any:
        return default if name not in self.arrays else self[name]

    def take(self, at: slice | Array) -> Rows:
        """The rows in a slice, as views, or at some positions, as copies."""
        if isinstance(at, slice):
            count = len(range(self.count)[at])
            return Rows(count, {name: self[name][..., at] for name in self.arrays})
        return Rows(len(at), {name: _gather(self[name], at) for name in self.arrays})

    def view(self, at: Array) -> Rows:
        """The rows at some positions, gathered anew at each use, so that they hold no memory."""
        return _View(self, at)

    def thinned(self, most: int) -> Rows:
        """At most `most` rows, spread evenly but in no rhythm that sorted data could share."""
        if self.count <= most:
            return self
        stride = self.count / most
        steps = np.arange(most)
        return self.take(((steps + steps * _GOLDEN % 1) * stride).astype(np.intp))

    def replace(self, **arrays: Any) -> Rows:
        return Rows(self.count, {name: self[name] for name in self.arrays} | arrays)

    @property
    def weights(self) -> Array | None:
        """Frequency weights times sampling weights, or None if there are neither."""
        if "freq_weights" in self and "weights" in self:
            return self["freq_weights"] * self["weights"]
        return self.get("freq_weights", self.get("weights"))

    @property
    def weights_or_ones(self) -> Array:
        return np.ones(self.count) if (weights := self.weights) is None else weights

    def total(self, values: Any = 1.0) -> float:
        """The sum over the people that the rows stand for, by their frequency weights."""
        return float(np.sum(np.broadcast_to(values * self.get("freq_weights", 1), self.count)))


class _View(Rows):
    def __init__(self, rows: Rows, at: Array) -> None:
        super().__init__(len(at), rows.arrays)
        self._rows, self._at = rows, at

    def __getitem__(self, name: str) -> Array:
        return _gather(self._rows[name], self._at)


def _gather(values: Array, at: Array) -> Array:
    if values.flags.c_contiguous or values.ndim != 2:
        return values.take(at, axis=-1)
    # `take` would first copy all of a strided view.
    gathered = np.empty((len(values), len(at)), values.dtype)
    for source, target in zip(values, gathered, strict=True):
        source.take(at, out=target, mode="wrap")
    return gathered
