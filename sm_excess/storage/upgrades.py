"""From each format to the next, as plain data. Format 1 becomes format 2 in `first_release`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from sm_excess.storage.records import RECORD, Stored, rebuilt, stored

FORMAT_VERSION = 3

Upgrade: TypeAlias = Callable[[Stored], object]


def _renamed(old: Stored, tag: str, **names: str) -> Stored:
    """A record under another tag, with new `names` for some of its fields."""
    fields = {names.get(name, name): value for name, value in old.items() if name != RECORD}
    return stored(tag, **fields)


def _lookups(old: Stored) -> dict[str, list[object]]:
    """A record with a field for each keyword becomes a dict of those that were given."""
    lookups = {name: v if isinstance(v, list) else [v] for name, v in old.items() if v is not None}
    return {name: each for name, each in lookups.items() if each and name != RECORD}


def _cause_specific(old: Stored) -> Stored:
    """Each cause becomes a transition from the one origin."""
    causes = [
        Stored(cause, transition=stored("transition", origin=0, to=at))
        for at, cause in enumerate(old["causes"])
    ]
    return Stored(old, causes=causes)


def _parametric(old: Stored) -> Stored:
    """The record of the hazard becomes the model's options, and the knots that it learned."""
    new = _renamed(old, "parametric", hazard="options")
    hazard = new["options"]
    if hazard is None:
        return new
    learned = {"knots": "inner", "bounds": "bounds", "tvc_knots": "tvc"}
    learned |= {"tvc_degrees": "tvc_degrees", "tvc_alone": "tvc_alone"}
    if knots := {name: hazard[was] for was, name in learned.items() if was in hazard}:
        new["knots"] = stored("knots", **knots)
    dropped = {*learned, "has_time_formula", "shape_unit", "time_unit"}
    new["options"] = Stored({name: value for name, value in hazard.items() if name not in dropped})
    return new


#: By the format that they start from and by tag, what makes a record into the next format's. A
#: record that only gained fields with defaults needs no entry.
_UPGRADES: dict[int, dict[str, Upgrade]] = {
    2: {
        "prediction": lambda old: stored("prediction", parts={"": _renamed(old, "estimates")}),
        "prediction_parts": partial(_renamed, tag="prediction"),
        "decomposition": lambda old: Stored(old, parts={"": old["parts"]}),
        "cause_specific_fit": partial(_renamed, tag="fit", causes="parts"),
        "cause_specific": _cause_specific,
        "lookups": _lookups,
        "proportionality_test": lambda old: stored(
            "proportionality_test",
            **{k: v for k, v in (old["paths"] | old).items() if k not in (RECORD, "paths")},
        ),
        "risk_counts": lambda old: {"at_risk": old["at_risk"], **old["exits"]},
        # Curves keep the intervals that they were saved with.
        "net_settings": lambda old: Stored(old, corrected=False),
        "net_survival": lambda old: Stored({"tolerance": 1e-8} | old),
        "cumulative_incidence": lambda old: Stored({"tolerance": 1e-8} | old, exact_limits=False),
        "parametric": _parametric,
    },
}


def upgraded(content: object, version: int) -> Any:
    """The content of a document of format 2 or later, in today's format."""
    for start in range(version, FORMAT_VERSION):
        content = rebuilt(content, partial(_upgraded, _UPGRADES[start]))
    return content


def _upgraded(upgrades: dict[str, Upgrade], record: object) -> object:
    if isinstance(record, Stored) and record[RECORD] in upgrades:
        return upgrades[record[RECORD]](record)
    return record
