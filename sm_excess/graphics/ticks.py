"""Round times for an axis or a table."""

from __future__ import annotations

import numpy as np

from sm_excess.numerics.arrays import Floats


def round_ticks(end: float) -> Floats:
    """At most seven round times, from 0 up to `end`."""
    power = 10.0 ** np.floor(np.log10(end / 6))
    step = next(size * power for size in (1, 2, 5, 10) if end / (size * power) < 7 - 1e-9)
    return np.round(step * np.arange(int(end / step + 1e-9) + 1), 12)
