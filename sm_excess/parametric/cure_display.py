"""What the summary and the plot of a cure model say about cure."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from sm_excess.core.summary import Report, estimate_table
from sm_excess.messages import collecting_warnings
from sm_excess.numerics.arrays import Array
from sm_excess.prediction.drawing import describe_row
from sm_excess.prediction.estimates import Prediction
from sm_excess.prediction.keywords import QuantityName

#: Predicts the named quantity, for rows that the caller has already chosen.
Predict: TypeAlias = Callable[[QuantityName], Prediction]


def cure_marks(predict: Predict, own: Sequence[QuantityName]) -> dict[str, Array]:
    """Each row's time to cure and the family's `own` times (TNEH's tau), by legend entry."""
    names: dict[str, QuantityName] = {"time to cure": "ttc", **{name: name for name in own}}
    return {label: predict(name).predicted for label, name in names.items()}


def report_cure(
    report: Report,
    predict: Predict,
    own: Sequence[QuantityName],
    row: Mapping[str, object],
    alpha: float,
) -> None:
    """Add the cure fraction, time to cure and the family's `own` quantities for one `row`."""
    labels: dict[QuantityName, str] = {"cure_fraction": "Cure fraction", "ttc": "Time to cure"}
    labels |= {name: name for name in own}
    try:
        with collecting_warnings():
            found = [predict(which) for which in labels]
    except ValueError as error:
        report.notes.append(f"The cure fraction of a typical row cannot be shown. {error}")
        return
    table = pd.concat([prediction.summary_frame(alpha) for prediction in found])
    report.tables.append(("Cure", estimate_table(table.set_axis(list(labels.values())), alpha)))
    report.notes.append(
        f"Cure is shown for {describe_row(row) or 'everyone'}. "
        "Time to cure is when 95% of survivors are cured."
    )
