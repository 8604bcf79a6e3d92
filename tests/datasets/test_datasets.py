"""The bundled data, and the simulators against the truth that they state."""

import pytest
from numpy.testing import assert_allclose

import sm_excess as sx

SIMULATORS = [
    sx.datasets.simulate_registry,
    sx.datasets.simulate_tneh,
    sx.datasets.simulate_competing_risks,
]


def test_the_bundled_cohorts_are_whole(mgus2, gbsg):
    assert (len(mgus2), mgus2["death"].sum()) == (1384, 963)
    assert (len(gbsg), gbsg["status"].sum()) == (686, 299)


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_a_seed_gives_the_same_cohort(simulate):
    assert simulate(50, rng=3).equals(simulate(50, rng=3))
    assert not simulate(50, rng=3).equals(simulate(50, rng=4))


def test_other_deaths_follow_the_life_table():
    data = sx.datasets.simulate_registry(20_000, rng=0)
    expected = data["cumrate"].sum()
    assert_allclose((data["cause"] == 2).sum(), expected, atol=3 * expected**0.5)
