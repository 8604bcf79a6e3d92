"""Predictions of a log hazard that is very steep, or undefined, at some times."""

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx


def test_a_hazard_that_explodes_at_another_time_for_each_row_is_predicted():
    data = pd.DataFrame({"time": np.linspace(0.015, 8.985, 300), "dead": True})
    data["x"] = np.linspace(1.2, -0.5, 300)
    model = sx.FlexibleHazard.from_formula("Surv(time, dead) ~ x", data, knots=[1, 5], tvc="x")
    params = [-5, 0, 30, -32, 455, -12810, 1086, -74, -96, 146, 10110, 2339]
    rows, times = data[::5], np.linspace(5, 8.9, 30)
    together = model.predict(params, rows, times=times)
    assert together.notna().all(axis=None)
    np.testing.assert_allclose(model.predict(params, rows[-1:], times=times), together[-1:])


def test_a_time_at_which_the_hazard_is_undefined_leaves_earlier_times_alone(registry):
    res = sx.FlexibleHazard.from_formula(
        "Surv(time, dead) ~ agec", registry, time_formula="np.sqrt(40 - time)"
    ).fit()
    without = res.get_prediction(registry[:1], times=[1, 5]).summary_frame()
    with pytest.warns(sx.exceptions.UndefinedEstimateWarning, match="in 1 case"):
        with_late = res.get_prediction(registry[:1], times=[1, 5, 50]).summary_frame()
    np.testing.assert_allclose(with_late[:2], without, rtol=1e-7, equal_nan=False)
