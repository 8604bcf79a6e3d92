"""Predictions, saving, summaries and plots of the regressions."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_excess as sx
from tests.competing.oracle import ADMIN, FORMULA, MODELS, cohort

DATA = cohort(600)
NEW = DATA[:4].assign(site=list("abca"))
TIMES = [0.5, 2.0]


@pytest.fixture(scope="module", params=MODELS)
def res(request):
    formula = "Surv(time, status) ~ ns(z1, df=2) + C(z2)"
    return request.param.from_formula(formula, DATA, strata="site").fit()


def test_new_rows_one_at_a_time(res):
    batch = res.predict(NEW, times=TIMES)
    assert_allclose(res.predict(NEW[1:2], times=TIMES), batch[1:2])
    reordered = NEW.assign(site=pd.Categorical(NEW["site"], list("cba")))
    assert_allclose(res.predict(reordered, times=TIMES), batch)
    assert_allclose(res.predict(DATA), res.predict())
    assert_allclose(res.model.predict(res.params, NEW, times=TIMES), batch)


def test_incomplete_rows_and_unseen_strata(res):
    gaps = NEW.assign(site=["a", None, "c", "a"], z1=[0, 0, np.nan, 0])
    frame = res.get_prediction(gaps, times=[1.0]).summary_frame()
    assert frame["se"].isna().tolist() == [False, True, True, False]
    assert res.predict(gaps[1:2], times=[1.0]).isna().all(axis=None)
    with pytest.raises(ValueError, match="not seen the stratum 'x'. Its strata are 'a', 'b', 'c'"):
        res.predict(NEW.assign(site="x"))
    with pytest.raises(ValueError, match="no column 'site'"):
        res.predict(NEW.drop(columns="site"))


def without_data(res, times):
    file = io.BytesIO()
    res.save(file, times=times)
    return sx.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_level_with_no_events_has_no_falsely_precise_limits(model):
    """Seven people are followed past time 1 without an event."""
    rare = pd.DataFrame({"time": np.linspace(1.1, 2, 7), "status": 0, "rare": 1})
    data = pd.concat([DATA.assign(rare=0), rare], ignore_index=True)
    res = model.from_formula("Surv(time, status) ~ rare", data).fit()
    upper = res.get_prediction({"rare": 1}, times=[1]).conf_int()[0, 1]
    if model is sx.FineGray:
        # The likelihood falls by the level's expected events, the sum of its cumulative hazards.
        hazard = res.baseline([1.0, *rare["time"]]).to_numpy()
        assert upper == pytest.approx(-np.expm1(-1.92 * hazard[0] / hazard[1:].sum()), rel=0.1)
    else:
        assert np.isnan(upper)
    for each in (res, without_data(res, [1])):
        lower = each.get_prediction({"rare": 0}, times=[1], reference={"rare": 1}).conf_int()[0, 0]
        assert not lower > 0.1


def test_times_keep_their_order_and_end_with_the_follow_up(res):
    frame = res.get_prediction(NEW[:1], times=[2, 0, 2, 1]).summary_frame().to_numpy()
    assert not frame[1].any() and (frame[0] == frame[2]).all() and frame[3, 0] < frame[0, 0]
    end = DATA.query("site == 'a'")["time"].max()
    with pytest.warns(ValueWarning, match=f"beyond the follow-up of their stratum.*{end:.4g}"):
        late = res.predict(NEW[:1], times=[end, 1000]).to_numpy()
    assert late[0, 0] > 0 and np.isnan(late[0, 1])
    with pytest.warns(ValueWarning, match="beyond the follow-up"):
        assert res.baseline([1, 1000]).isna().tolist() == [False, True] * 3
        average = res.get_prediction(times=[1, 1000], average=True).summary_frame()
    assert average.isna().to_numpy().tolist() == [[False] * 4, [True] * 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "survival"}, "one of 'cif'"),
        ({"given": 0.2}, "given= needs"),
        ({"marginal": True}, "need a random effect"),
        ({"group": "a"}, "need a random effect"),
    ],
)
def test_what_does_not_apply(res, options, message):
    with pytest.raises(ValueError, match=message):
        res.get_prediction(NEW, times=TIMES, **options)


@pytest.mark.parametrize("options", [{}, {"reference": NEW[::-1]}, {"average": True}])
def test_simulation_agrees_with_the_delta_method(res, options):
    """1,000 draws estimate a standard error to 2.2%; the link's curvature adds as much."""
    drawn = res.get_prediction(NEW, times=TIMES, interval="simulation", rng=0, **options)
    assert_allclose(drawn.se, res.get_prediction(NEW, times=TIMES, **options).se, rtol=0.1)


@pytest.mark.parametrize("strata", [None, "site"])
def test_few_times_with_many_censoring_strata(strata):
    """These take a pass over the rows for each time, and the saved fit a sweep."""
    data, groups = cohort(), {"groups": "family"}
    model = sx.FineGray.from_formula(FORMULA, data, strata=strata, censoring_strata=data.index % 6)
    res = model.fit(cov_type="cluster", cov_kwds=groups)
    fitted = res.get_prediction(NEW, times=TIMES, reference=NEW[::-1]).se
    res = without_data(res, TIMES)
    assert_allclose(res.get_prediction(NEW, times=TIMES, reference=NEW[::-1]).se, fitted)


def test_saved_without_data(res):
    loaded = without_data(res, TIMES)
    assert loaded.summary().as_text() == res.summary().as_text()
    for options in ({}, {"average": True}, {"interval": "simulation", "n_sim": 5, "rng": 0}):
        errors = (each.get_prediction(NEW, times=TIMES, **options).se for each in (loaded, res))
        assert_allclose(*errors, rtol=1e-9)


def test_the_saved_file_holds_no_row(tmp_path):
    data = cohort(admin=(1, 5))
    model = sx.FineGray.from_formula(FORMULA, data, weights="weight", offset="shift", **ADMIN)
    model.fit(cov_type="cluster", cov_kwds={"groups": "family"}).save(tmp_path / "fit", True)
    saved = (tmp_path / "fit").read_bytes()
    private = np.concatenate([data["time"], data["z1"], data["weight"], data["shift"]])
    assert not any(value.tobytes() in saved for value in private)
    bare = sx.load(tmp_path / "fit")
    with pytest.raises(ValueError, match="remove_data"):
        bare.standard_errors(part="martingale")
    for needs_rows in (bare.influence, bare.test_proportionality, bare.predict, bare.bootstrap):
        with pytest.raises(ValueError, match="remove_data"):
            needs_rows()


@pytest.mark.parametrize("fitting", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "family"}}])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:The stratum of 1 row has no events")
def test_saved_at_some_times_only(model, fitting, tmp_path):
    data = DATA.assign(site=DATA["site"].mask((DATA["status"] != 1) & (DATA.index < 30), "d"))
    res, new = (
        model.from_formula(FORMULA, data, strata="site").fit(**fitting),
        NEW.assign(site=list("abcd")),
    )
    res.to_json(tmp_path / "fit.json", times=[1.0, *TIMES])
    sx.load_json(tmp_path / "fit.json").save(tmp_path / "again", remove_data=True)
    res.save(tmp_path / "fit", times=TIMES)
    assert not any(
        time.tobytes() in (tmp_path / "fit").read_bytes() for time in np.sort(data["time"])[:-1]
    )

    times = [2.0, 0.0, 0.5]
    for kept in (sx.load(tmp_path / "fit"), sx.load(tmp_path / "again")):
        assert_allclose(kept.baseline(times), res.baseline(times))
        assert_allclose(kept.standard_errors(times), res.standard_errors(times))
        for options in [{}, {"average": True}, {"reference": new[:1]}]:
            frames = [
                r.get_prediction(new, times=times, **options).summary_frame() for r in (kept, res)
            ]
            assert_allclose(*frames, atol=1e-12)
        assert set(kept.plot(new[:1]).lines[0].get_xdata()) <= {0, 0.5, 1, 2}
        for ask in (kept.baseline, kept.standard_errors, lambda t, r=kept: r.predict(new, times=t)):
            with pytest.raises(
                ValueError, match=r"saved at the times .*0\.5.* only, and not at 1\.5"
            ):
                ask([0.5, 1.5])


def test_parts_that_do_not_exist(res):
    with pytest.raises(ValueError, match="part must be one of"):
        res.influence(part="naive")
    with pytest.raises(ValueError, match="part must be one of"):
        res.standard_errors(part="censoring")


def test_pickled_with_data(res):
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.get_prediction().se, res.get_prediction().se)
    assert_allclose(again.influence(), res.influence())


@pytest.mark.parametrize("censoring_strata", [None, "centre"])
def test_many_strata_without_data(censoring_strata):
    data = DATA.assign(centre=DATA.index % 21)
    model = sx.FineGray.from_formula(
        FORMULA, data, strata="centre", censoring_strata=censoring_strata
    )
    res, options = model.fit(), {"exog": data[:5], "times": [1.0]}
    single, average = res.get_prediction(**options), res.get_prediction(**options, average=True)
    res = without_data(res, [1.0])
    assert_allclose(res.get_prediction(**options).se, single.se)
    assert_allclose(res.predict(**options, average=True), average.predicted)
    if censoring_strata:
        assert_allclose(res.get_prediction(**options, average=True).se, average.se)
    else:
        with pytest.raises(ValueError, match="more than 20 strata"):
            res.get_prediction(**options, average=True)
    with pytest.raises(ValueError, match="at most 20 strata"):
        res.get_prediction(**options, interval="simulation")


@pytest.mark.parametrize("keyword", ["strata", "censoring_strata"])
def test_memory_is_linear_with_many_strata(keyword):
    data = cohort(10_000)
    tracemalloc.start()
    res = sx.FineGray.from_formula(FORMULA, data, **{keyword: data.index % 100}).fit()
    res.get_prediction(times=[1.0], average=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One array of strata by rows would be 100 numbers a row.
    assert peak < 80 * 8 * len(data)


def test_summary(res):
    text = res.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert "cause 1; competing 2; censored 0" in text
    is_hazard = isinstance(res.model, sx.FineGray)
    assert ("Pseudo AIC" in text) == ("Subdistribution hazard ratios" in text) == is_hazard
    assert list(res.exp_params(ratios_only=True).index) == ["C(z2)[T.1]"]
    assert res.wald_test_terms().table["df_constraint"].to_dict() == {"C(z2)": 1, "ns(z1, df=2)": 2}
    assert f"{res.params.iloc[0]:.4f}" in summary_col([res]).as_text()
    with pytest.raises(ValueError, match="no true likelihood"):
        res.compare_lr_test(res)


def test_labels_stay_text():
    data = DATA.assign(status=DATA["status"].map({0: "none", 1: "<b>_1", 2: "other"}))
    model = sx.FineGray.from_formula(FORMULA, data, cause="<b>_1", censored="none")
    summary = model.fit().summary()
    assert "<b>" not in summary.as_html() and r"\_1" in summary.as_latex()


def test_likelihoods_of_different_risk_sets_do_not_compare():
    fits = [sx.FineGray.from_formula(FORMULA, DATA, strata=s).fit() for s in (None, "site")]
    with pytest.warns(ValueWarning, match="strata by site"):
        sx.compare(fits)


def test_plot(res):
    ax = res.plot()
    assert [line.get_label() for line in ax.lines] == ["site = a", "site = b", "site = c"]
    assert ax.get_ylabel() == "Cumulative incidence"
    (line,) = res.plot(average=True).lines
    assert_allclose(line.get_ydata(), res.predict(times=line.get_xdata(), average=True))


@pytest.mark.parametrize("model", MODELS)
def test_proportionality_finds_an_effect_that_reverses(model):
    data = cohort(600, coefficients=(0.0, -0.5), censoring_rate=0)
    data["time"] *= np.exp(data["z1"])
    test = model.from_formula(FORMULA, data).fit().test_proportionality(99, rng=0)
    pvalues = test.summary_frame()["pvalue"]
    assert pvalues["z1"] == 0.01 and pvalues["z2"] > 0.05
    assert [len(ax.lines) for ax in test.plot()] == [52, 52]
    assert test.plot("z1").get_title("left") == "z1: p = 0.010"


def test_proportionality_with_one_event_time():
    data = DATA.assign(time=1.0)
    test = sx.FineGray.from_formula(FORMULA, data).fit().test_proportionality(20, rng=0)
    assert (test.summary_frame()["pvalue"] == 1).all()


@pytest.mark.parametrize("link", ["cloglog", "logit"])
def test_the_simulator_draws_the_stated_incidence(link):
    data = sx.datasets.simulate_competing_risks(40_000, 0, link, (0.0, 1.0), admin=(1, 4))
    assert set(data["status"]) == {0, 1, 2, 7}
    assert (data.eval("time == admin") == data.eval("status == 7")).all()
    curves = sx.CumulativeIncidence.from_formula("Surv(time, status) ~ z2", data, censored=[0, 7])
    frame = curves.fit().summary_frame([2.0])
    a = 0.5 * (1 - np.exp(-2)) * np.exp([0, 1])
    truth = a / (1 + a) if link == "logit" else 1 - np.exp(-a)
    assert (abs(frame["estimate"] - truth) < 3 * frame["se"]).all()


@pytest.mark.parametrize("bad", [{"link": "log"}, {"censoring_rate": -1}, {"admin": 3}, {"n": 0}])
def test_the_simulator_refuses(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        sx.datasets.simulate_competing_risks(**bad)


@pytest.mark.parametrize("cut", [pd.qcut, pd.cut])
def test_saved_strata_hold_no_extreme_and_still_predict(cut, tmp_path):
    data = sx.datasets.simulate_registry(500, rng=0)
    data.loc[0, "age"] = 101.37
    data["band"] = cut(data["age"], 3)
    res = sx.FineGray.from_formula("Surv(time, cause) ~ male", data, strata="band").fit()
    res.to_json(tmp_path / "fit.json", times=[1])
    assert "101.37" not in (tmp_path / "fit.json").read_text()
    loaded = sx.load_json(tmp_path / "fit.json")
    assert_allclose(loaded.predict(data[:20], times=[1]), res.predict(data[:20], times=[1]))
