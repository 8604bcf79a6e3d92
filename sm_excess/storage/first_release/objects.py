"""The objects that the first release left to pickle, as records, from their attributes."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from sm_excess.storage.first_release.models import rate_grid
from sm_excess.storage.first_release.values import State
from sm_excess.storage.records import Restorable, build


def record_of(class_name: str, state: State) -> Restorable:
    """The record of an object of a public class, from the attributes in its pickle."""
    return _CONVERTERS[class_name](state)


def _life_table(state: State) -> Restorable:
    return build("life_table", grid=rate_grid(state["_cells"]))


def _prediction(state: State) -> Restorable:
    caption = state["_caption"]
    # An average kept all the rows that it was over, and never showed them.
    covariates = pd.DataFrame() if state["_rows"] is None else caption["covariates"]
    named_by = [name for name in covariates.columns if isinstance(name, str)]
    return build(
        "prediction",
        scale=build("scale", **state["_scale"]),
        caption=build("caption", **caption | {"covariates": covariates, "named_by": named_by}),
        **{name: state[f"_{name}"] for name in ("values", "errors", "rows", "times", "draws")},
    )


def _proportionality_test(state: State) -> Restorable:
    return build(
        "proportionality_test",
        paths=build("score_paths", **state["_paths"]),
        names=state["_names"],
        time_label=state["_time_label"],
    )


_CONVERTERS: dict[str, Callable[[State], Restorable]] = {
    "LifeTable": _life_table,
    "Prediction": _prediction,
    "BootstrapResults": lambda state: build("bootstrap", **state),
    "ProportionalityTest": _proportionality_test,
}
