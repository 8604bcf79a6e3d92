"""A Dask frame gives the fit of its rows, however it is partitioned."""

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx
from sm_excess.sites import partitions
from tests.sites.support import FORMULA, POPULATION, TABLE, assert_same_fit, registry

dd = pytest.importorskip("dask.dataframe")
DATA = registry(1500)
EXCESS = {"life_table": TABLE, **POPULATION}


def frame(data, count=5):
    return dd.from_pandas(data.reset_index(drop=True), npartitions=count)


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    ("model", "formula", "keywords", "fit"),
    [
        (sx.RoystonParmar, FORMULA + " + ns(year, 3) + doubled(dep)", EXCESS, {}),
        (
            sx.FlexibleHazard,
            FORMULA,
            EXCESS | {"period": (1996, 2001), "df": 4},
            {"cov_type": "HC1"},
        ),
        (
            sx.SurvReg,
            FORMULA,
            {"subset": "age > 60"},
            {"cov_type": "cluster", "cov_kwds": {"groups": "dep"}},
        ),
        (sx.SurvReg, FORMULA, {"groups": "hospital"}, {}),
        (sx.SurvReg, "Surv(np.floor(time), dead) ~ agec", {}, {}),
        (
            sx.RoystonParmar,
            FORMULA,
            {"bhazard": "rate", "df": 5, "monotone": True, "tvc": "agec"},
            {},
        ),
    ],
)
@pytest.mark.parametrize("order", ["time", ["dead", "stage"]])
def test_the_fit_is_that_of_the_rows_in_memory(model, formula, keywords, fit, order):
    found = model.from_formula(formula, frame(DATA.sort_values(order)), **keywords).fit(**fit)
    assert_same_fit(found, model.from_formula(formula, DATA, **keywords).fit(**fit), 1e-5)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ZeroTimeWarning")
def test_missing_values_empty_partitions_and_events_at_time_0():
    data = DATA.assign(
        agec=DATA["agec"].mask(DATA.index < 400), time=DATA["time"].mask(DATA.index > 1490, 0)
    )
    found, expected = (sx.SurvReg.from_formula(FORMULA, own).fit() for own in (frame(data), data))
    assert_same_fit(found, expected)
    assert "400 rows with missing values" in str(found.summary())


def test_knots_from_a_sample_do_not_depend_on_the_partitions(monkeypatch):
    monkeypatch.setattr(partitions, "_SAMPLE_ROWS", 200)
    monkeypatch.setattr(partitions, "_MOST_IN_MEMORY", 0)
    data = DATA.assign(stage=np.where(DATA.index < 8, "rare", DATA["stage"]))
    frames = frame(data, 1), frame(data.sort_values("time"), 11)
    one, other = (sx.RoystonParmar.from_formula(FORMULA, own).fit() for own in frames)
    assert_same_fit(one, other)
    pooled = sx.RoystonParmar.from_formula(FORMULA, data, knots=one.model.knots).fit()
    assert_same_fit(one, pooled)


def test_the_frame_is_read_twice_whatever_the_iterations():
    reads = []

    def read(at):
        reads.append(at)
        return DATA.iloc[at::4]

    res = sx.RoystonParmar.from_formula(FORMULA, dd.from_map(read, range(4), meta=DATA[:0])).fit(
        cov_type="HC0"
    )
    assert res.converged and sorted(reads) == [0, 0, 1, 1, 2, 2, 3, 3]


def test_averages_and_curves():
    asked = {"times": [1, 5], "by": "site", "reference": {"male": 0}, "at": {"male": 1}}
    frames = [
        sx.SurvReg.from_formula(FORMULA, own, **EXCESS)
        .fit(cov_type="HC0")
        .get_prediction(**asked)
        .summary_frame()
        for own in (frame(DATA.sort_values("age")), DATA)
    ]
    pd.testing.assert_frame_equal(*frames, rtol=1e-5)
    one, other, exact = (
        sx.NetSurvival.from_formula("Surv(time, dead) ~ male", own, breaks=range(6), **EXCESS)
        .fit()
        .summary_frame()
        for own in (frame(DATA, 1), frame(DATA.sort_values("time"), 7), DATA)
    )
    pd.testing.assert_frame_equal(one, other, rtol=1e-6)
    pd.testing.assert_frame_equal(one, exact, atol=3e-4)


def test_what_does_not_add_is_refused():
    with pytest.raises(TypeError, match="does not add"):
        sx.FineGray.from_formula("Surv(time, cause) ~ male", frame(DATA), cause=1)
    with pytest.raises(ValueError, match="no column 'grade'"):
        sx.SurvReg.from_formula("Surv(time, dead) ~ grade", frame(DATA))


def test_a_fit_outlives_a_worker():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "processes": False, "protocol": "tcp://", "silence_logs": 50}
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        model = sx.RoystonParmar.from_formula(FORMULA, frame(DATA), **EXCESS)
        victim = next(iter(cluster.workers.values()))
        assert victim.data
        client.sync(victim.close)
        found = model.fit()
    assert_same_fit(found, sx.RoystonParmar.from_formula(FORMULA, DATA, **EXCESS).fit())


def test_partitions_share_the_end_of_completed_follow_up():
    data = sx.datasets.load_mgus2()
    fits = [
        sx.SurvReg.from_formula(
            "Surv(futime, death) ~ sex", own, time_unit="months", completed=True
        ).fit()
        for own in (dd.from_pandas(data, 6), data)
    ]
    assert_same_fit(*fits)


def test_a_subset_that_depends_on_all_the_rows_is_refused():
    with pytest.raises(ValueError, match="subset depends on all the rows"):
        sx.SurvReg.from_formula(FORMULA, dd.from_pandas(DATA, 2), subset="age > age.mean()")
