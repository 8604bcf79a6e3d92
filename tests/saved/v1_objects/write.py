"""Write this folder's fixtures. It must be run against commit 9c98549, the first release.

    python -m tests.saved.v1_objects.write

Run it on the oldest supported libraries, so that the pandas and NumPy objects in the plain
pickles open on all of them. tests/compatibility/records.py says how to use that commit.
"""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
from numpy import log1p  # noqa: F401 (a formula reads it)
from scipy import special  # noqa: F401 (a formula reads it)

import sm_excess as sx
from tests.compatibility.records import record, require_first_release, write_json
from tests.saved.v1_objects.readings import (
    FOLDER,
    NEW_ROWS,
    READINGS,
    decades,  # noqa: F401 (a formula reads it)
)
from tests.support import read_data

AGE_KNOTS, OLD_AGE, STAGE_SCORES = [60.0, 75.0], 70, {"A": 0, "B": 1, "C": 2.5, "D": 4}
SURVIVAL, INCIDENCE = "Surv(time, dead) ~ ", "Surv(time, status) ~ "

REGISTRY = read_data("own/registry")[:300]
COMPETING = read_data("own/competing")[:150]
RATES = read_data("public/us_life_table").query("age % 10 == 0 and year in (1995, 1997)")
TABLE = sx.LifeTable.from_frame(RATES)
POPULATION = {"life_table": TABLE, "age": "age", "year": "year"}
#: Once used, a table pickles to 190 kB for each stratum, so most curves use one without strata.
ONE_STRATUM = {
    "life_table": sx.LifeTable.from_frame(
        RATES.query("year == 1995 and sex == 'female'")[["age", "rate"]], year=None
    ),
    "age": "age",
}


def life_tables():
    abridged = pd.DataFrame({"age": ["0-59", "60-74", "75+"], "rate": [0.003, 0.02, 0.09]})
    return {
        "strata": sx.LifeTable.from_frame(RATES),
        "timeless": sx.LifeTable.from_frame(abridged, year=None),
    }


def net_survival():
    def fit(formula, population=ONE_STRATUM, **options):
        return sx.NetSurvival.from_formula(formula, REGISTRY[:150], **population, **options).fit()

    early_entry = np.where(np.arange(150) % 3 == 0, REGISTRY["time"][:150] / 2, 0)
    return {
        "groups": fit(SURVIVAL + "sex + I(age > 70)", POPULATION),
        "age_standard": fit(SURVIVAL + "sex", age_standard={"0-69": 2, "70+": 1}),
        "ederer2": fit(SURVIVAL + "sex", method="ederer2", freq_weights="weight"),
        "entry": fit("time ~ sex", status="dead", entry=early_entry),
    }


def cumulative_incidence():
    def fit(groups, **options):
        return sx.CumulativeIncidence.from_formula(INCIDENCE + groups, COMPETING, **options).fit()

    return {
        "groups": fit("site"),
        "strata": fit("z2", strata="site", cause=2),
        "freq_weights": fit("z2", freq_weights="weight"),
    }


def untested_curves():
    """Curves that have no test: one has a single group, and one has sampling weights."""
    return {
        "net_survival": sx.NetSurvival.from_formula(
            SURVIVAL + "1", REGISTRY[:150], **ONE_STRATUM
        ).fit(),
        "incidence_weights": sx.CumulativeIncidence.from_formula(
            INCIDENCE + "z2", COMPETING, weights="weight"
        ).fit(),
    }


def predictions(res, fine_gray):
    others = NEW_ROWS.assign(agec=0.0)
    return {
        "rows_by_times": res.get_prediction(NEW_ROWS, times=[1, 3, 5]),
        "hazard": res.get_prediction(NEW_ROWS, "hazard", [1, 3]),
        "failure": res.get_prediction(NEW_ROWS, "failure", [1, 3]),
        "averaged": res.get_prediction(times=[1, 3], average=True),
        "difference": res.get_prediction(NEW_ROWS, times=[1, 3], reference=others),
        "ratio": res.get_prediction(NEW_ROWS, times=[1, 3], reference=others, contrast="ratio"),
        "attributable": res.get_prediction(
            NEW_ROWS, "failure", [1, 3], reference=others, contrast="attributable"
        ),
        "simulated": res.get_prediction(
            NEW_ROWS, times=[1, 3], interval="simulation", n_sim=50, rng=0
        ),
        "rmst": res.get_prediction(NEW_ROWS, "rmst", [1, 3, 5]),
        "life_years_lost": res.get_prediction(NEW_ROWS, "life_years_lost", [3, 5], given=1),
        "quantile": res.get_prediction(NEW_ROWS, "quantile", q=0.2),
        "delta_method": res.delta_method(lambda params: np.exp(params[["agec", "male"]])),
        "fine_gray": fine_gray.get_prediction(NEW_ROWS, times=[1, 3]),
    }


def array_fits():
    data, columns = REGISTRY, REGISTRY[["agec", "male"]]
    interval = sx.Interval(data["left"], data["right"])
    return {
        "frame": sx.RoystonParmar(data["time"], columns, status=data["dead"], df=2).fit(),
        "numpy": sx.FlexibleHazard(
            data["time"].to_numpy(),
            columns.to_numpy(),
            status=data["dead"].to_numpy(),
            bhazard=data["rate"].to_numpy(),
            baseline="weibull",
        ).fit(),
        "interval": sx.FlexibleHazard(interval, columns, baseline="nspline").fit(),
        "fine_gray": sx.FineGray(
            COMPETING["time"], COMPETING[["z1", "z2"]], status=COMPETING["status"]
        ).fit(),
    }


def parametric_fits():
    def spline(formula, data=REGISTRY, **options):
        return sx.RoystonParmar.from_formula(formula, data, df=2, **options)

    def flexible(formula, data=REGISTRY, **options):
        return sx.FlexibleHazard.from_formula(formula, data, baseline="nspline", **options)

    formula = SURVIVAL + "agec + male"
    renamed = REGISTRY.rename(columns={"sex": "gender"})
    clustered = read_data("own/registry").query("hospital <= 14")
    return {
        "entry": flexible("Surv(entry, time, dead) ~ agec", subset="time > entry").fit(),
        "interval": spline("Interval(left, right) ~ agec + male").fit(),
        "interval_excess": flexible("Interval(left, right) ~ agec", **POPULATION).fit(),
        "offset": spline(SURVIVAL + "male", offset="agec", freq_weights="weight").fit(),
        "table_by": flexible(formula, renamed, by={"sex": "gender"}, **POPULATION).fit(),
        "cluster": spline(formula).fit(cov_type="cluster", cov_kwds={"groups": "hospital"}),
        "slope": flexible(
            formula, with_slopes(clustered), groups="hospital", re_formula="agec"
        ).fit(),
        "additive_tvc": sx.RoystonParmar.from_formula(
            SURVIVAL + "male", REGISTRY, df=1, link="ah", tvc="male"
        ).fit(),
        "constants": spline(
            SURVIVAL + "ns(age, knots=AGE_KNOTS) + I(age > OLD_AGE) + stage.map(STAGE_SCORES)"
        ).fit(),
        "modules": spline(SURVIVAL + "special.expit(agec) + I(dep / math.pi)").fit(),
        "functions": spline(SURVIVAL + "decades(age) + log1p(dep)").fit(),
    }


def with_slopes(data):
    """The cohort with times stretched so that the effect of age differs between hospitals."""
    stretch = 0.6 * np.sin(data["hospital"]) * data["agec"] + np.cos(math.e * data["hospital"])
    return data.assign(time=data["time"] * np.exp(stretch))


def competing_fits():
    formula = INCIDENCE + "z1 + z2"
    data = COMPETING.assign(even=COMPETING["family"] % 2 == 0)
    return {
        "admin_time": sx.FineGray.from_formula(
            "Surv(time, status7) ~ z1 + z2", data, admin_time="admin", admin_code=7
        ).fit(),
        "censoring_strata": sx.FineGray.from_formula(formula, data, censoring_strata="site").fit(),
        "strata_list": sx.FineGray.from_formula(formula, data, strata=["site", "even"]).fit(),
        "logit_cluster": sx.LogitCIF.from_formula(formula, data, weights="weight").fit(
            cov_type="cluster", cov_kwds={"groups": "family"}
        ),
    }


def plain_objects():
    """The objects that are stored by `pickle.dumps`, by the kind of reading that they give."""
    model = sx.FlexibleHazard.from_formula(
        SURVIVAL + "agec + male", REGISTRY, baseline="nspline", **POPULATION
    )
    res = model.fit()
    fine_gray = sx.FineGray.from_formula(INCIDENCE + "z1 + z2", COMPETING).fit()
    curves = net_survival()
    return {
        "life_table": life_tables(),
        "net_survival": curves,
        "incidence": cumulative_incidence(),
        "curves": untested_curves(),
        "prediction": predictions(res, fine_gray),
        "bootstrap": {"rows": res.bootstrap(8, rng=0)},
        "proportionality": {"fine_gray": fine_gray.test_proportionality(n_sim=30, rng=0)},
        "test": {"log_rank": curves["groups"].test()},
        "model": {"flexible_hazard": model, "fine_gray": fine_gray.model},
    }


def main():
    require_first_release()
    warnings.filterwarnings("ignore", "Follow-up goes beyond the life table")
    expected = {}

    def path_for(kind, name, value):
        file = f"{kind}-{name}.pickle"
        expected[file] = {key: record(found) for key, found in READINGS[kind](value).items()}
        return FOLDER / file

    for kind, objects in plain_objects().items():
        for name, value in objects.items():
            # Pickled before it is read, so that the file holds nothing that reading caches.
            content = pickle.dumps(value, protocol=4)
            path_for(kind, name, value).write_bytes(content)
    arrays = {f"arrays_{name}": res for name, res in array_fits().items()}
    for name, res in (arrays | parametric_fits() | competing_fits()).items():
        assert res.converged, name
        res.save(path_for("no_data", name, res), remove_data=True)
        if name not in ("constants", "modules", "arrays_interval"):
            res.save(path_for("with_data", name, res))
    write_json(FOLDER / "readings.json", expected)


if __name__ == "__main__":
    main()
