import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import sm_excess as sx
from tests.nonparametric.support import net_survival

MODEL = "Surv(time, dead) ~ agec + stage"


@pytest.fixture(scope="module")
def data(registry):
    return registry.head(800)


def test_the_plot_shows_the_table(data, us_table):
    res = net_survival("Surv(time, dead) ~ sex", data, us_table, age_standard={0: 1, 70: 1})
    ax = res.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (years)", "Age-standardised net survival")
    assert [line.get_label() for line in ax.lines] == ["sex = female", "sex = male"]
    table = res.summary_frame().loc["male", "estimate"]
    assert_allclose(np.interp(table.index, *ax.lines[1].get_data()), table)


@pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")
@pytest.mark.parametrize("has_table", [True, False])
def test_an_excess_model_is_drawn_over_net_survival(data, us_table, has_table):
    lookup = {"life_table": us_table, "age": "age", "year": "year"}
    shared = {"subset": "dep > 1", "weights": "weight"}
    background = lookup if has_table else {"bhazard": "rate"}
    res = sx.RoystonParmar.from_formula(MODEL, data, **shared, **background).fit()
    ax = sx.plot_fit(res, by="sex", **({} if has_table else lookup))
    _, observed, _, fitted = ax.lines
    net = net_survival("Surv(time, dead) ~ sex", data, us_table, **shared)
    table = net.summary_frame().loc["male", "estimate"]
    assert_allclose(np.interp(table.index, *observed.get_data()), table)
    men = data.query("dep > 1 and sex == 'male'")
    curves = res.predict(men, times=fitted.get_xdata())
    assert_allclose(fitted.get_ydata(), np.average(curves, axis=0, weights=men["weight"]))
    if not has_table:
        with pytest.raises(ValueError, match="life_table=, age= and year="):
            sx.plot_fit(res)


def test_an_all_cause_model_is_drawn_over_kaplan_meier(data):
    rows = data.query("time > entry")
    res = sx.RoystonParmar.from_formula(MODEL, rows, entry="entry", id=rows.index).fit()
    ax = sx.plot_fit(res)
    expected = SurvfuncRight(rows["time"], rows["dead"], entry=rows["entry"])
    assert_allclose(ax.lines[0].get_ydata()[1:-1], expected.surv_prob)
    assert ax.get_title("left").startswith("Kaplan-Meier")


def test_a_model_with_a_random_effect_is_drawn_marginally(data):
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ 1", data, groups="stage").fit()
    fitted = sx.plot_fit(res).lines[1]
    expected = res.predict(data.head(1), times=fitted.get_xdata(), marginal=True)
    assert_allclose(fitted.get_ydata(), expected.iloc[0])


def test_what_cannot_be_overlaid_is_refused(data):
    with pytest.raises(TypeError, match="parametric model"):
        sx.plot_fit(data)
    with pytest.raises(ValueError, match="exact times"):
        sx.plot_fit(sx.RoystonParmar.from_formula("Interval(left, right) ~ 1", data).fit())
    with pytest.raises(ValueError, match="right is missing"):
        sx.plot_fit(sx.RoystonParmar.from_formula(MODEL, data).fit(), by="right")


def test_a_fit_to_completed_years_is_drawn_over_their_estimate():
    time = np.floor(np.random.default_rng(0).exponential(3, 500))
    res = sx.SurvReg.from_formula(
        "Surv(time, dead) ~ 1", {"time": time, "dead": np.ones(500)}
    ).fit()
    estimate = sx.plot_fit(res).lines[0].get_xydata()
    assert estimate[estimate[:, 0] <= 2][-1, 1] == pytest.approx(np.mean(time >= 2))


def weibull_mixture(rng, count):
    """Two equal groups with the excess cumulative hazards 0.1 and 0.5 times ``t ** 0.7``.

    The second also dies faster of other causes, so only Pohar Perme's weights give net survival.
    """
    is_old = np.arange(count) % 2
    excess = (rng.exponential(size=count) / np.where(is_old, 0.5, 0.1)) ** (1 / 0.7)
    death = np.minimum(excess, rng.exponential(1 / np.where(is_old, 0.2, 0.01)))
    rows = {"time": death.clip(max=6), "dead": death < 6, "old": is_old, "age": 40 + 40 * is_old}
    rates = pd.DataFrame({"age": range(100), "rate": np.where(np.arange(100) < 60, 0.01, 0.2)})
    years = pd.DataFrame({"year": range(2000, 2007)})
    return pd.DataFrame(rows), sx.LifeTable.from_frame(rates.merge(years, how="cross"))


def test_the_banded_hazard_is_the_true_one_from_end_to_end():
    rows, table = weibull_mixture(np.random.default_rng(0), 40_000)
    res = sx.SurvReg.from_formula(
        "Surv(time, dead) ~ old", rows, life_table=table, age="age", year=2000
    ).fit()
    ax = sx.plot_fit(res, which="hazard", alpha=0.001)
    estimate, fitted, population = ax.lines
    assert ax.get_ylabel() == "Excess hazard (per year)"

    def cumhaz(time):
        return -np.log((np.exp(-0.1 * time**0.7) + np.exp(-0.5 * time**0.7)) / 2)

    edges, steps = estimate.get_data()
    assert (edges[0], edges[-1]) == (0, 6)
    truth = np.diff(cumhaz(edges)) / np.diff(edges)
    assert steps[0] == pytest.approx(truth[0], rel=0.05)
    assert np.mean(steps[-6:-1] / truth[-5:]) == pytest.approx(1, abs=0.07)
    (band,) = ax.collections[0].get_paths()
    assert band.contains_points(np.c_[(edges[1:] + edges[:-1]) / 2, truth]).all()
    times = fitted.get_xdata()
    assert_allclose(fitted.get_ydata(), (cumhaz(times + 1e-7) - cumhaz(times)) / 1e-7, rtol=0.04)
    assert population.get_ydata()[0] == pytest.approx(0.105, rel=0.03)


def test_a_band_has_weighted_deaths_over_person_time(data):
    rows = data.query("time > entry")
    res = sx.SurvReg.from_formula(MODEL, rows, entry="entry", id=rows.index, weights="weight").fit()
    edges, steps = sx.plot_fit(res, which="hazard").lines[0].get_data()
    time, entry = (rows[name].to_numpy()[:, None] for name in ("time", "entry"))
    followed = (np.minimum(time, edges[1:]) - np.maximum(entry, edges[:-1])).clip(0)
    dies = (time > edges[:-1]) & (time <= edges[1:]) & rows[["dead"]].to_numpy(bool)
    weights = rows["weight"].to_numpy()
    assert_allclose(steps[:-1], (weights @ dies) / (weights @ followed))


def test_a_band_has_exact_poisson_limits():
    rows = {"time": [1.0, 2.0, 3.0, 4.0], "dead": [1, 0, 1, 0]}
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", rows, dist="exponential").fit()
    heights = sx.plot_fit(res, which="hazard").collections[0].get_paths()[0].vertices[:, 1]
    # Garwood's limits for 2 events, over 10 years.
    assert_allclose(np.unique(heights), [0.02422, 0.72247], rtol=1e-3)


def test_the_hazard_of_completed_years_is_not_too_low():
    time = np.floor(np.random.default_rng(0).exponential(1 / 1.5, 20_000))
    rows = {"time": time, "dead": np.ones(len(time))}
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", rows, dist="exponential").fit()
    edges, steps = sx.plot_fit(res, which="hazard").lines[0].get_data()
    assert not np.any(edges % 1)
    assert_allclose(steps[:2], 1.5, rtol=0.04)


@pytest.mark.parametrize("has_table", [True, False])
def test_total_survival_is_drawn_over_kaplan_meier(data, us_table, has_table):
    lookup = {"life_table": us_table, "age": "age", "year": "year"}
    own = sx.SurvReg.from_formula(MODEL, data, **lookup).fit()
    res = own if has_table else sx.SurvReg.from_formula(MODEL, data, bhazard="rate").fit()
    observed, fitted = sx.plot_fit(
        res, which="total_survival", **({} if has_table else lookup)
    ).lines
    assert_allclose(observed.get_ydata()[1:-1], SurvfuncRight(data["time"], data["dead"]).surv_prob)
    expected = own.predict(data, "total_survival", fitted.get_xdata()).mean()
    assert_allclose(fitted.get_ydata(), expected, rtol=1e-3)


def test_a_weibull_log_cumulative_hazard_is_straight(gbsg):
    res = sx.SurvReg.from_formula("Surv(years, status) ~ 1", gbsg).fit()
    ax = sx.plot_fit(res, which="log_cumhaz")
    (times, observed), (grid, fitted) = (line.get_data() for line in ax.lines)
    km = SurvfuncRight(gbsg["years"], gbsg["status"])
    assert_allclose(observed[:-1], np.log(-np.log(km.surv_prob[km.surv_times >= times[0]])))
    assert_allclose(fitted, np.log(-np.log(res.predict(gbsg.head(1), times=grid).iloc[0])))
    assert_allclose(np.diff(fitted, 2), 0, atol=1e-9)
    assert ax.get_xscale() == "log"


@pytest.fixture(scope="module")
def competing(mgus2):
    formula = "Surv(etime, event) ~ age"
    return {
        "hazards": sx.CauseSpecific.from_formula(formula, mgus2, df=2).fit(),
        "Fine-Gray": sx.FineGray.from_formula(formula, mgus2, cause=2).fit(),
        "odds": sx.LogitCIF.from_formula(formula, mgus2, cause=2).fit(),
    }


def assert_aalen_johansen(line, rows, cause):
    with np.errstate(all="ignore"):  # statsmodels' standard error divides by 0 at the last death
        expected = CumIncidenceRight(rows["etime"], rows["event"])
    times, values = line.get_data()
    drawn = values[np.searchsorted(times, expected.times, "right") - 1]
    assert_allclose(drawn, expected.cinc[cause - 1], atol=1e-12)


def test_every_cause_is_drawn_over_aalen_johansen(competing, mgus2):
    lines, men = sx.plot_fit(competing["hazards"], by="sex").lines, mgus2.query("sex == 'male'")
    for cause in (1, 2):
        assert_aalen_johansen(lines[1 + cause], men, cause)
        times, fitted = lines[5 + cause].get_data()
        assert_allclose(fitted, competing["hazards"].predict(men, times=times, cause=cause).mean())


def test_models_of_different_kinds_are_drawn_for_the_cause_that_they_share(competing, mgus2):
    observed, *fitted = sx.plot_fit(competing).lines
    assert_aalen_johansen(observed, mgus2, 2)
    times, values = fitted[1].get_data()
    assert_allclose(values, competing["Fine-Gray"].predict(mgus2, times=times).mean())


def test_a_causes_hazard_is_that_of_its_own_events(competing):
    res = competing["hazards"]
    drawn = sx.plot_fit(res, which="hazard", cause=1), sx.plot_fit(res.causes[1], which="hazard")
    assert_allclose(*(ax.lines[0].get_xydata() for ax in drawn))


def test_split_follow_up_gives_the_same_incidence(mgus2):
    rows = mgus2.assign(person=mgus2.index, start=0.0)
    split = pd.concat(
        [
            rows.assign(etime=rows["etime"] / 2, event=0),
            rows.assign(start=rows["etime"] / 2),
        ],
        ignore_index=True,
    )
    formula = "Surv(start, etime, event) ~ 1"
    res = sx.CauseSpecific.from_formula(formula, split, id="person", df=1).fit()
    assert_aalen_johansen(sx.plot_fit(res).lines[1], mgus2, 2)
    split["late"] = split["start"] > 0
    res = sx.CauseSpecific.from_formula(formula, split, id="person", df=1).fit()
    with pytest.raises(ValueError, match="changes within a person"):
        sx.plot_fit(res, by="late")


def test_several_fits_in_several_groups_differ_without_colour(competing):
    *panels, together = sx.plot_fit(competing, by="sex").figure.axes
    assert [ax.get_title("left") for ax in panels] == ["sex = female", "sex = male"]
    assert len({line.get_marker() for line in together.lines}) == 4
    lines = sx.plot_fit(competing, by="sex", panels=False).lines
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == 8


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("hazards", {"which": "density"}, "which must be"),
        ("hazards", {"cause": 3}, "cause must be one of"),
        ("hazards", {"which": "survival", "cause": 1}, "leave out cause="),
        ("hazards", {"by": "etime"}, "Group a measurement"),
        ("Fine-Gray", {"cause": 1}, "cause must be one of 2"),
        ("Fine-Gray", {"which": "hazard"}, "only 'cif'"),
        ("one cause", {"which": "cif"}, "needs competing risks"),
        ("one cause", {"cause": 1}, "needs fits of CauseSpecific"),
    ],
)
def test_what_a_model_lacks_is_refused(competing, name, keywords, message):
    fits = competing | {"one cause": competing["hazards"].causes[1]}
    with pytest.raises(ValueError, match=message):
        sx.plot_fit(fits[name], **keywords)


def test_a_periods_hazard_has_only_the_follow_up_within_it(data):
    start, stop = data["year"].max() - 4, data["year"].max()
    res = sx.SurvReg.from_formula(MODEL, data, period=(start, stop), year="year").fit()
    edges, steps = sx.plot_fit(res, which="hazard").lines[0].get_data()
    entry, time = (start - data["year"]).clip(lower=0), data["time"].clip(upper=stop - data["year"])
    followed = (time.clip(upper=edges[1]) - entry).clip(lower=0).sum()
    deaths = data["dead"][(time == data["time"]) & (entry < time) & (time <= edges[1])].sum()
    assert steps[0] == pytest.approx(deaths / followed)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ZeroTimeWarning")
@pytest.mark.parametrize("has_table", [True, False])
def test_states_are_drawn_over_aalen_johansen(has_table, us_table):
    events = {"pcm": ("ptime", "pstat"), "dead": ("futime", "death")}
    rows = sx.state_rows(sx.datasets.load_mgus2().head(400), start="mgus", events=events)
    rows["sex"] = np.where(rows["sex"].str.lower().str.startswith("m"), "male", "female")
    shared = {"data": rows, "from_state": "state", "id": "id"}
    table = {"life_table": us_table, "age": 50, "year": 1970, "time_unit": "months"}
    res = sx.MultiState.from_formula(
        "Surv(start, stop, to) ~ sex", df=1, **shared, **(table if has_table else {})
    ).fit()
    estimate = sx.AalenJohansen.from_formula("Surv(start, stop, to) ~ sex", **shared).fit()
    _, observed, _, fitted = sx.plot_fit(res, by="sex", state="dead").lines
    x, y = observed.get_data()
    assert_allclose(y, estimate.summary_frame(x, state="dead").loc["male", "estimate"])
    men, (x, y) = rows.query("sex == 'male' and start == 0"), fitted.get_data()
    assert_allclose(y, np.ravel(res.predict(men, times=x, state="dead", average=True)), atol=1e-6)
    if not has_table:
        assert len(sx.plot_fit(res).lines) == 6
        with pytest.raises(ValueError, match="transitions"):
            sx.plot_fit(res, which="hazard")


def test_months_are_not_taken_for_years_in_a_later_life_table(us_table):
    data = sx.datasets.simulate_registry(300, rng=0)
    months = data.assign(time=data["time"] * 12, rate=data["rate"] / 12)
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", months, bhazard="rate").fit()
    population = {"life_table": us_table, "age": "age", "year": "year"}
    with pytest.raises(ValueError, match="time_unit="):
        sx.plot_fit(res, **population)
    x, y = sx.plot_fit(res, time_unit="months", **population).lines[0].get_data()
    net = sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", data, **population).fit()
    assert np.interp(24, x, y) == pytest.approx(net.summary_frame([2])["estimate"].item(), abs=1e-4)


@pytest.mark.parametrize("slip", ["months", "table"])
def test_a_later_life_table_must_have_the_fits_rates(us_table, slip):
    data = sx.datasets.simulate_registry(300, rng=0).query("time < 1.5")
    changes = {"months": {"time": data["time"] * 12, "rate": data["rate"] / 12}}
    data = data.assign(**changes.get(slip, {"rate": data["rate"] * 2}))
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate").fit()
    population = {"life_table": us_table, "age": "age", "year": "year"}
    with pytest.raises(ValueError, match="are 0.5 times" if slip == "table" else "time_unit="):
        sx.plot_fit(res, **population)
    with pytest.raises(ValueError, match="times the fit's bhazard"):
        sx.compare_units(res, "sex", 1, **population)


def test_one_soaring_hazard_does_not_flatten_the_others():
    rows = pd.DataFrame({"time": np.random.default_rng(0).weibull(2, 300).clip(max=1.5)})
    call = "Surv(time, time < 1.5) ~ 1", rows
    dists = ["gompertz", "weibull", "gamma", "lognormal"]
    fits = {dist: sx.SurvReg.from_formula(*call, dist=dist).fit() for dist in dists}
    top = sx.plot_fit(fits, which="hazard", horizon=8).get_ylim()[1]
    hazards = {dist: fit.predict({}, "hazard", [8]).iloc[0, 0] for dist, fit in fits.items()}
    assert hazards["weibull"] < top < hazards["gompertz"] / 10
