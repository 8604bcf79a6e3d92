import gc
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

# Workers that fill the cores only get in each other's way with BLAS threads. NumPy reads this once.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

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


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector from searching the imported modules again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def as_a_program(tmp_path, monkeypatch):
    """Run a page of a manual in an empty folder, without the work that is other libraries'.

    Its figures are built but not laid out or rendered, and its Dask workers are threads.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *args: None)
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **options: Path(path).touch())
    with suppress(ImportError):
        from distributed import LocalCluster

        in_threads = partial(LocalCluster, processes=False, protocol="tcp://")
        monkeypatch.setattr("distributed.LocalCluster", in_threads)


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
