"""The public names and signatures of the package, and of the objects that it returns.

    python -m tests.compatibility.surface

writes surface.json, and must be run against commit 9c98549 (see records.py), on the oldest
supported libraries, since later ones add inherited members. A parameter is recorded as its name,
its kind and the `repr` of its default.
"""

import inspect
import warnings
from functools import cache
from pathlib import Path

import sm_excess as sx
from tests.compatibility.calls import FITS, PATIENTS, POPULATION, stage_shift_fit
from tests.compatibility.records import require_first_release, write_json

SURFACE = Path(__file__).with_name("surface.json")
#: Their constructors take internal objects, so no program calls them directly.
NOT_CONSTRUCTED = ("CumulativeIncidence", "HazardFamily", "LifeTable", "NetSurvival")


@cache
def objects():
    """An example of everything that a program can hold, by a name for its kind."""
    fits = {
        "RoystonParmar": FITS["rp"](),
        "FlexibleHazard": FITS["fh"](),
        "TNEH": FITS["tneh"](),
        "MixtureCure": FITS["mixture_weibull"](),
        "FineGray": FITS["fg"](),
        "LogitCIF": FITS["logit"](),
        "StageShift": stage_shift_fit(deaths=[30, 140, 35, 100]),
    }
    res = fits["RoystonParmar"]
    return {
        "sx": sx,
        "sx.datasets": sx.datasets,
        **{name: getattr(sx, name) for name in ("ParametricModel", "HazardFamily")},
        **{name: getattr(sx, name) for name in ("NetSurvival", "CumulativeIncidence")},
        **{name: fit.model for name, fit in fits.items()},
        **{f"{name} results": fit for name, fit in fits.items()},
        "frailty results": FITS["rp_gamma"](),
        "NetSurvival results": FITS["net"](),
        "CumulativeIncidence results": FITS["incidence"](),
        "Surv": sx.Surv([1.0, 2.0], [1, 0]),
        "Interval": sx.Interval([1.0], [2.0]),
        "LifeTable": POPULATION["life_table"],
        "Prediction": res.get_prediction(PATIENTS, times=[1]),
        "BootstrapResults": res.bootstrap(2, rng=0),
        "ProportionalityTest": fits["FineGray"].test_proportionality(n_sim=10, rng=0),
        "HypothesisTest": FITS["net"]().test(),
        "summary": res.summary(),
        "summary2": res.summary2(),
    }


def parameters(function):
    if inspect.isclass(function) and function.__init__ is not object.__init__:
        # Python versions differ on whether a class's signature is that of `__new__`.
        return parameters(function.__init__)[1:]
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _forwarded(owner, name, member):
    """The keywords that the first release's `**` stood for, or None if it took any name."""
    if inspect.isclass(member) or name == "from_formula":
        cls = member if inspect.isclass(member) else member.__self__
        ours = [base for base in cls.__mro__ if base.__module__.startswith("sm_excess")]
        takers = [base.__init__ for base in ours if "__init__" in vars(base)]
        return [each for taker in takers for each in parameters(taker) if each[1] == "KEYWORD_ONLY"]
    if name == "read_csv":
        return parameters(owner.from_frame)[1:]
    if name in ("predict", "get_prediction", "plot"):
        is_parametric = isinstance(getattr(owner, "model", owner), sx.ParametricModel)
        own = [["q", "KEYWORD_ONLY", "0.5"], ["epsilon", "KEYWORD_ONLY", "0.05"]]
        shared = parameters(FITS["rp"]().get_prediction)[:-1]
        return shared + own if is_parametric else shared
    return None


def _signature(owner, name):
    """The real parameters of a function of ours; None for any other member."""
    try:
        member = getattr(owner, name)
    except Exception:  # A property that refuses is recorded by its name alone.
        return None
    is_ours = (
        callable(member)
        and getattr(member, "__module__", None)
        and (member.__module__.startswith("sm_excess"))
    )
    if not is_ours or name in NOT_CONSTRUCTED or (inspect.isclass(member) and owner is not sx):
        return None
    found = parameters(member)
    if name == "predict" and ["args", "VAR_POSITIONAL", None] in found:
        found[2:3] = parameters(FITS["rp"]().predict)[1:3]
    takes_keywords = found and found[-1][1] == "VAR_KEYWORD"
    forwarded = _forwarded(owner, name, member) if takes_keywords else None
    if forwarded is None:
        return found
    named = {each[0]: each for each in found[:-1]}
    for keyword, _, default in forwarded:
        named.setdefault(keyword, [keyword, "FORWARDED", default])
    return list(named.values())


def _public_names(owner):
    if inspect.ismodule(owner):
        return owner.__all__
    return [name for name in dir(owner) if not name.startswith("_")]


def main():
    require_first_release()
    warnings.simplefilter("ignore")
    found = {}
    for kind, owner in objects().items():
        names = _public_names(owner)
        found[kind] = names
        signatures = {f"{kind}: {name}": _signature(owner, name) for name in names}
        found |= {name: each for name, each in signatures.items() if each is not None}
    write_json(SURFACE, found)


if __name__ == "__main__":
    main()
