"""What `speed.py` times: each job goes from a data frame to estimates with standard errors."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import sm_excess as sx

COHORT = 17_867
FORMULA = "Surv(time, dead) ~ agec + male + stage + dep"
BY_STAGE = "Surv(time, dead) ~ stage"
COVARIATES = [f"x{i + 1}" for i in range(10)]
POPULATION = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
US_TABLE = Path(sx.datasets.__file__).parent / "data" / "us_life_table.csv"
TIMES = [1, 5, 10]
YEARS = np.arange(1.0, 21)


@cache
def registry(rows=COHORT):
    """The cohort, with forty sites. Past a million rows it repeats, with its times jittered."""
    data = sx.datasets.simulate_registry(min(rows, 1_000_000), rng=1).astype({"dep": "category"})
    if rows > len(data):
        data = pd.concat([data] * (rows // len(data)), ignore_index=True)
        data["time"] *= np.random.default_rng(1).uniform(0.999, 1, len(data))
    return data.assign(site=np.arange(len(data)) % 40)


def small_areas(rows):
    """The cohort in areas of about 100 patients, within 20 regions. Both have an effect."""
    data, rng = registry(rows), np.random.default_rng(3)
    area = rng.integers(rows // 100, size=rows)
    effect = rng.normal(0, 0.2, rows // 100)[area] + rng.normal(0, 0.2, 20)[area % 20]
    return data.assign(area=area, region=area % 20, time=data["time"] * np.exp(-effect))


def competing(rows=200_000):
    data = sx.datasets.simulate_competing_risks(rows, rng=1)
    data = data.rename(columns={"z1": "x1", "z2": "x2"})
    rng = np.random.default_rng(2)
    return data.assign(**{name: rng.normal(size=rows) for name in COVARIATES[2:]})


def simulated_tneh():
    return sx.datasets.simulate_tneh(20_000, rng=1)


def testiscancer():
    folder = os.environ.get("SM_EXCESS_OUTSIDE_DATA")
    if not folder:
        return None
    data = pd.read_csv(Path(folder) / "testiscancer.csv")
    names = {"time_obs": "time", "event": "dead", "ehazard": "rate", "cumehazard": "cumrate"}
    return data.rename(columns=names | {"age_crmin": "agec"})


def excess(model, formula=FORMULA, check=None, bhazard="rate", **keywords):
    """A job that fits the model of that name, and gives the coefficient `check` or the llf."""

    def job(data):
        res = getattr(sx, model).from_formula(formula, data, bhazard=bhazard, **keywords).fit()
        return res.llf if check is None else res.params[check]

    return job


@cache
def fitted(rows):
    return sx.RoystonParmar.from_formula(FORMULA, registry(rows), df=5, bhazard="rate").fit()


@cache
def fitted_with_table():
    formula = "Surv(time, dead) ~ agec + male + stage"
    return sx.RoystonParmar.from_formula(formula, registry(), **POPULATION).fit()


def mean_of(prediction):
    return prediction.summary_frame()["predicted"].mean()


def standardised(data, times=20):
    grid = np.arange(1, times + 1) * 10 / times
    return mean_of(fitted(len(data)).get_prediction(data, times=grid, average=True))


def life_expectancy_lost(data):
    return mean_of(fitted_with_table().get_prediction(data[:50], "life_expectancy_lost"))


def standardised_expectancy_lost(data):
    return mean_of(fitted_with_table().get_prediction(data, "life_expectancy_lost", average=True))


def standardised_years_lost(data):
    res = fitted_with_table()
    return mean_of(res.get_prediction(data, "life_years_lost", times=[60], average=True))


def lifetime_curve(data, **waning):
    asked = {"times": np.arange(481) / 12, "average": True, **waning}
    return mean_of(fitted_with_table().get_prediction(data, "total_survival", **asked))


def trial():
    return sx.datasets.load_gbsg().assign(sex="female", year=1987)


def simulated_total_survival(model, data):
    formula = "Surv(years, status) ~ hormon + age + nodes + size"
    res = getattr(sx, model).from_formula(formula, data, **POPULATION).fit()
    asked = {"times": np.linspace(0, 40, 481), "interval": "simulation", "n_sim": 1000, "rng": 0}
    return mean_of(res.get_prediction(which="total_survival", average=True, **asked))


def gap(data):
    options = {"reference": 0, "which": "survival", "times": [5], "exog": data}
    return fitted_with_table().decompose("male", 1, **options).summary_frame()


@cache
def fitted_with_levels(levels):
    data = registry().assign(level=np.random.default_rng(0).integers(levels, size=COHORT))
    formula = "Surv(time, dead) ~ agec + stage + C(level)"
    return sx.RoystonParmar.from_formula(formula, data, bhazard="rate").fit()


def marginal_effects(levels, data):
    return fitted_with_levels(levels).get_margeff(times=[5]).margeff.sum()


def area_effects(data):
    res = sx.RoystonParmar.from_formula(f"{FORMULA} + ranef(area)", data, bhazard="rate").fit()
    res.summary()
    return res.random_effects["se"].mean()


def tneh(data):
    options = {"alpha_formula": "agec", "bhazard": "rate", "cum_bhazard": "cumrate"}
    return sx.TNEH.from_formula("Surv(time, dead) ~ agec", data, **options).fit().llf


def competing_risks(model):
    formula = f"Surv(time, status) ~ {' + '.join(COVARIATES)}"
    return lambda data: getattr(sx, model).from_formula(formula, data).fit().params.iloc[0]


def comprisk(data):
    from comprisk import FineGrayRegression

    outcome = {"time": data["time"].to_numpy(), "event": data["status"].to_numpy()}
    return FineGrayRegression(robust_se=True).fit(data[COVARIATES].to_numpy(), **outcome).coef_[0]


def surpyval_regression(model, data):
    import surpyval

    fitter = surpyval.WeibullAFT if model == "weibull" else surpyval.RoystonParmarRegression(df=5)
    rows = data.assign(censored=1 - data["dead"])
    fit = fitter.fit_from_df(rows, "time", c_col="censored", formula=FORMULA.split("~")[1])
    fit.standard_errors()
    return -fit.neg_ll()


def surpyval_fine_gray(data):
    from surpyval.univariate.competing_risks.regression import FineGray

    causes = np.where(data["status"] == 0, None, data["status"])
    fit = FineGray.fit(data["time"].to_numpy(), data[COVARIATES].to_numpy(), causes, event=1)
    fit.standard_errors()
    return fit.params[0]


@cache
def surpyval_rates():
    from surpyval import RateTable

    return RateTable.from_df(pd.read_csv(US_TABLE), "age", "rate", "year", "sex")


def surpyval_pohar_perme(data):
    from surpyval import RelativeSurvival

    rows = data.assign(censored=1 - data["dead"])
    columns = {"c_col": "censored", "year_col": "year", "stratum_col": "sex"}
    fit = RelativeSurvival.fit_from_df(rows, "time", "age", surpyval_rates(), **columns)
    fit.cb(5)
    return fit.sf(5)


def net_survival(data, groups="1", **keywords):
    formula = f"Surv(time, dead) ~ {groups}"
    return sx.NetSurvival.from_formula(formula, data, **POPULATION, **keywords).fit()


def pohar_perme(data, **keywords):
    res = net_survival(data, **keywords)
    res.summary_frame()
    return res.summary_frame([5])["estimate"].item()


def kaplan_meier(data):
    res = sx.KaplanMeier.from_formula("Surv(time, dead) ~ 1", data).fit()
    res.summary_frame()
    res.quantile()
    return res.summary_frame([5], which="rmst")["estimate"].item()


def crude_probabilities(data):
    res = net_survival(data)
    res.summary_frame(TIMES, which="cif_other")
    return res.summary_frame(TIMES, which="cif")["estimate"].iloc[1]


def age_standardised(data):
    res = net_survival(data, "site + sex", age_standard="ICSS1")
    return res.summary_frame(TIMES)["estimate"].mean()


def report(data):
    options = {"times": TIMES, "age_standard": "ICSS1", "progress": False}
    found = sx.survival_report("Surv(time, dead) ~ site + sex", data, **options, **POPULATION)
    return found.table["standardized"].mean()


@cache
def mgus2_stays():
    events = {"pcm": ("ptime", "pstat"), "dead": ("futime", "death")}
    rows = sx.state_rows(sx.datasets.load_mgus2().dropna(subset="mspike"), "mgus", events)
    return rows.assign(start=rows["start"] / 12, stop=rows["stop"] / 12)


def many_stays(rows):
    stays = mgus2_stays()
    copies = [stays.assign(id=stays["id"] + 10_000 * at) for at in range(rows // len(stays))]
    return pd.concat(copies, ignore_index=True)


def illness_death(data, **keywords):
    formula = "Surv(start, stop, to) ~ age + mspike"
    return sx.MultiState.from_formula(formula, data, from_state="state", id="id", **keywords).fit()


@cache
def fitted_states(clock, df):
    return illness_death(mgus2_stays(), clock=clock, df=df)


def one_course(clock, data):
    patient = {"age": 70, "mspike": 1}
    return mean_of(fitted_states(clock, 1).get_prediction(patient, times=YEARS, state="pcm"))


@cache
def fitted_by_surpyval(clock):
    from surpyval.multistate import ParametricMultiStateRegression

    rows = mgus2_stays().assign(to=lambda rows: rows["to"].mask(rows["to"] == "censored"))
    columns = {"tl_col": "start", "i_col": "id", "clock": clock}
    return ParametricMultiStateRegression.fit_from_df(
        rows, "stop", ["age", "mspike"], "to", "state", **columns
    )


def surpyval_course(clock, data):
    model = fitted_by_surpyval(clock)
    model.occupancy_se(YEARS, [70, 1], "pcm")
    return np.mean(model.occupancy(YEARS, [70, 1], "pcm"))


def standardised_course(data, most=None):
    patients, res = data[data["start"] == 0][:most], fitted_states("forward", 3)
    return mean_of(res.get_prediction(patients, times=YEARS, state="pcm", average=True))


@dataclass(frozen=True)
class Workload:
    """`job` returns the number to check, and `peers` maps a package to its own job."""

    name: str
    job: Callable
    peers: dict = field(default_factory=dict)
    data: Callable = registry
    tolerance: float = 0.05


royston_parmar = excess("RoystonParmar", df=5)
fine_gray = competing_risks("FineGray")
monthly = partial(pohar_perme, breaks=np.linspace(0, 10, 121))
weibull = excess("SurvReg", dist="weibull")
generalised_gamma = excess("SurvReg", dist="gengamma")


def tensor(term):
    return excess("FlexibleHazard", BY_STAGE, "stage[T.D]", time_formula=term)


def at_five_sites(data):
    parts = np.array_split(np.arange(len(data)), 5)
    rows = data.drop(columns="site")
    return royston_parmar(
        sx.Federation({str(at[0]): sx.Site(rows[at[0] : at[-1] + 1]) for at in parts})
    )


@cache
def partitioned(rows):
    return importlib.import_module("dask.dataframe").from_pandas(registry(rows), npartitions=8)


WORKLOADS = [
    *(
        Workload(f"RoystonParmar, {name}", job, data=partial(registry, 1_000_000))
        for name, job in [
            ("pooled", royston_parmar),
            ("at five sites", at_five_sites),
            ("on Dask's threads", lambda data: royston_parmar(partitioned(len(data)))),
        ]
    ),
    Workload("RoystonParmar, df=5", royston_parmar, {"rstpm2": "royston_parmar"}),
    Workload(
        "RoystonParmar, df=5",
        royston_parmar,
        {"rstpm2": "royston_parmar"},
        partial(registry, 200_000),
    ),
    Workload(
        "RoystonParmar, normal effect",
        excess("RoystonParmar", groups="hospital"),
        {"rstpm2": "royston_parmar_normal"},
    ),
    # The bases differ, so the check is on a coefficient, to a tenth of its standard error.
    Workload(
        "RoystonParmar, penalised",
        excess("RoystonParmar", check="agec", penalized=True),
        {"rstpm2": "penalised"},
        tolerance=1e-3,
    ),
    # survPen integrates across the knot with one 20-point rule, which costs it about 0.05.
    Workload(
        "FlexibleHazard, cubic",
        excess("FlexibleHazard", knots=[1]),
        {"mexhaz": "log_hazard", "survPen": "log_hazard_survpen"},
        tolerance=0.1,
    ),
    Workload(
        "FlexibleHazard, tvc",
        excess("FlexibleHazard", knots=[1], tvc="agec"),
        {"mexhaz": "log_hazard_tvc", "survPen": "log_hazard_tvc_survpen"},
        tolerance=0.1,
    ),
    Workload(
        "FlexibleHazard, normal effect",
        excess("FlexibleHazard", knots=[1], groups="hospital"),
        {"mexhaz": "log_hazard_normal"},
    ),
    Workload(
        "FlexibleHazard, s(age), penalised, tvc",
        excess("FlexibleHazard", "Surv(time, dead) ~ s(age) + stage", penalized=True, tvc="agec"),
    ),
    Workload(
        "Tensor of time and age",
        tensor("te(time, age, df=[6, 5])"),
        {"survPen": "tensor_of_two"},
        tolerance=1e-3,
    ),
    Workload(
        "Tensor of time, age and year",
        tensor("te(time, age, year, df=[6, 5, 4])"),
        {"survPen": "tensor_of_three"},
        tolerance=1e-3,
    ),
    Workload("SurvReg, Weibull", weibull, {"flexsurv": "weibull"}),
    Workload("SurvReg, generalised gamma", generalised_gamma, {"flexsurv": "gengamma"}),
    # SurPyval's regressions take no population mortality.
    Workload(
        "RoystonParmar, df=5, all causes",
        excess("RoystonParmar", bhazard=None, df=5),
        {"surpyval": partial(surpyval_regression, "spline")},
    ),
    Workload(
        "SurvReg, Weibull, all causes",
        excess("SurvReg", bhazard=None),
        {"surpyval": partial(surpyval_regression, "weibull")},
    ),
    Workload("TNEH, testiscancer", tneh, {"curesurv": "tneh"}, testiscancer),
    Workload("TNEH", tneh, {"curesurv": "tneh_with_starts"}, simulated_tneh),
    Workload(
        "FineGray, 10 covariates",
        fine_gray,
        {"comprisk": comprisk, "mets": "fine_gray"},
        competing,
        tolerance=1e-5,
    ),
    Workload(
        "FineGray, 10 covariates",
        fine_gray,
        {"surpyval": surpyval_fine_gray},
        partial(competing, 20_000),
        tolerance=1e-5,
    ),
    Workload(
        "Standardised survival, 20 times", standardised, {"rstpm2": "standardised"}, tolerance=1e-4
    ),
    *(Workload(f"get_margeff, {n} levels", partial(marginal_effects, n)) for n in (20, 200)),
    Workload("Standardised years lost to 60 years", standardised_years_lost, tolerance=1e-6),
    *(
        Workload(
            f"1,000 draws of standardised survival, {model}",
            partial(simulated_total_survival, model),
            data=trial,
        )
        for model in ("SurvReg", "RoystonParmar")
    ),
    Workload(
        "Life expectancy lost, 50 patients",
        life_expectancy_lost,
        {"cuRe": "life_expectancy_lost"},
    ),
    Workload(
        "Pohar Perme",
        pohar_perme,
        {"relsurv": "pohar_perme", "surpyval": surpyval_pohar_perme},
        tolerance=5e-4,
    ),
    Workload("Pohar Perme, monthly breaks", monthly, {"popEpi": "monthly"}, tolerance=5e-4),
    Workload(
        "Crude probabilities",
        crude_probabilities,
        {"relsurv": "crude_probabilities"},
        tolerance=5e-4,
    ),
    Workload(
        "ICSS1 net survival, 80 groups",
        age_standardised,
        data=partial(registry, 1_000_000),
        tolerance=1e-6,
    ),
    Workload(
        "survival_report, 80 groups",
        report,
        data=partial(registry, 1_000_000),
        tolerance=1e-4,
    ),
    *(
        Workload(
            f"One illness-death curve, {clock} clock",
            partial(one_course, clock),
            {"surpyval": partial(surpyval_course, clock)},
            mgus2_stays,
            tolerance=1e-5,
        )
        for clock in ("forward", "reset")
    ),
    *(
        Workload(
            f"Standardised lifetime curve, {name}",
            partial(lifetime_curve, **waning),
            data=partial(registry, 686),
        )
        for name, waning in [("plain", {}), ("waning", {"waning": (5, 10), "wane_to": {"male": 0}})]
    ),
    Workload(
        "Standardised illness-death curve, 300 patients",
        partial(standardised_course, most=300),
        {"rstpm2": "illness_death"},
        mgus2_stays,
        tolerance=1e-5,
    ),
]


@dataclass(frozen=True)
class Growth:
    """A job to time at the `largest` number of rows, and at a tenth of it."""

    name: str
    job: Callable
    data: Callable = registry
    largest: int = 1_000_000


GROWTH = [
    Growth("RoystonParmar, df=5", royston_parmar, largest=10_000_000),
    Growth("FineGray, 10 covariates", fine_gray, competing, largest=10_000_000),
    Growth("survival_report, 80 groups", report, largest=10_000_000),
    Growth("SurvReg, generalised gamma", generalised_gamma),
    Growth("CauseSpecific, 10 covariates", competing_risks("CauseSpecific"), competing),
    Growth("Tensor of time and age", tensor("te(time, age, df=[6, 5])")),
    Growth("ranef, an area for each 100 rows", area_effects, small_areas),
    Growth("Standardised survival, 100 times", partial(standardised, times=100)),
    Growth("Standardised life expectancy lost", standardised_expectancy_lost),
    Growth("MultiState, a reset clock", partial(illness_death, clock="reset"), many_stays),
    Growth("Standardised illness-death curve", standardised_course, many_stays, largest=100_000),
    Growth("decompose", gap),
    Growth("Pohar Perme, monthly breaks", monthly),
    Growth("Kaplan-Meier", kaplan_meier),
    Growth("Crude probabilities", crude_probabilities),
]
