"""Estimates, influences and standard errors against the models' definitions."""

import io
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import sm_excess as sx
from sm_excess.models.fine_gray import baseline
from sm_excess.numerics.steps import Runs
from tests.competing.oracle import ADMIN, FORMULA, MODELS, Oracle, cohort
from tests.support import assert_derivatives, differences, read_data

TIMES = [1.875, 0.0, 0.3, 1.0, 0.75]
NEW = pd.DataFrame({"z1": [-1.0, 0.5, 1.0], "z2": [0, 1, 1], "site": list("abc"), "shift": 0.0})
CROSSED = {"strata": "site", "censoring_strata": "region"}
# The data's options, the model's, and the clusters.
DESIGNS = {
    "plain": ({}, {}, None),
    "ties": ({"step": 0.25}, {"freq_weights": "repeats", "offset": "shift"}, None),
    "strata": ({}, {"strata": "site", "weights": "weight"}, None),
    "nested": ({"step": 0.25}, {"strata": "site", "censoring_strata": "site"}, None),
    "crossed": ({}, CROSSED | {"weights": "weight", "freq_weights": "repeats"}, None),
    "clusters": ({"step": 0.25}, CROSSED | {"freq_weights": "repeats"}, "family"),
    "uncensored": ({"censoring_rate": 0}, {"strata": "site"}, None),
    "admin only": ({"censoring_rate": 0, "admin": (0.5, 3)}, ADMIN | {"strata": "site"}, "family"),
    "admin and random": ({"admin": (0.5, 3), "step": 0.125}, ADMIN | CROSSED, None),
}


@cache
def build(model, design, knows_censoring=False):
    drawing, options, groups = DESIGNS[design]
    data = cohort(70, 3, **drawing)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    res = model.from_formula(FORMULA, data, **options).fit(**clustered if groups else {})
    oracle = Oracle(data, model, options, knows_censoring)
    x, strata = NEW[["z1", "z2"]].to_numpy(), NEW["site"] if "strata" in options else ["a"] * 3

    def quantities(point, paths):
        baselines = oracle.at_times(paths, [*TIMES, *oracle.time])
        fixed = {key: values[: len(TIMES)] for key, values in baselines.items()}
        new = oracle.incidence(fixed, point, x, strata)
        own = oracle.incidence(baselines, point, oracle.x, oracle.stratum)[:, len(TIMES) :]
        first = oracle.incidence(baselines, point, x[:1], strata[:1])[0, len(TIMES) :]
        return {
            "params": point[:2],
            "baseline": np.concatenate(list(fixed.values())),
            "rows": new.ravel(),
            "own times": np.diag(own),
            "own difference": np.diag(own) - first,
            "difference": (new - new[::-1]).ravel(),
            "average": np.average(new, 0, [1, 2, 3]),
            "average ratio": new.mean(0)[:1] / new[2, :1],
        }

    point = np.append(res.params, np.zeros(len(data)))
    found = quantities(point, oracle.paths(point)[1])
    values, influence = oracle.linearise(
        lambda *at: np.concatenate(list(quantities(*at).values())), res.params
    )
    cuts = np.cumsum([len(part) for part in found.values()])[:-1]
    errors = oracle.errors(influence, data[groups].to_numpy() if groups else None)
    values, errors, influence = (
        dict(zip(found, np.split(part, cuts, axis=-1), strict=True))
        for part in (values, errors, influence)
    )
    # Before the first event an estimate is 0, and has no standard error.
    is_zero = (values["rows"].reshape(3, -1) == 0) & (np.array(TIMES) > 0)
    for name, has_none in {
        "baseline": (values["baseline"] == 0) & (np.resize(TIMES, len(values["baseline"])) > 0),
        "rows": is_zero.ravel(),
        "own times": values["own times"] == 0,
        "own difference": (values["own times"] == 0)
        | (values["own times"] == values["own difference"]),
        "difference": (is_zero | is_zero[::-1]).ravel(),
        "average": is_zero.all(axis=0),
    }.items():
        errors[name][has_none] = np.nan
    return SimpleNamespace(
        res=res, data=data, oracle=oracle, values=values, errors=errors, influence=influence
    )


@pytest.fixture(params=DESIGNS)
def design(request):
    return request.param


@pytest.fixture(params=MODELS)
def case(request, design):
    return build(request.param, design)


def without_data(case):
    file = io.BytesIO()
    case.res.save(file, times=[*TIMES, *case.data["time"]])
    return sx.load(io.BytesIO(file.getvalue()))


def test_estimate_and_influences(case):
    res, point = case.res, np.append(case.res.params, np.zeros(len(case.data)))
    assert_allclose(case.oracle.paths(point)[0][-1], 0, atol=1e-6)
    assert_allclose(res.bse, case.errors["params"], rtol=1e-6)
    assert_allclose(res.influence(), case.influence["params"], atol=1e-7)
    assert_allclose(res.baseline(TIMES), case.values["baseline"], rtol=1e-9)
    assert_allclose(res.influence(TIMES), case.influence["baseline"], atol=1e-7)


@pytest.mark.parametrize("prepare", [lambda case: case.res, without_data], ids=["fitted", "saved"])
def test_standard_errors(case, prepare):
    res = prepare(case)
    assert_allclose(res.standard_errors(), case.errors["params"], rtol=1e-6)
    assert_allclose(res.standard_errors(TIMES), case.errors["baseline"], rtol=1e-6, atol=1e-9)
    assert res.standard_errors(TIMES).index.equals(res.baseline(TIMES).index)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("design", ["crossed", "clusters", "admin and random"])
def test_the_two_parts_of_the_influence(model, design):
    """The martingale part is the derivative with the censoring curve held fixed."""
    whole, known = build(model, design), build(model, design, knows_censoring=True)
    for name, times in [("params", None), ("baseline", TIMES)]:
        martingale, censoring = known.influence[name], whole.influence[name] - known.influence[name]
        assert abs(censoring).max() > 1e-4
        assert_allclose(whole.res.influence(times, part="martingale"), martingale, atol=1e-7)
        assert_allclose(whole.res.influence(times, part="censoring"), censoring, atol=1e-7)
        errors = whole.res.standard_errors(times, part="martingale")
        assert_allclose(errors, known.errors[name], rtol=1e-6, atol=1e-9)
        assert_allclose(whole.res.standard_errors(times), whole.errors[name], rtol=1e-6, atol=1e-9)


def test_parts_and_baseline_errors_agree_with_mets():
    """mets 1.3.2: `se1.coef`, `iid.naive` and `iid` of cifreg, and IIDbaseline.cifreg."""
    res = sx.FineGray.from_formula(FORMULA, read_data("own/competing")).fit()
    assert_allclose(res.standard_errors(part="martingale"), [0.05522398869, 0.11011422749])
    martingale, censoring = (res.influence(part=part) for part in ("martingale", "censoring"))
    assert_allclose(martingale.iloc[2], [-2.883264443e-05, -0.0016832246290], rtol=1e-6)
    assert_allclose(censoring.iloc[2], [-4.974586937e-05, 1.987594898e-05], rtol=1e-6)
    assert_allclose(res.baseline([0.5, 1, 3]), [0.07606377596, 0.1490497185, 0.3171638856])
    assert_allclose(res.standard_errors([0.5, 1, 3]), [0.00924182177, 0.0143015464, 0.02473797715])


@pytest.mark.parametrize("prepare", [lambda case: case.res, without_data], ids=["fitted", "saved"])
@pytest.mark.filterwarnings("ignore:Some estimates are undefined")
def test_predictions(case, prepare):
    res, own = prepare(case), case.data.assign(shift=0.0)
    requests = {
        "rows": (NEW, {"times": TIMES}),
        "own times": (own, {}),
        "own difference": (own, {"reference": NEW[:1]}),
        "difference": (NEW, {"times": TIMES, "reference": NEW[::-1]}),
        "average": (NEW, {"times": TIMES, "average": True, "agg_weights": [1, 2, 3]}),
        "average ratio": (
            NEW,
            {
                "times": TIMES[:1],
                "average": True,
                "reference": NEW[2:],
                "contrast": "ratio",
                "agg_weights": 1,
            },
        ),
    }
    for name, (rows, options) in requests.items():
        prediction = res.get_prediction(rows, **options)
        values, errors = case.values[name], case.errors[name]
        if name == "own difference" and case.res._strata_columns:
            is_late = own["time"] > own.query("site == 'a'")["time"].max()
            values, errors = np.where(is_late, np.nan, [values, errors])
        assert_allclose(prediction.predicted, values, atol=1e-10, err_msg=name)
        assert_allclose(prediction.se, errors, rtol=1e-6, atol=1e-8, err_msg=name)


def test_cumulative_score_and_its_simulated_paths(case):
    res, oracle, count = case.res, case.oracle, len(case.data)
    test = res.test_proportionality(n_sim=1, rng=5)
    point = np.append(res.params, np.zeros(count))
    assert_allclose(test.summary_frame()["statistic"], abs(oracle.paths(point)[0]).max(0))

    clusters = res._clusters
    multipliers = np.random.default_rng(5).normal(size=count)
    if clusters is None:
        # Tied rows get their multipliers in the order of the data, whatever NumPy's sort would do.
        reweighting = multipliers[np.argsort(np.argsort(oracle.time, kind="stable"))]
        repeats = res.model._rows.freq_weights
        reweighting /= 1 if repeats is None else np.sqrt(repeats)
    else:
        reweighting = multipliers[clusters]
    move = np.append(reweighting @ case.influence["params"], reweighting)
    (slope,) = differences(lambda size: oracle.paths(point + size * move)[0], [0.0], 1e-5)
    expected = np.vstack([[0, 0], slope])[np.searchsorted(oracle.grid, test._time, "right")]
    assert_allclose(test._simulated[0].T, expected, atol=1e-5)


def test_score_and_hessian(case):
    model, point = case.res.model, case.res.params.to_numpy() + np.array([0.2, -0.1])
    score = case.oracle.paths(np.append(point, np.zeros(len(case.data))))[0][-1]
    assert_allclose(model.score(point), score, rtol=1e-9)
    assert_allclose(model.score_obs(point).sum(0), score, rtol=1e-9)
    assert_allclose(model.hessian(point), differences(model.score, point, 1e-5).T, rtol=1e-6)
    if isinstance(model, sx.FineGray):
        assert_derivatives(case.res)
        assert model.loglikeobs(case.res.params).sum() == pytest.approx(case.res.llf)
    else:
        assert np.isnan([case.res.llf, case.res.aic, model.loglike(point)]).all()


def test_tied_rows_worked_by_hand():
    """At time 1 everyone is at risk: S0 = 3r + 3, with r = exp(beta), and the event has x = 1.

    One of the four still observed at time 2 is censored then, so at time 3 the row that had the
    competing event at time 1 (x = 0) weighs 3/4, as does the one at time 2 (x = 1). So
    S0 = 7/4 r + 7/4, and the event has x = 0. The score 1 - 2r / (r + 1) is 0 at r = 1.
    """
    time, status, x = [1, 1, 2, 2, 3, 4], [1, 2, 0, 2, 1, 0], [1, 0, 0, 1, 0, 1]
    res = sx.FineGray(time, np.array(x)[:, None], status=status).fit()
    assert res.params["x1"] == pytest.approx(0, abs=1e-12)
    assert res.llf == pytest.approx(-np.log(6) - np.log(3.5))
    assert res.model.loglike([np.log(2)]) == pytest.approx(np.log(2 / 9) - np.log(21 / 4))
    assert res.model.hessian([0.0]).item() == pytest.approx(-0.5)
    assert_allclose(res.baseline([0.5, 1, 2.9, 3]), [0, 1 / 6, 1 / 6, 1 / 6 + 2 / 7])
    # The odds jump by (1 + A) / S0.
    odds = sx.LogitCIF(time, status=status).fit().baseline([1, 3])
    assert_allclose(odds, [1 / 6, 1 / 6 + (7 / 6) / 3.5])


@pytest.mark.parametrize("strata", [None, "site"])
def test_without_competing_events_it_is_cox_regression(strata):
    data = cohort(step=0.25).assign(status=lambda d: (d["status"] == 1).astype(int))
    res = sx.FineGray.from_formula(FORMULA, data, strata=strata, offset="shift").fit(
        cov_type="nonrobust"
    )
    given = {"status": data["status"], "offset": data["shift"], "strata": data.get(strata)}
    given = {name: values.to_numpy() for name, values in given.items() if values is not None}
    cox = PHReg(data["time"], data[["z1", "z2"]], ties="breslow", **given).fit()
    assert_allclose(res.params, cox.params, rtol=1e-7)
    assert_allclose(res.bse, cox.bse, rtol=1e-7)
    assert res.llf == pytest.approx(cox.llf)


@pytest.mark.parametrize("model", MODELS)
def test_errors_agree_with_the_bootstrap(model):
    """300 replicates estimate a standard error to 4%, so 12% is three of theirs."""
    data = cohort(400, link="logit", coefficients=(1.0, -1.0))
    res = model.from_formula(FORMULA, data).fit()
    assert_allclose(res.bootstrap(300, rng=0).bse, res.bse, rtol=0.12)


def test_interpolated_censoring_term(monkeypatch):
    """With both kinds of censoring and many events, that one term is exact only at 64 knots."""
    monkeypatch.setattr(baseline, "_KNOT_BUDGET", 0)
    data = cohort(3000, admin=(0.5, 4))
    res, times = sx.FineGray.from_formula(FORMULA, data, **ADMIN).fit(), np.linspace(0.01, 3.5, 60)
    exact = np.linalg.norm(res.influence(times), axis=0) * np.exp(-res.baseline(times))
    assert_allclose(res.get_prediction({"z1": 0, "z2": 0}, times=times).se, exact, rtol=1e-4)


def test_a_small_run_does_not_inherit_the_rounding_of_a_large_one():
    values, runs = np.array([1e15, 0.1, 3e14, 1e-9, 2e-9]), Runs(np.array([3, 2]))
    assert_allclose(runs.cumsum(values)[3:], [1e-9, 3e-9], rtol=1e-7)
    assert_allclose(runs.tails(values)[3:], [3e-9, 2e-9], rtol=1e-7)
