"""Fits whose likelihood rises for ever stop soon, and say where to."""

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx
from sm_excess import exceptions
from sm_excess.numerics.newton import Evaluation, maximize

LEVELS = (np.arange(300) + 0.5) / 300


def not_converged(model, **options):
    with pytest.warns(exceptions.FitWarning) as caught:
        res = model.fit(**options)
    (message,) = [str(w.message) for w in caught if w.category is exceptions.NotConvergedWarning]
    assert not res.converged
    assert res.mle_retvals["iterations"] < 120
    return message


def followed(times, end=10):
    return pd.DataFrame({"time": np.minimum(times, end), "dead": times < end, "rate": 1e-3})


def test_tneh_names_a_hazard_that_never_ends():
    data = followed((-np.log(LEVELS) / 0.5) ** (1 / 0.5))
    message = not_converged(sx.TNEH.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate"))
    assert "tau and beta grow together" in message
    assert "maxiter" not in message


@pytest.mark.parametrize(
    ("times", "limit"),
    [(LEVELS**-0.7, "the inverse Weibull"), (5 * LEVELS, "nobody outlives")],
    ids=["pareto", "uniform"],
)
def test_the_exponentiated_weibull_names_its_limits(times, limit):
    data = followed(np.r_[times, np.full(200, np.inf)], end=40)
    model = sx.MixtureCure.from_formula("Surv(time, dead) ~ 1", data, dist="exp_weibull")
    assert limit in not_converged(model)


def test_the_generalised_gamma_names_its_limit():
    model = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", followed(LEVELS**-0.7), dist="gengamma")
    assert "Pareto" in not_converged(model)


def test_the_age_scale_names_the_cumulative_hazard_before_entry():
    # The hazard falls faster than 1 / age, as that of no rising power of age does.
    age = 40 + 40 * (np.arange(300) * 0.618 % 1)
    data = followed(-np.log(LEVELS) * (age / 40) ** 3 * 5).assign(age=age)
    model = sx.RoystonParmar.from_formula("Surv(age, age + time, dead) ~ 1", data, df=1)
    assert "Use FlexibleHazard" in not_converged(model)


def test_maxiter_is_blamed_when_it_ended_the_search(gbsg):
    model = sx.RoystonParmar.from_formula("Surv(years, status) ~ age + nodes", gbsg)
    assert "Raise maxiter" in not_converged(model, maxiter=1)


def test_a_start_that_is_mislabelled_or_missing_is_refused(gbsg):
    model = sx.RoystonParmar.from_formula("Surv(years, status) ~ age", gbsg, df=1)
    params = model.fit().params
    assert model.fit(params[::-1], maxiter=1).converged
    with pytest.raises(ValueError, match="in another place"):
        model.fit(params[::-1].rename({"age": "years"}))
    with pytest.raises(ValueError, match="not finite for 'age'"):
        model.fit(params.drop("age").reindex(params.index))


def test_a_cure_fraction_of_zero_is_said_once():
    data = sx.datasets.simulate_tneh(3000, rng=0)
    data = data.assign(dead=data["dead"] * (data["time"] < 3), time=data["time"].clip(upper=3))
    with pytest.warns(exceptions.FitWarning) as caught:
        res = sx.MixtureCure.from_formula(
            "Surv(time, dead) ~ agec", data, bhazard="rate", dist="lognormal"
        ).fit()
    assert res.warning_codes == ["infinite_estimate", "cure_not_identified"]
    assert not any("merge" in str(warning.message) for warning in caught)


def test_a_covariate_that_separates_the_cured_is_infinite_not_an_overflow():
    x = np.linspace(-1, 1, 300)
    times = np.where(x > 0, np.inf, -np.log(np.arange(1, 301) * 0.618 % 1))
    model = sx.MixtureCure.from_formula(
        "Surv(time, dead) ~ 1", followed(times, end=30).assign(x=x), cure_formula="x"
    )
    with pytest.warns(exceptions.InfiniteEstimateWarning, match="cure_x"):
        res = model.fit()
    assert res.converged
    assert res.params["cure_x"] > 709


def test_a_search_ends_on_a_ridge_that_rises_ever_more_slowly():
    def slow_ridge(point):
        (x,) = point
        return Evaluation(-(x**-0.1), np.array([0.1 * x**-1.1]), np.array([[-0.11 * x**-2.1]]))

    found = maximize(slow_ridge, np.ones(1))
    assert found.is_on_ridge
    assert found.iterations < 60
    assert found.unbounded[0, 0] > 0


def test_a_search_gives_up_on_a_function_that_has_no_bound():
    found = maximize(lambda x: Evaluation(np.log(x[0]), 1 / x, -np.diag(x**-2)), np.ones(1))
    assert not found.converged
    assert found.iterations < 60
