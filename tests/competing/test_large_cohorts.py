"""What only large cohorts reach: blocks of rows, a start without the Hessian, and memory."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.numerics.arrays import BLOCK_ROWS
from tests.competing.oracle import FORMULA, cohort


@pytest.mark.parametrize("strata", [None, "site"])
def test_a_column_may_be_constant_in_each_block(strata):
    data = cohort(2 * BLOCK_ROWS)
    data["half"] = 1e6 + (np.arange(len(data)) >= BLOCK_ROWS)
    ordered, shuffled = (
        sx.FineGray.from_formula(FORMULA + " + half", rows, strata=strata).fit()
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(ordered.params, shuffled.params, atol=1e-8)
    assert_allclose(ordered.bse, shuffled.bse, rtol=1e-6)


@pytest.mark.parametrize("model", [sx.FineGray, sx.LogitCIF])
@pytest.mark.parametrize("events", [None, 12], ids=["many", "few"])
def test_a_start_without_the_hessian_changes_no_estimate(model, events):
    data = cohort(6000)
    if events:
        data.loc[data.index[data["status"] == 1][events:], "status"] = 2
    built = model.from_formula(FORMULA, data, strata="site", offset="shift")
    found = built.fit()
    assert found.converged
    assert_allclose(found.params, built.fit(maxiter=50).params, atol=1e-7)
    assert_allclose(found.cov_params() @ built.score(found.params), 0, atol=1e-7)


def test_a_fit_needs_the_memory_of_a_few_design_matrices():
    rng = np.random.default_rng(0)
    data = sx.datasets.simulate_competing_risks(150_000, rng)
    x = rng.normal(size=(len(data), 10))
    model = sx.FineGray(data["time"].to_numpy(), x, status=data["status"].to_numpy())
    tracemalloc.start()
    model.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.5 * x.nbytes
