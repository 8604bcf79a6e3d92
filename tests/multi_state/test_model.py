"""The fit of a multi-state model, and the package's other features with it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.exceptions import FitWarning
from tests.support import read_data

FORMULA = "Surv(start, stop, to) ~ agec + arm"
STAYS = {"from_state": "state", "id": "id", "df": 1}
RESET = {"relapse>dead": {"clock": "reset"}}
PATIENT = {"agec": 0.5, "arm": 1, "age": 70, "sex": "male", "year": 1995}


@pytest.fixture(scope="module")
def rows():
    return read_data("own/relapse").query("id <= 500")


@pytest.fixture(scope="module")
def rates():
    return {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}


@pytest.fixture(scope="module")
def res(rows, rates):
    return fitted(rows, transitions=RESET, **rates)


def fitted(rows, formula=FORMULA, fit=None, **keywords):
    return sx.MultiState.from_formula(formula, rows, **STAYS | keywords).fit(**fit or {})


def through_json(saved, folder):
    saved.to_json(folder / "saved.json")
    return sx.load_json(folder / "saved.json")


def test_a_state_with_no_excess_deaths(rows, rates):
    deaths = rows.query("state == 'remission' and to == 'dead'").index[40:]
    few = rows.assign(to=rows.to.mask(rows.index.isin(deaths), "censored"))
    with pytest.warns(FitWarning) as warned:
        fitted(few, **rates)
    assert any("{'remission>dead': {'model': None}}" in str(each.message) for each in warned)
    res = fitted(few, transitions={"remission>dead": {"model": None}}, **rates)
    spared = res.transitions["remission>relapse"].predict(PATIENT, times=[5]).squeeze()
    expected = res.transitions["relapse>dead"].predict(PATIENT, "expected_survival", [5]).squeeze()
    assert res.predict(PATIENT, times=[5]).remission.item() == pytest.approx(spared * expected)


def test_age_and_year_run_on_under_a_reset_clock(rows, rates, res):
    ill = rows.query("state == 'relapse'").eval("age = age + start\nyear = year + start")
    formula = "Surv(stop - start, to == 'dead') ~ agec + arm"
    alone = sx.RoystonParmar.from_formula(formula, ill, df=1, **rates).fit()
    assert_allclose(res.transitions["relapse>dead"].params, alone.params, atol=1e-6)
    assert res.transitions["relapse>dead"].llf == pytest.approx(alone.llf)


def test_rates_at_exit_give_the_fit_but_need_a_table_to_predict(rows, rates, res):
    given = fitted(rows, transitions=RESET, bhazard="rate")
    assert_allclose(given.params, res.params, atol=1e-4)
    with pytest.raises(ValueError, match="life_table="):
        given.predict(PATIENT, times=[5])
    found = given.predict(PATIENT, times=[5], **rates)
    assert_allclose(found, res.predict(PATIENT, times=[5]), atol=1e-5)


def test_the_sandwich_sums_the_scores_by_patient(rows, res):
    scores = pd.DataFrame(res.model.score_obs(res.params)).groupby(rows.id.to_numpy()).sum()
    bread = res.cov_params().to_numpy()
    robust = res.model.fit(cov_type="HC0")
    assert_allclose(robust.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-4, atol=1e-9)
    assert_allclose(robust.transitions["relapse>dead"].bse, robust.bse[-4:])
    assert res.model.loglikeobs(res.params).sum() == pytest.approx(res.llf)


def test_few_clusters_of_which_one_has_no_relapse(rows):
    hospital = np.where(rows.id.isin(rows.query("to == 'relapse'").id), rows.id % 6, rows.id % 7)
    res = fitted(rows, fit={"cov_type": "cluster", "cov_kwds": {"groups": hospital}})
    assert (res.bse / fitted(rows).bse).between(0.2, 12).all()
    assert np.isfinite(
        res.transitions["relapse>dead"].get_prediction(times=[3], given=1, average=True).se
    )


def test_frequency_weights_are_repeated_patients(rows):
    twice = pd.concat([rows, rows.assign(id=-rows.id)])
    weighted, repeated = fitted(rows.assign(n=2), freq_weights="n"), fitted(twice)
    asked = {"times": [4], "state": "relapse", "by": "arm"}
    assert_allclose(
        *(r.get_prediction(**asked).summary_frame() for r in (weighted, repeated)), 1e-5
    )


def test_a_period_keeps_the_reset_clock(rows):
    own = fitted(rows, transitions=RESET, period=(1999.5, 2004), year="year").transitions
    ill = rows.query("state == 'relapse'").eval("year = year + start")
    formula = "Surv(stop - start, to == 'dead') ~ agec + arm"
    alone = sx.RoystonParmar.from_formula(formula, ill, df=1, period=(1999.5, 2004), year="year")
    assert own["relapse>dead"].llf == pytest.approx(alone.fit().llf)


def test_a_covariate_that_only_one_state_has(rows, tmp_path):
    site = np.where(rows.state == "relapse", np.where(rows.id % 2, "local", "distant"), None)
    res = fitted(rows.assign(site=site), transitions={"relapse>dead": {"formula": "site"}})
    assert res.nobs == 500
    assert res.transitions["remission>dead"].llf == fitted(rows).transitions["remission>dead"].llf
    found = res.predict(times=[5], average=True, at={"site": "local"})
    assert found.sum(axis=1).item() == pytest.approx(1)
    assert through_json(res, tmp_path).llf == res.llf


def test_a_subset_that_lacks_a_transition(rows):
    spared = ~rows.id.isin(rows.query("to == 'relapse'").id)
    res = fitted(rows, subset=spared, transitions=RESET)
    assert list(res.transitions) == ["remission>dead"]
    found = res.get_prediction(PATIENT, times=[5])["relapse"].summary_frame()
    assert not found.to_numpy().any()


def test_the_bootstrap_draws_patients_and_outlives_a_rare_transition(rows):
    deaths = rows.query("state == 'remission' and to == 'dead'").index[1:]
    rare = rows.assign(to=rows.to.mask(rows.index.isin(deaths), "censored"))
    res = sx.MultiState.from_formula(
        "Surv(start, stop, to) ~ 1",
        rare,
        from_state="state",
        id="id",
        model=sx.SurvReg,
        dist="exponential",
    ).fit()
    found = res.bootstrap(150, rng=0)
    assert found.n_failed == 0
    assert found.params.remission_to_dead_Intercept.isna().mean() == pytest.approx(
        1 / np.e, abs=0.1
    )
    assert_allclose(found.bse.iloc[[0, 2]], res.model.fit(cov_type="HC0").bse.iloc[[0, 2]], 0.2)


def test_simulated_histories_give_back_the_parameters(rows, rates, res):
    new = res.simulate(
        rows.drop_duplicates("id").drop(columns="id").sample(6000, replace=True, random_state=0),
        censor=10,
        rng=1,
    )
    again = fitted(new, transitions=RESET, **rates)
    effects = res.params.filter(regex="agec|arm").index
    assert (abs(again.params - res.params) / again.bse)[effects].max() < 3
    assert res.simulate(censor=10, rng=0).id.nunique() == 500


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(res, tmp_path, remove_data):
    res.save(tmp_path / "fit", remove_data=remove_data)
    wanted = res.get_prediction(PATIENT, times=[2, 5])
    for copy in (
        sx.load(tmp_path / "fit"),
        through_json(res, tmp_path),
        pickle.loads(pickle.dumps(res)),
    ):
        assert_allclose(
            copy.get_prediction(PATIENT, times=[2, 5]).summary_frame(), wanted.summary_frame()
        )
    assert through_json(wanted, tmp_path).summary_frame().equals(wanted.summary_frame())
    if not remove_data:
        asked = {"times": [5], "by": "arm"}
        assert_allclose(sx.load(tmp_path / "fit").predict(**asked), res.predict(**asked))


def test_contrasts_averages_and_the_other_tools(rows, res):
    asked = {"which": "length_of_stay", "state": "remission", "times": [5]}
    first = rows.drop_duplicates("id")
    each = [res.predict(first.assign(arm=arm), **asked).mean().item() for arm in (1, 0)]
    gain = res.get_prediction(average=True, at={"arm": 1}, reference={"arm": 0}, **asked)
    assert gain.predicted.item() == pytest.approx(each[0] - each[1], abs=1e-5)
    effects = res.get_margeff(dummy=True, **asked).summary_frame()
    assert effects.iloc[1, 0] == pytest.approx(gain.predicted.item(), abs=1e-5)
    drawn = res.get_prediction(PATIENT, interval="simulation", n_sim=100, rng=0, **asked)
    assert drawn.se == pytest.approx(res.get_prediction(PATIENT, **asked).se, rel=0.25)
    assert len(res.test_proportionality().summary_frame()) >= 6
    assert "From relapse to dead" in sx.regression_table(res, crude=True).to_html()


def test_every_state_is_kept_apart_in_lists_tables_and_plots(rows, res):
    states, values = res.predict(PATIENT, times=[5]).squeeze(), pd.Series({"remission": 1.0})
    which = ["probability", "cif", "cif_other", "length_of_stay", "value"]
    found = res.predict(PATIENT, which, [5], values=values).squeeze()
    assert found["cif"] + found["cif_other"] == pytest.approx(states["dead"])
    assert found["value"] == pytest.approx(found["length_of_stay remission"])

    table = sx.compare([res], "probability", [2, 5], exog=PATIENT).squeeze()
    assert_allclose(table[[f"probability_{state}_5" for state in res.states]], states)
    pooled = sx.fit_imputed(sx.MultiState, FORMULA, [rows, rows], **STAYS)
    assert pooled.get_prediction(PATIENT, times=[5]).summary_frame().index.names[0] == "state"

    panels = res.get_prediction(PATIENT, times=[1, 5]).plot()
    assert_allclose([ax.lines[0].get_ydata()[-1] for ax in panels], states)
    ax = sx.plot_fit({"excess": res, "all causes": fitted(rows)}, state="dead", horizon=5)
    assert len(ax.lines) >= 3


def test_the_stacked_plot_fills_the_axes(res):
    ax = res.plot(times=[0, 1, 5])
    assert [area.get_label() for area in ax.collections] == ["remission", "relapse", "dead"]
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)
    shuffled = res.plot(times=[5, 0, 1]).collections[0].get_paths()[0].vertices
    assert_allclose(shuffled, ax.collections[0].get_paths()[0].vertices)


@pytest.mark.parametrize("other", [{}, {"which": "length_of_stay"}, {"reference": {"arm": 0}}])
def test_a_plot_of_one_state_has_its_curve(res, other):
    asked = {"exog": PATIENT, "times": [1, 2, 5], "state": "dead", **other}
    assert_allclose(res.plot(**asked).lines[0].get_ydata(), np.ravel(res.predict(**asked)))


def test_the_stacked_plot_says_whom_it_shows(rows):
    res = fitted(rows)
    for arm in (0, 1):
        assert f"arm = {arm}" in res.plot(times=[0, 1], at={"arm": arm}).get_title("left")
    panels = res.plot(times=[1, 2], by="arm")
    dead = res.predict(times=[1, 2], by="arm", average=True, state="dead")
    assert_allclose([line.get_ydata() for line in panels[-1].lines], dead)


def test_other_models_for_single_transitions(rows):
    changes = {
        "remission>relapse": {"model": sx.FlexibleHazard, "formula": "s(agec) + ranef(site)"},
        "remission>dead": {"df": None, "time_formula": "np.log(stop) + arm:np.log(stop)"},
        "relapse>dead": {
            "clock": "reset",
            "tvc": "sex",
            "df": None,
            "time_formula": "np.log(stop)",
        },
    }
    res = fitted(rows.assign(site=rows.id % 9), transitions=changes)
    patient = PATIENT | {"site": 99}
    alone = [
        res.transitions[name].predict(patient, times=[3]).squeeze() for name in list(changes)[:2]
    ]
    assert res.predict(patient, times=[3]).remission.item() == pytest.approx(
        np.prod(alone), abs=1e-6
    )
    assert res.simulate(censor=5, rng=0).stop.max() == 5


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"from_state": None}, "Give from_state="),
        ({"id": None}, "Give id="),
        ({"censored": "dead"}, "'censored' would count as a state"),
        ({"censored": "relapse"}, "also a state"),
        ({"transitions": {"relaps>dead": {}}}, "no transition between"),
        ({"transitions": {"relapse>dead": {"clock": "back"}}}, "clock must be"),
        ({"transitions": {"relapse>dead": {"df": 0}}}, "Transition 'relapse>dead': df"),
        ({"transitions": {"relapse>dead": {"smr": 2}}}, "holds for all"),
        ({"groups": "sex"}, "ranef"),
        ({"completed": True}, "whole days"),
        ({"bhazard": "rate", "deaths": "relapse"}, "state of death"),
    ],
)
def test_bad_keywords(rows, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(rows, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"state": "ill"}, "the states are 'remission', 'relapse', 'dead'"),
        ({"which": "hazard"}, "res.transitions"),
        ({"which": "value"}, "values="),
        ({"which": "value", "values": {"well": 1}}, "the states are"),
        ({"which": "ever", "given": 1}, "from_state="),
        ({"which": "cif", "state": "relapse"}, "'dead'"),
        ({"from_state": "relapse", "given": 1, "entered": 2}, "entered"),
        ({"excess_until": 3}, "takes no excess_until"),
    ],
)
def test_bad_predictions(res, keywords, message):
    with pytest.raises(ValueError, match=message):
        res.predict(PATIENT, times=[5], **keywords)


def test_other_models_have_no_states(res):
    with pytest.raises(ValueError, match="MultiState"):
        res.transitions["relapse>dead"].predict(PATIENT, times=[5], state="dead")


def test_the_edge_of_the_life_table_is_reported_once():
    rows = read_data("own/relapse").assign(age=70, year=2012, sex="male")
    rates = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
    with pytest.warns(sx.exceptions.ExtrapolationWarning) as found:
        sx.MultiState.from_formula(
            "Surv(start, stop, to) ~ 1", rows, from_state="state", id="id", **rates
        )
    assert len(found) == 1


def test_a_code_for_the_living_is_no_final_state(rows):
    is_ill = (rows["state"] == "relapse") & (rows["to"] == "censored")
    with pytest.raises(ValueError, match="'Alive with disease' would count as a state"):
        fitted(rows.assign(to=rows["to"].mask(is_ill, "Alive with disease")))


def test_state_rows_says_that_an_indicator_is_a_column():
    with pytest.raises(ValueError, match="Make a column of 'death == 1'"):
        sx.state_rows(sx.datasets.load_mgus2(), "mgus", {"dead": ("futime", "death == 1")})
