"""`id=` and `period=`: split rows are the unsplit ones, and a window is its recipe by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.exceptions import DelayedEntryWarning
from tests.cases import WITH_CAUSES, cohort, life_table, over, tolerant
from tests.support import assert_same_fit, read_data

pytestmark = tolerant
DATA = read_data("own/registry").rename_axis("person").reset_index()
TERMS = "ns(age, 2) + center(dep) + stage"


def split(data, cuts=(0, 0.7, 2, 5)):
    """The same follow-up as start-stop rows, in no order."""
    data = data if "start" in data else data.assign(start=0.0)
    parts = [
        data[(data["time"] > start) & (data["start"] < stop)].assign(
            start=lambda rows, start=start: rows["start"].clip(lower=start),
            dead=lambda rows, stop=stop: rows["dead"] * (rows["time"] <= stop),
            cause=lambda rows, stop=stop: rows["cause"] * (rows["time"] <= stop),
            time=lambda rows, stop=stop: rows["time"].clip(upper=stop),
        )
        for start, stop in zip(cuts, [*cuts[1:], np.inf], strict=True)
    ]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


def build(data, terms=TERMS, **keywords):
    response = "Surv(start, time, dead)" if "start" in data else "Surv(time, dead)"
    options = {"baseline": "nspline", "df": 2} | life_table() | keywords
    return sx.FlexibleHazard.from_formula(f"{response} ~ {terms}", data, **options)


def standardised(res, *rows, **options):
    return res.get_prediction(*rows, times=[1, 5], average=True, **options).summary_frame()


@over(WITH_CAUSES)
def test_split_rows_give_the_fit_and_the_average_of_whole_ones(case):
    data = cohort().head(1500).rename_axis("person").reset_index()
    whole = case.build(data=data, **life_table()).fit(cov_type="HC0")
    formula = "Surv(start, time, dead) ~ agec + male"
    res = case.build(formula, split(data), id="person", **life_table()).fit(cov_type="HC0")
    assert_same_fit(res, whole, 1e-4)
    assert (res.nobs, res.bic) == (whole.nobs, pytest.approx(whole.bic))
    assert_allclose(*(standardised(each, **case.predicting) for each in (res, whole)), rtol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "fit"),
    [
        ({"weights": "weight"}, {}),
        ({"freq_weights": "weight"}, {"cov_type": "HC1"}),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "hospital"}}),
        ({"groups": "hospital"}, {}),
        ({"groups": "hospital", "frailty": "gamma", "weights": "weight"}, {}),
        ({"terms": "s(age, 4)", "sp": 1e-3, "weights": "weight"}, {}),
    ],
    ids=str,
)
def test_with_weights_clusters_and_layers(keywords, fit):
    whole = build(DATA, **keywords).fit(**fit)
    res = build(split(DATA), id="person", **keywords).fit(**fit)
    assert_same_fit(res, whole, 1e-4)
    assert_allclose(standardised(res), standardised(whole), rtol=1e-5)
    assert_allclose(standardised(res, split(DATA)), standardised(whole, DATA), rtol=1e-5)
    assert sx.compare([whole, res])["delta_aic"].max() < 1e-4
    if "groups" in keywords:
        assert_allclose(res.random_effects, whole.random_effects, atol=1e-5)


def test_only_a_persons_first_row_selects_a_cluster():
    late = DATA.query("time > entry").assign(start=lambda rows: rows["entry"])
    whole = build(late, groups="hospital", recurrent=False).fit()
    assert_same_fit(build(split(late), groups="hospital", id="person").fit(), whole, 1e-4)


@pytest.mark.parametrize(
    "keywords", [{}, {"freq_weights": "weight"}, {"groups": "hospital"}], ids=str
)
def test_the_bootstrap_resamples_a_person_whole(keywords):
    whole = build(DATA, "agec", **keywords).fit().bootstrap(2, rng=0)
    res = build(split(DATA), "agec", id="person", **keywords).fit()
    assert_allclose(res.bootstrap(2, rng=0).params, whole.params, rtol=1e-4)


@pytest.mark.parametrize("model", [sx.FineGray, sx.LogitCIF])
def test_a_regression_on_the_incidence_rejoins_split_rows(model):
    options = {"strata": "sex", "weights": "weight"}
    whole = model.from_formula(f"Surv(time, cause) ~ {TERMS}", DATA, **options).fit()
    formula, rows = f"Surv(start, time, cause) ~ {TERMS}", split(DATA)
    res = model.from_formula(formula, rows, id="person", **options).fit()
    assert_same_fit(res, whole)
    assert_allclose(standardised(res), standardised(whole))
    with pytest.raises(ValueError, match="changes within a person.*CauseSpecific"):
        model.from_formula(formula, rows.assign(dep=rows["start"]), id="person")
    with pytest.raises(ValueError, match="CauseSpecific"):
        model.from_formula("Surv(time, cause) ~ age", DATA, period=(1995, 2000), year="year")


def test_rows_that_cannot_be_one_persons_are_refused():
    rows = split(DATA)
    with pytest.raises(ValueError, match="overlaps an earlier row"):
        build(DATA, id="hospital")
    with pytest.raises(ValueError, match="freq_weights changes within a person"):
        build(rows, id="person", freq_weights=rows["start"] + 1)
    with pytest.raises(ValueError, match="changes within a person"):
        build(rows, id="person", groups="start")
    with pytest.raises(ValueError, match="cluster changes within a person"):
        build(rows, id="person").fit(cov_type="cluster", cov_kwds={"groups": "start"})


def test_delayed_entry_that_is_not_explained_is_refused_where_it_matters():
    res = build(split(DATA)).fit()
    with pytest.raises(ValueError, match="id=.*period=.*id=data.index"):
        standardised(res)
    with pytest.raises(ValueError, match="split follow-up"):
        standardised(res, split(DATA))
    with pytest.raises(ValueError, match="id=.*period=.*id=data.index"):
        build(split(DATA), groups="hospital")
    assert_allclose(standardised(res, DATA), standardised(build(DATA).fit(), DATA), rtol=1e-4)


def test_split_rows_in_a_period_count_each_patient_once_even_without_id():
    whole, rows = (build(data, period=(1996, 1999)).fit() for data in (DATA, split(DATA)))
    assert_allclose(
        rows.predict(times=[5], average=True), whole.predict(times=[5], average=True), rtol=1e-4
    )


def test_an_average_does_not_freeze_a_covariate_that_changes():
    rows = split(DATA).assign(relapse=lambda rows: (rows["start"] > 0) & (rows["male"] == 1))
    res = build(rows, "agec + relapse", id="person").fit()
    for asked in ({}, {"exog": rows}, {"at": {"relapse": True}, "reference": {}}):
        with pytest.raises(ValueError, match="'relapse' changes within a person"):
            standardised(res, **asked)
    with pytest.raises(ValueError, match="'relapse' changes within a person"):
        res.decompose("relapse", True, times=[5])
    never = res.predict(DATA.assign(relapse=False), times=[5]).mean()
    assert_allclose(res.predict(times=[5], average=True, at={"relapse": False}), never)


def test_survival_from_time_0_is_unknown_if_nobody_was_at_risk_then():
    res = build(DATA.query("time > 2").assign(start=2.0), "agec").fit()
    with pytest.warns(DelayedEntryWarning, match="given=2"):
        assert res.get_prediction({"agec": 0}, times=[5]).summary_frame().isna().all(axis=None)
    by_chance = DATA.assign(start=np.linspace(0.1, 6, len(DATA))).iloc[::12].query("time > start")
    assert build(by_chance, "agec").fit().predict({"agec": 0}, times=[5]).notna().all(axis=None)
    assert res.predict({"agec": 0}, times=[5], given=2).notna().all(axis=None)
    assert res.predict({"agec": 0}, "hazard", times=[5]).notna().all(axis=None)


def in_window(data, start, stop):
    rows = data.assign(start=(start - data["year"]).clip(lower=0))
    rows["dead"] *= rows["time"] <= stop - rows["year"]
    rows["time"] = rows["time"].clip(upper=stop - rows["year"])
    return rows.query("time > start")


@pytest.mark.parametrize("keywords", [{}, {"groups": "hospital"}], ids=str)
def test_a_period_is_the_follow_up_in_its_window(keywords):
    rows = in_window(DATA, 1996, 1999)
    by_hand = build(rows, recurrent="groups" in keywords, **keywords).fit()
    res = build(DATA, period=(1996, 1999), **keywords).fit()
    assert_same_fit(res, by_hand)
    diagnosed = standardised(by_hand, rows.query("year >= 1996"))
    assert_allclose(standardised(res, unconditional=False), diagnosed)
    assert "from 1996 to 1999" in str(res.summary())
    both = build(split(DATA), id="person", period=("1996-01-01", pd.Timestamp("1999")), **keywords)
    assert_same_fit(both.fit(), res, 1e-4)
    assert_allclose(standardised(both.fit()), standardised(res), rtol=1e-5)


def test_a_period_needs_no_life_table_and_takes_any_unit():
    months = DATA.assign(time=12 * DATA["time"])
    res = sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ agec", months, period=(1996, 1999), year="year", time_unit="months"
    ).fit()
    rows = in_window(DATA, 1996, 1999)
    by_hand = sx.RoystonParmar.from_formula("Surv(12 * start, 12 * time, dead) ~ agec", rows).fit()
    assert_same_fit(res, by_hand)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"period": (1996, 1999)}, "needs year="),
        ({"period": 1996, "year": "year"}, "start, stop"),
        ({"period": (1999, 1996), "year": "year"}, "start before it stops"),
        ({"period": (1900, 1910), "year": "year"}, "nobody is followed in the period"),
        (
            {"period": (1996, 1999), "year": "year", "bhazard": "rate", "cum_bhazard": "cumrate"},
            "covers all",
        ),
    ],
)
def test_a_bad_period(keywords, message):
    with pytest.raises(ValueError, match=message):
        sx.RoystonParmar.from_formula("Surv(time, dead) ~ agec", DATA, **keywords)


def test_an_average_keeps_the_weights_of_the_fit():
    repeated = DATA.loc[DATA.index.repeat(DATA["weight"])]
    res, plain = build(DATA, "stage", freq_weights="weight").fit(), build(repeated, "stage").fit()
    for rows, alike in (((), ()), ((DATA,), (repeated,))):
        assert_allclose(standardised(res, *rows), standardised(plain, *alike))
        assert_allclose(standardised(res, *rows, agg_weights="weight"), standardised(plain, *alike))
        assert_allclose(
            standardised(res, *rows, agg_weights="dep"),
            standardised(plain, *alike, agg_weights="dep"),
        )
    with pytest.raises(ValueError, match="lack the column 'weight'"):
        standardised(res, DATA[["stage"]])


def test_a_status_that_was_copied_to_every_piece_does_not_pass():
    rows = split(DATA).assign(dead=lambda rows: rows["person"].map(DATA["dead"]))
    with pytest.raises(ValueError, match="followed after an event"):
        build(rows, id="person")
    assert build(rows, id="person", recurrent=True).fit().converged
    with pytest.raises(ValueError, match="followed after an event"):
        sx.NetSurvival.from_formula(
            "Surv(start, time, dead) ~ 1", rows, id="person", **life_table()
        )


def test_age_and_year_are_those_at_time_0():
    rows = split(DATA)
    with pytest.raises(ValueError, match="age.*changes within a person.*at time 0"):
        build(rows.assign(age=rows["age"] + rows["start"]), id="person")
    with pytest.raises(ValueError, match="time_unit="):
        build(DATA.assign(time=12 * DATA["time"]), life_table=None, age=None, period=(1996, 1999))


def recurrent_events(people, rate=3):
    """Each person's count of events in one year, and their rows."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rate * rng.gamma(1, 1, people))
    stop = np.concatenate([np.r_[np.sort(rng.uniform(0, 1, count)), 1] for count in counts])
    rows = pd.DataFrame({"person": np.arange(people).repeat(counts + 1), "stop": stop})
    rows["start"] = rows.groupby("person")["stop"].shift(fill_value=0.0)
    return counts, rows.assign(z=rng.normal(size=people).repeat(counts + 1))


def recurrent_model(data, terms="1", **options):
    options = {"dist": "exponential", "id": "person", "recurrent": True} | options
    return sx.SurvReg.from_formula(f"Surv(start, stop, stop < 1) ~ {terms}", data, **options)


@pytest.mark.parametrize("at_sites", [False, True])
def test_recurrent_events_get_errors_that_allow_for_the_person(at_sites):
    counts, rows = recurrent_events(300)
    halves = {name: sx.Site(rows[rows["person"] % 2 == at]) for at, name in enumerate("AB")}
    model = recurrent_model(sx.Federation(halves) if at_sites else rows)
    assert_allclose(model.fit().bse, counts.std() / counts.mean() / np.sqrt(300), rtol=1e-5)
    assert_allclose(model.fit(cov_type="nonrobust").bse, counts.sum() ** -0.5, rtol=1e-5)


def test_recurrent_events_in_a_few_people_get_the_jackknife():
    model = recurrent_model(recurrent_events(6)[1])
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "person"})
    assert_allclose(model.fit().conf_int(), clustered.conf_int())
    counts, rows = recurrent_events(1)
    assert_allclose(recurrent_model(rows).fit().bse, counts**-0.5, rtol=1e-5)


def test_the_smoothing_correction_adds_to_the_sandwich_of_recurrent_events():
    model = recurrent_model(recurrent_events(300)[1], "s(z)")
    results = model.fit()
    assert results.cov_type == "corrected"
    assert (results.bse >= model.fit(cov_type="HC0").bse * (1 - 1e-9)).all()


def test_crude_ratios_keep_a_covariance_that_was_asked_for():
    results = recurrent_model(recurrent_events(300)[1], "z").fit(cov_type="nonrobust")
    *_, crude, _, adjusted, _ = sx.regression_table(results, crude=True).to_frame().iloc[-1]
    assert crude == adjusted


def test_few_people_are_clusters_beside_a_smooth_and_with_frequencies_of_one():
    rows = recurrent_events(12)[1].assign(one=1)
    rows["u"] = np.random.default_rng(1).normal(size=len(rows))
    model = recurrent_model(rows, "z + s(u, df=4)")
    results, clustered = model.fit(), model.fit(cov_type="cluster", cov_kwds={"groups": "person"})
    assert results.use_t and (results.bse >= clustered.bse * (1 - 1e-9)).all()
    crude = sx.regression_table(results, crude=True).to_frame().filter(like="Crude").loc["z"]
    alone = sx.regression_table(recurrent_model(rows, "z").fit()).to_frame().loc["z"]
    assert crude.iloc[0, 0] == alone.iloc[0, -2]
    assert_allclose(
        recurrent_model(rows, freq_weights="one").fit().bse, recurrent_model(rows).fit().bse
    )


@pytest.mark.parametrize("people", [8, 12, 20])
def test_the_jackknife_stays_near_refits_when_one_person_has_many_of_the_events(people):
    rows = recurrent_events(people, rate=12)[1]
    each = (rows[rows["person"] != person] for person in range(people))
    refits = [recurrent_model(rest, "z", dist="weibull").fit().params for rest in each]
    exact = np.std(refits, axis=0) * np.sqrt(people - 1)
    assert_allclose(recurrent_model(rows, "z", dist="weibull").fit().bse, exact, rtol=0.5)


def test_the_jackknife_refits_whatever_the_weights_scale_or_a_level_of_one_person():
    rows = recurrent_events(8, rate=12)[1]
    busiest = rows["person"] == rows["person"].mode()[0]
    rows = rows.assign(tiny=1e-9, only=busiest & (rows.index % 10 == 0))
    usual = recurrent_model(rows, "z", dist="weibull").fit().bse
    assert_allclose(
        recurrent_model(rows, "z", dist="weibull", weights="tiny").fit().bse, usual, 1e-4
    )
    with_level = recurrent_model(rows, "z + only", dist="weibull").fit().bse
    refits = []
    for person in range(8):
        rest = rows[rows["person"] != person]
        terms = "z + only" if rest["only"].any() else "z"
        refits.append(recurrent_model(rest, terms, dist="weibull").fit().params[usual.index])
    assert_allclose(with_level[usual.index], np.std(refits, axis=0) * np.sqrt(7), rtol=0.1)
