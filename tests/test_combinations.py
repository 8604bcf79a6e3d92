"""Every pair of features together: each is refused clearly, or meets identities of the mathematics.

The combinations are a seeded covering of all the pairs of values in `FACTORS`.
"""

import pickle
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import sm_excess as sx
from tests.cases import GompertzModel, cohort, life_table
from tests.pairwise import covering, name_of
from tests.support import numerical_errors

SPLINE_MODELS = ("RoystonParmar", "FlexibleHazard")
MODELS = {
    **{f"RoystonParmar {k}": (sx.RoystonParmar, {"link": k}) for k in ("ph", "po", "probit", "ah")},
    "RoystonParmar ao": (sx.RoystonParmar, {"link": "ao", "theta": 0.5}),
    "RoystonParmar cure": (sx.RoystonParmar, {"cure": True}),
    "FlexibleHazard": (sx.FlexibleHazard, {}),
    "FlexibleHazard nspline": (sx.FlexibleHazard, {"baseline": "nspline", "df": 2}),
    "FlexibleHazard piecewise": (sx.FlexibleHazard, {"baseline": "piecewise", "knots": [1.5, 4]}),
    "FlexibleHazard weibull": (sx.FlexibleHazard, {"baseline": "weibull"}),
    "TNEH": (sx.TNEH, {"link": "log"}),
    "MixtureCure": (sx.MixtureCure, {"cure_formula": "agec"}),
    "non-mixture": (sx.MixtureCure, {"mixture": False, "dist": "loglogistic"}),
    "SurvReg gengamma": (sx.SurvReg, {"dist": "gengamma"}),
    "SurvReg gompertz": (sx.SurvReg, {"dist": "gompertz", "shape_formula": "male"}),
    "own family": (GompertzModel, {}),
}
TIME_TERMS = {
    "proportional": {},
    "tvc": {"tvc": "male"},
    "time_formula": {"time_formula": "ns(np.log1p(time), 3) + male:np.log1p(time)"},
}
RESPONSES = {
    "exact": ("Surv(time, dead)", {}),
    "entry": ("Surv(entry, time, dead)", {"subset": "time > entry", "id": "person"}),
    "interval": ("Interval(left, right)", {}),
    "split": ("Surv(start, time, dead)", {"id": "person"}),
    "period": ("Surv(time, dead)", {"period": (1993, 2006), "year": "year"}),
}
WEIGHTS = {"equal": {}, "repeats": {"freq_weights": "weight"}, "sampling": {"weights": "weight"}}
BACKGROUNDS = {
    "all-cause": {},
    "bhazard": {"bhazard": "rate"},
    "table": life_table(),
    "smr": life_table() | {"smr": "factor"},
    "scaled": life_table() | {"scale_bhazard": True},
    "by covariate": life_table() | {"bhazard_formula": "male"},
}
LAYERS = {
    "plain": ("", {}),
    "offset": ("", {"offset": "shift"}),
    "normal": ("", {"groups": "clinic", "quad_points": 5, "recurrent": True}),
    "gamma": ("", {"groups": "clinic", "frailty": "gamma", "recurrent": False}),
    "smooth": (" + s(year, 3)", {"sp": 0.01}),
    "ranef": (" + ranef(region)", {"sp": 20}),
}
REQUESTS = {
    "rows": {},
    "given": {"given": 0.8},
    "average": {"average": True},
    "given average": {"average": True, "given": 0.8},
    "marginal": {"marginal": True},
    "at": {"at": {"agec": lambda rows: rows["agec"] + 0.5}, "excess_until": 6},
}
QUANTITIES = [
    "survival",
    "hazard",
    "rmst",
    "quantile",
    "cure_probability",
    "cif",
    "life_years_lost",
    "life_expectancy",
]
FACTORS = {
    "model": MODELS,
    "time": TIME_TERMS,
    "response": RESPONSES,
    "weights": WEIGHTS,
    "background": BACKGROUNDS,
    "layer": LAYERS,
    "request": REQUESTS,
    "which": QUANTITIES,
}
#: What a refusal may say. Any other error is a fault.
REFUSALS = "|".join(
    [
        "unknown keyword '(tvc|time_formula)'",
        "time_formula replaces the baseline",
        "has no spline, so no tvc_df or time_formula",
        "time_formula must use the response's time column",
        "Interval censoring with background mortality needs life_table",
        "the last event is impossible",
        "It needs (life_table=|a cure model)",
        "This model has no random effect",
    ]
)
TIMES = np.array([1.2, 3.5])


def is_meaningful(chosen):
    """Whether the values chosen so far can be fitted and predicted at all."""
    model, background = chosen.get("model", "RoystonParmar"), chosen.get("background", "table")
    has_cure = "model" not in chosen or model.endswith(("cure", "Cure", "TNEH", "mixture"))
    time, which, response = chosen.get("time"), chosen.get("which"), chosen.get("response")
    return not (
        (time in ("tvc", "time_formula") and not model.startswith(SPLINE_MODELS))
        or (time == "time_formula" and model.endswith(("cure", "nspline", "piecewise", "weibull")))
        or (time == "time_formula" and response == "interval")
        or (background == "bhazard" and response == "interval")
        or (background == "all-cause" and model == "RoystonParmar cure")
        or (
            which in ("cif", "life_years_lost", "life_expectancy")
            and background in ("all-cause", "bhazard")
        )
        or (which == "cure_probability" and (time == "time_formula" or not has_cure))
        or (
            chosen.get("request") == "marginal"
            and chosen.get("layer", "normal") not in ("normal", "gamma")
        )
    )


MEANINGFUL, MEANINGLESS = covering(FACTORS, is_meaningful)


@cache
def people():
    data = cohort().head(900).rename_axis("person").reset_index()
    early = (data["cause"] == 1) + np.random.default_rng(2).normal(0, 1.5, len(data))
    return data.assign(
        clinic=pd.qcut(early, 12, labels=False),
        shift=0.002 * (data.index % 3),
        factor=1 + 0.2 * data["male"],
    )


def rows_for(chosen, data):
    if chosen["response"] != "split":
        return data
    first = data.assign(
        start=0.0, time=data["time"].clip(upper=2), dead=data["dead"] * (data["time"] <= 2)
    )
    return pd.concat([first, data.query("time > 2").assign(start=2.0)], ignore_index=True)


def call_of(chosen):
    """The model, formula and keywords."""
    model, options = MODELS[chosen["model"]]
    response, following = RESPONSES[chosen["response"]]
    term, layer = LAYERS[chosen["layer"]]
    keywords = options | TIME_TERMS[chosen["time"]] | following | layer
    keywords |= WEIGHTS[chosen["weights"]] | BACKGROUNDS[chosen["background"]]
    return model, f"{response} ~ agec + male{term}", keywords


def request_of(chosen):
    """The keywords of the prediction. The life table's age must move with the model's."""
    options = REQUESTS[chosen["request"]]
    if "at" in options and "life_table" in BACKGROUNDS[chosen["background"]]:
        return options | {"at": options["at"] | {"age": lambda rows: rows["age"] + 5}}
    return options


def build(chosen, data=None, **changes):
    model, formula, keywords = call_of(chosen)
    data = rows_for(chosen, people() if data is None else data)
    return model.from_formula(formula, data, **keywords | changes)


@pytest.fixture(autouse=True)
def quiet():
    """Many of these models fit the cohort poorly, and say so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        yield


def assert_averages_agree(res, marginal):
    """Groups, their decomposed gap and a marginal effect, with the errors of the population."""
    options = {"times": TIMES[:1], "marginal": marginal, "unconditional": True}
    groups = res.get_prediction(by="male", **options)
    gap, sign = res.decompose("male", 1, **options), np.array([-1, 1])
    assert_allclose(gap.predicted[:3].sum(), groups.predicted @ sign, atol=1e-12)
    assert_allclose(np.diag(groups.cov()), groups.se**2, rtol=1e-6)
    # Errors that come from profile limits do not add up.
    if np.isfinite(res.bse).all():
        assert_allclose(gap.se[3] ** 2, sign @ groups.cov().to_numpy() @ sign, rtol=1e-6)
    change = res.get_prediction(average=True, at={"male": 1}, reference={"male": 0}, **options)
    effect = res.get_margeff(dummy=True, **options).summary_frame().loc["male"]
    assert_allclose(effect.iloc[:2], [*change.predicted, *change.se], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("chosen", MEANINGFUL, ids=name_of)
def test_identities(chosen):
    res, rows = build(chosen).fit(), people().iloc[[3, 50, 200]].drop(columns="clinic")
    which, options = chosen["which"], request_of(chosen) | {"q": 0.05}

    def predict(which, times=TIMES, rows=rows, source=res):
        return np.asarray(source.predict(rows, which, times, **options))

    if not res.converged:
        # Deaths from all causes never cease, so TNEH may run on to a tau of 1e14. It must say so.
        assert (chosen["model"], chosen["background"]) == ("TNEH", "all-cause")
        assert "not_converged" in res.warning_codes
        return
    step = 1e-5
    rise = (predict("cumhaz", TIMES + step) - predict("cumhaz", TIMES - step)) / (2 * step)
    assert_allclose(rise, predict("hazard"), rtol=1e-5, atol=1e-8, err_msg="the hazard's integral")
    if "life_table" in BACKGROUNDS[chosen["background"]]:
        total = predict("cif") + predict("cif_other") + predict("total_survival")
        assert_allclose(total, 1, atol=1e-7, err_msg="the sum of the probabilities")

    found = res.get_prediction(rows, which, TIMES, **options)
    values = predict(which)
    if "average" not in options:
        assert_allclose(predict(which, rows=rows[1:2])[0], values[1], rtol=1e-6)
    # Differences say nothing along a direction in which the likelihood is flat.
    if (res.bse < 100).all():
        with np.errstate(invalid="ignore"):
            errors = numerical_errors(res, rows, which, TIMES, **options)
        is_finite = np.isfinite(found.predicted)
        assert_allclose(found.se[is_finite], errors[is_finite], rtol=2e-3, atol=1e-7)
    assert_allclose(predict(which, source=pickle.loads(pickle.dumps(res))), values)

    assert_averages_agree(res, marginal=chosen["request"] == "marginal")

    if chosen["weights"] == "repeats":
        repeated = people().loc[people().index.repeat(people()["weight"])].reset_index(drop=True)
        same = build(chosen, repeated.assign(person=repeated.index), freq_weights=None)
        weighted = build(chosen)
        assert same.loglike(res.params) == pytest.approx(weighted.loglike(res.params), abs=1e-6)
        assert_allclose(
            same.hessian(res.params), weighted.hessian(res.params), rtol=1e-5, atol=1e-5
        )


@pytest.mark.parametrize("chosen", MEANINGLESS, ids=name_of)
def test_what_has_no_meaning_is_refused_in_words(chosen):
    with pytest.raises((ValueError, TypeError), match=re.compile(REFUSALS)):
        build(chosen).fit().predict(people()[:2], chosen["which"], TIMES, **request_of(chosen))


# The cohort's causes are the cancer (1) and all others (2).
CAUSE_FACTORS = {
    "model": ["RoystonParmar po", "FlexibleHazard piecewise", "SurvReg gompertz", "own family"],
    "time": ["proportional", "tvc"],
    "response": ["exact", "entry", "split", "period"],
    "weights": WEIGHTS,
    "layer": ["plain", "offset", "gamma", "smooth", "ranef"],
    "request": ["rows", "given", "average", "given average"],
    "which": ["cif", "hazard", "life_years_lost"],
}
OF_CAUSES, _ = covering(CAUSE_FACTORS, lambda chosen: is_meaningful(chosen | {"which": "survival"}))


@pytest.mark.parametrize("chosen", OF_CAUSES, ids=name_of)
def test_identities_of_competing_causes(chosen):
    chosen, rows = chosen | {"background": "all-cause"}, people().iloc[[3, 50, 200]]
    which, options = chosen["which"], REQUESTS[chosen["request"]] | {"marginal": False}
    model, formula, keywords = call_of(chosen)
    data = rows_for(chosen, people())
    data = data.assign(dead=data["dead"] * data["cause"])
    res = sx.CauseSpecific.from_formula(formula, data, model=model, **keywords).fit()
    assert res.converged

    alone = model.from_formula(formula, data.assign(dead=data["dead"] == 2), **keywords).fit()
    assert_allclose(res.causes[2].params, alone.params, rtol=1e-6, atol=1e-8)
    assert_allclose(res.bse.filter(like="cause2_"), alone.bse, rtol=1e-5)

    def predict(which, source=res, **cause):
        return np.asarray(source.predict(rows, which, TIMES, **options, **cause))

    whole = {
        "cif": predict("failure"),
        "hazard": predict("hazard"),
        "life_years_lost": TIMES - options.get("given", 0) - predict("rmst"),
    }
    assert_allclose(predict(which, cause=1) + predict(which, cause=2), whole[which], atol=1e-6)
    errors = numerical_errors(res, rows, which, TIMES, cause=1, **options)
    found = res.get_prediction(rows, which, TIMES, cause=1, **options)
    assert_allclose(found.se, errors, rtol=2e-3, atol=1e-7)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(predict(which, loaded, cause=1), predict(which, cause=1))
