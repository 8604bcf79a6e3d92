"""The bootstrap and `fit_by`, in this process and on executors."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.data.rows import Rows
from sm_excess.estimation.covariance import resample
from tests.cases import CASES, WITH_CAUSES, cohort, life_table, over, tolerant

pytestmark = tolerant
FORMULA = "Surv(time, dead) ~ agec + male"


@over(WITH_CAUSES)
def test_a_replicate_is_the_fit_of_the_clusters_drawn(case):
    """A draw from two clusters has both of them, or one of them twice."""
    res, half = case.fit_with_table, np.arange(3000) % 2
    alone = [
        case.fit(data=cohort()[half == each], **life_table(), **case.same_knots(res))
        for each in (0, 1)
    ]
    possible = np.array([fit.params for fit in (res, *alone)])
    replicates = res.bootstrap(6, rng=0, groups=half).params.to_numpy()
    gaps = (abs(replicates[:, None] - possible) / res.bse.to_numpy()).max(axis=2)
    assert gaps.min(axis=1).max() < 1e-4
    assert set(gaps.argmin(axis=1)) == {0, 1, 2}


def test_the_bootstrap_agrees_with_the_sandwich():
    res = CASES["royston_parmar"].build(freq_weights="weight", **life_table()).fit(cov_type="HC0")
    found = res.bootstrap(40, rng=0)
    assert found.n_failed == 0
    # Forty replicates know a standard error to 11%.
    assert_allclose(found.bse, res.bse, rtol=0.35)
    mean, std, params = found
    assert params.shape == (40, len(res.params))
    assert std.equals(found.bse)
    assert ((found.conf_int()[0] < mean) & (mean < found.conf_int()[1])).all()


def test_whole_clusters_are_resampled():
    data = pd.concat([cohort()[:400].assign(person=range(400))] * 4)
    model = sx.RoystonParmar.from_formula(FORMULA, data, df=1)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "person"})
    by_cluster = clustered.bootstrap(80, rng=0)
    assert_allclose(by_cluster.bse["agec"], clustered.bse["agec"], rtol=0.2)
    named = model.fit().bootstrap(5, rng=0, groups="person")
    assert named.params.equals(clustered.bootstrap(5, rng=0).params)
    assert model.fit().bootstrap(30, rng=0).bse["agec"] < 0.7 * by_cluster.bse["agec"]


def test_a_cluster_drawn_twice_is_two_clusters():
    group = np.array([2, 0, 1, 0, 2, 2])
    rows = Rows(np.arange(6.0), np.ones(6, dtype=bool), group=group, stratum=group)
    drawn = resample(rows, group, np.random.default_rng(5))
    assert len(np.unique(drawn.stratum)) < len(np.unique(drawn.group)) == 3
    for label in range(3):
        members = drawn.time[drawn.group == label].astype(int)
        assert members.tolist() == np.flatnonzero(group == group[members[0]]).tolist()


def test_failed_replicates_are_counted():
    data = cohort()[:300].assign(rare=0)
    data.loc[data.index[data["dead"] == 1][0], "rare"] = 1
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ rare", data, df=1).fit()
    with pytest.warns(UserWarning, match="of 30 bootstrap replicates cannot be fitted"):
        found = res.bootstrap(30, rng=0)
    assert 0 < found.n_failed == 30 - len(found.params)


def test_fit_by_is_a_fit_for_each_group():
    data, cut = cohort(), 0.5  # noqa: F841
    formula, cluster = "Surv(time, dead) ~ I(agec > cut)", data["clinic"].to_numpy()
    table = sx.fit_by(
        sx.RoystonParmar,
        formula,
        data,
        by=["region", "sex"],
        df=1,
        bhazard=data["rate"].to_numpy(),
        subset="age < 80",
        fit_kwds={"cov_type": "cluster", "cov_kwds": {"groups": cluster}},
    )
    rows = data.query("region == 'south' and sex == 'male' and age < 80")
    one = sx.RoystonParmar.from_formula(formula, rows, df=1, bhazard="rate")
    one = one.fit(cov_type="cluster", cov_kwds={"groups": "clinic"})
    lines = table.query("region == 'south' and sex == 'male'").set_index("term")
    assert len(table) == 6 * 3
    assert_allclose(lines[["estimate", "se"]], np.column_stack([one.params, one.bse]))
    assert table["converged"].all()
    assert table["error"].isna().all()


def test_one_groups_failure_loses_no_other():
    data = cohort()
    data.loc[data["region"] == "south", "dead"] = 0
    data.loc[data.index[(data["region"] == "west") & (data["dead"] == 1)][0], "time"] = 0
    with pytest.warns(UserWarning) as caught:
        table = sx.fit_by(sx.RoystonParmar, FORMULA, data, by="region").set_index("region")
    assert [str(w.message).split(":")[0] for w in caught] == [
        "1 group could not be fitted ('south')",
        "1 group gave warnings ('west')",
    ]
    assert "no events" in table.loc["south", "error"]
    assert "at time 0" in table.loc["west", "warnings"].iloc[0]
    assert table.loc[["north", "west"], "estimate"].notna().all()
    with pytest.raises(TypeError, match="bhazzard"):
        sx.fit_by(sx.RoystonParmar, FORMULA, data, by="region", bhazzard="rate")


def test_fit_by_reads_completed_units_from_all_the_groups():
    data, formula = cohort(), "Surv(time, dead) ~ 1"
    data["time"] = np.floor(data["time"])
    data = data.query("sex == 'female' or time > 0")
    table = sx.fit_by(sx.SurvReg, formula, data, "sex").query("sex == 'male'")
    alone = sx.SurvReg.from_formula(formula, data, subset="sex == 'male'").fit()
    assert_allclose(table["estimate"], alone.params)


def test_fit_by_collects_predictions():
    def five_years(res):
        return res.get_prediction(times=[5], average=True).summary_frame()

    table = sx.fit_by(sx.RoystonParmar, FORMULA, cohort(), by="region", collect=five_years)
    assert list(table.columns[:3]) == ["region", "time", "predicted"]
    assert len(table) == 3


def test_fit_by_keeps_labels_and_survives_a_failure_to_collect():
    data = cohort().query("region != 'north' or sex == 'male'").rename(columns={"sex": "ratio"})
    arguments = sx.RoystonParmar, "Surv(time, dead) ~ region", data, "ratio"
    with pytest.warns(UserWarning, match="1 group gave warnings"):
        table = sx.fit_by(*arguments, df=1, collect=lambda res: res.exp_params())
    assert list(table.columns[:3]) == ["ratio", "term", "ratio_fit"]
    with pytest.warns(UserWarning, match="could not be fitted"):
        table = sx.fit_by(*arguments, df=1, collect=lambda res: res.params[["region[T.south]"]])
    assert table["error"].notna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("right_side", "absent", "kept"),
    [
        ("stage + agec", "A", ["agec"]),
        ("stage * agec + dep", "A", ["dep"]),
        ("stage + agec", "ABC", ["agec"]),
        ("C(stage, Sum) + agec", "C", ["agec"]),
        ("C(stage, levels=list('DCBA')) + agec", "D", ["agec"]),
        ("stage + agec", "B", None),
        ("C(stage, Treatment('D')) + agec", "A", None),
    ],
)
@pytest.mark.filterwarnings("ignore:1 group gave warnings")
def test_fit_by_gives_no_coefficient_against_another_reference(registry, right_side, absent, kept):
    data = registry[(registry["sex"] == "male") | ~registry["stage"].isin(list(absent))]
    formula = f"Surv(time, dead) ~ {right_side}"
    table = sx.fit_by(sx.SurvReg, formula, data, "sex").set_index(["sex", "term"])
    for sex, rows in data.groupby("sex", observed=True):
        alone = sx.SurvReg.from_formula(formula, rows).fit().params
        is_blanked = sex == "female" and kept is not None
        expected = alone[kept] if is_blanked else alone
        assert table.loc[sex, "estimate"].dropna().to_dict() == pytest.approx(expected.to_dict())
        assert table.loc[sex, "warnings"].notna().all() == is_blanked


def test_fit_by_finds_the_callers_function_in_any_formula():
    def halved(values):
        return values / 2

    data = cohort()
    males = data[data["sex"] == "male"]
    calls = [
        (
            sx.CauseSpecific,
            "Surv(time, cause) ~ 1",
            {"causes": {2: {"formula": "halved(agec)"}}},
        ),
        (sx.RoystonParmar, "Surv(time, dead) ~ agec", {"tvc": ["halved(agec)"], "tvc_df": 1}),
    ]
    for model, formula, keywords in calls:
        table = sx.fit_by(model, formula, data, "sex", **keywords)
        alone = model.from_formula(formula, males, **keywords).fit()
        assert_allclose(table.query("sex == 'male'")["estimate"], alone.params)


def test_fit_by_splits_the_callers_arrays_with_the_rows():
    data = cohort()
    decades, status = data["agec"].to_numpy(), data["dead"][::-1]  # noqa: F841
    table = sx.fit_by(sx.SurvReg, "Surv(time, status) ~ decades", data, "sex")
    alone = sx.SurvReg.from_formula("Surv(time, dead) ~ agec", data, subset="sex == 'male'").fit()
    assert_allclose(table.query("sex == 'male'")["estimate"], alone.params)


def test_fit_by_tells_its_own_model_from_that_of_each_cause():
    data, formula = cohort(), "Surv(time, cause) ~ agec"
    table = sx.fit_by(sx.CauseSpecific, formula, data, "sex", model=sx.SurvReg)
    males = data[data["sex"] == "male"]
    alone = sx.CauseSpecific.from_formula(formula, males, model=sx.SurvReg).fit()
    assert_allclose(table.query("sex == 'male'")["estimate"], alone.params)


class Recording(ThreadPoolExecutor):
    """An executor that keeps the arguments of each task."""

    def __init__(self):
        super().__init__(1)
        self.arguments = []

    def submit(self, function, *arguments):
        self.arguments.append(arguments)
        return super().submit(function, *arguments)


def test_fit_by_sends_no_variable_that_only_shares_a_word_with_the_call():
    df = weibull = cohort()
    with Recording() as executor:
        formula = "Surv(time, dead) ~ ns(agec, df=2)"
        sx.fit_by(sx.SurvReg, formula, df, "region", dist="weibull", executor=executor)
    for *shared, rows in executor.arguments:
        assert rows["region"].nunique() == 1
        assert len(pickle.dumps(shared)) < len(weibull)


def test_the_progress_bar(capsys):
    res = CASES["royston_parmar"].fit(data=cohort()[:300])
    res.bootstrap(3, progress=False)
    assert capsys.readouterr().err == ""
    res.bootstrap(3, progress=True)
    sx.fit_by(sx.RoystonParmar, FORMULA, cohort(), by="region", progress=True)
    shown = capsys.readouterr().err
    assert "bootstrap: 100%" in shown.lower()
    assert "fit_by: 100%" in shown
