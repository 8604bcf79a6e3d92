"""Write the fixtures of the current format version, once, when that version is new.

    python -m tests.saved.write

Each is a saved result, with the numbers that it gave when it was written.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sm_excess as sx
from sm_excess.storage.documents import FORMAT_VERSION
from tests.support import read_data

FOLDER = Path(__file__).parent
NEW_ROWS = pd.DataFrame(
    {"age": [55.0, 72.5], "agec": [-1.5, 0.25], "sex": ["male", "female"], "male": [1, 0]}
).assign(year=1995.5, stage="C", dep=[2, 5], z1=[-1, 0.5], z2=[0, 1], site=["a", "b"])


def fits():
    """A fit of each model, using between them everything that the format holds."""
    data, competing = (
        read_data("own/registry").query("hospital <= 14"),
        read_data("own/competing")[:300],
    )
    rates = read_data("public/us_life_table").query("age % 5 == 0 and year in (1990, 2000, 2010)")
    table = {"life_table": sx.LifeTable.from_frame(rates), "age": "age", "year": "year"}
    survival, incidence = "Surv(time, dead) ~ ", "Surv(time, status) ~ z1 + z2"
    trial = {"arm": list("ccss"), "stage": list("elel"), "cases": [300, 200, 400, 150]}
    models = {
        "royston_parmar": sx.RoystonParmar.from_formula(
            survival + "ns(age, 2) + stage + standardize(dep)", data, tvc="stage", tvc_df=1, **table
        ),
        "time_formula": sx.RoystonParmar.from_formula(
            survival + "bs(age, df=3) + center(male)",
            data,
            time_formula="ns(np.log(time), 2) + male:time",
        ),
        "penalised": sx.RoystonParmar.from_formula(
            survival + "s(age, df=4) + stage",
            data,
            penalized=True,
            groups="hospital",
            frailty="gamma",
        ),
        "flexible_hazard": sx.FlexibleHazard.from_formula(
            survival + "stage + pd.cut(age, [0, 60, 120]) + cr(dep, df=3, constraints='center')",
            data,
            knots=[1],
            bhazard="rate",
            groups="hospital",
        ),
        "tneh": sx.TNEH.from_formula(
            survival + "agec", read_data("own/tneh")[:800], bhazard="rate"
        ),
        "mixture_cure": sx.MixtureCure.from_formula(
            survival + "agec",
            data,
            cure_formula="stage",
            scale_bhazard=True,
            weights="weight",
            **table,
        ),
        "fine_gray": sx.FineGray.from_formula(incidence, competing, strata="site"),
        "logit_cif": sx.LogitCIF.from_formula(incidence, competing),
        "stage_shift": sx.StageShift.from_formula(
            "cases ~ arm + stage",
            trial,
            control="c",
            early=["e"],
            late=["l"],
            person_years={"c": 5e5, "s": 5e5},
            duration=10,
            deaths=[30, 140, 35, 100],
        ),
    }
    return {name: model.fit() for name, model in models.items()}


def objects():
    """Those fits, and one of each other thing that can be saved."""
    found = fits()
    data, competing = read_data("own/registry")[:120], read_data("own/competing")[:100]
    rates = read_data("public/us_life_table").query("age % 10 == 0 and year in (1990, 2000, 2010)")
    table = sx.LifeTable.from_frame(rates)
    net = sx.NetSurvival.from_formula(
        "Surv(time, dead) ~ sex",
        data,
        life_table=table,
        age="age",
        year="year",
        age_standard={"0-69": 2, "70+": 1},
    )
    return found | {
        "life_table": table,
        "net_survival": net.fit(),
        "incidence": sx.CumulativeIncidence.from_formula(
            "Surv(time, status) ~ z2", competing
        ).fit(),
        "prediction": found["tneh"].get_prediction(NEW_ROWS, times=[1, 3]),
        "bootstrap": found["logit_cif"].bootstrap(4, rng=0),
    }


def numbers(loaded, has_data):
    """What a loaded object must give again."""
    if isinstance(loaded, sx.LifeTable):
        found = {"cumulative": loaded.cumulative_hazard([55, 72.5], 1995.5, 8, sex="male")}
    elif hasattr(loaded, "n_failed"):
        found = {"params": loaded.params, "limits": loaded.conf_int()}
    elif hasattr(loaded, "risk_table"):
        found = {"table": loaded.summary_frame([1, 3]), "risk": loaded.risk_table([1, 3])}
    elif hasattr(loaded, "model"):
        found = _numbers_of_fit(loaded, has_data)
    else:
        found = {"table": loaded.summary_frame()}
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def _numbers_of_fit(res, has_data):
    found = {"params": res.params, "cov": res.cov_params(), "aic": res.aic}
    if isinstance(res.model, sx.StageShift):
        found["estimates"] = res.estimates()
    else:
        found["default"] = res.get_prediction(NEW_ROWS, times=[1, 3]).summary_frame()
        if has_data:
            found["fitted"] = res.get_prediction(times=[2], average=True).summary_frame()
    if hasattr(res, "frailty_var"):
        found["cluster"] = res.get_prediction(NEW_ROWS, times=[2], group=14).summary_frame()
    if "life table" in res.summary().as_text():
        found["cif"] = res.get_prediction(NEW_ROWS, "cif", [5]).summary_frame()
    return found


def main():
    folder = FOLDER / f"v{FORMAT_VERSION}"
    folder.mkdir()
    warnings.simplefilter("ignore", UserWarning)
    expected = {}
    for name, res in fits().items():
        for has_data in (
            (False, True) if name in ("penalised", "fine_gray", "stage_shift") else (False,)
        ):
            file = f"{name}{'_with_data' * has_data}.pickle"
            res.save(folder / file, remove_data=not has_data)
            expected[file] = numbers(res, has_data)
    lines = [f"{json.dumps(file)}: {json.dumps(values)}" for file, values in expected.items()]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
