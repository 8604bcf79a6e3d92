"""A fit across sites is the fit of the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.sites.support import (
    FORMULA,
    NAMES,
    POPULATION,
    TABLE,
    assert_same_fit,
    both,
    federation,
    registry,
    sites_of,
)

DATA = registry()
RATE = {"bhazard": "rate"}


class Gompertz(sx.HazardFamily):
    ancillary = ("shape",)

    def hazard(self, at):
        return np.exp(at["eta"] + at["shape"] * at.time)

    def cumhaz(self, at):
        return np.exp(at["eta"]) * np.expm1(at["shape"] * at.time) / at["shape"]

    def starts(self, crude):
        return [{"eta": np.log(crude.rate), "shape": -0.1}]


class GompertzModel(sx.ParametricModel):
    family_class = Gompertz


CASES = {
    "life table": (sx.RoystonParmar, FORMULA + " + site", POPULATION),
    "tvc": (sx.RoystonParmar, FORMULA, RATE | {"tvc": "male", "link": "po"}),
    "cure spline": (sx.RoystonParmar, FORMULA, RATE | {"cure": True}),
    "period": (sx.RoystonParmar, FORMULA, POPULATION | {"period": (1996, 2001)}),
    "weights": (sx.SurvReg, FORMULA, RATE | {"weights": "weight", "dist": "gengamma"}),
    "log hazard": (sx.FlexibleHazard, FORMULA, RATE | {"df": 5, "tvc": "agec"}),
    "piecewise": (sx.FlexibleHazard, FORMULA, {"baseline": "piecewise", "knots": [1, 2, 5]}),
    "time formula": (sx.FlexibleHazard, FORMULA, {"time_formula": "np.log(time) + male:time"}),
    "fixed penalty": (
        sx.FlexibleHazard,
        FORMULA,
        RATE | {"penalized": True, "sp": 3.0, "weights": "weight"},
    ),
    "chosen penalty": (sx.RoystonParmar, FORMULA, RATE | {"penalized": True}),
    "mixture": (sx.MixtureCure, "Surv(time, dead) ~ agec + stage", RATE),
    "scaled rates": (sx.SurvReg, FORMULA, POPULATION | {"scale_bhazard": True}),
    "expressions": (
        sx.SurvReg,
        "Surv(time * 12, dead == 1) ~ center(age) + C(dep) + I(age > 70) * male",
        {"subset": "age < 90 and dep > 1"},
    ),
    "bands": (
        sx.SurvReg,
        "Surv(time, dead) ~ pd.cut(age, [0, 55, 70, 120]) + standardize(year)",
        {"offset": "agec"},
    ),
    "ranef": (sx.SurvReg, FORMULA + " + ranef(dep)", {}),
    "own model": (GompertzModel, FORMULA, RATE),
}


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.CureNotIdentifiedWarning")
@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.NegativeHazardWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_the_pooled_one(case):
    model, formula, keywords = CASES[case]
    found, expected = both(model, formula, DATA, eval_env={"pd": pd}, **keywords)
    assert_same_fit(found, expected)
    assert found.warning_codes == expected.warning_codes
    assert "Events" in str(found.summary())


def test_tneh():
    data = sx.datasets.simulate_tneh(6000, rng=1)
    data["site"] = np.resize(["a", "b"], len(data))
    assert_same_fit(*both(sx.TNEH, "Surv(time, dead) ~ agec + male", data, **RATE))


@pytest.mark.parametrize(
    "fit",
    [
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "hospital"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "few"}},
    ],
    ids=["rows", "clusters", "jackknife"],
)
@pytest.mark.parametrize("keywords", [{}, {"penalized": True, "sp": 2.0, "weights": "weight"}])
def test_the_sandwich_is_the_pooled_one(fit, keywords):
    data = DATA.assign(few=DATA["site"] + (DATA.index % 4).astype(str))
    assert_same_fit(*both(sx.RoystonParmar, FORMULA, data, fit, **RATE, **keywords))


def test_many_unequal_clusters_get_the_pooled_jackknife():
    within = np.where(DATA.index % 5, 0, DATA.index % 60)
    data = DATA.assign(unequal=DATA["site"] + pd.Series(within, DATA.index).astype(str))
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "unequal"}}
    found, expected = both(sx.SurvReg, FORMULA, data, fit, **RATE)
    assert data["unequal"].nunique() >= 30 and "jackknife" in expected.summary().as_text()
    assert_same_fit(found, expected)


def test_a_random_effect_is_the_pooled_one():
    found, expected = both(sx.SurvReg, FORMULA, DATA, groups="hospital", **RATE)
    assert_same_fit(found, expected, 1e-5)
    pd.testing.assert_frame_equal(found.random_effects, expected.random_effects, atol=1e-5)
    assert found.test_frailty().statistic == pytest.approx(expected.test_frailty().statistic)


def test_a_cluster_may_not_span_sites():
    with pytest.raises(ValueError, match="within one site"):
        sx.SurvReg.from_formula(FORMULA, federation(DATA), groups="dep")
    with pytest.raises(ValueError, match="within one site"):
        model = sx.SurvReg.from_formula(FORMULA, federation(DATA))
        model.fit(cov_type="cluster", cov_kwds={"groups": "dep"})


def test_each_site_has_its_own_life_table():
    rates, factors = TABLE.to_frame(), {"DK": 1.3, "FI": 1.0, "NO": 0.7}
    tables = {name: rates.assign(rate=rates["rate"] * factor) for name, factor in factors.items()}
    sites = {
        name: sx.Site(rows, sx.LifeTable.from_frame(tables[name]))
        for name, rows in DATA.groupby("site")
    }
    found = sx.SurvReg.from_formula(FORMULA, sx.Federation(sites), **POPULATION).fit()
    data = DATA.assign(smr=DATA["site"].map(factors))
    expected = sx.SurvReg.from_formula(
        FORMULA, data, life_table=TABLE, smr="smr", **POPULATION
    ).fit()
    assert_same_fit(found, expected)
    asked = {"which": "cif_other", "times": [5], "by": "site"}
    assert_allclose(found.predict(**asked), expected.predict(**asked), rtol=1e-6)


def test_a_site_may_lack_a_level_or_deaths_or_rows():
    data = DATA[(DATA["site"] != "DK") | (DATA["stage"] != "A")]
    data = data.assign(dead=data["dead"] * (data["site"] != "NO"))
    assert_same_fit(*both(sx.RoystonParmar, FORMULA, data))
    assert_same_fit(*both(sx.SurvReg, FORMULA, DATA, subset="site != 'FI'"))


def test_the_whole_is_checked():
    with pytest.raises(ValueError, match="no events"):
        sx.SurvReg.from_formula(FORMULA, federation(DATA.assign(dead=0)))
    with pytest.raises(ValueError, match="collinear.*'late'"):
        data = DATA.assign(late=DATA["stage"].isin(["C", "D"]).astype(int))
        sx.SurvReg.from_formula(FORMULA + " + late", federation(data))
    with pytest.raises(ValueError, match="Check the units"):
        sx.SurvReg.from_formula(FORMULA, federation(DATA.assign(rate=DATA["rate"] * 1e5)), **RATE)


def test_split_follow_up_and_completed_months():
    first = DATA.assign(
        start=0.0, dead=DATA["dead"] * (DATA["time"] <= 1), time=DATA["time"].clip(upper=1)
    )
    split = pd.concat([first, DATA[DATA["time"] > 1].assign(start=1.0)]).reset_index(names="person")
    formula = "Surv(start, time, dead) ~ agec + stage"
    assert_same_fit(*both(sx.SurvReg, formula, split, {"cov_type": "HC0"}, id="person"))
    assert_same_fit(
        *both(
            sx.SurvReg, FORMULA, DATA.assign(time=np.floor(12 * DATA["time"])), time_unit="months"
        )
    )


def test_results_predict_for_new_rows_and_are_saved(tmp_path):
    found, expected = both(sx.RoystonParmar, FORMULA, DATA, **RATE)
    found.to_json(tmp_path / "fit.json")
    found.save(tmp_path / "fit.pickle")
    wanted = expected.get_prediction(DATA[:5], times=[1, 5]).summary_frame()
    for res in (found, sx.load_json(tmp_path / "fit.json"), sx.load(tmp_path / "fit.pickle")):
        assert_allclose(
            res.get_prediction(DATA[:5], times=[1, 5]).summary_frame(), wanted, rtol=1e-6
        )
    assert found.model.loglike(expected.params) == pytest.approx(expected.llf)
    smaller = sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ agec + stage",
        federation(DATA),
        knots=found.model.knots,
        bounds=found.model.bounds,
        **RATE,
    ).fit()
    assert found.compare_lr_test(smaller).statistic == pytest.approx(2 * (found.llf - smaller.llf))
    for call in (
        found.bootstrap,
        found.test_proportionality,
        lambda: found.martingale_residuals,
        found.predict,
    ):
        with pytest.raises(ValueError, match="stay in their sites"):
            call()


def test_anything_that_forwards_is_a_site():
    class Forwarding:
        def __init__(self, site):
            self.respond = lambda *texts: site.respond(*map(str, texts))

    sites = {name: Forwarding(site) for name, site in sites_of(DATA).items()}
    found = sx.SurvReg.from_formula(FORMULA, sx.Federation(sites)).fit()
    assert_same_fit(found, sx.SurvReg.from_formula(FORMULA, DATA).fit())


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (sx.FineGray, {"cause": 1}, "does not add"),
        (sx.CauseSpecific, {}, "does not add"),
        (sx.KaplanMeier, {}, "breaks="),
        (sx.SurvReg, {"weights": np.ones(len(DATA))}, "columns' names"),
        (sx.SurvReg, {"bhazard": "absent"}, "no column 'absent'"),
        (sx.SurvReg, POPULATION, "no life table"),
        (sx.SurvReg, {"dist": "wiebull"}, "dist must be"),
    ],
)
def test_what_cannot_be_done_is_refused(model, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.from_formula("Surv(time, dead) ~ male", federation(DATA), **keywords)


def test_a_column_called_site_is_not_overwritten():
    sites = {"FI": sx.Site(DATA.assign(site="colon"))}
    assert sx.SurvReg.from_formula(FORMULA, sx.Federation(sites)).fit().converged
    with pytest.raises(ValueError, match="own column 'site'"):
        sx.SurvReg.from_formula(FORMULA, sx.Federation(sites), subset="site == 'colon'")


AVERAGES = [
    {"average": True, "times": [0, 1, 5]},
    {"by": ["site", "male"], "times": [1, 5], "which": ["survival", "hazard", "rmst"]},
    {"by": "site", "times": [5], "age_standard": {"15-64": 0.4, "65+": 0.6}, "given": 1},
    {"by": "site", "times": [5], "at": {"male": 1}, "reference": {"male": 0}, "contrast": "ratio"},
    {"average": True, "which": ["life_expectancy_lost", "proportion_life_lost"], "discount": 0.03},
    {
        "average": True,
        "times": [3],
        "which": "cif",
        "agg_weights": "weight",
        "unconditional": False,
    },
    {"average": True, "times": [8], "waning": (2, 4), "wane_to": {"stage": "A"}},
]


@pytest.mark.parametrize(
    "fit", [{}, {"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": "hospital"}}]
)
def test_averages_are_the_pooled_ones(fit):
    found, expected = both(sx.SurvReg, FORMULA, DATA[:1200], fit, **POPULATION)
    for asked in AVERAGES:
        one, other = found.get_prediction(**asked), expected.get_prediction(**asked)
        pd.testing.assert_frame_equal(
            one.summary_frame(), other.summary_frame(), rtol=1e-5, obj=str(asked)
        )
    asked = {"by": "stage", "times": [1, 5]}
    assert_allclose(
        found.get_prediction(**asked).cov(),
        expected.get_prediction(**asked).cov(),
        rtol=1e-5,
        atol=1e-12,
    )


def test_averages_of_a_period_and_over_a_random_effect():
    for keywords, asked in [
        ({"period": (1996, 2001), "year": "year", "weights": "weight"}, {}),
        ({"groups": "hospital"}, {"marginal": True}),
    ]:
        frames = [
            res.get_prediction(times=[2], by="male", **asked).summary_frame()
            for res in both(sx.SurvReg, FORMULA, DATA, **keywords)
        ]
        pd.testing.assert_frame_equal(*frames, rtol=1e-4)


@pytest.mark.parametrize("asked", [{"which": "quantile"}, {"times": [1], "interval": "simulation"}])
def test_averages_that_need_a_search_are_refused(asked):
    res = sx.SurvReg.from_formula(FORMULA, federation(DATA)).fit()
    with pytest.raises(ValueError, match="does not add"):
        res.get_prediction(average=True, **asked)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "ederer2"},
        {"period": (1996, 2001)},
        {"age_standard": {"15-64": 0.4, "65+": 0.6}},
        {"age_standard": {"15-64": 0.4, "65+": 0.6}, "age_method": "brenner"},
    ],
)
@pytest.mark.parametrize("breaks", [range(6), np.linspace(0, 5, 61)], ids=["years", "months"])
def test_net_survival_is_close_to_the_exact_estimate(keywords, breaks):
    keywords = keywords | POPULATION | {"breaks": breaks}
    formula = "Surv(time, dead) ~ male"
    found = sx.NetSurvival.from_formula(
        formula, federation(DATA, life_table=TABLE), **keywords
    ).fit()
    expected = sx.NetSurvival.from_formula(formula, DATA, life_table=TABLE, **keywords).fit()
    for asked in ({}, {"which": "observed"}, {"reference": 0}):
        one, other = (res.summary_frame([1, 3, 5], **asked) for res in (found, expected))
        assert one.index.equals(other.index)
        assert np.all(abs(one["estimate"] - other["estimate"]) < 0.15 * other["se"])
        assert_allclose(one["se"], other["se"], rtol=0.02)


def test_kaplan_meier(tmp_path):
    fits = [
        sx.KaplanMeier.from_formula("Surv(time, dead) ~ site", data, breaks=range(6)).fit()
        for data in (federation(DATA), DATA)
    ]
    fits[0].to_json(tmp_path / "curves.json")
    for asked in ({}, {"which": "rmst"}, {"given": 1}):
        one, other = (res.summary_frame([2, 5], **asked) for res in fits)
        assert np.all(abs(one["estimate"] - other["estimate"]) < 0.05 * other["se"])
        assert_allclose(one["se"], other["se"], rtol=0.01)
    pd.testing.assert_frame_equal(*(res.risk_table(range(6)) for res in fits))
    pd.testing.assert_frame_equal(
        sx.load_json(tmp_path / "curves.json").summary_frame(), fits[0].summary_frame()
    )
    assert "site" in str(fits[0].summary()) and fits[0].plot()


def test_completed_years_give_the_pooled_life_table():
    data = DATA.assign(time=np.floor(DATA["time"]))
    frames = [
        sx.KaplanMeier.from_formula("Surv(time, dead) ~ 1", own, breaks=range(6))
        .fit()
        .summary_frame()
        for own in (federation(data), data)
    ]
    pd.testing.assert_frame_equal(*frames, rtol=1e-9)


@pytest.mark.parametrize("right", ["grade", "I(grade >= 'high')", "C(grade, Poly)"])
def test_levels_that_meet_at_no_site_keep_their_order(right):
    grade = DATA["stage"].cat.rename_categories(["low", "mid", "high", "top"]).cat.as_ordered()
    data = DATA.assign(grade=grade)[grade != np.where(DATA["site"] == "DK", "mid", "high")]
    assert_same_fit(*both(sx.SurvReg, f"Surv(time, dead) ~ {right}", data))


def test_sites_that_code_a_column_otherwise_are_told_which():
    def fit(change):
        sites = {"A": sx.Site(DATA[:1500]), "B": sx.Site(change(DATA[1500:]))}
        sx.SurvReg.from_formula(FORMULA, sx.Federation(sites))

    with pytest.raises(ValueError, match="male is text at some sites"):
        fit(lambda rows: rows.astype({"male": str}))
    with pytest.raises(ValueError, match="order of the levels of stage"):
        fit(lambda rows: rows.assign(stage=pd.Categorical(rows["stage"], list("DCBA"))))
    with pytest.raises(ValueError, match="completed=True"):
        fit(lambda rows: rows.assign(time=np.floor(rows["time"])))


def test_a_skewed_marker_may_have_a_spline():
    data = sx.datasets.load_gbsg()
    across = federation(data.assign(site=np.resize(NAMES, len(data))))
    assert sx.SurvReg.from_formula("Surv(years, status) ~ ns(pgr, 3)", across).fit().converged
    with pytest.raises(ValueError, match="lower_bound"):
        sx.SurvReg.from_formula("Surv(years, status) ~ bs(pgr, 4)", across)


def test_real_world_predictions_take_a_life_table():
    fits = both(sx.SurvReg, FORMULA, DATA, **POPULATION)
    asked = {"times": [5], "which": "total_survival", "life_table": TABLE}
    assert_allclose(*(res.predict(DATA[:2], **asked) for res in fits), rtol=1e-6)


def assert_close_curves(model, formula, data, times, most, **keywords):
    one, other = (
        model.from_formula(formula, own, **keywords).fit().summary_frame(times)
        for own in (federation(data), data)
    )
    assert np.all(abs(one["estimate"] - other["estimate"]) < most * other["se"])
    assert_allclose(one["se"], other["se"], rtol=most / 2)


def test_curves_where_a_site_has_few_deaths_in_an_interval():
    data = sx.datasets.load_gbsg()
    data["site"] = np.resize(NAMES, len(data))
    formula = "Surv(years, status) ~ site + hormon"
    assert_close_curves(sx.KaplanMeier, formula, data, [1, 2, 4], 0.15, breaks=range(5))


def test_standardised_survival_with_few_deaths_in_an_age_group():
    keywords = {"life_table": TABLE, "age_standard": "ICSS1", "breaks": range(6), **POPULATION}
    assert_close_curves(sx.NetSurvival, "Surv(time, dead) ~ male", DATA, [1, 5], 0.4, **keywords)


@pytest.mark.parametrize("month", [3, 4, 5])
def test_completed_months_where_one_site_enters_late(month):
    entry = month * (DATA["site"] != "DK")
    data = DATA.assign(entry=entry / 12, time=np.floor(DATA["time"] * 12) / 12)
    keywords = {"breaks": range(4), "completed": True, "subset": "time >= entry"}
    formula = "Surv(entry, time, dead) ~ 1"
    assert_close_curves(sx.KaplanMeier, formula, data, [1, 3], 0.15, **keywords)


def test_curves_count_the_incomplete_rows_of_all_sites():
    across = federation(DATA.assign(male=DATA["male"].mask(DATA.index < 40)))
    km = sx.KaplanMeier.from_formula("Surv(time, dead) ~ male", across, breaks=range(4)).fit()
    assert "40 rows with missing values dropped" in str(km.summary())


def test_a_curve_is_unknown_after_a_common_late_entry():
    across = federation(DATA.assign(entry=1.0).query("time > 1"))
    with pytest.warns(sx.exceptions.DelayedEntryWarning):
        km = sx.KaplanMeier.from_formula("Surv(entry, time, dead) ~ 1", across, breaks=range(4))
    assert km.fit().summary_frame([3]).isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ZeroTimeWarning")
def test_deaths_on_day_0_move_as_in_the_pooled_fit():
    data = DATA.assign(time=np.floor(DATA["time"] * 365.25) / 365.25)
    assert data.eval("time == 0 and dead").any()
    across, pooled = both(sx.SurvReg, FORMULA, data)
    assert_same_fit(across, pooled)
    assert "time 0.001369" in str(across.summary())
    with pytest.raises(ValueError, match="Give zero_time="):
        both(sx.SurvReg, FORMULA, data.assign(time=data["time"] * data["weight"]))


def test_curves_of_times_that_are_rounded_up_to_years():
    data = DATA.assign(time=np.ceil(DATA["time"]))
    formula = "Surv(time, dead) ~ 1"
    assert_close_curves(sx.KaplanMeier, formula, data, [1, 3, 5], 0.01, breaks=range(6))
    km = sx.KaplanMeier.from_formula(formula, federation(data), breaks=range(6)).fit()
    lived = 1 + km.summary_frame([1, 2])["estimate"].sum()
    assert km.summary_frame([3], which="rmst")["estimate"].item() == pytest.approx(lived)


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (sx.SurvReg, {"life_table": TABLE, **POPULATION}, "Give their unit"),
        (sx.NetSurvival, {"life_table": TABLE, "breaks": [0, 12], **POPULATION}, "Give their unit"),
        (sx.SurvReg, {"bhazard": "rate", "time_unit": "months"}, "Divide a yearly rate by 12"),
    ],
)
@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_months_beside_yearly_rates_are_refused_as_for_pooled_rows(model, keywords, message):
    data = DATA.assign(time=12 * DATA["time"].clip(upper=2), dead=DATA.eval("dead and time < 2"))
    for rows in (data, federation(data)):
        with pytest.raises(ValueError, match=message):
            model.from_formula("Surv(time, dead) ~ 1", rows, **keywords)


def test_a_curve_does_not_drop_the_living_for_a_blank_status():
    sites = sites_of(DATA.assign(dead=DATA["dead"].replace(0, np.nan)))
    with pytest.raises(ValueError, match="DK refuses"):
        sx.KaplanMeier.from_formula("Surv(time, dead) ~ 1", sx.Federation(sites), breaks=[0, 1])
    assert "If the blanks are the living" in sites["DK"].log[0]["error"]


@pytest.mark.parametrize(
    ("right", "message"), [("agec**2", r"write I\(agec \*\* 2\)"), ("time", "see the future")]
)
def test_the_centre_hears_of_a_mistake_in_its_call(right, message):
    with pytest.raises(ValueError, match=message):
        sx.SurvReg.from_formula(f"Surv(time, dead) ~ {right}", federation(DATA))
