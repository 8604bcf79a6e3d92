"""What the two spline models share: knots from the event times, and time-varying terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_excess.data.design import Formula
from sm_excess.data.knots import count_distinct
from sm_excess.data.rows import Rows
from sm_excess.data.sample import Sample
from sm_excess.messages import listing, warn
from sm_excess.numerics.arrays import Array
from sm_excess.parametric.model import ParametricModel

PENALISED_DF = 10
EVENT_TIMES = "event times"


class SplineModel(ParametricModel):
    """A model whose baseline has knots."""

    @property
    def knots(self) -> Array:
        """The baseline's interior knots, on the time scale. The keyword `knots` takes them back."""
        return self._spec.settings["knots"].copy()

    @property
    def bounds(self) -> Array:
        """The baseline's boundary knots, on the time scale."""
        return self._spec.settings["bounds"].copy()


def event_times(rows: Rows) -> tuple[Array, Array | None]:
    """The times that place knots, and their repeats: the events, or the ends of their intervals."""
    event, repeats = rows["event"], rows.get("freq_weights")
    times = rows["time"][event]
    counts = None if repeats is None else repeats[event]
    if "right" not in rows:
        return times, counts
    times = np.concatenate([times, rows["right"][event]])
    return times[times > 0], None if counts is None else np.tile(counts, 2)[times > 0]


def generous_df(times: Array, least: int) -> int:
    """The size of a penalised basis, as far as the distinct event times allow."""
    return max(least, count_distinct(times, PENALISED_DF + 1) - 1)


def tvc_formula(tvc: Any) -> dict[str, Formula]:
    if tvc is None:
        return {}
    formula = Formula.parse(" + ".join(tvc) if isinstance(tvc, list | tuple) else tvc, "tvc")
    return {"tvc": formula} if formula.codes else {}


def without_main_effect(sample: Sample, rows: Rows) -> list[str]:
    """The `tvc` columns that the main formula does not span."""
    if "tvc" not in sample.designs:
        return []
    names = sample.designs["tvc"].names
    if set(names) <= set(sample.designs["main"].names):
        return []
    few = rows.thinned(20_000)
    main, varying = (m - m.mean(1, keepdims=True) for m in (few["design:main"], few["design:tvc"]))
    main = (main / np.maximum(abs(main).max(1, keepdims=True, initial=0), 1e-300)).T
    left = (
        varying.T - main @ np.linalg.lstsq(main, varying.T, rcond=None)[0]
        if main.size
        else varying.T
    )
    return [
        n
        for n, rest, whole in zip(names, left.T, varying, strict=True)
        if rest.std() > 1e-6 * whole.std()
    ]


def warn_without_main_effect(sample: Sample, rows: Rows) -> None:
    lacking = without_main_effect(sample, rows)
    if lacking:
        warn(
            f"tvc has {listing(lacking)} but the formula does not, so its effect is forced to "
            "start at zero. Add it to the formula."
        )
