import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx
from sm_excess.exceptions import DelayedEntryWarning, UndefinedEstimateWarning
from sm_excess.workflows.imputation import PooledCurves

STATES = ["well", "ill", "dead"]
RATES = np.array([[0, 0.3, 0.1], [0.4, 0, 0.3]])
COLUMNS = ["id", "start", "stop", "state", "to"]


def fit(rows, by="1", **keywords):
    formula = f"Surv(start, stop, to) ~ {by}"
    return sx.AalenJohansen.from_formula(
        formula, rows, from_state="state", id="id", **keywords
    ).fit()


def simulated(count, seed, ill=0.3, late=0.3, unit=0.0):
    """Illness with recovery. Some start ill, some enter late, and a `unit` of time makes ties."""
    rng, stays = np.random.default_rng(seed), []

    def wait(mean):
        time = rng.exponential(mean)
        return np.ceil(time / unit) * unit if unit else time

    for person in range(count):
        state, now, entry = int(rng.random() < ill), 0.0, wait(1) * (rng.random() < late)
        end, own = entry + wait(8), (rng.integers(1, 9) / 4, rng.integers(1, 4), "ab"[person % 2])
        while state < 2 and now < end:
            total = RATES[state].sum()
            stop, to = now + wait(1 / total), rng.choice(3, p=RATES[state] / total)
            if stop > entry:
                status = STATES[to] if stop <= end else "censored"
                stays.append((person, max(now, entry), min(stop, end), STATES[state], status, *own))
            state, now = to, stop
    return pd.DataFrame(stays, columns=[*COLUMNS, "w", "f", "arm"])


def by_definition(rows, weights, times, which, from_state=None, given=0.0):
    """The (states, times) estimates, by a loop over the times."""
    state, to = (pd.Index(STATES).get_indexer(rows[name]) for name in ("state", "to"))
    start, stop = rows["start"].to_numpy(), rows["stop"].to_numpy()
    p = np.array([weights[(start == 0) & (state == at)].sum() for at in range(3)])
    p, area, before, found = p / p.sum(), np.zeros(3), given, []
    for time in np.unique(np.r_[stop[stop < max(times)], times, given]):
        if time > given:
            area, before = area + p * (time - before), time
        step = np.eye(3, dtype=weights.dtype)
        for at in np.flatnonzero((stop == time) & (to >= 0)):
            at_risk = weights[(start < time) & (time <= stop) & (state == state[at])].sum()
            step[state[at], [state[at], to[at]]] += np.array([-1, 1]) * weights[at] / at_risk
        p = p @ step
        if time == given:
            p = np.eye(3)[STATES.index(from_state)] if from_state else p * [1, 1, 0] / p[:2].sum()
        if time in times:
            found.append(p if which == "probability" else area)
    return np.transpose(found)


def table(res, times, column="estimate", **keywords):
    return res.summary_frame(times, **keywords)[column].unstack().loc[STATES].to_numpy()


@pytest.fixture(scope="module")
def rows():
    return simulated(300, 0, unit=0.25)


@pytest.fixture(scope="module")
def four():
    stays = [
        (1, 0, 1, "well", "ill"),
        (1, 1, 3, "ill", "dead"),
        (2, 0, 2, "well", "ill"),
        (2, 2, 4, "ill", "well"),
        (2, 4, 6, "well", "censored"),
        (3, 0, 2, "well", "dead"),
        (4, 0, 5, "well", "censored"),
    ]
    return pd.DataFrame(stays, columns=COLUMNS).astype({"start": float, "stop": float})


def test_without_censoring_the_estimates_are_shares_with_binomial_errors(four):
    res, times = fit(four), [0, 1, 2, 3, 4]
    shares = np.array([[4, 3, 1, 1, 2], [0, 1, 2, 1, 0], [0, 0, 1, 2, 2]]) / 4
    assert_allclose(table(res, times), shares)
    assert_allclose(table(res, times, "se"), np.sqrt(shares * (1 - shares) / 4))
    stays = np.array([[1, 2.5, 2, 4.5], [2, 2, 0, 0], [1.5, 0, 2.5, 0]])
    found = res.summary_frame([4.5], which="length_of_stay").loc[STATES]
    assert_allclose(found["estimate"], stays.mean(axis=1))
    assert_allclose(found["se"], stays.std(axis=1) / 2)
    assert_allclose(table(res, [4], from_state="ill", given=2)[:, 0], [0.5, 0, 0.5])
    assert_allclose(table(res, [3], given=2)[:, 0], [1 / 3, 1 / 3, 1 / 3])
    counts = res.risk_table([2, 6])
    assert counts.loc["ill"].to_dict("list") == {
        "at_risk": [1, 0],
        "events": [0, 2],
        "censored": [0, 0],
        "entered": [2, 0],
    }


def test_before_any_transition_the_limits_are_exact(four):
    res, share = fit(four), 1 - 0.025 ** (1 / 4)
    limits = np.array([[1 - share, 1], [0, share], [0, share]])
    assert_allclose(res.conf_int([0.5]).loc[STATES], limits)
    assert_allclose(res.conf_int([0.5], which="length_of_stay").loc[STATES], limits / 2)


def test_a_state_out_of_reach_has_exactly_zero(four):
    res = fit(four.query("id != 2"))
    for which in ("probability", "length_of_stay"):
        found = res.summary_frame([2, 4], which=which, state="well", from_state="ill", given=1)
        assert (found == 0).all(axis=None)


def test_a_transition_that_a_subset_lacks_has_no_hazard(four):
    res = fit(four, subset="start == 0")
    assert_allclose(table(res, [4])[:, 0], [0.25, 0.5, 0.25])
    assert "Nobody was seen to leave 'ill'" in str(res.summary())


def test_what_follows_the_last_stay_in_a_state_is_unknown(four):
    assert np.isnan(table(fit(four), [6.5])).all()
    rows = four.query("id != 2").copy()
    rows.loc[len(four)] = (5, 0, 0.5, "well", "ill")
    rows.loc[len(four) + 1] = (5, 0.5, 3.5, "ill", "censored")
    assert np.isnan(table(fit(rows), [3.5, 4])).tolist() == [[0, 0], [0, 1], [0, 1]]
    assert fit(rows).plot(state="ill").lines[0].get_xdata()[-1] == 3.5
    assert_allclose(table(fit(four.query("id in (1, 3)")), [99])[:, 0], [0, 0, 1])
    with pytest.warns(UndefinedEstimateWarning, match="Nobody is in 'ill'"):
        assert np.isnan(table(fit(four), [3], from_state="ill")).all()


def test_after_a_gap_only_a_later_start_is_known(rows):
    later = rows.assign(start=rows["start"] + 10, stop=rows["stop"] + 10)
    with pytest.warns(DelayedEntryWarning, match="from_state= and given="):
        res = fit(later)
    assert np.isnan([table(res, [13]), table(res, [13], given=11)]).all()
    expected = table(fit(rows), [3], from_state="ill", given=1)
    assert_allclose(table(res, [13], from_state="ill", given=11), expected)


@pytest.mark.parametrize("which", ["probability", "length_of_stay"])
@pytest.mark.parametrize(
    "start", [{}, {"given": 1.0}, {"given": 0.6}, {"from_state": "ill", "given": 0.5}]
)
def test_the_errors_are_the_derivatives_in_each_persons_weight(which, start):
    rows, times = simulated(30, 1, unit=0.25), [1.0, 1.6, 3.0]
    # A weight may change between one person's stays.
    rows["w"] *= 1 + rows.index % 2
    weights, res = rows["w"].to_numpy(), fit(rows, weights="w")
    # A complex step gives a derivative without cancellation.
    nudged = [weights * (1 + 1e-20j * (rows["id"] == id).to_numpy()) for id in rows["id"].unique()]
    found = np.array([by_definition(rows, own, times, which, **start) for own in nudged])
    assert_allclose(table(res, times, which=which, **start), found[0].real, atol=1e-12)
    errors = np.sqrt(np.sum((found.imag * 1e20) ** 2, axis=0))
    assert_allclose(table(res, times, "se", which=which, **start), errors, atol=1e-12)


def test_weights_ties_and_late_entry_agree_with_r():
    """survival 3.5-3: survfit(id=, istate=, weights=), and its summary with rmean=4."""
    res = fit(simulated(300, 0, ill=0, unit=0.25), weights="w")
    assert_allclose(table(res, [4])[:, 0], [0.3399867932, 0.2342322903, 0.4257809165])
    assert_allclose(table(res, [4], "se")[:, 0], [0.0368644803, 0.0331671242, 0.0364514852])
    stays = table(res, [4], which="length_of_stay")[:, 0]
    assert_allclose(stays, [2.349041332, 0.795897693, 0.855060975])


def test_mixed_starts_agree_with_r(rows):
    """survfit's own errors take the starting shares as known. These are from its derivatives."""
    res = fit(rows, weights="w")
    assert_allclose(table(res, [1])[:, 0], [0.543104617, 0.282449769, 0.174445615])
    assert_allclose(table(res, [1], "se")[:, 0], [0.03781432, 0.03367796, 0.02880671], rtol=1e-6)
    # With p0=c(0, 1, 0) and start.time=1.1.
    later = res.summary_frame([4], from_state="ill", given=1.1).loc[STATES]
    assert_allclose(later["estimate"], [0.304498634, 0.250398673, 0.445102693])
    assert_allclose(later["se"], [0.0444634295, 0.0424890734, 0.0514425971])


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.DelayedEntryWarning")
@pytest.mark.parametrize("seed", range(12))
def test_small_cohorts_in_any_order_and_split_anywhere(seed):
    rows = simulated(6 + 3 * seed, seed, unit=0.5 * (seed % 2))
    is_cut = (rows["start"] < 1.1) & (rows["stop"] > 1.1)
    early, late = rows[is_cut].assign(stop=1.1, to="censored"), rows[is_cut].assign(start=1.1)
    split = pd.concat([rows[~is_cut], early, late]).sample(frac=1, random_state=seed)
    res, times = fit(split.reset_index(drop=True), weights="w"), np.arange(1, 9) / 2
    for which, total in [("probability", 1), ("length_of_stay", times)]:
        found = table(res, times, which=which)
        expected = by_definition(rows, rows["w"].to_numpy(), times, which)
        assert np.isfinite(found[:, 0]).all()
        assert_allclose(found, np.where(np.isnan(found), np.nan, expected), atol=1e-12)
        assert np.nanmax(abs(found.sum(axis=0) - total)) < 1e-12
        whole = table(fit(rows, weights="w"), times, "se", which=which)
        assert_allclose(table(res, times, "se", which=which) ** 2, whole**2, atol=1e-12)
        frame = res.summary_frame(times, which=which).dropna()
        assert frame.eval("0 <= ci_lower <= estimate <= ci_upper").all()


def test_a_frequency_weight_repeats_a_person(rows):
    copies = [rows[rows["f"] > at].assign(id=rows["id"] + 1000 * at) for at in range(3)]
    repeated = fit(pd.concat(copies, ignore_index=True), weights="w")
    res = fit(rows, weights="w", freq_weights="f")
    for keywords in ({}, {"which": "length_of_stay", "given": 1}):
        assert_frame_equal(*(own.summary_frame([2, 4], **keywords) for own in (res, repeated)))
    assert_frame_equal(res.risk_table([2, 4]), repeated.risk_table([2, 4]))


def test_a_period_is_delayed_entry(rows):
    rows = rows.assign(year=2000.1 + rows["id"] % 6)
    opens, closes = 2003 - rows["year"], 2006 - rows["year"]
    clipped = rows.assign(
        start=np.maximum(rows["start"], opens),
        stop=np.minimum(rows["stop"], closes),
        to=rows["to"].where(rows["stop"] <= closes, "censored"),
    ).query("start < stop")
    res = fit(rows, period=(2003, 2006), year="year")
    assert_frame_equal(res.summary_frame([1, 3]), fit(clipped).summary_frame([1, 3]))


@pytest.mark.parametrize("given", [None, 1.0])
@pytest.mark.parametrize("weights", [{}, {"weights": "w", "freq_weights": "f"}])
def test_one_origin_is_the_cumulative_incidence(rows, given, weights):
    rows, times = rows.query("state == 'well'").drop_duplicates("id"), [1, 1.1, 2, 5, 99]
    incidence = sx.CumulativeIncidence.from_formula(
        "Surv(start, stop, to) ~ arm", rows, cause="ill", censored="censored", **weights
    ).fit()
    found = fit(rows, "arm", **weights).summary_frame(times, state="ill", given=given)
    assert_frame_equal(found, incidence.summary_frame(times, given=given), rtol=1e-9)


def test_groups_are_contrasted_state_by_state(rows):
    res = fit(rows, "arm")
    each = res.summary_frame([2], which="length_of_stay")
    found = res.summary_frame([2], which="length_of_stay", reference="a").loc["b"]
    assert_allclose(found["estimate"], (each.loc["b"] - each.loc["a"])["estimate"])
    assert_allclose(found["se"], np.hypot(each["se"]["b"], each["se"]["a"]))
    ratio = res.summary_frame([2], state="ill", reference="a", contrast="ratio")
    a, b = res.summary_frame([2], state="ill")["estimate"]
    assert ratio["estimate"].to_dict() == {("b", 2): pytest.approx(b / a)}


def test_plots_and_displays_show_the_table(rows):
    res = fit(rows, "arm")
    ax = res.plot(state="ill")
    assert [line.get_label() for line in ax.lines] == ["arm = a", "arm = b"]
    x, y = ax.lines[1].get_data()
    assert_allclose(y, res.summary_frame(x, state="ill").loc["b", "estimate"])
    assert len(res.plot(which="length_of_stay").lines) == 6
    assert "state = ill" in str(res.summary())
    assert "at_risk" in res._repr_html_()


def test_a_file_without_rows_withholds_small_groups_and_dates(rows, tmp_path):
    res = fit(rows.assign(arm=rows["arm"].where(rows["id"] > 2, "few")), "arm")
    res.save(tmp_path / "whole")
    assert_frame_equal(sx.load(tmp_path / "whole").summary_frame(), res.summary_frame())
    res.to_json(tmp_path / "first", times=[2, 2.25])
    with pytest.warns(UndefinedEstimateWarning, match="withholds length_of_stay"):
        sx.load_json(tmp_path / "first").to_json(tmp_path / "again")
    shared = sx.load_json(tmp_path / "again")
    found = shared.summary_frame([2, 2.25])
    assert_frame_equal(found.loc[["a", "b"]], res.summary_frame([2, 2.25]).loc[["a", "b"]])
    assert found.loc["few"].isna().all(axis=None)
    with pytest.warns(UndefinedEstimateWarning, match="withholds length_of_stay"):
        stays = shared.summary_frame([2, 2.25], which="length_of_stay")["estimate"]["a"]
    assert stays.isna().tolist() == [False, True] * 3
    for keywords in ({"given": 2}, {"from_state": "ill"}):
        with pytest.raises(ValueError, match="needs the rows"):
            shared.summary_frame([2.25], **keywords)


def test_pooling_the_same_curves_keeps_each_states_limits(rows):
    res = fit(rows)
    assert_frame_equal(
        PooledCurves([res, res]).summary_frame([2]), res.summary_frame([2]), rtol=1e-3
    )


def test_too_many_times_for_so_many_states_are_refused():
    at = np.arange(12_000)
    rows = {"id": at, "start": 0 * at, "stop": at + 1, "state": "well", "to": at % 49 + 1}
    with pytest.raises(ValueError, match="with 50 states the limit is 10,000"):
        fit(pd.DataFrame(rows), censored=[]).summary_frame([1], which="length_of_stay")


def test_what_cannot_be_estimated_is_refused(rows):
    with pytest.raises(ValueError, match="The group changes within a person"):
        fit(rows, "I(start > 1)")
    with pytest.raises(ValueError, match="gap between two stays"):
        fit(rows.assign(start=rows["start"] * 1.001))
    for keywords, message in [
        ({"state": "sick"}, "the states are"),
        ({"from_state": "dead"}, "Nothing follows"),
        ({"which": "ever"}, "length_of_stay"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(rows).summary_frame([1], **keywords)
