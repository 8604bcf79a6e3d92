"""Awkward inputs to the regressions, and what must not matter to them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import sm_excess as sx
from tests.competing.oracle import ADMIN, FORMULA, MODELS, cohort
from tests.support import assert_same_fit

DATA = cohort(200, step=0.125)
NEW = DATA[:3]
TIMES = np.array([0.5, 2.0])
STRATIFIED = {"strata": "site", "censoring_strata": "region"}
pytestmark = pytest.mark.parametrize("model", MODELS)


def fit(model, data=DATA, formula=FORMULA, **options):
    return model.from_formula(formula, data, **options).fit()


def predicted(res, rows=NEW, times=TIMES):
    return res.get_prediction(rows, times=times).summary_frame().to_numpy()


def assert_same(one, other):
    assert_same_fit(one, other)
    assert_allclose(predicted(one), predicted(other), rtol=1e-6)


def test_row_order(model):
    shuffled = DATA.sample(frac=1, random_state=0)
    one, other = fit(model, **STRATIFIED), fit(model, shuffled, **STRATIFIED)
    assert_same(one, other)
    assert_allclose(one.influence(), other.influence().sort_index(), atol=1e-10)


@pytest.mark.parametrize(("scale", "location"), [(1e-9, 1e9), (1e9, -2000)])
def test_covariate_location_and_scale(model, scale, location):
    # Eighths, so that adding 1e9 loses no digit.
    data = DATA.assign(z1=np.round(8 * DATA["z1"]) / 8)
    moved = data.assign(z1=data["z1"] + location, z2=data["z2"] * scale)
    one, other = fit(model, data, strata="site"), fit(model, moved, strata="site")
    assert_allclose(other.params * [1, scale], one.params, rtol=1e-7)
    assert_allclose(other.bse * [1, scale], one.bse, rtol=1e-7)
    assert_allclose(predicted(other, moved[:3]), predicted(one, data[:3]), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 365.25, 1e6])
def test_time_unit(model, unit):
    one, other = fit(model), fit(model, DATA.assign(time=DATA["time"] * unit))
    assert_same_fit(one, other)
    assert_allclose(predicted(other, times=TIMES * unit), predicted(one))


def test_frequency_weights_repeat_rows(model):
    counts = np.random.default_rng(0).integers(4, size=len(DATA))
    one = fit(model, freq_weights=counts, **STRATIFIED)
    other = fit(model, DATA.loc[DATA.index.repeat(counts)], **STRATIFIED)
    assert_same(one, other)
    averages = [res.get_prediction(times=TIMES, average=True) for res in (one, other)]
    assert_allclose(*(average.summary_frame() for average in averages))


@pytest.mark.parametrize("weight", [5.0, 1e-20, 1e20])
def test_equal_sampling_weights_change_nothing(model, weight):
    one, other = fit(model), fit(model, weights=weight)
    assert_allclose([other.params, other.bse], [one.params, one.bse], rtol=1e-7)
    assert_allclose(predicted(other), predicted(one), rtol=1e-7)


def test_a_cluster_of_copies_is_one_row(model):
    twice = pd.concat([DATA, DATA]).reset_index(names="person")
    one, groups = fit(model), {"groups": "person"}
    other = model.from_formula(FORMULA, twice).fit(cov_type="cluster", cov_kwds=groups)
    factor = np.sqrt(200 / 199 * 399 / 398)
    assert_allclose(other.bse, one.bse * factor)
    assert_allclose(predicted(other)[:, 1], predicted(one)[:, 1] * factor)


def test_arrays(model):
    x = DATA[["z1", "z2"]].to_numpy()
    time, status = DATA["time"].to_numpy(), DATA["status"].to_numpy()
    expected = fit(model)
    for res in (model(time, x, status=status).fit(), model(sx.Surv(time, status), x).fit()):
        assert_same_fit(res, expected)
        assert_allclose(predicted(res, x[:3]), predicted(expected))
    assert_same_fit(model(time, np.c_[np.ones(len(x)), x], status=status).fit(), expected)
    assert_same_fit(fit(model, formula="time ~ z1 + z2 - 1", status="status"), expected)


def test_other_methods_and_starts(model):
    built = model.from_formula(FORMULA, DATA)
    assert_same_fit(built.fit(method="bfgs"), built.fit())
    assert_same_fit(built.fit(start_params=[1.0, 1.0]), built.fit())
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not built.fit(maxiter=1).converged


def test_strong_effects_converge(model):
    link = "logit" if model is sx.LogitCIF else "cloglog"
    res = fit(model, cohort(2000, link=link, coefficients=(3.0, -4.0)))
    assert (abs(res.params - [3, -4]) < 3 * res.bse).all()


def test_an_outlier_that_is_never_at_risk(model):
    """Its risk underflows, but it stretches the column a thousandfold."""
    lost = DATA[:1].assign(time=0.0, status=0, z1=-20_000.0)
    assert_same_fit(fit(model, pd.concat([DATA, lost])), fit(model), rtol=1e-5)


def test_overflow_is_reported_in_words(model):
    with pytest.warns(ConvergenceWarning, match="did not converge|may be infinite"):
        fit(model, cohort(200).assign(z1=lambda data: -data["time"].rank(), status=1))
    built = model.from_formula(FORMULA, DATA)
    assert np.isnan(built.score([900, 0])).all()
    with pytest.raises(ValueError, match="overflow.*start_params"):
        built.fit(start_params=[900, 0])


def test_no_covariates(model):
    data = cohort(2000)
    res = fit(model, data, "Surv(time, status) ~ 1")
    curve = sx.CumulativeIncidence.from_formula("Surv(time, status) ~ 1", data).fit()
    # The three estimators differ only in how one small jump is accumulated.
    frame = res.get_prediction(times=TIMES, average=True).summary_frame()
    assert_allclose(frame, curve.summary_frame(TIMES), rtol=2e-3)
    assert res.params.empty and "Competing events" in res.summary().as_text()
    assert res.influence().shape == (2000, 0)
    assert len(res.plot().lines) == 1


def test_missing_values_subset_and_a_repeated_index(model):
    data = DATA.astype({"region": float, "family": float, "status": "Int64"})
    for row, name in enumerate(["z1", "status", "site", "region", "weight", "family"]):
        data.loc[row, name] = None
    data.index = data.index // 2
    before, options = data.copy(), STRATIFIED | {"weights": "weight"}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "family"}}
    res = model.from_formula(FORMULA, data, "shift < 0.5 or index < 3", **options).fit(**clustered)
    clean = DATA[6:].query("shift < 0.5")
    assert_same(res, model.from_formula(FORMULA, clean, **options).fit(**clustered))
    assert "6 rows with missing values dropped" in res.summary().as_text()
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(ValueError, match="missing in 1 row"):
        fit(model, data, missing="raise")


def test_codings_of_the_status(model):
    words = DATA["status"].map({0: "alive", 1: "relapse", 2: "death"})
    for status in (words, words.astype("category"), words.astype("string")):
        res = fit(model, DATA.assign(status=status), cause="relapse", censored="alive")
        assert_same_fit(res, fit(model))
    with pytest.raises(ValueError, match="'alive' would count as an event"):
        fit(model, DATA.assign(status=words), cause="relapse")
    with pytest.raises(ValueError, match="No row has the code for censoring, '0'"):
        fit(model, censored="0")
    failed = DATA["status"] > 0
    assert_same_fit(
        fit(model, DATA.assign(status=words)[failed], cause="relapse", censored=[]),
        fit(model, DATA[failed]),
    )
    assert_same_fit(
        fit(model, formula="Surv(time, status == 1) ~ z1 + z2"), fit(model, censored=[0, 2])
    )


def test_forms_of_strata(model):
    both = DATA["site"] + DATA["region"].astype(str)
    expected = fit(model, strata=["site", "region"], censoring_strata=["site", "region"])
    res = fit(model, strata=both.tolist(), censoring_strata=both.to_numpy())
    assert_same_fit(res, expected)
    assert_allclose(predicted(res, NEW.assign(strata=both)), predicted(expected))
    assert expected.baseline([1.0]).index.names == ["site", "region", "time"]


def test_deaths_at_time_zero(model):
    data = DATA.assign(time=np.where(DATA.index < 12, 0.0, DATA["time"]))
    count = (data["status"][:12] > 0).sum()
    with pytest.warns(ValueWarning, match=f"{count} events at time 0"):
        res = fit(model, data)
    assert_same(res, fit(model, data, zero_time=0.0625, subset="time > 0 or status > 0"))
    assert "12 events at time 0" in res.summary().as_text()
    with pytest.raises(ValueError, match="An event is at time 0"):
        fit(model, data, zero_time="raise")


def test_a_level_with_no_events(model):
    data = DATA.assign(rare=(DATA["status"] != 1) & (DATA.index < 30))
    with pytest.warns(ConvergenceWarning, match=r"of 'rare\[T.True\]' may be infinite"):
        fit(model, data, FORMULA + " + rare")
    unused = DATA.assign(site=pd.Categorical(DATA["site"], list("abcd")))
    assert list(fit(model, unused, "Surv(time, status) ~ site").params.index) == [
        "site[T.b]",
        "site[T.c]",
    ]


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.InfiniteEstimateWarning")
def test_what_rests_on_an_infinite_coefficient_has_no_error(model):
    rare = ((DATA["status"] != 1) & (DATA.index < 30)).astype(float)
    res, mirrored = (fit(model, DATA.assign(x=x), FORMULA + " + x") for x in (rare, 1 - rare))
    assert res.standard_errors().isna().tolist() == [False, False, True]
    pvalues = res.test_proportionality(5, rng=0).summary_frame()["pvalue"]
    assert pvalues.isna().tolist() == [False, False, True]
    assert (res.standard_errors(TIMES) > 0.01).all()
    assert mirrored.standard_errors(TIMES).isna().all()


@pytest.mark.parametrize("groups", [None, "family"])
def test_errors_of_the_baseline_with_risks_of_very_different_sizes(model, groups):
    """The earliest events have a billion times the others' risk, and must leave no rounding."""
    data = cohort()
    early = (data["status"] == 1) & (data["time"] < 0.3)
    built = model.from_formula(FORMULA, data, offset=21.0 * early)
    kwds = {"groups": groups, "use_correction": False}
    res = built.fit(cov_type="cluster", cov_kwds=kwds) if groups else built.fit()
    influence = res.influence(TIMES).groupby(data[groups] if groups else data.index).sum()
    assert_allclose(res.standard_errors(TIMES), np.linalg.norm(influence, axis=0), rtol=1e-6)


def split(data, cut=0.5):
    """Two rows for each person who is followed beyond the `cut`, in any order."""
    data, is_longer = data.assign(person=data.index, start=0.0), data["time"] > cut
    rows = [data[is_longer].assign(time=cut, status=0), data.assign(start=cut * is_longer)]
    return pd.concat(rows, ignore_index=True).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "fitting", [{"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": "family"}}]
)
def test_split_rows_are_joined_again(model, fitting):
    options = STRATIFIED | {"freq_weights": "repeats"}
    whole = model.from_formula(FORMULA, DATA, **options).fit(**fitting)
    parts = model.from_formula(FORMULA, split(DATA), entry="start", id="person", **options)
    res = parts.fit(**fitting)
    assert_same(res, whole)
    assert_allclose(res.standard_errors(TIMES), whole.standard_errors(TIMES))


def test_split_rows_that_cannot_be_joined(model):
    rows, options = split(DATA), {"entry": "start", "id": "person"}
    moving = model.from_formula(FORMULA, rows.assign(family=rows.index % 7), **options)
    for groups in ("family", rows.index % 7):
        with pytest.raises(ValueError, match="cluster changes within a person"):
            moving.fit(cov_type="cluster", cov_kwds={"groups": groups})
    with pytest.raises(ValueError, match="first row starts after time 0, or was left out"):
        fit(model, rows, subset="start > 0 or person > 50", **options)


@pytest.mark.parametrize("options", [{}, {"freq_weights": "repeats"}, STRATIFIED])
@pytest.mark.parametrize("groups", [None, "family"])
def test_statsmodels_own_sandwich_is_the_covariance(model, options, groups):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    res = model.from_formula(FORMULA, DATA, **options).fit(**clustered if groups else {})
    assert_allclose(res.bsejhj, res.bse, rtol=1e-6)


def test_hc1_scales_every_error(model):
    built = model.from_formula(FORMULA, DATA)
    plain, scaled = built.fit(), built.fit(cov_type="HC1")
    factor = np.sqrt(200 / 198)
    assert_allclose(predicted(scaled)[:, 1], factor * predicted(plain)[:, 1])
    for times, part in [(None, "total"), (TIMES, "total"), (TIMES, "martingale")]:
        errors = [res.standard_errors(times, part=part) for res in (scaled, plain)]
        assert_allclose(errors[0], factor * errors[1])


def test_a_stratum_with_no_events(model):
    data = DATA.assign(site=DATA["site"].mask((DATA["status"] != 1) & (DATA.index < 30), "d"))
    res = fit(model, data, strata="site")
    with pytest.warns(ValueWarning, match="has no events"):
        assert_allclose(predicted(res, NEW.assign(site="d"), [0.5]), [[0, *[np.nan] * 3]] * 3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time - 1, status) ~ z1", {}, "is negative in"),
        ("Surv(time / (z2 > 0), status) ~ z1", {}, "is infinite in"),
        ("Surv(time / 2, time, status) ~ z1", {}, "Delayed entry"),
        ("Interval(time, time + 1) ~ z1", {}, "exact times"),
        ("Surv(time, status) ~ s(z1)", {}, r"no penalised terms such as s\(z1\)"),
        (FORMULA, {"cause": 3}, "the codes of status are 0, 1, 2"),
        (FORMULA, {"cause": 0}, "also a code for censoring"),
        (FORMULA, {"freq_weights": "z1"}, "is negative"),
        (FORMULA, {"strata": ["site", "nowhere"]}, "no column 'nowhere'"),
        (FORMULA, {"admin_time": 99.0}, "admin_time and admin_code together"),
        (FORMULA, {"admin_time": 1.0, "admin_code": 7}, "is before the exit time"),
        (FORMULA, {"admin_time": 99.0, "admin_code": 0}, "exit is before admin_time"),
        (FORMULA + " + I(z1 - z2 + 1e3)", {}, "collinear: 'I.*' is a combination of .*'z1', 'z2'"),
        (FORMULA + " + I(0 * z1 + 0.1)", {}, "is constant, so"),
        (FORMULA + " + site", {"strata": "site"}, r"'site\[T.b\]' is constant within each"),
        (FORMULA + " + I(z1 + region)", {"strata": "region"}, "of 'the strata', 'z1'"),
        ("Surv(time, status) ~ C(z1)", {}, "Is it an identifier"),
    ],
)
def test_refusals(model, formula, options, message):
    with pytest.raises(ValueError, match=message):
        model.from_formula(formula, DATA, **options)


def test_unknown_keywords(model):
    with pytest.raises(TypeError, match="bhazard"):
        model.from_formula(FORMULA, DATA, bhazard="weight")
    with pytest.raises(TypeError, match="one code"):
        model.from_formula(FORMULA, DATA, cause=[1, 2])


def test_a_common_administrative_time_is_ordinary_censoring(model):
    data = cohort(admin=(3.0, 3.0))
    assert_same(fit(model, data, **ADMIN), fit(model, data, censored=[0, 7]))


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.InfiniteEstimateWarning")
def test_an_infinite_coefficient_leaves_the_other_errors_alone(model):
    data = cohort()
    rare = (data["status"] != 1) & (data.index < 30)
    res = fit(model, data.assign(x=1.0 * rare), FORMULA + " + x", strata="region")
    limit = fit(model, data, strata="region", offset=-25.0 * rare)
    assert_allclose(res.bse[:2], limit.bse, rtol=1e-5)
