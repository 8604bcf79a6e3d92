"""Saved results: whole, private when asked, and readable by every later release."""

import copy
import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.smpickle import load_pickle

import sm_excess as sx
from sm_excess.storage.saved import FORMAT_VERSION
from tests.cases import CASES, VARIANTS, WITH_OWN, cohort, ignoring, life_table, over, tolerant
from tests.saved import write
from tests.support import ROOT, assert_same_fit

pytestmark = tolerant
FOLDERS = [*write.FOLDER.glob("v[12]"), *map(zipfile.Path, write.FOLDER.glob("*.zip"))]
FIXTURES = [
    pytest.param(folder / name, expected, id=f"{folder.name}-{name}")
    for folder in sorted(FOLDERS, key=str)
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
]
#: Numbers that are computed anew, and were wrong in 0.2.0: an AIC with sampling weights, and an
#: estimate in intervals that are wider than the times' precision.
CORRECTED = {
    "mixture_cure": {"aic"},
    "mixture_cure_with_data": {"aic"},
    "net_intervals_with_data": {"table"},
}


def saved(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()


@pytest.fixture(scope="module")
def fits():
    return write.fits()


@ignoring("Progression-free survival is above")
@pytest.mark.parametrize(("path", "expected"), FIXTURES)
def test_a_file_of_any_format_version_opens_whole(path, expected):
    load = sx.load_json if path.name.endswith(".json") else sx.load
    found = write.numbers(load(io.BytesIO(path.read_bytes())), "with_data" in path.name)
    assert set(found) == set(expected)
    corrected = {} if "0.3.0" in str(path) else CORRECTED
    for name in expected.keys() - corrected.get(path.name.partition(".")[0], set()):
        assert_allclose(found[name], expected[name], rtol=1e-7, err_msg=name)


@ignoring("The estimate of")
def test_every_model_loads_in_a_new_process(fits, tmp_path):
    for name, res in fits.items():
        res.save(tmp_path / name, remove_data=True, **write.grid(res))
    code = (
        "import json, sys, sm_excess as sx; from tests.saved.write import numbers; "
        "loaded = [sx.load(path) for path in sys.argv[1:]]; "
        "print(json.dumps([[str(res.summary()), numbers(res, False)] for res in loaded]))"
    )
    paths = [tmp_path / name for name in fits]
    output = subprocess.check_output([sys.executable, "-c", code, *paths], cwd=ROOT)
    for res, (summary, found) in zip(fits.values(), json.loads(output), strict=True):
        assert summary == str(res.summary())
        for name, values in write.numbers(res, False).items():
            assert_allclose(found[name], values, rtol=1e-9)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_file_names_no_class(fits, remove_data):
    class Restricted(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("sm_excess", "restore")
            return sx.restore

    for res in fits.values():
        assert Restricted(
            io.BytesIO(saved(res, remove_data=remove_data))
        ).load().aic == pytest.approx(res.aic, nan_ok=True)


@over(WITH_OWN | {"rp_formula": VARIANTS["rp_formula"]})
def test_no_patients_row_is_left(case):
    data = cohort().set_axis([f"patient-{i}" for i in range(3000)])
    data["age"] += np.random.default_rng(0).uniform(0, 1e-3, 3000)
    own = data["year"].to_numpy() / 1000  # noqa: F841
    model = case.build(
        "Surv(time, dead) ~ center(age) + own", data, offset=data["rate"], **life_table()
    )
    res = model.fit(cov_type="cluster", cov_kwds={"groups": data.index})
    res.bootstrap(2, rng=0)
    whole, content = saved(res), saved(res, remove_data=True)
    assert b"patient-17" in whole
    assert b"patient-" not in content
    numbers = [argument for op, argument, _ in pickletools.genops(content) if op.name == "BINFLOAT"]
    # An array may start at any byte.
    in_arrays = [
        np.frombuffer(content, float, (len(content) - start) // 8, start) for start in range(8)
    ]
    numbers = pd.Series(np.concatenate([numbers, *in_arrays]))
    for name in ("age", "year", "time"):
        found = numbers[numbers.isin(data[name])].unique()
        # An inner knot may be someone's time.
        assert len(found) <= 5 * (name == "time")
    assert res.predict().shape == (3000,)

    res.remove_data()
    assert saved(res) == content
    assert res.model.exog is None
    with pytest.raises(ValueError, match="remove_data"):
        res.predict()


def test_the_effects_of_tiny_clusters_are_removed(registry):
    clusters = [
        f"person-{i}" if i < 100 else f"hospital-{h}" for i, h in enumerate(registry["hospital"])
    ]
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ agec", registry, groups=clusters).fit()
    content = saved(res, remove_data=True)
    assert b"person-" not in content
    assert pickle.loads(content).random_effects.equals(
        res.random_effects.filter(like="hospital", axis=0)
    )


@over(CASES)
def test_with_its_data_a_loaded_result_does_everything(case, tmp_path):
    data = cohort().astype({"region": "category"}).set_index(["clinic", "year"], drop=False)
    res = case.fit("Surv(time, dead) ~ agec + region", data, **life_table())
    res.save(tmp_path / "fit")
    for loaded in (
        type(res).load(tmp_path / "fit"),
        load_pickle(tmp_path / "fit"),
        copy.deepcopy(res),
    ):
        pd.testing.assert_series_equal(loaded.martingale_residuals, res.martingale_residuals)
        assert_same_fit(loaded.model.fit(), res)
    assert loaded.bootstrap(2, rng=0).params.equals(res.bootstrap(2, rng=0).params)
    assert loaded.model.fit(cov_type="cluster", cov_kwds={"groups": "region"}).converged


def test_a_result_opens_without_the_users_function(monkeypatch):
    def decades(age):
        return age / 10

    res = CASES["mixture"].fit("Surv(time, dead) ~ decades(age)", bhazard="rate")
    with pytest.warns(UserWarning, match="'decades', whose code is not saved"):
        loaded = pickle.loads(saved(res, remove_data=True))
    assert f"{res.llf:.3f}" in loaded.summary().as_text()
    with pytest.raises(ValueError, match="define it again"):
        loaded.predict(cohort()[:2])
    monkeypatch.setattr(sys.modules["__main__"], "decades", decades, raising=False)
    assert loaded.predict(cohort()[:2]).equals(res.predict(cohort()[:2]))


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade sm_excess"):
        sx.restore({"package": "sm_excess", "format": FORMAT_VERSION + 1})


def test_remove_data_takes_only_a_flag(us_table, tmp_path):
    with pytest.raises((TypeError, ValueError), match="remove_data must be True or False"):
        us_table.save(tmp_path / "table.pickle", remove_data="no")
    assert not list(tmp_path.iterdir())


def test_a_column_that_was_not_saved_is_asked_for_as_an_array(registry):
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ agec", registry.head(200)).fit()
    with pytest.raises(ValueError, match="keeps only the columns that it used"):
        pickle.loads(pickle.dumps(res)).bootstrap(2, groups="hospital")


def test_a_file_of_the_other_kind_names_its_reader(us_table, tmp_path):
    us_table.save(tmp_path / "saved")
    us_table.to_json(tmp_path / "shared")
    with pytest.raises(ValueError, match="open it with load_json"):
        sx.load(tmp_path / "shared")
    with pytest.raises(ValueError, match=r"sm_excess\.load opens"):
        sx.load_json(tmp_path / "saved")
