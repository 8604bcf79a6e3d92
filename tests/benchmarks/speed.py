"""Speed against every installed peer, side by side, and scaling with the rows.

    python tests/benchmarks/speed.py [-k WORD] [--no-peers] [--largest ROWS]

It times what a user waits for: from a data frame to a fit with standard errors, at default
settings on both sides. Times are medians. Both sides must reach the same answer, or the
exit status is 1.
"""

import argparse
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Poisson

import sm_excess as sx

COHORT = 17_867
FORMULA = "Surv(time, dead) ~ agec + male + stage + dep"
COVARIATES = [f"x{i + 1}" for i in range(10)]
SECONDS_EACH = 4
US_TABLE = Path(sx.datasets.__file__).parent / "data" / "us_life_table.csv"


@cache
def registry(rows=COHORT):
    """The cohort. One of over a million rows repeats the million, with its times jittered."""
    data = sx.datasets.simulate_registry(min(rows, 1_000_000), rng=1).astype({"dep": "category"})
    if rows > len(data):
        data = pd.concat(
            [data[["time", "dead", "agec", "male", "stage", "dep", "rate"]]] * (rows // len(data)),
            ignore_index=True,
        )
        data["time"] *= np.random.default_rng(1).uniform(0.999, 1, len(data))
    return data


def competing(rows=200_000):
    data = sx.datasets.simulate_competing_risks(rows, rng=1).rename(
        columns={"z1": "x1", "z2": "x2"}
    )
    rng = np.random.default_rng(2)
    return data.assign(**{name: rng.normal(size=rows) for name in COVARIATES[2:]})


def testiscancer():
    folder = os.environ.get("SM_EXCESS_OUTSIDE_DATA")
    if not folder:
        return None
    names = {"time_obs": "time", "event": "dead", "ehazard": "rate", "cumehazard": "cumrate"}
    return pd.read_csv(Path(folder) / "testiscancer.csv").rename(
        columns=names | {"age_crmin": "agec"}
    )


def excess(model, check=lambda res: res.llf, **options):
    return lambda data: check(model.from_formula(FORMULA, data, bhazard="rate", **options).fit())


@cache
def fitted(rows):
    return sx.RoystonParmar.from_formula(FORMULA, registry(rows), df=5, bhazard="rate").fit()


def standardised(data, times=20):
    prediction = fitted(len(data)).get_prediction(
        data, times=np.arange(1, times + 1) * 10 / times, average=True
    )
    return prediction.summary_frame()["predicted"].mean()


def tneh(data):
    options = {"alpha_formula": "agec", "bhazard": "rate", "cum_bhazard": "cumrate"}
    return sx.TNEH.from_formula("Surv(time, dead) ~ agec", data, **options).fit().llf


def fine_gray(data):
    return (
        sx.FineGray.from_formula(f"Surv(time, status) ~ {' + '.join(COVARIATES)}", data)
        .fit()
        .params["x1"]
    )


def comprisk(data):
    from comprisk import FineGrayRegression

    model = FineGrayRegression(robust_se=True)
    return model.fit(
        data[COVARIATES].to_numpy(), time=data["time"].to_numpy(), event=data["status"].to_numpy()
    ).coef_[0]


def pohar_perme(data, table=sx.datasets.load_us_life_table()):  # noqa: B008
    res = sx.NetSurvival.from_formula(
        "Surv(time, dead) ~ 1", data, life_table=table, age="age", year="year"
    ).fit()
    res.summary_frame()
    return res.summary_frame([5])["estimate"].item()


@dataclass(frozen=True)
class Workload:
    """`ours` returns the number to check. `peers` maps a package to its workload in peers.R."""

    name: str
    data: Callable
    ours: Callable
    peers: dict
    target: float
    tolerance: float = 0.05


RP, FH = sx.RoystonParmar, sx.FlexibleHazard
WORKLOADS = [
    Workload("RoystonParmar, df=5", registry, excess(RP, df=5), {"rstpm2": "royston_parmar"}, 25),
    Workload(
        "RoystonParmar, df=5",
        lambda: registry(200_000),
        excess(RP, df=5),
        {"rstpm2": "royston_parmar"},
        50,
    ),
    Workload(
        "Standardised survival, 20 times",
        registry,
        standardised,
        {"rstpm2": "standardised"},
        40,
        1e-4,
    ),
    # survPen integrates across the knot with one 20-point rule, which costs it about 0.05.
    Workload(
        "FlexibleHazard, cubic",
        registry,
        excess(FH, knots=[1]),
        {"mexhaz": "log_hazard", "survPen": "log_hazard_survpen"},
        10,
        0.1,
    ),
    Workload(
        "FlexibleHazard, tvc",
        registry,
        excess(FH, knots=[1], tvc="agec"),
        {"mexhaz": "log_hazard_tvc", "survPen": "log_hazard_tvc_survpen"},
        4,
        0.1,
    ),
    Workload(
        "FlexibleHazard, normal effect",
        registry,
        excess(FH, knots=[1], groups="hospital"),
        {"mexhaz": "log_hazard_normal"},
        25,
    ),
    Workload(
        "RoystonParmar, normal effect",
        registry,
        excess(RP, groups="hospital"),
        {"rstpm2": "royston_parmar_normal"},
        20,
    ),
    # The bases differ, so the check is on a coefficient, to a tenth of its standard error.
    Workload(
        "RoystonParmar, penalised",
        registry,
        excess(RP, lambda res: res.params["agec"], penalized=True),
        {"rstpm2": "penalised"},
        30,
        1e-3,
    ),
    Workload("TNEH, testiscancer", testiscancer, tneh, {"curesurv": "tneh"}, 20),
    Workload(
        "TNEH",
        lambda: sx.datasets.simulate_tneh(20_000, rng=1),
        tneh,
        {"curesurv": "tneh_with_starts"},
        20,
    ),
    Workload(
        "FineGray, 10 covariates",
        competing,
        fine_gray,
        {"comprisk": comprisk, "mets": "fine_gray"},
        2.5,
        1e-5,
    ),
    Workload("Pohar Perme", registry, pohar_perme, {"relsurv": "pohar_perme"}, 50, 5e-4),
]


def timed(function, *args, most=15):
    """The median seconds, after a first call that is not counted, and the result."""
    result, seconds = function(*args), []
    while len(seconds) < most and sum(seconds) < SECONDS_EACH:
        start = time.perf_counter()
        function(*args)
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), result


def time_peer(package, task, data):
    """Seconds and the number to check, or why there are none."""
    if callable(task):
        return timed(task, data, most=5) if importlib.util.find_spec(package) else "not installed"
    if not shutil.which("Rscript"):
        return "R is not installed"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        command = [
            "Rscript",
            Path(__file__).resolve().with_name("peers.R"),
            package,
            task,
            path,
            US_TABLE,
            str(SECONDS_EACH),
        ]
        done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=folder)
    if "RESULT" not in done.stdout:
        return "not installed" if done.returncode == 3 else f"failed: {done.stderr.strip()[-300:]}"
    return tuple(map(float, done.stdout.rsplit("RESULT")[-1].split()))


def side_by_side(workloads, with_peers):
    agreed, skipped = True, []
    print(
        "| Workload | Rows | sm_excess (s) | Peer | Peer (s) | Ratio | Target | Ours less peer's |"
    )
    print("|---|--:|--:|---|--:|--:|--:|--:|")
    for workload in workloads:
        data = workload.data()
        if data is None:
            skipped.append(f"{workload.name}: SM_EXCESS_OUTSIDE_DATA is not set")
            continue
        seconds, ours = timed(workload.ours, data)
        start = f"| {workload.name} | {len(data):,} | {seconds:.3f} |"
        found = {
            name: time_peer(name, task, data) if with_peers else "--no-peers"
            for name, task in workload.peers.items()
        }
        skipped += [
            f"{name} ({workload.name}): {why}"
            for name, why in found.items()
            if isinstance(why, str)
        ]
        ran = sorted(
            (outcome, name) for name, outcome in found.items() if not isinstance(outcome, str)
        )
        for rank, ((theirs, check), name) in enumerate(ran):
            is_same = abs(ours - check) <= workload.tolerance
            agreed &= is_same
            target = (
                ""
                if rank
                else f"{workload.target:g}" + " MISSED" * bool(theirs / seconds < workload.target)
            )
            gap = f"{ours - check:.1e}" + " DIFFERS" * (not is_same)
            print(
                f"{start} {name} | {theirs:.2f} | {theirs / seconds:.1f} | {target} | {gap} |",
                flush=True,
            )
        if not ran:
            print(f"{start} | | | | |", flush=True)
    print("".join(f"\nSkipped {reason}" for reason in skipped))
    return agreed


def calibration():
    def floor(design):
        weights = np.ones(len(design))
        return [(design.T * weights) @ design for _ in range(10)]

    def glm(data):
        formula = "dead ~ agec + male + stage + C(dep)"
        return smf.glm(formula, data, family=Poisson(), exposure=data["time"]).fit().bse

    def with_strings(data):
        formula = FORMULA.replace("dep", "C(dep)")
        return RP.from_formula(formula, data, df=5, bhazard="rate").fit()

    print("| Rows | Ten Gram products | Poisson GLM | RoystonParmar | With strings and C() |")
    print("|--:|--:|--:|--:|--:|")
    for rows in (COHORT, 200_000):
        data, design = (
            registry(rows),
            np.asfortranarray(np.random.default_rng(0).random((rows, 15))),
        )
        strings = data.astype({"stage": str, "dep": int})
        runs = [(floor, design), (glm, strings), (excess(RP, df=5), data), (with_strings, strings)]
        print(f"| {rows:,} | {' | '.join(f'{timed(*run)[0]:.3f}' for run in runs)} |", flush=True)


def scaling(largest):
    """Memory is the peak that the call allocates, beyond the data frame."""
    jobs = [
        ("RoystonParmar, df=5", registry, excess(RP, df=5), 15),
        ("FineGray, 10 covariates", competing, fine_gray, 10),
        ("Standardised survival, 100 times", registry, lambda data: standardised(data, 100), 10),
    ]
    print(
        "\n| Workload | Rows | Seconds | Peak (MB) | Peak / design matrix |\n|---|--:|--:|--:|--:|"
    )
    for name, make, job, columns in jobs:
        for rows in (rows for rows in (100_000, 1_000_000, 10_000_000) if rows <= largest):
            data = make(rows)
            seconds = timed(job, data, most=5)[0]
            tracemalloc.start()
            job(data)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            share = peak / (8 * rows * columns)
            cells = f"{seconds:.2f} | {peak / 1e6:,.0f} | {share:.2f}"
            print(f"| {name} | {rows:,} | {cells} |", flush=True)


def import_times():
    code = (
        "import time; a = time.perf_counter(); import statsmodels.base.model; "
        "b = time.perf_counter(); import sm_excess; print(b - a, time.perf_counter() - b)"
    )
    # An installed package has its bytecode cached; the first run writes it.
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    runs = [
        subprocess.check_output([sys.executable, "-c", code], env=cached).split() for _ in range(7)
    ]
    before, ours = np.median(np.array(runs, dtype=float), axis=0)
    print(f"\nImport: statsmodels.base.model {before:.2f} s, then sm_excess {ours:.2f} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-k", default="", help="only the workloads whose name contains this")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--largest", type=int, default=10_000_000, help="rows, for the scaling")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels")
    )
    print(f"Python {platform.python_version()}, {packages}; {os.cpu_count()} cores\n")
    agreed = side_by_side([w for w in WORKLOADS if args.k in w.name], not args.no_peers)
    if not args.k:
        calibration()
        scaling(args.largest)
        import_times()
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
