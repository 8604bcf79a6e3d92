"""The standard distributions, against SciPy's and against numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sm_excess.hazards.distributions import DISTRIBUTIONS, Gompertz
from sm_excess.numerics.jet import Jet, Parameters
from tests.support import differences

TIMES = np.array([1e-4, 0.3, 1.0, 2.5, 9.0])
SCALE = np.exp(0.8)


def prentice(sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=SCALE * (q * q) ** (sigma / q))


# The parameters of the usual regression, and the same distribution in SciPy.
CASES = [
    ("exponential", [0.8], stats.expon(scale=SCALE)),
    ("weibull", [0.8, np.log(1.4)], stats.weibull_min(1.4, scale=SCALE)),
    ("lognormal", [0.8, np.log(1.4)], stats.lognorm(1.4, scale=SCALE)),
    ("loglogistic", [0.8, np.log(1.4)], stats.fisk(1.4, scale=SCALE)),
    ("gamma", [0.8, np.log(0.4)], stats.gamma(0.4, scale=SCALE)),
    ("gamma", [0.8, np.log(3.0)], stats.gamma(3.0, scale=SCALE)),
    ("gengamma", [0.8, np.log(1.4), 0.6], prentice(1.4, 0.6)),
    ("gengamma", [0.8, np.log(1.4), -0.3], prentice(1.4, -0.3)),
    ("gengamma", [0.8, np.log(1.4), 0.0], stats.lognorm(1.4, scale=SCALE)),
    ("gompertz", [-0.8, 0.2], stats.gompertz(1 / SCALE / 0.2, scale=1 / 0.2)),
    ("gompertz", [-0.8, 0.0], stats.expon(scale=SCALE)),
]
cases = pytest.mark.parametrize(("name", "point", "known"), CASES, ids=[c[0] for c in CASES])


def at(name, point, order=0):
    kind, params = DISTRIBUTIONS[name], Parameters(np.asarray(point, dtype=float), order)
    predictors = [params.scalar(i, len(TIMES)) for i in range(len(point))]
    return kind.from_regression(TIMES, *predictors)


@cases
def test_curves_against_scipy(name, point, known):
    distribution = at(name, point)
    assert_allclose(-np.expm1(-distribution.cumhaz().value), known.cdf(TIMES), rtol=1e-12)
    assert_allclose(distribution.hazard().value, known.pdf(TIMES) / known.sf(TIMES), rtol=1e-11)
    assert distribution.cumhaz_limit() is None


@cases
@pytest.mark.parametrize("curve", ["cumhaz", "hazard"])
def test_derivatives_against_differences(name, point, known, curve):
    def log_curve(x, order):
        return np.log(getattr(at(name, x, order), curve)())

    hessian = np.zeros((len(point), len(point)))
    log_curve(point, 2).add_hessian(hessian, 1.0)
    slopes = differences(lambda x: log_curve(x, 0).value, point, 1e-5)
    bends = differences(lambda x: log_curve(x, 1).jacobian(len(x)).sum(1), point, 1e-5)
    assert_allclose(log_curve(point, 1).jacobian(len(point)), slopes, rtol=1e-7, atol=1e-8)
    assert_allclose(hessian, bends, rtol=1e-7, atol=1e-7)


@cases
def test_some_start_is_near_the_curve_that_it_is_given(name, point, known):
    kind, cumhaz = DISTRIBUTIONS[name], np.array([0.1, 0.3, 0.5, 0.7])
    times = known.isf(np.exp(-cumhaz))
    errors = []
    for start in kind.through(times, cumhaz):
        curve = kind(times, *map(Jet, start)).cumhaz().value
        usual = kind.from_regression(times, *map(Jet, kind.to_regression(*start)))
        assert_allclose(usual.cumhaz().value, curve)
        errors.append(abs(np.log(curve / cumhaz)).max())
    assert min(errors) < 0.25


def test_a_falling_gompertz_hazard_levels_off():
    far = Gompertz(np.array([1e9, 1.0]), Jet(np.log(0.3)), Jet([-0.2, 0.1]))
    assert_allclose(far.cumhaz_limit().value, [1.5, np.inf])
    assert_allclose(far.cumhaz().value, [1.5, 3 * np.expm1(0.1)])
