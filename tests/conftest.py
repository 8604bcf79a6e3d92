import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import sm_excess as sx
from tests.support import read_data

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def registry():
    return read_data("own/registry")


@pytest.fixture(scope="session")
def gbsg():
    return sx.datasets.load_gbsg()


@pytest.fixture(scope="session")
def mgus2():
    return sx.datasets.load_mgus2()


@pytest.fixture(scope="session")
def us_table():
    return sx.datasets.load_us_life_table()
