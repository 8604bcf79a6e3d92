"""The plots of penalised terms, and contours of predictions."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.parametric import smooth_plots
from tests.cases import cohort

pytest.importorskip("matplotlib")


@cache
def fitted():
    formula = "Surv(time, dead) ~ s(year, 4) + ranef(region)"
    terms = "s(time, 4) + s(age, 4) + ti(time, age, df=3)"
    return sx.FlexibleHazard.from_formula(formula, cohort()[:700], time_formula=terms, sp=0.1).fit()


def test_each_smooth_has_a_panel_and_a_curve_is_the_fitted_effect():
    axes = fitted().plot_smooths()
    assert [ax.get_xlabel() for ax in axes[[0, 2, 3, 4]]] == ["year", "time", "age", "time"]
    assert [ax.get_ylabel() for ax in axes[[1, 4]]] == ["ranef(region)", "age"]
    years, drawn = axes[0].lines[0].get_data()
    rows = {"year": years, "age": 70, "region": "west"}
    assert np.ptp(fitted().predict(rows, "log_hazard", [1]).squeeze() - drawn) < 1e-10
    assert len(axes[0].collections) == 1


@pytest.mark.parametrize(
    ("x", "y", "time"), [("time", "age", None), ("age", "time", None), ("age", "year", 2)]
)
def test_a_contour_shows_the_predictions(x, y, time, monkeypatch):
    drawn, contour = [], smooth_plots.contour
    monkeypatch.setattr(smooth_plots, "contour", lambda *args: drawn.append(args) or contour(*args))
    ax = fitted().plot_contour(x, y, "hazard", time, {"year": [1995, 1999] if time else 1995})
    _, across, up, values, *_ = drawn[0]
    point = {"time": time, "year": 1995, "region": "none", x: across[7], y: up[1]}
    assert_allclose(values[1, 7], fitted().predict(point, "hazard", [point["time"]]).squeeze())
    assert "region = (average)" in ax.get_title("left").replace("\n", " ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("time", "weight"), "must be 'time' or a covariate"),
        (("age", "age"), "two different axes"),
        (("age", "time", "hazard", 2), "times is one number"),
        (("age", "year"), "Give times="),
        (("age", "time", "hazard", None, {"year": [1, 2]}), "one value of 'year'"),
        (("age", "time", "hazard", None, {"yaer": 1995}), "'yaer'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted().plot_contour(*arguments)
