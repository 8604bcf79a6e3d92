"""The table and the figure of several fits' extrapolations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx

FORMULA = "Surv(years, status) ~ hormon"


@pytest.fixture(scope="module")
def fits(gbsg):
    dists = ("exponential", "gengamma")
    return {dist: sx.SurvReg.from_formula(FORMULA, gbsg, dist=dist).fit() for dist in dists}


@pytest.fixture(scope="module")
def rates(gbsg):
    """The exponential's estimates: each arm's events over its person-time."""
    totals = gbsg.groupby("hormon")[["status", "years"]].sum()
    return (totals["status"] / totals["years"]).to_numpy()


def test_predictions_are_standardised_over_the_fitted_rows(fits, rates, gbsg):
    table = sx.compare(fits, {"survival": [5, 12.5], "rmst": 40, "quantile": None})
    added = ["survival_5", "survival_12.5", "rmst_40", "quantile"]
    assert list(table) == [*sx.compare(fits), *added]
    line, rate = table.loc["exponential"], rates[gbsg["hormon"]]
    assert_allclose(line["survival_12.5"], np.exp(-12.5 * rate).mean())
    assert_allclose(line["rmst_40"], np.mean(-np.expm1(-40 * rate) / rate))
    assert_allclose(np.exp(-line["quantile"] * rate).mean(), 0.5)


def test_other_rows_contrasts_and_limits(fits, rates):
    arms = {"exog": {"hormon": [1]}, "reference": {"hormon": [0]}}
    table = sx.compare(fits, ["survival", "rmst"], [10], alpha=0.1, **arms)
    assert_allclose(table.loc["exponential", "survival_10"], np.diff(np.exp(-10 * rates)).item())
    limits = fits["gengamma"].get_prediction(which="rmst", times=[10], **arms).conf_int(0.1)
    assert_allclose(table.loc[["gengamma"], ["rmst_10_lower", "rmst_10_upper"]], limits)


def test_times_alone_mean_survival(fits):
    assert sx.compare(list(fits.values()), times=[5]).columns[-1] == "survival_5"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"alpha": 0.1}, "only for predictions"),
        ({"wich": "rmst"}, "wich"),
        ({"which": "rmst"}, "times="),
        ({"which": {"rmst": 5}, "times": 5}, "not both"),
        ({"times": 5, "by": "hormon"}, "takes no by"),
        ({"which": "cure_fraction"}, "cure model"),
    ],
)
def test_bad_requests_for_the_table(fits, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sx.compare(fits, **keywords)


def test_several_fits_are_drawn_to_the_horizon(fits, rates):
    ax = sx.plot_fit(fits, by="hormon", horizon=40)
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == list(fits)
    assert ax.get_xlim()[1] == 40
    untreated, treated, other, _ = ax.lines[-4:]
    for line, rate in zip((untreated, treated), rates, strict=True):
        assert line.get_xdata()[-1] == 40
        assert_allclose(line.get_ydata(), np.exp(-rate * line.get_xdata()), rtol=1e-6)
    assert untreated.get_color() == treated.get_color() != other.get_color()


def test_fits_of_other_rows_or_another_survival_are_not_drawn_together(fits, gbsg):
    fewer = sx.SurvReg.from_formula(FORMULA, gbsg.head(600)).fit()
    net = sx.SurvReg.from_formula(FORMULA, gbsg, bhazard=0.001).fit()
    for other, message in ((fewer, "different rows"), (net, "for net survival")):
        with pytest.raises(ValueError, match=message):
            sx.plot_fit([fits["exponential"], other])
    with pytest.raises(ValueError, match="horizon must be"):
        sx.plot_fit(fits, horizon=np.inf)
