"""All that the first release stored, as documents of format 2. It is frozen, as those files are.

A public class is today's class of that name, which converts the old attributes to format 2 as it is
unpickled. An inner class becomes a dict of its attributes.
"""

from __future__ import annotations

import ast
import builtins
import pkgutil
import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.numerics.arrays import Array
from sm_excess.storage.code import ClassName, Function, Withheld, syntax_tree
from sm_excess.storage.records import Stored, stored

#: The attributes of one of the first release's objects.
State: TypeAlias = dict[str, Any]

#: Where the state of a formula's transform says which it was.
KIND = "$kind"
_OBJECTS = (
    *("specification", "fit", "design", "factor", "piece", "scope"),
    *("table", "rows", "bands", "cells", "posterior"),
)
_TRANSFORMS = ("ns", "s", "center", "standardize", "bs", "cr", "cc", "te")

_FORMULA_WORDS = ("np", "Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")
# In a response, any other of Python's names, such as `type` or `exit`, is taken for a column.
_PYTHON_WORDS = ("int", "float", "bool", "str", "object", "abs", "len", "min", "max", "round")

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

_PACKAGES = ("base", "competing", "registry")
#: By old module, the classes that it had: with today's module of a public one, and else None.
_CLASSES: dict[str, dict[str, str | None]] = {
    "base.bootstrap": {"BootstrapResults": "estimation.covariance"},
    "base.comparison": {"HypothesisTest": "numerics.quadratic_forms"},
    "base.curves": {"Groups": None},
    "base.summary": dict.fromkeys(("Report", "Summary", "Summary2"), "core.summary"),
    "competing.aalen_johansen": {
        "CumulativeIncidenceResults": "nonparametric.states",
        "_Curve": None,
    },
    "competing.proportionality": {
        "ProportionalityTest": "models.fine_gray.proportionality",
        "ScorePaths": None,
    },
    "numerics.rows": {"Rows": None},
    "population.bands": {"Bands": None},
    "population.cells": {"Cells": None},
    "population.life_table": {"LifeTable": "population.table"},
    "population.matching": {"Population": None},
    "prediction.intervals": {"Scale": None},
    "prediction.results": {"Prediction": "prediction.prediction", "Caption": None},
    "registry.curve": dict.fromkeys(("NetCurve", "Steps", "Weighting")),
    "registry.results": {"NetSurvivalResults": "nonparametric.survival"},
    "registry.standards": {"AgeStandard": None},
}
#: Each of those classes, as ``module:name``.
PICKLED_CLASSES = {f"sm_excess.{old}:{name}" for old, names in _CLASSES.items() for name in names}


def decode(value: object) -> Any:
    """Plain values, with each of the first release's own objects as its `State`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if isinstance(value, dict):
        return {key: decode(item) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    tag, *parts = value
    if tag in _OBJECTS:
        return decode(parts[0])
    if tag in _TRANSFORMS:
        return {KIND: tag, **decode(parts[0])}
    return _DECODERS[tag](*decode(parts))


_DECODERS: dict[str, Callable[..., object]] = {
    "tuple": tuple,
    "life_table": lambda cells: cells,
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "function": lambda module, name: Function(name, module, name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "categories": lambda codes, levels, index, ordered: pd.Series(
        pd.Categorical.from_codes(codes, levels, ordered), index
    ),
    "series": pd.Series,
    "interval": pd.Interval,
    "timestamp": pd.Timestamp,
}


def design(
    old: State, columns: Mapping[str, object], clocks: dict[str, float], penalizes: bool
) -> object:
    """A design. `columns` are any fitted rows' variables, and `clocks` the time columns."""
    factors = {}
    for name, factor in old["factors"].items():
        converter = _Converter(
            old["scope"], factor["transforms"], penalizes=penalizes, in_time=bool(clocks)
        )
        text = name if factor["source"] == f"Q({name!r})" else factor["source"]
        factors[name] = stored(
            "factor",
            expression=converter.expression(text, factor["code"], old["variables"]),
            levels=factor["levels"],
            is_rowwise=factor["is_rowwise"],
        )
    dtypes = {name: getattr(columns.get(name), "dtype", None) for name in old["variables"]}
    return stored(
        "design",
        factors=factors,
        subterms=[stored("subterm", **piece) for piece in old["pieces"]],
        types={
            name: stored("variable_type", kind="category", categories=dtype)
            for name, dtype in dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype)
        },
        time_columns=clocks,
    )


def response(spec: State) -> object:
    """A formula's left side. Whatever it reads that is not in the scope is a column."""
    scope, parts = spec["scope"], {}
    for role, code in spec["response"].items():
        known = {*scope["values"], *scope["modules"], *_FORMULA_WORDS, *_PYTHON_WORDS} - {code}
        variables = [name for name in _names(syntax_tree(code))[0] if name not in known]
        parts[role] = _Converter(scope, {}, in_time=False).expression(code, code, variables)
    return stored("response", name=spec["response_name"], parts=parts)


def _names(tree: ast.AST) -> tuple[list[str], list[str]]:
    """The names that code reads, and those that it calls."""
    nodes = list(ast.walk(tree))
    callees = [node.func for node in nodes if isinstance(node, ast.Call)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    read, called = [], []
    for node in nodes:
        match node:
            case ast.Name(id=name, ctx=ast.Store()):
                local.add(name)
            case ast.Name(id=name) if node in callees:
                called.append(name)
            case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
                read.append(name)
    return [name for name in dict.fromkeys(read) if name not in local], called


class _Converter(ast.NodeTransformer):
    """Replaces each ``_patsy_stobj0__bs__.transform(x, ...)`` by ``transform_1(x)``."""

    def __init__(
        self, scope: State, transforms: Mapping[str, Any], in_time: bool, penalizes: bool = False
    ) -> None:
        self._values, self._modules = scope["values"], scope["modules"]
        self._old, self._in_time = transforms, in_time
        self._penalizes = penalizes
        self._transforms: dict[str, object] = {}

    def expression(self, text: str, code: str, variables: Collection[str]) -> object:
        tree = syntax_tree(code)
        # The design has the levels and contrasts that C() chose.
        while isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
            tree = tree.args[0]
        tree = self.visit(tree)
        read, called = _names(tree)
        others = [name for name in read if name not in variables]
        values = {name: self._values[name] for name in others + called if name in self._values}
        known = {*values, *self._modules, *_FORMULA_WORDS, *dir(builtins)}
        # A long collection of the caller's was removed with the data.
        removed = {name: Withheld(name) for name in others if name not in known}
        return stored(
            "expression",
            text=text,
            code=ast.unparse(tree),
            variables=[name for name in read if name in variables],
            constants={k: value for k, value in values.items() if not callable(value)} | removed,
            functions={k: Function.of(k, value) for k, value in values.items() if callable(value)},
            modules={name: self._modules[name] for name in others if name in self._modules},
            transforms=self._transforms,
        )

    def visit_Call(self, node: ast.Call) -> ast.Call:
        if (
            not isinstance(node.func, ast.Attribute)
            or ast.unparse(node.func.value) not in self._old
        ):
            self.generic_visit(node)
            return node
        old = self._old[ast.unparse(node.func.value)]
        transform: object
        if not isinstance(old, dict):
            owner = ClassName.of(type(old))
            transform = stored("own_transform", owner=owner, attributes=vars(old))
        else:
            transform = self._transform(old, node)
            if old[KIND] != "te":
                node.args = node.args[:1] or [k.value for k in node.keywords if k.arg == "x"]
            node.keywords = []
        self.generic_visit(node)
        name = f"transform_{len(self._transforms) + 1}"
        self._transforms[name] = transform
        return ast.Call(ast.Name(name, ast.Load()), node.args, node.keywords)

    def _transform(self, old: State, call: ast.Call) -> object:
        kind = old[KIND]
        if kind in ("ns", "s"):
            knots, bounds = _floats(old["knots"]), _floats(old["bounds"])
            is_penalized = kind == "s" and self._penalizes
            return stored("natural_spline", knots=knots, bounds=bounds, is_penalized=is_penalized)
        if kind == "center":
            mean = _floats(old["_sum"] / old["_count"])
            return stored("standardization", shift=mean, scale=np.ones(1))
        if kind == "standardize":
            variance = old["current_M2"] / (old["current_n"] - self._option(call, 3, "ddof", 0))
            shift = old["current_mean"] if self._option(call, 1, "center", True) else 0
            scale = np.sqrt(variance) if self._option(call, 2, "rescale", True) else 1
            return stored("standardization", shift=_floats(shift), scale=_floats(scale))
        if kind == "bs":
            degree, knots = int(old["_degree"]), _floats(old["_all_knots"])
            return stored(
                "b_spline",
                knots=knots[degree : len(knots) - degree],
                degree=degree,
                include_intercept=bool(self._option(call, 4, "include_intercept", False)),
                extrapolates=self._in_time,
            )
        constraints = None if old["_constraints"] is None else _floats(old["_constraints"])
        if kind == "te":
            return stored("basis_product", constraints=constraints)
        knots = _floats(old["_all_knots"])
        return stored("cubic_regression_spline", kind=kind, knots=knots, constraints=constraints)

    def _option(self, call: ast.Call, position: int, name: str, default: object) -> Any:
        """An argument that patsy read at each call."""
        given = call.args[position : position + 1] or [
            k.value for k in call.keywords if k.arg == name
        ]
        if not given:
            return default
        code = ast.unparse(given[0])
        return self._values[code] if code in self._values else ast.literal_eval(code)


def _floats(values: Any) -> np.ndarray[Any, Any]:
    return np.atleast_1d(np.asarray(values, dtype=float))


def model_or_results(document: State) -> Stored:
    """The record of a document of format 1."""
    content, cls = decode(document["content"]), document["model"]
    model = stored(
        "model",
        kind=ClassName(cls) if isinstance(cls, str) else ClassName.of(cls),
        specification=_specification(content),
        sample=_sample(content),
    )
    if document["fit"] is None:
        return model
    fit = decode(document["fit"])
    return stored(
        "results", model=model, fit=_fit(fit), clusters=fit["extras"].get("rows:clusters")
    )


def rate_grid(cells: State) -> object:
    """The rates of a life table."""
    bands = {axis: stored("bands", **cells[axis]) for axis in ("ages", "years")}
    return stored("rate_grid", **cells | bands)


def rows(arrays: State) -> object:
    """Per-row arrays, whose names once had prefixes."""
    designs, variables = _with_prefix(arrays, "design:"), _with_prefix(arrays, "variable:")
    others = {name: values for name, values in arrays.items() if ":" not in name}
    return stored("rows", designs=designs, variables=variables, **others)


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
    return stored(
        "specification",
        formula=spec["formula"],
        response=response(spec),
        settings=own,
        totals=_totals(spec["totals"], content["rows"]),
        designs={
            # In tvc, s(x) had no penalty.
            key: design(old, columns, clocks.get(key, {}), key != "tvc")
            for key, old in spec["designs"].items()
        },
        lookups=stored(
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
    return stored("totals", **kept)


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
    return stored(
        "sample",
        rows=rows(arrays),
        table=stored("table", columns=looked_up | table["columns"], index=index),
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
        population = stored("population", grid=rate_grid(settings["life_table"]), time_unit=unit)
    if settings["frailty"] is not None:
        has_entry = "entry" in spec["response"] or "entry" in spec["columns"]
        effect = stored(
            "random_effect",
            distribution=settings["frailty"],
            name=spec["columns"]["groups"] or "group",
            is_selected=(has_entry or spec["formula"] is None) and not settings["recurrent"],
            **_picked(settings, "n_groups", "slope", "quad_points"),
        )
    background = stored(
        "background",
        kind=settings["background"],
        time_unit=unit,
        population=population,
        is_scaled=settings["scale_bhazard"],
        total_at_events=spec["totals"]["background"],
    )
    return stored(
        "parametric",
        hazard=_hazard(settings),
        background=background,
        smoothing=stored("smoothing", criterion=settings["criterion"], sp=settings["sp"]),
        random_effect=effect,
    )


def _hazard(settings: State) -> object:
    """The hazard's record. Its kind is told by the settings, as the class may be a user's own."""
    spline = _picked(settings, "knots", "bounds")
    if "tvc_knots" in settings:
        return stored(
            "royston_parmar",
            cure=bool(settings["cure"]),
            penalized=bool(settings["penalized"]),
            monotone=False,
            **spline | _picked(settings, "link", "theta", "tvc_knots", "tvc_alone"),
        )
    if "baseline" in settings:
        chosen = _picked(settings, "baseline", "degree")
        return stored("flexible_hazard", penalized=bool(settings["penalized"]), **spline | chosen)
    if "dist" in settings:
        chosen = _picked(settings, "dist", "cure_link")
        return stored("mixture_cure", mixture=bool(settings["mixture"]), **chosen)
    return stored("tneh", **_picked(settings, "link", "time_unit")) if "link" in settings else None


def _incidence(spec: State) -> object:
    settings, codes = spec["settings"], spec["settings"]["codes"]
    others = _picked(codes, "competing", "censored", "admin")
    return stored(
        "incidence",
        endings=stored("endings", cause=codes["event"], **others),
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
    return stored(
        "stage_shift",
        labels=stored("trial_labels", **labels | arms),
        duration=settings["duration"],
        counts=stored("trial_counts", names=list(counts), **arrays),
        registry=registry and {k: stored("pooled_stages", **v) for k, v in registry.items()},
    )


def _fit(fit: State) -> object:
    extras = fit["extras"]
    parts: dict[str, Any] = {}
    if "sp" in extras:
        sp, lost_df = (np.asarray(extras[name], float) for name in ("sp", "lost_df"))
        parts["smoothing"] = stored("smoothing_fit", sp=sp, lost_df=lost_df)
    if "posterior" in extras:
        parts["frailty"] = stored(
            "frailty_fit",
            posterior=stored("posterior", **extras["posterior"]),
            labels=extras["group_labels"],
            sizes=extras["group_sizes"],
            **_picked(extras, "quad_points", "llf_without_effect", "at_boundary"),
        )
    if "baseline" in extras:
        tables = {(one, other): table for one, other, table in extras["baseline"]["covariances"]}
        parts["baseline"] = stored("step_baseline", **extras["baseline"] | {"covariances": tables})
    clusters = re.fullmatch(r"cluster \((\d+)\)", fit["cov_description"])
    covariance = stored(
        "covariance",
        kind=fit["cov_type"],
        n_clusters=clusters and int(clusters[1]),
        correction=extras.get("cov_correction", 1.0),
    )
    return stored(
        "fit",
        covariance=covariance,
        warnings=[stored("note", code=_code(note), message=note) for note in fit["notes"]],
        higher_llf=extras.get("passed_over"),
        **parts | _picked(fit, "params", "cov_root", "llf", "converged", "iterations", "method"),
    )


def _code(warning: str) -> str:
    codes = (code for pattern, code in _WARNING_CODES.items() if re.match(pattern, warning))
    return next(codes, "fit")


class _Attributes(dict[str, object]):
    """An inner object of the first release."""

    def __setstate__(self, state: State) -> None:
        self.update(state)


class _Finder(MetaPathFinder, Loader):
    """Makes the old modules on import. Python asks it only for modules that have no file."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != "sm_excess" or name not in (*_PACKAGES, *_CLASSES):
            return None
        return ModuleSpec(fullname, self, is_package=name in _PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _CLASSES.get(module.__name__.partition(".")[2], {}).items():
            found = pkgutil.resolve_name(f"sm_excess.{home}:{name}") if home else _Attributes
            setattr(module, name, found)


sys.meta_path.append(_Finder())


def _prediction(state: State) -> Stored:
    caption = state["_caption"]
    # An average kept all the rows that it was over, and never showed them.
    covariates = pd.DataFrame() if state["_rows"] is None else caption["covariates"]
    named_by = [name for name in covariates.columns if isinstance(name, str)]
    return stored(
        "prediction",
        scale=stored("scale", **state["_scale"]),
        caption=stored("caption", **caption | {"covariates": covariates, "named_by": named_by}),
        **{name: state[f"_{name}"] for name in ("values", "errors", "rows", "times", "draws")},
    )


def _cumulative_incidence(state: State) -> Stored:
    arrays = dict(state["_rows"]["arrays"])
    codes = arrays.pop("group")
    cause = state["_label"].removeprefix("Cumulative incidence of ")
    if re.fullmatch(r"cause (True|False|-?\d+(\.\d+)?)", cause):
        cause = ast.literal_eval(cause.removeprefix("cause "))
    return stored(
        "cumulative_incidence",
        cohort=rows(arrays),
        groups=stored("curve_groups", codes=codes, levels=state["_groups"]["levels"]),
        causes=stored("curve_causes", names=[cause]),
        time_label=state["_time_label"],
        notes=[],
    )


def _net_survival(state: State) -> Stored:
    arrays, codes = _net_survival_rows(state)
    population, standard = state["_weighting"]["population"], state["_standard"]
    # The table has been unpickled already, and so is today's.
    grid = population["table"]._grid
    return stored(
        "net_survival",
        cohort=rows(arrays),
        groups=stored("curve_groups", codes=codes, levels=state["_groups"]["levels"]),
        weighting=stored(
            "weighting",
            population=stored("population", grid=grid, time_unit=population["time_unit"]),
            is_inverse=state["_weighting"]["is_inverse"],
        ),
        settings=stored("net_settings", standard=standard and _standard(standard)),
        # The results work out that warning for themselves.
        notes=[n for n in state["_notes"] if not n.startswith("Warning: Nobody is at risk")],
    )


def _net_survival_rows(state: State) -> tuple[State, Array]:
    """The rows of all the curves, and each one's group."""
    parts = [
        curve["rows"]["arrays"] | {"group": np.full(curve["rows"]["count"], group)}
        for group, curves in enumerate(state["_curves"])
        for curve in curves
    ]
    arrays: State = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    # Rows that were censored at time 0 were only counted. A copy of any row stands for each.
    sizes = np.bincount(state["_groups"]["codes"])
    lost = sizes - np.bincount(arrays["group"], minlength=len(sizes))
    if lost.any():
        stand_in = {name: values[0] for name, values in arrays.items()}
        stand_in |= {"time": 0.0, "entry": 0.0, "event": False}
        stand_in["group"] = np.repeat(np.arange(len(lost)), lost)
        if "freq_weights" in arrays:
            stand_in["freq_weights"] = (state["_nobs"] - arrays["freq_weights"].sum()) / lost.sum()
        for name, value in stand_in.items():
            arrays[name] = np.append(arrays[name], np.broadcast_to(value, lost.sum()))
    codes = arrays.pop("group")
    arrays["stratum"] = arrays.pop("age_group", None)
    if not arrays["entry"].any():
        del arrays["entry"]
    del arrays["mass"]
    return arrays, codes


def _standard(standard: State) -> object:
    starts = standard["bands"]["starts"]
    ends = [*starts[1:], standard["bands"]["end"]]
    return stored(
        "curve_standard",
        name=standard["name"],
        labels=[f"ages {_band(start, end)}" for start, end in zip(starts, ends, strict=True)],
        weights=standard["weights"],
        method="traditional",
        is_by_age_alone=True,
    )


def _band(start: float, end: float) -> str:
    if np.isinf(end):
        return f"{start:.0f}+"
    return f"{start:.0f}-{end - 1:.0f}" if end > start + 1 else f"{start:.0f}"


#: By public class, what makes the record of an object from the attributes in its pickle.
CONVERTERS: dict[str, Callable[[State], Stored]] = {
    "LifeTable": lambda state: stored("life_table", grid=rate_grid(state["_cells"])),
    "Prediction": _prediction,
    "BootstrapResults": lambda state: stored("bootstrap", **state),
    "ProportionalityTest": lambda state: stored(
        "proportionality_test",
        paths=state["_paths"],
        names=state["_names"],
        time_label=state["_time_label"],
    ),
    "CumulativeIncidenceResults": _cumulative_incidence,
    "NetSurvivalResults": _net_survival,
}
