import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sm_excess as sx
from sm_excess.exceptions import UndefinedEstimateWarning
from tests.benchmarks import units_study

FORMULA = "Surv(time, dead) ~ agec + stage"


@pytest.fixture(scope="module")
def data():
    return sx.datasets.simulate_registry(1500, rng=0)


@pytest.fixture(scope="module")
def population(us_table):
    return {"life_table": us_table, "age": "age", "year": "year"}


@pytest.fixture(scope="module")
def res(data, population):
    return fit(data, **population)


@pytest.fixture(autouse=True)
def small_units_run_out():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UndefinedEstimateWarning)
        yield


def fit(data, formula=FORMULA, model=sx.SurvReg, **keywords):
    return model.from_formula(formula, data, **keywords).fit()


def table(res, unit="hospital", time=2, **keywords):
    return sx.compare_units(res, unit, time, **keywords).summary_frame()


def estimates(estimator, data, time, formula="Surv(time, dead) ~ hospital", **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(data, formula, estimator, **keywords).summary_frame([time])["estimate"]


@pytest.mark.parametrize("is_net", [True, False])
@pytest.mark.parametrize(
    "keywords", [{}, {"weights": "weight"}, {"period": (1990, 1996)}, {"completed": True}]
)
def test_observed_is_the_estimators_and_expected_the_models(data, population, keywords, is_net):
    data = data.assign(year=1985 + np.arange(len(data)) % 110 / 11)
    if "completed" in keywords:
        data = data.assign(time=np.floor(data["time"] * 12) / 12)
    keywords = keywords | (
        population if is_net else {"year": "year"} if "period" in keywords else {}
    )
    res = fit(data, **keywords)
    found = table(res, time=5)
    estimator = sx.NetSurvival if is_net else sx.KaplanMeier
    assert_allclose(found["observed"], estimates(estimator, data, 5, **keywords), rtol=1e-9)
    assert_allclose(
        found["expected"], res.predict(times=[5], average=True, by="hospital").squeeze()
    )
    is_patient = (data["year"] >= 1990) | ("period" not in keywords)
    assert found["patients"].tolist() == is_patient.groupby(data["hospital"]).sum().tolist()
    ends = found[["observed", "expected"]].to_numpy()
    assert found["shrunken"].between(ends.min(axis=1), ends.max(axis=1)).all()


@settings(max_examples=5, phases=[Phase.generate])
@given(st.integers(0, 1000))
def test_tiny_units_with_ties_gaps_and_late_entry(data, population, seed):
    rng = np.random.default_rng(seed)
    few = data.sample(150, random_state=seed).assign(hospital=rng.integers(40, size=150))
    few["time"] = np.ceil(few["time"] * rng.uniform(0.2, 1, 150) * 4) / 4
    few["entry"] = np.floor(few["time"] * rng.random(150) * 4) / 4 * (rng.random(150) < 0.3)
    keywords = population | {"id": few.index, "completed": False}
    res = fit(few, "Surv(entry, time, dead) ~ 1", dist="exponential", **keywords)
    found = table(res, min_count=1)
    formula = "Surv(entry, time, dead) ~ hospital"
    assert_allclose(found["observed"], estimates(sx.NetSurvival, few, 2, formula, **keywords), 1e-9)
    assert found["shrunken"].between(found["shrunken_lower"], found["shrunken_upper"]).all()


def test_small_units_get_the_binomial_tail():
    rng, size = np.random.default_rng(0), 12
    time = np.r_[rng.exponential(5, 20_000), np.where(np.tri(size + 1, size, -1), 0.5, 9).ravel()]
    unit = np.r_[np.full(20_000, size + 1), np.repeat(np.arange(size + 1), size)]
    res = fit({"time": time, "unit": unit}, "Surv(time) ~ 1", dist="exponential")
    found = table(res, "unit", 1).iloc[:-1]
    deaths, binomial = np.arange(size + 1), stats.binom(size, np.mean(time <= 1))
    exact = stats.norm.ppf(binomial.sf(deaths) + binomial.pmf(deaths) / 2)
    assert_allclose(found["z"].iloc[[0, -1]], exact[[0, -1]], atol=0.01)
    tails = stats.norm.cdf(found["z"])
    assert np.all((binomial.sf(deaths) < tails) & (tails < binomial.sf(deaths - 1)))
    assert_allclose(found["pvalue"], 2 * stats.norm.sf(abs(found["z"])))


def test_two_halves_are_a_test_of_two_proportions():
    """The fit has used both, and the model is wrong about everyone's survival."""
    rng, unit = np.random.default_rng(0), np.repeat([0, 1], [4000, 8000])
    time = rng.weibull(0.5, 12_000) * (1 + 0.2 * unit)
    res = fit({"time": time, "unit": unit}, "Surv(time) ~ 1", dist="exponential")
    found = table(res, "unit", 2)
    gap, pooled = found["observed"][0] - found["observed"][1], np.mean(time > 2)
    z = gap / np.sqrt(pooled * (1 - pooled) * (1 / 4000 + 1 / 8000))
    assert_allclose(found["z"], [z, -z], rtol=0.01)
    assert_allclose(found["difference"], [gap * 2 / 3, -gap / 3], rtol=0.02)
    miss = pooled - res.predict(times=[2], average=True).squeeze()
    assert f"overall: {miss:+.1%}" in repr(sx.compare_units(res, "unit", 2))


@pytest.mark.parametrize("design", ["", "censored", "period", "weights"])
def test_ordinary_units_stay_in_the_funnel(design):
    sizes = np.tile([10, 20, 60], 700)
    res, _ = units_study.registry(np.random.default_rng(0), 5, sizes=sizes, design=design)
    z = table(res, "unit", 5)["z"].dropna()
    assert 0.016 < np.mean(z < -1.96) < 0.034 and 0.016 < np.mean(z > 1.96) < 0.034
    assert np.mean(abs(z) > 3.09) < 0.005


def test_a_large_unit_with_its_own_case_mix_has_a_standard_z():
    rng, z = np.random.default_rng(0), []
    for _ in range(80):
        unit = np.repeat([0, 1, 2], 100)
        late = rng.random(300) < np.where(unit, 0.05, 0.8)
        time = rng.exponential(np.where(late, 1, 3))
        data = {"time": time.clip(max=1), "dead": time < 1, "late": late, "unit": unit}
        z.append(table(fit(data, "Surv(time, dead) ~ late", dist="exponential"), "unit", 1)["z"][0])
    assert abs(np.mean(z)) < 0.3 and 0.82 < np.std(z) < 1.18


def test_a_unit_with_a_term_of_its_own_has_no_z(data):
    res = fit(data.assign(teaching=data["hospital"] == 1), f"{FORMULA} + teaching")
    with pytest.warns(UndefinedEstimateWarning, match="z is NaN for 1, "):
        found = table(res)
    assert found.index[found["z"].isna()].tolist() == [1]


def test_shrunken_is_nearer_the_truth():
    sizes = np.tile([10, 40, 200], 200)
    res, truth = units_study.registry(np.random.default_rng(0), 1, 0.3, sizes)
    found = table(res, "unit", 1)
    errors = found[["observed", "shrunken"]].sub(truth, axis=0).pow(2).mean()
    assert errors["shrunken"] < 0.4 * errors["observed"]
    assert (
        0.92 < np.mean((found["shrunken_lower"] < truth) & (truth < found["shrunken_upper"])) < 0.98
    )


def test_overdispersion_brings_the_funnel_back_to_its_level():
    res, _ = units_study.registry(np.random.default_rng(0), 1, 0.4, [100] * 600, is_net=False)
    plain, wide = (table(res, "unit", 1, overdispersion=each) for each in (False, True))
    assert 0.025 < np.mean(wide["pvalue"] < 0.05) < 0.08 < 0.25 < np.mean(plain["pvalue"] < 0.05)


def test_the_same_people_written_otherwise(data, population, res, us_table):
    whole, expected = data.assign(id=data.index, start=0.0), table(res)
    first = whole.assign(time=data["time"].clip(upper=1), dead=data["dead"] * (data["time"] <= 1))
    split = pd.concat([whole.query("time > 1").assign(start=1.0), first], ignore_index=True)
    formula = "Surv(start, time, dead) ~ agec + stage"
    clustered = res.model.fit(cov_type="cluster", cov_kwds={"groups": "hospital"})
    for found in (
        table(fit(split, formula, id="id", **population)),
        table(fit(data[::-1], bhazard="rate"), **population),
        table(clustered),
        table(res, data["hospital"]),
    ):
        assert_frame_equal(found, expected, atol=1e-4)
    repeated = data.loc[data.index.repeat(data["weight"])]
    assert_frame_equal(
        table(fit(data, freq_weights="weight", **population)),
        table(fit(repeated, **population)),
        atol=1e-4,
    )
    small, large = (fit(data, weights=data["weight"] * k, **population) for k in (1, 100))
    assert_frame_equal(table(small), table(large), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "terms", "keywords"),
    [
        (sx.RoystonParmar, " + s(year)", {"tvc": "agec"}),
        (sx.FlexibleHazard, " + ranef(dep)", {}),
        (sx.MixtureCure, "", {"cure_formula": "agec + stage"}),
    ],
)
def test_other_models_of_the_case_mix_agree(data, population, res, model, terms, keywords):
    found = table(fit(data, FORMULA + terms, model, **population, **keywords))
    assert_allclose(found["z"], table(res)["z"], atol=0.6)


def test_an_estimated_factor_on_the_life_table_corrects_observed_survival(data, population):
    res = fit(data, bhazard_formula="1", **population)
    rates = population["life_table"].to_frame()
    scaled = sx.LifeTable.from_frame(rates.assign(rate=rates["rate"] * np.exp(res.params.iloc[-1])))
    corrected = estimates(sx.NetSurvival, data, 2, **population | {"life_table": scaled})
    assert_allclose(table(res)["observed"], corrected)


def test_the_funnel_names_exactly_its_outliers_and_no_name_covers_another():
    res, _ = units_study.registry(np.random.default_rng(1), 1, 0.5, np.tile([20, 150], 50))
    names = np.char.add("$a_", res.model._sample.values("unit", "unit").to_numpy().astype(str))
    for wide, other in product([False, True], repeat=2):
        found = table(res, names, 1, overdispersion=wide)
        units = sx.compare_units(res, names, 1, overdispersion=other)
        ax = units.plot(overdispersion=None if wide == other else wide)
        outliers = found.index[found["pvalue"] < 0.002]
        assert {text.get_text() for text in ax.texts} == {f"\\{name}" for name in outliers}
        x, y = ax.collections[0].get_offsets().T
        assert_allclose(y, found["difference"])
        limit = np.interp(x, *ax.lines[-1].get_xydata()[:100].T)
        assert (abs(y) > limit).tolist() == (found["pvalue"] < 0.002).tolist()
    ax = sx.compare_units(res, names, 1).plot()
    ax.figure.canvas.draw()
    boxes = [type(ax.title).get_window_extent(text) for text in ax.texts]
    assert len(boxes) > 5 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_small_units_are_withheld_everywhere_and_files_reopen(data, res, tmp_path):
    unit = data["hospital"].astype(str).mask(data.index < 4, "<tiny>").mask(data.index > 1490)
    units = sx.compare_units(res, unit, 2)
    found = units.summary_frame()
    assert found.loc["<tiny>"].isna().all() and found.notna().all(axis=1).sum() == len(found) - 1
    assert len(units.plot().collections[0].get_offsets()) == len(found) - 1
    assert "&lt;tiny&gt;" in units._repr_html_() and "no hospital" in repr(units)
    assert table(res, unit, min_count=4).loc["<tiny>", "patients"] == 4
    for write, read in ((units.to_json, sx.load_json), (units.save, sx.load)):
        write(tmp_path / "file")
        loaded = read(tmp_path / "file")
        assert loaded._table.loc["<tiny>"].isna().all()
        assert_frame_equal(loaded.summary_frame(), found)


def test_a_unit_that_nobody_is_followed_in_has_only_the_models_survival(data, population):
    is_new = data["hospital"] == 1
    data = data.assign(time=data["time"].mask(is_new, 0.1), dead=data["dead"] * ~is_new)
    with pytest.warns(UndefinedEstimateWarning, match="NaN for 1, "):
        line = table(fit(data, **population)).loc[1]
    assert np.isnan(line["observed"]) and line["shrunken"] == line["expected"]


@pytest.mark.parametrize(
    ("formula", "keywords", "asked", "message"),
    [
        (f"{FORMULA} + C(hospital)", {}, {}, "already has hospital"),
        (f"{FORMULA} + ranef(hospital)", {}, {}, "already has hospital"),
        (FORMULA, {"groups": "hospital"}, {}, "already has hospital"),
        (f"{FORMULA} + male", {}, {"unit": "sex"}, "already has sex"),
        (FORMULA, {"groups": "dep"}, {}, "ranef"),
        (FORMULA, {"bhazard": "rate"}, {}, "life_table="),
        ("Interval(left, right) ~ agec", {}, {}, "exact times"),
        ("Surv(entry * (entry < time), time, dead) ~ agec", {}, {}, "id="),
        ("Surv(np.floor(time), dead) ~ agec", {}, {"time": 1.5}, "completed units"),
        (FORMULA, {"model": sx.FineGray, "cause": 1}, {}, "one parametric model"),
        (FORMULA, {"weights": "share"}, {}, "who died"),
        (FORMULA, {}, {"time": 50}, "nobody was followed"),
        (FORMULA, {}, {"time": [1, 5]}, "one time"),
        (FORMULA, {}, {"unit": "age"}, "min_count"),
        (FORMULA, {}, {"unit": "hospitl"}, "hospital"),
        (FORMULA, {"subset": "hospital == 1"}, {}, "at least two"),
    ],
)
def test_refusals(data, formula, keywords, asked, message):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = fit(data.assign(share=5 - 4 * data["dead"]), formula, **keywords)
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        table(res, **asked)


def test_a_difference_near_zero_is_printed_like_the_others(data):
    twins = pd.concat([data.assign(unit="a"), data.assign(unit="b")[1:]], ignore_index=True)
    units = sx.compare_units(fit(twins), "unit", 2)
    difference = units.summary_frame()["difference"]
    assert 0 < abs(difference["a"]) < 1e-3
    assert f"{difference['a']:.4f}" in repr(units) and "e-" not in repr(units)
