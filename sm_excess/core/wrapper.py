"""statsmodels' wrapper around results, which labels their parameters.

statsmodels computes on the plain arrays of the results inside. Table makers such as stargazer
accept only results that are wrapped.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache, cached_property, wraps
from typing import Any, ClassVar, TypeVar, cast

from statsmodels.base import wrapper

from sm_excess.graphics.display import Display, Displayed

Results = TypeVar("Results")

_LABELLED = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns")


class ResultsWrapper(Displayed, wrapper.ResultsWrapper):
    """Results whose parameters come as pandas objects."""

    _attrs: ClassVar = _LABELLED | {"normalized_cov_params": "cov"}
    _wrap_attrs = _attrs
    _methods: ClassVar = {"cov_params": "cov", "conf_int": "columns"}
    _wrap_methods = _methods

    def __init__(self, results: object) -> None:
        self._results = results

    def __reduce__(self) -> Any:
        return self._results.__reduce__()

    def _display(self) -> Display:
        return cast(Displayed, self._results)._display()


def wrapped(results: Results) -> Results:
    """The results inside a wrapper that has all their members, and so passes for them."""
    results_class: type = type(results)
    return cast(Results, _wrapper_class(results_class)(results))


@cache
def _wrapper_class(results_class: type) -> type[ResultsWrapper]:
    """A wrapper that names the results' members, so that `help` and completion show them."""
    members: dict[str, object] = {"__doc__": results_class.__doc__}
    for name in sorted(set(dir(results_class)) - set(ResultsWrapper._attrs)):
        member = inspect.getattr_static(results_class, name)
        is_public = not name.startswith("_") or name in ("__copy__", "__deepcopy__")
        if is_public and inspect.isfunction(member):
            members[name] = _forwarded(name, member)
        elif is_public and isinstance(member, classmethod):
            members[name] = staticmethod(getattr(results_class, name))
        elif is_public and isinstance(member, property | cached_property):
            # A property without a getter only carries the help; the value is the results' own.
            members[name] = property(doc=member.__doc__)
    created = type(results_class.__name__, (ResultsWrapper,), members)
    wrapper.populate_wrapper(created, results_class)
    return created


def _forwarded(name: str, method: Callable[..., object]) -> Callable[..., object]:
    @wraps(method)
    def forwarding(self: ResultsWrapper, *args: object, **keywords: object) -> object:
        return getattr(self._results, name)(*args, **keywords)

    return forwarding
