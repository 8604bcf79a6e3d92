"""The quick ways to sort and search times, against NumPy's plain ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sm_excess.numerics.steps import Timeline, stable_order

NEAR_ONE = st.integers(0, 5).map(lambda ulps: 1 + ulps * 2e-16)


@pytest.mark.parametrize("most_at_once", [1, 1000], ids=["in ranges", "at once"])
@given(st.lists(st.floats(min_value=0) | NEAR_ONE | st.just(-0.0)))
def test_stable_order(most_at_once, times):
    times = np.array(times, dtype=float)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sm_excess.numerics.steps._MOST_SORTED_AT_ONCE", most_at_once)
        assert_array_equal(stable_order(times), np.argsort(times, kind="stable"))


@pytest.mark.parametrize("marks", [0, 30, 20_000])
def test_searching_for_many_times_in_order(marks):
    rng = np.random.default_rng(marks)
    steps = Timeline.of(0, rng.integers(1, 20_000, marks).astype(float), 1)
    times = np.sort(np.append(rng.integers(500, 19_000, 5000), steps.time[3:20]))
    assert_array_equal(steps.at(0, times), np.searchsorted(steps.time, times, "right") - 1)
    assert_array_equal(steps.before(0, times), np.searchsorted(steps.time, times, "left") - 1)
