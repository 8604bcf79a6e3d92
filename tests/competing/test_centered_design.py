"""The working design, whose whitening is found a block of rows at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.numerics.arrays import BLOCK_ROWS
from tests.competing.oracle import FORMULA, cohort


@pytest.mark.parametrize("strata", [None, "site"])
def test_it_is_orthonormal_though_a_column_is_constant_in_each_block(strata):
    data = cohort(2 * BLOCK_ROWS)
    data["half"] = 1e6 + (np.arange(len(data)) >= BLOCK_ROWS)
    estimator = sx.FineGray.from_formula(FORMULA + " + half", data, strata=strata)._estimator
    design = estimator.centered.design(estimator.sets)
    assert_allclose(design @ design.T / len(data), np.eye(3), atol=1e-8)
    assert_allclose(design.mean(axis=1), 0, atol=1e-8)
