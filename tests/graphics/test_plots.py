"""Plots draw the numbers that the tables hold, with labels in the user's terms."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.cases import VARIANTS, WITH_OWN, cohort, over, tolerant
from tests.graphics.support import legend

pytestmark = tolerant
AGES = pd.DataFrame({"agec": [-1.0, 0.0, 1.0], "male": 1})


@pytest.fixture(scope="module")
def res():
    return VARIANTS["fh_tvc"].fit_with_rates


def test_curves_over_time(res):
    prediction, given = res.get_prediction(AGES, times=[3, 1, 2]), pyplot.subplots()[1]
    assert prediction.plot(given) is given
    assert (given.get_xlabel(), given.get_ylabel()) == ("Time", "Net survival")
    assert legend(given) == ["agec = -1", "agec = 0", "agec = 1"]
    assert len(given.collections) == 3
    assert_allclose(given.lines[2].get_ydata(), res.predict(AGES, times=[1, 2, 3]).iloc[2])
    assert len({line.get_color() for line in prediction.plot(given).lines}) == 6


def test_a_ratio_along_a_covariate(res):
    ratio = res.get_prediction(AGES, "hazard", [1, 4], reference=AGES[1:2], contrast="ratio")
    ax = ratio.plot(x="agec")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("agec", "Ratio of excess hazard")
    assert legend(ax) == ["Time = 1", "Time = 4"]
    assert_allclose(ax.lines[1].get_ydata(), ratio.predicted[1::2])
    with pytest.raises(ValueError, match="no column 'age'"):
        ratio.plot(x="age")


def test_a_surface(res):
    ax = res.get_prediction(AGES, "hazard", [1, 2]).plot_surface("agec")
    assert_allclose(
        ax.collections[0].get_array().ravel(),
        res.predict(AGES, "hazard", [1, 2]).to_numpy().ravel(),
    )


def test_forest_and_caterpillar(registry):
    data = registry.replace({"stage": {"B": r"B $\nothing$"}})
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ stage", data, groups="hospital").fit()
    ax = res.plot_forest()
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "Hazard ratio (95% CI)"
    assert_allclose(ax.lines[0].get_xdata(), np.exp(res.params.iloc[1:4]))
    effects = res.plot_random_effects().lines[0].get_xdata()
    assert_allclose(effects, res.random_effects["estimate"].sort_values(ascending=False))


@over(WITH_OWN | {"rp_cure": VARIANTS["rp_cure"]})
def test_the_default_plot(case):
    res = case.fit_with_rates
    axes, has_cure = res.plot(), "Cure fraction" in res.summary().as_text()
    labels = ["Excess hazard", "Net survival", "Probability of cure"]
    assert [ax.get_ylabel() for ax in axes] == labels[: 2 + has_cure]
    assert "agec = " in axes[0].get_title("left")
    assert axes[0].get_ylim()[1] < 1
    if has_cure:
        marks = [line.get_xdata()[0] for line in res.plot(AGES[:1], "hazard").lines[1:]]
        names = ["ttc", "tau"] if case.model is sx.TNEH else ["ttc"]
        assert_allclose(marks, [res.predict(AGES[:1], name).item() for name in names])
    assert res.plot(which="survival", average=True).get_ylabel() == "Standardised net survival"


def test_cure_marks_have_their_curves_colours():
    res = VARIANTS["rp_cure"].fit_with_rates
    ax = res.plot(AGES, "survival")
    curves, marks = ax.lines[:3], ax.lines[3:]
    assert [mark.get_color() for mark in marks] == [curve.get_color() for curve in curves]
    assert_allclose([mark.get_xdata()[0] for mark in marks], res.predict(AGES, "ttc"))
    assert legend(ax)[3:] == ["time to cure"]
    assert res.plot(AGES[:1], "survival", [0, 0.01]).get_xlim()[1] < 0.02


def test_a_legend_names_only_the_models_covariates(res):
    rows = AGES.assign(nhs_no=[111, 222, 333])
    assert legend(res.plot(rows, "survival", [1, 2])) == ["agec = -1", "agec = 0", "agec = 1"]


def test_many_rows_get_no_legend(res):
    assert res.get_prediction(cohort()[:30], times=[1, 2]).plot().get_legend() is None


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, sm_excess; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_one_time_is_in_the_axis_label_while_that_is_true(res):
    early, late = (res.get_prediction(AGES, times=[time]) for time in (1, 4))
    ax = early.plot(early.plot(x="agec", label="a"), x="agec", label="b")
    assert (legend(ax), ax.get_ylabel()) == (["a", "b"], "Net survival at 1")
    assert late.plot(ax, x="agec", label="c").get_ylabel() == "Net survival"


def test_groups_are_those_of_the_fitted_rows(res):
    ax = res.plot(which="survival", times=[1, 2], by="male")
    assert_allclose([line.get_ydata() for line in ax.lines], res.predict(times=[1, 2], by="male"))


def trial():
    arm = ["Reduced-intensity conditioning"] * 4 + ["Standard chemotherapy"] * 2
    data = {"time": [1, 2, 3, 4, 1, 2], "dead": [1, 0, 1, 0, 0, 1], "treatment": arm}
    return sx.KaplanMeier.from_formula("Surv(time, dead) ~ treatment", data, time_unit="months")


def test_a_list_names_the_curves_and_their_numbers_at_risk():
    res = trial().fit()
    ax = res.plot(label=["RIC", "Standard"])
    assert legend(ax) == ["RIC", "Standard"] and ax.get_xlabel() == "Time (months)"
    assert {"RIC", "Standard"} <= {text.get_text() for text in ax.texts}
    with pytest.raises(ValueError, match="1 names, but there are 2 curves"):
        res.plot(label=["RIC"])


def test_censoring_is_marked_on_the_curve():
    res = trial().fit()
    first, second = res.plot(censor_marks=True, ci=False).collections
    assert_allclose(first.get_offsets(), [[2, 3 / 4], [4, 3 / 8]])
    assert_allclose(second.get_offsets(), [[1, 1]])
    assert res.nobs == 6


def test_long_names_leave_the_users_panels_their_width():
    figure, axes = pyplot.subplots(1, 2, figsize=(12, 5), layout="constrained")
    for ax in axes:
        trial().fit().plot(ax, at_risk=True)
    figure.draw_without_rendering()
    assert min(ax.get_position().width for ax in axes) > 0.25


def test_marks_end_with_the_curve_and_names_may_title_panels(us_table):
    data, placed = sx.datasets.simulate_registry(500, rng=0), {"age": "age", "year": "year"}
    res = sx.NetSurvival.from_formula(
        "Surv(time, dead) ~ sex", data, breaks=[0, 1, 5], life_table=us_table, **placed
    ).fit()
    axes = res.plot(censor_marks=True, ci=False, panels=True, label=np.array(["Women", "Men"]))
    assert [ax.get_title("left") for ax in axes] == ["Women", "Men"]
    assert 4 < max(ax.collections[0].get_offsets()[:, 0].max() for ax in axes) <= 5
