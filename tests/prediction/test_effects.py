"""Average marginal effects, and the decomposition of a gap."""

import copy
import pickle
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.exceptions import UndefinedEstimateWarning
from tests.cases import life_table, tolerant
from tests.prediction.fits import incidence_fit, registry, registry_fit

pytestmark = tolerant

DATA = registry(600)
TIMES = [1.0, 5.0]


def fit(right_side, data=DATA, **options):
    return sx.RoystonParmar.from_formula(f"Surv(time, dead) ~ {right_side}", data, **options).fit()


def test_a_derivative_goes_through_all_the_variables_terms():
    res = fit("agec + I(agec ** 2) + agec:male + np.sqrt(dep)")

    def by_hand(params, which):
        slope = params["agec"] + 2 * params["I(agec ** 2)"] * DATA["agec"]
        slope += params["agec:male"] * DATA["male"]
        at_five = res.model.predict(params, which=which, times=[5])[5]
        return (slope * (at_five if which == "hazard" else at_five * np.log(at_five))).mean()

    for which in ("survival", "hazard"):
        wanted = res.delta_method(lambda params, which=which: by_hand(params, which))
        found = res.get_margeff(which, [5], unconditional=False).summary_frame()
        assert_allclose(found.loc["agec"].iloc[:2], [*wanted.predicted, *wanted.se], rtol=1e-5)
        assert found.notna().all(axis=None)


@pytest.mark.parametrize("res", [lambda: registry_fit(600), incidence_fit])
def test_a_factors_effect_is_the_change_from_its_reference(res):
    found = res().get_margeff(times=TIMES).summary_frame()
    wanted = res().get_prediction(
        times=TIMES, average=True, at={"stage": "C"}, reference={"stage": "A"}
    )
    assert_allclose(found.loc["stage[T.C]"].iloc[:, [0, 1, 4, 5]], wanted.summary_frame())


def test_a_step_in_a_formula_of_time_has_no_derivative():
    data = DATA.assign(years=DATA["age"].round())
    terms = "time + time:I(1 * (years > 70)) + time:dep"
    res = sx.FlexibleHazard.from_formula("Surv(time, dead) ~ 1", data, time_formula=terms).fit()
    with pytest.warns(UndefinedEstimateWarning, match="no marginal effect of 'years'"):
        found = res.get_margeff("log_hazard", [2]).summary_frame()["dy/dx"]
    assert found.to_dict() == pytest.approx({"dep": 2 * res.params["time:dep"]})


def test_references_dummies_and_steps():
    res = fit("C(stage, Treatment('B')) + C(dep) + male + I(1 * (hospital > 3)) + I(age > 70)")
    with pytest.warns(UndefinedEstimateWarning, match="'hospital', 'age'|'age', 'hospital'"):
        found = res.get_margeff("log_hazard", [1], dummy=True).summary_frame()["dy/dx"]
    names = {
        "stage[T.A]": "C(stage, Treatment('B'))[T.A]",
        "dep[T.5]": "C(dep)[T.5]",
        "male": "male",
    }
    assert_allclose(found[list(names)], res.params[list(names.values())])
    assert len(found) == 8


def test_the_members_are_statsmodels(tmp_path):
    found = registry_fit(600).get_margeff("life_expectancy", at={"year": 2000})
    frame = found.summary_frame()
    assert list(frame.columns[:3]) == ["dy/dx", "Std. Err.", "z"]
    assert_allclose(np.diag(found.margeff_cov), found.margeff_se**2)
    assert_allclose(found.tvalues, found.margeff / found.margeff_se)
    assert "stage[T.D]" in found.summary().as_text()
    assert "age at 5" in registry_fit(600).get_margeff(times=TIMES).summary().as_html()
    found.to_json(tmp_path / "effects.json")
    assert sx.load_json(tmp_path / "effects.json").summary_frame().equals(frame)


def corner(res, params, rows, hazard, table):
    """V(r, m, p) of total survival, from net and expected survival row by row."""
    sexes = ["female", "male"]
    own = DATA[DATA["sex"] == sexes[rows]]
    net = res.model.predict(params, own.assign(sex=sexes[hazard]), times=TIMES)
    expected = res.model.predict(params, own.assign(sex=sexes[table]), "expected_survival", TIMES)
    return (net * expected).mean().to_numpy()


@pytest.mark.parametrize("options", [{}, {"bhazard_formula": "sex"}], ids=str)
def test_the_parts_are_shapley_values(options):
    res = registry_fit(600, **options)
    gap, parts = res.decompose("sex", "male", "female", "total_survival", TIMES), np.zeros((4, 2))
    for order in permutations(range(3)):
        for place, part in enumerate(order):
            before, after = (np.isin(range(3), order[:n]).astype(int) for n in (place, place + 1))
            parts[part] += (corner(res, res.params, *after) - corner(res, res.params, *before)) / 6
    parts[3] = corner(res, res.params, 1, 1, 1) - corner(res, res.params, 0, 0, 0)
    assert_allclose(gap.predicted, parts.ravel(), atol=1e-14)
    summed = np.kron([1, 1, 1, 0], [1, 0])
    assert summed @ gap.cov().to_numpy() @ summed == pytest.approx(gap.se[-2] ** 2)


def test_avoidable_deaths():
    res, men = registry_fit(600), (DATA["sex"] == "male").sum()
    gap = res.decompose("sex", "male", which="total_survival", times=TIMES, unconditional=False)
    found = gap.avoidable_deaths()
    wanted = res.delta_method(lambda b: men * (corner(res, b, 1, 0, 1) - corner(res, b, 1, 1, 1)))
    assert_allclose(found, wanted.summary_frame(), rtol=1e-6)
    with pytest.raises(ValueError, match="total_survival"):
        res.decompose("sex", "male", times=TIMES).avoidable_deaths()


@pytest.mark.parametrize("res", [lambda: registry_fit(600), incidence_fit])
def test_the_total_is_the_gap_between_the_groups(res):
    gap = res().decompose("stage", "D", "B", times=TIMES).summary_frame()["predicted"]
    groups = res().predict(times=TIMES, by="stage")
    assert_allclose(gap["total"], groups.loc["D"] - groups.loc["B"])
    assert_allclose(gap["population_mortality"], 0, atol=1e-15)


@pytest.mark.parametrize("unconditional", [False, True])
def test_a_switch_that_alters_nothing_is_exactly_zero_and_has_no_test(unconditional):
    options = {"which": "total_survival", "times": TIMES, "unconditional": unconditional}
    gap = fit("agec", **life_table()).decompose("sex", "male", **options)
    assert (gap.summary_frame().loc["excess_hazard"] == 0).all(axis=None)
    assert gap.test().loc["excess_hazard", "pvalue"].isna().all()


def test_a_decomposition_needs_no_fitted_rows_and_is_saved(tmp_path):
    res, options = copy.deepcopy(registry_fit(600)), {"which": "total_survival", "times": TIMES}
    gap = res.decompose("sex", "male", unconditional=False, **options)
    res.remove_data()
    gap.to_json(tmp_path / "gap.json")
    again = res.decompose("sex", "male", exog=DATA, **options)
    for other in (again, sx.load_json(tmp_path / "gap.json"), pickle.loads(pickle.dumps(gap))):
        assert_allclose(other.summary_frame(), gap.summary_frame())
        assert_allclose(other.avoidable_deaths(), gap.avoidable_deaths())


def test_the_plot_shows_the_table():
    gap = registry_fit(600).decompose("sex", "male", which="life_expectancy")
    bars = gap.plot().patches
    assert_allclose([bar.get_width() for bar in bars], gap.predicted)
    assert bars[2].get_x() + bars[2].get_width() == pytest.approx(gap.predicted[3])
    over_time = registry_fit(600).decompose("sex", "male", times=TIMES)
    assert_allclose(over_time.plot().lines[3].get_ydata(), over_time.predicted[-2:])


def test_a_second_coding_of_the_groups_is_refused():
    with pytest.raises(ValueError, match="'male' also tells the two groups apart"):
        fit("agec + male", **life_table()).decompose("sex", "male", which="cif", times=[5])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda res: res.decompose("dep", 1, 5, times=[5]), ValueError, "a column that this"),
        (lambda res: res.decompose("stage", "D", times=[5]), ValueError, "two of the values"),
        (lambda res: res.decompose("sex", "male", "male", times=[5]), ValueError, "two of the"),
        (lambda res: res.decompose("sex", "male"), ValueError, "times="),
        (lambda res: res.decompose("sex", "male", times=[5], by="dep"), TypeError, "no by="),
        (lambda res: res.get_margeff(times=[5], at="mean"), ValueError, "no patient"),
        (lambda res: res.get_margeff(times=[5], method="eyex"), ValueError, "method must be"),
        (lambda res: res.get_margeff([5]), TypeError, "times as times="),
    ],
)
def test_bad_requests(call, error, message):
    with pytest.raises(error, match=message):
        call(registry_fit(600))


@pytest.mark.parametrize(
    "term",
    [
        "I(age // 10)",
        "np.floor(age)",
        "np.where(age > 70.3, 1, 0) + age",
        "male:I(age // 20) + age",
    ],
)
def test_a_step_between_the_rows_values_has_no_marginal_effect(term):
    res = sx.SurvReg.from_formula(f"Surv(time, dead) ~ dep + {term}", DATA).fit()
    with pytest.warns(UndefinedEstimateWarning, match="no marginal effect of 'age'"):
        assert "age" not in res.get_margeff("survival", [5]).summary_frame().index


@pytest.mark.parametrize(
    "term", ["np.maximum(age - 70, 0)", "ns(age, 5)", "np.sqrt(age - youngest + 0.1)"]
)
def test_a_kink_or_a_steep_term_is_no_step(term):
    youngest = float(DATA["age"].min())  # noqa: F841
    res = sx.SurvReg.from_formula(f"Surv(time, dead) ~ {term}", DATA).fit()
    assert res.get_margeff("survival", [5]).summary_frame().loc["age"].iloc[0] < 0
