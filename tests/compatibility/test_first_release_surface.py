"""Every public name of the first release exists, and takes every call that it took."""

import inspect

import pytest

from tests.compatibility.records import read_json
from tests.compatibility.surface import SURFACE, objects, parameters

RECORDED = read_json(SURFACE)
NAMES = {kind: names for kind, names in RECORDED.items() if ": " not in kind}
SIGNATURES = {name: signature for name, signature in RECORDED.items() if ": " in name}


def breaks(old, new):
    """Each way in which a call that suited the `old` parameters could fail with the `new`."""
    kinds = {kind for _, kind, _ in new}
    named = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"{name} no longer takes any number of arguments"
        elif name not in named:
            if kind != "FORWARDED" or "VAR_KEYWORD" not in kinds:
                yield f"{name} is gone"
        else:
            new_position, new_kind, new_default = named[name]
            is_positional = kind.startswith("POSITIONAL")
            if is_positional and new_position != position:
                yield f"{name} has moved"
            if new_kind not in ("POSITIONAL_OR_KEYWORD", kind if is_positional else "KEYWORD_ONLY"):
                yield f"{name} has become {new_kind}"
            if default is not None and new_default != default:
                yield f"{name} defaults to {new_default}, not {default}"
    old_names = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in old_names and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("kind", NAMES)
def test_every_name_exists(kind):
    owner = objects()[kind]
    listed = set(owner.__all__ if inspect.ismodule(owner) else dir(owner))
    assert [name for name in NAMES[kind] if name not in listed and not hasattr(owner, name)] == []


@pytest.mark.parametrize("function", SIGNATURES)
def test_a_signature_takes_every_call_that_it_took(function):
    kind, name = function.split(": ")
    old, new = SIGNATURES[function], parameters(getattr(objects()[kind], name))
    if name == "predict" and ["args", "VAR_POSITIONAL", None] in new:
        # A model's `predict` may hand its later arguments on to that of its results.
        new[2:3] = parameters(objects()["RoystonParmar results"].predict)[1:3]
    assert list(breaks(old, new)) == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, None),
        (lambda a, *, c=2: None, "b is gone"),
        (lambda a, d=0, b=1, *, c=2: None, "b has moved"),
        (lambda a, *, b=1, c=2: None, "b has become KEYWORD_ONLY"),
        (lambda a, b=1, *, c=3: None, "c defaults to 3, not 2"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_the_comparison_finds_each_kind_of_break(changed, fault):
    old = parameters(lambda a, b=1, *, c=2: None)
    assert list(breaks(old, parameters(changed))) == ([fault] if fault else [])
