"""Format 1's models and results, as records."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.storage.first_release import formulas
from sm_excess.storage.first_release.values import State, decode
from sm_excess.storage.records import Restorable, build
from sm_excess.storage.references import ClassName

# Format 1 kept a fit's warnings as text. The first pattern that one matches gives its code.
_WARNING_CODES = {
    "The fit did not converge": "not_converged",
    "The estimate of .* may be infinite": "infinite_estimate",
    ".* deaths were expected from": "no_excess_deaths",
    "The fitted (excess )?hazard is negative": "negative_hazard",
    "The data cannot identify cure|tau lies beyond": "cure_not_identified",
    "The random|The correlation of the random": "variance_at_boundary",
    r"With \d+ quadrature points": "quadrature",
    "Follow-up lasts": "time_unit",
}


def model_or_results(document: State) -> Restorable:
    """The record of a document of format 1."""
    content, cls = decode(document["content"]), document["model"]
    model = build(
        "model",
        kind=ClassName(cls) if isinstance(cls, str) else ClassName.of(cls),
        specification=_specification(content),
        sample=_sample(content),
    )
    if document["fit"] is None:
        return model
    fit = decode(document["fit"])
    return build("results", model=model, fit=_fit(fit), clusters=fit["extras"].get("rows:clusters"))


def rate_grid(cells: State) -> object:
    """The rates of a life table."""
    bands = {axis: build("bands", **cells[axis]) for axis in ("ages", "years")}
    return build("rate_grid", **cells | bands)


def rows(arrays: State) -> object:
    """Per-row arrays, whose names once had prefixes."""
    designs, variables = _with_prefix(arrays, "design:"), _with_prefix(arrays, "variable:")
    others = {name: values for name, values in arrays.items() if ":" not in name}
    return build("rows", designs=designs, variables=variables, **others)


def _with_prefix(values: State, prefix: str) -> State:
    return {k.removeprefix(prefix): value for k, value in values.items() if k.startswith(prefix)}


def _picked(values: State, *names: str) -> State:
    return {name: values[name] for name in names if name in values}


def _specification(content: State) -> object:
    spec, table = content["spec"], content["table"]
    settings, columns = spec["settings"], {} if table is None else table["columns"]
    if "duration" in settings:
        own = _stage_shift(settings)
    else:
        own = _incidence(spec) if "codes" in settings else _parametric(spec)
    clocks = {"time": settings.get("clocks", {})}
    lookups = _lookups(spec)
    return build(
        "specification",
        formula=spec["formula"],
        response=formulas.response(spec),
        settings=own,
        totals=_totals(spec["totals"], content["rows"]),
        designs={
            # In tvc, s(x) had no penalty.
            key: formulas.design(design, columns, clocks.get(key, {}), key != "tvc")
            for key, design in spec["designs"].items()
        },
        lookups=build(
            "lookups",
            **_picked(lookups, "offset", "freq_weights", "weights", "age", "year"),
            by=list(_with_prefix(lookups, "by:").values()),
            strata=list(_with_prefix(lookups, "strata").values()),
        ),
        notes=spec["notes"],
        typical=spec["typical"],
    )


def _lookups(spec: State) -> State:
    """The column of each per-row keyword in new rows. An array's column has the keyword's name."""
    given = spec["columns"].items()
    return {key: key.removeprefix("by:") if lookup is None else lookup for key, lookup in given}


def _totals(totals: State, old_rows: State | None) -> object:
    kept = _picked(totals, "nobs", "events", "person_time", "earliest", "longest", "n_missing")
    arrays = {} if old_rows is None else old_rows["arrays"]
    if "weights" in arrays:
        kept["mean_weight"] = np.average(arrays["weights"], weights=arrays.get("freq_weights"))
    return build("totals", **kept)


def _sample(content: State) -> object:
    spec, table = content["spec"], content["table"]
    if table is None:
        return None
    arrays, index = content["rows"]["arrays"], table["index"]
    lookups = _lookups(spec)
    looked_up = {
        lookups[keyword]: pd.Series(values, index)
        for keyword, values in _keyword_values(spec, arrays).items()
        if isinstance(lookups.get(keyword), str)
    }
    return build(
        "sample",
        rows=rows(arrays),
        table=build("table", columns=looked_up | table["columns"], index=index),
        group_labels=spec["settings"].get("rows:group_labels", []),
    )


def _keyword_values(spec: State, arrays: State) -> State:
    """The values of the per-row keywords, which a sample keeps, rebuilt from format 1's codes."""
    values, settings = _picked(arrays, "offset", "age", "year"), spec["settings"]
    if "table_stratum" in arrays:
        cells = settings["life_table"]
        codes = cells["combinations"][arrays["table_stratum"]]
        for position, (name, levels) in enumerate(cells["levels"].items()):
            values[f"by:{name}"] = pd.Series(levels).to_numpy()[codes[:, position]]
    if "stratum" in arrays:
        keywords = [key for key in spec["columns"] if key.startswith("strata")]
        for keyword, levels in zip(keywords, zip(*settings["strata"], strict=True), strict=True):
            values[keyword] = pd.Series(levels).to_numpy()[arrays["stratum"]]
    return values


def _parametric(spec: State) -> object:
    settings = spec["settings"]
    unit, population, effect = settings["time_unit"], None, None
    if settings["life_table"] is not None:
        population = build("population", grid=rate_grid(settings["life_table"]), time_unit=unit)
    if settings["frailty"] is not None:
        has_entry = "entry" in spec["response"] or "entry" in spec["columns"]
        effect = build(
            "random_effect",
            distribution=settings["frailty"],
            name=spec["columns"]["groups"] or "group",
            is_selected=(has_entry or spec["formula"] is None) and not settings["recurrent"],
            **_picked(settings, "n_groups", "slope", "quad_points"),
        )
    background = build(
        "background",
        kind=settings["background"],
        time_unit=unit,
        population=population,
        is_scaled=settings["scale_bhazard"],
        total_at_events=spec["totals"]["background"],
    )
    return build(
        "parametric",
        hazard=_hazard(settings),
        background=background,
        smoothing=build("smoothing", criterion=settings["criterion"], sp=settings["sp"]),
        random_effect=effect,
    )


def _hazard(settings: State) -> object:
    """The hazard's record. Its kind is told by the settings, as the class may be a user's own."""
    spline = _picked(settings, "knots", "bounds")
    if "tvc_knots" in settings:
        return build(
            "royston_parmar",
            cure=bool(settings["cure"]),
            penalized=bool(settings["penalized"]),
            has_time_formula="clocks" in settings,
            **spline | _picked(settings, "link", "theta", "tvc_knots", "tvc_alone"),
        )
    if "baseline" in settings:
        chosen = _picked(settings, "baseline", "degree")
        return build("flexible_hazard", penalized=bool(settings["penalized"]), **spline | chosen)
    if "dist" in settings:
        chosen = _picked(settings, "dist", "cure_link")
        return build("mixture_cure", mixture=bool(settings["mixture"]), **chosen)
    return build("tneh", **_picked(settings, "link", "time_unit")) if "link" in settings else None


def _incidence(spec: State) -> object:
    settings, codes = spec["settings"], spec["settings"]["codes"]
    others = _picked(codes, "competing", "censored", "admin")
    return build(
        "incidence",
        endings=build("endings", cause=codes["event"], **others),
        strata=settings["strata"],
        n_competing=spec["totals"]["competing"],
        n_censoring_strata=settings["censoring_strata"],
        censoring_by=list(map(str, _with_prefix(_lookups(spec), "censoring_strata").values())),
    )


def _stage_shift(settings: State) -> object:
    labels, counts, registry = settings["labels"], settings["counts"], settings["registry"]
    arms = {arm: labels[arm][0] for arm in ("control", "screen")}
    arrays = {
        key: np.array([cell[key] for cell in counts.values()], float) for key in ("count", "size")
    }
    return build(
        "stage_shift",
        labels=build("trial_labels", **labels | arms),
        duration=settings["duration"],
        counts=build("trial_counts", names=list(counts), **arrays),
        registry=registry and {k: build("pooled_stages", **v) for k, v in registry.items()},
    )


def _fit(fit: State) -> object:
    extras = fit["extras"]
    parts: dict[str, Any] = {}
    if "sp" in extras:
        sp, lost_df = (np.asarray(extras[name], float) for name in ("sp", "lost_df"))
        parts["smoothing"] = build("smoothing_fit", sp=sp, lost_df=lost_df)
    if "posterior" in extras:
        parts["frailty"] = build(
            "frailty_fit",
            posterior=build("posterior", **extras["posterior"]),
            labels=extras["group_labels"],
            sizes=extras["group_sizes"],
            **_picked(extras, "quad_points", "llf_without_effect", "at_boundary"),
        )
    if "baseline" in extras:
        tables = {(one, other): table for one, other, table in extras["baseline"]["covariances"]}
        parts["baseline"] = build("step_baseline", **extras["baseline"] | {"covariances": tables})
    clusters = re.fullmatch(r"cluster \((\d+)\)", fit["cov_description"])
    covariance = build(
        "covariance",
        kind=fit["cov_type"],
        n_clusters=clusters and int(clusters[1]),
        correction=extras.get("cov_correction", 1.0),
    )
    return build(
        "fit",
        covariance=covariance,
        warnings=[build("note", code=_code(note), message=note) for note in fit["notes"]],
        higher_llf=extras.get("passed_over"),
        **parts | _picked(fit, "params", "cov_root", "llf", "converged", "iterations", "method"),
    )


def _code(warning: str) -> str:
    codes = (code for pattern, code in _WARNING_CODES.items() if re.match(pattern, warning))
    return next(codes, "fit")
