"""Rows of stays: building them, and refusing those that are broken."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.exceptions import FitWarning, UndefinedEstimateWarning, ZeroTimeWarning
from tests.support import read_data

EVENTS = {"ill": ("itime", "ill"), "dead": ("time", "died")}


def fitted(rows, **keywords):
    keywords = {"from_state": "state", "id": "id", "df": 1} | keywords
    return sx.MultiState.from_formula("Surv(start, stop, to) ~ arm", rows, **keywords).fit()


def test_stays_by_hand():
    wide = pd.DataFrame(
        [[7, 2, 1, 6, 1], [8, None, 0, 4, 1], [9, 4, 1, 4, 1], [10, 2, 1, 8, 0], [11, 6, 1, 6, 0]],
        columns=["id", "itime", "ill", "time", "died"],
    )
    with pytest.warns(ZeroTimeWarning, match="1 event"):
        rows = sx.state_rows(wide.assign(arm=list("abcde")), "well", EVENTS)
    assert rows.attrs["n_moved"] == 1
    assert rows.to_numpy().tolist() == [
        [7, "a", 0, 2, "well", "ill"],
        [7, "a", 2, 6, "ill", "dead"],
        [8, "b", 0, 4, "well", "dead"],
        [9, "c", 0, 3, "well", "ill"],
        [9, "c", 3, 4, "ill", "dead"],
        [10, "d", 0, 2, "well", "ill"],
        [10, "d", 2, 8, "ill", "censored"],
        [11, "e", 0, 6, "well", "ill"],
    ]


@pytest.mark.parametrize("seed", range(5))
def test_heavy_ties_lose_no_event_and_no_time(seed):
    rng = np.random.default_rng(seed)
    end, names = rng.integers(1, 5, 300), ["a", "b", "c"]
    wide = {f"{name}_time": rng.integers(0, end + 1) for name in names} | {"dead_time": end}
    wide |= {name: rng.integers(0, 2, 300) for name in [*names, "dead"]}
    with pytest.warns(ZeroTimeWarning):
        rows = sx.state_rows(wide, "well", {k: (f"{k}_time", k) for k in [*names, "dead"]})
    assert (rows.stop > rows.start).all()
    assert_allclose((rows.stop - rows.start).groupby(rows.id).sum(), end)
    for name in [*names, "dead"]:
        entering = rows[rows.to == name]
        assert entering.id.tolist() == np.flatnonzero(wide[name]).tolist()
        assert (abs(entering.stop - wide[f"{name}_time"][entering.id]) < 2).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"itime": [1, 9]}, r"after death .*id 'b'"),
        ({"itime": [1, None]}, r"has no itime .*id 'b'"),
        ({"died": [1, None]}, r"died is missing .*id 'b'"),
        ({"time": [-1, 5]}, r"negative .*id 'a'"),
        ({"ill": [1, 2]}, "must be 0/1"),
        ({"id": ["a", "a"]}, "repeated"),
        ({"state": ["NSW", "QLD"]}, "'state'. Rename"),
    ],
)
def test_bad_wide_data(changes, message):
    wide = {"id": ["a", "b"], "itime": [1, 2], "ill": [1, 1], "time": [3, 5], "died": [0, 1]}
    with pytest.raises(ValueError, match=message):
        sx.state_rows(wide | changes, "well", EVENTS)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": 2.5}, "gap"),
        ({"start": 2.4}, "overlap"),
        ({"state": "home", "to": "hospital"}, "jumps"),
        ({"to": "dead"}, "goes on after 'dead'"),
        ({"to": "censored"}, "jumps"),
        ({"stop": 2.435803}, "does not end after"),
        ({"to": None}, "to is missing"),
        ({"stop": np.nan}, "stop is missing"),
    ],
)
def test_a_broken_history_names_the_patient(changes, message):
    rows = read_data("own/recovery")
    rows.loc[1, list(changes)] = list(changes.values())
    with pytest.raises(ValueError, match=rf"{message}.* 1 patient \(id 1\)"):
        fitted(rows)


def test_a_stay_in_a_final_state_of_any_name_is_refused():
    rows = read_data("own/relapse").replace("dead", "tot")
    extra = rows.iloc[[1]].assign(start=rows.stop[1], stop=9, state="tot", to="censored")
    with pytest.raises(ValueError, match=r"goes on after 'tot' for 1 patient \(id 1\)"):
        fitted(pd.concat([rows, extra]))


def test_order_spelling_and_codes_of_the_rows_do_not_matter():
    rows = read_data("own/recovery")
    wanted = fitted(rows, clock="reset").params
    untidy = rows.sample(frac=1, random_state=0).replace(
        {"to": {"home": " Home", "censored": "ALIVE"}}
    )
    pd.testing.assert_series_equal(fitted(untidy, clock="reset").params, wanted, atol=1e-6)
    codes = {"censored": 0, "home": 1, "hospital": 2, "dead": 3}
    numbered = rows.assign(state=rows.state.map(codes), to=rows.to.map(codes) * 1.0)
    res = fitted(numbered, clock="reset")
    assert list(res.transitions) == ["1>2", "1>3", "2>1", "2>3"]
    assert_allclose(res.params, wanted, atol=1e-6)


def test_minus_one_is_not_taken_for_a_state():
    rows, codes = read_data("own/recovery"), {"censored": -1, "home": 0, "hospital": 1, "dead": 2}
    rows = rows.assign(state=rows.state.map(codes), to=rows.to.map(codes))
    with pytest.raises(ValueError, match=r"censored=\[-1\]"):
        fitted(rows)
    assert fitted(rows, censored=-1).states == [0, 1, 2]


def test_splitting_a_stay_does_not_restart_its_clock():
    rows = read_data("own/recovery")
    cuts = [rows.start + (rows.stop - rows.start) * share for share in (0.3, 0.6)]
    split = pd.concat(
        [
            rows.assign(stop=cuts[0], to="censored"),
            rows.assign(start=cuts[0], stop=cuts[1], to="censored"),
            rows.assign(start=cuts[1]),
        ]
    )
    assert fitted(split, clock="reset").llf == pytest.approx(fitted(rows, clock="reset").llf)


def test_a_reset_clock_needs_to_know_when_a_late_stay_began():
    rows = read_data("own/relapse")
    late = rows[rows.stop > 1].assign(since=rows.start, start=np.maximum(rows.start, 1))
    with pytest.raises(ValueError, match="entered="):
        fitted(late, clock="reset")
    own = fitted(late, clock="reset", entered="since").transitions["relapse>dead"]
    formula = "Surv(start - since, stop - since, to == 'dead') ~ arm"
    alone = sx.RoystonParmar.from_formula(formula, late, "state == 'relapse'", df=1).fit()
    assert own.llf == pytest.approx(alone.llf)


def test_too_many_states_are_refused():
    rows = read_data("own/recovery")
    with pytest.raises(ValueError, match="the limit is 50"):
        fitted(rows.assign(to=rows.stop))


def test_a_number_for_the_living_is_not_taken_for_a_state():
    rows, codes = read_data("own/recovery"), {"home": 1, "hospital": 2, "dead": 3, "censored": 9}
    rows = rows.assign(state=rows.state.map(codes), to=rows.to.map(codes))
    with pytest.raises(ValueError, match="each of 3, 9 would count"):
        fitted(rows)
    assert fitted(rows, censored=9).states == [1, 2, 3]


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_level_that_never_reaches_a_state_needs_no_exit_from_it(dtype):
    rows = read_data("own/relapse")
    never = rows.id[~rows.id.duplicated(keep=False) & (rows.to != "relapse")][:12]
    rows["arm"] = rows.arm.astype(str).mask(rows.id.isin(never), "rare").astype(dtype)
    with pytest.warns(FitWarning):
        res = fitted(rows)
    pooled = rows.arm.astype(object).replace("rare", rows.arm.iloc[-1])
    with pytest.warns(FitWarning):
        wanted = fitted(rows.assign(b=pooled), transitions={"relapse>dead": {"formula": "b"}})
    with pytest.warns(UndefinedEstimateWarning, match="No stay in 'relapse' has 'rare'"):
        found = res.get_prediction(times=[3], average=True).predicted
    assert_allclose(found, wanted.get_prediction(times=[3], average=True).predicted, atol=1e-6)
    with pytest.warns(UndefinedEstimateWarning):
        later = res.predict({"arm": "rare"}, times=[3], from_state="relapse", given=1, state="dead")
    assert later.isna().all(axis=None)
    with pytest.raises(ValueError, match="has not seen"):
        res.predict({"arm": "other"}, times=[3])


def test_a_subset_of_later_stays_keeps_their_reset_clock():
    rows = read_data("own/relapse")
    whole = fitted(rows, clock="reset").transitions["relapse>dead"]
    assert fitted(rows, clock="reset", subset="state == 'relapse'").llf == pytest.approx(whole.llf)


def test_rows_without_an_id_may_share_an_index():
    rows = read_data("own/relapse").query("start == 0").replace({"to": {"relapse": "ill"}})
    twice = fitted(pd.concat([rows, rows]), id=None)
    assert twice.llf == pytest.approx(2 * fitted(rows, id=None).llf)


def test_an_unusual_word_for_the_living_is_not_taken_for_a_state():
    rows = read_data("own/recovery")
    with pytest.raises(ValueError, match=r"'NED', 'dead' would count.*censored=\[\]"):
        fitted(rows.replace("censored", "NED"))
    assert fitted(rows.replace("censored", "NED"), censored="NED").llf == fitted(rows).llf


def test_an_indicator_of_progression_that_counts_deaths_is_refused():
    wide = pd.DataFrame(
        {"pfs": [1.5, 2, 3, 4, 5], "os": [2.5, 2, 3, 4, 5], "died": [1, 1, 1, 1, 0]}
    )
    events = {"ill": ("pfs", "failed"), "gone": ("os", "died")}
    with pytest.raises(ValueError, match="3 of them at the same time"):
        sx.state_rows(wide.assign(failed=wide["died"]), "well", events)
    rows = sx.state_rows(wide.assign(failed=wide["pfs"] < wide["os"]), "well", events)
    assert rows["to"].tolist() == ["ill", "gone", "gone", "gone", "gone", "censored"]


def test_follow_up_ends_in_a_last_state_that_ends_it_for_most():
    wide = pd.DataFrame({"t1": [9.5, *range(1, 8)], "e1": 0, "t2": [2, *range(1, 8)], "e2": 1})
    rows = sx.state_rows(wide, "tx", {"recovered": ("t1", "e1"), "failed": ("t2", "e2")})
    assert rows["stop"].tolist() == wide["t2"].tolist()
    followed = sx.state_rows(wide.assign(t1=9.5), "tx", {"a": ("t1", "e1"), "b": ("t2", "e2")})
    assert (followed.groupby("id")["stop"].max() == 9.5).all()


def test_an_indicator_that_may_count_deaths_is_refused_in_rounded_times_too():
    rng = np.random.default_rng(0)
    ill, direct = rng.exponential(10, 400), rng.exponential(80, 400)
    death = np.where(ill < direct, ill + rng.exponential(6, 400), direct)
    wide = pd.DataFrame({"t1": np.ceil(np.minimum(ill, death)), "t2": np.ceil(death), "e": 1})
    with pytest.raises(ValueError, match="progression-free"):
        sx.state_rows(wide, "well", {"ill": ("t1", "e"), "dead": ("t2", "e")})


def test_a_last_state_ends_follow_up_beside_a_named_death():
    wide = pd.DataFrame({"t1": [5] * 8 + [9], "e1": [1] + [0] * 8, "t2": 5})
    events = {"cancer death": ("t1", "e1"), "other causes": ("t2", "e2")}
    rows = sx.state_rows(wide.assign(e2=1 - wide["e1"]), "well", events)
    assert rows["stop"].tolist() == [5] * 9


def test_an_event_that_ties_with_a_combined_state_by_chance_is_kept():
    wide = pd.DataFrame({"a": np.arange(1.0, 13), "b": 20.0, "yes": 1, "once": [1] + [0] * 11})
    events = {"a": ("a", "yes"), "b": ("b", "yes"), "relapse": ("b", "once"), "both": ("b", "yes")}
    with pytest.warns(ZeroTimeWarning):
        rows = sx.state_rows(wide, "well", events)
    assert rows["to"].value_counts().to_dict() == {"a": 12, "both": 12, "relapse": 1}


def test_a_state_that_combines_two_events_is_entered_directly():
    a, b = np.random.default_rng(0).uniform(1, 9, (2, 30))
    wide = pd.DataFrame({"a": a, "b": b, "both": np.maximum(a, b), "yes": 1, "end": 10, "no": 0})
    events = {name: (name, "yes") for name in ("a", "b", "both")} | {"dead": ("end", "no")}
    rows = sx.state_rows(wide, "well", events)
    paths = rows.groupby("id")["state"].agg(" ".join)
    assert paths.tolist() == np.where(a < b, "well a both", "well b both").tolist()
    assert_allclose(rows.query("to == 'both'")["stop"], wide["both"])
    with pytest.raises(TypeError, match="name the columns"):
        sx.state_rows(wide, "well", {"a": ("a", wide["a"].notna())})


def test_a_state_of_any_two_events_is_entered_directly():
    times = np.random.default_rng(0).uniform(1, 9, (30, 3))
    wide = pd.DataFrame(times, columns=list("abc")).assign(two=np.median(times, axis=1))
    for name in "abc":
        wide[f"had_{name}"] = wide[name] <= wide["two"]
    events = {name: (name, f"had_{name}") for name in "abc"} | {"two": ("two", "yes")}
    rows = sx.state_rows(wide.assign(yes=1), "well", events)
    assert rows.query("to != 'censored'")["to"].iloc[1::2].tolist() == ["two"] * 30
