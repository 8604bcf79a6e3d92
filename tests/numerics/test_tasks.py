"""Tasks in threads, in a process, and on a Dask cluster on the loopback address."""

import multiprocessing
import os
import pickle
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from functools import partial

import pandas as pd
import pytest

import sm_excess as sx
from sm_excess.numerics.parallel import run_tasks
from tests.cases import life_table, tolerant
from tests.screening import test_stage_shift as stage_shift

pytestmark = tolerant


@pytest.fixture(scope="module")
def start_method():
    """New processes that share nothing with this one. A fork server imports once for them all."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    multiprocessing.set_forkserver_preload([__name__, "distributed"])
    # Dask would replace that list, unless the server is running already.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        pool.submit(os.getpid).result()
    return "forkserver"


@pytest.fixture(scope="module")
def client(start_method):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": start_method}),
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


class Parcel:
    """Shared data that leaves a line in a file each time that a process unpacks it."""

    def __init__(self, log):
        self.log = log

    def __setstate__(self, state):
        self.log = state["log"]
        with self.log.open("a") as file:
            print(os.getpid(), file=file)


def square(parcel, number):
    return number**2


def square_after_one_death(parcel, number):
    marker = parcel.log.with_name("died")
    if number == 5 and not marker.exists():
        marker.touch()
        os._exit(1)
    return number**2


def leave_a_mark(folder, number):
    """The first task ends at once. The others wait for the interrupt, however late it comes."""
    (folder / str(number)).touch()
    try:
        (folder / "first").touch(exist_ok=False)
    except FileExistsError:
        for _ in range(600):
            time.sleep(0.1)
            if (folder / "interrupted").exists():
                break


def test_shared_data_does_not_travel_with_each_task(client, tmp_path):
    parcel, tasks = Parcel(tmp_path / "log"), [(number,) for number in range(40)]
    found = run_tasks(square, tasks, client.get_executor(), False, "", [parcel])
    assert found == [number**2 for number in range(40)]
    # The scheduler unpacks it too, and a worker may get it both as a task and as a result.
    assert len(parcel.log.read_text().split()) <= 5


def test_the_life_table_does_not_travel_with_each_group_of_a_report(client, registry, monkeypatch):
    executor, sizes = client.get_executor(), []
    submit = executor.submit

    def measuring(function, *arguments):
        sizes.append(len(pickle.dumps(arguments)))
        return submit(function, *arguments)

    monkeypatch.setattr(executor, "submit", measuring)
    options = {"executor": executor, **life_table()}
    sx.survival_report("Surv(time, dead) ~ stage + sex", registry, **options)
    assert len(sizes) == 8
    assert max(sizes) < len(pickle.dumps(options["life_table"]))


@pytest.mark.parametrize("kind", ["threads", "dask"])
def test_an_interrupt_cancels_what_is_pending(kind, request, tmp_path, monkeypatch):
    def interrupt(futures):
        next(as_completed(futures))
        raise KeyboardInterrupt

    monkeypatch.setattr("sm_excess.numerics.parallel.as_completed", interrupt)
    executor = (
        ThreadPoolExecutor(2)
        if kind == "threads"
        else request.getfixturevalue("client").get_executor()
    )
    with pytest.raises(KeyboardInterrupt):
        run_tasks(leave_a_mark, [(n,) for n in range(200)], executor, False, "", [tmp_path])
    (tmp_path / "interrupted").touch()
    # Whatever was not cancelled stands in the queue before this.
    executor.submit(time.sleep, 0.2).result()
    executor.shutdown()
    assert len(list(tmp_path.iterdir())) < 100


@pytest.fixture(scope="module", params=["threads", "process", "dask"])
def executor(request, start_method):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "process":
        with ProcessPoolExecutor(1, multiprocessing.get_context(start_method)) as pool:
            yield pool
    else:
        yield request.getfixturevalue("client").get_executor()


def test_an_executor_gives_the_serial_numbers(executor, registry):
    registry = registry.head(1000)
    formula, options = "Surv(time, dead) ~ ns(age, 2) + np.sqrt(dep)", {"bhazard": "rate"}
    res = sx.RoystonParmar.from_formula(formula, registry, groups="hospital", **options).fit()
    # Dask gives its workers one BLAS thread, which changes the last bit in older OpenBLAS builds.
    same = partial(pd.testing.assert_frame_equal, rtol=1e-12, atol=1e-12)
    same(res.bootstrap(4, rng=1, executor=executor).params, res.bootstrap(4, rng=1).params)
    tables = [
        sx.fit_by(sx.FlexibleHazard, formula, registry, by=["sex"], executor=chosen, **life_table())
        for chosen in (executor, None)
    ]
    same(*tables)


def test_an_executor_gives_the_serial_report_and_pooled_fits(executor, registry):
    registry = registry.head(1000)
    gaps = registry.assign(stage=registry["stage"].mask(registry.index % 5 == 0))
    frames = sx.impute(gaps, "stage ~ age", time="time", event="dead", m=2, rng=0)
    formula, clusters = "Surv(time, dead) ~ stage", {"groups": "hospital"}
    fit_kwds = {"cov_type": "cluster", "cov_kwds": clusters}

    def tables(**keywords):
        keywords |= life_table()
        yield sx.survival_report(formula, registry, age_standard="ICSS1", **keywords).table
        yield sx.fit_imputed(sx.NetSurvival, formula, frames, **keywords).summary_frame([1, 5])
        pooled = sx.fit_imputed(sx.RoystonParmar, formula, frames, fit_kwds=fit_kwds, **keywords)
        yield pooled.conf_int()

    for spread, serial in zip(tables(executor=executor), tables(), strict=True):
        pd.testing.assert_frame_equal(spread, serial, rtol=1e-12, atol=1e-12)


def test_an_executor_gives_the_serial_bootstrap_of_a_trial(executor):
    res = stage_shift.fit(**stage_shift.CALIBRATED)
    found = res.bootstrap(5, rng=1, executor=executor, progress=False)
    pd.testing.assert_frame_equal(found.params, res.bootstrap(5, rng=1).params)


def test_a_worker_that_dies_loses_no_result(client, tmp_path):
    parcel, tasks = Parcel(tmp_path / "log"), [(number,) for number in range(12)]
    found = run_tasks(square_after_one_death, tasks, client.get_executor(), False, "", [parcel])
    assert (tmp_path / "died").exists()
    assert found == [number**2 for number in range(12)]
